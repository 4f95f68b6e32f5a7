"""Arithmetic on vectors of three numbers, for compiled code. Nothing here allocates memory."""

from comerc.lanes import Lanes, lanes
from comerc.overlaps.workspace import Vector, inlined
from comerc_frozen.stable import Floats


@inlined
def column(matrix: Floats, k: int) -> Lanes:
    """Return one column of a matrix that has three rows."""
    return lanes(matrix[0, k], matrix[1, k], matrix[2, k])


@inlined
def combined(columns: tuple[Lanes, Lanes, Lanes], weights: Lanes) -> Lanes:
    """Return the product of a matrix, which is given by its columns, and a vector."""
    product: Lanes = weights[0] * columns[0] + weights[1] * columns[1] + weights[2] * columns[2]
    return product


@inlined
def mix(a: Lanes, b: Lanes, share: float) -> Lanes:
    """Return the point at this share of the way from a to b. It is exactly a if b equals a."""
    return a + share * (b - a)


@inlined
def triple_product(a: Vector | Lanes, b: Vector | Lanes, c: Vector | Lanes) -> float:
    """Return the determinant of the matrix that has these rows, or these columns."""
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1])
        + a[1] * (b[2] * c[0] - b[0] * c[2])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


@inlined
def determinant(m: Floats) -> float:
    """Return the determinant of a 3 x 3 matrix."""
    return triple_product(
        (m[0, 0], m[0, 1], m[0, 2]), (m[1, 0], m[1, 1], m[1, 2]), (m[2, 0], m[2, 1], m[2, 2])
    )


@inlined
def apply(matrix: Floats, x: float, y: float, z: float) -> Vector:
    """Return the image of a point under an affine map, which is given as a 3 x 4 matrix."""
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3],
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3],
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3],
    )
