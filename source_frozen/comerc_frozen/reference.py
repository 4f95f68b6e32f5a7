"""The screened high-sample reference (sections 2.5 and S3).

It has its own points, seeds, target indexing and reduction, and never calls the production
counter. It shares the source fields, deformation, grids and endpoints with the estimator, and
the step that multiplies counts by cell totals.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from comerc_frozen.conformal import within
from comerc_frozen.counting import BLOCK_POINTS, Counter, Counts, Sampling, place
from comerc_frozen.endpoints import Standard, as_standard
from comerc_frozen.grid import Grid
from comerc_frozen.seeds import derive_seed, scrambled_points
from comerc_frozen.settings import PerEndpoint, Settings
from comerc_frozen.stable import Floats, Ints
from comerc_frozen.transport import Field, Problem, Tally, average


def _bin_points(points_mm: Floats, target: Grid) -> tuple[Ints, Ints]:
    """Occupied bins and their counts, on the target with a rim of one cell for all beyond it."""
    flat = np.zeros(points_mm.shape[1])
    for axis, positions_mm in zip(target.axes, points_mm, strict=True):
        number = axis.cell_number(positions_mm)
        np.clip(number, -1.0, axis.cells, out=number)
        flat *= axis.cells + 2
        flat += number
        flat += 1.0
    flat[np.isnan(flat)] = 0.0  # a corner of the rim
    bins = flat.astype(np.int64)
    lowest = bins.min()
    histogram = np.bincount(bins - lowest)
    occupied = np.flatnonzero(histogram)
    return occupied + lowest, histogram[occupied]


def _without_rim(bin_index: int, shape: tuple[int, int, int]) -> int:
    """The flat target index of a bin; the number of target cells for the rim."""
    nx, ny, nz = shape
    i, rest = divmod(bin_index, (ny + 2) * (nz + 2))
    j, k = divmod(rest, nz + 2)
    if 1 <= i <= nx and 1 <= j <= ny and 1 <= k <= nz:
        return ((i - 1) * ny + (j - 1)) * nz + (k - 1)
    return nx * ny * nz


def count_reference(sampling: Sampling) -> Iterator[Counts]:
    """The reference counter: one cell at a time, in blocks of points, counted by ``bincount``."""
    lower_mm, widths_mm = sampling.source.boxes_mm(sampling.cells)
    shape = sampling.target.shape
    for row in range(sampling.cells.size):
        cell = (sampling.shifts[:, row, None], lower_mm[:, row, None], widths_mm[:, row, None])
        landed: dict[int, int] = {}
        for first in range(0, sampling.points.shape[1], BLOCK_POINTS):
            placed_mm = place(sampling.points[:, first : first + BLOCK_POINTS], *cell)
            bins, counts = _bin_points(sampling.deformation(placed_mm), sampling.target)
            for bin_index, count in zip(bins.tolist(), counts.tolist(), strict=True):
                target = _without_rim(bin_index, shape)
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
