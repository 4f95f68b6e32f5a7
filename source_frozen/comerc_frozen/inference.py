"""Exact binomial limits and the bootstrap (sections 2.8 and S6)."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy.special import betaincinv

from comerc_frozen.seeds import unit_draws

_LIMIT_DECIMALS = 9  # the last bits of the inverse beta function vary between libraries
_RESAMPLES_PER_BLOCK = 500


def lower_limit(events: int, trials: int, confidence: float) -> float:
    """One-sided Clopper-Pearson lower limit of a proportion."""
    if events == 0:
        return 0.0
    return round(float(betaincinv(events, trials - events + 1, 1 - confidence)), _LIMIT_DECIMALS)


def upper_limit(events: int, trials: int, confidence: float) -> float:
    """One-sided Clopper-Pearson upper limit of a proportion."""
    if events == trials:
        return 1.0
    return round(float(betaincinv(events + 1, trials - events, confidence)), _LIMIT_DECIMALS)


def bootstrap_upper_total(
    values: Sequence[int], confidence: float, resamples: int, seed: int
) -> int:
    """The percentile-bootstrap upper limit of the values' sum. Integers keep it exact."""
    bits, data = np.random.PCG64(seed), np.array(values, dtype=np.int64)
    totals: list[int] = []
    while len(totals) < resamples:
        block = min(_RESAMPLES_PER_BLOCK, resamples - len(totals))
        chosen = (data.size * unit_draws(bits, block * data.size)).astype(np.int64)
        totals += data[chosen].reshape(block, data.size).sum(axis=1).tolist()
    return sorted(totals)[math.ceil(Fraction(str(confidence)) * resamples) - 1]
