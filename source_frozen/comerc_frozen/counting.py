"""The one costly question: how many points of each source cell land in each target cell?

The answer is integers, so it cannot depend on order, threads or vector width. Everything else
follows from it in ``transport``. Any function that gives the same counts may stand in for the
production counter here, or for the reference counter in ``reference``.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from comerc_frozen.grid import Grid
from comerc_frozen.stable import Floats, Ints

# Pushes points of the source's frame, shape (3, n) in mm, to the target's frame.
Deformation: TypeAlias = Callable[[Floats], Floats]

BLOCK_POINTS = 16_384  # small enough that a block's temporary arrays stay in the CPU's cache


@dataclass(frozen=True, kw_only=True, eq=False)
class Sampling:
    """The same unit-cube points in every listed cell, each cell with its own shift."""

    source: Grid
    cells: Ints  # flat source indices; a cell's position in this list is its row
    shifts: Floats  # (3, rows), in [0, 1)
    points: Floats  # (3, points), in [0, 1)
    deformation: Deformation
    target: Grid


class Counts(NamedTuple):
    """``points[i]`` points of row ``rows[i]`` landed in target cell ``targets[i]``.

    The target index ``target.size`` means outside. Rows never fall, within a block or from one
    block to the next, and no pair of row and target appears twice. The order of targets within a
    row and the size of the blocks are the counter's choice and change no result.
    """

    rows: Ints
    targets: Ints
    points: Ints


Counter: TypeAlias = Callable[[Sampling], Iterable[Counts]]


def place(points: Floats, shifts: Floats, lower_mm: Floats, widths_mm: Floats) -> Floats:
    """Shift unit-cube points modulo one and scale them into their cells (section 2.3)."""
    placed = points + shifts
    placed -= np.floor(placed)
    placed *= widths_mm
    placed += lower_mm
    return placed


def require_finite(images_mm: Floats) -> None:
    """No counter may take an undefined image for one that left the target."""
    if not np.isfinite(images_mm).all():
        raise ValueError("the deformation gave a position that is not finite")


def count_production(sampling: Sampling) -> Iterator[Counts]:
    """The production counter: several cells to a block, counted by sorting."""
    per_cell = sampling.points.shape[1]
    step = max(1, BLOCK_POINTS // per_cell)
    slots = sampling.target.size + 1
    for first in range(0, sampling.cells.size, step):
        rows = np.arange(first, min(first + step, sampling.cells.size), dtype=np.int64)
        lower_mm, widths_mm = sampling.source.boxes_mm(sampling.cells[rows])
        placed_mm = place(
            sampling.points[:, None, :],
            sampling.shifts[:, rows, None],
            lower_mm[:, :, None],
            widths_mm[:, :, None],
        )
        images_mm = sampling.deformation(placed_mm.reshape(3, -1))
        require_finite(images_mm)
        keys = (
            sampling.target.locate(images_mm).reshape(rows.size, per_cell) + slots * rows[:, None]
        )
        pairs, points = np.unique(keys, return_counts=True)
        yield Counts(pairs // slots, pairs % slots, points.astype(np.int64))
