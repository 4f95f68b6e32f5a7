"""Figures, their intervals and their wording, on clouds whose answers are known."""

from fractions import Fraction

import numpy as np
import pytest

from comerc.dosimetry import grid
from comerc.dosimetry.histogram import STANDARD_QUERIES
from comerc.dosimetry.intervals import WithIntervals
from comerc.dosimetry.samples import SamplePoints, sampled_histogram
from comerc.dosimetry.wording import ends_text, rounded_ends, span_text
from comerc.space.boxes import whole_box
from dosimetry.scenes import geometry_of


def within_bound(dose_gy, bound_gy):
    row = geometry_of([range(dose_gy.size + 1), (0, 1), (0, 1)])
    return grid.within_bound(dose_gy, bound_gy, row).map(
        lambda own: own(whole_box(row.grid)).ravel()
    )


def histogram(dose_gy, volumes_cm3, masses_g):
    queries = [query for each in STANDARD_QUERIES.values() for query in each.values()]
    return sampled_histogram(dose_gy, SamplePoints(None, volumes_cm3, masses_g, None), queries)


def test_the_figures_of_four_points_worked_by_hand():
    volumes_cm3, masses_g = np.array([0.04, 0.5, 1.5, 7.96]), np.array([0.02, 0.05, 0.15, 0.78])
    found = histogram(WithIntervals(np.array([60.0, 50, 40, 10])), volumes_cm3, masses_g)
    by_volume, by_mass = (
        {key: one.value for key, one in figures.items()} for figures in found.metrics_gy.values()
    )
    assert by_volume == pytest.approx(
        {"mean": 16.7, "d95": 10, "d2": 50, "d0.03cc": 60, "d0.1cc": 50, "d2cc": 40}
    )
    assert by_mass == pytest.approx({"mean": 17.5, "d95": 10, "d2": 60, "d0.03g": 50, "d0.1g": 40})
    at_45_gy = np.searchsorted(found.curve_gy, 45)
    assert [one.value[at_45_gy] for one in found.shares.values()] == pytest.approx([0.054, 0.07])


@pytest.mark.parametrize("seed", range(5))
def test_any_dose_within_the_bound_has_its_figures_and_curves_within_the_intervals(seed):
    rng = np.random.default_rng(seed)
    dose_gy, bound_gy = rng.uniform(0, 10, 500), rng.exponential(1, 500)
    weights = rng.uniform(0.001, 0.02, (2, 500))
    ranged = histogram(within_bound(dose_gy, bound_gy), *weights)
    for errors in (-1, 1, rng.uniform(-1, 1, 500), rng.choice([-1, 1], 500)):
        true_gy = (dose_gy + errors * bound_gy).clip(min=0)
        true = histogram(WithIntervals(true_gy), *weights)
        for (weighting, figures), weight in zip(ranged.metrics_gy.items(), weights, strict=True):
            for key, figure in figures.items():
                low, high = figure.interval
                assert low <= true.metrics_gy[weighting][key].value <= high
            low, high = ranged.shares[weighting].interval
            shares = (true_gy >= ranged.curve_gy[:, None]) @ weight / weight.sum()
            assert ((low - 1e-12 <= shares) & (shares <= high + 1e-12)).all()


def test_the_ends_are_rounded_outward_in_memory_and_in_print():
    rng = np.random.default_rng(0)
    dose_gy, bound_gy = rng.uniform(1, 70, 200), 10 ** rng.uniform(-18, 0, 200)
    for dose, bound, *ends in zip(dose_gy, bound_gy, *within_bound(dose_gy, bound_gy).interval):  # noqa: B905
        for low, high in (ends, ends_text(ends, 6), span_text(ends).split(" to ")):
            assert Fraction(low) <= Fraction(dose) - Fraction(bound)
            assert Fraction(high) >= Fraction(dose) + Fraction(bound)
    assert span_text((27.919, 28.091)) == "27.91 to 28.10"


def test_many_intervals_are_rounded_outward_as_one_is():
    rng = np.random.default_rng(5)
    steps = np.concatenate([rng.random(300).round(6), 10.0 ** np.arange(-20, 9), [0, 5e-324]])
    spread = rng.normal(size=1000) * 10.0 ** rng.integers(-40, 9, 1000)
    values = np.concatenate([steps, np.nextafter(steps, -1), np.nextafter(steps, 1e9), spread])
    for value, *ends in zip(values, *rounded_ends((values, values), 6), strict=True):
        assert tuple(f"{end:.6g}" for end in ends) == ends_text((value, value), 6)
