"""Passes over a whole trilinear field: its Jacobians, its images of points, and its preimages."""

import math
from typing import NamedTuple, TypeAlias

from comerc.lanes import Lanes, greater_lanes, lesser_lanes
from comerc.overlaps.enclosure import FLAT_JACOBIAN
from comerc.overlaps.field import EXPONENT_BIAS, FieldMap, cell_nodes, mapped, node
from comerc.overlaps.field_enclosure import place_among_nodes
from comerc.overlaps.overlap_errors import locate
from comerc.overlaps.sub_boxes import box_on_stack, start_stack
from comerc.overlaps.vectors import column, triple_product
from comerc.overlaps.workspace import (
    Bytes,
    CellPlanes,
    Singles,
    Workspace,
    helper,
    inlined,
    kernel,
)
from comerc_frozen.stable import Floats, Ints

# The bits of a traversed voxel's flags.
BEYOND = 1  # its centre lies outside the field's grid
IN_GAP = 2  # its centre lies in a cell of the field that has an undefined node

Edges: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]  # the images of a cell's along one axis


class Jacobians(NamedTuple):
    """The least and greatest determinant at the corners of each field cell, or under each voxel."""

    low: Singles
    high: Singles


@inlined
def _length(edge: Lanes) -> float:
    """Return the sum of the sizes of an edge's components, which is at least its length."""
    return float(abs(edge[0]) + abs(edge[1]) + abs(edge[2]))


@inlined
def _longest(edges: Edges) -> float:
    a, b, c, d = edges
    return max(_length(a), _length(b), _length(c), _length(d))


@inlined
def _spread(edges: Edges) -> float:
    """Return how far any of four parallel edges is from the first."""
    a, b, c, d = edges
    return max(_length(b - a), _length(c - a), _length(d - a))


@inlined
def _at_corners(x: Edges, y: Edges, z: Edges, per_mm3: float) -> tuple[float, float]:
    """Return the least and greatest Jacobian among a cell's eight corners."""
    low, high = math.inf, -math.inf
    for determinant in (
        triple_product(x[0], y[0], z[0]),
        triple_product(x[0], y[1], z[1]),
        triple_product(x[1], y[0], z[2]),
        triple_product(x[1], y[1], z[3]),
        triple_product(x[2], y[2], z[0]),
        triple_product(x[2], y[3], z[1]),
        triple_product(x[3], y[2], z[2]),
        triple_product(x[3], y[3], z[3]),
    ):
        low, high = min(low, per_mm3 * determinant), max(high, per_mm3 * determinant)
    return low, high


@helper
def _least_of_all(x: Edges, y: Edges, z: Edges, per_mm3: float) -> float:
    """Return the least Jacobian among the 64 choices of one edge along each axis."""
    least = math.inf
    for along_j in y:
        for along_k in z:
            for along_i in x:
                least = min(least, per_mm3 * triple_product(along_i, along_j, along_k))
    return least


@kernel
def survey_field(
    values: Floats,
    per_node_mm: Floats,
    per_mm3: float,
    first: int,
    end: int,
    unfolded: Bytes,
    peak_exponents: Bytes,
    corners: Jacobians,
) -> float:
    """Bound the Jacobian in the planes of field cells from ``first`` to before ``end`` (Lemma 8).

    Each column of the Jacobian matrix is a convex combination of the cell's four edges along one
    axis. So the determinant lies among the 64 determinants of edges, of which 8 are the corners'.

    Writes the last three arguments, which ``FieldMap`` and ``Jacobians`` describe. Returns the
    greatest length of a mapped edge, in mm, as the sum of its components' sizes.
    """
    _, ni, nj, nk = values.shape
    u, v, w = column(per_node_mm, 0), column(per_node_mm, 1), column(per_node_mm, 2)
    base_mm = (_length(u), _length(v), _length(w))
    longest_mm = power = 0.0
    exponent = 0
    for i in range(first, end):
        i0, i1 = cell_nodes(i - 1, ni)
        for j in range(nj + 1):
            j0, j1 = cell_nodes(j - 1, nj)
            for k in range(nk + 1):
                k0, k1 = cell_nodes(k - 1, nk)
                a, b = node(values, i0, j0, k0), node(values, i1, j0, k0)
                c, d = node(values, i0, j1, k0), node(values, i1, j1, k0)
                e, f = node(values, i0, j0, k1), node(values, i1, j0, k1)
                g, h = node(values, i0, j1, k1), node(values, i1, j1, k1)
                x = u + (b - a), u + (d - c), u + (f - e), u + (h - g)
                y = v + (c - a), v + (d - b), v + (g - e), v + (h - f)
                z = w + (e - a), w + (f - b), w + (g - c), w + (h - d)
                low, high = _at_corners(x, y, z, per_mm3)
                p, q, r = _longest(x), _longest(y), _longest(z)
                longest_mm = max(p, q, r, longest_mm)
                peak = abs(per_mm3) * (p + base_mm[0]) * (q + base_mm[1]) * (r + base_mm[2])
                # By Hadamard's inequality, all 64 are within this of the first corner's.
                change = _spread(x) * q * r + p * _spread(y) * r + p * q * _spread(z)
                least = low - abs(per_mm3) * change
                if least <= FLAT_JACOBIAN * peak:
                    least = _least_of_all(x, y, z, per_mm3)
                if not power <= peak < 2 * power:  # frexp is slow, and neighbours mostly agree
                    exponent = math.frexp(peak)[1]
                    power = math.ldexp(0.5, exponent)
                unfolded[i, j, k] = least > FLAT_JACOBIAN * peak
                peak_exponents[i, j, k] = min(max(exponent + EXPONENT_BIAS, 0), 255)
                corners.low[i, j, k] = low
                corners.high[i, j, k] = high
    return longest_mm


@kernel
def survey_voxels(
    work: Workspace,
    motion: FieldMap,
    traversed: CellPlanes,
    grid: CellPlanes,
    in_field: Jacobians,
    gaps: Bytes,
    stored_nodes: Ints,
    voxels: Ints,
    under_voxels: Jacobians,
    flags: Bytes,
    landings: Ints,
) -> None:
    """Look up what the field does under some traversed voxels.

    ``in_field`` comes from ``survey_field``. ``gaps`` marks the bounded field cells that have an
    undefined node, and ``stored_nodes`` is the field's shape in its file. The last three arguments
    are written at each voxel's flat index. A pull's ``landings`` get its centre's cell.
    """
    cells = work.node_cells
    for voxel in voxels:
        start_stack(work, traversed, voxel)
        middle, half = box_on_stack(work, 0)
        place_among_nodes(work, motion, middle, half)
        low, high = math.inf, -math.inf
        for i in range(cells[0, 0] + 1, cells[0, 1] + 2):
            for j in range(cells[1, 0] + 1, cells[1, 1] + 2):
                for k in range(cells[2, 0] + 1, cells[2, 1] + 2):
                    low = min(low, in_field.low[i, j, k])
                    high = max(high, in_field.high[i, j, k])
        flag = centre_cell = 0
        for axis in range(3):  # a field, like any image, extends half a voxel past its last nodes
            position = work.node_centre[axis]
            if abs(position + 0.5 - stored_nodes[axis] / 2) > stored_nodes[axis] / 2 + 1e-6:
                flag |= BEYOND
            last = gaps.shape[axis] - 1
            centre_cell = centre_cell * (last + 1) + int(min(max(position, 0.0), last))
        if gaps.size and not flag & BEYOND and gaps.flat[centre_cell]:
            flag |= IN_GAP
        under_voxels.low[voxel], under_voxels.high[voxel] = low, high
        flags[voxel] = flag
        if motion.pulls:
            landings[voxel] = locate(work, grid, mapped(motion, *middle))


@kernel
def map_points(motion: FieldMap, points_mm: Floats, images_mm: Floats) -> None:
    """Write the images of points. Both arrays have the shape (3, n)."""
    for n in range(points_mm.shape[1]):
        image_mm = mapped(motion, points_mm[0, n], points_mm[1, n], points_mm[2, n])
        for axis in range(3):
            images_mm[axis, n] = image_mm[axis]


@inlined
def _landing_interval(
    to_node: Floats,
    box_mm: Floats,
    moves_mm: tuple[Lanes, Lanes],
    axis: int,
    cell: int,
    nodes: int,
) -> tuple[float, float]:
    """Return the node coordinates, on one axis, of a cell's points that may be mapped into a box.

    ``moves_mm`` is the range of the cell's displacements. The interval is reversed if it is empty.
    """
    least_mm, most_mm = moves_mm
    low, high = to_node[axis, 3] - 1e-4, to_node[axis, 3] + 1e-4  # far more than any rounding
    for k in range(3):
        a = to_node[axis, k] * (box_mm[k, 0] - most_mm[k])
        b = to_node[axis, k] * (box_mm[k, 1] - least_mm[k])
        low += min(a, b)
        high += max(a, b)
    if cell >= 0:
        low = max(low, float(cell))
    if cell < nodes - 1:
        high = min(high, cell + 1.0)
    return low, high


@inlined
def _holds_cell(node_box: Floats, axis: int, cell: int, nodes: int) -> bool:
    """Return whether a box of node coordinates holds a whole cell, on one axis."""
    is_bounded = 0 <= cell < nodes - 1
    return bool(is_bounded and node_box[axis, 0] <= cell and cell + 1 <= node_box[axis, 1])


@kernel
def bound_preimage(
    values: Floats, degree: int, to_node: Floats, box_mm: Floats, cells: Ints, node_box: Floats
) -> None:
    """Widen ``node_box`` until it holds every point of some cells that is mapped into ``box_mm``.

    ``cells`` has the first and last of them on each axis, and like both boxes the shape (3, 2).
    ``to_node`` takes the image of a point under the map's matrix alone to that point's node
    coordinates. A cell displaces a point within the range of the coefficients that act in it.
    Those are ``values``, of a spline of this degree. A field has degree 1.
    """
    ni, nj, nk = (
        values.shape[1] + 1 - degree,
        values.shape[2] + 1 - degree,
        values.shape[3] + 1 - degree,
    )
    for i in range(cells[0, 0], cells[0, 1] + 1):
        for j in range(cells[1, 0], cells[1, 1] + 1):
            for k in range(cells[2, 0], cells[2, 1] + 1):
                if (
                    _holds_cell(node_box, 0, i, ni)
                    and _holds_cell(node_box, 1, j, nj)
                    and _holds_cell(node_box, 2, k, nk)
                ):
                    continue
                low_mm = high_mm = node(values, max(i, 0), max(j, 0), max(k, 0))
                for a in range(max(i, 0), min(i + 1, ni - 1) + degree):
                    for b in range(max(j, 0), min(j + 1, nj - 1) + degree):
                        for c in range(max(k, 0), min(k + 1, nk - 1) + degree):
                            low_mm = lesser_lanes(low_mm, node(values, a, b, c))
                            high_mm = greater_lanes(high_mm, node(values, a, b, c))
                x = _landing_interval(to_node, box_mm, (low_mm, high_mm), 0, i, ni)
                y = _landing_interval(to_node, box_mm, (low_mm, high_mm), 1, j, nj)
                z = _landing_interval(to_node, box_mm, (low_mm, high_mm), 2, k, nk)
                if x[0] <= x[1] and y[0] <= y[1] and z[0] <= z[1]:
                    for axis, (low, high) in enumerate((x, y, z)):
                        node_box[axis, 0] = min(node_box[axis, 0], low)
                        node_box[axis, 1] = max(node_box[axis, 1], high)
