"""The certificate of a sum. ``certificate.schema.json`` beside this module describes it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from comerc.accumulation.courses import Course
from comerc.accumulation.evaluation import Evaluation
from comerc.accumulation.guarantee import SumGuarantee
from comerc.accumulation.parts import MIXED, Part, PartOutcome, dose_types
from comerc.accumulation.total import Total
from comerc.case.checks import Reason
from comerc.diagnostics import MAX_LISTED_PLACES, Diagnostic, Reader, list_text, worded_all
from comerc.dosimetry.wording import registration_against_sampling
from comerc.methods.outcome import written_bound_gy
from comerc.registration_check.limit import REASON_CODE
from comerc.registration_check.result import RegistrationCheck
from comerc.remapping.certificate import grid_document, input_document, versioned
from comerc.space.geometry import block_slices
from comerc.space.volume import Provenance
from comerc.version import __version__
from comerc_frozen.settings import ENDPOINTS
from comerc_frozen.stable import Document, array_sha256

FORMAT = "comerc-accumulation-certificate"
SCHEMA_PATH = Path(__file__).with_name("certificate.schema.json")


class SumReason(NamedTuple):
    """A reason to withhold the sum, and the part that it is about, if it is about one."""

    part: Part | None
    reason: Reason


@dataclass(frozen=True, kw_only=True, eq=False)
class SumOutcome:
    """All that a run of ``accumulate`` found.

    Attributes:
        parts: In the table's order.
        remapped: The outcome of each part. It is empty if the sum abstained before any remapping.
        checks: The registration check of each part. At most four of them have their maps.
        total: The sum, or None after an abstention.
        evaluation: Its structures and EQD2, or None after an abstention.
        inputs: The files that belong to no part, by role. They are those of the structures.
        seed: From which the parts' seeds were derived.
    """

    parts: Sequence[Part]
    remapped: dict[Part, PartOutcome]
    checks: Mapping[Part, RegistrationCheck]
    total: Total | None
    evaluation: Evaluation | None
    guarantee: SumGuarantee
    reasons: Sequence[SumReason]
    warnings: Sequence[Diagnostic]
    inputs: dict[str, Provenance]
    seed: int


def sum_certificate(outcome: SumOutcome) -> Document:
    """Return the certificate of a release or an abstention, without the files' digests."""
    first = outcome.parts[0]
    guarantee = outcome.guarantee
    types = dose_types(outcome.parts)
    levels = [part.certificate["level"] for part in outcome.remapped.values()]
    document: Document = {
        "format": FORMAT,
        "comerc_version": __version__,
        "action": "release" if outcome.total else "abstain",
        "level": max(filter(None, levels), default=None),
        "bounds_gy": _bounds_gy(outcome),
        "guarantee": guarantee.kind,
        "guarantee_statement": guarantee.statement.worded(Reader.COMMAND_LINE),
        "miscoverage": str(guarantee.miscoverage) if guarantee.miscoverage else None,
        "scope": guarantee.scope,
        "reasons": [_reason_document(*reason) for reason in outcome.reasons],
        "warnings": worded_all(outcome.warnings, Reader.COMMAND_LINE),
        "dose_type": "MIXED" if len(types) > 1 else first.preflight.dose_type,
        "target_grid": grid_document(first.preflight.target),
        "seed": outcome.seed,
        "result": _result(outcome.total) if outcome.total else None,
        "parts": _part_documents(outcome),
        **first.traits.certificate_keys,
    }
    if len(types) > 1:
        document["mixed_dose_types"] = {"statement": str(MIXED), "parts": types}
    if any(reason.code == REASON_CODE for _, reason in outcome.reasons):
        document["max_misregistration_mm"] = first.entry.options.max_misregistration_mm
    if outcome.inputs:
        document["inputs"] = {role: input_document(read) for role, read in outcome.inputs.items()}
    if outcome.evaluation:
        document |= outcome.evaluation.document
        _compare_registration_range(document, outcome.evaluation, guarantee)
    return versioned(document, SCHEMA_PATH)


def _reason_document(part: Part | None, reason: Reason) -> Document:
    message, remedy = worded_all((reason.message, reason.remedy), Reader.COMMAND_LINE)
    number = part.entry.number if part else None
    return {"part": number, "code": reason.code, "message": message, "remedy": remedy}


def _weighted_bounds_gy(outcome: SumOutcome) -> dict[Part, float]:
    """Return each part's share of the ``max_abs`` bound in Gy, or nothing if there is no bound."""
    if not (outcome.total and outcome.total.eligible.any()):
        return {}
    return {
        part: part.weight * remapped.certificate["bounds_gy"]["max_abs"]
        for part, remapped in outcome.remapped.items()
    }


def _bounds_gy(outcome: SumOutcome) -> Document | None:
    """Return the sum's bound on each endpoint. The module ``guarantee`` derives them."""
    total = outcome.total
    of_parts_gy = _weighted_bounds_gy(outcome)
    if not (total and of_parts_gy):
        return None
    if total.bound_gy is None:
        return dict.fromkeys(ENDPOINTS) | {"max_abs": math.fsum(of_parts_gy.values())}
    highest_gy = 0.0
    for block in block_slices(total.dose_gy.size):
        written_gy = written_bound_gy(total.bound_gy[block], total.dose_gy[block])
        highest_gy = float(written_gy.max(where=total.eligible[block], initial=highest_gy))
    return dict.fromkeys(ENDPOINTS, highest_gy)


def _part_documents(outcome: SumOutcome) -> list[Document]:
    certificates = {part: remapped.certificate for part, remapped in outcome.remapped.items()}
    energies_mj = {}
    if outcome.total:
        for part, certificate in certificates.items():
            energies_mj[part] = part.weight * certificate["conservation"]["energy_mj"]["inside"]
    energy_shares = _shares(energies_mj)
    bound_shares = _shares(_weighted_bounds_gy(outcome))
    return [
        {
            "number": part.entry.number,
            "name": part.name,
            "weight": part.weight,
            "energy_share": energy_shares.get(part),
            "bound_share": bound_shares.get(part),
            "certificate": certificates.get(part),
        }
        for part in outcome.parts
    ]


def _shares(amounts: dict[Part, float]) -> dict[Part, float]:
    whole = math.fsum(amounts.values()) or 1.0
    return {part: amount / whole for part, amount in amounts.items()}


def _compare_registration_range(
    document: Document, evaluation: Evaluation, guarantee: SumGuarantee
) -> None:
    """Where the metrics have no intervals, compare the registration range with the sum's bound."""
    if guarantee.is_proved or not (document["bounds_gy"] and "registration_error" in document):
        return
    bound_gy = document["bounds_gy"]["max_abs"]
    if comparison := registration_against_sampling(evaluation.doses, bound_gy):
        document["registration_error"]["statement"] += f" {comparison.worded(Reader.COMMAND_LINE)}"


def _result(total: Total) -> Document:
    dose_gy = total.dose_gy
    return {
        "max_dose_gy": float(dose_gy.max(where=total.eligible_in_any, initial=0.0)),
        "eligible_voxels": int(total.eligible.sum()),
        "unbounded_voxels": int(total.unbounded.sum()),
        "unbounded_max_dose_gy": float(dose_gy[total.unbounded].max(initial=0.0)),
        "unreached_voxels": int(total.unreached.sum()),
        "unreached_max_dose_gy": float(dose_gy[total.unreached].max(initial=0.0)),
        "dose_sha256": array_sha256(dose_gy),
    }


def coverage_warnings(
    total: Total, courses: Sequence[Course], guarantee: SumGuarantee
) -> Iterator[Diagnostic]:
    """Warn of the voxels that some parts cover and others do not, and name the latter's courses."""
    unreached = total.unreached
    if not unreached.any():
        return
    which: Diagnostic | str = "others"
    if any(entry.name or entry.course for course in courses for entry in course.entries):
        titles = [course.title for course in courses if total.missed_by(course)[unreached].any()]
        which = Diagnostic.of(
            "parts_that_miss_voxels",
            "others ({courses})",
            courses=list_text([repr(title) for title in titles], MAX_LISTED_PLACES),
        )
    yield Diagnostic.of(
        "voxels_outside_some_parts",
        "{voxels:,} voxel(s), with up to {dose_gy:.3g} Gy, get mass from some parts and none from "
        "{others}. A part adds no dose where it brings no mass, so the sum may be too low there, "
        "and {bound}.",
        voxels=unreached.sum(),
        dose_gy=total.dose_gy[unreached].max(),
        others=which,
        bound="its bound leaves that out" if guarantee.is_proved else "it has no bound",
    )
