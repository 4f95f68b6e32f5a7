"""More points where a large structure is hottest.

A point of a body's cloud stands for 0.1 cm3, which cannot tell the dose to its hottest 0.03 cm3.
So within the hottest voxels and their neighbours the cloud is replaced by a finer one.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from comerc.dosimetry.grid import DoseGrid
from comerc.dosimetry.histogram import HOTTEST
from comerc.space.displacement import apply_affine
from comerc.space.structures import Cloud
from comerc_frozen.grid import MM3_PER_CM3
from comerc_frozen.seeds import cell_shifts
from comerc_frozen.stable import Floats, Ints

FINE_ENOUGH_CM3 = min(HOTTEST) / 30  # for one point
_HOT_CM3 = 2 * max(HOTTEST)
_MOST_POINTS = 200_000
_NEIGHBOURS = np.array(list(product((-1, 0, 1), repeat=3))).T


def sharpened(cloud: Cloud, grid: DoseGrid, share_at: Callable[[Floats], Floats]) -> Cloud | None:
    """The same structure, which holds ``share_at`` each point. None if the cloud will do."""
    if cloud.volumes_cm3.max(initial=0.0) <= FINE_ENOUGH_CM3:
        return None
    geometry = grid.geometry
    cells = geometry.locate(cloud.points_lps_mm)
    met = np.unique(cells[cells < geometry.grid.size])
    if not met.size:
        return None
    needed = math.ceil(geometry.spacing_mm.prod() / MM3_PER_CM3 / FINE_ENOUGH_CM3)
    count = _MOST_POINTS // needed + 1
    hot = np.union1d(_hottest_voxels(met, grid, share_at), _hottest_corners(met, grid, count))
    each = max(cells.size // (2 * hot.size), min(needed, 2 * _MOST_POINTS // hot.size), 1)
    lower_mm, widths_mm = geometry.grid.boxes_mm(hot.repeat(each))
    points_mm = lower_mm + widths_mm * cell_shifts("hotspot", hot.size * each)
    points_mm = apply_affine(geometry.to_lps, points_mm)
    volumes_cm3 = share_at(points_mm) * widths_mm.prod(axis=0) / (each * MM3_PER_CM3)
    kept, inside = ~np.isin(cells, hot), volumes_cm3 > 0
    return Cloud(
        np.hstack([cloud.points_lps_mm[:, kept], points_mm[:, inside]]),
        np.concatenate([cloud.volumes_cm3[kept], volumes_cm3[inside]]),
    )


def _hottest_corners(met: Ints, grid: DoseGrid, count: int) -> Ints:
    """Those in which the interpolated dose can be highest, as it is beside a hotter neighbour.

    The cloud's own doses must not choose: what it happened to miss would then stay missed.
    """
    shape = grid.geometry.grid.shape
    index = np.array(np.unravel_index(met, shape))
    first = np.maximum(index.min(axis=1) - 1, 0)
    peak_gy = grid.dose_gy.value.reshape(shape)[
        tuple(map(slice, first, index.max(axis=1) + 2))
    ].copy()
    for axis in range(3):
        along_gy = np.moveaxis(peak_gy, axis, 0)
        faces_gy = (along_gy[1:] + along_gy[:-1]) / 2
        np.maximum(along_gy[1:], faces_gy, out=along_gy[1:])
        np.maximum(along_gy[:-1], faces_gy, out=along_gy[:-1])
    return met[np.argsort(-peak_gy[tuple(index - first[:, None])], kind="stable")[:count]]


def _hottest_voxels(met: Ints, grid: DoseGrid, share_at: Callable[[Floats], Floats]) -> Ints:
    """Among those that the cloud ``met``, and hotter ones inside that it stepped over."""
    geometry, dose_gy = grid.geometry, grid.dose_gy.value
    count = int(_HOT_CM3 * MM3_PER_CM3 / geometry.spacing_mm.prod()) + 8

    def hottest(cells: Ints) -> Ints:
        return cells[np.argsort(-dose_gy[cells], kind="stable")[:count]]

    hot = hottest(met)
    hotter = np.flatnonzero(dose_gy > dose_gy[hot[-1]])
    if hotter.size:
        hot = np.union1d(hot, hottest(hotter[share_at(geometry.centres_lps_mm(hotter)) > 0]))
    shape = geometry.grid.shape
    around = np.array(np.unravel_index(hot, shape))[:, :, None] + _NEIGHBOURS[:, None]
    return np.unique(np.ravel_multi_index(tuple(around), shape, mode="clip"))
