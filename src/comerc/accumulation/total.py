"""The weighted sum of the parts' doses. It is not the ratio of their pooled energy and mass."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from comerc.accumulation.courses import Course
from comerc.accumulation.part_images import PartImages
from comerc.accumulation.parts import Part
from comerc.batch.entries import Entry
from comerc.batch.workers import WorkerPool
from comerc.report.pictures import DisplayGrid, Picture, resampled
from comerc_frozen.stable import Bools, Floats

MAX_THUMBNAILS = 40
CELLS_OF_ALL_THUMBNAILS = 4_000_000  # the more parts there are, the coarser each is shown


@dataclass(frozen=True, kw_only=True, eq=False)
class Total:
    """The sum of the parts, as flattened images on the target."""

    dose_gy: Floats
    density_g_cm3: Floats  # the mean over the parts that bring mass
    eligible: Bools  # in every part: ``bounds_gy`` hold here
    eligible_in_any: Bools
    reached: Bools  # every part brings mass
    bound_gy: Floats | None  # in every voxel, if every part has such a bound
    folded: Bools | None  # if some part folds
    thumbnails: tuple[Picture, ...]  # the first parts' weighted doses, if a report may be wanted
    reached_bits: dict[Entry, NDArray[np.uint8]]  # where each part brings mass, 8 voxels a byte

    def reached_by(self, entries: Sequence[Entry]) -> Bools:
        """Return the voxels to which each of these parts brings mass."""
        bits = reduce(np.bitwise_and, (self.reached_bits[entry] for entry in entries))
        return np.unpackbits(bits, count=self.dose_gy.size).view(np.bool_)

    def missed_by(self, course: Course) -> Bools:
        """Return the voxels to which some part of this course brings no mass."""
        return ~self.reached_by(course.entries)

    @property
    def unbounded(self) -> Bools:
        """The voxels that are eligible in some parts, and not in others."""
        return self.eligible_in_any & ~self.eligible

    @property
    def unreached(self) -> Bools:
        """The voxels that are eligible in some part, and to which another brings no mass."""
        return self.eligible_in_any & ~self.reached


def add_up(parts: Sequence[Part], pool: WorkerPool, *, for_report: bool) -> Total:
    """Add released parts in the table's order, which fixes every bit, one in memory at a time."""
    target = parts[0].preflight.target
    shape = target.grid.shape
    thumbnail_count = min(len(parts), MAX_THUMBNAILS) if for_report else 0
    dose_gy, bounds_gy, density_g_cm3 = (np.zeros(shape) for _ in range(3))
    eligible, reaching = np.zeros((2, *shape), dtype=np.int16)  # the number of parts in each voxel
    folded = np.zeros(shape, dtype=np.bool_)
    bounded = True
    thumbnails: list[Picture] = []
    reached_bits = {}
    for done, part in enumerate(parts, 1):
        images = PartImages.from_arrays(pool.store.arrays(part.key))
        box = images.box
        weighted_gy = times_weight(images.dose_gy, part.weight)
        dose_gy[box] += weighted_gy
        density_g_cm3[box] += images.density_g_cm3
        eligible[box] += images.eligible
        reaching[box] += images.reached
        reached_bits[part.entry] = np.packbits(images.on_target(images.reached))
        if images.bound_gy is None:
            bounded = False
        else:
            bounds_gy[box] += times_weight(images.bound_gy, part.weight)
        if images.folded is not None:
            folded[box] |= images.folded
        if done <= thumbnail_count:
            grid = DisplayGrid.around(target, images.on_target(weighted_gy > 0))
            grid = grid.divided(grid.step_mm, CELLS_OF_ALL_THUMBNAILS / thumbnail_count)
            first_voxel = [along.start for along in box]
            thumbnails.append(resampled(target, weighted_gy, grid, first_voxel=first_voxel))
        pool.progress("Adding parts", done, len(parts))
    density_g_cm3 /= reaching.clip(min=1)
    for plane in range(shape[0] if bounded else 0):
        bounds_gy[plane] = sum_bound_gy(bounds_gy[plane], dose_gy[plane], len(parts))
    return Total(
        dose_gy=dose_gy.ravel(),
        density_g_cm3=density_g_cm3.ravel(),
        eligible=eligible.ravel() == len(parts),
        eligible_in_any=eligible.ravel() > 0,
        reached=reaching.ravel() == len(parts),
        bound_gy=bounds_gy.ravel() if bounded else None,
        folded=folded.ravel() if folded.any() else None,
        thumbnails=tuple(thumbnails),
        reached_bits=reached_bits,
    )


def times_weight(image_gy: Floats, weight: float) -> Floats:
    """Return the weighted image. With a weight of 1 that is the image itself, and not a copy."""
    return image_gy if weight == 1 else weight * image_gy


def sum_bound_gy(bounds_gy: Floats, dose_gy: Floats, parts: int) -> Floats:
    """Return the bound of a sum, from the computed weighted sums of its parts' bounds and doses.

    In either, each of the k terms is rounded once as a product and at most k - 1 times in the sum,
    and none is negative. So with u = 2**-53 the true sum is within k u / (1 - 2 k u) of the
    computed one, relatively. 2 (k + 2) u covers that, and the roundings here.
    """
    return bounds_gy + (parts + 2) * float(np.finfo(np.float64).eps) * (bounds_gy + dose_gy)
