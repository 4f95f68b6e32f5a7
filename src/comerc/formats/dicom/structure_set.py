"""Read an RT Structure Set (PS3.3 C.8.8.5 to C.8.8.8).

A structure that cannot be used is reported, and the others are still read.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydicom import Dataset

from comerc.diagnostics import Diagnostic
from comerc.formats.dicom import common as dicom
from comerc.formats.reading import provenance_of, reading
from comerc.space.drawings import (
    MAX_RELIEF_MM,
    Drawing,
    PlanarContour,
    SourcePlanes,
    area_vector_mm2,
    fitted_normal,
    lies_on,
    relief_mm,
    sort_into_planes,
)
from comerc.space.volume import Provenance
from comerc_frozen.stable import Floats

MAX_POSITION_MM = 1e6
MAX_EXTENT_MM = 5e3
_LONG_LINE_BYTES = 500
# Values of ContourGeometricType, or their beginnings.
_XOR = "CLOSEDPLANAR_XOR"
_CLOSED = ("CLOSED", "INTERPOLATED")  # INTERPOLATED_PLANAR is not standard, but is exported
_OPEN = ("POINT", "OPEN")
_SHARED_NUMBER = Diagnostic.of(
    "roi_number_shared", "another has its ROINumber, so its contours are unknown"
)


@dataclass(frozen=True, kw_only=True, eq=False)
class StructureSet:
    """The structures that have a volume, and the names of those that need a warning."""

    drawings: list[Drawing]
    series_uids: frozenset[str]  # of the images on which it says that it was drawn
    provenance: Provenance
    faults: dict[str, Diagnostic]  # by name, a clause that says why a structure cannot be used
    empty: list[str]  # structures without a closed contour
    merged: list[str]  # structures with contours that overlap or repeat in a plane
    partly_open: list[str]  # structures with lines, which enclose nothing, among their contours
    overrides: list[str]  # density overrides, such as "'bolus' (REL_MASS_DENSITY 1.0)"
    warnings: list[Diagnostic]  # about attributes of a structure that were not used


class _BadStructureError(Exception):
    """One structure cannot be used."""

    def __init__(self, cause: Diagnostic) -> None:
        super().__init__(cause)
        self.cause = cause


def read_structure_set(path: Path) -> StructureSet:
    """Read every structure of a file, in the order of its ROIContourSequence."""
    with reading(path, "an RT Structure Set"):
        dataset = dicom.open_dataset(path)
        listed = dicom.required(dataset, "StructureSetROISequence", path)
        numbers = [_roi_number(roi, "ROINumber") for roi in listed]
        rois = dict(zip(numbers, listed, strict=True))
        items: dict[str, list[Dataset]] = defaultdict(list)
        for item in dicom.required(dataset, "ROIContourSequence", path):
            number = _roi_number(item, "ReferencedROINumber")
            items[number].append(item)
        names = {number: _roi_name(rois.get(number), number) for number in (*items, *rois)}
        found = StructureSet(
            drawings=[],
            series_uids=referenced_series(dataset),
            provenance=provenance_of(path),
            faults={},
            empty=[],
            merged=[],
            partly_open=[],
            overrides=_overrides(dataset, names),
            warnings=[],
        )
        uses = Counter(numbers)
        for roi, number in zip(listed, numbers, strict=True):
            if uses[number] > 1:
                found.faults[_roi_name(roi, number)] = _SHARED_NUMBER
        for number, name in names.items():
            if uses[number] > 1:
                continue
            frame_uid = dicom.uid_of(rois.get(number, Dataset()), "ReferencedFrameOfReferenceUID")
            try:
                _add_structure(found, name, frame_uid, items[number])
            except _BadStructureError as error:
                found.faults[name] = error.cause
        return found


def _add_structure(
    found: StructureSet, name: str, frame_uid: str | None, roi_contours: list[Dataset]
) -> None:
    """Add the structure that these items of the ROIContourSequence draw, or note it as empty."""
    items = [item for roi in roi_contours for item in dicom.items_of(roi, "ContourSequence")]
    contours = [contour for item in items if (contour := _closed_contour(item))]
    if not contours:
        found.empty.append(name)
        return
    _check_extent(contours)
    if any(map(_has_unused_offset, items)):
        warning = Diagnostic.of(
            "contour_offset_unused",
            "The ContourOffsetVector of {structure!r} was not used, since DICOM allows one only "
            "with a ContourSlabThickness.",
            structure=name,
        ).grouped_as(
            "The ContourOffsetVector of {items:list} was not used, since DICOM allows one only "
            "with a ContourSlabThickness.",
            "{structure!r}",
        )
        found.warnings.append(warning)
    planes = _source_planes(name, roi_contours, contours, found.warnings)
    normal = planes.normal if planes else fitted_normal(contours)
    if relief_mm(contours, normal) > MAX_RELIEF_MM:
        raise _BadStructureError(
            Diagnostic.of("contours_not_parallel", "its contours do not lie in parallel planes")
        )
    drawing = sort_into_planes(name, frame_uid, contours, normal, planes)
    found.drawings.append(replace(drawing, colour=_colour(roi_contours[0])))
    distinct_count = sum(len(region.polygons_mm) for region in drawing.regions)
    if distinct_count < len(contours) or any(region.depths for region in drawing.regions):
        found.merged.append(name)
    if any(_geometric_type(item).startswith("OPEN") for item in items):
        found.partly_open.append(name)


def read_overrides(path: Path) -> list[str]:
    """Return a structure set's density overrides in words, without examining any contour."""
    with reading(path, "an RT Structure Set"):
        dataset = dicom.open_dataset(path)
        names = {}
        for roi in dicom.items_of(dataset, "StructureSetROISequence"):
            number = _roi_number(roi, "ROINumber")
            names[number] = _roi_name(roi, number)
        return _overrides(dataset, names)


def referenced_series(dataset: Dataset) -> frozenset[str]:
    """Return the UIDs of the series that a structure set names as its images."""
    return frozenset(
        str(series.SeriesInstanceUID)
        for frame in dicom.items_of(dataset, "ReferencedFrameOfReferenceSequence")
        for study in dicom.items_of(frame, "RTReferencedStudySequence")
        for series in dicom.items_of(study, "RTReferencedSeriesSequence")
        if series.get("SeriesInstanceUID")
    )


def _roi_number(item: Dataset, keyword: str) -> str:
    """Return an ROI's number as text, in which "01" and "1" are the same."""
    value = item.get(keyword)
    return str(int(value)) if isinstance(value, int) else str(value)


def _roi_name(roi: Dataset | None, number: str) -> str:
    name = (roi.get("ROIName") if roi else None) or f"ROI {number}"
    return name if isinstance(name, str) else "\\".join(name)  # DICOM splits text at a backslash


def _overrides(dataset: Dataset, names: dict[str, str]) -> list[str]:
    """Describe each structure that is a bolus, or is given a material or a physical property."""
    overrides = []
    for observation in dicom.items_of(dataset, "RTROIObservationsSequence"):
        stated = [
            f"{item.get('ROIPhysicalProperty')} {item.get('ROIPhysicalPropertyValue')}"
            for item in dicom.items_of(observation, "ROIPhysicalPropertiesSequence")
        ]
        if observation.get("MaterialID"):
            stated.append(f"material {str(observation.MaterialID)!r}")
        if stated or observation.get("RTROIInterpretedType") == "BOLUS":
            number = _roi_number(observation, "ReferencedROINumber")
            name = names.get(number, f"ROI {number}")
            overrides.append(f"{name!r} ({', '.join(stated) or 'bolus'})")
    return overrides


def _decimals(item: Dataset, keyword: str) -> Floats:
    """Return the numbers in an attribute, which may be absent.

    They are parsed from the bytes. That is quick, and a value of over 64 kB has lost its value
    representation (PS3.5 6.2.2).
    """
    value = dicom.stored_value(item, keyword)
    if value is None:
        return np.zeros(0)
    try:
        if isinstance(value, bytes):
            value = _parsed(value.strip(b" \0\\"))
        values = np.array(value, dtype=np.float64, ndmin=1)
    except ValueError:
        values = np.array([np.nan])
    if not (np.abs(values) < MAX_POSITION_MM).all():
        raise _BadStructureError(
            Diagnostic.of(
                "contour_not_lengths",
                "its {keyword} holds something that is no length in mm",
                keyword=keyword,
            )
        )
    return values


def _parsed(text: bytes) -> Floats | list[float]:
    """Return the numbers between backslashes. NumPy is twice as quick on a long line of them."""
    if len(text) > _LONG_LINE_BYTES and b"\n" not in text and b"\r" not in text:
        return np.loadtxt([text.decode("ascii")], delimiter="\\", comments=None)
    return list(map(float, text.split(b"\\"))) if text else []


def _geometric_type(item: Dataset) -> str:
    return dicom.text_of(item, "ContourGeometricType").strip().upper()


def _closed_contour(item: Dataset) -> PlanarContour | None:
    """Return an item's polygon, or None for a point, a line or anything else without area."""
    geometric_type = _geometric_type(item)
    if geometric_type.startswith(_OPEN):
        return None
    values_mm = _decimals(item, "ContourData")
    stated_count = _decimals(item, "NumberOfContourPoints")
    if values_mm.size % 3 or (stated_count.any() and 3 * stated_count[0] != values_mm.size):
        raise _BadStructureError(
            Diagnostic.of(
                "contour_incomplete", "a ContourData has not three numbers for each of its points"
            )
        )
    corners_mm = values_mm.reshape(-1, 3).T
    if corners_mm.shape[1] < 3 or not area_vector_mm2(corners_mm).any():
        return None
    if not geometric_type.startswith(_CLOSED):
        raise _BadStructureError(
            Diagnostic.of(
                "contour_type_unknown",
                "its ContourGeometricType is {geometric_type!r}, which is not known",
                geometric_type=geometric_type,
            )
        )
    thickness_mm = _decimals(item, "ContourSlabThickness").max(initial=0)
    if thickness_mm:  # without a valid thickness, the offset shall be zero (C.8.8.6.2)
        offset_mm = _decimals(item, "ContourOffsetVector")
        if offset_mm.size == 3:
            corners_mm = corners_mm + offset_mm[:, None]
    return PlanarContour(corners_mm, geometric_type == _XOR, thickness_mm)


def _has_unused_offset(item: Dataset) -> bool:
    has_offset = _decimals(item, "ContourOffsetVector").any()
    return bool(has_offset and not _decimals(item, "ContourSlabThickness").max(initial=0))


def _colour(roi_contour: Dataset) -> str | None:
    """Return the ROIDisplayColor as ``#rrggbb``, or None if it is absent or malformed."""
    try:
        levels = _decimals(roi_contour, "ROIDisplayColor")
    except _BadStructureError:
        return None
    if levels.size != 3 or levels.min() < 0 or levels.max() > 255:
        return None
    return "#" + bytes(levels.round().astype(int).tolist()).hex()


def _source_planes(
    name: str,
    roi_contours: list[Dataset],
    contours: list[PlanarContour],
    warnings: list[Diagnostic],
) -> SourcePlanes | None:
    """Return the planes on which the structure says that it was drawn (C.8.8.6.4), if it does.

    If they are malformed, or the contours do not lie on them, a warning is added instead.
    """
    keyword = "SourcePixelPlanesCharacteristicsSequence"
    stated = [item for roi in roi_contours for item in dicom.items_of(roi, keyword)]
    if not stated:
        return None
    planes = _stated_planes(stated[0])
    if planes and lies_on(contours, planes):
        return planes
    warning = Diagnostic.of(
        "source_planes_unused",
        "The SourcePixelPlanesCharacteristicsSequence of {structure!r} is incomplete or does not "
        "fit its contours, and was not used. Check its volume.",
        structure=name,
    )
    warnings.append(
        warning.grouped_as(
            "The SourcePixelPlanesCharacteristicsSequence of {items:list} is incomplete or does "
            "not fit the contours, and was not used. Check their volumes.",
            "{structure!r}",
        )
    )
    return None


def _stated_planes(item: Dataset) -> SourcePlanes | None:
    """Return the planes that an item describes, or None if it is malformed."""
    try:
        origin_mm = _decimals(item, "ImagePositionPatient")
        cosines = _decimals(item, "ImageOrientationPatient")
        spacing_mm = np.abs(_decimals(item, "SpacingBetweenSlices"))
    except _BadStructureError:
        return None
    if (origin_mm.size, cosines.size, spacing_mm.size) != (3, 6, 1) or spacing_mm[0] < 0.01:
        return None
    normal = np.cross(cosines[:3], cosines[3:])
    length = np.linalg.norm(normal)
    return SourcePlanes(origin_mm, normal / length, spacing_mm[0]) if length > 0.5 else None


def _check_extent(contours: list[PlanarContour]) -> None:
    all_corners_mm = np.hstack([contour.corners_lps_mm for contour in contours])
    if max(map(np.ptp, all_corners_mm)) > MAX_EXTENT_MM:
        raise _BadStructureError(
            Diagnostic.of(
                "contours_too_far_apart",
                "its contours span more than {limit_mm:g} mm",
                limit_mm=MAX_EXTENT_MM,
            )
        )
