import struct

import numpy as np
import pytest
import SimpleITK as sitk  # noqa: N813

from comerc.errors import InputError
from comerc.formats.transforms.chain import read_registration
from comerc.space.registration import Direction, End, Motion
from formats import builders as b

POINTS = np.random.default_rng(0).uniform((-8, 22, 37), (0, 33, 49), (40, 3))
WIDE = {"size": (21, 21, 21), "spacing": (5.0, 5.0, 5.0)}


def read(source, stated=Direction.PUSH, dose_uid=None, target_uid=None):
    return read_registration(source, stated, dose=End(dose_uid), target=End(target_uid))


def mapped(registration, points=POINTS):
    return Motion(registration.mapping)(points.T).T


def shear(points):
    return points @ np.array([[0.02, 0.05, 0], [0, -0.03, 0.01], [0.04, 0, 0.06]]) + (1, -2, 3)


def tilted_field():
    tilt = b.rotation((1, 1, 0.5), 35)
    return b.image(
        shear, origin=np.array([-4, 27, 43]) - tilt @ (50, 50, 50), direction=tilt, **WIDE
    )


def spline():
    transform = sitk.BSplineTransformInitializer(tilted_field(), (3, 4, 2))
    transform.SetParameters(np.random.default_rng(1).normal(0, 3, len(transform.GetParameters())))
    return transform


def affine():
    linear = b.rotation((0, 1, 2), 12) * (1.05, 0.97, 1)
    return sitk.AffineTransform(linear.ravel().tolist(), (2, -1, 3), (-5, 20, 40))


def patched_nifti(tmp_path, function, *, intent=1007, niftyreg_kind=None):
    path = b.write(b.image(function), tmp_path / "field.nii")
    content = bytearray(path.read_bytes())
    struct.pack_into("<h", content, 68, intent)
    if niftyreg_kind is not None:
        struct.pack_into("<f", content, 56, niftyreg_kind)
        struct.pack_into("16s", content, 328, b"NREG_TRANS")
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("name", ["f.mha", "f.nrrd", "f.nii.gz"])
def test_a_tilted_field_grid_gives_the_right_positions(tmp_path, name):
    registration = read(b.write(tilted_field(), tmp_path / name))
    np.testing.assert_allclose(mapped(registration), POINTS + shear(POINTS), atol=1e-4)


@pytest.mark.parametrize(
    ("stored", "header"),
    [
        (lambda p: shear(p) * (-1, -1, 1), {"intent": 1006}),
        (lambda p: shear(p) * (-1, -1, 1), {"niftyreg_kind": 1}),
        (lambda p: (p + shear(p)) * (-1, -1, 1), {"niftyreg_kind": 0}),
    ],
)
def test_ras_components_and_niftyreg_positions_are_converted(tmp_path, stored, header):
    registration = read(patched_nifti(tmp_path, stored, **header))
    np.testing.assert_allclose(mapped(registration), POINTS + shear(POINTS), atol=1e-9)


def test_ambiguous_fields_are_refused(tmp_path):
    with pytest.raises(InputError, match="intent code 0"):
        read(patched_nifti(tmp_path, shear, intent=0))
    with pytest.raises(InputError, match="NiftyReg spline or velocity"):
        read(patched_nifti(tmp_path, shear, niftyreg_kind=2))
    path = b.write(b.image(shear), tmp_path / "f.nrrd")
    with pytest.raises(InputError, match=r"--pull if .* --push if"):
        read(path, stated=None)
    path.write_bytes(path.read_bytes().replace(b"left-posterior", b"right-anterior"))
    with pytest.raises(InputError, match="Save the field in LPS"):
        read(path)
    with pytest.raises(InputError, match="no displacement field"):
        read(b.image(1.0))


@b.needs_data
def test_niftyregs_own_files():
    positions = read(b.DATA / "niftyreg/positions.nii.gz")
    assert np.abs(positions.mapping.displacement_mm).max() < 30  # the positions reach 194 mm
    with pytest.raises(InputError, match="NiftyReg spline"):
        read(b.DATA / "niftyreg/spline_grid.nii.gz")


TRANSFORMS = {
    "rigid.tfm": lambda: sitk.Euler3DTransform((1, 20, 40), 0.1, -0.2, 0.3, (3, 2, 1)),
    "shift.txt": lambda: sitk.TranslationTransform(3, (1, 2, 3)),
    "affine.mat": affine,
    "spline.tfm": spline,
    "spline then affine.h5": lambda: sitk.CompositeTransform([affine(), spline()]),
    "affine then spline.tfm": lambda: sitk.CompositeTransform([spline(), affine()]),
    "ants.h5": lambda: sitk.CompositeTransform(
        [affine(), sitk.DisplacementFieldTransform(tilted_field())]
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms_move_points_as_itk_does(tmp_path, name):
    transform = TRANSFORMS[name]()
    sitk.WriteTransform(transform, str(tmp_path / name))
    expected = [transform.TransformPoint(point) for point in POINTS.tolist()]
    for source in (tmp_path / name, transform):
        registration = read(source)
        stated_mm = registration.resampling_error_mm or 1e-6
        assert np.linalg.norm(mapped(registration) - expected, axis=1).max() <= stated_mm < 0.03


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('(Transform "BSplineTransform")\n', "elastix"),
        ("hello", "cannot be read as a displacement field"),
        (
            "#Insight Transform File V1.0\nTransform: BSplineTransform_double_3_3\n"
            "FixedParameters: 9000 9000 9000 0 0 0 1 1 1 1 0 0 0 1 0 0 0 1\nParameters: 0\n",
            "past the limit",
        ),
        (
            "#Insight Transform File V1.0\nTransform: AffineTransform_double_3_3\n"
            "Parameters: 1 0 0 0 1 0 0 0 0 0 0 0\nFixedParameters: 0 0 0\n",
            "not an invertible",
        ),
        (
            "#Insight Transform File V1.0\nTransform: AffineTransform_double_3_3\n"
            "Parameters: 1 0 0 0 1 0 0 0 1 5",
            "cut short",
        ),
    ],
)
def test_unusable_transform_files(tmp_path, content, words):
    (tmp_path / "t.txt").write_text(content)
    with pytest.raises(InputError, match=f"t.txt: .*{words}"):
        read(tmp_path / "t.txt")


def test_a_deformable_registration_follows_the_standards_equation(tmp_path):
    pre, post = b.matrix(b.rotation((0, 0, 1), 20), (1, 2, 3)), b.matrix(b.rotation((1, 0, 0), 30))
    dataset = b.deformable_registration(b.FRAME, b.OTHER_FRAME, tilted_field(), pre, post)
    path = b.save(dataset, tmp_path / "reg")
    expected = (POINTS @ pre[:3, :3].T + pre[:3, 3] + shear(POINTS)) @ post[:3, :3].T
    for dose_uid, direction, far_end in (
        (b.FRAME, Direction.PUSH, b.OTHER_FRAME),
        (b.OTHER_FRAME, Direction.PULL, b.FRAME),
    ):
        registration = read(path, None, dose_uid)
        assert (registration.direction, registration.target_frame_uid) == (direction, far_end)
        np.testing.assert_allclose(mapped(registration), expected, atol=1e-4)


def test_rigid_items_are_picked_by_frame_and_their_matrices_applied_first_to_last(tmp_path):
    turn, shift = b.matrix(b.rotation((0, 0, 1), 90)), b.matrix(offset=(10, 0, 0))
    matrices = {"1.1": [b.matrix()], "1.2": [shift, turn], "1.3": [b.matrix(offset=(0, 0, 5))]}
    path = b.save(b.rigid_registration("1.1", matrices), tmp_path / "reg")

    def image_of_the_origin(dose_uid, target_uid):
        registration = read(path, None, dose_uid, target_uid)
        pulls = registration.direction is Direction.PULL
        return (np.linalg.inv(registration.mapping) if pulls else registration.mapping)[:3, 3]

    np.testing.assert_allclose(image_of_the_origin("1.2", None), (0, 10, 0), atol=1e-6)
    np.testing.assert_allclose(image_of_the_origin("1.1", "1.3"), (0, 0, -5), atol=1e-6)
    np.testing.assert_allclose(image_of_the_origin("1.2", "1.3"), (0, 10, -5), atol=1e-6)
    np.testing.assert_allclose(image_of_the_origin("1.3", "1.2"), (-10, 0, 5), atol=1e-6)
    with pytest.raises(InputError, match="several of its items fit"):
        read(path, None, "1.1")
    with pytest.raises(InputError, match=r"fixed 1.1 and moving 1.2.*the dose is in 1.9"):
        read(path, None, "1.9")
    with pytest.raises(InputError, match="must be used as a pull"):
        read(path, Direction.PUSH, "1.2")


def test_phases_that_share_a_frame_need_a_stated_direction(tmp_path):
    path = b.save(b.deformable_registration(b.FRAME, b.FRAME, tilted_field()), tmp_path / "reg")
    with pytest.raises(InputError, match="do not tell at which end"):
        read(path, None, b.FRAME)
    registration = read(path, Direction.PULL, b.FRAME)
    np.testing.assert_allclose(mapped(registration), POINTS + shear(POINTS), atol=1e-4)


@b.needs_data
@pytest.mark.parametrize(
    ("name", "fixed_to_moving_mm"),
    [
        ("rigid.dcm", (1, 2, 3)),
        ("rigid.tfm", (1, 2, 3)),
        ("deformable.dcm", (0, 0, 4)),
        ("deformable.mha", (0, 0, 4)),
    ],
)
def test_plastimatchs_registrations_point_the_same_way(name, fixed_to_moving_mm):
    registration = read(b.DATA / "registrations" / name, Direction.PULL)
    np.testing.assert_allclose(mapped(registration, np.zeros((1, 3)))[0], fixed_to_moving_mm)
