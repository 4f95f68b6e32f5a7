"""Run the frozen controller on a case, and the frozen reference if a check is asked for."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

from comerc.remapping import diagnosis
from comerc.remapping.case import Case
from comerc.remapping.checks import Reason, percent
from comerc_frozen.conformal import exceeded
from comerc_frozen.counting import Counter, Counts, Sampling
from comerc_frozen.endpoints import EmptyMaskError
from comerc_frozen.estimator import Candidate
from comerc_frozen.executor import Trial, execute
from comerc_frozen.reference import Screen, compute_reference
from comerc_frozen.settings import PerEndpoint
from comerc_frozen.stable import Document
from comerc_frozen.transport import ENERGY, Field

OnProgress: TypeAlias = Callable[[str, int, int], None]  # step, points done, points in the step

NOTABLE_ENERGY_LOSS = 0.001


@dataclass(frozen=True, kw_only=True)
class Guarantee:
    """The multiplier, and what may be claimed for the bounds that it gives."""

    kind: str  # "none" or "calibrated"
    multiplier: float
    source: str
    statement: str
    calibration: Document | None = None  # for the certificate, if the user gave one


def study_guarantee() -> Guarantee:
    """The study's multiplier, which promises nothing for a case from outside the study."""
    from comerc.archive.study import study_multiplier
    from comerc_frozen.protocol import STUDY_ID

    return Guarantee(
        kind="none",
        multiplier=study_multiplier(),
        source=f"study {STUDY_ID}",
        statement=f"The multiplier was calibrated on the synthetic phantoms of study {STUDY_ID}. "
        "This case is outside that population, so the bounds are estimates with no stated "
        "probability.",
    )


@dataclass(frozen=True, kw_only=True)
class Check:
    """The last candidate, measured against this case's own screened reference."""

    screens: tuple[Screen, ...]
    errors_gy: PerEndpoint


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """What was tried and decided. Any reason at all withholds the dose."""

    guarantee: Guarantee
    trials: tuple[Trial, ...] = ()
    last: Candidate | None = None
    check: Check | None = None
    reasons: tuple[Reason, ...] = ()
    warnings: tuple[str, ...] = ()
    points_per_s: float | None = None  # in the last pass; never stored

    @property
    def released(self) -> Field | None:
        """The qualified field, or None for ABSTAIN."""
        if self.reasons or self.last is None or not self.trials[-1].passed:
            return None
        return self.last.estimate.mean


class WatchedCounter:
    """A counter that reports how far it is through a plan of steps, and how fast it went."""

    def __init__(
        self, counter: Counter, plan: dict[str, int], on_progress: OnProgress | None
    ) -> None:
        """``plan`` gives each step's name and its points a cell, over all of its passes."""
        self._counter, self._steps, self._on_progress = counter, list(plan.items()), on_progress
        self._done_per_cell = 0
        self.points_per_s: float | None = None

    def __call__(self, sampling: Sampling) -> Iterator[Counts]:
        """Pass the counts on unchanged."""
        step, step_per_cell = self._steps[0]
        cells, per_cell = sampling.cells.size, sampling.points.shape[1]
        started_s = time.perf_counter()
        for counts in self._counter(sampling):
            yield counts
            if self._on_progress and counts.rows.size:
                done = self._done_per_cell * cells + (int(counts.rows[-1]) + 1) * per_cell
                self._on_progress(step, done, step_per_cell * cells)
        self.points_per_s = cells * per_cell / (time.perf_counter() - started_s)
        self._done_per_cell += per_cell
        if self._done_per_cell >= step_per_cell:
            self._steps, self._done_per_cell = self._steps[1:], 0


def run_controller(
    case: Case, guarantee: Guarantee, counter: Counter, on_progress: OnProgress | None = None
) -> Run:
    """Climb the ladder until the bounds pass. A case with obstacles is not sampled at all."""
    if case.obstacles:
        return Run(guarantee=guarantee, reasons=case.obstacles)
    ladder = (0, case.settings.probe_level, *case.settings.levels)
    plan = {f"Level {high}, points": 2 * (high**3 - low**3) for low, high in pairwise(ladder)}
    watched = WatchedCounter(counter, plan, on_progress)
    try:
        outcome = execute(case.problem, case.seed, guarantee.multiplier, case.settings, watched)
    except EmptyMaskError as error:
        return Run(guarantee=guarantee, reasons=(diagnosis.empty_mask(error),))
    return Run(
        guarantee=guarantee,
        trials=outcome.trials,
        last=outcome.last,
        reasons=diagnosis.failing_bounds(case, outcome),
        warnings=_loss_warnings(case, outcome.last.estimate.mean),
        points_per_s=watched.points_per_s,
    )


def _loss_warnings(case: Case, field: Field) -> tuple[str, ...]:
    share = field.outside[ENERGY] / (case.problem.totals[ENERGY] or 1.0)
    if share < NOTABLE_ENERGY_LOSS:
        return ()
    return (f"{percent(share)} of the energy lands outside the target and is not in the result.",)


def reference_points(case: Case) -> int:
    """The points that the reference needs. An escalation needs as many again."""
    return 2 * case.settings.reference_points * case.problem.cells.size


def duration_text(seconds: float) -> str:
    """An expected time, in the unit that suits it."""
    if seconds < 120:
        return f"{max(1.0, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def check_run(case: Case, run: Run, counter: Counter, on_progress: OnProgress | None = None) -> Run:
    """Add the realised errors. One past its tolerance, or a failed screen, withholds the dose."""
    if run.last is None:
        return run
    steps = ("Reference, points", "Escalated reference, points")
    plan = dict.fromkeys(steps, 2 * case.settings.reference_points)
    watched = WatchedCounter(counter, plan, on_progress)
    try:
        reference = compute_reference(case.problem, case.seed, case.settings, watched)
    except EmptyMaskError as error:
        return replace(run, reasons=(*run.reasons, diagnosis.empty_mask(error)))
    field = run.last.estimate.mean
    errors_gy, bounds_gy = reference.standard.errors_gy(field), run.trials[-1].bounds_gy
    warnings = tuple(
        f"The realised {endpoint} error, {getattr(errors_gy, endpoint):.3g} Gy, is above its "
        f"bound of {getattr(bounds_gy, endpoint):.3g} Gy."
        for endpoint in exceeded(errors_gy, bounds_gy)
        if reference.passed
    )
    return replace(
        run,
        check=Check(screens=reference.screens, errors_gy=errors_gy),
        reasons=(*run.reasons, *diagnosis.failing_check(case, reference, field)),
        warnings=(*run.warnings, *warnings),
    )
