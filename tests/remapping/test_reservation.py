"""Two runs into one place."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import comerc
from batch.cases import contents, draw, invoke, write_table
from comerc.remapping.reservation import reserved

HOLD = """
import pathlib, sys
from comerc.remapping.reservation import reserved
with reserved(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


def elsewhere(function, *arguments, **options):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *arguments, **options).result()


@pytest.mark.parametrize("command", ["remap", "accumulate", "calibrate"])
def test_the_second_run_is_refused_before_it_reads_anything(tmp_path, command):
    words = {
        "remap": ["--dose", "absent", "--uniform-density", 1, "--prescription", 2],
        "accumulate": ["absent.csv", "--target", "absent"],
        "calibrate": ["absent.csv"],
    }[command]
    (tmp_path / "link").symlink_to(tmp_path)
    with reserved(tmp_path / "out", is_folder=command != "calibrate"):
        done = elsewhere(invoke, command, *words, "--overwrite", "--out", tmp_path / "link/out")
    assert (done.exit_code, "another run is writing" in done.stderr) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["link"]


def test_a_killed_run_keeps_nobody_out(tmp_path, no_figures):
    table, out = write_table(tmp_path, [0]), tmp_path / "out"
    words = ["accumulate", table, "--target", tmp_path / "target.mha", "--workers", 1, "--out", out]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, out], **pipes) as first:
        first.stdout.readline()
        assert "another run" in invoke(*words).stderr
        first.kill()
    assert invoke(*words).exit_code == 0
    assert not list(out.glob(".*"))


def test_a_save_cannot_come_between_anothers_certificate_and_dose(
    tmp_path, monkeypatch, no_figures
):
    first, second = (comerc.remap(**draw(number)) for number in (0, 1))
    first.save(tmp_path / "alone")
    replace, refusals = Path.replace, []

    def interrupted(source, destination):
        if destination.name == "dose.mha" and not refusals:
            refusals.append(None)
            with pytest.raises(comerc.InputError, match="another run"):
                elsewhere(second.save, tmp_path / "out", overwrite=True)
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", interrupted)
    first.save(tmp_path / "out")
    assert refusals
    assert contents(tmp_path / "out") == contents(tmp_path / "alone")


def test_a_run_that_fails_leaves_no_folder(tmp_path):
    done = invoke("accumulate", "absent.csv", "--target", "t", "--out", tmp_path / "new/out")
    assert (done.exit_code, list(tmp_path.iterdir())) == (2, [])
