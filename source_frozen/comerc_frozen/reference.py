"""The screened high-sample reference (sections 2.5 and S3).

It has its own points, seeds, placement, target indexing and reduction, and never calls the
production counter. It shares the source fields, deformation, grids and endpoints with the
estimator, and ``Tally``, the step that multiplies counts by cell totals.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from comerc_frozen.conformal import within
from comerc_frozen.counting import BLOCK_POINTS, Counter, Counts, Sampling, require_finite
from comerc_frozen.endpoints import Standard, as_standard
from comerc_frozen.grid import Axis, Grid
from comerc_frozen.seeds import derive_seed, scrambled_points
from comerc_frozen.settings import PerEndpoint, Settings
from comerc_frozen.stable import Floats
from comerc_frozen.transport import Field, Problem, Tally, average


def _cell_numbers(positions_mm: Floats, axis: Axis) -> Floats:
    """The cell of each position along one axis: -1 below the grid, ``cells`` above it."""
    if axis.step_mm is None:
        return np.digitize(positions_mm, axis.edges_mm).astype(np.float64) - 1.0
    numbers: Floats = np.floor((positions_mm - axis.edges_mm[0]) / axis.step_mm)
    return numbers.clip(-1.0, axis.cells, out=numbers)


def _landings(images_mm: Floats, target: Grid) -> Iterator[tuple[int, int]]:
    """Target index and count, from a histogram over the box of cells that the points reach."""
    require_finite(images_mm)
    x, y, z = map(_cell_numbers, images_mm, target.axes)
    x0, y0, z0 = int(x.min()), int(y.min()), int(z.min())
    height, depth = int(y.max()) - y0 + 1, int(z.max()) - z0 + 1
    bins = (x * height + y) * depth + z - ((x0 * height + y0) * depth + z0)
    histogram = np.bincount(bins.astype(np.int64))
    nx, ny, nz = target.shape
    for number in np.flatnonzero(histogram).tolist():
        i, j, k = (
            x0 + number // (height * depth),
            y0 + number // depth % height,
            z0 + number % depth,
        )
        inside = 0 <= i < nx and 0 <= j < ny and 0 <= k < nz
        yield (i * ny + j) * nz + k if inside else nx * ny * nz, int(histogram[number])


def count_reference(sampling: Sampling) -> Iterator[Counts]:
    """The reference counter: one cell at a time, in blocks of points, counted by ``bincount``."""
    lower_mm, widths_mm = sampling.source.boxes_mm(sampling.cells)
    for row in range(sampling.cells.size):
        landed: dict[int, int] = {}
        for first in range(0, sampling.points.shape[1], BLOCK_POINTS):
            block = sampling.points[:, first : first + BLOCK_POINTS] + sampling.shifts[:, row, None]
            block -= block >= 1.0
            block *= widths_mm[:, row, None]
            block += lower_mm[:, row, None]
            for target, count in _landings(sampling.deformation(block), sampling.target):
                landed[target] = landed.get(target, 0) + count
        targets, points = np.array(sorted(landed.items()), dtype=np.int64).T
        yield Counts(np.full(targets.size, row, dtype=np.int64), targets, points)


@dataclass(frozen=True, kw_only=True)
class Screen:
    """Both quality screens at one resolution."""

    points: int  # a cell, in each fine replicate
    replicate_gy: PerEndpoint  # fine A, measured against the average of fine A and fine B
    coarse_gy: PerEndpoint  # coarse A, measured against fine A
    passed: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Reference:
    """The average of two fine replicates, and how it was screened."""

    standard: Standard
    parts: tuple[Field, Field, Field]  # coarse A, fine A and fine B of the last screen
    screens: tuple[Screen, ...]  # two if the reference was escalated

    @property
    def passed(self) -> bool:
        """False if the escalation failed too. Such a case makes its phase incomplete."""
        return self.screens[-1].passed


def compute_reference(
    problem: Problem, seed: str, settings: Settings, counter: Counter = count_reference
) -> Reference:
    """Compute and screen the reference; if it fails, double its points once."""
    seed_a, seed_b = derive_seed(seed, "reference-a"), derive_seed(seed, "reference-b")
    tally_a = Tally(problem, derive_seed(seed_a, "shifts"), counter)
    tally_b = Tally(problem, derive_seed(seed_b, "shifts"), counter)
    screens: list[Screen] = []
    sequence_a = scrambled_points(seed_a, settings.reference_points)
    fine_a = tally_a.extend(sequence_a[:, : settings.reference_points // 2])
    for points in (settings.reference_points, 2 * settings.reference_points):
        if screens:
            sequence_a = scrambled_points(seed_a, points)
        # The sequences are nested: the coarse field is always the first half of replicate A.
        coarse_a, fine_a = fine_a, tally_a.extend(sequence_a)
        fine_b = tally_b.extend(scrambled_points(seed_b, points))
        standard = as_standard(average(fine_a, fine_b), problem.target, settings)
        replicate_gy = standard.errors_gy(fine_a)
        coarse_gy = as_standard(fine_a, problem.target, settings).errors_gy(coarse_a)
        passed = within(replicate_gy, settings.reference_replicate_limits_gy) and within(
            coarse_gy, settings.reference_coarse_limits_gy
        )
        screens.append(
            Screen(points=points, replicate_gy=replicate_gy, coarse_gy=coarse_gy, passed=passed)
        )
        if passed:
            break
    return Reference(standard=standard, parts=(coarse_a, fine_a, fine_b), screens=tuple(screens))
