"""The lung case by both methods, beside SimpleITK and Plastimatch, which give no bound."""

import shutil
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import SimpleITK as sitk  # noqa: N813
from processes import COMERC, measure

from comerc_frozen.stable import Floats

TURNS = 5
# Scripts of their own, so that they are timed as whole processes like the others.
_SIMPLEITK = """
import sys
import SimpleITK as sitk
dose, push, target = map(sitk.ReadImage, sys.argv[1:4])
pull = sitk.InvertDisplacementField(sitk.Cast(push, sitk.sitkVectorFloat64), 50, 0.01, 0.001, False)
transform = sitk.DisplacementFieldTransform(pull)
warped = sitk.Resample(dose, target, transform, sitk.sitkLinear, 0, sitk.sitkFloat32)
sitk.WriteImage(warped, sys.argv[4])
sitk.WriteImage(transform.GetDisplacementField(), sys.argv[5]) if sys.argv[5:] else None
"""
_DEMONS = """
import sys
import SimpleITK as sitk
demons = sitk.DemonsRegistrationFilter()
demons.SetNumberOfIterations(50)
demons.SetStandardDeviations(1.0)
fixed, moving = (sitk.ReadImage(path, sitk.sitkFloat32) for path in sys.argv[1:3])
sitk.WriteImage(demons.Execute(fixed, moving), sys.argv[3])
"""

Steps = list[tuple[object, ...]]  # the commands that give one dose


def _array(path: Path) -> Floats:
    return np.array(sitk.GetArrayFromImage(sitk.ReadImage(str(path))), dtype=np.float64)


def _runs(data: Path, folder: Path) -> dict[str, tuple[Steps, Path | None]]:
    """Each run's commands and, if it moves the dose as the first does, the dose that it writes."""
    names = ("dose_inhale", "ct_inhale", "inhale_to_exhale", "ct_exhale")
    dose, ct, push, target = (data.resolve() / f"{name}.mha" for name in names)
    pull, rough_push, rough_pull, warped, inverse, other = (folder / f"{n}.mha" for n in range(6))
    simpleitk = (sys.executable, "-c", _SIMPLEITK, dose, push, target, warped)
    measure(*simpleitk, pull)
    measure(sys.executable, "-c", _DEMONS, ct, target, rough_push)
    measure(sys.executable, "-c", _DEMONS, target, ct, rough_pull)

    def ours(out: str, *words: object, method: str = "geometric") -> Steps:
        case = ("--dose", dose, "--ct", ct, "--target", target, "--prescription", 60)
        saving = ("--no-report", "--overwrite", "--out", folder / out)
        return [(*COMERC, "remap", "--method", method, *case, *words, *saving)]

    tight = ("--tolerance", "max_abs=0.06")
    runs: dict[str, tuple[Steps, Path | None]] = {
        "Geometric, push, to 0.06 Gy": (ours("tight", "--push", push, *tight), None),
        "Geometric, push": (ours("push", "--push", push), folder / "push/dose.mha"),
        "Geometric, pull": (ours("pull", "--pull", pull), None),
        "Geometric, pull, to 0.06 Gy": (ours("pull", "--pull", pull, *tight), None),
        "Geometric, classic Demons, push": (ours("rough", "--push", rough_push), None),
        "Geometric, classic Demons, pull": (ours("rough", "--pull", rough_pull), None),
        "Sampled, push": (
            ours("sampled", "--push", push, method="sampled"),
            folder / "sampled/dose.mha",
        ),
        "SimpleITK": ([simpleitk], warped),
    }
    if shutil.which("plastimatch"):
        steps = (
            ("xf-invert", "--input", push, "--output", inverse),
            ("warp", "--input", dose, "--xf", inverse, "--output-img", other, "--default-value", 0),
        )
        runs["Plastimatch"] = [("plastimatch", *step, "--fixed", target) for step in steps], other
    return runs


def _time_s(name: str, steps: Steps) -> float:
    usages = [measure(*step) for step in steps]
    if any(usage.status for usage in usages):
        raise SystemExit(f"{name} abstained on the lung case: there is nothing to compare.")
    return sum(usage.wall_s for usage in usages)


def lung_lines(data: Path) -> Iterator[str]:
    """Median times, taken in turns, and how far each dose is from the tightest one."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        runs = _runs(data, folder)
        # The first turn compiles the kernels, and is not counted.
        turns = [
            {name: _time_s(name, steps) for name, (steps, _) in runs.items()}
            for _ in range(1 + TURNS)
        ]
        times_s = {name: statistics.median(turn[name] for turn in turns[1:]) for name in runs}
        true_gy, mass_g, eligible = (
            _array(folder / f"tight/{kind}.mha") for kind in ("dose", "mass", "eligible")
        )
        yield "| Run | Time (s) | Times SimpleITK | RMS difference (Gy) | Largest (Gy) | Energy |"
        yield "|---|---|---|---|---|---|"
        for name, (_, written) in runs.items():
            differences = "| |"
            if written:
                dose_gy = _array(written)
                gap_gy = np.abs(dose_gy - true_gy)[eligible > 0]
                rms_gy = np.sqrt(np.average(gap_gy**2, weights=mass_g[eligible > 0]))
                energy = (dose_gy * mass_g).sum() / (true_gy * mass_g).sum() - 1
                differences = f"{rms_gy:.2g} | {gap_gy.max():.2g} | {energy:+.2%}"
            ratio = times_s[name] / times_s["SimpleITK"]
            yield f"| {name} | {times_s[name]:.2f} | {ratio:.1f} | {differences} |"
