"""Whole masses and energies, added in blocks that stay in the processor's cache."""

import math
from collections.abc import Iterator

import numpy as np

from comerc_frozen.stable import Floats, ordered_sum

_BLOCK_BITS = 14  # a block has 2 to this power of terms
_SPLITS = 3


def exact_total(terms: Floats) -> float:
    """Return the sum of a flat array as ``math.fsum`` gives it, but sooner."""
    return math.fsum(term for block in _blocks(terms) for term in _fewer_terms(terms[block]))


def exact_totals(mass_g: Floats, dose_gy: Floats) -> Floats:
    """Return the whole mass in g and the whole energy in mJ, each as ``exact_total`` adds it."""
    energies_mj = (mass_g[block] * dose_gy[block] for block in _blocks(mass_g))
    energy_mj = math.fsum(term for terms in energies_mj for term in _fewer_terms(terms))
    return np.array([exact_total(mass_g), energy_mj])


def ordered_total(terms: Floats, weights: Floats | None = None) -> float:
    """Return the sum of a flat array from first to last, as ``ordered_sum`` does, but sooner.

    If there are ``weights``, each term is first multiplied by its own.
    """
    total = 0.0
    for block in _blocks(terms):
        weighted = terms[block] if weights is None else weights[block] * terms[block]
        total = ordered_sum(np.append(total, weighted))
    return total


def _blocks(terms: Floats) -> Iterator[slice]:
    size = 1 << _BLOCK_BITS
    return (slice(first, first + size) for first in range(0, terms.size, size))


def _fewer_terms(terms: Floats) -> list[float]:
    """Return a list, usually short, that has exactly the sum of a block of terms.

    Adding a large power of two and taking it off again splits each term into its leading bits and
    an exact rest. The leading parts are multiples of one unit, and are too few and too small for
    any sum of them to be rounded.
    """
    power = math.ldexp(1.0, math.frexp(np.abs(terms).max())[1] + _BLOCK_BITS + 1)
    sums = []
    for _ in range(_SPLITS):
        leading = (terms + power) - power
        terms = terms - leading
        sums.append(float(leading.sum()))
        power = math.ldexp(power, _BLOCK_BITS + 1 - 53)
    return [*sums, *terms[terms != 0].tolist()]
