"""Density, from the CT's grid to the dose's."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from comerc.space.displacement import apply_affine
from comerc.space.geometry import Geometry, blocks
from comerc.space.volume import Volume
from comerc_frozen.grid import Axis
from comerc_frozen.stable import Floats

MAX_OBLIQUE_POINTS = 6  # along each side of a dose voxel
SLIVER = 1e-4  # of a voxel: overlap that is only the rounding of two headers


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
