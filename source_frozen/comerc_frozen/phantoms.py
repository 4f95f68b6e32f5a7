"""The synthetic body, its eight densities, eight doses and two structures (sections 2.2, S4).

The paper names these fields but does not define them, so their forms are this study's own. All
are evaluated at cell centres, with the grid's box scaled to [-1, 1]. They use only ``+ - * /`` and
``sqrt``, so their bits are the same on every machine.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from comerc_frozen.stable import Bools, Floats, Triple

_ORIGIN = (0.0, 0.0, 0.0)
_BODY_RADII = (0.93, 0.88, 0.95)
_TARGET_CENTRE, _TARGET_RADII = (0.10, -0.05, 0.00), (0.44, 0.42, 0.44)
_ORGAN_CENTRE, _ORGAN_RADII = (-0.45, 0.35, 0.10), (0.42, 0.40, 0.55)

_LUNG, _FAT, _TISSUE, _SPONGY_BONE, _BONE, _GAS = 0.26, 0.93, 1.03, 1.20, 1.75, 0.05  # g/cm3

_BACKGROUND = 0.01  # share of the prescription outside every beam
_PENUMBRA = 0.60  # full width of a beam's edge, in scaled coordinates


@dataclass(frozen=True, eq=False)
class _Centres:
    """Scaled cell centres, and a small drift by which the phase moves every feature."""

    x: Floats
    y: Floats
    z: Floats
    drift: float

    def radius(self, centre: Triple, radii: Triple) -> Floats:
        """Distance from the centre, in units that make the ellipsoid's surface 1."""
        axes = zip((self.x, self.y, self.z), centre, radii, strict=True)
        u, v, w = ((values - middle) / radius for values, middle, radius in axes)
        return np.sqrt(u * u + v * v + w * w)

    def inside(self, centre: Triple, radii: Triple) -> Bools:
        """The cells within an ellipsoid."""
        return self.radius(centre, radii) <= 1.0


def _ramp(depth: Floats, width: float = _PENUMBRA) -> Floats:
    """A smooth step from exactly 0 to exactly 1, half way up at zero depth."""
    t = np.clip(0.5 + depth / width, 0.0, 1.0)
    step: Floats = t * t * (3.0 - 2.0 * t)
    return step


def _band(position: Floats, half_width: float) -> Floats:
    return _ramp(half_width - np.abs(position))


def _ball(c: _Centres, centre: Triple, radius: float) -> Floats:
    return _ramp(radius - c.radius(centre, (1.0, 1.0, 1.0)))


def _lungs(c: _Centres) -> Bools:
    left, right = (c.inside((side, c.drift, 0.0), (0.36, 0.62, 0.75)) for side in (-0.48, 0.48))
    return left | right


def _thorax(c: _Centres) -> Floats:
    spine = c.inside((0.0, 0.55, 0.0), (0.32, 0.30, 2.0))
    return np.where(spine, _BONE, np.where(_lungs(c), _LUNG, _TISSUE))


def _slabs(c: _Centres) -> Floats:
    depth = c.z + c.drift
    return np.select([depth < -0.40, depth < 0.0, depth < 0.40], [_FAT, _BONE, _LUNG], _TISSUE)


def _shell(c: _Centres) -> Floats:
    radius = c.radius((c.drift, 0.0, 0.0), _BODY_RADII)
    return np.select([radius < 0.55, radius < 0.82], [_TISSUE, _BONE], _FAT)


DENSITIES_G_CM3: dict[str, Callable[[_Centres], Floats]] = {
    "water": lambda c: np.ones_like(c.x),
    "graded": lambda c: 1.0 + 0.45 * (c.x + c.drift) + 0.20 * c.y * c.z,
    "lung": lambda c: np.where(c.inside((0.30, c.drift, 0.0), (0.55, 0.65, 0.75)), _LUNG, _TISSUE),
    "bone": lambda c: np.where(c.inside((c.drift, 0.20, 0.0), (0.42, 0.42, 2.0)), _BONE, _FAT),
    "cavity": lambda c: np.where(
        c.inside((-0.10, c.drift, 0.15), (0.45, 0.45, 0.45)), _GAS, _SPONGY_BONE
    ),
    "slabs": _slabs,
    "shell": _shell,
    "thorax": _thorax,
}


def _box(c: _Centres) -> Floats:
    return _band(c.x - c.drift, 0.38) * _band(c.y, 0.34) * _band(c.z, 0.40)


def _single_beam(c: _Centres) -> Floats:
    return _band(c.y - c.drift, 0.32) * _band(c.z, 0.32) * (0.70 - 0.15 * c.x)


def _crossed_beams(c: _Centres) -> Floats:
    return 0.45 * (_band(c.x - c.drift, 0.25) + _band(c.y + c.drift, 0.25)) * _band(c.z, 0.32)


def _horseshoe(c: _Centres) -> Floats:
    return _ball(c, (c.drift, 0.0, 0.0), 0.52) * (1.0 - 0.9 * _ball(c, (-0.30, 0.25, 0.0), 0.32))


def _boost(c: _Centres) -> Floats:
    return 0.55 * _ball(c, (c.drift, 0.0, 0.0), 0.48) + 0.55 * _ball(c, _TARGET_CENTRE, 0.30)


def _two_lesions(c: _Centres) -> Floats:
    first, second = _ball(c, (0.26, -0.16, c.drift), 0.34), _ball(c, (-0.28, 0.20, -c.drift), 0.28)
    return np.maximum(first, 0.7 * second)


# Each is the share of the prescription, before the background is added.
DOSE_SHARES: dict[str, Callable[[_Centres], Floats]] = {
    "sphere": lambda c: _ball(c, (0.05 + c.drift, -0.05, 0.0), 0.44),
    "box": _box,
    "single_beam": _single_beam,
    "crossed_beams": _crossed_beams,
    "wedge": lambda c: _box(c) * (0.85 + 0.5 * c.y),
    "horseshoe": _horseshoe,
    "boost": _boost,
    "two_lesions": _two_lesions,
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Phantom:
    """Cell-centre values on the source grid. The density is zero outside the body."""

    density_g_cm3: Floats
    dose_gy: Floats
    target_indicator: Floats
    organ_indicator: Floats


def make_phantom(
    shape: tuple[int, int, int], density: str, dose: str, phase: float, prescription_gy: float
) -> Phantom:
    """Evaluate the named density and dose, and the two fixed structures."""
    scaled = ((2.0 * np.arange(n) + 1.0) / n - 1.0 for n in shape)
    x, y, z = np.meshgrid(*scaled, indexing="ij")
    centres = _Centres(x, y, z, drift=0.3 * (phase - 0.5))
    body = centres.inside(_ORIGIN, _BODY_RADII)
    share = _BACKGROUND + (1.0 - _BACKGROUND) * DOSE_SHARES[dose](centres)
    return Phantom(
        density_g_cm3=body * DENSITIES_G_CM3[density](centres),
        dose_gy=body * (prescription_gy * share),
        target_indicator=np.where(body & centres.inside(_TARGET_CENTRE, _TARGET_RADII), 1.0, 0.0),
        organ_indicator=np.where(body & centres.inside(_ORGAN_CENTRE, _ORGAN_RADII), 1.0, 0.0),
    )
