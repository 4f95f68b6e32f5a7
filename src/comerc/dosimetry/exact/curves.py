"""Requests to the kernel in ``levels``, and the curves that its sums make (Lemma 6)."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from comerc.dosimetry.exact.levels import (
    ABOVE_MG,
    ABOVE_MM3,
    CURVE,
    DOSE_GY,
    GROUP_ROWS,
    LEVEL,
    NUMBER,
    Curves,
)
from comerc.dosimetry.exact.workspace import MAX_DEPTH, Records
from comerc.lanes import WIDTH
from comerc_frozen.stable import Floats, Ints

_CURVE_SUMS = ("dose_gy_mm3", "dose_gy_mg", "remainder_gy_mm3")
_LEVEL_SUMS = (
    *("above_mm3", "above_mg", "passing_mm3", "passing_mg"),
    *("flat_mm3", "flat_gy_mm3", "cells"),
)


class CurveRequest(NamedTuple):
    """One curve for the kernel to compute. ``levels.CURVE`` explains the fields."""

    image: int
    sign: int
    side: int
    levels_gy: Floats  # in any order
    tolerances_gy: Floats | float
    max_depth: int = MAX_DEPTH
    narrow_gy: float = math.inf
    everywhere_gy: float = math.inf
    is_even: bool = False  # the levels rise about evenly, and have one tolerance


class AboveLevels(NamedTuple):
    """A curve: how much of a structure receives at least each of some doses."""

    levels_gy: Floats
    amounts: Floats  # [weighting, level]: the volume in mm3, and then the mass in mg
    errors_gy: Floats  # how far along the dose axis the true DVH can be
    rounding_mm3: Floats  # to be taken from a lower volume, or added to an upper one
    flat_mm3: Floats  # the volume of the cells above the level through which no level passes
    flat_gy_mm3: Floats  # the same, times their dose

    def at(self, numbers: Ints | slice) -> Self:
        """Return the same for some of the levels."""
        return type(self)(*(values[..., numbers] for values in self))


def blank_curves(requests: Sequence[CurveRequest]) -> Curves:
    """Return the kernel's arrays for these requests, with every sum at zero."""
    curves = np.zeros(len(requests), dtype=CURVE)
    for name in ("image", "sign", "side", "max_depth", "narrow_gy", "everywhere_gy"):
        curves[name] = [getattr(request, name) for request in requests]
    most = max(request.levels_gy.size for request in requests)
    group_count = most // WIDTH + 1
    all_levels = np.zeros((len(requests), group_count * WIDTH), dtype=LEVEL)
    all_levels["dose_gy"] = np.inf
    for curve, own, request in zip(curves, all_levels, requests, strict=True):
        if request.is_even and (span_gy := float(np.ptp(request.levels_gy))):
            curve["even_levels"] = request.levels_gy.size
            curve["levels_per_gy"] = (request.levels_gy.size - 1) / span_gy
        order = np.argsort(request.levels_gy, kind="stable")
        tolerances_gy = np.broadcast_to(request.tolerances_gy, order.shape)
        own["dose_gy"][: order.size] = request.levels_gy[order]
        own["tolerance_gy"][: order.size] = tolerances_gy[order]
    groups = np.zeros((len(requests), group_count * GROUP_ROWS, WIDTH))
    groups[:, DOSE_GY::GROUP_ROWS] = all_levels["dose_gy"].reshape(len(requests), -1, WIDTH)
    groups[:, NUMBER::GROUP_ROWS] = np.arange(group_count * WIDTH).reshape(-1, WIDTH)
    return Curves(curves, all_levels, groups)


def copy_of(sums: Curves) -> Curves:
    """Return a copy. It is made of the bytes, since NumPy copies records one field at a time."""
    return Curves(*(array.view(np.uint8).copy().view(array.dtype) for array in sums))


def add_sums(total: Curves, more: Curves) -> None:
    """Add the kernel's results for further cells to those so far."""
    for name in _CURVE_SUMS:
        total.curves[name] += more.curves[name]
    for name in _LEVEL_SUMS:
        total.levels[name] += more.levels[name]
    for name, row in (("above_mm3", ABOVE_MM3), ("above_mg", ABOVE_MG)):
        total.levels[name] += more.groups[:, row::GROUP_ROWS].reshape(total.levels.shape)
    total.levels["error_gy"] = np.maximum(total.levels["error_gy"], more.levels["error_gy"])


def curve_from_sums(sums: Records, cell_rounding_mm3: float) -> AboveLevels:
    """Return a curve from the kernel's sums for its levels."""

    def later(name: str) -> Floats:
        return np.asarray(np.cumsum(sums[name][:0:-1])[::-1])

    own = sums[:-1]
    return AboveLevels(
        levels_gy=own["dose_gy"],
        amounts=np.array(
            [later("passing_mm3") + own["above_mm3"], later("passing_mg") + own["above_mg"]]
        ),
        errors_gy=own["error_gy"],
        rounding_mm3=cell_rounding_mm3 * later("cells"),
        flat_mm3=later("flat_mm3"),
        flat_gy_mm3=later("flat_gy_mm3"),
    )
