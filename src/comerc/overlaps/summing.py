"""Lemmas 12 and 13: from overlaps and their errors to each target voxel's mass, dose and bound.

Every sum runs in the order of the traversed voxels, and each call writes a range of cells of its
own. So the number of threads changes no bit.
"""

import math
from typing import NamedTuple

from comerc.overlaps.entries import ROUND_UP, Block, Indicators, inverse_volume, unpadded_index
from comerc.overlaps.workspace import Bytes, CellPlanes, inlined, kernel
from comerc_frozen.stable import Floats, Ints

# The columns of a target voxel's sums. Masses are in g, and energies in mJ. OVER and UNDER bound
# the numerator of Lemma 13 from above and, with the sign changed, from below.
MASS, ENERGY, LEAST_MASS, MOST_MASS, OVER, UNDER = range(6)
SUM_COLUMNS = 6

# The columns of a target voxel's scratch row: the rounding errors of its two main sums, and the
# least and greatest dose in Gy among the source voxels that can reach it.
MASS_CARRY, ENERGY_CARRY, LOWEST_DOSE, HIGHEST_DOSE = range(4)

# The columns of the totals of a cell of the clipping grid, in the unit of the overlaps.
OVERLAP, OVERLAP_CARRY, OVERLAP_ERROR, FOLDED = range(4)

# The columns of a pull's factors, per mm3, which turn preimage volumes into shares. In a voxel
# that has errors but no overlap, the first is the factor for its errors, with the sign changed.
PER_OVERLAP, PER_LEAST_TOTAL, PER_MOST_TOTAL = range(3)
FACTOR_COLUMNS = 3

SUM_ROUNDING = 2.0**-46
FOLD_WEIGHT = 2.0  # in the refinement indicator, of a fold's uncertain total


class SourceArrays(NamedTuple):
    """The source's voxels, flattened. Only the factors have rows for the unbounded cells."""

    mass_g: Floats
    dose_gy: Floats
    factors: Floats  # a row for each clipping cell of a pull, and empty for a push


class TargetArrays(NamedTuple):
    """The results for all target voxels, and the scratch rows for one range of them."""

    sums: Floats
    dose_gy: Floats
    bound_gy: Floats
    scratch: Floats  # row 0 is that of the range's first voxel


class OutputRange(NamedTuple):
    """The flat indices of the cells that one call writes, and the clipping grid's shape."""

    cells: Ints
    first: int
    end: int


@inlined
def _two_sum(total: float, term: float) -> tuple[float, float]:
    """Return the rounded sum of two numbers, and exactly what the rounding lost (Knuth)."""
    rounded = total + term
    taken = rounded - total
    return rounded, (total - (rounded - taken)) + (term - taken)


@inlined
def _may_meet(block: Block, row: int, part: OutputRange) -> bool:
    """Return whether the planes across x in a row's cell range hold any cell of ``part``."""
    plane = part.cells[1] * part.cells[2]
    first, last = block.cell_range[row, 0, 0], block.cell_range[row, 0, 1]
    return bool(first * plane < part.end and (last + 1) * plane > part.first)


@inlined
def _share_interval(
    source: SourceArrays, cell: int, overlap: float, error: float
) -> tuple[float, float, float]:
    """Return the share of a source voxel that is used, and the true one's two ends (Lemma 12)."""
    if not source.factors.size:
        return overlap, max(overlap - error, 0.0), min(overlap + error, 1.0)
    factors = source.factors
    in_gap = factors[cell, PER_OVERLAP] < 0
    return (
        -error * factors[cell, PER_OVERLAP] if in_gap else overlap * factors[cell, PER_OVERLAP],
        max(overlap - error, 0.0) * factors[cell, PER_MOST_TOTAL],
        min((overlap + error) * factors[cell, PER_LEAST_TOTAL], 1.0),
    )


@inlined
def _add_mass(out: TargetArrays, target: int, local: int, mass_g: float, dose_gy: float) -> None:
    """Add mass at some dose to a target voxel, whose scratch row is ``local``."""
    sums = out.sums
    sums[target, MASS], lost_g = _two_sum(sums[target, MASS], mass_g)
    sums[target, ENERGY], lost_mj = _two_sum(sums[target, ENERGY], mass_g * dose_gy)
    out.scratch[local, MASS_CARRY] += lost_g
    out.scratch[local, ENERGY_CARRY] += lost_mj


@inlined
def _add_error(
    out: TargetArrays,
    target: int,
    local: int,
    mass_g: float,
    dose_gy: float,
    shares: tuple[float, float, float],
) -> None:
    """Add one source voxel's terms of Lemma 13 to a target voxel whose dose is known."""
    used, least, most = shares
    sums, scratch = out.sums, out.scratch
    gap_gy = dose_gy - out.dose_gy[target]
    with_most_mj = mass_g * (most - used) * gap_gy
    with_least_mj = mass_g * (least - used) * gap_gy
    sums[target, OVER] += max(with_most_mj, with_least_mj, 0.0)
    sums[target, UNDER] += max(-with_most_mj, -with_least_mj, 0.0)
    sums[target, LEAST_MASS] += mass_g * least
    sums[target, MOST_MASS] += mass_g * max(most, used)
    scratch[local, LOWEST_DOSE] = min(scratch[local, LOWEST_DOSE], dose_gy)
    scratch[local, HIGHEST_DOSE] = max(scratch[local, HIGHEST_DOSE], dose_gy)


@kernel
def add_to_targets(
    block: Block, part: OutputRange, source: SourceArrays, out: TargetArrays, has_dose: bool
) -> None:
    """Add a block to a range of target voxels: mass and energy or, given the dose, errors."""
    pulls = source.factors.size > 0
    cells = block.cell_range
    ny, nz = part.cells[1], part.cells[2]
    for row in range(block.voxels.size):
        voxel = block.voxels[row]
        if not (part.first <= voxel < part.end if pulls else _may_meet(block, row, part)):
            continue
        entry = block.starts[row] - 1
        for i in range(cells[row, 0, 0], cells[row, 0, 1] + 1):
            for j in range(cells[row, 1, 0], cells[row, 1, 1] + 1):
                for k in range(cells[row, 2, 0], cells[row, 2, 1] + 1):
                    entry += 1
                    cell = (i * ny + j) * nz + k
                    origin = unpadded_index(part.cells, i, j, k) if pulls else voxel
                    target = voxel if pulls else cell
                    if origin < 0 or not part.first <= target < part.end:
                        continue
                    mass_g, dose_gy = source.mass_g[origin], source.dose_gy[origin]
                    error = float(block.errors[entry])
                    shares = _share_interval(source, cell, block.overlaps[entry], error)
                    if not has_dose:
                        _add_mass(out, target, target - part.first, mass_g * shares[0], dose_gy)
                    elif mass_g * shares[2] > 0:
                        _add_error(out, target, target - part.first, mass_g, dose_gy, shares)


@kernel
def divide_energy(part: OutputRange, out: TargetArrays) -> None:
    """Complete the mass and energy of a range of target voxels, and write their dose."""
    for row in range(part.first, part.end):
        local = row - part.first
        mass_g = out.sums[row, MASS] + out.scratch[local, MASS_CARRY]
        energy_mj = out.sums[row, ENERGY] + out.scratch[local, ENERGY_CARRY]
        out.sums[row, MASS] = mass_g
        out.sums[row, ENERGY] = energy_mj
        out.dose_gy[row] = energy_mj / mass_g if mass_g > 0 else 0.0
        out.scratch[local, LOWEST_DOSE] = math.inf


@kernel
def bound_doses(part: OutputRange, out: TargetArrays) -> None:
    """Write the bound of a range of target voxels, once their errors are added (Lemma 13)."""
    for row in range(part.first, part.end):
        local = row - part.first
        least_g, most_g = out.sums[row, LEAST_MASS], out.sums[row, MOST_MASS]
        lowest_gy, highest_gy = out.scratch[local, LOWEST_DOSE], out.scratch[local, HIGHEST_DOSE]
        dose_gy = out.dose_gy[row]
        by_range_gy = max(highest_gy - dose_gy, dose_gy - lowest_gy)
        numerator_mj = max(out.sums[row, OVER], out.sums[row, UNDER])
        numerator_mj += SUM_ROUNDING * highest_gy * most_g
        if most_g <= 0:
            out.bound_gy[row] = 0.0
        elif least_g > 0:
            out.bound_gy[row] = min(by_range_gy, numerator_mj / least_g) * ROUND_UP
        else:  # in truth the voxel may be empty, and its dose 0
            out.bound_gy[row] = max(by_range_gy, dose_gy) * ROUND_UP


@kernel
def add_to_cells(block: Block, part: OutputRange, counted: Bytes, totals: Floats) -> None:
    """Add a block's entries to the totals of a range of the clipping grid's cells.

    Row 0 of ``totals`` is the range's first cell. Unless ``counted`` is empty, only the traversed
    voxels that it marks are added.
    """
    cells = block.cell_range
    ny, nz = part.cells[1], part.cells[2]
    for row in range(block.voxels.size):
        if (counted.size and not counted[block.voxels[row]]) or not _may_meet(block, row, part):
            continue
        entry = block.starts[row] - 1
        for i in range(cells[row, 0, 0], cells[row, 0, 1] + 1):
            for j in range(cells[row, 1, 0], cells[row, 1, 1] + 1):
                for k in range(cells[row, 2, 0], cells[row, 2, 1] + 1):
                    entry += 1
                    cell = (i * ny + j) * nz + k
                    if not part.first <= cell < part.end:
                        continue
                    own = cell - part.first
                    overlap, error = block.overlaps[entry], block.errors[entry]
                    totals[own, OVERLAP], lost = _two_sum(totals[own, OVERLAP], overlap)
                    totals[own, OVERLAP_CARRY] += lost
                    totals[own, OVERLAP_ERROR] += error
                    totals[own, FOLDED] += min(float(block.folded_mm3[row]), overlap + error)


@kernel
def find_factors(grid: CellPlanes, first: int, totals: Floats, factors: Floats) -> None:
    """Write the factors of a range of a pull's source voxels from their totals (Lemma 12).

    Row 0 of both arrays is the cell of ``grid`` that has the flat index ``first``.
    The true preimage volumes add up to the voxel's volume plus twice those that are folded.
    """
    column, k = divmod(first, grid.cells[2])
    i, j = divmod(column, grid.cells[1])
    for row in range(len(totals)):
        per_mm3 = inverse_volume(grid, i, j, k)
        total_mm3 = totals[row, OVERLAP] + totals[row, OVERLAP_CARRY]
        error_mm3 = totals[row, OVERLAP_ERROR]
        per_least = per_most = per_mm3
        if totals[row, FOLDED] > 0 and per_mm3 > 0:
            spread_mm3 = error_mm3 * ROUND_UP + SUM_ROUNDING * total_mm3
            most_mm3 = 1 / per_mm3 + 2 * totals[row, FOLDED] * ROUND_UP
            per_most = min(1 / min(total_mm3 + spread_mm3, most_mm3), per_most)
            if total_mm3 > spread_mm3:
                per_least = min(1 / (total_mm3 - spread_mm3), per_least)
        # Parallelepipeds leave gaps. A voxel that falls into one is shared out by its errors.
        factors[row, PER_OVERLAP] = 1 / total_mm3 if total_mm3 > 0 else 0.0
        if total_mm3 == 0 and error_mm3 > 0:
            factors[row, PER_OVERLAP] = -1 / error_mm3
        factors[row, PER_LEAST_TOTAL] = per_least
        factors[row, PER_MOST_TOTAL] = per_most
        k += 1
        if k == grid.cells[2]:
            i, j, k = (i + 1, 0, 0) if j + 1 == grid.cells[1] else (i, j + 1, 0)


@kernel
def share_indicators(
    block: Block, grid: CellPlanes, part: OutputRange, source: SourceArrays, weights: Indicators
) -> None:
    """Add a block to ``shared_per_mm3`` and ``shared_raised`` of a range of a pull's source voxels.

    An error in one preimage volume changes the share of every target voxel in that source voxel.
    """
    cells = block.cell_range
    ny, nz = part.cells[1], part.cells[2]
    for row in range(block.voxels.size):
        target = block.voxels[row]
        if weights.target_per_mj[target] == 0:
            continue
        entry = block.starts[row] - 1
        for i in range(cells[row, 0, 0], cells[row, 0, 1] + 1):
            for j in range(cells[row, 1, 0], cells[row, 1, 1] + 1):
                for k in range(cells[row, 2, 0], cells[row, 2, 1] + 1):
                    entry += 1
                    cell = (i * ny + j) * nz + k
                    origin = unpadded_index(part.cells, i, j, k)
                    if origin < 0 or not part.first <= cell < part.end:
                        continue
                    error = float(block.errors[entry])
                    share, _, _ = _share_interval(source, cell, block.overlaps[entry], error)
                    gap_gy = abs(source.dose_gy[origin] - weights.target_gy[target])
                    weight = weights.target_per_mj[target] * source.mass_g[origin]
                    weight *= inverse_volume(grid, i, j, k)
                    weight *= (gap_gy + weights.goal_gy[target]) * share
                    # Without a fold only the actual error counts, which is far below its bound.
                    per_most = max(source.factors[cell, PER_MOST_TOTAL], 1e-300)
                    spread = source.factors[cell, PER_LEAST_TOTAL] / per_most - 1
                    weights.shared_per_mm3[cell] += weight * min(0.05 + FOLD_WEIGHT * spread, 1.0)
                    weights.shared_raised[cell] |= weights.target_raised[target]


@kernel
def mark_voxels_meeting(block: Block, shape: Ints, marked: Bytes, meeting: Bytes) -> None:
    """Set ``meeting`` for each of a block's voxels that may meet a ``marked`` clipping cell."""
    cells = block.cell_range
    for row in range(block.voxels.size):
        entry = block.starts[row]
        for i in range(cells[row, 0, 0], cells[row, 0, 1] + 1):
            for j in range(cells[row, 1, 0], cells[row, 1, 1] + 1):
                for k in range(cells[row, 2, 0], cells[row, 2, 1] + 1):
                    cell = (i * shape[1] + j) * shape[2] + k
                    if marked[cell] and block.errors[entry] > 0:
                        meeting[block.voxels[row]] = 1
                    entry += 1
