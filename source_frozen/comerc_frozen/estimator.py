"""The replicated nested quasi-Monte Carlo estimator and its discrepancies (sections 2.3, S2)."""

from collections.abc import Iterator
from dataclasses import dataclass

from comerc_frozen.counting import Counter, count_production
from comerc_frozen.endpoints import as_standard
from comerc_frozen.seeds import derive_seed, unscrambled_points
from comerc_frozen.settings import PerEndpoint, Settings
from comerc_frozen.transport import Field, Problem, Tally, average


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """Both replicates at one level, and their average."""

    level: int
    a: Field
    b: Field
    mean: Field
    evaluations: int  # of both replicates, up to and including this level


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidate:
    """An estimate that could be released, with the two measures of how far to trust it."""

    estimate: Estimate
    coarser: Estimate
    inter_gy: PerEndpoint  # the coarser average, measured against this level's average
    replicate_gy: PerEndpoint  # replicate A, measured against replicate B


class NestedEstimator:
    """Two replicates of one unscrambled Sobol sequence, each with its own shift in every cell."""

    def __init__(self, problem: Problem, seed: str, counter: Counter = count_production) -> None:
        self._a = Tally(problem, derive_seed(seed, "replicate-a"), counter)
        self._b = Tally(problem, derive_seed(seed, "replicate-b"), counter)
        self._level = 0

    def advance(self, level: int) -> Estimate:
        """Go on to ``level**3`` points a cell, keeping those already counted."""
        if level <= self._level:
            raise ValueError(f"level {level} does not lie above level {self._level}")
        self._level = level
        sequence = unscrambled_points(level**3)
        a, b = self._a.extend(sequence), self._b.extend(sequence)
        evaluations = self._a.evaluations + self._b.evaluations
        return Estimate(level=level, a=a, b=b, mean=average(a, b), evaluations=evaluations)


def candidates(
    problem: Problem, seed: str, settings: Settings, counter: Counter = count_production
) -> Iterator[Candidate]:
    """Climb the ladder. No point of a level is evaluated until that level is asked for."""
    estimator = NestedEstimator(problem, seed, counter)
    coarser = estimator.advance(settings.probe_level)
    for level in settings.levels:
        estimate = estimator.advance(level)
        yield Candidate(
            estimate=estimate,
            coarser=coarser,
            inter_gy=as_standard(estimate.mean, problem.target, settings).errors_gy(coarser.mean),
            replicate_gy=as_standard(estimate.b, problem.target, settings).errors_gy(estimate.a),
        )
        coarser = estimate
