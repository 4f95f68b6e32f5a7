"""The geometric method's checks, its run, and its reasons for abstaining."""

import copy
from dataclasses import dataclass

import numpy as np

from comerc.case import checks
from comerc.case.checks import Reason
from comerc.case.load import RemapCase
from comerc.case.resampling import left_grid_warnings
from comerc.case.target import choose_target, disjoint_target
from comerc.diagnostics import Diagnostic
from comerc.memory import release_free_memory
from comerc.methods.faint_dose import allowing_for_faint_dose
from comerc.methods.folds import judge_folds
from comerc.methods.geometric.endpoints import BoundedDose, bound_dose
from comerc.methods.geometric.motion import CompiledMotion
from comerc.methods.outcome import (
    FLOAT32_STEP,
    PROOF_MODEL,
    Folds,
    Guarantee,
    RemapJob,
    RemapOutcome,
    RunSettings,
    empty_mask,
    loss_warnings,
    record_document,
)
from comerc.methods.overlap_survey import overlaps_of, survey_case
from comerc.methods.survey import check_survey
from comerc.methods.traits import GEOMETRIC
from comerc.overlaps import summing
from comerc.overlaps.refinement import MAX_ROUNDS
from comerc.overlaps.transport import Overlaps
from comerc.space.chains import TransformChain
from comerc.space.totals import exact_totals
from comerc_frozen.conformal import exceeded
from comerc_frozen.endpoints import EmptyMaskError
from comerc_frozen.stable import Document
from comerc_frozen.transport import Field

MAX_FOLDED_PERCENT = 1.0
MAX_ABS_SHARE = 0.01  # the default tolerance of max_abs, as a share of the prescription
DIRECTION_PROBES = 20_000
STATEMENT = Diagnostic.of(
    "proved_bound",
    "In every voxel, the dose differs by no more than its bound from the exact transport of this "
    "dose and density by this deformation. {model}",
    model=PROOF_MODEL,
)
SCOPE = (
    "What is proved is the remapping alone. Nothing is proved of the registration, the dose "
    "calculation or the grids' voxel size, whose errors are usually much larger."
)
_SETTINGS_OF_SAMPLING = ("miscoverage", "probe_level", "levels", "floors_gy")
_KEYS_OF_SAMPLING = ("level", "multiplier", "multiplier_source", "seed", "check")


@dataclass(frozen=True, kw_only=True, eq=False)
class GeometricJob(RemapJob):
    """A case whose voxels have each been clipped once.

    Attributes:
        first_pass: The overlaps, until a run takes them. They are large, and are freed after it.
        highest_gy: The greatest dose in a source voxel that has mass.
    """

    first_pass: list[Overlaps]
    highest_gy: float

    def run(self, run_settings: RunSettings) -> RemapOutcome:
        """Refine until the bounds pass. A case that must abstain anyway is not refined."""
        totals = exact_totals(self.case.source_voxels.mass_g, self.case.source_voxels.dose_gy)
        document = self._document()
        tolerances_gy = self.settings.tolerances_gy
        if reasons := self.abstention_reasons:
            return RemapOutcome(job=self, totals=totals, document=document, reasons=reasons)
        try:
            dose = bound_dose(
                self._take_overlaps(run_settings), self.target.grid, self.settings, tolerances_gy
            )
        except EmptyMaskError as error:
            reasons = (empty_mask(error),)
            return RemapOutcome(job=self, totals=totals, document=document, reasons=reasons)
        failing = exceeded(dose.bounds_gy, tolerances_gy)
        # A tolerance below the rounding stops all refinement, so it alone is then to blame.
        failing = list(filter(self._is_below_rounding, failing)) or failing
        maps = {"eligible": dose.standard.eligible, "bound": dose.bound_gy}
        if self.folds:
            maps["folded"] = self.folds.reached
        return RemapOutcome(
            job=self,
            totals=totals,
            document=document | {"refinement": dose.document},
            reasons=tuple(self._over_tolerance(dose, endpoint) for endpoint in failing),
            warnings=loss_warnings(dose.standard.field, totals),
            field=dose.standard.field,
            bounds_gy=dose.bounds_gy,
            maps=maps,
        )

    def _take_overlaps(self, run_settings: RunSettings) -> Overlaps:
        if not self.first_pass:
            return overlaps_of(self.case, self.target, run_settings)
        overlaps = self.first_pass.pop()
        overlaps.threads.on_progress = run_settings.on_progress
        return overlaps

    def _document(self) -> Document:
        """Return the method's keys of the certificate. Those of sampling are there, but null."""
        settings = {
            key: value
            for key, value in record_document(self.settings).items()
            if key not in _SETTINGS_OF_SAMPLING and not key.startswith("reference")
        }
        document: Document = {
            **dict.fromkeys(_KEYS_OF_SAMPLING),
            **GEOMETRIC.certificate_keys,
            "levels": [],
            "scope": SCOPE,
            "settings": settings,
        }
        if self.folds:
            document["folds"] = self.folds.document
        return document

    def _is_below_rounding(self, endpoint: str) -> bool:
        """Return whether writing the dose as float32 would alone exceed this tolerance."""
        tolerance_gy: float = getattr(self.settings.tolerances_gy, endpoint)
        return tolerance_gy < 1.01 * FLOAT32_STEP * self.highest_gy

    def _over_tolerance(self, dose: BoundedDose, endpoint: str) -> Reason:
        """Return the reason for one failing bound, with the voxel that adds most to it."""
        weights = dose.bound_gy
        if endpoint != "max_abs":
            weights = dose.standard.field.mass_g * dose.bound_gy * dose.bound_gy
        worst = np.where(dose.masks[endpoint], weights, -1.0).argmax()
        worst_lps_mm = self.target.centres_lps_mm(np.array([worst]))[:, 0]
        cause, remedy = self._cause_and_remedy(dose, endpoint)
        message = Diagnostic.of(
            "proved_bound_over_tolerance",
            "The {endpoint} bound is {bound_gy:.3g} Gy, above its tolerance of {tolerance_gy:.3g} "
            "Gy. {cause} It arises most at {example_lps_mm:position} in the target.",
            endpoint=endpoint,
            bound_gy=getattr(dose.bounds_gy, endpoint),
            tolerance_gy=getattr(self.settings.tolerances_gy, endpoint),
            cause=cause,
            example_lps_mm=worst_lps_mm,
        )
        position_lps_mm = tuple(worst_lps_mm.round(3).tolist())
        return Reason(code="bound", message=message, remedy=remedy, position_lps_mm=position_lps_mm)

    def _cause_and_remedy(self, dose: BoundedDose, endpoint: str) -> tuple[Diagnostic, Diagnostic]:
        remedy = Diagnostic.of("raise_tolerance", "Raise its {option.tolerance}.")
        if self._is_below_rounding(endpoint):
            cause = Diagnostic.of(
                "tolerance_below_rounding",
                "Writing the dose alone rounds it by more than that, so nothing was refined.",
            )
        elif isinstance(self.motion.mapping, np.ndarray):
            cause = Diagnostic.of(
                "rounding_of_matrix", "Rounding, or a nearly flat matrix, leaves that much."
            )
        else:
            cause = Diagnostic.of(
                "work_limit_met",
                "The work's limit was reached: {sub_boxes:,} sub-boxes of {limit:,}, in {rounds} "
                "rounds of {max_rounds}.",
                sub_boxes=dose.document["pieces"],
                limit=dose.document["piece_limit"],
                rounds=dose.document["rounds"],
                max_rounds=MAX_ROUNDS,
            )
            remedy = Diagnostic.of(
                "ease_refinement",
                "Raise its {option.tolerance}, use larger target voxels, or smooth the field.",
            )
        return cause, remedy


def prepare_geometric(case: RemapCase, run_settings: RunSettings) -> GeometricJob:
    """Choose the target, clip every voxel once, and survey what the deformation does.

    Raises:
        InputError: The target is too large, or it or the field misses the dose.
    """
    options = case.options
    findings = copy.deepcopy(case.findings)
    motion = CompiledMotion(case.motion.mapping, case.motion.pulls)
    target = choose_target(case, motion, findings, GEOMETRIC.if_target_too_fine)
    overlaps = overlaps_of(case, target, run_settings)
    survey = survey_case(case, overlaps)
    leaving = left_grid_warnings(survey.leaves_grid, case.source_voxels)
    findings.warnings += leaving
    findings.approximations += leaving
    check_survey(case, survey, findings)
    limit_percent = options.max_folded_percent
    if limit_percent is None:
        limit_percent = MAX_FOLDED_PERCENT
    folds = judge_folds(case, overlaps, survey, limit_percent, findings)
    checks.check_direction(case.inputs, motion, case.source_voxels, findings, DIRECTION_PROBES)
    del survey  # it is large, and so are the sums that follow
    release_free_memory(target.grid.size)
    rough = _first_pass(overlaps)
    if not rough.mass_g.any() and not findings.reasons:
        raise disjoint_target(case.inputs, motion, target)
    settings = options.settings(max_abs=MAX_ABS_SHARE * options.prescribed_gy)
    return GeometricJob(
        case=case,
        motion=motion,
        target=target,
        first_pass=[overlaps],
        highest_gy=overlaps.highest_gy,
        folds=folds,
        settings=allowing_for_faint_dose(settings, rough),
        guarantee=Guarantee(
            kind="proved",
            statement=STATEMENT,
            provisos=_provisos(case, folds),
            approximations=(*findings.approximations, *_resampling(case)),
        ),
        ranges={},
        measured=findings.measured,
        warnings=tuple(findings.warnings),
        abstention_reasons=tuple(findings.reasons),
    )


def _first_pass(overlaps: Overlaps) -> Field:
    """Return the unrefined mass and energy of the target voxels that the source can reach."""
    sums = overlaps.estimate().sums.reshape(*overlaps.target.shape, -1)[overlaps.target.window]
    inside = np.moveaxis(sums[..., summing.MASS : summing.ENERGY + 1], -1, 0)  # this copies nothing
    return Field(inside if inside.size else np.zeros((2, 1)), np.zeros(2))


def _resampling(case: RemapCase) -> list[Diagnostic]:
    registration = case.inputs.registration
    if not registration or registration.resampling_error_mm is None:
        return []
    approximation = Diagnostic.of(
        "proof_of_resampled_field",
        "The registration was resampled to a field, which at probes differs from it by up to "
        "{error_mm:.2g} mm.",
        error_mm=registration.resampling_error_mm,
    )
    return [approximation]


def _provisos(case: RemapCase, folds: Folds | None) -> tuple[Diagnostic, ...]:
    provisos = []
    if isinstance(case.motion.mapping, TransformChain):
        proviso = Diagnostic.of(
            "proof_beyond_domain",
            "Beyond its domain, a spline or field keeps the displacement of the domain's edge.",
        )
        provisos.append(proviso)
    if folds and case.motion.pulls:
        proviso = Diagnostic.of(
            "proof_in_folded_pull",
            "In a fold, several target voxels map to the same source tissue. Its mass and energy "
            "are divided among them in proportion to the volume that each maps there.",
        )
        provisos.append(proviso)
    return tuple(provisos)
