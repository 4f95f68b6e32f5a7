"""The lung case beside SimpleITK and Plastimatch, which interpolate the dose and give no bound."""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import SimpleITK as sitk  # noqa: N813
from processes import COMERC, measure

from comerc_frozen.stable import Floats

# A script of its own, so that it is timed as a whole process like the others.
_SIMPLEITK = """
import sys
import SimpleITK as sitk
dose, push, target = map(sitk.ReadImage, sys.argv[1:4])
pull = sitk.InvertDisplacementField(sitk.Cast(push, sitk.sitkVectorFloat64), 50, 0.01, 0.001, False)
transform = sitk.DisplacementFieldTransform(pull)
warped = sitk.Resample(dose, target, transform, sitk.sitkLinear, 0, sitk.sitkFloat32)
sitk.WriteImage(warped, sys.argv[4])
"""


def _array(path: Path) -> Floats:
    return np.array(sitk.GetArrayFromImage(sitk.ReadImage(str(path))), dtype=np.float64)


def _interpolate(dose: Path, push: Path, target: Path, folder: Path) -> dict[str, float]:
    """Each tool inverts the field and warps the dose to NAME.mha. Returns their times."""
    out = folder / "SimpleITK.mha"
    times_s = {
        "SimpleITK": measure(sys.executable, "-c", _SIMPLEITK, dose, push, target, out).wall_s
    }
    if shutil.which("plastimatch"):
        pull, out = folder / "pull.mha", folder / "Plastimatch.mha"
        steps = (
            ("xf-invert", "--input", push, "--output", pull),
            ("warp", "--input", dose, "--xf", pull, "--output-img", out, "--default-value", 0),
        )
        times_s["Plastimatch"] = sum(
            measure("plastimatch", *step, "--fixed", target).wall_s for step in steps
        )
    return times_s


def lung_lines(data: Path) -> Iterator[str]:
    """Times, and how far each interpolated dose is from ours on the eligible voxels."""
    names = ("dose_inhale", "ct_inhale", "inhale_to_exhale", "ct_exhale")
    dose, ct, push, target = (data.resolve() / f"{name}.mha" for name in names)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = ["--dose", dose, "--ct", ct, "--push", push, "--target", target]
        ours = measure(*COMERC, "remap", *files, "--prescription", 60, "--out", folder / "out")
        if ours.status:
            raise SystemExit(
                "comerc remap abstained on the lung case: there is nothing to compare."
            )
        level = json.loads((folder / "out/certificate.json").read_bytes())["level"]
        dose_gy, mass_g, eligible = (
            _array(folder / f"out/{kind}.mha") for kind in ("dose", "mass", "eligible")
        )
        yield "| Tool | Time (s) | Of our time | RMS difference (Gy) | Largest (Gy) | Energy |"
        yield "|---|---|---|---|---|---|"
        yield f"| CoMERC, released at level {level} | {ours.wall_s:.1f} | 1 | | | |"
        for tool, wall_s in _interpolate(dose, push, target, folder).items():
            theirs_gy = _array(folder / f"{tool}.mha")
            gap_gy, weights_g = (theirs_gy - dose_gy)[eligible > 0], mass_g[eligible > 0]
            rms_gy = np.sqrt(np.average(gap_gy**2, weights=weights_g))
            energy = (theirs_gy * mass_g).sum() / (dose_gy * mass_g).sum() - 1
            yield (
                f"| {tool} | {wall_s:.1f} | {wall_s / ours.wall_s:.2f} | {rms_gy:.2f} "
                f"| {np.abs(gap_gy).max():.1f} | {energy:+.2%} |"
            )
