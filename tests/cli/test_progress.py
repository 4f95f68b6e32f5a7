"""Standard error tells of a step that is silent, even while ITK's messages are hidden."""

import sys

from support import run

SCRIPT = """
import threading
from comerc.cli import progress
from comerc.formats.images import native_messages_hidden

told = threading.Event()
print_line = progress._PlainLines._print
progress._PlainLines._print = lambda self, line: (print_line(self, line), told.set())
progress.SILENCE_S = 0.01
with progress.progress() as on_step, native_messages_hidden():
    on_step("Reading", 0, 0)
    on_step("Counting", 1200, 1200)
    for _ in range(2):
        told.clear()
        told.wait(60)
"""


def test_a_silent_step_is_named_and_a_counted_one_ends_with_its_total():
    lines = run(sys.executable, "-c", SCRIPT).stderr.splitlines()
    assert lines[-1].startswith("Reading (")
    assert lines[-1].endswith(" s so far)")
    assert "Counting: 1,200 of 1,200" in lines
