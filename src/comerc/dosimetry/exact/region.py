"""A structure on a grid: found once, and then ready for any dose on that grid."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from comerc.compiling import is_compiled
from comerc.dosimetry.exact import levels
from comerc.dosimetry.exact.cells import FilledCells, node_slabs, with_enough_room
from comerc.dosimetry.exact.curves import (
    AboveLevels,
    CurveRequest,
    add_sums,
    blank_curves,
    copy_of,
    curve_from_sums,
)
from comerc.dosimetry.exact.levels import CURVE, ESTIMATE, Curves, Images
from comerc.dosimetry.exact.prisms import NO_ROOM
from comerc.dosimetry.exact.trapezoids import Decomposition, Trapezoids, decompose, rounded_mm
from comerc.dosimetry.exact.workspace import (
    BESIDE_EMPTY,
    BLOCK,
    BLOCK_CELLS,
    CELL,
    CellGrid,
    ClippingMemory,
    Records,
)
from comerc.dosimetry.grid import BoxImage, by_box
from comerc.overlaps.threads import Threads
from comerc.space.boxes import Box
from comerc.space.displacement import box_of
from comerc.space.geometry import Geometry
from comerc.space.structures import Structure
from comerc_frozen.grid import MM3_PER_CM3, Axis
from comerc_frozen.stable import Bools, Floats, Ints

# Relative: to the highest dose for doses, and to the cells concerned for volumes (Lemma 8).
ROUNDING = 2.0**-22
# The work is divided in the same way for any number of threads, and added up in the same order.
_TASK_COST = 1 << 16  # in full cells
_PARTIAL_COST = 32


class Means(NamedTuple):
    """The mean of one image over a region."""

    by_weighting_gy: tuple[float, float]  # by volume and by mass
    error_gy: float  # a bound on the error of the first, but for rounding


class _Window(NamedTuple):
    """The nodes around a structure along one axis."""

    voxels: Ints
    nodes_mm: Floats
    faces_mm: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class GridRegion:
    """The part of a structure that lies in a grid's voxels with mass.

    Volumes are in mm3 of the grid's own frame.
    """

    geometry: Geometry
    structure: Trapezoids
    grid: CellGrid
    grid_axes: tuple[int, ...]
    voxels: tuple[Ints, ...]  # of the nodes along each axis, in the order of ``grid_axes``
    filled: FilledCells
    drawn_mm3: float  # the whole structure, inside the grid or not
    wholes: tuple[float, float]  # the region's volume in mm3 and its mass in mg
    threads: Threads

    @classmethod
    def of(
        cls,
        structure: Structure,
        geometry: Geometry,
        density_g_cm3: Floats,
        threads: int,
        stored: Mapping[str, NDArray[Any]] | None = None,
    ) -> Self:
        """Find the structure's part of every cell. ``density_g_cm3`` is a flattened image.

        ``stored`` spares nearly all the work. It is ``to_arrays`` of a region that had the same
        structure, geometry and density.

        Raises:
            TooIntricateError: The structure has too many edges.
        """
        trapezoids, grid_axes, from_grid = (
            _stored_decomposition(stored) if stored else decompose(structure, geometry)
        )
        box_mm = box_of(geometry.from_lps, structure.box_lps_mm)
        windows = [_window(geometry.grid.axes[axis], box_mm[axis]) for axis in grid_axes]
        voxels = tuple(window.voxels for window in windows)
        at_nodes = _at_nodes(by_box(density_g_cm3, geometry), grid_axes, voxels)
        grid = CellGrid(
            nodes_mm=_padded([window.nodes_mm for window in windows]),
            faces_mm=_padded([window.faces_mm for window in windows]),
            density_g_cm3=np.array(at_nodes, np.float64, order="C"),
            tilted=from_grid is not None,
            to_structure=np.eye(3) if from_grid is None else np.ascontiguousarray(from_grid),
        )
        pool = Threads(threads)
        filled = _stored_cells(stored) if stored else FilledCells.of(trapezoids, grid, pool)
        return cls(
            geometry=geometry,
            structure=trapezoids,
            grid=grid,
            grid_axes=grid_axes,
            voxels=voxels,
            filled=filled,
            drawn_mm3=trapezoids.volume_mm3 / abs(float(np.linalg.det(grid.to_structure))),
            wholes=(
                float(filled.blocks["volume_mm3"].sum()),
                float(filled.blocks["mass_mg"].sum()),
            ),
            threads=pool,
        )

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return all that took long to find."""
        arrays = self.structure._asdict() | self.filled._asdict()
        arrays["grid_axes"] = np.array(self.grid_axes)
        if self.grid.tilted:
            arrays["from_grid"] = self.grid.to_structure
        return arrays

    def stacked(self, images_gy: Sequence[BoxImage]) -> Images:
        """Return some images as the kernel takes them. They are read one slab at a time."""
        used, blocks = self.filled.used_nodes, self.filled.blocks
        shape_in_blocks = [math.ceil((nodes - 1) / BLOCK_CELLS) for nodes in used.shape]
        images = Images(
            nodes_gy=np.empty((len(images_gy), *used.shape)),
            extremes_gy=np.full((len(images_gy), *shape_in_blocks, 2), (np.inf, 0.0)),
        )
        first_planes = blocks["i"] * BLOCK_CELLS

        def read(planes: slice) -> None:
            first, end = np.searchsorted(first_planes, (planes.start, planes.stop - 1))
            voxels = (self.voxels[0][planes], *self.voxels[1:])
            places = _padded(self.voxels) - np.array([along[:1] for along in voxels])
            for number, image_gy in enumerate(images_gy if first < end else ()):
                slab_gy = np.require(_in_box(image_gy, self.grid_axes, voxels), float, ("C", "W"))
                levels.set_nodes(slab_gy, places, used, blocks[first:end], images, number)

        list(self.threads.each(read, node_slabs(used.shape)))
        return images

    @cached_property
    def mm3_per_cm3(self) -> float:
        """The grid's mm3 in the patient's cm3, and its mg in a g: 1000 unless it is sheared."""
        return MM3_PER_CM3 / abs(float(np.linalg.det(self.geometry.rotation)))

    @cached_property
    def volume_error(self) -> float:
        """The most by which rounding can have changed the volume, as a share of it (Lemma 8)."""
        return self._cell_rounding_mm3 * self.filled.cells.size / self.wholes[0]

    @cached_property
    def _cell_rounding_mm3(self) -> float:
        return ROUNDING * math.prod(float(axis.widths_mm.max()) for axis in self.geometry.grid.axes)

    def share_in(self, marked: Bools | None) -> float:
        """Return the share of the structure, as it was drawn, in the marked voxels with mass."""
        counted: Bools | bool = True
        if marked is not None:
            at_nodes = _at_nodes(by_box(marked, self.geometry), self.grid_axes, self.voxels)
            counted = at_nodes[self.filled.used_nodes]
        inside_mm3 = float(self.filled.in_voxel_mm3.sum(where=counted))
        return inside_mm3 / self.drawn_mm3 if inside_mm3 else 0.0

    def above_levels(self, images: Images, requests: Sequence[CurveRequest]) -> list[AboveLevels]:
        """Return each curve, whose images are those of ``stacked``."""
        sums = self._summed(images, requests).levels
        curves = []
        for request, own in zip(requests, sums, strict=True):
            ranks = np.argsort(np.argsort(request.levels_gy, kind="stable"))
            curves.append(curve_from_sums(own, self._cell_rounding_mm3).at(ranks))
        return curves

    def means_gy(self, images: Images, wanted: Sequence[tuple[int, float]]) -> list[Means]:
        """Return the means of some images, each given as its number and a tolerance in Gy.

        They are exact but for the cells beside empty voxels, which keep within the tolerance.
        """
        volume_mm3, mass_mg = self.wholes
        beside = self._integrals_beside_empty(images, wanted)
        means = []
        for (image, _), rest in zip(wanted, beside, strict=True):
            used_gy = images.nodes_gy[image][self.filled.used_nodes]
            gy_mm3 = _product_sum(self.filled.by_volume_mm3, used_gy)
            gy_mg = _product_sum(self.filled.by_mass_mg, used_gy)
            by_volume_gy = (gy_mm3 + float(rest["dose_gy_mm3"])) / volume_mm3
            by_mass_gy = (gy_mg + float(rest["dose_gy_mg"])) / mass_mg
            error_gy = float(rest["remainder_gy_mm3"]) / volume_mm3
            means.append(Means((by_volume_gy, by_mass_gy), error_gy))
        return means

    def _integrals_beside_empty(
        self, images: Images, wanted: Sequence[tuple[int, float]]
    ) -> Records:
        """Return the kernel's integrals over those cells, from ever smaller boxes as needed."""
        integrals = np.zeros(len(wanted), dtype=CURVE)
        cells = self.filled.cells
        beside_empty_mm3 = float(cells["volume_mm3"].sum(where=cells["kind"] == BESIDE_EMPTY))
        if not beside_empty_mm3:
            return integrals
        allowed_gy_mm3 = np.array([within_gy for _, within_gy in wanted]) * self.wholes[0]
        unfinished = np.arange(len(wanted))
        for leeway in (64, 16, 4, 1):  # few boxes come near their tolerance, and the last suffices
            tolerances_gy = leeway * allowed_gy_mm3 / beside_empty_mm3
            requests = [
                CurveRequest(
                    wanted[n][0], 1, ESTIMATE, np.zeros(0), 0.0, everywhere_gy=tolerances_gy[n]
                )
                for n in unfinished.tolist()
            ]
            integrals[unfinished] = self._summed(images, requests, only_partial=True).curves
            unfinished = np.flatnonzero(integrals["remainder_gy_mm3"] > allowed_gy_mm3)
            if not unfinished.size:
                break
        return integrals

    def _summed(
        self, images: Images, requests: Sequence[CurveRequest], *, only_partial: bool = False
    ) -> Curves:
        """Run the kernel on each task, and add up the results in the order of the tasks."""
        total = blank_curves(requests)
        blank = copy_of(total)

        def run(blocks: Records) -> Curves:
            if only_partial:
                blocks = blocks[blocks["partial_cells"] > 0]

            def attempt(scratch: ClippingMemory) -> Curves | None:
                work = copy_of(blank)
                status = levels.add_levels(
                    self.structure, self.grid, self.filled.cells, blocks, images, work, scratch
                )
                return None if status == NO_ROOM else work

            return with_enough_room(attempt)

        for work in self.threads.each(run, _tasks_of(self.filled.blocks)):
            add_sums(total, work)
        return total


def is_ready() -> bool:
    """Return whether the kernels are in the cache, so that their first call will be quick."""
    return is_compiled(levels.add_levels)


def _stored_decomposition(stored: Mapping[str, NDArray[Any]]) -> Decomposition:
    trapezoids = Trapezoids(*(stored[name] for name in Trapezoids._fields))
    return Decomposition(trapezoids, tuple(stored["grid_axes"].tolist()), stored.get("from_grid"))


def _stored_cells(stored: Mapping[str, NDArray[Any]]) -> FilledCells:
    cells, blocks, *of_nodes = (stored[name] for name in FilledCells._fields)
    return FilledCells(cells.view(CELL), blocks.view(BLOCK), *of_nodes)


def _tasks_of(blocks: Records) -> list[Records]:
    """Return the blocks in runs that take about equally long."""
    costs = np.cumsum(blocks["end"] - blocks["first"] + _PARTIAL_COST * blocks["partial_cells"])
    return np.split(blocks, np.searchsorted(costs, np.arange(_TASK_COST, costs[-1], _TASK_COST)))


def _product_sum(weights: Floats, values: Floats) -> float:
    """Return the sum of the products, without BLAS, whose order depends on its threads."""
    return float(np.einsum("i,i->", weights, values))


def _window(axis: Axis, ends_mm: Floats) -> _Window:
    """Return the nodes that enclose a range, as far as the grid does.

    Each of the grid's outer faces is a node too, with the values of the voxel inside it.
    """
    edges_mm = rounded_mm(axis.edges_mm)
    nodes_mm = np.concatenate([edges_mm[:1], (edges_mm[:-1] + edges_mm[1:]) / 2, edges_mm[-1:]])
    faces_mm = (nodes_mm[:-1] + nodes_mm[1:]) / 2
    faces_mm[1:-1] = edges_mm[1:-1]
    first, last = np.searchsorted(nodes_mm, ends_mm)
    first = np.clip(first - 1, 0, nodes_mm.size - 2)
    last = np.clip(last, first + 1, nodes_mm.size - 1)
    voxels = (np.arange(first, last + 1) - 1).clip(0, axis.cells - 1)
    return _Window(voxels, nodes_mm[first : last + 1], faces_mm[first:last])


def _padded(rows: Sequence[NDArray[Any]]) -> NDArray[Any]:
    table = np.zeros((len(rows), max(map(len, rows))), dtype=rows[0].dtype)
    for number, row in enumerate(rows):
        table[number, : row.size] = row
    return table


def _in_box(
    image: Callable[[Box], NDArray[Any]], grid_axes: tuple[int, ...], voxels: tuple[Ints, ...]
) -> NDArray[Any]:
    """Return an image's values in the voxels of a window's nodes. They may share its memory."""
    ranges = [slice(int(along[0]), int(along[-1]) + 1) for along in voxels]
    return image(tuple(ranges[grid_axes.index(axis)] for axis in range(3))).transpose(grid_axes)


def _at_nodes(
    image: Callable[[Box], NDArray[Any]], grid_axes: tuple[int, ...], voxels: tuple[Ints, ...]
) -> NDArray[Any]:
    """Return an image's values at a window's nodes. They may share its memory."""
    inner = _in_box(image, grid_axes, voxels)
    rims = []  # how many nodes on each side are outer faces, which repeat their voxel
    for along, size in zip(voxels, inner.shape, strict=True):
        before = int(along[0] == along[1])
        rims.append((before, along.size - size - before))
    return np.pad(inner, rims, mode="edge") if np.any(rims) else inner
