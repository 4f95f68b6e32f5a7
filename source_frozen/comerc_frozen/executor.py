"""The sequential, fail-closed controller (section 2.7, Figure 1B)."""

from dataclasses import dataclass

from comerc_frozen.conformal import bounds_gy, signal_gy, within
from comerc_frozen.counting import Counter, count_production
from comerc_frozen.estimator import Candidate, candidates
from comerc_frozen.settings import PerEndpoint, Settings
from comerc_frozen.transport import Field, Problem


@dataclass(frozen=True, kw_only=True)
class Trial:
    """The release test at one level."""

    level: int
    inter_gy: PerEndpoint
    replicate_gy: PerEndpoint
    signal_gy: PerEndpoint
    bounds_gy: PerEndpoint
    passed: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """Every test made, and the candidate at which the controller stopped."""

    trials: tuple[Trial, ...]
    last: Candidate  # after ABSTAIN it serves to explain the refusal and is no result

    @property
    def released(self) -> Field | None:
        """The qualified field, or None for ABSTAIN."""
        return self.last.estimate.mean if self.trials[-1].passed else None


def release_test(
    level: int,
    inter_gy: PerEndpoint,
    replicate_gy: PerEndpoint,
    multiplier: float | None,
    settings: Settings,
) -> Trial:
    """Bound one level's errors and hold the bounds against the tolerances."""
    signal = signal_gy(inter_gy, replicate_gy)
    bounds = bounds_gy(signal, multiplier, settings)
    return Trial(
        level=level,
        inter_gy=inter_gy,
        replicate_gy=replicate_gy,
        signal_gy=signal,
        bounds_gy=bounds,
        passed=within(bounds, settings.tolerances_gy),
    )


def execute(
    problem: Problem,
    seed: str,
    multiplier: float | None,
    settings: Settings,
    counter: Counter = count_production,
) -> Outcome:
    """Stop at the first level whose four bounds pass; abstain if none does.

    A bound that cannot be computed (an empty mask, an undefined deformation) raises ValueError.
    """
    trials = []
    for candidate in candidates(problem, seed, settings, counter):
        level = candidate.estimate.level
        trials.append(
            release_test(level, candidate.inter_gy, candidate.replicate_gy, multiplier, settings)
        )
        if trials[-1].passed:
            break
    return Outcome(trials=tuple(trials), last=candidate)
