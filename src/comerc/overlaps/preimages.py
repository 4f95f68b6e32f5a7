"""Lemmas 9 and 10: the preimage volumes of a pull, and their errors.

A pull's overlap is the volume of source tissue that the sub-box is mapped onto, so it carries the
Jacobian determinant.
"""

import math

from comerc.overlaps.clipping import range_shape
from comerc.overlaps.enclosure import EnclosingMap, bound_jacobian, image_volume
from comerc.overlaps.entries import SubBoxTerms
from comerc.overlaps.overlap_errors import clip_rounding
from comerc.overlaps.vectors import determinant
from comerc.overlaps.workspace import Workspace, helper, inlined


@inlined
def cofactor_bounds(work: Workspace, axis: int, k: int) -> tuple[float, float]:
    """Return the size in mm2 of one cofactor of A, and K, which bounds it within g of A.

    Reads ``linear_mm`` and ``residual_slope_mm``.
    """
    a, g = work.linear_mm, work.residual_slope_mm
    b, c = (axis + 1) % 3, (axis + 2) % 3
    p, q = (k + 1) % 3, (k + 2) % 3
    cofactor = abs(a[b, p] * a[c, q] - a[c, p] * a[b, q])
    return cofactor, (
        cofactor
        + (g[b, p] * (abs(a[c, q]) + g[c, q]) + abs(a[b, p]) * g[c, q])
        + (g[c, p] * (abs(a[b, q]) + g[b, q]) + abs(a[c, p]) * g[b, q])
    )


@helper
def _sweep_faces(work: Workspace) -> None:
    """Write ``bands``: the mm3 that faces can sweep from their affine image to their true one.

    Reads the enclosure, ``paired`` and ``face_counts`` (Lemma 9).
    """
    shape = range_shape(work)
    for paired_axis in range(3):
        swept_mm3 = 0.0
        for axis in range(3):
            _, greatest_cofactor = cofactor_bounds(work, axis, work.paired[paired_axis])
            swept_mm3 += 4 * work.residual_mm[axis] * greatest_cofactor
        for cell in range(shape[paired_axis]):
            work.bands[paired_axis, cell] = work.face_counts[paired_axis, cell] * swept_mm3


@inlined
def preimage_terms(
    work: Workspace, motion: EnclosingMap, volume_mm3: float, box_share: float
) -> SubBoxTerms:
    """Return the terms, in mm3, of a pull's sub-box whose own volume is ``volume_mm3``.

    Reads the enclosure, ``cell_range`` and ``face_counts``. Writes ``bands``.
    """
    _sweep_faces(work)
    low, high, sliver_mm3 = bound_jacobian(work, motion, volume_mm3)
    linear_determinant = determinant(work.linear_mm)
    parallelepiped_mm3 = 8 * abs(linear_determinant)
    # Where J has the other sign than det A, the signed volume counts a loss that is truly a gain.
    opposed_mm3 = max(-low if linear_determinant > 0 else high, 0.0) * volume_mm3
    amount_mm3 = parallelepiped_mm3
    per_band = 1.0
    per_span_mm3 = 2 * opposed_mm3
    nx, ny, nz = range_shape(work)
    if nx * ny * nz == 1:
        signed_mm3, error_mm3 = image_volume(work, motion, volume_mm3)
        if error_mm3 < math.inf:
            amount_mm3 = max(signed_mm3 if linear_determinant > 0 else -signed_mm3, 0.0)
            per_band = 0.0
            per_span_mm3 += error_mm3
    return SubBoxTerms(
        amount=amount_mm3,
        per_band=per_band,
        per_span=per_span_mm3,
        rounding=parallelepiped_mm3 * clip_rounding(work, box_share) + 2 * sliver_mm3,
        folded_mm3=max(-low, 0.0) * volume_mm3 + sliver_mm3,
    )
