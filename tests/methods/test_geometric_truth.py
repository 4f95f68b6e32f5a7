"""The geometric method from end to end, against answers that share no code with it."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk  # noqa: N813
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation
from scipy.stats import qmc

import comerc
from comerc import Image

ENDPOINTS = ("global_rmse", "high_gradient_rmse", "density_gradient_rmse", "max_abs")
UNREFINED = dict.fromkeys(ENDPOINTS, 1000.0)
OWN_ROUNDING_GY = 1e-9  # of the answers here
either_way = pytest.mark.parametrize("way", ["push", "pull"])


def image(values_xyz, spacing_mm, first_mm, frame):
    """``first_mm`` is the first voxel's centre along the frame's columns."""
    spacing_mm, first_mm = np.broadcast_arrays(spacing_mm, first_mm, np.zeros(3))[:2]
    return Image(values_xyz.swapaxes(0, 2).copy(), spacing_mm, frame @ first_mm, frame.ravel())


def xyz(one):
    return one.array_zyx.swapaxes(0, 2)


def steps_mm(one):
    return np.reshape(one.direction, (3, 3)) * one.spacing_xyz_mm


def position_mm(one, index):
    return steps_mm(one) @ index + np.reshape(one.origin_lps_mm, (3, 1))


def index_at(one, points_mm):
    return np.linalg.solve(steps_mm(one), points_mm - np.reshape(one.origin_lps_mm, (3, 1)))


def voxel_at(one, points_mm):
    """The flat index in ``xyz(one)``, or its size outside."""
    shape, index = xyz(one).shape, np.rint(index_at(one, points_mm)).astype(int)
    inside = ((index >= 0) & (shape > index.T).T).all(axis=0)
    return np.where(inside, np.ravel_multi_index(index, shape, mode="clip"), xyz(one).size)


def in_order_of(model, one):
    shape = xyz(model).shape
    centres_mm = position_mm(model, np.indices(shape).reshape(3, -1))
    return xyz(one).ravel()[voxel_at(one, centres_mm)].reshape(shape).astype(float)


def stored_otherwise(one, rng):
    """The same voxels, with axes flipped and exchanged."""
    flips, order, values = rng.random(3) < 0.5, rng.permutation(3), xyz(one)
    origin_mm = position_mm(one, (flips * (np.array(values.shape[:3]) - 1))[:, None])[:, 0]
    values = np.flip(values, np.flatnonzero(flips)).transpose(*order, *range(3, values.ndim))
    direction = (np.reshape(one.direction, (3, 3)) * np.where(flips, -1, 1))[:, order]
    spacing_mm = np.asarray(one.spacing_xyz_mm)[order]
    return Image(values.swapaxes(0, 2).copy(), spacing_mm, origin_mm, direction.ravel())


def shares_along(source_mm, target_mm, nodes_mm, moves_mm, way):
    """Of each source interval in each target interval, under a broken line that may fold."""
    walked_mm, cut_mm = (source_mm, target_mm) if way == "push" else (target_mm, source_mm)
    walked_mm = np.r_[-np.inf, walked_mm, np.inf]
    knots_mm = np.r_[nodes_mm[0] - 100, nodes_mm, nodes_mm[-1] + 100]
    images_mm = knots_mm + np.pad(moves_mm, 1, mode="edge")
    lengths_mm = 0.0
    for (a, b), (p, q) in zip(pairwise(knots_mm), pairwise(images_mm), strict=True):
        slope = (q - p) / (b - a)
        ends_mm = p + slope * (walked_mm.clip(a, b) - a)
        low_mm, high_mm = np.sort([ends_mm[:-1], ends_mm[1:]], axis=0)[:, :, None]
        met_mm = (np.minimum(high_mm, cut_mm[1:]) - np.maximum(low_mm, cut_mm[:-1])).clip(min=0)
        lengths_mm += met_mm / abs(slope) if way == "push" else met_mm
    if way == "push":
        return lengths_mm[1:-1] / np.diff(source_mm)[:, None]
    return (lengths_mm[1:-1] / lengths_mm.sum(axis=0)).T


class Scene(NamedTuple):
    arguments: dict
    target: Image  # in the order of the answer
    true_gy: np.ndarray
    total_g: float
    total_mj: float


def broken_lines(seed, way, *, target_side_mm=9.0):
    """Grids in one frame, which may be oblique. Each component follows its own coordinate."""
    rng = np.random.default_rng(seed)
    frame = Rotation.random(random_state=seed).as_matrix() if seed % 2 else np.eye(3)
    middle_mm = rng.uniform(-300, 300, 3).round(2)

    def grid(side_mm, counts):
        shape = rng.choice(counts, 3)
        spacing_mm = (side_mm * rng.uniform(1, 1.2, 3) / shape).round(3)
        first_mm = (middle_mm + rng.uniform(-0.4, 0.4, 3) - (shape - 1) * spacing_mm / 2).round(3)
        edges_mm = [
            first + step * (np.arange(count + 1) - 0.5)
            for first, step, count in zip(first_mm, spacing_mm, shape, strict=True)
        ]
        return shape, (spacing_mm, first_mm, frame), edges_mm

    shape, placed, source_mm = grid(7.0, [1, 2, 3, 5])
    target_shape, target_placed, target_mm = grid(target_side_mm, [3, 4, 7])
    nodes, field_placed, field_mm = grid(16.0, [1, 2, 5, 9, 20])
    moves_mm = [rng.uniform(-1, 1, count) for count in nodes]
    dose_gy, density = rng.uniform(0, 60, shape), rng.choice([0, 0.001, 1, 2], shape)
    density.flat[0] = 1
    mass_g = density * placed[0].prod() / 1000
    shares = [
        shares_along(source, target, (edges[1:] + edges[:-1]) / 2, moves, way)
        for source, target, edges, moves in zip(
            source_mm, target_mm, field_mm, moves_mm, strict=True
        )
    ]
    true_g, true_mj = (
        np.einsum("ijk,ia,jb,kc->abc", one, *shares) for one in (mass_g, mass_g * dose_gy)
    )
    images = {
        "dose": image(dose_gy, *placed),
        "density": image(density, *placed),
        "target": image(np.zeros(target_shape), *target_placed),
        way: image(np.stack(np.meshgrid(*moves_mm, indexing="ij"), -1) @ frame.T, *field_placed),
    }
    return Scene(
        {name: stored_otherwise(one, rng) for name, one in images.items()},
        images["target"],
        true_mj / np.where(true_g > 0, true_g, 1),
        mass_g.sum(),
        (mass_g * dose_gy).sum(),
    )


def released(**arguments):
    result = comerc.remap(
        **arguments, prescription_gy=60, method="geometric", max_folded_percent=100
    )
    assert (result.action, result.guarantee) == ("release", "proved"), result.reasons
    return result


def errors_gy(target, true_gy, dose_gy, bound_gy):
    """Each voxel's, once they are known to be within their bounds."""
    found_gy = np.abs(in_order_of(target, dose_gy) - true_gy)
    assert (found_gy <= in_order_of(target, bound_gy) + OWN_ROUNDING_GY).all()
    return found_gy


def saved(folder, stem):
    (path,) = folder.glob(f"{stem}.*")
    if path.suffix != ".dcm":
        return Image.from_sitk(sitk.ReadImage(path))
    tags = pydicom.dcmread(path)
    row, column = np.array(tags.ImageOrientationPatient, float).reshape(2, 3)
    return Image(
        tags.pixel_array * float(tags.DoseGridScaling),
        np.array([*tags.PixelSpacing[::-1], tags.GridFrameOffsetVector[1]], float),
        np.array(tags.ImagePositionPatient, float),
        np.column_stack([row, column, np.cross(row, column)]).ravel(),
    )


@either_way
@pytest.mark.parametrize("tolerances_gy", [UNREFINED, None], ids=["unrefined", "refined"])
def test_every_voxel_is_within_its_bound_in_any_orientation(way, tolerances_gy):
    worst_gy = 0.0
    for seed in range(20):
        scene = broken_lines(seed, way)
        result = released(**scene.arguments, tolerances_gy=tolerances_gy)
        found_gy = errors_gy(scene.target, scene.true_gy, result.dose_gy, result.bound_gy)
        worst_gy = max(worst_gy, (found_gy * in_order_of(scene.target, result.eligible)).max())
    assert worst_gy > 1 if tolerances_gy else worst_gy <= 0.6


@either_way
def test_a_target_that_holds_everything_gets_all_the_mass_and_energy(way):
    for seed in range(10):
        scene = broken_lines(seed, way, target_side_mm=18.0)
        result = released(**scene.arguments)
        mass_g, dose_gy = result.mass_g.array_zyx, result.dose_gy.array_zyx
        assert mass_g.sum() == pytest.approx(scene.total_g, rel=1e-12, abs=0)
        assert (mass_g * dose_gy).sum() == pytest.approx(scene.total_mj, rel=1e-12, abs=0)


@either_way
def test_the_bound_holds_for_the_files_of_every_format(way, tmp_path):
    scene = broken_lines(3, way)
    result = released(**scene.arguments)
    for name in ("mha", "nrrd", "nifti", "dicom"):
        result.save(tmp_path / name, file_format=name, report=False)
        files = (saved(tmp_path / name, stem) for stem in ("dose", "bound"))
        errors_gy(scene.target, scene.true_gy, *files)


@pytest.mark.parametrize("file_format", ["mha", "dicom"])
def test_a_weighted_sum_of_a_push_and_a_pull_is_within_its_bound(file_format, tmp_path):
    weights = {"push": 17.5, "pull": 0.3}
    scenes = {way: broken_lines(5, way) for way in weights}
    target, parts = scenes["push"].target, []
    for way, weight in weights.items():
        images = {key: scenes[way].arguments[key] for key in ("dose", "density", way)}
        parts.append({**images, "prescription_gy": 60, "weight": weight})
    total = comerc.accumulate(parts, target=target, method="geometric", max_folded_percent=100)
    total.save(tmp_path, file_format=file_format, report=False)
    true_gy = sum(weight * scenes[way].true_gy for way, weight in weights.items())
    errors_gy(target, true_gy, saved(tmp_path, "dose"), saved(tmp_path, "bound"))


@either_way
@pytest.mark.parametrize("mirror", [1, -1])
def test_a_tilted_field_between_two_matrices_agrees_with_dense_sampling(way, mirror):
    rng = np.random.default_rng(7)
    frames = Rotation.random(5, random_state=7).as_matrix()
    dose = image(rng.uniform(0, 60, (2, 2, 2)), 3.0, -1.5, frames[0])
    target = image(np.zeros((2, 2, 2)), 2.5, -1.0, frames[1])
    field = image(rng.uniform(-0.5, 0.5, (5, 5, 5, 3)), 3.0, -6.0, frames[2])
    before, after = frames[3] * (mirror, 1.1, 0.9), frames[4]

    def moved_mm(points_mm):
        points_mm = before @ points_mm
        index = index_at(field, points_mm)
        parts = np.moveaxis(xyz(field), 3, 0)
        moves_mm = [map_coordinates(one, index, order=1, mode="nearest") for one in parts]
        return after @ (points_mm + moves_mm)

    # The field does not fold, so each point carries the volume that it has in the dose's anatomy.
    index = 2 * qmc.Sobol(3, seed=0).random_base2(17).T - 0.5
    if way == "push":
        points_mm = position_mm(dose, index)
        sources, targets = voxel_at(dose, points_mm), voxel_at(target, moved_mm(points_mm))
        weights = np.ones(sources.size)
    else:
        points_mm = position_mm(target, index)
        images_mm = moved_mm(points_mm)
        sources, targets = voxel_at(dose, images_mm), voxel_at(target, points_mm)
        a, b, c = (moved_mm(points_mm + 1e-6 * axis[:, None]) - images_mm for axis in np.eye(3))
        weights = np.abs((a * np.cross(b, c, axis=0)).sum(axis=0)) * (sources < 8)
    energies = weights * np.append(xyz(dose), 0)[sources]
    sampled_gy = np.bincount(targets, energies)[:8] / np.bincount(targets, weights)[:8]

    first, last = (sitk.AffineTransform(one.ravel(), (0, 0, 0)) for one in (before, after))
    result = released(
        dose=dose, uniform_density_g_cm3=1, target=target, **{way: [first, field, last]}
    )
    gaps_gy = np.abs(in_order_of(target, result.dose_gy).ravel() - sampled_gy)
    sampling_gy = 0.1
    assert (gaps_gy <= in_order_of(target, result.bound_gy).ravel() + sampling_gy).all()


def box(values_xyz, spacing_mm, first_mm):
    return image(values_xyz, spacing_mm, first_mm, np.eye(3))


def along_x(moves_mm, spacing_mm):
    """A field from the origin whose only component follows x alone."""
    values_mm = np.zeros((len(moves_mm), 2, 2, 3))
    values_mm[..., 0] = np.reshape(moves_mm, (-1, 1, 1))
    return box(values_mm, (spacing_mm, 24.0, 24.0), 0.0)


def folded_share(**arguments):
    dose = box(np.full((24, 24, 24), 60.0), 1.0, 0.5)
    result = released(dose=dose, uniform_density_g_cm3=1, tolerances_gy=UNREFINED, **arguments)
    return result.certificate["folds"]["energy_share"]


@pytest.mark.parametrize("noise_mm", [0, 4e-16, 1e-15, 1e-14])
def test_a_voxel_with_collapsed_corners_and_a_bump_between_keeps_its_bound(noise_mm):
    dose_gy = np.random.default_rng(0).uniform(0, 60, (1, 3, 3))
    x, y, z = np.meshgrid([0, 1, 2], [0, 6], [0, 6], indexing="ij")
    moves_mm = np.stack([0.3 - x + 3 * (x == 1) + noise_mm * (x == 2), 0.31 * z, -0.27 * y], -1)
    common = {
        "dose": box(dose_gy, 2.0, 1.0),
        "uniform_density_g_cm3": 1,
        "target": box(np.zeros((1, 4, 4)), (20, 1.7, 1.7), (0, 1.15, -0.05)),
        "tolerances_gy": UNREFINED,
    }
    result = released(**common, push=box(moves_mm, (1, 6, 6), 0.0))
    # The target is one voxel thick, so the motion along x changes nothing.
    shear = sitk.AffineTransform((1, 0, 0, 0, 1, 0.31, 0, -0.27, 1), (0, 0, 0))
    true_gy = xyz(released(**common, push=shear).dose_gy)
    errors_gy(common["target"], true_gy, result.dose_gy, result.bound_gy)


@pytest.mark.parametrize("spacing_mm", [1, 4, 8])
def test_a_pull_has_one_folded_share_on_any_target(spacing_mm):
    nodes_mm = np.arange(0, 33, 4)
    pull = along_x(np.interp(nodes_mm, [0, 12, 16, 32], [0, 12, 8, 24]) - nodes_mm, 4.0)
    target = box(np.zeros(np.array([32, 24, 24]) // spacing_mm), spacing_mm, spacing_mm / 2)
    # 4 mm of the 24 are claimed three times, once with a negative Jacobian.
    assert folded_share(pull=pull, target=target) == pytest.approx(4 / 24 / 3, rel=0.1)


@either_way
def test_a_mirrored_field_is_folded_throughout(way):
    mirror = sitk.AffineTransform((-1, 0, 0, 0, 1, 0, 0, 0, 1), (24, 0, 0))
    assert folded_share(**{way: [along_x([0.1, 0.1], 24.0), mirror]}) > 0.95


def test_a_collapse_is_folded_throughout():
    assert folded_share(push=along_x(3.3 - 0.7 * np.arange(40), 0.7)) > 0.95


@either_way
def test_a_spike_far_from_the_dose_does_not_withhold_it(way):
    dose = box(np.random.default_rng(0).uniform(0, 60, (6, 6, 6)), 2.0, 1.0)
    moves_mm = np.full((30, 30, 30, 3), 0.7)
    moves_mm[1, 1, 1] = -500
    released(dose=dose, uniform_density_g_cm3=1, target=dose, **{way: box(moves_mm, 2.0, -28.0)})


def test_a_pull_covers_the_dose_whatever_the_targets_voxels():
    dose, pull = box(np.full((8, 8, 8), 60.0), 2.0, 5.0), along_x([0.5, 0.5], 24.0)
    target = box(np.zeros((2, 2, 2)), 100.0, -40.0)
    result = released(dose=dose, uniform_density_g_cm3=1, target=target, pull=pull)
    assert not [one for one in result.warnings if "cover" in one]
