"""The generators against Tables S1, S3 and S6, and each acceptance check failing."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from comerc_frozen.acceptance import GenerationError, check_prepared, jacobians, lattice_mm
from comerc_frozen.deformations import Affine, Chain, CoupledSine, RadialBump, Twist
from comerc_frozen.estimator import NestedEstimator
from comerc_frozen.generator import generate, scaling_case, study_case
from comerc_frozen.grid import Grid
from comerc_frozen.lock import informal_root_seed
from comerc_frozen.phantoms import DENSITIES_G_CM3, DOSE_SHARES, make_phantom
from comerc_frozen.protocol import COHORTS, TARGET_RANGES, case_ids, executor_case_ids

SEED = informal_root_seed(2)
CASE = study_case(SEED, "R001-P0001").problem


def active_cells(shape):
    return np.count_nonzero(make_phantom(shape, "water", "box", 0.5, 60).density_g_cm3)


def test_the_body_has_the_published_numbers_of_cells():
    assert [active_cells((n,) * 3) for n in (8, 12, 16, 20, 24)] == [200, 696, 1672, 3232, 5640]
    for cohort, span in (("primary", (82, 168)), ("shifted", (196, 233))):
        counts = list(map(active_cells, COHORTS[cohort].ranges.templates))
        assert (min(counts), max(counts)) == span


def test_the_evaluations_of_table_s6():
    estimator = NestedEstimator(scaling_case(SEED, 8).problem, "test")
    assert [estimator.advance(level).evaluations for level in (8, 16)] == [204_800, 1_638_400]


def test_the_cohorts_have_the_planned_sizes():
    assert [len(set(case_ids(name))) for name in COHORTS] == [240, 400, 120]
    assert len(set(executor_case_ids()) & set(case_ids("primary"))) == 40


def test_the_eight_densities_and_eight_doses_really_differ():
    phantoms = [
        make_phantom((6, 6, 6), density, dose, 0.5, 60)
        for density, dose in zip(DENSITIES_G_CM3, DOSE_SHARES, strict=True)
    ]
    assert len(phantoms) == 8
    for one, other in itertools.combinations(phantoms, 2):
        assert np.abs(one.density_g_cm3 - other.density_g_cm3).max() > 0.3
        assert np.abs(one.dose_gy - other.dose_gy).max() > 5


@pytest.mark.parametrize(
    ("cohort", "spacing_mm", "ratio", "twist_rad", "bump", "sine", "floor"),
    [
        ("primary", (2 * 0.82, 3.8 * 1.18), (0.78, 1.18), 0.55, 0.085, 0.018, 0.45),
        ("shifted", (2 * 0.65, 4.2 * 1.35), (0.65, 1.35), 0.90, 0.130, 0.030, 0.25),
    ],
)
def test_drawn_cases_keep_to_table_s1(cohort, spacing_mm, ratio, twist_rad, bump, sine, floor):
    def between(values, low, high):
        return np.all((low - 1e-5 <= np.array(values)) & (np.array(values) <= high + 1e-5))

    families = set()
    for case_id in case_ids(cohort)[:60]:
        case = study_case(SEED, case_id)
        families.add(case.entry["family"])
        spacing = np.array(case.entry["source"]["spacing_mm"])
        extents = spacing * case.problem.source.shape
        assert between(spacing, *spacing_mm)
        assert between(case.entry["target"]["spacing_mm"] / spacing, *ratio)
        assert between(case.problem.deformation.offset_mm / spacing, -0.12, 0.12)
        assert between(case.entry["phase"], 0.12, 0.88)
        assert case.entry["least_jacobian"]["draw"] >= floor
        for stage in case.problem.deformation.stages:
            if isinstance(stage, Twist):
                assert between(abs(stage.rate_rad_per_mm) * extents[stage.axis] / 2, 0.2, twist_rad)
            elif isinstance(stage, CoupledSine):
                assert between(stage.amplitudes_mm / extents.min(), 0.008, sine)
            elif isinstance(stage, RadialBump):
                assert between(abs(stage.peak_mm) / extents.min(), 0.035, bump)
                assert between(stage.width_mm / extents.mean(), 0.22, 0.40)
                assert between(stage.centre_mm / extents, -0.18, 0.18)
    assert families == set(COHORTS[cohort].ranges.families)


def test_jacobians_match_closed_forms():
    points_mm = lattice_mm(CASE.source, 3)
    matrix = ((1.1, 0.2, 0.0), (-0.1, 0.9, 0.3), (0.0, 0.1, 1.2))
    bump = RadialBump(centre_mm=(0, 0, 0), width_mm=5, peak_mm=1)
    assert jacobians(Affine(matrix=matrix), points_mm) == pytest.approx(np.linalg.det(matrix))
    assert jacobians(Twist(axis=1, rate_rad_per_mm=0.1), points_mm) == pytest.approx(1)
    assert jacobians(bump, np.zeros((3, 1))) == pytest.approx((1 + np.exp(0.5) / 5) ** 3)
    assert bump(np.array([[5.0], [0], [0]])).ravel() == pytest.approx([6, 0, 0])


def test_fifty_failed_draws_fail_the_case():
    with pytest.raises(GenerationError, match="50 draws"):
        generate(SEED, "R001-P0001", replace(TARGET_RANGES, jacobian_floor=5.0))


class Forgetful(Chain):
    def inverse(self, images_mm):
        return images_mm + 3e-6


@pytest.mark.parametrize(
    ("check", "chain", "changes"),
    [
        ("finite-value", Chain(offset_mm=(np.nan, 0, 0)), {}),
        ("mapping-domain", Chain(offset_mm=(50, 0, 0)), {}),
        ("containment", Chain(), {"target": Grid.even((-50,) * 3, (50,) * 3, (2,) * 3)}),
        ("containment", Chain(), {"quantities": CASE.quantities * [[1], [1], [1], [0]]}),
        ("Jacobian", Chain(stages=(Affine(matrix=((-1, 0, 0), (0, 1, 0), (0, 0, 1))),)), {}),
        ("inverse-consistency", Forgetful(), {}),
    ],
)
def test_each_acceptance_check_can_fail(check, chain, changes):
    with pytest.raises(GenerationError, match=check):
        check_prepared(replace(CASE, **changes), chain)
