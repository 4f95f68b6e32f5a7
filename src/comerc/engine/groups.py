"""Deciding whole groups of points at once.

A long run of Sobol points puts equally many in each of 16 x 16 x 16 boxes of the unit cube. Each
box is a group, and its centre is the group's probe. If the probe lands further from every face
than the group can spread, all of its points land with it. Only the other groups' points are pushed.

That needs a multiple of 32,768 points and an evenly spaced target. In a cell of width w, the spread
starts at w / 32 and the placing error. Each step multiplies it by a bound on the absolute Jacobian
over the whole cell, and adds twice its own float32 error. A group that may straddle the wrap is
never decided by its probe.
"""

from typing import TypeAlias

import numpy as np
from numpy import float32, int32, uint64
from numpy.typing import NDArray

from comerc.compiling import helper, kernel
from comerc.engine.vectors import BATCH, copy_batch
from comerc.engine.workspace import (
    CHUNK,
    GROUPS,
    GROUPS_AN_AXIS,
    SINGLE,
    Singles,
    Workspace,
    lesser,
    read_only,
    whole,
)
from comerc_frozen.stable import Floats

Numbers: TypeAlias = NDArray[np.uint32]

PROBES = (np.indices((GROUPS_AN_AXIS,) * 3, dtype=np.float32).reshape(3, -1) + 0.5) / GROUPS_AN_AXIS


@kernel
def _sort(
    x: Floats, y: Floats, z: Floats, order: Numbers, batches: Singles, filled: Numbers
) -> bool:
    members, last = uint64(order.size // GROUPS), GROUPS_AN_AXIS - 1
    for number in range(order.size):
        i, j = whole(x[number] * GROUPS_AN_AXIS), whole(y[number] * GROUPS_AN_AXIS)
        k = whole(z[number] * GROUPS_AN_AXIS)
        group = uint64(
            (min(i, last) * GROUPS_AN_AXIS + min(j, last)) * GROUPS_AN_AXIS + min(k, last)
        )
        if filled[group] == members:
            return False
        place = group * members + filled[group]
        filled[group] += 1
        order[place] = number
        batch, lane = place // uint64(BATCH), place % uint64(BATCH)
        batches[batch, lane], batches[batch, uint64(BATCH) + lane] = x[number], y[number]
        batches[batch, uint64(2 * BATCH) + lane] = z[number]
    return True


def sort_into_groups(points: Floats) -> tuple[Singles, Numbers] | None:
    """The points by group, and their former numbers; None unless groups hold equal full batches.

    Each row holds one batch: its x values, then its y and z values.
    """
    count = points.shape[1]
    if count % (GROUPS * BATCH) or count > GROUPS * CHUNK:
        return None
    batches, order = np.empty((count // BATCH, 3 * BATCH), np.float32), np.empty(count, np.uint32)
    x, y, z = (read_only(values) for values in points)
    return (batches, order) if _sort(x, y, z, order, batches, np.zeros(GROUPS, np.uint32)) else None


@helper
def flag_wrapping(work: Workspace, count: int) -> None:
    """Of the placed probes in hand, only those whose group cannot wrap get a positive clearance."""
    inner, local = 1.0 - 1.0 / GROUPS_AN_AXIS - 64 * SINGLE, work.local
    x, y = float32(inner * work.half_width[0]), float32(inner * work.half_width[1])
    z = float32(inner * work.half_width[2])
    for i in range(count):
        across = lesser(x - abs(local[0, i]), y - abs(local[1, i]))
        work.clearance[i] = lesser(across, z - abs(local[2, i]))


@helper
def bin_probes(work: Workspace, bins: int, start: int, count: int, opened: int) -> int:
    """Bin the pushed probes in hand, and list the groups left open. Returns the list's length."""
    local, half, room = work.local, float32(0.5), 0.5 - 3.0 * work.margin
    sx, sy, sz = work.scale[0], work.scale[1], work.scale[2]
    ox, oy, oz = work.origin[0], work.origin[1], work.origin[2]
    rx, ry = float32(room - work.spread[0] * sx), float32(room - work.spread[1] * sy)
    rz = float32(room - work.spread[2] * sz)
    ny, nz, undecided = float32(work.span[1]), float32(work.span[2]), float32(bins)
    for i in range(count):
        x, y, z = local[0, i] * sx + ox, local[1, i] * sy + oy, local[2, i] * sz + oz
        bx, by, bz = np.floor(x), np.floor(y), np.floor(z)
        across = lesser(rx - abs(x - bx - half), ry - abs(y - by - half))
        clearance = lesser(across, lesser(rz - abs(z - bz - half), work.clearance[i]))
        work.bins[i] = int32((bx * ny + by) * nz + bz if clearance > float32(0) else undecided)
    at = uint64(opened)
    for i in range(count):
        work.open_groups[at] = start + i  # always written and only sometimes kept
        at += uint64(work.bins[i] == bins)
    return whole(at)


@helper
def gather(work: Workspace, batches: Singles, first: int, groups: int, gathered: Singles) -> None:
    """Copy the points of a run of open groups side by side."""
    each = batches.shape[0] // GROUPS
    for batch in range(each):
        for index in range(groups):
            values = batches[uint64(whole(work.open_groups[uint64(first + index)]) * each + batch)]
            to = (index * each + batch) * BATCH
            for axis in range(3):
                copy_batch(gathered[axis], to, values, axis * BATCH)
