"""Structures that are given as contours or as masks, and sample points within them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from comerc.space.displacement import apply_affine, box_of
from comerc.space.geometry import Geometry
from comerc.space.polygons import GOLDEN, Region
from comerc_frozen.grid import MM3_PER_CM3
from comerc_frozen.seeds import Stream, cell_shifts
from comerc_frozen.stable import Floats, Ints

POINTS = 300_000  # the usual number of sample points in one structure


class Cloud(NamedTuple):
    """Sample points of a structure, and the volume that each stands for."""

    points_lps_mm: Floats  # (3, n)
    volumes_cm3: Floats


def stratified_sample(cells: Ints, count: int) -> Ints:
    """Return one seeded choice from each of ``count`` equal runs of some voxels."""
    strata = np.arange(count) + Stream("voxels").uniforms((0, 1), count)
    chosen: Ints = (strata * (cells.size / count)).astype(np.int64)
    return cells.take(chosen, mode="clip")


@dataclass(frozen=True, kw_only=True, eq=False)
class Slab:
    """The contours of one plane, and the heights between which they describe the structure."""

    lower_mm: float
    upper_mm: float
    region: Region


@dataclass(frozen=True, kw_only=True, eq=False)
class Contours:
    """A structure as a stack of slabs, which rise in order and do not overlap."""

    name: str
    to_lps: Floats  # a rotation, from the frame whose z is the planes' normal
    slabs: list[Slab]
    on_target: bool = False  # drawn on the target, and not on the dose's anatomy
    given_name: str | None = None  # the name in its file, if it had to be given another
    colour: str | None = None  # as "#rrggbb", if its file gives one for display

    @cached_property
    def box_lps_mm(self) -> Floats:
        """The lower and upper ends, shape (3, 2), of a box around the structure."""
        x, y = np.hstack([polygon for slab in self.slabs for polygon in slab.region.polygons_mm])
        heights_mm = (self.slabs[0].lower_mm, self.slabs[-1].upper_mm)
        return box_of(self.to_lps, np.array([(x.min(), x.max()), (y.min(), y.max()), heights_mm]))

    def contains(self, points_lps_mm: Floats) -> Floats:
        """Return 1 for each point that lies inside, and 0 for the others. Points are (3, ...)."""
        points_mm = apply_affine(self.to_lps.T, points_lps_mm.reshape(3, -1))
        order = np.argsort(points_mm[2], kind="stable")
        shares = np.zeros(points_mm.shape[1])
        faces_mm = [(slab.lower_mm, slab.upper_mm) for slab in self.slabs]
        ranks = np.searchsorted(points_mm[2, order], faces_mm)
        for slab, (first, last) in zip(self.slabs, ranks, strict=True):
            if first < last:
                shares[order[first:last]] = slab.region.contains(points_mm[:2, order[first:last]])
        return shares.reshape(points_lps_mm.shape[1:])

    def cloud(self, points: int = POINTS) -> Cloud:
        """Return roughly this many sample points, on square lattices in thin layers.

        Each layer's lattice is shifted by another amount, so that no row of points follows an edge.
        """
        boxes_mm3 = sum(
            np.ptp(np.hstack(slab.region.polygons_mm), axis=1).prod()
            * (slab.upper_mm - slab.lower_mm)
            for slab in self.slabs
        )
        step_mm = max(math.cbrt(boxes_mm3 / (2 * points)), 0.02)
        points_mm: list[Floats] = []
        volumes_mm3: list[Floats] = []
        for slab in self.slabs:
            layers = math.ceil((slab.upper_mm - slab.lower_mm) / step_mm)
            height_mm = (slab.upper_mm - slab.lower_mm) / layers
            for layer in range(layers):
                x, y = slab.region.lattice_mm(step_mm, GOLDEN * (len(points_mm) + 1) % 1)
                z = slab.lower_mm + height_mm * (layer + cell_shifts("layer", x.size)[0])
                points_mm.append(np.stack([x, y, z]))
                volumes_mm3.append(np.full(x.size, step_mm * step_mm * height_mm))
        points_lps_mm = apply_affine(self.to_lps, np.hstack(points_mm))
        return Cloud(points_lps_mm, np.concatenate(volumes_mm3) / MM3_PER_CM3)


@dataclass(frozen=True, kw_only=True, eq=False)
class Mask:
    """A structure as the share, from 0 to 1, that it has of each voxel in a window of an image."""

    name: str
    geometry: Geometry
    first: tuple[int, ...]  # the window's first voxel
    shares: NDArray[Any]
    on_target: bool = False  # drawn on the target, and not on the dose's anatomy
    given_name: str | None = None  # the name in its file, if it had to be given another
    colour: str | None = None  # as "#rrggbb", if its file gives one for display

    @classmethod
    def cropped(cls, name: str, geometry: Geometry, shares: NDArray[Any]) -> Self:
        """Keep the smallest window that holds all nonzero shares. There must be at least one."""
        used = [np.flatnonzero(shares.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        window = shares[tuple(slice(along[0], along[-1] + 1) for along in used)].copy()
        first = tuple(int(along[0]) for along in used)
        return cls(name=name, geometry=geometry, first=first, shares=window)

    @property
    def box_lps_mm(self) -> Floats:
        """The lower and upper ends, shape (3, 2), of a box around the structure."""
        spans = zip(self.geometry.grid.axes, self.first, self.shares.shape, strict=True)
        ends_mm = [axis.edges_mm[[first, first + count]] for axis, first, count in spans]
        return box_of(self.geometry.to_lps, np.array(ends_mm))

    def contains(self, points_lps_mm: Floats) -> Floats:
        """Return the share of the voxel that holds each point. Points have the shape (3, ...)."""
        points_mm = self.geometry.to_grid_mm(points_lps_mm.reshape(3, -1))
        along = zip(self.geometry.grid.axes, points_mm, self.first, strict=True)
        index = np.array([axis.cell_number(at_mm) - first for axis, at_mm, first in along])
        inside = ((index >= 0) & (index < np.array(self.shares.shape)[:, None])).all(axis=0)
        shares = np.zeros(inside.size)
        shares[inside] = self.shares[tuple(index[:, inside].astype(np.int64))]
        return shares.reshape(points_lps_mm.shape[1:])

    def cloud(self, points: int = POINTS) -> Cloud:
        """Return at most this many seeded sample points, equally many in each voxel.

        If there are more voxels than points, a stratified sample of the voxels gets one point each.
        """
        grid = self.geometry.grid
        cells = np.flatnonzero(self.shares)
        voxels = cells.size
        if voxels > points:
            cells = stratified_sample(cells, points)
            copies = 1
        else:
            copies = points // voxels
        index = np.unravel_index(cells, self.shares.shape)
        in_image = np.ravel_multi_index(tuple(map(np.add, index, self.first)), grid.shape)
        lower_mm, widths_mm = (array.repeat(copies, axis=1) for array in grid.boxes_mm(in_image))
        count = cells.size * copies
        points_mm = lower_mm + widths_mm * cell_shifts("mask", count)
        volumes_cm3 = widths_mm.prod(axis=0) * (voxels / count / MM3_PER_CM3)
        volumes_cm3 *= self.shares[index].repeat(copies)
        return Cloud(apply_affine(self.geometry.to_lps, points_mm), volumes_cm3)


Structure: TypeAlias = Contours | Mask


def namesakes(structures: Iterable[Structure]) -> list[tuple[Structure, Structure]]:
    """Pair the structures of the dose's anatomy with those of the target that have their names.

    Case and outer spaces do not count. If a name repeats on one anatomy, its first use is taken.
    """
    on_source: dict[str, Structure] = {}
    on_target: dict[str, Structure] = {}
    for structure in structures:
        name = (structure.given_name or structure.name).strip().casefold()
        (on_target if structure.on_target else on_source).setdefault(name, structure)
    return [(on_source[name], drawn) for name, drawn in on_target.items() if name in on_source]
