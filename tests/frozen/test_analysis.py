"""The statistics against the paper's figures, and each gate failing on made-up records."""

import pytest

from comerc_frozen.analysis import analyse_calibration, analyse_primary, analyse_shifted
from comerc_frozen.inference import bootstrap_upper_total, lower_limit, upper_limit
from comerc_frozen.protocol import COHORTS, STUDY_ID, case_ids
from comerc_frozen.settings import ENDPOINTS

SEED = "made-up"
CALIBRATION = {"root_seed": SEED, "multiplier": 1.0, "complete": True}


@pytest.mark.parametrize(
    ("events", "trials", "percent"),
    [
        (394, 400, 97.06),
        (388, 400, 95.18),
        (97, 99, 93.78),
        (90, 91, 94.89),
        (107, 109, 94.34),
        (100, 101, 95.39),
    ],
)
def test_published_lower_limits(events, trials, percent):
    assert round(100 * lower_limit(events, trials, 0.95), 2) == percent


def test_the_published_upper_limit_and_the_edges():
    assert round(100 * upper_limit(0, 388, 0.95), 3) == 0.769
    assert (lower_limit(0, 0, 0.95), upper_limit(0, 0, 0.95)) == (0, 1)
    assert lower_limit(370, 400, 0.95) < 0.90 <= lower_limit(371, 400, 0.95)


def test_the_published_bootstrap_limit_within_one_step():
    total = bootstrap_upper_total([1] * 190 + [8] * 210, 0.95, 20_000, 730_200)
    assert total / 3200 == pytest.approx(0.619375, abs=0.0021875 + 1e-12)


def doses(value):
    return dict.fromkeys(ENDPOINTS, value)


def cohort(name):
    """Every case is covered, and released at level 8 with a multiplier of 1."""
    families = COHORTS[name].ranges.families
    return {
        case_id: {
            "study_id": STUDY_ID,
            "root_seed": SEED,
            "cohort": name,
            "case_id": case_id,
            "family": families[number % len(families)],
            "levels": {
                level: {"error_gy": doses(0.1), "inter_gy": doses(0.2), "replicate_gy": doses(0.15)}
                for level in ("8", "16")
            },
            "reference": {
                "passed": True,
                "screens": [{"replicate_gy": doses(0.001), "coarse_gy": doses(0.001)}],
            },
            "conservation": {"mass": 1e-16, "energy": 2e-16},
        }
        for number, case_id in enumerate(case_ids(name))
    }


def set_max_abs(records, cases, levels, name, value_gy):
    for record in list(records.values())[cases]:
        for level in levels:
            record["levels"][level][name]["max_abs"] = value_gy


def test_the_papers_action_mix_gives_its_work_and_passes():
    records = cohort("primary")
    set_max_abs(records, slice(210), ["8"], "inter_gy", 2.0)
    set_max_abs(records, slice(12), ["16"], "replicate_gy", 2.0)
    set_max_abs(records, slice(394, 400), ["16"], "error_gy", 0.3)  # at a level not selected
    summary = analyse_primary(records, CALIBRATION).summary
    assert summary["actions"] == {"8": 190, "16": 198, "abstain": 12}
    assert (summary["covered"], summary["released"], summary["violations"]) == (394, 388, 0)
    assert (summary["mean_work"], summary["verdict"]) == (0.584375, "PASS")


def leak(records, amount):
    records["R001-P0200"]["conservation"]["energy"] = amount


# Each gate, a way to strain it, the most that it bears and the least that it does not.
STRAINS = {
    "joint_coverage": (lambda r, n: set_max_abs(r, slice(n), ["16"], "error_gy", 0.3), 29, 30),
    "family_coverage": (
        lambda r, n: set_max_abs(r, slice(0, 4 * n, 4), ["16"], "error_gy", 1),
        13,
        14,
    ),
    "violations": (lambda r, n: set_max_abs(r, slice(n), ["8"], "error_gy", 1.6), 4, 5),
    "release_rate": (lambda r, n: set_max_abs(r, slice(n), ["8", "16"], "inter_gy", 2), 47, 48),
    "work": (lambda r, n: set_max_abs(r, slice(n), ["8"], "inter_gy", 2), 285, 286),
    "conservation": (leak, 1e-12, 1.1e-12),
}


@pytest.mark.parametrize("gate", STRAINS)
def test_each_gate_fails_alone_just_past_its_limit(gate):
    strain, borne, too_much = STRAINS[gate]
    for amount, failed, verdict in ((borne, [], "PASS"), (too_much, [gate], "FAIL")):
        records = cohort("primary")
        strain(records, amount)
        summary = analyse_primary(records, CALIBRATION).summary
        assert [name for name, passed in summary["gates"].items() if not passed] == failed
        assert summary["verdict"] == verdict


CASE = "R001-P0007"
DEFECTS = [
    ("missing", lambda r: r.pop(CASE)),
    ("malformed", lambda r: r.update({CASE: None})),
    ("malformed", lambda r: r[CASE]["levels"].pop("16")),
    ("malformed", lambda r: r[CASE]["levels"]["8"]["inter_gy"].pop("max_abs")),
    ("malformed", lambda r: r[CASE]["levels"]["8"]["error_gy"].update(max_abs=float("nan"))),
    ("malformed", lambda r: r[CASE]["levels"]["8"]["error_gy"].update(max_abs="0.1")),
    ("malformed", lambda r: r[CASE].update(root_seed="another")),
    ("malformed", lambda r: r[CASE].update(family="unheard of")),
    ("malformed", lambda r: r.update({CASE: r["R001-P0008"]})),
    ("unexpected", lambda r: r.update({"R001-P0401": r[CASE]})),
    ("reference_failed", lambda r: r[CASE]["reference"].update(passed=False)),
    ("reference_failed", lambda r: r[CASE]["reference"]["screens"][0].update(coarse_gy=doses(1))),
]


@pytest.mark.parametrize(("kind", "spoil"), DEFECTS)
def test_one_defect_makes_the_study_incomplete_and_shrinks_no_denominator(kind, spoil):
    records = cohort("primary")
    spoil(records)
    summary, table = analyse_primary(records, CALIBRATION)
    assert [name for name, ids in summary["defects"].items() if ids] == [kind]
    assert (summary["verdict"], summary["planned"], summary["covered"]) == ("INCOMPLETE", 400, None)
    assert table.count(b"\n") == 1
    assert not analyse_shifted(cohort("shifted"), summary).summary["complete"]


def test_the_multiplier_is_the_229th_score_and_needs_every_case():
    records = cohort("calibration")
    for number, record in enumerate(records.values()):
        record["levels"]["16"]["error_gy"]["high_gradient_rmse"] = 0.2 * (240 - number)
    summary = analyse_calibration(records, SEED).summary
    assert (summary["rank"], summary["multiplier"]) == (229, pytest.approx(229))

    records.popitem()
    summary = analyse_calibration(records, SEED).summary
    assert (summary["rank"], summary["multiplier"]) == (229, None)
    assert analyse_primary(cohort("primary"), summary).summary["verdict"] == "INCOMPLETE"


def test_the_shifted_cohort_has_rates_but_no_verdict():
    primary = analyse_primary(cohort("primary"), CALIBRATION).summary
    summary = analyse_shifted(cohort("shifted"), primary).summary
    assert (summary["covered"], summary["released"]) == (120, 120)
    assert "verdict" not in summary
