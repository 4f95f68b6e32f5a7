"""Transport against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from comerc_frozen import counting
from comerc_frozen.counting import Sampling, count_production
from comerc_frozen.deformations import Affine, Chain, Twist
from comerc_frozen.estimator import NestedEstimator
from comerc_frozen.generator import study_case
from comerc_frozen.grid import Axis, Grid
from comerc_frozen.lock import informal_root_seed
from comerc_frozen.reference import compute_reference, count_reference
from comerc_frozen.seeds import cell_shifts, unscrambled_points
from comerc_frozen.settings import Settings
from comerc_frozen.transport import Problem, Tally, conservation_discrepancy

SOURCE = Grid.even((-4.0, -4.5, -3.0), (2.0, 3.0, 1.2), (4, 3, 5))
ROOMY = Grid.even((-9.3, -9.1, -8.2), (1.7, 2.6, 1.9), (11, 7, 9))
CRAMPED = Grid.even((-2.0, -2.5, -1.0), (1.5, 2.0, 1.0), (3, 3, 2))
UNEVEN = Grid((Axis(np.array([-7.0, -1.0, 0.5, 3.5, 9.0])), *ROOMY.axes[1:]))
TWIST = Chain(stages=(Twist(axis=2, rate_rad_per_mm=0.15),), offset_mm=(0.3, -0.2, 0.1))


def problem(deformation, target, seed=0, dose_gy=None, source=SOURCE):
    rng = np.random.default_rng(seed)
    return Problem.from_fields(
        source=source,
        density_g_cm3=rng.uniform(0.2, 1.8, source.shape),
        dose_gy=rng.uniform(0, 60, source.shape)
        if dose_gy is None
        else np.full(source.shape, dose_gy),
        indicators=[rng.integers(0, 2, source.shape) * 1.0 for _ in range(2)],
        deformation=deformation,
        target=target,
    )


def overlap_shares(source_edges, target_edges):
    low = np.maximum(source_edges[:-1, None], target_edges[None, :-1])
    high = np.minimum(source_edges[1:, None], target_edges[None, 1:])
    return np.clip(high - low, 0, None) / np.diff(source_edges)[:, None]


@pytest.mark.parametrize("target", [ROOMY, CRAMPED, UNEVEN], ids=["roomy", "cramped", "uneven"])
@pytest.mark.parametrize(
    ("scale", "offset_mm"),
    [((1, 1, 1), (0.7, -0.4, 0.25)), ((1.3, 0.8, 1.1), (0, 0, 0)), ((0.6, 1.2, 2), (1, 1, -1))],
)
def test_shifted_and_scaled_grids_give_the_closed_form_overlaps(target, scale, offset_mm):
    chain = Chain(stages=(Affine(matrix=tuple(map(tuple, np.diag(scale)))),), offset_mm=offset_mm)
    case = problem(chain, target)
    shares = [
        overlap_shares(factor * axis.edges_mm + shift, other.edges_mm)
        for axis, other, factor, shift in zip(
            SOURCE.axes, target.axes, scale, offset_mm, strict=True
        )
    ]
    exact = np.einsum("qijk,ia,jb,kc->qabc", case.quantities.reshape(4, *SOURCE.shape), *shares)
    exact = exact.reshape(4, -1)
    per_cell = case.quantities.max(axis=1, keepdims=True)

    estimate = NestedEstimator(case, "test").advance(16).mean
    reference = compute_reference(case, "test", Settings(reference_points=16_384)).standard.field

    assert (np.abs(estimate.inside - exact) / per_cell).max() < 4e-3
    assert (np.abs(reference.inside - exact) / per_cell).max() < 1.5e-3
    assert estimate.outside == pytest.approx(case.totals - exact.sum(axis=1), rel=2e-3, abs=1e-12)


@given(seed=st.integers(0, 10_000), level=st.integers(1, 7))
def test_all_four_quantities_are_conserved_when_points_leave_the_domain(seed, level):
    case = problem(TWIST, CRAMPED, seed)
    field = NestedEstimator(case, str(seed)).advance(level).mean
    assert field.outside[0] > 0.3 * case.totals[0]
    for inside, outside, source in zip(field.inside, field.outside, case.quantities, strict=True):
        assert math.fsum(inside) + outside == pytest.approx(math.fsum(source), rel=1e-12)
    assert conservation_discrepancy(case, field).max() <= 1e-12


def test_the_conservation_check_notices_lost_mass():
    case = problem(TWIST, CRAMPED)
    field = NestedEstimator(case, "test").advance(4).mean
    assert conservation_discrepancy(case, replace(field, outside=0 * field.outside))[0] > 0.3


@given(seed=st.integers(0, 10_000))
def test_a_uniform_dose_stays_uniform_and_empty_cells_have_none(seed):
    field = NestedEstimator(problem(TWIST, ROOMY, seed, dose_gy=42.5), str(seed)).advance(4).mean
    filled = field.mass_g > 0
    assert field.dose_gy[filled] == pytest.approx(42.5, rel=1e-14)
    assert (~filled).any()
    assert not field.dose_gy[~filled].any()


def test_mass_is_density_times_volume_in_grams():
    ones = np.ones(SOURCE.shape)
    case = Problem.from_fields(
        source=SOURCE, density_g_cm3=2 * ones, dose_gy=3 * ones, deformation=Chain(), target=SOURCE
    )
    assert case.totals == pytest.approx([2 * 0.8 * 0.9 * 0.6, 6 * 0.8 * 0.9 * 0.6])


def test_the_block_size_changes_no_bit(monkeypatch):
    case = problem(TWIST, CRAMPED)
    usual = NestedEstimator(case, "test").advance(8).mean
    monkeypatch.setattr(counting, "BLOCK_POINTS", 700)
    small = NestedEstimator(case, "test").advance(8).mean
    assert np.array_equal(usual.inside, small.inside)
    assert np.array_equal(usual.outside, small.outside)


def test_going_on_from_a_level_gives_the_field_of_all_the_points():
    case = problem(TWIST, ROOMY)
    stepwise = NestedEstimator(case, "test")
    stepwise.advance(4)
    direct = NestedEstimator(case, "test").advance(8)
    assert stepwise.advance(8).mean.inside == pytest.approx(direct.mean.inside, rel=1e-13)
    assert not np.array_equal(direct.a.inside, direct.b.inside)


def as_table(blocks):
    return sorted(row for block in blocks for row in zip(*(a.tolist() for a in block), strict=True))


def sampling_of(case, points):
    return Sampling(
        source=case.source,
        cells=case.cells,
        shifts=cell_shifts("test", case.cells.size),
        points=unscrambled_points(points),
        deformation=case.deformation,
        target=case.target,
    )


def torn_apart(points_mm):
    return np.where(points_mm[0] > 1, 1e300, np.where(points_mm[1] > 2, -points_mm, points_mm))


@pytest.mark.parametrize("counter", [count_production, count_reference])
@pytest.mark.parametrize("undefined", [np.nan, np.inf])
def test_an_undefined_image_is_an_error_not_a_point_outside(counter, undefined):
    case = problem(lambda points_mm: np.where(points_mm[0] > 1, undefined, points_mm), ROOMY)
    with pytest.raises(ValueError, match="not finite"):
        list(counter(sampling_of(case, 8)))


@pytest.mark.parametrize("target", [ROOMY, CRAMPED, UNEVEN], ids=["roomy", "cramped", "uneven"])
@pytest.mark.parametrize("deformation", [TWIST, torn_apart], ids=["twist", "torn"])
def test_both_counters_agree_with_a_point_by_point_count(deformation, target):
    sampling = sampling_of(problem(deformation, target), 32)
    expected = {}
    for row, index in enumerate(np.ndindex(SOURCE.shape)):
        for unit in (sampling.points.T + sampling.shifts[:, row]) % 1:
            along = zip(SOURCE.axes, index, unit, strict=True)
            image = deformation(np.array([[a.edges_mm[i] + u * a.step_mm] for a, i, u in along]))
            found = [
                np.flatnonzero((axis.edges_mm[:-1] <= x) & (x < axis.edges_mm[1:]))
                for axis, x in zip(target.axes, image[:, 0], strict=True)
            ]
            inside = all(each.size for each in found)
            cell = np.ravel_multi_index(found, target.shape)[0] if inside else target.size
            expected[row, cell] = expected.get((row, cell), 0) + 1
    table = sorted((*key, count) for key, count in expected.items())
    assert as_table(count_production(sampling)) == table
    assert as_table(count_reference(sampling)) == table


def test_the_two_counters_agree_across_blocks_of_points():
    case = study_case(informal_root_seed(1), "R001-S0001").problem
    sampling = sampling_of(replace(case, cells=case.cells[:5]), 40_000)
    assert as_table(count_reference(sampling)) == as_table(count_production(sampling))


def test_a_counter_that_drops_points_is_refused():
    def forgetful(sampling):
        return list(count_production(sampling))[1:]

    with pytest.raises(RuntimeError, match="every point"):
        Tally(problem(TWIST, ROOMY), "test", forgetful).extend(unscrambled_points(512))


@pytest.mark.parametrize("density", [np.nan, -1.0, 0.0])
def test_an_impossible_density_is_refused(density):
    with pytest.raises(ValueError, match=r"finite|positive"):
        Problem.from_fields(
            source=SOURCE,
            density_g_cm3=np.full(SOURCE.shape, density),
            dose_gy=np.ones(SOURCE.shape),
            deformation=Chain(),
            target=ROOMY,
        )
