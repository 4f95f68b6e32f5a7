"""The linear model of a dose on a box (Lemma 4), and the volume above a level (Lemma 5)."""

from typing import Any, NamedTuple

from comerc.dosimetry.exact.solids import BOX, TETRAHEDRON
from comerc.dosimetry.exact.workspace import (
    Corners,
    Point,
    dot,
    extremes_of,
    inlined,
)
from comerc_frozen.stable import Floats

# A smaller rise along z, as a share of the rise across the base, would cancel too many digits.
_LEAST_RISE = 2.0**-25


class Profile(NamedTuple):
    """A linear dose on a solid.

    On a tetrahedron, ``first``, ``second`` and ``third`` say how far below the highest vertex the
    others are. On the base of a box or a wedge, the area's density over the distance below the
    highest dose rises evenly up to ``first``, is level up to ``second``, and falls evenly to zero
    at ``third``.
    """

    low_gy: float
    mean_gy: float
    high_gy: float
    first: float
    second: float
    third: float
    rise: float  # along z, in a box or a wedge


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
    cell: tuple[Point, Point],
    box: tuple[Point, Point],
    model: Any,
) -> tuple[float, float]:
    """Fit a linear function to ``model.sign`` times the dose on a box within a cell (Lemma 4).

    Writes ``centre_gy``, the slopes and ``remainder_gy`` of the model, and returns the extremes of
    the signed dose on the box. ``doses_gy`` and ``densities`` are those at the cell's corners, and
    the dose is zero where the density is. In a cell ``beside_empty`` voxels, the box must lie in an
    octant that has mass.
    """
    lower, upper = box
    start, end = _in_cell(lower, cell), _in_cell(upper, cell)
    c = _on_sub_box(doses_gy, start, end)
    weights_spread = 0.0
    if beside_empty:
        w = _on_sub_box(_has_mass(densities), start, end)
        c = _divided(c, w)
        least_weight, greatest_weight = extremes_of(w)
        weights_spread = (greatest_weight - least_weight) / least_weight
    low_gy, high_gy = extremes_of(c)
    constant, z, y, yz, x, xz, xy, xyz = _halved(_halved(_halved(c)))
    mixed_gy = abs(xy) + abs(xz) + abs(yz) + abs(xyz)
    quotient_gy = weights_spread * (high_gy - low_gy) / 4
    model.remainder_gy = mixed_gy + quotient_gy
    model.centre_gy = model.sign * constant
    model.slope_x = model.sign * 2 * x / (upper[0] - lower[0])
    model.slope_y = model.sign * 2 * y / (upper[1] - lower[1])
    model.slope_z = model.sign * 2 * z / (upper[2] - lower[2])
    return (low_gy, high_gy) if model.sign > 0 else (-high_gy, -low_gy)


@inlined
def _rise_gy(model: Any, start_mm: Point, vertices_mm: Floats, end: int) -> float:
    """Return how much the model rises from a point to a vertex."""
    step_mm = (
        vertices_mm[end, 0] - start_mm[0],
        vertices_mm[end, 1] - start_mm[1],
        vertices_mm[end, 2] - start_mm[2],
    )
    return dot((model.slope_x, model.slope_y, model.slope_z), step_mm)


@inlined
def profile_of(model: Any, centre_mm: Point, vertices_mm: Floats, kind: int) -> Profile:
    """Return the linear function of a box with this centre, on a solid within that box."""
    corner_mm = (vertices_mm[0, 0], vertices_mm[0, 1], vertices_mm[0, 2])
    corner_gy = model.centre_gy + _rise_gy(model, centre_mm, vertices_mm, 0)
    u = _rise_gy(model, corner_mm, vertices_mm, 1)
    v = _rise_gy(model, corner_mm, vertices_mm, 2)
    w = _rise_gy(model, corner_mm, vertices_mm, 3)
    # The fourth vertex of a tetrahedron, or of a box's base. A wedge's base repeats its middle one.
    fourth = w if kind == TETRAHEDRON else u + v
    if kind != TETRAHEDRON and kind != BOX:
        fourth = max(min(u, v), min(max(u, v), 0.0))
    a, b = min(u, v), max(u, v)
    c, d = min(fourth, 0.0), max(fourth, 0.0)
    a, c = min(a, c), max(a, c)
    b, d = min(b, d), max(b, d)
    first, second, third = d - max(b, c), d - min(b, c), d - a
    high_gy = corner_gy + d
    rise = 0.0
    mean_gy = corner_gy + (u + v + w) / 4
    if kind != TETRAHEDRON:
        high_gy += max(w, 0.0)
        rise = max(abs(w), _LEAST_RISE * third)
        mean_gy = corner_gy + (u + v) * (1 / 2 if kind == BOX else 1 / 3) + w / 2
    return Profile(high_gy - third - rise, mean_gy, high_gy, first, second, third, rise)


@inlined
def _integrated_share(profile: Profile, s: float) -> float:
    """Return the integral from 0 to s of the base's share within so much of its highest dose."""
    p, q, r = profile.first, profile.second, profile.third
    if s <= 0 or r == 0:
        return max(s, 0.0)
    height = 2 / (r + q - p)
    if s < p:
        return height * s * s * (s / p) * (1 / 6)
    if s <= q:
        return height * (s * (s - p) / 2 + p * p * (1 / 6))
    mean = height * (r * r + r * q + (q - p) * (q + p)) * (1 / 6)
    if s >= r:
        return s - mean
    return s - mean + height * (r - s) * (r - s) * ((r - s) / (r - q)) * (1 / 6)


@inlined
def share_above(profile: Profile, kind: int, level_gy: float) -> float:
    """Return a solid's share above a level that lies between its extremes (Lemma 5)."""
    s = profile.high_gy - level_gy
    if kind != TETRAHEDRON:
        swept = _integrated_share(profile, s) - _integrated_share(profile, s - profile.rise)
        return min(max(swept / profile.rise, 0.0), 1.0)
    p, q, r = profile.first, profile.second, profile.third
    if s >= r:
        return 1.0
    if s <= p:
        return (s / p) * (s / q) * (s / r)
    if s >= q:
        return 1 - ((r - s) / r) * ((r - s) / (r - p)) * ((r - s) / (r - q))
    # The share above the level of each edge from the two upper vertices to the two lower ones.
    top_far, next_far = s / r, (s - p) / (r - p)
    top_near, next_near = s / q, (s - p) / (q - p)
    return (
        next_far * next_near
        + (1 - next_far) * next_near * top_far
        + (1 - next_near) * top_far * top_near
    )
