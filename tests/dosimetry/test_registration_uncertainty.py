"""The least and greatest dose within a distance, against closed forms and a dense search."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

import comerc
from comerc.dosimetry.registration_uncertainty import RegistrationUncertainty
from comerc.space.geometry import Geometry
from comerc.space.structures import Mask

SHAPE, SPACING = (19, 17, 15), np.array([2.0, 2.5, 3.0])
GRID = Geometry.from_stored(
    "grid", origin_lps_mm=(0, 0, 0), direction=np.eye(3), spacing_mm=SPACING, size=SHAPE
)
CENTRES = np.moveaxis(np.indices(SHAPE), 0, -1) * SPACING
EVERYWHERE = np.ones(SHAPE, dtype=bool)


def search(distance_mm, within=EVERYWHERE):
    return RegistrationUncertainty.around([Mask.cropped("", GRID, within)], GRID, distance_mm)


def extremes(dose, distance_mm, reached=EVERYWHERE, within=EVERYWHERE):
    box, found = search(distance_mm, within).extremes_gy(dose, reached)
    whole = np.zeros((2, *SHAPE))
    whole[:, *box] = found
    return whole


@pytest.mark.parametrize("distance_mm", [0, 0.3, 2, 7.1])
def test_a_linear_dose_moves_by_its_gradient_times_the_distance(distance_mm):
    dose = 100 + CENTRES @ (0.2, -0.3, 0.6)  # 0.7 Gy/mm
    low, high = extremes(dose, distance_mm)
    inner = (slice(4, -4),) * 3
    assert (high - dose)[inner] == pytest.approx(0.7 * distance_mm, abs=1e-10)
    assert (dose - low)[inner] == pytest.approx(0.7 * distance_mm, abs=1e-10)


def test_a_peak_is_found_from_every_centre_within_the_distance_and_from_no_other():
    dose = np.zeros(SHAPE)
    dose[9, 8, 7] = 1
    _, high = extremes(dose, 8.2)
    assert np.array_equal(high == 1, np.linalg.norm(CENTRES - CENTRES[9, 8, 7], axis=-1) <= 8.2)


@pytest.mark.parametrize("distance_mm", [1, 3, 8])
def test_the_range_is_within_a_few_percent_of_a_dense_search(distance_mm):
    rng = np.random.default_rng(distance_mm)
    dose = 50 + 200 * gaussian_filter(rng.normal(size=SHAPE), 1.5)
    cells = rng.integers(4, np.array(SHAPE) - 4, (100, 3)).T
    ways = rng.normal(size=(3, 6000))
    ways *= np.minimum(1, rng.uniform(0, 2, 6000) ** (1 / 3)) / np.linalg.norm(ways, axis=0)
    offsets = distance_mm * ways / SPACING[:, None]
    dense = map_coordinates(dose, cells[:, :, None] + offsets[:, None], order=1)
    low, high = (one[tuple(cells)] for one in extremes(dose, distance_mm))
    ratios = (high - low) / np.ptp(dense, axis=1)
    assert 0.9 < ratios.min() <= ratios.max() < 1.08
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_searching_only_around_a_structure_changes_nothing_near_it():
    dose, within = np.random.default_rng(1).uniform(size=SHAPE), np.zeros(SHAPE, dtype=bool)
    within[9, 8, 7] = True
    near = (slice(8, 11), slice(7, 10), slice(6, 9))
    for cropped, whole in zip(extremes(dose, 3, within=within), extremes(dose, 3), strict=True):
        assert cropped[near] == pytest.approx(whole[near], abs=1e-12)


def test_a_part_goes_on_past_its_edge_and_may_come_to_voxels_that_it_missed():
    reached = CENTRES[..., 0] < 19
    low, high = extremes(5.0 * reached, 3, reached)
    assert low[:, 8, 7].tolist() == [5] * 10 + [0] * 9
    assert high[:, 8, 7].tolist() == [5] * 12 + [0] * 7
    near = search(3).near_an_edge(reached)
    assert np.flatnonzero(near[:, 8, 7]).tolist() == [0, 1, 8, 9]


def test_a_distance_of_too_many_voxels_is_refused():
    with pytest.raises(comerc.InputError, match=r"limit of 32 target voxels of 2 mm.*spacing_mm"):
        search(65)
