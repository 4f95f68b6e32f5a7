"""From Hounsfield units to mass density, and from the CT's grid to the dose's."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from comerc.engine.displacement import apply_affine
from comerc.errors import InputError
from comerc.imaging.geometry import Geometry, blocks
from comerc.imaging.tables import parse_number, read_rows
from comerc.imaging.volume import Provenance, Volume
from comerc_frozen.grid import Axis
from comerc_frozen.stable import Floats

MAX_DENSITY_G_CM3 = 25.0  # above any metal
MAX_OBLIQUE_POINTS = 6  # along each side of a dose voxel
SLIVER = 1e-4  # of a voxel: overlap that is only the rounding of two headers


@dataclass(frozen=True, kw_only=True)
class DensityCurve:
    """Piecewise linear, and constant beyond its ends."""

    name: str
    hu: tuple[float, ...]
    g_cm3: tuple[float, ...]
    provenance: Provenance | None = None

    def __call__(self, values_hu: NDArray[Any]) -> Floats:
        """Density in g/cm3."""
        return np.asarray(np.interp(values_hu, self.hu, self.g_cm3))


DEFAULT_CURVE = DensityCurve(
    name="the default curve (OpenTPS's photon table)",
    hu=(-1000, -837, -525, -67, -35, 10, 52, 256, 1002, 2067, 4000),
    g_cm3=(0.00121, 0.195, 0.495, 0.967, 0.991, 1.0, 1.062, 1.161, 1.609, 2.15, 2.82),
)


def read_density_curve(path: Path) -> DensityCurve:
    """Two columns of numbers, HU and g/cm3. Titles, headings and labels are passed over."""
    lines: list[int] = []
    points: list[list[float]] = []
    for line, cells, _ in read_rows(path):
        filled = [cell for cell in cells if cell]
        values = [value for value in map(parse_number, filled) if value is not None]
        heading = not points and not values
        if heading or filled[0].startswith("#"):
            continue
        if len(values) != 2:
            raise InputError(
                f"{path}: line {line} holds {filled}, not two numbers. "
                "Give HU in the first column and g/cm3 in the second."
            )
        lines.append(line)
        points.append(values)
    if len(points) < 2:
        raise InputError(f"{path}: it has no curve. Give two or more rows of HU and g/cm3.")
    if all(0 <= a <= MAX_DENSITY_G_CM3 for a, _ in points) and any(b < -100 for _, b in points):
        points = [point[::-1] for point in points]  # only HU can be negative
    if points[0][0] > points[-1][0]:
        lines, points = lines[::-1], points[::-1]
    hu, g_cm3 = zip(*points, strict=True)
    for index, line in enumerate(lines):
        if not 0 <= g_cm3[index] <= MAX_DENSITY_G_CM3:
            raise InputError(
                f"{path}: line {line} gives a density of {g_cm3[index]:g}. "
                "Give HU in the first column and g/cm3 in the second."
            )
        if index and not hu[index - 1] < hu[index] < np.inf:
            raise InputError(
                f"{path}: {hu[index]:g} HU on line {line} is repeated or out of order. "
                "Sort the rows by HU and write no thousands separators."
            )
    if hu[-1] - hu[0] < 100:
        raise InputError(
            f"{path}: it spans only {hu[0]:g} to {hu[-1]:g} HU. "
            "Give HU in the first column, with no thousands separators."
        )
    provenance = Provenance.of_files(path)
    return DensityCurve(name="the user's curve", hu=hu, g_cm3=g_cm3, provenance=provenance)


def mean_density(
    image: Volume, to_g_cm3: Callable[[NDArray[Any]], Floats], dose: Geometry
) -> tuple[Floats, Floats]:
    """Each dose voxel's overlap-weighted mean density, and the share of it that the image covers.

    A voxel that the image does not reach has density zero.
    """
    if np.allclose(image.geometry.rotation, dose.rotation, rtol=0, atol=1e-6):
        sums, covered = _by_overlap(image, to_g_cm3, dose)
    else:
        sums, covered = _by_points(image, to_g_cm3, dose)
    return np.divide(sums, covered, out=np.zeros_like(sums), where=covered > 0), covered


def _overlap(dose: Axis, image: Axis) -> csr_array:
    """The share of each dose cell's width that each image cell takes."""
    edges_mm = np.union1d(dose.edges_mm, image.edges_mm)
    middles_mm = (edges_mm[:-1] + edges_mm[1:]) / 2
    rows, columns = (axis.cell_number(middles_mm).astype(np.int64) for axis in (dose, image))
    both = (rows >= 0) & (rows < dose.cells) & (columns >= 0) & (columns < image.cells)
    rows, columns = rows[both], columns[both]
    shares = np.diff(edges_mm)[both] / dose.widths_mm[rows]
    shares[shares < SLIVER] = 0.0
    return csr_array((shares, (rows, columns)), shape=(dose.cells, image.cells))


def _by_overlap(
    image: Volume, to_g_cm3: Callable[[NDArray[Any]], Floats], dose: Geometry
) -> tuple[Floats, Floats]:
    x, y, z = map(_overlap, dose.grid.axes, image.geometry.grid.axes)
    sums = np.zeros(dose.grid.shape[::-1])
    by_slice = z.tocsc()
    for k in np.flatnonzero(np.diff(by_slice.indptr)):
        plane = y @ (x @ to_g_cm3(image.values[:, :, k])).T
        under = slice(*by_slice.indptr[k : k + 2])
        sums[by_slice.indices[under]] += by_slice.data[under, None, None] * plane
    covered = np.einsum("i,j,k->ijk", x.sum(axis=1), y.sum(axis=1), z.sum(axis=1))
    return np.ascontiguousarray(sums.T), covered


def _by_points(
    image: Volume, to_g_cm3: Callable[[NDArray[Any]], Floats], dose: Geometry
) -> tuple[Floats, Floats]:
    """For grids at an angle: a regular lattice of points in each dose voxel."""
    ratios = np.ceil(2 * dose.spacing_mm / image.geometry.spacing_mm.min())
    counts = np.clip(ratios, 2, MAX_OBLIQUE_POINTS).astype(int)
    sums, hits = np.zeros(dose.grid.size), np.zeros(dose.grid.size)
    for cells in blocks(dose.grid.size):
        lower_mm, widths_mm = dose.grid.boxes_mm(cells)
        for share in product(*((np.arange(count) + 0.5) / count for count in counts)):
            points_mm = lower_mm + np.array(share)[:, None] * widths_mm
            values = image.nearest(apply_affine(dose.to_lps, points_mm))
            sums[cells] += np.nan_to_num(to_g_cm3(values))
            hits[cells] += ~np.isnan(values)
    shape = dose.grid.shape
    return sums.reshape(shape) / counts.prod(), hits.reshape(shape) / counts.prod()
