"""Lemma 11: a pull's sub-box clipped by its surface.

The signed preimage volume in a cell depends on the surface alone. That is divided into
four-cornered *patches*, and two triangles stand in for each. ``field_surfaces`` and
``spline_surfaces`` make the patches. Points are measured from ``centre_mm``.
"""

import math
from typing import NamedTuple, TypeAlias

from comerc.lanes import Lanes, store
from comerc.overlaps.clipping import (
    FACE_ROW,
    clear_integrals,
    clip_face,
    extent_mm,
    range_shape,
    triangle_integrals,
    volumes_from_integrals,
)
from comerc.overlaps.entries import first_entry
from comerc.overlaps.overlap_errors import overlap_error
from comerc.overlaps.vectors import determinant, mix
from comerc.overlaps.workspace import Vector, Workspace, inlined

PATCH_WEIGHT = 4.0  # splitting a patch gains more than splitting a solid sub-box does

Corners: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]  # anticlockwise, as seen from outside


class SurfacePatch(NamedTuple):
    """A part of a sub-box's true surface, and how it differs from its two triangles."""

    corners: Corners
    margin_mm: Vector  # it lies within this of the box around its corners
    bulge_mm3: float  # the signed volume between it and its triangles, if that is known
    swept_mm3: float  # or else a bound on that volume


@inlined
def start_surface(work: Workspace) -> None:
    """Set the integrals, ``lengths_mm`` and ``squares_mm2`` to zero."""
    _, ny, nz = range_shape(work)
    clear_integrals(work)
    for column in range(ny * nz):
        work.lengths_mm[column] = work.squares_mm2[column] = 0.0


@inlined
def _cell_in_range(work: Workspace, axis: int, position_mm: float) -> int:
    """Return the cell that holds a position, counted from the first of ``cell_range``."""
    cell = 0
    while position_mm >= work.planes_mm[axis, cell + 1]:  # the last plane is infinite
        cell += 1
    return cell


@inlined
def _patch_cells(
    work: Workspace, axis: int, corners: Corners, margin_mm: float
) -> tuple[int, int, float]:
    """Return the first and last cell that a patch can meet along an axis, and its length there."""
    a, b, c, d = corners[0][axis], corners[1][axis], corners[2][axis], corners[3][axis]
    low_mm = min(a, b, c, d) - margin_mm
    high_mm = max(a, b, c, d) + margin_mm
    return _cell_in_range(work, axis, low_mm), _cell_in_range(work, axis, high_mm), high_mm - low_mm


@inlined
def _clip_patch(work: Workspace, corners: Corners, bulge_mm3: float) -> None:
    """Add a patch's two triangles to the integrals, and its bulge to the cell of its middle."""
    a, b, c, d = corners
    for triangle in ((a, b, c), (a, c, d)):
        for corner in range(3):
            store(work.polygons_mm, FACE_ROW + corner, triangle[corner])
        clip_face(work, 3)
    middle = mix(mix(a, c, 0.5), mix(b, d, 0.5), 0.5)
    _, ny, nz = range_shape(work)
    column = _cell_in_range(work, 0, middle[0]) * ny + _cell_in_range(work, 1, middle[1])
    work.volumes[column * nz + _cell_in_range(work, 2, middle[2])] += 6 * bulge_mm3


@inlined
def _add_whole_patch(work: Workspace, corners: Corners, bulge_mm3: float, cell: int) -> None:
    """Do as ``_clip_patch`` does, for a patch that lies within this cell of the range."""
    a, b, c, d = corners
    first_area, first_moment = triangle_integrals(a, b, c)
    second_area, second_moment = triangle_integrals(a, c, d)
    work.areas_mm2[cell] = work.areas_mm2[cell] + first_area + second_area
    moment = work.volumes[cell] + first_moment + second_moment
    work.volumes[cell] = moment + 6 * bulge_mm3


@inlined
def add_patch(work: Workspace, patch: SurfacePatch, may_split: bool) -> bool:
    """Add a patch, unless it may be split and is worth it. Returns whether it was added.

    Reads ``indicators``. Adds to the integrals, ``errors``, ``lengths_mm`` and ``squares_mm2``.
    """
    i0, i1, x_mm = _patch_cells(work, 0, patch.corners, patch.margin_mm[0])
    j0, j1, y_mm = _patch_cells(work, 1, patch.corners, patch.margin_mm[1])
    k0, k1, z_mm = _patch_cells(work, 2, patch.corners, patch.margin_mm[2])
    error_mm3 = patch.swept_mm3
    in_one_cell = i0 == i1 and j0 == j1 and k0 == k1
    if not in_one_cell:  # it is not known which cell has the bulge
        error_mm3 += abs(patch.bulge_mm3)
    if may_split and error_mm3 > 0:
        indicator = 0.0
        for i in range(i0, i1 + 1):
            for j in range(j0, j1 + 1):
                first = first_entry(work, i, j)
                for entry in range(first + k0, first + k1 + 1):
                    indicator += work.indicators[entry]
        if PATCH_WEIGHT * indicator * error_mm3 > 1:
            return False
    for i in range(i0, i1 + 1):
        for j in range(j0, j1 + 1):
            first = first_entry(work, i, j)
            for entry in range(first + k0, first + k1 + 1):
                work.errors[entry] += error_mm3
    _, ny, nz = range_shape(work)
    if in_one_cell:
        _add_whole_patch(work, patch.corners, patch.bulge_mm3, (i0 * ny + j0) * nz + k0)
    else:
        _clip_patch(work, patch.corners, patch.bulge_mm3)
    length_mm = x_mm + y_mm + z_mm
    for j in range(j0, j1 + 1):
        for column in range(j * nz + k0, j * nz + k1 + 1):
            work.lengths_mm[column] += length_mm
            work.squares_mm2[column] += length_mm * length_mm
    return True


@inlined
def finish_surface(work: Workspace, slack_mm: float, fold_mm3: float, rounding_mm3: float) -> None:
    """Add the volumes within the patches to ``overlaps``, and the last terms to ``errors``.

    ``slack_mm`` covers the rounding of a corner.
    """
    nx, ny, nz = range_shape(work)
    x_extent_mm = extent_mm(work, 0) + work.residual_mm[0]
    volumes_from_integrals(work, x_extent_mm, math.copysign(1.0, determinant(work.linear_mm)))
    for i in range(nx):
        width_mm = min(work.planes_mm[0, i + 1] - work.planes_mm[0, i], 2 * x_extent_mm)
        for j in range(ny):
            first = first_entry(work, i, j)
            for k in range(nz):
                _, span = overlap_error(work, i, j, k)
                column = j * nz + k
                exposed_mm2 = work.squares_mm2[column] + work.lengths_mm[column] * width_mm
                noise_mm3 = rounding_mm3 + 16 * slack_mm * exposed_mm2
                volume_mm3 = work.volumes[(i * ny + j) * nz + k]
                if span > 0:
                    work.overlaps[first + k] += volume_mm3 if volume_mm3 > noise_mm3 else 0.0
                    work.errors[first + k] += fold_mm3 * span + 2 * noise_mm3
