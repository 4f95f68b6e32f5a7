"""NIfTI-1 voxels and vector conventions. ITK supplies only the geometry.

ITK's own reading of the voxels cannot be trusted here. It turns NaN into zero, fills a file that
was cut short with zeros, takes the voxels of ``a.nii.gz`` from an ``a.nii`` beside it, and opens
NiftyReg's fields as if they were its own.
"""

import gzip
import math
import struct
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comerc.errors import InputError
from comerc.formats.reading import check_size
from comerc.space.displacement import apply_affine
from comerc.space.geometry import Geometry
from comerc_frozen.stable import Floats

_HEADER_BYTES = 348
_VECTOR_INTENTS = _RAS_INTENT, _LPS_INTENT = 1006, 1007
_NIFTYREG_POSITIONS, _NIFTYREG_DISPLACEMENTS = 0, 1
_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4"}
_TYPES |= {1024: "i8", 1280: "u8"}


@dataclass(frozen=True, kw_only=True)
class Header:
    """The fields that say what the voxels are."""

    size: tuple[int, ...]  # always seven: x, y, z, time, components, and two more
    dtype: str
    data_offset: int
    slope: float
    intercept: float
    intent: int
    niftyreg_kind: float | None
    in_mm: bool


def _open(path: Path) -> BufferedIOBase:
    return gzip.open(path) if path.name.lower().endswith(".gz") else path.open("rb")


def read_header(path: Path, limit: int) -> Header:
    """Read the header and refuse what cannot be placed in the patient."""
    with _open(path) as stream:
        raw = stream.read(_HEADER_BYTES)
    if raw[344:] != b"n+1\0":
        raise InputError(f"{path}: it is not a NIfTI-1 file. Save it as NIfTI-1, MHA or NRRD.")
    order = "<" if struct.unpack_from("<i", raw)[0] == _HEADER_BYTES else ">"
    rank, *dims = struct.unpack_from(order + "8h", raw, 40)
    size = (*dims[:rank], *[1] * (7 - rank))
    check_size(str(path), size[:3], limit)
    kind, _, _, intent, datatype = struct.unpack_from(order + "3f2h", raw, 56)
    data_offset, slope, intercept = struct.unpack_from(order + "3f", raw, 108)
    if struct.unpack_from(order + "2h", raw, 252) == (0, 0):
        raise InputError(
            f"{path}: it has neither a qform nor an sform, so its place in the patient is unknown. "
            "Export it again with its orientation."
        )
    if datatype not in _TYPES:
        raise InputError(f"{path}: its data type {datatype} is not a real number. Save as float.")
    if math.prod(size[3:]) > 1 and (size[3:] != (1, 3, 1, 1) or intent not in _VECTOR_INTENTS):
        raise InputError(
            f"{path}: its size is {size[:rank]} with intent code {intent}, which does not say "
            "whether it holds vectors, nor whether they are LPS or RAS. Save a displacement field "
            "as a vector image (intent 1007 for LPS, 1006 for RAS), and anything else as 3-D."
        )
    return Header(
        size=size,
        dtype=order + _TYPES[datatype],
        data_offset=max(int(data_offset), _HEADER_BYTES),
        slope=slope,
        intercept=intercept,
        intent=intent,
        niftyreg_kind=kind if raw[328:344].startswith(b"NREG_TRANS") else None,
        in_mm=raw[123] & 7 in (0, 2),
    )


def read_values(path: Path, header: Header, geometry: Geometry, vector: bool) -> NDArray[Any]:
    """The voxels [x, y, z], or with ``vector`` the displacements [component, x, y, z] in LPS."""
    expected = math.prod(header.size) * np.dtype(header.dtype).itemsize
    with _open(path) as stream:
        stream.seek(header.data_offset)
        raw = stream.read(expected)
        stream.read(1)  # reaching the end makes gzip test its checksum
    if len(raw) < expected:
        raise InputError(
            f"{path}: it is cut short, with {len(raw):,} of {expected:,} bytes. Copy it again."
        )
    planes = np.frombuffer(raw, header.dtype).reshape(-1, *header.size[2::-1])
    if math.isfinite(header.slope) and header.slope and (header.slope, header.intercept) != (1, 0):
        planes = planes * header.slope + header.intercept
    values = geometry.from_stored_order(np.moveaxis(planes, 0, -1))
    return _displacements_lps_mm(path, header, geometry, values) if vector else values[0]


def _displacements_lps_mm(
    path: Path, header: Header, geometry: Geometry, values: NDArray[Any]
) -> NDArray[Any]:
    if not header.in_mm:
        raise InputError(f"{path}: its unit of length is not mm. Save the field in millimetres.")
    if header.niftyreg_kind is None and header.intent == _LPS_INTENT:
        return values
    if header.niftyreg_kind not in (None, _NIFTYREG_POSITIONS, _NIFTYREG_DISPLACEMENTS):
        raise InputError(
            f"{path}: it is a NiftyReg spline or velocity grid, not a displacement field. "
            "Convert it with reg_transform -disp."
        )
    lps_mm: Floats = values * np.array([-1.0, -1.0, 1.0])[:, None, None, None]
    if header.niftyreg_kind == _NIFTYREG_POSITIONS:
        lps_mm -= apply_affine(geometry.index_to_lps, np.indices(geometry.grid.shape, float))
    return lps_mm
