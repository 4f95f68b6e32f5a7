"""What tests in several folders share."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"not installed: {', '.join(missing)}")


def run(*command, **options):
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=False, timeout=600, **options
    )


def comerc(*arguments, **options):
    """Run the command in a process of its own. It must never end in a traceback."""
    result = run(sys.executable, "-m", "comerc", *arguments, **options)
    assert "Traceback" not in result.stderr, result.stderr
    return result


def wait_until(condition, what, timeout_s=180):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.02)
