"""The geometric method's shortcuts find what the study's sealed code finds."""

import numpy as np
import pytest

from comerc.methods.geometric.endpoints import _GridInSlabs
from comerc_frozen.grid import Axis, Grid


@pytest.mark.parametrize("slab_voxels", [1, 45, 10_000])
@pytest.mark.parametrize("shape", [(1, 4, 5), (2, 1, 5), (7, 4, 5)])
def test_slabs_change_no_bit_of_a_gradient_or_a_volume(monkeypatch, shape, slab_voxels):
    monkeypatch.setattr("comerc.space.boxes._SLAB_VOXELS", slab_voxels)
    rng = np.random.default_rng(shape)
    axes = tuple(Axis(rng.uniform(1, 3, cells + 1).cumsum(), None) for cells in shape)
    plain, in_slabs = Grid(axes), _GridInSlabs(axes)
    values = rng.normal(size=plain.size)
    assert np.array_equal(in_slabs.gradient_magnitude(values), plain.gradient_magnitude(values))
    assert np.array_equal(in_slabs.volumes_cm3(), plain.volumes_cm3())
