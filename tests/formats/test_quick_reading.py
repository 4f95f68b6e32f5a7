"""The shortcuts in reading give what the plain ways give, and do no work twice."""

import hashlib
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from pydicom import uid

import comerc
from comerc.case.load import load_case
from comerc.case.options import Options
from comerc.formats.density_curve import DEFAULT_CURVE
from comerc.formats.dicom import common
from comerc.formats.dicom.pixels import plain_values
from comerc.formats.dicom.structure_set import _parsed
from comerc.formats.sources import read_ct_image
from formats import builders as b


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
@pytest.mark.parametrize("bits", [12, 16])
@pytest.mark.parametrize("is_signed", [0, 1])
def test_plain_pixels_are_those_that_pydicom_decodes(tmp_path, syntax, bits, is_signed):
    (path,) = b.ct_series(tmp_path, [0]).iterdir()
    dataset = pydicom.dcmread(path)
    dataset.update(b.item(BitsStored=bits, HighBit=bits - 1, PixelRepresentation=is_signed))
    dataset.PixelData = np.random.default_rng(bits).bytes(240)  # the unused bits are set too
    content = b.save(dataset, path, syntax).read_bytes()
    header = common.open_dataset(path, header_only=True)
    (found,) = plain_values(header, content, path)
    np.testing.assert_array_equal(found, pydicom.dcmread(path).pixel_array)
    assert plain_values(header, content[:-2], path) is None


@pytest.mark.parametrize(
    ("slope", "intercept", "dtype"),
    [(1, -1024, np.int16), (1, 32000, np.float32), (0.125, 0, np.float32)],
)
def test_a_ct_is_kept_in_16_bits_only_if_every_value_fits(tmp_path, slope, intercept, dtype):
    def hu(points):
        return 10 * points[..., 2] - 1024  # which stores 20 z, from 620 to 1100

    b.ct_series(tmp_path, hu=hu, RescaleSlope=slope, RescaleIntercept=intercept)
    ct = read_ct_image(tmp_path)
    assert ct.values.dtype == dtype
    np.testing.assert_allclose(ct.values[3, 4], 20 * np.arange(31, 58, 3) * slope + intercept)
    digests = sorted(hashlib.sha256(path.read_bytes()).hexdigest() for path in tmp_path.iterdir())
    listing = "".join(f"{digest}\n" for digest in digests)
    assert ct.provenance.sha256 == hashlib.sha256(listing.encode()).hexdigest()


def test_the_table_of_densities_is_the_curve():
    every_hu = np.arange(-32768, 32768)
    assert np.array_equal(DEFAULT_CURVE(every_hu.astype(np.int16)), DEFAULT_CURVE(every_hu))


@pytest.mark.parametrize("odd", [b" +1.5E-2 ", b".5", b"7\r\n", b"-0.1234567890123456"])
def test_a_long_line_of_decimals_is_read_as_each_of_its_numbers_is(odd):
    words = [b"%.4f" % number for number in np.random.default_rng(3).normal(0, 200, 300)]
    words[100] = odd
    assert list(_parsed(b"\\".join(words))) == list(map(float, words))


@pytest.mark.parametrize(
    "wrong", [b"", b"1,5", b"1.5mm", b"1 2", b"#3", b'"4"', b"\xb5", b"1\x005"]
)
def test_a_long_line_with_anything_but_decimals_is_not_read(wrong):
    for words in ([b"1.25"] * 300 + [wrong], [b"1.25", wrong] * 150):
        with pytest.raises(ValueError, match=r"convert|decode"):
            _parsed(b"\\".join(words))


def two_series(folder):
    b.ct_series(folder, series="1.1")
    b.ct_series(folder, series="1.2")
    return {
        "dose": str(b.save(b.rt_dose(), folder / "dose")),
        "ct": str(folder / "1.1-0.dcm"),
        "target": str(folder / "1.2-0.dcm"),
        "prescription_gy": 30,
    }


def test_each_slice_is_parsed_once(tmp_path, monkeypatch):
    options = Options(**two_series(tmp_path))
    parsed = []
    read_partial = pydicom.filereader.read_partial

    def counting(stream, *arguments, **keywords):
        parsed.append(str(stream.name))
        return read_partial(stream, *arguments, **keywords)

    monkeypatch.setattr(pydicom.filereader, "read_partial", counting)
    load_case(options)
    unnamed = set(map(str, tmp_path.glob("*.dcm"))) - {str(options.ct), str(options.target)}
    assert sorted(name for name in parsed if name in unnamed) == sorted(unnamed)


def test_averaging_the_density_beside_the_readers_changes_nothing(tmp_path):
    options = Options(**two_series(tmp_path))
    serial, parallel = (load_case(options, threads) for threads in (1, 2))
    assert serial.findings == parallel.findings
    assert serial.source_voxels.mass_g.tobytes() == parallel.source_voxels.mass_g.tobytes()


@pytest.mark.parametrize("threads", [1, 2])
def test_a_missing_target_is_reported_before_a_density_without_mass(tmp_path, threads):
    far_away = comerc.Image(np.ones((2, 2, 2)), (1, 1, 1), origin_lps_mm=(900, 0, 0))
    options = Options(dose=b.image(b.ramp), density=far_away, prescription_gy=30)
    with pytest.raises(comerc.InputError, match=r"misses 100\S* of the dose"):
        load_case(options, threads)
    with pytest.raises(comerc.InputError, match="no such file"):
        load_case(replace(options, target=tmp_path / "gone.mha"), threads)


def test_dicom_is_read_without_simpleitk_whose_images_are_recognised_later(tmp_path):
    program = f"""
import sys, comerc.cli.remap, comerc.remapping.api
from comerc.case.load import Options, load_case
load_case(Options(**{two_series(tmp_path)}))
assert "SimpleITK" not in sys.modules
import SimpleITK as sitk
dose = sitk.Image(2, 2, 2, sitk.sitkFloat32) + 2
shift = sitk.TranslationTransform(3)
load_case(Options(dose=dose, push=shift, uniform_density_g_cm3=1, prescription_gy=2))
"""
    subprocess.run([sys.executable, "-c", program], check=True)
