"""The exact mean of an image over each voxel of a grid that lies at an angle to it.

Each voxel is a parallelepiped in the image's frame. The transport's own kernel clips it at the
image's planes, and the shares that it finds weight the image's values.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from comerc.overlaps.entries import Block
from comerc.overlaps.threads import Threads
from comerc.overlaps.transport import Overlaps
from comerc.overlaps.workspace import kernel
from comerc.space.boxes import Box, part_of
from comerc.space.displacement import box_of
from comerc.space.geometry import grid_ends_mm
from comerc_frozen.grid import Grid
from comerc_frozen.stable import Floats

TILE_VOXELS = 20  # along each side of the part of the grid that is clipped at one time
_MARGIN_MM = 1e-6
# The columns of a voxel's totals, in the order of ImageIntegrals.
_SUM, _COVERED, _SUM_ERROR, _SHARE_ERROR = range(4)
_COLUMNS = 4


class ImageIntegrals(NamedTuple):
    """For each voxel of a grid, an image's integral over it and the part that the image covers.

    Both are per unit of the voxel's volume. The errors bound the rounding of each.
    """

    sums: Floats
    covered_shares: Floats
    sum_errors: Floats
    share_errors: Floats


def integrate_image(
    grid: Grid,
    image_grid: Grid,
    grid_to_image: Floats,
    values: NDArray[Any],
    convert: Callable[[NDArray[Any]], Floats],
    threads: int = 1,
) -> ImageIntegrals:
    """Integrate ``convert(values)``, which is constant in each cell of the image, over each voxel.

    ``grid_to_image`` is the 4 x 4 matrix between the two grids' frames. The work goes a tile at a
    time, so that neither the converted image nor all the overlaps are ever held whole.
    """
    totals = np.zeros((*grid.shape, _COLUMNS))

    def integrate_tile(first: tuple[int, ...]) -> None:
        window = tuple(slice(start, start + TILE_VOXELS) for start in first)
        tile = part_of(grid, window)
        under = _cells_meeting(image_grid, box_of(grid_to_image, grid_ends_mm(tile)))
        if under is None:
            return
        converted = np.ascontiguousarray(convert(values[under]))
        ones = np.ones(tile.size)
        overlaps = Overlaps(
            tile, part_of(image_grid, under), grid_to_image, pulls=False, mass_g=ones, dose_gy=ones
        )
        overlaps.clip_all()
        own = np.zeros((tile.size, _COLUMNS))
        for block in overlaps.blocks:
            add_weighted_values(block, converted, own)
        totals[window] = own.reshape(*tile.shape, _COLUMNS)

    firsts = product(*(range(0, count, TILE_VOXELS) for count in grid.shape))
    list(Threads(threads).each(integrate_tile, firsts))
    return ImageIntegrals(*np.moveaxis(totals, -1, 0))


def _cells_meeting(grid: Grid, box_mm: Floats) -> Box | None:
    """Return the window of a grid's cells that holds all that meet a box, or None if none does."""
    window = []
    for axis, (lower_mm, upper_mm) in zip(grid.axes, box_mm, strict=True):
        above, end = np.searchsorted(axis.edges_mm, (lower_mm - _MARGIN_MM, upper_mm + _MARGIN_MM))
        cells = slice(max(int(above) - 1, 0), min(int(end), axis.cells))
        if cells.start >= cells.stop:
            return None
        window.append(cells)
    return tuple(window)


@kernel
def add_weighted_values(block: Block, values: Floats, totals: Floats) -> None:
    """Add each overlap of a block, times its cell's value, to the totals of its voxel.

    The block's cell ranges count the unbounded cell that precedes the image on each axis, and
    ``values`` does not.
    """
    for row in range(block.voxels.size):
        voxel = block.voxels[row]
        entry = block.starts[row]
        ends = block.cell_range[row]
        for i in range(ends[0, 0] - 1, ends[0, 1]):
            for j in range(ends[1, 0] - 1, ends[1, 1]):
                in_column = 0 <= i < values.shape[0] and 0 <= j < values.shape[1]
                for k in range(ends[2, 0] - 1, ends[2, 1]):
                    if in_column and 0 <= k < values.shape[2]:
                        totals[voxel, _SUM] += block.overlaps[entry] * values[i, j, k]
                        totals[voxel, _COVERED] += block.overlaps[entry]
                        totals[voxel, _SUM_ERROR] += block.errors[entry] * values[i, j, k]
                        totals[voxel, _SHARE_ERROR] += block.errors[entry]
                    entry += 1
