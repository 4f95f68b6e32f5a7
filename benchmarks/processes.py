"""Whole commands, timed from outside: the recompute, start-up, and remap as the grid grows."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

COMERC = (sys.executable, "-m", "comerc")


class Usage(NamedTuple):
    """What a command took."""

    wall_s: float
    peak_mib: float  # of its largest process
    status: int


def measure(*command: object, folder: Path | None = None) -> Usage:
    """Run a command, which must end with a release, an abstention or a match."""
    with tempfile.TemporaryFile("w+") as log:
        started_s = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=log, stderr=log)
        _, raw_status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - started_s
        process.returncode = status = os.waitstatus_to_exitcode(raw_status)
        if status not in (0, 3):
            log.seek(0)
            raise SystemExit(log.read())
    return Usage(wall_s, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), status)


def recompute_lines() -> Iterator[str]:
    """All 760 cases on each engine, verification and comparison included."""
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
    """``comerc --help`` against a bare import of Click, in turns."""
    pairs = [
        (measure(*COMERC, "--help").wall_s, measure(sys.executable, "-c", "import click").wall_s)
        for _ in range(15)
    ]
    ours_s, bare_s = map(statistics.median, zip(*pairs, strict=True))
    yield (
        f"`comerc --help` takes {1000 * ours_s:.0f} ms, {ours_s / bare_s:.2f} times "
        '`python -c "import click"`.'
    )


def _write_waves(folder: Path, side: int) -> None:
    """Smooth waves of dose, density and motion, whose scale does not depend on the grid's size."""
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


def _remap_waves(side: int) -> Usage:
    from concurrent.futures import ProcessPoolExecutor

    with tempfile.TemporaryDirectory() as name:
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
            pool.submit(_write_waves, Path(name), side).result()
        files = [
            "--dose",
            "dose.mha",
            "--ct",
            "ct.mha",
            "--push",
            "field.mha",
            "--target",
            "ct.mha",
        ]
        work = ["--levels", 8, "--prescription", 60, "--tolerance", "max_abs=60", "--out", "out"]
        return measure(*COMERC, "remap", *files, *work, folder=Path(name))


def growth_lines() -> Iterator[str]:
    """The whole of ``comerc remap`` through level 8: its fixed cost, then two tenfold steps."""
    # Imported late, because a child's peak memory starts from its parent's.
    from comerc.case.checks import installed_memory_bytes

    _remap_waves(8)  # compiles the kernels
    yield "| Voxels | Time (s) | Peak memory (MiB) |\n|---|---|---|"
    fixed = _remap_waves(8)
    yield f"| {8**3} | {fixed.wall_s:.1f} | {fixed.peak_mib:.0f} |"
    memory_gib = installed_memory_bytes() / 2**30
    before = None
    for side in (59, 127, 271) if memory_gib >= 12 else (59, 127):  # 271 cubed takes 7 GiB
        usage = _remap_waves(side)
        time_s, peak_mib = f"{usage.wall_s:.1f}", f"{usage.peak_mib:,.0f}"
        if before:
            time_s += f" ({usage.wall_s / before.wall_s:.1f} times)"
            peak_mib += f" ({usage.peak_mib / before.peak_mib:.1f} times)"
        yield f"| {side**3:,} | {time_s} | {peak_mib} |"
        before = usage
