"""What an executor is, and those that run on this machine."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from multiprocessing.connection import Connection
from typing import Protocol, TypeVar

from comerc.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")
TASKS_PER_WORKER = 3  # under way at once: enough that a worker never waits for the caller


class Executor(Protocol):
    """Runs tasks that store no result: the caller stores each as it arrives."""

    workers: int

    def run(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Result]]:
        """Yield every task exactly once with its result, in any order.

        The function must be importable and tasks and results picklable. A task's exception is
        raised here. Only a few tasks a worker are under way at once, so memory stays bounded.
        """


def usable_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class InProcess:
    """Runs each task in the caller's process."""

    workers = 1

    def run(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Result]]:
        """In the order given."""
        for task in tasks:
            yield task, function(task)


@contextmanager
def _interrupt_held_back() -> Iterator[None]:
    """A process started in here is deaf to Ctrl-C from birth, before it can choose to be."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _LocalProcesses:
    def __init__(self, pool: ProcessPoolExecutor, workers: int) -> None:
        self._pool = pool
        self.workers = workers

    def run(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Result]]:
        waiting = iter(tasks)
        running: dict[Future[Result], Task] = {}
        try:
            while True:
                for task in islice(waiting, TASKS_PER_WORKER * self.workers - len(running)):
                    with _interrupt_held_back():  # submitting may start a worker
                        running[self._pool.submit(function, task)] = task
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        except BrokenExecutor as error:
            raise InputError(
                "a worker process ended abruptly, perhaps for lack of memory. Finished work is "
                "kept: run the command again, with fewer --workers if need be."
            ) from error


def _follow_the_parent(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and end when it closes the lifeline or is killed."""

    def end_with_it() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_it, daemon=True).start()


@contextmanager
def local_processes(workers: int) -> Iterator[Executor]:
    """An executor on new processes, which end with this one."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, _follow_the_parent, (lifeline,))
    # Left in this order, the workers end at once instead of finishing tasks that nobody awaits.
    with pool, lifeline, held:
        yield _LocalProcesses(pool, workers)
