"""The image of a sum's EQD2. Unlike a structure's metrics, it has one alpha/beta for each voxel."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from comerc.accumulation.assumptions import EvaluationRequest
from comerc.accumulation.course_doses import CourseDoses, DoseImage
from comerc.accumulation.courses import Course
from comerc.diagnostics import Diagnostic
from comerc.dosimetry import biology
from comerc.dosimetry.biology import AlphaBeta
from comerc.dosimetry.grid import Effect
from comerc.dosimetry.histogram import ROUNDING
from comerc.space.boxes import Box, slabs_of, whole_box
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


@dataclass(frozen=True, eq=False)
class _Conversion:
    """Converts any slab of the target: a box that is whole along the second and third axes."""

    request: EvaluationRequest
    doses: CourseDoses
    target: Geometry
    voxels: Mapping[str, Ints]  # of the structures that have a value of their own

    @property
    def _plane(self) -> int:
        return self.target.grid.size // self.target.grid.shape[0]

    def span_of(self, slab: Box) -> slice:
        """Return a slab's part of a flattened image."""
        return slice(slab[0].start * self._plane, slab[0].stop * self._plane)

    def eqd2_gy(self, slab: Box, image: DoseImage, alpha_beta_gy: float | Floats) -> Floats:
        """Return the flattened EQD2 of a slab, which is 0 where its alpha/beta is."""
        eqd2_gy = biology.eqd2_of(*self._effect(slab, image), alpha_beta_gy)
        np.copyto(eqd2_gy, 0.0, where=alpha_beta_gy == 0)
        return eqd2_gy

    def effect_at(self, voxels: Ints) -> Effect:
        """Return the two sums in one or more voxels, which are given in rising order."""
        first, last = (voxels[[0, -1]] // self._plane).tolist()
        slab = (slice(first, last + 1), *whole_box(self.target.grid)[1:])
        within = voxels - self.span_of(slab).start
        return Effect(*(sums[within] for sums in self._effect(slab, DoseImage.VALUE)))

    def _effect(self, slab: Box, image: DoseImage) -> Effect:
        remaining = partial(self._remaining, slab) if self.request.has_recovery else None
        return Effect(
            *map(np.ravel, self.doses.effect(self.request.courses, remaining, image, slab))
        )

    def _remaining(self, slab: Box, course: Course) -> float | Floats:
        recovery = self.request.recoveries[course]
        general = recovery.of(None)
        if not recovery.by_structure:
            return 1 - general
        shares = biology.lowest_image(
            recovery.by_structure, general, self.voxels, self.span_of(slab)
        )
        return 1 - shares.reshape(-1, *self.target.grid.shape[1:])


def eqd2_image(
    request: EvaluationRequest,
    alpha_beta: AlphaBeta,
    doses: CourseDoses,
    target: Geometry,
    threads: int,
) -> Eqd2Image:
    """Convert each course to EQD2 voxel by voxel, discount it for recovery, and add."""
    size = target.grid.size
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
    if by_structure_gy := alpha_beta.by_structure_gy:
        alpha_beta_gy = biology.lowest_image(by_structure_gy, general_gy, voxels, slice(0, size))
    conversion = _Conversion(request, doses, target, voxels)
    eqd2_gy = np.empty(size)
    bound_gy = np.empty(size) if doses.has_bound else None

    def convert(slab: Box) -> None:
        span = conversion.span_of(slab)
        own_gy = general_gy if alpha_beta_gy is None else alpha_beta_gy[span]
        eqd2_gy[span] = conversion.eqd2_gy(slab, DoseImage.VALUE, own_gy)
        if bound_gy is not None:
            low_gy = conversion.eqd2_gy(slab, DoseImage.LOW, own_gy)
            high_gy = conversion.eqd2_gy(slab, DoseImage.HIGH, own_gy)
            gap_gy = np.maximum(eqd2_gy[span] - low_gy, high_gy - eqd2_gy[span])
            bound_gy[span] = gap_gy + ROUNDING * high_gy

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(convert, slabs_of(target.grid)))
    warnings = tuple(_overlap_warnings(conversion, alpha_beta, alpha_beta_gy))
    return Eqd2Image(
        eqd2_gy=eqd2_gy, bound_gy=bound_gy, alpha_beta_gy=alpha_beta_gy, warnings=warnings
    )


def _overlap_warnings(
    conversion: _Conversion, alpha_beta: AlphaBeta, image_alpha_beta_gy: Floats | None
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
    voxels = conversion.voxels
    effect = conversion.effect_at(higher)
    for structure in conversion.request.drawn.structures:
        if structure.name in alpha_beta.by_structure_gy:
            continue
        shared = biology.voxels_in(structure, conversion.target, higher)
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
