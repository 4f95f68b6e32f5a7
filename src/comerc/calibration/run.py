"""The steps of a calibration, which ``comerc.calibrate`` and the command share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from comerc.arguments import checked_seed
from comerc.batch.checkpoints import CheckpointStore
from comerc.batch.consistency import empty_cell_warnings
from comerc.batch.entries import Cases, fault_list, places_text, read_cases
from comerc.batch.preflight import (
    Preflights,
    located_warnings,
    preflight_all,
    require_files,
    rows_sharing,
)
from comerc.batch.workers import Execution, Listeners, WorkerPool, open_worker_pool
from comerc.calibration import plan
from comerc.calibration.document import ScoredCase, calibration_document
from comerc.calibration.measure import CalibrationTask, expected_seconds, measure
from comerc.calibration.plan import Share
from comerc.calibration.stored import Calibration
from comerc.case.identity import own_seed
from comerc.diagnostics import Diagnostic, from_document
from comerc.errors import CheckFailedError, InputError, refusal
from comerc.methods.outcome import record_document
from comerc.methods.sampled.run import duration_text
from comerc.methods.traits import traits_of

_UNUSED_COLUMNS = ("weight", "levels", "fractions", "course", "recovery", "registration_error")


@dataclass(frozen=True, kw_only=True, eq=False)
class CalibrationRequest:
    """The arguments that decide the result, as given. ``comerc.calibrate`` explains each."""

    miscoverage: Share
    held_out: Share
    levels: Sequence[int] | None
    reference: str
    reference_points: int | None
    tolerances_gy: Mapping[str, float] | None
    seed: int


def run_calibration(
    cases: Cases, request: CalibrationRequest, execution: Execution, listeners: Listeners
) -> Calibration:
    """Check every case, measure those that have no checkpoint, and rank their scores."""
    miscoverage = plan.exact_miscoverage(request.miscoverage)
    held_out = plan.exact_held_out(request.held_out)
    seed = checked_seed(request.seed)
    shared = {
        "levels": request.levels,
        "reference": request.reference,
        "reference_points": request.reference_points,
        "seed": seed,
        "tolerances_gy": request.tolerances_gy,
    }
    table = read_cases(cases, unused=_UNUSED_COLUMNS, shared=shared)
    if request.reference_points is not None and not traits_of(request.reference).uses_seed:
        raise refusal(
            "reference_points_without_sampling",
            "{option.reference_points} is for a sampled reference. Leave it out.",
        )
    plan.require_enough(table.name, len(table.entries), miscoverage, held_out)
    require_files(table.entries)
    with open_worker_pool(len(table.entries), execution, listeners) as pool:
        preflights = preflight_all(table.entries, pool)
        _refuse_copies(table.name, preflights)
        _refuse_abstentions(preflights)
        warnings = [
            *table.warnings,
            *empty_cell_warnings(preflights),
            *located_warnings({entry: row.warnings for entry, row in preflights.items()}),
            *_same_patient_warnings(preflights),
        ]
        pool.warn(warnings)
        tasks = _tasks(preflights, seed, pool.store)
        _measure_missing(tasks, pool)
        case_ids = [preflight.case_id for preflight in preflights.values()]
        scored = _collect(tasks, plan.held_out_ids(case_ids, held_out, seed), pool.store)
    return Calibration(calibration_document(scored, miscoverage, seed), warnings)


def _refuse_copies(table_name: str, preflights: Preflights) -> None:
    faults = [
        Diagnostic.of(
            "cases_identical",
            "{file}: {rows} are identical cases. A copy is no new draw from the population: keep "
            "one of them.",
            file=table_name,
            rows=places_text(copies),
        )
        for copies in rows_sharing(preflights, lambda row: row.content)
    ]
    if faults:
        raise InputError(fault_list(faults))


def _refuse_abstentions(preflights: Preflights) -> None:
    """Stop before any sampling if a case is already known to have no score."""
    failures = []
    for entry, preflight in preflights.items():
        for reason in preflight.abstention_reasons[:1]:
            cause = Diagnostic.of(
                "case_abstains", "{why} {remedy}", why=reason.message, remedy=reason.remedy
            )
            failures.append(entry.place.fault(cause.located(columns=entry.columns)))
    _require_complete(failures)


def _require_complete(failures: Sequence[Diagnostic]) -> None:
    if failures:
        raise CheckFailedError(
            Diagnostic.of(
                "calibration_incomplete",
                "The calibration is INCOMPLETE and has no multiplier: {cases:count case} cannot be "
                "scored. None is dropped, since leaving out hard cases would make the bounds too "
                "narrow.\n{failures}",
                cases=len(failures),
                failures=fault_list(failures),
            )
        )


def _same_patient_warnings(preflights: Preflights) -> list[Diagnostic]:
    related = (
        rows_sharing(preflights, lambda row: row.identity.patient_id)
        or rows_sharing(preflights, lambda row: row.provenance["dose"].sha256)
        or rows_sharing(preflights, lambda row: (ct := row.provenance.get("ct")) and ct.sha256)
    )
    if not related:
        return []
    warning = Diagnostic.of(
        "cases_of_one_patient",
        "{cases} cases share a patient ID, dose or CT with another, such as {rows}. Cases of one "
        "patient are not exchangeable with a new patient: for a guarantee on new patients, give "
        "one case for each.",
        cases=sum(map(len, related)),
        rows=places_text(related[0]),
    )
    return [warning]


def _tasks(preflights: Preflights, root_seed: int, store: CheckpointStore) -> list[CalibrationTask]:
    tasks = []
    for entry, preflight in preflights.items():
        seed = own_seed(root_seed, preflight.case_id)
        settings = record_document(preflight.settings)
        del settings["tolerances_gy"]  # no measurement depends on them
        key = store.key(
            work="calibration",
            case=preflight.reuse_key,
            settings=settings,
            seed=seed,
            reference=entry.options.reference,
        )
        tasks.append(CalibrationTask(entry=entry, preflight=preflight, seed=seed, key=key))
    return tasks


def _measure_missing(tasks: Sequence[CalibrationTask], pool: WorkerPool) -> None:
    """Measure the cases that have no checkpoint, and store each as it is finished."""
    missing = [task for task in tasks if not pool.store.has(task.key)]
    pool.note_reused(len(tasks) - len(missing), len(tasks), "cases")
    if not missing:
        return
    if missing[0].samples_reference:
        besides = "up to twice that if references are escalated"
    else:
        besides = "about as long again for the references"
    pool.note(
        Diagnostic.of(
            "calibration_time",
            "Measuring {cases:count case} takes {points:,} points. Expected time: about {time} on "
            "{workers:count worker}, and {besides}.",
            cases=len(missing),
            points=sum(task.points for task in missing),
            time=duration_text(expected_seconds(missing, pool)),
            workers=pool.executor.workers,
            besides=besides,
        )
    )
    missing.sort(key=lambda task: -task.preflight.cells)  # so that no large case is left for last
    for task, checkpoint in pool.run("Measuring cases", measure, missing):
        pool.store.put(task.key, checkpoint)
        if "failure" in checkpoint.document:
            pool.note(
                Diagnostic.of(
                    "case_failed",
                    "The case in {row} failed: the calibration will be incomplete.",
                    row=task.entry.label,
                )
            )


def _collect(
    tasks: Sequence[CalibrationTask], held_out: set[str], store: CheckpointStore
) -> list[ScoredCase]:
    """Read every case's measurements from its checkpoint. All of them must have a score."""
    documents = {task: store.document(task.key) for task in tasks}
    failures = []
    for task, document in documents.items():
        if "failure" in document:
            cause = from_document(document["failure"]).located(columns=task.entry.columns)
            failures.append(task.entry.place.fault(cause))
    _require_complete(failures)
    return [
        ScoredCase(
            number=task.entry.number,
            case_id=task.preflight.case_id,
            seed=task.seed,
            held_out=task.preflight.case_id in held_out,
            settings=task.preflight.settings,
            ranges=task.preflight.ranges,
            measurements=document,
        )
        for task, document in documents.items()
    ]
