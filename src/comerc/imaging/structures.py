"""Structures from contours or masks, as clouds of points that each stand for a small volume."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from pydicom import Dataset

from comerc.engine.displacement import apply_affine
from comerc.errors import InputError
from comerc.imaging import dicom
from comerc.imaging.dicom_ct import lone_wide_gaps
from comerc.imaging.geometry import homogeneous
from comerc.imaging.volume import Provenance, Volume, reading
from comerc_frozen.grid import MM3_PER_CM3
from comerc_frozen.seeds import Stream, cell_shifts
from comerc_frozen.stable import Floats

POINTS = 300_000  # about this many a structure
MAX_LABELS = 64
SAME_PLANE_MM = 0.05
_GOLDEN = (0.7548776662466927, 0.5698402909980532)  # shifts that spread evenly over a square


class Cloud(NamedTuple):
    """Points that fill a structure."""

    points_lps_mm: Floats  # (3, n)
    volumes_cm3: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class _Slab:
    lower_mm: float
    upper_mm: float
    polygons_mm: list[Floats]  # each (2, corners), in the contours' plane


@dataclass(frozen=True, kw_only=True, eq=False)
class Contours:
    """Each plane's polygons hold for half a slice either way. One inside another is a hole."""

    name: str
    frame_uid: str | None
    to_lps: Floats  # from the frame whose z is the planes' normal
    slabs: list[_Slab]

    def cloud(self) -> Cloud:
        """A lattice in thin layers, each shifted so that no row of points follows an edge."""
        boxes_mm3 = sum(
            np.ptp(np.hstack(slab.polygons_mm), axis=1).prod() * (slab.upper_mm - slab.lower_mm)
            for slab in self.slabs
        )
        step_mm = max(math.cbrt(boxes_mm3 / (2 * POINTS)), 0.02)
        points_mm: list[Floats] = []
        volumes_mm3: list[Floats] = []
        for slab in self.slabs:
            layers = math.ceil((slab.upper_mm - slab.lower_mm) / step_mm)
            height_mm = (slab.upper_mm - slab.lower_mm) / layers
            for layer in range(layers):
                shift = np.multiply(_GOLDEN, len(points_mm) + 1) % 1
                x, y = _lattice_inside(slab.polygons_mm, step_mm, shift)
                z = slab.lower_mm + height_mm * (layer + cell_shifts("layer", x.size)[0])
                points_mm.append(np.stack([x, y, z]))
                volumes_mm3.append(np.full(x.size, step_mm * step_mm * height_mm))
        points_lps_mm = apply_affine(self.to_lps, np.hstack(points_mm))
        return Cloud(points_lps_mm, np.concatenate(volumes_mm3) / MM3_PER_CM3)


def _lattice_inside(polygons_mm: list[Floats], step_mm: float, shift: Floats) -> Floats:
    """Lattice points with an odd number of edges to their left, shape (2, n)."""
    start = np.hstack(polygons_mm) / step_mm - shift[:, None]
    end = np.hstack([np.roll(polygon, -1, axis=1) for polygon in polygons_mm])
    end = end / step_mm - shift[:, None]
    rows = np.arange(np.ceil(start[1].min()), start[1].max())
    row, edge = np.nonzero((start[1] <= rows[:, None]) != (end[1] <= rows[:, None]))
    along = (rows[row] - start[1, edge]) / (end[1, edge] - start[1, edge])
    crossings = start[0, edge] + along * (end[0, edge] - start[0, edge])
    order = np.lexsort((crossings, row))  # every row has an even number, so they pair up
    enter, leave = np.ceil(crossings[order]).reshape(-1, 2).T
    lengths = (leave - enter).astype(np.int64)
    columns = np.repeat(enter - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
    lattice = np.stack([columns, np.repeat(rows[row[order][::2]], lengths)])
    inside_mm: Floats = (lattice + shift[:, None]) * step_mm
    return inside_mm


@dataclass(frozen=True, kw_only=True, eq=False)
class Mask:
    """The voxels of one label, or without a label each voxel's share from 0 to 1."""

    name: str
    image: Volume
    label: float | None

    def cloud(self) -> Cloud:
        """Seeded points in every voxel; in a seeded choice of voxels if there are very many."""
        values, geometry = self.image.values, self.image.geometry
        cells = np.flatnonzero(values if self.label is None else values == self.label)
        voxels = cells.size
        if voxels > POINTS:
            strata = np.arange(POINTS) + Stream("voxels").uniforms((0, 1), POINTS)
            cells = cells[(strata * (voxels / POINTS)).astype(np.int64).clip(max=voxels - 1)]
        else:
            cells = np.repeat(cells, POINTS // voxels)
        lower_mm, widths_mm = geometry.grid.boxes_mm(cells)
        points_mm = lower_mm + widths_mm * cell_shifts("mask", cells.size)
        volumes_cm3 = widths_mm.prod(axis=0) * (voxels / cells.size / MM3_PER_CM3)
        if self.label is None:
            volumes_cm3 *= values[np.unravel_index(cells, values.shape)]
        return Cloud(apply_affine(geometry.to_lps, points_mm), volumes_cm3)


Structure: TypeAlias = Contours | Mask


def masks_in(image: Volume, name: str) -> list[Mask]:
    """One structure for a binary or fractional mask, and one a label for a label map."""
    labels = np.unique(image.values[image.values != 0]).astype(np.float64)
    if not labels.size:
        raise InputError(f"{image.name}: the mask is empty. Give one that is 1 inside.")
    if labels[0] > 0 and labels[-1] <= 1:
        return [Mask(name=name, image=image, label=None)]
    if labels.size > MAX_LABELS or not ((labels > 0) & (labels == np.round(labels))).all():
        raise InputError(
            f"{image.name}: its values, from {labels[0]:g} to {labels[-1]:g}, are not a mask. "
            f"Give shares from 0 to 1, or up to {MAX_LABELS} whole labels."
        )
    return [
        Mask(name=f"{name} {label:g}" if labels.size > 1 else name, image=image, label=label)
        for label in labels
    ]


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
        return structures, Provenance.of_files(path)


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
        _Slab(lower_mm=height - below, upper_mm=height + above, polygons_mm=plane)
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
