"""The two loops over voxels: one takes each whole, and one splits some into sub-boxes.

They are separate kernels, so that a case which needs no refinement does not wait for the second to
be compiled.
"""

from comerc.overlaps.clipping import range_shape
from comerc.overlaps.enclosure import EnclosingMap, add_by_surface, is_unfolded, linearise
from comerc.overlaps.entries import (
    Block,
    Indicators,
    SubBoxTerms,
    add_sub_box,
    allocate_row,
    set_indicators,
    start_row,
    store_row,
    weighted_error,
    weighted_row_error,
)
from comerc.overlaps.overlap_errors import (
    bound_overlap_errors,
    clamp_to_voxel_range,
    clip_rounding,
    condition,
    find_cell_range,
)
from comerc.overlaps.preimages import preimage_terms
from comerc.overlaps.squaring import QuietLimits, square_if_quiet
from comerc.overlaps.sub_boxes import box_on_stack, node_cell_count, split, start_stack
from comerc.overlaps.workspace import MAX_DEPTH, CellPlanes, Workspace, helper, inlined, kernel

CELLS_PER_SUB_BOX = 64  # in the count of work, a sub-box that meets more cells counts as several


@helper
def enclose_sub_box(work: Workspace, motion: EnclosingMap, grid: CellPlanes, place: int) -> float:
    """Write the enclosure, ``paired`` and ``cell_range`` of the box at this place on the stack.

    Returns the share of its bounding box that the parallelepiped fills.
    """
    middle, half = box_on_stack(work, place)
    linearise(work, motion, middle, half)
    box_share = condition(work)
    find_cell_range(work, grid)
    return box_share


@inlined
def _volume_mm3(work: Workspace, place: int) -> float:
    _, half = box_on_stack(work, place)
    return 8 * half[0] * half[1] * half[2]


@inlined
def _bound_errors(
    work: Workspace,
    motion: EnclosingMap,
    grid: CellPlanes,
    box_share: float,
    volume_mm3: float,
    voxel_mm3: float,
) -> SubBoxTerms:
    """Write the spans and bands of an enclosed sub-box, and return its terms.

    The two volumes are the sub-box's own and that of its whole voxel.
    """
    bound_overlap_errors(work, grid, motion.pulls)
    if motion.pulls:
        return preimage_terms(work, motion, volume_mm3, box_share)
    share = volume_mm3 / voxel_mm3
    return SubBoxTerms(share, share, 0.0, share * clip_rounding(work, box_share), 0.0)


@kernel
def clip_voxels(
    work: Workspace,
    motion: EnclosingMap,
    traversed: CellPlanes,
    grid: CellPlanes,
    block: Block,
    limits: QuietLimits,
) -> tuple[int, int]:
    """Compute the entries of a block's voxels, each as one sub-box, until the block is full.

    Their images are clipped at the planes of ``grid``.

    Returns:
        The number of rows done, and the number of entries that the next row needs.
    """
    for row in range(block.voxels.size):
        start_stack(work, traversed, block.voxels[row])
        box_share = enclose_sub_box(work, motion, grid, 0)
        needed = allocate_row(work, block, row)
        if needed:
            return row, needed
        block.unfolded[row] = is_unfolded(work, motion)
        if motion.deformable:  # a matrix is never refined, so its first pass must be exact
            source = grid if motion.pulls else traversed
            square_if_quiet(work, limits, source, block.voxels[row], motion.pulls)
        start_row(work, block, row)
        voxel_mm3 = _volume_mm3(work, 0)
        terms = _bound_errors(work, motion, grid, box_share, voxel_mm3, voxel_mm3)
        add_sub_box(work, terms)
        store_row(work, block, row, motion.pulls, terms.folded_mm3)
    return block.voxels.size, 0


@inlined
def _add_voxel(
    work: Workspace, motion: EnclosingMap, grid: CellPlanes, most_sub_boxes: int
) -> tuple[int, float]:
    """Add up ``overlaps`` and ``errors`` for the voxel on the stack, splitting what is worth it.

    Returns the count of its sub-boxes, and a bound in mm3 on their folded preimage volume.

    Past ``most_sub_boxes``, as many again are allowed in proportion to the volume that has been
    reached. A fixed limit would leave the voxel's last eighths wholly undivided.
    """
    voxel_mm3 = _volume_mm3(work, 0)
    top = sub_boxes = 0
    folded_mm3 = finished_mm3 = 0.0
    while top >= 0:
        box_share = enclose_sub_box(work, motion, grid, top)
        nx, ny, nz = range_shape(work)
        sub_boxes += 1 + (nx * ny * nz + node_cell_count(work)) // CELLS_PER_SUB_BOX
        clamp_to_voxel_range(work)
        volume_mm3 = _volume_mm3(work, top)
        terms = _bound_errors(work, motion, grid, box_share, volume_mm3, voxel_mm3)
        residual_mm = max(work.residual_mm[0], work.residual_mm[1], work.residual_mm[2])
        needs_refining = (
            work.depths[top] < MAX_DEPTH
            and sub_boxes < most_sub_boxes * (1 + (finished_mm3 + volume_mm3) / voxel_mm3)
            and residual_mm > 2 * motion.slack_mm
            and weighted_error(work, terms.per_band, terms.per_span) > 1
        )
        if needs_refining:
            patches = add_by_surface(work, motion, top, terms.per_span, terms.rounding)
            if not patches:
                top = split(work, motion.aligned, top)
                continue
            sub_boxes += patches
        else:
            add_sub_box(work, terms)
        folded_mm3 += terms.folded_mm3
        finished_mm3 += volume_mm3
        top -= 1
    return sub_boxes, folded_mm3


@kernel
def refine_voxels(
    work: Workspace,
    motion: EnclosingMap,
    traversed: CellPlanes,
    grid: CellPlanes,
    block: Block,
    weights: Indicators,
) -> int:
    """Compute anew the rows whose indicators have risen enough, and return the sub-boxes made."""
    total = 0
    for row in range(block.voxels.size):
        if not set_indicators(work, grid, block, row, weights, motion.pulls):
            continue
        start_stack(work, traversed, block.voxels[row])
        start_row(work, block, row)
        sub_boxes, folded_mm3 = _add_voxel(work, motion, grid, weights.most_sub_boxes)
        store_row(work, block, row, motion.pulls, folded_mm3)
        if motion.pulls:
            weights.last_weighted[block.voxels[row]] = weighted_row_error(work, block, row)
        total += sub_boxes
    return total
