"""Lemma 4: where the dose hardly varies, a box stands in for a voxel's parallelepiped.

A box is clipped in closed form, which is several times quicker. What is taken from the
parallelepiped is added to the residual, so the bound holds wherever this is done, and the choice of
those places is no part of the proof. Refinement starts again from the parallelepiped.
"""

import math
from typing import NamedTuple

from comerc.overlaps.clipping import extent_mm
from comerc.overlaps.workspace import CellPlanes, Workspace, helper, inlined
from comerc_frozen.stable import Floats

# A parallelepiped's *skew* is the greatest share of its extent on an axis that is not owed to the
# paired coordinate. Its overlaps differ from the box's by about that share.
MOST_SKEW_IN_AIR = 0.25  # in air that has no dose
MOST_SKEW = 0.1  # anywhere else
AIR_SHARE = 0.03  # of the heaviest source voxel's mass
NEGLIGIBLE_SHARE = 2.0**-14  # of the greatest dose, which makes it 4 mGy at 60 Gy


class QuietLimits(NamedTuple):
    """The source's own voxels, flattened, and what may be neglected among them."""

    mass_g: Floats
    dose_gy: Floats
    air_g: float  # a lighter voxel is air
    negligible_gy: float  # the most that the skew times the nearby range of doses may be


def quiet_limits(mass_g: Floats, dose_gy: Floats, highest_gy: float) -> QuietLimits:
    """Return the limits for a source whose greatest dose is ``highest_gy``."""
    air_g = AIR_SHARE * float(mass_g.max())
    return QuietLimits(mass_g, dose_gy, air_g, NEGLIGIBLE_SHARE * highest_gy)


@inlined
def _skew(work: Workspace) -> float:
    """Return the parallelepiped's skew. Reads ``linear_mm`` and ``paired``."""
    least_share = 1.0
    for axis in range(3):
        paired_mm = abs(work.linear_mm[axis, work.paired[axis]])
        least_share = min(least_share, paired_mm / extent_mm(work, axis))
    return 1 - least_share


@inlined
def _nearby(work: Workspace, axis: int, index: int, cells: int, pulls: bool) -> tuple[int, int]:
    """Return the first source voxel near a traversed one on an axis, and the one past the last.

    For a pull they may include the unbounded cells, which have the indices -1 and ``cells``.
    """
    if pulls:
        return work.cell_range[axis, 0] - 1, work.cell_range[axis, 1]
    return max(index - 1, 0), min(index + 2, cells)


@helper
def square_if_quiet(
    work: Workspace, limits: QuietLimits, source: CellPlanes, voxel: int, pulls: bool
) -> None:
    """Make a traversed voxel's parallelepiped a box, if that hardly changes any dose.

    Reads ``paired`` and ``cell_range``. Moves the unpaired entries of ``linear_mm`` to the bounds
    on the residual.
    """
    padding = 2 if pulls else 0
    nx, ny, nz = source.cells[0] - padding, source.cells[1] - padding, source.cells[2] - padding
    high_gy = heaviest_g = 0.0
    i0, i1 = _nearby(work, 0, voxel // (ny * nz), nx, pulls)
    j0, j1 = _nearby(work, 1, voxel // nz % ny, ny, pulls)
    k0, k1 = _nearby(work, 2, voxel % nz, nz, pulls)
    leaves_source = min(i0, j0, k0) < 0 or i1 > nx or j1 > ny or k1 > nz
    low_gy = 0.0 if leaves_source else math.inf
    for i in range(max(i0, 0), min(i1, nx)):
        for j in range(max(j0, 0), min(j1, ny)):
            line = (i * ny + j) * nz
            for nearby in range(line + max(k0, 0), line + min(k1, nz)):
                low_gy = min(low_gy, limits.dose_gy[nearby])
                high_gy = max(high_gy, limits.dose_gy[nearby])
                heaviest_g = max(heaviest_g, limits.mass_g[nearby])
    is_empty_air = high_gy == 0 and heaviest_g < limits.air_g
    skew = _skew(work)
    if skew > (MOST_SKEW_IN_AIR if is_empty_air else MOST_SKEW):
        return
    if skew * (high_gy - low_gy) > limits.negligible_gy:
        return
    for axis in range(3):
        for k in range(3):
            if k != work.paired[axis]:
                unpaired_mm = abs(work.linear_mm[axis, k])
                work.linear_mm[axis, k] = 0.0
                work.residual_mm[axis] += unpaired_mm
                work.odd_residual_mm[axis] += unpaired_mm
                work.residual_slope_mm[axis, k] += unpaired_mm
