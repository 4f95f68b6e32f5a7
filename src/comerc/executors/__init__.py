"""Independent tasks, run in this process, in local ones, or on Dask."""

from collections.abc import Iterator
from contextlib import contextmanager

from comerc.errors import InputError
from comerc.executors.local import Executor, InProcess, local_processes, usable_cores


@contextmanager
def open_executor(
    *, workers: int | None = None, scheduler: str | None = None
) -> Iterator[Executor]:
    """Local processes, one a core unless ``workers`` says otherwise, or a Dask scheduler's."""
    if scheduler is not None:
        if workers is not None:
            raise InputError("--workers counts local processes. Leave it out with --scheduler.")
        from comerc.executors.cluster import connect

        with connect(scheduler) as executor:
            yield executor
    elif (workers := workers or usable_cores()) == 1:
        yield InProcess()
    else:
        with local_processes(workers) as executor:
            yield executor
