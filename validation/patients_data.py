"""OpenKBP's files: which patients there are, their digests, and their arrays.

A patient's CSV lists flat indices into 128 x 128 x 128 voxels, and the values that are not zero.
The three axes run to the back, sideways and to the feet.
"""

import csv
import hashlib
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from comerc.errors import InputError
from comerc_frozen.stable import Floats

COMMIT = "ce625e62f3b04203f22bd9d1634f3e8fb0245e46"
CREDIT = (
    "OpenKBP (ababier/open-kbp at ce625e6, MIT licence): A. Babier, B. Zhang, R. Mahmood, "
    "K. L. Moore, T. G. Purdie, A. L. McNiven and T. C. Y. Chan, Med Phys 48:5549, 2021. Its CTs "
    "are from The Cancer Imaging Archive; its plans were generated, and not delivered."
)
HOW_TO_GET = (
    "Get the data with 'git clone https://github.com/ababier/open-kbp' and "
    f"'git -C open-kbp checkout {COMMIT[:7]}', and give the folder open-kbp."
)
FILES = ("voxel_dimensions.csv", "ct.csv", "dose.csv")
SHAPE = (128, 128, 128)
MAX_FILE_BYTES = 2**26


class Listed(NamedTuple):
    """A row of patients_cohort.csv. A patient that is left out lacks files, and has no digest."""

    patient: str
    folder: str
    sha256: str
    lacks: str


class Scan(NamedTuple):
    """On OpenKBP's axes."""

    spacing_mm: Floats
    ct_numbers: Floats  # about HU + 1024
    dose_gy: Floats


def listing() -> list[Listed]:
    """Every patient of the commit."""
    lines = Path(__file__).with_name("patients_cohort.csv").read_text("utf-8").splitlines()
    return [Listed(**row) for row in csv.DictReader(lines)]


def digest(contents: list[bytes]) -> str:
    """Of a patient's ``FILES``, joined in that order, whatever git did to their line endings."""
    return hashlib.sha256(b"".join(contents).replace(b"\r\n", b"\n")).hexdigest()


def checked_files(data: Path, listed: Listed) -> list[bytes]:
    """A patient's ``FILES``, if they are those that the protocol names."""
    folder, contents = data / "provided-data" / listed.folder / listed.patient, []
    for name in FILES:
        try:
            with (folder / name).open("rb") as stream:
                contents.append(stream.read(MAX_FILE_BYTES))
        except OSError as error:
            raise InputError(f"{folder / name}: {error.strerror}. {HOW_TO_GET}") from error
    if digest(contents) != listed.sha256:
        raise InputError(f"{folder}: its files are not those of the protocol. {HOW_TO_GET}")
    return contents


def _volume(content: bytes) -> Floats:
    indices, values = np.loadtxt(io.BytesIO(content), delimiter=",", skiprows=1, ndmin=2).T
    volume = np.zeros(SHAPE)
    volume.flat[indices.astype(np.int64)] = values
    return volume


def read_scan(contents: list[bytes]) -> Scan:
    """From ``checked_files``."""
    spacing, ct, dose = contents
    return Scan(np.loadtxt(io.BytesIO(spacing)), _volume(ct).clip(0, 4095), _volume(dose))
