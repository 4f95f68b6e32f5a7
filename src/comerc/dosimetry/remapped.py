"""The structures of one remapping: before and after it, or drawn on the target.

A structure of the source is carried as sample points. A push takes the structure's own points to
the target, so each keeps its mass while its volume changes with the Jacobian. For a pull, points
of the target are taken back to the structure.
"""

import math
import threading
from dataclasses import replace

import numpy as np

from comerc.dosimetry.dvh import (
    HOT_POINTS,
    NO_METRICS,
    SampledStructure,
    Statistics,
    StructureDose,
    announce_compilation,
    for_each_structure,
    points_for,
    prepare_structure,
)
from comerc.dosimetry.grid import DoseGrid, by_box, within_bound
from comerc.dosimetry.hotspot import sharpened
from comerc.dosimetry.intervals import WithIntervals
from comerc.dosimetry.metrics import MetricRequest
from comerc.dosimetry.pulled import PulledTarget
from comerc.dosimetry.samples import SamplePoints
from comerc.memory import release_free_memory
from comerc.methods.outcome import RemapOutcome, RunSettings
from comerc.space.structures import Cloud, Structure
from comerc_frozen.stable import Floats, ordered_sum

_PULLED_PER_POINT = 2  # many of a pull's points miss the structure
# Beside exact volumes, so many times fewer sample points carry a structure, to keep pace with them.
_FEWER_POINTS = 4


def structure_doses(
    outcome: RemapOutcome, run_settings: RunSettings, request: MetricRequest = NO_METRICS
) -> tuple[StructureDose, ...]:
    """Return the statistics of each of the case's structures, in their order."""
    structures = outcome.job.case.inputs.structures
    if not structures:
        return ()
    if "bound" in outcome.maps:
        announce_compilation(run_settings)
    remapping = _Remapping(outcome, run_settings._replace(on_note=None), request)
    return tuple(for_each_structure(remapping.measure, structures, run_settings))


class _Remapping:
    """The doses on both anatomies, and the deformation between them."""

    def __init__(
        self, outcome: RemapOutcome, run_settings: RunSettings, request: MetricRequest
    ) -> None:
        job = outcome.job
        source_voxels = job.case.source_voxels
        bound_gy = outcome.maps.get("bound")
        self._motion = job.motion
        self._run_settings = run_settings
        self._request = request
        self._points = points_for(job.case.inputs.structures)
        self._hot_points = HOT_POINTS
        self._most_pulled = None
        given_gy = WithIntervals(by_box(source_voxels.dose_gy, source_voxels.geometry))
        if bound_gy is not None:
            given_gy = replace(given_gy, interval=(given_gy.value, given_gy.value))
            self._most_pulled = self._points
            self._points //= _FEWER_POINTS
            self._hot_points //= _FEWER_POINTS
        self._source = DoseGrid(
            geometry=source_voxels.geometry,
            dose_gy=given_gy,
            density_g_cm3=source_voxels.density_g_cm3,
            approximated=bool(job.guarantee.approximations),
        )
        self._target = None
        if field := outcome.released:
            self._target = DoseGrid(
                geometry=job.target,
                dose_gy=within_bound(field.dose_gy, bound_gy, job.target),
                density_g_cm3=field.mass_g / job.target.grid.volumes_cm3(),
                folded=outcome.maps.get("folded"),
                approximated=self._source.approximated,
            )
        self._target_geometry = job.target
        self._landings: PulledTarget | None = None
        self._lock = threading.Lock()

    def measure(self, structure: Structure) -> StructureDose:
        """Return a structure's statistics in each state in which it has a dose."""
        dose = StructureDose(
            name=structure.name, colour=structure.colour, on_target=structure.on_target
        )
        if structure.on_target:
            return replace(dose, target=self._on_target(structure))
        drawn = prepare_structure(structure, self._source, self._run_settings, self._points)
        before = drawn.statistics(self._source, self._request)
        if not (before and self._target):
            return replace(dose, before=before)
        if not isinstance(drawn, SampledStructure):
            drawn = SampledStructure.drawn(structure, self._source, self._points, self._hot_points)
        after = self._after(drawn, self._target)
        release_free_memory(self._target_geometry.grid.size)
        return replace(dose, before=before, after=after)

    def _on_target(self, structure: Structure) -> Statistics | None:
        if self._target is None:
            return None
        prepared = prepare_structure(structure, self._target, self._run_settings, self._points)
        statistics = prepared.statistics(self._target, self._request)
        if statistics and statistics.folded_share is not None and self._motion.pulls:
            return self._with_inverted(statistics, structure.cloud(self._points))
        return statistics  # a push has no Jacobian on the target

    def _after(self, drawn: SampledStructure, target: DoseGrid) -> Statistics | None:
        if not drawn.points.shares.size:
            return None
        carried = self._pulled(drawn, target) if self._motion.pulls else self._pushed(drawn, target)
        statistics = carried.statistics(target, self._request) if carried else None
        if carried and statistics and statistics.folded_share is not None:
            points = carried.points if self._motion.pulls else drawn.points
            return self._with_inverted(statistics, Cloud(points.points_lps_mm, points.volumes_cm3))
        return statistics

    def _with_inverted(self, statistics: Statistics, cloud: Cloud) -> Statistics:
        """Add the folded share of some points, in the anatomy on which the map is defined."""
        points_mm, volumes_cm3 = cloud
        inverted_cm3 = ordered_sum(volumes_cm3[self._motion.jacobian(points_mm) <= 0])
        return replace(statistics, inverted_share=round(inverted_cm3 / ordered_sum(volumes_cm3), 9))

    def _pushed(self, drawn: SampledStructure, target: DoseGrid) -> SampledStructure:
        def pushed(points: SamplePoints) -> SamplePoints:
            growth = np.abs(self._motion.jacobian(points.points_lps_mm))
            pushed_mm = self._motion(points.points_lps_mm)
            return points._replace(points_lps_mm=pushed_mm, volumes_cm3=points.volumes_cm3 * growth)

        def denser_points(_: DoseGrid) -> SamplePoints | None:
            denser = drawn.denser_points(self._source)
            return denser and pushed(denser)

        return SampledStructure(drawn.structure, target, pushed(drawn.points), denser_points)

    @property
    def _pulled_target(self) -> PulledTarget:
        with self._lock:
            if self._landings is None:
                self._landings = PulledTarget(
                    self._target_geometry, self._motion, self._run_settings.threads
                )
            return self._landings

    def _pulled(self, drawn: SampledStructure, target: DoseGrid) -> SampledStructure | None:
        def share_at(points_mm: Floats) -> Floats:
            pulled_mm = self._motion(points_mm)
            shares = drawn.structure.contains(pulled_mm)
            return np.where(self._source.density_at(pulled_mm) > 0, shares, 0.0)

        count = _PULLED_PER_POINT * self._points
        points_mm, volumes_cm3 = self._pulled_target.cloud_over(
            drawn.points.points_lps_mm, count, self._most_pulled
        )
        if not volumes_cm3.size or not (shares := share_at(points_mm)).any():
            return None
        cloud = Cloud(points_mm[:, shares > 0], (volumes_cm3 * shares)[shares > 0])

        def denser_points(dose: DoseGrid) -> SamplePoints | None:
            denser = sharpened(cloud, dose, share_at, self._hot_points)
            return denser and self._weighed(denser, drawn.points)

        points = self._weighed(cloud, drawn.points)
        return SampledStructure(drawn.structure, target, points, denser_points)

    def _weighed(self, cloud: Cloud, before: SamplePoints) -> SamplePoints:
        """Give points of the target the mass and the share that their tissue had before."""
        points_mm, volumes_cm3 = cloud
        origins_cm3 = volumes_cm3 * np.abs(self._motion.jacobian(points_mm))
        masses_g = origins_cm3 * self._source.density_at(self._motion(points_mm))
        found_cm3 = ordered_sum(origins_cm3)
        whole_cm3 = ordered_sum(before.volumes_cm3)
        # Two clouds never agree exactly: a shortfall within their noise is no loss.
        if found_cm3 >= whole_cm3 * (1 - 2 / math.sqrt(origins_cm3.size + 4)):
            whole_cm3 = found_cm3
        shares = origins_cm3 * (ordered_sum(before.shares) / whole_cm3)
        return SamplePoints(points_mm, volumes_cm3, masses_g, shares).where(masses_g > 0)
