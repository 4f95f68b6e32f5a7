"""The compiled functions that Python calls."""

import numpy as np
from numpy.typing import NDArray

from comerc.engine.binning import (
    OUTSIDE,
    UNDECIDED,
    Faces,
    bin_points,
    place_points,
    plan_cell,
    plan_window,
    rank_uneven,
)
from comerc.engine.chains import plan_chain, push_chain
from comerc.engine.compiling import kernel
from comerc.engine.fields import Field, plan_field, push_field
from comerc.engine.histogram import PAIRED, choose_method, emit, tally, unpair
from comerc.engine.workspace import CHUNK, MAX_BINS, Singles, whole
from comerc_frozen.stable import Floats, Ints


@kernel
def count_rows(
    workspace: NDArray[np.void],
    source: Faces,
    target: Faces,
    stages: Floats | None,
    field: Field | None,
    offset_mm: Floats,
    points: Singles,
    cells: Ints,
    shifts: Floats,
    first_row: int,
    found: Ints,
    doubts: Ints,
) -> tuple[int, int, int]:
    """Count the points that float32 can decide, until the cells end or an output may overflow.

    One of ``stages`` and ``field`` is None, and Numba compiles only the other's code. ``found``
    takes rows, targets and counts, and ``doubts`` the row and number of each undecided point.
    Returns how many cells were counted, and how many entries of each output were used.
    """
    work, per_cell = workspace[0], points.shape[1]
    used = doubted = whole(0)
    for index in range(cells.size):
        if used + min(per_cell, MAX_BINS) >= found.shape[0] or doubted + per_cell > doubts.shape[1]:
            return index, used, doubted
        row, planned = first_row + index, False
        plan_cell(work, source, cells[index], shifts, index)
        if stages is not None:
            planned = plan_chain(work, stages)
        if field is not None:
            planned = plan_field(work, field)
        bins = plan_window(work, target, offset_mm) if planned else UNDECIDED
        if bins == UNDECIDED:
            for point in range(per_cell):
                doubts[0, doubted + point], doubts[1, doubted + point] = row, point
            doubted += per_cell
            continue
        if bins == OUTSIDE:
            found[used, 0], found[used, 2] = row, per_cell
            found[used, 1] = target.shape[0] * target.shape[1] * target.shape[2]
            used += 1
            continue
        method = choose_method(bins, per_cell)
        if bins == 1:
            work.histogram[0] = per_cell
        for start in range(0, per_cell if bins > 1 else 0, CHUNK):
            count = min(CHUNK, per_cell - start)
            place_points(work, points, start, count)
            if stages is not None:
                push_chain(work, stages, count)
            if field is not None:
                push_field(work, count)
            for axis in range(3):
                if target.steps_mm[axis] == 0.0:
                    rank_uneven(work, target, axis, count)
            if bin_points(work, bins, count):
                for i in range(count):
                    if work.bins[i] == bins:
                        doubts[0, doubted], doubts[1, doubted] = row, start + i
                        doubted += 1
            tally(work, bins, count, method)
        if method == PAIRED:
            unpair(work, bins)
        used = emit(work, target, row, found, used)
    return cells.size, used, doubted


@kernel
def merge(found: Ints, used: int, settled: Ints, merged: Ints) -> int:
    """Merge two lists of rows, targets and counts, each in rising order. Returns the length."""
    i = length = 0
    for j in range(settled.shape[1] + 1):
        last = j == settled.shape[1]
        row, target = (0, 0) if last else (settled[0, j], settled[1, j])
        while i < used and (
            last or found[i, 0] < row or (found[i, 0] == row and found[i, 1] < target)
        ):
            for column in range(3):
                merged[column, length] = found[i, column]
            i, length = i + 1, length + 1
        if not last:
            merged[0, length], merged[1, length], merged[2, length] = row, target, settled[2, j]
            if i < used and found[i, 0] == row and found[i, 1] == target:
                merged[2, length] += found[i, 2]
                i += 1
            length += 1
    return length
