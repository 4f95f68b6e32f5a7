"""Lemma 5 for boxes and wedges, against the exact volume in rational numbers."""

import itertools
import math
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from comerc.dosimetry.exact import shares
from comerc.dosimetry.exact.solids import BOX, WEDGE

UNIT_SOLID_MM = np.vstack([np.zeros(3), np.eye(3)])
NUDGE = Fraction(1, 10**60)  # keeps the exact formulas from dividing by zero


@pytest.fixture(autouse=True)
def uncompiled(monkeypatch):
    """Only kernels can call a compiled helper, so these tests call its Python."""
    for name, helper in list(vars(shares).items()):
        monkeypatch.setattr(shares, name, getattr(helper, "py_func", helper))


def exact_share(kind, slopes, level):
    """Return the share above a level, by inclusion and exclusion over the solid's corners."""
    u, v, w = (Fraction(slope) + n * NUDGE for n, slope in enumerate(slopes, 1))
    if kind == BOX:
        base = {0: 1 / (u * v), u: -1 / (u * v), v: -1 / (u * v), u + v: 1 / (u * v)}
    else:
        base = {0: 2 / (u * v), u: 2 / (u * (u - v)), v: 2 / (v * (v - u))}
    return sum(
        weight * sign * max(corner + lift - level, 0) ** 3 / (6 * w)
        for corner, weight in base.items()
        for lift, sign in ((w, 1), (0, -1))
    )


@pytest.mark.parametrize("kind", [BOX, WEDGE])
def test_rounding_keeps_within_lemma_8_however_flat_the_dose_is_along_an_edge(kind):
    rng = np.random.default_rng(5)
    for sizes in itertools.product((0.0, 1e-12, 3e-8, 1.0), repeat=3):
        for _ in range(4 if any(sizes) else 0):
            x, y, z = slopes = sizes * rng.normal(size=3)
            model = SimpleNamespace(centre_gy=0.0, slope_x=x, slope_y=y, slope_z=z)
            profile = shares.profile_of(model, (0.0, 0.0, 0.0), UNIT_SOLID_MM, kind)
            span_gy = profile.third + profile.rise
            levels_gy = profile.high_gy - span_gy * rng.uniform(-0.2, 1.2, size=4)
            found = shares.upright_shares_above(profile, levels_gy)
            moved_gy = Fraction(2.0**-25 * span_gy)
            for share, level_gy in zip(found, map(Fraction, levels_gy), strict=True):
                least = exact_share(kind, slopes, level_gy + moved_gy) - 20 * 2.0**-28
                most = exact_share(kind, slopes, level_gy - moved_gy) + 20 * 2.0**-28
                assert least <= share <= most, slopes


def test_a_level_dose_is_wholly_above_or_below_each_level():
    model = SimpleNamespace(centre_gy=2.0, slope_x=0.0, slope_y=0.0, slope_z=0.0)
    profile = shares.profile_of(model, (0.0, 0.0, 0.0), UNIT_SOLID_MM, BOX)
    levels_gy = np.array([0.0, math.nextafter(2, 0), math.nextafter(2, 3), math.inf])
    assert shares.upright_shares_above(profile, levels_gy).tolist() == [1, 1, 0, 0]
