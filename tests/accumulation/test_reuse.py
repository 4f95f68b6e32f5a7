"""A repeated sum reuses what it can, never what has changed, and gives the bytes of a first run."""

import os
import shutil
import time
import zipfile
from collections import Counter

import numpy as np
import pydicom
import pytest

import comerc
from batch.cases import contents, draw, invoke, write, write_table
from comerc.accumulation import measurement, remapping
from comerc.batch import stamps, workers
from comerc.dosimetry.exact import region
from comerc.formats import sources
from comerc.formats.dicom import structure_set
from formats import builders as b

pytestmark = [
    pytest.mark.usefixtures("few_points"),
    pytest.mark.skipif(os.name == "nt", reason="files have no stamps there"),
]


@pytest.fixture
def calls(monkeypatch):
    """Counts the expensive steps."""
    counted = Counter()

    def count(module, name):
        function = getattr(module, name)

        def counting(*arguments, **options):
            counted[name] += 1
            return function(*arguments, **options)

        monkeypatch.setattr(module, name, counting)

    count(workers, "prepare")
    count(remapping, "_remapped")
    count(measurement, "prepare_structure")
    count(region, "decompose")
    count(sources, "read_ct")
    count(structure_set, "read_structure_set")
    return counted


def let_files_age():
    """A file that has only just been written gets no stamp."""
    time.sleep(1.2 * stamps._FINE_TICK_NS / 1e9)


@pytest.fixture
def export(tmp_path):
    """Two RT Doses on one CT, which is also the target, and two structures."""
    folder = tmp_path / "export"
    b.ct_series(folder / "ct")
    for number in (1, 2):
        dose = b.rt_dose(SOPInstanceUID=f"1.2.3.{number}", PatientID="SECRET-ID")
        b.save(dose, folder / f"RD{number}.dcm")
    drawn = {name: [b.square(size, z) for z in (40, 43)] for name, size in (("a", 3), ("b", 2))}
    b.save(b.structure_set(drawn), folder / "RS.dcm")
    let_files_age()
    return folder


def run(export, out, *more, weight=1, recovery="", place=""):
    table = out.parent / "cases.csv"
    place = place or export
    table.write_text(
        "dose,ct,prescription,fractions,weight,recovery\n"
        f"{place}/RD1.dcm,{place}/ct,30,5,{weight},{recovery}\n{place}/RD2.dcm,{place}/ct,30,10,1,\n"
    )
    done = invoke(
        *("accumulate", table, "--target", f"{place}/ct", "--structures", f"{place}/RS.dcm"),
        *("--method", "geometric", "--registration-error", 1, "--alpha-beta", 3, "--no-report"),
        *("--out", out, "--overwrite", *more),
    )
    assert done.exit_code == 0, done.output
    return contents(out)


@pytest.mark.parametrize(
    ("words", "cells", "measured"),
    [
        ((), {}, 0),
        (("--alpha-beta", "a=2"), {}, 1),
        ((), {"recovery": "b=50%"}, 1),
        (("--metric", "D1cc"), {}, 2),
        ((), {"weight": 0.5}, 2),
    ],
)
def test_a_changed_option_reads_no_row_again(export, tmp_path, calls, words, cells, measured):
    run(export, tmp_path / "first")
    assert calls == Counter(
        read_ct=1, read_structure_set=1, prepare=2, _remapped=2, prepare_structure=2, decompose=2
    )
    calls.clear()
    again = run(export, tmp_path / "second", "--work", tmp_path / "first/parts", *words, **cells)
    assert calls == Counter(prepare_structure=measured)
    assert again == run(export, tmp_path / "fresh", *words, **cells)
    assert calls["_remapped"] == 2
    assert pydicom.dcmread(tmp_path / "second/dose.dcm").PatientID


def test_the_slabs_in_which_images_are_built_change_no_byte(export, tmp_path, monkeypatch):
    def files(out):
        return run(export, tmp_path / out, "--alpha-beta", "b=10", recovery="a=50%")

    whole = files("whole")
    monkeypatch.setattr("comerc.space.boxes._SLAB_VOXELS", 1)
    assert files("by plane") == whole


def test_rows_that_differ_only_in_their_weights_are_remapped_once(export, calls):
    row = {"dose": export / "RD1.dcm", "ct": export / "ct", "prescription_gy": 30}
    options = {"target": export / "ct", "method": "geometric"}
    twice = comerc.accumulate([row, row | {"weight": 3}], **options)
    assert (calls["prepare"], calls["_remapped"]) == (1, 1)
    once = comerc.accumulate([row | {"weight": 4}], **options)
    assert twice.dose_gy.array_zyx == pytest.approx(once.dose_gy.array_zyx)
    with pytest.raises(comerc.InputError, match=r"(?s)cases\[0\].*cases\[1\]"):
        comerc.accumulate([row | {"ct": export / "RS.dcm"}] * 2, **options)


def test_the_work_folder_names_no_patient(export, tmp_path):
    run(export, tmp_path / "out")
    stored = contents(tmp_path / "out/parts").values()
    assert any(b"RD1.dcm" in raw for raw in stored)
    assert not any(b"SECRET-ID" in raw for raw in stored)


def test_a_zip_is_recalled_too(export, tmp_path, calls):
    archive = shutil.make_archive(tmp_path / "all", "zip", export)
    assert zipfile.is_zipfile(archive)
    let_files_age()
    first = run(export, tmp_path / "out", place=archive)
    assert (run(export, tmp_path / "out", place=archive), calls["prepare"]) == (first, 2)


def test_every_damaged_checkpoint_is_made_again(export, tmp_path):
    expected = run(export, tmp_path / "out")
    for path in (tmp_path / "out/parts").iterdir():
        raw = bytearray(path.read_bytes())
        raw[len(raw) // 3] ^= 1
        path.write_bytes(raw)
    assert run(export, tmp_path / "out") == expected


def rewrite_in_secret(path, change):
    """Change a file in place, and give it back its size and its time."""
    status = path.stat()
    change(path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size


@pytest.mark.parametrize("changed", ["dose.raw", "density0.mha", "push0.mha", "target.mha"])
def test_no_change_of_a_file_goes_unnoticed(tmp_path, changed):
    table = write_table(tmp_path, [0])
    write(draw(0)["dose"], tmp_path / "dose.mhd")
    table.write_text(table.read_text().replace("dose0.mha", "dose.mhd"))

    def certificate(work):
        let_files_age()
        options = {"target": tmp_path / "target.mha", "levels": (5,), "work": tmp_path / work}
        return comerc.accumulate(table, **options).certificate

    def flip_a_bit(path):
        raw = bytearray(path.read_bytes())
        raw[-3] ^= 1
        path.write_bytes(raw)

    before = certificate("work")
    rewrite_in_secret(tmp_path / changed, flip_a_bit)
    assert before != certificate("work") == certificate("fresh")


def test_a_changed_contour_is_noticed(export, tmp_path):
    def swap_two_contours(path):
        dataset = pydicom.dcmread(path)
        one, other = (roi.ContourSequence[0] for roi in dataset.ROIContourSequence)
        one.ContourData, other.ContourData = other.ContourData, one.ContourData
        dataset.save_as(path)

    before = run(export, tmp_path / "first")
    rewrite_in_secret(export / "RS.dcm", swap_two_contours)
    let_files_age()
    after = run(export, tmp_path / "first")
    assert before["structures.csv"] != after["structures.csv"]
    assert after == run(export, tmp_path / "fresh")


@pytest.mark.parametrize("first_has_report", [False, True])
def test_a_repeated_report_shows_the_same_ct(export, tmp_path, calls, first_has_report):
    def report(out, *more):
        table = tmp_path / "cases.csv"
        table.write_text(f"dose,ct,prescription\n{export}/RD1.dcm,{export}/ct,30\n")
        options = ("--target", export / "ct", "--method", "geometric", "--overwrite", *more)
        assert invoke("accumulate", table, *options, "--out", tmp_path / out).exit_code == 0
        return contents(tmp_path / out).get("report.html")

    report("again", *(() if first_has_report else ("--no-report",)))
    calls.clear()
    again = report("again")
    assert calls == Counter(read_ct=int(not first_has_report))
    assert b'"grey"' in again
    assert again == report("fresh")


def test_a_changed_slice_of_the_target_is_noticed(export, tmp_path):
    def flip_a_bit(path):
        content = bytearray(path.read_bytes())
        content[-1] ^= 8
        path.write_bytes(content)

    before = run(export, tmp_path / "first")
    rewrite_in_secret(min((export / "ct").iterdir()), flip_a_bit)
    let_files_age()
    after = run(export, tmp_path / "first")
    assert before != after == run(export, tmp_path / "fresh")


def test_a_slice_that_joins_a_series_is_noticed(tmp_path, calls):
    folder = b.ct_series(tmp_path / "ct")
    first, *_, last = sorted(
        folder.iterdir(), key=lambda path: pydicom.dcmread(path).ImagePositionPatient[2]
    )
    dose = b.save(b.rt_dose(), tmp_path / "dose.dcm")
    away = last.rename(tmp_path / "away")

    def slices():
        let_files_age()
        part = {"dose": dose, "ct": first, "prescription_gy": 30, "levels": (5,)}
        result = comerc.accumulate([part], target=dose, work=tmp_path / "work")
        return result.certificate["parts"][0]["certificate"]["inputs"]["ct"]["files"]

    fewer = slices()
    assert (slices(), calls["read_ct"]) == (fewer, 1)
    away.rename(last)
    assert slices() == fewer + 1


COLUMNS = np.indices((6, 6, 10))[2]


def on_3_mm(values):
    return comerc.Image(values, (3, 3, 3))


RAMP = {
    "dose": on_3_mm(5.0 + 5 * COLUMNS),
    "density": on_3_mm(np.where(COLUMNS < 5, 1.0, 0.5)),
    "prescription_gy": 50,
}


def exchange_names(one, other):
    aside = one.rename(one.with_name("aside"))
    other.rename(one)
    aside.rename(other)


def test_masks_that_exchange_their_names_exchange_their_doses(tmp_path):
    folder = tmp_path / "masks"
    folder.mkdir()
    write(on_3_mm(COLUMNS < 3), folder / "left.mha")
    write(on_3_mm(COLUMNS > 6), folder / "right.mha")

    def means_gy():
        options = {"method": "geometric", "metrics": ["Mean"], "work": tmp_path / "work"}
        result = comerc.accumulate([RAMP], target=RAMP["dose"], masks={"all": folder}, **options)
        return {row["structure"]: row["value"] for row in result.certificate["metrics"]}

    assert means_gy() == pytest.approx({"left": 10, "right": 45}, abs=0.3)
    exchange_names(folder / "left.mha", folder / "right.mha")
    assert means_gy() == pytest.approx({"left": 45, "right": 10}, abs=0.3)


@pytest.mark.parametrize("in_chain", [False, True])
def test_fields_of_elastix_stages_that_exchange_their_names_are_noticed(tmp_path, in_chain):
    shifts_mm = (0.6 * np.minimum(COLUMNS - 1, 8 - COLUMNS).clip(0, 2), 1.2 * (COLUMNS == 4))
    initial = "NoInitialTransform"
    for stage, shift_mm in enumerate(shifts_mm):
        write(on_3_mm(shift_mm[..., None] * [1.0, 0, 0]), tmp_path / f"field{stage}.mha")
        last = tmp_path / f"TransformParameters.{stage}.txt"
        last.write_text(
            '(Transform "DeformationFieldTransform")\n(NumberOfParameters 0)\n'
            f'(DeformationFieldFileName "field{stage}.mha")\n'
            "(DeformationFieldInterpolationOrder 1)\n"
            f'(InitialTransformParametersFileName "{initial}")\n'
            '(HowToCombineTransforms "Compose")\n(UseDirectionCosines "true")\n'
            "(FixedImageDimension 3)\n(MovingImageDimension 3)\n"
        )
        initial = last.name
    pull = [last, on_3_mm(np.zeros((*COLUMNS.shape, 3)))] if in_chain else last

    def dose_gy(work):
        options = {"target": RAMP["dose"], "method": "geometric", "work": tmp_path / work}
        return comerc.accumulate([RAMP | {"pull": pull}], **options).dose_gy.array_zyx.tolist()

    before = dose_gy("work")
    exchange_names(tmp_path / "field0.mha", tmp_path / "field1.mha")
    assert before != dose_gy("work") == dose_gy("fresh")


@pytest.mark.parametrize("folder", ["ct", "drawn"])
def test_an_empty_file_that_joins_an_export_is_still_named(export, tmp_path, folder):
    shutil.copytree(export / "ct", export / "target")
    (export / "drawn").mkdir()
    (export / "RS.dcm").rename(export / "drawn/RS.dcm")

    def warnings():
        let_files_age()
        part = {"dose": export / "RD1.dcm", "ct": export / "ct", "prescription_gy": 30}
        options = {"method": "geometric", "structures": export / "drawn", "work": tmp_path / "work"}
        return comerc.accumulate([part], target=export / "target", **options).warnings

    warnings()
    (export / folder / "lost.dcm").touch()
    assert any("lost.dcm" in warning for warning in warnings())
