"""A CT series: slices sorted by position, in Hounsfield units, at their true positions."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk  # noqa: N813
from numpy.typing import NDArray
from pydicom import Dataset
from pydicom.pixels.decoders.base import get_decoder

from comerc.errors import InputError
from comerc.formats.dicom import common as dicom
from comerc.formats.reading import MAX_IMAGE_VOXELS, check_size, provenance_of, reading
from comerc.space.geometry import EVEN_WITHIN_MM, Geometry
from comerc.space.volume import Volume
from comerc_frozen.stable import Bools, Floats

STACKED_WITHIN_MM = 0.1


@dataclass(frozen=True, eq=False)
class _Slice:
    path: Path
    header: Dataset
    position_lps_mm: Floats


def lone_wide_gaps(gaps_mm: Floats) -> Bools:
    """Gaps half as wide again as those on both sides: a hole, not a change of spacing."""
    if gaps_mm.size < 2:
        return np.zeros(gaps_mm.size, dtype=np.bool_)
    beside_mm = np.pad(gaps_mm, 1)
    return gaps_mm > 1.5 * np.maximum(beside_mm[:-2], beside_mm[2:])


def read_ct(path: Path) -> Volume:
    """The only CT series in a folder, or the series to which one slice's file belongs."""
    with reading(path, "a CT series"):
        slices = _series(path)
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
        )
        values_hu = np.empty((len(slices), *size[::-1]), dtype=np.float32)
        for plane_hu, one in zip(values_hu, slices, strict=True):
            plane_hu[:] = _hounsfield(one.path)
        return Volume(
            values=geometry.from_stored_order(values_hu),
            geometry=geometry,
            provenance=provenance_of(path, [one.path for one in slices]),
            file_format="dicom",
            frame_uid=dicom.frame_of(first.header),
            tags=dicom.inherited_tags(first.header),
        )


def _series(path: Path) -> list[_Slice]:
    chosen = None
    if not path.is_dir():
        header = dicom.open_dataset(dicom.find_object(path, "CT"), header_only=True)
        chosen = str(header.get("SeriesInstanceUID", ""))
    series: dict[str, list[_Slice]] = defaultdict(list)
    for file, header in dicom.headers_in(path if chosen is None else path.parent, "CT"):
        series_uid = str(header.get("SeriesInstanceUID", ""))
        if "LOCALIZER" in (header.get("ImageType") or ()) or chosen not in (None, series_uid):
            continue
        if int(header.get("NumberOfFrames") or 1) > 1:
            raise InputError(f"{file}: it is a multi-frame CT. Export one file a slice, or NRRD.")
        position_lps_mm = dicom.numbers(header, "ImagePositionPatient", file, 3)
        series[series_uid].append(_Slice(file, header, position_lps_mm))
    if not series:
        raise InputError(f"{path}: no CT slice is directly in it. Name the folder of the slices.")
    if len(series) > 1:
        listed = "; ".join(
            f"{series_uid} {str(found[0].header.get('SeriesDescription', ''))!r}, "
            f"{len(found)} slices such as {found[0].path.name}"
            for series_uid, found in series.items()
        )
        raise InputError(
            f"{path}: it holds {len(series)} CT series ({listed}). "
            "Name one slice of the series to use, instead of the folder."
        )
    (slices,) = series.values()
    if len(slices) < 2:
        raise InputError(f"{path}: the CT series has one slice only. Put all in one folder.")
    return slices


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
    steps_mm = np.array([one.position_lps_mm - slices[0].position_lps_mm for one in slices])
    offsets_mm: Floats = steps_mm @ normal / np.linalg.norm(normal)
    if np.abs(steps_mm - np.outer(offsets_mm, normal)).max() > STACKED_WITHIN_MM:
        raise InputError(
            f"{path}: the CT slices are not stacked squarely, as with a tilted gantry. "
            "Resample the CT to a rectangular grid."
        )
    gaps_mm = np.diff(offsets_mm)
    if (twins := np.flatnonzero(gaps_mm < EVEN_WITHIN_MM)).size:
        a, b = slices[twins[0]], slices[twins[0] + 1]
        raise InputError(
            f"{path}: the CT slices {a.path.name} and {b.path.name} lie at the same position. "
            "Keep one copy, and one breathing phase, in the folder."
        )
    thickness_mm = [float(one.header.get("SliceThickness") or 0) for one in slices]
    for gap in np.flatnonzero(lone_wide_gaps(gaps_mm)):
        thicker_mm = max(thickness_mm[gap : gap + 2])
        if thicker_mm > min(thickness_mm) and gaps_mm[gap] < thicker_mm + EVEN_WITHIN_MM:
            continue  # a thicker slice fills it
        a, b = slices[gap], slices[gap + 1]
        raise InputError(
            f"{path}: a CT slice is missing between {a.path.name} (z = {a.position_lps_mm[2]:g} "
            f"mm) and {b.path.name} (z = {b.position_lps_mm[2]:g} mm): the gap is "
            f"{gaps_mm[gap]:g} mm, against {np.median(np.delete(gaps_mm, gap)):g} mm elsewhere. "
            "Export the series again."
        )
    return offsets_mm


def _hounsfield(path: Path) -> NDArray[Any]:
    with reading(path, "a CT slice"):
        dataset = dicom.open_dataset(path)
        (slope,) = dicom.numbers(dataset, "RescaleSlope", path, 1)
        (intercept,) = dicom.numbers(dataset, "RescaleIntercept", path, 1)
        if get_decoder(dataset.file_meta.TransferSyntaxUID).is_available:
            return np.asarray(dataset.pixel_array * slope + intercept)
        # ITK has the JPEG decoders that pydicom lacks, and it rescales by itself.
        return np.asarray(sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO")))
