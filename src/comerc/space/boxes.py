"""Boxes of voxels in a grid, each given as a slice along every axis."""

from typing import TypeAlias

import numpy as np

from comerc_frozen.grid import Axis, Grid
from comerc_frozen.stable import Bools

Box: TypeAlias = tuple[slice, ...]

_SLAB_VOXELS = 100_000


def whole_box(grid: Grid) -> Box:
    """Return the box of all of a grid's voxels."""
    return tuple(slice(0, size) for size in grid.shape)


def slabs_of(grid: Grid) -> list[Box]:
    """Divide a grid along its first axis into boxes that fit in the processor's cache."""
    planes, rows, columns = grid.shape
    step = max(_SLAB_VOXELS // (rows * columns), 1)
    return [
        (slice(first, min(first + step, planes)), *whole_box(grid)[1:])
        for first in range(0, planes, step)
    ]


def shared_voxels(first: Box, second: Box) -> tuple[Box, Box]:
    """Return the voxels that two boxes share, counted from the first voxel of each."""
    in_first, in_second = [], []
    for one, other in zip(first, second, strict=True):
        start = max(one.start, other.start)
        stop = max(min(one.stop, other.stop), start)
        in_first.append(slice(start - one.start, stop - one.start))
        in_second.append(slice(start - other.start, stop - other.start))
    return tuple(in_first), tuple(in_second)


def bounding_box(marked: Bools, margin: int = 0) -> Box:
    """Return the smallest box that holds every marked voxel. It is empty if none is marked.

    It is widened by ``margin`` voxels on each side, as far as the image goes.
    """
    box = []
    for axis, size in enumerate(marked.shape):
        others = tuple(other for other in range(3) if other != axis)
        indices = np.flatnonzero(marked.any(axis=others)).tolist()
        if not indices:
            return (slice(0, 0),) * 3
        box.append(slice(max(indices[0] - margin, 0), min(indices[-1] + 1 + margin, size)))
    return tuple(box)


def part_of(grid: Grid, box: Box) -> Grid:
    """Return the grid of a box's voxels. The box must hold at least one."""
    x, y, z = (
        Axis(axis.edges_mm[cells.start : cells.stop + 1], axis.step_mm)
        for axis, cells in zip(grid.axes, box, strict=True)
    )
    return Grid((x, y, z))
