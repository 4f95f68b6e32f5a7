"""Joint split-conformal calibration and the release rule (sections 2.7 and S6).

A value that is missing or not finite fails every test here.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

from comerc_frozen.settings import PerEndpoint, Settings


def _largest(values: Iterable[float]) -> float:
    """The maximum, or NaN if any value is NaN: the built-in would hide some."""
    listed = list(values)
    return math.nan if any(map(math.isnan, listed)) else max(listed)


def signal_gy(inter_gy: PerEndpoint, replicate_gy: PerEndpoint) -> PerEndpoint:
    """D = max(D_inter, D_rep) for each endpoint (section 2.3)."""
    return PerEndpoint(*map(_largest, zip(inter_gy, replicate_gy, strict=True)))


def _floored_gy(signal: PerEndpoint, settings: Settings) -> PerEndpoint:
    return PerEndpoint(*map(_largest, zip(signal, settings.floors_gy, strict=True)))


def ratios(error_gy: PerEndpoint, signal: PerEndpoint, settings: Settings) -> PerEndpoint:
    """R = E / max(D, floor) for each endpoint of one level."""
    pairs = zip(error_gy, _floored_gy(signal, settings), strict=True)
    return PerEndpoint(*(error / scale for error, scale in pairs))


def case_score(level_ratios: Iterable[PerEndpoint]) -> float:
    """S = the largest ratio over all candidate levels and endpoints."""
    return _largest(ratio for level in level_ratios for ratio in level)


def conformal_rank(cases: int, miscoverage: Fraction) -> int:
    """ceil((n + 1)(1 - alpha)), in exact fractions."""
    return math.ceil((cases + 1) * (1 - miscoverage))


def conformal_multiplier(scores: Sequence[float], miscoverage: Fraction) -> float:
    """q = the score at the conformal rank, not interpolated; infinite with too few cases."""
    if not all(0 <= score < math.inf for score in scores):
        raise ValueError("every calibration score must be finite and not negative")
    rank = conformal_rank(len(scores), miscoverage)
    return sorted(scores)[rank - 1] if rank <= len(scores) else math.inf


def bounds_gy(signal: PerEndpoint, multiplier: float | None, settings: Settings) -> PerEndpoint:
    """B = q max(D, floor) for each endpoint; infinite without a multiplier."""
    return _floored_gy(signal, settings).times(math.inf if multiplier is None else multiplier)


def exceeded(values: Sequence[float | None], limits: PerEndpoint) -> list[str]:
    """The endpoints whose value is not a finite number from zero up to its limit."""
    return [
        endpoint
        for endpoint, value, limit in zip(limits._fields, values, limits, strict=True)
        if value is None or not (math.isfinite(value) and 0 <= value <= limit)
    ]


def within(values: Sequence[float | None], limits: PerEndpoint) -> bool:
    """Whether all four values pass. With bounds and tolerances, this is the release rule."""
    return len(values) == len(limits) and not exceeded(values, limits)
