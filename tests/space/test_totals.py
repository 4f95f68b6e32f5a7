import math

import numpy as np
import pytest

from comerc.space.totals import exact_totals, ordered_total


@pytest.mark.parametrize("decades", [0, 3, 20, 150])
@pytest.mark.parametrize("voxels", [1, 1 << 14, 50_001])
def test_the_totals_are_correctly_rounded(decades, voxels):
    rng = np.random.default_rng([decades, voxels])
    for _ in range(3):
        mass_g, dose_gy = rng.uniform(0.9, 1, (2, voxels))
        mass_g *= 10 ** rng.uniform(-decades, 0, voxels)
        dose_gy *= 10 ** rng.uniform(-decades, 0, voxels)
        expected = [math.fsum(mass_g), math.fsum(mass_g * dose_gy)]
        assert exact_totals(mass_g, dose_gy).tolist() == expected


@pytest.mark.parametrize("voxels", [0, 1, 1 << 14, 50_001])
def test_an_ordered_total_is_that_of_a_plain_loop(voxels):
    terms = 10 ** np.random.default_rng(voxels).uniform(-9, 0, voxels)
    total = 0.0
    for term in terms.tolist():
        total += term
    assert ordered_total(terms) == total
    assert ordered_total(terms, terms[::-1]) == ordered_total(terms * terms[::-1])
