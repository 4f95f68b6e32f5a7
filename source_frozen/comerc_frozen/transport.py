"""Conservative transport (section 2.2): from counts to mass, energy and dose on the target.

A source cell's totals are shared equally among its points. What lands outside the target is
kept apart, so that inside and outside add up to the source.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from comerc_frozen.counting import Counter, Deformation, Sampling
from comerc_frozen.grid import Grid
from comerc_frozen.seeds import cell_shifts
from comerc_frozen.stable import Floats, Ints, exact_sum

MASS, ENERGY = 0, 1  # the first two carried quantities, in g and mJ (1 g Gy = 1 mJ)


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """What is carried, from where, how and to where."""

    source: Grid
    cells: Ints  # flat indices of the active source cells, rising
    quantities: Floats  # (quantities, cells): mass, energy, then any others
    deformation: Deformation
    target: Grid

    @classmethod
    def from_fields(
        cls,
        *,
        source: Grid,
        density_g_cm3: Floats,
        dose_gy: Floats,
        deformation: Deformation,
        target: Grid,
        indicators: Sequence[Floats] = (),
    ) -> Self:
        """Cell totals m = rho V and e = m d, and m times each structure's indicator.

        Every array has the source's shape. A cell is active when it has mass.
        """
        for values in (density_g_cm3, dose_gy, *indicators):
            if values.shape != source.shape or not np.isfinite(values).all():
                raise ValueError(f"source fields must be finite and of shape {source.shape}")
        if (density_g_cm3 < 0).any() or not density_g_cm3.any():
            raise ValueError("the density must be positive somewhere and negative nowhere")
        cells = np.flatnonzero(density_g_cm3).astype(np.int64)
        mass_g = density_g_cm3.ravel()[cells] * source.volumes_cm3()[cells]
        carried = [mass_g * values.ravel()[cells] for values in (dose_gy, *indicators)]
        return cls(
            source=source,
            cells=cells,
            quantities=np.stack([mass_g, *carried]),
            deformation=deformation,
            target=target,
        )

    @cached_property
    def totals(self) -> Floats:
        """Source total of each quantity."""
        return np.array([exact_sum(values) for values in self.quantities])


@dataclass(frozen=True, eq=False)
class Field:
    """The carried quantities after transport."""

    inside: Floats  # (quantities, target cells)
    outside: Floats  # (quantities,)

    @property
    def mass_g(self) -> Floats:
        """Mass of each target cell, flattened."""
        mass_g: Floats = self.inside[MASS]
        return mass_g

    @cached_property
    def dose_gy(self) -> Floats:
        """d = E / M in each target cell, flattened; zero where there is no mass."""
        dose_gy = np.zeros_like(self.mass_g)
        np.divide(self.inside[ENERGY], self.mass_g, out=dose_gy, where=self.mass_g > 0)
        return dose_gy

    @cached_property
    def inside_totals(self) -> Floats:
        """Total of each quantity on the target."""
        return np.array([exact_sum(values) for values in self.inside])


def average(a: Field, b: Field) -> Field:
    """Average mass and energy separately; the dose is the ratio of the averages (section 2.3)."""
    return Field(0.5 * (a.inside + b.inside), 0.5 * (a.outside + b.outside))


def conservation_discrepancy(problem: Problem, field: Field) -> Floats:
    """|inside + outside - source| / |source| for each quantity; absolute if the source is zero."""
    gap = np.abs(field.inside_totals + field.outside - problem.totals)
    discrepancy: Floats = gap / np.where(problem.totals == 0, 1.0, np.abs(problem.totals))
    return discrepancy


class Tally:
    """One replicate's running totals. Each ``extend`` keeps all the points before it."""

    def __init__(self, problem: Problem, shift_seed: str, counter: Counter) -> None:
        self._problem = problem
        self._counter = counter
        self._shifts = cell_shifts(shift_seed, problem.cells.size)
        self._sums = np.zeros((len(problem.quantities), problem.target.size + 1))
        # Whole numbers, because millions of terms in one float would lose the 1e-12 balance.
        self._points_outside = np.zeros(problem.cells.size, dtype=np.int64)
        self._points_per_cell = 0
        self.evaluations = 0  # points that the counter has reported, inside or outside

    def extend(self, sequence: Floats) -> Field:
        """The field from all of ``sequence``, shape (3, n). Only its new points are counted."""
        problem = self._problem
        sampling = Sampling(
            source=problem.source,
            cells=problem.cells,
            shifts=self._shifts,
            points=sequence[:, self._points_per_cell :],
            deformation=problem.deformation,
            target=problem.target,
        )
        for rows, targets, points in self._counter(sampling):
            # add.at adds in source-cell order, so the size of the blocks changes no bit.
            for sums, values in zip(self._sums, problem.quantities, strict=True):
                np.add.at(sums, targets, values[rows] * points)
            left = targets == problem.target.size
            self._points_outside[rows[left]] += points[left]
            self.evaluations += int(points.sum())
        self._points_per_cell = count = sequence.shape[1]
        if self.evaluations != count * problem.cells.size:
            raise RuntimeError("the counter did not account for every point exactly once")
        outside = [exact_sum(values * self._points_outside) for values in problem.quantities]
        return Field(self._sums[:, :-1] / count, np.array(outside) / count)
