import shutil
import signal
import sys

import pytest
from click.testing import CliRunner

from archive.copies import Copy, fresh_copy
from comerc.cli import main


@pytest.fixture(scope="session")
def pristine(tmp_path_factory):
    return fresh_copy(tmp_path_factory.mktemp("pristine") / "archive")


@pytest.fixture
def own_python(monkeypatch):
    """The scripts use this Python instead of building an environment."""
    monkeypatch.setenv("COMERC_PYTHON", sys.executable)


@pytest.fixture
def in_process(monkeypatch):
    """Run a command in this process, without the slow check of the archive that precedes it."""

    def invoke(name, *arguments):
        monkeypatch.setattr(f"comerc.cli.{name}.verify_first", lambda _: None)
        return CliRunner().invoke(main, [name, *map(str, arguments)], catch_exceptions=False)

    on_kill = signal.getsignal(signal.SIGTERM)
    yield invoke
    signal.signal(signal.SIGTERM, on_kill)


@pytest.fixture
def archive(pristine, tmp_path):
    return Copy(
        shutil.copytree(pristine.root, tmp_path / "an archive", copy_function=shutil.copyfile)
    )
