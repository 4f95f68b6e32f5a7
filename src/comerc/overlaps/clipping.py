"""Lemma 5: the volume of a solid in each cell of its range. Points are measured from c."""

import math

from comerc.lanes import Lanes, load, store
from comerc.overlaps.vectors import column, determinant, mix
from comerc.overlaps.workspace import MAX_CORNERS, Workspace, helper, inlined
from comerc_frozen.stable import Floats

# The rows of ``polygons_mm`` at which polygons start. The face comes first. Each axis has three
# from the one named here: the part below a plane, and two that take turns to hold the rest.
FACE_ROW = 0
_Z_ROWS = MAX_CORNERS
_Y_ROWS = 4 * MAX_CORNERS
_X_ROWS = 7 * MAX_CORNERS


@inlined
def range_shape(work: Workspace) -> tuple[int, int, int]:
    """Return the number of cells along each axis of ``cell_range``."""
    cells = work.cell_range
    return (
        cells[0, 1] - cells[0, 0] + 1,
        cells[1, 1] - cells[1, 0] + 1,
        cells[2, 1] - cells[2, 0] + 1,
    )


@inlined
def extent_mm(work: Workspace, axis: int) -> float:
    """Return how far the parallelepiped extends from its centre on an axis. Reads ``linear_mm``."""
    linear = work.linear_mm
    return float(abs(linear[axis, 0]) + abs(linear[axis, 1]) + abs(linear[axis, 2]))


@helper
def _share_below(work: Workspace, axis: int, plane_mm: float) -> float:
    """Return the share of the parallelepiped that lies below a plane.

    This is the distribution function of a sum of three uniform terms of widths a <= b <= c. It is
    written for the nearer tail, and so that no two large terms cancel.
    """
    linear = work.linear_mm
    p, q, r = 2 * abs(linear[axis, 0]), 2 * abs(linear[axis, 1]), 2 * abs(linear[axis, 2])
    a = min(p, q, r)
    b = max(min(p, q), min(max(p, q), r))
    c = max(p, q, r)
    depth = extent_mm(work, axis) - abs(plane_mm)
    if depth <= 0:
        tail = 0.0
    elif depth >= a + b:
        tail = (depth - 0.5 * (a + b)) / c
    elif depth < a:
        tail = (depth / a) * (depth / b) * (depth / c) / 6
    else:
        tail = ((depth / b) * (depth - a) / 2 + (a / b) * a / 6) / c
        if depth > b:
            tail -= ((depth - b) / a) * ((depth - b) / b) * ((depth - b) / c) / 6
        if depth > c:
            tail -= ((depth - c) / a) * ((depth - c) / b) * ((depth - c) / c) / 6
    return tail if plane_mm < 0 else 1 - tail


@inlined
def _is_separable(work: Workspace) -> bool:
    """Return whether no coordinate t moves two of the axes along which the range has planes."""
    shape = range_shape(work)
    for k in range(3):
        moved_axes = 0
        for axis in range(3):
            if shape[axis] > 1 and work.linear_mm[axis, k] != 0:
                moved_axes += 1
        if moved_axes > 1:
            return False
    return True


@inlined
def _multiply_shares(work: Workspace) -> None:
    """Write ``volumes`` for a separable parallelepiped, as products of one share for each axis."""
    shape = range_shape(work)
    shares = work.axis_shares
    for axis in range(3):
        below = 0.0
        for cell in range(shape[axis] - 1):
            above = _share_below(work, axis, work.planes_mm[axis, cell + 1])
            shares[axis, cell] = above - below
            below = above
        shares[axis, shape[axis] - 1] = 1.0 - below
    nx, ny, nz = shape
    for i in range(nx):
        for j in range(ny):
            in_column = shares[0, i] * shares[1, j]
            for k in range(nz):
                work.volumes[(i * ny + j) * nz + k] = in_column * shares[2, k]


@inlined
def _split_polygon(
    polygons: Floats, row: int, corners: int, axis: int, plane_mm: float, own_rows: int
) -> tuple[int, int, int, int]:
    """Split a convex polygon at a plane, into the three polygons from ``own_rows`` on.

    Returns the first row and the number of corners of the part below the plane, and of the rest.
    """
    if plane_mm == math.inf:
        return row, corners, row, 0
    p = load(polygons, row + corners - 1)
    low = high = p[axis]
    for corner in range(corners - 1):
        position = polygons[row + corner, axis]
        low, high = min(low, position), max(high, position)
    if high <= plane_mm:
        return row, corners, row, 0
    if low >= plane_mm:
        return row, 0, row, corners
    rest_row = own_rows + (2 * MAX_CORNERS if row == own_rows + MAX_CORNERS else MAX_CORNERS)
    below, above = own_rows, rest_row
    before = p[axis] - plane_mm
    for corner in range(corners):
        q = load(polygons, row + corner)
        after = q[axis] - plane_mm
        if (before < 0) != (after < 0):
            crossing = mix(p, q, before / (before - after))
            store(polygons, below, crossing)
            store(polygons, above, crossing)
            below += 1
            above += 1
        # The corner is written to both parts and counted in one, which is quicker than a branch.
        store(polygons, below, q)
        store(polygons, above, q)
        below += 1 if after < 0 else 0
        above += 1 if after >= 0 else 0
        p, before = q, after
    return own_rows, below - own_rows, rest_row, above - rest_row


@inlined
def triangle_integrals(p: Lanes, q: Lanes, r: Lanes) -> tuple[float, float]:
    """Return twice the integral of n_x dA over a triangle, and six times that of x n_x dA."""
    u, v = q - p, r - p
    area = u[1] * v[2] - u[2] * v[1]
    return area, area * (p[0] + q[0] + r[0])


@inlined
def _integrate(polygons: Floats, row: int, corners: int) -> tuple[float, float]:
    """Return the sums of ``triangle_integrals`` over a convex polygon."""
    p, q = load(polygons, row), load(polygons, row + 1)
    area = moment = 0.0
    for corner in range(2, corners):
        r = load(polygons, row + corner)
        own_area, own_moment = triangle_integrals(p, q, r)
        area += own_area
        moment += own_moment
        q = r
    return area, moment


@inlined
def clear_integrals(work: Workspace) -> None:
    """Set ``areas_mm2`` and the moments to zero, before the first face of a surface."""
    nx, ny, nz = range_shape(work)
    for cell in range(nx * ny * nz):
        work.areas_mm2[cell] = work.volumes[cell] = 0.0


@helper
def clip_face(work: Workspace, corners: int) -> None:
    """Split the polygon in ``FACE_ROW`` at ``planes_mm``: first along z, then y, then x.

    Adds each part to ``areas_mm2`` of its cell, and to its moment in ``volumes``.
    """
    polygons, planes_mm = work.polygons_mm, work.planes_mm
    _, ny, nz = range_shape(work)
    face_row, face_corners = FACE_ROW, corners
    k = 0
    while face_corners:
        slab_row, slab_corners, face_row, face_corners = _split_polygon(
            polygons, face_row, face_corners, 2, planes_mm[2, k + 1], _Z_ROWS
        )
        j = 0
        while slab_corners:
            column_row, column_corners, slab_row, slab_corners = _split_polygon(
                polygons, slab_row, slab_corners, 1, planes_mm[1, j + 1], _Y_ROWS
            )
            i = 0
            while column_corners:
                cell_row, cell_corners, column_row, column_corners = _split_polygon(
                    polygons, column_row, column_corners, 0, planes_mm[0, i + 1], _X_ROWS
                )
                if cell_corners:
                    area, moment = _integrate(polygons, cell_row, cell_corners)
                    cell = (i * ny + j) * nz + k
                    work.areas_mm2[cell] += area
                    work.volumes[cell] += moment
                i += 1
            j += 1
        k += 1


@helper
def volumes_from_integrals(work: Workspace, x_extent_mm: float, scale: float) -> None:
    """Turn the moments in ``volumes`` into those within a closed surface, in mm3 times ``scale``.

    Reads ``areas_mm2`` and ``planes_mm``, and applies the divergence theorem. The planes are
    clamped to the surface's extent in x, so that no long lever magnifies rounding.
    """
    nx, ny, nz = range_shape(work)
    for line in range(ny * nz):
        area_beyond = upper_mm = 0.0
        for i in range(nx - 1, -1, -1):
            cell = i * ny * nz + line
            lower_mm = min(max(work.planes_mm[0, i], -x_extent_mm), x_extent_mm)
            six_volumes = work.volumes[cell] + 3 * (
                (upper_mm - lower_mm) * area_beyond - lower_mm * work.areas_mm2[cell]
            )
            work.volumes[cell] = six_volumes * (scale / 6)
            area_beyond += work.areas_mm2[cell]
            upper_mm = lower_mm


@helper
def clip(work: Workspace) -> None:
    """Write ``volumes``: the parallelepiped's share in each cell of its range, as fractions.

    Reads ``linear_mm``, ``cell_range`` and ``planes_mm``. The outermost cells take all beyond them.
    """
    if _is_separable(work):
        _multiply_shares(work)
        return
    clear_integrals(work)
    linear, polygons = work.linear_mm, work.polygons_mm
    for k in range(3):
        for side in (-1.0, 1.0):
            middle = side * column(linear, k)
            u = side * column(linear, (k + 1) % 3)
            v = column(linear, (k + 2) % 3)
            store(polygons, FACE_ROW, middle - u - v)
            store(polygons, FACE_ROW + 1, middle + u - v)
            store(polygons, FACE_ROW + 2, middle + u + v)
            store(polygons, FACE_ROW + 3, middle - u + v)
            clip_face(work, 4)
    volumes_from_integrals(work, extent_mm(work, 0), 1 / (8 * determinant(linear)))
