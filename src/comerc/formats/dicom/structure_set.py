"""An RT Structure Set (PS3.3 C.8.8.5 to C.8.8.8). One bad structure does not cost the others."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydicom import Dataset

from comerc.formats.dicom import common as dicom
from comerc.formats.reading import provenance_of, reading
from comerc.space.polygons import Region
from comerc.space.slabs import Drawing
from comerc.space.volume import Provenance
from comerc_frozen.stable import Floats

SAME_PLANE_MM = 0.05
MAX_POSITION_MM, MAX_EXTENT_MM = 1e6, 5e3
_XOR = "CLOSEDPLANAR_XOR"
_CLOSED = ("CLOSED", "INTERPOLATED")  # INTERPOLATED_PLANAR is not standard, but is exported
_OPEN = ("POINT", "OPEN")


@dataclass(frozen=True, kw_only=True, eq=False)
class StructureSet:
    """The structures that have a volume, and what there is to say about the others."""

    drawings: list[Drawing]
    series_uids: frozenset[str]  # of the images that it says it was drawn on
    provenance: Provenance
    faults: dict[str, str]  # why a structure cannot be used, by name
    empty: list[str]  # structures without a closed contour
    merged: list[str]  # structures with contours that overlap or repeat in a plane
    partly_open: list[str]  # structures with lines, which enclose nothing, among their contours
    overrides: list[str]  # such as "'bolus' (REL_MASS_DENSITY 1.0)"


class _Contour(NamedTuple):
    corners_lps_mm: Floats  # (3, n)
    exclusive: bool
    thickness_mm: float  # 0 if it is not stated


class _BadStructureError(Exception):
    """Why one structure cannot be used."""


def read_structure_set(path: Path) -> StructureSet:
    """Every structure of the file, in the order of its contours."""
    with reading(path, "an RT Structure Set"):
        dataset = dicom.open_dataset(path)
        listed = dicom.required(dataset, "StructureSetROISequence", path)
        numbers = [_number(region, "ROINumber") for region in listed]
        regions = dict(zip(numbers, listed, strict=True))
        items: dict[str, list[Dataset]] = defaultdict(list)
        for item in dicom.required(dataset, "ROIContourSequence", path):
            items[_number(item, "ReferencedROINumber")] += item.get("ContourSequence") or []
        names = {number: _name(regions.get(number), number) for number in (*items, *regions)}
        drawings, empty, merged, partly_open = [], [], [], []
        shared = {number for number, count in Counter(numbers).items() if count > 1}
        faults = {
            _name(region, number): "another has its ROINumber, so its contours are unknown"
            for region, number in zip(listed, numbers, strict=True)
            if number in shared
        }
        for number, name in names.items():
            if number in shared:
                continue
            try:
                contours = [one for item in items[number] if (one := _closed_contour(item))]
                if not contours:
                    empty.append(name)
                    continue
                frame_uid = dicom.frame_of(
                    regions.get(number, Dataset()), "ReferencedFrameOfReferenceUID"
                )
                drawings.append(drawing := _in_planes(name, frame_uid, contours))
            except _BadStructureError as fault:
                faults[name] = str(fault)
                continue
            kept = sum(len(region.polygons_mm) for region in drawing.regions)
            if kept < len(contours) or any(region.depths for region in drawing.regions):
                merged.append(name)
            if any(_kind(item).startswith("OPEN") for item in items[number]):
                partly_open.append(name)
        return StructureSet(
            drawings=drawings,
            series_uids=referenced_series(dataset),
            provenance=provenance_of(path),
            faults=faults,
            empty=empty,
            merged=merged,
            partly_open=partly_open,
            overrides=_overrides(dataset, names),
        )


def read_overrides(path: Path) -> list[str]:
    """The density overrides alone. No contour is examined."""
    with reading(path, "an RT Structure Set"):
        dataset = dicom.open_dataset(path)
        listed = dataset.get("StructureSetROISequence") or []
        regions = {_number(region, "ROINumber"): region for region in listed}
        return _overrides(dataset, {number: _name(one, number) for number, one in regions.items()})


def referenced_series(dataset: Dataset) -> frozenset[str]:
    """The series that a structure set names as its images."""
    return frozenset(
        str(series.SeriesInstanceUID)
        for frame in dataset.get("ReferencedFrameOfReferenceSequence") or []
        for study in frame.get("RTReferencedStudySequence") or []
        for series in study.get("RTReferencedSeriesSequence") or []
        if series.get("SeriesInstanceUID")
    )


def _number(item: Dataset, keyword: str) -> str:
    value = item.get(keyword)
    return str(int(value)) if isinstance(value, int) else str(value)


def _name(region: Dataset | None, number: str) -> str:
    given = (region.get("ROIName") if region else None) or f"ROI {number}"
    return given if isinstance(given, str) else "\\".join(given)  # DICOM splits at a backslash


def _overrides(dataset: Dataset, names: dict[str, str]) -> list[str]:
    found = []
    for note in dataset.get("RTROIObservationsSequence") or []:
        stated = [
            f"{one.get('ROIPhysicalProperty')} {one.get('ROIPhysicalPropertyValue')}"
            for one in note.get("ROIPhysicalPropertiesSequence") or []
        ]
        if note.get("MaterialID"):
            stated.append(f"material {str(note.MaterialID)!r}")
        if stated or note.get("RTROIInterpretedType") == "BOLUS":
            number = _number(note, "ReferencedROINumber")
            found.append(f"{names.get(number, f'ROI {number}')!r} ({', '.join(stated) or 'bolus'})")
    return found


def _decimals(item: Dataset, keyword: str) -> Floats:
    """Read from the bytes: that is quick, and a value over 64 kB has lost its VR (PS3.5 6.2.2)."""
    value = item.get_item(keyword).value if keyword in item else None
    if isinstance(value, bytes):
        text = value.strip(b" \0\\")
        value = text.split(b"\\") if text else None
    try:
        values = np.array([] if value is None else value, dtype=np.float64, ndmin=1)
    except ValueError:
        values = np.array([np.nan])
    if not (np.abs(values) < MAX_POSITION_MM).all():
        raise _BadStructureError(f"its {keyword} holds something that is no length in mm")
    return values


def _kind(item: Dataset) -> str:
    return str(item.get("ContourGeometricType") or "").upper()


def _closed_contour(item: Dataset) -> _Contour | None:
    """None for a point, a line, or anything else that encloses no area."""
    kind = _kind(item)
    if kind.startswith(_OPEN):
        return None
    values_mm, stated = _decimals(item, "ContourData"), _decimals(item, "NumberOfContourPoints")
    if values_mm.size % 3 or (stated.any() and 3 * stated[0] != values_mm.size):
        raise _BadStructureError("a ContourData has not three numbers for each of its points")
    corners_mm = values_mm.reshape(-1, 3).T
    if corners_mm.shape[1] < 3 or not _area_vector_mm2(corners_mm).any():
        return None
    if not kind.startswith(_CLOSED):
        raise _BadStructureError(f"its ContourGeometricType is {kind!r}, which is not known")
    if (offset_mm := _decimals(item, "ContourOffsetVector")).size == 3:
        corners_mm = corners_mm + offset_mm[:, None]
    return _Contour(
        corners_mm, kind == _XOR, _decimals(item, "ContourSlabThickness").max(initial=0)
    )


def _area_vector_mm2(polygon_mm: Floats) -> Floats:
    centred_mm = polygon_mm - polygon_mm[:, :1]
    area_mm2: Floats = np.cross(centred_mm, np.roll(centred_mm, -1, axis=1), axis=0).sum(axis=1) / 2
    return area_mm2


def _in_planes(name: str, frame_uid: str | None, contours: list[_Contour]) -> Drawing:
    if np.ptp(np.hstack([one.corners_lps_mm for one in contours]), axis=1).max() > MAX_EXTENT_MM:
        raise _BadStructureError(f"its contours span more than {MAX_EXTENT_MM:g} mm")
    normal = max((_area_vector_mm2(one.corners_lps_mm) for one in contours), key=np.linalg.norm)
    normal = normal / np.linalg.norm(normal)
    across = np.cross(normal, np.eye(3)[np.argmin(np.abs(normal))])
    across /= np.linalg.norm(across)
    axes = np.column_stack([across, np.cross(normal, across), normal])
    heights_mm: list[float] = []
    planes: list[list[tuple[Floats, _Contour]]] = []
    turned = [(axes.T @ one.corners_lps_mm, one) for one in contours]
    for polygon_mm, contour in sorted(turned, key=lambda pair: pair[0][2].mean()):
        if np.ptp(polygon_mm[2]) > 10 * SAME_PLANE_MM:
            raise _BadStructureError("its contours do not lie in parallel planes")
        if not heights_mm or polygon_mm[2].mean() - heights_mm[-1] > SAME_PLANE_MM:
            heights_mm.append(float(polygon_mm[2].mean()))
            planes.append([])
        planes[-1].append((polygon_mm[:2], contour))
    region_of = Region if any(one.exclusive for one in contours) else Region.drawn
    thickness_mm = np.array([max(one.thickness_mm for _, one in plane) for plane in planes])
    return Drawing(
        name=name,
        frame_uid=frame_uid,
        axes=axes,
        heights_mm=np.array(heights_mm),
        regions=[region_of([polygon_mm for polygon_mm, _ in plane]) for plane in planes],
        thickness_mm=thickness_mm if thickness_mm.all() else None,
    )
