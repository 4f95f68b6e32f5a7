"""Lemma 2: a member's displacement on a box of node coordinates, enclosed in Bernstein's basis.

The box is cut into one *part* for each cell that it meets. On a part, the displacement lies among
its Bernstein coefficients, and each of its derivatives lies among their differences.

A part's coefficients are the rows of a table, in the C order of [i, j, k], with a lane for each
component. ``support`` is their number along one axis.
"""

import math

from comerc.lanes import Lanes, greater_lanes, lanes, lesser_lanes, load, store
from comerc.overlaps.chain import ChainMap, MemberRecord, coefficient_index
from comerc.overlaps.vectors import column
from comerc.overlaps.workspace import (
    CENTRE,
    FIT,
    LINEAR,
    ODD,
    RESIDUAL,
    SLOPES,
    STORED_PARTS,
    Workspace,
    helper,
    inlined,
)
from comerc_frozen.stable import Floats

COEFFICIENT_ROUNDING = 2.0**-43  # of a Bernstein coefficient, as a share of the member's peak
THINNEST_PART = 2.0**-11  # as a share of the box's width, or of a cell if that is less


@inlined
def _blossom(powers: Floats, x: float, y: float, z: float) -> float:
    """Return the symmetric function, affine in each argument, that equals a cubic at x = y = z."""
    lower = powers[1] * (x + y + z) + powers[2] * (x * y + (x + y) * z)
    return float(powers[0] + lower * (1 / 3) + powers[3] * (x * y * z))


@helper
def _choose_part(work: Workspace, member: MemberRecord, axis: int, cell: int) -> None:
    """Write one axis of ``part_box``, ``part_cell`` and ``part_weights``, for the part in a cell.

    Row r of the weights turns the cell's own coefficients into the part's Bernstein coefficient r.
    """
    box_low, box_high = work.member_box[axis, 0], work.member_box[axis, 1]
    low = box_low if cell == work.member_cells[axis, 0] else float(cell)
    high = box_high if cell == work.member_cells[axis, 1] else cell + 1.0
    least = THINNEST_PART * min(box_high - box_low, 1.0)
    if high - low < least:  # dividing by its width would magnify rounding
        low -= least
        high += least
    bounded = min(max(cell, 0), member.cells[axis] - 1)
    work.part_box[axis, 0], work.part_box[axis, 1] = low, high
    work.part_cell[axis] = bounded
    a, b = low - cell, high - cell
    if cell != bounded:
        a = b = 0.0 if cell < 0 else 1.0
    weights = work.part_weights[axis]
    if member.support == 2:
        weights[0, 0], weights[0, 1] = 1 - a, a
        weights[1, 0], weights[1, 1] = 1 - b, b
        return
    for function in range(4):
        powers = member.basis[function]
        weights[0, function] = _blossom(powers, a, a, a)
        weights[1, function] = _blossom(powers, a, a, b)
        weights[2, function] = _blossom(powers, a, b, b)
        weights[3, function] = _blossom(powers, b, b, b)


@helper
def _convert_axis(weights: Floats, values: Floats, out: Floats, support: int) -> None:
    """Convert the first axis of ``values`` to Bernstein's basis, as the last axis of ``out``."""
    if support == 2:
        for line in range(4):
            a, b = load(values, line), load(values, 4 + line)
            for r in range(2):
                store(out, 2 * line + r, weights[r, 0] * a + weights[r, 1] * b)
        return
    for line in range(16):
        a, b = load(values, line), load(values, 16 + line)
        c, d = load(values, 32 + line), load(values, 48 + line)
        for r in range(4):
            lower = weights[r, 0] * a + weights[r, 1] * b
            store(out, 4 * line + r, lower + (weights[r, 2] * c + weights[r, 3] * d))


@helper
def _convert_part(work: Workspace, motion: ChainMap, member: MemberRecord, slot: int) -> None:
    """Write the chosen part's Bernstein coefficients to a table of ``bernstein_mm``."""
    support = member.support
    cell, given = work.part_cell, motion.coefficients_mm
    stored, spare = work.bernstein_mm[slot], work.converting_mm
    for i in range(support):
        for j in range(support):
            start = coefficient_index(member, cell[0] + i, cell[1] + j, cell[2])
            for k in range(support):
                store(spare, (i * support + j) * support + k, load(given, start + k))
    _convert_axis(work.part_weights[0], spare, stored, support)
    _convert_axis(work.part_weights[1], stored, spare, support)
    _convert_axis(work.part_weights[2], spare, stored, support)
    for axis in range(3):
        for end in range(2):
            work.stored_boxes[slot, axis, end] = work.part_box[axis, end]


@inlined
def _differences(values: Floats, axis: int, support: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return the least, greatest and mean difference of neighbouring coefficients along an axis."""
    strides = (support * support, support, 1)
    along, across, beside = strides[axis], strides[(axis + 1) % 3], strides[(axis + 2) % 3]
    low = high = load(values, along) - load(values, 0)
    total = lanes(0.0, 0.0, 0.0)
    for p in range(support):
        for q in range(support):
            first = p * across + q * beside
            last = start = load(values, first)
            for r in range(1, support):
                following = load(values, first + r * along)
                low = lesser_lanes(low, following - last)
                high = greater_lanes(high, following - last)
                last = following
            total = total + (last - start)
    return low, high, (1 / (support * support * (support - 1))) * total


@helper
def _add_slopes(work: Workspace, slot: int, support: int) -> None:
    """Widen the range of the slopes by a stored part, and add its integrated slopes to the sums."""
    box = work.stored_boxes[slot]
    volume = (box[0, 1] - box[0, 0]) * (box[1, 1] - box[1, 0]) * (box[2, 1] - box[2, 0])
    least, greatest, sums = work.least_slopes_mm, work.greatest_slopes_mm, work.slope_sums_mm
    for axis in range(3):
        per_node = (support - 1) / (box[axis, 1] - box[axis, 0])
        low, high, mean = _differences(work.bernstein_mm[slot], axis, support)
        store(least, axis, lesser_lanes(load(least, axis), per_node * low))
        store(greatest, axis, greater_lanes(load(greatest, axis), per_node * high))
        store(sums, axis, load(sums, axis) + volume * (per_node * mean))


@helper
def _subtract_fit(work: Workspace, slot: int, support: int) -> None:
    """Subtract the fit's slopes from a stored part, and widen ``value_range_mm`` by the rest."""
    box, values, fit = work.stored_boxes[slot], work.bernstein_mm[slot], work.enclosures[FIT]
    corner = lanes(0.0, 0.0, 0.0)
    for axis in range(3):
        corner = corner + (box[axis, 0] - work.member_centre[axis]) * column(fit, LINEAR + axis)
    # A linear function's Bernstein coefficients are its values at evenly spaced points.
    share = 1 / (support - 1)
    step_i = ((box[0, 1] - box[0, 0]) * share) * column(fit, LINEAR)
    step_j = ((box[1, 1] - box[1, 0]) * share) * column(fit, LINEAR + 1)
    step_k = ((box[2, 1] - box[2, 0]) * share) * column(fit, LINEAR + 2)
    low, high = load(work.value_range_mm, 0), load(work.value_range_mm, 1)
    for i in range(support):
        for j in range(support):
            line = corner + i * step_i + j * step_j
            for k in range(support):
                row = (i * support + j) * support + k
                rest = load(values, row) - (line + k * step_k)
                store(values, row, rest)
                low, high = lesser_lanes(low, rest), greater_lanes(high, rest)
    store(work.value_range_mm, 0, low)
    store(work.value_range_mm, 1, high)


@inlined
def _odd_part(work: Workspace, support: int) -> Lanes:
    """Bound |r(z) - r(-z)| / 2 on a box of one part. Reflecting it reverses the coefficients."""
    values = work.bernstein_mm[0]
    count = support * support * support
    largest = lanes(0.0, 0.0, 0.0)
    for row in range(count // 2):
        largest = greater_lanes(largest, abs(load(values, row) - load(values, count - 1 - row)))
    return 0.5 * largest


@helper
def _visit_parts(
    work: Workspace, motion: ChainMap, member: MemberRecord, has_fit: bool
) -> tuple[float, float]:
    """Take each part's slopes or, once the fit has its own, each part's residual.

    Parts that have no table of their own in ``bernstein_mm`` are converted in both passes. Returns
    the parts' volume and their least width, which is at most 1, in node coordinates.
    """
    cells, box = work.member_cells, work.part_box
    part = 0
    volume = 0.0
    thinnest = 1.0
    for i in range(cells[0, 0], cells[0, 1] + 1):
        _choose_part(work, member, 0, i)
        for j in range(cells[1, 0], cells[1, 1] + 1):
            _choose_part(work, member, 1, j)
            for k in range(cells[2, 0], cells[2, 1] + 1):
                slot = min(part, STORED_PARTS)
                part += 1
                if has_fit and slot < STORED_PARTS:
                    continue
                _choose_part(work, member, 2, k)
                _convert_part(work, motion, member, slot)
                if has_fit:
                    _subtract_fit(work, slot, member.support)
                else:
                    _add_slopes(work, slot, member.support)
                x, y, z = box[0, 1] - box[0, 0], box[1, 1] - box[1, 0], box[2, 1] - box[2, 0]
                volume += x * y * z
                thinnest = min(thinnest, x, y, z)
    return volume, thinnest


@helper
def fit_displacement(work: Workspace, motion: ChainMap, member: MemberRecord, parts: int) -> None:
    """Enclose a member's u on ``member_box``, which meets this many of ``member_cells``.

    Writes the enclosure ``FIT``. It is in mm, as a function of the node coordinates less
    ``member_centre``. Its linear part is the mean derivative of u.
    """
    fit = work.enclosures[FIT]
    infinite = lanes(math.inf, math.inf, math.inf)
    store(work.value_range_mm, 0, infinite)
    store(work.value_range_mm, 1, -1.0 * infinite)
    for axis in range(3):
        store(work.least_slopes_mm, axis, infinite)
        store(work.greatest_slopes_mm, axis, -1.0 * infinite)
        store(work.slope_sums_mm, axis, lanes(0.0, 0.0, 0.0))
    volume, thinnest = _visit_parts(work, motion, member, False)
    rounding_mm = COEFFICIENT_ROUNDING * member.peak_mm
    for axis in range(3):
        slope = (1 / volume) * load(work.slope_sums_mm, axis)
        farthest = greater_lanes(
            load(work.greatest_slopes_mm, axis) - slope, slope - load(work.least_slopes_mm, axis)
        )
        for component in range(3):
            fit[component, LINEAR + axis] = slope[component]
            fit[component, SLOPES + axis] = farthest[component] + 8 * rounding_mm / thinnest
    for slot in range(min(parts, STORED_PARTS)):
        _subtract_fit(work, slot, member.support)
    if parts > STORED_PARTS:
        _visit_parts(work, motion, member, True)
    low, high = load(work.value_range_mm, 0), load(work.value_range_mm, 1)
    residual_mm = 0.5 * (high - low)
    odd_mm = _odd_part(work, member.support) if parts == 1 else residual_mm
    for component in range(3):
        fit[component, CENTRE] = 0.5 * (low[component] + high[component])
        fit[component, RESIDUAL] = residual_mm[component] + rounding_mm
        fit[component, ODD] = odd_mm[component] + rounding_mm


@inlined
def _second_difference(values: Floats, j: int, m: int) -> Lanes:
    """Return the greatest second difference of a part's 64 coefficients along two axes."""
    step_j, step_m = 16 >> 2 * j, 16 >> 2 * m
    ends = (
        4 - int(j == 0) - int(m == 0),
        4 - int(j == 1) - int(m == 1),
        4 - int(j == 2) - int(m == 2),
    )
    largest = lanes(0.0, 0.0, 0.0)
    for a in range(ends[0]):
        for b in range(ends[1]):
            line = 16 * a + 4 * b
            for row in range(line, line + ends[2]):
                near = load(values, row + step_j) - load(values, row)
                far = load(values, row + step_j + step_m) - load(values, row + step_m)
                largest = greater_lanes(largest, abs(far - near))
    return largest


@helper
def bound_second_derivatives(work: Workspace, member: MemberRecord, parts: int) -> None:
    """Write ``second_derivatives_mm`` for a spline of support 4 whose parts are all stored.

    Reads what ``fit_displacement`` has left in ``bernstein_mm`` and ``stored_boxes``.
    """
    rounding_mm = 8 * COEFFICIENT_ROUNDING * member.peak_mm
    bounds_mm = work.second_derivatives_mm
    for j in range(3):
        for m in range(j + 1):
            degrees = 6 if j == m else 9  # what differentiating a cubic twice brings down
            largest_mm = lanes(0.0, 0.0, 0.0)
            for slot in range(parts):
                box = work.stored_boxes[slot]
                area = (box[j, 1] - box[j, 0]) * (box[m, 1] - box[m, 0])
                second_mm = _second_difference(work.bernstein_mm[slot], j, m)
                second_mm = second_mm + lanes(rounding_mm, rounding_mm, rounding_mm)
                largest_mm = greater_lanes(largest_mm, (degrees / area) * second_mm)
            for component in range(3):
                bounds_mm[component, j, m] = bounds_mm[component, m, j] = largest_mm[component]
