"""What the headers of MetaImage, NRRD and NIfTI have in common, and the voxels behind them."""

import bz2
import math
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from comerc.errors import InputError
from comerc_frozen.stable import Floats

Encoding: TypeAlias = Literal["raw", "deflate", "bzip2", "text", "hex"]

MAX_HEADER_BYTES = 16_000_000
AT_THE_END = -1  # in place of a number of bytes to skip
RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0])
_SURPLUS_BYTES = 1 << 20  # decompressed past the voxels, to reach the checksum
_MM_PER_UNIT = {
    1000.0: ("m", "meter", "metre"),
    10.0: ("cm", "centimeter", "centimetre"),
    1.0: ("mm", "millimeter", "millimetre", "", "?", "???"),
    0.001: ("um", "\N{GREEK SMALL LETTER MU}m", "micron", "micrometer", "micrometre"),
}


@dataclass(frozen=True, kw_only=True)
class Voxels:
    """Where an image's numbers are, and how they are written."""

    path: Path
    start: int  # the byte at which the encoded data begins
    skip: int = 0  # bytes that precede the first voxel, after decompression
    encoding: Encoding
    dtype: np.dtype[Any]
    shape: tuple[int, ...]  # the fastest axis first
    component_axis: int | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredImage:
    """An image's header, in LPS and mm. The columns of ``direction`` are its three axes.

    Attributes:
        placed_by: The field that gave the axes, for messages.
        vector_frame: Gives the matrix that takes a voxel's components to LPS in mm, or refuses.
        holds_positions: Whether a vector is the point that its voxel goes to, not the way there.
        remarks: What the user is to be told of the header, each to follow the file's name.
    """

    voxels: Voxels
    origin_lps_mm: Floats
    direction: Floats
    spacing_mm: Floats
    placed_by: str
    vector_frame: Callable[[], Floats]
    holds_positions: bool = False
    slope: float = 1.0
    intercept: float = 0.0
    unit: str | None = None
    header: dict[str, str] = field(default_factory=dict)
    remarks: Sequence[str] = ()

    @property
    def size(self) -> tuple[int, ...]:
        """The number of voxels along each axis in space."""
        voxels = self.voxels
        return tuple(n for axis, n in enumerate(voxels.shape) if axis != voxels.component_axis)

    @property
    def components(self) -> int:
        """The number of values in a voxel."""
        axis = self.voxels.component_axis
        return 1 if axis is None else self.voxels.shape[axis]


def mm_per_unit(path: Path, field_name: str, unit: str) -> float:
    """The length of a unit that a header names."""
    word = unit.strip().casefold().removesuffix("s") or unit.strip()
    for length_mm, names in _MM_PER_UNIT.items():
        if word in names:
            return length_mm
    raise InputError(
        f"{path}: its {field_name} gives {unit!r}, which is none of m, cm, mm and um. "
        "Save it with its lengths in millimetres."
    )


def split_steps(steps_mm: Floats) -> tuple[Floats, Floats]:
    """The directions and lengths of a matrix's columns. A column of zeros stays one."""
    lengths_mm = np.sqrt((steps_mm * steps_mm).sum(axis=0))
    return steps_mm / np.where(lengths_mm > 0, lengths_mm, 1.0), lengths_mm


def header_lines(path: Path, stream: BinaryIO) -> Iterator[str]:
    """Lines of text, in UTF-8 or else Windows-1252. The stream stays just behind the last."""
    while raw := stream.readline(MAX_HEADER_BYTES):
        if stream.tell() >= MAX_HEADER_BYTES:
            raise InputError(
                f"{path}: its header does not end within {MAX_HEADER_BYTES:,} bytes. "
                "Check that it is the right file."
            )
        try:
            yield raw.decode("utf-8-sig").rstrip()
        except UnicodeDecodeError:
            yield raw.decode("cp1252", "replace").rstrip()


def data_file(path: Path, field_name: str, named: str) -> Path:
    """The one file that a detached header names."""
    data = path.parent / named
    if os.path.isfile(data):  # noqa: PTH113 - never raises
        return data
    if named.upper().startswith("LIST") or "%" in named:
        raise InputError(
            f"{path}: its {field_name} spreads the voxels over several files. Save it as one."
        )
    raise InputError(f"{path}: its {field_name}, {named!r}, is not there. Copy that file too.")


def read_voxels(voxels: Voxels) -> tuple[NDArray[Any], int]:
    """The array [slice, row, column, component], and how many more values the file holds.

    ITK and pynrrd are not asked: between them they pad a file that was cut short, pass over a
    wrong checksum, turn NaN into zero, and decompress without limit.
    """
    count = math.prod(voxels.shape)
    with voxels.path.open("rb") as stream:
        stream.seek(voxels.start)
        if voxels.encoding == "text":
            stream.seek(max(voxels.skip, 0), os.SEEK_CUR)
            values = np.fromstring(stream.read().replace(b",", b" "), voxels.dtype, sep=" ")
            surplus = values.size - count
            if surplus > 0:  # decimal commas would end here
                raise _too_long(voxels.path)
        else:
            raw, surplus_bytes = _binary(voxels, stream, count * voxels.dtype.itemsize)
            values = np.frombuffer(raw, voxels.dtype, len(raw) // voxels.dtype.itemsize)
            surplus = surplus_bytes // voxels.dtype.itemsize if surplus_bytes > len(b"\r\n") else 0
    if values.size < count:
        raise InputError(
            f"{voxels.path}: it is cut short, with {values.size:,} of {count:,} values. "
            "Export or copy it again."
        )
    array = values.astype(voxels.dtype.newbyteorder("="), copy=False).reshape(voxels.shape[::-1])
    if voxels.component_axis is None:
        return array[..., None], surplus
    return np.moveaxis(array, -1 - voxels.component_axis, -1), surplus


def _binary(voxels: Voxels, stream: BinaryIO, wanted: int) -> tuple[bytes, int]:
    skip = voxels.skip
    if voxels.encoding == "raw":
        length = os.fstat(stream.fileno()).st_size - voxels.start
        skip = max(length - wanted, 0) if skip == AT_THE_END else skip
        stream.seek(skip, os.SEEK_CUR)
        return stream.read(max(min(wanted, length - skip), 0)), length - skip - wanted
    if voxels.encoding == "hex":
        stream.seek(max(skip, 0), os.SEEK_CUR)
        raw, skip = bytes.fromhex("".join(stream.read().decode("ascii").split())), 0
    else:
        raw = _decompressed(voxels, stream.read(), max(skip, 0) + wanted)
    skip = max(len(raw) - wanted, 0) if skip == AT_THE_END else skip
    return raw[skip : skip + wanted], len(raw) - skip - wanted


def _decompressed(voxels: Voxels, packed: bytes, wanted: int) -> bytes:
    """Whole streams, each with its checksum tested, until they have given the wanted bytes."""
    parts, room = [], wanted + _SURPLUS_BYTES
    while packed and room > _SURPLUS_BYTES:
        unpacker = (
            bz2.BZ2Decompressor()
            if voxels.encoding == "bzip2"
            else zlib.decompressobj(32 + zlib.MAX_WBITS)  # with a zlib or a gzip header
        )
        parts.append(unpacker.decompress(packed, room))
        room -= len(parts[-1])
        if not room:
            raise _too_long(voxels.path)
        if not unpacker.eof:
            raise InputError(f"{voxels.path}: it is cut short. Export or copy it again.")
        packed = unpacker.unused_data
    return b"".join(parts)


def _too_long(path: Path) -> InputError:
    return InputError(f"{path}: it holds more values than its header says. Export it again.")
