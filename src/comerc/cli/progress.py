"""Progress, notes and warnings, which all go to standard error."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TextIO, TypeAlias

from comerc.diagnostics import Diagnostic, Reader, grouped
from comerc.errors import printable

OnStep: TypeAlias = Callable[[str, int, int], None]

SILENCE_S = 3.0  # the longest that standard error stays silent while there is work

_line_printers: list[Callable[[str], None]] = []  # of the displays that are open, innermost last


@contextmanager
def progress() -> Iterator[OnStep]:
    """Yield a function to call with the name of a step, the amount done and the step's total.

    A total of 0 announces a step that cannot be counted. A terminal shows the current step as a
    bar. Anywhere else, a line tells of it after every few seconds of silence, and when a counted
    step ends. Both go on by themselves between calls. Counted steps are taken to lie within the
    last one that was announced, which is told of again between them.
    """
    with ExitStack() as stack:
        stream = sys.stderr
        # A copy of the stream stays visible while that of ITK's readers is hidden.
        with suppress(OSError, ValueError):
            if stream.fileno() == 2:
                copy = os.fdopen(os.dup(2), "w", encoding=stream.encoding, errors=stream.errors)
                stream = stack.enter_context(copy)
        display = _bar(stream) if stream.isatty() else _PlainLines(stream).running()
        on_step, print_line = stack.enter_context(display)
        _line_printers.append(print_line)
        stack.callback(_line_printers.pop)
        yield on_step


@contextmanager
def _bar(stream: TextIO) -> Iterator[tuple[OnStep, Callable[[str], None]]]:
    """Show one bar, which is gone at the end. Yield how to move it and how to print above it."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(file=stream)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    bars = Progress(
        *columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False
    )
    with bars:
        current = {"Starting": bars.add_task("Starting", total=None)}
        lock = threading.Lock()

        def move_bar(step: str, done: int, total: int) -> None:
            with lock:
                if step not in current:
                    bars.remove_task(current.popitem()[1])
                    current[step] = bars.add_task(escape(printable(step)), total=total or None)
                bars.update(current[step], completed=done, total=total or None)

        yield move_bar, lambda line: console.out(line, highlight=False)


class _PlainLines:
    """Tells of the current step whenever nothing has been printed for ``SILENCE_S``."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._lock = threading.Lock()
        self._started_s = self._last_line_s = time.monotonic()
        self._announced = self._state = "Starting"

    @contextmanager
    def running(self) -> Iterator[tuple[OnStep, Callable[[str], None]]]:
        """Keep telling until the context ends. Yield how to report a step and to print a line."""
        stop = threading.Event()
        watcher = threading.Thread(target=self._break_silences, args=(stop,), daemon=True)
        watcher.start()
        try:
            yield self._on_step, self._print
        finally:
            stop.set()
            watcher.join()

    def _on_step(self, step: str, done: int, total: int) -> None:
        state = printable(f"{step}: {done:,} of {total:,}" if total else step)
        if not total:
            self._announced = state
        elif total <= done:
            self._print(state)
            state = self._announced
        self._state = state

    def _print(self, line: str) -> None:
        with self._lock:
            self._last_line_s = time.monotonic()
            print(line, file=self._stream, flush=True)

    def _break_silences(self, stop: threading.Event) -> None:
        with suppress(OSError):  # the main thread reports a broken stream when it next writes
            while not stop.wait(self._last_line_s + SILENCE_S - time.monotonic()):
                now_s = time.monotonic()
                if now_s >= self._last_line_s + SILENCE_S:
                    self._print(f"{self._state} ({now_s - self._started_s:.0f} s so far)")


def note(line: str | Diagnostic) -> None:
    """Print a line, or a diagnostic in the command line's words, above any bar."""
    text = printable(line.worded(Reader.COMMAND_LINE) if isinstance(line, Diagnostic) else line)
    if _line_printers:
        _line_printers[-1](text)
    else:
        print(text, file=sys.stderr, flush=True)


class WarningPrinter:
    """Prints each warning once however often it is given, with those of one kind together."""

    def __init__(self) -> None:
        self._printed: list[Diagnostic] = []

    def __call__(self, warnings: Iterable[Diagnostic]) -> None:
        """Print those of the warnings that are new."""
        new = [warning for warning in warnings if warning not in self._printed]
        self._printed += new
        for warning in grouped(new):
            note(f"Warning: {warning.worded(Reader.COMMAND_LINE)}")
