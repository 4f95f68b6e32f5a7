"""NRRD headers (.nrrd and .nhdr): parsed by pynrrd, and understood as teem's definition says."""

import io
import re
from pathlib import Path
from typing import Any, TypeAlias

import nrrd
import numpy as np

from comerc.errors import InputError
from comerc.formats import stored
from comerc.formats.stored import StoredImage, Voxels
from comerc_frozen.stable import Floats

_Fields: TypeAlias = dict[str, Any]

# A field's name has any case, and may leave its space out.
_SPACED = ["space dimension", "space directions", "space origin", "space units", "sample units"]
_SPACED += ["measurement frame", "axis mins", "axis maxs", "old min", "old max"]
_SPACED += ["line skip", "byte skip", "data file"]
_NAMES = {name.replace(" ", ""): name for name in _SPACED} | {"centers": "centerings"}
_ANY_CASE = ("type", "encoding", "endian", "space", "kinds", "centerings", "space directions")
_SIGNS = {"lps": (1, 1, 1), "ras": (-1, -1, 1), "las": (1, -1, 1)}
_SIGNS |= {"leftposteriorsuperior": _SIGNS["lps"], "rightanteriorsuperior": _SIGNS["ras"]}
_SIGNS |= {"leftanteriorsuperior": _SIGNS["las"]}
_NOT_THE_PATIENTS = ("", "scannerxyz", "3drighthanded")
_SPATIAL_KINDS = ("domain", "space", "???", "none")
_VECTOR_KINDS = ("vector", "3-vector", "covariant-vector", "list", *_SPATIAL_KINDS)
_ENCODINGS: dict[str, stored.Encoding] = {"raw": "raw", "hex": "hex"}
_ENCODINGS |= {"gz": "deflate", "gzip": "deflate", "bz2": "bzip2", "bzip2": "bzip2"}
_ENCODINGS |= {"txt": "text", "text": "text", "ascii": "text"}


def read_header(path: Path) -> StoredImage:
    """Everything but the voxels."""
    fields, pairs, start = _read_fields(path)
    spatial, remarks = _spatial_axes(path, fields), list[str]()
    component_axis = next((a for a in range(fields["dimension"]) if a not in spatial), None)
    signs, units_mm = _signs(path, fields, remarks), _units_mm(path, fields, spatial)
    steps, origin = _placement(path, fields, spatial, remarks)
    direction, spacing_mm = stored.split_steps((signs * units_mm)[:, None] * steps)
    voxels = _voxels(path, fields, start, component_axis)
    before = [fields.get(name, np.nan) for name in ("old min", "old max")]
    if voxels.dtype.kind != "f" and np.isfinite(before).all():
        remarks.append(
            f"its old min and old max say that its whole numbers once stood for {before[0]:g} to "
            f"{before[1]:g}. They were read as they are. If that is wrong, run unu unquantize."
        )
    return StoredImage(
        voxels=voxels,
        origin_lps_mm=signs * units_mm * origin + 0.0,
        direction=direction + 0.0,
        spacing_mm=spacing_mm,
        placed_by="space directions",
        vector_frame=lambda: _vector_frame(path, fields, component_axis, signs, units_mm),
        unit=fields.get("sample units", "").strip('" ') or None,
        header=pairs | ({"content": fields["content"]} if "content" in fields else {}),
        remarks=remarks,
    )


def _refusal(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: {cause}. Correct the header, or export the image again.")


def _read_fields(path: Path) -> tuple[_Fields, dict[str, str], int]:
    """The fields, the key/value pairs, and the byte behind the header.

    pynrrd takes a key for the field of that name, knows one spelling of each field, and drops
    letters beyond ASCII. So it is given only the fields, in that spelling.
    """
    lines, pairs = [], {}
    with path.open("rb") as stream:
        rest = stored.header_lines(path, stream)
        if not (magic := next(rest, "")).startswith("NRRD"):
            raise InputError(f"{path}: it is not a NRRD file. Export or copy it again.")
        for line in rest:
            if not line:
                break
            if line.startswith("#"):
                continue
            if pair := re.fullmatch(r"((?:(?!: ).)*?):=(.*)", line):
                pairs[pair[1]] = re.sub(r"\\([n\\])", lambda m: m[1].replace("n", "\n"), pair[2])
                continue
            name, _, value = line.partition(":")
            name = _NAMES.get(name.lower().replace(" ", ""), name.lower().strip())
            if name in ("space directions", "space origin", "measurement frame"):
                value = " ".join(re.findall(r"\(.*?\)|[^(]+", "".join(value.split())))
            lines.append(f"{name}: {value.lower() if name in _ANY_CASE else value}")
            if name == "data file" and value.split()[:1] == ["LIST"]:
                break
        start = stream.tell()
    fields: _Fields = {}
    for line in lines:
        try:
            ((name, parsed),) = nrrd.read_header([magic, line]).items()
        except (ValueError, nrrd.errors.NRRDError) as error:
            raise _refusal(path, f"its line {line[:80]!r} is not valid in {magic[:8]}") from error
        if name in fields:
            raise _refusal(path, f"it gives its {name} twice")
        fields[name] = parsed
    _check_counts(path, fields)
    return fields, pairs, start


def _check_counts(path: Path, fields: _Fields) -> None:
    for name in ("dimension", "type", "sizes", "encoding"):
        if name not in fields:
            raise _refusal(path, f"its header is cut short, or has no {name}")
    per_axis = ("sizes", "space directions", "spacings", "axis mins", "axis maxs", "units")
    for name in (*per_axis, "kinds", "centerings"):
        if name in fields and len(fields[name]) != fields["dimension"]:
            raise _refusal(path, f"its {name} does not list {fields['dimension']} axes")
    for name in ("space directions", "space origin", "space units", "measurement frame"):
        if name in fields and np.shape(fields[name])[-1] != 3:
            raise _refusal(path, f"its {name} is not in a space of three dimensions")


def _per_axis(fields: _Fields, name: str) -> Floats:
    """NaN where nothing is stated."""
    return np.asarray(fields.get(name, np.full(fields["dimension"], np.nan)), dtype=np.float64)


def _spatial_axes(path: Path, fields: _Fields) -> list[int]:
    kinds = fields.get("kinds", ["domain"] * fields["dimension"])
    if "space directions" in fields:
        measured = ~np.isnan(fields["space directions"]).all(axis=1)
    else:
        measured = ~np.isnan(_per_axis(fields, "spacings"))
        measured |= ~np.isnan(_per_axis(fields, "axis maxs") - _per_axis(fields, "axis mins"))
        if not measured.any():
            raise InputError(
                f"{path}: its header has no voxel spacing. Export it with its geometry."
            )
    spatial = [a for a, kind in enumerate(kinds) if measured[a] and kind in _SPATIAL_KINDS]
    if len(spatial) != 3 or len(kinds) > 4:
        raise InputError(
            f"{path}: by its space directions and kinds, {len(spatial)} of its {len(kinds)} "
            "dimensions are space. Save one 3-D image, or a displacement field as a 3-D image of "
            "vectors."
        )
    return spatial


def _signs(path: Path, fields: _Fields, remarks: list[str]) -> Floats:
    """What turns each of the file's coordinates into LPS."""
    space = fields.get("space", "")
    word = re.sub(r"[-_ ]", "", space)
    if word in _SIGNS:
        return np.array(_SIGNS[word], dtype=np.float64)
    if word not in _NOT_THE_PATIENTS:
        raise InputError(
            f"{path}: its space, {space[:40]!r}, has no known relation to the patient. "
            "Save it in left-posterior-superior space."
        )
    remarks.append(
        f"its space ({space or 'not stated'}) does not name the patient's directions. It was "
        "taken for left-posterior-superior, as ITK does."
    )
    return np.ones(3)


def _units_mm(path: Path, fields: _Fields, spatial: list[int]) -> Floats:
    """The unit of each coordinate."""
    of_axes = [unit for a, unit in enumerate(fields.get("units", ())) if a in spatial and unit]
    axes_mm = [stored.mm_per_unit(path, "units", unit) for unit in of_axes]
    of_space = fields.get("space units", ())
    space_mm = [stored.mm_per_unit(path, "space units", unit) for unit in of_space]
    if len(axes_mm) == 3 and not space_mm and "space directions" not in fields:
        return np.array(axes_mm)
    if axes_mm and len({*axes_mm, *space_mm}) > 1:
        raise _refusal(path, "its units and space units disagree")
    return np.array(space_mm or (axes_mm or [1.0])[:1] * 3)


def _placement(
    path: Path, fields: _Fields, spatial: list[int], remarks: list[str]
) -> tuple[Floats, Floats]:
    """The step along each axis, as columns, and the first voxel's centre, in the file's space."""
    spacings, lows, highs = (
        _per_axis(fields, name)[spatial] for name in ("spacings", "axis mins", "axis maxs")
    )
    origin = np.asarray(fields.get("space origin", [np.nan] * 3), dtype=np.float64)
    if "space directions" in fields:
        steps = fields["space directions"][spatial].T
        lengths = stored.split_steps(steps)[1]
        if (np.abs(np.abs(spacings) - lengths) > 1e-4 * lengths).any():
            raise _refusal(path, "its spacings and space directions disagree")
        if not np.isnan([lows, highs]).all():
            raise _refusal(path, "it has axis mins or axis maxs beside its space directions")
    else:
        centerings = fields.get("centerings", ["cell"] * fields["dimension"])
        cells = np.array([centerings[axis] != "node" for axis in spatial])
        gaps = np.maximum(fields["sizes"][spatial] - 1 + cells, 1)
        spacings = np.where(np.isnan(spacings), (highs - lows) / gaps, spacings)
        if (np.abs(highs - lows - gaps * spacings) > 0.01 * np.abs(spacings)).any():
            raise _refusal(path, "its spacings do not fit its axis mins and axis maxs")
        first = np.where(np.isnan(lows), highs - gaps * spacings, lows) + cells * spacings / 2
        if (np.abs(first - origin) > 0.01 * np.abs(spacings)).any():
            raise _refusal(path, "its space origin does not fit its axis mins")
        steps, origin = np.diag(spacings), np.where(np.isnan(origin), first, origin)
    if np.isnan(origin).all():
        remarks.append("it has no space origin. Its first voxel was put at (0, 0, 0), as ITK does.")
        origin = np.zeros(3)
    return steps, origin


def _voxels(path: Path, fields: _Fields, start: int, component_axis: int | None) -> Voxels:
    encoding = _ENCODINGS.get(fields["encoding"])
    if encoding is None:
        raise _refusal(path, f"its encoding, {fields['encoding'][:40]!r}, is unknown")
    # pynrrd names a type only by reading a value of it.
    one = {"dimension": 1, "sizes": np.array([1]), "encoding": "raw", "type": fields["type"]}
    try:
        dtype = nrrd.read_data(one | {"endian": "little"}, io.BytesIO(bytes(8))).dtype
    except (KeyError, ValueError) as error:
        raise _refusal(path, f"its type, {fields['type'][:40]!r}, is no real number") from error
    if dtype.itemsize > 1 and encoding != "text":
        if fields.get("endian") not in ("little", "big"):
            raise _refusal(path, "its endian is neither little nor big")
        dtype = dtype.newbyteorder(fields["endian"])
    lines, skip = fields.get("line skip", 0), fields.get("byte skip", 0)
    if lines < 0 or not stored.AT_THE_END <= skip < 2**31:
        raise _refusal(path, "its line skip or byte skip is out of range")
    data = path
    if "data file" in fields:
        data, start = stored.data_file(path, "data file", fields["data file"]), 0
    with data.open("rb") as stream:
        stream.seek(start)
        while lines and stream.readline():
            lines -= 1
        start = stream.tell()
    return Voxels(
        path=data,
        start=start,
        skip=skip,
        encoding=encoding,
        dtype=dtype,
        shape=tuple(fields["sizes"].tolist()),
        component_axis=component_axis,
    )


def _vector_frame(
    path: Path, fields: _Fields, axis: int | None, signs: Floats, units_mm: Floats
) -> Floats:
    if "kinds" in fields and (kind := fields["kinds"][axis]) not in _VECTOR_KINDS:
        raise InputError(
            f"{path}: by its kinds, each voxel holds a {kind[:40]!r} and not a vector. "
            "Give an image of displacements."
        )
    unit = fields.get("sample units", "").strip('" ')
    if not unit and (units_mm != 1).any():
        raise InputError(
            f"{path}: its space units are not mm, and no sample units say whether its vectors "
            "share them. Save the field in millimetres."
        )
    if unit.lower().startswith(("voxel", "pixel")):
        raise InputError(f"{path}: its sample units are {unit[:40]!r}. Give --field-units voxels.")
    frame = np.asarray(fields.get("measurement frame", np.full((3, 3), np.nan))).T
    if np.isnan(frame).all():
        if (signs != 1).any():
            raise InputError(
                f"{path}: its space is not left-posterior-superior and it has no measurement "
                "frame, so programs disagree on what its components mean. Save the field in LPS."
            )
        frame = np.eye(3)
    if frame.shape != (3, 3) or not np.allclose(frame.T @ frame, np.eye(3), atol=1e-3):
        raise _refusal(path, "its measurement frame is not three unit vectors at right angles")
    to_lps_mm: Floats = signs[:, None] * frame * stored.mm_per_unit(path, "sample units", unit)
    return to_lps_mm
