"""DVHs from exact volumes, against closed forms and the plain twins."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from comerc.batch.checkpoints import Checkpoint, CheckpointStore
from comerc.dosimetry.dvh import StructureDose, prepare_structure
from comerc.dosimetry.grid import DoseGrid, Effect, within_bound
from comerc.dosimetry.metrics import MetricRequest, parse_metrics
from comerc.dosimetry.wording import structure_warnings
from comerc.methods.outcome import RunSettings
from comerc.space.polygons import Region
from comerc.space.structures import Contours, Mask, Slab
from comerc_frozen.grid import Axis, Grid
from dosimetry import scenes
from dosimetry.plain_dvh import DensePoints
from dosimetry.scenes import FILLING_GY, box_mask, geometry_of, measured

POSES = ("aligned", "coronal", "both oblique", "tilted", "barely tilted", "sheared grid")
EDGES_MM = [np.arange(-3.0, 16, 3)] * 3
GEOMETRY = geometry_of(EDGES_MM)
X, Y, Z = GEOMETRY.centres_lps_mm(np.arange(GEOMETRY.grid.size))
CUBE = box_mask([(0, 10)] * 3)


def assert_encloses(number, true_gy):
    low_gy, high_gy = number.interval
    assert true_gy - FILLING_GY <= low_gy <= true_gy <= high_gy <= true_gy + FILLING_GY
    assert number.value == pytest.approx(true_gy, abs=FILLING_GY / 2)


def contours(*polygons_mm, region=Region.drawn):
    slab = Slab(
        lower_mm=1, upper_mm=5, region=region([np.array(each, float).T for each in polygons_mm])
    )
    return Contours(name="drawn", to_lps=np.eye(4), slabs=[slab])


def square(lower_mm, upper_mm):
    return [(lower_mm, lower_mm), (upper_mm, lower_mm), (upper_mm, upper_mm), (lower_mm, upper_mm)]


@pytest.mark.parametrize("pose", POSES)
@pytest.mark.parametrize("shape", [scenes.star, scenes.speckle])
def test_every_metric_of_a_linear_dose_is_enclosed_within_a_tenth_of_a_gray(shape, pose):
    faults = {seed: scenes.linear_faults(seed, shape, pose) for seed in range(4)}
    assert faults == {seed: [] for seed in range(4)}


@pytest.mark.parametrize("pose", POSES)
def test_a_structure_that_is_filled_in_thin_slabs_and_stored_is_enclosed_too(
    pose, monkeypatch, tmp_path
):
    def prepared_from_a_checkpoint(structure, grid, run_settings, points):
        arrays = prepare_structure(structure, grid, run_settings, points).to_arrays()
        CheckpointStore(tmp_path).put("key", Checkpoint({}, arrays))
        monkeypatch.delattr("comerc.dosimetry.exact.cells.FilledCells.of")
        stored = CheckpointStore(tmp_path).arrays("key")
        return prepare_structure(structure, grid, run_settings, points, stored)

    monkeypatch.setattr("comerc.dosimetry.exact.cells._NODES_AT_A_TIME", 1)
    monkeypatch.setattr(scenes, "prepare_structure", prepared_from_a_checkpoint)
    assert scenes.linear_faults(1, scenes.star, pose, voxels=19) == []


@pytest.mark.parametrize("seed", range(12))
def test_coarse_curves_enclose_any_cell_within_their_stated_errors(seed):
    rng = np.random.default_rng(seed)
    empty_corners = [tuple(corner) for corner in rng.integers(0, 2, (seed % 4, 3))]
    assert scenes.coarse_faults(rng.uniform(0, 60, 8), empty_corners, depth=seed % 3) == []


def test_a_product_of_the_three_coordinates_has_its_closed_form():
    def share_above(dose_gy):
        t = (dose_gy - 10) / 50
        return 1 - t * (1 - np.log(t) + np.log(t) ** 2 / 2)

    shares = {"D0.03cc": 0.03, "D50%": 0.5, "D0.1%": 0.001}
    names = [*shares, "Mean", "Max", "Min", "V20Gy"]
    statistics, found = measured(CUBE, GEOMETRY, 10 + 50 * X * Y * Z / 1000, names)
    for name, share in shares.items():
        assert_encloses(found[name], brentq(lambda gy, s=share: share_above(gy) - s, 10.001, 60))
    for name, true_gy in (("Mean", 10 + 50 / 8), ("Max", 60), ("Min", 10)):
        assert_encloses(found[name], true_gy)
    low, high = np.array(found["V20Gy"].interval) / 100
    assert share_above(20.1) < low <= share_above(20) <= high < share_above(19.9)
    histogram = statistics.histograms["dose"]
    true = np.where(histogram.curve_gy < 60, share_above(histogram.curve_gy.clip(10 + 1e-14)), 0)
    low, high = histogram.shares["volume"].interval
    assert ((low <= true + 1e-9) & (true <= high + 1e-9)).all()


@pytest.mark.parametrize("seed", range(6))
def test_any_dose_within_the_bound_is_enclosed_beside_empty_voxels_and_past_the_grid(seed):
    rng = np.random.default_rng(seed)
    edges_mm = [np.cumsum(rng.uniform(1, 4, count + 1)) for count in (3, 4, 1 + seed % 3)]
    geometry = geometry_of(edges_mm)
    shape = geometry.grid.shape
    density = rng.choice([0, 1e-3, 0.3, 1, 2], shape)
    dose_gy = rng.uniform(20, 60, shape)
    bound_gy = np.where(density == 1e-3, 15.0, 0.2)  # wide in the air, as in an ineligible voxel
    box_mm = [(edges[0] + rng.uniform(-0.5, 0.9), edges[-1] + 0.3) for edges in edges_mm]
    truth = DensePoints(box_mm, edges_mm, density)
    statistics, _ = measured(box_mask(box_mm), geometry, dose_gy, [], bound_gy, density)
    assert statistics.covered_share == pytest.approx(truth.covered_share, abs=2 * truth.ERROR)
    assert statistics.mass_g / statistics.volume_cm3 == pytest.approx(truth.densities.mean(), 0.01)
    histogram = statistics.histograms["dose"]
    metrics_gy = histogram.metrics_gy["volume"]
    for end, errors in ((0, -1), (1, 1), (None, rng.uniform(-1, 1, shape))):
        true_gy = np.sort(truth.doses_gy(dose_gy + errors * bound_gy))
        ranges_gy = {"mean": true_gy.mean() + np.array([-0.02, 0.02])}
        for key, share in (("d95", 0.95), ("d2", 0.02)):
            ranges_gy[key] = np.quantile(true_gy, 1 - share + truth.ERROR * np.array([-1, 1]))
        for key, (least_gy, most_gy) in ranges_gy.items():
            interval_gy = metrics_gy[key].interval
            assert interval_gy[0] <= most_gy
            assert interval_gy[1] >= least_gy
            if end is not None:
                assert least_gy - FILLING_GY <= interval_gy[end] <= most_gy + FILLING_GY
        shares = 1 - np.searchsorted(true_gy, histogram.curve_gy) / true_gy.size
        low, high = histogram.shares["volume"].interval
        assert ((low - 3 * truth.ERROR <= shares) & (shares <= high + 3 * truth.ERROR)).all()
    by_mass_gy = np.average(truth.doses_gy(dose_gy), weights=truth.densities)
    assert histogram.metrics_gy["mass"]["mean"].value == pytest.approx(by_mass_gy, abs=0.05)
    assert (statistics.bound(), statistics.bound("mass")) == ("proved", "estimated")


@pytest.mark.parametrize(
    ("structure", "area_mm2"),
    [
        (contours(square(0, 6), square(4, 10)), 68),  # outlines that overlap count once
        (contours(square(0, 6), square(4, 10), region=Region), 64),  # unless they exclude
        (contours(square(0, 10), square(2, 8), square(4, 6)), 68),  # an island in a hole
        (contours([(0, 0), (10, 10), (10, 0), (0, 10)]), 50),  # an outline that crosses itself
        (contours([*square(0, 10), (0, 0), *square(2, 8), (2, 2)]), 64),  # a keyhole
    ],
)
def test_outlines_that_meet_have_their_exact_area(structure, area_mm2):
    statistics, found = measured(structure, GEOMETRY, 30 + Y, ["Mean"])
    assert statistics.volume_cm3 == pytest.approx(4 * area_mm2 / 1000, rel=1e-9)
    assert found["Mean"].value == pytest.approx(35, abs=1e-9)


def test_a_cell_with_more_prisms_than_the_first_scratch_memory_holds():
    shares = np.indices((28, 28, 28)).sum(axis=0) % 2
    board = Mask.cropped("board", geometry_of([np.linspace(1.5, 4.5, 29)] * 3), shares)
    statistics, found = measured(board, GEOMETRY, 30 + 3 * X, ["D50%"], standard=False)
    assert statistics.volume_cm3 == pytest.approx(0.0135)
    assert_encloses(found["D50%"], 39)


def test_plateaus_and_whole_volumes_keep_their_values():
    steps_gy = np.select([X < 3, X < 9], [10.0, 30.0], 60.0)
    names = ["D50%", "D100%", "D1cc", "D1.001cc", "DC1cc", "D0cc", "V5Gy", "V61Gy", "V10Gy"]
    _, found = measured(CUBE, GEOMETRY, steps_gy, names)
    assert found.pop("D1.001cc") is None
    expected = dict(zip(found, (30, 10, 10, 55, 55, 100, 0, 100), strict=True))
    assert found["D50%"].value == pytest.approx(30, abs=1e-9)
    for name, true in expected.items():
        assert found[name].interval[0] <= true <= found[name].interval[1], name
        assert found[name].value == pytest.approx(true, abs=0.05), name


@pytest.mark.parametrize("dose_gy", [0.0, 1e-320, 42.0])
def test_a_uniform_dose_is_every_metric(dose_gy):
    statistics, _ = measured(CUBE, GEOMETRY, np.full(X.size, dose_gy), [])
    for metrics_gy in statistics.histograms["dose"].metrics_gy.values():
        assert {end for metric in metrics_gy.values() for end in metric.members} == {dose_gy}


def test_a_mask_of_whole_voxels_takes_nothing_from_their_neighbours():
    geometry = replace(GEOMETRY, grid=Grid((Axis.even(-0.1, 0.977, 9),) * 3))
    shares = np.zeros((9, 9, 9))
    shares[1:7, 1:7, 1:7] = 1
    density = 1 - shares
    density[2:5, 2:5, 2:5] = 1  # only its core, and all around it
    mask = Mask.cropped("mask", geometry, shares)
    _, found = measured(mask, geometry, np.where(shares, 5.0, 70.0), ["Max"], density=density)
    assert found["Max"].value == pytest.approx(5)


@pytest.mark.parametrize(("name", "touched_gy"), [("Max", 60.0), ("Min", 1.0)])
@pytest.mark.parametrize("scale", [1 - 2.0**-52, 1 + 2.0**-52])
def test_a_turned_mask_takes_no_extreme_from_voxels_that_it_only_touches(name, touched_gy, scale):
    """It spans a slice at 10 Gy and an empty one on each side, and ends on the next slices."""
    turn = scale * np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])
    box = geometry_of([(6, 10), (0, 3), (0, 9)], turn)
    mask = Mask.cropped("turned", box, np.ones((1, 1, 1)))
    density = 1.0 * ~np.isin(Z, (1.5, 7.5)).reshape(GEOMETRY.grid.shape)
    _, found = measured(mask, GEOMETRY, np.where(Z == 4.5, 10, touched_gy), [name], density=density)
    assert_encloses(found[name], 10)


def test_a_curve_holds_at_its_doses_as_they_are_written():
    statistics, _ = measured(CUBE, GEOMETRY, 50.3 + 0.137 * X, [])
    histogram = statistics.histograms["dose"]
    written_gy = np.array([float(f"{dose_gy:.6g}") for dose_gy in histogram.curve_gy])
    low, high = histogram.shares["volume"].interval
    true = ((51.67 - written_gy) / 1.37).clip(0, 1)
    assert (low <= true).all()
    assert (true <= high).all()


def test_eqd2_and_bed_of_a_sum_are_enclosed():
    """Two courses whose squares add up to a linear function, so that EQD2 is linear too."""
    zero = np.zeros(X.size)
    dose_gy = within_bound(30 + X, zero, GEOMETRY)
    grid = DoseGrid(
        geometry=GEOMETRY,
        dose_gy=dose_gy,
        effect=dose_gy.map(lambda own: lambda box: Effect(own(box), 100 + 7 * (own(box) - 30))),
        density_g_cm3=zero + 1,
    )
    prepared = prepare_structure(CUBE, grid, RunSettings(1), points=2000)
    request = MetricRequest(parse_metrics(["D0.1cc", "V80Gy"]))
    found = prepared.statistics(grid, request, alpha_beta_gy=3).requested
    hottest, above = request.metrics
    assert_encloses(found["eqd2"][hottest], (3 * 39 + 163) / 5)  # at x = 9 mm
    assert found["bed"][hottest].value == pytest.approx(39 + 163 / 3, abs=0.05)
    assert found["bed"][above].interval == pytest.approx((50, 50), abs=0.01)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    monkeypatch.setattr("comerc.dosimetry.exact.region._TASK_COST", 100)
    monkeypatch.setattr("comerc.dosimetry.exact.cells._NODES_AT_A_TIME", 1)
    rng = np.random.default_rng(0)
    structure, _ = scenes.star(rng, np.eye(3))
    geometry = geometry_of([np.arange(-6.0, 7)] * 3)
    dose_gy, density = rng.uniform(50, 52, geometry.grid.shape), rng.integers(0, 5, (12,) * 3)

    def bits(threads):
        statistics, _ = measured(structure, geometry, dose_gy, [], 0.1, density, threads)
        histogram = statistics.histograms["dose"]
        numbers = [*histogram.answers.values(), *histogram.shares.values()]
        return [np.array(number.members).tobytes() for number in numbers]

    assert bits(1) == bits(3)


def test_a_structure_with_too_many_edges_is_estimated_and_says_so(monkeypatch):
    monkeypatch.setattr("comerc.dosimetry.exact.trapezoids.MAX_SPANS", 0)
    zero = np.zeros(X.size)
    dose_gy = within_bound(30 + X, zero, GEOMETRY)
    grid = DoseGrid(geometry=GEOMETRY, dose_gy=dose_gy, density_g_cm3=zero + 1)
    prepared = prepare_structure(CUBE, grid, RunSettings(1), points=2000)
    dose = StructureDose(
        name=prepared.structure.name,
        on_target=True,
        target=prepared.statistics(grid, MetricRequest()),
    )
    assert dose.target.bound() == "estimated"
    assert [found.kind for found in structure_warnings([dose], True)] == ["structure_too_intricate"]
