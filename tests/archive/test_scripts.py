"""How the shell scripts set themselves up, and what they say when they cannot."""

import os
import signal
import subprocess
import sys

import pytest

from support import ROOT, run, wait_until

pytestmark = pytest.mark.usefixtures("own_python")
SCRIPTS = ["FULL_RECOMPUTE_ALL_CASES.sh", "REPRODUCE_ANALYSES_FROM_RAW.sh"]


def stand_in(path, script):
    """A Python that does something else first."""
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'#!/bin/sh\n{script}\nexec "{sys.executable}" "$@"\n')
    path.chmod(0o755)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_that_is_converted_to_crlf_or_alone_says_so(name, tmp_path):
    content = (ROOT / name).read_bytes()
    for copy, status, cause in [
        (content.replace(b"\n", b"\r\n"), 1, "CRLF"),
        (content, 2, "whole"),
    ]:
        (tmp_path / name).write_bytes(copy)
        result = run("sh", tmp_path / name)
        assert (result.returncode, result.stderr.count("\n")) == (status, 1)
        assert cause in result.stderr


def test_an_emptied_verifier_verifies_nothing(archive):
    (archive / "VERIFY_PACKAGE.py").write_text("")
    result = run("sh", archive / SCRIPTS[0])
    assert (result.returncode, "VERIFY_PACKAGE.py gave no report" in result.stderr) == (1, True)


def test_a_colon_in_the_archives_path_gets_a_message(archive, tmp_path):
    root = archive.root.rename(tmp_path / "08:00")
    result = run("sh", root / SCRIPTS[0])
    assert (result.returncode, "has a colon" in result.stderr) == (2, True)


def test_a_python_without_click_gets_a_message():
    result = run(sys.executable, "-S", "-m", "comerc", "verify")
    assert (result.returncode, "lacks click" in result.stderr) == (2, True)


def test_a_relative_python_survives_the_test_scripts_change_of_folder(tmp_path, monkeypatch):
    stand_in(tmp_path / "bin/python", '[ "$2" = pytest ] && echo started && exit')
    monkeypatch.setenv("COMERC_PYTHON", "bin/python")
    assert run("sh", ROOT / "scripts/test.sh", cwd=tmp_path).stdout == "started\n"


def test_no_cache_is_put_inside_the_archive(archive, tmp_path, monkeypatch):
    stand_in(
        tmp_path / "python",
        '[ "$2" = comerc ] && echo "$PYTHONPYCACHEPREFIX $NUMBA_CACHE_DIR" && exit',
    )
    monkeypatch.setenv("COMERC_PYTHON", str(tmp_path / "python"))
    monkeypatch.setenv("COMERC_CACHE", "cache")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    before, cache = archive.snapshot(), tmp_path / f"comerc-{os.getuid()}"
    assert run("sh", SCRIPTS[0], cwd=archive.root).stdout == f"{cache}/bytecode {cache}\n"
    assert archive.snapshot() == before


def test_an_interrupted_install_leaves_nothing(tmp_path, monkeypatch):
    stand_in(tmp_path / "bin/python3", '[ "$3" = venv ] && : >"$4/begun" && exec sleep 60')
    monkeypatch.delenv("COMERC_PYTHON")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("COMERC_CACHE", str(tmp_path / "cache"))
    with subprocess.Popen(["sh", ROOT / "scripts/python.sh"], start_new_session=True) as process:
        wait_until(lambda: any(tmp_path.glob("cache/*/begun")), "the install to begin", 20)
        os.killpg(process.pid, signal.SIGTERM)
    assert (process.returncode, list((tmp_path / "cache").iterdir())) == (130, [])
