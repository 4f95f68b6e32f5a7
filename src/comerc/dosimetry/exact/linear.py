"""The linear model of a dose on a box (Lemma 4)."""

from typing import Any, NamedTuple

from comerc.dosimetry.exact.workspace import (
    Corners,
    Point,
    extremes_of,
    inlined,
)


class Placement(NamedTuple):
    """Where a box lies in its cell."""

    is_whole: bool
    start: Point  # its corners, in coordinates from 0 to 1 within the cell
    end: Point
    per_mm: Point  # the inverse of half of each side


@inlined
def _narrowed(c: Corners, start: float, end: float) -> Corners:
    """Interpolate at two shares of the way along the first axis, which then becomes the last."""
    rises = (c[4] - c[0], c[5] - c[1], c[6] - c[2], c[7] - c[3])
    return (
        c[0] + start * rises[0],
        c[0] + end * rises[0],
        c[1] + start * rises[1],
        c[1] + end * rises[1],
        c[2] + start * rises[2],
        c[2] + end * rises[2],
        c[3] + start * rises[3],
        c[3] + end * rises[3],
    )


@inlined
def _on_sub_box(c: Corners, start: Point, end: Point) -> Corners:
    """Return a trilinear function at the corners of a box within the unit cube."""
    c = _narrowed(c, start[0], end[0])
    c = _narrowed(c, start[1], end[1])
    return _narrowed(c, start[2], end[2])


@inlined
def _halved(c: Corners) -> Corners:
    """Take means and half differences along the first axis, which then becomes the last."""
    return (
        (c[4] + c[0]) / 2,
        (c[4] - c[0]) / 2,
        (c[5] + c[1]) / 2,
        (c[5] - c[1]) / 2,
        (c[6] + c[2]) / 2,
        (c[6] - c[2]) / 2,
        (c[7] + c[3]) / 2,
        (c[7] - c[3]) / 2,
    )


@inlined
def _in_cell(point: Point, cell: tuple[Point, Point]) -> Point:
    """Return a point's coordinates from 0 to 1 within a cell."""
    lower, upper = cell
    return (
        (point[0] - lower[0]) / (upper[0] - lower[0]),
        (point[1] - lower[1]) / (upper[1] - lower[1]),
        (point[2] - lower[2]) / (upper[2] - lower[2]),
    )


@inlined
def placement_of(box: tuple[Point, Point], cell: tuple[Point, Point], is_whole: bool) -> Placement:
    """Return where a box lies in a cell. Each is given by its lower and upper corner."""
    lower, upper = box
    per_mm = (2 / (upper[0] - lower[0]), 2 / (upper[1] - lower[1]), 2 / (upper[2] - lower[2]))
    if is_whole:
        return Placement(is_whole, (0.0, 0.0, 0.0), (1.0, 1.0, 1.0), per_mm)
    return Placement(is_whole, _in_cell(lower, cell), _in_cell(upper, cell), per_mm)


@inlined
def _has_mass(densities: Corners) -> Corners:
    """Return 1 for each corner that has mass, and 0 for the others."""
    return (
        1.0 if densities[0] > 0 else 0.0,
        1.0 if densities[1] > 0 else 0.0,
        1.0 if densities[2] > 0 else 0.0,
        1.0 if densities[3] > 0 else 0.0,
        1.0 if densities[4] > 0 else 0.0,
        1.0 if densities[5] > 0 else 0.0,
        1.0 if densities[6] > 0 else 0.0,
        1.0 if densities[7] > 0 else 0.0,
    )


@inlined
def _divided(c: Corners, w: Corners) -> Corners:
    return (
        c[0] / w[0],
        c[1] / w[1],
        c[2] / w[2],
        c[3] / w[3],
        c[4] / w[4],
        c[5] / w[5],
        c[6] / w[6],
        c[7] / w[7],
    )


@inlined
def fit_linear(
    doses_gy: Corners,
    densities: Corners,
    beside_empty: bool,
    box: Placement,
    model: Any,
) -> tuple[float, float]:
    """Fit a linear function to ``model.sign`` times the dose on a box within a cell (Lemma 4).

    Writes ``centre_gy``, the slopes and ``remainder_gy`` of the model, and returns the extremes of
    the signed dose on the box. ``doses_gy`` and ``densities`` are those at the cell's corners, and
    the dose is zero where the density is. In a cell ``beside_empty`` voxels, the box must lie in an
    octant that has mass.
    """
    c = doses_gy if box.is_whole else _on_sub_box(doses_gy, box.start, box.end)
    weights_spread = 0.0
    if beside_empty:
        w = _on_sub_box(_has_mass(densities), box.start, box.end)
        c = _divided(c, w)
        least_weight, greatest_weight = extremes_of(w)
        weights_spread = (greatest_weight - least_weight) / least_weight
    low_gy, high_gy = extremes_of(c)
    constant, z, y, yz, x, xz, xy, xyz = _halved(_halved(_halved(c)))
    mixed_gy = abs(xy) + abs(xz) + abs(yz) + abs(xyz)
    quotient_gy = weights_spread * (high_gy - low_gy) / 4
    model.remainder_gy = mixed_gy + quotient_gy
    model.centre_gy = model.sign * constant
    model.slope_x = model.sign * x * box.per_mm[0]
    model.slope_y = model.sign * y * box.per_mm[1]
    model.slope_z = model.sign * z * box.per_mm[2]
    return (low_gy, high_gy) if model.sign > 0 else (-high_gy, -low_gy)
