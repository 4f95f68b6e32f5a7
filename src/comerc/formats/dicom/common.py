"""Opening DICOM files as they are found in practice. Only the tags that are needed get parsed.

pydicom is slow to import, so the modules of this folder import it only where they use it.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from comerc.errors import InputError
from comerc.formats.reading import reading
from comerc_frozen.stable import Floats

if TYPE_CHECKING:
    from pydicom import Dataset

PATIENT_TAGS = ("PatientName", "PatientID", "PatientBirthDate", "PatientSex")
STUDY_TAGS = ("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName")
DOSE_TAGS = ("DoseType", "DoseSummationType", "ReferencedRTPlanSequence")

_UNDEFINED_LENGTH = 0xFFFFFFFF
_KINDS = {
    "CT": "a CT image",
    "MR": "an MR image",
    "PT": "a PET image",
    "RTDOSE": "an RT Dose",
    "RTSTRUCT": "an RT Structure Set",
    "REG": "a registration",
}


def is_dicom(path: Path) -> bool:
    """By content: the marker after a preamble, or a first tag of group 2 or 8 without one."""
    with reading(path, "a file"), path.open("rb") as stream:
        return begins_like_dicom(stream.read(132))


def begins_like_dicom(start: bytes) -> bool:
    """Given a file's first 132 bytes."""
    return start[128:] == b"DICM" or start[:2] in (b"\x02\x00", b"\x08\x00", b"\x00\x08")


def open_dataset(path: Path, *, header_only: bool = False) -> Dataset:
    """Parse a file, with or without its preamble and file meta information."""
    from pydicom import dcmread, uid

    dataset = dcmread(path, force=True, stop_before_pixels=header_only)
    if not header_only and _ends_early(dataset):
        raise InputError(f"{path}: it is cut short. Copy or export it again.")
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def _ends_early(dataset: Dataset) -> bool:
    """pydicom takes what there is of a last element, so half the contours could go unnoticed."""
    from pydicom.dataelem import RawDataElement

    last = dataset.get_item(max(dataset.keys()))
    if not isinstance(last, RawDataElement) or last.length == _UNDEFINED_LENGTH:
        return False
    return len(last.value or b"") < last.length


def modality_of(path: Path) -> str:
    """A DICOM file's modality."""
    with reading(path, "DICOM"):
        return str(open_dataset(path, header_only=True).get("Modality", ""))


def headers_in(folder: Path, modality: str) -> Iterator[tuple[Path, Dataset]]:
    """The folder's own DICOM files of one modality. Everything else in it is passed over."""
    with reading(folder, "a folder"):
        paths = sorted(path for path in folder.iterdir() if path.is_file())
    for path in filter(is_dicom, paths):
        with reading(path, "DICOM"):
            header = open_dataset(path, header_only=True)
            wanted = header.get("Modality") == modality
        if wanted:
            yield path, header


def find_object(path: Path, modality: str) -> Path:
    """The file itself if it is of this modality, or the only such file in a folder."""
    kind = _KINDS[modality]
    if path.is_dir():
        found = [file for file, _ in headers_in(path, modality)]
        if len(found) == 1:
            return found[0]
        if not found:
            raise InputError(f"{path}: no file directly in it is {kind}. Name the file to use.")
        listed = ", ".join(file.name for file in found[:6])
        raise InputError(
            f"{path}: {len(found)} files in it are {kind} ({listed}). Name the file to use."
        )
    if not is_dicom(path):
        raise InputError(f"{path}: it is not DICOM. Give {kind} here.")
    if (found_modality := modality_of(path)) != modality:
        found_kind = _KINDS.get(found_modality, f"of modality {found_modality!r}")
        raise InputError(f"{path}: it is {found_kind}. Give {kind} here.")
    return path


def required(dataset: Dataset, keyword: str, path: Path) -> Any:
    """The value of a tag without which the object cannot be used."""
    if keyword not in dataset or dataset[keyword].is_empty:
        raise InputError(f"{path}: it has no {keyword}. Export the whole object again.")
    return dataset[keyword].value


def numbers(dataset: Dataset, keyword: str, path: Path, count: int | None = None) -> Floats:
    """The finite numbers in a required tag."""
    values = np.array(required(dataset, keyword, path), dtype=np.float64, ndmin=1)
    if count not in (None, values.size) or not np.isfinite(values).all():
        raise InputError(
            f"{path}: its {keyword} is not {count or 'a list of'} finite number(s). "
            "Export it again."
        )
    return values


def direction_of(dataset: Dataset, path: Path) -> Floats:
    """Columns: along a row, down a column, and their cross product."""
    row, column = numbers(dataset, "ImageOrientationPatient", path, 6).reshape(2, 3)
    return np.column_stack([row, column, np.cross(row, column)])


def frame_of(dataset: Dataset, keyword: str = "FrameOfReferenceUID") -> str | None:
    """A UID, or None where it is absent or empty."""
    return str(dataset.get(keyword) or "") or None


def inherited_tags(dataset: Dataset) -> Dataset:
    """Patient, study and plan, for a result to take over. Private tags are left behind."""
    from pydicom import Dataset

    tags = Dataset()
    for keyword in (*PATIENT_TAGS, *STUDY_TAGS, *DOSE_TAGS, "StudyInstanceUID"):
        if dataset.get(keyword):
            tags.add(copy.deepcopy(dataset[keyword]))
    _drop_private(tags)
    return tags


def _drop_private(dataset: Dataset) -> None:
    for tag in list(dataset.keys()):  # by tag, so that a private value is never parsed
        if tag.is_private:
            del dataset[tag]
        elif dataset[tag].VR == "SQ":
            for item in dataset[tag].value:
                _drop_private(item)
