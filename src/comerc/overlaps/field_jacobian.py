"""A trilinear field's Jacobian determinant on a sub-box: its range and its integral."""

import math

import numpy as np

from comerc.overlaps import enclosure
from comerc.overlaps.enclosure import FLAT_JACOBIAN
from comerc.overlaps.field import EXPONENT_BIAS, FieldMap, jacobian_in, mapped_edges
from comerc.overlaps.field_enclosure import in_one_cell, part_of_cell, place_among_nodes
from comerc.overlaps.vectors import determinant, triple_product
from comerc.overlaps.workspace import Vector, Workspace, helper, implements, inlined

JACOBIAN_ROUNDING = 2.0**-44  # as a share of the peak Jacobian
_POWERS = 2.0 ** (np.arange(256) - EXPONENT_BIAS)


@inlined
def _cells_unfolded(work: Workspace, motion: FieldMap) -> bool:
    """Return whether every field cell in ``node_cells`` is known to have a positive Jacobian."""
    cells = work.node_cells
    for ci in range(cells[0, 0], cells[0, 1] + 1):
        for cj in range(cells[1, 0], cells[1, 1] + 1):
            for ck in range(cells[2, 0], cells[2, 1] + 1):
                if not motion.unfolded[ci + 1, cj + 1, ck + 1]:
                    return False
    return True


@inlined
def _peak_jacobian(work: Workspace, motion: FieldMap) -> float:
    """Return a number that no |Jacobian| in or beside ``node_cells`` exceeds."""
    cells = work.node_cells
    exponent = 0
    for i in range(cells[0, 0] + 1, cells[0, 1] + 2):
        for j in range(cells[1, 0] + 1, cells[1, 1] + 2):
            for k in range(cells[2, 0] + 1, cells[2, 1] + 2):
                exponent = max(exponent, int(motion.peak_exponents[i, j, k]))
    return float(_POWERS[exponent])


@helper
def _jacobian_range(work: Workspace, motion: FieldMap, peak: float) -> tuple[float, float]:
    """Bound the Jacobian by the 64 determinants of each cell's part of ``node_box`` (Lemma 8)."""
    cells = work.node_cells
    low, high = math.inf, -math.inf
    for ci in range(cells[0, 0], cells[0, 1] + 1):
        x0, x1 = part_of_cell(work, 0, ci)
        for cj in range(cells[1, 0], cells[1, 1] + 1):
            y0, y1 = part_of_cell(work, 1, cj)
            for ck in range(cells[2, 0], cells[2, 1] + 1):
                z0, z1 = part_of_cell(work, 2, ck)
                a = mapped_edges(motion, ci, cj, ck, x0, y0, z0)
                b = mapped_edges(motion, ci, cj, ck, x0, y1, z1)
                c = mapped_edges(motion, ci, cj, ck, x1, y0, z1)
                d = mapped_edges(motion, ci, cj, ck, x1, y1, z0)
                for along_i in (a[0], b[0], c[0], d[0]):
                    for along_j in (a[1], b[1], c[1], d[1]):
                        for along_k in (a[2], b[2], c[2], d[2]):
                            jacobian = motion.per_mm3 * triple_product(along_k, along_i, along_j)
                            low, high = min(low, jacobian), max(high, jacobian)
    rounding = JACOBIAN_ROUNDING * peak
    return low - rounding, high + rounding


@inlined
def _sliver_share(work: Workspace, motion: FieldMap) -> float:
    """Return the most of the sub-box that can lie outside ``node_box``, as a fraction."""
    linear = work.node_linear
    share = 0.0
    for axis in range(3):
        widest = max(abs(linear[axis, 0]), abs(linear[axis, 1]), abs(linear[axis, 2]))
        share += 2 * motion.slack_nodes / max(widest, motion.slack_nodes)
    return share


@implements(enclosure.is_unfolded, FieldMap)
def _is_unfolded(work: Workspace, motion: FieldMap) -> bool:
    return _cells_unfolded(work, motion)


@implements(enclosure.may_fold, FieldMap)
def _may_fold(work: Workspace, motion: FieldMap, middle: Vector, half: Vector) -> bool:
    place_among_nodes(work, motion, middle, half)
    if _cells_unfolded(work, motion):
        return False
    return _jacobian_range(work, motion, _peak_jacobian(work, motion))[0] <= 4 * FLAT_JACOBIAN


@implements(enclosure.bound_jacobian, FieldMap)
def _bound_jacobian(
    work: Workspace, motion: FieldMap, volume_mm3: float
) -> tuple[float, float, float]:
    peak = _peak_jacobian(work, motion)
    low, high = 0.0, peak
    if determinant(work.linear_mm) < 0 or not _cells_unfolded(work, motion):
        low, high = _jacobian_range(work, motion, peak)
    return low, high, peak * volume_mm3 * (_sliver_share(work, motion) + JACOBIAN_ROUNDING)


@inlined
def _gauss_point(index: int, count: int) -> tuple[float, float]:
    """Return a point of Gauss's two- or three-point rule on [-1, 1], and its weight out of 1."""
    if count == 2:
        return (2 * index - 1) * math.sqrt(1 / 3), 0.5
    return (index - 1) * math.sqrt(0.6), 4 / 9 if index == 1 else 5 / 18


@implements(enclosure.image_volume, FieldMap)
def _image_volume(work: Workspace, motion: FieldMap, volume_mm3: float) -> tuple[float, float]:
    """Gauss's rule is exact in one field cell, where J has degree 2 on each axis and 4 in all."""
    if not in_one_cell(work):
        return 0.0, math.inf
    count = 2 if motion.aligned else 3
    cells, centre, linear = work.node_cells, work.node_centre, work.node_linear
    mean = 0.0
    for i in range(count):
        x, share_x = _gauss_point(i, count)
        for j in range(count):
            y, share_y = _gauss_point(j, count)
            for k in range(count):
                z, share_z = _gauss_point(k, count)
                nodes = (
                    centre[0] + linear[0, 0] * x + linear[0, 1] * y + linear[0, 2] * z,
                    centre[1] + linear[1, 0] * x + linear[1, 1] * y + linear[1, 2] * z,
                    centre[2] + linear[2, 0] * x + linear[2, 1] * y + linear[2, 2] * z,
                )
                jacobian = jacobian_in(motion, cells[0, 0], cells[1, 0], cells[2, 0], nodes)
                mean += share_x * share_y * share_z * jacobian
    return volume_mm3 * mean, 0.0
