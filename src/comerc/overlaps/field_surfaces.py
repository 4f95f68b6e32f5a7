"""Lemma 11 for a trilinear field whose axes follow the target's.

In one field cell a patch is bilinear. Its edges are straight, so patches of different sizes still
close up, and the volume between it and its triangles is known exactly.
"""

from comerc.lanes import lanes
from comerc.overlaps import enclosure
from comerc.overlaps.entries import weighted_error
from comerc.overlaps.field import FieldMap, mapped
from comerc.overlaps.field_enclosure import in_one_cell, place_among_nodes
from comerc.overlaps.sub_boxes import box_on_stack, dividing_mm
from comerc.overlaps.surfaces import Corners, SurfacePatch, add_patch, finish_surface, start_surface
from comerc.overlaps.vectors import triple_product
from comerc.overlaps.workspace import MAX_DEPTH, Workspace, implements, inlined

MAX_PATCHES = 1 << 16  # of one sub-box. Past this, no patch is split to lessen its error


@inlined
def _corners_mm(work: Workspace, motion: FieldMap, place: int, k: int, side: int) -> Corners:
    """Return the images of a patch's corners, anticlockwise as seen from outside.

    The patch is the flat box at this place on the stack. It lies on the sub-box's lower (0) or
    upper (1) side across axis k.
    """
    box = work.stack_mm[place]
    centre = lanes(work.centre_mm[0], work.centre_mm[1], work.centre_mm[2])
    first_edge = (k + 2 - side) % 3  # the axis along which the second corner follows the first
    x = 1 if first_edge == 0 else 0
    y = 1 if first_edge == 1 else 0
    z = 1 if first_edge == 2 else 0
    return (
        mapped(motion, box[0, 0], box[1, 0], box[2, 0]) - centre,
        mapped(motion, box[0, x], box[1, y], box[2, z]) - centre,
        mapped(motion, box[0, 1], box[1, 1], box[2, 1]) - centre,
        mapped(motion, box[0, 1 - x], box[1, 1 - y], box[2, 1 - z]) - centre,
    )


@inlined
def _bilinear_patch(corners: Corners, slack_mm: float) -> SurfacePatch:
    a, b, c, d = corners
    bulge_mm3 = triple_product(b - a, d - a, (b - a) - (c - d)) / 12
    return SurfacePatch(corners, (slack_mm, slack_mm, slack_mm), bulge_mm3, 0.0)


@inlined
def _quarter(work: Workspace, top: int, k: int) -> int:
    """Replace the patch at the top of the stack, which lies across axis k, by its four parts.

    Reads the ``node_`` fields. Returns the new top.
    """
    middle, half = box_on_stack(work, top)
    stack = work.stack_mm
    depth = work.depths[top] + 1
    for step in range(3):
        axis = (k + step) % 3
        low_mm, high_mm = stack[top, axis, 0], stack[top, axis, 1]
        plane_mm = dividing_mm(work, True, axis, middle[axis], half[axis])
        plane_mm = min(max(plane_mm, low_mm), high_mm)
        for part in range(4):
            is_upper = step & part  # never so on axis k, where the patch has no width
            stack[top + part, axis, 0] = plane_mm if is_upper else low_mm
            stack[top + part, axis, 1] = high_mm if is_upper else plane_mm
            work.depths[top + part] = depth
    return top + 3


@inlined
def _integrate_surface(work: Workspace, motion: FieldMap, place: int) -> int:
    """Add every patch of the box at this place on the stack, and return how many were made."""
    stack = work.stack_mm
    patches = 0
    for face in range(6):
        k, side = divmod(face, 2)
        top = place + 1
        for axis in range(3):
            for end in range(2):
                stack[top, axis, end] = stack[place, axis, side if axis == k else end]
        work.depths[top] = 0
        while top > place:
            middle, half = box_on_stack(work, top)
            place_among_nodes(work, motion, middle, half)
            patches += 1
            is_added = False
            if in_one_cell(work):
                may_split = work.depths[top] < MAX_DEPTH and patches < MAX_PATCHES
                corners = _corners_mm(work, motion, top, k, side)
                is_added = add_patch(work, _bilinear_patch(corners, motion.slack_mm), may_split)
            top = top - 1 if is_added else _quarter(work, top, k)
    return patches


@implements(enclosure.add_by_surface, FieldMap)
def _add_by_surface(
    work: Workspace, motion: FieldMap, place: int, fold_mm3: float, rounding_mm3: float
) -> int:
    """A sub-box whose fold is itself worth a split is left to be split."""
    if not (motion.pulls and motion.aligned and weighted_error(work, 0.0, fold_mm3) <= 1):
        return 0
    start_surface(work)
    patches = _integrate_surface(work, motion, place)
    finish_surface(work, motion.slack_mm, fold_mm3, rounding_mm3)
    return patches
