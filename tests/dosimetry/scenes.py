"""Structures and doses whose DVHs are known, and checks that return what is wrong with ours."""

from itertools import product

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from comerc.dosimetry.dvh import prepare_structure
from comerc.dosimetry.exact.curves import CurveRequest
from comerc.dosimetry.exact.region import GridRegion
from comerc.dosimetry.grid import DoseGrid, by_box, within_bound
from comerc.dosimetry.metrics import MetricRequest, parse_metrics
from comerc.methods.outcome import RunSettings
from comerc.space.geometry import Geometry, homogeneous
from comerc.space.polygons import Region
from comerc.space.structures import Contours, Mask, Slab
from comerc_frozen.grid import Axis, Grid
from dosimetry.plain_dvh import DensePoints, Solids

FILLING_GY = 0.1  # the most that the filling may add to either end
EXACT = 1e-9


def geometry_of(edges_mm, rotation=None):
    grid = Grid(tuple(Axis(np.asarray(edges, float)) for edges in edges_mm))
    return Geometry(grid=grid, rotation=np.eye(3) if rotation is None else rotation)


def box_mask(box_mm):
    return Mask.cropped("box", geometry_of(box_mm), np.ones((1, 1, 1)))


def measured(structure, geometry, dose_gy, names, bound_gy=0.0, density=1.0, threads=1, **more):
    """Return a structure's statistics, and its metrics of the physical dose by their names."""
    shape = geometry.grid.shape
    dose_gy = np.reshape(dose_gy, shape)
    grid = DoseGrid(
        geometry=geometry,
        dose_gy=within_bound(dose_gy.ravel(), np.broadcast_to(bound_gy, shape).ravel(), geometry),
        density_g_cm3=np.broadcast_to(density, shape).ravel(),
    )
    prepared = prepare_structure(structure, grid, RunSettings(threads), points=2000)
    statistics = prepared.statistics(grid, MetricRequest(parse_metrics(names)), **more)
    return statistics, {key.name: number for key, number in statistics.requested["dose"].items()}


def star(rng, turn, slabs=2, corners=7):
    """Contours that are not convex, with a hole in the first plane, and the same as solids."""
    faces_mm = np.sort(rng.uniform(-4, 4, 2 * slabs)).reshape(-1, 2)
    if rng.random() < 0.5:
        faces_mm[1:, 0] = faces_mm[:-1, 1]
    stack, solids = [], []
    for number, (lower_mm, upper_mm) in enumerate(faces_mm):
        angles = 2 * np.pi * (np.arange(corners) + rng.uniform(0, 0.9, corners)) / corners
        outer_mm = rng.uniform(1.5, 5, corners) * np.array([np.cos(angles), np.sin(angles)])
        inner_mm = outer_mm * (0.4 if number == 0 else 0.0)
        polygons_mm = [outer_mm, inner_mm] if number == 0 else [outer_mm]
        stack.append(Slab(lower_mm=lower_mm, upper_mm=upper_mm, region=Region(polygons_mm)))
        for corner in range(corners):
            a, b, c, d = (
                ring[:, corner - back] for ring in (outer_mm, inner_mm) for back in (0, 1)
            )
            for triangle in [(a, b, c), (b, c, d)][: len(polygons_mm)]:
                vertices_mm = np.array([(*xy, z) for xy in triangle for z in (lower_mm, upper_mm)])
                solids.append((vertices_mm @ turn.T, 1.0))
    return Contours(name="star", to_lps=homogeneous(turn), slabs=stack), solids


def speckle(rng, turn, size=3):
    """A mask with shares of 0, 1/2 and 1 on uneven voxels, and the same as solids."""
    edges_mm = np.sort(rng.uniform(-3.7, 3.7, (3, size + 1)))
    shares = rng.choice([0, 0.5, 1, 1], (size,) * 3)
    shares[0, 0, 0] = 1
    solids = []
    for index in np.argwhere(shares):
        sides_mm = [edges[first : first + 2] for edges, first in zip(edges_mm, index, strict=True)]
        solids.append((np.array(list(product(*sides_mm))) @ turn.T, shares[tuple(index)]))
    return Mask.cropped("speckle", geometry_of(edges_mm, turn), shares), solids


def _frames(rng, pose):
    """Return the axes of the structure and those of the grid."""
    oblique = Rotation.random(random_state=rng).as_matrix()
    return {
        "aligned": (np.eye(3), np.eye(3)),
        "coronal": (np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]), np.eye(3)),
        "both oblique": (oblique, oblique),
        "tilted": (oblique, np.eye(3)),
        "barely tilted": (Rotation.from_rotvec([1e-7, -2e-7, 1e-7]).as_matrix(), np.eye(3)),
        "sheared grid": (np.eye(3), np.eye(3) + rng.uniform(-0.01, 0.01, (3, 3))),
    }[pose]


def linear_faults(seed, shape, pose, voxels=7, **shape_options):
    """Check every kind of metric in a linear dose, at both ends of a bound of 0.5 Gy."""
    rng = np.random.default_rng(seed)
    turn, axes = _frames(rng, pose)
    structure, solids = shape(rng, turn, **shape_options)
    truth = Solids(solids)
    centres_mm = np.linspace(-7, 7, voxels)
    step_mm = centres_mm[1] - centres_mm[0]
    edges_mm = np.append(centres_mm - step_mm / 2, 7 + step_mm / 2) + np.zeros((3, 1))
    edges_mm[:, 2:-2] += rng.uniform(-0.4, 0.4, (3, max(voxels - 3, 0))) * (seed % 2)
    geometry = geometry_of(edges_mm, axes)
    gradient = rng.uniform(-2, 2, 3) * [(1, 1, 1), (1, 1, 0), (0, 0, 1), (1, 1e-9, 1e-12)][seed % 4]

    def dose(points_mm):
        return 50 + points_mm @ gradient

    third_cm3 = round(truth.volume_mm3 / 3000, 7)
    third = 1000 * third_cm3 / truth.volume_mm3
    hottest = {"D2%": 0.02, "D95%": 0.95, f"D{third_cm3:.7f}cc": third}
    hottest[f"DC{third_cm3:.7f}cc"] = 1 - third
    level_gy = round(truth.mean_gy(dose), 2) + 0.003
    above, below = f"V{level_gy:.3f}Gy[cc]", f"CV{level_gy:.3f}Gy"
    names = [*hottest, "Mean", "Min", "Max", above, below]
    image_gy = dose(geometry.centres_lps_mm(np.arange(geometry.grid.size)).T)
    statistics, found = measured(structure, geometry, image_gy, names, 0.5, standard=False)

    holds = {"volume": abs(1000 * statistics.volume_cm3 / truth.volume_mm3 - 1) < 1e-7}
    for name, share in hottest.items():
        low_gy, high_gy = found[name].interval
        for end, at_most_gy, at_least_gy in (
            ("low", low_gy + 0.5, low_gy + 0.5 + FILLING_GY),
            ("value", found[name].value - FILLING_GY / 2, found[name].value + FILLING_GY / 2),
            ("high", high_gy - 0.5 - FILLING_GY, high_gy - 0.5),
        ):
            more, less = truth.share_above(dose, at_most_gy), truth.share_above(dose, at_least_gy)
            holds[f"{name} {end}"] = more + EXACT >= share >= less - EXACT
    exact_gy = (truth.mean_gy(dose), *truth.extremes_gy(dose))
    for name, true_gy in zip(("Mean", "Min", "Max"), exact_gy, strict=True):
        low_gy, high_gy = found[name].interval
        allowed_gy = 0.02 if name == "Mean" else FILLING_GY
        holds[f"{name} low"] = 0 <= true_gy - 0.5 - low_gy <= allowed_gy
        holds[f"{name} high"] = 0 <= high_gy - 0.5 - true_gy <= allowed_gy
    holds["Mean value"] = abs(found["Mean"].value - exact_gy[0]) < 1e-6
    shares = np.array([truth.share_above(dose, level_gy + shift) for shift in (0.5, -0.5)])
    ends = {
        above: np.array(found[above].interval) * 1000 / truth.volume_mm3,
        below: 1 - np.array(found[below].interval[::-1]) / 100,
    }
    for name, (low, high) in ends.items():
        holds[name] = -EXACT <= shares[0] - low < 0.01 and -EXACT <= high - shares[1] < 0.01
    return [name for name, is_right in holds.items() if not is_right]


def coarse_faults(corners_gy, empty_corners=(), depth=0, narrow_gy=0.0, upper_mm=1):
    """Check the kernel's three curves on one cell that it may hardly divide."""
    edges_mm = np.array([[-2.0, 0, 2]] * 3)
    density = np.ones((2, 2, 2))
    for corner in empty_corners:
        density[corner] = 0
    image_gy = np.reshape(corners_gy, (2, 2, 2)).astype(float)
    box_mm = [(-1, upper_mm)] * 3
    true_gy = DensePoints(box_mm, edges_mm, density).doses_gy(image_gy)
    region = GridRegion.of(box_mask(box_mm), geometry_of(edges_mm), density.ravel(), 1)
    levels_gy = np.quantile(true_gy, np.linspace(0.02, 0.98, 17))
    tolerance_gy = narrow_gy or 1e-6
    requests = [CurveRequest(0, 1, side, levels_gy, tolerance_gy, depth) for side in (-1, 0, 1)]
    images_gy = region.stacked([by_box(image_gy, region.geometry)])
    lower, estimate, upper = region.above_levels(images_gy, requests)

    def excess(curve, direction):
        """Return how far a curve lies above the true one at the levels, moved by their errors."""
        moved_gy = levels_gy + direction * curve.errors_gy
        return curve.amounts[0] / region.wholes[0] - (true_gy >= moved_gy[:, None]).mean(axis=1)

    (means,) = region.means_gy(images_gy, [(0, 1.0)])
    violations = {
        "lower": excess(lower, 0),
        "upper": -excess(upper, 0),
        "lower's error": -excess(lower, 1),
        "upper's error": excess(upper, -1),
        "estimate's error": np.maximum(-excess(estimate, 1), excess(estimate, -1)),
        "mean": abs(means.by_weighting_gy[0] - true_gy.mean()) - means.error_gy,
    }
    return [name for name, by in violations.items() if np.max(by) > DensePoints.ERROR]


def with_term(*axes):
    """Return the corners of a linear dose plus the product of these coordinates."""
    corners = np.array(list(product((-1, 1), repeat=3)))
    return 40 + corners @ (3, 2, 1) + 12 * corners[:, list(axes)].prod(axis=1)


def only_a_quotient(empty_corners):
    """Check a cell's first octant, at whose corners the dose is linear, though it is not within."""
    has_mass = np.ones((2, 2, 2))
    has_mass[tuple(np.transpose(empty_corners))] = 0
    halves = np.array([[1, 0], [0.5, 0.5]])
    weights = np.kron(halves, np.kron(halves, halves))[:, has_mass.ravel() > 0]
    weights /= weights.sum(axis=1, keepdims=True)
    signs = np.array([[1, 1], [-1, 1]])
    constant_and_mixed = np.kron(signs, np.kron(signs, signs))[[0, 3, 5, 6, 7]]
    corners_gy = np.zeros((2, 2, 2))
    corners_gy[has_mass > 0] = 50 + 50 * null_space(constant_and_mixed @ weights)[:, 0]
    return coarse_faults(corners_gy, empty_corners, depth=1, upper_mm=0)
