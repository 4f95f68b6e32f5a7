"""The loop over voxels: each is split into pieces until no doubt is worth another split."""

from comerc.overlaps.boxes import box_on_stack, split_at_nodes, voxel_box
from comerc.overlaps.claims import bound_slopes, claim
from comerc.overlaps.cutting import counts
from comerc.overlaps.enclosing import (
    condition,
    cut_rounding,
    enclose,
    find_reach,
    keep_within,
)
from comerc.overlaps.entries import (
    ROUND_UP,
    Block,
    Prices,
    cost,
    deposit,
    open_row,
    set_prices,
    start_row,
    store,
)
from comerc.overlaps.linearise import field_cells, linearise
from comerc.overlaps.surfaces import deposit_by_surface
from comerc.overlaps.workspace import (
    MAX_DEPTH,
    Lattice,
    Map,
    Workspace,
    at,
    helper,
    inlined,
    kernel,
)

CELLS_A_PIECE = 64  # a piece that meets more cells than this counts as several


@helper
def prepare_piece(work: Workspace, motion: Map, grid: Lattice, top: int) -> float:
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
    work: Workspace, motion: Map, grid: Lattice, box_share: float, most_pieces: int
) -> tuple[int, float]:
    """Add up the prepared voxel. Returns its pieces, and a bound on their folded claims."""
    _, half = box_on_stack(work, 0)
    whole_mm3, top, pieces, all_folded_mm3 = 8 * half[0] * half[1] * half[2], 0, 0, 0.0
    while top >= 0:
        _, half = box_on_stack(work, top)
        volume_mm3 = 8 * half[0] * half[1] * half[2]
        if pieces:
            box_share = prepare_piece(work, motion, grid, top)
        nx, ny, nz = counts(work)
        pieces += 1 + (nx * ny * nz + field_cells(work)) // CELLS_A_PIECE
        keep_within(work)
        enclose(work, grid, motion.pulls)
        if motion.pulls:
            amount, per_band, per_span, rounding, folded_mm3 = claim(
                work, motion, volume_mm3, box_share
            )
        else:
            amount = per_band = volume_mm3 / whole_mm3
            per_span, rounding, folded_mm3 = 0.0, amount * cut_rounding(work, box_share), 0.0
        dear = (
            work.depths[at(top)] < MAX_DEPTH
            and pieces < most_pieces
            and max(work.residual_mm[0], work.residual_mm[1], work.residual_mm[2])
            > 2 * motion.slack_mm
            and cost(work, per_band, per_span) > 1
        )
        if not dear:
            deposit(work, amount, per_band, per_span, rounding)
        elif motion.pulls and motion.aligned and cost(work, 0.0, per_span) <= 1:
            pieces += deposit_by_surface(work, motion, top, per_span, rounding)
        else:
            top = split_at_nodes(work, motion, top)
            continue
        top, all_folded_mm3 = top - 1, all_folded_mm3 + folded_mm3
    return pieces, all_folded_mm3


@kernel
def cut_voxels(
    work: Workspace, motion: Map, walked: Lattice, grid: Lattice, block: Block, prices: Prices
) -> tuple[int, int, int]:
    """Without prices, fill a block with one piece a voxel until it is full.

    With prices, cut again from nothing those voxels of a filled block whose doubt has become dear.
    Returns the rows done, the entries that the next one needs, and the pieces made.
    """
    total, priced = 0, prices.most_pieces > 0
    for row in range(block.voxels.size):
        if priced and not set_prices(work, grid, block, row, prices, motion.pulls):
            continue
        voxel_box(work, walked, block.voxels[row])
        box_share = prepare_piece(work, motion, grid, 0)
        needed = 0 if priced else open_row(work, block, row)
        if needed:
            return row, needed, total
        start_row(work, block, row)
        pieces, folded_mm3 = _walk(work, motion, grid, box_share, prices.most_pieces)
        block.folded_mm3[row] = max(folded_mm3 * ROUND_UP, 1e-37) if folded_mm3 > 0 else 0.0
        store(work, block, row, motion.pulls)
        total += pieces
    return block.voxels.size, 0, total
