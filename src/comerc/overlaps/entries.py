"""What is stored of each traversed voxel: an overlap and its error for every cell of its range."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from comerc.overlaps.clipping import clip, range_shape
from comerc.overlaps.overlap_errors import overlap_error
from comerc.overlaps.workspace import (
    MAX_RANGE_CELLS,
    MAX_RANGE_LENGTH,
    PADDING,
    Bytes,
    CellPlanes,
    Singles,
    Workspace,
    helper,
    inlined,
)
from comerc_frozen.stable import Floats, Ints

SLIVER = 2.0**-32  # a smaller share of a voxel is taken for rounding, and is moved to the error
ROUND_UP = 1 + 2.0**-20  # more than a sum of errors, and its storage in float32, can lose
LEAST_RISE = 1.5  # a refined voxel of a pull is clipped again once its weighted error has so risen


class Block(NamedTuple):
    """Some traversed voxels. Each has a row, and an entry for every cell of its range, in C order.

    A push's overlaps are fractions of the voxel. A pull's are preimage volumes, in mm3.
    """

    voxels: Ints  # (rows,): flat indices in the traversed grid
    cell_range: NDArray[np.int32]  # (rows, 3, 2)
    starts: NDArray[np.int32]  # (rows + 1,): where each row's entries begin
    folded_mm3: Singles  # (rows,): for a pull, the most preimage volume with a negative Jacobian
    unfolded: Bytes  # (rows,): 1 where the Jacobian is known to be positive all over the voxel
    overlaps: Floats  # (entries,)
    errors: Singles  # (entries,): the true overlap is within this of the computed one


class SubBoxTerms(NamedTuple):
    """The factors by which a sub-box adds to its voxel's entries, in the unit of the overlaps."""

    amount: float  # the whole of its overlap, which ``clip`` divides among the cells
    per_band: float  # times a cell's error from the bands
    per_span: float  # times the product of a cell's spans
    rounding: float  # added to the error of each cell
    folded_mm3: float  # the most of a pull's preimage volume that has a negative Jacobian


class Indicators(NamedTuple):
    """The weights that decide which sub-boxes are split. They are no part of the proof.

    A sub-box is split while the sum of its overlap errors, each times its indicator, exceeds 1.
    Arrays that only a pull has are empty for a push. The first two have no padding.
    """

    source_mass_g: Floats
    source_gy: Floats
    shared_per_mm3: Floats  # for a pull: the weight of an error to all who share that source voxel
    target_gy: Floats
    goal_gy: Floats  # the bound that each target voxel is to meet
    target_per_mj: Floats  # the weight of an error in each target voxel's energy
    target_raised: Bytes  # 1 where that weight has just risen
    shared_raised: Bytes  # for a pull: 1 where the shared weight has just risen
    last_weighted: Floats  # for a pull: each target voxel's weighted error when last refined
    most_sub_boxes: int  # in a voxel, which may take up to twice that


@inlined
def unpadded_index(cells: Ints, i: int, j: int, k: int) -> int:
    """Return a clipping cell's flat index among the bounded cells, or -1 if it is unbounded."""
    if 0 < i < cells[0] - 1 and 0 < j < cells[1] - 1 and 0 < k < cells[2] - 1:
        return int(((i - 1) * (cells[1] - 2) + j - 1) * (cells[2] - 2) + k - 1)
    return -1


@inlined
def inverse_volume(grid: CellPlanes, i: int, j: int, k: int) -> float:
    """Return one over a cell's volume in mm3. That is 0 for an unbounded cell."""
    edges_mm = grid.edges_mm
    x = edges_mm[0, i + 1] - edges_mm[0, i]
    y = edges_mm[1, j + 1] - edges_mm[1, j]
    z = edges_mm[2, k + 1] - edges_mm[2, k]
    return float(1 / (x * y * z))


@inlined
def to_single(bound: float) -> float:
    """Return a number that is still at least this bound once it has been stored as float32."""
    return max(bound * ROUND_UP, 1e-37) if bound > 0 else 0.0


@inlined
def allocate_row(work: Workspace, block: Block, row: int) -> int:
    """Give a row its entries for ``cell_range``. Returns 0, or their number if they do not fit."""
    nx, ny, nz = range_shape(work)
    entries = nx * ny * nz
    if max(nx, ny, nz) > MAX_RANGE_LENGTH:
        return MAX_RANGE_CELLS + 1
    end = block.starts[row] + entries
    if end > block.overlaps.size or entries > work.overlaps.size - PADDING:
        return entries
    block.starts[row + 1] = end
    for axis in range(3):
        for side in range(2):
            block.cell_range[row, axis, side] = work.cell_range[axis, side]
    return 0


@inlined
def start_row(work: Workspace, block: Block, row: int) -> None:
    """Copy a row's range to ``voxel_cell_range``, and set ``overlaps`` and ``errors`` to zero."""
    for axis in range(3):
        for side in range(2):
            work.voxel_cell_range[axis, side] = block.cell_range[row, axis, side]
    for entry in range(block.starts[row + 1] - block.starts[row]):
        work.overlaps[entry] = work.errors[entry] = 0.0


@inlined
def first_entry(work: Workspace, i: int, j: int) -> int:
    """Return the index, within ``voxel_cell_range``, of the cell (i, j, 0) of ``cell_range``."""
    own, whole = work.cell_range, work.voxel_cell_range
    ny = whole[1, 1] - whole[1, 0] + 1
    nz = whole[2, 1] - whole[2, 0] + 1
    column = (own[0, 0] - whole[0, 0] + i) * ny + own[1, 0] - whole[1, 0] + j
    return int(column * nz + own[2, 0] - whole[2, 0])


@helper
def weighted_error(work: Workspace, per_band: float, per_span: float) -> float:
    """Return the sum of the errors that the sub-box would add, each times its cell's indicator.

    Reads ``spans``, ``bands`` and ``indicators``.
    """
    nx, ny, nz = range_shape(work)
    total = 0.0
    for i in range(nx):
        for j in range(ny):
            first = first_entry(work, i, j)
            for k in range(nz):
                bands, span = overlap_error(work, i, j, k)
                total += work.indicators[first + k] * (per_band * bands + per_span * span)
    return total


@helper
def add_sub_box(work: Workspace, terms: SubBoxTerms) -> None:
    """Clip the sub-box's parallelepiped, and add it to its voxel's ``overlaps`` and ``errors``.

    Reads all that ``clip`` does, and ``spans`` and ``bands``.
    """
    clip(work)
    nx, ny, nz = range_shape(work)
    for i in range(nx):
        for j in range(ny):
            first = first_entry(work, i, j)
            for k in range(nz):
                bands, span = overlap_error(work, i, j, k)
                if span > 0:  # otherwise no point of the sub-box can be there
                    share = max(work.volumes[(i * ny + j) * nz + k], 0.0)
                    work.overlaps[first + k] += terms.amount * share
                    work.errors[first + k] += (
                        terms.per_band * bands + terms.per_span * span + terms.rounding
                    )


@inlined
def _sum_above(work: Workspace, entries: int, least: float) -> float:
    """Return the sum of those among the first ``overlaps`` that exceed ``least``, after Kahan."""
    total = carry = 0.0
    for entry in range(entries):
        if work.overlaps[entry] > least:
            term = work.overlaps[entry] - carry
            carry = (total + term) - total - term
            total += term
    return total


@inlined
def store_row(work: Workspace, block: Block, row: int, pulls: bool, folded_mm3: float) -> None:
    """Copy ``overlaps`` and ``errors`` to a row, with its folded preimage volume (Lemma 12).

    Slivers are dropped, and a push's shares are scaled to sum to 1. Each change joins the error.
    """
    block.folded_mm3[row] = to_single(folded_mm3)
    start = block.starts[row]
    entries = block.starts[row + 1] - start
    total = 0.0
    for entry in range(entries):
        total += work.overlaps[entry]
    least = SLIVER * total / entries
    scale = 1.0 if pulls else 1 / _sum_above(work, entries, least)
    for entry in range(entries):
        clipped = work.overlaps[entry]
        stored = clipped * scale if clipped > least else 0.0
        block.overlaps[start + entry] = stored
        block.errors[start + entry] = to_single(work.errors[entry] + abs(stored - clipped))


@inlined
def _own_indicator(weights: Indicators, source: int, target: int) -> float:
    """Return the weight, to one target voxel, of an error in its share of a source voxel."""
    if source < 0:
        return 0.0
    gap_gy = abs(weights.source_gy[source] - weights.target_gy[target])
    energy_mj = weights.source_mass_g[source] * (gap_gy + weights.goal_gy[target])
    return float(weights.target_per_mj[target] * energy_mj)


@inlined
def set_indicators(
    work: Workspace, grid: CellPlanes, block: Block, row: int, weights: Indicators, pulls: bool
) -> bool:
    """Write ``indicators`` for a row. Returns whether their rise calls for clipping it again."""
    cells = block.cell_range[row]
    voxel = block.voxels[row]
    entry = 0
    raised_error = whole_error = 0.0
    for i in range(cells[0, 0], cells[0, 1] + 1):
        for j in range(cells[1, 0], cells[1, 1] + 1):
            for k in range(cells[2, 0], cells[2, 1] + 1):
                cell = (i * grid.cells[1] + j) * grid.cells[2] + k
                target = voxel if pulls else cell
                is_raised = weights.target_raised[target]
                indicator = 0.0
                if weights.target_per_mj[target] > 0:
                    source = unpadded_index(grid.cells, i, j, k) if pulls else voxel
                    indicator = _own_indicator(weights, source, target)
                    if pulls:
                        indicator *= inverse_volume(grid, i, j, k)
                if pulls:
                    indicator += weights.shared_per_mm3[cell]
                    is_raised |= weights.shared_raised[cell]
                work.indicators[entry] = indicator
                weighted = indicator * block.errors[block.starts[row] + entry]
                whole_error += weighted
                if is_raised:
                    raised_error += weighted
                entry += 1
    if pulls and whole_error < LEAST_RISE * weights.last_weighted[voxel]:
        return False  # much the same sub-boxes would be made again
    return raised_error > 1


@inlined
def weighted_row_error(work: Workspace, block: Block, row: int) -> float:
    """Return the sum of a row's ``errors``, each times its entry of ``indicators``."""
    total = 0.0
    for entry in range(block.starts[row + 1] - block.starts[row]):
        total += work.indicators[entry] * work.errors[entry]
    return total
