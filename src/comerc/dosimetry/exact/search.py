"""DVH metrics and curves, from the volumes above chosen doses (Lemmas 7 and 8).

The dose, and each end of its interval and of its registration range, is an image with a search of
its own. The first round draws the curves. Every later round tests a few levels within the bracket
that holds each metric, and halves only the boxes through which those levels pass. The curves
suggest which levels to test first, which saves time and decides no bound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from comerc.dosimetry.exact.curves import AboveLevels, CurveRequest
from comerc.dosimetry.exact.levels import ESTIMATE, LOWER, UPPER, Images
from comerc.dosimetry.exact.region import ROUNDING, GridRegion
from comerc.dosimetry.grid import BoxImage
from comerc.dosimetry.histogram import (
    DIGITS,
    WEIGHTINGS,
    Histogram,
    Query,
    QueryKind,
    curve_doses_gy,
)
from comerc.dosimetry.intervals import WithIntervals, around_value
from comerc_frozen.stable import Floats

# A metric's bracket ends at most this share of its dose wide. That dose counts as at least half of
# the structure's highest dose, or half of USUAL_DOSE_GY if that is less.
PRECISION = 1.25e-3
USUAL_DOSE_GY = 60.0
FINEST_GY = 1e-3  # no bracket needs to be narrower
ESTIMATE_SLACK = 3.0  # a bracket that only places an estimate may be so many times as wide
REGISTRATION_SLACK = 3.0  # and those of a registration range so many times as wide again
CURVE_TOLERANCE = 0.01  # of the highest dose
CURVE_DEPTH = 1
_MAX_STEPS = 16  # between the levels that one round tests in one bracket
_MAX_ROUNDS = 16
# A share of the allowance for a volume's rounding. All of it would be too much for a maximum.
_SLIVER = 2.0**-14
_VOLUME = WEIGHTINGS.index("volume")


class _SearchedDose(NamedTuple):
    """One image at the region's nodes, and the side of its DVH that is wanted."""

    number: int
    side: int
    bottom_gy: float
    top_gy: float
    sign: int = 1
    is_rough: bool = False  # an end of a registration range, which is itself only an estimate

    def negated(self) -> "_SearchedDose":
        """Return minus the image, whose hottest part is the coldest of this one."""
        return self._replace(
            side=-self.side, bottom_gy=-self.top_gy, top_gy=-self.bottom_gy, sign=-self.sign
        )

    @property
    def highest_gy(self) -> float:
        """The greatest dose, whatever the sign."""
        return max(self.top_gy, -self.bottom_gy)

    def allowed_gy(self, dose_gy: float = 0.0) -> float:
        """Return how much the filling may add to a metric that has about this dose."""
        usual_gy = min(self.highest_gy, USUAL_DOSE_GY) / 2
        slack = REGISTRATION_SLACK if self.is_rough else 1.0
        return slack * max(PRECISION * max(abs(dose_gy), usual_gy), FINEST_GY)

    def request(self, levels_gy: Floats, tolerances_gy: Floats | float) -> CurveRequest:
        """Return the request for its curve at these levels."""
        return CurveRequest(self.number, self.sign, self.side, levels_gy, tolerances_gy)

    def inward_gy(self, doses_gy: Floats) -> Floats:
        """Return the levels at which its curve bounds the DVH at these doses, despite rounding."""
        return doses_gy - self.side * ROUNDING * self.highest_gy

    def outward_gy(self, dose_gy: float, error_gy: float = 0.0) -> float:
        """Move a bound outward by an error and by rounding. No dose lies beyond the nodes'."""
        moved_gy = dose_gy + self.side * (error_gy + ROUNDING * self.highest_gy)
        return self.sign * min(max(moved_gy, self.bottom_gy), self.top_gy) + 0.0


@dataclass
class _Bracket:
    """The search for the highest dose that at least an amount of the region receives."""

    image: _SearchedDose
    weighting: int
    amount: float  # in mm3 or mg. Zero stands for the region's highest dose
    amount_error: float
    low_gy: float = field(init=False)
    high_gy: float = field(init=False)
    estimate_gy: float = field(init=False)
    is_tested: bool = False
    likely_gy: tuple[float, float] | None = None  # where to look in the next round

    def __post_init__(self) -> None:
        self.low_gy = self.estimate_gy = self.image.bottom_gy
        self.high_gy = self.image.top_gy

    @property
    def allowed_gy(self) -> float:
        """The width at which the search ends."""
        is_bound = self.image.side != ESTIMATE and self.weighting == _VOLUME
        nearest_zero_gy = min(abs(self.low_gy), abs(self.high_gy))
        return (1.0 if is_bound else ESTIMATE_SLACK) * self.image.allowed_gy(nearest_zero_gy)

    @property
    def is_open(self) -> bool:
        """Whether it needs another round."""
        needs_estimate = self.image.side == ESTIMATE and not self.is_tested
        return needs_estimate or self.high_gy - self.low_gy > self.allowed_gy

    @property
    def result_gy(self) -> float:
        """The bound on the side that is wanted, or else the estimate."""
        estimate_gy = min(max(self.estimate_gy, self.low_gy), self.high_gy)
        ends_gy = {LOWER: self.low_gy, ESTIMATE: estimate_gy, UPPER: self.high_gy}
        return self.image.outward_gy(ends_gy[self.image.side])

    def expect(self, other_gy: float) -> None:
        """Have the next round look only around its own estimate and another."""
        margin_gy = self.allowed_gy * (1.0 if self.image.side == ESTIMATE else 0.5)
        low_gy, high_gy = sorted((self.estimate_gy, other_gy))
        self.likely_gy = (low_gy - margin_gy, high_gy + margin_gy)

    def next_levels(self) -> tuple[Floats, Floats]:
        """Return the levels to test next, and their tolerances."""
        ends_gy = (self.low_gy, self.high_gy)
        low_gy, high_gy = np.clip(self.likely_gy or ends_gy, *ends_gy).tolist()
        self.is_tested = True
        self.likely_gy = None
        width_gy = high_gy - low_gy
        sides_with_error = 2 if self.image.side == ESTIMATE else 1
        tolerance_gy = max(width_gy / 8, 0.7 * self.allowed_gy) / sides_with_error
        steps = min(math.ceil(4 * width_gy / self.allowed_gy), _MAX_STEPS)
        levels_gy = np.linspace(low_gy, high_gy, steps + 1)
        return levels_gy, np.full(levels_gy.size, tolerance_gy)

    def narrow(self, above: AboveLevels) -> None:
        """Move each end as far inward as the amounts above some rising levels show (Lemma 7)."""
        side = self.image.side
        amounts = above.amounts[self.weighting]
        enough = amounts > 0
        if side != UPPER:  # rounding can leave a sliver in a voxel that the structure only touches
            enough &= above.amounts[_VOLUME] > _SLIVER * above.rounding_mm3
        if self.amount + self.amount_error > 0:
            rounding = above.rounding_mm3 if self.weighting == _VOLUME else 0.0
            enough &= amounts + side * (self.amount_error + rounding) >= self.amount
        at_least_gy = above.levels_gy - (side != LOWER) * above.errors_gy
        at_most_gy = above.levels_gy + (side != UPPER) * above.errors_gy
        low_gy = float(at_least_gy.max(where=enough, initial=self.low_gy))
        high_gy = float(at_most_gy.min(where=~enough, initial=self.high_gy))
        # At a jump of the metric the ends can cross. The one that is a bound must then hold.
        self.low_gy = low_gy if side == LOWER else min(low_gy, high_gy)
        self.high_gy = max(self.low_gy, high_gy)
        self.estimate_gy = self._interpolated_gy(above, int(np.count_nonzero(enough)))

    def keep_within(self, low_gy: float, high_gy: float) -> None:
        """Take note of what another search shows. An end that is a bound stays where it is."""
        if self.image.side != LOWER:
            self.low_gy = min(max(self.low_gy, low_gy), self.high_gy)
        if self.image.side != UPPER:
            self.high_gy = max(min(self.high_gy, high_gy), self.low_gy)

    def _interpolated_gy(self, above: AboveLevels, passed: int) -> float:
        """Return the dose at which the curve falls to the amount, after so many of its levels."""
        if passed in (0, above.levels_gy.size):
            return float(above.levels_gy[max(passed - 1, 0)])
        before = passed - 1
        flat_mm3 = above.flat_mm3[before] - above.flat_mm3[passed]
        volumes_mm3 = above.amounts[_VOLUME]
        if 2 * flat_mm3 > volumes_mm3[before] - volumes_mm3[passed] > 0:  # a plateau of the dose
            return float((above.flat_gy_mm3[before] - above.flat_gy_mm3[passed]) / flat_mm3)
        gap = [passed, before]
        amounts = above.amounts[self.weighting, gap]
        return float(np.interp(self.amount, amounts, above.levels_gy[gap]))


def exact_histogram(
    region: GridRegion,
    dose_gy: WithIntervals[BoxImage],
    queries: Sequence[Query],
    *,
    with_curves: bool,
) -> Histogram:
    """Return the answers to the queries, and the curves if they are wanted.

    ``dose_gy`` must have an interval. The result's intervals by volume enclose the metrics of every
    dose within it.
    """
    doses, images = _stacked(region, dose_gy)
    wholes = {
        weighting: whole / region.mm3_per_cm3
        for weighting, whole in zip(WEIGHTINGS, region.wholes, strict=True)
    }
    room = 1 + region.volume_error
    queries = [
        query for query in dict.fromkeys(queries) if query.fits(room * wholes[query.weighting])
    ]
    distinct = list(dict.fromkeys(images.members))
    brackets = {
        (image, query): _bracket(region, image, query)
        for image in distinct
        for query in queries
        if query.kind not in (QueryKind.MEAN, QueryKind.SHARE_ABOVE)
    }
    curve_gy = np.zeros(0)
    shares = {}
    if with_curves:
        curve_gy = curve_doses_gy(max(image.top_gy for image in distinct))
        # The shares must hold at the doses as they are written.
        curve_gy = np.array([float(f"{dose_gy:.{DIGITS}g}") for dose_gy in curve_gy.tolist()])
        curves = _draw_curves(region, doses, distinct, curve_gy)
        _read_off_curves(curves, images.value, brackets)
        for weighting in WEIGHTINGS:
            found = {
                image: _shares(region, image, curve_gy, above, weighting)
                for image, above in curves.items()
            }
            shares[weighting] = around_value(images.map(found.__getitem__))
    _narrow_brackets(region, doses, images, brackets)
    numbers = {key: bracket.result_gy for key, bracket in brackets.items()}
    numbers |= _means_gy(region, doses, distinct, queries)
    numbers |= _shares_above(region, doses, distinct, queries)
    answers = {}
    for query in queries:
        of_image = {image: numbers[image, query] for image in distinct}
        answers[query] = _ordered(images.map(of_image.__getitem__))
    return Histogram.of(
        answers=answers,
        wholes=wholes,
        volume_error=region.volume_error,
        curve_gy=curve_gy,
        shares=shares,
    )


def _stacked(
    region: GridRegion, dose_gy: WithIntervals[BoxImage]
) -> tuple[Images, WithIntervals[_SearchedDose]]:
    """Return the distinct images in one array, and for each member which of them it is."""
    distinct = list(dict.fromkeys(dose_gy.members))
    doses = region.stacked(distinct)
    described = {
        image: _SearchedDose(
            number, ESTIMATE, float(own_gy[..., 0].min()), float(own_gy[..., 1].max())
        )
        for number, (image, own_gy) in enumerate(zip(distinct, doses.extremes_gy, strict=True))
    }
    images = dose_gy.map(described.__getitem__)
    low, high = images.interval or (images.value, images.value)
    interval = (low._replace(side=LOWER), high._replace(side=UPPER))
    ends = images.registration
    registration = ends and (ends[0]._replace(is_rough=True), ends[1]._replace(is_rough=True))
    return doses, WithIntervals(images.value, interval, registration)


def _bracket(region: GridRegion, image: _SearchedDose, query: Query) -> _Bracket:
    """Begin the search for the dose to a hottest or a coldest part of the region."""
    weighting = WEIGHTINGS.index(query.weighting)
    whole = region.wholes[weighting]
    rounding = region.volume_error * whole
    is_share = query.kind is QueryKind.HOTTEST_SHARE
    amount = query.size * (whole if is_share else region.mm3_per_cm3)
    amount_error = query.size * rounding if is_share else 0.0
    is_coldest = query.kind is QueryKind.COLDEST_AMOUNT
    if amount > max(whole - 2 * rounding, 0.0):  # nearly all of it: count from the other end
        amount = max(whole - amount, 0.0)
        amount_error = (1 - query.size) * rounding if is_share else rounding
        is_coldest = not is_coldest
    return _Bracket(image.negated() if is_coldest else image, weighting, amount, amount_error)


def _ordered(number: WithIntervals[float]) -> WithIntervals[float]:
    """Put an estimate within its interval, and a registration range around the estimate."""
    low, high = number.interval or (number.value, number.value)
    low, high = min(low, high), max(low, high)  # only estimated ends, by mass, can cross
    value = min(max(number.value, low), high)
    ends = number.registration
    return WithIntervals(value, (low, high), ends and (min(ends[0], value), max(ends[1], value)))


def _draw_curves(
    region: GridRegion, doses: Images, images: list[_SearchedDose], curve_gy: Floats
) -> dict[_SearchedDose, AboveLevels]:
    """Return each image's DVH, more coarsely than its metrics will be."""
    requests = [
        image.request(
            image.inward_gy(curve_gy), max(CURVE_TOLERANCE * image.top_gy, FINEST_GY)
        )._replace(
            max_depth=0 if image.is_rough else CURVE_DEPTH,
            narrow_gy=image.allowed_gy(image.top_gy),
            is_even=True,
        )
        for image in images
    ]
    return dict(zip(images, region.above_levels(doses, requests), strict=True))


def _read_off_curves(
    curves: dict[_SearchedDose, AboveLevels],
    value: _SearchedDose,
    brackets: dict[tuple[_SearchedDose, Query], _Bracket],
) -> None:
    """Narrow each bracket by its image's curve, and note where the metric is likely to be."""
    for (image, query), bracket in brackets.items():  # those of the value come first
        if bracket.image == image:
            bracket.narrow(curves[image])
            # A bound's coarse curve lies too far outward, and the value's too far inward.
            other = bracket if image.side == ESTIMATE else brackets[value, query]
            bracket.expect(other.estimate_gy)


def _narrow_brackets(
    region: GridRegion,
    doses: Images,
    images: WithIntervals[_SearchedDose],
    brackets: dict[tuple[_SearchedDose, Query], _Bracket],
) -> None:
    """Run rounds until every bracket is narrow enough. Their bounds hold after any round."""
    numerical = (images.value, *(images.interval or ()))
    for _round in range(_MAX_ROUNDS):
        by_image: dict[_SearchedDose, list[_Bracket]] = {}
        for (image, query), bracket in brackets.items():
            if image in numerical:  # its metric lies between those of the interval's ends
                by_side = {
                    brackets[end, query].image.side: brackets[end, query] for end in numerical
                }
                bracket.keep_within(by_side[LOWER].low_gy, by_side[UPPER].high_gy)
            if bracket.is_open:
                by_image.setdefault(bracket.image, []).append(bracket)
        if not by_image:
            return
        tests = {image: [each.next_levels() for each in own] for image, own in by_image.items()}
        requests = [image.request(*np.hstack(own)) for image, own in tests.items()]
        for image, above in zip(by_image, region.above_levels(doses, requests), strict=True):
            first = 0
            for bracket, (levels_gy, _) in zip(by_image[image], tests[image], strict=True):
                bracket.narrow(above.at(slice(first, first + levels_gy.size)))
                first += levels_gy.size


def _means_gy(
    region: GridRegion, doses: Images, images: list[_SearchedDose], queries: Sequence[Query]
) -> dict[tuple[_SearchedDose, Query], float]:
    """Return each image's answer to the queries for a mean."""
    asked = [query for query in queries if query.kind is QueryKind.MEAN]
    if not asked:
        return {}
    tolerances_gy = [(image.number, image.allowed_gy() / 2) for image in images]
    answers = {}
    for image, means in zip(images, region.means_gy(doses, tolerances_gy), strict=True):
        error_gy = means.error_gy + 2 * image.top_gy * region.volume_error
        for query in asked:
            mean_gy = means.by_weighting_gy[WEIGHTINGS.index(query.weighting)]
            answers[image, query] = image.outward_gy(mean_gy, error_gy)
    return answers


def _shares_above(
    region: GridRegion, doses: Images, images: list[_SearchedDose], queries: Sequence[Query]
) -> dict[tuple[_SearchedDose, Query], float]:
    """Return each image's answer to the queries for the share that receives a dose."""
    asked = [query for query in queries if query.kind is QueryKind.SHARE_ABOVE]
    if not asked:
        return {}
    asked_gy = np.array([query.size for query in asked])
    requests = [
        image.request(
            image.inward_gy(asked_gy),
            np.array([image.allowed_gy(level_gy) for level_gy in asked_gy]),
        )
        for image in images
    ]
    answers = {}
    for image, above in zip(images, region.above_levels(doses, requests), strict=True):
        for number, query in enumerate(asked):
            shares = _shares(region, image, asked_gy, above, query.weighting)
            answers[image, query] = float(shares[number])
    return answers


def _shares(
    region: GridRegion, image: _SearchedDose, doses_gy: Floats, above: AboveLevels, weighting: str
) -> Floats:
    """Return the shares of the region above some doses, moved outward by rounding (Lemma 8)."""
    row = WEIGHTINGS.index(weighting)
    rounding = above.rounding_mm3 / region.wholes[_VOLUME]
    shares: Floats = above.amounts[row] / region.wholes[row] + image.side * rounding
    shares /= max(1 - image.side * region.volume_error, ROUNDING)
    shares[doses_gy <= image.bottom_gy] = 1.0
    shares[doses_gy > image.top_gy] = 0.0
    return shares.clip(0.0, 1.0)
