import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk  # noqa: N813

import comerc
from comerc.errors import InputError
from comerc.formats.images import EXTENSIONS, image_bytes
from comerc.formats.metaimage import metaimage_bytes
from comerc.formats.sources import read_dose, read_target
from formats import builders as b

IMAGE = comerc.Image.from_sitk(b.image(b.ramp, direction=b.rotation((1, 2, 3), 20)))
EQD2 = "EQD2 in Gy, not a physical dose (CoMERC)"


def written(folder, file_format, **options):
    path = folder / ("d" + EXTENSIONS[file_format])
    path.write_bytes(image_bytes(IMAGE, file_format, **options))
    return path


@pytest.mark.parametrize("file_format", EXTENSIONS)
def test_fast_compression_holds_the_same_image(tmp_path, file_format):
    theirs = sitk.ReadImage(str(written(tmp_path, file_format, fast=True)))
    np.testing.assert_array_equal(sitk.GetArrayFromImage(theirs), IMAGE.array_zyx)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.bool_])
@pytest.mark.parametrize("is_flat", [False, True])
def test_itk_and_our_reader_find_the_image_in_our_own_metaimage(tmp_path, dtype, is_flat):
    values = np.random.default_rng(1).normal(size=(5, 6, 7)).clip(2 if is_flat else 0)
    values[0, 0, 0] = 0
    image = replace(IMAGE, array_zyx=values.astype(dtype))
    path = tmp_path / "image.mha"
    path.write_bytes(metaimage_bytes(image, note=EQD2))
    assert f"CompressedData = {is_flat}".encode() in path.read_bytes()
    picture = sitk.ReadImage(str(path))
    theirs = comerc.Image.from_sitk(picture)
    for member in ("array_zyx", "spacing_xyz_mm", "origin_lps_mm", "direction"):
        np.testing.assert_array_equal(getattr(theirs, member), getattr(image, member))
    assert picture.GetMetaData("ITK_FileNotes") == EQD2
    ours = read_target(path)
    np.testing.assert_array_equal(ours.values, read_target(image).values)
    np.testing.assert_array_equal(ours.geometry.to_lps, read_target(image).geometry.to_lps)
    assert not ours.warnings


@pytest.mark.parametrize("fault", ["cut", "empty", "other values", "error"])
@pytest.mark.parametrize("file_format", EXTENSIONS)
def test_a_write_that_fails_names_the_temporary_folder(tmp_path, monkeypatch, file_format, fault):
    write = sitk.WriteImage

    def failing(picture, name, *options):
        write(picture + float(fault == "other values"), name, *options)
        content = Path(name).read_bytes()
        Path(name).write_bytes(content[: {"cut": -3, "empty": 0}.get(fault)])
        if fault == "error":
            raise RuntimeError("Exception thrown in SimpleITK")

    monkeypatch.setattr(sitk, "WriteImage", failing)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(InputError, match=r"temporary folder is full.*TMPDIR") as refusal:
        image_bytes(IMAGE, file_format)
    assert str(refusal.value).startswith(str(tmp_path))
    assert not list(tmp_path.iterdir())


def test_a_missing_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(InputError, match="gone: this temporary folder"):
        image_bytes(IMAGE, "mha")


@pytest.mark.parametrize("file_format", EXTENSIONS)
def test_eqd2_is_no_dose_even_after_itk_has_converted_it(tmp_path, file_format):
    path = written(tmp_path, file_format, note=EQD2)
    picture = sitk.ReadImage(str(path))
    converted = [b.write(picture, tmp_path / f"other{end}") for end in EXTENSIONS.values()]
    for source in (path, picture, *converted):
        with pytest.raises(InputError, match="holds EQD2"):
            read_dose(source, None)
    assert read_target(path).values.shape == b.SIZE


def test_an_rt_dose_that_says_eqd2(tmp_path):
    with pytest.raises(InputError, match="holds EQD2"):
        read_dose(b.save(b.rt_dose(DoseComment=EQD2), tmp_path / "d"), None)
    for text, warnings in (("Sum_EQD2", 1), ("BED a/b=3", 1), ("Tumour bed, EMBEDDED", 0)):
        path = b.save(b.rt_dose(SeriesDescription=text), tmp_path / "d")
        assert len(read_dose(path, None).warnings) == warnings


@pytest.mark.parametrize("file_format", EXTENSIONS)
def test_no_two_threads_are_in_itk_at_once(tmp_path, monkeypatch, file_format):
    """That would crash about one process in a thousand."""
    inside, crowds = set(), []

    def watched(function):
        def call(*arguments, **keywords):
            inside.add(threading.get_ident())
            time.sleep(0.02)  # lets another thread come in
            crowds.append(len(inside))
            try:
                return function(*arguments, **keywords)
            finally:
                inside.remove(threading.get_ident())

        return call

    dose = comerc.Image(np.full((4, 4, 4), 2.0), (3, 3, 3))
    result = comerc.remap(dose, uniform_density_g_cm3=1, prescription_gy=2)
    for name in ("GetImageFromArray", "WriteImage", "GetArrayViewFromImage"):
        monkeypatch.setattr(sitk, name, watched(getattr(sitk, name)))
    result.save(tmp_path, file_format=file_format, report=False)
    assert len(crowds) >= 9
    assert max(crowds) == 1
