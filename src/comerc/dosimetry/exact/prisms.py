"""The prisms of a structure that meet a box of the grid (Lemma 2)."""

from typing import Any

from comerc.dosimetry.exact.trapezoids import (
    LEFT_BOTTOM,
    LEFT_TOP,
    RIGHT_BOTTOM,
    RIGHT_TOP,
    SHARE,
    Trapezoids,
)
from comerc.dosimetry.exact.workspace import (
    WALL,
    CellGrid,
    Point,
    Records,
    centre_of,
    dot,
    helper,
    inlined,
    point_in,
)
from comerc_frozen.stable import Floats

NO_ROOM = -1  # in place of a number of prisms
_MARGIN_MM = 1e-6  # keeps the faces of a bounding box clear of the tilted box inside it
_MERGE_WITH_LAST = 6  # a span is joined to one of so many prisms before it, if it continues it


@inlined
def extent(normal: Point, lower: Point, upper: Point) -> tuple[float, float]:
    """Return the least and the greatest value of ``normal . x`` on a box."""
    middle = dot(normal, centre_of(lower, upper))
    sides = (upper[0] - lower[0], upper[1] - lower[1], upper[2] - lower[2])
    half = dot((abs(normal[0]), abs(normal[1]), abs(normal[2])), sides) / 2
    return middle - half, middle + half


@inlined
def _first_ending_after(ends: Floats, first: int, last: int, position: float) -> int:
    """Return the first of these rows whose second column is past a position, or else ``last``."""
    while first < last:
        middle = (first + last) >> 1
        if ends[middle, 1] > position:
            last = middle
        else:
            first = middle + 1
    return first


@helper
def find_prisms(
    structure: Trapezoids, grid: CellGrid, lower: Point, upper: Point, prisms: Records
) -> tuple[int, float]:
    """Write to ``prisms`` some whose union has the same part of a box as the structure has.

    Returns their number, or ``NO_ROOM``. The second result is the structure's share if that is the
    same throughout the box, and otherwise zero.
    """
    if grid.tilted:
        x = extent(point_in(grid.to_structure, 0), lower, upper)
        y = extent(point_in(grid.to_structure, 1), lower, upper)
        z = extent(point_in(grid.to_structure, 2), lower, upper)
        lower = (x[0] - _MARGIN_MM, y[0] - _MARGIN_MM, z[0] - _MARGIN_MM)
        upper = (x[1] + _MARGIN_MM, y[1] + _MARGIN_MM, z[1] + _MARGIN_MM)
    layers_mm = structure.layers_mm
    count = 0
    for layer in range(_first_ending_after(layers_mm, 0, len(layers_mm), lower[2]), len(layers_mm)):
        lower_z = max(layers_mm[layer, 0], lower[2])
        upper_z = min(layers_mm[layer, 1], upper[2])
        if lower_z >= upper[2]:
            break
        first = count
        count = _add_layer(structure, layer, lower, upper, prisms, count)
        if count == NO_ROOM:
            return NO_ROOM, 0.0
        for number in range(first, count):
            prisms[number].lower_z = lower_z
            prisms[number].upper_z = upper_z
        if first > 0 and count == first + 1 and _stands_on(prisms[first], prisms[first - 1]):
            prisms[first - 1].upper_z = upper_z
            count = first
    only = prisms[0]
    if count != 1 or only.left_side != WALL or only.right_side != WALL:
        return count, 0.0
    deep = only.bottom_y == lower[1] and only.top_y == upper[1]
    high = only.lower_z == lower[2] and only.upper_z == upper[2]
    return count, only.share if deep and high else 0.0


@inlined
def _add_layer(
    structure: Trapezoids, layer: int, lower: Point, upper: Point, prisms: Records, count: int
) -> int:
    """Append the trapezoids of one layer that meet a box, and return the new count."""
    strips_mm, spans = structure.strips_mm, structure.spans
    first_prism = count
    end = structure.first_strips[layer + 1]
    start = _first_ending_after(strips_mm, structure.first_strips[layer], end, lower[1])
    for strip in range(start, end):
        strip_bottom, strip_top = strips_mm[strip, 0], strips_mm[strip, 1]
        if strip_bottom >= upper[1]:
            break
        bottom_y = max(strip_bottom, lower[1])
        top_y = min(strip_top, upper[1])
        for span in range(structure.first_spans[strip], structure.first_spans[strip + 1]):
            left = (spans[span, LEFT_BOTTOM], spans[span, LEFT_TOP])
            right = (spans[span, RIGHT_BOTTOM], spans[span, RIGHT_TOP])
            if max(right[0], right[1]) <= lower[0]:
                continue
            if min(left[0], left[1]) >= upper[0]:
                break
            if bottom_y > strip_bottom or top_y < strip_top:
                start_along = (bottom_y - strip_bottom) / (strip_top - strip_bottom)
                end_along = (top_y - strip_bottom) / (strip_top - strip_bottom)
                left = _part_of_edge(left, start_along, end_along)
                right = _part_of_edge(right, start_along, end_along)
                if max(right[0], right[1]) <= lower[0] or min(left[0], left[1]) >= upper[0]:
                    continue
            left_side, right_side = structure.sides[span, 0], structure.sides[span, 1]
            if max(left[0], left[1]) <= lower[0]:
                left_side = WALL
                left = (lower[0], lower[0])
            if min(right[0], right[1]) >= upper[0]:
                right_side = WALL
                right = (upper[0], upper[0])
            share = spans[span, SHARE]
            number = count
            for earlier in range(max(first_prism, count - _MERGE_WITH_LAST), count):
                below = prisms[earlier]
                same_sides = below.left_side == left_side and below.right_side == right_side
                if same_sides and below.top_y == bottom_y and below.share == share:
                    number = earlier
            if number == len(prisms):
                return NO_ROOM
            prism = prisms[number]
            if number == count:
                count += 1
                prism.bottom_y = bottom_y
                prism.left_bottom, prism.right_bottom = left[0], right[0]
                prism.left_side, prism.right_side = left_side, right_side
                prism.share = share
            prism.top_y = top_y
            prism.left_top, prism.right_top = left[1], right[1]
    return count


@inlined
def _part_of_edge(x: tuple[float, float], start: float, end: float) -> tuple[float, float]:
    """Return the x of an edge at two shares of the way from its bottom to its top."""
    return x[0] + start * (x[1] - x[0]), x[0] + end * (x[1] - x[0])


@inlined
def _stands_on(prism: Any, below: Any) -> bool:
    """Return whether a prism continues the one below it."""
    return bool(
        prism.lower_z == below.upper_z
        and prism.share == below.share
        and (prism.bottom_y == below.bottom_y and prism.top_y == below.top_y)
        and (prism.left_bottom == below.left_bottom and prism.left_top == below.left_top)
        and (prism.right_bottom == below.right_bottom and prism.right_top == below.right_top)
    )
