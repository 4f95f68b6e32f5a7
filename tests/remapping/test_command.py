"""``comerc remap`` and ``comerc example`` as a user meets them."""

import csv
import errno
import hashlib
import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk  # noqa: N813
from click.testing import CliRunner

from comerc.cli import main
from comerc.formats.sources import read_dose
from comerc.remapping import outputs
from formats import builders as b
from support import comerc, needs, run

pytestmark = pytest.mark.usefixtures("unit_multiplier")

STRICT = ("--spacing", 3, "--tolerance", "max_abs=0.0001")


@pytest.fixture
def remap(tmp_path, monkeypatch):
    """Runs in this process, in a folder that holds d.nrrd."""
    monkeypatch.chdir(tmp_path)
    b.write(sitk.DICOMOrient(b.image(b.ramp), "RAI"), "d.nrrd")

    def invoke(*more):
        usual = {"--dose": "d.nrrd", "--uniform-density": 1, "--prescription": 30, "--out": "out"}
        words = [word for pair in usual.items() if pair[0] not in more for word in pair]
        arguments = ["remap", *map(str, [*words, *more])]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    return invoke


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example") / "a case"
    printed = shlex.split(comerc("example", folder).stdout)
    assert printed[:2] == ["comerc", "remap"]
    return folder, comerc(*printed[1:])


def test_the_example_is_released_without_a_warning_and_with_a_proof(example):
    folder, process = example
    assert process.returncode == 0, process.stderr
    assert "Warning" not in process.stderr
    files = contents(folder / "result")
    certificate = json.loads(files.pop("certificate.json"))
    page = files.pop("report.html").decode()
    assert (certificate["action"], certificate["guarantee"]) == ("release", "proved")
    assert "guarantee: proved" in process.stdout
    for words in ("guarantee: proved", "Nothing is proved of the registration", "Proved bound"):
        assert words in page
    check = json.loads(files["registration_check.json"])
    assert [part["status"] for part in check["parts"]] == ["no mismatch found"]
    images = {"dose.dcm", "mass.mha", "eligible.mha", "bound.mha"}
    tables = {f"structure{end}.csv" for end in ("s", "_figures", "_curves")}
    assert set(files) == images | tables | {"registration_check.json"}
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    assert certificate["outputs"] == digests
    dose_digest = hashlib.sha256((folder / "dose.dcm").read_bytes()).hexdigest()
    assert certificate["inputs"]["dose"]["sha256"] == dose_digest
    assert len(re.findall('<img src="data:image/png;base64,', page)) == page.count("<img") > 0
    assert not re.search("https?://|<script[^>]* src", page)
    assert str(folder.parent) not in page + json.dumps(certificate)


def test_the_examples_dose_follows_its_tumour_into_the_targets_frame(example):
    folder, _ = example
    heights_mm = []
    for path in (folder / "dose.dcm", folder / "result/dose.dcm"):
        dose = read_dose(path, None)
        heights_mm.append(b.all_centres(dose)[dose.values > 58][:, 2].mean())
    assert heights_mm[1] - heights_mm[0] == pytest.approx(8, abs=1.5)
    written, target = map(pydicom.dcmread, (path, folder / "ct_exhale/slice_01.dcm"))
    for keyword in ("FrameOfReferenceUID", "ImagePositionPatient", "PixelSpacing", "PatientID"):
        assert written[keyword].value == target[keyword].value
    assert written.SpatialTransformOfDose == "NON_RIGID"
    used = written.ReferencedSpatialRegistrationSequence[0].ReferencedSOPInstanceUID
    assert used == pydicom.dcmread(folder / "registration.dcm").SOPInstanceUID


@needs("dciodvfy")
def test_the_examples_dicom_files_are_valid(example):
    folder, _ = example
    for path in (
        *folder.glob("*.dcm"),
        folder / "ct_inhale/slice_01.dcm",
        folder / "result/dose.dcm",
    ):
        verdict = run("dciodvfy", path)
        assert (verdict.returncode, "Error" in verdict.stderr) == (0, False), verdict.stderr


def test_the_example_overwrites_nothing(example):
    refusal = CliRunner().invoke(main, ["example", str(example[0])])
    assert refusal.exit_code == 2
    assert "not an empty folder" in refusal.stderr


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("flags", "dose", "mass"),
    [
        ((), "dose.nrrd", "mass.nrrd"),
        (("--format", "mha"), "dose.mha", "mass.mha"),
        (("--format", "nifti"), "dose.nii.gz", "mass.nii.gz"),
        (("--format", "dicom"), "dose.dcm", "mass.mha"),
    ],
)
def test_each_format_holds_the_dose_in_its_place_with_the_same_bytes_every_time(
    remap, flags, dose, mass
):
    assert remap(*flags, "--threads", 1).exit_code == 0
    written = read_dose(Path("out", dose), None)
    np.testing.assert_allclose(written.values, b.ramp(b.all_centres(written)), atol=3e-4)
    masses = read_dose(Path("out", mass), None)
    np.testing.assert_allclose(masses.values, 0.024)
    np.testing.assert_allclose(
        masses.geometry.stored_header()[1], written.geometry.stored_header()[1]
    )
    assert remap(*flags, "--threads", 2, "--out", "deep/again").exit_code == 0
    assert contents("deep/again") == contents()


@pytest.mark.usefixtures("no_figures")
def test_a_result_is_kept_unless_asked_and_an_abstention_then_removes_its_dose(remap):
    assert remap().exit_code == 0
    Path("out/notes.txt").write_text("mine")
    before = contents()
    refusal = remap(*STRICT)
    assert (refusal.exit_code, contents()) == (2, before)
    assert "--overwrite" in refusal.stderr

    abstention = remap(*STRICT, "--overwrite", "--format", "mha")
    assert abstention.exit_code == 3
    assert re.search(r"ABSTAIN.*max_abs bound.*mm LPS.*What to try", abstention.stdout, re.DOTALL)
    files = contents()
    assert set(files) == {"certificate.json", "report.html", "notes.txt"}
    assert json.loads(files["certificate.json"])["action"] == "abstain"
    assert b"Remapped dose" not in files["report.html"]


@pytest.mark.usefixtures("no_figures")
def test_inputs_and_strangers_files_are_never_replaced(remap):
    b.write(b.image(1.0), "dose.nrrd")
    assert "no part of a CoMERC result" in remap("--out", ".", "--overwrite").stderr
    assert "not a folder" in remap("--out", "d.nrrd/out").stderr
    remap()
    before = contents()
    assert "it is an input" in remap("--dose", "out/dose.nrrd", "--overwrite").stderr
    assert contents() == before


@pytest.mark.usefixtures("no_figures")
def test_an_interruption_while_writing_leaves_the_folder_as_it_was(remap, monkeypatch):
    remap()
    before, write = contents(), outputs.write_atomically

    def interrupted(path, content):
        if path.name == "report.html":
            raise KeyboardInterrupt
        write(path, content)

    monkeypatch.setattr(outputs, "write_atomically", interrupted)
    assert remap("--seed", 1, "--overwrite").exit_code == remap("--out", "new").exit_code == 130
    assert contents() == before
    assert {path.name for path in Path().iterdir()} == {"d.nrrd", "out"}


@pytest.mark.parametrize("report", [[], ["--no-report"]])
def test_a_disk_too_full_for_one_image_leaves_the_folder_as_it_was(remap, monkeypatch, report):
    remap("--no-report")
    before = contents()
    open_file = Path.open

    def open_unless_mass(path, mode="r", *arguments, **keywords):
        if mode == "xb" and path.name.startswith(".mass."):
            raise OSError(errno.ENOSPC, "No space left on device")
        return open_file(path, mode, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", open_unless_mass)
    result = remap("--seed", 1, "--overwrite", *report)
    assert result.exit_code == 2
    assert "mass.nrrd: cannot be written (No space left on device)" in result.stderr
    assert contents() == before


def test_a_run_that_is_stopped_leaves_nothing(tmp_path):
    dose = b.write(b.image(1.0, size=(60, 60, 60)), tmp_path / "d.mha")
    words = ["--dose", dose, "--uniform-density", 1, "--prescription", 1, "--levels", 64]
    command = [sys.executable, "-m", "comerc", "remap", *words, "--out", tmp_path / "out"]
    with subprocess.Popen(
        list(map(str, command)),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
    ) as process:
        next(line for line in process.stderr if line.startswith("Level 4"))
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert list(tmp_path.iterdir()) == [dose]


def test_a_damaged_file_gets_exactly_one_message(remap, capfd):
    dose = b.write(b.image(1.0), Path("d.mha"))
    dose.write_bytes(dose.read_bytes()[:-99])
    refusal = remap("--dose", dose)
    assert refusal.exit_code == 2
    assert re.fullmatch(r"Error: d\.mha: .*cut short.*copy it again\.\n", refusal.stderr)
    assert capfd.readouterr().err == ""  # where ITK would complain
    assert not Path("out").exists()


@pytest.mark.usefixtures("no_figures")
def test_the_check_states_its_time_first_and_shows_the_realised_errors(remap):
    b.write(b.image(b.ramp, size=(3, 2, 2)), "d.nrrd")
    checked = remap("--check", "--spacing", 3)
    assert checked.stderr.index("Expected time") < checked.stderr.index("Reference, points")
    assert "realised" in checked.stdout
    assert b"Realised error" in contents()["report.html"]


@pytest.mark.usefixtures("no_figures")
def test_a_fold_gets_a_certificate_and_a_report(remap):
    b.write(b.image(lambda p: p * (-2, 0, 0)), "f.mha")
    assert remap("--push", "f.mha").exit_code == 3
    assert b"folds tissue over" in contents()["report.html"]


@pytest.mark.usefixtures("no_figures")
def test_structure_names_stay_plain_text(remap):
    names = ["<b>PTV</b>", "=1+1", "$\\oops$ 肺", "{{ 7*7 }}"]
    b.save(b.structure_set({name: [b.square(3, 43)] for name in names}), Path("rs.dcm"))
    b.write(b.image(1.0), "@mask.nii.gz")
    assert remap("--structures", "rs.dcm", "--mask", "@mask.nii.gz").exit_code == 0
    page = contents()["report.html"].decode()
    assert "<b>" not in page
    assert all(name in page for name in ("&lt;b&gt;PTV&lt;/b&gt;", *names[1:]))
    rows = csv.DictReader(contents()["structures.csv"].decode("utf-8-sig").splitlines())
    assert {row["structure"] for row in rows} == {names[0], "'=1+1", *names[2:], "'@mask"}


@pytest.mark.usefixtures("no_figures")
def test_a_users_curve_sets_the_mass_and_is_recorded(tmp_path):
    (tmp_path / "curve.csv").write_text("HU;g/cm3\n-1000;0\n1000;3,0\n")
    b.save(b.rt_dose(), b.ct_series(tmp_path, hu=0) / "dose")
    words = ["--dose", tmp_path, "--ct", tmp_path, "--density-curve", tmp_path / "curve.csv"]
    words += ["--prescription", 30, "--out", tmp_path / "out"]
    assert CliRunner().invoke(main, ["remap", *map(str, words)]).exit_code == 0
    certificate = json.loads(contents(tmp_path / "out")["certificate.json"])
    assert certificate["conservation"]["mass_g"]["inside"] == pytest.approx(210 * 0.024 * 1.5)
    assert certificate["density"]["curve_hu_g_cm3"] == [[-1000, 0], [1000, 3]]
    assert pydicom.dcmread(tmp_path / "out/dose.dcm").FrameOfReferenceUID == b.FRAME
