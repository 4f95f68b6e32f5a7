"""``comerc case``."""

import hashlib
import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

from comerc.audit.explanation import conclusions, table
from comerc.audit.single_case import planned_id
from comerc.cli import main
from comerc.tables.decided import decide_case
from comerc_frozen.stable import json_bytes
from support import ROOT

CASE = "R001-P0001"
RECORD = f"records/primary/{CASE}.json"


def case(*arguments):
    return CliRunner().invoke(main, ["case", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def archive(tmp_path):
    """All that the command reads."""
    root = tmp_path / "an archive"
    (root / "MANIFESTS/seals").mkdir(parents=True)
    for path in (RECORD, "analyses/calibration.json"):
        (root / path).parent.mkdir(parents=True)
        shutil.copyfile(ROOT / path, root / path)
    return root


def test_a_case_matches_and_its_saved_arrays_have_the_records_digests(archive, records):
    arrays, picture = archive / "out/case.npz", archive / "out/case.png"
    result = case(CASE, "--archive", archive, "--arrays", arrays, "--picture", picture)
    assert (result.exit_code, "\nMATCH" in result.stdout) == (0, True)
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert max(map(len, result.stdout.partition("MATCH")[0].splitlines())) <= 80

    record, saved = records["primary"][CASE], dict(np.load(arrays))
    assert (saved["format"], saved["format_version"]) == ("comerc-case-arrays", 1)
    parts = {"level_4": record["probe"], "reference": record["reference"]}
    for prefix, part in (parts | {f"level_{n}": record["levels"][n] for n in ("8", "16")}).items():
        for name, digest in part["sha256"].items():
            assert hashlib.sha256(saved[f"{prefix}_{name}"].tobytes()).hexdigest() == digest
    error_gy = (saved["level_8_dose_gy"] - saved["reference_dose_gy"])[saved["mask_eligible"]]
    assert abs(error_gy).max() == record["levels"]["8"]["error_gy"]["max_abs"]
    assert saved["source_mass_g"].sum() == pytest.approx(record["source"]["mass_g"])
    edges = [saved[f"target_{axis}_edges_mm"].size - 1 for axis in "xyz"]
    assert saved["reference_dose_gy"].shape == tuple(edges)


def test_an_altered_record_is_named_with_its_field(archive):
    record = json.loads((archive / RECORD).read_bytes())
    record["levels"]["16"]["error_gy"]["max_abs"] += 0.5
    (archive / RECORD).write_bytes(json_bytes(record))
    result = case(CASE, "--archive", archive)
    assert (result.exit_code, "MISMATCH" in result.stdout) == (1, True)
    assert "levels.16.error_gy.max_abs" in result.stdout and "differs by 0.5" in result.stdout


@pytest.mark.parametrize(
    ("content", "status", "words"),
    [
        (None, 2, "is missing"),
        ("{", 1, "is damaged"),
        ('{"root_seed": "x", "multiplier": null}', 1, "is damaged"),
        ('{"root_seed": "x", "multiplier": 0.5}', 2, "other frozen source"),
    ],
)
def test_an_unusable_calibration_is_refused(archive, content, status, words):
    path = archive / "analyses/calibration.json"
    path.unlink() if content is None else path.write_text(content)
    result = case(CASE, "--archive", archive)
    assert (result.exit_code, words in result.stderr) == (status, True)


@pytest.mark.parametrize("typed", [" r001-p0001 ", RECORD])
def test_an_id_may_be_in_lower_case_or_a_path(typed):
    assert planned_id(typed) == CASE


@pytest.mark.parametrize(
    ("typed", "nearest"),
    [
        ("R001-P0401", "R001-P0400, R001-P0399, R001-P0398"),
        ("s17", "R001-S0017, "),
        ("17", "R001-C0017, R001-P0017, R001-S0017"),
        ("R001-P012O", "R001-P0012, "),
        ("CM73-S0080", "R001-S0080, "),
        ("", "R001-C0001, "),
        ("9" * 5000, "R001-P0400, "),
    ],
    ids=lambda value: value[:12],
)
def test_an_unknown_id_gets_the_nearest_ones(typed, nearest):
    result = case(typed)
    assert (result.exit_code, f"Nearest ids: {nearest}" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("option", "name", "words"),
    [
        ("--arrays", "mine.npz", "add --overwrite"),
        ("--arrays", "an archive/records/new.npz", "inside the archive"),
        ("--picture", "new.bmp", "ends in .png or .pdf"),
    ],
)
def test_a_bad_output_is_refused_before_any_work(archive, tmp_path, option, name, words):
    (tmp_path / "mine.npz").write_text("mine")
    result = case(CASE, "--archive", archive, option, tmp_path / name)
    assert (result.exit_code, result.stdout, words in result.stderr) == (2, "", True)
    assert (tmp_path / "mine.npz").read_text() == "mine"


def by_hand(records, signals_gy, errors_gy):
    """With a multiplier of 0.5. Only the maximum error matters: the RMSEs are small."""
    record = json.loads(json.dumps(records["shifted"]["R001-S0001"]))
    for level, signal_gy, error_gy in zip(("8", "16"), signals_gy, errors_gy, strict=True):
        for kind, value in (("inter", signal_gy), ("replicate", 0.25), ("error", error_gy)):
            values = record["levels"][level][f"{kind}_gy"]
            values.update(dict.fromkeys(values, 0.01 if kind == "error" else 0.1), max_abs=value)
    decided = decide_case(record, 0.5)
    return conclusions(decided, 0.5), [" ".join(line.split()) for line in table(decided)]


def test_an_abstention_is_explained(records):
    lines, rows = by_hand(records, signals_gy=(8.0, 4.0), errors_gy=(2.0, 1.0))
    assert lines["Decision"].startswith("ABSTAIN. Level 8 fails on 1 of its bounds")
    assert lines["Decision"].endswith("(maximum error 2.0000 > 1.5 Gy).")
    assert lines["Hindsight"].endswith("level-16 field was in fact within tolerance")
    assert "Maximum error 8.0000 0.2500 8.0000 4.0000! 1.5000 2.0000!" in rows


def test_a_violating_release_is_explained(records):
    lines, rows = by_hand(records, signals_gy=(3.0, 1.0), errors_gy=(1.8, 0.1))
    assert (
        lines["Decision"] == "Release at level 8. At level 8 all four bounds are within tolerance."
    )
    assert lines["Score"] == "0.600000, driven by maximum error at level 8"
    assert lines["Coverage"].startswith("NOT covered") and lines["Hindsight"].startswith(
        "VIOLATION"
    )
    assert "guarantee does not apply" in lines["Note"]
    assert "Maximum error 3.0000 0.2500 3.0000 1.5000 1.5000 1.8000*!" in rows
    assert rows[5].startswith("Level 16 (not reached)")
