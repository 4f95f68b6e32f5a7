"""Lemma 1: a trilinear field on a box as an affine map, with bounds on what is left over."""

import math
from typing import NamedTuple, TypeAlias

from comerc.lanes import Lanes, greater_lanes, lanes, lesser_lanes
from comerc.overlaps import enclosure
from comerc.overlaps.field import FieldMap, bilinear, cell_at, cell_nodes, node
from comerc.overlaps.vectors import apply, column, combined, mix
from comerc.overlaps.workspace import Vector, Workspace, helper, implements, inlined
from comerc_frozen.stable import Floats

Slopes: TypeAlias = tuple[Lanes, Lanes, Lanes]  # in mm per node, along each node axis
Station: TypeAlias = tuple[Lanes, Lanes, Lanes]  # the displacement, and its first two slopes


class _StationRanges(NamedTuple):
    """What the stations so far show."""

    low_mm: Lanes  # the range of the displacement less its fit
    high_mm: Lanes
    far_i: Lanes  # the greatest distance of each of the first two slopes from the fit's
    far_j: Lanes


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
def _in_plane(
    values: Floats, i: tuple[int, int], j: tuple[int, int], k: int, x: float, y: float
) -> Station:
    """Return the point of node plane k at the shares x and y of the way between i and j."""
    a, c = node(values, i[0], j[0], k), node(values, i[0], j[1], k)
    ab, cd = node(values, i[1], j[0], k) - a, node(values, i[1], j[1], k) - c
    near = a + x * ab
    along_j = c + x * cd - near
    return near + y * along_j, mix(ab, cd, y), along_j


@inlined
def _between(near: Station, far: Station, share: float) -> Station:
    return mix(near[0], far[0], share), mix(near[1], far[1], share), mix(near[2], far[2], share)


@inlined
def _widened(
    so_far: _StationRanges, station: Station, fitted_mm: Lanes, fit: Slopes
) -> _StationRanges:
    """Return the extremes with one more station, at which the linear fit has this value."""
    return _StationRanges(
        low_mm=lesser_lanes(so_far.low_mm, station[0] - fitted_mm),
        high_mm=greater_lanes(so_far.high_mm, station[0] - fitted_mm),
        far_i=greater_lanes(so_far.far_i, abs(station[1] - fit[0])),
        far_j=greater_lanes(so_far.far_j, abs(station[2] - fit[1])),
    )


@inlined
def _off_fit(work: Workspace, values: Floats, fit: Slopes) -> tuple[Lanes, Lanes, Slopes]:
    """Return the range of the displacement less its fit, and how far its slopes are from the fit's.

    Both are extreme at the stations, where node planes and the faces of ``node_box`` meet. These
    are taken line by line along the last node axis.
    """
    _, ni, nj, nk = values.shape
    cells, box, centre = work.node_cells, work.node_box, work.node_centre
    far_k = lanes(0.0, 0.0, 0.0)
    above_all = lanes(math.inf, math.inf, math.inf)
    found = _StationRanges(low_mm=above_all, high_mm=-1.0 * above_all, far_i=far_k, far_j=far_k)
    for step_i in range(cells[0, 1] - cells[0, 0] + 2):
        ci, x = _breakpoint(work, 0, step_i)
        for step_j in range(cells[1, 1] - cells[1, 0] + 2):
            cj, y = _breakpoint(work, 1, step_j)
            i, j = cell_nodes(ci, ni), cell_nodes(cj, nj)
            on_line = (x - centre[0]) * fit[0] + (y - centre[1]) * fit[1]
            far = _in_plane(values, i, j, max(cells[2, 0], 0), x - ci, y - cj)
            for ck in range(cells[2, 0], cells[2, 1] + 1):
                near = far
                far = _in_plane(values, i, j, min(ck + 1, nk - 1), x - ci, y - cj)
                far_k = greater_lanes(far_k, abs(far[0] - near[0] - fit[2]))
                if ck == cells[2, 0]:
                    station, z = _between(near, far, box[2, 0] - ck), box[2, 0]
                    found = _widened(found, station, on_line + (z - centre[2]) * fit[2], fit)
                station, z = far, ck + 1.0
                if ck == cells[2, 1]:
                    station, z = _between(near, far, box[2, 1] - ck), box[2, 1]
                found = _widened(found, station, on_line + (z - centre[2]) * fit[2], fit)
    return found.low_mm, found.high_mm, (found.far_i, found.far_j, far_k)


@implements(enclosure.linearise, FieldMap)
def _linearise(work: Workspace, motion: FieldMap, middle: Vector, half: Vector) -> None:
    low = high = lanes(0.0, 0.0, 0.0)
    fit = far = (low, low, low)
    if motion.deformable:
        place_among_nodes(work, motion, middle, half)
        fit = _fit_corners(work, motion.displacement_mm)
        low, high, far = _off_fit(work, motion.displacement_mm, fit)
    centre = apply(motion.base, *middle)
    for axis in range(3):
        work.centre_mm[axis] = centre[axis] + 0.5 * (low[axis] + high[axis])
        work.residual_mm[axis] = 0.5 * (high[axis] - low[axis]) + motion.slack_mm
    for k in range(3):
        steps = column(work.node_linear, k)
        moved_mm, far_mm = combined(fit, steps), combined(far, abs(steps))
        for axis in range(3):
            work.linear_mm[axis, k] = motion.base[axis, k] * half[k] + moved_mm[axis]
            work.residual_slope_mm[axis, k] = far_mm[axis] + motion.slack_mm
