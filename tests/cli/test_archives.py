"""Which archive a command takes, and the warning for an output inside one."""

import pytest
from click.testing import CliRunner

from comerc.cli import COMMANDS, main
from comerc.cli.archives import OUTPUT, archive_to_use
from support import ROOT


def invoke(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def lay(root, *paths):
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).touch()


@pytest.mark.parametrize("above", ["downloads", "another/out"])
def test_above_a_download_nothing_is_verified(above, tmp_path, monkeypatch):
    lay(tmp_path, "another/MANIFESTS/seals/x", f"{above}/COMERC-R001/MANIFESTS/seals/x")
    monkeypatch.chdir(tmp_path / above)
    result = invoke("verify")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "Archives in this folder: COMERC-R001." in result.stderr


@pytest.mark.parametrize(
    "left", [["source_frozen/comerc_frozen/x"], ["VERIFY_PACKAGE.py", "records/x"]]
)
@pytest.mark.parametrize("folder", [".", "docs"])
def test_an_archive_that_lost_its_manifests_fails(left, folder, tmp_path, monkeypatch):
    lay(tmp_path, "docs/x", *left)
    monkeypatch.chdir(tmp_path / folder)
    result = invoke("verify")
    assert (result.exit_code, "manifest cannot be used" in result.stdout) == (1, True)
    assert archive_to_use(None) == tmp_path


def test_another_command_announces_the_installed_copy(tmp_path, monkeypatch, capsys):
    lay(tmp_path, "VERIFY_PACKAGE.py")
    monkeypatch.chdir(tmp_path)
    assert archive_to_use(None) == ROOT
    assert f"installed copy of the study is used: {ROOT}" in capsys.readouterr().err
    assert (archive_to_use(tmp_path), capsys.readouterr().err) == (tmp_path, "")


@pytest.mark.parametrize(
    "command", ["example", "remap --out", "accumulate --out", "calibrate --work"]
)
@pytest.mark.parametrize(
    ("out", "warned"), [("taken", True), ("out/../taken", True), ("out/x", False), ("../x", False)]
)
def test_an_output_inside_an_archive_is_warned_of(command, out, warned, tmp_path, monkeypatch):
    lay(tmp_path, "archive/MANIFESTS/seals/x", "archive/taken", "archive/out/x", "x")
    monkeypatch.chdir(tmp_path / "archive")
    assert invoke(*command.split(), out).stderr.count("will fail verification") == warned


@pytest.mark.parametrize("name", COMMANDS)
def test_every_output_option_warns(name):
    for parameter in main.get_command(None, name).params:
        assert parameter.type is OUTPUT or not {"--out", "--work"} & set(parameter.opts)
