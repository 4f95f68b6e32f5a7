"""Images on the even grids on which a report shows them.

Positions are in the frame of the dose's own grid, which is LPS unless that grid is oblique. The
planes of a report therefore show the dose's voxels as they are stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from comerc.space.displacement import apply_affine
from comerc.space.geometry import Geometry, homogeneous, in_c_order, inverse
from comerc_frozen.stable import Bools, Floats, Ints

MARGIN_VOXELS = 2  # around the tissue that is shown


@dataclass(frozen=True, eq=False)
class DisplayGrid:
    """A grid of equal cells. ``rotation`` takes its frame to LPS, and may hold a slight shear."""

    rotation: Floats
    lower_mm: Floats
    step_mm: Floats
    shape: tuple[int, ...]

    @classmethod
    def around(cls, geometry: Geometry, marked: Bools) -> Self:
        """Return the box around the marked voxels. An uneven axis gets its finest spacing."""
        marked = marked.reshape(geometry.grid.shape)
        ends_mm = []
        for dimension, axis in enumerate(geometry.grid.axes):
            used = np.flatnonzero(marked.any(axis=tuple({0, 1, 2} - {dimension})))
            first = max(used[0] - MARGIN_VOXELS, 0) if used.size else 0
            end = min(used[-1] + 1 + MARGIN_VOXELS, axis.cells) if used.size else axis.cells
            ends_mm.append(axis.edges_mm[[first, end]])
        lower_mm, upper_mm = np.transpose(ends_mm)
        shape = np.rint((upper_mm - lower_mm) / geometry.spacing_mm)
        step_mm = (upper_mm - lower_mm) / shape
        return cls(geometry.rotation, lower_mm, step_mm, tuple(map(int, shape)))

    @classmethod
    def over(cls, geometry: Geometry, rotation: Floats, max_cells: int) -> Self:
        """Return the box around a whole image, with its spacing or in at most so many cells."""
        corners_mm = inverse(rotation) @ geometry.corners_lps_mm()
        box = cls(rotation, corners_mm.min(axis=1), np.ptp(corners_mm, axis=1), (1, 1, 1))
        return box.divided(geometry.spacing_mm, max_cells)

    @property
    def from_lps(self) -> Floats:
        """The 3 x 3 matrix that takes LPS to the grid's frame."""
        return inverse(self.rotation)

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(np.prod(self.shape, dtype=float))

    @property
    def centres_mm(self) -> list[Floats]:
        """The positions of the cells' centres along each axis."""
        along = zip(self.lower_mm, self.step_mm, self.shape, strict=True)
        return [lower + step * (np.arange(count) + 0.5) for lower, step, count in along]

    @property
    def ends_mm(self) -> Floats:
        """The positions of the grid's lower and upper faces, shape (3, 2)."""
        return np.column_stack([self.lower_mm, self.lower_mm + self.step_mm * self.shape])

    def centres_lps_mm(self) -> Floats:
        """Return the centre of every cell in LPS, shape (3, cells)."""
        points_mm = np.reshape(np.meshgrid(*self.centres_mm, indexing="ij"), (3, -1))
        return apply_affine(homogeneous(self.rotation), points_mm)

    def cell_of(self, point_mm: Floats) -> Ints:
        """Return the index of the cell that holds a point. It may lie past either end."""
        return np.floor((point_mm - self.lower_mm) / self.step_mm).astype(np.int64)

    def nearest_centre_mm(self, point_lps_mm: Floats) -> Floats:
        """Return the centre of the cell that is nearest to a point in LPS, in the grid's frame."""
        cell = self.cell_of(self.from_lps @ point_lps_mm).clip(0, np.array(self.shape) - 1)
        return np.asarray(self.lower_mm + self.step_mm * (cell + 0.5))

    def divided(self, finest_step_mm: Floats, max_cells: float) -> Self:
        """Return the same box with this step, or with one that gives at most so many cells."""
        size_mm = np.ptp(self.ends_mm, axis=1)
        step_mm = finest_step_mm
        while (size_mm / step_mm).prod() > max_cells:
            step_mm = np.maximum(step_mm, 1.02 * step_mm.min())
        shape = np.rint(size_mm / step_mm).clip(1)
        return type(self)(self.rotation, self.lower_mm, size_mm / shape, tuple(map(int, shape)))

    def within(self, ends_mm: Floats, step_mm: Floats) -> Self:
        """Return a grid of another step around a box, with a centre on this grid's first one."""
        origin_mm = self.lower_mm + (self.step_mm - step_mm) / 2
        first = np.floor((ends_mm[:, 0] - origin_mm) / step_mm + 1e-6)
        end = np.maximum(np.ceil((ends_mm[:, 1] - origin_mm) / step_mm - 1e-6), first + 1)
        shape = tuple(map(int, end - first))
        return type(self)(self.rotation, origin_mm + first * step_mm, step_mm, shape)


@dataclass(frozen=True, eq=False)
class Picture:
    """Values on a display grid, indexed [x, y, z]. NaN stands where there is nothing to show."""

    grid: DisplayGrid
    values: NDArray[np.float32]

    def plane(self, through: int, point_mm: Floats) -> NDArray[np.float32] | None:
        """Return the slice through a point, indexed [across, up], or None if it lies outside."""
        index = self.grid.cell_of(point_mm)[through]
        is_inside = 0 <= index < self.grid.shape[through]
        return np.moveaxis(self.values, through, 0)[index] if is_inside else None

    def interpolated(self, points_mm: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return the trilinear values at points of shape (3, n). Beyond the grid they fade to 0."""
        padded = np.pad(self.values, (1, 2))
        first_corner = np.zeros(points_mm.shape[1], dtype=np.int64)
        blends = []
        for axis, count in enumerate(self.grid.shape):
            lower_mm = float(self.grid.lower_mm[axis])
            cells = (points_mm[axis] - lower_mm) / float(self.grid.step_mm[axis]) + 0.5
            cells = np.fmax(cells, 0).clip(max=count + 1)  # a point that is NaN lies in the padding
            below = np.floor(cells)
            first_corner = first_corner * padded.shape[axis] + below.astype(np.int64)
            blends.append(cells - below)
        offsets = np.ravel_multi_index(tuple(np.indices((2, 2, 2))), padded.shape)
        corners = padded.take(offsets[..., None] + first_corner)
        for blend in blends:
            corners = corners[0] + blend * (corners[1] - corners[0])
        return np.asarray(corners, dtype=np.float32)


def resampled(
    geometry: Geometry,
    values: NDArray[Any],
    grid: DisplayGrid,
    *,
    first_voxel: Sequence[int] = (0, 0, 0),
    outside: float = 0.0,
) -> Picture:
    """Return an image's nearest value at each centre of a display grid.

    Args:
        geometry: Where the image's voxels lie.
        values: The flattened image, or a window of it with three axes.
        grid: The grid of the result.
        first_voxel: The index in the image of the window's first voxel.
        outside: The value beyond the image or the window.
    """
    if values.ndim == 1:
        values = values.reshape(geometry.grid.shape)
    is_parallel = np.array_equal(grid.rotation, geometry.rotation)
    if is_parallel:
        at_mm: Sequence[Floats] = np.ix_(*grid.centres_mm)
    else:
        at_mm = list(geometry.to_grid_mm(grid.centres_lps_mm()).reshape(3, *grid.shape))
    voxels = [
        axis.cell_number(along_mm).astype(np.int64) - first
        for axis, along_mm, first in zip(geometry.grid.axes, at_mm, first_voxel, strict=True)
    ]
    nearest = [voxel.clip(0, count - 1) for voxel, count in zip(voxels, values.shape, strict=True)]
    found = _taken_along_axes(values, nearest) if is_parallel else values[tuple(nearest)]
    is_in_order = found.strides[2] <= found.strides[0]
    found = found.astype(np.float32, order="C") if is_in_order else in_c_order(found, np.float32)
    for voxel, clipped in zip(voxels, nearest, strict=True):
        if (is_outside := voxel != clipped).any():
            np.copyto(found, outside, where=is_outside)
    return Picture(grid, found)


def _taken_along_axes(values: NDArray[Any], indices: Sequence[Ints]) -> NDArray[Any]:
    """Return the values at each combination of the indices, going through memory in its order."""
    if all((np.diff(along.ravel()) == 1).all() for along in indices):
        return values[tuple(slice(along.min(), along.max() + 1) for along in indices)]
    axes = np.argsort(np.abs(values.strides))[::-1]
    slowest, middle, fastest = (indices[axis].ravel() for axis in axes)
    taken = values.transpose(axes)[slowest[:, None], middle].take(fastest, axis=2)
    return np.asarray(taken.transpose(np.argsort(axes)))
