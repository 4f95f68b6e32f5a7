"""The whole numbers that a DICOM image stores, in any transfer syntax."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import SimpleITK as sitk  # noqa: N813
from numpy.typing import NDArray

from comerc.errors import InputError
from comerc.formats.reading import temporary_folder

if TYPE_CHECKING:
    from pydicom import Dataset

_PLAUSIBLE_GY = (0.01, 1000)  # for the highest dose of a file
_START_OF_FRAME = (0xC0, 0xC1, 0xC2, 0xC3, 0xF7)  # the markers of JPEG and JPEG-LS
_LAYOUT = ("Rows", "Columns", "BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation")


def frame_count(dataset: Dataset) -> int:
    """One where it is not stated."""
    return int(dataset.get("NumberOfFrames") or 1)


def is_lossy(dataset: Dataset) -> bool:
    """Whether the values have been through a compression that changes them."""
    from pydicom import uid

    lossy = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)
    stated = str(dataset.get("LossyImageCompression", "")) == "01"
    return stated or dataset.file_meta.TransferSyntaxUID in lossy


def stored_values(dataset: Dataset, path: Path) -> NDArray[Any]:
    """Indexed [frame, row, column], before any rescaling."""
    from pydicom import uid
    from pydicom.encaps import generate_frames

    if int(dataset.get("SamplesPerPixel") or 1) != 1:
        raise InputError(f"{path}: by its SamplesPerPixel it is in colour. Export its values.")
    if "PixelData" not in dataset:
        raise InputError(f"{path}: it is cut short, or has no PixelData. Copy or export it again.")
    if dataset.BitsStored <= dataset.get("HighBit", 0) < dataset.BitsAllocated:
        raise InputError(
            f"{path}: its HighBit is not one less than its BitsStored, as DICOM demands, so the "
            "scale of its values is in doubt. Export it again."
        )
    syntax = uid.UID(dataset.file_meta.TransferSyntaxUID)
    shape = (frame_count(dataset), int(dataset.Rows), int(dataset.Columns))
    if syntax in (*uid.UncompressedTransferSyntaxes, uid.RLELossless):
        return dataset.pixel_array.reshape(shape)
    if syntax not in (
        *uid.JPEGTransferSyntaxes,
        *uid.JPEGLSTransferSyntaxes,
        *uid.JPEG2000TransferSyntaxes,
    ):
        raise InputError(
            f"{path}: its transfer syntax, {syntax.name}, cannot be decoded. "
            "Export it uncompressed."
        )
    frames = list(generate_frames(dataset.PixelData, number_of_frames=shape[0]))
    if len(frames) != shape[0] or not all(_fits(dataset, frame) for frame in frames):
        raise InputError(
            f"{path}: its compressed frames are damaged, or do not fit its NumberOfFrames, Rows, "
            "Columns and BitsAllocated. Export it again."
        )
    with temporary_folder() as folder:
        planes = [_decoded(dataset, frame, folder / "frame.dcm") for frame in frames]
    return np.reshape(planes, shape)


def _fits(dataset: Dataset, frame: bytes) -> bool:
    """Whether a frame is whole and of the stated size. GDCM may crash on one that is not."""
    from pydicom import uid

    if b"\xff\xd9" not in frame[len(frame) // 2 :]:  # the end marker, which padding may follow
        return False
    rows, columns = int(dataset.Rows), int(dataset.Columns)
    if dataset.file_meta.TransferSyntaxUID in uid.JPEG2000TransferSyntaxes:
        at = frame.find(b"\xff\x4f\xff\x51")  # SOC and SIZ, perhaps inside a JP2 box
        right, bottom, left, top = struct.unpack_from(">4I", frame, at + 8)
        return at >= 0 and (bottom - top, right - left) == (rows, columns)
    at = 2
    while frame[at] == 0xFF and frame[at + 1] not in _START_OF_FRAME:
        at += 1 if frame[at + 1] == 0xFF else 2 + int.from_bytes(frame[at + 2 : at + 4])
    mark, bits, *size = struct.unpack_from(">B3xBHHB", frame, at)
    return mark == 0xFF and 2 <= bits <= dataset.BitsAllocated and size == [rows, columns, 1]


def _decoded(dataset: Dataset, frame: bytes, scratch: Path) -> NDArray[Any]:
    """GDCM, inside SimpleITK, has the decoders that pydicom lacks.

    It is shown a bare picture, so that it neither rescales nor inverts the values.
    """
    from pydicom import Dataset, FileMetaDataset, uid
    from pydicom.encaps import encapsulate

    picture = Dataset()
    picture.file_meta = FileMetaDataset()
    picture.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    picture.SOPClassUID, picture.SOPInstanceUID = uid.SecondaryCaptureImageStorage, "2.25.1"
    picture.SamplesPerPixel, picture.PhotometricInterpretation = 1, "MONOCHROME2"
    for keyword in _LAYOUT:
        picture.add(dataset[keyword])
    picture.PixelData = encapsulate([frame])
    picture.save_as(scratch, enforce_file_format=True)
    return np.asarray(sitk.GetArrayFromImage(sitk.ReadImage(str(scratch), imageIO="GDCMImageIO")))


def in_its_word_order(path: Path, stored: NDArray[Any], scaling: float) -> tuple[NDArray[Any], str]:
    """PS3.5 8.1.1 swaps 16-bit words singly, but files with all four bytes reversed exist too.

    In the wrong order the lowest digits lead, so a dose turns into noise or changes its scale.
    """
    bits, native = stored.astype(np.uint32), stored.dtype.newbyteorder("=")
    readings = {
        "all four bytes reversed": bits.view(native),
        "each 16-bit word swapped": (bits << 16 | bits >> 16).view(native),
    }
    roughness = {order: _roughness(values) for order, values in readings.items()}
    smoother, rougher = sorted(readings, key=roughness.__getitem__)
    plausible = [
        order
        for order, values in readings.items()
        if _PLAUSIBLE_GY[0] <= values.max() * scaling <= _PLAUSIBLE_GY[1]
    ]
    chosen = set(plausible if len(plausible) == 1 else ())
    alike = np.array_equal(readings[smoother], readings[rougher])
    if alike or 2 * roughness[smoother] < roughness[rougher]:
        chosen.add(smoother)
    if len(chosen) == 1:
        (order,) = chosen
        return readings[order], order
    raise InputError(
        f"{path}: programs write big-endian 32-bit doses in two byte orders, and its values do "
        "not show which this is. Export it in little endian."
    )


def _roughness(values: NDArray[Any]) -> float:
    """The mean size of the second differences, against that of the values."""
    bends = sum(np.abs(np.diff(values.astype(np.float32), 2, axis)).sum() for axis in range(3))
    return float(bends / max(np.abs(values.astype(np.float32)).sum(), 1))
