import numpy as np
import pytest

from comerc.space import geometry


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 4, 7), (6, 4, 1), (2, 4, 5, 3)])
def test_two_threads_reorder_an_image_as_numpy_does(monkeypatch, shape):
    monkeypatch.setattr(geometry, "_LEAST_FOR_TWO_THREADS", 0)
    stored = np.random.default_rng(shape).normal(size=shape).astype(np.float32)
    ordered = geometry.in_c_order(stored.T, np.float64)
    assert ordered.flags.c_contiguous
    assert np.array_equal(ordered, stored.T)
