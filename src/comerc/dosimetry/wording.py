"""The warnings and notes that accompany DVH metrics, and the rounding of intervals for print."""

import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import cache

import numpy as np

from comerc.diagnostics import Diagnostic, grouped
from comerc.dosimetry.dvh import Statistics, StructureDose
from comerc.dosimetry.intervals import WithIntervals
from comerc_frozen.stable import Floats

FULLY_COVERED = 0.999  # a structure of which a smaller share has a dose draws a warning
QUANTITIES = {"dose": "Dose", "eqd2": "EQD2", "bed": "BED"}

_NO_INTERVAL = Diagnostic.of(
    "metrics_without_interval",
    "These DVH metrics have no bound: the sampled method's bounds do not cover them. "
    "{option.method:geometric} gives each an interval.",
)


@cache
def _context(digits: int, rounding: str) -> Context:
    return Context(prec=digits, rounding=rounding)


def _rounded(value: float, digits: int, rounding: str) -> float:
    return float(_context(digits, rounding).create_decimal_from_float(value)) + 0.0


def ends_text(ends: tuple[float, float], digits: int) -> tuple[str, str]:
    """Return both ends of an interval to so many significant digits, rounded outward."""
    low = _rounded(ends[0], digits, ROUND_FLOOR)
    high = _rounded(ends[1], digits, ROUND_CEILING)
    return f"{low:.{digits}g}", f"{high:.{digits}g}"


def rounded_ends(ends: tuple[Floats, Floats], digits: int) -> list[Floats]:
    """Return the ends of many intervals as numbers that print as ``ends_text`` gives them.

    Floating point settles a value that lies clearly between two steps, and decimals the few others.
    """
    rounded = []
    for values, to_step, rounding in zip(
        ends, (np.floor, np.ceil), (ROUND_FLOOR, ROUND_CEILING), strict=True
    ):
        with np.errstate(all="ignore"):  # what is not finite is not clear
            scales = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(values))))
            steps = values * scales
            is_clear = np.abs(steps - np.rint(steps)) > 10.0 ** (digits - 12)
            found = np.where(is_clear, to_step(steps) / scales, values + 0.0)
        for index in np.flatnonzero(~is_clear & (values != 0) & (values != 1)):
            found[index] = _rounded(values[index], digits, rounding)
        rounded.append(found)
    return rounded


def span_text(ends: tuple[float, float]) -> str:
    """Return an interval to two decimal places, rounded outward, such as "27.91 to 28.10"."""
    any_size = Context(prec=400)
    low = Decimal(ends[0]).quantize(Decimal("0.01"), ROUND_FLOOR, any_size)
    high = Decimal(ends[1]).quantize(Decimal("0.01"), ROUND_CEILING, any_size)
    return f"{low} to {high}"


def bound_text(bound_gy: float, proved: bool) -> str:
    """Return a bound to three digits. A proved one is rounded up, so that it stays a bound."""
    return ends_text((bound_gy, bound_gy), 3)[1] if proved else f"{bound_gy:.3g}"


def margin_text(value: float, interval: Sequence[float]) -> str:
    """Return the distance from a value, as printed to two places, that holds its whole interval."""
    distance = max(abs(end - float(f"{value:.2f}")) for end in interval)
    return f"{math.ceil(100 * distance) / 100:.2f}"


def notes(structures: Sequence[StructureDose]) -> list[Diagnostic]:
    """Return what a reader must know to use the metrics: what their intervals cover, if any."""
    metrics = _remapped_metrics(structures)
    if not metrics:
        return []
    found = list(_interval_notes(structures) if metrics[0].interval else [_NO_INTERVAL])
    if any("eqd2" in each.target.histograms for each in structures if each.target):
        found.append(
            Diagnostic.of(
                "eqd2_of_mean_dose",
                "EQD2 is converted after each voxel's doses are averaged, and is then interpolated "
                "between the voxels' centres. The averaging lowers it in a penumbra, which no "
                "interval covers. Smaller voxels lower it less.",
            )
        )
    return found + _registration_against_interval(metrics)


def _interval_notes(structures: Sequence[StructureDose]) -> Iterator[Diagnostic]:
    yield Diagnostic.of(
        "interval_scope",
        "A proved interval encloses the metric by volume of the exactly remapped dose, "
        "interpolated trilinearly, over the structure as it was drawn, in the voxels to which the "
        "result gives mass. It does not cover the registration, the dose calculation or the "
        "drawing. Intervals by mass are estimated, since the masses have errors of their own.",
    )
    if any(each.approximated for structure in structures for each in structure.states.values()):
        yield Diagnostic.of(
            "approximated_interval_scope",
            "Every interval here is labelled estimated, because an input was first approximated, "
            "as the guarantee says. Those by volume are proved for the inputs as approximated.",
        )
    if any(structure.after for structure in structures):
        yield Diagnostic.of(
            "carried_interval_scope",
            "Intervals 'after' are estimated: they leave out the error of the sample points that "
            "carry the structure to the target. Tissue counts once for each place to which a "
            "folded pull maps it. Metrics 'before' are those of the dose as it was given.",
        )


def registration_against_sampling(
    structures: Sequence[StructureDose], bound_gy: float
) -> Diagnostic | None:
    """Return a note if the registration range exceeds a sampled sum's bound on the error."""
    shifts_gy = [
        abs(end_gy - metric.value)
        for metric in _remapped_metrics(structures)
        for end_gy in metric.registration or ()
    ]
    if max(shifts_gy, default=0.0) <= bound_gy:
        return None
    return Diagnostic.of(
        "registration_exceeds_sampling",
        "It is the larger uncertainty: it moves a dose metric by up to {shift_gy:.3g} Gy, and the "
        "bound on the sampling error is {bound_gy:.3g} Gy.",
        shift_gy=max(shifts_gy),
        bound_gy=bound_gy,
    )


def _remapped_metrics(structures: Sequence[StructureDose]) -> list[WithIntervals[float]]:
    """Return every metric by volume of the physical dose on the target."""
    metrics: list[WithIntervals[float]] = []
    for structure in structures:
        if remapped := structure.after or structure.target:
            metrics += remapped.histograms["dose"].metrics_gy["volume"].values()
    return metrics


def _registration_against_interval(metrics: Sequence[WithIntervals[float]]) -> list[Diagnostic]:
    """Return a note that compares the registration ranges with the intervals, if both exist."""
    ranges_gy, intervals_gy = [], []
    for metric in metrics:
        if metric.registration and metric.interval:
            ranges_gy.append(metric.registration[1] - metric.registration[0])
            intervals_gy.append(metric.interval[1] - metric.interval[0])
    if not ranges_gy:
        return []
    wider = sum(
        range_gy > 1.001 * interval_gy + 1e-6
        for range_gy, interval_gy in zip(ranges_gy, intervals_gy, strict=True)
    )
    verdict = "is the larger uncertainty: it is" if 2 * wider > len(ranges_gy) else "is"
    return [
        Diagnostic.of(
            "registration_against_interval",
            "The registration's range {verdict} wider than the numerical interval for {wider} of "
            "the {metrics} dose metrics by volume. The widest range spans {range_gy:.3g} Gy, and "
            "the widest interval {interval_gy:.2g} Gy.",
            verdict=verdict,
            wider=wider,
            metrics=len(ranges_gy),
            range_gy=max(ranges_gy),
            interval_gy=max(intervals_gy),
        )
    ]


def structure_warnings(structures: Sequence[StructureDose], released: bool) -> list[Diagnostic]:
    """Return the warnings about structures, with one message for all structures of a kind.

    ``released`` says whether there is a dose on the target.
    """
    warnings: list[Diagnostic] = []
    for structure in structures:
        warnings += _partial_dose_warnings(structure, released)
        if remapped := structure.after or structure.target:
            if structure.on_target and remapped.bound() == "estimated" and not remapped.exact:
                warnings.append(_too_intricate_warning(structure.name))
            warnings += _coverage_warnings(structure.name, remapped)
            warnings += _registration_warnings(structure.name, remapped)
    return grouped(warnings)


def _too_intricate_warning(name: str) -> Diagnostic:
    return Diagnostic.of(
        "structure_too_intricate",
        "The structure {structure!r} has too many edges for exact volumes, so its intervals are "
        "estimated from sample points. Smooth it, or give it on a coarser grid.",
        structure=name,
    ).grouped_as(
        "The structures {items:list} have too many edges for exact volumes, so their intervals are "
        "estimated from sample points. Smooth them, or give them on a coarser grid.",
        "{structure!r}",
    )


def _covered_share(statistics: Statistics | None) -> float:
    return statistics.covered_share if statistics else 0.0


def _partial_dose_warnings(structure: StructureDose, released: bool) -> Iterator[Diagnostic]:
    """Warn if only a part of the structure has a dose: as it was drawn, or once it is carried."""
    if structure.on_target and not released:
        return
    drawn = _covered_share(structure.target if structure.on_target else structure.before)
    if drawn < FULLY_COVERED:
        yield Diagnostic.of(
            "structure_partly_without_dose",
            "Only {share:percent} of the structure {structure!r} has a dose. Its statistics "
            "describe that part.",
            structure=structure.name,
            share=drawn,
        ).grouped_as(
            "Only a part of these structures has a dose, and their statistics describe that part: "
            "{items:list}.",
            "{share:percent} of {structure!r}",
        )
    carried = _covered_share(structure.after)
    if released and not structure.on_target and carried < FULLY_COVERED * drawn:
        yield Diagnostic.of(
            "carried_structure_partly_without_dose",
            "Only {share:percent} of the structure {structure!r} has a dose after the remapping. "
            "Its statistics describe that part.",
            structure=structure.name,
            share=carried,
        ).grouped_as(
            "Only a part of these structures has a dose after the remapping, and their statistics "
            "describe that part: {items:list}.",
            "{share:percent} of {structure!r}",
        )


def _coverage_warnings(name: str, statistics: Statistics) -> Iterator[Diagnostic]:
    """Warn if some of a sum's courses give the structure a dose where others bring no mass."""
    share = statistics.unreached_share or 0.0
    if share - (1 - statistics.covered_share) <= 1e-8:
        return
    courses = statistics.uncovered_by
    item = "{share:percent} of {structure!r}"
    if len(courses) == 1:
        yield Diagnostic.of(
            "structure_outside_course",
            "The dose grid of course {course!r} does not cover {share:percent} of {structure!r}, "
            "so that course adds 0 Gy there. The metrics may be too low.",
            course=courses[0],
            structure=name,
            share=share,
        ).grouped_as(
            "The dose grid of course {course!r} does not cover {items:list}, so that course adds "
            "0 Gy there. Their metrics may be too low.",
            item,
        )
    else:
        which: object = "the parts"
        if courses:
            which = Diagnostic.of("course_names", "the courses {names:names}", names=courses)
        yield Diagnostic.of(
            "structure_outside_courses",
            "At least one dose grid of {courses} does not cover {share:percent} of {structure!r}, "
            "and adds 0 Gy there. The metrics may be too low.",
            courses=which,
            structure=name,
            share=share,
        ).grouped_as(
            "At least one dose grid of {courses} does not cover {items:list}, and adds 0 Gy there. "
            "Their metrics may be too low.",
            item,
        )


def _registration_warnings(name: str, statistics: Statistics) -> Iterator[Diagnostic]:
    """Warn if the registration range runs past the known dose, or the structure meets a fold."""
    if statistics.edge_share:
        yield Diagnostic.of(
            "registration_range_at_edge",
            "{share:percent} of the structure {structure!r} is within the registration error of "
            "the edge of the target or of a part's dose. The range takes the dose beyond to be "
            "that at the edge, so it may be too narrow.",
            structure=name,
            share=statistics.edge_share,
        ).grouped_as(
            "Some tissue is within the registration error of the edge of the target or of a "
            "part's dose: {items:list}. The ranges take the dose beyond to be that at the edge, "
            "so they may be too narrow.",
            "{share:percent} of {structure!r}",
        )
    if statistics.folded_share:
        inverted: object = ""
        if statistics.inverted_share is not None:
            inverted = Diagnostic.of(
                "structure_inverted",
                " ({share:percent} is itself folded)",
                share=statistics.inverted_share,
            )
        yield Diagnostic.of(
            "structure_near_fold",
            "Folded tissue may land in {share:percent} of the structure {structure!r}{inverted}. "
            "The registration is not anatomical there.",
            structure=name,
            share=statistics.folded_share,
            inverted=inverted,
        ).grouped_as(
            "Folded tissue may land in {items:list}. The registration is not anatomical there.",
            "{share:percent} of {structure!r}{inverted}",
        )
