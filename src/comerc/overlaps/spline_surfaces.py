"""Lemma 11 for one quadratic or cubic spline between matrices.

A patch has curved edges, so all six faces are divided alike, and their triangles close up. The
spline's second derivatives bound how far a patch is from its triangles.
"""

import math

from comerc.lanes import Lanes, lanes
from comerc.overlaps import enclosure
from comerc.overlaps.bernstein import bound_second_derivatives
from comerc.overlaps.chain import ChainMap, image_of
from comerc.overlaps.clipping import extent_mm
from comerc.overlaps.entries import weighted_error
from comerc.overlaps.preimages import cofactor_bounds
from comerc.overlaps.sub_boxes import node_cell_count
from comerc.overlaps.surfaces import SurfacePatch, add_patch, finish_surface, start_surface
from comerc.overlaps.workspace import (
    MAX_DIVISIONS,
    SLACK,
    STORED_PARTS,
    Vector,
    Workspace,
    helper,
    implements,
    inlined,
)


@inlined
def _has_kink(work: Workspace, motion: ChainMap) -> bool:
    """Return whether the edge of the spline's domain crosses ``node_cells``."""
    cells = motion.members[motion.smooth_member].cells
    for axis in range(3):
        first, last = work.node_cells[axis, 0], work.node_cells[axis, 1]
        if first < 0 <= last or first < cells[axis] <= last:
            return True
    return False


@helper
def _sag_mm(work: Workspace, motion: ChainMap, k: int, axis: int) -> float:
    """Bound, on one axis, the distance of a whole face across t_k from its two triangles.

    Reads ``second_derivatives_mm`` and ``node_linear``.
    """
    p, q = (k + 1) % 3, (k + 2) % 3
    linear = work.node_linear
    total_mm = 0.0
    for j in range(3):
        for m in range(3):
            steps = (abs(linear[j, p]) + abs(linear[j, q])) * (
                abs(linear[m, p]) + abs(linear[m, q])
            )
            for component in range(3):
                bend_mm = work.second_derivatives_mm[component, j, m]
                total_mm += motion.after_smooth[axis, component] * bend_mm * steps
    return 0.5 * total_mm


@helper
def _sweep(
    work: Workspace, motion: ChainMap, k: int, divisions: int, slack_mm: float
) -> tuple[Vector, float]:
    """Bound how far a patch across t_k is from its triangles on each axis, and the mm3 between.

    The triangles' corners may be off by ``slack_mm``.
    """
    share = 1 / (divisions * divisions)  # of the face's area, and also of its sag
    margin_mm = (
        _sag_mm(work, motion, k, 0) * share + slack_mm,
        _sag_mm(work, motion, k, 1) * share + slack_mm,
        _sag_mm(work, motion, k, 2) * share + slack_mm,
    )
    swept_mm3 = 0.0
    for axis in range(3):
        swept_mm3 += 4 * share * margin_mm[axis] * cofactor_bounds(work, axis, k)[1]
    return margin_mm, swept_mm3


@inlined
def _station_mm(work: Workspace, place: int, axis: int, step: int, divisions: int) -> float:
    """Return one of the evenly spaced coordinates across the box at this place on the stack."""
    low_mm, high_mm = work.stack_mm[place, axis, 0], work.stack_mm[place, axis, 1]
    return float(low_mm + (high_mm - low_mm) * (step / divisions))


@inlined
def _map_face(
    work: Workspace, motion: ChainMap, place: int, k: int, side: int, divisions: int
) -> None:
    """Write ``face_mm``: the images of the corners of the patches on the lower or upper face."""
    first_edge = (k + 2 - side) % 3  # so that a patch's corners run anticlockwise from outside
    for u in range(divisions + 1):
        for v in range(divisions + 1):
            for axis in range(3):
                step = side * divisions if axis == k else (u if axis == first_edge else v)
                work.face_mm[u, v, axis] = _station_mm(work, place, axis, step, divisions)
            image_mm = image_of(motion, _face_point(work, u, v))
            for axis in range(3):
                work.face_mm[u, v, axis] = image_mm[axis] - work.centre_mm[axis]


@inlined
def _face_point(work: Workspace, u: int, v: int) -> Lanes:
    point_mm = work.face_mm[u, v]
    return lanes(point_mm[0], point_mm[1], point_mm[2])


@inlined
def _add_face(work: Workspace, motion: ChainMap, k: int, divisions: int) -> None:
    """Add the patches of ``face_mm``, which lies across t_k."""
    margin_mm, swept_mm3 = _sweep(work, motion, k, divisions, motion.slack_mm)
    for u in range(divisions):
        for v in range(divisions):
            corners = (
                _face_point(work, u, v),
                _face_point(work, u + 1, v),
                _face_point(work, u + 1, v + 1),
                _face_point(work, u, v + 1),
            )
            add_patch(work, SurfacePatch(corners, margin_mm, 0.0, swept_mm3), False)


@implements(enclosure.add_by_surface, ChainMap)
def _add_by_surface(
    work: Workspace, motion: ChainMap, place: int, fold_mm3: float, rounding_mm3: float
) -> int:
    """A sub-box whose fold is worth a split, or which needs very many patches, is left to be."""
    if not motion.pulls or motion.smooth_member < 0 or node_cell_count(work) > STORED_PARTS:
        return 0
    if _has_kink(work, motion) or weighted_error(work, 0.0, fold_mm3) > 1:
        return 0
    bound_second_derivatives(work, motion.members[motion.smooth_member], node_cell_count(work))
    surface_mm3 = 0.0
    for k in range(3):
        surface_mm3 += 2 * _sweep(work, motion, k, 1, 0.0)[1]
    # With n divisions the error falls as n^2, and the work grows as n^2. This balances them.
    wanted = math.sqrt(math.sqrt(weighted_error(work, 0.0, surface_mm3)))
    if not wanted < MAX_DIVISIONS:
        return 0
    divisions = max(int(wanted) + 1, 2)
    start_surface(work)
    for face in range(6):
        k, side = divmod(face, 2)
        _map_face(work, motion, place, k, side, divisions)
        _add_face(work, motion, k, divisions)
    # The surface is closed to the last bit. What is left is clipping, and the square of the slack.
    size_mm = extent_mm(work, 0) + extent_mm(work, 1) + extent_mm(work, 2)
    finish_surface(work, SLACK * size_mm + motion.slack_mm / 1024, fold_mm3, rounding_mm3)
    return 6 * divisions * divisions
