import numpy as np
import pytest
import SimpleITK as sitk  # noqa: N813

from comerc.errors import InputError
from formats import builders as b
from formats.transforms.motions import assert_moves_like, cuts_that_pass, read
from support import needs, run

GRID = {"size": (12, 11, 10), "spacing": (3.0, 4.0, 5.0), "origin": (-20.0, 8.0, 20.0)}


def write_spline(path, axes, voxels=(6, 4, 5)):
    header = {"img_origin": GRID["origin"], "img_spacing": GRID["spacing"], "img_dim": GRID["size"]}
    header |= {"roi_offset": (0, 0, 0), "roi_dim": GRID["size"], "vox_per_rgn": voxels}
    header |= {"direction_cosines": axes.ravel()}
    count = 3 * int((np.ceil(np.divide(GRID["size"], voxels)) + 3).prod())
    lines = [f"{key} = {' '.join(map(str, values))}" for key, values in header.items()]
    lines += map(str, np.random.default_rng(0).normal(0, 2, count).round(3))
    path.write_text("\n".join(["MGH_GPUIT_BSP <experimental>", *lines, ""]))
    return path


def by_plastimatch(path, axes):
    """The image's voxel centres, and where Plastimatch's own warp sends them."""
    image = b.write(
        sitk.Cast(b.image(1.0, direction=axes, **GRID), sitk.sitkFloat32), path.with_name("i.mha")
    )
    words = ("--input", image, "--xf", path, "--output-vf", field := path.with_name("f.mha"))
    done = run("plastimatch", "warp", *words, "--output-img", path.with_name("o.mha"))
    assert done.returncode == 0, done.stdout
    points = b.centres(direction=axes, **GRID)
    return points, points + sitk.GetArrayFromImage(sitk.ReadImage(str(field)))


@needs("plastimatch")
@pytest.mark.parametrize("axes", [b.rotation((1, 2, 3), 25), np.diag([-1.0, -1.0, 1.0])])
def test_its_spline_moves_points_as_plastimatch_does(tmp_path, axes):
    path = write_spline(tmp_path / "c.txt", axes)
    points, expected = (one.reshape(-1, 3) for one in by_plastimatch(path, axes))
    assert_moves_like(read(path), expected, points, slack_mm=1e-4)


@needs("plastimatch")
def test_its_export_to_itk_is_the_same_spline(tmp_path):
    path, export = write_spline(tmp_path / "c.txt", np.eye(3)), tmp_path / "c.tfm"
    run(
        "plastimatch",
        "xf-convert",
        "--input",
        path,
        "--output",
        export,
        "--output-type",
        "itk_bspline",
    )
    points, expected = (one.reshape(-1, 3) for one in by_plastimatch(path, np.eye(3)))
    assert_moves_like(registration := read(export), expected, points, slack_mm=1e-4)
    assert not registration.warnings


def test_a_cut_or_strange_file_is_refused(tmp_path):
    path = write_spline(tmp_path / "c.txt", np.eye(3))
    text = path.read_text()
    assert not list(cuts_that_pass(path, range(0, len(text) - 8, 13)))
    for old, new, words in (
        ("roi_offset", "roi_shift", "roi_shift is unknown"),
        ("roi_offset = 0", "roi_offset = 2", "roi_offset is not zero"),
        ("vox_per_rgn = 6", "vox_per_rgn = 0", "vox_per_rgn"),
        ("roi_dim = 12 11", "roi_dim = 90000 90000", "past the limit"),
        (".", ",", "decimal points"),
    ):
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=words):
            read(path)
