"""Sample a CT on the check's lattice, and tell where it holds no measurement."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from comerc.space.volume import Volume
from comerc_frozen.stable import Bools, Floats

Singles: TypeAlias = NDArray[np.float32]

_CHUNK_POINTS = 1 << 15  # temporary arrays of this size stay in the processor's cache
_SLAB_BINS = 8  # and so do slabs of this thickness


@dataclass(frozen=True, kw_only=True, eq=False)
class BinnedScan:
    """A window of a scan, whose voxels are averaged into bins to lessen noise and aliasing.

    Attributes:
        values: The mean of each bin, indexed [x, y, z].
        padding: The bins outside the field of view, as ``_padding`` finds them.
        centres_mm: The bins' centres along each axis of the scan's own frame.
    """

    values: Singles
    padding: Bools
    centres_mm: tuple[Floats, ...]

    def indices(self, axis: int, positions_mm: NDArray[Any]) -> Singles:
        """Return the continuous bin index of positions along one axis, or NaN beyond the scan."""
        centres_mm = self.centres_mm[axis]
        last = centres_mm.size - 1
        gaps_mm = np.diff(centres_mm)
        if np.ptp(gaps_mm) < 1e-6:
            index = (positions_mm - float(centres_mm[0])) / float(gaps_mm[0])
            index[(index < 0) | (index > last)] = np.nan
        else:
            index = np.interp(positions_mm, centres_mm, np.arange(last + 1), np.nan, np.nan)
        return np.asarray(index, dtype=np.float32)

    def at(self, positions_mm: Singles) -> tuple[Singles, Bools]:
        """Interpolate at positions (3, ...) in the scan's own frame.

        Return the values, which are NaN beyond the scan, and which of them draw on padding.
        """
        flat_mm = positions_mm.reshape(3, -1)
        values = np.empty(flat_mm.shape[1], dtype=np.float32)
        padded = np.empty(flat_mm.shape[1], dtype=np.bool_)
        cell_has_padding = self._cell_has_padding()
        for first in range(0, values.size, _CHUNK_POINTS):
            chunk = slice(first, first + _CHUNK_POINTS)
            indices = [self.indices(axis, flat_mm[axis, chunk]) for axis in range(3)]
            (values[chunk],), cells = trilinear(self.values[None], indices)
            padded[chunk] = cell_has_padding.take(cells)
        return values.reshape(positions_mm.shape[1:]), padded.reshape(positions_mm.shape[1:])

    def on_lattice(self, positions_mm: Sequence[Singles]) -> tuple[Singles, Bools]:
        """Return what ``at`` does for every combination of these positions along each axis."""
        values = self.values
        padded = self._cell_has_padding()
        for axis in (2, 1, 0):
            index = self.indices(axis, positions_mm[axis])
            lower, fractions = _cells_along(index, values.shape[axis])
            low = values.take(lower, axis)
            values = values.take(lower + 1, axis)
            values -= low
            values *= fractions.reshape([-1] + [1] * (2 - axis))
            values += low
            padded = padded.take(lower, axis)
        return values, padded

    def _cell_has_padding(self) -> Bools:
        """Return whether there is padding in the cell whose lowest corner is each bin."""
        has_padding = self.padding.copy()
        for axis in range(3):
            along = np.moveaxis(has_padding, axis, 0)
            along[:-1] |= along[1:]
        return has_padding


def binned_scan(scan: Volume, positions_mm: Iterable[Singles], step_mm: float) -> BinnedScan | None:
    """Return the window of a scan around positions on its own three axes, in bins of a size.

    Return None if the window has fewer than two bins along some axis.
    """
    window = []
    factors = []
    centres_mm = []
    for axis, along_mm in zip(scan.geometry.grid.axes, positions_mm, strict=True):
        factor = max(1, int(step_mm / np.median(axis.widths_mm) + 0.25))
        ends_mm = [np.fmin.reduce(along_mm, axis=None), np.fmax.reduce(along_mm, axis=None)]
        first, last = np.searchsorted(axis.centres_mm, ends_mm).tolist()
        first = max(first - 2 * factor, 0)
        bins = (min(last + 2 * factor, axis.cells) - first) // factor
        if bins < 2:
            return None
        window.append(slice(first, first + bins * factor))
        factors.append(factor)
        centres_mm.append(axis.centres_mm[window[-1]].reshape(bins, factor).mean(axis=1))
    with np.errstate(invalid="ignore", over="ignore"):  # a target may hold any values
        values = bin_means(scan.values[tuple(window)], factors)
    values[np.isinf(values)] = np.nan
    return BinnedScan(values=values, padding=_padding(scan, values), centres_mm=tuple(centres_mm))


def bin_means(values: NDArray[Any], factors: list[int]) -> Singles:
    """Return the means of bins of this many voxels along each axis, whose length they divide."""
    axes = np.argsort(np.abs(values.strides))[::-1]  # in the order of memory
    means = np.empty(np.floor_divide(values.shape, factors), dtype=np.float32)
    planes_of_bins = means.transpose(axes)
    slowest = factors[axes[0]]
    for first in range(0, len(planes_of_bins), _SLAB_BINS):
        sums = values.transpose(axes)[first * slowest : (first + _SLAB_BINS) * slowest]
        for place, axis in enumerate(axes):
            if factors[axis] > 1:
                along = np.moveaxis(sums, place, 0)
                sums = along[:: factors[axis]].astype(np.float32)
                for offset in range(1, factors[axis]):
                    sums += along[offset :: factors[axis]]
                sums = np.moveaxis(sums, 0, place)
        slab = planes_of_bins[first : first + _SLAB_BINS]
        slab[...] = np.divide(sums, np.prod(factors), dtype=np.float32)
    return means


def doubled(values: Singles) -> Singles:
    """Interpolate [..., x, y, z] linearly to voxels of half the size over the same region."""
    for axis in (-1, -2, -3):
        shape = list(values.shape)
        shape[axis] *= 2
        finer = np.empty(shape, dtype=np.float32)
        coarse = np.moveaxis(values, axis, 0)
        fine = np.moveaxis(finer, axis, 0)
        quarter_steps = np.diff(coarse, axis=0) / 4
        fine[1:-1:2] = coarse[:-1] + quarter_steps
        fine[2::2] = coarse[1:] - quarter_steps
        fine[0] = coarse[0] - quarter_steps[0]
        fine[-1] = coarse[-1] + quarter_steps[-1]
        values = finer
    return values


def _padding(scan: Volume, binned: Singles) -> Bools:
    """Return the bins that hold the value with which a scanner fills what it did not see.

    That is the value of most of the scan's corners. It counts only in unbroken runs from the edge
    of the image, because air within the patient can have the same number.
    """
    corners = scan.values[np.ix_(*[[0, -1]] * 3)]
    numbers, counts = np.unique(corners, return_counts=True)
    padding = np.zeros(binned.shape, dtype=np.bool_)
    if counts.max() > corners.size / 2:
        filled = np.abs(binned - np.float32(numbers[counts.argmax()])) < 1e-3
        for axis in range(2):
            padding |= np.logical_and.accumulate(filled, axis)
            padding |= np.flip(np.logical_and.accumulate(np.flip(filled, axis), axis), axis)
    return padding


def _cells_along(index: NDArray[Any], size: int) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Return the lower of the two voxels around each continuous index, and the way to the upper."""
    lower = np.fmin(np.floor(index), size - 2)  # NaN stays only in the fraction
    return lower.astype(np.intp), index - lower


def trilinear(
    images: NDArray[Any], indices: Sequence[NDArray[Any]]
) -> tuple[list[NDArray[Any]], NDArray[np.intp]]:
    """Interpolate C-contiguous images [image, x, y, z] at continuous indices within them.

    Return each image's values, and the flat index of the lowest corner of each point's cell.
    """
    *_, rows, columns = images.shape
    strides = (rows * columns, columns, 1)
    cells = np.zeros(indices[0].shape, dtype=np.intp)
    fractions = []
    for index, size, stride in zip(indices, images.shape[1:], strides, strict=True):
        lower, fraction = _cells_along(index, size)
        fractions.append(fraction)
        cells += lower * stride
    return [_interpolated(image.ravel(), cells, strides, fractions) for image in images], cells


def _interpolated(
    flat: NDArray[Any],
    cells: NDArray[np.intp],
    strides: Sequence[int],
    fractions: Sequence[NDArray[Any]],
) -> NDArray[Any]:
    """Interpolate a flattened image from these voxels, by a fraction of each stride."""
    if not strides:
        return flat.take(cells)
    low = _interpolated(flat, cells, strides[1:], fractions[1:])
    values = _interpolated(flat[strides[0] :], cells, strides[1:], fractions[1:])
    values -= low
    values *= fractions[0]
    values += low
    return values
