"""Average a density from the CT's grid onto the dose's.

A dose voxel's density is the mean over the part of it that the image covers, and each of the
image's voxels is uniform. The geometric method computes that mean exactly. The sampled method keeps
the approximations with which it was released: it ignores slivers, and samples a tilted image.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from comerc.space.displacement import apply_affine
from comerc.space.geometry import Geometry, blocks
from comerc.space.volume import Volume
from comerc_frozen.grid import Axis
from comerc_frozen.stable import Floats, Ints

MAX_OBLIQUE_POINTS = 6  # along each side of a dose voxel
SLIVER = 1e-4  # of a voxel: overlap that is only the rounding of two headers
DENSITY_ROUNDING_G_CM3 = 1e-9  # means in double precision are at least this accurate

ToDensity: TypeAlias = Callable[[NDArray[Any]], Floats]


class MeanDensity(NamedTuple):
    """The density of each dose voxel, indexed [x, y, z].

    Attributes:
        g_cm3: The mean over the part that the image covers, or 0 if there is none.
        covered_shares: That part, as a share of the voxel's volume.
        rounding_g_cm3: For a tilted image, a bound on what clipping has rounded in any mean.
    """

    g_cm3: Floats
    covered_shares: Floats
    rounding_g_cm3: float = 0.0


def are_parallel(image: Volume, dose: Geometry, within: float = 1e-15) -> bool:
    """Return whether the image's axes are those of the dose, to within rounding by default."""
    return np.allclose(image.geometry.rotation, dose.rotation, rtol=0, atol=within)


def exact_mean_density(
    image: Volume, to_g_cm3: ToDensity, dose: Geometry, threads: int = 1
) -> MeanDensity:
    """Return the exact means. A voxel of which the image covers less than SLIVER has no density."""
    if are_parallel(image, dose):
        sums, covered = _by_overlap(image, to_g_cm3, dose, ignored_share=0.0, threads=threads)
        return _means(sums, covered, least_share=SLIVER)
    from comerc.overlaps.averaging import integrate_image

    dose_to_image = image.geometry.from_lps @ dose.to_lps
    sums, covered, sum_errors, share_errors = integrate_image(
        dose.grid, image.geometry.grid, dose_to_image, image.values, to_g_cm3, threads
    )
    mean = _means(sums.copy(), covered.copy(), least_share=SLIVER)
    has_mass = mean.covered_shares > 0
    # For a true sum s and share c, s/c - mean = ((s - sum) - mean (c - covered)) / c.
    numerators = (sum_errors + mean.g_cm3 * share_errors)[has_mass]
    errors_g_cm3 = numerators / (covered - share_errors)[has_mass]
    return mean._replace(rounding_g_cm3=float(errors_g_cm3.max(initial=0.0)))


def approximate_mean_density(
    image: Volume, to_g_cm3: ToDensity, dose: Geometry, threads: int = 1
) -> MeanDensity:
    """Return the means as the sampled method takes them."""
    if are_parallel(image, dose, within=1e-6):
        sums, covered = _by_overlap(image, to_g_cm3, dose, ignored_share=SLIVER, threads=threads)
    else:
        sums, covered = _by_points(image, to_g_cm3, dose)
    return _means(sums, covered, least_share=0.0)


def _means(sums: Floats, covered: Floats, *, least_share: float) -> MeanDensity:
    """Divide in place. Voxels of which less than this share is covered are set to 0."""
    is_outside = covered < least_share
    sums[is_outside] = 0.0
    covered[is_outside] = 0.0
    return MeanDensity(np.divide(sums, covered, out=sums, where=covered > 0), covered)


class _Overlap(NamedTuple):
    """The image cells under each dose cell, along one axis. Columns are padded with no share."""

    cells: Ints  # (most under one, dose cells)
    shares: Floats  # of the dose cell's width
    covered: Floats  # their sum
    window: slice  # the image's cells that meet the dose; ``cells`` counts from its start

    def weigh(self, values: Floats) -> Floats:
        """Return weighted sums along the first axis, in an order that is the same on every CPU."""
        sums = np.zeros((self.covered.size, values.shape[1]))
        for cells, shares in zip(self.cells, self.shares, strict=True):
            sums += shares[:, None] * values[cells]
        return sums


def _overlap(dose: Axis, image: Axis, ignored_share: float) -> _Overlap:
    edges_mm = np.array(sorted({*dose.edges_mm.tolist(), *image.edges_mm.tolist()}))
    middles_mm = (edges_mm[:-1] + edges_mm[1:]) / 2
    rows, columns = (axis.cell_number(middles_mm).astype(np.int64) for axis in (dose, image))
    both = (rows >= 0) & (rows < dose.cells) & (columns >= 0) & (columns < image.cells)
    rows, columns = rows[both], columns[both]
    shares = np.diff(edges_mm)[both] / dose.widths_mm[rows]
    shares[shares < ignored_share] = 0.0
    rank = np.arange(rows.size) - np.searchsorted(rows, rows)
    shape = (rank.max(initial=0) + 1, dose.cells)
    window = slice(int(columns[0]), int(columns[-1]) + 1) if columns.size else slice(0, 1)
    overlap = _Overlap(np.zeros(shape, np.int64), np.zeros(shape), np.zeros(dose.cells), window)
    overlap.cells[rank, rows] = columns - window.start
    overlap.shares[rank, rows] = shares
    overlap.covered[rows[rank == 0]] = np.add.reduceat(shares, np.flatnonzero(rank == 0))
    return overlap


def _by_overlap(
    image: Volume, to_g_cm3: ToDensity, dose: Geometry, *, ignored_share: float, threads: int
) -> tuple[Floats, Floats]:
    """Return the sums and coverage for parallel grids, whose overlaps are products of lengths."""
    pairs = zip(dose.grid.axes, image.geometry.grid.axes, strict=True)
    x, y, z = (_overlap(own, other, ignored_share) for own, other in pairs)
    sums = np.zeros(dose.grid.shape[::-1])

    def weighed_plane(k: int) -> Floats:
        values = np.ascontiguousarray(image.values[x.window, y.window, z.window.start + k])
        return y.weigh(np.ascontiguousarray(x.weigh(to_g_cm3(values)).T))

    used = sorted(set(z.cells[z.shares > 0].tolist()))
    with ThreadPoolExecutor(threads) as pool:
        for k, plane in zip(used, pool.map(weighed_plane, used), strict=True):
            for rank, row in np.argwhere((z.cells == k) & (z.shares > 0)):
                sums[row] += z.shares[rank, row] * plane
    sums = np.ascontiguousarray(sums.T)
    return sums, np.einsum("i,j,k->ijk", x.covered, y.covered, z.covered)


def _by_points(image: Volume, to_g_cm3: ToDensity, dose: Geometry) -> tuple[Floats, Floats]:
    """Estimate the sums and coverage for grids at an angle, from points in each dose voxel."""
    ratios = np.ceil(2 * dose.spacing_mm / image.geometry.spacing_mm.min())
    counts = np.clip(ratios, 2, MAX_OBLIQUE_POINTS).astype(int)
    sums = np.zeros(dose.grid.size)
    hits = np.zeros(dose.grid.size)
    for cells in blocks(dose.grid.size):
        lower_mm, widths_mm = dose.grid.boxes_mm(cells)
        for share in product(*((np.arange(count) + 0.5) / count for count in counts)):
            points_mm = lower_mm + np.array(share)[:, None] * widths_mm
            values = image.nearest(apply_affine(dose.to_lps, points_mm))
            sums[cells] += np.nan_to_num(to_g_cm3(values))
            hits[cells] += ~np.isnan(values)
    shape = dose.grid.shape
    return sums.reshape(shape) / counts.prod(), hits.reshape(shape) / counts.prod()
