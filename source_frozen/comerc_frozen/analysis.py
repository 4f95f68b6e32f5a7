"""From records to the multiplier, the seven gates and the verdict (sections 2.7, 2.8 and S6).

Each phase takes everything found in its folder, keyed by file name without ``.json``, with None
for what could not be read or failed its schema. One defect makes the phase INCOMPLETE: no rate
is ever computed on fewer cases than were planned.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from comerc_frozen.conformal import conformal_multiplier, conformal_rank
from comerc_frozen.decisions import Decision, Measured, decide, read_record
from comerc_frozen.inference import bootstrap_upper_total, lower_limit, upper_limit
from comerc_frozen.protocol import COHORTS, FORMAT_VERSION, GATES, SETTINGS, STUDY_ID, case_ids
from comerc_frozen.settings import ENDPOINTS
from comerc_frozen.stable import Document

Records: TypeAlias = Mapping[str, Document | None]

_OUTCOME_KEYS = ("covered", "released", "violations", "mean_work")
_BOUND_COLUMNS = [f"bound_{level}_{name}_gy" for level in SETTINGS.levels for name in ENDPOINTS]
_CASE_COLUMNS = ["case_id", "family", "score", "action", "level", "covered", "violation", "work"]


class Analysis(NamedTuple):
    """A phase's summary, and its table of cases as CSV (only the header when incomplete)."""

    summary: Document
    cases_csv: bytes


def _csv(header: Sequence[str], rows: Sequence[Sequence[str | float]]) -> bytes:
    return "".join(",".join(map(str, row)) + "\n" for row in (header, *rows)).encode()


def _read_or_none(record: Document | None, identity: Document) -> Measured | None:
    if not isinstance(record, dict) or any(record.get(k) != v for k, v in identity.items()):
        return None
    try:
        return read_record(record)
    except ValueError:
        return None


def _audit(cohort: str, records: Records, root_seed: str) -> tuple[list[Measured], Document]:
    """The valid cases in id order, and the opening of the summary, which lists every defect."""
    planned = case_ids(cohort)
    identity = {"study_id": STUDY_ID, "root_seed": root_seed, "cohort": cohort}
    found = {
        case_id: _read_or_none(records[case_id], identity | {"case_id": case_id})
        for case_id in planned
        if case_id in records
    }
    readable = [case for case in found.values() if case is not None]
    valid = [case for case in readable if case.reference_passed]
    defects = {
        "missing": [case_id for case_id in planned if case_id not in records],
        "malformed": [case_id for case_id, case in found.items() if case is None],
        "unexpected": sorted(set(records) - set(planned)),
        "reference_failed": [case.case_id for case in readable if not case.reference_passed],
    }
    return valid, identity | {
        "format": f"comerc-{cohort}-analysis",
        "format_version": FORMAT_VERSION,
        "planned": len(planned),
        "valid": len(valid),
        "defects": defects,
        "complete": not any(defects.values()),
        "reference_escalations": sum(case.reference_escalated for case in readable),
    }


def analyse_calibration(records: Records, root_seed: str) -> Analysis:
    """The rank and the multiplier; the multiplier is None if the phase is incomplete."""
    cases, summary = _audit("calibration", records, root_seed)
    cases = cases if summary["complete"] else []
    multiplier = conformal_multiplier([case.score for case in cases], SETTINGS.miscoverage)
    summary |= {
        "miscoverage": str(SETTINGS.miscoverage),
        "rank": conformal_rank(summary["planned"], SETTINGS.miscoverage),
        "multiplier": multiplier if math.isfinite(multiplier) else None,
    }
    rows = [(case.case_id, case.family, case.score) for case in cases]
    return Analysis(summary, _csv(_CASE_COLUMNS[:3], rows))


def _rates(decisions: Sequence[Decision]) -> Document:
    cases = len(decisions)
    covered = sum(decision.covered for decision in decisions)
    released = sum(decision.released for decision in decisions)
    violations = sum(decision.violation for decision in decisions)
    return {
        "cases": cases,
        "covered": covered,
        "released": released,
        "violations": violations,
        "coverage_lower": lower_limit(covered, cases, GATES.confidence),
        "release_lower": lower_limit(released, cases, GATES.confidence),
        "violation_upper": upper_limit(violations, released, GATES.confidence),
    }


def _outcomes(decisions: Sequence[Decision], families: Sequence[str]) -> Document:
    points = [decision.level**3 for decision in decisions]
    full_points = len(decisions) * SETTINGS.levels[-1] ** 3
    upper_points = bootstrap_upper_total(
        points, GATES.confidence, GATES.bootstrap_resamples, GATES.bootstrap_seed
    )
    stops = [str(each.level) if each.released else "abstain" for each in decisions]
    return _rates(decisions) | {
        "actions": {stop: stops.count(stop) for stop in (*map(str, SETTINGS.levels), "abstain")},
        "families": {
            family: _rates([each for each in decisions if each.case.family == family])
            for family in families
        },
        "mean_work": sum(points) / full_points,
        "work_upper": upper_points / full_points,
        "conservation": max(decision.case.conservation for decision in decisions),
    }


def evaluate_gates(summary: Document) -> dict[str, bool]:
    """The seven gates of section 2.8, on the summary of a complete primary cohort."""
    return {
        "completeness": summary["complete"],
        "joint_coverage": summary["coverage_lower"] >= GATES.joint_coverage_lower_min,
        "family_coverage": all(
            family["coverage_lower"] >= GATES.family_coverage_lower_min
            for family in summary["families"].values()
        ),
        "violations": summary["violation_upper"] <= GATES.violation_upper_max,
        "release_rate": summary["release_lower"] >= GATES.release_lower_min,
        "work": summary["mean_work"] <= GATES.mean_work_max
        and summary["work_upper"] < GATES.work_upper_below,
        "conservation": summary["conservation"] <= GATES.conservation_max,
    }


def _case_row(decision: Decision) -> list[str | float]:
    return [
        decision.case.case_id,
        decision.case.family,
        decision.case.score,
        "release" if decision.released else "abstain",
        decision.level,
        int(decision.covered),
        int(decision.violation),
        decision.work,
        *(bound_gy for trial in decision.trials for bound_gy in trial.bounds_gy),
    ]


def _evaluate(cohort: str, records: Records, earlier: Document) -> Analysis:
    """Decide every case with the multiplier that the earlier phase hands on, if it is complete."""
    cases, summary = _audit(cohort, records, earlier["root_seed"])
    summary["multiplier"] = multiplier = earlier["multiplier"] if earlier["complete"] else None
    decisions = []
    if summary["complete"] and multiplier is not None:
        decisions = [decide(case, multiplier) for case in cases]
        summary |= _outcomes(decisions, COHORTS[cohort].ranges.families)
    else:
        summary |= dict.fromkeys(_OUTCOME_KEYS) | {"complete": False}
    return Analysis(summary, _csv(_CASE_COLUMNS + _BOUND_COLUMNS, list(map(_case_row, decisions))))


def analyse_primary(records: Records, calibration: Document) -> Analysis:
    """The confirmatory analysis, with the multiplier from the calibration's summary."""
    summary, cases_csv = _evaluate("primary", records, calibration)
    if not summary["complete"]:
        return Analysis(summary | {"verdict": "INCOMPLETE"}, cases_csv)
    gates = evaluate_gates(summary)
    verdict = "PASS" if all(gates.values()) else "FAIL"
    return Analysis(summary | {"gates": gates, "verdict": verdict}, cases_csv)


def analyse_shifted(records: Records, primary: Document) -> Analysis:
    """The shifted cohort's analysis, which follows the primary one and has no gate."""
    return _evaluate("shifted", records, primary)
