import numpy as np
import pytest

from comerc.errors import InputError
from comerc.formats.dicom.structure_set import read_structure_set
from comerc.formats.masks import masks_in
from comerc.formats.sources import read_scalar_image
from formats import builders as b


def cloud_of(tmp_path, polygons):
    path = b.save(b.structure_set({"it": polygons}), tmp_path / "rs")
    (structure,), _ = read_structure_set(path, lone_slice_mm=2.5)
    return structure.cloud()


@pytest.mark.parametrize("winding", [1, -1])
def test_the_hole_in_a_ring_stays_a_hole(tmp_path, winding):
    rings = [ring for z in (40, 43) for ring in (b.square(5, z), b.square(2, z)[::winding])]
    points, volumes = cloud_of(tmp_path, rings)
    assert volumes.sum() == pytest.approx((100 - 16) * 6 / 1000, rel=2e-3)
    assert np.abs(points[:2].T - (-4, 27.5)).max(axis=1).min() >= 2


@pytest.mark.parametrize(
    ("planes_mm", "height_mm"),
    [
        ([40], 2.5),
        ([0, 3, 6], 9),
        ([0, 3, 6, 12, 18], 22.5),
        ([0, 3, 6, 30, 33], 15),
        ([0, 2, 4, 6, 30, 60, 62], 14),
    ],
)
def test_planes_reach_half_a_slice_and_separate_parts_stay_apart(tmp_path, planes_mm, height_mm):
    _, volumes = cloud_of(tmp_path, [b.square(5, z) for z in planes_mm])
    assert volumes.sum() == pytest.approx(100 * height_mm / 1000, rel=3e-3)


def test_oblique_contours(tmp_path):
    tilt = b.rotation((1, 0.3, 0), 50)
    points, volumes = cloud_of(tmp_path, [np.array(b.square(5, z)) @ tilt.T for z in (0, 3, 6)])
    assert volumes.sum() == pytest.approx(0.9, rel=2e-3)
    np.testing.assert_allclose(points.mean(axis=1), tilt @ (-4, 27.5, 3), atol=0.02)


def test_a_structure_set_that_was_cut_short_is_refused(tmp_path):
    dataset = b.structure_set({name: [b.square(5, z) for z in range(9)] for name in "ab"})
    content = b.save(dataset, tmp_path / "rs").read_bytes()
    for lost in range(1, 2000, 13):
        (tmp_path / "rs").write_bytes(content[:-lost])
        with pytest.raises(InputError, match="cut short"):
            read_structure_set(tmp_path / "rs", 3)


@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        (255, 0, {"m": 90}),
        (1, 0.5, {"m": 150}),
        (1, 2, {"m 1": 90, "m 2": 120}),
    ],
)
def test_binary_fractional_and_labelled_masks(left, right, expected):
    image = read_scalar_image(b.image(lambda p: np.where(p[..., 0] < -5, left, right)), "mask")
    voxels = {one.name: one.cloud().volumes_cm3.sum() / 0.024 for one in masks_in(image, "m")}
    assert voxels == pytest.approx(expected)


@pytest.mark.parametrize(("values", "words"), [(0.0, "empty"), (b.ramp, "not a mask")])
def test_what_is_no_mask_is_refused(values, words):
    with pytest.raises(InputError, match=words):
        masks_in(read_scalar_image(b.image(values), "mask"), "m")
