"""What the kernels ask of a deformation. They know nothing else of it.

A deformation is a named tuple of arrays, which maps the traversed grid's frame to the clipping
grid's. Each kind implements the functions below, and the kernels are compiled apart for each kind.
"""

from typing import Protocol

from comerc.lanes import Lanes
from comerc.overlaps.workspace import Vector, Workspace, generic

FLAT_JACOBIAN = 2.0**-22  # one this small may be zero, but for the rounding of float32 values


class EnclosingMap(Protocol):
    """The attributes that every kind of deformation has."""

    @property
    def pulls(self) -> bool:
        """Whether it maps the target to the source."""

    @property
    def deformable(self) -> bool:
        """False for a matrix, whose overlaps no refinement can improve."""

    @property
    def aligned(self) -> bool:
        """Whether each of its node axes follows an axis of the traversed grid."""

    @property
    def slack_mm(self) -> float:
        """The part of a residual that is owed to rounding, and which no split reduces."""


@generic
def linearise(work: Workspace, motion: EnclosingMap, middle: Vector, half: Vector) -> None:
    """Enclose the map on the box ``middle`` +- ``half``, in mm in the traversed grid's frame.

    Writes ``centre_mm``, ``linear_mm``, ``residual_mm`` and ``residual_slope_mm``.
    A deformable map also writes the ``node_`` fields, which decide where the box is split.
    """
    raise NotImplementedError


@generic
def is_unfolded(work: Workspace, motion: EnclosingMap) -> bool:
    """Return True only if the Jacobian determinant is positive all over the linearised sub-box."""
    raise NotImplementedError


@generic
def may_fold(work: Workspace, motion: EnclosingMap, middle: Vector, half: Vector) -> bool:
    """Return False only if the Jacobian determinant is surely positive all over the box (Lemma 8).

    It may try harder than ``is_unfolded``. It may write all that ``linearise`` does, and always
    writes the ``node_`` fields.
    """
    raise NotImplementedError


@generic
def bound_jacobian(
    work: Workspace, motion: EnclosingMap, volume_mm3: float
) -> tuple[float, float, float]:
    """Bound a pull's Jacobian determinant on the linearised sub-box of this volume (Lemma 8).

    Returns a lower bound, an upper bound, and the preimage volume in mm3 of the slivers at node
    planes that the enclosure leaves out.
    """
    raise NotImplementedError


@generic
def image_volume(work: Workspace, motion: EnclosingMap, volume_mm3: float) -> tuple[float, float]:
    """Integrate a pull's Jacobian determinant over the linearised sub-box (Lemma 10).

    Returns the integral and a bound on its error, both in mm3. The bound is infinite if the map has
    no better way than the general one of Lemma 9.
    """
    raise NotImplementedError


@generic
def add_by_surface(
    work: Workspace, motion: EnclosingMap, place: int, fold_mm3: float, rounding_mm3: float
) -> int:
    """Add the sub-box at this place on the stack to its voxel by its surface (Lemma 11).

    Returns the number of patches that were made. That is 0, and nothing is added, if the map cannot
    be clipped in this way.
    """
    raise NotImplementedError


@generic
def map_point(motion: EnclosingMap, x: float, y: float, z: float) -> tuple[Lanes, float]:
    """Return a point's image, and the Jacobian determinant there."""
    raise NotImplementedError
