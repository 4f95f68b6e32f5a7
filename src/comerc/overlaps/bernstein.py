"""Lemma 2: a member's displacement on a box of node coordinates, enclosed in Bernstein's basis.

The box is cut into one *part* for each cell that it meets. On a part, the displacement lies among
its Bernstein coefficients, and each of its derivatives lies among their differences.

A part's coefficients are stored in the C order of [component, i, j, k]. ``support`` is their number
along one axis. It is passed as a constant, so that the compiler unrolls the loops over it.
"""

import math

from comerc.overlaps.chain import ChainMap, MemberRecord, Weights, coefficient_index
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


@inlined
def _row(weights: Floats, row: int) -> Weights:
    return weights[row, 0], weights[row, 1], weights[row, 2], weights[row, 3]


@inlined
def _dot(a: Weights, b: Weights) -> float:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@helper
def _convert_axis(weights: Floats, values: Floats, out: Floats, support: int) -> None:
    """Convert the first axis of ``values`` to Bernstein's basis, as the last axis of ``out``."""
    a, b, c, d = _row(weights, 0), _row(weights, 1), _row(weights, 2), _row(weights, 3)
    if support == 2:
        for line in range(12):
            first, second = values[line], values[12 + line]
            out[2 * line] = a[0] * first + a[1] * second
            out[2 * line + 1] = b[0] * first + b[1] * second
        return
    for line in range(48):
        own = (values[line], values[48 + line], values[96 + line], values[144 + line])
        out[4 * line] = _dot(a, own)
        out[4 * line + 1] = _dot(b, own)
        out[4 * line + 2] = _dot(c, own)
        out[4 * line + 3] = _dot(d, own)


@helper
def _convert_part(work: Workspace, motion: ChainMap, member: MemberRecord, slot: int) -> None:
    """Write the chosen part's Bernstein coefficients to a row of ``bernstein_mm``."""
    support = member.support
    cell = work.part_cell
    stored, spare = work.bernstein_mm[slot], work.converting_mm
    for i in range(support):
        for j in range(support):
            start = coefficient_index(member, cell[0] + i, cell[1] + j, cell[2])
            line = (i * support + j) * 3 * support
            for index in range(3 * support):
                spare[line + index] = motion.coefficients_mm[start + index]
    _convert_axis(work.part_weights[0], spare, stored, support)
    _convert_axis(work.part_weights[1], stored, spare, support)
    _convert_axis(work.part_weights[2], spare, stored, support)
    for axis in range(3):
        for end in range(2):
            work.stored_boxes[slot, axis, end] = work.part_box[axis, end]


@inlined
def _differences(
    values: Floats, start: int, strides: tuple[int, int, int], support: int
) -> tuple[float, float, float]:
    """Return the least, greatest and mean difference of one component along the first stride."""
    low, high = math.inf, -math.inf
    total = 0.0
    for p in range(support):
        for q in range(support):
            first = start + p * strides[1] + q * strides[2]
            line_low = line_high = values[first + strides[0]] - values[first]
            for r in range(2, support):
                step = values[first + r * strides[0]] - values[first + (r - 1) * strides[0]]
                line_low, line_high = min(line_low, step), max(line_high, step)
            low, high = min(low, line_low), max(high, line_high)
            total += values[first + (support - 1) * strides[0]] - values[first]
    return low, high, total * (1 / (support * support * (support - 1)))


@inlined
def _add_slopes_along(
    work: Workspace, slot: int, axis: int, strides: tuple[int, int, int], support: int
) -> None:
    box = work.stored_boxes[slot]
    per_node = (support - 1) / (box[axis, 1] - box[axis, 0])
    volume = (box[0, 1] - box[0, 0]) * (box[1, 1] - box[1, 0]) * (box[2, 1] - box[2, 0])
    values = work.bernstein_mm[slot]
    for component in range(3):
        start = component * support * support * support
        low, high, mean = _differences(values, start, strides, support)
        ends = work.slope_range_mm[component, axis]
        ends[0] = min(ends[0], low * per_node)
        ends[1] = max(ends[1], high * per_node)
        work.enclosures[FIT, component, LINEAR + axis] += mean * per_node * volume


@inlined
def _add_slopes_of(work: Workspace, slot: int, support: int) -> None:
    plane = support * support
    _add_slopes_along(work, slot, 0, (plane, support, 1), support)
    _add_slopes_along(work, slot, 1, (support, plane, 1), support)
    _add_slopes_along(work, slot, 2, (1, plane, support), support)


@helper
def _add_slopes(work: Workspace, slot: int, support: int) -> None:
    """Widen ``slope_range_mm`` by a stored part, and add its integrated slopes to the fit's."""
    if support == 2:
        _add_slopes_of(work, slot, 2)
    else:
        _add_slopes_of(work, slot, 4)


@inlined
def _subtract_fit_of(work: Workspace, slot: int, support: int) -> None:
    box, values = work.stored_boxes[slot], work.bernstein_mm[slot]
    for component in range(3):
        fit = work.enclosures[FIT, component]
        corner = 0.0
        for axis in range(3):
            corner += fit[LINEAR + axis] * (box[axis, 0] - work.member_centre[axis])
        # A linear function's Bernstein coefficients are its values at evenly spaced points.
        step_i = fit[LINEAR] * (box[0, 1] - box[0, 0]) * (1 / (support - 1))
        step_j = fit[LINEAR + 1] * (box[1, 1] - box[1, 0]) * (1 / (support - 1))
        step_k = fit[LINEAR + 2] * (box[2, 1] - box[2, 0]) * (1 / (support - 1))
        low, high = work.value_range_mm[component, 0], work.value_range_mm[component, 1]
        for i in range(support):
            for j in range(support):
                first = ((component * support + i) * support + j) * support
                line = corner + i * step_i + j * step_j
                line_low, line_high = math.inf, -math.inf
                for k in range(support):
                    values[first + k] = rest = values[first + k] - (line + k * step_k)
                    line_low, line_high = min(line_low, rest), max(line_high, rest)
                low, high = min(low, line_low), max(high, line_high)
        work.value_range_mm[component, 0], work.value_range_mm[component, 1] = low, high


@helper
def _subtract_fit(work: Workspace, slot: int, support: int) -> None:
    """Subtract the fit's slopes from a stored part, and widen ``value_range_mm`` by the rest."""
    if support == 2:
        _subtract_fit_of(work, slot, 2)
    else:
        _subtract_fit_of(work, slot, 4)


@inlined
def _odd_part(work: Workspace, component: int, support: int) -> float:
    """Bound |r(z) - r(-z)| / 2 on a box of one part. Reflecting it reverses the coefficients."""
    values = work.bernstein_mm[0]
    count = support * support * support
    first, last = component * count, component * count + count - 1
    largest = 0.0
    for index in range(count // 2):
        largest = max(largest, abs(values[first + index] - values[last - index]))
    return 0.5 * largest


@helper
def _visit_parts(
    work: Workspace, motion: ChainMap, member: MemberRecord, has_fit: bool
) -> tuple[float, float]:
    """Take each part's slopes or, once the fit has its own, each part's residual.

    Parts that have no row of their own in ``bernstein_mm`` are converted in both passes. Returns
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
    for component in range(3):
        work.value_range_mm[component, 0] = math.inf
        work.value_range_mm[component, 1] = -math.inf
        for axis in range(3):
            fit[component, LINEAR + axis] = 0.0
            work.slope_range_mm[component, axis, 0] = math.inf
            work.slope_range_mm[component, axis, 1] = -math.inf
    volume, thinnest = _visit_parts(work, motion, member, False)
    rounding_mm = COEFFICIENT_ROUNDING * member.peak_mm
    for component in range(3):
        for axis in range(3):
            fit[component, LINEAR + axis] = slope = fit[component, LINEAR + axis] / volume
            ends = work.slope_range_mm[component, axis]
            farthest = max(ends[1] - slope, slope - ends[0])
            fit[component, SLOPES + axis] = farthest + 8 * rounding_mm / thinnest
    for slot in range(min(parts, STORED_PARTS)):
        _subtract_fit(work, slot, member.support)
    if parts > STORED_PARTS:
        _visit_parts(work, motion, member, True)
    for component in range(3):
        low, high = work.value_range_mm[component, 0], work.value_range_mm[component, 1]
        residual_mm = 0.5 * (high - low)
        odd_mm = _odd_part(work, component, member.support) if parts == 1 else residual_mm
        fit[component, CENTRE] = 0.5 * (low + high)
        fit[component, RESIDUAL] = residual_mm + rounding_mm
        fit[component, ODD] = odd_mm + rounding_mm


@inlined
def _second_difference(values: Floats, first: int, j: int, m: int) -> float:
    """Return the greatest second difference of one component's 64 coefficients along two axes."""
    step_j, step_m = 16 >> 2 * j, 16 >> 2 * m
    ends = (
        4 - int(j == 0) - int(m == 0),
        4 - int(j == 1) - int(m == 1),
        4 - int(j == 2) - int(m == 2),
    )
    largest = 0.0
    for a in range(ends[0]):
        for b in range(ends[1]):
            line = first + 16 * a + 4 * b
            for index in range(line, line + ends[2]):
                near = values[index + step_j] - values[index]
                far = values[index + step_j + step_m] - values[index + step_m]
                largest = max(largest, abs(far - near))
    return largest


@helper
def bound_second_derivatives(work: Workspace, member: MemberRecord, parts: int) -> None:
    """Write ``second_derivatives_mm`` for a spline of support 4 whose parts are all stored.

    Reads what ``fit_displacement`` has left in ``bernstein_mm`` and ``stored_boxes``.
    """
    rounding_mm = 8 * COEFFICIENT_ROUNDING * member.peak_mm
    bounds_mm = work.second_derivatives_mm
    for component in range(3):
        for j in range(3):
            for m in range(j + 1):
                degrees = 6 if j == m else 9  # what differentiating a cubic twice brings down
                largest_mm = 0.0
                for slot in range(parts):
                    box = work.stored_boxes[slot]
                    area = (box[j, 1] - box[j, 0]) * (box[m, 1] - box[m, 0])
                    second_mm = _second_difference(work.bernstein_mm[slot], 64 * component, j, m)
                    largest_mm = max(largest_mm, degrees * (second_mm + rounding_mm) / area)
                bounds_mm[component, j, m] = bounds_mm[component, m, j] = largest_mm
