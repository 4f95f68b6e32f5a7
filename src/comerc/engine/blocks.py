"""The Python side of the engine: cut a sampling into blocks, and settle undecided points."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from comerc.engine.binning import Faces, encode_grid
from comerc.engine.chains import encode_stages
from comerc.engine.displacement import PushField
from comerc.engine.fields import Field, encode_field
from comerc.engine.kernels import count_rows, merge
from comerc.engine.workspace import LARGEST, MAX_BINS, MAX_STAGES, Singles, new_workspace
from comerc_frozen.counting import (
    BLOCK_POINTS,
    Counts,
    Sampling,
    count_production,
    place,
    require_finite,
)
from comerc_frozen.deformations import Chain
from comerc_frozen.stable import Floats, Ints

TASK_POINTS = 1 << 22  # about a hundredth of a second; a second if all are undecided
TASK_CELLS = 1 << 14
_OUTPUT_ENTRIES = 1 << 18
_TASKS_AHEAD = 2  # for each thread


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """A sampling, with all that its blocks share in the kernels' form."""

    sampling: Sampling
    source: Faces
    target: Faces
    stages: Floats | None
    field: Field | None
    offset_mm: Floats
    points: Singles


class _Scratch(threading.local):
    """Each thread's own memory. A block is copied out of it before it is yielded."""

    def __init__(self) -> None:
        self.workspace = new_workspace()
        self.found = np.empty((_OUTPUT_ENTRIES + MAX_BINS, 3), dtype=np.int64)
        self.doubts = np.empty((2, _OUTPUT_ENTRIES), dtype=np.int64)


_scratch = _Scratch()


def _in_unit_range(values: Floats) -> bool:
    return values.dtype == np.float64 and bool(values.min() >= 0.0 and values.max() <= 1.0)


def _is_ordinary(sampling: Sampling) -> bool:
    """Whether the sampling meets what the error bounds and the unchecked indexing assume."""
    cells, points, shifts = sampling.cells, sampling.points, sampling.shifts
    return (
        cells.size > 0
        and 0 < points.size < LARGEST
        and len(points) == 3
        and shifts.shape == (3, cells.size)
        and _in_unit_range(points)
        and _in_unit_range(shifts)
        and 0 <= cells.min() <= cells.max() < sampling.source.size
        and all(
            max(-axis.edges_mm[0], axis.edges_mm[-1]) < LARGEST
            and (axis.step_mm is None or 1.0 / LARGEST < axis.step_mm < LARGEST)
            for axis in (*sampling.source.axes, *sampling.target.axes)
        )
    )


def prepare(sampling: Sampling) -> Job | None:
    """The job for the kernels; None if the plain counter must take the whole sampling."""
    if not _is_ordinary(sampling):
        return None
    deformation = sampling.deformation
    stages, field, offset_mm = None, None, np.zeros(3)
    if type(deformation) is PushField:
        field = encode_field(deformation)
        if field is None:
            return None
    else:
        if type(deformation) is Chain:
            stages, offset_mm[:] = encode_stages(deformation.stages), deformation.offset_mm
        else:
            stages = encode_stages((deformation,))
        if stages is None or len(stages) > MAX_STAGES:
            return None
        if not (np.abs(np.append(stages, offset_mm)) < LARGEST).all():
            return None
    return Job(
        sampling=sampling,
        source=encode_grid(sampling.source),
        target=encode_grid(sampling.target),
        stages=stages,
        field=field,
        offset_mm=offset_mm,
        points=sampling.points.astype(np.float32, order="C"),
    )


def settle(sampling: Sampling, doubts: Ints) -> Ints:
    """Rows, targets and counts of the undecided points, found by the plain code itself."""
    slots, keys = sampling.target.size + 1, []
    for first in range(0, doubts.shape[1], BLOCK_POINTS):
        rows, numbers = doubts[:, first : first + BLOCK_POINTS]
        boxes_mm = sampling.source.boxes_mm(sampling.cells[rows])
        placed_mm = place(sampling.points[:, numbers], sampling.shifts[:, rows], *boxes_mm)
        images_mm = sampling.deformation(np.ascontiguousarray(placed_mm))
        require_finite(images_mm)
        keys.append(sampling.target.locate(images_mm) + slots * rows)
    pairs, points = np.unique(np.concatenate(keys), return_counts=True)
    return np.array([*np.divmod(pairs, slots), points], dtype=np.int64)


def _count_task(job: Job, first: int, stop: int) -> Iterator[Counts]:
    """The counts of a run of rows: one block, or more if they fill the scratch memory."""
    sampling = job.sampling
    while first < stop:
        found, doubts = _scratch.found, _scratch.doubts
        if doubts.shape[1] < 2 * job.points.shape[1]:
            doubts = np.empty((2, 2 * job.points.shape[1]), dtype=np.int64)
        rows, used, doubted = count_rows(
            _scratch.workspace,
            job.source,
            job.target,
            job.stages,
            job.field,
            job.offset_mm,
            job.points,
            np.array(sampling.cells[first:stop], dtype=np.int64),
            np.array(sampling.shifts[:, first:stop].T, order="C"),
            first,
            found,
            doubts,
        )
        if doubted:
            settled = settle(sampling, doubts[:, :doubted])
            merged = np.empty((3, used + settled.shape[1]), dtype=np.int64)
            yield Counts(*merged[:, : merge(found, used, settled, merged)])
        else:
            yield Counts(*found[:used].T.copy())
        first += rows


def _count_ahead(job: Job, tasks: list[tuple[int, int]], threads: int) -> Iterator[Counts]:
    """Keep a few tasks under way while the caller works, and hand over their blocks in order."""
    pool = ThreadPoolExecutor(threads, thread_name_prefix="comerc-engine")
    running: deque[Future[list[Counts]]] = deque()
    try:
        for task in tasks:
            running.append(pool.submit(list, _count_task(job, *task)))
            if len(running) > _TASKS_AHEAD * threads:
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def count_blocks(sampling: Sampling, *, threads: int) -> Iterator[Counts]:
    """The counts of ``count_production``, in the same order, in blocks of whole rows."""
    job = prepare(sampling)
    if job is None:
        yield from count_production(sampling)
        return
    rows = sampling.cells.size
    step = max(1, min(TASK_CELLS, TASK_POINTS // sampling.points.shape[1]))
    tasks = [(first, min(first + step, rows)) for first in range(0, rows, step)]
    if threads > 1 and len(tasks) > 1:
        # The first row is counted here: if that compiles the kernel, Ctrl-C can interrupt it.
        yield from _count_task(job, 0, 1)
        yield from _count_ahead(job, [(1, step), *tasks[1:]], threads)
    else:
        for task in tasks:
            yield from _count_task(job, *task)
