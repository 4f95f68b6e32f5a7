"""Time a re-irradiation of clinical size, beside Plastimatch doing the nearest job that it can.

The folder holds ``export/``, with two CT series, two RT Doses, two RT Structure Sets and a
deformable registration; ``courses.csv``, the table of its two courses; and ``truth/pull.mha``, the
registration as a field that Plastimatch reads.
"""

import os
import shutil
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from processes import COMERC, Usage, measure_all

TURNS = 11  # single runs on a shared host differ by a third
FRACTIONS = 35
PEER_JOB = "Plastimatch: convert, fill, warp and DVHs"
FIRST_SUM = "`accumulate`, with EQD2 and registration range"

Command = tuple[object, ...]


def _plastimatch_jobs(data: Path) -> dict[str, list[Command]]:
    export = data / "export"
    structures = ("--input", export / "RS.2.dcm")
    filling = ("--output-ss-img", "ss.nrrd", "--output-ss-list", "ss.txt")
    filled = ("--input-ss-img", "ss.nrrd", "--input-ss-list", "ss.txt")
    warp = ("plastimatch", "warp", "--input", export / "RD.1.dcm", "--xf", data / "truth/pull.mha")
    return {
        PEER_JOB: [
            ("plastimatch", "convert", "--input", "ct", "--output-img", "ct.mha"),
            ("plastimatch", "convert", *structures, "--fixed", "ct.mha", *filling),
            (*warp, "--fixed", "ct.mha", "--output-dose-img", "d.mha"),
            ("plastimatch", "dvh", *filled, "--input-dose", "d.mha", "--output-csv", "dvh.csv"),
        ],
        "Plastimatch: the warp alone, onto the field's 3 mm grid": [
            (*warp, "--output-dose-img", "bare.mha")
        ],
    }


def _on_target(data: Path) -> Command:
    """Return the options that all our jobs share."""
    target = data / "export/CT.2.001.dcm"
    return ("--method", "geometric", "--target", target, "--spacing", 3, "--out", "out")


def _remap(data: Path, *options: object) -> Command:
    export = data / "export"
    source = ("--dose", export / "RD.1.dcm", "--ct", export / "CT.1.001.dcm", "--prescription", 60)
    registration = ("--registration", export / "REG.dcm")
    return (*COMERC, "remap", *source, *registration, *_on_target(data), *options)


def _accumulate(data: Path, table: Path, *options: object) -> Command:
    structures = ("--structures", data / "export/RS.2.dcm")
    return (*COMERC, "accumulate", table, *_on_target(data), *structures, *options)


def _remap_jobs(data: Path) -> dict[str, list[Command]]:
    structures = ("--structures", data / "export/RS.2.dcm")
    return {
        "`remap`, without structures or report": [_remap(data, "--no-report")],
        "`remap`, with structures and report": [_remap(data, *structures)],
    }


def _with_column(data: Path, folder: Path, column: str, first_cell: str) -> Path:
    """Write the courses with one more column, filled in the first row. Return its path."""
    header, first, *others = (data / "courses.csv").read_text().splitlines()
    rows = [f"{header},{column}", f"{first},{first_cell}", *(f"{row}," for row in others)]
    table = folder / f"{column}.csv"
    table.write_text("\n".join(rows).replace("export/", f"{data}/export/") + "\n")
    return table


def _sum_jobs(data: Path, folder: Path) -> dict[str, list[Command]]:
    """Return a sum, and then its repeats, each of which changes one thing in it."""

    def job(
        *options: object, table: Path = data / "courses.csv", alpha_beta_gy: float = 3
    ) -> list[Command]:
        assumptions = ("--alpha-beta", alpha_beta_gy, "--registration-error", 2)
        return [_accumulate(data, table, *assumptions, *options, "--overwrite")]

    return {
        FIRST_SUM: job(),
        "Again, with an organ's own `--alpha-beta`": job("--alpha-beta", "SpinalCord=2"),
        "Again, with another `--alpha-beta` for all tissue": job(alpha_beta_gy=2),
        "Again, with a recovery": job(table=_with_column(data, folder, "recovery", "25%")),
        "Again, with a `--metric`": job("--metric", "V20Gy"),
        "Again, with a weight": job(table=_with_column(data, folder, "weight", "0.9")),
    }


def _turn(data: Path, folder: Path) -> dict[str, Usage]:
    """Run each job once. Only a repeated sum finds the files of the jobs before it."""
    usages = {}
    for name, commands in (_plastimatch_jobs(data) | _remap_jobs(data)).items():
        usages[name] = measure_all(commands, folder)
        shutil.rmtree(folder / "out", ignore_errors=True)
    for name, commands in _sum_jobs(data, folder).items():
        usages[name] = measure_all(commands, folder)
    shutil.rmtree(folder / "out")
    return usages


def clinical_lines(data: Path) -> Iterator[str]:
    """Yield the median time and memory of each job, and its ratio to Plastimatch's whole job."""
    if not shutil.which("plastimatch"):
        yield "Skipped: Plastimatch is not installed."
        return
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "ct").mkdir()
        for path in (data / "export").glob("CT.2.*.dcm"):
            shutil.copy(path, folder / "ct")
        _turn(data, folder)  # compiles the kernels, and brings the files into memory
        turns = [_turn(data, folder) for _ in range(TURNS)]
    peer_s = statistics.median(turn[PEER_JOB].wall_s for turn in turns)
    sum_s = statistics.median(turn[FIRST_SUM].wall_s for turn in turns)
    yield "| Job | Time (s) | Relative time | CPU time (s) | Peak memory (GiB) |"
    yield "|---|---|---|---|---|"
    for name in turns[0]:
        wall_s = statistics.median(turn[name].wall_s for turn in turns)
        cpu_s = statistics.median(turn[name].cpu_s for turn in turns)
        peak_gib = statistics.median(turn[name].peak_mib for turn in turns) / 2**10
        relative = f"{wall_s / peer_s:.2f} of Plastimatch's job"
        if name.startswith("Again"):
            relative = f"{wall_s / sum_s:.2f} of the first run"
        yield f"| {name} | {wall_s:.2f} | {relative} | {cpu_s:.1f} | {peak_gib:.2f} |"


def _write_course(data: Path, table: Path, fractions: int) -> None:
    """Write a row for each fraction. Their prescriptions differ, so that each is remapped."""
    export = data / "export"
    files = ",".join(str(export / name) for name in ("RD.1.dcm", "CT.1.001.dcm", "REG.dcm"))
    rows = [
        f"fraction {number},{files},{60 + number / 100},{1 / fractions}"
        for number in range(1, fractions + 1)
    ]
    table.write_text("\n".join(["name,dose,ct,registration,prescription,weight", *rows]) + "\n")


def course_lines(data: Path) -> Iterator[str]:
    """Yield the time and memory of a sum of one fraction, and of a whole course of fractions."""
    yield "| Fractions | Time (s) | Peak memory (GiB) |\n|---|---|---|"
    for fractions in (1, FRACTIONS):
        with tempfile.TemporaryDirectory() as temporary:
            table = Path(temporary, "fractions.csv")
            _write_course(data, table, fractions)
            usage = measure_all([_accumulate(data, table)], Path(temporary))
        yield f"| {fractions} | {usage.wall_s:.1f} | {usage.peak_mib / 2**10:.2f} |"


def compiling_lines(data: Path) -> Iterator[str]:
    """Yield how much longer each job of ``remap`` takes when nothing has been compiled yet."""
    yield "| Job | First run (s) | Second run (s) |\n|---|---|---|"
    for name, (command,) in _remap_jobs(data).items():
        with tempfile.TemporaryDirectory() as temporary:
            uncompiled = ("env", f"NUMBA_CACHE_DIR={temporary}{os.sep}cache", *command)
            first = measure_all([uncompiled], Path(temporary))
            second = measure_all([(*uncompiled, "--overwrite")], Path(temporary))
        yield f"| {name} | {first.wall_s:.1f} | {second.wall_s:.1f} |"
