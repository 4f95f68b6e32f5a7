import math

import numpy as np
import pytest

from comerc.methods.totals import exact_totals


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
