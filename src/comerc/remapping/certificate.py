"""The certificate: what went in, what was measured and what was decided.

It holds no time, thread count, folder or patient tag, so the same input gives the same bytes.
``certificate.schema.json`` beside this module describes it.
"""

from dataclasses import asdict, fields
from pathlib import Path

from comerc import __version__
from comerc.imaging.geometry import Geometry
from comerc.imaging.volume import Provenance
from comerc.remapping.case import Case
from comerc.remapping.dvh import StructureDose, coverage_warnings
from comerc.remapping.run import Check, Run
from comerc_frozen.endpoints import eligible_cells
from comerc_frozen.executor import Trial
from comerc_frozen.reference import Screen
from comerc_frozen.settings import PerEndpoint, Settings
from comerc_frozen.stable import Document, array_sha256, ordered_sum
from comerc_frozen.transport import ENERGY, MASS, Field, conservation_discrepancy

FORMAT, FORMAT_VERSION = "comerc-remap-certificate", 1
SCHEMA_PATH = Path(__file__).with_name("certificate.schema.json")
SCOPE = (
    "The bounds cover the sampling error of this remapping in the eligible voxels only. They say "
    "nothing of errors in the registration or the dose calculation, or of the grids' voxel size."
)


def certificate(case: Case, run: Run, structures: tuple[StructureDose, ...]) -> Document:
    """The document, for a release and an abstention alike."""
    released, last = run.released, run.trials[-1] if run.trials else None
    warnings = [*case.warnings, *run.warnings, *coverage_warnings(structures, bool(released))]
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "comerc_version": __version__,
        "action": "release" if released else "abstain",
        "level": last.level if last else None,
        "bounds_gy": last.bounds_gy._asdict() if last else None,
        "guarantee": run.guarantee.kind,
        "guarantee_statement": run.guarantee.statement,
        "multiplier": run.guarantee.multiplier,
        "multiplier_source": run.guarantee.source,
        "calibration": run.guarantee.calibration,
        "scope": SCOPE,
        "reasons": [
            asdict(reason) | {"position_lps_mm": _listed(reason.position_lps_mm)}
            for reason in run.reasons
        ],
        "warnings": warnings,
        "inputs": {role: input_document(one) for role, one in case.inputs.provenance.items()},
        "dose": _dose(case),
        "density": _density(case),
        "registration": _registration(case),
        "source_grid": grid_document(case.matter.geometry),
        "target_grid": grid_document(case.target),
        "settings": record_document(case.settings),
        "seed": int(case.options.seed or 0),
        "checks": case.measured,
        "levels": [record_document(trial) for trial in run.trials],
        "conservation": _conservation(case, run.last.estimate.mean) if run.last else None,
        "check": _check(run.check) if run.check else None,
        "result": _result(case.settings, released) if released else None,
        "structures": [
            {
                "name": one.name,
                "before": one.before.document() if one.before else None,
                "after": one.after.document() if one.after else None,
            }
            for one in structures
        ],
    }


def _listed(values: tuple[float, ...] | None) -> list[float] | None:
    return None if values is None else list(values)


def record_document(record: Settings | Trial | Screen) -> Document:
    """A frozen record's fields as JSON values, with endpoints by name."""

    def plain(value: object) -> object:
        if isinstance(value, PerEndpoint):
            return value._asdict()
        if isinstance(value, tuple):
            return list(value)
        return value if isinstance(value, int | float) else str(value)

    return {field.name: plain(getattr(record, field.name)) for field in fields(record)}


def grid_document(geometry: Geometry) -> Document:
    """A grid, with its axes in the order nearest to the patient's L, P and S."""
    return {
        "shape": list(geometry.grid.shape),
        "spacing_mm": geometry.spacing_mm.tolist(),
        "evenly_spaced": geometry.is_even,
        "first_centre_lps_mm": geometry.index_to_lps[:3, 3].round(6).tolist(),
        "axes_lps": geometry.rotation.T.round(9).tolist(),
    }


def input_document(provenance: Provenance) -> Document:
    """An input's name, without its folder, and its digest."""
    name = Path(provenance.name).absolute().name if provenance.files else provenance.name
    printable = name.encode("utf-8", "replace").decode()
    return {"name": printable, "files": len(provenance.files), "sha256": provenance.sha256}


def _dose(case: Case) -> Document:
    return {
        "type": case.inputs.dose_type,
        "scale_gy": float(case.options.dose_scale_gy or 1.0),
        "max_gy": float(case.matter.dose_gy.max()),
    }


def _density(case: Case) -> Document:
    curve = case.inputs.curve
    points = [list(point) for point in zip(curve.hu, curve.g_cm3, strict=True)] if curve else None
    return {"description": case.density_description, "curve_hu_g_cm3": points}


def _registration(case: Case) -> Document | None:
    registration = case.inputs.registration
    if registration is None:
        return None
    return {
        "kind": registration.kind,
        "direction": str(registration.direction),
        "spline_sampling_error_mm": registration.spline_error_mm,
    }


def _conservation(case: Case, field: Field) -> Document:
    discrepancy = conservation_discrepancy(case.problem, field)
    return {
        name: {
            "source": float(case.problem.totals[quantity]),
            "inside": float(field.inside_totals[quantity]),
            "outside": float(field.outside[quantity]),
            "relative_discrepancy": float(discrepancy[quantity]),
        }
        for name, quantity in (("mass_g", MASS), ("energy_mj", ENERGY))
    }


def _check(check: Check) -> Document:
    return {
        "reference_passed": check.screens[-1].passed,
        "screens": [record_document(screen) for screen in check.screens],
        "errors_gy": check.errors_gy._asdict(),
    }


def _result(settings: Settings, field: Field) -> Document:
    eligible = eligible_cells(field, settings)
    energy_mj = field.inside[ENERGY]
    return {
        "max_dose_gy": float(field.dose_gy[eligible].max()),
        "eligible_voxels": int(eligible.sum()),
        "eligible_energy_share": 1
        - ordered_sum(energy_mj[~eligible]) / (ordered_sum(energy_mj) or 1),
        "dose_sha256": array_sha256(field.dose_gy),
    }
