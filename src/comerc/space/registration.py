"""A registration as read from any file, and the motion that a method takes from it."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from comerc.space.displacement import PushField, apply_affine, between
from comerc.space.geometry import Geometry, inverse
from comerc.space.volume import Provenance, Volume
from comerc_frozen.counting import Deformation
from comerc_frozen.deformations import Affine, Chain
from comerc_frozen.stable import Floats


class Direction(StrEnum):
    """Which way a stored map points."""

    PUSH = "push"  # from the dose's anatomy to the target's
    PULL = "pull"  # from the target's anatomy to the dose's


@dataclass(frozen=True, kw_only=True, eq=False)
class Registration:
    """The map from the fixed to the moving image in LPS: a matrix, or a field that includes one.

    A field's displacements are NaN where it is undefined. It is only a ``PushField`` in form
    until ``direction`` has been taken into account.
    """

    mapping: Floats | PushField
    direction: Direction
    provenance: Provenance
    kind: str  # in words, for the certificate
    spline_error_mm: float | None = None
    target_frame_uid: str | None = None
    sop: tuple[str, str] | None = None  # class and instance of a DICOM registration


@dataclass(frozen=True, eq=False)
class Motion:
    """A matrix or finite field in LPS, from the dose's anatomy to the target's unless it pulls."""

    mapping: Floats | PushField
    pulls: bool = False  # only a field does: a matrix is inverted when it is loaded

    def __call__(self, points_lps_mm: Floats) -> Floats:
        """Map points of shape (3, n)."""
        if isinstance(self.mapping, PushField):
            return self.mapping(points_lps_mm)
        return apply_affine(self.mapping, points_lps_mm)

    def jacobian(self, points_lps_mm: Floats) -> Floats:
        """The map's determinant at each point, by forward differences."""
        mapped_mm, step_mm = self(points_lps_mm), 0.01
        a, b, c = (self(points_lps_mm + step_mm * axis[:, None]) - mapped_mm for axis in np.eye(3))
        return np.asarray((a * np.cross(b, c, axis=0)).sum(axis=0) / step_mm**3)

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


def field_mapping(field: Volume) -> PushField:
    """y = x + u(x), with u on the voxel centres of a vector image."""
    return PushField(
        base=np.eye(4),
        to_node=inverse(field.geometry.index_to_lps),
        displacement_mm=np.array(field.values, dtype=np.float64, order="C"),
    )
