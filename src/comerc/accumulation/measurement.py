"""The structures' DVHs in a sum, and the user's metrics in the sum and in each course alone.

Each structure's dose and EQD2 are stored apart, as are its standard metrics and the user's. So a
changed option measures again only what it changes, and gives the bytes of a first run. A
structure's exact volumes are stored too, since no dose changes them.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np

from comerc.accumulation.assumptions import EvaluationRequest
from comerc.accumulation.course_doses import CourseDoses
from comerc.accumulation.courses import Course
from comerc.accumulation.parts import Part
from comerc.accumulation.total import Total
from comerc.batch.checkpoints import Checkpoint
from comerc.batch.stored_values import decoded, encoded
from comerc.batch.workers import WorkerPool
from comerc.diagnostics import Diagnostic
from comerc.dosimetry.biology import bed_per_eqd2
from comerc.dosimetry.dvh import (
    NO_METRICS,
    PreparedStructure,
    Statistics,
    StructureDose,
    announce_compilation,
    for_each_structure,
    points_for,
    prepare_structure,
)
from comerc.dosimetry.grid import DoseGrid, within_bound
from comerc.dosimetry.metrics import MetricRequest
from comerc.dosimetry.records import metric_documents
from comerc.dosimetry.registration_uncertainty import RegistrationUncertainty
from comerc.methods.outcome import RunSettings
from comerc.space.structures import Structure
from comerc_frozen.stable import Bools, Document

_STORED_WITH = {"dose": ("dose",), "eqd2": ("eqd2", "bed")}


class StructureFindings(NamedTuple):
    """All that is found for one structure."""

    dose: StructureDose  # in the sum
    metric_rows: list[Document]  # of metrics.csv: the sum's, and then each course's


class _MissedVoxels(Mapping[str, Bools]):
    """By a course's title, the voxels that it misses. Each is unpacked only when it is needed."""

    def __init__(self, total: Total, courses: Sequence[Course]) -> None:
        self._total = total
        self._courses = {each.title: each for each in courses if total.missed_by(each).any()}

    def __getitem__(self, title: str) -> Bools:
        return self._total.missed_by(self._courses[title])

    def __iter__(self) -> Iterator[str]:
        return iter(self._courses)

    def __len__(self) -> int:
        return len(self._courses)


class Measurement:
    """Measures the structures of one sum. No image is built unless something must be measured."""

    def __init__(
        self,
        request: EvaluationRequest,
        parts: Sequence[Part],
        doses: CourseDoses,
        total: Total,
        pool: WorkerPool,
        *,
        approximated: bool,
    ) -> None:
        """``approximated`` says that some input was changed outside the proof."""
        self._request = request
        self._parts = {part.entry: part for part in parts}
        self._target = parts[0].preflight.target
        self._doses = doses
        self._total = total
        self._pool = pool
        self._approximated = approximated
        self._lock = threading.Lock()
        self._grid: DoseGrid | None = None
        self._key = pool.store.key(
            work="measurement",
            structures=[read.reuse_key for read in request.drawn.provenance.values()],
            names=[ascii(structure.name) for structure in request.drawn.structures],
            parts=[part.key for part in parts],  # all of them give the voxels their mass
            approximated=approximated,
        )

    def of_structures(self) -> list[StructureFindings]:
        """Measure each structure, or else recall it."""
        run_settings = RunSettings(self._pool.threads, on_progress=self._pool.progress)
        return for_each_structure(self._measured, self._request.drawn.structures, run_settings)

    def relative_metric_warnings(self) -> Iterator[Diagnostic]:
        """Say what a dose in percent is a percentage of, if there are several prescriptions."""
        names = [metric.name for metric in self._request.metrics if metric.is_relative]
        if names and len(self._parts) > 1:
            yield Diagnostic.of(
                "metrics_relative_to_summed_prescription",
                "In {names:names}, 100% of the dose is the weighted sum of the rows' "
                "prescriptions, {prescription_gy:.4g} Gy, and for one course that of its own rows.",
                names=names,
                prescription_gy=self._metrics_for(self._request.courses).prescription_gy,
            )

    def _metrics_for(self, courses: Sequence[Course]) -> MetricRequest:
        """Return the user's metrics, in which 100% is the weighted sum of these prescriptions."""
        parts = [self._parts[entry] for course in courses for entry in course.entries]
        prescription_gy = sum(
            part.weight * part.preflight.settings.prescription_gy for part in parts
        )
        return MetricRequest(self._request.metrics, prescription_gy)

    def _sum_grid(self) -> DoseGrid:
        """Return the grid of the whole sum, which the first structure to need it makes."""
        with self._lock:
            if self._grid is None:
                if self._doses.has_bound:
                    announce_compilation(RunSettings(self._pool.threads, on_note=self._pool.note))
                self._grid = self._new_sum_grid()
            return self._grid

    def _new_sum_grid(self) -> DoseGrid:
        total = self._total
        courses = self._request.courses
        dose_gy = within_bound(total.dose_gy, total.bound_gy, self._target)
        near_edge = None
        if self._doses.uncertainties:
            summed_gy = self._doses.each_image(courses, partial(self._doses.summed_gy, courses))
            dose_gy = replace(dose_gy, registration=summed_gy.registration)
            near_edge = self._near_an_edge(self._doses.uncertainties)
        return DoseGrid(
            geometry=self._target,
            dose_gy=dose_gy,
            density_g_cm3=total.density_g_cm3,
            approximated=self._approximated,
            unreached=~total.reached,
            uncovered_by=_MissedVoxels(total, courses),
            folded=total.folded,
            near_edge=near_edge,
        )

    def _near_an_edge(self, uncertainties: Mapping[Part, RegistrationUncertainty]) -> Bools:
        """Return the voxels that all parts reach, and that are near the edge of a displaced one."""
        shape = self._target.grid.shape
        near = np.zeros(shape, dtype=np.bool_)
        for search in set(uncertainties.values()):
            entries = [part.entry for part, own in uncertainties.items() if own is search]
            near |= search.near_an_edge(self._total.reached_by(entries).reshape(shape))
        return near.ravel() & self._total.reached

    def _course_grid(self, course: Course) -> DoseGrid:
        return DoseGrid(
            geometry=self._target,
            dose_gy=self._doses.each_image([course], partial(self._doses.summed_gy, [course])),
            density_g_cm3=self._total.density_g_cm3,
            approximated=self._approximated,
            unreached=self._total.missed_by(course),
        )

    def _measured(self, structure: Structure) -> StructureFindings:
        courses = self._request.courses
        prepared = cache(partial(self._prepared, structure))
        of_sum = self._in_courses(structure, prepared, courses, self._sum_grid, standard=True)
        if not self._request.metrics:
            return StructureFindings(of_sum, [])
        rows = metric_documents(of_sum, self._metrics_for(courses))
        for course in courses:
            grid = partial(self._course_grid, course)
            alone = self._in_courses(structure, prepared, [course], grid, standard=False)
            rows += metric_documents(alone, self._metrics_for([course]), course.title)
        return StructureFindings(of_sum, rows)

    def _prepared(self, structure: Structure) -> PreparedStructure:
        """Prepare a structure from what an earlier run has stored, or else store it for a later."""
        store = self._pool.store
        key = store.key(measurement=self._key, prepared=ascii(structure.name))
        stored = store.arrays(key) if store.has(key) else None
        points = points_for(self._request.drawn.structures)
        run_settings = RunSettings(self._pool.threads)
        prepared = prepare_structure(structure, self._sum_grid(), run_settings, points, stored)
        if store.is_lasting and not stored and (arrays := prepared.to_arrays()):
            store.put(key, Checkpoint({}, arrays))
        return prepared

    def _in_courses(
        self,
        structure: Structure,
        prepared: Callable[[], PreparedStructure],
        courses: Sequence[Course],
        make_grid: Callable[[], DoseGrid],
        *,
        standard: bool,
    ) -> StructureDose:
        """Return a structure's statistics in the sum of these courses."""
        request = self._request
        alpha_beta_gy = request.alpha_beta.of(structure.name) if request.alpha_beta else None
        metrics = self._metrics_for(courses)
        recovered = dict.fromkeys(courses, 0.0)
        for course in courses:
            if recovery := request.recoveries.get(course):
                recovered[course] = recovery.of(structure.name)
        remaining = (lambda course: 1 - recovered[course]) if any(recovered.values()) else None
        effect = self._doses.each_image(courses, partial(self._doses.effect, courses, remaining))

        def statistics(asked: MetricRequest, *, with_standard: bool) -> Statistics | None:
            keys = {
                quantity: self._key_of(structure, recovered, own_gy, [asked, standard])
                for quantity, own_gy in (("dose", None), ("eqd2", alpha_beta_gy))
                if quantity == "dose" or own_gy
            }

            def measure(quantities: tuple[str, ...]) -> Statistics | None:
                grid = replace(make_grid(), effect=effect)
                return prepared().statistics(
                    grid, asked, alpha_beta_gy, standard=with_standard, quantities=quantities
                )

            return self._recalled(keys, measure)

        found = statistics(NO_METRICS if standard else metrics, with_standard=standard)
        if found and standard and metrics.metrics:
            requested = cast(Statistics, statistics(metrics, with_standard=False))
            found = _with_requested(found, requested, metrics, alpha_beta_gy)
        return StructureDose(
            name=structure.name,
            colour=structure.colour,
            on_target=True,
            alpha_beta_gy=alpha_beta_gy,
            target=found,
        )

    def _key_of(
        self,
        structure: Structure,
        recovered: Mapping[Course, float],
        alpha_beta_gy: float | None,
        question: object,
    ) -> str:
        """Return the key of a structure's EQD2, or with no alpha/beta of its physical dose."""
        distances_mm = self._request.distances_mm
        courses = [
            {
                "title": ascii(course.title),
                "rows": [
                    [self._parts[entry].key, self._parts[entry].weight, distances_mm.get(entry)]
                    for entry in course.entries
                ],
                "effect": [alpha_beta_gy, course.fractions, share] if alpha_beta_gy else None,
            }
            for course, share in recovered.items()
        ]
        return self._pool.store.key(
            measurement=self._key,
            structure=ascii(structure.name),
            courses=courses,
            question=encoded(question),
        )

    def _recalled(
        self, keys: Mapping[str, str], measure: Callable[[tuple[str, ...]], Statistics | None]
    ) -> Statistics | None:
        """Return the statistics of the quantities with these keys, and measure the missing ones."""
        store = self._pool.store
        found: dict[str, Statistics | None] = {
            quantity: decoded(store.document(key)["statistics"])
            for quantity, key in keys.items()
            if store.has(key)
        }
        if missing := tuple(quantity for quantity in keys if quantity not in found):
            measured = measure(missing)
            for quantity in missing:
                found[quantity] = measured and _only(measured, _STORED_WITH[quantity])
                if store.is_lasting:
                    document = {"statistics": encoded(found[quantity])}
                    store.put(keys[quantity], Checkpoint(document, {}))
        dose, eqd2 = found["dose"], found.get("eqd2")
        if not (dose and eqd2):
            return dose
        return replace(
            dose,
            histograms=dose.histograms | eqd2.histograms,
            requested=dose.requested | eqd2.requested,
        )


def _only(statistics: Statistics, quantities: Sequence[str]) -> Statistics:
    return replace(
        statistics,
        histograms={quantity: statistics.histograms[quantity] for quantity in quantities},
        requested={quantity: statistics.requested[quantity] for quantity in quantities},
    )


def _with_requested(
    standard: Statistics, requested: Statistics, metrics: MetricRequest, alpha_beta_gy: float | None
) -> Statistics:
    """Add the user's metrics. One that is also a standard metric takes that one's value."""
    merged = {}
    for quantity, numbers in requested.requested.items():
        histogram = standard.histograms["dose" if quantity == "dose" else "eqd2"]
        factor = bed_per_eqd2(alpha_beta_gy) if quantity == "bed" and alpha_beta_gy else 1.0
        merged[quantity] = {
            metric: metrics.value(metric, histogram, factor) or own
            for metric, own in numbers.items()
        }
    return replace(standard, requested=merged)
