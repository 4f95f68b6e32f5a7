"""The image of a sum's EQD2. Unlike a structure's metrics, it has one alpha/beta for each voxel."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from comerc.accumulation.assumptions import EvaluationRequest
from comerc.accumulation.course_doses import CourseDoses, DoseImage, slabs_of
from comerc.accumulation.courses import Course
from comerc.diagnostics import Diagnostic
from comerc.dosimetry import biology
from comerc.dosimetry.biology import AlphaBeta
from comerc.dosimetry.grid import Effect, whole_box
from comerc.dosimetry.histogram import ROUNDING
from comerc.space.boxes import Box
from comerc.space.geometry import Geometry
from comerc_frozen.stable import Floats, Ints

# An overlap draws a warning if it changes some voxel's EQD2 by more than both of these.
NOTABLE_GY = 0.1
NOTABLE_SHARE = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class Eqd2Image:
    """Flattened images on the target, which are 0 where no alpha/beta was given."""

    eqd2_gy: Floats
    bound_gy: Floats | None  # if the dose has a bound
    alpha_beta_gy: Floats | None  # if a value was given by name
    warnings: tuple[Diagnostic, ...]


def eqd2_image(
    request: EvaluationRequest,
    alpha_beta: AlphaBeta,
    doses: CourseDoses,
    target: Geometry,
    threads: int,
) -> Eqd2Image:
    """Convert each course to EQD2 voxel by voxel, discount it for recovery, and add."""
    size = target.grid.size
    plane = size // target.grid.shape[0]
    named = set(alpha_beta.by_structure_gy).union(
        *(recovery.by_structure for recovery in request.recoveries.values())
    )
    voxels = {
        structure.name: biology.voxels_in(structure, target)
        for structure in request.drawn.structures
        if structure.name in named
    }
    general_gy = alpha_beta.general_gy or 0.0
    alpha_beta_gy = None
    if alpha_beta.by_structure_gy:
        alpha_beta_gy = biology.lowest_image(
            alpha_beta.by_structure_gy, general_gy, voxels, slice(0, size)
        )

    def effect_in(span: slice, image: DoseImage) -> Effect:
        """Return the two sums in a span of the flattened image, which is one of whole planes."""
        box = (slice(span.start // plane, span.stop // plane), *whole_box(target)[1:])

        def remaining(course: Course) -> float | Floats:
            recovery = request.recoveries[course]
            if not recovery.by_structure:
                return 1 - recovery.of(None)
            recovered = biology.lowest_image(recovery.by_structure, recovery.of(None), voxels, span)
            return 1 - recovered.reshape(-1, *target.grid.shape[1:])

        sums = doses.effect(
            request.courses, remaining if request.has_recovery else None, image, box
        )
        return Effect(*map(np.ravel, sums))

    eqd2_gy = np.empty(size)
    bound_gy = np.empty(size) if doses.has_bound else None

    def convert(slab: Box) -> None:
        span = slice(slab[0].start * plane, slab[0].stop * plane)
        own_gy = general_gy if alpha_beta_gy is None else alpha_beta_gy[span]

        def converted_gy(image: DoseImage) -> Floats:
            values_gy = biology.eqd2_of(*effect_in(span, image), own_gy)
            np.copyto(values_gy, 0.0, where=own_gy == 0)
            return values_gy

        value_gy = eqd2_gy[span] = converted_gy(DoseImage.VALUE)
        if bound_gy is not None:
            high_gy = converted_gy(DoseImage.HIGH)
            gap_gy = np.maximum(value_gy - converted_gy(DoseImage.LOW), high_gy - value_gy)
            bound_gy[span] = gap_gy + ROUNDING * high_gy

    def effect_at(some: Ints) -> Effect:
        span = slice(int(some[0]) // plane * plane, (int(some[-1]) // plane + 1) * plane)
        return Effect(*(sums[some - span.start] for sums in effect_in(span, DoseImage.VALUE)))

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(convert, slabs_of(target)))
    warnings = _overlap_warnings(request, alpha_beta, target, voxels, alpha_beta_gy, effect_at)
    return Eqd2Image(
        eqd2_gy=eqd2_gy, bound_gy=bound_gy, alpha_beta_gy=alpha_beta_gy, warnings=tuple(warnings)
    )


def _overlap_warnings(
    request: EvaluationRequest,
    alpha_beta: AlphaBeta,
    target: Geometry,
    voxels: Mapping[str, Ints],
    image_alpha_beta_gy: Floats | None,
    effect_at: Callable[[Ints], Effect],
) -> Iterator[Diagnostic]:
    """Warn of each structure to which the image gives another's higher alpha/beta.

    That happens only to one that has the general value, since the lowest of the named ones wins.
    """
    general_gy = alpha_beta.general_gy
    if not general_gy or image_alpha_beta_gy is None:
        return
    higher = np.flatnonzero(image_alpha_beta_gy > general_gy)
    if not higher.size:
        return
    effect = effect_at(higher)
    for structure in request.drawn.structures:
        if structure.name in alpha_beta.by_structure_gy:
            continue
        shared = biology.voxels_in(structure, target, higher)
        sums = Effect(*(own[np.searchsorted(higher, shared)] for own in effect))
        shown_gy = biology.eqd2_of(*sums, image_alpha_beta_gy[shared])
        own_gy = biology.eqd2_of(*sums, general_gy)
        gaps_gy = np.abs(own_gy - shown_gy)
        if not (gaps_gy > np.maximum(NOTABLE_GY, NOTABLE_SHARE * own_gy)).any():
            continue
        worst = gaps_gy.argmax()
        yield Diagnostic.of(
            "eqd2_image_has_others_alpha_beta",
            "Where {structure!r} overlaps {other!r}, the EQD2 image has the latter's alpha/beta, "
            "and shows {shown_gy:.1f} Gy where its own gives {own_gy:.1f}. Its metrics use its "
            "own. For the image to do so too, name it in {option.alpha_beta}.",
            structure=structure.name,
            other=next(
                name
                for name, value_gy in alpha_beta.by_structure_gy.items()
                if value_gy == image_alpha_beta_gy[shared[worst]] and shared[worst] in voxels[name]
            ),
            shown_gy=shown_gy[worst],
            own_gy=own_gy[worst],
        ).grouped_as(
            "Where these overlap {other!r}, the EQD2 image has its alpha/beta and not their own: "
            "{items:list}. Their metrics use their own. For the image to do so too, name them in "
            "{option.alpha_beta}.",
            "{structure!r} ({shown_gy:.1f} Gy for {own_gy:.1f})",
        )
