"""The anatomies and maps that the reports of a remapping and of a sum show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from comerc.case.checks import TISSUE_G_CM3
from comerc.dosimetry.wording import bound_text
from comerc.methods.outcome import RemapJob, written_bound_gy
from comerc.overlaps.threads import Threads
from comerc.report.outlines import carried_outline, drawn_outline
from comerc.report.pictures import DisplayGrid, Picture, resampled
from comerc.report.scene import Layer, LayerKind, Outline, ViewPoint
from comerc.report.source_positions import SourcePositions
from comerc.space.geometry import Geometry, block_slices
from comerc.space.structures import Structure
from comerc.space.volume import Volume
from comerc_frozen.stable import Bools, Document, Floats

WINDOW_HU = (-1000.0, 700.0)  # from black to white
WINDOW_G_CM3 = (0.0, 1.7)
TARGET_GREY_CELLS = 4_000_000
SOURCE_GREY_CELLS = 1_500_000
# For structures whose file gives no colour. The first six are Okabe and Ito's.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#8e44d0", "#a6761d", "#e7298a", "#7a9a01", "#17a2b8", "#8c8c8c"),
)


def structure_colours(structures: Sequence[Structure]) -> list[str]:
    """Return each structure's colour, which is that of its file if the file gives one."""
    return [
        structure.colour or _COLOURS[index % len(_COLOURS)]
        for index, structure in enumerate(structures)
    ]


@dataclass(frozen=True, eq=False)
class ShownRegion:
    """The part of a dose's grid that a scene shows. It makes layers from flattened images."""

    geometry: Geometry
    grid: DisplayGrid

    @classmethod
    def around_tissue(cls, geometry: Geometry, density_g_cm3: Floats) -> Self:
        """Return the box around the voxels that are not air."""
        is_tissue = density_g_cm3 >= TISSUE_G_CM3 * min(1.0, density_g_cm3.max())
        return cls(geometry, DisplayGrid.around(geometry, is_tissue))

    @classmethod
    def over(cls, geometry: Geometry) -> Self:
        """Return the whole of a grid."""
        return cls(geometry, DisplayGrid.over(geometry, geometry.rotation, geometry.grid.size + 1))

    def grey_of_ct(self, ct: Volume) -> Picture:
        """Return a CT within the region, from 0 for black to 1 for white."""
        return self.grey(ct.geometry, ct.values, WINDOW_HU, TARGET_GREY_CELLS)

    def grey_of_density(self, density_g_cm3: Floats) -> Picture:
        """Return the same for a density on the dose's grid."""
        return self.grey(self.geometry, density_g_cm3, WINDOW_G_CM3, TARGET_GREY_CELLS)

    def grey(
        self, geometry: Geometry, values: NDArray[Any], window: tuple[float, float], max_cells: int
    ) -> Picture:
        """Return any image within the region, with the window's ends as 0 and 1."""
        grid = self.grid.divided(geometry.spacing_mm, max_cells)
        return windowed(resampled(geometry, values, grid, outside=window[0]), window)

    def dose_layer(self, name: str, dose_gy: Floats, top_gy: float) -> Layer:
        """Return a dose's layer, whose colour scale ends at ``top_gy``."""
        return self._layer(name, LayerKind.DOSE, dose_gy, top_gy or 1.0)

    def error_layer(self, name: str, error_gy: Floats, among: Bools) -> Layer:
        """Return the layer of a bound or a difference, scaled to its largest in some voxels."""
        largest_gy = float(error_gy.max(where=among & np.isfinite(error_gy), initial=1e-15))
        return self._layer(name, LayerKind.ERROR, error_gy, float(bound_text(largest_gy, True)))

    def bound_layer(self, bound_gy: Floats, dose_gy: Floats, certificate: Document) -> Layer:
        """Return the bound of the dose as its file holds it, scaled to the certificate's bound."""
        rounding_gy = (certificate["result"] or {}).get("rounding_gy", 0.0)  # of an RT Dose
        written_gy = np.empty(bound_gy.size, dtype=np.float32)
        for block in block_slices(bound_gy.size):
            of_rt_dose_gy = (dose_gy[block] > 0) * 1.001 * rounding_gy
            written_gy[block] = written_bound_gy(bound_gy[block], dose_gy[block]) + of_rt_dose_gy
        top_gy = float(bound_text(certificate["bounds_gy"]["max_abs"], True))
        return self._layer("Bound", LayerKind.ERROR, written_gy, top_gy or 1e-15)

    def marked_layer(self, name: str, marked: NDArray[Any]) -> Layer:
        """Return a layer that shows the marked voxels in magenta."""
        return self._layer(name, LayerKind.MARKED, marked, 1.0)

    def highest(self, name: str, layer: Layer, values: Floats, among: Bools) -> ViewPoint:
        """Return the place of the highest of some values among the marked voxels."""
        blocks = block_slices(values.size)
        block = max(blocks, key=lambda each: np.where(among[each], values[each], -1.0).max())
        voxel = block.start + np.where(among[block], values[block], -1.0).argmax(0, keepdims=True)
        return ViewPoint(name, layer, self.geometry.centres_lps_mm(voxel)[:, 0])

    def outlines(
        self, structures: Sequence[Structure], threads: int, *, on_target: bool
    ) -> list[Outline]:
        """Return the outlines of those of a case's structures that are drawn on this anatomy."""
        own = [
            (structure, colour)
            for structure, colour in zip(structures, structure_colours(structures), strict=True)
            if structure.on_target == on_target
        ]
        outlines = Threads(threads).each(
            lambda pair: drawn_outline(*pair, self.grid, structure_count=len(own)), own
        )
        return [outline for outline in outlines if outline]

    def carried_outlines(self, drawn: Sequence[Outline], job: RemapJob) -> list[Outline]:
        """Return the source's outlines as a job carries them to this region of its target."""
        if not drawn:
            return []
        positions = SourcePositions.of(job.motion, job.case.source_voxels.geometry, self.grid)
        outlines = (
            carried_outline(outline, positions, self.grid, structure_count=len(drawn))
            for outline in drawn
        )
        return [outline for outline in outlines if outline]

    def _layer(self, name: str, kind: LayerKind, values: NDArray[Any], top: float) -> Layer:
        picture = resampled(self.geometry, values, self.grid)
        return Layer(name=name, kind=kind, picture=picture, top=float(top))


def windowed(picture: Picture, window: tuple[float, float]) -> Picture:
    """Return a picture with the window's ends as 0 and 1, and nothing beyond them."""
    black, white = window
    grey = picture.values - np.float32(black)
    grey /= white - black
    return Picture(picture.grid, grey.clip(0, 1, out=grey))
