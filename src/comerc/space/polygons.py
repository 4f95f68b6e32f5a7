"""The region that closed polygons enclose in one plane. A polygon has the shape (2, corners)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from comerc_frozen.stable import Bools, Floats, Ints

# A polygon lies within another if all but this share of it does, and its box sticks out by no more
# than this length: the inner contour of a thin wall often grazes the outer one.
GRAZING_SHARE, GRAZING_MM = 0.02, 0.5
SAME_OUTLINE_MM = 0.02  # the mean distance between two copies of one outline, rounded differently
_PROBES = 1000  # points that measure how much of one polygon lies in another
GOLDEN = np.array([0.7548776662466927, 0.5698402909980532])  # multiples spread evenly over a square


@dataclass(frozen=True, eq=False)
class Region:
    """The area that the polygons of one plane enclose.

    Without ``depths``, a point is inside if an odd number of the polygons hold it. A polygon's
    depth is the number of polygons around it. With them, the deepest polygon that holds a point
    decides: the point is inside if that depth is even, and in a hole if it is odd. The two rules
    agree unless outlines cross.
    """

    polygons_mm: list[Floats]
    depths: tuple[int, ...] | None = None

    @classmethod
    def drawn(cls, polygons_mm: list[Floats]) -> Self:
        """Return the region that a planner means by these polygons.

        Only a polygon that lies within another is a hole. Where polygons overlap, the shared area
        counts once, and a repeated polygon adds nothing.
        """
        if len(polygons_mm) == 1:
            return cls(polygons_mm)
        areas_mm2 = np.array([_area_mm2(polygon) for polygon in polygons_mm])
        lower_mm = np.array([polygon.min(axis=1) for polygon in polygons_mm])
        upper_mm = np.array([polygon.max(axis=1) for polygon in polygons_mm])
        depths = np.full(len(polygons_mm), -1)  # a copy keeps -1, and is dropped
        crossing = False
        for own in np.argsort(-areas_mm2, kind="stable"):
            meets = ((lower_mm < upper_mm[own]) & (upper_mm > lower_mm[own])).all(axis=1)
            larger = np.flatnonzero(meets & (depths >= 0))
            shares = _shares_within(polygons_mm[own], [polygons_mm[other] for other in larger])
            out_mm = np.maximum(lower_mm[larger] - lower_mm[own], upper_mm[own] - upper_mm[larger])
            within = (shares >= 1 - GRAZING_SHARE) & (out_mm.max(axis=1) <= GRAZING_MM)
            margin_mm2 = SAME_OUTLINE_MM * _length_mm(polygons_mm[own])
            if not (areas_mm2[larger[within]] - areas_mm2[own] <= margin_mm2).any():
                depths[own] = depths[larger[within]].max(initial=-1) + 1
                crossing |= bool((shares[~within] > 0).any())
        distinct = np.flatnonzero(depths >= 0)
        return cls(
            [polygons_mm[own] for own in distinct], tuple(depths[distinct]) if crossing else None
        )

    @cached_property
    def middle_mm(self) -> Floats:
        """The mean of the first polygon's corners."""
        return np.asarray(self.polygons_mm[0].mean(axis=1))

    def contains(self, points_mm: Floats) -> Bools:
        """Return whether each of the points, shape (2, n), lies in the region."""
        if self.depths is None:
            return _odd(self.polygons_mm, points_mm)
        inside = np.zeros(points_mm.shape[1], dtype=np.bool_)
        for own in np.argsort(self.depths):
            inside[_odd([self.polygons_mm[own]], points_mm)] = self.depths[own] % 2 == 0
        return inside

    def lattice_mm(self, step_mm: float, shift: Floats) -> Floats:
        """Return the points (2, n) inside it of a square lattice, moved by ``shift`` steps."""
        if self.depths is None:
            return _odd_lattice(self.polygons_mm, step_mm, shift)
        each_mm = [_odd_lattice([polygon], step_mm, shift) for polygon in self.polygons_mm]
        points_mm = np.unique(np.hstack(each_mm), axis=1)
        return points_mm[:, self.contains(points_mm)]


def _area_mm2(polygon_mm: Floats) -> float:
    x, y = polygon_mm - polygon_mm[:, :1]
    return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2


def _length_mm(polygon_mm: Floats) -> float:
    return float(np.hypot(*(np.roll(polygon_mm, -1, axis=1) - polygon_mm)).sum())


def _shares_within(polygon_mm: Floats, others_mm: list[Floats]) -> Floats:
    """Return the share of a polygon's area that lies in each of the others, from probe points."""
    if not others_mm:
        return np.zeros(0)
    longest_mm = np.ptp(polygon_mm, axis=1).max()
    step_mm = max(math.sqrt(_area_mm2(polygon_mm) / _PROBES), longest_mm / _PROBES)
    probes_mm = _odd_lattice([polygon_mm], step_mm, GOLDEN)
    probes_mm = probes_mm if probes_mm.size else polygon_mm
    return np.array([_odd([other], probes_mm).mean() for other in others_mm])


def runs(first: Ints, counts: Ints) -> Ints:
    """Return the ranges that start at ``first`` and have ``counts`` numbers, one after another."""
    starts = np.repeat(first - (np.cumsum(counts) - counts), counts)
    return np.asarray(starts + np.arange(counts.sum()))


def _crossings(polygons: list[Floats], rising_y: Floats) -> tuple[Ints, Floats]:
    """Return the line's index and the x of every crossing of an edge with a horizontal line."""
    start = np.hstack(polygons)
    end = np.hstack([np.roll(polygon, -1, axis=1) for polygon in polygons])
    first, last = np.searchsorted(rising_y, np.sort([start[1], end[1]], axis=0))
    line = runs(first, last - first)
    edge = np.repeat(np.arange(first.size), last - first)
    along = (rising_y[line] - start[1, edge]) / (end[1, edge] - start[1, edge])
    return line, start[0, edge] + along * (end[0, edge] - start[0, edge])


def _odd(polygons_mm: list[Floats], points_mm: Floats) -> Bools:
    """Return whether each point has an odd number of edges to its left."""
    order = np.argsort(points_mm[1])
    rank, x_mm = _crossings(polygons_mm, points_mm[1, order])
    passed = order[rank][x_mm <= points_mm[0, order[rank]]]
    return np.asarray(np.bincount(passed, minlength=order.size) % 2 == 1)


def _odd_lattice(polygons_mm: list[Floats], step_mm: float, shift: Floats) -> Floats:
    """Return the lattice's points that have an odd number of edges to their left, row by row."""
    polygons = [polygon / step_mm - shift[:, None] for polygon in polygons_mm]
    heights = np.hstack(polygons)[1]
    rows = np.arange(np.ceil(heights.min()), heights.max())
    row, crossings = _crossings(polygons, rows)
    order = np.lexsort((crossings, row))  # every row has an even number, so they pair up
    enter, leave = np.ceil(crossings[order]).astype(np.int64).reshape(-1, 2).T
    lattice = np.stack([runs(enter, leave - enter), rows[row[order][::2]].repeat(leave - enter)])
    inside_mm: Floats = (lattice + shift[:, None]) * step_mm
    return inside_mm
