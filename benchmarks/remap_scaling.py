"""Time and peak memory of the whole ``comerc remap`` command as the dose grid grows.

    python benchmarks/remap_scaling.py [--pull] MILLIONS_OF_VOXELS... [OPTIONS OF REMAP]

Each case has a dose, a CT, a displacement field and a target CT on one cubic grid of 2 mm voxels.
Every size does the same work for each voxel: levels 4 and 8, then the files and the report.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def write_case(folder: Path, side: int) -> None:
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


def measure(side: int, options: list[str]) -> tuple[float, float, float]:
    """Elapsed seconds, CPU seconds and peak MiB of one run in a process of its own."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
            pool.submit(write_case, folder, side).result()
        words = ["--dose", "dose.mha", "--ct", "ct.mha", "--target", "ct.mha", "--levels", "8"]
        words += ["--prescription", "60", "--tolerance", "max_abs=60", "--out", "out", *options]
        started_s = time.monotonic()
        with (folder / "log").open("w") as log:
            command = [sys.executable, "-m", "comerc", "remap", *words]
            process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
        if os.waitstatus_to_exitcode(status) not in (0, 3):
            sys.exit((folder / "log").read_text())
    per_mib = 2**20 if sys.platform == "darwin" else 2**10
    return time.monotonic() - started_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / per_mib


def main() -> None:
    """Print one row a size, with ratios to the first."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", type=float, nargs="+")
    parser.add_argument("--pull", action="store_true", help="invert the field first")
    arguments, passed_on = parser.parse_known_args()
    options = ["--pull" if arguments.pull else "--push", "field.mha", *passed_on]
    measure(8, options)  # compiles the kernels
    print("".join(f"{name:>22}" for name in ("voxels", "elapsed s", "CPU s", "peak MiB")))
    first = None
    for millions in arguments.millions:
        side = round((1e6 * millions) ** (1 / 3))
        row = (side**3, *measure(side, options))
        first = first or row
        cells = (
            f"{value:,.0f} (x{value / base:.1f})" for value, base in zip(row, first, strict=True)
        )
        print("".join(f"{cell:>22}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
