"""The certificate of one remapping: what went in, what was measured and what was decided.

It holds no time, thread count, folder or patient tag, so the same input gives the same bytes.
``certificate.schema.json`` beside this module describes it.
"""

import json
from collections.abc import Container, Sequence
from pathlib import Path

import numpy as np

from comerc.case.load import RemapCase
from comerc.diagnostics import Diagnostic, Reader, worded_all
from comerc.dosimetry.dvh import NO_METRICS, StructureDose
from comerc.dosimetry.metrics import MetricRequest
from comerc.dosimetry.records import carried_documents, dosimetry_document, metric_documents
from comerc.dosimetry.wording import structure_warnings
from comerc.methods.outcome import RemapOutcome
from comerc.registration_check.limit import REASON_CODE
from comerc.remapping.ownership import REMAP_FORMAT
from comerc.space.geometry import Geometry
from comerc.space.totals import exact_total, ordered_total
from comerc.space.volume import Provenance
from comerc.version import __version__
from comerc_frozen.stable import Bools, Document, Floats, array_sha256
from comerc_frozen.transport import ENERGY, MASS, Field

SCHEMA_PATH = Path(__file__).with_name("certificate.schema.json")


def all_warnings(outcome: RemapOutcome, structures: Sequence[StructureDose]) -> list[Diagnostic]:
    """Return the warnings of the checks, of the run and of the structures, in that order."""
    of_structures = structure_warnings(structures, bool(outcome.released))
    return [*outcome.job.warnings, *outcome.warnings, *of_structures]


def certificate(
    outcome: RemapOutcome,
    structures: tuple[StructureDose, ...],
    request: MetricRequest = NO_METRICS,
) -> Document:
    """Return the certificate of a release or an abstention, without the files' digests."""
    job = outcome.job
    case = job.case
    released = outcome.released
    document = outcome.document | {
        "format": REMAP_FORMAT,
        "comerc_version": __version__,
        "action": "release" if released else "abstain",
        "bounds_gy": outcome.bounds_gy._asdict() if outcome.bounds_gy else None,
        "guarantee": job.guarantee.kind,
        "guarantee_statement": job.guarantee.full_statement.worded(Reader.COMMAND_LINE),
        "calibration": job.guarantee.calibration,
        "reasons": [reason.document() for reason in outcome.reasons],
        "warnings": worded_all(all_warnings(outcome, structures), Reader.COMMAND_LINE),
        "inputs": {role: input_document(read) for role, read in case.inputs.provenance.items()},
        "dose": {
            "type": case.inputs.dose_type,
            "scale_gy": float(case.options.dose_scale_gy or 1.0),
            "max_gy": float(case.source_voxels.dose_gy.max()),
        },
        "density": _density(case),
        "registration": _registration(case),
        "source_grid": grid_document(case.source_voxels.geometry),
        "target_grid": grid_document(job.target),
        "checks": job.measured,
        "conservation": _conservation(outcome.totals, outcome.field) if outcome.field else None,
        "result": _result(released, outcome.maps["eligible"]) if released else None,
        "structures": carried_documents(structures),
    }
    if structures and needs_dosimetry(case, outcome.maps):
        document["dosimetry"] = dosimetry_document(structures)
    if released and structures and request.metrics:
        document["metrics"] = [
            entry for structure in structures for entry in metric_documents(structure, request)
        ]
    if any(reason.code == REASON_CODE for reason in outcome.reasons):  # older versions lack it
        document["max_misregistration_mm"] = case.options.max_misregistration_mm
    return versioned(document | _chain(case), SCHEMA_PATH)


def needs_dosimetry(case: RemapCase, stems: Container[str]) -> bool:
    """Return whether a result with these images has structures that version 1 cannot describe."""
    has_later_image = "bound" in stems or "folded" in stems
    return any(has_later_image or structure.on_target for structure in case.inputs.structures)


def versioned(document: Document, schema_path: Path) -> Document:
    """Return the document with the lowest format version that holds it, for old readers' sake.

    What a later version adds has a top-level key of its own, which the schema marks with ``since``.
    """
    keys = json.loads(schema_path.read_bytes())["properties"]
    return document | {"format_version": max(keys[key].get("since", 1) for key in document)}


def grid_document(geometry: Geometry) -> Document:
    """Return a grid as JSON values, with its axes in the order nearest to the patient's LPS."""
    return {
        "shape": list(geometry.grid.shape),
        "spacing_mm": geometry.spacing_mm.tolist(),
        "evenly_spaced": geometry.is_even,
        "first_centre_lps_mm": geometry.index_to_lps[:3, 3].round(6).tolist(),
        "axes_lps": geometry.rotation.T.round(9).tolist(),
    }


def input_document(provenance: Provenance) -> Document:
    """Return an input's name without its folder, the number of its files, and its digest."""
    name = Path(provenance.name).absolute().name if provenance.files else provenance.name
    encodable_name = name.encode("utf-8", "replace").decode()
    return {"name": encodable_name, "files": len(provenance.files), "sha256": provenance.sha256}


def _density(case: RemapCase) -> Document:
    points = None
    if curve := case.inputs.curve:
        points = [list(point) for point in zip(curve.hu, curve.g_cm3, strict=True)]
    return {"description": case.density_description, "curve_hu_g_cm3": points}


def _registration(case: RemapCase) -> Document | None:
    registration = case.inputs.registration
    if registration is None:
        return None
    return {
        "kind": registration.kind,
        "direction": str(registration.direction),
        "spline_sampling_error_mm": registration.resampling_error_mm,
    }


def _chain(case: RemapCase) -> Document:
    """Return the key ``chain`` if the registration is one, or else nothing."""
    registration = case.inputs.registration
    if registration is None or not registration.parts:
        return {}
    members = [
        input_document(member.provenance) | {"kind": member.kind, "inverted": member.inverted}
        for member in registration.parts
    ]
    return {"chain": {"parts": members, "resampling_error_mm": registration.resampling_error_mm}}


def _conservation(totals: Floats, field: Field) -> Document:
    """Return the balance of mass and of energy: the source's, and where they land."""
    inside = np.array([exact_total(values) for values in field.inside])
    discrepancies = np.abs(inside + field.outside - totals)
    return {
        name: {
            "source": float(totals[quantity]),
            "inside": float(inside[quantity]),
            "outside": float(field.outside[quantity]),
            "relative_discrepancy": float(discrepancies[quantity] / (totals[quantity] or 1.0)),
        }
        for name, quantity in (("mass_g", MASS), ("energy_mj", ENERGY))
    }


def _result(field: Field, eligible: Bools) -> Document:
    energy_mj = field.inside[ENERGY]
    ineligible_share = ordered_total(energy_mj[~eligible]) / (ordered_total(energy_mj) or 1)
    return {
        "max_dose_gy": float(field.dose_gy[eligible].max()),
        "eligible_voxels": int(eligible.sum()),
        "eligible_energy_share": 1 - ineligible_share,
        "dose_sha256": array_sha256(field.dose_gy),
    }
