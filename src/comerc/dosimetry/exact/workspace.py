"""The arrays that the DVH kernels share.

A *node* is a voxel's centre, and a *cell* is the box between eight neighbouring nodes. The voxels'
faces divide a cell into eight *octants*, each of which lies in one voxel. Positions are in mm in
the grid's frame. A cell's corners are numbered 4 x + 2 y + z, where each of x, y and z is 0 or 1.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from comerc.compiling import Compiler
from comerc_frozen.stable import Floats, Ints

_UNFUSED = Compiler(fused=False)
helper, inlined, kernel = _UNFUSED.helper, _UNFUSED.inlined, _UNFUSED.kernel

Point: TypeAlias = tuple[float, float, float]
Index: TypeAlias = tuple[int, int, int]
Corners: TypeAlias = tuple[float, float, float, float, float, float, float, float]
Records: TypeAlias = NDArray[Any]

BLOCK_CELLS = 4  # along each side of the blocks that are tested whole before their cells are
MAX_DEPTH = 12  # the most times that a cell is halved
MAX_SOLIDS = 6 * 3**6  # a box has six tetrahedra, and each face of a prism at most triples them

# The kinds of cell. The corners of the first two all have mass.
FULL = 0  # the structure has one share throughout it
PARTIAL = 1
BESIDE_EMPTY = 2  # the voxel at some corner has no mass


def record_type(fields: list[tuple[str, type]]) -> np.dtype[Any]:
    """Return a type of record whose fields are attributes, with compilation or without."""
    return np.dtype((np.record, np.dtype(fields, align=True)))


CELL = record_type(
    [
        ("i", np.int32),  # the indices of its first node
        ("j", np.int32),
        ("k", np.int32),
        ("kind", np.int32),
        ("volume_mm3", np.float64),  # of the structure, in the octants that have mass
        ("mass_mg", np.float64),
    ]
)

# The cells of one block that hold some of the structure. They follow each other in the list.
BLOCK = record_type(
    [
        ("i", np.int32),  # its place among the blocks
        ("j", np.int32),
        ("k", np.int32),
        ("partial_cells", np.int32),  # how many are not FULL
        ("first", np.int64),  # where they begin and end in the list
        ("end", np.int64),
        ("volume_mm3", np.float64),  # the sums of the cells' fields
        ("mass_mg", np.float64),
    ]
)

# A part of a structure, in the structure's frame: a trapezoid between two heights.
PRISM = record_type(
    [
        ("lower_z", np.float64),
        ("upper_z", np.float64),
        ("bottom_y", np.float64),
        ("top_y", np.float64),
        ("left_bottom", np.float64),  # the x of each corner
        ("left_top", np.float64),
        ("right_bottom", np.float64),
        ("right_top", np.float64),
        ("share", np.float64),
        ("left_side", np.int64),  # the edge's number, or WALL
        ("right_side", np.int64),
    ]
)
WALL = -1  # in place of an edge that passes the box by: the box's own face

# A box that is still to be added to some curves.
PENDING_BOX = record_type(
    [
        *((f"{end}_{axis}", np.float64) for end in ("lower", "upper") for axis in "xyz"),
        ("depth", np.int64),  # how many times its cell was halved
        ("share", np.float64),  # the structure's, if it is known to fill the box; otherwise zero
        ("pending", np.int64),  # a bit for each of those curves
    ]
)


class CellGrid(NamedTuple):
    """The cells around one structure."""

    nodes_mm: Floats  # (3, nodes): along each axis. The shorter rows are padded
    faces_mm: Floats  # (3, nodes): the voxel face that follows each node
    density_g_cm3: Floats  # of each node's voxel, indexed [x, y, z]
    tilted: bool  # whether the structure has another frame than the grid
    to_structure: Floats  # (3, 3): the grid's frame -> the structure's


class ClippingMemory(NamedTuple):
    """The working memory of one call of a kernel."""

    prisms: Records
    polygons_mm: Floats  # (2, corners, 2): a polygon before and after it is clipped
    solids_mm: Floats  # (2 * MAX_SOLIDS, 4, 3): the first half holds the results
    boxes: Records
    pending: Ints  # for each cell of a block, a bit for each curve that must divide it
    integrals: Floats  # (8,): of the trilinear weight of each of a cell's corners


def new_scratch(prisms: int) -> ClippingMemory:
    """Return working memory for boxes that each meet at most this many prisms."""
    return ClippingMemory(
        prisms=np.empty(prisms, dtype=PRISM),
        polygons_mm=np.empty((2, 16, 2)),
        solids_mm=np.empty((2 * MAX_SOLIDS, 4, 3)),
        boxes=np.empty(8 * (MAX_DEPTH + 1), dtype=PENDING_BOX),
        pending=np.empty(BLOCK_CELLS**3, dtype=np.int64),
        integrals=np.empty(8),
    )


@inlined
def corners_of(image: Floats, i: int, j: int, k: int) -> Corners:
    """Return an image's values at the eight corners of a cell."""
    return (
        image[i, j, k],
        image[i, j, k + 1],
        image[i, j + 1, k],
        image[i, j + 1, k + 1],
        image[i + 1, j, k],
        image[i + 1, j, k + 1],
        image[i + 1, j + 1, k],
        image[i + 1, j + 1, k + 1],
    )


@inlined
def extremes_of(c: Corners) -> tuple[float, float]:
    """Return the least and the greatest of eight values."""
    low_a, low_b = min(c[0], c[1], c[2], c[3]), min(c[4], c[5], c[6], c[7])
    high_a, high_b = max(c[0], c[1], c[2], c[3]), max(c[4], c[5], c[6], c[7])
    return min(low_a, low_b), max(high_a, high_b)


@inlined
def point_in(rows_mm: Floats, row: int) -> Point:
    """Return one row of a table with three columns."""
    return rows_mm[row, 0], rows_mm[row, 1], rows_mm[row, 2]


@inlined
def dot(a: Point, b: Point) -> float:
    """Return the scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def point_at(planes_mm: Floats, i: int, j: int, k: int) -> Point:
    """Return the point where three planes meet, one from each row."""
    return planes_mm[0, i], planes_mm[1, j], planes_mm[2, k]


@inlined
def octant_of(lower: Point, middle: Point, upper: Point, corner: int) -> tuple[Point, Point]:
    """Return the lower and upper corner of the part of a box between one corner and ``middle``."""
    x = (middle[0], upper[0]) if corner & 4 else (lower[0], middle[0])
    y = (middle[1], upper[1]) if corner & 2 else (lower[1], middle[1])
    z = (middle[2], upper[2]) if corner & 1 else (lower[2], middle[2])
    return (x[0], y[0], z[0]), (x[1], y[1], z[1])


@inlined
def centre_of(lower: Point, upper: Point) -> Point:
    """Return the centre of a box."""
    return (lower[0] + upper[0]) / 2, (lower[1] + upper[1]) / 2, (lower[2] + upper[2]) / 2


@inlined
def volume_of(lower: Point, upper: Point) -> float:
    """Return the volume of a box."""
    return (upper[0] - lower[0]) * (upper[1] - lower[1]) * (upper[2] - lower[2])
