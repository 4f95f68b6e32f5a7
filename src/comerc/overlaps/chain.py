"""A chain of matrices, fields and B-splines as the kernels take it, and its value at a point.

Each member maps x to matrix(x) + u(to_node(x)). Its displacement u is a polynomial in each cell of
a grid, and cell m of an axis lies between the node coordinates m and m + 1. Beyond the grid u keeps
its edge value, so cell -1 and the cell after the last are unbounded. A matrix has no u.
"""

from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from comerc.lanes import Lanes, lanes, load
from comerc.overlaps import enclosure
from comerc.overlaps.vectors import column, combined, triple_product
from comerc.overlaps.workspace import Bytes, helper, implements, inlined, kernel
from comerc_frozen.stable import Floats, Ints

# The bits of a point's flags.
BEYOND_FIRST = 1  # it lies outside the grid of the first member that has one
BEYOND_LATER = 2  # it leaves the grid of a later member
UNDEFINED = 4  # it passes through a cell that has an undefined node

# The bits of a cell's flags.
CELL_UNFOLDED = 1  # its member's Jacobian determinant is surely positive there
CELL_UNDEFINED = 2

Matrix: TypeAlias = tuple[Lanes, Lanes, Lanes]  # by columns
Weights: TypeAlias = tuple[float, float, float, float]


class MemberRecord(Protocol):
    """One member of a chain. It is a NumPy record of the type ``MEMBER_DTYPE``."""

    matrix: Floats  # (3, 4). For a member that adds, the identity has been subtracted
    to_node: Floats  # (3, 4)
    basis: Floats  # (4, 4): each of a cell's basis functions, by rising powers of the share of it
    cells: Ints  # (3,): the bounded cells along each axis
    support: int  # the coefficients along one axis that act in a cell: 2 or 4, and 0 for a matrix
    first_coefficient: int  # the row at which its own begin in the chain's ``coefficients_mm``
    first_flag: int  # and in the chain's ``cell_flags``
    is_first_grid: bool  # only matrices come before it
    starts_sum: bool  # its input is also that of the later members that add
    adds: bool  # it takes that input, and its result is added to the chain's so far
    margin: float  # how many cells past its grid still count as covered
    peak_mm: float  # no component of a coefficient is larger
    steepest_mm: float  # no component of u changes more per cell, in a cell or just beyond it


MEMBER_DTYPE = np.dtype(
    [
        ("matrix", "f8", (3, 4)),
        ("to_node", "f8", (3, 4)),
        ("basis", "f8", (4, 4)),
        ("cells", "i8", (3,)),
        *((name, "i8") for name in ("support", "first_coefficient", "first_flag")),
        *((name, "f8") for name in ("margin", "peak_mm", "steepest_mm")),
        *((name, "?") for name in ("is_first_grid", "starts_sum", "adds")),
    ],
    align=True,
)


class ChainMap(NamedTuple):
    """A chain from the traversed grid's frame to the clipping grid's."""

    members: NDArray[np.void]  # in the order in which they act
    coefficients_mm: Floats  # a table of lanes, with each member's in turn in C order
    cell_flags: Bytes  # each member's in turn, in C order, with the unbounded cell -1 first
    pulls: bool
    deformable: bool
    aligned: bool  # of the first member that has a grid
    slack_mm: float  # covers the rounding of a point's image
    smooth_member: int  # the index of a spline of order 2 or 3 among matrices alone, or else -1
    after_smooth: Floats  # (3, 3): the sizes of the entries of the product of the later matrices


@inlined
def coefficient_index(member: MemberRecord, i: int, j: int, k: int) -> int:
    """Return the row of one coefficient in ``coefficients_mm``."""
    nj = member.cells[1] + member.support - 1
    nk = member.cells[2] + member.support - 1
    return int(member.first_coefficient + (i * nj + j) * nk + k)


@inlined
def flags_of_cell(motion: ChainMap, member: MemberRecord, i: int, j: int, k: int) -> int:
    """Return the flags of one of a member's cells, which may be unbounded."""
    line = (i + 1) * (member.cells[1] + 2) + j + 1
    return int(motion.cell_flags[member.first_flag + line * (member.cells[2] + 2) + k + 1])


@inlined
def _cubic(powers: Floats, x: float) -> float:
    return float(powers[0] + x * (powers[1] + x * (powers[2] + x * powers[3])))


@inlined
def _cubic_slope(powers: Floats, x: float) -> float:
    return float(powers[1] + x * (2 * powers[2] + x * 3 * powers[3]))


@inlined
def _basis_at(member: MemberRecord, axis: int, position: float) -> tuple[int, Weights, Weights]:
    """Return the bounded cell nearest to a node coordinate, and its basis functions and slopes."""
    cells = member.cells[axis]
    within = min(position, float(cells)) if position > 0 else 0.0
    cell = min(int(within), cells - 1)
    x = within - cell
    a, b, c, d = member.basis[0], member.basis[1], member.basis[2], member.basis[3]
    values = (_cubic(a, x), _cubic(b, x), _cubic(c, x), _cubic(d, x))
    if within != position:
        return cell, values, (0.0, 0.0, 0.0, 0.0)
    slopes = (_cubic_slope(a, x), _cubic_slope(b, x), _cubic_slope(c, x), _cubic_slope(d, x))
    return cell, values, slopes


@inlined
def _displacement(
    motion: ChainMap, member: MemberRecord, nodes: Lanes
) -> tuple[Lanes, Matrix, int]:
    """Return u at node coordinates, its derivatives along the node axes, and the point's flags."""
    ci, along_i, slopes_i = _basis_at(member, 0, nodes[0])
    cj, along_j, slopes_j = _basis_at(member, 1, nodes[1])
    ck, along_k, slopes_k = _basis_at(member, 2, nodes[2])
    values = motion.coefficients_mm
    zero = lanes(0.0, 0.0, 0.0)
    u = du_i = du_j = du_k = zero
    for i in range(member.support):
        plane = plane_j = plane_k = zero
        for j in range(member.support):
            start = coefficient_index(member, ci + i, cj + j, ck)
            a, b = load(values, start), load(values, start + 1)
            line = along_k[0] * a + along_k[1] * b
            line_k = slopes_k[0] * a + slopes_k[1] * b
            if member.support == 4:
                c, d = load(values, start + 2), load(values, start + 3)
                line = line + along_k[2] * c + along_k[3] * d
                line_k = line_k + slopes_k[2] * c + slopes_k[3] * d
            plane = plane + along_j[j] * line
            plane_j = plane_j + slopes_j[j] * line
            plane_k = plane_k + along_j[j] * line_k
        u = u + along_i[i] * plane
        du_i = du_i + slopes_i[i] * plane
        du_j = du_j + along_i[i] * plane_j
        du_k = du_k + along_i[i] * plane_k
    flags = UNDEFINED if flags_of_cell(motion, member, ci, cj, ck) & CELL_UNDEFINED else 0
    for axis in range(3):
        middle = member.cells[axis] / 2
        if abs(nodes[axis] - middle) > middle + member.margin:
            flags = BEYOND_FIRST if member.is_first_grid else BEYOND_LATER
    return u, (du_i, du_j, du_k), flags


@inlined
def _turned(matrix: Floats, step: Lanes) -> Lanes:
    """Return the image of a direction under the linear part of a 3 x 4 matrix."""
    return combined((column(matrix, 0), column(matrix, 1), column(matrix, 2)), step)


@inlined
def _carried(member: MemberRecord, slopes: Matrix, step: Lanes, so_far: Lanes) -> Lanes:
    """Return a member's derivative along a direction, given that of its u: the chain rule."""
    own = _turned(member.matrix, step) + combined(slopes, _turned(member.to_node, step))
    return own + so_far if member.adds else own


@inlined
def _follow(motion: ChainMap, point: Lanes) -> tuple[Lanes, float, int]:
    """Return a point's image, the chain's Jacobian determinant there, and the point's flags."""
    zero = lanes(0.0, 0.0, 0.0)
    derivative = (lanes(1.0, 0.0, 0.0), lanes(0.0, 1.0, 0.0), lanes(0.0, 0.0, 1.0))
    sum_point, sum_derivative = point, derivative
    flags = 0
    for member in motion.members:
        if member.starts_sum:
            sum_point, sum_derivative = point, derivative
        taken, steps = (sum_point, sum_derivative) if member.adds else (point, derivative)
        image = _turned(member.matrix, taken) + column(member.matrix, 3)
        slopes = (zero, zero, zero)
        if member.support:
            nodes = _turned(member.to_node, taken) + column(member.to_node, 3)
            moved, slopes, own_flags = _displacement(motion, member, nodes)
            image = image + moved
            flags |= own_flags
        point = image + point if member.adds else image
        derivative = (
            _carried(member, slopes, steps[0], derivative[0]),
            _carried(member, slopes, steps[1], derivative[1]),
            _carried(member, slopes, steps[2], derivative[2]),
        )
    return point, triple_product(derivative[0], derivative[1], derivative[2]), flags


@helper
def image_of(motion: ChainMap, point: Lanes) -> Lanes:
    """Return a point's image. The compiler leaves out the work on the derivative."""
    return _follow(motion, point)[0]


@implements(enclosure.map_point, ChainMap)
def _map_point(motion: ChainMap, x: float, y: float, z: float) -> tuple[Lanes, float]:
    image, jacobian, _ = _follow(motion, lanes(x, y, z))
    return image, jacobian


@kernel
def follow_points(
    motion: ChainMap, points_mm: Floats, images_mm: Floats, jacobians: Floats, flags: Bytes
) -> None:
    """Write the images of points of shape (3, n), and each one's Jacobian determinant and flags."""
    for n in range(points_mm.shape[1]):
        image_mm, jacobians[n], flags[n] = _follow(motion, column(points_mm, n))
        for axis in range(3):
            images_mm[axis, n] = image_mm[axis]
