"""A scene's three planes as parts of SVG figures, for print and for browsers without scripts.

A figure's coordinates are millimetres to the right of its top left corner, and down from it.
"""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator
from numpy.typing import NDArray
from PIL.Image import fromarray

from comerc.diagnostics import position_text
from comerc.report.page import png_uri
from comerc.report.pictures import DisplayGrid, Picture
from comerc.report.scene import (
    FUSION_RGB,
    PLANES,
    UNFUSED_BRIGHTNESS,
    WASH_OPACITY,
    Layer,
    LayerKind,
    Outline,
    Plane,
    Scene,
    ViewPoint,
)
from comerc_frozen.stable import Floats


class Bitmap(NamedTuple):
    """A PNG within a figure."""

    uri: str
    box_mm: tuple[float, ...]  # x, y, width and height
    opacity: float = 1.0
    is_smooth: bool = True


class Line(NamedTuple):
    """An isodose line or an outline, as an SVG path in tenths of a millimetre."""

    path: str
    colour: str
    style: str  # "isodose", "drawn" or "carried"


@dataclass(frozen=True, kw_only=True)
class StaticPlane:
    """One plane's figure. The cross is at the point through which the planes were taken."""

    plane: Plane
    size_mm: tuple[float, ...]
    bitmaps: list[Bitmap]
    lines: list[Line]
    cross_mm: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class StaticSlices:
    """The three planes through one place, which ``where`` gives in words."""

    layer: Layer
    planes: list[StaticPlane]
    where: str
    colour_bar_uri: str


def static_slices(scene: Scene) -> dict[str, StaticSlices]:
    """Draw each place's layer over the anatomy, in the three planes through its point."""

    @cache  # places often share their point
    def figures_at(*point_mm: float) -> list[_Figure]:
        return [_Figure(scene, plane, np.array(point_mm)) for plane in PLANES]

    def slices_of(place: ViewPoint) -> StaticSlices:
        figures = figures_at(*scene.grid.nearest_centre_mm(place.point_lps_mm).tolist())
        return StaticSlices(
            layer=place.layer,
            planes=[figure.of(place.layer) for figure in figures],
            where=position_text(place.point_lps_mm),
            colour_bar_uri=_png_uri(place.layer.kind.colours[:, None]),
        )

    return {key: slices_of(place) for key, place in scene.places.items()}


class _Figure:
    """Draws pictures in one plane through a point. The head is at the top, or else the front."""

    def __init__(self, scene: Scene, plane: Plane, point_mm: Floats) -> None:
        self._scene = scene
        self._plane = plane
        self._point_mm = point_mm
        self._axes = [plane.across, plane.up]
        self._is_flipped = plane.up == 2
        ends_mm = scene.grid.ends_mm[self._axes]
        self._size_mm = np.ptp(ends_mm, axis=1)
        self._corner_mm = np.array([ends_mm[0, 0], ends_mm[1, 1 if self._is_flipped else 0]])
        self._signs = np.array([1, -1 if self._is_flipped else 1])
        self._grey = np.asarray(self._slice(scene.grey))
        self._anatomy = self._bitmap(np.rint(255 * self._grey).astype(np.uint8), scene.grey.grid)
        self._outlines = list(map(self._outline, scene.outlines))

    def of(self, layer: Layer) -> StaticPlane:
        """Return the figure of a layer, with the scene's outlines."""
        return StaticPlane(
            plane=self._plane,
            size_mm=tuple(self._size_mm.round(2).tolist()),
            bitmaps=list(self._bitmaps(layer)),
            lines=[line for line in self._lines(layer) if line.path],
            cross_mm=tuple(self._in_figure_mm(self._point_mm[self._axes]).round(2).tolist()),
        )

    def _bitmaps(self, layer: Layer) -> Iterator[Bitmap]:
        grey_grid = self._scene.grey.grid
        grey = self._grey
        values = self._slice(layer.picture)
        if values is not None and layer.kind is LayerKind.FUSION:
            carried = self._on_grid(values, layer.picture.grid, grey_grid)
            rgb = np.stack([grey, carried], axis=-1) @ np.array(FUSION_RGB)
            rgb = np.where(np.isnan(rgb), UNFUSED_BRIGHTNESS * grey[..., None], rgb)
            yield self._bitmap(np.rint(255 * rgb).astype(np.uint8), grey_grid)
            return
        yield self._anatomy
        if values is not None:
            levels = np.nan_to_num(255 * (values / layer.top).clip(0, 1)).round().astype(np.uint8)
            rgba = layer.kind.colours[levels]
            rgba[np.isnan(values)] = 0
            wash = self._bitmap(rgba, layer.picture.grid)
            yield wash._replace(opacity=WASH_OPACITY, is_smooth=layer.kind.is_smooth)

    def _lines(self, layer: Layer) -> Iterator[Line]:
        if layer.kind is LayerKind.DOSE:
            yield Line(self._path(layer.picture, layer.ticks[1:], closed=False), "#fff", "isodose")
        yield from self._outlines

    def _outline(self, outline: Outline) -> Line:
        style = "carried" if outline.is_carried else "drawn"
        return Line(self._path(outline.shares, [0.5], closed=True), outline.colour, style)

    def _slice(self, picture: Picture) -> NDArray[np.float32] | None:
        return picture.plane(self._plane.through, self._point_mm)

    def _in_figure_mm(self, points_mm: Floats) -> Floats:
        """Return the figure's coordinates of points of shape (..., 2) in the scene's frame."""
        return np.asarray((points_mm - self._corner_mm) * self._signs)

    def _on_grid(
        self, values: NDArray[np.float32], own: DisplayGrid, wanted: DisplayGrid
    ) -> NDArray[np.float32]:
        """Return a slice's nearest values on another grid, with NaN beyond its own."""
        padded = np.pad(values, 1, constant_values=np.nan)
        for dimension, axis in enumerate(self._axes):
            cells = (wanted.centres_mm[axis] - own.lower_mm[axis]) // own.step_mm[axis]
            padded = padded.take(cells.astype(np.int64) + 1, axis=dimension, mode="clip")
        return padded

    def _bitmap(self, pixels: NDArray[np.uint8], grid: DisplayGrid) -> Bitmap:
        corners_mm = self._in_figure_mm(grid.ends_mm[self._axes].T)
        box_mm = np.concatenate([corners_mm.min(axis=0), np.ptp(corners_mm, axis=0)])
        uri = _png_uri(pixels[:, ::-1] if self._is_flipped else pixels)
        return Bitmap(uri, tuple(box_mm.round(2).tolist()))

    def _path(self, picture: Picture, levels: Sequence[float], *, closed: bool) -> str:
        """Return the lines of equal value. If ``closed``, the values are zero beyond the rim."""
        values = self._slice(picture)
        if values is None or not values.any():
            return ""
        contours = contour_generator(z=np.pad(values, 1, mode="constant" if closed else "edge").T)
        step_mm = picture.grid.step_mm[self._axes]
        first_centre_mm = picture.grid.lower_mm[self._axes] - step_mm / 2  # of the padded slice
        pieces = []
        for level in levels:
            for indices in contours.lines(level):
                corners_mm = self._in_figure_mm(first_centre_mm + step_mm * np.asarray(indices))
                moves = np.diff(np.rint(10 * corners_mm).astype(np.int64), axis=0, prepend=0)
                x, y, *onward = moves.ravel().tolist()
                pieces.append(f"M{x} {y}l{' '.join(map(str, onward))}")
        return "".join(pieces)


def _png_uri(pixels: NDArray[np.uint8]) -> str:
    """Return grey, RGB or RGBA pixels, which are indexed [right, down], as a data URI."""
    png = io.BytesIO()
    fromarray(np.ascontiguousarray(pixels.swapaxes(0, 1))).save(png, "png", compress_level=3)
    return png_uri(png.getvalue())
