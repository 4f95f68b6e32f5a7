"""DVH metrics that are estimated from sample points: the sampled method's, and carried ones."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from comerc.dosimetry.grid import BoxImage, DoseGrid, Effect
from comerc.dosimetry.histogram import ROUNDING, Histogram, Query, QueryKind, curve_doses_gy
from comerc.dosimetry.intervals import WithIntervals, around_value
from comerc.space.boxes import Box
from comerc.space.structures import Cloud
from comerc_frozen.stable import Bools, Floats, Ints, ordered_sum


class SamplePoints(NamedTuple):
    """A structure's sample points in one anatomy, and the tissue that each stands for."""

    points_lps_mm: Floats
    volumes_cm3: Floats
    masses_g: Floats
    shares: Floats  # of the whole structure

    @classmethod
    def of(cls, cloud: Cloud, grid: DoseGrid) -> Self:
        """Keep those points of a cloud that have mass, in the anatomy in which they were drawn."""
        points_mm, volumes_cm3 = cloud
        density_g_cm3 = grid.density_at(points_mm)
        shares = volumes_cm3 / (ordered_sum(volumes_cm3) or 1.0)
        whole = cls(points_mm, volumes_cm3, volumes_cm3 * density_g_cm3, shares)
        return whole.where(density_g_cm3 > 0)

    def where(self, selected: Bools) -> Self:
        """Return the selected points."""
        return type(self)(*(values[..., selected] for values in self))


class Probe:
    """Interpolates images at those of some points that lie in a voxel with mass.

    Voxels without mass are left out of the interpolation, so that they do not dilute their
    neighbours' dose. ``known`` marks the points that have a dose, and ``cells`` holds their voxels.
    """

    def __init__(self, grid: DoseGrid, points_lps_mm: Floats) -> None:
        lattice = grid.geometry.grid
        points_mm = grid.geometry.to_grid_mm(points_lps_mm)
        has_mass = grid.density_g_cm3 > 0
        cells = lattice.locate(points_mm)
        self.known: Bools = (cells < lattice.size) & has_mass.take(cells, mode="clip")
        self.cells = cells[self.known]
        index = np.array(
            [
                np.interp(along_mm[self.known], axis.centres_mm, np.arange(axis.cells))
                for axis, along_mm in zip(lattice.axes, points_mm, strict=True)
            ]
        )
        first = index.min(axis=1, initial=max(lattice.shape)).astype(np.int64)
        last = index.max(axis=1, initial=0).astype(np.int64)
        ends = np.minimum(last + 2, lattice.shape)
        self._box = tuple(map(slice, np.minimum(first, ends).tolist(), ends.tolist()))
        self._index = index - first[:, None]
        self._has_mass = has_mass.reshape(lattice.shape)[self._box].astype(np.float64)
        self._weights = self._trilinear(self._has_mass)

    def __call__(self, image: BoxImage) -> Floats:
        """Return an image's values at the points that have a dose."""
        return self._at_points(image(self._box))

    def effect(self, image: Callable[[Box], Effect]) -> Effect:
        """Return the same for both of the sums from which EQD2 follows."""
        return Effect(*map(self._at_points, image(self._box)))

    def _at_points(self, values: Floats) -> Floats:
        return self._trilinear(values * self._has_mass) / self._weights

    def _trilinear(self, values: Floats) -> Floats:
        from scipy.ndimage import map_coordinates

        if not self.cells.size:
            return np.zeros(0)
        return np.asarray(map_coordinates(values, self._index, order=1, mode="nearest"))


class _Ranking:
    """The doses at some points, from the hottest down, and the points' weights."""

    def __init__(
        self, dose_gy: Floats, weights: dict[str, Floats], guess: Ints | None = None
    ) -> None:
        """``guess`` is an order that is nearly right, from which sorting is quicker."""
        if guess is None:
            order = np.argsort(-dose_gy, kind="stable")
        else:
            order = guess[np.argsort(-dose_gy[guess], kind="stable")]
        self.order: Ints = order
        self.dose_gy = dose_gy[order]
        self._weights = {weighting: values[order] for weighting, values in weights.items()}
        self._running = {key: np.cumsum(values) for key, values in self._weights.items()}
        self.wholes = {key: float(running[-1]) for key, running in self._running.items()}

    def answer(self, query: Query) -> float:
        """Return the dose in Gy, or the share, that a query asks for."""
        running = self._running[query.weighting]
        whole = self.wholes[query.weighting]
        match query.kind:
            case QueryKind.MEAN:
                return ordered_sum(self.dose_gy * self._weights[query.weighting]) / whole
            case QueryKind.SHARE_ABOVE:
                return float(self.shares(query.weighting, np.array([query.size]))[0])
            case QueryKind.HOTTEST_SHARE:
                amount = query.size * whole
            case QueryKind.HOTTEST_AMOUNT:
                amount = query.size
            case QueryKind.COLDEST_AMOUNT:
                amount = whole - query.size
        return float(self.dose_gy.take(np.searchsorted(running, amount), mode="clip"))

    def shares(self, weighting: str, curve_gy: Floats) -> Floats:
        """Return the share of the weight that receives at least each dose."""
        running = self._running[weighting]
        receiving = np.searchsorted(-self.dose_gy, -curve_gy, side="right")
        return np.where(receiving > 0, running[receiving - 1] / running[-1], 0.0)


def sampled_histogram(
    dose_gy: WithIntervals[Floats], points: SamplePoints, queries: Sequence[Query]
) -> Histogram:
    """Return the answers and curves for the doses at some points, and for each end of them."""
    weights = {"volume": points.volumes_cm3, "mass": points.masses_g}
    of_value = _Ranking(dose_gy.value, weights)
    interval, registration = (
        ends and (_Ranking(ends[0], weights, guess), _Ranking(ends[1], weights, guess))
        for ends, guess in ((dose_gy.interval, of_value.order), (dose_gy.registration, None))
    )
    ranked = WithIntervals(of_value, interval, registration)
    wholes = ranked.value.wholes
    curve_gy = curve_doses_gy(max(ranking.dose_gy[0] for ranking in ranked.members))
    answers = {
        query: _outward(ranked.map(partial(_Ranking.answer, query=query)), query)
        for query in queries
        if query.fits(wholes[query.weighting] * (1 + ROUNDING))
    }
    shares = {
        key: around_value(ranked.map(partial(_Ranking.shares, weighting=key, curve_gy=curve_gy)))
        for key in weights
    }
    return Histogram.of(answers=answers, wholes=wholes, curve_gy=curve_gy, shares=shares)


def _outward(answer: WithIntervals[float], query: Query) -> WithIntervals[float]:
    """Widen the ends for the rounding of the interpolation and of the sums over the points."""
    limit = 1.0 if query.kind is QueryKind.SHARE_ABOVE else np.inf

    def wider(ends: tuple[float, float] | None) -> tuple[float, float] | None:
        return ends and (ends[0] * (1 - ROUNDING), min(ends[1] * (1 + ROUNDING), limit))

    return WithIntervals(answer.value, wider(answer.interval), wider(answer.registration))
