"""The loop over voxels: each is split into pieces until no doubt is worth another split."""

import numpy as np

from comerc.overlaps.cutting import counts
from comerc.overlaps.enclosing import (
    CUT_ROUNDING,
    condition,
    enclose,
    find_reach,
    keep_within,
    sweep,
)
from comerc.overlaps.entries import (
    Block,
    Prices,
    cost,
    deposit,
    open_row,
    set_prices,
    start_row,
    store,
)
from comerc.overlaps.linearise import (
    bound_slopes,
    in_one_cell,
    linearise,
    mean_jacobian,
    surely_unfolded,
)
from comerc.overlaps.workspace import (
    MAX_DEPTH,
    Lattice,
    Map,
    Vector,
    Workspace,
    at,
    determinant,
    helper,
    inlined,
    kernel,
)

MAX_PIECES_A_VOXEL = 1 << 20


@inlined
def voxel_box(work: Workspace, walked: Lattice, voxel: int) -> None:
    """Put a voxel at the bottom of the stack."""
    rest, k = divmod(voxel, walked.cells[2])
    i, j = divmod(rest, walked.cells[1])
    for axis, index in enumerate((i, j, k)):
        work.stack_mm[0, axis, 0] = walked.edges_mm[axis, at(index)]
        work.stack_mm[0, axis, 1] = walked.edges_mm[axis, at(index + 1)]
    work.depths[0] = 0


@inlined
def box_on_stack(work: Workspace, place: int) -> tuple[Vector, Vector]:
    """Its middle and its half widths."""
    box = work.stack_mm[at(place)]
    half = (
        0.5 * (box[0, 1] - box[0, 0]),
        0.5 * (box[1, 1] - box[1, 0]),
        0.5 * (box[2, 1] - box[2, 0]),
    )
    return (box[0, 0] + half[0], box[1, 0] + half[1], box[2, 0] + half[2]), half


@inlined
def _dividing_mm(work: Workspace, motion: Map, k: int, middle_mm: float, half_mm: float) -> float:
    """The node plane nearest to the piece's middle, if one crosses it squarely; or the middle."""
    if motion.aligned:
        for axis in range(3):
            first, last = work.node_cells[axis, 0], work.node_cells[axis, 1]
            if first < last and abs(work.node_linear[axis, k]) > 0.5 * (
                work.node_box[axis, 1] - work.node_centre[axis]
            ):
                plane = min(max(np.floor(work.node_centre[axis] + 0.5), first + 1.0), float(last))
                t = (plane - work.node_centre[axis]) / work.node_linear[axis, k]
                return float(middle_mm + half_mm * t)
    return middle_mm


@helper
def split(work: Workspace, top: int, dividing_mm: Vector) -> int:
    """Replace the box at the top of the stack by its eight parts. Returns the new top."""
    stack, depth = work.stack_mm, work.depths[at(top)] + 1
    for axis in range(3):
        low_mm, high_mm = stack[at(top), axis, 0], stack[at(top), axis, 1]
        middle_mm = min(max(dividing_mm[axis], low_mm), high_mm)
        for part in range(8):
            upper = part >> axis & 1
            stack[at(top + part), axis, 0] = middle_mm if upper else low_mm
            stack[at(top + part), axis, 1] = high_mm if upper else middle_mm
    for part in range(8):
        work.depths[at(top + part)] = depth
    return top + 7


@inlined
def cut_rounding(work: Workspace, box_share: float) -> float:
    """The most that rounding changes a share of the piece in hand."""
    nx, ny, nz = counts(work)
    return CUT_ROUNDING * (nx + ny + nz) / box_share


@inlined
def _sliver_share(work: Workspace, motion: Map) -> float:
    """Of the piece, what may lie outside its box of nodes."""
    share, linear = 0.0, work.node_linear
    for axis in range(3):
        widest = max(abs(linear[axis, 0]), abs(linear[axis, 1]), abs(linear[axis, 2]))
        share += 2 * motion.slack_nodes / max(widest, motion.slack_nodes)
    return share


@inlined
def _claim(
    work: Workspace, motion: Map, volume_mm3: float, box_share: float
) -> tuple[float, float, float, float, bool]:
    """For a piece of a pull, the arguments of ``deposit``, and whether it may fold."""
    spread, linear = sweep(work), determinant(work.linear_mm)
    sure = surely_unfolded(work, motion)
    # Where the Jacobian has the other sign than the linear part's, the claim is twice what is cut.
    opposed = 0.0 if sure and linear > 0 else max(spread - abs(linear), 0.0)
    amount_mm3, per_band, (nx, ny, nz) = 8 * abs(linear), 1.0, counts(work)
    if nx * ny * nz == 1 and in_one_cell(work):
        amount_mm3, per_band = (
            max(np.sign(linear) * mean_jacobian(work, motion), 0.0) * volume_mm3,
            0.0,
        )
    rounding_mm3 = 8 * abs(linear) * cut_rounding(work, box_share)
    rounding_mm3 += 2 * motion.peak_jacobian * volume_mm3 * _sliver_share(work, motion)
    return amount_mm3, per_band, 16 * opposed, rounding_mm3, not (sure or linear > spread)


@helper
def _prepare(work: Workspace, motion: Map, grid: Lattice, top: int) -> float:
    """Linearise the box at the top of the stack, and find its reach. Returns its box share."""
    middle, half = box_on_stack(work, top)
    linearise(work, motion, middle, half)
    if motion.pulls:
        bound_slopes(work, motion)
    box_share = condition(work)
    find_reach(work, grid)
    return box_share


@inlined
def _walk(
    work: Workspace, motion: Map, grid: Lattice, box_share: float, priced: bool
) -> tuple[int, bool]:
    """Add up the prepared voxel's pieces. Returns their number, and whether one may fold."""
    _, half = box_on_stack(work, 0)
    whole_mm3, top, pieces, suspect = 8 * half[0] * half[1] * half[2], 0, 0, False
    while top >= 0:
        middle, half = box_on_stack(work, top)
        volume_mm3 = 8 * half[0] * half[1] * half[2]
        if pieces:
            box_share = _prepare(work, motion, grid, top)
        pieces += 1
        keep_within(work)
        enclose(work, grid, motion.pulls)
        if motion.pulls:
            amount, per_band, per_span, rounding, folds = _claim(
                work, motion, volume_mm3, box_share
            )
        else:
            amount = per_band = volume_mm3 / whole_mm3
            per_span, rounding, folds = 0.0, amount * cut_rounding(work, box_share), False
        if (
            priced
            and work.depths[at(top)] < MAX_DEPTH
            and pieces < MAX_PIECES_A_VOXEL
            and max(work.residual_mm[0], work.residual_mm[1], work.residual_mm[2])
            > 2 * motion.slack_mm
            and cost(work, per_band, per_span) > 1
        ):
            x = _dividing_mm(work, motion, 0, middle[0], half[0])
            y = _dividing_mm(work, motion, 1, middle[1], half[1])
            top = split(work, top, (x, y, _dividing_mm(work, motion, 2, middle[2], half[2])))
        else:
            deposit(work, amount, per_band, per_span, rounding)
            top, suspect = top - 1, suspect or folds
    return pieces, suspect


@kernel
def cut_voxels(
    work: Workspace, motion: Map, walked: Lattice, grid: Lattice, block: Block, prices: Prices
) -> tuple[int, int, int]:
    """Without prices, fill a block with one piece a voxel until it is full.

    With prices, cut again from nothing those voxels of a filled block whose doubt has become dear.
    Returns the rows done, the entries that the next one needs, and the pieces made.
    """
    total, priced = 0, prices.raised.size > 0
    for row in range(block.voxels.size):
        if priced and not set_prices(work, grid, block, row, prices, motion.pulls):
            continue
        voxel_box(work, walked, block.voxels[row])
        box_share = _prepare(work, motion, grid, 0)
        needed = 0 if priced else open_row(work, block, row)
        if needed:
            return row, needed, total
        start_row(work, block, row)
        pieces, block.suspect[row] = _walk(work, motion, grid, box_share, priced)
        store(work, block, row, motion.pulls)
        total += pieces
    return block.voxels.size, 0, total
