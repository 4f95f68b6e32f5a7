"""The score, the release rule, the executor and the reference's screens."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from comerc_frozen import seeds
from comerc_frozen.conformal import (
    bounds_gy,
    case_score,
    conformal_multiplier,
    conformal_rank,
    ratios,
    signal_gy,
    within,
)
from comerc_frozen.endpoints import as_standard
from comerc_frozen.estimator import candidates
from comerc_frozen.executor import execute, release_test
from comerc_frozen.generator import study_case
from comerc_frozen.lock import informal_root_seed
from comerc_frozen.reference import compute_reference
from comerc_frozen.settings import PerEndpoint, Settings

SETTINGS = Settings()
SMALL = PerEndpoint(0.01, 0.01, 0.01, 0.1)
CASE = study_case(informal_root_seed(1), "R001-P0003")


@pytest.mark.parametrize(
    ("cases", "miscoverage", "rank"), [(240, "0.05", 229), (19, "0.05", 19), (9, "0.9", 1)]
)
def test_the_rank_is_exact(cases, miscoverage, rank):
    assert conformal_rank(cases, Fraction(miscoverage)) == rank
    assert conformal_multiplier(range(cases, 0, -1), Fraction(miscoverage)) == rank


def test_too_few_cases_give_no_finite_multiplier_and_no_release():
    multiplier = conformal_multiplier([0.5] * 18, Fraction(1, 20))
    assert multiplier == math.inf
    assert not release_test(8, SMALL, SMALL, multiplier, SETTINGS).passed


@given(st.lists(st.floats(0, 10), min_size=20, max_size=60, unique=True))
def test_leaving_each_case_out_covers_the_promised_share(scores):
    covered = sum(
        score <= conformal_multiplier(scores[:i] + scores[i + 1 :], Fraction(1, 20))
        for i, score in enumerate(scores)
    )
    assert covered == math.ceil(Fraction(19, 20) * len(scores))


def test_the_bound_of_table_s12():
    signal = signal_gy(SMALL._replace(max_abs=0.554841), SMALL._replace(max_abs=0.529517))
    bound = bounds_gy(signal, 0.7093632618441885, SETTINGS).max_abs
    assert bound == pytest.approx(0.393584, abs=1e-6)
    assert round(1.646299 / bound, 2) == 4.18


def test_floors_stand_in_for_a_tiny_signal():
    nothing = PerEndpoint(0, 0, 0, 0)
    assert bounds_gy(nothing, 2.0, SETTINGS) == (0.004, 0.008, 0.004, 0.04)
    assert case_score([ratios(SMALL, nothing, SETTINGS), ratios(SMALL, SMALL, SETTINGS)]) == 5


@pytest.mark.parametrize("endpoint", PerEndpoint._fields)
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_signal_that_is_not_finite_never_releases(endpoint, bad):
    spoiled = SMALL._replace(**{endpoint: bad})
    assert release_test(8, SMALL, SMALL, 0.7, SETTINGS).passed
    assert not release_test(8, spoiled, SMALL, 0.7, SETTINGS).passed
    assert not release_test(8, SMALL, spoiled, 0.7, SETTINGS).passed
    assert not release_test(8, SMALL, spoiled, 0.0, SETTINGS).passed


@pytest.mark.parametrize("multiplier", [None, math.nan, math.inf, -1.0])
def test_an_unusable_multiplier_never_releases(multiplier):
    assert not release_test(8, SMALL, SMALL, multiplier, SETTINGS).passed


def test_a_missing_bound_never_releases_and_the_tolerance_itself_does():
    assert within(SETTINGS.tolerances_gy, SETTINGS.tolerances_gy)
    assert not within((0.1, None, 0.1, 0.1), SETTINGS.tolerances_gy)
    assert not within((0.1, 0.1, 0.1), SETTINGS.tolerances_gy)


def test_the_discrepancies_have_the_papers_direction():
    candidate = next(candidates(CASE.problem, CASE.seed, SETTINGS))
    estimate = candidate.estimate

    def against(truth, other):
        return as_standard(truth, CASE.problem.target, SETTINGS).errors_gy(other)

    assert candidate.coarser.level == 4
    assert candidate.inter_gy == against(estimate.mean, candidate.coarser.mean)
    assert (
        candidate.replicate_gy == against(estimate.b, estimate.a) != against(estimate.a, estimate.b)
    )


@pytest.mark.parametrize("action", ["8", "16", "abstain"])
def test_the_executor_evaluates_each_point_once_and_only_if_it_must(action):
    ladder = list(candidates(CASE.problem, CASE.seed, SETTINGS))
    worst = [
        max(np.divide(signal_gy(each.inter_gy, each.replicate_gy), SETTINGS.tolerances_gy))
        for each in ladder
    ]
    multiplier = {"8": 0.99 / worst[0], "16": 0.99 / worst[1], "abstain": 1.01 / worst[1]}[action]
    moved = []

    def watched(points_mm):
        moved.append(points_mm.shape[1])
        return CASE.problem.deformation(points_mm)

    outcome = execute(replace(CASE.problem, deformation=watched), CASE.seed, multiplier, SETTINGS)

    stop = ladder[action != "8"].estimate
    assert sum(moved) == stop.evaluations == 2 * CASE.problem.cells.size * stop.level**3
    if action == "abstain":
        assert outcome.released is None
    else:
        assert np.array_equal(outcome.released.inside, stop.mean.inside)


def test_another_ladder_and_prescription_work():
    settings = Settings(probe_level=3, levels=(5, 6, 9)).scaled_to(2.0)
    fraction = replace(CASE.problem, quantities=CASE.problem.quantities * [[1], [1 / 30], [1], [1]])
    small = execute(fraction, CASE.seed, 100.0, settings)
    whole = execute(CASE.problem, CASE.seed, 100.0, settings.scaled_to(60.0))
    assert [trial.level for trial in small.trials] == [5, 6, 9]
    assert small.trials[-1].bounds_gy.times(30) == pytest.approx(whole.trials[-1].bounds_gy)


@pytest.mark.parametrize(
    "change",
    [
        {"levels": (16, 8)},
        {"levels": ()},
        {"miscoverage": Fraction(1)},
        {"miscoverage": 0.05},
        {"prescription_gy": 0.0},
    ],
)
def test_impossible_settings_are_refused(change):
    with pytest.raises(ValueError, match="must"):
        Settings(**change)


@pytest.mark.parametrize("screen", ["replicate", "coarse"])
def test_either_screen_escalates_the_reference_once_and_only_once(screen):
    loose = PerEndpoint(99, 99, 99, 99)
    base = Settings(
        reference_points=256, reference_replicate_limits_gy=loose, reference_coarse_limits_gy=loose
    )

    def reference(limit_gy, points=256):
        limits = {f"reference_{screen}_limits_gy": loose._replace(global_rmse=limit_gy)}
        settings = replace(base, reference_points=points, **limits)
        return compute_reference(CASE.problem, CASE.seed, settings)

    first, doubled = reference(99), reference(99, points=512)
    escalated = reference(0.999 * getattr(first.screens[0], f"{screen}_gy").global_rmse)
    failed = reference(1e-9)

    assert [(each.points, each.passed) for each in first.screens] == [(256, True)]
    assert [(each.points, each.passed) for each in escalated.screens] == [(256, False), (512, True)]
    assert escalated.screens[1].coarse_gy == pytest.approx(doubled.screens[0].coarse_gy)
    assert escalated.standard.field.inside == pytest.approx(doubled.standard.field.inside)
    assert len(failed.screens) == 2
    assert not failed.passed


def test_the_first_sobol_points_are_the_textbook_ones():
    assert seeds.unscrambled_points(4).T.tolist() == [
        [0, 0, 0],
        [0.5, 0.5, 0.5],
        [0.75, 0.25, 0.25],
        [0.25, 0.75, 0.75],
    ]


def test_changed_sobol_points_are_named_as_the_cause(monkeypatch):
    monkeypatch.setitem(seeds.SOBOL_PIN_SHA256, "scrambled", "0" * 64)
    with pytest.raises(seeds.SobolChangedError, match="SciPy"):
        seeds.check_sobol.__wrapped__()
