"""From a registration to the push that the method needs, and what it does to each dose voxel."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from comerc.engine.displacement import PushField, apply_affine
from comerc.errors import InputError
from comerc.imaging.geometry import Geometry, blocks, homogeneous, inverse
from comerc.imaging.registration import Direction, Registration, between
from comerc.remapping.trilinear import invert, jacobian_range
from comerc_frozen.counting import Deformation
from comerc_frozen.deformations import Affine, Chain
from comerc_frozen.seeds import cell_shifts
from comerc_frozen.stable import Bools, Floats, Ints

MAX_DISPLACEMENT_MM = 1e4  # anything longer is some program's mark for "undefined"
INVERSE_NODE_BUDGET = 5_000_000
INVERSE_AIM_VOXELS = 0.1  # the inverse is refined until its residual is this small, if it may be


@dataclass(frozen=True, eq=False)
class Motion:
    """The push from the dose's anatomy to the target's, in LPS: a matrix or a finite field."""

    mapping: Floats | PushField

    def __call__(self, points_lps_mm: Floats) -> Floats:
        """Push points of shape (3, n)."""
        if isinstance(self.mapping, PushField):
            return self.mapping(points_lps_mm)
        return apply_affine(self.mapping, points_lps_mm)

    @property
    def dicom_term(self) -> str:
        """The value of an RT Dose's SpatialTransformOfDose."""
        if isinstance(self.mapping, PushField):
            return "NON_RIGID"
        linear = self.mapping[:3, :3]
        return "RIGID" if np.allclose(linear.T @ linear, np.eye(3), atol=1e-4) else "NON_RIGID"

    def between_grids(self, source: Geometry, target: Geometry) -> Deformation:
        """The same push from one grid's own frame to the other's."""
        if isinstance(self.mapping, PushField):
            return between(source.to_lps, self.mapping, target.to_lps.T)
        x, y, z = (target.to_lps.T @ self.mapping @ source.to_lps)[:3].tolist()
        linear = Affine(matrix=((x[0], x[1], x[2]), (y[0], y[1], y[2]), (z[0], z[1], z[2])))
        return Chain(stages=(linear,), offset_mm=(x[3], y[3], z[3]))


@dataclass(frozen=True, kw_only=True, eq=False)
class Survey:
    """What the registration does at each dose voxel, flattened."""

    beyond: Bools  # outside the field's grid
    undefined: Bools
    jacobian_low: Floats  # of the push
    jacobian_high: Floats
    residual_mm: Floats | None = None  # of the round trip, if a field was inverted


def prepare_motion(
    registration: Registration | None, dose: Geometry, tissue: Bools
) -> tuple[Motion, Survey]:
    """Fill a field's gaps, invert a pull, and survey the result. Nothing is judged here."""
    stored = np.eye(4) if registration is None else registration.mapping
    pulls = registration is not None and registration.direction is Direction.PULL
    if registration is None or not isinstance(stored, PushField):
        matrix = inverse(np.asarray(stored)) if pulls else np.asarray(stored)
        nowhere = np.zeros(dose.grid.size, dtype=np.bool_)
        jacobian = np.broadcast_to(np.linalg.det(matrix), nowhere.shape)
        return Motion(matrix), Survey(
            beyond=nowhere, undefined=nowhere, jacobian_low=jacobian, jacobian_high=jacobian
        )
    field, undefined = _filled(registration.provenance.name, stored)
    push, residual_mm = _inverted(field, dose, tissue) if pulls else (field, None)
    survey = _survey(
        field, stored.displacement_mm.shape[1:], undefined, push if pulls else None, dose
    )
    return Motion(push), replace(survey, residual_mm=residual_mm)


def _filled(name: str, field: PushField) -> tuple[PushField, Bools]:
    """A finite field with two nodes or more on each axis, and the nodes that were undefined."""
    values_mm = field.displacement_mm
    if 1 in values_mm.shape:
        values_mm = np.pad(values_mm, [(0, int(n == 1)) for n in values_mm.shape], mode="edge")
    undefined = np.zeros(values_mm.shape[1:], dtype=np.bool_)
    for component_mm in values_mm:
        undefined |= ~(np.abs(component_mm) < MAX_DISPLACEMENT_MM)
    if undefined.all():
        raise InputError(f"{name}: the field is undefined (NaN) everywhere. Register again.")
    if undefined.any():
        i, j, k = distance_transform_edt(undefined, return_distances=False, return_indices=True)
        values_mm = np.ascontiguousarray(values_mm[:, i, j, k])
    return replace(field, displacement_mm=values_mm), undefined


def _beyond(field: PushField, nodes_shape: tuple[int, ...], points_lps_mm: Floats) -> Bools:
    """A field, like any image, reaches half a voxel past its outermost nodes."""
    half = np.array(nodes_shape)[:, None] / 2
    nodes = apply_affine(field.to_node, points_lps_mm)
    return np.asarray((np.abs(nodes + 0.5 - half) > half + 1e-6).any(axis=0))


def _inverted(pull: PushField, dose: Geometry, tissue: Bools) -> tuple[PushField, Floats]:
    """Invert on a lattice over the dose, halving its spacing while that is needed and cheap."""
    lower_mm, upper_mm = np.transpose([axis.edges_mm[[0, -1]] for axis in dose.grid.axes])
    cells = np.ceil((upper_mm - lower_mm) / dose.spacing_mm - 1e-6)
    while True:
        lattice = dose.to_lps @ homogeneous(np.diag((upper_mm - lower_mm) / cells), lower_mm)
        push = invert(pull, lattice, tuple(int(count) + 1 for count in cells))
        residual_mm = _round_trip_mm(pull, push, dose)
        cells *= 2
        close = residual_mm[tissue].max() <= INVERSE_AIM_VOXELS * dose.spacing_mm.min()
        if close or (cells + 1).prod() > INVERSE_NODE_BUDGET:
            return push, residual_mm


def _round_trip_mm(pull: PushField, push: PushField, dose: Geometry) -> Floats:
    """|pull(push(x)) - x| at a seeded point of each voxel, and so between the inverse's nodes.

    Zero where the point lands beyond the pull field, which has nothing to invert there.
    """
    residual_mm = np.empty(dose.grid.size)
    for cells in blocks(dose.grid.size):
        lower_mm, widths_mm = dose.grid.boxes_mm(cells)
        shares = cell_shifts(f"round-trip/{cells[0]}", cells.size)
        points_mm = apply_affine(dose.to_lps, lower_mm + shares * widths_mm)
        pushed_mm = push(points_mm)
        covered = ~_beyond(pull, pull.displacement_mm.shape[1:], pushed_mm)
        residual_mm[cells] = np.linalg.norm(pull(pushed_mm) - points_mm, axis=0) * covered
    return residual_mm


def _survey(
    field: PushField,
    nodes_shape: tuple[int, ...],
    undefined_nodes: Bools,
    inverted: PushField | None,
    dose: Geometry,
) -> Survey:
    """Look up each voxel's cell of the stored field, then each faulty cell's voxel.

    Either grid may be the finer one, so one direction alone could step over a fault.
    """
    low, high = jacobian_range(field)
    gaps = undefined_nodes[1:] | undefined_nodes[:-1]
    gaps = gaps[:, 1:] | gaps[:, :-1]
    gaps = gaps[:, :, 1:] | gaps[:, :, :-1]
    low[gaps] = high[gaps] = 1.0  # the filling's own creases are not the registration's
    beyond, undefined = np.empty((2, dose.grid.size), dtype=np.bool_)
    voxel_low, voxel_high = np.empty((2, dose.grid.size))
    for cells in blocks(dose.grid.size):
        fixed_mm = dose.centres_lps_mm(cells)
        fixed_mm = inverted(fixed_mm) if inverted else fixed_mm
        beyond[cells] = outside = _beyond(field, nodes_shape, fixed_mm)
        nodes = np.clip(apply_affine(field.to_node, fixed_mm), 0, np.array(low.shape)[:, None] - 1)
        at = tuple(nodes.astype(np.int64))
        undefined[cells] = gaps[at] & ~outside
        voxel_low[cells], voxel_high[cells] = np.where(outside, 1.0, [low[at], high[at]])

    faulty = np.flatnonzero(gaps | (low <= 0))
    for block in blocks(faulty.size):
        voxels = _voxels_under(field, faulty[block], low.shape, inverted is not None, dose)
        inside = voxels < dose.grid.size
        np.minimum.at(voxel_low, voxels[inside], low.flat[faulty[block][inside]])
        undefined[voxels[inside & gaps.flat[faulty[block]]]] = True
    if inverted:
        voxel_low, voxel_high = _reciprocal_range(voxel_low, voxel_high)
    return Survey(
        beyond=beyond, undefined=undefined, jacobian_low=voxel_low, jacobian_high=voxel_high
    )


def _voxels_under(
    field: PushField, cells: Ints, shape: tuple[int, ...], pulls: bool, dose: Geometry
) -> Ints:
    centres = np.array(np.unravel_index(cells, shape), dtype=np.float64) + 0.5
    fixed_mm = apply_affine(inverse(field.to_node), centres)
    return dose.locate(field(fixed_mm) if pulls else fixed_mm)


def _reciprocal_range(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """A pull's Jacobians as those of the push. Where it folds there is no push: keep its own."""
    unfolded = low > 0
    push_low, push_high = low.copy(), high.copy()
    push_low[unfolded], push_high[unfolded] = 1 / high[unfolded], 1 / low[unfolded]
    return push_low, push_high
