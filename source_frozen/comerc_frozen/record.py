"""What is stored of one case: measurements and digests, nothing that depends on the multiplier."""

from comerc_frozen.counting import Counter, count_production
from comerc_frozen.endpoints import Standard
from comerc_frozen.estimator import Candidate, Estimate, candidates
from comerc_frozen.generator import QUANTITIES, Case, cohort_of
from comerc_frozen.protocol import FORMAT_VERSION, SETTINGS, STUDY_ID
from comerc_frozen.reference import Reference, compute_reference, count_reference
from comerc_frozen.stable import Document, Floats, array_sha256, document_sha256
from comerc_frozen.structure_dose import dose_to_hottest_gy, mean_dose_gy
from comerc_frozen.transport import ENERGY, MASS, Field, Problem, conservation_discrepancy


def _by_quantity(values: Floats) -> Document:
    return dict(zip(QUANTITIES, values.tolist(), strict=True))


def field_digests(field: Field) -> Document:
    """SHA-256 of each of a field's arrays."""
    arrays = {**dict(zip(QUANTITIES, field.inside, strict=True)), "dose_gy": field.dose_gy}
    return {name: array_sha256(values) for name, values in arrays.items()}


def estimate_digests(estimate: Estimate) -> Document:
    """The average's digests, and one for each replicate's four arrays together."""
    return field_digests(estimate.mean) | {
        "replicate_a": array_sha256(estimate.a.inside),
        "replicate_b": array_sha256(estimate.b.inside),
    }


def _field_summary(field: Field) -> Document:
    _, _, target_g, organ_g = field.inside
    return {
        "inside": _by_quantity(field.inside_totals),
        "outside": _by_quantity(field.outside),
        "structure_dose_gy": {
            "target_d95": dose_to_hottest_gy(field.dose_gy, target_g, 0.95),
            "target_mean": mean_dose_gy(field.dose_gy, target_g),
            "organ_mean": mean_dose_gy(field.dose_gy, organ_g),
            "organ_d2": dose_to_hottest_gy(field.dose_gy, organ_g, 0.02),
        },
    }


def _level_summary(candidate: Candidate, standard: Standard) -> Document:
    estimate = candidate.estimate
    return _field_summary(estimate.mean) | {
        "evaluations": estimate.evaluations,
        "error_gy": standard.errors_gy(estimate.mean)._asdict(),
        "inter_gy": candidate.inter_gy._asdict(),
        "replicate_gy": candidate.replicate_gy._asdict(),
        "sha256": estimate_digests(estimate),
    }


def _reference_summary(reference: Reference) -> Document:
    standard = reference.standard
    return _field_summary(standard.field) | {
        "passed": reference.passed,
        "screens": [
            {
                "points": screen.points,
                "replicate_gy": screen.replicate_gy._asdict(),
                "coarse_gy": screen.coarse_gy._asdict(),
                "passed": screen.passed,
            }
            for screen in reference.screens
        ],
        "fallback": {
            "high_gradient": standard.high_gradient_fallback,
            "density_gradient": standard.density_gradient_fallback,
        },
        "sha256": field_digests(standard.field),
    }


def _conservation(problem: Problem, fields: list[Field]) -> Document:
    gaps = [conservation_discrepancy(problem, field) for field in fields]
    return {
        "mass": max(float(gap[MASS]) for gap in gaps),
        "energy": max(float(gap[ENERGY]) for gap in gaps),
    }


def build_record(case: Case, ladder: list[Candidate], reference: Reference) -> Document:
    """The record of a case whose every level and reference have been computed."""
    problem, standard, probe = case.problem, reference.standard, ladder[0].coarser
    estimates = [probe, *(candidate.estimate for candidate in ladder)]
    fields = [field for each in estimates for field in (each.a, each.b, each.mean)]
    return {
        "format": "comerc-record",
        "format_version": FORMAT_VERSION,
        "study_id": STUDY_ID,
        "root_seed": case.root_seed,
        "case_id": case.entry["case_id"],
        "case_sha256": document_sha256(case.entry),
        "cohort": cohort_of(case.entry["case_id"]),
        "family": case.entry["family"],
        "cells": {
            "source_active": problem.cells.size,
            "target": problem.target.size,
            "eligible": int(standard.eligible.sum()),
            "high_gradient": int(standard.high_gradient.sum()),
            "density_gradient": int(standard.density_gradient.sum()),
        },
        "source": _by_quantity(problem.totals),
        "probe": {"evaluations": probe.evaluations, "sha256": estimate_digests(probe)},
        "levels": {str(each.estimate.level): _level_summary(each, standard) for each in ladder},
        "reference": _reference_summary(reference),
        "conservation": _conservation(problem, [*fields, *reference.parts, standard.field]),
    }


def compute_record(
    case: Case,
    counter: Counter = count_production,
    reference_counter: Counter = count_reference,
) -> Document:
    """Run every level and the reference, whatever the controller would have done."""
    ladder = list(candidates(case.problem, case.seed, SETTINGS, counter))
    reference = compute_reference(case.problem, case.seed, SETTINGS, reference_counter)
    return build_record(case, ladder, reference)
