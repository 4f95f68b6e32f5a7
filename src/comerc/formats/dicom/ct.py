"""A CT, MR or PET series: slices sorted by position, and kept at their true positions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from comerc.errors import InputError
from comerc.formats.dicom import common as dicom
from comerc.formats.dicom.pixels import frame_count, is_lossy, stored_values
from comerc.formats.reading import MAX_IMAGE_VOXELS, check_size, provenance_of, reading, remarks_on
from comerc.space.geometry import EVEN_WITHIN_MM, Geometry
from comerc.space.slabs import lone_wide_gaps
from comerc.space.volume import Volume
from comerc_frozen.stable import Bools, Floats

if TYPE_CHECKING:
    from pydicom import Dataset

IMAGE_MODALITIES = ("CT", "MR", "PT")
STACKED_WITHIN_MM = 0.1
AIR_HU = -1000
# Where an enhanced image keeps what a single slice has at its top level (PS3.3 C.7.6.16.2).
_GROUPS = ("PlanePosition", "PlaneOrientation", "PixelMeasures", "PixelValueTransformation")
_NOT_HU = ("ED", "EDW", "Z_EFF", "MGML", "PCT", "OD")  # PS3.3 C.11.1.1.2


@dataclass(frozen=True, eq=False)
class _Slice:
    path: Path
    frame: int
    header: Dataset
    position_lps_mm: Floats


def read_ct(path: Path, modalities: Sequence[str] = ("CT",)) -> Volume:
    """The only series in a folder, or the series to which one slice's file belongs.

    In a folder, the first of ``modalities`` that it holds is taken.
    """
    with reading(path, "a series of slices"):
        if not path.is_dir():
            found = dicom.modality_of(path)
            modality = found if found in modalities else modalities[0]
            header = dicom.open_dataset(dicom.find_object(path, modality), header_only=True)
            beside = dicom.headers_in(path.parent, modality)
            return _stack(path, _series(path, beside, _series_uid(header)))
        for modality in modalities:
            if headers := list(dicom.headers_in(path, modality)):
                return _stack(path, _series(path, headers))
        if "MR" not in modalities and any(dicom.headers_in(path, "MR")):
            raise InputError(
                f"{path}: it holds MR slices, whose values are not Hounsfield units. Give a CT, "
                "--density or --uniform-density. An MR series can be the --target."
            )
        raise InputError(
            f"{path}: no {' or '.join(modalities)} slice is directly in it. "
            "Name the folder of the slices."
        )


def _series_uid(header: Dataset) -> str:
    return str(header.get("SeriesInstanceUID", ""))


def _series(
    path: Path, headers: Iterable[tuple[Path, Dataset]], chosen: str | None = None
) -> list[_Slice]:
    series: dict[str, list[_Slice]] = defaultdict(list)
    modality = "CT"
    for file, header in headers:
        series_uid, modality = _series_uid(header), str(header.get("Modality"))
        if "LOCALIZER" not in (header.get("ImageType") or ()) and chosen in (None, series_uid):
            series[series_uid] += _slices_in(file, header)
    if not series:
        raise InputError(f"{path}: its {modality} images are all scouts. Give the axial series.")
    if len(series) > 1:
        listed = "; ".join(
            f"{series_uid} {str(found[0].header.get('SeriesDescription', ''))!r}, "
            f"{len(found)} slices such as {found[0].path.name}"
            for series_uid, found in series.items()
        )
        raise InputError(
            f"{path}: it holds {len(series)} {modality} series ({listed}). "
            "Name one slice of the series to use, instead of the folder."
        )
    (slices,) = series.values()
    if len(slices) < 2:
        raise InputError(
            f"{path}: the {modality} series has one slice only. Put all in one folder."
        )
    return slices


def _slices_in(file: Path, header: Dataset) -> list[_Slice]:
    """One, or one for each frame of an enhanced image."""
    planes, frames = [header], header.get("PerFrameFunctionalGroupsSequence") or []
    if frames:
        shared = header.get("SharedFunctionalGroupsSequence") or []
        planes = [_with_groups(header, [*shared, frame]) for frame in frames]
    if len(planes) != frame_count(header):
        raise InputError(
            f"{file}: it is a multi-frame image that does not place each of its frames. "
            "Export one file a slice, or NRRD."
        )
    return [
        _Slice(file, frame, plane, dicom.numbers(plane, "ImagePositionPatient", file, 3))
        for frame, plane in enumerate(planes)
    ]


def _with_groups(header: Dataset, groups: list[Dataset]) -> Dataset:
    from pydicom import Dataset

    plane = Dataset()
    plane.update(header)
    for group in groups:
        for name in _GROUPS:
            for item in group.get(name + "Sequence") or []:
                plane.update(item)
    return plane


def _stack(path: Path, slices: list[_Slice]) -> Volume:
    first = slices[0]
    direction = dicom.direction_of(first.header, first.path)
    slices.sort(key=lambda one: float(one.position_lps_mm @ direction[:, 2]))
    size = [int(dicom.required(first.header, key, first.path)) for key in ("Columns", "Rows")]
    check_size(str(path), (*size, len(slices)), MAX_IMAGE_VOXELS)
    _check_alike(slices)
    offsets_mm = _offsets_mm(path, slices, direction[:, 2])
    row_mm, column_mm = dicom.numbers(first.header, "PixelSpacing", first.path, 2)
    geometry = Geometry.from_stored(
        str(path),
        origin_lps_mm=slices[0].position_lps_mm,
        direction=direction,
        spacing_mm=(column_mm, row_mm, offsets_mm[1]),
        size=(*size, len(slices)),
        slice_offsets_mm=offsets_mm,
        placed_by="ImageOrientationPatient",
    )
    places: dict[Path, list[int]] = defaultdict(list)
    for index, one in enumerate(slices):
        places[one.path].append(index)
    values = np.empty((len(slices), *size[::-1]), dtype=np.float32)
    modality, remarks = str(first.header.get("Modality")), list[str]()
    for file, indices in places.items():
        with reading(file, f"a {modality} slice"):
            dataset = dicom.open_dataset(file)
            frames = stored_values(dataset, file)
            if modality == "CT" and is_lossy(dataset):
                remarks.append("its CT numbers have been changed by lossy compression.")
            for index in indices:
                one = slices[index]
                stored = frames[one.frame]
                values[index] = _hounsfield(one, stored, remarks) if modality == "CT" else stored
    return Volume(
        values=geometry.from_stored_order(values),
        geometry=geometry,
        provenance=provenance_of(path, list(places)),
        file_format="dicom",
        frame_uid=dicom.frame_of(first.header),
        tags=dicom.inherited_tags(first.header),
        series_uid=_series_uid(first.header) or None,
        modality=modality,
        warnings=remarks_on(path, dict.fromkeys(remarks)),
    )


def _check_alike(slices: list[_Slice]) -> None:
    first = slices[0]
    for one in slices[1:]:
        differing = [
            keyword
            for keyword in ("Rows", "Columns", "PixelSpacing", "ImageOrientationPatient")
            if not np.allclose(
                dicom.numbers(one.header, keyword, one.path),
                dicom.numbers(first.header, keyword, first.path),
                rtol=0,
                atol=1e-4,
            )
        ]
        if dicom.frame_of(one.header) != dicom.frame_of(first.header):
            differing.append("FrameOfReferenceUID")
        if differing:
            raise InputError(
                f"{one.path}: its {differing[0]} differs from that of {first.path.name} in the "
                "same series. Move away the slices that do not belong."
            )


def _offsets_mm(path: Path, slices: list[_Slice], normal: Floats) -> Floats:
    modality = slices[0].header.get("Modality")
    steps_mm = np.array([one.position_lps_mm - slices[0].position_lps_mm for one in slices])
    offsets_mm: Floats = steps_mm @ normal / np.linalg.norm(normal)
    if np.abs(steps_mm - np.outer(offsets_mm, normal)).max() > STACKED_WITHIN_MM:
        raise InputError(
            f"{path}: the {modality} slices are not stacked squarely, as with a tilted gantry. "
            "Resample it to a rectangular grid."
        )
    gaps_mm = np.diff(offsets_mm)
    if (twins := np.flatnonzero(gaps_mm < EVEN_WITHIN_MM)).size:
        a, b = slices[twins[0]], slices[twins[0] + 1]
        raise InputError(
            f"{path}: the {modality} slices {a.path.name} and {b.path.name} lie at the same "
            "position. Keep one copy, and one breathing phase or echo, in the folder."
        )
    thickness_mm = [float(one.header.get("SliceThickness") or 0) for one in slices]
    for gap in np.flatnonzero(lone_wide_gaps(gaps_mm)):
        thicker_mm = max(thickness_mm[gap : gap + 2])
        if thicker_mm > min(thickness_mm) and gaps_mm[gap] < thicker_mm + EVEN_WITHIN_MM:
            continue  # a thicker slice fills it
        a, b = slices[gap], slices[gap + 1]
        raise InputError(
            f"{path}: one {modality} slice or more is missing between {a.path.name} (z = "
            f"{a.position_lps_mm[2]:g} mm) and {b.path.name} (z = {b.position_lps_mm[2]:g} mm): "
            "the gap is "
            f"{gaps_mm[gap]:g} mm, against {np.median(np.delete(gaps_mm, gap)):g} mm elsewhere. "
            "Export the series again."
        )
    return offsets_mm


def _hounsfield(one: _Slice, stored: NDArray[Any], remarks: list[str]) -> Floats:
    header, path = one.header, one.path
    unit = str(header.get("RescaleType") or "HU").upper()
    if header.get("ModalityLUTSequence") or unit in _NOT_HU:
        field = f"RescaleType, {unit}," if unit in _NOT_HU else "ModalityLUTSequence"
        raise InputError(
            f"{path}: by its {field} its values are not Hounsfield units on a linear scale. "
            "Give the CT on which the dose was calculated, or a --density image."
        )
    if unit not in ("HU", "US", "HOUNSFIELD UNITS"):  # US is "unspecified"
        remarks.append(f"its RescaleType is {unit!r}. Its values were taken for Hounsfield units.")
    (slope,) = dicom.numbers(header, "RescaleSlope", path, 1)
    (intercept,) = dicom.numbers(header, "RescaleIntercept", path, 1)
    if not slope:
        raise InputError(f"{path}: its RescaleSlope is zero. Export the series again.")
    values_hu: Floats = stored * slope + intercept
    if header.get("PixelPaddingValue") is None:
        return values_hu
    low, high = _padding_range(header)
    if max(low * slope, high * slope) + intercept > AIR_HU:
        marked = (low <= stored) & (stored <= high) & (values_hu > AIR_HU)
        outer = _reached_from_the_edge(marked)
        values_hu[outer] = AIR_HU
        padding_hu = low * slope + intercept
        which = f"the pixels that hold its PixelPaddingValue, which reads as {padding_hu:g} HU,"
        if outer.any():
            remarks.append(f"{which} were taken for air where they reach the edge of a slice.")
        if (marked & ~outer).any():
            remarks.append(f"{which} were taken for matter where other pixels enclose them.")
    return values_hu


def _padding_range(header: Dataset) -> list[int]:
    """In stored values (PS3.3 C.7.5.1.1.2). Writers confuse signed and unsigned here."""
    span, signed, ends = 2**header.BitsStored, header.PixelRepresentation == 1, []
    for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit"):
        if (end := header.get(keyword)) is not None:
            end = (int.from_bytes(end, "little") if isinstance(end, bytes) else int(end)) % span
            ends.append(end - span if signed and 2 * end >= span else end)
    return [min(ends), max(ends)]


def _reached_from_the_edge(marked: Bools) -> Bools:
    """Along an unbroken row or column. Inside the body, the same value is saturated metal."""
    reached = np.zeros_like(marked)
    for axis in (0, 1):
        reached |= np.logical_and.accumulate(marked, axis)
        reached |= np.flip(np.logical_and.accumulate(np.flip(marked, axis), axis), axis)
    return reached
