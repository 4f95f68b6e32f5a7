"""Derive the study's statistics afresh from its records and compare them with the official ones.

Written from the paper, the protocol and the schemas alone; it shares no code with the study.
Only integers and correctly rounded float operations reach the result, so its bytes are the same
on every machine, and numbers are compared for equality, with no tolerance.

Exit status: 0 agreement, 1 disagreement, 2 unreadable input.
"""

import argparse
import hashlib
import io
import json
import math
import os
import re
import sys
from bisect import bisect_left
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Json = dict[str, Any]
Derived = dict[str, tuple[Json, pd.DataFrame | None]]  # cohort: its analysis and its case table

COHORTS = ("calibration", "primary", "shifted")
STORED = "validation/results/reanalysis.json"
MAX_FILE_BYTES = 16 * 2**20
LIMIT_STEPS = 10**9  # the protocol rounds confidence limits to nine decimals
SHOWN_DISAGREEMENTS = 40
ABSENT = "(absent)"


class InputError(Exception):
    """A file that the reanalysis needs cannot be used."""


def read_bytes(path: Path) -> bytes:
    """Read an ordinary file of at most MAX_FILE_BYTES."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than {MAX_FILE_BYTES >> 20} MiB")
    return path.read_bytes()


def read_json(path: Path) -> Json:
    """Read a file that holds one JSON object."""
    try:
        value = json.loads(read_bytes(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not JSON ({error})") from error
    if not isinstance(value, dict):
        raise InputError(f"{path}: not a JSON object")
    return value


def stored_form(value: object) -> bytes:
    """Serialise as the archive does: sorted keys, one-space indent, a final newline."""
    return (json.dumps(value, indent=1, sort_keys=True) + "\n").encode()


def digest(value: object) -> str:
    """Hash a JSON value, whatever the layout of the file that it came from."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def same(left: object, right: object) -> bool:
    """Test equality without letting True stand for 1."""
    return left == right and isinstance(left, bool) == isinstance(right, bool)


def conforms(value: Any, schema: Json) -> bool:
    """Apply the part of JSON Schema that the record schema uses. Numbers must be finite."""
    match schema.get("type"), value:
        case None, _:
            return any(same(value, choice) for choice in schema.get("enum") or [schema["const"]])
        case "object", dict():
            fields = schema["properties"]
            return set(schema["required"]) <= value.keys() <= fields.keys() and all(
                conforms(item, fields[key]) for key, item in value.items()
            )
        case "array", list():
            return schema["minItems"] <= len(value) <= schema["maxItems"] and all(
                conforms(item, schema["items"]) for item in value
            )
        case "string", str():
            return re.fullmatch(schema["pattern"], value) is not None
        case kind, bool():
            return bool(kind == "boolean")
        case ("number", float() | int()) | ("integer", int()):
            return bool(schema["minimum"] <= value <= sys.float_info.max)
    return False


def is_consistent(record: Json, case: Json, manifest: Json, settings: Json) -> bool:
    """Check a record against its locked case, and its flags and counts against its numbers."""
    screens = record["reference"]["screens"]
    outcomes = [
        all(
            screen[f"{kind}_gy"][endpoint] <= limit_gy
            for kind in ("coarse", "replicate")
            for endpoint, limit_gy in settings[f"reference_{kind}_limits_gy"].items()
        )
        for screen in screens
    ]
    points = [settings["reference_points"] * factor for factor in ([1] if outcomes[0] else [1, 2])]
    return bool(
        (record["case_id"], record["family"]) == (case["case_id"], case["family"])
        and (record["cohort"], record["root_seed"]) == (manifest["name"], manifest["root_seed"])
        and record["case_sha256"] == hashlib.sha256(stored_form(case)).hexdigest()
        and [screen["points"] for screen in screens] == points
        and [screen["passed"] for screen in screens] == outcomes
        and record["reference"]["passed"] == outcomes[-1]
        and min(record["source"]["mass_g"], record["source"]["energy_mj"]) > 0
        and all(
            entry["evaluations"] == 2 * record["cells"]["source_active"] * int(level) ** 3
            for level, entry in record["levels"].items()
        )
    )


def take_stock(root: Path, cohort: str, protocol: Json) -> tuple[Json, list[Json]]:
    """Return a cohort's account of completeness, and its valid records in id order."""
    schema = read_json(root / "MANIFESTS/schemas/record.schema.json")
    manifest = read_json(root / f"MANIFESTS/cases/{cohort}.json")
    cases = {case["case_id"]: case for case in manifest["cases"]}
    planned = {f"{name}.json": name for name in sorted(protocol["cohorts"][cohort]["case_ids"])}
    folder = root / "records" / cohort
    # Only a visible JSON file can be taken for a record. Other strays are the verifier's matter.
    present = {path.name for path in folder.glob("[!.]*.json")}
    defects: Json = {"missing": [], "malformed": [], "reference_failed": []}
    defects["unexpected"] = sorted(present - planned.keys())
    valid = []
    for name, case_id in planned.items():
        try:
            record = read_json(folder / name)
        except InputError:
            defects["malformed" if name in present else "missing"].append(case_id)
            continue
        if not conforms(record, schema) or not is_consistent(
            record, cases[case_id], manifest, protocol["settings"]
        ):
            defects["malformed"].append(case_id)
        elif not record["reference"]["passed"]:
            defects["reference_failed"].append(case_id)
        else:
            valid.append(record)
    return {
        "format": f"comerc-{cohort}-analysis",
        "format_version": 1,
        "study_id": protocol["study_id"],
        "root_seed": manifest["root_seed"],
        "cohort": cohort,
        "planned": len(planned),
        "valid": len(valid),
        "defects": defects,
        "complete": not any(defects.values()),
        "reference_escalations": sum(len(r["reference"]["screens"]) > 1 for r in valid),
    }, valid


def lower_steps(successes: int, trials: int, confidence: float) -> int:
    """Return the one-sided Clopper-Pearson lower limit, to the nearest 1 / LIMIT_STEPS.

    The limit is the p at which P(X >= successes) reaches 1 - confidence. Bisecting over the
    midpoints between steps, with the tail summed in integers, rounds it exactly.
    """
    whole = 2 * LIMIT_STEPS
    threshold = (1 - Fraction(str(confidence))) * whole**trials

    def limit_is_below_midpoint(step: int) -> bool:
        hit = 2 * step + 1
        tail, misses = 0, 1
        for count in range(trials, successes - 1, -1):  # Horner's rule in `hit`
            tail = tail * hit + math.comb(trials, count) * misses
            misses *= whole - hit
        return bool(tail * hit**successes > threshold)

    return bisect_left(range(LIMIT_STEPS), True, key=limit_is_below_midpoint)


def lower_limit(successes: int, trials: int, confidence: float) -> float:
    """Return the one-sided lower confidence limit of a rate; 0 with no trials."""
    return lower_steps(successes, trials, confidence) / LIMIT_STEPS


def upper_limit(events: int, trials: int, confidence: float) -> float:
    """Return the one-sided upper confidence limit of a rate; 1 with no trials."""
    return (LIMIT_STEPS - lower_steps(trials - events, trials, confidence)) / LIMIT_STEPS


def bootstrap_upper(work: list[float], gates: Json) -> float:
    """Return the percentile limit of mean work. Sums of eighths are exact in any order."""
    stream, values, size = np.random.PCG64(gates["bootstrap_seed"]), np.array(work), len(work)
    totals = []
    for _ in range(gates["bootstrap_resamples"]):
        uniform = (stream.random_raw(size) >> np.uint64(11)) * 2.0**-53
        totals.append(float(values[(size * uniform).astype(np.int64)].sum()))
    rank = math.ceil(Fraction(str(gates["confidence"])) * len(totals))
    return sorted(totals)[rank - 1] / size


def measurements(records: list[Json], settings: Json) -> pd.DataFrame:
    """Return one row for each case, level and endpoint."""
    frame = pd.DataFrame(
        {"case_id": record["case_id"], "family": record["family"], "level": level}
        | {"endpoint": endpoint, "floor_gy": floor_gy}
        | {"tolerance_gy": settings["tolerances_gy"][endpoint]}
        | {
            key: float(record["levels"][str(level)][key][endpoint])
            for key in ("error_gy", "inter_gy", "replicate_gy")
        }
        for record in records
        for level in settings["levels"]
        for endpoint, floor_gy in settings["floors_gy"].items()
    )
    frame["scale_gy"] = frame[["inter_gy", "replicate_gy", "floor_gy"]].max(axis="columns")
    frame["ratio"] = frame["error_gy"] / frame["scale_gy"]
    return frame


def scores(frame: pd.DataFrame) -> pd.DataFrame:
    """Return each case's family and score, indexed by case id."""
    return frame.groupby("case_id").agg(family=("family", "first"), score=("ratio", "max"))


def decisions(frame: pd.DataFrame, multiplier: float) -> pd.DataFrame:
    """Return the case table of a cohort that is run under the frozen multiplier."""
    frame = frame.assign(bound_gy=multiplier * frame["scale_gy"])
    frame["qualifies"] = frame["bound_gy"] <= frame["tolerance_gy"]  # false for an infinite bound
    frame["covered"] = frame["error_gy"] <= frame["bound_gy"]
    frame["accurate"] = frame["error_gy"] <= frame["tolerance_gy"]
    frame["column"] = "bound_" + frame["level"].astype(str) + "_" + frame["endpoint"] + "_gy"
    levels = frame.groupby(["case_id", "level"])[["qualifies", "accurate"]].all().reset_index()
    top = frame["level"].max()
    stop = levels[levels["qualifies"] | (levels["level"] == top)].groupby("case_id").first()
    table = scores(frame).assign(
        action=stop["qualifies"].map({True: "release", False: "abstain"}),
        level=stop["level"],
        covered=frame.groupby("case_id")["covered"].all().astype(int),
        violation=(stop["qualifies"] & ~stop["accurate"]).astype(int),
        work=stop["level"] ** 3 / top**3,
    )
    return table.join(frame.pivot(index="case_id", columns="column", values="bound_gy"))


def rates(table: pd.DataFrame, confidence: float) -> Json:
    """Count coverage, releases and violations, each with its confidence limit."""
    covered, violations = int(table["covered"].sum()), int(table["violation"].sum())
    released = int((table["action"] == "release").sum())
    return {
        "cases": len(table),
        "covered": covered,
        "coverage_lower": lower_limit(covered, len(table), confidence),
        "released": released,
        "release_lower": lower_limit(released, len(table), confidence),
        "violations": violations,
        "violation_upper": upper_limit(violations, released, confidence),
    }


def conservation_gaps(record: Json) -> Iterator[float]:
    """Yield the gaps that a record states, then those that its stored totals imply."""
    yield from record["conservation"].values()
    for field in (*record["levels"].values(), record["reference"]):
        for key in ("mass_g", "energy_mj"):
            source = record["source"][key]
            yield abs(field["inside"][key] + field["outside"][key] - source) / source


def outcomes(table: pd.DataFrame, records: list[Json], cohort: str, protocol: Json) -> Json:
    """Summarise a complete cohort."""
    confidence, work = protocol["gates"]["confidence"], table["work"].tolist()
    stops = table["level"].astype(str).where(table["action"] == "release", "abstain")
    actions = [*map(str, protocol["settings"]["levels"]), "abstain"]
    return rates(table, confidence) | {
        "actions": {action: int((stops == action).sum()) for action in actions},
        "families": {
            family: rates(table[table["family"] == family], confidence)
            for family in protocol["cohorts"][cohort]["ranges"]["families"]
        },
        "mean_work": math.fsum(work) / len(work),
        "work_upper": bootstrap_upper(work, protocol["gates"]),
        "conservation": max(gap for record in records for gap in conservation_gaps(record)),
    }


def judge(primary: Json, limits: Json) -> Json:
    """Apply the seven gates and give the verdict."""
    if not primary["complete"]:
        return {"verdict": "INCOMPLETE"}
    weakest = min(family["coverage_lower"] for family in primary["families"].values())
    gates = {
        "completeness": primary["valid"] == primary["planned"],
        "joint_coverage": primary["coverage_lower"] >= limits["joint_coverage_lower_min"],
        "family_coverage": weakest >= limits["family_coverage_lower_min"],
        "violations": primary["violation_upper"] <= limits["violation_upper_max"],
        "release_rate": primary["release_lower"] >= limits["release_lower_min"],
        "work": primary["mean_work"] <= limits["mean_work_max"]
        and primary["work_upper"] < limits["work_upper_below"],
        "conservation": primary["conservation"] <= limits["conservation_max"],
    }
    return {"gates": gates, "verdict": "PASS" if all(gates.values()) else "FAIL"}


def derive(root: Path) -> tuple[Derived, Json]:
    """Analyse the three cohorts without reading analyses/. Also return the records' digests."""
    protocol = read_json(root / "MANIFESTS/protocol.json")
    settings = protocol["settings"]
    derived: Derived = {}
    digests, complete, multiplier = {}, True, math.nan
    for cohort in COHORTS:
        analysis, records = take_stock(root, cohort, protocol)
        complete = analysis["complete"] = complete and analysis["complete"]
        table = None
        if cohort == "calibration":
            rank = math.ceil((analysis["planned"] + 1) * (1 - Fraction(settings["miscoverage"])))
            analysis |= {"rank": rank, "miscoverage": settings["miscoverage"]}
            if complete:
                table = scores(measurements(records, settings))
                multiplier = sorted(table["score"].tolist())[rank - 1]
        elif complete:
            table = decisions(measurements(records, settings), multiplier)
            analysis |= outcomes(table, records, cohort, protocol)
        else:
            analysis |= dict.fromkeys(("covered", "released", "violations", "mean_work"))
        if cohort == "primary":
            analysis |= judge(analysis, protocol["gates"])
        analysis["multiplier"] = None if math.isnan(multiplier) else multiplier
        derived[cohort], digests[cohort] = (analysis, table), digest(records)
    return derived, digests


def flatten(value: Json, prefix: str = "") -> Json:
    """Key the leaves of nested objects by their dotted paths."""
    leaves: Json = {}
    for key, item in value.items():
        nested = isinstance(item, dict) and item
        leaves |= flatten(item, f"{prefix}{key}.") if nested else {f"{prefix}{key}": item}
    return leaves


def differences(place: str, ours: Json, theirs: Json) -> Iterator[str]:
    """Name every field that the two sides do not hold alike."""
    for field in sorted(ours.keys() | theirs.keys()):
        left, right = ours.get(field, ABSENT), theirs.get(field, ABSENT)
        if not same(left, right):
            yield f"{place} {field}: reanalysis {json.dumps(left)}, official {json.dumps(right)}"


def cell_value(text: str) -> float | str:
    """Read a cell as a number where it is one. Python's parser is exact; pandas' is not."""
    try:
        return float(text)
    except ValueError:
        return text


def table_differences(path: Path, table: pd.DataFrame) -> Iterator[str]:
    """Compare a case table with the official one, cell by cell."""
    try:
        cells = pd.read_csv(io.BytesIO(read_bytes(path)), header=None, dtype=str, na_filter=False)
    except ValueError as error:
        raise InputError(f"{path}: not a UTF-8 CSV table ({str(error).strip()})") from error
    header, *rows = cells.to_numpy().tolist()
    if header[0] != "case_id" or len(set(header)) < len(header):
        raise InputError(f"{path}: the columns must be distinct and start with case_id")
    official = {
        row[0]: dict(zip(header[1:], map(cell_value, row[1:]), strict=True)) for row in rows
    }
    if [row[0] for row in rows] != sorted(official):
        yield f"{path.name} case_id: the official rows are repeated or out of id order"
    ours: Json = {str(case_id): row for case_id, row in table.to_dict("index").items()}
    for case_id in sorted(ours.keys() | official.keys()):
        if case_id in ours and case_id in official:
            yield from differences(f"{path.name} {case_id}", ours[case_id], official[case_id])
        else:
            side = "reanalysis" if case_id in ours else "official table"
            yield f"{path.name} {case_id} case_id: only in the {side}"


def compare(root: Path, derived: Derived) -> tuple[list[str], int]:
    """Return the disagreements with analyses/, those of cases first, and the values compared."""
    of_cases: list[str] = []
    of_cohorts: list[str] = []
    compared = 0
    for cohort, (analysis, table) in derived.items():
        ours, theirs = flatten(analysis), flatten(read_json(root / f"analyses/{cohort}.json"))
        if ours["complete"] != theirs.get("complete", ours["complete"]):
            # One side has no rates, which "complete" says; listing each would bury the cause.
            ours = {field: value for field, value in ours.items() if field in theirs}
            theirs = {field: theirs[field] for field in ours}
        elif table is not None:
            of_cases += table_differences(root / f"analyses/{cohort}_cases.csv", table)
            compared += table.size
        of_cohorts += differences(f"{cohort}.json", ours, theirs)
        compared += len(ours)
    return of_cases + of_cohorts, compared


def reanalyse(root: Path) -> Json:
    """Derive, compare, and return the result in the form in which it is stored."""
    try:
        derived, digests = derive(root)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{root / 'MANIFESTS'}: not in the locked form ({error!r})") from error
    disagreements, compared = compare(root, derived)
    analyses = {cohort: analysis for cohort, (analysis, _) in derived.items()}
    valid = sum(analysis["valid"] for analysis in analyses.values())
    return {
        "format": "comerc-validation-reanalysis",
        "format_version": 1,
        "title": "Independent reanalysis",
        "command": "sh scripts/python.sh validation/reanalysis.py",
        "passed": not disagreements,
        "summary": f"Separately written code derives the verdict {analyses['primary']['verdict']} "
        f"from {valid} valid records. Compared exactly with the official analyses, "
        f"{len(disagreements)} of {compared:,} values differ.",
        "details": {
            "analyses": analyses,
            "disagreements": disagreements,
            "values_compared": compared,
            "valid_records_sha256": digests,  # shows even a change that moves no statistic
        },
    }


def report(root: Path, out: Path | None) -> int:
    """Print the outcome, write it to any `out`, and check it against the stored result."""
    result = reanalyse(root)
    content, disagreements = stored_form(result), result["details"]["disagreements"]
    print(result["summary"], *disagreements[:SHOWN_DISAGREEMENTS], sep="\n")
    if len(disagreements) > SHOWN_DISAGREEMENTS:
        print(f"... and {len(disagreements) - SHOWN_DISAGREEMENTS} more; --out FILE lists all.")
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("xb") as file:
            file.write(content)
        print(f"Wrote {out}.")
    if not (root / STORED).exists():
        print(f"There is no {STORED} for the result to be identical to; --out FILE writes one.")
        return 1
    if read_bytes(root / STORED) == content:
        print(f"The result is byte-identical to {STORED}.")
        return int(not result["passed"])
    print(f"The result is NOT byte-identical to {STORED}; write it with --out FILE and diff them.")
    return 1


def objection_to(out: Path, root: Path) -> str | None:
    """Why `out` must not be written: it exists, or would be a stray file in an archive."""
    if os.path.lexists(out):
        return f"{out}: give --out a new file."
    place = Path(os.path.realpath(out))
    for folder in place.parents:
        if folder == Path(os.path.realpath(root)) or os.path.lexists(folder / "MANIFESTS/seals"):
            if place.parent.is_relative_to(folder / "out"):
                return None
            return f"{out}: lies inside the archive {folder}. Write outside it, or under its out/."
    return None


def main(argv: list[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    here = Path(__file__).resolve().parents[1]
    parser.add_argument(
        "root", metavar="ROOT", nargs="?", type=Path, default=here, help="default: this archive"
    )
    parser.add_argument("--out", metavar="FILE", type=Path, help="write the result to a new file")
    args = parser.parse_args(argv)
    if args.out is None or not (message := objection_to(args.out, args.root)):
        try:
            return report(args.root, args.out)
        except InputError as error:
            message = f"{error}. Give the root of an intact archive, or restore the file."
        except OSError as error:
            message = f"{error.filename}: {error.strerror}. Check the path and its permissions."
    print(f"error: {message}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
