"""What a field does to volumes: its Jacobian in each of its cells, and under each walked voxel."""

import math
from typing import NamedTuple

from comerc.overlaps.boxes import box_on_stack, voxel_box
from comerc.overlaps.field import cell_at, ends, jacobian_in, mapped, minus, node
from comerc.overlaps.linearise import place_among_nodes, surely_unfolded
from comerc.overlaps.workspace import (
    Bytes,
    Lattice,
    Map,
    Singles,
    Vector,
    Workspace,
    apply,
    at,
    cell_of,
    inlined,
    kernel,
    triple_product,
)
from comerc_frozen.stable import Floats, Ints

POINTS_A_FIELD_CELL, LEAST_POINTS, MOST_POINTS = 32, 256, 1 << 15  # for a voxel that may fold
FOLD_GROUPS = 8
_STEPS = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)  # spread evenly over a cube


class Jacobians(NamedTuple):
    """The least and greatest at the corners of each field cell, or under each walked voxel."""

    low: Singles
    high: Singles


@inlined
def _edge(per_node_mm: Floats, axis: int, start: Vector, end: Vector) -> Vector:
    x, y, z = minus(end, start)
    return per_node_mm[0, axis] + x, per_node_mm[1, axis] + y, per_node_mm[2, axis] + z


@inlined
def _longest(edges: tuple[Vector, Vector, Vector, Vector]) -> float:
    length = 0.0
    for x, y, z in edges:
        length = max(length, abs(x) + abs(y) + abs(z))
    return length


@kernel
def survey_field(
    values: Floats,
    per_node_mm: Floats,
    per_mm3: float,
    first: int,
    end: int,
    unfolded: Bytes,
    found: Jacobians,
) -> float:
    """Survey some planes of field cells. Returns the greatest length of a cell's mapped edge.

    Each column of the Jacobian matrix is a convex combination of the four edges along its axis. So
    the determinant is one of the 64 determinants of edges, and is positive if they all are.
    """
    (_, ni, nj, nk), longest_mm = values.shape, 0.0
    for i in range(first, end):
        i0, i1 = ends(i - 1, ni)
        for j in range(nj + 1):
            j0, j1 = ends(j - 1, nj)
            for k in range(nk + 1):
                k0, k1 = ends(k - 1, nk)
                a, b = node(values, i0, j0, k0), node(values, i1, j0, k0)
                c, d = node(values, i0, j1, k0), node(values, i1, j1, k0)
                e, f = node(values, i0, j0, k1), node(values, i1, j0, k1)
                g, h = node(values, i0, j1, k1), node(values, i1, j1, k1)
                m = per_node_mm
                x = _edge(m, 0, a, b), _edge(m, 0, c, d), _edge(m, 0, e, f), _edge(m, 0, g, h)
                y = _edge(m, 1, a, c), _edge(m, 1, b, d), _edge(m, 1, e, g), _edge(m, 1, f, h)
                z = _edge(m, 2, a, e), _edge(m, 2, b, f), _edge(m, 2, c, g), _edge(m, 2, d, h)
                least, low, high = math.inf, math.inf, -math.inf
                for q in range(4):
                    for r in range(4):
                        for p in range(4):
                            jacobian = per_mm3 * triple_product(x[p], y[q], z[r])
                            least = min(least, jacobian)
                            if p & 1 == r >> 1 and p >> 1 == q >> 1 and q & 1 == r & 1:  # a corner
                                low, high = min(low, jacobian), max(high, jacobian)
                lengths = _longest(x), _longest(y), _longest(z)
                longest_mm = max(longest_mm, lengths[0], lengths[1], lengths[2])
                unfolded[at(i), j, k] = (
                    least > 2.0**-24 * abs(per_mm3) * lengths[0] * lengths[1] * lengths[2]
                )
                found.low[at(i), j, k], found.high[at(i), j, k] = low, high
    return longest_mm


@inlined
def _landing(work: Workspace, grid: Lattice, point_mm: Vector) -> int:
    cell = 0
    for axis in range(3):
        work.reach[axis, 0] = cell_of(grid, axis, point_mm[axis], work.reach[axis, 0])
        cell = cell * grid.cells[axis] + work.reach[axis, 0]
    return cell


BEYOND, IN_GAP, MAY_FOLD = 1, 2, 4


@kernel
def survey_voxels(
    work: Workspace,
    motion: Map,
    walked: Lattice,
    grid: Lattice,
    in_field: Jacobians,
    gaps: Bytes,
    stored_nodes: Ints,
    voxels: Ints,
    found: Jacobians,
    flags: Bytes,
    landings: Ints,
) -> None:
    """Each voxel's Jacobians and flags and, for a pull, the cut cell that its centre lands in."""
    for voxel in voxels:
        voxel_box(work, walked, voxel)
        middle, half = box_on_stack(work, 0)
        place_among_nodes(work, motion, middle, half)
        cells, low, high = work.node_cells, math.inf, -math.inf
        for i in range(cells[0, 0] + 1, cells[0, 1] + 2):
            for j in range(cells[1, 0] + 1, cells[1, 1] + 2):
                for k in range(cells[2, 0] + 1, cells[2, 1] + 2):
                    low = min(low, in_field.low[at(i), at(j), at(k)])
                    high = max(high, in_field.high[at(i), at(j), at(k)])
        flag, gap = 0 if surely_unfolded(work, motion) else MAY_FOLD, 0
        for axis in range(3):  # a field, like any image, reaches half a voxel past its last nodes
            position, last = work.node_centre[axis], gaps.shape[axis] - 1
            if abs(position + 0.5 - stored_nodes[axis] / 2) > stored_nodes[axis] / 2 + 1e-6:
                flag |= BEYOND
            gap = gap * (last + 1) + int(min(max(position, 0.0), last))
        if gaps.size and not flag & BEYOND and gaps.flat[gap]:
            flag |= IN_GAP
        found.low[voxel], found.high[voxel], flags[voxel] = low, high, flag
        if motion.pulls:
            landings[voxel] = _landing(work, grid, mapped(motion, *middle))


@kernel
def measure_folds(
    work: Workspace,
    motion: Map,
    walked: Lattice,
    grid: Lattice,
    voxels: Ints,
    sources: Ints,
    folded_mm3: Floats,
) -> None:
    """Sample the source's volume that each voxel moves where the Jacobian is not positive.

    A voxel's points are dealt into groups, each of which names one source voxel for all of its own.
    """
    _, ni, nj, nk = motion.displacement_mm.shape
    for row, voxel in enumerate(voxels):
        voxel_box(work, walked, voxel)
        middle, half = box_on_stack(work, 0)
        place_among_nodes(work, motion, middle, half)
        points = POINTS_A_FIELD_CELL
        for axis in range(3):
            points *= work.node_cells[axis, 1] - work.node_cells[axis, 0] + 1
        points = min(max(points, LEAST_POINTS), MOST_POINTS)
        each_mm3 = 8 * half[0] * half[1] * half[2] / points
        for point in range(points):
            turn = float(point + 7 * (voxel % 65521))
            x = middle[0] + 2 * half[0] * (turn * _STEPS[0] - math.floor(turn * _STEPS[0]) - 0.5)
            y = middle[1] + 2 * half[1] * (turn * _STEPS[1] - math.floor(turn * _STEPS[1]) - 0.5)
            z = middle[2] + 2 * half[2] * (turn * _STEPS[2] - math.floor(turn * _STEPS[2]) - 0.5)
            n = apply(motion.to_node, x, y, z)
            i, j, k = cell_at(n[0], ni), cell_at(n[1], nj), cell_at(n[2], nk)
            if motion.unfolded[at(i + 1), at(j + 1), at(k + 1)]:
                continue
            jacobian = jacobian_in(motion, i, j, k, n)
            if jacobian <= 0:
                group = point % FOLD_GROUPS
                folded_mm3[row, group] += -jacobian * each_mm3 if motion.pulls else each_mm3
                sources[row, group] = (
                    _landing(work, grid, mapped(motion, x, y, z)) if motion.pulls else voxel
                )


@kernel
def map_points(motion: Map, points_mm: Floats, images_mm: Floats) -> None:
    """Both have the shape (3, n)."""
    for n in range(points_mm.shape[1]):
        image_mm = mapped(motion, points_mm[0, n], points_mm[1, n], points_mm[2, n])
        images_mm[0, n], images_mm[1, n], images_mm[2, n] = image_mm
