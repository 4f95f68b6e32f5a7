"""MetaImage files (.mha and .mhd), by the MetaIO specification.

ITK passes over several fields that place or scale an image, takes the last of two that disagree,
and reads ``1,5`` as 1. So the header is read here.
"""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.formats import stored
from comerc.formats.stored import StoredImage, VoxelData, invalid_header
from comerc.space.image import Image
from comerc_frozen.stable import Floats

_ORIGIN = ("Offset", "Position", "Origin", "ImagePosition", "ElementOrigin")
_MATRIX = ("TransformMatrix", "Rotation", "Orientation", "ElementDirection")
_BYTE_ORDER = ("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
_SLOPE = "ElementToIntensityFunctionSlope"
_INTERCEPT = "ElementToIntensityFunctionOffset"
_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {"U" + name: code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_TOWARDS = dict(zip("LPSRAI", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
# ITK names the side that each axis comes from, the specification the side that it goes to.
_UNTURNED = ("RAI", "LPS")
_WRITTEN_TYPES = {"b1": "UCHAR", "u1": "UCHAR", "f4": "FLOAT", "f8": "DOUBLE"}
_COMPRESSED_FROM_SHARE = 0.8  # of the voxels, which repeat the one before them


@dataclass(frozen=True)
class _MetaHeader:
    """A header's lines as names and values. A field with synonyms is asked for by all of them."""

    path: Path
    pairs: list[tuple[str, str]]

    def stated(self, *names: str) -> list[tuple[str, str]]:
        """Return every line with one of these names. Case is ignored only if none is exact."""
        folded = [name.casefold() for name in names]
        exact = [pair for pair in self.pairs if pair[0] in names]
        return exact or [pair for pair in self.pairs if pair[0].casefold() in folded]

    def text(self, name: str) -> str:
        """Return a field's text, which is empty if the field is absent."""
        found = self.stated(name)
        self._require_agreement(found, [value for _, value in found])
        return found[0][1] if found else ""

    def flag(self, *names: str, default: bool = False) -> bool:
        """Return a field that is true or false."""
        found = self.stated(*names)
        for name, value in found:
            if value[:1].upper() not in ("T", "1", "F", "0"):
                cause = Diagnostic.of(
                    "metaimage_flag",
                    "its {field} is {value!r}, neither True nor False",
                    field=name,
                    value=value,
                )
                raise invalid_header(self.path, cause)
        flags = [value[0].upper() in "T1" for _, value in found]
        self._require_agreement(found, flags)
        return flags[0] if flags else default

    def numbers(self, count: int, *names: str) -> Floats | None:
        """Return a field of ``count`` finite numbers, or None if it is absent."""
        found = self.stated(*names)
        readings = []
        for name, value in found:
            try:
                numbers = tuple(map(float, value.split()))
            except ValueError:
                numbers = ()
            if len(numbers) != count or not np.isfinite(numbers).all():
                cause = Diagnostic.of(
                    "metaimage_numbers",
                    "its {field} is {value!r}, not {count} number(s) with decimal points",
                    field=name,
                    value=value[:80],
                    count=count,
                )
                raise invalid_header(self.path, cause)
            readings.append(numbers)
        self._require_agreement(found, readings)
        return np.array(readings[0]) if readings else None

    def number(self, name: str, default: float) -> float:
        """Return a field of one number."""
        found = self.numbers(1, name)
        return default if found is None else float(found[0])

    def _require_agreement(self, found: list[tuple[str, str]], meanings: Sequence[object]) -> None:
        if len(set(meanings)) > 1:
            lines = [f"{name} = {value[:60]}" for name, value in found[:3]]
            cause = Diagnostic.of(
                "metaimage_contradiction", "it says both {lines:list}", lines=lines
            )
            raise invalid_header(self.path, cause)


def metaimage_bytes(image: Image, *, note: str | None = None) -> bytes:
    """Return an MHA file of a scalar image of floats, bytes or booleans.

    Only an image that consists mostly of runs of one value, as a mask does, is compressed. Any
    other would shrink little, and take ten times as long. ``note`` is a line of ASCII.
    """
    voxels = image.array_zyx.astype(image.array_zyx.dtype.newbyteorder("<"), copy=False).ravel()
    content: bytes | memoryview = voxels.data
    compression = {"CompressedData": "False"}
    if np.count_nonzero(voxels[1:] == voxels[:-1]) >= _COMPRESSED_FROM_SHARE * voxels.size:
        content = zlib.compress(content, 1)
        compression = {"CompressedData": "True", "CompressedDataSize": str(len(content))}

    def listed(numbers: ArrayLike) -> str:
        return " ".join(map(repr, np.ravel(numbers).tolist()))

    fields = {
        "ObjectType": "Image",
        "NDims": "3",
        "BinaryData": "True",
        "BinaryDataByteOrderMSB": "False",
        **compression,
        "TransformMatrix": listed(np.reshape(image.direction, (3, 3)).T),
        "Offset": listed(image.origin_lps_mm),
        "ElementSpacing": listed(image.spacing_xyz_mm),
        **({"ITK_FileNotes": note} if note else {}),
        "DimSize": listed(image.array_zyx.shape[::-1]),
        "ElementType": f"MET_{_WRITTEN_TYPES[voxels.dtype.str[1:]]}",
        "ElementDataFile": "LOCAL",
    }
    header = "".join(f"{name} = {value}\n" for name, value in fields.items())
    return header.encode() + content


def read_header(path: Path) -> StoredImage:
    """Return the file's geometry, scaling and fields, and where its voxels are."""
    fields, start = _read_fields(path)
    dimensions = fields.number("NDims", 0)
    if dimensions != 3:
        raise refusal(
            "metaimage_not_3d",
            "{file}: it has {dimensions:g} dimensions (NDims), and which are space is unknown. "
            "Save one 3-D image, or a displacement field as a 3-D image of vectors.",
            file=path,
            dimensions=dimensions,
        )
    spacing = fields.numbers(3, "ElementSpacing")
    if spacing is None:
        spacing = fields.numbers(3, "ElementSize")
    if spacing is None:
        raise stored.no_spacing(path)
    unit_mm = stored.mm_per_unit(path, "DistanceUnits", fields.text("DistanceUnits"))
    origin = fields.numbers(3, *_ORIGIN)
    direction, remarks = _direction(fields)
    slope = fields.number(_SLOPE, 1)
    intercept = fields.number(_INTERCEPT, 0)
    if not slope:
        cause = Diagnostic.of("metaimage_slope_zero", "its {field} is zero", field=_SLOPE)
        raise invalid_header(path, cause)
    if (slope, intercept) != (1, 0):
        remarks.append(
            Diagnostic.of(
                "metaimage_scaled",
                "its ElementToIntensityFunctionSlope of {slope:g} and "
                "ElementToIntensityFunctionOffset of {intercept:g} were applied. "
                "Programs built on ITK do not apply them.",
                slope=slope,
                intercept=intercept,
            )
        )

    def vector_frame() -> Floats:
        if unit_mm != 1:
            raise refusal(
                "metaimage_vector_unit_unknown",
                "{file}: its DistanceUnits is not mm, and it does not say whether its vectors "
                "share that unit. Save the field in millimetres.",
                file=path,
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


def _read_fields(path: Path) -> tuple[_MetaHeader, int]:
    """Return the lines up to ElementDataFile, always the last, and the position after them."""
    pairs = []
    with path.open("rb") as stream:
        for line in stored.header_lines(path, stream):
            if "\0" in line:
                break
            if pair := re.match(r"([^=:]*)[=:](.*)", line):
                pairs.append((pair[1].strip(), pair[2].strip()))
                if pairs[-1][0].casefold() == "elementdatafile":
                    return _MetaHeader(path, pairs), stream.tell()
    raise refusal(
        "not_metaimage",
        "{file}: it has no ElementDataFile line, so it is cut short or no MetaImage. "
        "Export or copy it again.",
        file=path,
    )


def _direction(fields: _MetaHeader) -> tuple[Floats, list[Diagnostic]]:
    """Return the matrix whose columns are the file's axes, and any warnings about them."""
    matrix = fields.numbers(9, *_MATRIX)
    code = fields.text("AnatomicalOrientation").upper()
    turned = code not in _UNTURNED and len(code) == 3 and set(code) <= set(_TOWARDS)
    if matrix is None:
        if turned:
            raise refusal(
                "metaimage_orientation_ambiguous",
                "{file}: only its AnatomicalOrientation, {code}, says how it is turned, "
                "and programs read that in opposite ways. Export it with a TransformMatrix.",
                file=fields.path,
                code=code,
            )
        return np.eye(3), []
    axes = matrix.reshape(3, 3)
    remarks = []
    if turned:
        along = np.array([_TOWARDS[side] @ axis for side, axis in zip(code, axes, strict=True)])
        if not ((along > 0.1).all() or (along < -0.1).all()):
            remarks.append(
                Diagnostic.of(
                    "metaimage_orientation_differs",
                    "its AnatomicalOrientation, {code}, does not fit its TransformMatrix. The "
                    "matrix was used, as ITK does. Check that the image is not mirrored.",
                    code=code,
                )
            )
    centre = fields.numbers(3, "CenterOfRotation")
    if centre is not None and not np.allclose(centre @ axes, centre):
        remarks.append(
            Diagnostic.of(
                "metaimage_centre_unused",
                "its CenterOfRotation was not used: as in ITK, the TransformMatrix turns the image "
                "about its first voxel.",
            )
        )
    return axes.T, remarks


def _voxels(fields: _MetaHeader, start: int) -> VoxelData:
    """Return where the voxels are: after the header, which ends at ``start``, or in a data file."""
    path = fields.path
    size = fields.numbers(3, "DimSize")
    channels = fields.number("ElementNumberOfChannels", 1)
    if size is None or (size % 1).any() or channels % 1:
        cause = Diagnostic.of(
            "metaimage_size", "its DimSize and ElementNumberOfChannels are not whole numbers"
        )
        raise invalid_header(path, cause)
    named_type = fields.text("ElementType")
    code = _TYPES.get(named_type.removeprefix("MET_").removesuffix("_ARRAY"))
    if code is None:
        cause = Diagnostic.of(
            "metaimage_type",
            "its ElementType, {stated!r}, is no type of real number",
            stated=named_type[:40],
        )
        raise invalid_header(path, cause)
    named = fields.text("ElementDataFile")
    if named.upper() != "LOCAL":
        path = stored.data_file(path, "ElementDataFile", named)
        start = 0
    encoding: stored.Encoding = "deflate" if fields.flag("CompressedData") else "raw"
    if not fields.flag("BinaryData", default=True):
        encoding = "text"
    header_bytes = int(fields.number("HeaderSize", 0))
    if header_bytes < stored.AT_THE_END or 0 < header_bytes < start:
        cause = Diagnostic.of(
            "metaimage_header_size",
            "its HeaderSize of {size} is not where the voxels can begin",
            size=header_bytes,
        )
        raise invalid_header(fields.path, cause)
    return VoxelData(
        path=path,
        start=max(start, header_bytes),
        skip=min(header_bytes, 0),
        encoding=encoding,
        dtype=np.dtype((">" if fields.flag(*_BYTE_ORDER) and encoding != "text" else "<") + code),
        shape=(int(channels), *map(int, size)),
        component_axis=0,
    )
