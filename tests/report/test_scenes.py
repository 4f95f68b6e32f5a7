"""What a report shows, and the room that it takes."""

import base64
import json
import re
import zlib

import numpy as np
import pytest
from click.testing import CliRunner

import comerc
from comerc.cli import main
from comerc.dosimetry.dvh import Statistics, StructureDose
from comerc.dosimetry.histogram import Histogram
from comerc.dosimetry.intervals import WithIntervals
from comerc.formats.images import from_memory
from comerc.formats.sources import read_scalar_image
from comerc.remapping import charts
from comerc.remapping.page_tables import ShownStructure
from comerc.remapping.scenes import ShownRegion
from comerc.report import viewer
from comerc.report.outlines import drawn_outline
from comerc.report.packing import pack
from comerc.report.pictures import DisplayGrid, Picture
from comerc.report.scene import Layer, LayerKind, Outline, Scene, ViewPoint
from comerc.report.source_positions import SourcePositions
from comerc.report.static_slices import static_slices
from comerc.space.geometry import homogeneous
from comerc.space.polygons import Region
from comerc.space.registration import Motion, field_mapping
from comerc.space.structures import Contours, Slab
from formats import builders as b


def unpacked(data, shape, width, quantum, **_):
    steps = np.frombuffer(zlib.decompress(data), np.uint8).astype(np.int64)
    if width == 2:
        steps = steps[: steps.size // 2] + 256 * steps[steps.size // 2 :]
    numbers = (np.cumsum(steps) % 256**width).reshape(shape)
    return np.where(numbers, (numbers - 1) * quantum, np.nan)


def viewer_data(page):
    return json.loads(re.search(r'id="viewer-data">(.*?)</script>', page, re.DOTALL)[1])


def geometry_of(**grid):
    return read_scalar_image(b.image(0.0, **grid), "grid").geometry


def whole(geometry):
    return DisplayGrid.around(geometry, np.ones(geometry.grid.size, bool))


def path_corners(path):
    """The corners of an SVG path that is one move and then relative lines."""
    return np.array(re.findall(r"-?\d+", path), int).reshape(-1, 2).cumsum(axis=0)


@pytest.mark.parametrize("steps", [254, 4095])
def test_a_packed_image_is_within_half_a_step_and_keeps_its_gaps(steps):
    values = np.random.default_rng(0).random((5, 6, 7), dtype=np.float32)
    values[1, 2] = np.nan
    packed = pack(values, top=1, steps=steps, limit_bytes=10**6)
    np.testing.assert_allclose(unpacked(**vars(packed)), values, rtol=0, atol=0.501 / steps)


def test_a_bound_that_is_made_coarser_is_never_drawn_lower():
    values = np.random.default_rng(0).random((19, 20, 21), dtype=np.float32) ** 8
    packed = pack(values, top=1, steps=254, limit_bytes=1000, upwards=True)
    assert len(packed.data) <= 1000 and packed.block > 1
    shown = unpacked(**vars(packed))[np.ix_(*(np.arange(n) // packed.block for n in values.shape))]
    assert (shown >= values * (1 - 1e-6)).all() and shown.mean() < 0.9


def test_noise_in_35_parts_and_117_structures_keeps_within_the_room(monkeypatch):
    """A tenth of a million voxels in a tenth of the room. Nothing compresses worse than noise."""
    monkeypatch.setattr(viewer, "IMAGE_BYTES", viewer.IMAGE_BYTES // 10)
    grid = whole(geometry_of(size=(50, 50, 40)))
    noise = Picture(grid, np.random.default_rng(0).random(grid.shape, dtype=np.float32))
    kinds = [(LayerKind.DOSE, None), (LayerKind.ERROR, None)] * 2 + [(LayerKind.DOSE, "")] * 35
    scene = Scene(
        name="",
        grid=grid,
        grey=noise,
        layers=[Layer(name="", kind=kind, picture=noise, part=part) for kind, part in kinds],
        outlines=[Outline(name="", colour="", shares=noise)] * 117,
        places={},
    )
    document = viewer.viewer_document([scene])
    assert len(json.dumps(document)) < 1_400_000
    (shown,) = document["scenes"]
    assert (len(shown["layers"]), len(shown["outlines"])) == (39, 117)
    assert shown["layers"][0]["image"]["shape"] == grid.shape


def test_a_tilted_ct_is_sliced_in_the_planes_of_the_dose():
    target = geometry_of(direction=b.rotation((0, 1, 1), 20))
    fine = {"size": (90, 90, 90), "spacing": (0.5, 0.5, 0.5), "origin": (-25, 10, 20)}
    ct = read_scalar_image(b.image(lambda p: 20 * p[..., 0], **fine), "CT")
    grey = ShownRegion(target, whole(target)).grey_of_ct(ct)
    x_mm = grey.grid.centres_lps_mm()[0]
    np.testing.assert_allclose(1700 * grey.values.ravel() - 1000, 20 * x_mm, atol=5.01)


@pytest.mark.parametrize(
    "axes",
    [np.eye(3), b.rotation((0, 0, 1), 40) @ np.diag([1, -1, -1]), b.rotation((1, 1, 0), 25)],
    ids=["axial", "turned and feet first", "tilted"],
)
def test_an_outline_has_the_volume_and_the_centre_of_its_contours(axes):
    """Two rings, 6 and 4 mm high, with a gap between them."""
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    circle = np.array([np.cos(angles), np.sin(angles)])
    ring = Region([12 * circle + [[3], [-2]], 5 * circle + [[3], [-2]]])
    slabs = [Slab(lower_mm=low, upper_mm=high, region=ring) for low, high in ((-8, -2), (4, 8))]
    contours = Contours(name="rings", to_lps=homogeneous(axes), slabs=slabs)
    shown = whole(geometry_of(size=(30, 30, 20), spacing=(2.0,) * 3, origin=(-29, -29, -19)))
    shares = drawn_outline(contours, "", shown, structure_count=1).shares
    volumes_mm3 = shares.values.ravel() * shares.grid.step_mm.prod()
    assert volumes_mm3.sum() == pytest.approx(np.pi * (144 - 25) * 10, rel=0.005)
    centre_mm = shares.grid.centres_lps_mm() @ volumes_mm3 / volumes_mm3.sum()
    assert centre_mm == pytest.approx(axes @ (3, -2, -0.6), abs=0.05)


def test_static_isodose_lines_lie_where_they_belong_with_the_head_at_the_top():
    geometry = geometry_of()
    region = ShownRegion(geometry, whole(geometry))
    dose_gy = b.ramp(geometry.centres_lps_mm(np.arange(geometry.grid.size)).T)
    layer = region.dose_layer("", dose_gy, 60)
    grey = region.grey_of_density(np.ones(dose_gy.size))
    places = {"here": ViewPoint("", layer, np.array([-8.0, 29, 39]))}
    scene = Scene(name="", grid=region.grid, grey=grey, layers=[layer], outlines=[], places=places)
    coronal = static_slices(scene)["here"].planes[1]
    left_mm, top_mm = -11, 53
    assert coronal.cross_mm == (-8 - left_mm, top_mm - 39)
    right_mm, down_mm = path_corners(coronal.lines[0].path)[1:-1].T / 10
    points_mm = np.column_stack([left_mm + right_mm, np.full(right_mm.size, 29), top_mm - down_mm])
    assert right_mm.size > 3 and b.ramp(points_mm) == pytest.approx(30, abs=0.05)


def test_source_positions_undo_a_strong_push_between_distant_frames():
    source, target = geometry_of(), geometry_of(origin=(490, 20, 35))
    field = b.image(
        lambda p: (500, 0, 0) + (p - b.ORIGIN) * (1.5, -0.4, 0) + p[..., [1]] ** 2 / 999
    )
    push = Motion(field_mapping(from_memory(field, "", limit=999, vector=True)))
    positions = SourcePositions.of(push, source, whole(target))
    found_mm = positions.points_lps_mm.reshape(3, -1).astype(float)
    np.testing.assert_allclose(push(found_mm), positions.grid.centres_lps_mm(), atol=0.1)


@pytest.mark.usefixtures("no_figures")
def test_a_withheld_dose_is_not_in_the_page(tmp_path):
    result = comerc.remap(
        b.image(b.ramp),
        uniform_density_g_cm3=1,
        prescription_gy=30,
        spacing_mm=3,
        tolerances_gy={"max_abs": 1e-6},
    )
    result.save(tmp_path / "out")
    shown = viewer_data((tmp_path / "out/report.html").read_text(encoding="utf-8"))["scenes"]
    difference, given = (layer for scene in shown for layer in scene["layers"])
    assert (given["name"], difference["kind"]) == ("Input dose", "error")
    dose_gy = unpacked(**given["image"] | {"data": base64.b64decode(given["image"]["data"])})
    np.testing.assert_allclose(dose_gy, b.ramp(b.centres()).T, atol=0.01)


@pytest.mark.usefixtures("no_figures")
def test_a_fold_and_a_check_of_the_geometric_method_are_shown(tmp_path):
    bump = b.image(lambda p: np.exp(-((p - (-4, 26, 43)) ** 2).sum(-1) / 9)[..., None] * (5, 0, 0))
    result = comerc.remap(
        b.image(b.ramp),
        uniform_density_g_cm3=1,
        prescription_gy=30,
        method="geometric",
        push=bump,
        max_folded_percent=50,
        check=True,
        reference="geometric",
    )
    bound_gy = result.save(tmp_path / "out")["bounds_gy"]["max_abs"]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    names = [layer["name"] for layer in viewer_data(page)["scenes"][0]["layers"]]
    assert names == ["Remapped dose", "Bound", "Where folded tissue may land"]
    assert "In doubt. The deformation folds." in page and "Difference from the reference" in page
    shown_gy = float(re.search(r'class="max-bound">(.*?)<', page)[1])
    assert bound_gy <= shown_gy <= 1.01 * bound_gy


def test_a_dvh_has_a_band_for_each_range():
    curve = WithIntervals(
        [1, 1, 1, 0.5], ([1, 1, 1, 0.4], [1, 1, 1, 0.6]), ([1, 1, 1, 0.1], [1] * 4)
    )
    shares = {"volume": curve.map(np.asarray)}
    dose = Histogram(metrics_gy={}, wholes={}, curve_gy=np.arange(4.0), shares=shares)
    state = Statistics(covered_share=1, volume_cm3=1, mass_g=1, histograms={"dose": dose})
    (chart,) = charts.dvh_charts([ShownStructure(StructureDose(name="", target=state), "")])

    def points(path):
        x, y = path_corners(path).T / charts.CHART_UNITS
        return set(zip((x * chart.top_gy).round(2), (1 - y).round(2), strict=True))

    (drawn,) = chart.curves
    assert points(drawn.line) == {(0, 1), (2, 1), (3, 0.5)}
    assert points(drawn.interval) == {(0, 1), (2, 1), (3, 0.4), (3, 0.6)}
    assert points(drawn.registration) == {(0, 1), (2, 1), (3, 0.1), (3, 1)}


def test_a_sum_prepares_nothing_for_a_report_that_is_not_wanted(tmp_path, monkeypatch):
    def unwanted(*_, **__):
        pytest.fail("work was done for the report")

    for name in ("total.resampled", "part_checks.RegistrationMaps.from_arrays", "page.sum_page"):
        monkeypatch.setattr(f"comerc.accumulation.{name}", unwanted)
    monkeypatch.chdir(tmp_path)
    b.write(b.image(b.ramp), "dose.mha")
    b.write(b.image((1.0, 0.0, 0.0)), "field.mha")
    (tmp_path / "cases.csv").write_text(
        "dose,uniform_density,push,prescription\ndose.mha,1,field.mha,30\n"
    )
    command = "accumulate cases.csv --target dose.mha --method geometric --out out --no-report"
    assert CliRunner().invoke(main, command.split()).exit_code == 0
