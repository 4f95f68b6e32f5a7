"""The registration check finds errors whose size and place are known, and says when it cannot."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from functools import cache

import jsonschema
import numpy as np
import pytest
import SimpleITK as sitk  # noqa: N813
from click.testing import CliRunner
from scipy import ndimage

import comerc
from comerc.case.load import load_case
from comerc.case.options import Options
from comerc.cli import main
from comerc.registration_check.measure import check_registration
from comerc.registration_check.result import RegistrationCheck, RegistrationMaps
from comerc.registration_check.sampling import bin_means, binned_scan, doubled
from comerc.remapping.certificate import SCHEMA_PATH

STEP_MM = 3.0
SHAPE_ZYX = (40, 48, 48)
ORIGIN_MM = tuple(-STEP_MM * (count - 1) / 2 for count in SHAPE_ZYX[::-1])
POINTS_MM = np.moveaxis(STEP_MM * np.indices(SHAPE_ZYX)[::-1], 0, -1) + ORIGIN_MM
RADII_MM = np.linalg.norm(POINTS_MM, axis=-1)
MOTION_MM = np.array([4.0, -5.0, 7.0])  # from the target to the source
STRETCH = 0.05


def image(values):
    return comerc.Image(values, (STEP_MM,) * 3, ORIGIN_MM)


@cache
def texture_hu():
    noise = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((70, 70, 70)), 1.5)
    return np.clip(250 * noise / noise.std(), -800, 900)


def anatomy_hu(points_mm):
    return ndimage.map_coordinates(texture_hu(), np.moveaxis(points_mm / STEP_MM + 35, -1, 0))


def pull_mm(points_mm):
    return MOTION_MM + STRETCH * points_mm


def push_mm(points_mm):
    return (points_mm - MOTION_MM) / (1 + STRETCH) - points_mm


@cache
def scans_hu():
    noise_hu = np.random.default_rng(2).normal(0, 15, (2, *SHAPE_ZYX))
    return noise_hu + np.stack([anatomy_hu(POINTS_MM), anatomy_hu(POINTS_MM + pull_mm(POINTS_MM))])


def arguments(error_mm=0.0, direction="pull", **changes):
    """A case whose registration puts tissue too far by about ``error_mm``."""
    field_mm = push_mm(POINTS_MM) + error_mm
    if direction == "pull":
        field_mm = pull_mm(POINTS_MM - error_mm) - error_mm
    given = {
        "dose": image(60 * np.exp(-((RADII_MM / 35) ** 4))),
        "ct": image(scans_hu()[0]),
        "target": image(scans_hu()[1]),
        direction: image(field_mm),
        "prescription_gy": 60,
    }
    return given | changes


def check(*args, **changes):
    return check_registration(load_case(Options(**arguments(*args, **changes))))


@pytest.mark.parametrize("direction", ["push", "pull"])
def test_a_sound_registration_leaves_nothing(direction):
    found = check(0.0, direction)
    assert (found.status, found.warnings) == ("no mismatch found", ())
    assert found.residual_mm.p90 < 0.4
    assert found.dose_seen_share > 0.95
    central = found.maps.jacobian[8:-8, 8:-8, 8:-8]
    np.testing.assert_allclose(central, (1 + STRETCH) ** -3, rtol=0.01)
    both = (found.maps.carried_hu > -2000) & (found.maps.target_hu > -2000)
    assert np.corrcoef(found.maps.carried_hu[both], found.maps.target_hu[both])[0, 1] > 0.98


@pytest.mark.parametrize("direction", ["push", "pull"])
@pytest.mark.parametrize(
    ("error_mm", "side"), [((4.2, 0, 0), "left"), ((2, -9, 3), "front"), ((0, 8, 19), "head")]
)
def test_a_shift_is_measured_to_a_fraction_of_a_voxel(direction, error_mm, side):
    found = check(np.array(error_mm), direction)
    assert found.status == "mismatch"
    assert found.residual_mm.median == pytest.approx(np.linalg.norm(error_mm), abs=0.3)
    assert found.regions[0].shift_lps_mm == pytest.approx(error_mm, abs=1)
    assert f"towards the patient's {side}" in str(found.warnings[0])


def test_a_shift_below_the_limit_is_measured_and_draws_no_warning():
    found = check(np.array([0, 1.4, 0]))
    assert found.status == "no mismatch found"
    assert found.residual_mm.median == pytest.approx(1.4, abs=0.2)


def test_a_local_error_is_placed_although_the_median_misses_it():
    site_mm = np.array([25.0, -10.0, 0.0])
    bump = np.exp(-((POINTS_MM - site_mm) ** 2).sum(axis=-1, keepdims=True) / (2 * 20**2))
    found = check(bump * [0, 0, 12], dose=image(np.full(SHAPE_ZYX, 60.0)))
    assert (found.status, len(found.regions)) == ("mismatch", 1)
    assert found.residual_mm.median < 1
    assert 6 < found.residual_mm.worst_region < 12
    assert np.linalg.norm(found.regions[0].centre_lps_mm - site_mm) < 15
    assert "around (" in str(found.summary)


def test_an_error_where_there_is_no_dose_is_not_looked_for():
    far = np.clip((RADII_MM[..., None] - 65) / 10, 0, 1)
    assert check(far * [10, 0, 0]).status == "no mismatch found"


@pytest.mark.parametrize(("offset_hu", "padding_hu"), [(-60, -1000), (1000, 0), (0, -3024)])
@pytest.mark.parametrize("error_mm", [0, 8])
def test_a_cbcts_numbers_and_field_of_view_do_not_mislead(offset_hu, padding_hu, error_mm):
    cupping_hu = 0.04 * RADII_MM**2
    noise_hu = np.random.default_rng(3).normal(0, 40, SHAPE_ZYX)
    in_view = np.hypot(POINTS_MM[..., 0] - 30, POINTS_MM[..., 1]) < 40
    cbct_hu = np.where(in_view, 0.7 * scans_hu()[1] + offset_hu + cupping_hu + noise_hu, padding_hu)
    found = check(np.array([0, 0, error_mm]), target=image(cbct_hu))
    assert found.status == ("mismatch" if error_mm else "no mismatch found")
    assert found.residual_mm.median == pytest.approx(error_mm, abs=0.6)
    assert 0.2 < found.dose_seen_share < 0.55  # about half of the dose is in view


@pytest.mark.parametrize(("error_mm", "seen_mm"), [((0, 0, 12), 0), ((6, 0, 12), 6)])
def test_a_shift_along_an_edge_is_neither_seen_nor_invented(error_mm, seen_mm):
    layers_hu = 700 * np.tanh(3 * np.sin(POINTS_MM[..., 0] / 11))
    source, target = layers_hu + np.random.default_rng(4).normal(0, 30, (2, *SHAPE_ZYX))
    found = check(
        ct=image(source), target=image(target), pull=sitk.TranslationTransform(3, error_mm)
    )
    assert found.residual_mm.p90 == pytest.approx(seen_mm, abs=0.4)


def test_a_phantom_in_a_background_without_noise_is_checked():
    ball = image(
        -1000 / (1 + np.exp((24 - RADII_MM) / 1.5)) * (RADII_MM < 30) - 1e3 * (RADII_MM >= 30)
    )
    found = check(ct=ball, target=ball, pull=sitk.TranslationTransform(3, (7, 0, 0)))
    assert found.status == "mismatch"
    assert found.residual_mm.median == pytest.approx(7, abs=1)


def test_oblique_and_reversed_axes_give_the_shift_in_the_patients_frame():
    turn = sitk.Euler3DTransform((0, 0, 0), 0.3, 0.1, 0.4).GetMatrix()
    axes = np.reshape(turn, (3, 3)) * [1, -1, 1]
    points_mm = POINTS_MM @ axes.T
    values_hu = anatomy_hu(points_mm + pull_mm(points_mm))
    target = comerc.Image(values_hu, (STEP_MM,) * 3, axes @ ORIGIN_MM, axes.ravel())
    found = check(np.array([0, 7, 0]), target=target)
    assert found.regions[0].shift_lps_mm == pytest.approx((0, 7, 0), abs=0.7)
    assert np.nanmedian(found.maps.jacobian) == pytest.approx((1 + STRETCH) ** -3, rel=0.01)


def test_a_spline_and_a_matrix_are_checked_as_a_field_is():
    matrix = sitk.AffineTransform(((1 + STRETCH) * np.eye(3)).ravel(), MOTION_MM)
    spline = sitk.BSplineTransformInitializer(image(RADII_MM).to_sitk(), [2, 2, 2])
    spline.SetParameters([6.0] * 125 + [0.0] * 250)
    assert check(pull=matrix).residual_mm.p90 < 0.4
    chained = check(pull=sitk.CompositeTransform([matrix, spline]), method="geometric")
    assert chained.residual_mm.median == pytest.approx(6, abs=0.3)


def test_two_cts_without_a_registration_are_compared_too():
    assert check(pull=None).residual_mm.median == pytest.approx(np.linalg.norm(MOTION_MM), abs=1)
    assert not check(pull=None, target=image(scans_hu()[0])).is_needed


def test_another_patients_ct_is_a_mismatch_without_a_size():
    found = check(target=image(scans_hu()[1][::-1, ::-1].copy()))
    assert (found.status, found.residual_mm) == ("mismatch", None)


NOISE_HU = np.random.default_rng(5).normal(0, 1, (2, *SHAPE_ZYX))
WATER_HU = np.where(np.abs(POINTS_MM[..., 0]) < 68, 0, -1000) + 10 * NOISE_HU


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ct": None, "uniform_density_g_cm3": 1}, "the dose's CT was not given"),
        ({"target": None}, "the target's CT was not given"),
        ({"target": image(np.zeros(SHAPE_ZYX))}, "is not a CT"),
        ({"target": image(300 * NOISE_HU[0])}, "too little contrast"),
        ({"ct": image(WATER_HU[0]), "target": image(WATER_HU[1])}, "too little contrast"),
        ({"target": comerc.Image(300 * NOISE_HU[0], (3, 3, 3), (60, 0, 0))}, "field of view"),
        ({"target": comerc.Image(300 * NOISE_HU[0, :1], (3, 3, 3))}, "field of view"),
        ({"target": comerc.Image(900 * NOISE_HU[0, :5, :5, :5], (3, 3, 3))}, "field of view"),
        ({"dose": image(np.zeros(SHAPE_ZYX))}, "no dose in tissue"),
    ],
)
def test_it_says_why_it_cannot_tell(changes, words):
    found = check(**changes)
    assert (found.status, found.residual_mm, found.warnings) == ("not checked", None, ())
    assert words in found.document()["reason"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gap", [np.nan, np.inf])
def test_voxels_of_the_target_without_a_number_are_left_out(gap):
    target_hu = scans_hu()[1].copy()
    target_hu[20, 20:24, 20:24] = gap
    found = check(np.array([6, 0, 0]), target=image(target_hu))
    assert found.residual_mm.median == pytest.approx(6, abs=0.3)


def test_a_check_comes_back_whole_from_a_checkpoint():
    found = check(np.array([6, 0, 0]))
    maps = RegistrationMaps.from_arrays(found.maps.arrays())
    again = RegistrationCheck.from_stored(json.loads(json.dumps(found.stored())), maps)
    assert (again.document(), again.warnings) == (found.document(), found.warnings)
    for name in ("geometry", "coarse_geometry"):
        corners_mm = (getattr(each, name).corners_lps_mm() for each in (maps, found.maps))
        np.testing.assert_allclose(*corners_mm)


def test_sampling_keeps_a_linear_image_on_uneven_slices():
    scan = load_case(Options(**arguments())).inputs.target
    geometry = scan.geometry.from_stored(
        "ct",
        origin_lps_mm=(0, 0, 0),
        direction=np.eye(3),
        spacing_mm=(1, 1.5, 1),
        size=(40, 30, 20),
        slice_offsets_mm=np.r_[0:10, 10:40:3].astype(float),
    )
    x, y, z = np.meshgrid(*(axis.centres_mm for axis in geometry.grid.axes), indexing="ij")
    scan = replace(scan, geometry=geometry, values=x + 2 * y - 3 * z)
    points_mm = np.random.default_rng(6).uniform(5, 30, (3, 500)).astype(np.float32)
    values, _ = binned_scan(scan, points_mm, 3.0).at(points_mm)
    np.testing.assert_allclose(values, [1, 2, -3] @ points_mm, atol=1e-3)
    ramp = np.indices((3, 3, 3), np.float32).sum(axis=0)
    np.testing.assert_allclose(doubled(ramp), (np.indices((6, 6, 6)) / 2 - 0.25).sum(axis=0))


def test_a_lattice_is_sampled_as_its_points_are():
    scan = load_case(Options(**arguments())).inputs.target
    along_mm = [
        np.linspace(axis.edges_mm[0] - 5, axis.edges_mm[-1] + 5, count, dtype=np.float32)
        for axis, count in zip(scan.geometry.grid.axes, (19, 23, 29), strict=True)
    ]
    binned = binned_scan(scan, along_mm, 6.0)
    binned.padding[3, 4:9] = True
    expected = binned.at(np.stack(np.meshgrid(*along_mm, indexing="ij")))
    np.testing.assert_equal(binned.on_lattice(along_mm), expected)


@pytest.mark.parametrize("order", "CF")
def test_bins_hold_their_means_in_either_order_of_memory(order):
    values = np.random.default_rng(2).integers(-1000, 3000, (38, 9, 44)).astype(np.int16, order)
    expected = values.reshape(19, 2, 3, 3, 11, 4).mean(axis=(1, 3, 5))
    np.testing.assert_allclose(bin_means(values, [2, 3, 4]), expected, rtol=1e-6)


def ball(centre_mm, radius_mm):
    return image(np.linalg.norm(POINTS_MM - centre_mm, axis=-1) < radius_mm)


def remap(*args, **changes):
    small = comerc.Image(np.full((6, 6, 6), 60.0), (8, 8, 8), (-20, -20, -20))
    return comerc.remap(**arguments(*args, dose=small, spacing_mm=12, method="geometric") | changes)


@pytest.mark.parametrize("direction", ["push", "pull"])
@pytest.mark.parametrize("error_mm", [0, 9])
def test_two_balls_have_the_dice_and_the_distance_of_their_closed_forms(direction, error_mm):
    masks = {"ball ": ball(MOTION_MM, 30 * (1 + STRETCH)), "Only here": ball(0, 9)}
    result = remap(
        np.array([0, error_mm, 0]), direction, masks=masks, target_masks={"Ball": ball(0, 30)}
    )
    (agreement,) = result.registration_check["parts"][0]["structures"]
    ratio = error_mm / 30
    # The masks' steps of 3 mm keep two equal balls a little apart, and bring two others nearer.
    assert agreement["dice"] == pytest.approx(1 - 3 * ratio / 4 + ratio**3 / 16, abs=0.05)
    assert agreement["mean_surface_distance_mm"] == pytest.approx(error_mm / 2, abs=0.8)
    assert ("'Ball' (Dice" in " ".join(result.warnings)) == bool(error_mm)


@pytest.mark.parametrize("method", ["sampled", "geometric"])
def test_the_limit_withholds_a_dose_that_is_further_off(method, tmp_path):
    result = remap(np.array([8, 0, 0]), max_misregistration_mm=5, method=method)
    certificate = result.save(tmp_path, report=False)
    jsonschema.validate(certificate, json.loads(SCHEMA_PATH.read_text()))
    assert [reason["code"] for reason in certificate["reasons"]] == ["misregistration"]
    assert (result.dose_gy, certificate["format_version"]) == (None, 3)
    assert "`max_misregistration_mm=5`" in result.reasons[0]
    written = json.loads((tmp_path / "registration_check.json").read_bytes())
    assert written == result.registration_check
    assert written["parts"][0]["status"] == "mismatch"


def test_a_mismatch_alone_only_warns_and_the_threads_change_nothing():
    results = [remap(np.array([8, 0, 0]), max_misregistration_mm=10, threads=n) for n in (1, 2)]
    assert results[0].action == "release"
    assert re.search(r"mismatch of (7\.[89]|8\.[012]) mm", " ".join(results[0].warnings))
    assert results[0].registration_check == results[1].registration_check


def test_the_limit_is_not_met_by_a_check_that_cannot_tell():
    assert "not checked" in remap(target=None, max_misregistration_mm=5).reasons[0]
    unmoved = remap(target=None, pull=None, max_misregistration_mm=5)
    assert unmoved.action == "release"
    assert any("is not used" in warning for warning in unmoved.warnings)


@pytest.fixture(scope="module")
def two_sets(tmp_path_factory):
    """The example of a re-irradiation, with the target's cord drawn on the first scan too."""
    from comerc.examples import objects, reirradiation

    folder = tmp_path_factory.mktemp("two sets")
    organs = {name: reirradiation._ORGANS[name] for name in ("Cord", "Left lung")}
    first_set = objects.structures_file("first", reirradiation._GRID, organs)
    for name, content in (*reirradiation.files(), ("first/structures.dcm", first_set)):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def command(folder, out, *sets):
    words = ["remap", "--method", "geometric", "--prescription", 60, "--spacing", 8, "--no-report"]
    words += ["--dose", folder / "first/dose.dcm", "--ct", folder / "first/ct", "--out", out]
    words += ["--registration", folder / "registration.dcm", "--target", folder / "second/ct"]
    words += [word for name in sets for word in ("--structures", folder / name)]
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize("sets", [("second/structures.dcm", "first/structures.dcm"), (".", ".")])
def test_a_set_on_each_anatomy_is_compared_and_each_name_has_one_dvh(two_sets, tmp_path, sets):
    done = command(two_sets, tmp_path, *sets)
    assert done.exit_code == 0, done.stderr
    assert "Registration: no mismatch found." in done.stdout
    assert "no approval of a plan" in done.stdout
    (part,) = json.loads((tmp_path / "registration_check.json").read_bytes())["parts"]
    assert [structure["name"] for structure in part["structures"]] == ["Cord"]
    certificate = json.loads((tmp_path / "certificate.json").read_bytes())
    states = {each["name"]: set(each["states"]) for each in certificate["dosimetry"]["structures"]}
    on_target = dict.fromkeys(("Cord", "Metastasis", "Right lung"), frozenset({"target"}))
    assert states == on_target | {"Left lung": {"before", "after"}}


@pytest.mark.parametrize(("times", "words"), [(2, "this one set"), (3, "at most two")])
def test_too_many_sets_are_refused(two_sets, tmp_path, times, words):
    done = command(two_sets, tmp_path, *["first/structures.dcm"] * times)
    assert done.exit_code == 2
    assert words in done.stderr


BESIDE_THE_METHOD = """
import sys, threading
from comerc.case.load import load_case
from comerc.case.options import Options
from comerc.methods.outcome import RunSettings
from comerc.remapping import api

def on_event(event, details):
    if event == "import" and threading.current_thread() is not threading.main_thread():
        assert not details[0].startswith("scipy"), details[0]

masks = {"masks": {"it": "mask.mha"}, "target_masks": {"it": "mask.mha"}}
files = {"dose": "dose.mha", "ct": "ct.mha", "target": "target.mha", "pull": sys.argv[1]}
case = load_case(Options(**files, **masks, prescription_gy=60, method="geometric"))
api.prepare = lambda *_: None  # whose own imports could hide those of the check
sys.addaudithook(on_event)
_, check = api._prepared_and_checked(case, RunSettings(threads=2))
assert check.structures
"""


@pytest.mark.parametrize("pull", ["pull.mha", "spline.tfm"])
def test_the_check_imports_no_scipy_while_the_method_may_be_importing_it(tmp_path, pull):
    images = arguments() | {"mask": image((RADII_MM < 20).astype(np.uint8))}
    for name in ("dose", "ct", "target", "pull", "mask"):
        sitk.WriteImage(images[name].to_sitk(), tmp_path / f"{name}.mha")
    spline = sitk.BSplineTransformInitializer(images["target"].to_sitk(), [2, 2, 2])
    spline.SetParameters([1.0] * spline.GetNumberOfParameters())
    sitk.WriteTransform(spline, tmp_path / "spline.tfm")
    subprocess.run([sys.executable, "-c", BESIDE_THE_METHOD, pull], cwd=tmp_path, check=True)
