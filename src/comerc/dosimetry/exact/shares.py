"""The share of a solid in which a linear dose is above a level (Lemma 5)."""

from typing import Any, NamedTuple

from comerc.dosimetry.exact.solids import BOX, TETRAHEDRON
from comerc.dosimetry.exact.workspace import Point, dot, inlined
from comerc.lanes import Lanes, greater_lanes, in_all_lanes, lesser_lanes
from comerc_frozen.stable import Floats

# A smaller rise along z, as a share of the rise across the base, would cancel too many digits.
_LEAST_RISE = 2.0**-25
_TINY_GY = 2.0**-500  # stands in for a divisor of zero


class Profile(NamedTuple):
    """A linear dose on a solid.

    On a tetrahedron, ``first``, ``second`` and ``third`` say how far below the highest vertex the
    others are. On the base of a box or a wedge, the area's density over the distance below the
    highest dose rises evenly up to ``first``, is level up to ``second``, and falls evenly to zero
    at ``third``.
    """

    mean_gy: float
    high_gy: float
    first: float
    second: float
    third: float
    rise: float  # along z, in a box or a wedge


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
        rise = max(abs(w), _LEAST_RISE * third, _TINY_GY)
        mean_gy = corner_gy + (u + v) * (1 / 2 if kind == BOX else 1 / 3) + w / 2
    return Profile(mean_gy, high_gy, first, second, third, rise)


@inlined
def clipped(values: Lanes, most: float) -> Lanes:
    """Return the nearest numbers from 0 to ``most``."""
    return lesser_lanes(greater_lanes(values, in_all_lanes(0.0)), in_all_lanes(most))


@inlined
def _integrated_share(profile: Profile, s: Lanes) -> Lanes:
    """Return the integral from 0 to s of the base's share within so much of its highest dose.

    It is a sum over the stretches in which the density rises, is level, falls and is zero.
    """
    p, q, r = profile.first, profile.second, profile.third
    rising = clipped(s, p)
    level = clipped(s - in_all_lanes(p), q - p)
    falling = clipped(s - in_all_lanes(q), r - q)
    beyond = greater_lanes(s - in_all_lanes(r), in_all_lanes(0.0))
    of_rising = (1 / (6 * max(p, _TINY_GY))) * rising * rising * rising
    of_level = 0.5 * level * (in_all_lanes(p) + level)
    slowing = in_all_lanes(0.5) - (1 / (6 * max(r - q, _TINY_GY))) * falling
    of_falling = falling * (in_all_lanes(q - p / 2) + falling * slowing)
    height = 2 / max(r + q - p, _TINY_GY)
    integral: Lanes = height * (of_rising + of_level + of_falling) + beyond
    return integral


@inlined
def upright_shares_above(profile: Profile, levels_gy: Lanes) -> Lanes:
    """Return the shares of a box or a wedge above some levels. They may be a rounding past 1."""
    s = clipped(in_all_lanes(profile.high_gy) - levels_gy, profile.third + profile.rise)
    at_bottom = _integrated_share(profile, s - in_all_lanes(profile.rise))
    return (1 / profile.rise) * (_integrated_share(profile, s) - at_bottom)


@inlined
def tetrahedron_share_above(profile: Profile, level_gy: float) -> float:
    """Return the share of a tetrahedron above a level."""
    s = profile.high_gy - level_gy
    if s <= 0:
        return 0.0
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
