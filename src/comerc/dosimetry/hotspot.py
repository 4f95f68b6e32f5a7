"""More sample points where a large structure is hottest.

One sample point of a body contour stands for about 0.1 cm3, which cannot resolve the dose to its
hottest 0.03 cm3. So the points in the hottest voxels and their neighbours are replaced by denser
ones.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from comerc.dosimetry.grid import DoseGrid
from comerc.dosimetry.histogram import HOTTEST
from comerc.space.boxes import whole_box
from comerc.space.displacement import apply_affine
from comerc.space.geometry import Geometry
from comerc.space.structures import Cloud
from comerc_frozen.grid import MM3_PER_CM3
from comerc_frozen.seeds import cell_shifts
from comerc_frozen.stable import Bools, Floats, Ints

FINE_ENOUGH_CM3 = min(HOTTEST) / 30  # for one point
_HOT_CM3 = 2 * max(HOTTEST)
_NEIGHBOURS = np.array(list(product((-1, 0, 1), repeat=3))).T


def sharpened(
    cloud: Cloud, grid: DoseGrid, share_at: Callable[[Floats], Floats], most_points: int
) -> Cloud | None:
    """Return the cloud with denser points in its hottest voxels, or None if it is dense enough.

    ``share_at`` gives the structure's share, from 0 to 1, at points in LPS. The hottest
    corners get about ``most_points`` points.
    """
    if cloud.volumes_cm3.max(initial=0.0) <= FINE_ENOUGH_CM3:
        return None
    geometry = grid.geometry
    cells = geometry.locate(cloud.points_lps_mm)
    sampled = np.flatnonzero(_marked(cells, geometry)[:-1])
    if not sampled.size:
        return None
    needed = math.ceil(geometry.spacing_mm.prod() / MM3_PER_CM3 / FINE_ENOUGH_CM3)
    count = most_points // needed + 1
    dose_gy = grid.dose_gy.value(whole_box(geometry.grid))
    hot = np.union1d(
        _hottest_voxels(sampled, dose_gy.ravel(), geometry, share_at),
        _hottest_corners(sampled, dose_gy, count),
    )
    per_voxel = max(cells.size // (2 * hot.size), min(needed, 2 * most_points // hot.size), 1)
    lower_mm, widths_mm = geometry.grid.boxes_mm(hot.repeat(per_voxel))
    points_mm = lower_mm + widths_mm * cell_shifts("hotspot", hot.size * per_voxel)
    points_mm = apply_affine(geometry.to_lps, points_mm)
    volumes_cm3 = share_at(points_mm) * widths_mm.prod(axis=0) / (per_voxel * MM3_PER_CM3)
    elsewhere = ~_marked(hot, geometry).take(cells, mode="clip")
    inside = volumes_cm3 > 0
    return Cloud(
        np.hstack([cloud.points_lps_mm[:, elsewhere], points_mm[:, inside]]),
        np.concatenate([cloud.volumes_cm3[elsewhere], volumes_cm3[inside]]),
    )


def _marked(cells: Ints, geometry: Geometry) -> Bools:
    """Return a flattened image of these voxels, with one more value for all that lie outside."""
    marked = np.zeros(geometry.grid.size + 1, dtype=np.bool_)
    marked.put(cells, True, mode="clip")
    return marked


def _hottest_corners(sampled: Ints, dose_gy: Floats, count: int) -> Ints:
    """Return the sampled voxels in which the interpolated dose can be highest.

    A cool voxel beside a hot one counts too. The doses at the sample points must not decide this,
    or a hot corner that they missed would stay missed.
    """
    index = np.array(np.unravel_index(sampled, dose_gy.shape))
    first = np.maximum(index.min(axis=1) - 1, 0)
    peak_gy = dose_gy[tuple(map(slice, first, index.max(axis=1) + 2))].copy()
    for axis in range(3):
        along_gy = np.moveaxis(peak_gy, axis, 0)
        faces_gy = (along_gy[1:] + along_gy[:-1]) / 2
        np.maximum(along_gy[1:], faces_gy, out=along_gy[1:])
        np.maximum(along_gy[:-1], faces_gy, out=along_gy[:-1])
    return sampled[np.argsort(-peak_gy[tuple(index - first[:, None])], kind="stable")[:count]]


def _hottest_voxels(
    sampled: Ints, dose_gy: Floats, geometry: Geometry, share_at: Callable[[Floats], Floats]
) -> Ints:
    """Return the structure's hottest voxels and their neighbours, sampled so far or not."""
    count = int(_HOT_CM3 * MM3_PER_CM3 / geometry.spacing_mm.prod()) + 8

    def hottest(cells: Ints) -> Ints:
        return cells[np.argsort(-dose_gy[cells], kind="stable")[:count]]

    hot = hottest(sampled)
    hotter = np.flatnonzero(dose_gy > dose_gy[hot[-1]])
    if hotter.size:
        hot = np.union1d(hot, hottest(hotter[share_at(geometry.centres_lps_mm(hotter)) > 0]))
    shape = geometry.grid.shape
    around = np.array(np.unravel_index(hot, shape))[:, :, None] + _NEIGHBOURS[:, None]
    return np.unique(np.ravel_multi_index(tuple(around), shape, mode="clip"))
