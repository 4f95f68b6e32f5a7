"""Very small displacement-field cases, drawn independently by their number."""

import numpy as np
import SimpleITK as sitk  # noqa: N813
from click.testing import CliRunner

import comerc
from comerc.cli import main

TARGET = comerc.Image(np.zeros((5, 5, 6)), (5.0, 5.0, 5.0), (-4.0, -4.5, -5.0))
HEADER = "dose,density,push,target,prescription"


def draw(number, *, spacing_mm=5.0):
    rng, spacing = np.random.default_rng(number), (spacing_mm,) * 3
    field_mm = rng.uniform(-0.5, 0.5, (2, 2, 2, 3)) + rng.uniform(-1, 1, 3)
    return {
        "dose": comerc.Image(rng.uniform(1.5, 2.0, (3, 3, 4)), spacing),
        "density": comerc.Image(rng.uniform(0.6, 1.2, (3, 3, 4)), spacing),
        "push": comerc.Image(field_mm, (4 * spacing_mm,) * 3, (-spacing_mm / 2,) * 3),
        "prescription_gy": 2,
    }


def write(image, path):
    sitk.WriteImage(image.to_sitk(), str(path))
    return path


def write_table(folder, numbers, name="cases.csv"):
    write(TARGET, folder / "target.mha")
    lines = [HEADER]
    for number in numbers:
        case = draw(number)
        files = [write(case[key], folder / f"{key}{number}.mha").name for key in list(case)[:3]]
        lines.append(",".join([*files, "target.mha", "2"]))
    (folder / name).write_text("\n".join(lines) + "\n")
    return folder / name


def invoke(*words):
    """Run a command in this process."""
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
