"""Who does the work: this process with threads, local processes, or a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import TypeAlias

from comerc.batch.table import Entry
from comerc.engine import fast_counter
from comerc.errors import InputError
from comerc.imaging.itk import native_messages_hidden
from comerc.parallel import Executor, Result, Task, open_executor, usable_cores
from comerc.remapping.case import Case, load_case
from comerc.remapping.identity import case_id, with_seed
from comerc.remapping.run import OnProgress
from comerc_frozen.counting import Counter

OnNote: TypeAlias = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Hand:
    """How a task is to use the process that it runs in. No result depends on it."""

    threads: int
    quiet: bool  # whether it may silence the process's standard error while it reads

    def counter(self) -> Counter:
        """The tuned counter on this task's threads."""
        return fast_counter(threads=self.threads)

    def reading(self) -> AbstractContextManager[None]:
        """Open images inside this."""
        return native_messages_hidden() if self.quiet else nullcontext()

    def load(self, entry: Entry) -> Case:
        """Read and check a case. An error names its row and column."""
        try:
            with self.reading():
                return load_case(entry.options)
        except InputError as error:
            raise InputError(entry.fault(error)) from None

    def load_again(self, entry: Entry, expected_id: str, seed: int) -> Case:
        """The case that was checked before, with its own seed."""
        case = self.load(entry)
        if case_id(case) != expected_id:
            message = "a file changed after it was checked. Run the command again."
            raise InputError(entry.place.fault(message))
        return with_seed(case, seed)


@dataclass(frozen=True, kw_only=True, eq=False)
class Crew:
    """An open executor, and whom to tell how far it is."""

    executor: Executor
    hand: Hand
    on_progress: OnProgress | None
    on_note: OnNote | None

    def run(
        self, step: str | None, function: Callable[[Hand, Task], Result], tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Result]]:
        """Each task with its result, in any order. It counts as done once the caller has it."""
        report = self.on_progress if tasks and step else None
        if report and step:
            report(step, 0, len(tasks))
        try:
            finished = self.executor.run(partial(function, self.hand), tasks)
            for done, pair in enumerate(finished, 1):
                yield pair
                if report and step:
                    report(step, done, len(tasks))
        except MemoryError:
            raise InputError(
                "There is not enough memory. Finished work is kept: run the command again with "
                "fewer --workers, or give a coarser spacing."
            ) from None

    def note(self, text: str) -> None:
        """Pass on a line that the user should not have to wait for."""
        if self.on_note:
            self.on_note(text)


@contextmanager
def open_crew(
    cases: int,
    *,
    workers: int | None,
    scheduler: str | None,
    on_progress: OnProgress | None,
    on_note: OnNote | None,
) -> Iterator[Crew]:
    """With neither ``workers`` nor ``scheduler``, this process and a thread for each core.

    That is safe in any script or notebook, whereas a new process imports ``__main__`` again.
    Workers for which there is no case become threads of the others.
    """
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"--workers is {workers!r}. Give a whole number from 1 up.")
    if scheduler is not None:
        processes, hand = workers, Hand(threads=1, quiet=False)
    elif workers is None:
        processes, hand = 1, Hand(threads=usable_cores(), quiet=False)
    else:
        processes = min(workers, cases)
        hand = Hand(threads=workers // processes, quiet=True)
    with open_executor(workers=processes, scheduler=scheduler) as executor:
        yield Crew(executor=executor, hand=hand, on_progress=on_progress, on_note=on_note)
