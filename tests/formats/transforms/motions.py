"""Motions that the tests of registrations share."""

from contextlib import suppress

import numpy as np
import SimpleITK as sitk  # noqa: N813

from comerc.errors import InputError
from comerc.formats.transforms.chain import read_registration
from comerc.space.registration import Direction, End, Motion
from formats import builders as b

POINTS = np.random.default_rng(0).uniform((-8, 22, 37), (0, 33, 49), (40, 3))
WIDE = {"size": (21, 21, 21), "spacing": (5.0, 5.0, 5.0)}


def read(source, stated=Direction.PUSH, dose_uid=None, target_uid=None, **options):
    return read_registration(source, stated, dose=End(dose_uid), target=End(target_uid), **options)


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


def wavy_field(seed, size=(11, 12, 13), step_mm=6.0):
    """A tilted field around the points, with waves of 2 mm."""
    tilt, phases = b.rotation((seed, 1, 2), 25), np.random.default_rng(seed).uniform(0, 6, 3)
    origin = np.array([-4, 27, 43]) - tilt @ (np.array(size) - 1) * step_mm / 2
    return b.image(
        lambda p: 2 * np.sin(p[..., [1, 2, 0]] / 12 + phases), size, (step_mm,) * 3, origin, tilt
    )


def moved(*transforms, points=POINTS):
    """By ITK. The first transform acts first."""
    for transform in transforms:
        points = np.array([transform.TransformPoint(point) for point in points.tolist()])
    return points


def assert_moves_like(registration, expected, points=POINTS, slack_mm=1e-6, at_most_mm=0.1):
    """Within the error that the registration states, which must itself be small."""
    stated_mm = registration.resampling_error_mm or 0.0
    assert np.abs(expected - points).max() > 0.5
    assert (
        np.linalg.norm(mapped(registration, points) - expected, axis=1).max()
        <= stated_mm + slack_mm
    )
    assert stated_mm < at_most_mm


def itk_text(path, *records):
    """A record is a class, its parameters and its fixed parameters."""
    lines = ["#Insight Transform File V1.0"]
    for index, (name, parameters, fixed) in enumerate(records):
        lines += [f"#Transform {index}", f"Transform: {name}_double_3_3"]
        for key, values in (("Parameters", parameters), ("FixedParameters", fixed)):
            lines.append(" ".join([f"{key}:", *(repr(float(value)) for value in values)]))
    path.write_text("\n".join(lines) + "\n")
    return path


def cuts_that_pass(path, lengths=None):
    """Each registration that is read from a beginning of the file."""
    whole = path.read_bytes()
    for length in lengths or range(len(whole)):
        path.write_bytes(whole[:length])
        with suppress(InputError):
            yield read(path)
    path.write_bytes(whole)
