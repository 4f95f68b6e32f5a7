"""The source's and the target's grids with the cells that the kernels add, or leave out."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comerc.overlaps.workspace import CellPlanes, cell_planes
from comerc.space.boxes import Box
from comerc_frozen.grid import Grid
from comerc_frozen.stable import Floats


class PaddedGrid:
    """A grid as the kernels take it.

    Attributes:
        planes: The planes between its cells.
        shape: The number of cells along each axis, and ``size`` is their product.
        window: Where the grid's own voxels lie among those cells.
    """

    def __init__(self, grid: Grid, edges_mm: list[Floats], firsts: list[int]) -> None:
        """``firsts`` has the grid's own index, which may be negative, of each axis's first cell."""
        self.planes: CellPlanes = cell_planes(edges_mm)
        self.shape = tuple(self.planes.cells.tolist())
        self.size = math.prod(self.shape)
        self._own_shape = grid.shape
        self._own_window: Box = ()
        self.window: Box = ()
        for first, cells, own_cells in zip(firsts, self.shape, grid.shape, strict=True):
            start = max(first, 0)
            stop = max(min(first + cells, own_cells), start)
            self._own_window += (slice(start, stop),)
            self.window += (slice(start - first, stop - first),)

    def pad(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the values of all cells, flattened, from those of the grid's own voxels."""
        padded = np.zeros(self.shape, dtype=values.dtype)
        padded[self.window] = values.reshape(self._own_shape)[self._own_window]
        return padded.ravel()

    def crop(self, values: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Return the values of the grid's own voxels, flattened, with 0 for those left out.

        If ``out`` is given, they are written into it. It must be contiguous and hold only zeros.
        """
        if out is None:
            out = np.zeros(math.prod(self._own_shape), dtype=values.dtype)
        out.reshape(self._own_shape)[self._own_window] = values.reshape(self.shape)[self.window]
        return out


def unpadded(grid: Grid) -> PaddedGrid:
    """Return the grid as it is."""
    return PaddedGrid(grid, [axis.edges_mm for axis in grid.axes], [0, 0, 0])


def unbounded(grid: Grid) -> PaddedGrid:
    """Return the grid with one more cell at each end of each axis, which extends to infinity."""
    edges_mm = [np.concatenate([[-np.inf], axis.edges_mm, [np.inf]]) for axis in grid.axes]
    return PaddedGrid(grid, edges_mm, [-1, -1, -1])


def covering(grid: Grid, box_mm: Floats, step_mm: float, most: int) -> PaddedGrid:
    """Return the cells that meet a box, once the grid has been continued to cover it.

    At most ``most`` cells are added on a side. None of them is narrower than ``step_mm`` or than
    the grid's own narrowest.
    """

    def offsets_mm(gap_mm: float, width_mm: float) -> Floats:
        cells = min(math.ceil(max(gap_mm, 0.0) / width_mm), most)
        return np.cumsum(np.full(cells, max(width_mm, gap_mm / most)))

    rows = []
    firsts = []
    for axis, (low_mm, high_mm) in zip(grid.axes, box_mm, strict=True):
        width_mm = max(step_mm, axis.widths_mm.min())
        below_mm = axis.edges_mm[0] - np.flip(offsets_mm(axis.edges_mm[0] - low_mm, width_mm))
        above_mm = axis.edges_mm[-1] + offsets_mm(high_mm - axis.edges_mm[-1], width_mm)
        edges_mm = np.concatenate([below_mm, axis.edges_mm, above_mm])
        first = max(int(np.searchsorted(edges_mm, low_mm, side="right")) - 1, 0)
        last_edge = int(np.searchsorted(edges_mm, high_mm, side="left"))
        rows.append(edges_mm[first : last_edge + 1])
        firsts.append(first - below_mm.size)
    return PaddedGrid(grid, rows, firsts)
