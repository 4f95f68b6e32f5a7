"""Lemmas 4, 6 and 7: how far a cell's true overlap can be from the parallelepiped's.

Each axis of the clipping grid is paired with one coordinate t of the sub-box. A cell's *span* on an
axis is the share of the paired t at which the sub-box can meet the cell. Its *band* is what can be
gained or lost across that axis. Its overlap error is the sum, over the three axes, of one axis's
band times the other two spans.
"""

import math

from comerc.lanes import Lanes
from comerc.overlaps.clipping import extent_mm, range_shape
from comerc.overlaps.vectors import determinant
from comerc.overlaps.workspace import CellPlanes, Workspace, helper, inlined

FLATTEST = 1e-4  # the least share of its bounding box that a parallelepiped may fill
CLIP_ROUNDING = 2.0**-42  # as a share of that bounding box, for each plane that clips it
_PAIRINGS = ((0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0))


@inlined
def _box_share(work: Workspace) -> float:
    """Return the share of its bounding box that the parallelepiped fills."""
    extents = extent_mm(work, 0) * extent_mm(work, 1) * extent_mm(work, 2)
    return abs(determinant(work.linear_mm)) / extents if extents > 0 else 0.0


@inlined
def _pair_axes(work: Workspace) -> None:
    """Write ``paired``: the pairing that gives the largest term of the determinant."""
    linear = work.linear_mm
    largest = -1.0
    for i, j, k in _PAIRINGS:
        term = abs(linear[0, i] * linear[1, j] * linear[2, k])
        if term > largest:
            largest = term
            work.paired[0], work.paired[1], work.paired[2] = i, j, k


@helper
def condition(work: Workspace) -> float:
    """Pair the axes, and thicken a nearly flat parallelepiped (Lemma 4).

    Writes ``paired``. What it adds to ``linear_mm`` it also adds to the three bounds on the
    residual, so the enclosure still holds. Returns the share of its bounding box that the
    parallelepiped fills.
    """
    _pair_axes(work)
    box_share = _box_share(work)
    step = 4 * FLATTEST
    while box_share < FLATTEST:  # this ends, at the latest once paired entries dominate their rows
        for axis in range(3):
            k = work.paired[axis]
            added_mm = step * max(extent_mm(work, axis), work.residual_mm[axis])
            work.linear_mm[axis, k] += math.copysign(added_mm, work.linear_mm[axis, k])
            work.residual_mm[axis] += added_mm
            work.odd_residual_mm[axis] += added_mm
            work.residual_slope_mm[axis, k] += added_mm
        box_share = _box_share(work)
        step *= 2
    return box_share


@inlined
def _cell_of(grid: CellPlanes, axis: int, position_mm: float, guess: int) -> int:
    """Return the cell that holds a position, in a grid whose outermost edges are infinite."""
    cell = guess
    while position_mm < grid.edges_mm[axis, cell]:
        cell -= 1
    while position_mm >= grid.edges_mm[axis, cell + 1]:
        cell += 1
    return cell


@inlined
def locate(work: Workspace, grid: CellPlanes, point_mm: Lanes) -> int:
    """Return the flat index of the clipping cell that holds a point. Writes ``last_cell``."""
    cell = 0
    for axis in range(3):
        work.last_cell[axis] = _cell_of(grid, axis, point_mm[axis], work.last_cell[axis])
        cell = cell * grid.cells[axis] + work.last_cell[axis]
    return cell


@inlined
def find_cell_range(work: Workspace, grid: CellPlanes) -> None:
    """Write ``cell_range``: the cells among which the sub-box's true image lies (Lemma 4).

    Reads ``centre_mm``, ``linear_mm`` and ``residual_mm``. The search starts from the last range.
    """
    for axis in range(3):
        radius_mm = extent_mm(work, axis) + work.residual_mm[axis]
        first = _cell_of(grid, axis, work.centre_mm[axis] - radius_mm, work.cell_range[axis, 0])
        work.cell_range[axis, 0] = first
        work.cell_range[axis, 1] = _cell_of(grid, axis, work.centre_mm[axis] + radius_mm, first)


@inlined
def clamp_to_voxel_range(work: Workspace) -> None:
    """Narrow ``cell_range`` to ``voxel_cell_range``, which also holds the true image (Lemma 4)."""
    for axis in range(3):
        first, last = work.voxel_cell_range[axis, 0], work.voxel_cell_range[axis, 1]
        for end in range(2):
            work.cell_range[axis, end] = min(max(work.cell_range[axis, end], first), last)


@inlined
def _share_within(low: float, high: float) -> float:
    """Return the share of [-1, 1] that lies between low and high."""
    return max(0.5 * (min(high, 1.0) - max(low, -1.0)), 0.0)


@inlined
def bound_overlap_errors(work: Workspace, grid: CellPlanes, pulls: bool) -> None:
    """Find each cell's span (Lemma 6) and, for a push, its band (Lemma 7).

    Reads the enclosure, ``paired`` and ``cell_range``. Writes ``planes_mm`` and ``spans``. For a
    push it writes ``bands``, as fractions of the sub-box, and for a pull ``face_counts``.
    """
    for axis in range(3):
        first = work.cell_range[axis, 0]
        cells = work.cell_range[axis, 1] - first + 1
        residual_mm = work.residual_mm[axis]
        paired_mm = abs(work.linear_mm[axis, work.paired[axis]])
        per_mm = 1 / paired_mm
        # The other two t and the residual move a point by at most this, in units of the paired t.
        margin = (extent_mm(work, axis) - paired_mm + residual_mm) * per_mm
        work.planes_mm[axis, 0] = start = -math.inf
        lower_band = 0.0
        for cell in range(cells):
            plane_mm = math.inf
            upper_band = 0.0
            if cell < cells - 1:
                plane_mm = grid.edges_mm[axis, first + cell + 1] - work.centre_mm[axis]
                at_plane = _share_within(plane_mm * per_mm - margin, plane_mm * per_mm + margin)
                upper_band = min(at_plane, 0.5 * residual_mm * per_mm)
            end = plane_mm * per_mm + margin
            work.planes_mm[axis, cell + 1] = plane_mm
            work.spans[axis, cell] = span = _share_within(start, end)
            if pulls:
                lower_face = 1.0 if start <= -1 <= end else 0.0
                upper_face = 1.0 if start <= 1 <= end else 0.0
                work.face_counts[axis, cell] = lower_face + upper_face
            else:
                work.bands[axis, cell] = min(lower_band + upper_band, span)
            start = plane_mm * per_mm - margin
            lower_band = upper_band


@inlined
def overlap_error(work: Workspace, i: int, j: int, k: int) -> tuple[float, float]:
    """Return the error that ``bands`` give a cell of the range, and the product of its ``spans``.

    That product is the greatest share of the sub-box that can lie in the cell.
    """
    x, y, z = work.spans[0, i], work.spans[1, j], work.spans[2, k]
    bands = work.bands
    return bands[0, i] * y * z + x * (bands[1, j] * z + y * bands[2, k]), x * y * z


@inlined
def clip_rounding(work: Workspace, box_share: float) -> float:
    """Return the most that the rounding in ``clip`` changes one share of the sub-box."""
    nx, ny, nz = range_shape(work)
    return CLIP_ROUNDING * (nx + ny + nz) / box_share
