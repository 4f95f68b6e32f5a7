"""Attempts to break the bound, at one sub-box a voxel and after refinement."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import qmc

from comerc.overlaps import refinement, summing, transport, workspace
from comerc.overlaps.threads import Threads
from comerc.space.displacement import DisplacementField
from comerc.space.geometry import homogeneous
from comerc_frozen.grid import Grid
from overlaps.scenes import (
    Scene,
    affine,
    along_x,
    broken_lines,
    entries,
    holds,
    refined,
    sheared,
    slanted,
    tilted,
)

both_ways = pytest.mark.parametrize("pulls", [False, True], ids=["push", "pull"])
LINES = {
    "smooth": {"rough": 0.05},
    "rough": {"rough": 0.8},
    "folded": {"rough": 2.0},
    "compressed and stretched": {"slopes": [0.02, 1.0, 6.0]},
    "flat or nearly": {"slopes": [1e-9, 0.0, -1e-5, 1.0, 2.0]},
    "far from the origin": {"far_mm": 9e5},
    "faces on planes": {"on_planes": True, "rough": 0.4},
    "faces on planes, unmoved and far": {"on_planes": True, "rough": 0.0, "far_mm": 1234.5},
}


@both_ways
@pytest.mark.parametrize("kind", LINES)
def test_broken_lines_against_exact_fractions(kind, pulls):
    for seed in range(12):
        holds(broken_lines(seed, pulls, **LINES[kind]), 3.0, 0.05)


@both_ways
@pytest.mark.parametrize("rough", [0.05, 0.3, 0.9], ids=["smooth", "rough", "folded"])
def test_twisted_faces_against_quadrature(rough, pulls):
    for seed in range(4):
        holds(sheared(seed, pulls, rough=rough), 3.0, 0.1)


@pytest.mark.parametrize(
    "options", [{}, {"mirrored": True}, {"thinnest": 0.01}, {"thinnest": 1e-7}]
)
def test_matrices_against_qhull(options):
    for seed in range(2):
        overlaps = holds(affine(seed, **options))
        if options.get("thinnest", 1) > 1e-3:
            assert max(block.errors.max() for block in overlaps.blocks) < 1e-8


@both_ways
@pytest.mark.parametrize("rough", [0.1, 0.6], ids=["rough", "folded"])
def test_tilted_fields_against_dense_sampling(rough, pulls):
    for seed in range(2):
        holds(tilted(seed, pulls, rough=rough), 12.0 if pulls else 2.0)


@both_ways
def test_boxes_in_place_of_parallelepipeds_keep_the_bound(pulls):
    for seed in range(3):
        scene = slanted(seed, pulls)
        assert scene.overlaps().blocks[0].errors.max() > 0.01
        refined_gy = refined(holds(scene, 1e-3), 1e-3).bound_gy
        assert np.median(refined_gy) < 1e-3


def test_the_example_in_the_docs():
    t = np.array([-1.0, 1.0])
    values_mm = np.zeros((3, 2, 2, 2))
    values_mm[0] = (0.2 * t + 0.1 * np.outer(t, t))[:, :, None]
    field = DisplacementField(
        base=homogeneous(np.eye(3), (2, 1, 0)),
        to_node=homogeneous(np.eye(3) / 2, (0.5, 0.5, 0.5)),
        displacement_mm=values_mm,
    )
    target = Grid.even((2.5, -2.5, -2), (4, 4, 4), (1, 1, 1))
    found = []
    for cells in (1, 2):
        source = Grid.even((-1, -1, -1), (2 / cells, 2 / cells, 2), (cells, cells, 1))
        scene = Scene(source, target, field, False, None, seed=0)
        scene.mass_g = np.ones(source.size)
        _, targets, shares, errors = entries(scene.overlaps())
        found.append([each[targets == 0].sum() / source.size for each in (shares, errors)])
    true_share = (4.5 - 25 * np.log(1.05 / 0.9)) / 4
    np.testing.assert_allclose(found[0], (0.16875, 0.0375), atol=1e-6)
    np.testing.assert_allclose(found[1], (true_share, 0.0096), atol=1e-3, rtol=0)
    assert (round(true_share, 3), round(found[1][1], 4)) == (0.162, 0.0096)


@both_ways
def test_air_with_no_dose_is_cut_roughly_and_the_dose_beside_it_is_not(pulls):
    grid = Grid.even((0, 0, 0), (2.0, 2.0, 2.0), (12, 4, 4))
    turn = homogeneous(Rotation.from_rotvec([0.1, 0, 0]).as_matrix(), (0.7, 0.4, -0.3))
    field = DisplacementField(base=turn, to_node=np.eye(4), displacement_mm=np.zeros((3, 2, 2, 2)))
    in_tissue = np.arange(grid.size) < grid.size // 3
    given = {
        "mass_g": np.where(in_tissue, 1, 1e-3),
        "dose_gy": in_tissue * (1.0 + np.arange(grid.size)),
    }
    overlaps = transport.Overlaps(grid, grid, field, pulls=pulls, **given)
    overlaps.clip_all()
    estimate = overlaps.estimate()
    spread_g = estimate.sums[:, summing.MOST_MASS] - estimate.sums[:, summing.LEAST_MASS]
    spread_g = overlaps.target.crop(spread_g).reshape(grid.shape)
    assert spread_g[:3].max() < 1e-8 < 1e-5 < spread_g[8:].min()
    assert overlaps.target.crop(estimate.bound_gy).max() < 0.01
    assert estimate.sums[:, summing.MASS].sum() == pytest.approx(given["mass_g"].sum(), rel=1e-13)


def test_a_pull_leaves_out_the_target_voxels_that_the_source_cannot_reach():
    overlaps = holds(along_x(np.full(4, -20.3), (4, 2), (40, 2), pulls=True))
    assert overlaps.traversed.shape[0] == 5


@both_ways
def test_refinement_reaches_its_goal_and_the_truth(pulls):
    scene = sheared(7, pulls, rough=0.3)
    overlaps = scene.overlaps()
    coarse_gy = overlaps.target.crop(overlaps.estimate().bound_gy)
    found, true_g = refined(overlaps, 0.01), scene.mass_g @ scene.shares
    heavy = true_g > 0.01 * true_g.max()
    assert overlaps.target.crop(found.bound_gy)[heavy].max() <= 0.01 < 1 < coarse_gy[heavy].max()
    true_gy = (scene.mass_g * scene.dose_gy) @ scene.shares[:, heavy] / true_g[heavy]
    np.testing.assert_allclose(overlaps.target.crop(found.dose_gy)[heavy], true_gy, atol=0.01)


@both_ways
def test_neither_threads_nor_blocks_change_a_bit(pulls, monkeypatch):
    scene, found = broken_lines(3, pulls, rough=1.5, cells=22), []
    for threads, voxels in ((1, 8192), (3, 500)):
        monkeypatch.setattr(transport, "BLOCK_VOXELS", voxels)
        estimate = refined(scene.overlaps(threads), 5.0)
        found.append([array.tobytes() for array in vars(estimate).values()])
    assert found[0] == found[1]


def test_a_million_equal_voxels_in_one_keep_the_balance():
    source, target = (
        Grid.even((0, 0, 0), (0.1,) * 3, (100,) * 3),
        Grid.even((-1, -1, -1), (20,) * 3, (1, 1, 1)),
    )
    given = {"mass_g": np.full(source.size, 0.1), "dose_gy": np.full(source.size, 0.7)}
    overlaps = transport.Overlaps(source, target, np.eye(4), pulls=False, **given)
    overlaps.clip_all()
    assert overlaps.estimate().sums[:, summing.MASS].sum() == pytest.approx(1e5, rel=1e-15)


def test_a_pull_that_skips_a_source_voxel_at_first_still_carries_its_mass():
    """One wide target voxel's parallelepiped misses what its true image covers."""
    overlaps = holds(
        along_x([0, -0.9, -1.8, -0.9, 0, 0.9, 1.8, 0.9, 0], (32, 0.25), (2, 4), pulls=True)
    )
    preimage_mm3 = overlaps.source.crop(overlaps.cell_totals(summing.OVERLAP))
    assert (preimage_mm3 == 0).any()


def test_a_sub_box_that_is_flat_at_its_corners_and_bulges_between():
    """Its parallelepiped is 1e-15 mm thick, while its image is millimetres thick."""
    source, target = (
        Grid.even((0, 0, 0), (2, 2, 2), (1, 1, 1)),
        Grid.even((-3, -1.3, -1.1), (1.1, 1.5, 1.5), (6, 3, 3)),
    )
    values_mm = np.zeros((3, 3, 3, 3))
    values_mm[0] = -np.arange(3.0)[:, None, None] * (1 - 1e-15) + 1e-16 * np.arange(3)[:, None]
    values_mm[0, 1, 1, 1] += 1.5
    turn = np.eye(4)
    turn[1:3, 1:3] = [[0.8, 0.6], [-0.3, 0.9]]
    field = DisplacementField(base=turn, to_node=np.eye(4), displacement_mm=values_mm)
    points_mm = 2 * qmc.Sobol(3, rng=0).random_base2(16).T
    shares = (
        np.bincount(target.locate(field(points_mm)), minlength=target.size + 1)[None, :-1] / 2**16
    )
    holds(Scene(source, target, field, False, shares, seed=0, noise=0.003))


def test_one_wild_node_far_from_the_dose_costs_a_pull_nothing():
    moves_mm, found = np.full(60, 0.3), []
    for wild_mm in (0.3, 5000.0):
        moves_mm[50] = wild_mm
        overlaps = holds(along_x(moves_mm, (4, 2), (4, 2), pulls=True))
        found.append(overlaps.traversed.size)
        assert overlaps.target.crop(overlaps.estimate().bound_gy).max() < 0.05
    assert found[0] == found[1]


def test_a_voxel_may_meet_as_many_cells_as_a_workspace_holds():
    cells = (1 << 15) - 2
    source, target = (
        Grid.even((0.5, 1, 1), (cells - 1, 1, 1), (1, 1, 1)),
        Grid.even((0, 0, 0), (1, 3, 3), (cells, 1, 1)),
    )
    shares = np.r_[0.5, np.ones(cells - 2), 0.5] / (cells - 1)
    overlaps = Scene(source, target, np.eye(4), False, shares[None], seed=0).overlaps()
    np.testing.assert_allclose(overlaps.blocks[0].overlaps, shares, rtol=1e-9)
    assert all(
        Threads(1).workspace(cells + more).spans.shape[1] > cells + more + 1 for more in range(40)
    )


@both_ways
def test_adding_up_only_what_was_refined_gives_the_bits_of_adding_up_all(pulls, monkeypatch):
    monkeypatch.setattr(transport, "BLOCK_VOXELS", 16)
    rng = np.random.default_rng(0)
    grid = Grid.even((0, 0, 0), (2.0, 2.0, 2.0), (24, 4, 4))
    field = DisplacementField(
        base=np.eye(4),
        to_node=np.diag([1 / 3, 1 / 3, 1 / 3, 1]),
        displacement_mm=rng.normal(0, 0.4, (3, 17, 4, 4)),
    )
    given = {"mass_g": rng.uniform(0.1, 1, grid.size), "dose_gy": rng.uniform(0, 60, grid.size)}
    overlaps = transport.Overlaps(grid, grid, field, pulls=pulls, **given)
    overlaps.clip_all()
    first_gy = overlaps.estimate().bound_gy.copy()
    in_the_middle = overlaps.target.pad(np.arange(grid.size) // 32 == 6)
    goals_gy = np.where(in_the_middle, 0.05, np.inf)
    partly, rounds = refinement.refine_until(overlaps, lambda _: goals_gy)
    assert rounds > 1
    assert 0 < np.mean(partly.bound_gy != first_gy) < 0.3

    overlaps.drop_factors()
    overlaps._estimate, overlaps._changed_planes = None, overlaps._all_planes
    wholly = overlaps.estimate()
    assert partly.sums.tobytes() == wholly.sums.tobytes()
    assert partly.bound_gy.tobytes() == wholly.bound_gy.tobytes()


def test_there_is_a_workspace_for_the_largest_cell_range():
    assert workspace.new_workspace(workspace.MAX_RANGE_CELLS).volumes.size > 32_000_000
