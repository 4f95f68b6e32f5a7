"""Histograms of bins that are already known: what a benchmark holds the whole counter against."""

import numpy as np
from numpy.typing import NDArray

from comerc.compiling import kernel
from comerc.engine.histogram import choose_method, tally
from comerc.engine.workspace import CHUNK, new_workspace
from comerc_frozen.stable import Floats, Ints

OCTANTS = 8


def octant_bins(points: Floats) -> NDArray[np.uint16]:
    """The bins of unit-cube points, shape (3, n), in a cell that one face cuts on each axis."""
    x, y, z = points >= 0.5
    bins: NDArray[np.uint16] = (4 * x + 2 * y + z).astype(np.uint16)
    return bins


@kernel
def _increment(bins: NDArray[np.uint16], repeats: int, histogram: Ints) -> None:
    for _ in range(repeats):
        for i in range(bins.size):
            histogram[bins[i]] += 1


@kernel
def _tally(workspace: NDArray[np.void], bins: NDArray[np.uint16], repeats: int, sums: Ints) -> None:
    work, method = workspace[0], choose_method(sums.size, bins.size)
    for _ in range(repeats):
        for start in range(0, bins.size, CHUNK):
            chunk = bins[start : start + CHUNK]
            for i in range(chunk.size):
                work.bins[i] = chunk[i]
            tally(work, sums.size, chunk.size, method)
        for number in range(sums.size):
            sums[number] += work.histogram[number]
            work.histogram[number] = 0


def histogram_only(bins: NDArray[np.uint16], repeats: int, *, swept: bool = False) -> Ints:
    """Count ``octant_bins`` so many times over, and do nothing else.

    By default this is the bare loop of one increment a point, which caps any counter that visits
    its points one at a time. ``swept`` takes the engine's own vectorised histogram in its place.
    """
    if bins.max(initial=0) >= OCTANTS:
        raise ValueError(f"bins must be below {OCTANTS}")
    histogram = np.zeros(OCTANTS, dtype=np.int64)
    if swept:
        _tally(new_workspace(), bins, repeats, histogram)
    else:
        _increment(bins, repeats, histogram)
    return histogram
