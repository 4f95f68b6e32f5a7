"""Both methods, and plain interpolation, on the head-and-neck patients of OpenKBP.

The protocol, which was committed before the one full run. It was rehearsed on pt_1, pt_51 and
pt_170 with another seed. It has no criterion, and no patient is dropped for a result.

Patients   All whose CT and dose were in our copy of the data. patients_cohort.csv has their
           digests, and names the others with the files that they lacked.
Matter     The box around the dose, and two voxels more. Density is the default curve's at the CT
           number less 1024; a voxel that the CT does not list has no mass. Prescription 70 Gy.
Motion     Synthetic: a push field of six plane waves, of 0.5 to 2.5 mm and 100 to 300 mm long,
           drawn from the seed and the patient's name. The target is the product's default.
Forms      "cut": the dose as published, which falls to zero at a mask. "extended": voxels without
           dose take the nearest one's. Patients are put in a seeded order; all are cut, and the
           first 60 are extended too, with the same motion and shifts.
Truth      The geometric method with tolerances of 0.01, 0.02, 0.01 and 0.07 Gy. It supplies the
           masks and weights. At its limit of work its last dose is used, and that is counted.
Sampled    Levels 8 and 16 with the default tolerances; coverage, actions, violations and work as
           in the study. First with the study's multiplier; then, for each form, with one
           calibrated on the 1st, 3rd, 5th... patients in that order and tested on the rest.
Geometric  With its default tolerances: releases, bounds, distance from the truth, and CPU time.
Baseline   The dose, interpolated trilinearly at each target voxel's centre carried back through
           the field: its four errors, the mass off by over 1% of the prescription, and its energy
           with the true masses.

It was amended once. At first the truth was held only to a max_abs of 0.14 Gy, and a rehearsal then
showed that its RMSE could be a third of the errors that it was to measure. A run had begun, and had
sampled 101 patients but computed no truth. It was discarded unread; the seed is unchanged.
"""

import math
import statistics
import sys
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).parent))  # scripts/python.sh leaves it out

from patients_case import PRESCRIPTION_GY, Task
from patients_data import CREDIT, HOW_TO_GET, Listed, checked_files, listing

from comerc.archive.validation_runner import Finding, run_validation
from comerc.archive.validation_tasks import (
    long_parser,
    measure_all,
    table_disagreements,
    table_lines,
    table_rows,
)
from comerc.bundled import study_multiplier
from comerc.cli.progress import progress
from comerc.errors import InputError
from comerc.executors import open_executor
from comerc_frozen.conformal import case_score, conformal_multiplier, ratios, within
from comerc_frozen.executor import release_test
from comerc_frozen.inference import lower_limit, upper_limit
from comerc_frozen.protocol import GATES
from comerc_frozen.seeds import derive_seed
from comerc_frozen.settings import ENDPOINTS, PerEndpoint, Settings
from comerc_frozen.stable import Document

SEED = "validation/patients/1"
EXTENDED_PATIENTS = 60
SETTINGS = Settings().scaled_to(PRESCRIPTION_GY)


def plan() -> list[tuple[Listed, str]]:
    """Every patient and form, in the protocol's order."""
    present = [one for one in listing() if not one.lacks]
    present.sort(key=lambda one: derive_seed(SEED, f"order/{one.patient}"))
    forms = (("cut", present), ("extended", present[:EXTENDED_PATIENTS]))
    return [(one, form) for form, patients in forms for one in patients]


def task(data: Path, listed: Listed, form: str) -> Task:
    """One entry of the plan, with its files."""
    return Task(SEED, listed.patient, form, checked_files(data, listed))


def _gy(row: Document, prefix: str) -> PerEndpoint:
    return PerEndpoint(*(row[f"{prefix}_{endpoint}"] for endpoint in ENDPOINTS))


def score(row: Document) -> float:
    """The least multiplier that covers the patient."""
    return case_score(
        ratios(_gy(row, f"error_{level}"), _gy(row, f"signal_{level}"), SETTINGS)
        for level in SETTINGS.levels
    )


def controller(rows: list[Document], multiplier: float) -> Document:
    """What the sampled method does with these patients, and how that compares with the truth."""
    actions = dict.fromkeys((*map(str, SETTINGS.levels), "abstain"), 0)
    violations = points = needless = 0
    for row in rows:
        for level in SETTINGS.levels:
            signal_gy = _gy(row, f"signal_{level}")
            if passed := release_test(level, signal_gy, signal_gy, multiplier, SETTINGS).passed:
                break
        accurate = within(_gy(row, f"error_{level}"), SETTINGS.tolerances_gy)
        actions[str(level) if passed else "abstain"] += 1
        violations += passed and not accurate
        needless += accurate and not passed
        points += level**3
    covered, released = (
        sum(score(row) <= multiplier for row in rows),
        len(rows) - actions["abstain"],
    )
    return {
        "multiplier": multiplier,
        "patients": len(rows),
        "covered": covered,
        "coverage_lower": lower_limit(covered, len(rows), GATES.confidence),
        "actions": actions,
        "released": released,
        "violations": violations,
        "violation_upper": upper_limit(violations, released, GATES.confidence),
        "abstentions_within_tolerance": needless,
        "mean_work": points / (len(rows) * SETTINGS.levels[-1] ** 3),
    }


def _at_worst(row: Document) -> Document:
    """With the truth's own bound added to each error. This was not in the protocol."""
    return row | {
        f"error_{level}_{one}": row[f"error_{level}_{one}"] + row[f"truth_bound_{one}"]
        for level in SETTINGS.levels
        for one in ENDPOINTS
    }


def _spread(values: list[float]) -> Document:
    return {"min": min(values), "median": statistics.median(values), "max": max(values)}


def _form(rows: list[Document]) -> Document:
    def spreads(prefix: str) -> Document:
        keys = [key for key in rows[0] if key.startswith(prefix)]
        return {key.removeprefix(prefix): _spread([row[key] for row in rows]) for key in keys}

    own = conformal_multiplier([score(row) for row in rows[::2]], SETTINGS.miscoverage)
    return {
        "study_multiplier": controller(rows, study_multiplier()),
        "study_multiplier_at_worst": controller(list(map(_at_worst, rows)), study_multiplier()),
        "calibrated": controller(rows[1::2], own) | {"calibrated_on": len(rows[::2])},
        "level_16_error_gy": spreads("error_16_"),
        "geometric": {
            "released": sum(row["geometric_released"] for row in rows),
            "bound_gy": spreads("geometric_bound_"),
            "gap_to_truth_gy": spreads("geometric_gap_"),
        },
        "truth": {
            "within_tolerance": sum(row["truth_released"] for row in rows),
            "bound_gy": spreads("truth_bound_"),
        },
        "interpolation": spreads("interpolation_"),
    } | {key: _spread([row[key] for row in rows]) for key in ("voxels", "motion_mm")}


def differing(stored: Document, row: Document) -> list[str]:
    """The columns in which a repeat departs from a stored row.

    Tuning the kernel moves the truth a little, and so the errors. It may change bounds at will.
    """

    def agrees(column: str) -> bool:
        if not isinstance(row[column], float):
            return bool(row[column] == stored[column])
        if not column.startswith(("error", "interpolation")):
            return math.isclose(row[column], stored[column], rel_tol=1e-3)
        slack = {"abs": 0.03, "energy": 1e-5}.get(column.rpartition("_")[2], 1e-3)  # Gy or shares
        return math.isclose(row[column], stored[column], rel_tol=0.02, abs_tol=slack)

    return [one for one in stored if not ("_bound_" in one or "_gap_" in one or agrees(one))]


def summarise(table: list[str], timing: Document | None = None) -> Finding:
    """The finding, from the stored table alone."""
    rows = list(table_rows(table))
    cut, extended = ([row for row in rows if row["form"] == one] for one in ("cut", "extended"))
    first, second = _form(cut), _form(extended)
    details = {
        "cut": first,
        "extended": second,
        "extended_patients_when_cut": controller(cut[: len(extended)], study_multiplier()),
        "data": CREDIT,
        "left_out": [f"{one.patient} (no {one.lacks})" for one in listing() if one.lacks],
        "table": table,
    }
    outcome = (
        "covers {covered} of {patients} and releases {released}, {violations} above a tolerance"
    )
    return Finding(
        title="Both methods on patients",
        passed=None,
        summary=f"On {len(cut)} OpenKBP patients, with real anatomy and planned dose but synthetic "
        f"motion, the sampled method with the study's multiplier "
        f"{outcome.format(**first['study_multiplier'])}. Calibrated on half of them, it "
        f"{outcome.format(**first['calibrated'])}. With the dose extended past the data's mask, "
        f"the study's multiplier {outcome.format(**second['study_multiplier'])}; calibrated on "
        f"half, it {outcome.format(**second['calibrated'])}. The geometric "
        f"method releases {first['geometric']['released']} of {len(cut)}, and "
        f"{second['geometric']['released']} of {len(extended)} extended. Plain interpolation is "
        f"off by a median of {first['interpolation']['global_rmse']['median']:.2f} Gy in global "
        f"RMSE ({second['interpolation']['global_rmse']['median']:.2f} Gy extended). "
        f"Data: {CREDIT}",
        details=details,
        timing=timing,
        disagreements=partial(table_disagreements, differing, table),
    )


def compute(
    data: Path | None, work: Path | None, workers: int | None, scheduler: str | None
) -> Finding:
    """Check every digest, then run or resume."""
    if data is None:
        raise InputError(f"The folder of OpenKBP is needed. {HOW_TO_GET}")
    for listed in {listed for listed, _ in plan()}:
        checked_files(data, listed)
    tasks = {f"{one.patient}-{form}": partial(task, data, one, form) for one, form in plan()}
    with open_executor(workers=workers, scheduler=scheduler) as executor, progress() as told:
        results = measure_all("patients_case", tasks, executor, work, partial(told, "Patients"))
    cpu_s = {
        form: {
            step: _spread(
                [
                    round(one["cpu_s"][step], 2)
                    for one in results.values()
                    if one["row"]["form"] == form
                ]
            )
            for step in ("sampled", "geometric", "truth")
        }
        for form in ("cut", "extended")
    }
    return summarise(table_lines([one["row"] for one in results.values()]), {"cpu_s": cpu_s})


if __name__ == "__main__":
    command_line = long_parser(__doc__)
    command_line.add_argument("data", nargs="?", type=Path, metavar="FOLDER", help=HOW_TO_GET)
    given = command_line.parse_args()
    run = partial(compute, given.data, given.work, given.workers, given.scheduler)
    run_validation("patients", run, given.out)
