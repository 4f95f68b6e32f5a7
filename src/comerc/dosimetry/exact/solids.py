"""The part of a prism that lies in a box of the grid, as simple solids (Lemma 2).

A solid is given by four vertices: one corner, and the ends of the three edges that leave it. The
third edge of a box or a wedge runs along z. A wedge is the half of a box that holds that corner.
"""

from typing import Any

import numpy as np

from comerc.dosimetry.exact.prisms import extent
from comerc.dosimetry.exact.workspace import (
    MAX_SOLIDS,
    WALL,
    CellGrid,
    ClippingMemory,
    Point,
    dot,
    helper,
    inlined,
    point_in,
)
from comerc_frozen.stable import Floats

BOX, WEDGE, TETRAHEDRON = range(3)
_TOUCHING_MM = 2.0**-36  # a box that passes a tilted face by less does so only through rounding
_SHARE_OF_PARALLELEPIPED = np.array([1, 1 / 2, 1 / 6])


@helper
def find_solids(
    prism: Any, is_full: bool, grid: CellGrid, lower: Point, upper: Point, scratch: ClippingMemory
) -> tuple[int, int]:
    """Write a prism's part of a box to ``scratch.solids_mm``, and return their number and kind.

    If the structure ``is_full`` in the box, the one solid is the box, and the prism is not read.
    """
    out_mm = scratch.solids_mm
    if not is_full:
        if grid.tilted:
            return _clip_box_by_prism(prism, grid.to_structure, lower, upper, out_mm), TETRAHEDRON
        if prism.left_bottom != prism.left_top or prism.right_bottom != prism.right_top:
            return _wedges(prism, lower[0], upper[0], scratch.polygons_mm, out_mm), WEDGE
        lower = (prism.left_bottom, prism.bottom_y, prism.lower_z)
        upper = (prism.right_top, prism.top_y, prism.upper_z)
    x, y, z = lower
    return _put(out_mm, 0, lower, (upper[0], y, z), (x, upper[1], z), (x, y, upper[2])), BOX


@inlined
def solid_volume_mm3(vertices_mm: Floats, kind: int) -> float:
    """Return the volume of a solid, whatever the order of its edges."""
    x, y, z = point_in(vertices_mm, 0)
    u = (vertices_mm[1, 0] - x, vertices_mm[1, 1] - y, vertices_mm[1, 2] - z)
    v = (vertices_mm[2, 0] - x, vertices_mm[2, 1] - y, vertices_mm[2, 2] - z)
    w = (vertices_mm[3, 0] - x, vertices_mm[3, 1] - y, vertices_mm[3, 2] - z)
    across = (v[1] * w[2] - v[2] * w[1], v[2] * w[0] - v[0] * w[2], v[0] * w[1] - v[1] * w[0])
    volume_mm3: float = abs(dot(u, across)) * _SHARE_OF_PARALLELEPIPED[kind]
    return volume_mm3


@inlined
def _wedges(prism: Any, lower_x: float, upper_x: float, polygons_mm: Floats, out_mm: Floats) -> int:
    """Clip a prism's trapezoid to a range of x, and raise a wedge on each triangle of the rest."""
    left = (prism.left_bottom, prism.left_top)
    right = (prism.right_bottom, prism.right_top)
    # A wall gives way to an edge that crosses it. Otherwise the trapezoid would cross itself.
    if prism.left_side == WALL:
        left = (min(left[0], right[0]), min(left[1], right[1]))
    if prism.right_side == WALL:
        right = (max(left[0], right[0]), max(left[1], right[1]))
    polygon_mm = polygons_mm[0]
    polygon_mm[0, 0], polygon_mm[0, 1] = left[0], prism.bottom_y
    polygon_mm[1, 0], polygon_mm[1, 1] = right[0], prism.bottom_y
    polygon_mm[2, 0], polygon_mm[2, 1] = right[1], prism.top_y
    polygon_mm[3, 0], polygon_mm[3, 1] = left[1], prism.top_y
    corners = _clip_polygon(polygon_mm, 4, 1.0, lower_x, polygons_mm[1])
    corners = _clip_polygon(polygons_mm[1], corners, -1.0, upper_x, polygon_mm)
    x, y, z = polygon_mm[0, 0], polygon_mm[0, 1], prism.lower_z
    count = 0
    for corner in range(2, corners):
        second = (polygon_mm[corner - 1, 0], polygon_mm[corner - 1, 1], z)
        third = (polygon_mm[corner, 0], polygon_mm[corner, 1], z)
        count = _put(out_mm, count, (x, y, z), second, third, (x, y, prism.upper_z))
    return count


@helper
def _clip_polygon(polygon_mm: Floats, corners: int, sign: float, x: float, out_mm: Floats) -> int:
    """Write the part of a convex polygon where ``sign * (X - x) >= 0``, and count its corners."""
    count = 0
    previous = corners - 1
    for corner in range(corners):
        start_y, end_y = polygon_mm[previous, 1], polygon_mm[corner, 1]
        start = sign * (polygon_mm[previous, 0] - x)
        end = sign * (polygon_mm[corner, 0] - x)
        if start * end < 0:
            out_mm[count, 0] = x
            out_mm[count, 1] = start_y + start / (start - end) * (end_y - start_y)
            count += 1
        if end >= 0:
            out_mm[count, 0] = polygon_mm[corner, 0]
            out_mm[count, 1] = end_y
            count += 1
        previous = corner
    return count


@helper
def _clip_box_by_prism(
    prism: Any, to_structure: Floats, lower: Point, upper: Point, out_mm: Floats
) -> int:
    """Divide a box into six tetrahedra, and clip them by each face of a tilted prism."""
    depth = prism.top_y - prism.bottom_y
    left_lean = prism.left_top - prism.left_bottom
    right_lean = prism.right_top - prism.right_bottom
    # Each face as (a, b, c, d) in the structure's frame. The inside has a x + b y + c z > d.
    faces = (
        (0.0, 0.0, 1.0, prism.lower_z),
        (0.0, 0.0, -1.0, -prism.upper_z),
        (0.0, 1.0, 0.0, prism.bottom_y),
        (0.0, -1.0, 0.0, -prism.top_y),
        (depth, -left_lean, 0.0, depth * prism.left_bottom - left_lean * prism.bottom_y),
        (-depth, right_lean, 0.0, right_lean * prism.bottom_y - depth * prism.right_bottom),
    )
    (x0, y0, z0), (x1, y1, z1) = lower, upper
    count = 0
    for x, y in ((x1, y0), (x0, y1)):
        base = ((x0, y0, z0), (x, y, z0), (x1, y1, z0))
        count = _put_between(out_mm, count, base, ((x0, y0, z1), (x, y, z1), (x1, y1, z1)))
    for a, b, c, offset in faces:
        normal = (
            a * to_structure[0, 0] + b * to_structure[1, 0] + c * to_structure[2, 0],
            a * to_structure[0, 1] + b * to_structure[1, 1] + c * to_structure[2, 1],
            a * to_structure[0, 2] + b * to_structure[1, 2] + c * to_structure[2, 2],
        )
        nearest, furthest = extent(normal, lower, upper)
        if furthest <= offset + _TOUCHING_MM * (abs(a) + abs(b) + abs(c)):
            return 0
        if nearest < offset:
            count = _clip_tetrahedra(out_mm, count, normal, offset)
    return count


@inlined
def _clip_tetrahedra(tetrahedra_mm: Floats, count: int, normal: Point, offset: float) -> int:
    """Replace the tetrahedra by their parts where ``normal . x > offset``, and count those."""
    end = MAX_SOLIDS
    for number in range(count):
        vertices_mm = tetrahedra_mm[number]
        a, b = point_in(vertices_mm, 0), point_in(vertices_mm, 1)
        c, d = point_in(vertices_mm, 2), point_in(vertices_mm, 3)
        p = (dot(normal, a) - offset, a)
        q = (dot(normal, b) - offset, b)
        r = (dot(normal, c) - offset, c)
        s = (dot(normal, d) - offset, d)
        p, q = (p, q) if p[0] >= q[0] else (q, p)  # five exchanges put the highest vertex first
        r, s = (r, s) if r[0] >= s[0] else (s, r)
        p, r = (p, r) if p[0] >= r[0] else (r, p)
        q, s = (q, s) if q[0] >= s[0] else (s, q)
        q, r = (q, r) if q[0] >= r[0] else (r, q)
        if s[0] > 0:
            end = _put(tetrahedra_mm, end, a, b, c, d)
        elif r[0] > 0:
            lid = (_on_plane(p, s), _on_plane(q, s), _on_plane(r, s))
            end = _put_between(tetrahedra_mm, end, (p[1], q[1], r[1]), lid)
        elif q[0] > 0:
            base = (p[1], _on_plane(p, r), _on_plane(p, s))
            end = _put_between(tetrahedra_mm, end, base, (q[1], _on_plane(q, r), _on_plane(q, s)))
        elif p[0] > 0:
            end = _put(tetrahedra_mm, end, p[1], _on_plane(p, q), _on_plane(p, r), _on_plane(p, s))
    for number in range(MAX_SOLIDS, end):
        for vertex in range(4):
            for axis in range(3):
                moved_mm = tetrahedra_mm[number, vertex, axis]
                tetrahedra_mm[number - MAX_SOLIDS, vertex, axis] = moved_mm
    return end - MAX_SOLIDS


@helper
def _on_plane(inside: tuple[float, Point], outside: tuple[float, Point]) -> Point:
    """Return where a plane meets the edge between two vertices, each given with its height."""
    along = inside[0] / (inside[0] - outside[0])
    a, b = inside[1], outside[1]
    return a[0] + along * (b[0] - a[0]), a[1] + along * (b[1] - a[1]), a[2] + along * (b[2] - a[2])


@helper
def _put_between(
    out_mm: Floats, count: int, base: tuple[Point, Point, Point], lid: tuple[Point, Point, Point]
) -> int:
    """Append the three tetrahedra between two triangles, and return the new count."""
    count = _put(out_mm, count, base[0], base[1], base[2], lid[0])
    count = _put(out_mm, count, base[1], base[2], lid[0], lid[1])
    return _put(out_mm, count, base[2], lid[0], lid[1], lid[2])


@inlined
def _put(out_mm: Floats, count: int, a: Point, b: Point, c: Point, d: Point) -> int:
    for axis in range(3):
        out_mm[count, 0, axis] = a[axis]
        out_mm[count, 1, axis] = b[axis]
        out_mm[count, 2, axis] = c[axis]
        out_mm[count, 3, axis] = d[axis]
    return count + 1
