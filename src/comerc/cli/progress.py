"""Progress on standard error: a bar on a terminal, an occasional plain line anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from comerc.errors import printable

LINE_INTERVAL_S = 5.0


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Give a function to call with the name of a step, the amount done and its total."""
    if not sys.stderr.isatty():
        last_line_s = time.monotonic()

        def print_line(step: str, done: int, total: int) -> None:
            nonlocal last_line_s
            if done >= total or time.monotonic() - last_line_s >= LINE_INTERVAL_S:
                last_line_s = time.monotonic()
                print(f"{step}: {done:,} of {total:,}", file=sys.stderr, flush=True)

        yield print_line
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TaskID

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bars:
        steps: dict[str, TaskID] = {}

        def move_bar(step: str, done: int, total: int) -> None:
            if step not in steps:
                steps[step] = bars.add_task(escape(step))
            bars.update(steps[step], completed=done, total=total)

        yield move_bar


def note(line: str) -> None:
    """Print a line on standard error; above the bars, while there are any."""
    print(printable(line), file=sys.stderr, flush=True)
