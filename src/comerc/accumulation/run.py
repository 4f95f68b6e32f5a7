"""The steps of a sum, which ``comerc.accumulate`` and the command share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

from comerc.accumulation.anatomy import target_picture
from comerc.accumulation.assumptions import EvaluationRequest
from comerc.accumulation.certificate import SumOutcome, SumReason, coverage_warnings
from comerc.accumulation.courses import Course, course_warnings, courses_of, require_fractions
from comerc.accumulation.evaluation import evaluate_sum, uncertainties_of
from comerc.accumulation.fractionation import check_fractionation
from comerc.accumulation.guarantee import NO_COMMON_VOXEL, SumGuarantee, guarantee_for
from comerc.accumulation.part_checks import PartChecker
from comerc.accumulation.parts import (
    Part,
    check_together,
    entries_to_add,
    frame_of,
    part_reason,
    part_warnings,
)
from comerc.accumulation.remapping import PartPlanner, check_parts, remap_all
from comerc.accumulation.result import Accumulation, planned_result
from comerc.accumulation.total import add_up
from comerc.arguments import checked_flag, checked_seed
from comerc.batch.common_target import read_sum_structures, require_same_target, settle_target
from comerc.batch.entries import Cases, absolute, read_cases
from comerc.batch.known_rows import KnownRows
from comerc.batch.preflight import located_warnings, require_files
from comerc.batch.stamps import Stamps
from comerc.batch.structure_sets import sorted_sets
from comerc.batch.workers import Execution, Listeners, WorkerPool, open_worker_pool
from comerc.calibration.stored import Calibrated, CalibrationSource
from comerc.case.options import check_file, checked_masks
from comerc.diagnostics import Diagnostic
from comerc.dosimetry.biology import AlphaBeta, AlphaBetaSource
from comerc.dosimetry.metrics import parse_metrics
from comerc.dosimetry.registration_uncertainty import RegistrationUncertainty, checked_distance
from comerc.errors import refusal
from comerc.formats.sources import FilePath, ImageSource
from comerc.memory import release_free_memory
from comerc.methods.outcome import no_guarantee
from comerc.methods.traits import traits_of
from comerc.overlaps.threads import Threads
from comerc.registration_check.limit import misregistration_reasons
from comerc.registration_check.result import RegistrationCheck
from comerc.remapping.outputs import PlannedResult
from comerc.space.geometry import inputs_as_stated


@dataclass(frozen=True, kw_only=True, eq=False)
class SumRequest:
    """The arguments that decide the result, as given. ``comerc.accumulate`` explains each."""

    target: ImageSource
    spacing_mm: float | None
    method: str
    max_folded_percent: float | None
    max_misregistration_mm: float | None
    structures: FilePath | Sequence[FilePath] | None
    masks: Mapping[str, ImageSource] | None
    metrics: Sequence[str] | None
    alpha_beta_gy: AlphaBetaSource | None
    registration_error_mm: float | None
    mix_dose_types: bool
    calibration: CalibrationSource | None
    require_guarantee: bool
    tolerances_gy: Mapping[str, float] | None
    levels: Sequence[int] | None
    seed: int

    def __post_init__(self) -> None:
        """Check the sum's own arguments. ``read_cases`` checks those that the parts share."""
        if self.target is None:
            raise refusal("sum_without_target", "{option.target} is missing. A sum needs one.")
        checked_seed(self.seed)
        checked_flag("mix_dose_types", self.mix_dose_types)
        checked_flag("require_guarantee", self.require_guarantee)
        for source in self.structure_sets:
            check_file("structures", source)
        if self.registration_error_mm is not None:
            checked_distance(self.registration_error_mm)

    @property
    def structure_sets(self) -> list[Any]:
        """The RT Structure Sets that were given, of which there may be none."""
        if isinstance(self.structures, list | tuple):
            return list(self.structures)
        return [] if self.structures is None else [self.structures]

    @property
    def shared_options(self) -> dict[str, Any]:
        """The arguments of ``comerc.remap`` that every part starts from."""
        return {
            "target": absolute(self.target),
            "spacing_mm": self.spacing_mm,
            "method": self.method,
            "max_folded_percent": self.max_folded_percent,
            "max_misregistration_mm": self.max_misregistration_mm,
            "levels": self.levels,
            "seed": self.seed,
            "tolerances_gy": self.tolerances_gy,
        }


def run_accumulation(
    cases: Cases,
    request: SumRequest,
    execution: Execution,
    listeners: Listeners,
    on_planned: Callable[[PlannedResult], None] | None = None,
) -> Accumulation:
    """Check every part, remap those that have no checkpoint, add them and evaluate the sum.

    ``on_planned`` is told which files a release would write, once every part has been checked.
    """
    stamps = Stamps()
    alpha_beta = None if request.alpha_beta_gy is None else AlphaBeta.checked(request.alpha_beta_gy)
    metrics = parse_metrics(request.metrics)
    masks = checked_masks("mask", request.masks)
    table = read_cases(cases, unused=("target", "spacing"), shared=request.shared_options)
    calibrated = None if request.calibration is None else Calibrated(request.calibration)
    entries, weight_warnings = entries_to_add(table, calibrated)
    warnings = [*table.warnings, *weight_warnings, *_seed_warnings(request)]
    with open_worker_pool(len(entries), execution, listeners) as pool:
        entries, target = settle_target(entries, pool, stamps)
        courses = courses_of(entries)
        if alpha_beta:
            require_fractions(courses)
        require_files(entries)
        sets = sorted_sets(request.structure_sets, target.identity)

        def checked_request(frame_uid: str | None) -> EvaluationRequest:
            with inputs_as_stated(entries[0].options.reads_as_stated):
                drawn = read_sum_structures(
                    target,
                    pool,
                    stamps,
                    structures=sets.on_target,
                    masks=masks,
                    frame_uid=frame_uid,
                )
            return EvaluationRequest.checked(
                entries,
                courses,
                drawn,
                metrics=metrics,
                alpha_beta=alpha_beta,
                distance_mm=request.registration_error_mm,
            )

        # Contours on a target that states no frame of reference must wait for that of the parts.
        must_wait = sets.on_target is not None and not (target.identity.frame_uid or sets.others)
        asked = None if must_wait else checked_request(None)
        key_of = pool.store.key
        planner = PartPlanner(root_seed=int(request.seed), calibrated=calibrated, key_of=key_of)
        compared = asked.drawn if asked and sets.others else None
        checker = PartChecker(sets=sets, drawn=compared, key_of=key_of)
        known = KnownRows(entries, target.identity.provenance, stamps, pool.store)
        parts = check_parts(entries, planner, checker, known, pool)
        readings = (part.preflight.provenance["target"] for part in parts)
        require_same_target(target.identity, readings)
        warnings += _check_parts_together(table.name, parts, courses, request)
        asked = asked or checked_request(frame_of(parts))
        uncertainties = uncertainties_of(asked, parts)
        checks = checker.checks_of(parts, pool.store, for_report=execution.for_report)
        inputs = asked.drawn.provenance | {
            f"structures_{number}": read for number, read in enumerate(sets.others.values(), 2)
        }
        if on_planned:
            on_planned(planned_result(parts, asked, inputs, checks))
        warnings += [*asked.warnings, *sets.warnings]
        warnings += checker.unused_set_warnings(parts, pool.store)
        warnings += _check_warnings(checks, request)
        pool.warn([*warnings, *part_warnings({part: part.preflight.warnings for part in parts})])
        outcome = _decide(checks, request, asked, uncertainties, warnings, pool, execution)
        outcome = replace(outcome, inputs=inputs)
        ct = target_picture(outcome, target, pool.store) if execution.for_report else None
    return Accumulation(outcome, ct)


def _seed_warnings(request: SumRequest) -> Iterator[Diagnostic]:
    if request.seed and not traits_of(request.method).uses_seed:
        yield Diagnostic.of(
            "sum_seed_unused",
            "{option.seed} is not used: the {method} method draws no random points.",
            method=request.method,
        )


def _check_parts_together(
    table_name: str,
    parts: Sequence[Part],
    courses: Sequence[Course],
    request: SumRequest,
) -> list[Diagnostic]:
    """Refuse parts that cannot be added or converted, and return warnings about doubtful ones."""
    preflights = {part.entry: part.preflight for part in parts}
    warnings = check_together(table_name, preflights, mix_dose_types=request.mix_dose_types)
    if request.alpha_beta_gy is not None:
        warnings += check_fractionation(courses, preflights)
        warnings += course_warnings(courses, preflights)
    return warnings


def _check_warnings(
    checks: Mapping[Part, RegistrationCheck], request: SumRequest
) -> Iterator[Diagnostic]:
    yield from located_warnings({part.entry: check.warnings for part, check in checks.items()})
    has_registration = any(check.is_needed for check in checks.values())
    if request.max_misregistration_mm is not None and not has_registration:
        yield Diagnostic.of(
            "sum_misregistration_limit_unused",
            "{option.max_misregistration} is not used: no row has a registration to check.",
        )


def _decide(
    checks: Mapping[Part, RegistrationCheck],
    request: SumRequest,
    asked: EvaluationRequest,
    uncertainties: Mapping[Part, RegistrationUncertainty],
    earlier_warnings: Sequence[Diagnostic],
    pool: WorkerPool,
    execution: Execution,
) -> SumOutcome:
    """Remap and add the parts, unless one abstains or a required guarantee is lacking."""
    parts = list(checks)
    guarantee = guarantee_for(parts, asked.drawn.approximations)
    remapped = {}
    if not _lacking_guarantee(guarantee, request):
        remapped = remap_all(parts, pool)
    if pool.worker.shared_reads:
        pool.worker.shared_reads.clear()
    release_free_memory(parts[0].preflight.target.grid.size)
    reasons = [
        SumReason(part, part_reason(part, reason))
        for part, outcome in remapped.items()
        for reason in (
            *misregistration_reasons(checks[part], part.entry.options.max_misregistration_mm),
            *outcome.reasons,
        )
    ]
    total = None
    if remapped and not reasons:
        with Threads(pool.threads).beside(partial(_import_dvh_code, asked, parts)):
            total = add_up(parts, pool, for_report=execution.for_report)
    if total and not (total.eligible.any() or guarantee.is_proved):
        guarantee = NO_COMMON_VOXEL
    if lacking := _lacking_guarantee(guarantee, request):
        total = None
        reasons = [lacking]
    own_warnings = {
        part: remapped[part].warnings if remapped else part.preflight.warnings for part in parts
    }
    warnings = [*earlier_warnings, *part_warnings(own_warnings)]
    evaluation = None
    if total:
        evaluation = evaluate_sum(
            asked, parts, uncertainties, total, pool, approximated=bool(guarantee.approximations)
        )
        warnings += coverage_warnings(total, asked.courses, guarantee)
        warnings += evaluation.warnings
    return SumOutcome(
        parts=parts,
        remapped=remapped,
        checks=checks,
        total=total,
        evaluation=evaluation,
        guarantee=guarantee,
        reasons=reasons,
        warnings=warnings,
        inputs=asked.drawn.provenance,
        seed=int(request.seed),
    )


def _import_dvh_code(asked: EvaluationRequest, parts: Sequence[Part]) -> None:
    """Import what exact DVHs need, so that a later step need not wait for it on one core."""
    if asked.drawn.structures and parts[0].traits.bounds_each_voxel:
        import_module("comerc.dosimetry.exact.search")


def _lacking_guarantee(guarantee: SumGuarantee, request: SumRequest) -> SumReason | None:
    """Return the reason to abstain if a guarantee is required and there is none."""
    if request.require_guarantee and guarantee.remedy:
        return SumReason(None, no_guarantee(guarantee.statement, guarantee.remedy))
    return None
