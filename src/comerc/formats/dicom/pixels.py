"""Decode the integers that a DICOM image stores, in any transfer syntax."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from comerc.errors import refusal
from comerc.formats.dicom import common
from comerc.formats.reading import temporary_folder
from comerc.space.simpleitk import itk_lock, sitk

if TYPE_CHECKING:
    from pydicom import Dataset

_PLAUSIBLE_MAXIMUM_GY = (0.01, 1000)
_START_OF_FRAME = (0xC0, 0xC1, 0xC2, 0xC3, 0xF7)  # the markers of JPEG and JPEG-LS
_END_OF_IMAGE = b"\xff\xd9"
_START_OF_JPEG_2000 = b"\xff\x4f\xff\x51"  # the markers SOC and SIZ
_PIXEL_DATA_TAG = b"\xe0\x7f\x10\x00"
_LAYOUT = ("Rows", "Columns", "BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation")


def frame_count(dataset: Dataset) -> int:
    """Return the NumberOfFrames, which is 1 where it is not stated."""
    return int(dataset.NumberOfFrames or 1) if common.stored_value(dataset, "NumberOfFrames") else 1


def is_lossy(dataset: Dataset) -> bool:
    """Return whether the pixels have been through a compression that changes their values."""
    from pydicom import uid

    lossy_syntaxes = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)
    is_stated = common.text_of(dataset, "LossyImageCompression").strip() == "01"
    return is_stated or dataset.file_meta.TransferSyntaxUID in lossy_syntaxes


def plain_values(header: Dataset, content: bytes, path: Path) -> NDArray[Any] | None:
    """Return what ``stored_values`` would, if the file is the usual kind of slice, or else None.

    That is one frame of uncompressed little-endian 16-bit words, which directly follows the header
    and ends the file. ``content`` is the whole file. This is five times as fast as pydicom.
    """
    from pydicom import uid

    if not hasattr(header, "header_bytes"):  # it is that of one frame of an enhanced image
        return None
    syntax = header.file_meta.TransferSyntaxUID
    if syntax not in (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian):
        return None
    keywords = (*_LAYOUT, "SamplesPerPixel")
    if frame_count(header) != 1 or any(
        common.stored_value(header, key) is None for key in keywords
    ):
        return None
    rows, columns, allocated, bits, high_bit, is_signed, samples = (
        int(common.numbers(header, keyword, path)[0]) for keyword in keywords
    )
    if (allocated, high_bit, samples) != (16, bits - 1, 1) or bits > 16 or is_signed > 1:
        return None
    length = 2 * rows * columns
    representation = b"OW\0\0" if syntax == uid.ExplicitVRLittleEndian else b""
    opening = _PIXEL_DATA_TAG + representation + struct.pack("<I", length)
    start = header.header_bytes + len(opening)
    if content[header.header_bytes : start] != opening or len(content) != start + length:
        return None
    words = np.frombuffer(content, "<i2" if is_signed else "<u2", offset=start)
    if bits < 16:  # the other bits may hold anything (PS3.5 8.1.1)
        words = words << (16 - bits) >> (16 - bits)
    return words.reshape(1, rows, columns)


def stored_values(dataset: Dataset, path: Path) -> NDArray[Any]:
    """Return the pixels, indexed [frame, row, column], before any rescaling."""
    from pydicom import uid
    from pydicom.encaps import generate_frames

    _check_layout(dataset, path)
    syntax = uid.UID(dataset.file_meta.TransferSyntaxUID)
    shape = (frame_count(dataset), int(dataset.Rows), int(dataset.Columns))
    if syntax in (*uid.UncompressedTransferSyntaxes, uid.RLELossless):
        return dataset.pixel_array.reshape(shape)
    if syntax not in (
        *uid.JPEGTransferSyntaxes,
        *uid.JPEGLSTransferSyntaxes,
        *uid.JPEG2000TransferSyntaxes,
    ):
        raise refusal(
            "transfer_syntax_unsupported",
            "{file}: its transfer syntax, {syntax}, cannot be decoded. Export it uncompressed.",
            file=path,
            syntax=syntax.name,
        )
    frames = list(generate_frames(dataset.PixelData, number_of_frames=shape[0]))
    if len(frames) != shape[0] or not all(_is_intact(dataset, frame) for frame in frames):
        raise refusal(
            "compressed_frames_damaged",
            "{file}: its compressed frames are damaged, or do not fit its NumberOfFrames, Rows, "
            "Columns and BitsAllocated. Export it again.",
            file=path,
        )
    with temporary_folder() as folder:
        planes = [_decompress(dataset, frame, folder / "frame.dcm") for frame in frames]
    return np.reshape(planes, shape)


def _check_layout(dataset: Dataset, path: Path) -> None:
    """Refuse pixels that are absent, in colour, or stored in the upper bits of their words."""
    if int(dataset.get("SamplesPerPixel") or 1) != 1:
        raise refusal(
            "dicom_in_colour",
            "{file}: by its SamplesPerPixel it is in colour. Export its values.",
            file=path,
        )
    if "PixelData" not in dataset:
        raise refusal(
            "pixel_data_missing",
            "{file}: it is cut short, or has no PixelData. Copy or export it again.",
            file=path,
        )
    if dataset.BitsStored <= dataset.get("HighBit", 0) < dataset.BitsAllocated:
        raise refusal(
            "high_bit_inconsistent",
            "{file}: its HighBit is not one less than its BitsStored, as DICOM demands, so the "
            "scale of its values is uncertain. Export it again.",
            file=path,
        )


def _is_intact(dataset: Dataset, frame: bytes) -> bool:
    """Return whether a compressed frame is complete and has the size that the header states.

    GDCM may crash on a frame that is not.
    """
    from pydicom import uid

    if _END_OF_IMAGE not in frame[len(frame) // 2 :]:  # padding may follow the marker
        return False
    rows = int(dataset.Rows)
    columns = int(dataset.Columns)
    if dataset.file_meta.TransferSyntaxUID in uid.JPEG2000TransferSyntaxes:
        offset = frame.find(_START_OF_JPEG_2000)  # it may lie inside a JP2 box
        right, bottom, left, top = struct.unpack_from(">4I", frame, offset + 8)
        return offset >= 0 and (bottom - top, right - left) == (rows, columns)
    offset = 2
    while frame[offset] == 0xFF and frame[offset + 1] not in _START_OF_FRAME:
        if frame[offset + 1] == 0xFF:  # a fill byte
            offset += 1
        else:  # another segment, which states its own length
            offset += 2 + int.from_bytes(frame[offset + 2 : offset + 4])
    marker, bits, *size = struct.unpack_from(">B3xBHHB", frame, offset)
    return marker == 0xFF and 2 <= bits <= dataset.BitsAllocated and size == [rows, columns, 1]


@itk_lock()
def _decompress(dataset: Dataset, frame: bytes, scratch_file: Path) -> NDArray[Any]:
    """Decode one frame with GDCM, which SimpleITK contains and which has decoders pydicom lacks.

    The frame is wrapped in a bare picture, so that GDCM neither rescales nor inverts its values.
    """
    from pydicom import Dataset, FileMetaDataset, uid
    from pydicom.encaps import encapsulate

    picture = Dataset()
    picture.file_meta = FileMetaDataset()
    picture.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    picture.SOPClassUID = uid.SecondaryCaptureImageStorage
    picture.SOPInstanceUID = "2.25.1"
    picture.SamplesPerPixel = 1
    picture.PhotometricInterpretation = "MONOCHROME2"
    for keyword in _LAYOUT:
        picture.add(dataset[keyword])
    picture.PixelData = encapsulate([frame])
    picture.save_as(scratch_file, enforce_file_format=True)
    image = sitk.ReadImage(str(scratch_file), imageIO="GDCMImageIO")
    return np.asarray(sitk.GetArrayFromImage(image))


def resolve_word_order(
    path: Path, stored: NDArray[Any], scaling_gy: float
) -> tuple[NDArray[Any], str]:
    """Return the values of a big-endian 32-bit dose, and in words the byte order that it has.

    PS3.5 8.1.1 swaps each 16-bit word, but some programs reverse all four bytes. In the wrong order
    the lowest digits lead, so the dose turns into noise or changes its scale. The reading that is
    much smoother, or that alone has a plausible maximum, is taken. If these two tests disagree, or
    neither decides, the file is refused.
    """
    bits = stored.astype(np.uint32)
    native_type = stored.dtype.newbyteorder("=")
    readings = {
        "all four bytes reversed": bits.view(native_type),
        "each 16-bit word swapped": (bits << 16 | bits >> 16).view(native_type),
    }
    low_gy, high_gy = _PLAUSIBLE_MAXIMUM_GY
    plausible = [
        order
        for order, values in readings.items()
        if low_gy <= values.max() * scaling_gy <= high_gy
    ]
    supported = set(plausible) if len(plausible) == 1 else set()
    roughness = {order: _roughness(values) for order, values in readings.items()}
    smoother, rougher = sorted(readings, key=roughness.__getitem__)
    are_equal = np.array_equal(readings[smoother], readings[rougher])
    if are_equal or 2 * roughness[smoother] < roughness[rougher]:
        supported.add(smoother)
    if len(supported) != 1:
        raise refusal(
            "word_order_unknown",
            "{file}: programs write big-endian 32-bit doses in two byte orders, and its values do "
            "not show which this is. Export it in little endian.",
            file=path,
        )
    (order,) = supported
    return readings[order], order


def _roughness(stored: NDArray[Any]) -> float:
    """Return the size of an image's second differences, relative to the size of its values."""
    values = stored.astype(np.float32)
    second_differences = sum(np.abs(np.diff(values, 2, axis)).sum() for axis in range(3))
    return float(second_differences / max(np.abs(values).sum(), 1))
