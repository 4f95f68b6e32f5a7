"""Rectilinear grids.

Arrays on a grid are indexed [x, y, z] and flattened in C order. Arrays of points hold x, y and z
along their first axis. A cell owns its lower faces and not its upper ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from comerc_frozen.stable import Floats, Ints

MM3_PER_CM3 = 1000.0


@dataclass(frozen=True, eq=False)
class Axis:
    """Cell faces along one axis. Build an evenly spaced one with ``Axis.even``."""

    edges_mm: Floats
    step_mm: float | None = None

    def __post_init__(self) -> None:
        edges_mm = np.array(self.edges_mm, dtype=np.float64)
        if edges_mm.ndim != 1 or edges_mm.size < 2:
            raise ValueError("an axis needs a list of at least two edges")
        if not (np.isfinite(edges_mm).all() and (np.diff(edges_mm) > 0).all()):
            raise ValueError("the edges of an axis must be finite and rising")
        edges_mm.setflags(write=False)
        object.__setattr__(self, "edges_mm", edges_mm)

    @classmethod
    def even(cls, lower_mm: float, step_mm: float, cells: int) -> Self:
        """Cells of equal width, the first one's lower face at ``lower_mm``."""
        return cls(lower_mm + step_mm * np.arange(cells + 1.0), float(step_mm))

    @property
    def cells(self) -> int:
        """Number of cells."""
        return self.edges_mm.size - 1

    @property
    def widths_mm(self) -> Floats:
        """Width of each cell."""
        if self.step_mm is None:
            return np.diff(self.edges_mm)
        return np.full(self.cells, self.step_mm)

    @property
    def centres_mm(self) -> Floats:
        """Centre of each cell."""
        return self.edges_mm[:-1] + 0.5 * self.widths_mm

    def cell_number(self, positions_mm: Floats) -> Floats:
        """The cell of each position, as a whole float; not in [0, cells) where there is none."""
        if self.step_mm is None:
            edges_below = np.searchsorted(self.edges_mm, positions_mm, side="right")
            return edges_below.astype(np.float64) - 1.0
        number: Floats = np.floor((positions_mm - self.edges_mm[0]) / self.step_mm)
        return number


@dataclass(frozen=True, eq=False)
class Grid:
    """Three axes at right angles. Any rotation between two grids belongs to the deformation."""

    axes: tuple[Axis, Axis, Axis]

    @classmethod
    def even(
        cls, lower_mm: Sequence[float], spacing_mm: Sequence[float], shape: Sequence[int]
    ) -> Self:
        """An evenly spaced grid whose lowest corner is at ``lower_mm``."""
        x, y, z = (Axis.even(*axis) for axis in zip(lower_mm, spacing_mm, shape, strict=True))
        return cls((x, y, z))

    @property
    def shape(self) -> tuple[int, int, int]:
        """Number of cells along x, y and z."""
        x, y, z = self.axes
        return x.cells, y.cells, z.cells

    @property
    def size(self) -> int:
        """Number of cells. Also the index that stands for everything outside the grid."""
        return math.prod(self.shape)

    def volumes_cm3(self) -> Floats:
        """Volume of each cell, flattened."""
        x, y, z = (axis.widths_mm for axis in self.axes)
        return (x[:, None, None] * y[:, None] * z).ravel() / MM3_PER_CM3

    def boxes_mm(self, cells: Ints) -> tuple[Floats, Floats]:
        """Lowest corner and widths of the given cells, each of shape (3, cells)."""
        along = list(zip(self.axes, np.unravel_index(cells, self.shape), strict=True))
        return (
            np.stack([axis.edges_mm[index] for axis, index in along]),
            np.stack([axis.widths_mm[index] for axis, index in along]),
        )

    def locate(self, points_mm: Floats) -> Ints:
        """Flat index of the cell that holds each point; ``size`` if outside or not finite."""
        flat = np.zeros(points_mm.shape[1:])
        inside = np.ones(points_mm.shape[1:], dtype=np.bool_)
        with np.errstate(invalid="ignore", over="ignore"):
            for axis, positions_mm in zip(self.axes, points_mm, strict=True):
                number = axis.cell_number(positions_mm)
                inside &= (number >= 0) & (number < axis.cells)
                flat = flat * axis.cells + number
        return np.where(inside, flat, self.size).astype(np.int64)

    def gradient_magnitude(self, values: Floats) -> Floats:
        """Per mm, by central differences; one-sided at the rim, and zero across a single cell."""
        cube = values.reshape(self.shape)
        squares = np.zeros(self.shape)
        for dimension, axis in enumerate(self.axes):
            if axis.cells == 1:
                continue
            index, centres_mm = np.arange(axis.cells), axis.centres_mm
            above, below = np.minimum(index + 1, axis.cells - 1), np.maximum(index - 1, 0)
            slope = cube.take(above, dimension)
            slope -= cube.take(below, dimension)
            slope /= (centres_mm[above] - centres_mm[below]).reshape(-1, *[1] * (2 - dimension))
            slope *= slope
            squares += slope
        return np.sqrt(squares, out=squares).ravel()
