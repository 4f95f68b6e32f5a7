"""Lemma 1: a trilinear field on a box as an affine map, with bounds on what is left over."""

import math
from typing import TypeAlias

from comerc.overlaps import enclosure
from comerc.overlaps.field import FieldMap, bilinear, cell_at, cell_nodes, node, slopes_in
from comerc.overlaps.lanes import Lanes, greater_lanes, lanes, lesser_lanes
from comerc.overlaps.vectors import apply, column, combined, mix
from comerc.overlaps.workspace import Vector, Workspace, helper, implements, inlined
from comerc_frozen.stable import Floats

Slopes: TypeAlias = tuple[Lanes, Lanes, Lanes]  # in mm per node, along each node axis


@helper
def place_among_nodes(work: Workspace, motion: FieldMap, middle: Vector, half: Vector) -> None:
    """Find the box ``middle`` +- ``half``, in mm in the traversed frame, among the field's nodes.

    Writes ``node_centre``, ``node_linear``, ``node_box`` and ``node_cells``.
    """
    centre = apply(motion.to_node, *middle)
    for axis in range(3):
        radius = 0.0
        for k in range(3):
            work.node_linear[axis, k] = motion.to_node[axis, k] * half[k]
            radius += abs(work.node_linear[axis, k])
        # A face that lies on a node plane to within rounding does not enter the next cell.
        radius = max(radius - motion.slack_nodes, 0.0)
        nodes = motion.displacement_mm.shape[axis + 1]
        work.node_centre[axis] = centre[axis]
        work.node_box[axis, 0] = centre[axis] - radius
        work.node_box[axis, 1] = centre[axis] + radius
        work.node_cells[axis, 0] = cell_at(work.node_box[axis, 0], nodes)
        work.node_cells[axis, 1] = cell_at(work.node_box[axis, 1], nodes)


@inlined
def in_one_cell(work: Workspace) -> bool:
    """Return whether the field is one polynomial on the sub-box. Reads ``node_cells``."""
    cells = work.node_cells
    return bool(
        cells[0, 0] == cells[0, 1] and cells[1, 0] == cells[1, 1] and cells[2, 0] == cells[2, 1]
    )


@inlined
def part_of_cell(work: Workspace, axis: int, cell: int) -> tuple[float, float]:
    """Return the shares of a field cell between which ``node_box`` lies on one axis."""
    return max(work.node_box[axis, 0] - cell, 0.0), min(work.node_box[axis, 1] - cell, 1.0)


@inlined
def _breakpoint(work: Workspace, axis: int, step: int) -> tuple[int, float]:
    """Return the cell and node coordinate of one of the box's faces or of a node plane between."""
    first, last = work.node_cells[axis, 0], work.node_cells[axis, 1]
    if step == 0:
        return first, work.node_box[axis, 0]
    if first + step > last:
        return last, work.node_box[axis, 1]
    return first + step, float(first + step)


@inlined
def _line_ends(
    work: Workspace, values: Floats, ci: int, x: float, cj: int, y: float
) -> tuple[Lanes, Lanes]:
    """Return the displacement at both ends of a line through the box along the last node axis."""
    _, ni, nj, nk = values.shape
    i, j = cell_nodes(ci, ni), cell_nodes(cj, nj)
    first, last = work.node_cells[2, 0], work.node_cells[2, 1]
    k0, k1 = cell_nodes(first, nk)
    near = bilinear(values, i, j, k0, x - ci, y - cj)
    far = bilinear(values, i, j, k1, x - ci, y - cj)
    start = mix(near, far, work.node_box[2, 0] - first)
    if last != first:
        k0, k1 = cell_nodes(last, nk)
        near = far if last == first + 1 else bilinear(values, i, j, k0, x - ci, y - cj)
        far = bilinear(values, i, j, k1, x - ci, y - cj)
    return start, mix(near, far, work.node_box[2, 1] - last)


@inlined
def _per_node(work: Workspace, axis: int) -> float:
    """Return one over the width of ``node_box`` on an axis, or 0 if it has hardly any."""
    width = work.node_box[axis, 1] - work.node_box[axis, 0]
    return float(1.0 / width) if width > 2.0**-30 else 0.0


@inlined
def _fit_corners(work: Workspace, values: Floats) -> Slopes:
    """Return B: the mean slopes of the edges of ``node_box``."""
    box, cells = work.node_box, work.node_cells
    along_i = along_j = along_k = lanes(0.0, 0.0, 0.0)
    for end_i in range(2):
        for end_j in range(2):
            start, end = _line_ends(
                work, values, cells[0, end_i], box[0, end_i], cells[1, end_j], box[1, end_j]
            )
            along_i = along_i + (0.5 * end_i - 0.25) * (start + end)
            along_j = along_j + (0.5 * end_j - 0.25) * (start + end)
            along_k = along_k + 0.25 * (end - start)
    return _per_node(work, 0) * along_i, _per_node(work, 1) * along_j, _per_node(work, 2) * along_k


@inlined
def _range_off_fit(work: Workspace, values: Floats, fit: Slopes) -> tuple[Lanes, Lanes]:
    """Return the range of the displacement less its fit, where node planes and the faces meet.

    It is trilinear between those stations, so it is extreme at them.
    """
    _, ni, nj, nk = values.shape
    cells, centre = work.node_cells, work.node_centre
    low = lanes(math.inf, math.inf, math.inf)
    high = -1.0 * low
    for step_i in range(cells[0, 1] - cells[0, 0] + 2):
        ci, x = _breakpoint(work, 0, step_i)
        for step_j in range(cells[1, 1] - cells[1, 0] + 2):
            cj, y = _breakpoint(work, 1, step_j)
            i, j = cell_nodes(ci, ni), cell_nodes(cj, nj)
            on_line = (x - centre[0]) * fit[0] + (y - centre[1]) * fit[1]
            ck = cells[2, 0]
            near = bilinear(values, i, j, max(ck, 0), x - ci, y - cj)
            far = bilinear(values, i, j, min(ck + 1, nk - 1), x - ci, y - cj)
            z = work.node_box[2, 0]
            off_fit = mix(near, far, z - ck) - on_line - (z - centre[2]) * fit[2]
            low, high = lesser_lanes(low, off_fit), greater_lanes(high, off_fit)
            while ck < cells[2, 1]:
                ck += 1
                off_fit = far - on_line - (ck - centre[2]) * fit[2]
                low, high = lesser_lanes(low, off_fit), greater_lanes(high, off_fit)
                near = far
                far = bilinear(values, i, j, min(ck + 1, nk - 1), x - ci, y - cj)
            z = work.node_box[2, 1]
            off_fit = mix(near, far, z - ck) - on_line - (z - centre[2]) * fit[2]
            low, high = lesser_lanes(low, off_fit), greater_lanes(high, off_fit)
    return low, high


@inlined
def _slopes_within_box(work: Workspace, values: Floats, fit: Slopes) -> Slopes:
    """Return how far the derivative along each node axis is from the fit, on ``node_box``.

    In a field cell, that derivative is bilinear in the other two coordinates, so it is extreme on
    the edges of the box's part there. Four corners, no two of which share an edge, meet all twelve.
    """
    cells = work.node_cells
    far_i = far_j = far_k = lanes(0.0, 0.0, 0.0)
    for ci in range(cells[0, 0], cells[0, 1] + 1):
        x0, x1 = part_of_cell(work, 0, ci)
        for cj in range(cells[1, 0], cells[1, 1] + 1):
            y0, y1 = part_of_cell(work, 1, cj)
            for ck in range(cells[2, 0], cells[2, 1] + 1):
                z0, z1 = part_of_cell(work, 2, ck)
                for x, y, z in ((x0, y0, z0), (x0, y1, z1), (x1, y0, z1), (x1, y1, z0)):
                    slopes = slopes_in(values, ci, cj, ck, x, y, z)
                    far_i = greater_lanes(far_i, abs(slopes[0] - fit[0]))
                    far_j = greater_lanes(far_j, abs(slopes[1] - fit[1]))
                    far_k = greater_lanes(far_k, abs(slopes[2] - fit[2]))
    return far_i, far_j, far_k


@inlined
def _is_narrow(work: Workspace) -> bool:
    """Return whether ``node_box`` spans less than half a field cell on some axis."""
    box = work.node_box
    return bool(min(box[0, 1] - box[0, 0], box[1, 1] - box[1, 0], box[2, 1] - box[2, 0]) < 0.5)


@inlined
def _slopes_of_whole_cells(work: Workspace, values: Floats, fit: Slopes) -> Slopes:
    """Return the same for all of ``node_cells``, where a derivative lies among the cells' edges."""
    _, ni, nj, nk = values.shape
    cells = work.node_cells
    far_i = far_j = far_k = lanes(0.0, 0.0, 0.0)
    for i in range(cells[0, 0], cells[0, 1] + 2):
        i0, i1 = cell_nodes(i, ni) if i < ni else (ni - 1, ni - 1)
        for j in range(cells[1, 0], cells[1, 1] + 2):
            j0, j1 = cell_nodes(j, nj) if j < nj else (nj - 1, nj - 1)
            below = node(values, i0, j0, max(cells[2, 0], 0))
            for k in range(cells[2, 0], cells[2, 1] + 2):
                k0 = min(max(k, 0), nk - 1)
                here = node(values, i0, j0, k0)
                if i <= cells[0, 1]:
                    far_i = greater_lanes(far_i, abs(node(values, i1, j0, k0) - here - fit[0]))
                if j <= cells[1, 1]:
                    far_j = greater_lanes(far_j, abs(node(values, i0, j1, k0) - here - fit[1]))
                if k > cells[2, 0]:
                    far_k = greater_lanes(far_k, abs(here - below - fit[2]))
                below = here
    return far_i, far_j, far_k


@inlined
def _bound_slopes(work: Workspace, motion: FieldMap, fit: Slopes) -> None:
    """Write ``residual_slope_mm``. Reads the ``node_`` fields."""
    # Whole cells are quicker, but their slopes do not shrink with the box, as refinement needs.
    if in_one_cell(work) or _is_narrow(work):
        far = _slopes_within_box(work, motion.displacement_mm, fit)
    else:
        far = _slopes_of_whole_cells(work, motion.displacement_mm, fit)
    for k in range(3):
        far_mm = combined(far, abs(column(work.node_linear, k)))
        for axis in range(3):
            work.residual_slope_mm[axis, k] = motion.slack_mm + far_mm[axis]


@implements(enclosure.linearise, FieldMap)
def _linearise(work: Workspace, motion: FieldMap, middle: Vector, half: Vector) -> None:
    centre = apply(motion.base, *middle)
    low = high = lanes(0.0, 0.0, 0.0)
    fit = (low, low, low)
    if motion.deformable:
        place_among_nodes(work, motion, middle, half)
        fit = _fit_corners(work, motion.displacement_mm)
        low, high = _range_off_fit(work, motion.displacement_mm, fit)
    for k in range(3):
        moved_mm = combined(fit, column(work.node_linear, k))
        for axis in range(3):
            work.linear_mm[axis, k] = motion.base[axis, k] * half[k] + moved_mm[axis]
    for axis in range(3):
        work.centre_mm[axis] = centre[axis] + 0.5 * (low[axis] + high[axis])
        work.residual_mm[axis] = 0.5 * (high[axis] - low[axis]) + motion.slack_mm
    if motion.pulls:
        _bound_slopes(work, motion, fit)
