"""RT Structure Sets."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from comerc.errors import InputError
from comerc.formats.dicom import common as dicom
from comerc.formats.dicom.ct import lone_wide_gaps
from comerc.formats.reading import provenance_of, reading
from comerc.space.geometry import homogeneous
from comerc.space.structures import Contours, Slab
from comerc.space.volume import Provenance
from comerc_frozen.stable import Floats

if TYPE_CHECKING:
    from pydicom import Dataset

SAME_PLANE_MM = 0.05


def read_structure_set(path: Path, lone_slice_mm: float) -> tuple[list[Contours], Provenance]:
    """Every structure with closed contours. One on a single plane is ``lone_slice_mm`` thick."""
    with reading(path, "an RT Structure Set"):
        dataset = dicom.open_dataset(path)
        regions = dicom.required(dataset, "StructureSetROISequence", path)
        by_number = {int(region.ROINumber): region for region in regions}
        structures = []
        for item in dicom.required(dataset, "ROIContourSequence", path):
            polygons_lps_mm = _closed_polygons(path, item)
            if polygons_lps_mm:
                region = by_number[int(item.ReferencedROINumber)]
                structures.append(_stack(path, region, polygons_lps_mm, lone_slice_mm))
        if not structures:
            raise InputError(f"{path}: it has no closed contours. Export the structures again.")
        return structures, provenance_of(path)


def _area_vector_mm2(polygon_mm: Floats) -> Floats:
    centred_mm = polygon_mm - polygon_mm[:, :1]
    area_mm2: Floats = np.cross(centred_mm, np.roll(centred_mm, -1, axis=1), axis=0).sum(axis=1) / 2
    return area_mm2


def _closed_polygons(path: Path, item: Dataset) -> list[Floats]:
    polygons_lps_mm = []
    for contour in item.get("ContourSequence") or []:
        if str(contour.get("ContourGeometricType")).startswith("CLOSED"):
            corners = contour.get("NumberOfContourPoints")
            values_mm = dicom.numbers(
                contour, "ContourData", path, 3 * corners if corners else None
            )
            polygons_lps_mm.append(values_mm.reshape(-1, 3).T)
    return [polygon for polygon in polygons_lps_mm if np.abs(_area_vector_mm2(polygon)).max() > 0]


def _stack(path: Path, region: Dataset, polygons_lps_mm: list[Floats], lone_mm: float) -> Contours:
    given = region.get("ROIName") or f"ROI {region.ROINumber}"
    name = given if isinstance(given, str) else "\\".join(given)  # DICOM splits at a backslash
    normal = max(map(_area_vector_mm2, polygons_lps_mm), key=np.linalg.norm)
    normal = normal / np.linalg.norm(normal)
    across = np.cross(normal, np.eye(3)[np.argmin(np.abs(normal))])
    across /= np.linalg.norm(across)
    axes = np.column_stack([across, np.cross(normal, across), normal])
    heights_mm: list[float] = []
    planes: list[list[Floats]] = []
    for polygon_mm in sorted((axes.T @ p for p in polygons_lps_mm), key=lambda p: p[2].mean()):
        if np.ptp(polygon_mm[2]) > 10 * SAME_PLANE_MM:
            raise InputError(
                f"{path}: the contours of {name!r} do not lie in parallel planes. "
                "Export the structure as a mask and give it with --mask."
            )
        if not heights_mm or polygon_mm[2].mean() - heights_mm[-1] > SAME_PLANE_MM:
            heights_mm.append(float(polygon_mm[2].mean()))
            planes.append([])
        planes[-1].append(polygon_mm[:2])
    below_mm, above_mm = _reach_mm(np.diff(heights_mm), lone_mm)
    slabs = [
        Slab(lower_mm=height - below, upper_mm=height + above, polygons_mm=plane)
        for height, below, above, plane in zip(heights_mm, below_mm, above_mm, planes, strict=True)
    ]
    frame_uid = dicom.frame_of(region, "ReferencedFrameOfReferenceUID")
    return Contours(name=name, frame_uid=frame_uid, to_lps=homogeneous(axes), slabs=slabs)


def _reach_mm(gaps_mm: Floats, lone_mm: float) -> tuple[Floats, Floats]:
    """How far each plane reaches down and up. A gap between separate parts is not bridged."""
    usual_mm = float(np.sort(gaps_mm)[(gaps_mm.size - 1) // 2]) if gaps_mm.size else lone_mm
    apart = lone_wide_gaps(gaps_mm) | (gaps_mm > 4 * usual_mm)
    joined_mm = np.pad(np.where(apart, 0.0, gaps_mm), 1)
    below_mm, above_mm = joined_mm[:-1], joined_mm[1:]
    cap_mm = np.where(below_mm + above_mm > 0, below_mm + above_mm, usual_mm)
    return np.where(below_mm > 0, below_mm, cap_mm) / 2, np.where(
        above_mm > 0, above_mm, cap_mm
    ) / 2
