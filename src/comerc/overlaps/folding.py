"""Where a deformation folds: a sample of how much, and a cover of where the fold may land."""

import math

from comerc.overlaps.enclosure import FLAT_JACOBIAN, EnclosingMap, map_point, may_fold
from comerc.overlaps.overlap_errors import locate
from comerc.overlaps.sub_boxes import box_on_stack, node_cell_count, split, start_stack
from comerc.overlaps.traversal import enclose_sub_box
from comerc.overlaps.workspace import Bytes, CellPlanes, Workspace, inlined, kernel
from comerc_frozen.stable import Floats, Ints

DEPTH = 2  # how often a voxel that may fold is split, to set aside the parts that cannot
POINTS_PER_NODE_CELL = 12  # sampled in each part that is left
MAX_POINTS = 1 << 10
GROUPS = 16  # the parts of one voxel are dealt into this many groups
# The multiples of this vector, less their whole parts, fill a cube evenly.
_STEPS = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)


@inlined
def _offset(point: int, axis: int) -> float:
    """Return a coordinate, from -0.5 to 0.5, of a point of the quasi-random sequence."""
    return point * _STEPS[axis] - math.floor(point * _STEPS[axis]) - 0.5


@inlined
def _sample_fold(
    work: Workspace, motion: EnclosingMap, grid: CellPlanes, place: int, first_point: int
) -> tuple[float, int, float]:
    """Estimate the source volume, in mm3, that the box at this place on the stack folds.

    Also returns, for a pull, a source voxel in which it does, and the least Jacobian that was met.
    """
    middle, half = box_on_stack(work, place)
    points = min(POINTS_PER_NODE_CELL * node_cell_count(work), MAX_POINTS)
    folded = 0.0
    cell = 0
    least = math.inf
    for point in range(first_point, first_point + points):
        x = middle[0] + 2 * half[0] * _offset(point, 0)
        y = middle[1] + 2 * half[1] * _offset(point, 1)
        z = middle[2] + 2 * half[2] * _offset(point, 2)
        image_mm, jacobian = map_point(motion, x, y, z)
        least = min(least, jacobian)
        if jacobian <= 4 * FLAT_JACOBIAN:
            if motion.pulls and folded == 0:
                cell = locate(work, grid, image_mm)
            folded += abs(jacobian) if motion.pulls else 1.0
    return folded * 8 * half[0] * half[1] * half[2] / points, cell, least


@inlined
def _mark_cell_range(work: Workspace, grid: CellPlanes, marks: Bytes) -> None:
    cells = work.cell_range
    for i in range(cells[0, 0], cells[0, 1] + 1):
        for j in range(cells[1, 0], cells[1, 1] + 1):
            for k in range(cells[2, 0], cells[2, 1] + 1):
                marks[(i * grid.cells[1] + j) * grid.cells[2] + k] = 1


@kernel
def measure_folds(
    work: Workspace,
    motion: EnclosingMap,
    traversed: CellPlanes,
    grid: CellPlanes,
    marks: Bytes,
    voxels: Ints,
    sources: Ints,
    folded_mm3: Floats,
    least_jacobians: Floats,
) -> None:
    """Look for folds in some traversed voxels.

    Sets ``marks`` to 1 in each cell of the clipping grid that a fold may meet. ``sources`` and
    ``folded_mm3`` have a row for each voxel and a column for each group of its parts. They receive
    the group's sampled folded volume, and one source voxel that stands for all of it. Each
    voxel's entry in ``least_jacobians`` is lowered to the least determinant at its sampled points.
    """
    for row, voxel in enumerate(voxels):
        start_stack(work, traversed, voxel)
        top = parts = 0
        while top >= 0:
            middle, half = box_on_stack(work, top)
            if not may_fold(work, motion, middle, half):
                top -= 1
            elif work.depths[top] < DEPTH:
                top = split(work, motion.aligned, top)
            else:
                enclose_sub_box(work, motion, grid, top)
                _mark_cell_range(work, grid, marks)
                first_point = 64 * (voxel % 4093) + POINTS_PER_NODE_CELL * parts
                volume_mm3, cell, least = _sample_fold(work, motion, grid, top, first_point)
                least_jacobians[row] = min(least_jacobians[row], least)
                if volume_mm3 > 0:
                    folded_mm3[row, parts % GROUPS] += volume_mm3
                    sources[row, parts % GROUPS] = cell if motion.pulls else voxel
                top -= 1
                parts += 1
