"""Structures as pictures of their share of each cell, whose level of one half is their outline.

They are for orientation. No DVH metric comes from them.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from comerc.report.pictures import DisplayGrid, Picture, resampled
from comerc.report.scene import Outline
from comerc.report.source_positions import SourcePositions
from comerc.space.displacement import box_of
from comerc.space.geometry import homogeneous
from comerc.space.polygons import runs
from comerc.space.structures import Contours, Mask, Structure
from comerc_frozen.stable import Floats

FINE_CELLS = 200_000  # the most for a structure whose cells are finer than the dose's voxels
COARSE_CELLS = 1_500_000  # the most for any structure
CARRIED_CELLS = 120_000
FULL_STRUCTURES = 25  # more structures than these share their cells
_LINES_PER_CELL = 3


def drawn_outline(
    structure: Structure, colour: str, shown: DisplayGrid, *, structure_count: int
) -> Outline | None:
    """Return the outline of a structure on its own anatomy, or None if none of it is shown."""
    share = min(FULL_STRUCTURES / structure_count, 1.0)
    ends_mm = box_of(homogeneous(shown.from_lps), structure.box_lps_mm)
    is_quick = isinstance(structure, Mask) or _lies_in_axial_planes(structure, shown)
    coarse_cells = COARSE_CELLS if is_quick else FINE_CELLS
    grid = _grid_over(shown, ends_mm, share * FINE_CELLS, share * coarse_cells)
    if grid is None:
        return None
    if isinstance(structure, Mask):
        shares = resampled(structure.geometry, structure.shares, grid, first_voxel=structure.first)
    elif is_quick:
        shares = Picture(grid, _filled(structure, grid))
    else:
        is_inside = structure.contains(grid.centres_lps_mm()).reshape(grid.shape)
        shares = Picture(grid, is_inside.astype(np.float32))
    if shares.values.max() < 0.5:
        return None
    return Outline(name=structure.name, colour=colour, shares=shares)


def carried_outline(
    drawn: Outline, positions: SourcePositions, shown: DisplayGrid, *, structure_count: int
) -> Outline | None:
    """Return an outline of the source as it lands on the target, or None if none of it is shown."""
    source = drawn.shares.grid
    ends_mm = positions.box_from(box_of(homogeneous(source.rotation), source.ends_mm))
    cells = CARRIED_CELLS * min(FULL_STRUCTURES / structure_count, 1.0)
    grid = None if ends_mm is None else _grid_over(shown, ends_mm, cells, cells)
    if grid is None:
        return None
    points_mm = positions.at(grid).reshape(3, -1)
    if not np.array_equal(source.rotation, np.eye(3)):
        points_mm = (source.from_lps @ points_mm).astype(np.float32)
    shares = drawn.shares.interpolated(points_mm)
    if shares.max() < 0.5:
        return None
    return replace(drawn, shares=Picture(grid, shares.reshape(grid.shape)), is_carried=True)


def _grid_over(
    shown: DisplayGrid, ends_mm: Floats, fine_cells: float, coarse_cells: float
) -> DisplayGrid | None:
    """Return the finest grid within the limits over the shown part of a box, if there is one.

    Each step either divides a voxel into an odd number of cells or spans whole voxels, so that the
    grid has planes through the centres of the voxels shown.
    """
    ends_mm = ends_mm.clip(shown.ends_mm[:, :1], shown.ends_mm[:, 1:])
    if not np.ptp(ends_mm, axis=1).all():
        return None
    finest_mm = shown.step_mm.min() / 5
    while True:
        ratio = shown.step_mm / finest_mm
        divisions = np.where(ratio >= 1, (ratio + 1e-9 - 1) // 2 * 2 + 1, 1 / np.ceil(1 / ratio))
        grid = shown.within(ends_mm, shown.step_mm / divisions)
        if grid.size <= max(fine_cells if divisions.max() > 1 else coarse_cells, 8):
            return grid
        finest_mm *= 1.1


def _lies_in_axial_planes(contours: Contours, shown: DisplayGrid) -> bool:
    """Return whether the contours lie in the grid's axial planes, and none crosses another."""
    cosine = float(shown.rotation[:, 2] @ contours.to_lps[:3, 2])
    return abs(cosine) > 1 - 1e-7 and all(slab.region.depths is None for slab in contours.slabs)


def _filled(contours: Contours, grid: DisplayGrid) -> NDArray[np.float32]:
    """Return the share of each cell that lies within the contours of the slab at its centre.

    A few lines along x pass through each cell. Along a line, the structure begins and ends in turn
    at the edges that it crosses, so its share of the line's cells is a running sum.
    """
    to_grid = grid.from_lps @ contours.to_lps[:3, :3]
    polygons_mm = [polygon for slab in contours.slabs for polygon in slab.region.polygons_mm]
    corner_counts = np.array([polygon.shape[1] for polygon in polygons_mm])
    polygon_counts = [len(slab.region.polygons_mm) for slab in contours.slabs]
    slab_of_edge = np.arange(len(contours.slabs)).repeat(polygon_counts).repeat(corner_counts)
    corners_mm = to_grid[:2, :2] @ np.concatenate(polygons_mm, axis=1)
    x, y = (corners_mm - grid.lower_mm[:2, None]) / grid.step_mm[:2, None]  # in cells
    y = y * _LINES_PER_CELL - 0.5  # the lines are at whole numbers
    following = np.arange(x.size) + 1
    following[corner_counts.cumsum() - 1] -= corner_counts

    columns, rows, _ = grid.shape
    ends = np.ceil(np.sort([y, y[following]], axis=0)).clip(0, rows * _LINES_PER_CELL)
    first_line, end_line = ends.astype(np.int64)
    line = runs(first_line, end_line - first_line)
    edge = np.arange(x.size).repeat(end_line - first_line)
    along = (line - y[edge]) / (y[following[edge]] - y[edge])
    crossing = (x[edge] + along * (x[following[edge]] - x[edge])).clip(0, columns)
    signs = np.empty(crossing.size)
    signs[np.lexsort((crossing, line, slab_of_edge[edge]))] = np.resize([1, -1], crossing.size)

    # The last slab stays empty. It serves the cells that lie in none.
    changes = np.zeros((columns + 2, rows, len(contours.slabs) + 1), dtype=np.float32)
    column = crossing.astype(np.int64)
    for offset, share in ((0, column + 1 - crossing), (1, crossing - column)):
        at = (column + offset, line // _LINES_PER_CELL, slab_of_edge[edge])
        np.add.at(changes, at, (signs * share / _LINES_PER_CELL).astype(np.float32))
    heights_mm = grid.centres_mm[2] * to_grid[2, 2]
    lower_mm, upper_mm = np.transpose([(slab.lower_mm, slab.upper_mm) for slab in contours.slabs])
    slab = np.searchsorted(lower_mm, heights_mm, side="right") - 1
    slab[heights_mm >= upper_mm[slab]] = -1
    shares: NDArray[np.float32] = changes[:columns].take(slab, axis=2)
    for before, plane in pairwise(shares):  # several times as quick as cumsum along this axis
        np.add(plane, before, out=plane)
    return shares.clip(0, 1, out=shares)
