"""A registration as read from any file, and the motion that a method takes from it."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.space.chains import TransformChain
from comerc.space.displacement import DisplacementField, apply_affine, between
from comerc.space.geometry import Geometry, in_c_order, inverse
from comerc.space.volume import Provenance, Volume
from comerc_frozen.counting import Deformation
from comerc_frozen.deformations import Affine, Chain
from comerc_frozen.stable import Bools, Floats

MAX_DISPLACEMENT_MM = 1e4  # anything longer is some program's mark for "undefined"

PointMap: TypeAlias = Floats | DisplacementField | TransformChain  # a matrix is 4 x 4


class Direction(StrEnum):
    """Which way a stored map points."""

    PUSH = "push"  # from the dose's anatomy to the target's
    PULL = "pull"  # from the target's anatomy to the dose's

    @property
    def opposite(self) -> "Direction":
        """The way that the map's inverse points."""
        return Direction.PULL if self is Direction.PUSH else Direction.PUSH


@dataclass(frozen=True)
class End:
    """What is known of the anatomy at one end of a registration."""

    frame_uid: str | None = None
    files: tuple[Path, ...] = ()  # its images, which a DICOM registration may list


@dataclass(frozen=True, kw_only=True)
class ChainMember:
    """One transform of a chain, as the certificate lists it."""

    provenance: Provenance
    kind: str
    inverted: bool

    @property
    def label(self) -> str:
        """The file's name without its folder. An inverse is written ``[name,1]``, as in ANTs."""
        name = Path(self.provenance.name).absolute().name
        return f"[{name},1]" if self.inverted else name


@dataclass(frozen=True, kw_only=True, eq=False)
class Registration:
    """The map from the fixed to the moving image of a registration, in LPS.

    Attributes:
        mapping: A matrix, a field or a chain. A field holds NaN where it is undefined.
        direction: Whether it pushes or pulls, which the map itself does not show.
        kind: What it was read from, in words, for the certificate.
        resampling_error_mm: The largest error found at probe points, or None if the map is exact.
        extrapolated_nodes: For a resampled chain, the nodes that left a member's grid on the way.
        parts: The members of a chain, in the order in which they act.
        approximations: Sentences on how the map differs from what its files state, and how much.
        target_frame_uid: The DICOM frame of reference at the target's end, if it is known.
        sop_instances: The SOP class and instance of each DICOM registration that it is made of.
    """

    mapping: PointMap
    direction: Direction
    provenance: Provenance
    kind: str
    resampling_error_mm: float | None = None
    extrapolated_nodes: Bools | None = None
    parts: tuple[ChainMember, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()
    approximations: tuple[Diagnostic, ...] = ()
    target_frame_uid: str | None = None
    sop_instances: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True, eq=False)
class Motion:
    """A map in LPS with no gaps, from the dose's anatomy to the target's unless it pulls."""

    mapping: PointMap
    pulls: bool = False  # a matrix never does, since it is inverted when it is loaded

    def __call__(self, points_lps_mm: Floats) -> Floats:
        """Return the images of points of shape (3, n)."""
        if isinstance(self.mapping, np.ndarray):
            return apply_affine(self.mapping, points_lps_mm)
        return self.mapping(points_lps_mm)

    def jacobian(self, points_lps_mm: Floats) -> Floats:
        """Return the map's Jacobian determinant at each point, by forward differences."""
        step_mm = 0.01
        mapped_mm = self(points_lps_mm)
        a, b, c = (self(points_lps_mm + step_mm * axis[:, None]) - mapped_mm for axis in np.eye(3))
        return np.asarray((a * np.cross(b, c, axis=0)).sum(axis=0) / step_mm**3)

    @property
    def dicom_term(self) -> str:
        """The value of an RT Dose's SpatialTransformOfDose."""
        if not isinstance(self.mapping, np.ndarray):
            return "NON_RIGID"
        linear = self.mapping[:3, :3]
        return "RIGID" if np.allclose(linear.T @ linear, np.eye(3), atol=1e-4) else "NON_RIGID"

    def between_grids(self, source: Geometry, target: Geometry) -> Deformation:
        """Return the same push as a map from the source grid's frame to the target grid's."""
        mapping = in_frames(source, self.mapping, target)
        if not isinstance(mapping, np.ndarray):
            return mapping
        x, y, z = mapping[:3].tolist()
        linear = Affine(matrix=((x[0], x[1], x[2]), (y[0], y[1], y[2]), (z[0], z[1], z[2])))
        return Chain(stages=(linear,), offset_mm=(x[3], y[3], z[3]))


@overload
def in_frames(
    start: Geometry, mapping: DisplacementField | TransformChain, end: Geometry
) -> DisplacementField | TransformChain: ...
@overload
def in_frames(start: Geometry, mapping: Floats, end: Geometry) -> Floats: ...
def in_frames(start: Geometry, mapping: PointMap, end: Geometry) -> PointMap:
    """Return a map in LPS as one from the frame of one grid to the frame of another."""
    if isinstance(mapping, DisplacementField):
        return between(start.to_lps, mapping, end.from_lps)
    if isinstance(mapping, TransformChain):
        return mapping.between(start.to_lps, end.from_lps)
    return end.from_lps @ mapping @ start.to_lps


def field_mapping(field: Volume) -> DisplacementField:
    """Return the map y = x + u(x), where a vector image gives u at its voxel centres."""
    return field_on(field.geometry, field.values)


def field_on(geometry: Geometry, displacement_lps_mm: NDArray[Any]) -> DisplacementField:
    """Return the map y = x + u(x), for u at a grid's centres, indexed [component, x, y, z]."""
    return DisplacementField(
        base=np.eye(4),
        to_node=inverse(geometry.index_to_lps),
        displacement_mm=in_c_order(displacement_lps_mm, np.float64),
    )


def check_matrix(name: Path | str, matrix: Floats) -> Floats:
    """Return the 4 x 4 matrix, or refuse it if it is not an invertible affine map."""
    finite = np.isfinite(matrix).all() and np.allclose(matrix[3], (0, 0, 0, 1))
    if not finite or abs(np.linalg.det(matrix)) < 1e-6:
        raise refusal(
            "matrix_not_invertible",
            "{file}: its matrix {matrix} is not an invertible affine map. "
            "Export the registration again.",
            file=name,
            matrix=matrix.round(4),
        )
    return matrix
