"""MetaImage, NRRD and NIfTI files, and images in memory."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk  # noqa: N813
from numpy.typing import NDArray

from comerc.errors import InputError
from comerc.formats import nifti
from comerc.formats.reading import check_size, provenance_of, reading
from comerc.space.geometry import Geometry
from comerc.space.image import Image
from comerc.space.volume import Provenance, Volume

EXTENSIONS = {"mha": ".mha", "nrrd": ".nrrd", "nifti": ".nii.gz"}
_FORMATS = {
    ".mha": "mha",
    ".mhd": "mha",
    ".nrrd": "nrrd",
    ".nhdr": "nrrd",
    ".nii": "nifti",
    ".nii.gz": "nifti",
}
_READERS = {"mha": "MetaImageIO", "nrrd": "NrrdImageIO", "nifti": "NiftiImageIO"}
_HEADER_BYTES = 1 << 16


def format_of(path: Path) -> str | None:
    """The image format that a file's name announces, if any."""
    return next((kind for end, kind in _FORMATS.items() if path.name.lower().endswith(end)), None)


def read_image(path: Path, file_format: str, *, limit: int, vector: bool | None) -> Volume:
    """A scalar image, a displacement field in LPS, or (``vector`` None) whichever it is."""
    name = str(path)
    with reading(path, f"a 3-D {file_format.upper()} image"):
        if file_format == "nifti":
            header = nifti.read_header(path, limit)
        else:
            text = _text_header(path)
        reader = sitk.ImageFileReader()
        reader.SetImageIO(_READERS[file_format])
        reader.SetFileName(name)
        reader.ReadImageInformation()
        size, components = reader.GetSize(), reader.GetNumberOfComponents()
        _check_kind(name, size, components, vector)
        check_size(name, size, limit)
        geometry = Geometry.from_stored(
            name,
            origin_lps_mm=reader.GetOrigin(),
            direction=reader.GetDirection(),
            spacing_mm=reader.GetSpacing(),
            size=size,
        )
        if file_format == "nifti":
            values, files = nifti.read_values(path, header, geometry, bool(vector)), [path]
        else:
            _check_text_header(path, file_format, text, bool(vector))
            values = geometry.from_stored_order(sitk.GetArrayFromImage(reader.Execute()))
            files = [path, *_detached_data(path, text)]
        return Volume(
            values=_real(name, values),
            geometry=geometry,
            provenance=provenance_of(path, files),
            file_format=file_format,
        )


def from_memory(image: Image | sitk.Image, name: str, *, limit: int, vector: bool | None) -> Volume:
    """The same for an image that the caller holds. Its digest covers values and geometry."""
    if isinstance(image, sitk.Image):
        _check_kind(name, image.GetSize(), image.GetNumberOfComponentsPerPixel(), vector)
        image = Image.from_sitk(image)
    array = _real(name, np.asarray(image.array_zyx))
    if array.ndim not in (3, 4) or array.shape[3:] not in ((), (3,)):
        raise InputError(
            f"{name}: its shape is {array.shape}. Give (slices, rows, columns), "
            "or (slices, rows, columns, 3) for a displacement field."
        )
    size = array.shape[2::-1]
    _check_kind(name, size, 3 if array.ndim == 4 else 1, vector)
    check_size(name, size, limit)
    if np.size(image.direction) != 9:
        raise InputError(f"{name}: its direction must be the nine numbers of a 3 x 3 matrix.")
    geometry = Geometry.from_stored(
        name,
        origin_lps_mm=image.origin_lps_mm,
        direction=image.direction,
        spacing_mm=tuple(np.ravel(image.spacing_xyz_mm)),
        size=size,
    )
    digest = hashlib.sha256(f"{array.dtype.str} {array.shape}".encode())
    for part in (*geometry.stored_header(), array):
        digest.update(np.ascontiguousarray(part).data)
    return Volume(
        values=geometry.from_stored_order(array),
        geometry=geometry,
        provenance=Provenance(name=name, sha256=digest.hexdigest()),
    )


def image_bytes(image: Image, file_format: str) -> bytes:
    """The content of a compressed file that holds the image."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "image" + EXTENSIONS[file_format])
        sitk.WriteImage(image.to_sitk(), str(path), useCompression=True)
        return path.read_bytes()


def _real(name: str, values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name}: its values are {values.dtype}. Give real numbers.")
    return values


def _check_kind(name: str, size: tuple[int, ...], components: int, vector: bool | None) -> None:
    if len(size) != 3:
        raise InputError(
            f"{name}: it has {len(size)} dimensions {size}, and which are space is unknown. Save "
            "one 3-D image, or a displacement field as a 3-D image of vectors."
        )
    if vector and components != 3:
        raise InputError(
            f"{name}: it has {components} value(s) a voxel, so it is no displacement field. "
            "Give an image of 3-component vectors in mm."
        )
    if vector is False and components != 1:
        raise InputError(
            f"{name}: it has {components} values a voxel where one is needed. "
            "If it is a displacement field, give it with --push or --pull."
        )


def _text_header(path: Path) -> str:
    with path.open("rb") as stream:
        start = stream.read(_HEADER_BYTES).decode("utf-8", "replace").replace("\r\n", "\n")
    return start.split("\n\n")[0] if start.startswith("NRRD") else start


def _check_text_header(path: Path, file_format: str, text: str, vector: bool) -> None:
    """Refuse what ITK would read without complaint and place wrongly."""
    spacing = r"^(space directions|spacings):" if file_format == "nrrd" else r"^\s*Element(Sp|Si)"
    if not re.search(spacing, text, re.MULTILINE | re.IGNORECASE):
        raise InputError(f"{path}: its header has no voxel spacing. Export it with its geometry.")
    if file_format != "nrrd" or not vector:
        return
    space = re.search(r"^space: *(\S+)", text, re.MULTILINE)
    frame = re.search(r"^measurement frame:(.*)", text, re.MULTILINE)
    turned = frame and not np.allclose(
        np.array(re.findall(r"[-+.\deE]+", frame[1]), float), np.eye(3).ravel()
    )
    if turned or (space and space[1].lower() not in ("left-posterior-superior", "lps")):
        raise InputError(
            f"{path}: its space or measurement frame is not left-posterior-superior, and programs "
            "disagree on what its components then mean. Save the field in LPS."
        )


def _detached_data(path: Path, text: str) -> list[Path]:
    named = re.search(r"^(?:ElementDataFile *=|data ?file:) *(.+?) *$", text, re.MULTILINE)
    if not named or named[1].upper() == "LOCAL":
        return []
    if not (path.parent / named[1]).is_file():
        raise InputError(f"{path}: its voxels are spread over several files. Save it as one.")
    return [path.parent / named[1]]


@contextmanager
def native_messages_hidden() -> Iterator[None]:
    """ITK's readers print their own complaints before they fail; ours says the same once."""
    sys.stderr.flush()
    saved, sink = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(sink, 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(sink)
