"""The four deformation families, and chains of them (section 2.4).

Each pushes points of shape (3, n), in mm, and can undo itself. The study's source grids are
centred on the origin, about which the affine map and the twist turn.
"""

from dataclasses import asdict, dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from comerc_frozen.counting import Deformation
from comerc_frozen.stable import Document, Floats, Triple


def _column(values: Triple) -> Floats:
    return np.array(values, dtype=np.float64)[:, None]


def _invert_by_iteration(forward: Deformation, images_mm: Floats) -> Floats:
    """Damped fixed-point iteration, for a map close to the identity. The caller checks it."""
    points_mm = images_mm.copy()
    for _ in range(200):
        residual_mm = images_mm - forward(points_mm)
        if np.abs(residual_mm).max() < 1e-9:
            break
        points_mm += 0.8 * residual_mm
    return points_mm


@dataclass(frozen=True, kw_only=True)
class Affine:
    """y = M x."""

    kind: ClassVar[str] = "affine"
    matrix: tuple[Triple, Triple, Triple]

    def __call__(self, points_mm: Floats) -> Floats:
        """Push the points. Written out, because a matrix product's last bit depends on the CPU."""
        x, y, z = points_mm
        images_mm = np.empty_like(points_mm)
        for image, (xx, xy, xz) in zip(images_mm, self.matrix, strict=True):
            image[:] = xx * x + xy * y + xz * z
        return images_mm

    def inverse(self, images_mm: Floats) -> Floats:
        """Pull the images back."""
        return np.linalg.solve(np.array(self.matrix), images_mm).astype(np.float64)


@dataclass(frozen=True, kw_only=True)
class CoupledSine:
    """y_i = x_i + a_i sin(k_i x_j + phi_i), where j is the axis after i: y, z, x for x, y, z."""

    kind: ClassVar[str] = "coupled_sine"
    amplitudes_mm: Triple
    wavenumbers_rad_per_mm: Triple
    phases_rad: Triple

    def __call__(self, points_mm: Floats) -> Floats:
        """Push the points."""
        images_mm = np.empty_like(points_mm)
        for i in range(3):
            angle_rad = self.wavenumbers_rad_per_mm[i] * points_mm[(i + 1) % 3] + self.phases_rad[i]
            images_mm[i] = points_mm[i] + self.amplitudes_mm[i] * np.sin(angle_rad)
        return images_mm

    def inverse(self, images_mm: Floats) -> Floats:
        """Pull the images back."""
        return _invert_by_iteration(self, images_mm)


@dataclass(frozen=True, kw_only=True)
class RadialBump:
    """y = x + (a / w) exp((1 - r^2 / w^2) / 2) (x - c), where r = |x - c|.

    The displacement is largest at r = w, where it is a: outward if positive, inward if negative.
    """

    kind: ClassVar[str] = "radial_bump"
    centre_mm: Triple
    width_mm: float
    peak_mm: float

    def __call__(self, points_mm: Floats) -> Floats:
        """Push the points."""
        radial_mm = points_mm - _column(self.centre_mm)
        x, y, z = radial_mm
        exponent = 0.5 - (x * x + y * y + z * z) * (0.5 / (self.width_mm * self.width_mm))
        radial_mm *= (self.peak_mm / self.width_mm) * np.exp(exponent)
        radial_mm += points_mm
        return radial_mm

    def inverse(self, images_mm: Floats) -> Floats:
        """Pull the images back."""
        return _invert_by_iteration(self, images_mm)


@dataclass(frozen=True, kw_only=True)
class Twist:
    """A right-handed turn about one coordinate axis, by an angle that grows along that axis."""

    kind: ClassVar[str] = "twist"
    axis: int
    rate_rad_per_mm: float

    def __call__(self, points_mm: Floats) -> Floats:
        """Push the points."""
        first, second = (self.axis + 1) % 3, (self.axis + 2) % 3
        angle_rad = self.rate_rad_per_mm * points_mm[self.axis]
        cosine, sine = np.cos(angle_rad), np.sin(angle_rad)
        images_mm = np.empty_like(points_mm)
        images_mm[self.axis] = points_mm[self.axis]
        images_mm[first] = cosine * points_mm[first] - sine * points_mm[second]
        images_mm[second] = sine * points_mm[first] + cosine * points_mm[second]
        return images_mm

    def inverse(self, images_mm: Floats) -> Floats:
        """Pull the images back."""
        return Twist(axis=self.axis, rate_rad_per_mm=-self.rate_rad_per_mm)(images_mm)


Stage: TypeAlias = Affine | CoupledSine | RadialBump | Twist


@dataclass(frozen=True, kw_only=True)
class Chain:
    """Stages applied first to last, then a translation. With no stage it only translates."""

    stages: tuple[Stage, ...] = ()
    offset_mm: Triple = (0.0, 0.0, 0.0)

    def __call__(self, points_mm: Floats) -> Floats:
        """Push the points."""
        for stage in self.stages:
            points_mm = stage(points_mm)
        return points_mm + _column(self.offset_mm)

    def inverse(self, images_mm: Floats) -> Floats:
        """Pull the images back."""
        images_mm = images_mm - _column(self.offset_mm)
        for stage in reversed(self.stages):
            images_mm = stage.inverse(images_mm)
        return images_mm

    def document(self) -> Document:
        """The parameters, as a case manifest stores them."""
        stages = [{"kind": stage.kind, **asdict(stage)} for stage in self.stages]
        return {"stages": stages, "offset_mm": self.offset_mm}
