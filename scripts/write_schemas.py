"""Write MANIFESTS/schemas. They are sealed, so this serves only a new study's lock.

Every object is closed and every field required. Definitions are written out in place, not
referenced, because that validates several times as fast.
"""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "src"), str(ROOT / "source_frozen")]

from comerc.files import write_atomically
from comerc_frozen.generator import QUANTITIES
from comerc_frozen.phantoms import DENSITIES_G_CM3, DOSE_SHARES
from comerc_frozen.protocol import COHORTS, FORMAT_VERSION, SETTINGS, STUDY_ID, protocol_document
from comerc_frozen.settings import ENDPOINTS
from comerc_frozen.stable import Document, json_bytes

NUMBER = {"type": "number"}
AMOUNT = {"type": "number", "minimum": 0}
POSITIVE = {"type": "number", "exclusiveMinimum": 0}
SHARE = {"type": "number", "minimum": 0, "maximum": 1}
COUNT = {"type": "integer", "minimum": 0}
SOME = {"type": "integer", "minimum": 1}
FLAG = {"type": "boolean"}
NULL = {"type": "null"}
DIGEST = {"type": "string", "pattern": "^[0-9a-f]{64}$"}
CASE_ID = {"type": "string", "pattern": "^R001-[CPSX][0-9]{4}$"}
FAMILY = {"enum": sorted({name for plan in COHORTS.values() for name in plan.ranges.families})}
LEVELS = [str(level) for level in SETTINGS.levels]


def closed(**fields: Document) -> Document:
    """An object with exactly these fields."""
    return {
        "type": "object",
        "properties": fields,
        "required": sorted(fields),
        "additionalProperties": False,
    }


def each(names: list[str] | tuple[str, ...], schema: Document) -> Document:
    """An object with exactly these fields, all of one kind."""
    return closed(**dict.fromkeys(names, schema))


def array(items: Document, least: int, most: int) -> Document:
    """A list of bounded length."""
    return {"type": "array", "items": items, "minItems": least, "maxItems": most}


def noted(schema: Document, description: str) -> Document:
    """The schema with a description."""
    return schema | {"description": description}


def header(name: str) -> Document:
    """The fields with which every stored document identifies itself."""
    return {
        "format": {"const": f"comerc-{name}"},
        "format_version": {"const": FORMAT_VERSION},
        "study_id": {"const": STUDY_ID},
        "root_seed": DIGEST,
    }


def record_schema() -> Document:
    """One file of records/."""
    doses = each(ENDPOINTS, AMOUNT)
    totals = each(QUANTITIES, AMOUNT)
    arrays = [*QUANTITIES, "dose_gy"]
    estimate_digests = each([*arrays, "replicate_a", "replicate_b"], DIGEST)
    field = {
        "inside": noted(totals, "Totals on the target grid."),
        "outside": noted(totals, "Totals that left the target grid."),
        "structure_dose_gy": noted(
            each(["target_d95", "target_mean", "organ_mean", "organ_d2"], AMOUNT),
            "Mass-weighted structure-dose summaries.",
        ),
    }
    level = closed(
        **field,
        evaluations=noted(SOME, "Points evaluated by both replicates up to this level."),
        error_gy=noted(doses, "The level's average field against the reference."),
        inter_gy=noted(doses, "The previous level's average against this level's."),
        replicate_gy=noted(doses, "Replicate A against replicate B."),
        sha256=estimate_digests,
    )
    screen = closed(
        points=noted(SOME, "Points a source cell in each fine replicate."),
        replicate_gy=noted(doses, "Fine A against the average of fine A and fine B."),
        coarse_gy=noted(doses, "Coarse A against fine A."),
        passed=FLAG,
    )
    return closed(
        **header("record"),
        case_id=CASE_ID,
        case_sha256=noted(DIGEST, "Of the case's manifest entry, in its stored form."),
        cohort={"enum": list(COHORTS)},
        family=FAMILY,
        cells=noted(
            each(
                ["source_active", "target", "eligible", "high_gradient", "density_gradient"], SOME
            ),
            "Numbers of cells. The three masks are the reference's.",
        ),
        source=noted(totals, "Totals on the source grid."),
        probe=closed(evaluations=SOME, sha256=estimate_digests),
        levels=each(LEVELS, level),
        reference=closed(
            **field,
            passed=noted(FLAG, "Whether the last screen passed."),
            screens=noted(array(screen, 1, 2), "Two if the reference was escalated."),
            fallback=each(["high_gradient", "density_gradient"], FLAG),
            sha256=each(arrays, DIGEST),
        ),
        conservation=noted(each(["mass", "energy"], AMOUNT), "Largest relative discrepancy."),
    )


def cases_schema() -> Document:
    """One file of MANIFESTS/cases."""
    triple = array(NUMBER, 3, 3)
    grid = closed(lower_mm=triple, spacing_mm=array(POSITIVE, 3, 3), shape=array(SOME, 3, 3))
    stages: dict[str, Document] = {
        "affine": {"matrix": array(triple, 3, 3)},
        "coupled_sine": dict.fromkeys(
            ["amplitudes_mm", "wavenumbers_rad_per_mm", "phases_rad"], triple
        ),
        "radial_bump": {"centre_mm": triple, "width_mm": POSITIVE, "peak_mm": NUMBER},
        "twist": {"axis": {"enum": [0, 1, 2]}, "rate_rad_per_mm": NUMBER},
    }
    stage = {
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"enum": list(stages)}},
        "allOf": [
            {"if": {"properties": {"kind": {"const": kind}}}, "then": closed(kind={}, **fields)}
            for kind, fields in stages.items()
        ],
    }
    entry = closed(
        case_id=CASE_ID,
        seed=DIGEST,
        family=FAMILY,
        density={"enum": list(DENSITIES_G_CM3)},
        dose={"enum": list(DOSE_SHARES)},
        phase=SHARE,
        source=grid,
        target=grid,
        deformation=closed(stages=array(stage, 1, 2), offset_mm=triple),
        draws=noted(SOME, "Deformations drawn until one met the Jacobian floor."),
        least_jacobian=each(["draw", "check"], POSITIVE),
    )
    entry["properties"]["max_level"] = {"enum": list(SETTINGS.levels)}  # scaling cases alone
    return closed(
        **header("cases"),
        name={"enum": [*COHORTS, "executor", "scaling"]},
        cases=array(entry, 1, max(plan.cases for plan in COHORTS.values())),
    )


def audit_fields(cohort: str) -> Document:
    """The fields that open every analysis."""
    names = {"type": "array", "items": {"type": "string"}}
    return header(f"{cohort}-analysis") | {
        "cohort": {"const": cohort},
        "planned": {"const": COHORTS[cohort].cases},
        "valid": COUNT,
        "defects": each(["missing", "malformed", "unexpected", "reference_failed"], names),
        "complete": FLAG,
        "reference_escalations": COUNT,
        "multiplier": {"type": ["number", "null"], "minimum": 0},
    }


def evaluation_schema(cohort: str) -> Document:
    """analyses/primary.json or analyses/shifted.json."""
    rates = dict.fromkeys(["cases", "covered", "released", "violations"], COUNT)
    rates |= dict.fromkeys(["coverage_lower", "release_lower", "violation_upper"], SHARE)
    complete = audit_fields(cohort) | rates
    complete |= {
        "actions": each([*LEVELS, "abstain"], COUNT),
        "families": each(COHORTS[cohort].ranges.families, closed(**rates)),
        "mean_work": SHARE,
        "work_upper": SHARE,
        "conservation": AMOUNT,
    }
    incomplete = audit_fields(cohort)
    incomplete |= dict.fromkeys(["covered", "released", "violations", "mean_work"], NULL)
    if cohort == "primary":
        gates = ["completeness", "joint_coverage", "family_coverage", "violations"]
        complete["gates"] = each([*gates, "release_rate", "work", "conservation"], FLAG)
        complete["verdict"] = {"enum": ["PASS", "FAIL"]}
        incomplete["verdict"] = {"const": "INCOMPLETE"}
    return {
        "if": {"properties": {"complete": {"const": True}}},
        "then": closed(**complete),
        "else": closed(**incomplete),
    }


def shape_of(value: object) -> Document:
    """A closed schema of the value's own fields and types."""
    if isinstance(value, dict):
        return closed(**{name: shape_of(item) for name, item in value.items()})
    if isinstance(value, list | tuple):
        return {"type": "array", "items": shape_of(value[0]) if value else {"type": "object"}}
    return {"type": "string" if isinstance(value, str) else "number"}


def main() -> None:
    """Write every schema; refuse to replace one."""
    calibration = closed(**audit_fields("calibration"), miscoverage={"type": "string"}, rank=SOME)
    schemas = {
        "protocol": shape_of(protocol_document()),
        "cases": cases_schema(),
        "record": record_schema(),
        "calibration-analysis": calibration,
        "primary-analysis": evaluation_schema("primary"),
        "shifted-analysis": evaluation_schema("shifted"),
    }
    for name, schema in schemas.items():
        opening = {
            "$schema": "https://json-schema.org/draft/2020-12/schema",
            "title": f"comerc-{name}, format version {FORMAT_VERSION}",
        }
        path = ROOT / "MANIFESTS" / "schemas" / f"{name}.schema.json"
        write_atomically(path, json_bytes(opening | schema))


if __name__ == "__main__":
    main()
