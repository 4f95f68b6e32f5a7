"""The ranges that a population spans, and the screen for a case that is clearly not from it.

The screen can only find a case foreign. Passing it does not show that a case is exchangeable.
"""

import math
from collections.abc import Sequence

from comerc.methods.outcome import Ranges

# Each quantity in words, and the least factor by which a case may lie beyond its range.
QUANTITIES = {
    "voxels": ("number of voxels with mass", 2.0),
    "spacing_mm": ("dose spacing in mm", 1.25),
    "spacing_ratio": ("ratio of target to dose spacing", 1.25),
    "jacobian": ("Jacobian in tissue", 1.25),
}


def pooled(cases: Sequence[Ranges]) -> Ranges:
    """The ranges that hold all of these."""
    return {
        key: [min(case[key][0] for case in cases), max(case[key][1] for case in cases)]
        for key in QUANTITIES
    }


def outside(case: Ranges, population: Ranges) -> list[str]:
    """In words, each quantity that is clearly outside the population's range.

    The bare range of n cases misses a new one 2 / (n + 1) of the time for each quantity. So each
    end moves out by half the range's width on a logarithmic scale, or by the least factor.
    """
    reasons = []
    for key, (words, least_factor) in QUANTITIES.items():
        (low, high), (own_low, own_high) = population[key], case[key]
        factor = max(least_factor, math.sqrt(high / low))
        if own_low < low / factor or own_high > high * factor:
            value = own_low if own_low < low / factor else own_high
            reasons.append(
                f"its {words} is {_figure(value)}, against {range_text(low, high)} "
                "in the calibration"
            )
    return reasons


def range_text(low: float, high: float) -> str:
    """A range as messages give it."""
    return _figure(low) if low == high else f"{_figure(low)} to {_figure(high)}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
