"""The figures of a remapping's report, each as a data URI. Draw them inside ``figure_style``."""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from comerc.dosimetry.dvh import StructureDose
from comerc.report import ENDPOINT_NAMES
from comerc.report.page import COLOURS, data_uri
from comerc.space.geometry import Geometry
from comerc.space.volume import Provenance, Volume
from comerc_frozen.settings import PerEndpoint
from comerc_frozen.stable import Bools, Document, Floats

PLANE_PIXELS = 420
WASH_FROM = 0.05  # of the colour scale; lower values leave the anatomy bare
WINDOW_HU, WINDOW_G_CM3 = (-1000.0, 700.0), (0.0, 1.7)
# Each plane's name, and the patient axes that run across it, up it and through it.
_PLANES = (("Axial", 0, 1, 2), ("Coronal", 0, 2, 1), ("Sagittal", 1, 2, 0))
_AXIS_LABELS = ("x (mm), towards left", "y (mm), towards back", "z (mm), towards head")


@dataclass(frozen=True, kw_only=True, eq=False)
class Backdrop:
    """An anatomy in grey, and the box of the patient to show."""

    image: Volume
    window: tuple[float, float]
    box_lps_mm: Floats  # (3, 2)


@dataclass(frozen=True, kw_only=True)
class Scale:
    """A colour scale from zero."""

    colours: str
    top: float
    label: str


def drawable(geometry: Geometry, values: Floats) -> Volume:
    """Flattened values as an image that planes can be cut from."""
    unnamed = Provenance(name="", sha256="")
    return Volume(values=values.reshape(geometry.grid.shape), geometry=geometry, provenance=unnamed)


def box_around(geometry: Geometry, cells: Bools) -> Floats:
    """The box in LPS around these voxels, with a small margin."""
    cube, ends_mm = cells.reshape(geometry.grid.shape), []
    for dimension, axis in enumerate(geometry.grid.axes):
        used = np.flatnonzero(cube.any(axis=tuple({0, 1, 2} - {dimension})))
        ends_mm.append(axis.edges_mm[[max(used[0] - 2, 0), min(used[-1] + 3, axis.cells)]])
    corners_mm = geometry.rotation @ np.reshape(np.meshgrid(*ends_mm), (3, 8))
    return np.column_stack([corners_mm.min(axis=1), corners_mm.max(axis=1)])


def three_planes(
    backdrop: Backdrop, wash: Volume, scale: Scale, through_lps_mm: Floats
) -> dict[str, str]:
    """Colour over grey in the three patient planes through a point, voxel by voxel."""
    panels = {}
    for name, across, up, through in _PLANES:
        (left, right), (bottom, top) = backdrop.box_lps_mm[[across, up]]
        shares = (np.arange(PLANE_PIXELS) + 0.5) / PLANE_PIXELS
        points_mm = np.full((3, PLANE_PIXELS, PLANE_PIXELS), through_lps_mm[through])
        points_mm[across] = left + (right - left) * shares
        points_mm[up] = (bottom + (top - bottom) * shares)[:, None]

        figure = Figure(figsize=(3.3, 3.0))
        axes = figure.subplots()
        pixels = _blend(backdrop, wash, scale, points_mm)
        axes.imshow(pixels, origin="lower", extent=(left, right, bottom, top))
        axes.plot(*through_lps_mm[[across, up]], "w+", markersize=8, scalex=False, scaley=False)
        if name == "Axial":
            axes.invert_yaxis()  # the front at the top, as scanners show it
        axes.set(xlabel=_AXIS_LABELS[across], ylabel=_AXIS_LABELS[up])
        axes.set_title(f"{name}, {'xyz'[through]} = {through_lps_mm[through]:.1f} mm", fontsize=9)
        panels[name] = data_uri(figure)
    return panels


def _blend(backdrop: Backdrop, wash: Volume, scale: Scale, points_mm: Floats) -> Floats:
    low, high = backdrop.window
    grey = np.nan_to_num(np.clip((backdrop.image.nearest(points_mm) - low) / (high - low), 0, 1))
    level = np.nan_to_num(wash.nearest(points_mm)) / scale.top
    opacity = np.where(level >= WASH_FROM, 0.55, 0.0)[..., None]
    colour = colormaps[scale.colours](level)[..., :3]
    return np.asarray((1 - opacity) * grey[..., None] + opacity * colour).clip(0, 1)


def colour_bar(scale: Scale) -> str:
    """The scale that a row of planes shares."""
    figure = Figure(figsize=(3.6, 0.62))
    colours = ScalarMappable(Normalize(0, scale.top), scale.colours)
    axes, ticks = figure.subplots(), MaxNLocator(4)
    figure.colorbar(colours, cax=axes, orientation="horizontal", label=scale.label, ticks=ticks)
    return data_uri(figure)


def bounds_chart(certificate: Document) -> str:
    """Each level's bounds as shares of their tolerances."""
    figure = Figure(figsize=(5.6, 2.3))
    axes = figure.subplots()
    names, trials = list(ENDPOINT_NAMES.values()), certificate["levels"]
    tolerances_gy = PerEndpoint(**certificate["settings"]["tolerances_gy"])
    realised_gy = certificate["check"] and PerEndpoint(**certificate["check"]["errors_gy"])
    for trial, colour, marker in zip(trials, cycle(COLOURS), cycle("osD^v"), strict=False):
        shares = np.divide(PerEndpoint(**trial["bounds_gy"]), tolerances_gy)
        axes.plot(shares, names, marker, color=colour, label=f"Level {trial['level']}")
    if realised_gy and max(realised_gy) > 0:
        axes.plot(np.divide(realised_gy, tolerances_gy), names, "kx", label="Realised")
    axes.axvline(1, color="black", linewidth=1, linestyle="--", label="Tolerance")
    high = axes.get_xlim()[1]
    axes.set(xlim=(0, max(1.1, high)), ylim=(3.5, -0.5), xlabel="Bound / tolerance")
    axes.grid(axis="y", color="0.9")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, columnspacing=1)
    return data_uri(figure)


def dvh_chart(structures: tuple[StructureDose, ...]) -> str:
    """Cumulative histograms, in the order of ``COLOURS``: dashed before and solid after."""
    figure = Figure(figsize=(5.6, 3.2))
    axes = figure.subplots()
    for one, colour in zip(structures, COLOURS, strict=False):
        for part, line in ((one.before, "--"), (one.after, "-")):
            if part:
                curve = part.histograms["dose"]
                shares = 100 * curve.shares["volume"].value
                axes.plot(curve.curve_gy, shares, line, color=colour, linewidth=1.2)
    axes.set(xlabel="Dose (Gy)", ylabel="Volume (%)", xlim=(0, None), ylim=(0, 102))
    axes.grid(color="0.92")
    return data_uri(figure)
