"""A structure's part of each cell of a grid. It depends on no dose, so it can be stored."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import numpy as np

from comerc.dosimetry.exact import filling
from comerc.dosimetry.exact.prisms import NO_ROOM
from comerc.dosimetry.exact.trapezoids import Trapezoids
from comerc.dosimetry.exact.workspace import (
    BLOCK,
    BLOCK_CELLS,
    CELL,
    FULL,
    CellGrid,
    ClippingMemory,
    Records,
    new_scratch,
)
from comerc.overlaps.threads import Threads
from comerc_frozen.stable import Bools, Floats

_NODES_AT_A_TIME = 1 << 17  # so that they stay in the processor's cache
_USUAL_PRISMS = 1 << 10

Result = TypeVar("Result")


class FilledCells(NamedTuple):
    """The cells that hold some of a structure, and the weights of their corners."""

    cells: Records  # block by block
    blocks: Records
    used_nodes: Bools  # indexed [x, y, z]: the corners of those cells, if they have mass
    # For each used node, as ``filling`` defines them:
    in_voxel_mm3: Floats
    by_volume_mm3: Floats
    by_mass_mg: Floats

    @classmethod
    def of(cls, structure: Trapezoids, grid: CellGrid, threads: Threads) -> Self:
        """Fill the structure slab by slab, and join the slabs in their order."""
        used = np.zeros(grid.density_g_cm3.shape, dtype=np.bool_)
        cells = np.empty(used.size, dtype=CELL)  # what is never written takes no memory
        weights = [np.empty(used.size) for _ in range(3)]
        blocks = []
        cell_count = node_count = 0
        face_weights = np.zeros((3, 1, 1))
        slabs = node_slabs(used.shape)
        filled = threads.each(lambda planes: _filled_slab(structure, grid, planes), slabs)
        for planes, slab in zip(slabs, filled, strict=True):
            cells[cell_count : cell_count + slab.cells.size] = slab.cells
            slab.blocks["first"] += cell_count
            slab.blocks["end"] += cell_count
            blocks.append(slab.blocks)
            cell_count += slab.cells.size
            used[planes] |= slab.used_nodes
            slab.weights[:, 0] += face_weights
            face_weights = slab.weights[:, -1]
            finished = slice(None if planes is slabs[-1] else -1)  # the next slab adds to the face
            is_used = used[planes][finished]
            first = node_count
            node_count += int(np.count_nonzero(is_used))
            for of_used, of_all in zip(weights, slab.weights[:, finished], strict=True):
                of_used[first:node_count] = of_all[is_used]
        all_blocks = np.concatenate(blocks, dtype=BLOCK)
        return cls(cells[:cell_count], all_blocks, used, *(own[:node_count] for own in weights))


class _SlabCells(NamedTuple):
    cells: Records
    blocks: Records
    used_nodes: Bools
    weights: Floats  # indexed [kind of weight, x, y, z]


def node_slabs(shape: tuple[int, ...]) -> list[slice]:
    """Divide the planes of nodes along x between whole blocks. Neighbours share their face."""
    planes, rows, columns = shape
    step = BLOCK_CELLS * max(_NODES_AT_A_TIME // (BLOCK_CELLS * rows * columns), 1)
    return [slice(first, min(first + step + 1, planes)) for first in range(0, planes - 1, step)]


def with_enough_room(attempt: Callable[[ClippingMemory], Result | None]) -> Result:
    """Repeat a kernel's call with more and more scratch memory, until it does not return None."""
    prisms = _USUAL_PRISMS
    while (result := attempt(new_scratch(prisms))) is None:
        prisms *= 8
    return result


def _filled_slab(structure: Trapezoids, grid: CellGrid, planes: slice) -> _SlabCells:
    has_mass = grid.density_g_cm3[planes] > 0

    def attempt(scratch: ClippingMemory) -> tuple[Records, Floats] | None:
        weights = np.zeros((3, *has_mass.shape))
        cells = np.empty(has_mass.size, dtype=CELL)
        found = filling.fill_cells(structure, grid, planes.start, weights, cells, scratch)
        return None if found == NO_ROOM else (cells[:found], weights)

    cells, weights = with_enough_room(attempt)
    used = np.zeros_like(has_mass)
    used[cells["i"] - planes.start, cells["j"], cells["k"]] = True
    used[1:] |= used[:-1].copy()
    used[:, 1:] |= used[:, :-1].copy()
    used[:, :, 1:] |= used[:, :, :-1].copy()
    return _SlabCells(cells, _blocks_of(cells), used & has_mass, weights)


def _blocks_of(cells: Records) -> Records:
    """Return the blocks of some cells that are listed block by block."""
    is_new = np.zeros(cells.size, dtype=np.bool_)
    is_new[:1] = True
    for axis in "ijk":
        places = cells[axis] // BLOCK_CELLS
        is_new[1:] |= places[1:] != places[:-1]
    firsts = np.flatnonzero(is_new)
    blocks = np.empty(firsts.size, dtype=BLOCK)
    for axis in "ijk":
        blocks[axis] = cells[axis][firsts] // BLOCK_CELLS
    blocks["partial_cells"] = np.add.reduceat(cells["kind"] != FULL, firsts, dtype=np.int32)
    blocks["first"] = firsts
    blocks["end"] = np.append(firsts, cells.size)[1:]
    for name in ("volume_mm3", "mass_mg"):
        blocks[name] = np.add.reduceat(cells[name], firsts)
    return blocks
