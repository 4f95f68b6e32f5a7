"""A grid as the kernels see it, and the scratch memory in which one thread keeps its sub-box."""

from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from comerc.compiling import Compiler
from comerc.lanes import WIDTH
from comerc_frozen.stable import Floats, Ints

# No operation is fused or reordered, so every processor gives the same bits.
_STRICT = Compiler(fused=False)
helper = _STRICT.helper
inlined = _STRICT.inlined
kernel = _STRICT.kernel
generic = _STRICT.generic
implements = _STRICT.implements

Singles: TypeAlias = NDArray[np.float32]
Bytes: TypeAlias = NDArray[np.uint8]
Vector: TypeAlias = tuple[float, float, float]

PADDING = 24  # extra elements, so that no two arrays start at the same place in a processor's cache
MAX_DEPTH = 24  # how often one voxel may be split in succession
MAX_RANGE_CELLS = 1 << 25  # the most cells in one voxel's cell range
MAX_RANGE_LENGTH = 1 << 20  # the most cells along one axis of it
MAX_CORNERS = 67  # room for a clipped polygon, which has at most 10 corners in exact arithmetic
STORED_PARTS = 64  # how many cells' Bernstein coefficients are remembered for one sub-box
MAX_DIVISIONS = 12  # of each edge of a sub-box that is clipped by a spline's surface
SLACK = 2.0**-46  # as a share of the largest term in a coordinate: 128 roundings of that term

# The entries of ``enclosures``: the chain up to the current member, the input of a sum, the current
# member's input in its node coordinates, its displacement alone, and its output.
SO_FAR, SUM_INPUT, IN_NODES, FIT, OF_MEMBER = range(5)

# The columns of each: c, the three of A, and then the bounds epsilon, omega and the three of g.
CENTRE = 0
LINEAR = 1
RESIDUAL = 4
ODD = 5
SLOPES = 6
ENCLOSURE_COLUMNS = 9


class CellPlanes(NamedTuple):
    """The planes between a grid's cells, in the grid's own frame."""

    edges_mm: Floats  # (3, longest axis + 1): each axis's rising edges, padded with infinity
    cells: Ints  # (3,): the number of cells along each axis


def cell_planes(edges_mm: list[Floats]) -> CellPlanes:
    """Return the planes of the grid that has these rising edges along its three axes."""
    rows = np.full((3, max(map(len, edges_mm))), np.inf)
    for row, edges in zip(rows, edges_mm, strict=True):
        row[: edges.size] = edges
    return CellPlanes(rows, np.array([edges.size - 1 for edges in edges_mm], dtype=np.int64))


class Workspace(Protocol):
    """What is known of the current sub-box, and the sums of the voxel that it belongs to.

    A point of the sub-box has coordinates t in [-1, 1]^3. Its image in the clipping grid's frame is
    c + A t + r(t). In a matrix, the row is an axis of that frame and the column is a coordinate t.

    The workspace is one NumPy record, so that a call passes one pointer and every stride is a
    constant. An array over cells is in C order, and covers ``cell_range`` unless it says otherwise.
    """

    # The enclosure of the map on the sub-box.
    centre_mm: Floats  # c
    linear_mm: Floats  # A
    residual_mm: Floats  # epsilon, which bounds |r| on each axis
    residual_slope_mm: Floats  # g, which bounds each |dr / dt|
    odd_residual_mm: Floats  # omega, which bounds |r(t) - r(-t)| / 2. Only a chain writes it

    # The sub-box among the nodes of the deformation, in units of their spacing.
    node_centre: Floats  # the point t has the node coordinates node_centre + node_linear t
    node_linear: Floats
    node_box: Floats  # (3, 2): the box around those, less the allowance for rounding
    node_cells: Ints  # (3, 2): the first and last cell under that box; cell -1 is before node 0

    # What a chain knows of the sub-box.
    orientation: int  # the sign of the Jacobian determinant throughout, or 0 if it is not sure
    sliver_share: float  # the most of the sub-box that lies outside ``node_box``
    steepness: float  # no row sum of the chain's derivative is greater, in mm per mm
    enclosures: Floats  # (5, 3, 9), with the entries and columns that are named above

    # The current member of a chain, on a box of its node coordinates.
    member_centre: Floats
    member_box: Floats  # (3, 2)
    member_cells: Ints  # (3, 2): the first and last cell under that box
    member_derivative: Floats  # (3, 3), in mm per mm: the true one is within the radii of this
    member_radii: Floats
    # These four tables have a lane for each component of u.
    value_range_mm: Floats  # the least and the greatest of u less its linear fit
    least_slopes_mm: Floats  # of u along each node axis
    greatest_slopes_mm: Floats
    slope_sums_mm: Floats  # the integrals of those slopes over the box

    # The part of that box in one cell.
    part_box: Floats  # (3, 2)
    part_cell: Ints  # the bounded cell whose coefficients it takes
    part_weights: Floats  # (3, 4, 4): from those to Bernstein coefficients, along each axis
    converting_mm: Floats  # coefficients of which only some axes have been converted
    bernstein_mm: Floats  # a table for each stored part, and one that all further parts share
    stored_boxes: Floats  # the ``part_box`` of each table
    second_derivatives_mm: Floats  # (3, 3, 3): bounds those of a component along two node axes

    # The sub-box among the cells of the clipping grid.
    paired: Ints  # for each axis, the coordinate t that is paired with it (Lemma 4)
    cell_range: Ints  # (3, 2): the first and last cell that the sub-box can meet on each axis
    last_cell: Ints  # the cell in which the last point was found, where the next search starts
    planes_mm: Floats  # (3, cells + 1): the planes of the range, measured from c
    spans: Floats  # (3, cells): L of Lemma 6, as a fraction
    face_counts: Floats  # (3, cells): how many of a pull's two paired faces can meet the cell
    bands: Floats  # (3, cells): b of Lemmas 7 and 9, as a fraction for a push and in mm3 for a pull

    # Clipping.
    polygons_mm: Floats  # a corner in each row, measured from c. ``clipping`` names the rows
    axis_shares: Floats  # (3, cells): the share of a separable solid between each two planes
    areas_mm2: Floats  # twice the integral of n_x dA over the polygons in each cell
    # The clipped solid's in each cell. Until ``volumes_from_integrals`` these are the *moments*:
    # six times the integral of x n_x dA. One more array would take a record past its 2 GiB.
    volumes: Floats
    face_mm: Floats  # the corners of the patches on one face of a spline's surface
    lengths_mm: Floats  # the summed lengths of the patches in each column of cells along x
    squares_mm2: Floats  # the summed squares of those lengths

    # The whole voxel. Its arrays cover ``voxel_cell_range``.
    stack_mm: Floats  # (boxes, 3, 2): the sub-boxes still to do, in the traversed grid's frame
    depths: Ints  # how many splits made each of them
    voxel_cell_range: Ints
    overlaps: Floats  # fractions of the voxel for a push, and mm3 for a pull
    errors: Floats  # bounds on their errors, in the same unit
    indicators: Floats  # the refinement indicator of each cell, per unit of error


def new_workspace(cells: int = 1) -> Workspace:
    """Return a workspace for cell ranges of at least this many cells.

    It has one of three sizes, because the kernels are compiled anew for each.
    """
    cells = next(size for size in (1 << 15, 1 << 20, MAX_RANGE_CELLS) if size >= cells)
    boxes = 10 * MAX_DEPTH + 128
    along = min(cells, MAX_RANGE_LENGTH) + PADDING
    per_cell = ("areas_mm2", "volumes", "lengths_mm", "squares_mm2")
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(("centre_mm", "residual_mm", "node_centre", "paired", "last_cell"), (3,)),
        **dict.fromkeys(("linear_mm", "residual_slope_mm", "node_linear"), (3, 3)),
        **dict.fromkeys(("node_box", "node_cells", "cell_range", "voxel_cell_range"), (3, 2)),
        **dict.fromkeys(("orientation", "sliver_share", "steepness"), ()),
        **dict.fromkeys(("odd_residual_mm", "member_centre", "part_cell"), (3,)),
        **dict.fromkeys(("member_box", "member_cells", "part_box"), (3, 2)),
        **dict.fromkeys(("member_derivative", "member_radii"), (3, 3)),
        "enclosures": (5, 3, ENCLOSURE_COLUMNS),
        "value_range_mm": (2, WIDTH),
        **dict.fromkeys(("least_slopes_mm", "greatest_slopes_mm", "slope_sums_mm"), (3, WIDTH)),
        "part_weights": (3, 4, 4),
        "converting_mm": (64, WIDTH),
        "bernstein_mm": (STORED_PARTS + 1, 64, WIDTH),
        "stored_boxes": (STORED_PARTS + 1, 3, 2),
        "second_derivatives_mm": (3, 3, 3),
        "face_mm": (MAX_DIVISIONS + 1, MAX_DIVISIONS + 1, 3),
        "polygons_mm": (10 * MAX_CORNERS, WIDTH),
        "stack_mm": (boxes, 3, 2),
        "depths": (boxes,),
        **dict.fromkeys(("planes_mm", "spans", "face_counts", "bands", "axis_shares"), (3, along)),
        **dict.fromkeys((*per_cell, "overlaps", "errors", "indicators"), (cells + PADDING,)),
    }
    integers: tuple[str, ...]
    integers = ("paired", "last_cell", "node_cells", "cell_range", "voxel_cell_range", "depths")
    integers += ("orientation", "member_cells", "part_cell")
    fields = [(name, "i8" if name in integers else "f8", shape) for name, shape in shapes.items()]
    return cast(Workspace, np.zeros(1, np.dtype(fields, align=True)).view(np.recarray)[0])
