"""EQD2 and BED by the linear-quadratic model, and which alpha/beta applies where.

Course c gives a voxel the dose D_c in n_c equal fractions. With D = sum of D_c and
Q = sum of D_c**2 / n_c,

    BED = D + Q / (alpha/beta),    EQD2 = BED / (1 + 2 Gy / (alpha/beta)).

So the two images D and Q serve every alpha/beta, and both results rise with every D_c. If the share
r_c of a course's effect has recovered, its terms in both D and Q are multiplied by 1 - r_c.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np

from comerc.arguments import described, option_name
from comerc.diagnostics import Diagnostic
from comerc.errors import InputError, refusal
from comerc.space.displacement import box_of
from comerc.space.geometry import Geometry, blocks
from comerc.space.structures import Structure
from comerc_frozen.stable import Floats, Ints

AlphaBetaSource: TypeAlias = float | Mapping[str | None, float] | Mapping[str, float]

REFERENCE_FRACTION_GY = 2.0
ALPHA_BETA_RANGE_GY = (0.1, 100.0)
_MODEL = (
    "EQD2 and BED follow the linear-quadratic model, with equal fractions within a course and full "
    "repair between them. There is {}no repopulation, and no correction for dose rate or for large "
    "fractions, where the model is doubtful. Each voxel's doses are averaged before they are "
    "converted, which lowers EQD2 in a penumbra: by 7% for 54 Gy in 3 fractions on 2.5 mm voxels."
)
MODEL = _MODEL.format("no recovery between courses, ")
MODEL_WITH_RECOVERY = _MODEL.format("")
OVERLAP = (
    "A structure's metrics take one alpha/beta throughout, whatever overlaps it. In the image, a "
    "voxel takes the lowest of the named structures that hold its centre, or else the general one."
)
_MAX_SUGGESTED_NAMES = 20


def eqd2_of(dose_gy: Floats, squares_gy2: Floats, alpha_beta_gy: float | Floats) -> Floats:
    """Return the dose in fractions of 2 Gy that has the same effect, from the images D and Q."""
    converted_gy = dose_gy * alpha_beta_gy
    converted_gy += squares_gy2
    converted_gy *= 1 / (alpha_beta_gy + REFERENCE_FRACTION_GY)
    return converted_gy


def bed_per_eqd2(alpha_beta_gy: float) -> float:
    """Return the factor that turns EQD2 into BED."""
    return 1 + REFERENCE_FRACTION_GY / alpha_beta_gy


@dataclass(frozen=True, kw_only=True)
class AlphaBeta:
    """The user's values of alpha/beta. Tissue that they do not cover gets no EQD2."""

    general_gy: float | None  # for all tissue that has no value of its own
    by_structure_gy: dict[str, float]

    @classmethod
    def checked(cls, given: AlphaBetaSource) -> Self:
        """Take one number, or numbers by structure in which None stands for all other tissue.

        Raises:
            InputError: A value is not a number in ``ALPHA_BETA_RANGE_GY``.
        """
        pairs: list[tuple[str | None, Any]] = [(None, given)]
        if isinstance(given, Mapping) and given:
            pairs = list(given.items())
        low_gy, high_gy = ALPHA_BETA_RANGE_GY
        general_gy = None
        by_structure_gy = {}
        for name, value in pairs:
            is_number = isinstance(value, Real)
            if not (is_number and low_gy <= value <= high_gy):
                raise refusal(
                    "alpha_beta_out_of_range",
                    "{option.alpha_beta} is {value}{whose}. Give a number in Gy from {low_gy:g} "
                    "to {high_gy:g}.",
                    value=described(value),
                    whose="" if name is None else f" for {name!r}",
                    low_gy=low_gy,
                    high_gy=high_gy,
                )
            if name is None:
                general_gy = float(value)
            else:
                by_structure_gy[str(name)] = float(value)
        return cls(general_gy=general_gy, by_structure_gy=by_structure_gy)

    def matched(self, names: Sequence[str]) -> Self:
        """Return the same values under the structures' own spelling of their names."""
        by_structure_gy = matched_by_name("alpha_beta", self.by_structure_gy, names)
        return type(self)(general_gy=self.general_gy, by_structure_gy=by_structure_gy)

    def of(self, name: str) -> float | None:
        """Return the value for a structure's own metrics, or None if it has none."""
        return self.by_structure_gy.get(name, self.general_gy)

    def warnings(self, names: Sequence[str]) -> list[Diagnostic]:
        """Return a warning if some tissue has no value, since none is assumed for it."""
        if self.general_gy:
            return []
        others = sum(name not in self.by_structure_gy for name in names)
        lacking: object = ""
        if others:
            lacking = Diagnostic.of(
                "structures_without_alpha_beta",
                ", and there is no EQD2 for {others:count other structure}",
                others=others,
            )
        return [
            Diagnostic.of(
                "tissue_without_alpha_beta",
                "No alpha/beta was given for tissue outside the named structures, so the EQD2 "
                "image is 0 there whatever the dose{lacking}. For that tissue, add "
                "{option.alpha_beta:GY}.",
                lacking=lacking,
            )
        ]


def matched_by_name(
    option: str, values: Mapping[str, float], names: Sequence[str]
) -> dict[str, float]:
    """Return an option's values by structure, under the structures' own spelling of their names.

    Case and surrounding spaces matter only if two structures differ in nothing else.

    Raises:
        InputError: A name matches no structure, or two names match the same one.
    """
    matched: dict[str, float] = {}
    for given, value in values.items():
        alike = [name for name in names if name.strip().casefold() == given.strip().casefold()]
        matches = [given] if given in names else alike
        if len(matches) != 1:
            raise _no_such_structure(option, given, names)
        if matches[0] in matched:
            raise refusal(
                "structure_named_twice",
                "{name} names {structure!r} twice. Give it one value.",
                name=option_name(option),
                structure=matches[0],
            )
        matched[matches[0]] = value
    return matched


def _no_such_structure(option: str, given: str, names: Sequence[str]) -> InputError:
    if not names:
        return refusal(
            "name_without_structures",
            "{name} names {structure!r}, and there are no structures. Give them with "
            "{option.structures} or {option.mask}, or give one value without a name.",
            name=option_name(option),
            structure=given,
        )
    return refusal(
        "unknown_structure_named",
        "{name} names {structure!r}, which is not one of the structures. The nearest names are "
        "{nearest:names}.",
        name=option_name(option),
        structure=given,
        nearest=get_close_matches(given, names, n=_MAX_SUGGESTED_NAMES, cutoff=0),
    )


def voxels_in(structure: Structure, geometry: Geometry, among: Ints | None = None) -> Ints:
    """Return the flat indices of the voxels whose centres a structure holds, in rising order.

    ``among`` limits the search to some voxels.
    """
    grid = geometry.grid
    ends_mm = box_of(geometry.from_lps, structure.box_lps_mm)
    box = []
    for axis, along_mm in zip(grid.axes, ends_mm, strict=True):
        first, last = np.searchsorted(axis.centres_mm, along_mm).tolist()
        box.append(slice(max(first - 1, 0), last + 1))
    in_box = np.zeros(grid.shape, dtype=np.bool_)
    in_box[tuple(box)] = True
    near = np.flatnonzero(in_box) if among is None else among[in_box.ravel()[among]]

    def inside() -> Iterator[Ints]:
        yield near[:0]
        for block in blocks(near.size):
            yield near[block][structure.contains(geometry.centres_lps_mm(near[block])) >= 0.5]

    return np.concatenate(list(inside()))


def lowest_image(
    by_structure: Mapping[str, float], general: float, voxels: Mapping[str, Ints], span: slice
) -> Floats:
    """Return a span of the flattened image of the lowest value among the structures in each voxel.

    ``voxels`` gives those of each structure, in rising order. Any other has the general value.
    """
    image = np.full(span.stop - span.start, general)
    for name in sorted(by_structure, key=by_structure.__getitem__, reverse=True):
        first, end = np.searchsorted(voxels[name], (span.start, span.stop))
        image[voxels[name][first:end] - span.start] = by_structure[name]
    return image
