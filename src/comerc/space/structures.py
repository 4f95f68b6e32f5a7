"""Structures from contours or masks, as clouds of points that each stand for a small volume."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from comerc.space.displacement import apply_affine
from comerc.space.volume import Volume
from comerc_frozen.grid import MM3_PER_CM3
from comerc_frozen.seeds import Stream, cell_shifts
from comerc_frozen.stable import Floats

POINTS = 300_000  # about this many a structure
_GOLDEN = (0.7548776662466927, 0.5698402909980532)  # shifts that spread evenly over a square


class Cloud(NamedTuple):
    """Points that fill a structure."""

    points_lps_mm: Floats  # (3, n)
    volumes_cm3: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Slab:
    """One plane's polygons, and the heights between which they hold."""

    lower_mm: float
    upper_mm: float
    polygons_mm: list[Floats]  # each (2, corners), in the contours' plane


@dataclass(frozen=True, kw_only=True, eq=False)
class Contours:
    """Each plane's polygons hold for half a slice either way. One inside another is a hole."""

    name: str
    frame_uid: str | None
    to_lps: Floats  # from the frame whose z is the planes' normal
    slabs: list[Slab]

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
