"""The tasks of a calibration: one case's errors and signals, and a short trial of the speed."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from comerc.batch.crew import Crew, Hand
from comerc.batch.entries import Entry
from comerc.batch.kept import Work
from comerc.batch.preview import Preview
from comerc.engine import fast_counter
from comerc.methods.outcome import empty_mask, record_document
from comerc.methods.sampled.run import SampledJob
from comerc_frozen.conformal import exceeded
from comerc_frozen.counting import Counter, Sampling
from comerc_frozen.endpoints import EmptyMaskError
from comerc_frozen.estimator import candidates
from comerc_frozen.reference import Screen, compute_reference
from comerc_frozen.seeds import cell_shifts, unscrambled_points
from comerc_frozen.settings import Settings
from comerc_frozen.stable import Document

_TRIAL_CELLS, _TRIAL_POINTS = 256, 65_536


@dataclass(frozen=True, kw_only=True, eq=False)
class CaseTask:
    """One case to measure, and the key under which its result is kept."""

    entry: Entry
    preview: Preview
    seed: int
    key: str


def measure(hand: Hand, task: CaseTask) -> Work:
    """Every level against the screened reference, or else the reason under ``failure``."""
    job = cast(SampledJob, hand.load_again(task.entry, task.preview.case_id, task.seed))
    try:
        return Work(_measured(job, fast_counter(threads=hand.threads)), {})
    except EmptyMaskError as error:
        return Work(
            {"failure": f"It has no score, because {error}. {empty_mask(error).remedy}"}, {}
        )


def _measured(job: SampledJob, counter: Counter) -> Document:
    reference = compute_reference(job.problem, job.seed, job.settings, counter)
    if not reference.passed:
        return {"failure": _failed_screen(reference.screens[-1], job.settings)}
    levels = {
        str(one.estimate.level): {
            "error_gy": reference.standard.errors_gy(one.estimate.mean)._asdict(),
            "inter_gy": one.inter_gy._asdict(),
            "replicate_gy": one.replicate_gy._asdict(),
        }
        for one in candidates(job.problem, job.seed, job.settings, counter)
    }
    return {"levels": levels, "screens": [record_document(one) for one in reference.screens]}


def _failed_screen(screen: Screen, settings: Settings) -> str:
    gaps = [
        f"{endpoint} differs by {getattr(values, endpoint):.3g} Gy between its {what} (limit "
        f"{getattr(limits, endpoint):.3g} Gy)"
        for what, values, limits in (
            ("replicates", screen.replicate_gy, settings.reference_replicate_limits_gy),
            ("resolutions", screen.coarse_gy, settings.reference_coarse_limits_gy),
        )
        for endpoint in exceeded(values, limits)
    ]
    return (
        f"Its reference failed the quality screens at {screen.points:,} points a voxel: {gaps[0]}. "
        "Check its prescription, raise --reference-points, or give all cases a coarser spacing."
    )


def points_needed(preview: Preview) -> int:
    """For the ladder and the reference, if that is not escalated."""
    settings = preview.settings
    return 2 * preview.cells * (settings.reference_points + settings.levels[-1] ** 3)


def expected_seconds(tasks: Sequence[CaseTask], crew: Crew) -> float:
    """The time for these cases, from a worker's speed on a few cells of a middling one."""
    middling = sorted(tasks, key=lambda task: task.preview.cells)[len(tasks) // 2]
    ((_, points_per_s),) = crew.run(None, _points_per_s, [middling.entry])
    each_s = [points_needed(task.preview) / points_per_s + task.preview.reading_s for task in tasks]
    return max(sum(each_s) / crew.executor.workers, *each_s)


def _points_per_s(hand: Hand, entry: Entry) -> float:
    problem, counter = (
        cast(SampledJob, hand.load(entry)).problem,
        fast_counter(threads=hand.threads),
    )
    spread = problem.cells[:: 1 + problem.cells.size // _TRIAL_CELLS].copy()
    for cells in (spread[:2], spread):  # the first pass loads or compiles the same kernels
        sampling = Sampling(
            source=problem.source,
            cells=cells,
            shifts=cell_shifts("speed", cells.size),
            points=unscrambled_points(_TRIAL_POINTS),
            deformation=problem.deformation,
            target=problem.target,
        )
        started_s = time.perf_counter()
        deque(counter(sampling), maxlen=0)
    return spread.size * _TRIAL_POINTS / (time.perf_counter() - started_s)
