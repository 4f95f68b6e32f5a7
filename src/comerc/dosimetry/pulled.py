"""Sample points on the target for a structure of the source, through a pull.

The pull is never inverted. Instead, points of the target are pulled to the source and tested
against the structure. So that few points are wasted, target voxels that land far from the structure
are dropped first, and the rest are halved for as long as there are few of them.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from comerc.overlaps.threads import Threads
from comerc.space.displacement import apply_affine
from comerc.space.geometry import BLOCK_CELLS, Geometry, block_slices
from comerc.space.structures import Cloud, stratified_sample
from comerc_frozen.grid import MM3_PER_CM3
from comerc_frozen.seeds import cell_shifts
from comerc_frozen.stable import Bools, Floats, Ints

_DISTANCE_MAP_CELLS = 64  # along the structure's longest side
_MAX_HALVINGS = 8
_OCTANTS = np.array(list(product((-0.25, 0.25), repeat=3))).T


class _DistanceMap:
    """A coarse map of the distance to a cloud of points, which never overstates it."""

    def __init__(self, points_mm: Floats) -> None:
        from scipy.ndimage import distance_transform_edt

        self._lower_mm, self._upper_mm = points_mm.min(axis=1), points_mm.max(axis=1)
        self._step_mm = max(
            float((self._upper_mm - self._lower_mm).max()) / _DISTANCE_MAP_CELLS, 1e-3
        )
        empty = np.ones(self._cells(self._upper_mm[:, None])[:, 0] + 1, dtype=np.bool_)
        empty[tuple(self._cells(points_mm))] = False
        self._steps = distance_transform_edt(empty)

    def _cells(self, points_mm: Floats) -> Ints:
        return np.asarray((points_mm - self._lower_mm[:, None]) / self._step_mm, dtype=np.int64)

    def near_box(self, points_mm: Floats, distance_mm: float) -> Bools:
        """Return, far more quickly, some points that include all those ``within`` this distance."""
        margin_mm = distance_mm + 4 * self._step_mm
        near = np.ones(points_mm.shape[1], dtype=np.bool_)
        for axis, along_mm in enumerate(points_mm):
            near &= along_mm >= self._lower_mm[axis] - margin_mm
            near &= along_mm <= self._upper_mm[axis] + margin_mm
        return near

    def within(self, points_mm: Floats, distances_mm: Floats) -> Bools:
        """Return whether each point may be within its distance of the cloud.

        Three of the map's steps are allowed for its own coarseness and for the gaps in the cloud.
        """
        nearest_mm = points_mm.clip(self._lower_mm[:, None], self._upper_mm[:, None])
        outside_mm = np.linalg.norm(points_mm - nearest_mm, axis=0)
        inside_mm = self._step_mm * self._steps[tuple(self._cells(nearest_mm))]
        return np.asarray(np.maximum(outside_mm, inside_mm) <= distances_mm + 3 * self._step_mm)


class PulledTarget:
    """Where each target voxel lands in the source: its centre, and a radius around that."""

    def __init__(self, target: Geometry, pull: Callable[[Floats], Floats], threads: int) -> None:
        self._target = target
        self._pull = pull
        self._images_mm = np.empty((3, target.grid.size))
        self._radii_mm = np.zeros(target.grid.size)

        def land(block: slice) -> None:
            cells = np.arange(block.start, block.stop)
            self._images_mm[:, block] = pull(target.centres_lps_mm(cells))

        list(Threads(threads).each(land, block_slices(target.grid.size)))
        # Along each axis, the longer step to a neighbour: twice what a linear map would need.
        radii_mm = self._radii_mm.reshape(target.grid.shape)
        for axis, cells_along in enumerate(target.grid.shape):
            if cells_along == 1:
                radii_mm += 4 * target.spacing_mm[axis]
                continue
            coordinates_mm = self._images_mm.reshape(3, *target.grid.shape)
            steps_mm = np.sqrt(sum(np.diff(own_mm, axis=axis) ** 2 for own_mm in coordinates_mm))
            index = np.arange(cells_along)
            radii_mm += np.maximum(*(steps_mm.take(index - s, axis, mode="clip") for s in (0, 1)))

    def cloud_over(self, points_lps_mm: Floats, count: int, most: int | None) -> Cloud:
        """Return about ``count`` points, spread over all of the target that may land near these.

        Each voxel there gets a point, unless there are more than ``most``. A stratified sample of
        so many then stands for them all.
        """
        distances = _DistanceMap(points_lps_mm)
        target = self._target
        cells = np.flatnonzero(distances.near_box(self._images_mm, float(self._radii_mm.max())))
        cells = np.concatenate(
            [
                some[distances.within(self._images_mm[:, some], self._radii_mm[some])]
                for some in np.array_split(cells, cells.size // BLOCK_CELLS + 1)
            ]
        )
        voxels_per_box = 1.0
        if most and cells.size > most:
            voxels_per_box = cells.size / most
            cells = stratified_sample(cells, most)
        lower_mm, widths_mm = target.grid.boxes_mm(cells)
        centres_mm = lower_mm + widths_mm / 2
        radii_mm = self._radii_mm[cells]
        side_mm = target.spacing_mm[:, None]
        for _ in range(_MAX_HALVINGS):
            if not 0 < 8 * radii_mm.size <= count:
                break
            centres_mm = (centres_mm[:, :, None] + (side_mm * _OCTANTS)[:, None]).reshape(3, -1)
            side_mm = side_mm / 2
            radii_mm = np.repeat(radii_mm / 2, 8)
            near = distances.within(self._pull(apply_affine(target.to_lps, centres_mm)), radii_mm)
            centres_mm, radii_mm = centres_mm[:, near], radii_mm[near]
        per_box = math.ceil(count / max(radii_mm.size, 1))
        centres_mm = np.repeat(centres_mm, per_box, axis=1)
        points_mm = centres_mm + side_mm * (cell_shifts("pulled", centres_mm.shape[1]) - 0.5)
        point_cm3 = voxels_per_box * side_mm.prod() / per_box / MM3_PER_CM3
        volumes_cm3 = np.full(points_mm.shape[1], point_cm3)
        return Cloud(apply_affine(target.to_lps, points_mm), volumes_cm3)
