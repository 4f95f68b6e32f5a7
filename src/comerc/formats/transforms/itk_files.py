"""ITK's three transform formats: text, MATLAB level 4 and HDF5.

ITK's own reader is not used. It reads a cut file as the identity, pads or drops parameters, keeps
only the first of several transforms, loads before a size can be checked, and lacks the classes of
ITK 3 and of Slicer.
"""

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from comerc.errors import InputError
from comerc.formats.transforms.itk_classes import Record, from_records
from comerc.formats.transforms.stored import Stored, cut_short, numbers_in, unfinished_line

MAX_RECORDS = 1000
TEXT_SIGN = re.compile(r"^[ \t]*(#Insight Transform|(Transform|FixedParameters)[ \t]*:)", re.M)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER = 20  # type, rows, columns, whether it is complex, and the length of the name
_MATLAB_TYPES = {0: "<f8", 10: "<f4", 100: "<f8", 110: "<f4"}
_MATLAB_TYPES |= {1000 + code: ">" + dtype[1:] for code, dtype in _MATLAB_TYPES.items()}


def read_text_transform(path: Path, text: str) -> Stored:
    """Lines of ``Key: value``, three to a transform."""
    blocks: list[dict[str, str]] = []
    lines = [line for line in map(str.strip, text.split("\n")) if line]
    for line in (line for line in lines if not line.startswith("#")):
        key, colon, value = (part.strip() for part in line.partition(":"))
        if key == "Transform":
            blocks.append({})
        if not colon and line is lines[-1]:
            raise cut_short(path, f"it ends in {line[:30]!r}")
        if (
            not blocks
            or key in blocks[-1]
            or key not in ("Transform", "Parameters", "FixedParameters")
        ):
            raise InputError(
                f"{path}: its line {line[:30]!r} is unknown, repeated or out of place. Save the "
                "transform again, in one file."
            )
        blocks[-1][key] = value
        _check_records(path, len(blocks))
    if "#Transform ".startswith(lines[-1].rstrip("0123456789")):
        raise cut_short(path, "it ends where another transform begins")
    records = []
    for block in blocks:
        if len(block) < 3 and not block["Transform"].startswith("CompositeTransform_"):
            raise cut_short(path, "a transform lacks its Parameters or FixedParameters")
        fixed, parameters = (
            numbers_in(path, key, block.get(key, "")) for key in ("FixedParameters", "Parameters")
        )
        records.append(Record(block["Transform"], fixed, parameters))
    stored = from_records(path, records)
    return replace(stored, warnings=(*stored.warnings, *unfinished_line(path, text)))


def read_binary_transform(path: Path) -> Stored | None:
    """None if the file is neither HDF5 nor MATLAB's."""
    with path.open("rb") as stream:
        start = stream.read(_MATLAB_HEADER)
    if start.startswith(_HDF5_SIGNATURE) or path.suffix.lower() in (".h5", ".hdf5"):
        return _read_hdf5(path)
    if start.startswith(b"MATLAB"):
        raise InputError(
            f"{path}: it is a MATLAB workspace, not an ITK transform. Give the .mat that ANTs or "
            "ITK wrote, or a displacement field."
        )
    return _read_matlab(path) if _matlab_header(start) else None


def _check_records(path: Path, count: int) -> None:
    if count > MAX_RECORDS:
        raise InputError(
            f"{path}: it is past the limit of {MAX_RECORDS:,} transforms. "
            "Convert it to a displacement field."
        )


def _matlab_header(raw: bytes) -> tuple[str, int, int] | None:
    """The type and number of a variable's values, and the length of its name."""
    for order in "<>" if len(raw) == _MATLAB_HEADER else "":
        code, rows, columns, imaginary, letters = struct.unpack(order + "5I", raw)
        dtype = _MATLAB_TYPES.get(code, "")
        if dtype.startswith(order) and not imaginary and 1 < letters <= 256:
            return dtype, rows * columns, letters
    return None


def _read_matlab(path: Path) -> Stored:
    """Each transform is a variable named after its class, then one for its fixed parameters."""
    variables: list[tuple[str, Any]] = []
    size = path.stat().st_size
    with path.open("rb") as stream:
        while raw := stream.read(_MATLAB_HEADER):
            if not (header := _matlab_header(raw)):
                raise cut_short(path, "a variable's header is not whole")
            dtype, count, letters = header
            label, start = stream.read(letters).rstrip(b"\0").decode("latin-1"), stream.tell()
            if (end := start + count * np.dtype(dtype).itemsize) > size:
                raise cut_short(path, f"it has {size:,} bytes, and claims at least {end:,}")
            values = np.memmap(path, dtype, "r", start, (count,)) if count else np.empty(0)
            variables.append((label, values))
            _check_records(path, len(variables) // 2)
            stream.seek(end)
    if len(variables) % 2 or any(label != "fixed" for label, _ in variables[1::2]):
        raise cut_short(path, "a transform lacks its fixed parameters")
    pairs = zip(variables[::2], variables[1::2], strict=True)
    records = [Record(label, fixed, values) for (label, values), (_, fixed) in pairs]
    return from_records(path, records)


def _read_hdf5(path: Path) -> Stored:
    """The groups /TransformGroup/0, 1 and so on."""
    import h5py

    def member(group: Any, *spellings: str) -> Any:
        key = next((key for key in spellings if group.get(key, getlink=True)), None)
        if key is None:
            raise InputError(
                f"{path}: it has no {spellings[0]} in {group.name}, as an ITK transform would. "
                "Save the transform again, or give a displacement field."
            )
        held = isinstance(group.get(key, getlink=True), h5py.HardLink) and group[key]
        if held is False or getattr(held, "external", None) or getattr(held, "is_virtual", False):
            raise InputError(f"{path}: its {key} is kept elsewhere. Save it in one file.")
        return held

    with h5py.File(path, "r", locking=False) as file:
        transforms, records = member(file, "TransformGroup"), []
        _check_records(path, len(transforms))
        for index in range(len(transforms)):
            group = member(transforms, str(index))
            label = member(group, "TransformType")
            if label.size != 1 or label.dtype.itemsize > 256:
                raise InputError(f"{path}: its TransformType is not one name. Save it again.")
            type_name = np.ravel(label[()])[0].decode("latin-1")
            fixed = parameters = np.empty(0)
            if not type_name.startswith("CompositeTransform_"):  # ITK 4 wrote "Tranform"
                fixed = member(group, "TransformFixedParameters", "TranformFixedParameters")
                parameters = member(group, "TransformParameters", "TranformParameters")
            records.append(Record(type_name, fixed, parameters))
        return from_records(path, records)
