"""MetaImage headers (.mha and .mhd), by the MetaIO specification.

ITK passes over several fields that place or scale an image, takes the last of two that disagree,
and reads ``1,5`` as 1. So the header is read here.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from comerc.errors import InputError
from comerc.formats import stored
from comerc.formats.stored import StoredImage, Voxels
from comerc_frozen.stable import Floats

_ORIGIN = ("Offset", "Position", "Origin", "ImagePosition", "ElementOrigin")
_MATRIX = ("TransformMatrix", "Rotation", "Orientation", "ElementDirection")
_BYTE_ORDER = ("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
_SLOPE, _INTERCEPT = "ElementToIntensityFunctionSlope", "ElementToIntensityFunctionOffset"
_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {"U" + name: code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_TOWARDS = dict(zip("LPSRAI", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
# ITK names the side that each axis comes from, the specification the side that it goes to.
_UNTURNED = ("RAI", "LPS")


@dataclass(frozen=True)
class _Fields:
    path: Path
    pairs: list[tuple[str, str]]

    def stated(self, *names: str) -> list[tuple[str, str]]:
        """Every line under one of these names; in another case only if none is spelt so."""
        folded = [name.casefold() for name in names]
        exact = [pair for pair in self.pairs if pair[0] in names]
        return exact or [pair for pair in self.pairs if pair[0].casefold() in folded]

    def text(self, name: str) -> str:
        found = self.stated(name)
        self._require_agreement(found, [value for _, value in found])
        return found[0][1] if found else ""

    def flag(self, *names: str, default: bool = False) -> bool:
        found = self.stated(*names)
        for name, value in found:
            if value[:1].upper() not in ("T", "1", "F", "0"):
                raise self.refusal(f"its {name} is {value!r}, neither True nor False")
        flags = [value[0].upper() in "T1" for _, value in found]
        self._require_agreement(found, flags)
        return flags[0] if flags else default

    def numbers(self, count: int, *names: str) -> Floats | None:
        found, lists = self.stated(*names), []
        for name, value in found:
            try:
                numbers = tuple(map(float, value.split()))
            except ValueError:
                numbers = ()
            if len(numbers) != count or not np.isfinite(numbers).all():
                raise self.refusal(
                    f"its {name} is {value[:80]!r}, not {count} number(s) with decimal points"
                )
            lists.append(numbers)
        self._require_agreement(found, lists)
        return np.array(lists[0]) if lists else None

    def number(self, name: str, default: float) -> float:
        found = self.numbers(1, name)
        return default if found is None else float(found[0])

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}. Correct the header, or export the image again.")

    def _require_agreement(self, found: list[tuple[str, str]], meanings: Sequence[object]) -> None:
        if len(set(meanings)) > 1:
            lines = " and ".join(f"{name} = {value[:60]}" for name, value in found[:3])
            raise self.refusal(f"it says both {lines}")


def read_header(path: Path) -> StoredImage:
    """Everything but the voxels."""
    fields, start = _read_fields(path)
    if (dimensions := fields.number("NDims", 0)) != 3:
        raise InputError(
            f"{path}: it has {dimensions:g} dimensions (NDims), and which are space is unknown. "
            "Save one 3-D image, or a displacement field as a 3-D image of vectors."
        )
    spacing = fields.numbers(3, "ElementSpacing")
    if spacing is None and (spacing := fields.numbers(3, "ElementSize")) is None:
        raise InputError(f"{path}: its header has no voxel spacing. Export it with its geometry.")
    unit_mm = stored.mm_per_unit(path, "DistanceUnits", fields.text("DistanceUnits"))
    origin = fields.numbers(3, *_ORIGIN)
    direction, remarks = _direction(fields)
    slope, intercept = fields.number(_SLOPE, 1), fields.number(_INTERCEPT, 0)
    if not slope:
        raise fields.refusal(f"its {_SLOPE} is zero")
    if (slope, intercept) != (1, 0):
        remarks.append(
            f"its {_SLOPE} of {slope:g} and {_INTERCEPT} of {intercept:g} were applied. "
            "Programs built on ITK do not apply them."
        )

    def vector_frame() -> Floats:
        if unit_mm != 1:
            raise InputError(
                f"{path}: its DistanceUnits is not mm, and it does not say whether its vectors "
                "share that unit. Save the field in millimetres."
            )
        return np.eye(3)

    return StoredImage(
        voxels=_voxels(fields, start),
        origin_lps_mm=np.zeros(3) if origin is None else origin * unit_mm,
        direction=direction * np.where(spacing < 0, -1.0, 1.0),
        spacing_mm=np.abs(spacing) * unit_mm,
        placed_by="TransformMatrix",
        vector_frame=vector_frame,
        slope=slope,
        intercept=intercept,
        header=dict(fields.pairs),
        remarks=remarks,
    )


def _read_fields(path: Path) -> tuple[_Fields, int]:
    """The lines up to ElementDataFile, which is always the last, and the byte behind them."""
    pairs = []
    with path.open("rb") as stream:
        for line in stored.header_lines(path, stream):
            if "\0" in line:
                break
            if pair := re.match(r"([^=:]*)[=:](.*)", line):
                pairs.append((pair[1].strip(), pair[2].strip()))
                if pairs[-1][0].casefold() == "elementdatafile":
                    return _Fields(path, pairs), stream.tell()
    raise InputError(
        f"{path}: it has no ElementDataFile line, so it is cut short or no MetaImage. "
        "Export or copy it again."
    )


def _direction(fields: _Fields) -> tuple[Floats, list[str]]:
    matrix, code = fields.numbers(9, *_MATRIX), fields.text("AnatomicalOrientation").upper()
    turned = code not in _UNTURNED and len(code) == 3 and set(code) <= set(_TOWARDS)
    if matrix is None:
        if turned:
            raise InputError(
                f"{fields.path}: only its AnatomicalOrientation, {code}, says how it is turned, "
                "and programs read that in opposite ways. Export it with a TransformMatrix."
            )
        return np.eye(3), []
    axes, remarks = matrix.reshape(3, 3), []
    if turned:
        along = np.array([_TOWARDS[side] @ axis for side, axis in zip(code, axes, strict=True)])
        if not ((along > 0.1).all() or (along < -0.1).all()):
            remarks.append(
                f"its AnatomicalOrientation, {code}, does not fit its TransformMatrix. The matrix "
                "was used, as ITK does. Check that the image is not mirrored."
            )
    centre = fields.numbers(3, "CenterOfRotation")
    if centre is not None and not np.allclose(centre @ axes, centre):
        remarks.append(
            "its CenterOfRotation was not used: as in ITK, the TransformMatrix turns the image "
            "about its first voxel."
        )
    return axes.T, remarks


def _voxels(fields: _Fields, start: int) -> Voxels:
    size, channels = fields.numbers(3, "DimSize"), fields.number("ElementNumberOfChannels", 1)
    if size is None or (size % 1).any() or channels % 1:
        raise fields.refusal("its DimSize and ElementNumberOfChannels are not whole numbers")
    named_type = fields.text("ElementType")
    code = _TYPES.get(named_type.removeprefix("MET_").removesuffix("_ARRAY"))
    if code is None:
        raise fields.refusal(f"its ElementType, {named_type[:40]!r}, is no type of real number")
    path, named = fields.path, fields.text("ElementDataFile")
    if named.upper() != "LOCAL":
        path, start = stored.data_file(path, "ElementDataFile", named), 0
    encoding: stored.Encoding = "deflate" if fields.flag("CompressedData") else "raw"
    if not fields.flag("BinaryData", default=True):
        encoding = "text"
    header_bytes = int(fields.number("HeaderSize", 0))
    if header_bytes < stored.AT_THE_END or 0 < header_bytes < start:
        raise fields.refusal(f"its HeaderSize of {header_bytes} is not where the voxels can begin")
    return Voxels(
        path=path,
        start=max(start, header_bytes),
        skip=min(header_bytes, 0),
        encoding=encoding,
        dtype=np.dtype((">" if fields.flag(*_BYTE_ORDER) and encoding != "text" else "<") + code),
        shape=(int(channels), *map(int, size)),
        component_axis=0,
    )
