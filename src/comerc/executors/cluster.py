"""The executor that runs on a Dask scheduler's workers.

Tasks store nothing and the client stores each result once, so a task that Dask repeats after a
worker's death is never counted twice.
"""

import asyncio
import logging
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from typing import Any

from comerc.errors import InputError
from comerc.executors.local import TASKS_PER_WORKER, Executor, Result, Task
from comerc.version import __version__, code_sha256
from comerc_frozen.lock import formal_root_seed

CONNECT_TIMEOUT_S = 4
NO_WORKER_TIMEOUT_S = 120.0
_LOST_AFTER_S = 10
_POLL_S = 2.0
_LOG = logging.getLogger(__name__)


@cache
def code_identity() -> str:
    """The digests of the package's code, and of the frozen source and protocol."""
    return f"CoMERC {__version__} with code {code_sha256()} and frozen source {formal_root_seed()}"


def _refusal(worker: str, found: str, expected: str) -> InputError:
    return InputError(
        f"{worker} is refused: it runs {found}, and this client {expected}. "
        "Install the same CoMERC on every worker and restart them."
    )


def _checked_call(function: Callable[..., Any], *arguments: Any) -> Callable[[], tuple[str, Any]]:
    """A closure that gives a worker's code identity and, if that is this client's, the result.

    It travels by value with the call packed as bytes. So Dask cannot mistake a tuple for its own
    graph syntax, the scheduler needs no CoMERC, and a worker without it can still answer.
    """
    expected, call = code_identity(), pickle.dumps(partial(function, *arguments))

    def comerc_task() -> tuple[str, Any]:
        try:
            from comerc.executors.cluster import code_identity  # noqa: PLW0406
        except ImportError:
            return "no CoMERC", None
        return code_identity(), pickle.loads(call)() if code_identity() == expected else None

    return comerc_task


class _Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._worker_seen_s = time.monotonic()
        self.workers = 0
        if not self._count_workers():
            _LOG.warning("%s: waiting up to %.0f s for a worker.", address, NO_WORKER_TIMEOUT_S)
        while not self._count_workers():
            time.sleep(0.2)
        self._refuse_other_code()

    def _count_workers(self) -> int:
        self.workers = sum(self._client.nthreads().values())
        if self.workers:
            self._worker_seen_s = time.monotonic()
        elif time.monotonic() - self._worker_seen_s > NO_WORKER_TIMEOUT_S:
            raise InputError(
                f"{self._address}: has had no worker for {NO_WORKER_TIMEOUT_S:.0f} s. Start some "
                f"with 'dask worker {self._address} --nthreads 1' and run the command again."
            )
        return self.workers

    def _refuse_other_code(self) -> None:
        answers = self._client.run(_checked_call(code_identity), on_error="ignore")
        for worker, (found, _) in answers.items():
            if found != code_identity():
                raise _refusal(f"The worker {worker}", found, code_identity())

    def run(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Result]]:
        from distributed import KilledWorker, wait

        waiting = iter(tasks)
        running: dict[Any, Task] = {}
        try:
            while True:
                room = TASKS_PER_WORKER * max(1, self._count_workers()) - len(running)
                for task in islice(waiting, max(0, room)):
                    running[self._client.submit(_checked_call(function, task), pure=False)] = task
                if not running:
                    return
                try:
                    done = wait(list(running), _POLL_S, return_when="FIRST_COMPLETED").done
                except TimeoutError:
                    continue
                for future in done:
                    found, result = future.result()
                    if found != code_identity():  # a worker may join at any time
                        raise _refusal("A worker", found, code_identity())
                    yield running.pop(future), result
        except KilledWorker as error:
            raise InputError(
                f"{self._address}: one task ended every worker that tried it, perhaps for lack of "
                "memory. Finished work is kept: give the workers more and run the command again."
            ) from error
        except (OSError, CancelledError, RuntimeError) as error:
            if any(future.status == "error" for future in running):
                raise  # the task's own exception
            raise InputError(
                f"{self._address}: the scheduler was lost ({type(error).__name__}). Finished work "
                "is kept: restart it and run the command again."
            ) from error


async def _greet(address: str) -> None:
    """Dask waits for ever on a port that accepts and stays silent, so greet it with a deadline."""
    from distributed import Security, comm

    greeting = comm.connect(address, **Security().get_connection_args("client"))
    await (await asyncio.wait_for(greeting, CONNECT_TIMEOUT_S)).close()


@contextmanager
def connect(address: str) -> Iterator[Executor]:
    """An executor on the scheduler's workers, once they are known to run this same code."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask. Install CoMERC with its extra: pip install '.[cluster]'."
        ) from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # failures are reported once, here
    remedy = "Give the address that 'dask scheduler' prints, such as tcp://HOST:8786."
    if not address.strip():
        raise InputError(f"--scheduler: the address is empty. {remedy}")
    try:
        with ThreadPoolExecutor(1) as apart:  # this thread may have a loop, as in a notebook
            apart.submit(asyncio.run, _greet(address)).result()
        client = Client(address, timeout=_LOST_AFTER_S)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{address}: no Dask scheduler answers there. {remedy}") from error
    with client:
        yield _Cluster(client, address)
