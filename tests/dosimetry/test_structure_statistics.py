import csv
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk  # noqa: N813
from scipy.ndimage import map_coordinates

import comerc
from comerc.case.load import load_case
from comerc.case.options import Options
from comerc.dosimetry.remapped import structure_doses
from comerc.methods.choice import prepare
from comerc.methods.outcome import RemapOutcome, RunSettings
from formats import builders as b


def unrun(options):
    return RemapOutcome(
        job=prepare(load_case(options)), totals=np.zeros(2), document={}, reasons=()
    )


def histograms(dose, structures, method):
    options = Options(dose=dose, structures=structures, uniform_density_g_cm3=1, prescription_gy=40)
    outcome = unrun(options)
    if method == "geometric":  # any bound will do, since only the dose as it was given is measured
        outcome = replace(outcome, maps={"bound": np.zeros(0)})
    return {one.name: one.before for one in structure_doses(outcome, RunSettings(1))}


def by_volume_gy(statistics, key):
    return statistics.histograms["dose"].metrics_gy["volume"][key].value


def test_a_box_in_a_linear_dose_before_and_after_a_stretch(tmp_path):
    box = b.save(b.structure_set({"box": [b.square(3, 43)]}), tmp_path / "rs")
    result = comerc.remap(
        b.image(lambda p: 20 + p[..., 0]),  # from 13 to 19 Gy across the box
        density=b.image(lambda p: np.where(p[..., 0] < -5, 2.0, 1.0)),
        push=sitk.AffineTransform((1, 0, 0, 0, 2, 0, 0, 0, 1), (0, 0, 0), (0, 18.5, 0)),
        structures=box,
        prescription_gy=20,
    )
    (statistics,) = result.certificate["structures"]
    for state, volume_cm3 in (("before", 0.144), ("after", 0.288)):
        part = statistics[state]
        assert (part["volume_cm3"], part["mass_g"]) == pytest.approx((volume_cm3, 0.192), rel=2e-3)
        assert part["by_volume_gy"] == pytest.approx(
            {"mean": 16, "d95": 13.3, "d2": 18.88}, abs=0.01
        )
        assert part["by_mass_gy"] == pytest.approx(
            {"mean": 15.5, "d95": 13.2, "d2": 18.84}, abs=0.01
        )


def test_a_structure_that_leaves_the_grid_is_reported():
    masks = {"half": b.image(1.0, origin=(-3, 20, 35)), "away": b.image(1.0, origin=(99, 0, 0))}
    result = comerc.remap(b.image(10.0), uniform_density_g_cm3=1, prescription_gy=10, masks=masks)
    half, away = result.certificate["structures"]
    assert half["after"]["covered_share"] == pytest.approx(0.5, abs=0.005)
    assert half["after"]["by_volume_gy"]["d95"] == pytest.approx(10)
    assert away["before"] is None
    (warning,) = result.warnings
    assert warning.endswith("% of 'half' and 0% of 'away'.")


@b.needs_data
@pytest.mark.parametrize("shape", ["Sphere", "Cylinder", "Cone"])
@pytest.mark.parametrize(("dose", "gradient"), [("AntPost", "Z(AP)"), ("SupInf", "Y(SI)")])
@pytest.mark.parametrize("method", ["sampled", "geometric"])
def test_against_the_analytic_phantom(shape, dose, gradient, method):
    folder = b.DATA / "dvh-phantom"
    with (folder / "analytic.csv").open() as table:
        rows = {(row["structure"], row["gradient"]): row for row in csv.DictReader(table)}
    exact = rows[f"{shape}_30_0", gradient]
    dose_path = folder / f"Linear_{dose}_3mm_Aligned.dcm"
    (ours,) = histograms(dose_path, folder / f"{shape}_30_0.dcm", method).values()
    assert ours.volume_cm3 == pytest.approx(float(exact["volume_cc"]), rel=0.016)
    assert by_volume_gy(ours, "mean") == pytest.approx(float(exact["mean_cgy"]) / 100, abs=0.01)
    assert by_volume_gy(ours, "d95") == pytest.approx(float(exact["d95_cgy"]) / 100, abs=0.13)


@b.needs_data
@pytest.mark.parametrize("method", ["sampled", "geometric"])
def test_against_eclipses_table(method):
    folder = b.DATA / "eclipse-prostate"
    with (folder / "dvh_eclipse.csv").open() as table:
        headings, *rows = csv.reader(table)
    measured = histograms(folder / "dose.nrrd", folder / "structures.dcm", method)
    assert len(measured) == 6
    for index, (name, ours) in enumerate(measured.items()):
        assert headings[2 * index].startswith(name.replace(" ", ""))
        pairs = [row[2 * index : 2 * index + 2] for row in rows]
        dose_gy, percent = np.array(
            [pair for pair in pairs if len(pair) == 2 and all(pair)], float
        ).T
        theirs = {
            "mean": np.trapezoid(percent, dose_gy) / 100,
            "d95": np.interp(-95, -percent, dose_gy),
            "d2": np.interp(-2, -percent, dose_gy),
        }
        volume_cm3 = float(headings[2 * index + 1].split()[-2])
        assert ours.volume_cm3 == pytest.approx(volume_cm3, rel=0.014)
        for statistic, within_gy in (("mean", 0.15), ("d95", 0.13), ("d2", 0.04)):
            assert by_volume_gy(ours, statistic) == pytest.approx(theirs[statistic], abs=within_gy)


@b.needs_data
@pytest.mark.usefixtures("few_points")
@pytest.mark.parametrize("shape", ["Sphere", "Cylinder", "Cone"])
def test_a_sum_against_the_analytic_phantom(shape):
    folder = b.DATA / "dvh-phantom"
    with (folder / "analytic.csv").open() as table:
        rows = {(row["structure"], row["gradient"]): row for row in csv.DictReader(table)}
    exact, dose = rows[f"{shape}_30_0", "Z(AP)"], folder / "Linear_AntPost_3mm_Aligned.dcm"
    part = {"dose": dose, "uniform_density_g_cm3": 1, "prescription_gy": 30, "levels": (5,)}
    parts = [part | {"weight": 0.25}, part | {"weight": 0.75}]
    result = comerc.accumulate(parts, target=dose, structures=folder / f"{shape}_30_0.dcm")
    (ours,) = result.certificate["dosimetry"]["structures"]
    ours = {one["figure"]: one["value_gy"] for one in ours["states"]["target"]["figures"][:6]}
    assert ours["mean"] == pytest.approx(float(exact["mean_cgy"]) / 100, abs=0.02)
    shares = [0.01, 0.05, 0.95, 0.99]
    doses_gy = [float(exact[f"d{100 * share:g}_cgy"]) / 100 for share in shares]
    assert ours["d95"] == pytest.approx(doses_gy[2], abs=0.13)
    assert doses_gy[1] < ours["d2"] < doses_gy[0]
    if shape == "Sphere":  # a cap of height h holds pi h**2 (3 r - h) / 3, and the top has 28 Gy
        heights_mm = np.linspace(0, 24, 2401)
        caps_cm3 = np.pi * heights_mm**2 * (36 - heights_mm) / 3000
        for amount in (0.03, 0.1, 2):
            expected_gy = 28 - np.interp(amount, caps_cm3, heights_mm)
            assert ours[f"d{amount}cc"] == pytest.approx(expected_gy, abs=0.05)


@pytest.mark.usefixtures("few_points")
def test_the_hottest_of_a_large_structure_are_resolved():
    """A point of the even filling stands for 0.26 cm3 here."""
    grid = {"size": (40, 40, 40), "spacing": (5.0, 5.0, 5.0), "origin": (-100, -100, -100)}
    peak = b.image(lambda p: np.maximum(60 - np.abs(p).sum(axis=-1), 0), **grid)
    options = Options(
        dose=peak, masks={"body": b.image(1.0, **grid)}, uniform_density_g_cm3=1, prescription_gy=60
    )
    (body,) = structure_doses(unrun(options), RunSettings(1))
    for amount in (0.03, 0.1, 2):  # within s of the peak lies an octahedron of 4 s**3 / 3
        expected_gy = 60 - (750 * amount) ** (1 / 3)
        assert by_volume_gy(body.before, f"d{amount}cc") == pytest.approx(expected_gy, abs=0.25)


@pytest.mark.usefixtures("few_points")
def test_a_structure_with_more_voxels_than_points_is_carried_whole():
    grid = {"size": (50, 50, 50), "spacing": (2.0, 2.0, 2.0), "origin": (1, 1, 1)}
    result = comerc.remap(
        b.image(lambda p: p[..., 2] / 2, **grid),  # from 5 to 45 Gy across the cube
        pull=b.image((0, 0, 4), **grid),
        target=b.image(0.0, **grid),
        masks={"cube": b.image(lambda p: (abs(p - 50) < 40).all(axis=-1), **grid)},
        uniform_density_g_cm3=1,
        prescription_gy=50,
        method="geometric",
    )
    (cube,) = result._structures
    assert cube.after.volume_cm3 == pytest.approx(8**3, rel=0.005)
    found_gy = [by_volume_gy(cube.after, key) for key in ("mean", "d95", "d2")]
    assert found_gy == pytest.approx([25, 7, 44.2], abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_the_hottest_of_scattered_voxels_are_resolved_through_a_pull(seed):
    """Their hottest points lie in corners, which few points of an even filling come near."""
    grid = {"size": (50, 50, 50), "spacing": (5.0, 5.0, 5.0), "origin": (0, 0, 0)}
    rng = np.random.default_rng(seed)
    inside = rng.random((50, 50, 50)) < 0.02
    dose_gy = np.where(inside, 10, 60 * rng.random(inside.shape) ** 4)
    result = comerc.remap(
        b.image(lambda _: dose_gy, **grid),
        pull=b.image((0, 0, 0), **grid),
        target=b.image(0.0, **grid),
        masks={"specks": b.image(lambda _: inside, **grid)},
        uniform_density_g_cm3=1,
        prescription_gy=60,
        method="geometric",
    )
    points = np.argwhere(inside).repeat(600, axis=0).T
    points = points + rng.uniform(-0.5, 0.5, points.shape)
    true_gy = np.sort(map_coordinates(dose_gy, points, order=1, mode="nearest"))[::-1]
    (specks,) = result._structures
    for amount in (0.03, 0.1, 2):
        expected_gy = true_gy[round(amount / 0.125 * 600)]
        assert by_volume_gy(specks.after, f"d{amount}cc") == pytest.approx(expected_gy, abs=0.6)


@pytest.mark.usefixtures("few_points")
def test_a_structure_on_the_target_is_not_carried():
    result = comerc.remap(
        b.image(lambda p: 20 + p[..., 0]),
        uniform_density_g_cm3=2,
        push=sitk.TranslationTransform(3, (2, 0, 0)),
        target=b.image(0.0),
        target_masks={"slab": b.image(lambda p: np.abs(p[..., 0] + 4) < 3)},
        prescription_gy=20,
    )
    ((state, slab),) = result.certificate["dosimetry"]["structures"][0]["states"].items()
    assert (state, result.certificate["structures"]) == ("target", [])
    assert (slab["figures"][0]["value_gy"], slab["mass_g"]) == pytest.approx((14, 4.32), abs=0.01)
