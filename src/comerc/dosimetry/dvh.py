"""What a structure received. It is prepared once on a grid, and then measures any dose there.

A dose with an interval, as the geometric method gives it, is measured on exact volumes. Any other
is measured at sample points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from comerc.diagnostics import Diagnostic
from comerc.dosimetry.biology import bed_per_eqd2, eqd2_of
from comerc.dosimetry.grid import DoseGrid, Effect
from comerc.dosimetry.histogram import STANDARD_QUERIES, Histogram, Query
from comerc.dosimetry.hotspot import sharpened
from comerc.dosimetry.intervals import WithIntervals
from comerc.dosimetry.metrics import Metric, MetricRequest
from comerc.dosimetry.samples import Probe, SamplePoints, sampled_histogram
from comerc.methods.outcome import RunSettings
from comerc.overlaps.threads import Threads
from comerc.space.boxes import Box
from comerc.space.structures import POINTS, Structure
from comerc_frozen.stable import Bools, Floats, ordered_sum

if TYPE_CHECKING:
    from comerc.dosimetry.exact.region import GridRegion

FULL_STRUCTURES = 64  # more structures than these share their sample points
HOT_POINTS = 200_000  # further sample points, where a large structure is hottest
NO_METRICS = MetricRequest()
_STEP = "Measuring structures"
_AT_A_TIME = 4  # structures. Each may use all the threads, but some of its work runs on one
_MEASURED = ("dose", "eqd2")
_STANDARD = [query for queries in STANDARD_QUERIES.values() for query in queries.values()]

Found = TypeVar("Found")


@dataclass(frozen=True, kw_only=True, eq=False)
class Statistics:
    """The DVHs of the part of a structure that has a dose, in one anatomy."""

    covered_share: float  # like the other shares: of the whole structure's volume, as it was drawn
    volume_cm3: float
    mass_g: float
    histograms: dict[str, Histogram]  # "dose", and with an alpha/beta "eqd2" and "bed"
    # The user's metrics by quantity, each in its own unit. None if the structure is too small.
    requested: dict[str, dict[Metric, WithIntervals[float] | None]] = field(default_factory=dict)
    exact: bool = False  # measured on exact volumes, and not at sample points
    approximated: bool = False  # some input was changed outside the proof
    unreached_share: float | None = None  # of a sum: where at least one part brings no mass
    uncovered_by: tuple[str, ...] = ()  # the courses that miss tissue which others give a dose
    folded_share: float | None = None  # in voxels where folded tissue may land
    inverted_share: float | None = None  # where the Jacobian is not positive, if that can be told
    edge_share: float | None = None  # within the registration error of where a part has no dose

    def bound(self, weighting: str = "volume") -> str:
        """Return what the intervals of this weighting are: "proved", "estimated" or "none"."""
        if self.exact:
            return "proved" if weighting == "volume" and not self.approximated else "estimated"
        shares = next(iter(self.histograms.values())).shares
        return "estimated" if shares["volume"].interval else "none"


@dataclass(frozen=True, kw_only=True, eq=False)
class StructureDose:
    """A structure's statistics in each state. A state in which it has no dose is None."""

    name: str
    colour: str | None = None  # as "#rrggbb", if the structure's file gives one
    on_target: bool = False
    alpha_beta_gy: float | None = None
    before: Statistics | None = None  # of a structure of the source, in the dose as it was given
    after: Statistics | None = None  # of the same, once it is carried to the target
    target: Statistics | None = None  # of a structure that was drawn on the target

    @property
    def states(self) -> dict[str, Statistics]:
        """The statistics of the states in which it has a dose, by the states' names."""
        states = {"before": self.before, "after": self.after, "target": self.target}
        return {state: statistics for state, statistics in states.items() if statistics}


class PreparedStructure(ABC):
    """A structure in the voxels of a grid that have mass. Make it with ``prepare_structure``."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def statistics(
        self,
        grid: DoseGrid,
        request: MetricRequest,
        alpha_beta_gy: float | None = None,
        *,
        standard: bool = True,
        quantities: Sequence[str] = _MEASURED,
    ) -> Statistics | None:
        """Return the statistics of a dose, or None if no part of the structure has a dose.

        Args:
            grid: It must have the geometry and the density for which the structure was prepared.
            request: The user's metrics.
            alpha_beta_gy: Adds EQD2 and BED, if the grid has an ``effect``.
            standard: False leaves out the standard metrics and the curves, which saves time.
            quantities: "dose", "eqd2" or both. EQD2 brings BED, and needs an alpha/beta.
        """
        covered = self.share_in(None)
        if not covered:
            return None
        # Each quantity as the histogram that it is read from, and the factor on that one's doses.
        sources = {"dose": ("dose", 1.0)} if "dose" in quantities else {}
        if "eqd2" in quantities and alpha_beta_gy and grid.effect:
            sources |= {"eqd2": ("eqd2", 1.0), "bed": ("eqd2", bed_per_eqd2(alpha_beta_gy))}
        queries = {source: list(_STANDARD) if standard else [] for source, _ in sources.values()}
        for quantity, (source, factor) in sources.items():
            queries[source] += [
                request.query(each, factor) for each in request.of_quantity(quantity)
            ]
        histograms = {
            source: self._histogram(
                grid, alpha_beta_gy if source == "eqd2" else None, own, with_curves=standard
            )
            for source, own in queries.items()
        }
        wholes = next(iter(histograms.values())).wholes
        requested = {
            quantity: {
                metric: request.value(metric, histograms[source], factor)
                for metric in request.of_quantity(quantity)
            }
            for quantity, (source, factor) in sources.items()
        }
        if "bed" in sources:
            histograms["bed"] = histograms["eqd2"].times(sources["bed"][1])
        unreached = None
        if grid.unreached is not None:
            unreached = round(self.share_in(grid.unreached) + (1 - covered), 9)
        return Statistics(
            covered_share=covered,
            volume_cm3=wholes["volume"],
            mass_g=wholes["mass"],
            histograms=histograms,
            requested=requested,
            exact=isinstance(self, _ExactStructure),
            approximated=grid.approximated,
            unreached_share=unreached,
            uncovered_by=tuple(
                course for course, missed in grid.uncovered_by.items() if self.share_in(missed)
            ),
            folded_share=None if grid.folded is None else self.share_in(grid.folded),
            edge_share=None if grid.near_edge is None else self.share_in(grid.near_edge),
        )

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return what ``prepare_structure`` could use again, which may be nothing."""
        return {}

    @abstractmethod
    def share_in(self, marked: Bools | None) -> float:
        """Return the share of the whole structure that lies in the marked voxels with mass.

        None marks every voxel.
        """

    @abstractmethod
    def _histogram(
        self,
        grid: DoseGrid,
        alpha_beta_gy: float | None,
        queries: list[Query],
        *,
        with_curves: bool,
    ) -> Histogram:
        """Return the histogram of the dose, or with an alpha/beta that of EQD2."""


def _eqd2_gy(effect: Callable[[Box], Effect], alpha_beta_gy: float, box: Box) -> Floats:
    return eqd2_of(*effect(box), alpha_beta_gy)


class _ExactStructure(PreparedStructure):
    """A structure as its exact part of every cell."""

    def __init__(self, structure: Structure, region: "GridRegion") -> None:
        super().__init__(structure)
        self._region = region

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return self._region.to_arrays()

    def share_in(self, marked: Bools | None) -> float:
        return min(round(self._region.share_in(marked), 9), 1.0)

    def _histogram(
        self,
        grid: DoseGrid,
        alpha_beta_gy: float | None,
        queries: list[Query],
        *,
        with_curves: bool,
    ) -> Histogram:
        from comerc.dosimetry.exact.search import exact_histogram

        dose_gy = grid.dose_gy
        if alpha_beta_gy and grid.effect:  # members that are equal stay so, and are measured once
            dose_gy = grid.effect.map(cache(lambda own: partial(_eqd2_gy, own, alpha_beta_gy)))
        return exact_histogram(self._region, dose_gy, queries, with_curves=with_curves)


class SampledStructure(PreparedStructure):
    """A structure as sample points."""

    def __init__(
        self,
        structure: Structure,
        grid: DoseGrid,
        points: SamplePoints,
        denser_points: Callable[[DoseGrid], SamplePoints | None],
    ) -> None:
        """Take evenly spread points, and a function that resamples them where a dose is hottest."""
        super().__init__(structure)
        self.points = points
        self.denser_points = denser_points
        self._probe = Probe(grid, points.points_lps_mm)

    @classmethod
    def drawn(
        cls, structure: Structure, grid: DoseGrid, count: int, hot_count: int = HOT_POINTS
    ) -> "SampledStructure":
        """Sample a structure in the anatomy in which it was drawn."""
        cloud = structure.cloud(count)

        @lru_cache(maxsize=1)
        def denser_points(dose: DoseGrid) -> SamplePoints | None:
            denser = sharpened(cloud, dose, structure.contains, hot_count)
            return denser and SamplePoints.of(denser, dose)

        return cls(structure, grid, SamplePoints.of(cloud, grid), denser_points)

    def share_in(self, marked: Bools | None) -> float:
        """Return the share of the whole structure that lies in the marked voxels with mass."""
        shares = self.points.shares[self._probe.known]
        if marked is not None:
            shares = shares[marked[self._probe.cells]]
        return round(ordered_sum(shares), 9)

    def _histogram(
        self,
        grid: DoseGrid,
        alpha_beta_gy: float | None,
        queries: list[Query],
        *,
        with_curves: bool,
    ) -> Histogram:
        def measured(points: SamplePoints, probe: Probe) -> Histogram:
            if alpha_beta_gy and grid.effect:
                dose_gy = grid.effect.map(lambda own: eqd2_of(*probe.effect(own), alpha_beta_gy))
            else:
                dose_gy = grid.dose_gy.map(probe)
            return sampled_histogram(dose_gy, points.where(probe.known), queries)

        histogram = measured(self.points, self._probe)
        denser = self.denser_points(grid)
        if denser and (probe := Probe(grid, denser.points_lps_mm)).cells.size:
            return histogram.with_hottest_of(measured(denser, probe))
        return histogram


def points_for(structures: Sequence[Structure]) -> int:
    """Return how many sample points each of these structures gets."""
    return POINTS * FULL_STRUCTURES // max(len(structures), FULL_STRUCTURES)


def for_each_structure(
    measure: Callable[[Structure], Found],
    structures: Sequence[Structure],
    run_settings: RunSettings,
) -> list[Found]:
    """Return ``measure`` of each of one or more structures, of which several are taken at once."""
    from comerc.compiling import watching

    # Small structures keep one thread in Python, so they go while the largest fills the others.
    *others, largest = sorted(structures, key=lambda own: np.ptp(own.box_lps_mm, axis=1).prod())
    order = [largest, *others]
    threads = Threads(min(run_settings.threads, _AT_A_TIME), run_settings.on_progress)
    found = {}
    threads.report(_STEP, 0, len(order))
    with watching(run_settings.on_progress):
        for structure, own in zip(order, threads.each(measure, order), strict=True):
            found[structure] = own
            threads.report(_STEP, len(found), len(order))
    return [found[structure] for structure in structures]


def prepare_structure(
    structure: Structure,
    grid: DoseGrid,
    run_settings: RunSettings,
    points: int,
    stored: Mapping[str, NDArray[Any]] | None = None,
) -> PreparedStructure:
    """Find a structure's exact volumes if the dose has an interval, or else ``points`` samples.

    ``stored`` is ``to_arrays`` of the same structure, prepared for the same geometry and density.
    """
    if grid.dose_gy.interval is None:
        return SampledStructure.drawn(structure, grid, points)
    from comerc.dosimetry.exact.region import GridRegion
    from comerc.dosimetry.exact.trapezoids import TooIntricateError

    announce_compilation(run_settings)
    try:
        region = GridRegion.of(
            structure, grid.geometry, grid.density_g_cm3, run_settings.threads, stored
        )
    except TooIntricateError:
        return SampledStructure.drawn(structure, grid, points)
    return _ExactStructure(structure, region)


def announce_compilation(run_settings: RunSettings) -> None:
    """Tell the user if the kernels for exact volumes are not yet compiled."""
    from comerc.dosimetry.exact.region import is_ready

    if run_settings.on_note and not is_ready():
        run_settings.on_note(
            Diagnostic.of(
                "compiling_dvh_kernels",
                "Compiling the DVH kernels. That is done once, and takes some seconds.",
            )
        )
