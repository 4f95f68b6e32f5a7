"""Verify a CoMERC study archive. Works offline, writes nothing and runs no other file of the tree.

    python VERIFY_PACKAGE.py [ROOT] [--json] [--expect-key SHA256:...] [--expect-digest HEX]

The checks, in order:

1. The manifest is readable and names only paths inside the tree.
2. Every listed file has its size and SHA-256; nothing is missing, extra or a link.
3. Four seals list exactly the files of their phases, and each lists the seal before it.
4. The study's key signed each seal, and a distributor's signature, if any, holds (cryptography).
5. The protocol, case manifests, records and analyses meet their schemas (jsonschema).
6. The records are exactly the planned cases, under the root seed that the source and protocol give.
7. The rank, multiplier, decisions and verdict follow from the records.

Exit status: 0 verified, 1 a check failed, 2 not everything could be checked.
"""

import os
import sys


def _keep_the_tree_off_the_import_path() -> None:
    """Python looks beside a script first, so a stray hashlib.py there would run as this one."""

    def within(path: str, folder: str) -> bool:
        return os.path.normcase(os.path.realpath(path) + os.sep).startswith(
            os.path.normcase(os.path.realpath(folder).rstrip(os.sep) + os.sep)
        )

    trees = [os.path.dirname(os.path.realpath(__file__)), *filter(os.path.isdir, sys.argv[1:])]
    library = os.path.dirname(os.__file__)
    sys.dont_write_bytecode = True
    sys.path[:] = [
        entry
        for entry in sys.path
        if within(entry, library)
        or (within(entry, sys.prefix) and os.path.basename(entry) == "site-packages")
        or not any(within(entry, tree) for tree in trees)
    ]


if __name__ == "__main__":
    if sys.hexversion < 0x030A0000:
        sys.stderr.write("Could not check: this verifier needs Python 3.10 or newer.\n")
        sys.exit(2)
    _keep_the_tree_off_the_import_path()

import argparse
import base64
import csv
import hashlib
import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

MANIFEST = "MANIFESTS/SHA256_MANIFEST.json"
DISTRIBUTOR_SIGNATURE = MANIFEST + ".sig"
PROTOCOL = "MANIFESTS/protocol.json"
SIGNERS = "MANIFESTS/seals/allowed_signers"
SEAL_NAMESPACE, PACKAGE_NAMESPACE = "comerc-seal", "comerc-package"
COHORTS = ("calibration", "primary", "shifted")
SEALS = {
    phase: f"MANIFESTS/seals/{number}-{phase}.sha256"
    for number, phase in enumerate(("lock", *COHORTS), start=1)
}
MAX_FILE_BYTES = 64 * 2**20
MAX_ENTRIES = 100_000

LITTER_ANYWHERE = {".git", ".DS_Store", "__MACOSX", "Thumbs.db"}
LITTER_ANYWHERE |= {"__pycache__", ".mypy_cache", ".ruff_cache", ".pytest_cache", ".hypothesis"}
LITTER_AT_TOP = {"out", ".venv", "venv"}  # and any other top-level folder with a pyvenv.cfg

_FRESH = "Get a fresh copy of the archive."
_DISTRUST = "Do not rely on this copy. Get the archive again from its source."
CAUSES = {
    "manifest": ("The manifest cannot be used", _FRESH),
    "unsafe-path": ("Manifest paths that leave the tree or are not portable", _DISTRUST),
    "link": (
        "Links or special files",
        "The archive holds none. Remove them, or copy it with cp -RL.",
    ),
    "missing": ("Missing files", _FRESH),
    "unreadable": ("Files that cannot be read", "Give yourself read permission, or copy it again."),
    "crlf": (
        "Line endings converted to CRLF",
        "Clone with 'git -c core.autocrlf=false clone', or unpack without text conversion.",
    ),
    "changed": (
        "Changed files",
        f"{_FRESH} If you edited unsealed files on purpose, run scripts/refresh_manifest.py.",
    ),
    "extra": ("Files that are not in the manifest", "Remove them, or move them under out/."),
    "seal": ("Sealed files do not match their seals", _DISTRUST),
    "signature": ("Signatures that do not hold", _DISTRUST),
    "schema": ("Documents that do not meet their schema", _DISTRUST),
    "cases": ("The records are not exactly the planned cases", _DISTRUST),
    "analysis": ("Results that do not follow from the records", _DISTRUST),
    "expectation": (
        "Not the archive that you expected",
        "Check the value that you gave. If it is right, do not rely on this copy.",
    ),
}
# What reading a damaged document can raise.
DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


@dataclass
class Report:
    """Everything that was found. ``--json`` prints these fields and ``integrity``."""

    root: str
    study_id: str | None = None
    package_digest: str | None = None
    key_fingerprint: str | None = None
    distributor_fingerprint: str | None = None
    signatures_checked: bool = False
    sealed_files: int = 0
    hashed_only_files: int = 0
    records: int = 0
    verdict: str | None = None  # derived from the records
    stated_verdict: str | None = None
    results: dict[str, Any] = field(default_factory=dict)
    problems: list[dict[str, str]] = field(default_factory=list)
    not_checked: list[str] = field(default_factory=list)
    litter: list[str] = field(default_factory=list)

    def fail(self, cause: str, path: str, detail: str = "") -> None:
        """Note one problem."""
        remedy = CAUSES[cause][1]
        self.problems.append({"cause": cause, "path": path, "detail": detail, "remedy": remedy})

    def failed(self, *causes: str) -> set[str]:
        """The paths with a problem of one of these causes."""
        return {problem["path"] for problem in self.problems if problem["cause"] in causes}

    @property
    def exit_status(self) -> int:
        """0 verified, 1 a check failed, 2 not everything could be checked."""
        return 1 if self.problems else 2 if self.not_checked else 0

    @property
    def integrity(self) -> str:
        """The state of the package, which says nothing of the study's verdict."""
        return ("VERIFIED", "FAILED", "NOT FULLY CHECKED")[self.exit_status]


def sha256(content: bytes) -> str:
    """The digest in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def parse_json(content: bytes) -> Any:
    """Strict JSON: no repeated key, no NaN and no infinity."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(members := dict(pairs)) != len(pairs):
            raise ValueError("a key appears twice")
        return members

    def finite(text: str) -> float:
        if not math.isfinite(number := float(text)):
            raise ValueError(f"{text} is not a finite number")
        return number

    return json.loads(
        content.decode(), object_pairs_hook=unique, parse_constant=finite, parse_float=finite
    )


# ---- Files -------------------------------------------------------------------------------------


def is_portable(path: str) -> bool:
    """A relative ASCII path that cannot leave the tree on any system."""
    return all(re.fullmatch(r"[\w.+-]*[\w+-]", part, re.ASCII) for part in path.split("/"))


def _is_litter(entry: os.DirEntry[str], at_top: bool) -> bool:
    if entry.name in LITTER_ANYWHERE:
        return True
    environment = at_top and os.path.isfile(os.path.join(entry.path, "pyvenv.cfg"))
    return environment or (at_top and entry.name in LITTER_AT_TOP and entry.is_dir())


def walk(root: Path, report: Report, listed: Sequence[str] = (), folder: str = "") -> Iterator[str]:
    """The regular files of the tree. Links fail; litter is noted unless it hides a listed file."""
    try:
        entries = sorted(os.scandir(root / folder), key=lambda entry: entry.name)
    except OSError as error:
        report.fail("unreadable", folder or ".", str(error.strerror))
        return
    for entry in entries:
        path = folder + entry.name
        if entry.is_symlink() or not (entry.is_dir() or entry.is_file()):
            report.fail("link", path)
        elif _is_litter(entry, not folder) and not any(
            f"{name}/".startswith(f"{path}/") for name in listed
        ):
            report.litter.append(path)
        elif entry.is_dir():
            yield from walk(root, report, listed, path + "/")
        else:
            yield path


def _read(root: Path, path: str, report: Report) -> bytes | None:
    try:
        if (root / path).stat().st_size <= MAX_FILE_BYTES:
            return (root / path).read_bytes()
        report.fail("changed", path, f"larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    except OSError as error:
        report.fail("unreadable", path, str(error.strerror))
    return None


def _read_manifest(root: Path, report: Report) -> dict[str, dict[str, Any]] | None:
    path = root / MANIFEST
    for folder, name in ((root, "."), (path.parent, "MANIFESTS/")):
        if os.path.isdir(folder) and not os.access(folder, os.R_OK | os.X_OK):
            report.fail("unreadable", name, "Permission denied")
            return None
    if os.path.islink(path) or os.path.islink(path.parent) or not os.path.isfile(path):
        report.fail("manifest", MANIFEST, "missing or a link. Is this the archive's top folder?")
        return None
    if (content := _read(root, MANIFEST, report)) is None:
        return None
    report.package_digest = sha256(content)
    if b"\r\n" in content:
        report.fail("crlf", MANIFEST)
    try:
        manifest = parse_json(content)
        if (manifest["format"], manifest["format_version"]) != ("comerc-manifest", 1):
            raise ValueError("not a manifest of format version 1")
        files: dict[str, dict[str, Any]] = manifest["files"]
        if len(files) > MAX_ENTRIES:
            raise ValueError(f"more than {MAX_ENTRIES:,} entries")
        for name, entry in files.items():
            if type(entry["size"]) is not int or not re.fullmatch("[0-9a-f]{64}", entry["sha256"]):
                raise ValueError(f"the entry for {name} is malformed")
    except DAMAGE as error:
        report.fail("manifest", MANIFEST, f"damaged ({type(error).__name__}: {error})")
        return None
    for name in [name for name in files if not is_portable(name)]:
        report.fail("unsafe-path", name)
        del files[name]
    return files


def check_files(root: Path, report: Report, only: Sequence[str]) -> dict[str, bytes] | None:
    """Checks 1 and 2. Returns the content of the listed files, each read once, for the rest."""
    if (manifest := _read_manifest(root, report)) is None:
        return None
    if only:
        manifest = {path: entry for path, entry in manifest.items() if path.startswith(tuple(only))}
    contents = {}
    for path in walk(root, report, list(manifest)):
        if path not in manifest and path not in (MANIFEST, DISTRIBUTOR_SIGNATURE):
            report.fail("extra", path)
        elif (content := _read(root, path, report)) is not None:
            contents[path] = content
    excused = tuple(
        f"{path.rstrip('/')}/" for path in report.failed("link", "unreadable", "changed")
    )
    for path, entry in manifest.items():
        if (content := contents.get(path)) is None:
            if not f"{path}/".startswith(excused):
                report.fail("missing", path)
        elif (len(content), sha256(content)) != (entry["size"], entry["sha256"]):
            if (
                sha256(unconverted := content.replace(b"\r\n", b"\n"))
                == entry["sha256"]
                != sha256(content)
            ):
                report.fail("crlf", path)
                contents[path] = unconverted  # so that one cause is not reported as many
            elif len(content) != entry["size"]:
                report.fail("changed", path, f"{len(content):,} bytes, not {entry['size']:,}")
            else:
                report.fail("changed", path, "same size, other content")
    return contents


# ---- Seals and signatures ----------------------------------------------------------------------


def sealing_phase(path: str) -> str | None:
    """The phase whose seal must list this path; None for a file that is only hashed."""
    if path.startswith(("source_frozen/", "MANIFESTS/cases/", "MANIFESTS/schemas/")):
        return "lock"
    if path in (PROTOCOL, SIGNERS):
        return "lock"
    for earlier, cohort in zip(SEALS, COHORTS, strict=False):
        own = (f"analyses/{cohort}.json", f"analyses/{cohort}_cases.csv")
        chain = (SEALS[earlier], SEALS[earlier] + ".sig")
        if path.startswith(f"records/{cohort}/") or path in own + chain:
            return cohort
    return None


def check_seals(contents: dict[str, bytes], phases: Sequence[str], report: Report) -> None:
    """Check 3. A file already reported as missing or changed is not reported twice."""
    reported = report.failed("missing", "changed", "unreadable", "link")
    for phase in phases:
        seal = SEALS[phase]
        lines = contents.get(seal, b"").decode(errors="replace").splitlines()
        matches = [re.fullmatch(r"([0-9a-f]{64})  (\S+)", line) for line in lines]
        if not matches or not all(matches):
            report.fail("seal", seal, "absent, or not a list in sha256sum format")
            continue
        sealed = {match[2]: match[1] for match in matches if match}
        report.sealed_files += len(sealed)
        belonging = {path for path in contents if sealing_phase(path) == phase}
        for path in sorted((belonging | set(sealed)) - reported):
            if path not in sealed:
                report.fail("seal", path, f"not listed in {seal}")
            elif path not in belonging:
                report.fail("seal", path, f"listed in {seal}, but absent or of another phase")
            elif sha256(contents[path]) != sealed[path]:
                report.fail("seal", path, f"differs from {seal}")


def ssh_strings(*parts: bytes) -> bytes:
    """Byte strings in SSH's wire format, each after its length."""
    return b"".join(len(part).to_bytes(4, "big") + part for part in parts)


def _split_ssh_strings(blob: bytes) -> list[bytes]:
    parts = []
    while blob:
        end = 4 + int.from_bytes(blob[:4], "big")
        if end > len(blob):
            raise ValueError("cut short")
        parts.append(blob[4:end])
        blob = blob[end:]
    return parts


def signed_bytes(message: bytes, namespace: str, algorithm: str = "sha512") -> bytes:
    """What an SSHSIG signature covers (OpenSSH's PROTOCOL.sshsig)."""
    digest = hashlib.new(algorithm, message).digest()
    return b"SSHSIG" + ssh_strings(namespace.encode(), b"", algorithm.encode(), digest)


def fingerprint(public_key: bytes) -> str:
    """A wire-format public key's fingerprint, as ``ssh-keygen -l`` prints it."""
    return "SHA256:" + base64.b64encode(hashlib.sha256(public_key).digest()).decode().rstrip("=")


def signer_of(message: bytes, armoured: bytes, namespace: str) -> str:
    """The fingerprint of the Ed25519 key that signed; ValueError if the signature does not hold."""
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    first, *lines, last = armoured.splitlines()
    blob = base64.b64decode(b"".join(lines), validate=True)
    armour = (b"-----BEGIN SSH SIGNATURE-----", b"-----END SSH SIGNATURE-----")
    if (first, last) != armour or not blob.startswith(b"SSHSIG\0\0\0\1"):
        raise ValueError("not an SSH signature")
    public_key, purpose, _, algorithm, signature = _split_ssh_strings(blob[10:])
    (key_type, *key), (_, *signed) = _split_ssh_strings(public_key), _split_ssh_strings(signature)
    if key_type != b"ssh-ed25519" or algorithm not in (b"sha256", b"sha512"):
        raise ValueError("not made with an Ed25519 key")
    if purpose != namespace.encode():
        raise ValueError(f"not made in the namespace {namespace}")
    try:
        covered = signed_bytes(message, namespace, algorithm.decode())
        Ed25519PublicKey.from_public_bytes(key[0]).verify(signed[0], covered)
    except InvalidSignature:
        raise ValueError("does not match the signed file") from None
    return fingerprint(public_key)


def check_signatures(contents: dict[str, bytes], phases: Sequence[str], report: Report) -> None:
    """Check 4."""
    signer = re.fullmatch(
        rb'study namespaces="comerc-seal" ssh-ed25519 ([A-Za-z0-9+/]{68})\n',
        contents.get(SIGNERS, b""),
    )
    if signer:
        report.key_fingerprint = fingerprint(base64.b64decode(signer[1]))
    else:
        report.fail("signature", SIGNERS, "does not hold exactly the study's Ed25519 key")
    signed = [(SEALS[phase], SEAL_NAMESPACE) for phase in phases]
    signed += [(MANIFEST, PACKAGE_NAMESPACE)] if DISTRIBUTOR_SIGNATURE in contents else []
    try:
        import cryptography.hazmat.primitives.asymmetric.ed25519  # noqa: F401
    except ImportError:
        report.not_checked.append("Signatures: run 'python -m pip install cryptography' to check.")
        return
    for path, namespace in signed:
        try:
            key = signer_of(contents[path], contents[path + ".sig"], namespace)
        except KeyError:
            report.fail("signature", path + ".sig", "absent, or the signed file is")
        except DAMAGE as error:
            report.fail("signature", path + ".sig", str(error))
        else:
            if path == MANIFEST:
                report.distributor_fingerprint = key
            elif key != report.key_fingerprint:
                report.fail("signature", path + ".sig", f"made with another key, {key}")
    report.signatures_checked = True


# ---- Documents ---------------------------------------------------------------------------------


def _schema_name(path: str) -> str | None:
    if path.startswith("records/"):
        return "record"
    if path.startswith("MANIFESTS/cases/"):
        return "cases"
    analyses = {f"analyses/{cohort}.json": f"{cohort}-analysis" for cohort in COHORTS}
    return {PROTOCOL: "protocol", **analyses}.get(path)


def check_schemas(contents: dict[str, bytes], report: Report) -> dict[str, Any]:
    """Check 5. Returns the documents that parsed and, as far as can be told, are valid."""
    try:
        from jsonschema import Draft202012Validator
        from referencing import Registry
    except ImportError:
        report.not_checked.append("Schemas: run 'python -m pip install -U jsonschema' to check.")
        validating = False
    else:
        validating = True
    documents, validators = {}, {}
    for path, content in contents.items():
        if (name := _schema_name(path)) is None:
            continue
        schema_path = f"MANIFESTS/schemas/{name}.schema.json"
        try:
            document = parse_json(content)
        except DAMAGE as error:
            report.fail("schema", path, f"not valid JSON ({error})")
            continue
        fault = None
        try:
            if validating and schema_path not in report.failed("schema", "changed", "missing"):
                if name not in validators:  # with an empty registry, no $ref is ever fetched
                    schema = parse_json(contents[schema_path])
                    validators[name] = Draft202012Validator(schema, registry=Registry())
                fault = next(validators[name].iter_errors(document), None)
        except Exception as error:  # a damaged schema can make the library raise anything
            report.fail("schema", schema_path, f"cannot be applied ({type(error).__name__})")
        if fault is None:
            documents[path] = document
        else:
            report.fail("schema", path, f"{fault.json_path}: {fault.message[:120]}")
    return documents


def root_seed_of(contents: dict[str, bytes]) -> str:
    """The digest of the protocol and the frozen source, from which every formal case follows."""
    paths = [path for path in contents if re.fullmatch(r"source_frozen/[^/]+/[^/]+\.py", path)]
    listing = "".join(f"{sha256(contents[path])}  {path}\n" for path in sorted([PROTOCOL, *paths]))
    return sha256(listing.encode())


def check_cases(
    cohort: str, contents: dict[str, bytes], documents: dict[str, Any], report: Report
) -> list[Any] | None:
    """Check 6. Returns the cohort's records in order, or None if it is incomplete."""
    planned = documents[PROTOCOL]["cohorts"][cohort]["case_ids"]
    manifest_path = f"MANIFESTS/cases/{cohort}.json"
    manifest = documents[manifest_path]
    if [entry["case_id"] for entry in manifest["cases"]] != planned:
        report.fail("cases", manifest_path, "lists other cases than the protocol")
    if manifest["root_seed"] != root_seed_of(contents):
        report.fail("cases", manifest_path, "its root seed is not that of this source and protocol")
    entries = {f"records/{cohort}/{entry['case_id']}.json": entry for entry in manifest["cases"]}
    present = {*contents, *report.failed("extra")}
    unplanned = {path for path in present if path.startswith(f"records/{cohort}/")} - set(entries)
    faults = dict.fromkeys(sorted(unplanned), "not a planned case")
    for path, entry in entries.items():
        stored = (json.dumps(entry, indent=1, sort_keys=True) + "\n").encode()
        expected = {"case_id": entry["case_id"], "family": entry["family"], "cohort": cohort}
        expected |= {"root_seed": manifest["root_seed"], "case_sha256": sha256(stored)}
        if (record := documents.get(path)) is None:
            faults[path] = "planned, but absent or malformed"
        elif wrong := [name for name, value in expected.items() if record[name] != value]:
            faults[path] = f"differs from the case manifest in {', '.join(wrong)}"
        elif not _reference_passed(record, documents[PROTOCOL]["settings"]):
            faults[path] = "its reference failed the screens"
    for path, fault in faults.items():
        report.fail("cases", path, fault)
    report.records += len(entries.keys() - faults.keys())
    return None if faults else [documents[path] for path in entries]


def _reference_passed(record: Any, settings: Any) -> bool:
    screen = record["reference"]["screens"][-1]
    return record["reference"]["passed"] is True and all(
        screen[f"{kind}_gy"][endpoint] <= limit_gy
        for kind in ("replicate", "coarse")
        for endpoint, limit_gy in settings[f"reference_{kind}_limits_gy"].items()
    )


# ---- The study, derived again ------------------------------------------------------------------


class Decision(NamedTuple):
    """The columns of a case table that state a decision."""

    action: str
    level: int
    covered: int
    violation: int


def _comparisons(record: Any, settings: Any, level: int) -> list[tuple[float, float, float]]:
    """Error, floored signal and tolerance of each endpoint."""
    values = record["levels"][str(level)]
    return [
        (
            values["error_gy"][name],
            max(values["inter_gy"][name], values["replicate_gy"][name], floor_gy),
            settings["tolerances_gy"][name],
        )
        for name, floor_gy in settings["floors_gy"].items()
    ]


def _decide(record: Any, settings: Any, multiplier: float) -> Decision:
    levels = {level: _comparisons(record, settings, level) for level in settings["levels"]}
    covered = all(e <= multiplier * d for rows in levels.values() for e, d, _ in rows)
    for level, rows in levels.items():
        if all(multiplier * d <= tolerance for _, d, tolerance in rows):
            return Decision("release", level, covered, any(e > limit for e, _, limit in rows))
    return Decision("abstain", max(levels), covered, False)


def _lower_limit_reaches(events: int, trials: int, floor: float, confidence: float) -> bool:
    """A Clopper-Pearson lower limit reaches p if, at p, so many events would be rare."""
    tail = math.fsum(
        math.comb(trials, k) * floor**k * (1 - floor) ** (trials - k)
        for k in range(events, trials + 1)
    )
    return tail <= 1 - confidence


def _gates(records: list[Any], decisions: list[Decision], totals: Any, protocol: Any) -> Any:
    limits, cases, released = protocol["gates"], len(records), totals["released"]

    def reaches(events: int, trials: int, floor: float) -> bool:
        return _lower_limit_reaches(events, trials, floor, limits["confidence"])

    families = [
        [
            each.covered
            for each, record in zip(decisions, records, strict=True)
            if record["family"] == name
        ]
        for name in protocol["cohorts"]["primary"]["ranges"]["families"]
    ]
    safe = released - totals["violations"]
    return {
        "completeness": True,
        "joint_coverage": reaches(totals["covered"], cases, limits["joint_coverage_lower_min"]),
        "family_coverage": all(
            reaches(sum(each), len(each), limits["family_coverage_lower_min"]) for each in families
        ),
        "violations": reaches(safe, released, 1 - limits["violation_upper_max"]),
        "release_rate": reaches(released, cases, limits["release_lower_min"]),
        "work": totals["mean_work"] <= limits["mean_work_max"]
        and totals["work_upper"] < limits["work_upper_below"],
        "conservation": all(
            max(record["conservation"].values()) <= limits["conservation_max"] for record in records
        ),
    }


def _derive_multiplier(records: list[Any], settings: Any) -> dict[str, Any]:
    scores = sorted(
        max(
            e / d for level in settings["levels"] for e, d, _ in _comparisons(each, settings, level)
        )
        for each in records
    )
    rank = math.ceil((len(scores) + 1) * (1 - Fraction(settings["miscoverage"])))
    return {"rank": rank, "multiplier": scores[rank - 1]}


def _derive_totals(decisions: list[Decision], settings: Any) -> dict[str, Any]:
    full_points = len(decisions) * settings["levels"][-1] ** 3
    return {
        "cases": len(decisions),
        "covered": sum(each.covered for each in decisions),
        "released": sum(each.action == "release" for each in decisions),
        "violations": sum(each.violation for each in decisions),
        "mean_work": sum(each.level**3 for each in decisions) / full_points,
    }


def _check_case_table(
    path: str, content: bytes, derived: dict[str, Decision], report: Report
) -> None:
    stated = {
        row["case_id"]: (row["action"], *(int(row[name]) for name in Decision._fields[1:]))
        for row in csv.DictReader(content.decode().splitlines())
    }
    if wrong := sorted(key for key in {*stated, *derived} if stated.get(key) != derived.get(key)):
        report.fail("analysis", path, f"the records give another decision for {', '.join(wrong)}")


def check_analysis(
    cohort: str,
    records: list[Any],
    contents: dict[str, bytes],
    documents: dict[str, Any],
    report: Report,
) -> None:
    """Check 7, with none of the frozen code. The bootstrap limit is left to the reproduction."""
    path, settings = f"analyses/{cohort}.json", documents[PROTOCOL]["settings"]
    stated = documents[path]
    if cohort == "calibration":
        derived = _derive_multiplier(records, settings)
    else:
        multiplier = report.results["calibration"]["multiplier"]
        decisions = [_decide(record, settings, multiplier) for record in records]
        derived = _derive_totals(decisions, settings) | {"multiplier": multiplier}
        table = f"analyses/{cohort}_cases.csv"
        by_id = {each["case_id"]: made for each, made in zip(records, decisions, strict=True)}
        _check_case_table(table, contents[table], by_id, report)
        if cohort == "primary":
            totals = derived | {"work_upper": stated["work_upper"]}
            derived["gates"] = _gates(records, decisions, totals, documents[PROTOCOL])
            report.verdict = derived["verdict"] = (
                "PASS" if all(derived["gates"].values()) else "FAIL"
            )
    report.results[cohort] = derived
    for name, value in derived.items():
        if stated[name] != value:
            report.fail("analysis", path, f"{name} is {stated[name]}, but the records give {value}")


def check_study(contents: dict[str, bytes], report: Report) -> None:
    """Checks 5 to 7. A defect in one phase leaves the later ones underived."""
    documents = check_schemas(contents, report)
    for path in contents:
        if path.startswith("records/") and sealing_phase(path) is None:
            report.fail("cases", path, "in no cohort")
    complete = True
    for cohort in COHORTS:
        try:
            report.study_id = documents[PROTOCOL]["study_id"]
            report.stated_verdict = documents.get("analyses/primary.json", {}).get("verdict")
            if (records := check_cases(cohort, contents, documents, report)) is None:
                complete = False
                report.verdict = report.verdict or "INCOMPLETE"
            elif complete:
                check_analysis(cohort, records, contents, documents, report)
        except (*DAMAGE, csv.Error) as error:
            detail = f"cannot be derived again from damaged files ({type(error).__name__}: {error})"
            if isinstance(error, KeyError) and sealing_phase(str(error.args[0])):
                report.fail("analysis", error.args[0], "needed, but absent or malformed")
            else:
                report.fail("analysis", f"analyses/{cohort}.json", detail)
            return


# ---- The whole ---------------------------------------------------------------------------------


def verify(
    root: Path,
    *,
    expect_key: str | None = None,
    expect_digest: str | None = None,
    expect_distributor: str | None = None,
    only: Sequence[str] = (),
) -> Report:
    """Make every check. ``only`` names the path prefixes of a copy that holds just the study."""
    report = Report(root=str(root))
    if not os.path.isdir(root):
        cause = f"{root} is not a folder that you can reach"
        report.not_checked.append(f"Anything: {cause}. Name the unpacked archive.")
        return report
    if (contents := check_files(root, report, only)) is not None:
        check_seals(contents, list(SEALS), report)
        check_signatures(contents, list(SEALS), report)
        check_study(contents, report)
        report.sealed_files += 2 * (SEALS["shifted"] in contents)  # the last seal and its signature
        listed = contents.keys() - {MANIFEST, DISTRIBUTOR_SIGNATURE}
        report.hashed_only_files = max(0, len(listed) - report.sealed_files)
    expectations = [
        (SIGNERS, expect_key, report.key_fingerprint),
        (MANIFEST, expect_digest and expect_digest.lower(), report.package_digest),
    ]
    if report.signatures_checked:
        expectations.append(
            (DISTRIBUTOR_SIGNATURE, expect_distributor, report.distributor_fingerprint)
        )
    for path, expected, found in expectations:
        if expected is not None and expected.strip() != found:
            report.fail("expectation", path, f"expected {expected}, found {found or 'none'}")
    return report


def _verdict_line(report: Report) -> str:
    if report.verdict is None:
        return "not derived"
    if report.verdict != report.stated_verdict:
        return f"{report.verdict} from these records; the archive states {report.stated_verdict}"
    primary = report.results.get("primary")
    counts = "covered {covered}/{cases}, released {released}, violations {violations}"
    return report.verdict + (f" ({counts.format(**primary)})" if primary else "")


def _printable(line: str) -> str:
    """With control characters escaped, so that a file's name cannot move the cursor."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in line)


def describe(report: Report) -> str:
    """The report as text: problems by cause, then the summary."""
    lines = []
    for cause, (title, remedy) in CAUSES.items():
        if problems := [problem for problem in report.problems if problem["cause"] == cause]:
            lines.append(f"{title} ({len(problems)}):")
            lines += [f"  {each['path']}: {each['detail']}".rstrip(": ") for each in problems]
            lines += [f"  Remedy: {remedy}", ""]
    if report.litter:
        more = f" and {len(report.litter) - 6} more" if len(report.litter) > 6 else ""
        lines.append(f"Ignored as litter: {', '.join(report.litter[:6])}{more}")
    lines += [f"Not checked. {what}" for what in report.not_checked]
    signed = "signed" if report.signatures_checked else "signatures NOT checked"
    faulty = report.failed(*CAUSES.keys() - {"expectation"})
    if any(sealing_phase(path) or path.startswith("MANIFESTS/seals/") for path in faulty):
        signed = "NOT confirmed (see above)"
    summary = {
        "Archive": report.root,
        "Study": report.study_id and f"{report.study_id}, {report.records} valid records",
        "Package digest": report.package_digest,
        "Study key": report.key_fingerprint,
        "Sealed": report.sealed_files
        and f"{report.sealed_files} files, {signed}: frozen source, protocol, schemas, cases, "
        "records, official analyses",
        "Only hashed": report.hashed_only_files
        and f"{report.hashed_only_files} files: tools, tests, docs, tables, validations",
        "Distributor key": report.distributor_fingerprint
        and f"{report.distributor_fingerprint} signed the manifest, and so every file",
        "Study verdict": _verdict_line(report),
        "Package integrity": report.integrity,
    }
    lines += [f"{name + ':':<19}{value}" for name, value in summary.items() if value]
    if report.exit_status == 0:
        lines.append("A key inside the archive shows only that the archive agrees with itself.")
        lines.append("Compare its fingerprint with one from elsewhere (--expect-key).")
    return "\n".join(map(_printable, lines))


def as_json(report: Report) -> str:
    """The report for programs."""
    opening = {"format": "comerc-verification", "format_version": 1, "integrity": report.integrity}
    return json.dumps(opening | asdict(report), indent=1)


def _show(text: str) -> int:
    """Print, escaping what the terminal cannot show. Returns an exit status if that fails."""
    encoding = getattr(sys.stdout, "encoding", None) or "ascii"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit
        if isinstance(error, BrokenPipeError):
            return 141  # as a shell reports a closed pipe
        print(f"The report cannot be written ({error.strerror}).", file=sys.stderr)
        return 2
    return 0


def main() -> int:
    """Verify the archive named on the command line, or the one that holds this file."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("root", nargs="?", type=Path, default=Path(__file__).resolve().parent)
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument("--expect-key", metavar="SHA256:...", help="the study key's fingerprint")
    parser.add_argument("--expect-digest", metavar="HEX", help="the SHA-256 of the manifest")
    parser.add_argument(
        "--expect-distributor", metavar="SHA256:...", help="who signed the manifest"
    )
    options = vars(parser.parse_args())
    render = as_json if options.pop("json") else describe
    try:
        report = verify(**options)
        return _show(render(report)) or report.exit_status
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
