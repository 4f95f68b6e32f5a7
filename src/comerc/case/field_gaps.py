"""The nodes at which a displacement field is undefined (DICOM PS3.3 C.20.3.1.3).

Programs leave a field undefined where they had nothing to register: in air, or outside the circle
of view of a cone-beam CT. Such a field is used, with each gap given the nearest defined vector. A
gap within tissue is a hole in the registration, and is refused.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from comerc.case.checks import TISSUE_G_CM3, SourceVoxels
from comerc.case.inputs import Inputs
from comerc.errors import refusal
from comerc.formats.density_curve import DEFAULT_CURVE
from comerc.space.chains import TransformChain, with_fields_replaced
from comerc.space.displacement import DisplacementField, apply_affine
from comerc.space.geometry import blocks, grid_ends_mm, inverse
from comerc.space.registration import MAX_DISPLACEMENT_MM
from comerc_frozen.stable import Bools, Floats

SKIN_MM = 2.0  # a body mask may leave out this much, since the skin blurs into the air
_SURROUNDING_CORNERS = 6  # of a field's eight, which a gap holds if it surrounds a region of view


def with_gaps_filled(name: str, field: DisplacementField) -> tuple[DisplacementField, Bools]:
    """Return a finite field with two nodes or more on each axis, and its once undefined nodes."""
    values_mm = field.displacement_mm
    if 1 in values_mm.shape:
        padding = [(0, 1) if nodes == 1 else (0, 0) for nodes in values_mm.shape]
        values_mm = np.pad(values_mm, padding, mode="edge")
    undefined = np.zeros(values_mm.shape[1:], dtype=np.bool_)
    if values_mm.min() > -MAX_DISPLACEMENT_MM and values_mm.max() < MAX_DISPLACEMENT_MM:
        return replace(field, displacement_mm=values_mm), undefined
    for component_mm in values_mm:
        undefined |= ~(np.abs(component_mm) < MAX_DISPLACEMENT_MM)
    if undefined.all():
        raise refusal(
            "field_undefined_everywhere",
            "{file}: the field is undefined (NaN) everywhere. Register again.",
            file=name,
        )
    from scipy.ndimage import distance_transform_edt

    i, j, k = distance_transform_edt(undefined, return_distances=False, return_indices=True)
    return replace(field, displacement_mm=np.ascontiguousarray(values_mm[:, i, j, k])), undefined


def chain_with_gaps_filled(name: str, chain: TransformChain) -> TransformChain:
    """Return the chain with each of its fields as ``with_gaps_filled`` gives it."""
    undefined_nodes = {}

    def filled(stored: DisplacementField) -> DisplacementField:
        field, undefined = with_gaps_filled(name, stored)
        if undefined.any():
            undefined_nodes[field] = undefined
        return field

    return TransformChain(tuple(with_fields_replaced(chain.steps, filled)), undefined_nodes)


def has_hole(undefined: Bools) -> bool:
    """Return whether an undefined node lies within the field's region of view.

    This is all that is asked of a member of a chain, whose nodes lie on neither anatomy.
    """
    return bool((undefined & ~_beyond_view(undefined)).any())


def has_hole_in_tissue(
    field: DisplacementField,
    undefined: Bools,
    inputs: Inputs,
    source_voxels: SourceVoxels,
    *,
    pulls: bool,
) -> bool:
    """Return whether an undefined node within the field's region of view lies beneath the skin.

    ``field`` has its gaps filled. A pull's nodes lie on the target, so they are judged by where
    the filling takes them, and by the target's CT if there is one.
    """
    if not undefined.any():
        return False
    suspects = np.argwhere(undefined & ~_beyond_view(undefined))
    nodes_to_lps = inverse(field.to_node)
    steps_mm = np.linalg.norm(nodes_to_lps[:3, :3], axis=0)
    depth_mm = max(SKIN_MM, float(steps_mm.min()) / 2)
    target = inputs.target if pulls and inputs.target_is_ct else None
    dose_ends_mm = grid_ends_mm(source_voxels.geometry.grid) + steps_mm.max() * np.array([-1, 1])
    air_g_cm3 = TISSUE_G_CM3 * min(1.0, float(source_voxels.density_g_cm3.max()))

    def is_source_air(points_lps_mm: Floats) -> Bools:
        if inputs.anatomy is None:
            return np.zeros(points_lps_mm.shape[1], dtype=np.bool_)
        values = inputs.anatomy.nearest(points_lps_mm)
        return ~((inputs.curve(values) if inputs.curve else values) >= air_g_cm3)  # or outside

    for rows in blocks(len(suspects)):
        nodes_mm = apply_affine(nodes_to_lps, suspects[rows].T.astype(np.float64))
        if target:
            in_air = _is_near(
                lambda at: DEFAULT_CURVE(target.nearest(at)) < air_g_cm3, nodes_mm, depth_mm
            )
            nodes_mm = nodes_mm[:, ~in_air]
        in_source_mm = field(nodes_mm) if pulls else nodes_mm
        on_grid_mm = source_voxels.geometry.to_grid_mm(in_source_mm)
        affects_dose = (on_grid_mm > dose_ends_mm[:, :1]) & (on_grid_mm < dose_ends_mm[:, 1:])
        if not _is_near(is_source_air, in_source_mm[:, affects_dose.all(axis=0)], depth_mm).all():
            return True
    return False


def _beyond_view(undefined: Bools) -> Bools:
    """Return the undefined nodes that lie outside a region of view, if the field has one.

    Such a region leaves out the field's corners. It is convex, so a node that has defined nodes on
    both sides along any axis lies within it.
    """
    if np.count_nonzero(undefined[np.ix_(*[[0, -1]] * 3)]) < _SURROUNDING_CORNERS:
        return np.zeros_like(undefined)
    defined = ~undefined
    beyond = undefined.copy()
    for axis in range(3):
        below = np.logical_or.accumulate(defined, axis)
        above = np.flip(np.logical_or.accumulate(np.flip(defined, axis), axis), axis)
        beyond &= ~(below & above)
    return beyond


def _is_near(is_air: Callable[[Floats], Bools], points_lps_mm: Floats, depth_mm: float) -> Bools:
    """Return which points have air at them, or at this distance along L, P or S."""
    near = is_air(points_lps_mm)
    for direction in (*np.eye(3), *-np.eye(3)):
        near |= is_air(points_lps_mm + depth_mm * direction[:, None])
    return near
