"""The independent reanalysis: against the archive, the paper, and archives that were altered."""

import ast
import importlib.util
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parents[2]
SCRIPT = ROOT / "validation/reanalysis.py"
PROTOCOL = json.loads((ROOT / "MANIFESTS/protocol.json").read_bytes())
SHIFTED_RECORD = "records/shifted/R001-S0001.json"

spec = importlib.util.spec_from_file_location("reanalysis", SCRIPT)
reanalysis = importlib.util.module_from_spec(spec)
spec.loader.exec_module(reanalysis)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    copy = tmp_path_factory.mktemp("archive")
    for folder in ("MANIFESTS", "records", "analyses", "validation/results"):
        shutil.copytree(ROOT / folder, copy / folder, copy_function=shutil.copyfile)
    return copy


@pytest.fixture
def borrow(archive):
    """Give the path of a file in the copy, and put the file back after the test."""
    names = []

    def path(name):
        names.append(name)
        return archive / name

    yield path
    for name in names:
        if (ROOT / name).exists():
            shutil.copyfile(ROOT / name, archive / name)
        else:
            (archive / name).unlink()


def alter(path, keys, change):
    record = holder = json.loads(path.read_bytes())
    *parents, last = keys.split(".")
    for key in parents:
        holder = holder[int(key) if isinstance(holder, list) else key]
    holder[last] = change(holder[last])
    path.write_text(json.dumps(record))


def first_release_at_level_8():
    table = pd.read_csv(ROOT / "analyses/primary_cases.csv")
    return table.query("level == 8 and covered == 1")["case_id"].iloc[0]


def test_agrees_with_the_archive_and_the_stored_result(tmp_path):
    run = subprocess.run(
        [sys.executable, "-B", SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert (run.returncode, run.stderr) == (0, ""), run.stdout
    assert "760 valid records" in run.stdout
    assert " 0 of " in run.stdout
    assert "is byte-identical" in run.stdout
    assert not list(tmp_path.iterdir())


def test_imports_nothing_of_the_project():
    imported = set()
    for node in ast.walk(ast.parse(SCRIPT.read_bytes())):
        if isinstance(node, ast.Import):
            imported |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add("." * node.level + (node.module or "").split(".")[0])
    assert imported - sys.stdlib_module_names == {"numpy", "pandas"}
    assert not imported & {"importlib", "runpy", "subprocess"}


@pytest.mark.parametrize(
    ("successes", "trials", "percent"),
    [
        (394, 400, 97.06),
        (388, 400, 95.18),
        (97, 99, 93.78),
        (90, 91, 94.89),
        (107, 109, 94.34),
        (100, 101, 95.39),
    ],
)
def test_the_papers_lower_limits(successes, trials, percent):
    assert round(100 * reanalysis.lower_limit(successes, trials, 0.95), 2) == percent


def test_the_papers_upper_limit():
    assert round(100 * reanalysis.upper_limit(0, 388, 0.95), 3) == 0.769


def test_the_papers_bootstrap_limit_to_within_one_case():
    # The paper gives the numbers of cases at each level, but not their order.
    upper = reanalysis.bootstrap_upper([0.125] * 190 + [1.0] * 210, PROTOCOL["gates"])
    assert upper == pytest.approx(0.619375, abs=0.876 / 400)


@pytest.mark.parametrize("trials", [1, 7, 120])
def test_limits_match_their_closed_forms(trials):
    assert reanalysis.lower_limit(trials, trials, 0.95) == round(0.05 ** (1 / trials), 9)
    assert reanalysis.lower_limit(1, trials, 0.95) == round(1 - 0.95 ** (1 / trials), 9)
    assert reanalysis.upper_limit(0, trials, 0.95) == round(1 - 0.05 ** (1 / trials), 9)


def test_limits_with_no_trials():
    assert (reanalysis.lower_limit(0, 0, 0.95), reanalysis.upper_limit(0, 0, 0.95)) == (0, 1)


@pytest.mark.parametrize(
    ("change", "failed"),
    [
        ({}, []),
        ({"valid": 399}, ["completeness"]),
        ({"coverage_lower": 0.899}, ["joint_coverage"]),
        ({"families": {"twist": {"coverage_lower": 0.799}}}, ["family_coverage"]),
        ({"violation_upper": 0.0251}, ["violations"]),
        ({"release_lower": 0.849}, ["release_rate"]),
        ({"mean_work": 0.751}, ["work"]),
        ({"work_upper": 0.85}, ["work"]),
        ({"conservation": 1.1e-12}, ["conservation"]),
    ],
)
def test_each_gate_turns_at_the_papers_threshold(change, failed):
    borderline = {"complete": True, "planned": 400, "valid": 400, "coverage_lower": 0.9}
    borderline |= {"families": {"twist": {"coverage_lower": 0.8}}, "violation_upper": 0.025}
    borderline |= {"release_lower": 0.85, "mean_work": 0.75, "work_upper": 0.849}
    judged = reanalysis.judge(borderline | {"conservation": 1e-12} | change, PROTOCOL["gates"])
    assert [gate for gate, passed in judged["gates"].items() if not passed] == failed
    assert judged["verdict"] == ("FAIL" if failed else "PASS")


@pytest.mark.parametrize(
    ("signals_gy", "errors_gy", "expected"),
    [
        ((3.0, 9.0), (1.5, 4.0), ["release", 8, 1, 0, 0.125]),  # ties pass
        ((3.0, 1.0), (1.6, 0.1), ["release", 8, 0, 1, 0.125]),
        ((4.0, 0.0), (1.9, 0.01), ["release", 16, 1, 0, 1.0]),  # covered by the floor
        ((4.0, 4.0), (0.1, 2.1), ["abstain", 16, 0, 0, 1.0]),
    ],
)
def test_decisions_worked_out_for_a_multiplier_of_a_half(signals_gy, errors_gy, expected):
    zero = dict.fromkeys(PROTOCOL["endpoints"], 0.0)
    levels = {
        level: {
            "inter_gy": zero,
            "replicate_gy": zero | {"max_abs": signal_gy},
            "error_gy": zero | {"max_abs": error_gy},
        }
        for level, signal_gy, error_gy in zip(("8", "16"), signals_gy, errors_gy, strict=True)
    }
    record = {"case_id": "A", "family": "twist", "levels": levels}
    table = reanalysis.decisions(reanalysis.measurements([record], PROTOCOL["settings"]), 0.5)
    assert table.loc["A", ["action", "level", "covered", "violation", "work"]].tolist() == expected


def test_names_a_changed_decision_and_a_slightly_changed_bound(archive, borrow, capsys):
    case_id = first_release_at_level_8()
    alter(borrow(f"records/primary/{case_id}.json"), "levels.8.inter_gy.max_abs", lambda _: 50.0)
    for signal in ("inter_gy", "replicate_gy"):
        alter(borrow(SHIFTED_RECORD), f"levels.16.{signal}.max_abs", lambda gy: gy * (1 + 1e-14))
    assert reanalysis.main([str(archive)]) == 1
    printed = capsys.readouterr().out
    assert f"primary_cases.csv {case_id} level: reanalysis 16, official 8" in printed
    assert "primary.json actions.8:" in printed
    assert "shifted_cases.csv R001-S0001 bound_16_max_abs_gy:" in printed


def test_notices_a_change_that_moves_no_statistic(archive, borrow, capsys):
    keys = "levels.8.structure_dose_gy.target_mean"
    alter(borrow(SHIFTED_RECORD), keys, lambda gy: math.nextafter(gy, math.inf))
    assert reanalysis.main([str(archive)]) == 1
    printed = capsys.readouterr().out
    assert " 0 of " in printed
    assert "NOT byte-identical" in printed


def test_a_missing_record_makes_the_study_incomplete(archive, borrow, tmp_path, capsys):
    borrow("records/primary/R001-P0007.json").unlink()
    assert reanalysis.main([str(archive), "--out", str(tmp_path / "new.json")]) == 1
    assert 'primary.json defects.missing: reanalysis ["R001-P0007"]' in capsys.readouterr().out
    result = json.loads((tmp_path / "new.json").read_bytes())
    analyses = result["details"]["analyses"]
    assert result["passed"] is False
    assert analyses["primary"]["verdict"] == "INCOMPLETE"
    assert analyses["shifted"]["covered"] is None


def test_sorts_defective_records_by_kind(archive, borrow):
    def record(number):
        return borrow(f"records/shifted/R001-S{number:04}.json")

    record(1).write_text('{"cut short')
    alter(record(2), "levels.8.error_gy.max_abs", lambda _: math.nan)
    alter(record(3), "levels.8.error_gy.max_abs", lambda _: True)
    alter(record(4), "case_sha256", lambda _: "0" * 64)
    alter(record(5), "reference.passed", lambda _: False)
    alter(record(6), "levels.16.evaluations", lambda count: count + 1)
    alter(record(7), "reference.screens.0.coarse_gy.max_abs", lambda _: 9.0)
    alter(record(7), "reference.screens.0.passed", lambda _: False)
    alter(record(7), "reference.screens", lambda old: [old[0], old[0] | {"points": 131072}])
    alter(record(7), "reference.passed", lambda _: False)
    record(999).write_text("{}")
    account, _ = reanalysis.take_stock(archive, "shifted", PROTOCOL)
    assert account["defects"] == {
        "missing": [],
        "malformed": [f"R001-S{number:04}" for number in range(1, 7)],
        "reference_failed": ["R001-S0007"],
        "unexpected": ["R001-S0999.json"],
    }
    assert (account["valid"], account["complete"]) == (113, False)


def test_names_rows_and_columns_that_one_table_lacks(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("case_id,score,extra\nC,1,1\nA,0.1,1\n")
    table = pd.DataFrame({"score": [0.1, 0.2]}, index=["A", "B"])
    assert list(reanalysis.table_differences(path, table)) == [
        "t.csv case_id: the official rows are repeated or out of id order",
        't.csv A extra: reanalysis "(absent)", official 1.0',
        "t.csv B case_id: only in the reanalysis",
        "t.csv C case_id: only in the official table",
    ]


@pytest.mark.parametrize("content", [None, b"", b"\xff\x00\x01", b"[]", b"{}"])
def test_unreadable_input_gets_one_message(archive, borrow, capsys, content):
    path = borrow("MANIFESTS/protocol.json")
    path.unlink()
    if content is not None:
        path.write_bytes(content)
    assert reanalysis.main([str(archive)]) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.count("\n") == 1
    assert "MANIFESTS" in printed.err


def test_never_writes_over_a_file(tmp_path, capsys):
    path = tmp_path / "mine.json"
    path.write_text("mine")
    assert reanalysis.main(["--out", str(path)]) == 2
    assert "new file" in capsys.readouterr().err
    assert path.read_text() == "mine"


def test_out_is_compared_with_the_stored_result_too(archive, borrow, tmp_path, capsys, monkeypatch):
    result = json.loads((ROOT / reanalysis.STORED).read_bytes())
    monkeypatch.setattr(reanalysis, "reanalyse", lambda _: result)
    assert reanalysis.main([str(archive), "--out", str(tmp_path / "same.json")]) == 0
    borrow(reanalysis.STORED).write_text("{}")
    assert reanalysis.main([str(archive), "--out", str(tmp_path / "other.json")]) == 1
    assert "NOT byte-identical" in capsys.readouterr().out


def test_inside_an_archive_it_writes_only_under_out(archive, tmp_path, capsys):
    (tmp_path / "link").symlink_to(archive / "records")
    for out in (archive / "new.json", archive / "out/../new.json", tmp_path / "link/new.json"):
        assert reanalysis.main(["--out", str(out)]) == 2
        assert "inside the archive" in capsys.readouterr().err
    assert reanalysis.objection_to(archive / "out/new.json", archive) is None


def test_litter_is_no_record(archive, borrow):
    for name in ("._R001-S0001.json", "R001-S0001.json:Zone.Identifier", ".DS_Store"):
        borrow(f"records/shifted/{name}").write_text("litter")
    assert reanalysis.take_stock(archive, "shifted", PROTOCOL)[0]["complete"]
