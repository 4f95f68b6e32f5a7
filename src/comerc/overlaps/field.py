"""A matrix or a trilinear field as the kernels take it, and its values and derivatives.

Node coordinates count the field's nodes from 0. Cell m of an axis lies between nodes m and m + 1.
The field keeps its edge value beyond its outer nodes, so cells -1 and (nodes - 1) are unbounded.
"""

import math
from typing import NamedTuple

from comerc.lanes import Lanes, lanes
from comerc.overlaps import enclosure
from comerc.overlaps.vectors import apply, column, mix, triple_product
from comerc.overlaps.workspace import Bytes, Vector, helper, implements, inlined
from comerc_frozen.stable import Floats

EXPONENT_BIAS = 100


class FieldMap(NamedTuple):
    """y = base(x) + u(to_node(x)), from the traversed grid's frame to the clipping grid's.

    The last two arrays have an entry for each cell, with the unbounded cell -1 at index 0.
    """

    base: Floats  # (3, 4)
    to_node: Floats  # (3, 4)
    displacement_mm: Floats  # u at the nodes, (3, ni, nj, nk). A matrix has one node
    per_node_mm: Floats  # (3, 3): the derivative of base(x) along the node axes
    per_mm3: float  # the determinant of to_node
    pulls: bool
    deformable: bool
    aligned: bool
    slack_nodes: float  # sigma, which covers the rounding of a node coordinate
    slack_mm: float  # delta, which covers the rounding of a mapped point, sigma included
    unfolded: Bytes  # 1 where the Jacobian determinant J is surely positive
    peak_exponents: Bytes  # in and beside a cell, |J| is at most 2^(this - EXPONENT_BIAS)


@inlined
def cell_at(position: float, nodes: int) -> int:
    """Return the cell that holds a node coordinate, on an axis with this many nodes."""
    return math.floor(min(max(position, -1.0), nodes - 1.0))


@inlined
def cell_nodes(cell: int, nodes: int) -> tuple[int, int]:
    """Return a cell's lower and upper node. They are the same in an unbounded cell."""
    return max(cell, 0), min(cell + 1, nodes - 1)


@inlined
def node(values: Floats, i: int, j: int, k: int) -> Lanes:
    """Return the displacement at one node."""
    return lanes(values[0, i, j, k], values[1, i, j, k], values[2, i, j, k])


@inlined
def bilinear(
    values: Floats, i: tuple[int, int], j: tuple[int, int], k: int, x: float, y: float
) -> Lanes:
    """Return the displacement in node plane k, at shares x and y of the way between i and j."""
    near = mix(node(values, i[0], j[0], k), node(values, i[1], j[0], k), x)
    far = mix(node(values, i[0], j[1], k), node(values, i[1], j[1], k), x)
    return mix(near, far, y)


@helper
def _slopes_in(
    values: Floats, ci: int, cj: int, ck: int, x: float, y: float, z: float
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the derivative of u along each node axis, at the shares (x, y, z) of a cell."""
    _, ni, nj, nk = values.shape
    i0, i1 = cell_nodes(ci, ni)
    j0, j1 = cell_nodes(cj, nj)
    k0, k1 = cell_nodes(ck, nk)
    a, b = node(values, i0, j0, k0), node(values, i1, j0, k0)
    c, d = node(values, i0, j1, k0), node(values, i1, j1, k0)
    e, f = node(values, i0, j0, k1), node(values, i1, j0, k1)
    g, h = node(values, i0, j1, k1), node(values, i1, j1, k1)
    ab, cd, ef, gh = mix(a, b, x), mix(c, d, x), mix(e, f, x), mix(g, h, x)
    along_i = mix(mix(b - a, d - c, y), mix(f - e, h - g, y), z)
    along_j = mix(cd - ab, gh - ef, z)
    along_k = mix(ef, gh, y) - mix(ab, cd, y)
    return along_i, along_j, along_k


@inlined
def mapped_edges(
    motion: FieldMap, ci: int, cj: int, ck: int, x: float, y: float, z: float
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the whole map's derivative along each node axis, at the shares (x, y, z) of a cell."""
    a, b, c = _slopes_in(motion.displacement_mm, ci, cj, ck, x, y, z)
    base = motion.per_node_mm
    return column(base, 0) + a, column(base, 1) + b, column(base, 2) + c


@inlined
def jacobian_in(motion: FieldMap, ci: int, cj: int, ck: int, nodes: Vector) -> float:
    """Return the Jacobian determinant at node coordinates, by the polynomial of one cell."""
    a, b, c = mapped_edges(motion, ci, cj, ck, nodes[0] - ci, nodes[1] - cj, nodes[2] - ck)
    return motion.per_mm3 * triple_product(a, b, c)


@helper
def mapped(motion: FieldMap, x: float, y: float, z: float) -> Lanes:
    """Return the image of a point."""
    values = motion.displacement_mm
    _, ni, nj, nk = values.shape
    p, q, r = apply(motion.to_node, x, y, z)
    ci, cj, ck = cell_at(p, ni), cell_at(q, nj), cell_at(r, nk)
    i, j, k = cell_nodes(ci, ni), cell_nodes(cj, nj), cell_nodes(ck, nk)
    near = bilinear(values, i, j, k[0], p - ci, q - cj)
    far = bilinear(values, i, j, k[1], p - ci, q - cj)
    return lanes(*apply(motion.base, x, y, z)) + mix(near, far, r - ck)


@implements(enclosure.map_point, FieldMap)
def _map_point(motion: FieldMap, x: float, y: float, z: float) -> tuple[Lanes, float]:
    _, ni, nj, nk = motion.displacement_mm.shape
    nodes = apply(motion.to_node, x, y, z)
    ci, cj, ck = cell_at(nodes[0], ni), cell_at(nodes[1], nj), cell_at(nodes[2], nk)
    return mapped(motion, x, y, z), jacobian_in(motion, ci, cj, ck, nodes)
