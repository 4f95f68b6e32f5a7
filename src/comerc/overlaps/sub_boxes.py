"""The stack of sub-boxes into which a voxel is split. Lengths are in the traversed grid's frame."""

import numpy as np

from comerc.overlaps.workspace import CellPlanes, Vector, Workspace, helper, inlined


@inlined
def start_stack(work: Workspace, traversed: CellPlanes, voxel: int) -> None:
    """Make a whole voxel, given by its flat index, the first box of ``stack_mm`` and ``depths``."""
    column, k = divmod(voxel, traversed.cells[2])
    i, j = divmod(column, traversed.cells[1])
    for axis, index in enumerate((i, j, k)):
        work.stack_mm[0, axis, 0] = traversed.edges_mm[axis, index]
        work.stack_mm[0, axis, 1] = traversed.edges_mm[axis, index + 1]
    work.depths[0] = 0


@inlined
def box_on_stack(work: Workspace, place: int) -> tuple[Vector, Vector]:
    """Return the middle and the half widths, in mm, of the box at this place in ``stack_mm``."""
    box = work.stack_mm[place]
    half = (
        0.5 * (box[0, 1] - box[0, 0]),
        0.5 * (box[1, 1] - box[1, 0]),
        0.5 * (box[2, 1] - box[2, 0]),
    )
    return (box[0, 0] + half[0], box[1, 0] + half[1], box[2, 0] + half[2]), half


@inlined
def node_cell_count(work: Workspace) -> int:
    """Return how many of the deformation's cells lie under the sub-box. Reads ``node_cells``."""
    cells = work.node_cells
    return int(
        (cells[0, 1] - cells[0, 0] + 1)
        * (cells[1, 1] - cells[1, 0] + 1)
        * (cells[2, 1] - cells[2, 0] + 1)
    )


@helper
def dividing_mm(work: Workspace, aligned: bool, k: int, middle_mm: float, half_mm: float) -> float:
    """Return where to split the sub-box across its axis k. Reads the ``node_`` fields.

    That is the node plane nearest to its middle, if one crosses it squarely, and else the middle.
    """
    if aligned:
        for axis in range(3):
            first, last = work.node_cells[axis, 0], work.node_cells[axis, 1]
            radius = work.node_box[axis, 1] - work.node_centre[axis]
            if first < last and abs(work.node_linear[axis, k]) > 0.5 * radius:
                plane = min(max(np.floor(work.node_centre[axis] + 0.5), first + 1.0), float(last))
                t = (plane - work.node_centre[axis]) / work.node_linear[axis, k]
                return float(middle_mm + half_mm * t)
    return middle_mm


@helper
def split(work: Workspace, aligned: bool, top: int) -> int:
    """Replace the box at the top of the stack by its eight parts, and return the new top.

    Reads the ``node_`` fields, which must be that box's. Writes ``stack_mm`` and ``depths``.
    """
    middle, half = box_on_stack(work, top)
    stack = work.stack_mm
    for axis in range(3):
        low_mm, high_mm = stack[top, axis, 0], stack[top, axis, 1]
        plane_mm = dividing_mm(work, aligned, axis, middle[axis], half[axis])
        plane_mm = min(max(plane_mm, low_mm), high_mm)
        for part in range(8):
            is_upper = part >> axis & 1
            stack[top + part, axis, 0] = plane_mm if is_upper else low_mm
            stack[top + part, axis, 1] = high_mm if is_upper else plane_mm
    depth = work.depths[top] + 1
    for part in range(8):
        work.depths[top + part] = depth
    return top + 7
