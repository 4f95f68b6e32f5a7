"""Masks, endpoints and structure doses on fields small enough to work by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from comerc_frozen.endpoints import EmptyMaskError, as_standard
from comerc_frozen.grid import Axis, Grid
from comerc_frozen.settings import Settings
from comerc_frozen.structure_dose import dose_to_hottest_gy, mean_dose_gy
from comerc_frozen.transport import Field, average

ROW = Grid.even((0, 0, 0), (10, 10, 10), (8, 1, 1))  # cells of 1 cm3


def field(mass_g, dose_gy):
    mass_g = np.array(mass_g, dtype=float)
    return Field(np.stack([mass_g, mass_g * dose_gy]), np.zeros(2))


def standard(mass_g, dose_gy):
    return as_standard(field(mass_g, dose_gy), ROW, Settings())


def test_masks_and_errors_match_a_worked_example():
    mass_g = [0.01, 1, 1, 2, 2, 1, 1, 2]  # the first is exactly 0.5% of the largest: not eligible
    dose_gy = np.array([0, 5, 10, 20, 30, 40, 41, 41.0])
    truth = standard(mass_g, dose_gy)
    assert np.flatnonzero(truth.eligible).tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert np.flatnonzero(truth.high_gradient).tolist() == [2, 3, 4, 5]  # 6 Gy, 0.36 Gy/mm
    assert np.flatnonzero(truth.density_gradient).tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert not truth.high_gradient_fallback

    errors = truth.errors_gy(field([9] * 8, dose_gy + np.array([50, 3, 0, 1, 0, -2, 0, 0])))
    assert errors == pytest.approx([(15 / 10) ** 0.5, (6 / 6) ** 0.5, (15 / 10) ** 0.5, 3])


def test_too_few_steep_cells_fall_back_to_the_upper_quartile():
    dose_gy = np.array([0, 2, 3, 3.1, 3.3, 3.7, 4.5, 6.1])
    truth = standard([1] * 8, dose_gy)
    slope = np.abs(np.gradient(dose_gy, 10))
    irradiated = dose_gy >= 3
    assert truth.high_gradient_fallback
    assert np.array_equal(
        truth.high_gradient, irradiated & (slope >= np.quantile(slope[irradiated], 0.75))
    )
    assert truth.density_gradient_fallback
    assert truth.density_gradient.all()  # uniform: every cell ties


@pytest.mark.parametrize(
    ("mass_g", "dose_gy", "mask"), [(1, 2.9, "high-gradient"), (0, 60, "eligible")]
)
def test_an_empty_mask_is_an_error(mass_g, dose_gy, mask):
    with pytest.raises(EmptyMaskError, match=mask):
        standard([mass_g] * 8, dose_gy)


def test_replicates_are_averaged_in_mass_and_energy_not_in_dose():
    assert average(field([1], 10), field([3], 50)).dose_gy == pytest.approx([40])


@given(st.integers(0, 10_000))
def test_gradients_are_numpys_on_an_even_grid(seed):
    values = np.random.default_rng(seed).random((3, 4, 5))
    expected = np.linalg.norm(np.gradient(values, 2.0, 0.5, 3.0), axis=0)
    grid = Grid.even((0, 0, 0), (2.0, 0.5, 3.0), values.shape)
    assert grid.gradient_magnitude(values.ravel()) == pytest.approx(expected.ravel())


def test_a_linear_field_has_its_slope_on_an_uneven_grid():
    axis = Axis(np.array([0.0, 3, 6, 12, 18]))
    grid = Grid((Axis.even(0, 1, 1), Axis.even(0, 1, 1), axis))
    assert grid.gradient_magnitude(-2.5 * axis.centres_mm) == pytest.approx(2.5)


def test_structure_doses_are_weighted_by_the_structures_mass():
    dose_gy, mass_g = np.array([99.0, 10, 60, 50, 20]), np.array([0.0, 4, 1, 90, 5])
    assert mean_dose_gy(dose_gy, mass_g) == pytest.approx(47.0)
    assert dose_to_hottest_gy(dose_gy, mass_g, 0.95) == 20
    assert dose_to_hottest_gy(dose_gy, mass_g, 0.02) == 50
    assert dose_to_hottest_gy(dose_gy, mass_g, 0.01) == 60
    with pytest.raises(EmptyMaskError):
        mean_dose_gy(dose_gy, 0 * mass_g)
