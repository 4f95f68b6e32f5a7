"""A real Dask scheduler and two worker processes on 127.0.0.1, and failures on them."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace

import pytest
from distributed import Client

from comerc.archive.validation_tasks import measure_all
from comerc.errors import InputError
from comerc.executors import cluster as cluster_module
from comerc.executors import open_executor
from comerc_frozen.lock import formal_root_seed
from support import ROOT, run, wait_until

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def started(*command, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen([sys.executable, "-m", *map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def without_comerc(folder):
    (folder / "hiding").mkdir(exist_ok=True)
    (folder / "hiding/comerc.py").write_text("raise ModuleNotFoundError")
    return os.environ | {"PYTHONPATH": str(folder / "hiding")}


class Cluster:
    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        file = folder / "scheduler.json"
        command = ["dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file]
        self.scheduler = stack.enter_context(started(*command, env=without_comerc(folder)))
        wait_until(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler")
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count, **options):
        command = ["dask", "worker", self.address, *LOOPBACK, "--nthreads", 1, "--no-nanny"]
        command += ["--local-directory", self.folder]
        with Client(self.address, set_as_default=False) as client:
            expected = len(client.nthreads()) + count
            workers = [self.stack.enter_context(started(*command, **options)) for _ in range(count)]
            client.wait_for_workers(expected, timeout=120)
        return workers


@pytest.fixture
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("dask"), stack)


def records_in(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("records/*/*.json")}


def assert_whole(out):
    """Every file under records/ is a whole, right record."""
    for path in out.glob("records/*/*"):
        assert path.read_bytes() == (ROOT / path.relative_to(out)).read_bytes()


def test_nothing_is_lost_or_doubled_when_the_client_and_then_a_worker_are_killed(
    cluster, pristine, tmp_path
):
    workers = cluster.add_workers(2)
    command = ["comerc", "recompute", tmp_path, "--archive", pristine.root, "--sample", 90]
    command += ["--scheduler", cluster.address]
    with started(*command):
        wait_until(lambda: len(records_in(tmp_path)) >= 5, "the first records")
    kept = records_in(tmp_path)

    with started(*command, stdout=subprocess.PIPE, text=True) as client:
        wait_until(lambda: len(records_in(tmp_path)) >= len(kept) + 5, "more records")
        workers[0].kill()
        assert len(records_in(tmp_path)) < 80
        stdout, _ = client.communicate(timeout=300)

    assert (client.returncode, "90 of 90 files byte-identical" in stdout) == (0, True)
    assert kept.items() < records_in(tmp_path).items()
    (finished,) = json.loads((tmp_path / "run_log.json").read_bytes())["runs"]
    assert finished["cases_computed"] == 90 - len(kept)
    assert_whole(tmp_path)


def can_mount():
    return shutil.which("unshare") and run("unshare", "-rm", "true").returncode == 0


@pytest.mark.skipif(not can_mount(), reason="needs a private mount for a small disk")
def test_a_full_disk_leaves_only_whole_records_and_the_run_resumes(
    cluster, pristine, tmp_path, in_process
):
    cluster.add_workers(2)
    options = ["--archive", pristine.root, "--sample", 12, "--scheduler", cluster.address]
    (tmp_path / "disk").mkdir()
    on_small_disk = 'mount -t tmpfs -o size=48k tmpfs disk && "$@"; s=$?; cp -r disk/out .; exit $s'
    command = [sys.executable, "-m", "comerc", "recompute", "disk/out", *options]
    full = run("unshare", "-rm", "sh", "-c", on_small_disk, "sh", *command, cwd=tmp_path)
    assert (full.returncode, "No space left" in full.stderr) == (2, True), full.stderr
    assert "Traceback" not in full.stderr
    assert 0 < len(records_in(tmp_path / "out")) < 12
    assert_whole(tmp_path / "out")

    resumed = in_process("recompute", tmp_path / "out", *options)
    assert (resumed.exit_code, "12 of 12 files byte-identical" in resumed.stdout) == (0, True)


def test_other_frozen_source_is_refused_and_a_lost_scheduler_is_named(cluster, tmp_path):
    cluster.add_workers(1)
    shutil.copytree(ROOT / "source_frozen", tmp_path / "other", copy_function=shutil.copyfile)
    with (tmp_path / "other/comerc_frozen/settings.py").open("a") as module:
        module.write("# edited\n")
    other = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT / "src"), str(tmp_path / "other")])
    }

    with open_executor(scheduler=cluster.address) as executor:
        assert dict(executor.run(abs, [-1, -2, 3])) == {-1: 1, -2: 2, 3: 3}
        with pytest.raises(FileNotFoundError):  # a task's own, and no sign of a lost scheduler
            list(executor.run(os.stat, [tmp_path / "absent"]))
        (bare,) = cluster.add_workers(1, env=without_comerc(tmp_path))
        with pytest.raises(InputError, match="it runs no CoMERC"):
            list(executor.run(time.sleep, [0.1] * 200))
        bare.kill()
        wait_until(lambda: executor._count_workers() == 1, "the scheduler to notice")
        (late,) = cluster.add_workers(1, env=other)
        with pytest.raises(InputError, match="A worker is refused"):
            list(executor.run(time.sleep, [0.1] * 200))
    with pytest.raises(InputError, match=r"worker tcp://127\S+ is refused"):
        open_executor(scheduler=cluster.address).__enter__()

    late.kill()
    late.wait()
    with open_executor(scheduler=cluster.address) as executor:
        results = executor.run(time.sleep, [0.05] * 200)
        next(results)
        cluster.scheduler.kill()
        with pytest.raises(InputError, match="scheduler was lost"):
            list(results)


def test_a_scheduler_without_workers_gets_a_message(cluster, monkeypatch, caplog):
    monkeypatch.setattr(cluster_module, "NO_WORKER_TIMEOUT_S", 0.1)
    with pytest.raises(InputError, match="no worker"):
        open_executor(scheduler=cluster.address).__enter__()
    assert "waiting up to" in caplog.text


@pytest.mark.parametrize("silent", [False, True], ids=["refusing", "silent"])
def test_an_unreachable_scheduler_gets_a_message(silent, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_TIMEOUT_S", 1)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if silent:
            held.listen()
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            open_executor(scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}").__enter__()


def test_a_worker_runs_a_validation_script_that_it_could_not_import(cluster):
    cluster.add_workers(1)
    task = SimpleNamespace(root_seed=formal_root_seed(), case_id="R001-P0001", aim_gy=0.1)
    one = partial(measure_all, "geometric_reference_case", {"one": lambda: task})
    with open_executor(scheduler=cluster.address) as remote, open_executor(workers=1) as local:
        rows = [one(executor, None, lambda *_: None)["one"]["row"] for executor in (remote, local)]
    assert rows[0] == rows[1]
