"""The kernel that finds a structure's volume and mass above each of some doses (Lemma 6).

One call computes several *curves*. Each is a lower bound, an estimate or an upper bound of the DVH
of one image, at *levels* of its own. The curves share the clipping, and affect each other in no
other way.
"""

from typing import Any, NamedTuple

import numpy as np

from comerc.dosimetry.exact.linear import fit_linear, placement_of
from comerc.dosimetry.exact.prisms import NO_ROOM, find_prisms
from comerc.dosimetry.exact.shares import (
    Profile,
    clipped,
    profile_of,
    tetrahedron_share_above,
    upright_shares_above,
)
from comerc.dosimetry.exact.solids import TETRAHEDRON, find_solids, solid_volume_mm3
from comerc.dosimetry.exact.trapezoids import Trapezoids
from comerc.dosimetry.exact.workspace import (
    BESIDE_EMPTY,
    BLOCK_CELLS,
    FULL,
    CellGrid,
    ClippingMemory,
    Point,
    Records,
    centre_of,
    corners_of,
    extremes_of,
    inlined,
    kernel,
    octant_of,
    point_at,
    record_type,
    volume_of,
)
from comerc.lanes import WIDTH, greater_lanes, in_all_lanes, lesser_lanes, load, store
from comerc_frozen.stable import Bools, Floats, Ints

LOWER, ESTIMATE, UPPER = -1, 0, 1  # the sides of a curve

CURVE = record_type(
    [
        # What the caller asks for.
        ("image", np.int64),
        ("sign", np.float64),  # a factor on the image. With -1, the coldest part is the hottest
        ("side", np.int64),
        ("max_depth", np.int64),  # the most times that a cell is halved
        ("narrow_gy", np.float64),  # a cell whose doses differ by more is never taken whole
        ("everywhere_gy", np.float64),  # if finite, the tolerance for the integrals below
        # If the levels share one tolerance and are about evenly spaced: their number, and how many
        # lie in a Gy. Otherwise 0.
        ("even_levels", np.float64),
        ("levels_per_gy", np.float64),
        # If they are asked for: integrals over the cells beside empty voxels, and no others.
        ("dose_gy_mm3", np.float64),
        ("dose_gy_mg", np.float64),
        ("remainder_gy_mm3", np.float64),
        # The kernel's notes on the box at hand.
        ("first", np.int64),  # the levels that pass through it
        ("last", np.int64),
        ("centre_gy", np.float64),  # the linear model
        ("slope_x", np.float64),
        ("slope_y", np.float64),
        ("slope_z", np.float64),
        ("remainder_gy", np.float64),
    ]
)

# A curve's levels rise, and end with at least one that is infinite.
LEVEL = record_type(
    [
        # What the caller asks for.
        ("dose_gy", np.float64),
        ("tolerance_gy", np.float64),  # for ``error_gy``. Boxes are halved until they meet it
        # The boxes that the level passes through.
        ("error_gy", np.float64),  # how far along the dose axis the true DVH can be from the curve
        ("above_mm3", np.float64),
        ("above_mg", np.float64),
        # What lies wholly above all the earlier levels, and is counted at no later one.
        ("passing_mm3", np.float64),
        ("passing_mg", np.float64),
        ("flat_mm3", np.float64),  # of that, the cells that lie wholly below this level
        ("flat_gy_mm3", np.float64),  # the same, times their dose
        ("cells", np.int64),  # the number of cells whose highest dose lies there
    ]
)

# The rows of a group of levels, which has a column for each. Their sums add to those of ``LEVEL``.
DOSE_GY, NUMBER, ABOVE_MM3, ABOVE_MG = range(4)
GROUP_ROWS = 4


class Images(NamedTuple):
    """Some doses around a structure."""

    nodes_gy: Floats  # [image, x, y, z]: set only in the structure's blocks, and 0 without mass
    extremes_gy: Floats  # [image, x, y, z, 2]: the least and greatest dose in each of those blocks


class Curves(NamedTuple):
    """What the kernel is asked for, and adds its results to."""

    curves: Records
    levels: Records  # [curve, level]
    groups: Floats  # [curve, row, column]: the same levels, WIDTH at a time


@kernel
def set_nodes(
    slab_gy: Floats, places: Ints, used: Bools, blocks: Records, images: Images, image: int
) -> None:
    """Copy the nodes of some blocks into one image, and find the extremes of each block.

    ``places[axis, node]`` is a node's index in ``slab_gy``. Nodes that are not ``used`` get 0.
    """
    planes, rows, columns = used.shape
    for number in range(len(blocks)):
        block = blocks[number]
        x, y, z = block.i * BLOCK_CELLS, block.j * BLOCK_CELLS, block.k * BLOCK_CELLS
        low_gy, high_gy = np.inf, 0.0
        for i in range(x, min(x + BLOCK_CELLS + 1, planes)):
            for j in range(y, min(y + BLOCK_CELLS + 1, rows)):
                for k in range(z, min(z + BLOCK_CELLS + 1, columns)):
                    dose_gy = 0.0
                    if used[i, j, k]:
                        dose_gy = slab_gy[places[0, i], places[1, j], places[2, k]]
                        low_gy, high_gy = min(low_gy, dose_gy), max(high_gy, dose_gy)
                    images.nodes_gy[image, i, j, k] = dose_gy
        images.extremes_gy[image, block.i, block.j, block.k, 0] = low_gy
        images.extremes_gy[image, block.i, block.j, block.k, 1] = high_gy


@kernel
def add_levels(
    structure: Trapezoids,
    grid: CellGrid,
    cells: Records,
    blocks: Records,
    images: Images,
    work: Curves,
    scratch: ClippingMemory,
) -> int:
    """Add the cells of these blocks to the curves, and return 0 or ``NO_ROOM``."""
    for block_number in range(len(blocks)):
        block = blocks[block_number]
        for number in range(block.first, block.end):
            scratch.pending[number - block.first] = 0
        for index in range(len(work.curves)):
            _add_block(block, cells, grid, images, work, index, scratch.pending)
        for number in range(block.first, block.end):
            pending = scratch.pending[number - block.first]
            if pending and not _add_cell(
                structure, grid, cells[number], images.nodes_gy, pending, work, scratch
            ):
                return NO_ROOM
    return 0


@inlined
def _add_block(
    block: Any,
    cells: Records,
    grid: CellGrid,
    images: Images,
    work: Curves,
    index: int,
    pending: Ints,
) -> None:
    """Add to one curve the cells that need not be divided, and set its bit for the others."""
    curve, levels = work.curves[index], work.levels[index]
    extremes_gy = images.extremes_gy[curve.image, block.i, block.j, block.k]
    count = block.end - block.first
    for_mean = curve.everywhere_gy < np.inf
    if not for_mean and _add_whole(block, count, extremes_gy[0], extremes_gy[1], curve, levels):
        return
    image_gy = images.nodes_gy[curve.image]
    for number in range(block.first, block.end):
        cell = cells[number]
        doses_gy = corners_of(image_gy, cell.i, cell.j, cell.k)
        low_gy, high_gy = extremes_of(doses_gy)
        if cell.kind == BESIDE_EMPTY:
            densities = corners_of(grid.density_g_cm3, cell.i, cell.j, cell.k)
            low_gy = high_gy
            for corner in range(8):
                if densities[corner] > 0:
                    low_gy = min(low_gy, doses_gy[corner])
        elif for_mean:
            continue
        if not _add_whole(cell, 1, low_gy, high_gy, curve, levels):
            pending[number - block.first] |= 1 << index
            levels[curve.last].cells += 1


@inlined
def _add_whole(
    part: Any, cells: int, low_gy: float, high_gy: float, curve: Any, levels: Records
) -> bool:
    """Add a block or a cell if its extremes say enough of its doses, and return whether they do."""
    if curve.sign < 0:
        low_gy, high_gy = -high_gy, -low_gy
    tolerance_gy = _find_levels(curve, levels, low_gy, high_gy)
    range_gy = high_gy - low_gy
    middle_gy = (low_gy + high_gy) / 2
    passed = levels[curve.first]
    if tolerance_gy == np.inf:
        passed.flat_mm3 += part.volume_mm3
        passed.flat_gy_mm3 += part.volume_mm3 * middle_gy
    elif cells > 1 or range_gy > min(tolerance_gy, curve.narrow_gy):
        return False
    else:
        curve.dose_gy_mm3 += part.volume_mm3 * middle_gy
        curve.dose_gy_mg += part.mass_mg * middle_gy
        curve.remainder_gy_mm3 += part.volume_mm3 * range_gy / 2
        for number in range(curve.first, curve.last):
            level = levels[number]
            share = 1.0 if curve.side == UPPER else 0.0
            if curve.side == ESTIMATE:
                share = (high_gy - level.dose_gy) / range_gy
            level.above_mm3 += share * part.volume_mm3
            level.above_mg += share * part.mass_mg
            level.error_gy = max(level.error_gy, range_gy)
    passed.passing_mm3 += part.volume_mm3
    passed.passing_mg += part.mass_mg
    levels[curve.last].cells += cells
    return True


@inlined
def _level_above(levels: Records, dose_gy: float, number: int) -> int:
    """Return the number of the first level above a dose. The search starts at ``number``."""
    while number > 0 and levels[number - 1].dose_gy > dose_gy:
        number -= 1
    while levels[number].dose_gy <= dose_gy:
        number += 1
    return number


@inlined
def _place_of(curve: Any, levels: Records, dose_gy: float) -> int:
    """Return about where a dose lies among evenly spaced levels."""
    place = (dose_gy - levels[0].dose_gy) * curve.levels_per_gy + 1
    return int(min(max(0.0, place), curve.even_levels))


@inlined
def _find_levels(curve: Any, levels: Records, low_gy: float, high_gy: float) -> float:
    """Note which levels pass through a range of doses, and return the least of their tolerances."""
    if curve.even_levels:
        curve.first = _level_above(levels, low_gy, _place_of(curve, levels, low_gy))
        curve.last = _level_above(levels, high_gy, _place_of(curve, levels, high_gy))
        shared_gy = levels[0].tolerance_gy if curve.first < curve.last else np.inf
        return float(min(shared_gy, curve.everywhere_gy))
    number = _level_above(levels, low_gy, curve.first)  # the last box's is seldom far off
    curve.first = number
    tolerance_gy: float = curve.everywhere_gy
    while levels[number].dose_gy <= high_gy:
        tolerance_gy = min(tolerance_gy, levels[number].tolerance_gy)
        number += 1
    curve.last = number
    return tolerance_gy


@inlined
def _set_box(box: Any, lower: Point, upper: Point, depth: int, share: float, pending: int) -> None:
    box.lower_x, box.lower_y, box.lower_z = lower
    box.upper_x, box.upper_y, box.upper_z = upper
    box.depth = depth
    box.share = share
    box.pending = pending


@inlined
def _add_cell(
    structure: Trapezoids,
    grid: CellGrid,
    cell: Any,
    images_gy: Floats,
    pending: int,
    work: Curves,
    scratch: ClippingMemory,
) -> bool:
    """Halve a cell until each curve with a bit in ``pending`` has it all. False means no room."""
    lower = point_at(grid.nodes_mm, cell.i, cell.j, cell.k)
    upper = point_at(grid.nodes_mm, cell.i + 1, cell.j + 1, cell.k + 1)
    share = cell.volume_mm3 / volume_of(lower, upper) if cell.kind == FULL else 0.0
    _set_box(scratch.boxes[0], lower, upper, 0, share, pending)
    faces = point_at(grid.faces_mm, cell.i, cell.j, cell.k)
    boxes = 1
    while boxes:
        boxes -= 1
        box = scratch.boxes[boxes]
        lower = (box.lower_x, box.lower_y, box.lower_z)
        upper = (box.upper_x, box.upper_y, box.upper_z)
        depth, share, pending = box.depth, box.share, box.pending
        density = cell.mass_mg / cell.volume_mm3
        if depth:
            i = cell.i + (lower[0] >= faces[0])
            j = cell.j + (lower[1] >= faces[1])
            k = cell.k + (lower[2] >= faces[2])
            density = grid.density_g_cm3[i, j, k]
        if density <= 0:
            continue
        prisms = 1
        if share == 0:
            prisms, share = find_prisms(structure, grid, lower, upper, scratch.prisms)
        if prisms == NO_ROOM:
            return False
        if prisms == 0:
            continue
        ready = 0
        if depth or cell.kind != BESIDE_EMPTY:
            ready = _fit_curves(grid, cell, images_gy, (lower, upper), depth, pending, work)
        for number in range(prisms if ready else 0):
            prism = scratch.prisms[number]
            solids, kind = find_solids(prism, share > 0, grid, lower, upper, scratch)
            for solid in range(solids):
                vertices_mm = scratch.solids_mm[solid]
                volume_mm3 = (share or prism.share) * solid_volume_mm3(vertices_mm, kind)
                amounts = (volume_mm3, volume_mm3 * density)
                _add_solid(vertices_mm, kind, amounts, centre_of(lower, upper), ready, work)
        if ready != pending:
            middle = centre_of(lower, upper) if depth else faces
            for corner in range(8):
                start, end = octant_of(lower, middle, upper, corner)
                _set_box(scratch.boxes[boxes], start, end, depth + 1, share, pending - ready)
                boxes += 1
    return True


@inlined
def _fit_curves(
    grid: CellGrid,
    cell: Any,
    images_gy: Floats,
    box: tuple[Point, Point],
    depth: int,
    pending: int,
    work: Curves,
) -> int:
    """Fit each pending curve's dose on a box. Return the bits of those that need no smaller one."""
    origin = point_at(grid.nodes_mm, cell.i, cell.j, cell.k)
    end = point_at(grid.nodes_mm, cell.i + 1, cell.j + 1, cell.k + 1)
    placement = placement_of(box, (origin, end), depth == 0)
    densities = corners_of(grid.density_g_cm3, cell.i, cell.j, cell.k)
    lightest, heaviest = extremes_of(densities)
    # A whole cell's mass is taken to be spread evenly, which is true only within an octant.
    unevenness = 0.0 if depth else (heaviest - lightest) / (8 * heaviest)
    ready = 0
    for index in range(len(work.curves)):
        if not pending >> index & 1:
            continue
        curve, levels = work.curves[index], work.levels[index]
        doses_gy = corners_of(images_gy[curve.image], cell.i, cell.j, cell.k)
        low_gy, high_gy = fit_linear(doses_gy, densities, lightest <= 0, placement, curve)
        tolerance_gy = _find_levels(curve, levels, low_gy, high_gy)
        error_gy = curve.remainder_gy * (1 if curve.side == ESTIMATE else 2)
        if depth >= curve.max_depth or error_gy + unevenness * (high_gy - low_gy) <= tolerance_gy:
            ready |= 1 << index
            for number in range(curve.first, curve.last):
                levels[number].error_gy = max(levels[number].error_gy, error_gy)
    return ready


@inlined
def _add_solid(
    vertices_mm: Floats,
    kind: int,
    amounts: tuple[float, float],
    centre_mm: Point,
    ready: int,
    work: Curves,
) -> None:
    """Add a solid's volume and mass to the curves whose models are ready."""
    volume_mm3, mass_mg = amounts
    for index in range(len(work.curves)):
        if volume_mm3 == 0 or not ready >> index & 1:
            continue
        curve, levels = work.curves[index], work.levels[index]
        if curve.first == curve.last and curve.everywhere_gy == np.inf:  # no level passes the box
            levels[curve.first].passing_mm3 += volume_mm3
            levels[curve.first].passing_mg += mass_mg
            continue
        profile = profile_of(curve, centre_mm, vertices_mm, kind)
        curve.dose_gy_mm3 += profile.mean_gy * volume_mm3
        curve.dose_gy_mg += profile.mean_gy * mass_mg
        curve.remainder_gy_mm3 += curve.remainder_gy * volume_mm3
        shift_gy = curve.side * curve.remainder_gy
        if kind != TETRAHEDRON:
            _add_upright(profile, shift_gy, amounts, curve, levels, work.groups[index])
            continue
        levels[curve.first].passing_mm3 += volume_mm3
        levels[curve.first].passing_mg += mass_mg
        for number in range(curve.first, curve.last):
            level = levels[number]
            share = tetrahedron_share_above(profile, level.dose_gy - shift_gy)
            level.above_mm3 += share * volume_mm3
            level.above_mg += share * mass_mg


@inlined
def _add_upright(
    profile: Profile,
    shift_gy: float,
    amounts: tuple[float, float],
    curve: Any,
    levels: Records,
    groups: Floats,
) -> None:
    """Add a box or a wedge to one curve, at several levels at once."""
    volume_mm3, mass_mg = amounts
    start = curve.first - curve.first % WIDTH
    levels[start].passing_mm3 += volume_mm3
    levels[start].passing_mg += mass_mg
    first, last = in_all_lanes(curve.first), in_all_lanes(curve.last)
    for group in range(start // WIDTH, (curve.last + WIDTH - 1) // WIDTH):
        row = group * GROUP_ROWS
        shares = upright_shares_above(profile, load(groups, row + DOSE_GY) - in_all_lanes(shift_gy))
        # Of the levels that do not pass through the box, those before get 1 and those after get 0.
        numbers = load(groups, row + NUMBER)
        shares = clipped(lesser_lanes(greater_lanes(shares, first - numbers), last - numbers), 1.0)
        store(groups, row + ABOVE_MM3, load(groups, row + ABOVE_MM3) + volume_mm3 * shares)
        store(groups, row + ABOVE_MG, load(groups, row + ABOVE_MG) + mass_mg * shares)
