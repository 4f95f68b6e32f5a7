"""What follows from one record: its score and, given the multiplier, its decision (2.7, 2.8)."""

import math
from dataclasses import dataclass

from comerc_frozen.conformal import case_score, ratios, signal_gy, within
from comerc_frozen.executor import Trial, release_test
from comerc_frozen.protocol import COHORTS, SETTINGS
from comerc_frozen.settings import PerEndpoint
from comerc_frozen.stable import Document


@dataclass(frozen=True, kw_only=True)
class Measured:
    """The part of a record that the analysis uses. The mappings are keyed by level."""

    case_id: str
    family: str
    error_gy: dict[int, PerEndpoint]
    inter_gy: dict[int, PerEndpoint]
    replicate_gy: dict[int, PerEndpoint]
    conservation: float
    reference_passed: bool
    reference_escalated: bool

    @property
    def score(self) -> float:
        """The joint score over both levels and all endpoints."""
        return case_score(
            ratios(error_gy, signal_gy(self.inter_gy[level], self.replicate_gy[level]), SETTINGS)
            for level, error_gy in self.error_gy.items()
        )


def _amount(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise ValueError(f"{value!r} is not a finite number of at least zero")
    return float(value)


def _per_endpoint(values: Document) -> PerEndpoint:
    return PerEndpoint(*map(_amount, PerEndpoint(**values)))


def read_record(record: Document) -> Measured:
    """Take what the analysis needs; raise ValueError if any of it is absent or impossible."""
    try:
        if record["family"] not in COHORTS[record["cohort"]].ranges.families:
            raise ValueError(f"{record['family']!r} is no family of its cohort")
        error_gy, inter_gy, replicate_gy = (
            {level: _per_endpoint(record["levels"][str(level)][name]) for level in SETTINGS.levels}
            for name in ("error_gy", "inter_gy", "replicate_gy")
        )
        screens = record["reference"]["screens"]
        last = screens[-1]
        return Measured(
            case_id=record["case_id"],
            family=record["family"],
            error_gy=error_gy,
            inter_gy=inter_gy,
            replicate_gy=replicate_gy,
            conservation=max(_amount(record["conservation"][name]) for name in ("mass", "energy")),
            reference_passed=record["reference"]["passed"] is True
            and within(_per_endpoint(last["replicate_gy"]), SETTINGS.reference_replicate_limits_gy)
            and within(_per_endpoint(last["coarse_gy"]), SETTINGS.reference_coarse_limits_gy),
            reference_escalated=len(screens) > 1,
        )
    except (LookupError, TypeError, OverflowError) as error:
        raise ValueError(f"a field is missing or of the wrong type: {error}") from error


@dataclass(frozen=True, kw_only=True)
class Decision:
    """What the controller does with a case, and how that compares with the reference."""

    case: Measured
    trials: tuple[Trial, ...]  # of every level, since coverage counts those not reached too
    level: int  # where the controller stops
    released: bool
    covered: bool
    violation: bool

    @property
    def work(self) -> float:
        """Points evaluated, as a share of running to the last level."""
        return self.level**3 / SETTINGS.levels[-1] ** 3


def decide(case: Measured, multiplier: float | None) -> Decision:
    """Apply the executor's own release test to the stored discrepancies."""
    trials = tuple(
        release_test(level, case.inter_gy[level], case.replicate_gy[level], multiplier, SETTINGS)
        for level in SETTINGS.levels
    )
    stop = next((trial for trial in trials if trial.passed), trials[-1])
    return Decision(
        case=case,
        trials=trials,
        level=stop.level,
        released=stop.passed,
        covered=all(within(case.error_gy[trial.level], trial.bounds_gy) for trial in trials),
        violation=stop.passed and not within(case.error_gy[stop.level], SETTINGS.tolerances_gy),
    )
