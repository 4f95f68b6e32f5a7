"""Spreading kernel calls over threads."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from comerc.overlaps.workspace import Workspace

Task = TypeVar("Task")
Done = TypeVar("Done")
OnProgress = Callable[[str, int, int], None]  # a step's name, the amount done, and its total

QUIET_S = 1.0  # a step that is often brief is reported only once it has taken this long


class Threads:
    """A number of threads, each of which has a workspace of its own."""

    def __init__(self, count: int, on_progress: OnProgress | None = None) -> None:
        self.count = count
        self.on_progress = on_progress
        self._local = threading.local()

    def report(self, step: str, done: int, total: int) -> None:
        """Tell whoever listens how a step advances."""
        if self.on_progress:
            self.on_progress(step, done, total)

    def each(
        self, function: Callable[[Task], Done], tasks: Iterable[Task], step: str = ""
    ) -> Iterator[Done]:
        """Call a function on each task, and yield the results in the order of the tasks.

        If they take long, their progress is reported under the name ``step``. An interruption waits
        only for the tasks that are under way.
        """
        tasks = list(tasks)
        started_s = time.monotonic()
        pool = ThreadPoolExecutor(self.count) if self.count > 1 and len(tasks) > 1 else None
        try:
            results = pool.map(function, tasks) if pool else map(function, tasks)
            for done, result in enumerate(results, 1):
                if step and time.monotonic() - started_s > QUIET_S:
                    self.report(step, done, len(tasks))
                yield result
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)

    def over(
        self, size: int, function: Callable[[int, int], Done], least: int = 4096, step: str = ""
    ) -> list[Done]:
        """Divide ``range(size)`` among the threads, and return each ``function(first, end)``.

        No part has fewer than ``least`` indices, unless it is the only one. A long range has up to
        eight parts for each thread, which evens out the work and keeps scratch arrays small.
        """
        parts = max(1, min(self.count, size // least), min(8 * self.count, size // (32 * least)))
        ends = pairwise(size * part // parts for part in range(parts + 1))
        return list(self.each(lambda pair: function(*pair), ends, step))

    @contextmanager
    def beside(self, function: Callable[[], Done]) -> Iterator[Callable[[], Done]]:
        """Start a function on another thread, if there is one. Yield a way to get its result."""
        if self.count == 1:
            yield function
            return
        with ThreadPoolExecutor(1) as pool:
            yield pool.submit(function).result

    def workspace(self, cells: int = 1) -> "Workspace":
        """Return the calling thread's workspace, with room for a range of this many cells."""
        from comerc.overlaps.workspace import PADDING, new_workspace  # which loads Numba

        work: Workspace | None = getattr(self._local, "work", None)
        if work is None or work.overlaps.size - PADDING < cells:
            work = self._local.work = new_workspace(cells)
        work.cell_range[:] = 0
        work.last_cell[:] = 0
        return work
