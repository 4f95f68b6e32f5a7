"""Time whole commands from outside: the recompute, start-up, and remap as the grid grows."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

COMERC = (sys.executable, "-m", "comerc")


class Usage(NamedTuple):
    """The time and memory that a command took, and its exit status."""

    wall_s: float
    cpu_s: float  # user and system time, on all cores
    peak_mib: float  # of its largest process
    status: int


def measure(*command: object, folder: Path | None = None) -> Usage:
    """Run a command and return its usage. Stop unless it succeeds or abstains."""
    with tempfile.TemporaryFile("w+") as log:
        started_s = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=log, stderr=log)
        _, raw_status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - started_s
        process.returncode = status = os.waitstatus_to_exitcode(raw_status)
        if status not in (0, 3):
            log.seek(0)
            raise SystemExit(log.read())
    peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Usage(wall_s, usage.ru_utime + usage.ru_stime, peak_mib, status)


def measure_all(commands: Iterable[Iterable[object]], folder: Path | None = None) -> Usage:
    """Run commands in turn, and return their total times and highest memory. None may abstain."""
    usages = [measure(*command, folder=folder) for command in commands]
    if any(usage.status for usage in usages):
        raise SystemExit("A run abstained, so there is nothing to compare.")
    return Usage(
        wall_s=sum(usage.wall_s for usage in usages),
        cpu_s=sum(usage.cpu_s for usage in usages),
        peak_mib=max(usage.peak_mib for usage in usages),
        status=0,
    )


def recompute_lines() -> Iterator[str]:
    """Yield the time of all 760 cases on each engine, verification and comparison included."""
    with tempfile.TemporaryDirectory() as name:
        measure(*COMERC, "recompute", Path(name, "warm-up"), "--sample", 20)
        fast, frozen = (
            measure(*COMERC, "recompute", Path(name, engine), "--engine", engine)
            for engine in ("fast", "frozen")
        )
    yield "| Engine | Time (s) | Times frozen | Largest process (MiB) |\n|---|---|---|---|"
    for engine, usage in (("frozen", frozen), ("fast", fast)):
        ratio = frozen.wall_s / usage.wall_s
        yield f"| {engine} | {usage.wall_s:.1f} | {ratio:.1f} | {usage.peak_mib:.0f} |"


def startup_lines() -> Iterator[str]:
    """Yield the times of ``comerc --help`` and a tiny remapping, beside those of their imports."""
    pairs = [
        (measure(*COMERC, "--help").wall_s, measure(sys.executable, "-c", "import click").wall_s)
        for _ in range(15)
    ]
    ours_s, bare_s = map(statistics.median, zip(*pairs, strict=True))
    yield (
        f"`comerc --help` takes {1000 * ours_s:.0f} ms, {ours_s / bare_s:.2f} times "
        '`python -c "import click"`.'
    )
    bare = (sys.executable, "-c", "import numba, SimpleITK")
    with _waves(8) as folder:
        pairs = [
            (_remap_waves(folder, "geometric").wall_s, measure(*bare).wall_s) for _ in range(15)
        ]
    ours_s, bare_s = map(statistics.median, zip(*pairs, strict=True))
    yield (
        f"A geometric remapping of 512 voxels takes {ours_s:.2f} s, {ours_s / bare_s:.2f} times "
        f'`python -c "{bare[2]}"`.'
    )


def _write_waves(folder: Path, side: int) -> None:
    """Write a cube with smooth waves of dose, density and motion, of a fixed wavelength."""
    import numpy as np
    import SimpleITK as sitk  # noqa: N813

    z, y, x = 2 * np.indices((side,) * 3, dtype=np.float32)
    arrays = {
        "dose": 30 + 30 * np.sin(x / 40) * np.sin(y / 50) * np.sin(z / 60),
        "ct": (-350 + 400 * np.sin(x / 30) * np.cos(z / 35)).astype(np.int16),
        "field": 4 * np.stack([np.sin(y / 45), np.sin(z / 55), np.sin(x / 65)], axis=-1),
    }
    for name, array in arrays.items():
        image = sitk.GetImageFromArray(array, isVector=array.ndim == 4)
        image.SetSpacing((2.0, 2.0, 2.0))
        sitk.WriteImage(image, str(folder / f"{name}.mha"))


def _remap_waves(folder: Path, method: str) -> Usage:
    files = ["--dose", "dose.mha", "--ct", "ct.mha", "--push", "field.mha", "--target", "ct.mha"]
    work = ["--method", method, "--prescription", 60, "--no-report", "--overwrite", "--out", "out"]
    level_8 = ["--levels", 8, "--tolerance", "max_abs=60"] if method == "sampled" else []
    return measure(*COMERC, "remap", *files, *work, *level_8, folder=folder)


@contextmanager
def _waves(side: int) -> Iterator[Path]:
    from concurrent.futures import ProcessPoolExecutor

    with tempfile.TemporaryDirectory() as name:
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
            pool.submit(_write_waves, Path(name), side).result()
        yield Path(name)


def growth_lines() -> Iterator[str]:
    """Yield the time and memory of ``comerc remap`` by each method, on growing cubes."""
    memory_gib = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    yield "| Voxels | Geometric (s) | Its peak (MiB) | Sampled, level 8 (s) | Its peak (MiB) |"
    yield "|---|---|---|---|---|"
    sides = [8, 59, 127]
    if memory_gib >= 12:
        sides.append(271)  # it takes about 8 GiB
    for side in sides:
        cells = []
        with _waves(side) as folder:
            for method in ("geometric", "sampled"):
                if side in sides[:2]:
                    _remap_waves(folder, method)  # compiles the kernels, and those that refine
                usage = _remap_waves(folder, method)
                cells += [f"{usage.wall_s:.1f}", f"{usage.peak_mib:,.0f}"]
        yield f"| {side**3:,} | {' | '.join(cells)} |"
