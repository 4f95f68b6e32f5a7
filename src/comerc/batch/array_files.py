"""NumPy archives (.npz) whose arrays are used in place, so that only what is needed is read."""

import math
import mmap
import os
import struct
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Arrays: TypeAlias = dict[str, NDArray[Any]]

_DAMAGED = (
    *(OSError, EOFError, RuntimeError, ValueError, zipfile.error, zlib.error, struct.error),
    *(SyntaxError, TokenError, TypeError),  # of NumPy, if an array's header is damaged
)
_ALIGNMENT = 64  # bytes. NumPy pads an array's header to a multiple of this
_LOCAL_HEADER = struct.Struct("<26xHH")  # of a member: the sizes of its name and its extra fields
_EXTRA_FIELD = struct.Struct("<HH")  # its kind, and the size of its data
_PADDING_KIND = 0xD935
_ZIP64_FIELD_BYTES = 20


class _Member(NamedTuple):
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    offset: int  # of its values in the file


def write_arrays(stream: BinaryIO, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write an archive in which each array is aligned and uncompressed. Doses hardly compress."""
    with zipfile.ZipFile(stream, "w") as archive:
        archive.comment = b"%d" % len(arrays)  # a damaged directory can hide some of them
        for name, given in arrays.items():
            values = np.asarray(given, order="C")
            info = zipfile.ZipInfo(f"{name}.npy")
            before = _LOCAL_HEADER.size + len(info.filename) + _EXTRA_FIELD.size
            padding = -(stream.tell() + before + _ZIP64_FIELD_BYTES) % _ALIGNMENT
            info.extra = _EXTRA_FIELD.pack(_PADDING_KIND, padding) + bytes(padding)
            with archive.open(info, "w", force_zip64=True) as member:
                header = np.lib.format.header_data_from_array_1_0(values)
                np.lib.format.write_array_header_1_0(member, header)
                member.write(values.reshape(-1).view(np.uint8).data)


@dataclass(frozen=True)
class ArrayFile:
    """An archive that ``write_arrays`` wrote. It holds no file open."""

    path: Path
    stamp: tuple[int, int]  # the file's size, and the time of its last change
    members: dict[str, _Member]

    @classmethod
    def opened(cls, path: Path, *, verify: bool) -> Self | None:
        """Find the arrays, or return None if it is damaged. ``verify`` checks all their bytes."""
        try:
            content, stamp = _mapped(path)
            with zipfile.ZipFile(path) as archive:
                members = {
                    info.filename.removesuffix(".npy"): _member(archive, info, content, verify)
                    for info in archive.infolist()
                }
        except _DAMAGED:
            return None
        return cls(path, stamp, members) if archive.comment == b"%d" % len(members) else None

    def arrays(self) -> Arrays | None:
        """Return the arrays, or None if the file has been changed or removed since it was opened.

        They take memory only where they are read, and only for as long as one of them is held.
        Writing to them does not change the file.
        """
        try:
            content, stamp = _mapped(self.path)
        except _DAMAGED:
            return None
        if stamp != self.stamp:
            return None
        return {
            name: np.frombuffer(content, dtype, math.prod(shape), offset).reshape(shape)
            for name, (dtype, shape, offset) in self.members.items()
        }


def _mapped(path: Path) -> tuple[mmap.mmap, tuple[int, int]]:
    with path.open("rb", buffering=0) as stream:
        status = os.fstat(stream.fileno())
        content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
    return content, (status.st_size, status.st_mtime_ns)


def _member(
    archive: zipfile.ZipFile, info: zipfile.ZipInfo, content: mmap.mmap, verify: bool
) -> _Member:
    sizes = _LOCAL_HEADER.unpack_from(content, info.header_offset)
    start = info.header_offset + _LOCAL_HEADER.size + sum(sizes)
    if verify and zlib.crc32(memoryview(content)[start : start + info.file_size]) != info.CRC:
        raise ValueError("its checksum is wrong")
    with archive.open(info) as stream:
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        return _Member(dtype, shape, start + stream.tell())
