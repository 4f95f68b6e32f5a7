"""The least and the greatest value of an image within a distance of each voxel's centre.

Between centres the image is trilinear, so it has no extreme inside a cell or a cell's face. Those
in a ball therefore lie on the lines through the centres, which are searched exactly, or on the
ball's surface, which is searched in 26 directions and in those of steepest rise and fall. Every
value found is taken at some point of the ball, and a linear image gives the exact answer. Past its
outermost centres the image is constant.

The image is searched in slabs that fit in the processor's cache. They change no bit of the result.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, product

import numpy as np

from comerc.space.boxes import Box
from comerc_frozen.stable import Floats

_SLAB_VOXELS = 100_000
_LEAST_SLAB_IN_MARGINS = 6  # a thinner slab would be mostly margin


def extremes_in_ball(values: Floats, radii: Floats, box: Box, threads: int) -> Floats:
    """Return the least and the greatest value around each voxel of a box, stacked in that order.

    Args:
        values: The image, with three axes.
        radii: The ball's radius along each axis, in voxels.
        box: The voxels to search around. Each slice has its start and its stop.
        threads: How many slabs are searched at once.
    """
    extremes = np.empty((2, *values[box].shape))
    margins = [int(radius) + 1 for radius in radii]
    first, end = box[0].start, box[0].stop
    step = max(_SLAB_VOXELS // extremes[0, 0].size, _LEAST_SLAB_IN_MARGINS * margins[0])

    def search(start: int) -> None:
        slab = (slice(start, min(start + step, end)), *box[1:])
        extremes[:, start - first : start - first + step] = _search(values, radii, slab, margins)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(search, range(first, end, step)))
    return extremes


def _search(image: Floats, radii: Floats, slab: Box, margins: Sequence[int]) -> Floats:
    """Return the extremes around the voxels of one slab, which need only its margins besides."""
    padded = tuple(
        slice(max(along.start - margin, 0), along.stop + margin)
        for along, margin in zip(slab, margins, strict=True)
    )
    inner = tuple(
        slice(along.start - outer.start, along.stop - outer.start)
        for along, outer in zip(slab, padded, strict=True)
    )
    values = np.ascontiguousarray(image[padded])
    extremes = np.stack([values, values])
    if values.min() < values.max():
        for axis in range(3):
            _widen_along_lines(extremes, values, radii, axis)
        for diagonal in _diagonal_values(values, radii):
            _widen(extremes, diagonal, diagonal)
    extremes = extremes[:, *inner]
    changes = np.array(
        [
            [(_shifted(values, axis, way * radius) - values)[inner] for way in (-1, 1)]
            for axis, radius in enumerate(radii)
        ]
    )
    downhill = _in_steepest_direction(image, radii, slab, -changes)
    _widen(extremes, downhill, _in_steepest_direction(image, radii, slab, changes))
    return extremes


def _widen(extremes: Floats, lower: Floats, higher: Floats) -> None:
    np.minimum(extremes[0], lower, out=extremes[0])
    np.maximum(extremes[1], higher, out=extremes[1])


def _shifted(values: Floats, axis: int, voxels: float) -> Floats:
    """Return the values this far along an axis: linear between centres, constant past the last."""
    whole = math.floor(voxels)
    size = values.shape[axis]
    line = values.take(np.arange(whole, whole + size + 1), axis, mode="clip")
    before = (slice(None),) * axis
    below = line[*before, :-1]
    shifted: Floats = line[*before, 1:] - below
    shifted *= voxels - whole
    shifted += below
    return shifted


def _diagonal_values(values: Floats, radii: Floats) -> Iterator[Floats]:
    """Yield the values on the ball's surface in the 20 directions that lie along no axis."""

    def both_ways(moved: Floats, axes: Sequence[int], length: float) -> Iterator[Floats]:
        if not axes:
            yield moved
            return
        for way in (-1, 1):
            further = _shifted(moved, axes[0], way * radii[axes[0]] / length)
            yield from both_ways(further, axes[1:], length)

    for axes in (*combinations(range(3), 2), (0, 1, 2)):
        yield from both_ways(values, axes, math.sqrt(len(axes)))


def _in_steepest_direction(image: Floats, radii: Floats, slab: Box, rises: Floats) -> Floats:
    """Return the values on the ball's surface, in the direction to which the rises point.

    ``rises`` is indexed by axis, by way (back or forth), and by the slab's voxels.
    """
    from scipy.ndimage import map_coordinates

    back, forth = rises[:, 0], rises[:, 1]
    steps = np.where(forth >= back, forth.clip(min=0.0), -back.clip(min=0.0))
    length = np.sqrt((steps * steps).sum(axis=0))
    sloping = length > 0
    indices = steps[:, sloping] * (radii[:, None] / length[sloping])
    for axis, own in enumerate(np.nonzero(sloping)):
        indices[axis] += own + slab[axis].start
    found = image[slab].copy()
    found[sloping] = map_coordinates(image, indices, order=1, mode="nearest")
    return found


def _widen_along_lines(extremes: Floats, values: Floats, radii: Floats, axis: int) -> None:
    """Widen the extremes by the ball's chords along an axis. Equally long ones share the work."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    first, second = (other for other in range(3) if other != axis)
    rows, columns = (min(int(radii[other]), values.shape[other] - 1) for other in (first, second))
    offsets_by_half_length = defaultdict(list)
    for row, column in product(range(-rows, rows + 1), range(-columns, columns + 1)):
        left = 1 - ((row / radii[first]) ** 2 + (column / radii[second]) ** 2)
        if left >= 0:
            offset = [0, 0, 0]
            offset[first] = row
            offset[second] = column
            offsets_by_half_length[radii[axis] * math.sqrt(left)].append(offset)
    for half_length, offsets in offsets_by_half_length.items():
        back, forth = (_shifted(values, axis, way * half_length) for way in (-1, 1))
        on_chord = np.stack([np.minimum(back, forth), np.maximum(back, forth)])
        if half_length < 1:
            _widen(on_chord, values, values)
        else:
            centres = 2 * int(half_length) + 1
            least = minimum_filter1d(values, centres, axis, mode="nearest")
            _widen(on_chord, least, maximum_filter1d(values, centres, axis, mode="nearest"))
        for offset in offsets:
            here, there = overlapping(offset)
            _widen(extremes[:, *here], *on_chord[:, *there])


def overlapping(offset: Sequence[int]) -> tuple[Box, Box]:
    """Return two equally large boxes of any image, of which the second is the first plus offset."""

    def box(steps: Iterable[int]) -> Box:
        return tuple(slice(step, None) if step >= 0 else slice(None, step) for step in steps)

    return box(-step for step in offset), box(offset)
