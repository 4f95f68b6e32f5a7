"""Check and remap the rows of a sum. Each is read and clipped once, or not at all if it is known.

The geometric method's checks already clip every voxel, so a row is remapped as soon as it has been
checked. The sampled method's long run waits until every row has been checked. Rows that differ only
in what the sum uses, such as their weights, share all of this work.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from comerc.accumulation.part_checks import PartChecker
from comerc.accumulation.part_images import PartImages
from comerc.accumulation.parts import Part, PartOutcome
from comerc.batch.checkpoints import Checkpoint
from comerc.batch.entries import Entry
from comerc.batch.known_rows import KnownRows, options_digest
from comerc.batch.preflight import Preflight, checked_row, passed_rows
from comerc.batch.workers import Worker, WorkerPool
from comerc.calibration.stored import Calibrated
from comerc.case.identity import own_seed
from comerc.diagnostics import Diagnostic
from comerc.memory import release_free_memory
from comerc.methods.outcome import RemapJob, record_document
from comerc.methods.traits import traits_of
from comerc.remapping.certificate import all_warnings, certificate, input_document

_REMAPPING = "Remapping parts"


@dataclass(frozen=True, kw_only=True, eq=False)
class PartPlanner:
    """Gives a checked row its seed, its guarantee and its key."""

    root_seed: int
    calibrated: Calibrated | None
    key_of: Callable[..., str]

    def part(self, entry: Entry, preflight: Preflight) -> Part:
        """Return the row as a part. Its key depends on nothing that only the sum uses."""
        seed = own_seed(self.root_seed, preflight.case_id)
        guarantee = preflight.guarantee
        if self.calibrated:
            guarantee = self.calibrated.guarantee(preflight.ranges)
        key = self.key_of(
            work="part",
            case=preflight.reuse_key,
            inputs={role: input_document(read) for role, read in preflight.provenance.items()},
            settings=record_document(preflight.settings),
            method=[entry.options.method, entry.options.max_folded_percent],
            seed=seed,
            multiplier=guarantee.multiplier,
            calibration=guarantee.calibration,
            warnings=[ascii(str(warning)) for warning in preflight.warnings],
        )
        return Part(entry=entry, preflight=preflight, seed=seed, guarantee=guarantee, key=key)


@dataclass(frozen=True, kw_only=True, eq=False)
class _RowTask:
    entry: Entry
    planner: PartPlanner
    checker: PartChecker
    stored_keys: Collection[str]  # of the work that need not be done


def check_parts(
    entries: Sequence[Entry],
    planner: PartPlanner,
    checker: PartChecker,
    known: KnownRows,
    pool: WorkerPool,
) -> list[Part]:
    """Return every row as a part. Store its registration check, and any remapping on the way.

    Raises:
        InputError: Some rows cannot be used. The message lists them all.
    """
    outcomes: dict[Entry, Preflight | Diagnostic] = {}
    for entry in entries:
        preflight = known.recall(entry)
        if preflight and pool.store.has(checker.key(preflight)):
            outcomes[entry] = preflight
    at_once = traits_of(entries[0].options.method).checks_by_remapping
    step = _REMAPPING if at_once else "Checking inputs"
    by_number = {entry.number: entry for entry in entries}
    first_alike: dict[object, Entry] = {}
    originals = {
        entry: first_alike.setdefault(options_digest(entry) or entry, entry) for entry in entries
    }
    # The second pass takes the rows whose stored check proved to be damaged, as if nothing was
    # stored, and those that repeat a faulty row, so that each gets its own message.
    for stored_keys, rows in ((pool.store.listed_keys(), first_alike.values()), ((), entries)):
        tasks = [
            _RowTask(entry=entry, planner=planner, checker=checker, stored_keys=stored_keys)
            for entry in rows
            if entry not in outcomes
        ]
        for task, (outcome, checkpoints) in pool.run(step, _check_row, tasks):
            entry = by_number[task.entry.number]
            while checkpoints:
                pool.store.put(*checkpoints.popitem())
            if isinstance(outcome, Preflight):
                release_free_memory(outcome.cells)
            if isinstance(outcome, Diagnostic):
                outcomes[entry] = outcome
            elif pool.store.has(checker.key(outcome)):
                outcomes[entry] = outcome
                known.remember(entry, outcome)
        for entry, original in originals.items():
            if isinstance(shared := outcomes.get(original), Preflight):
                outcomes.setdefault(entry, shared)
    preflights = passed_rows({entry: outcomes[entry] for entry in entries}, pool)
    return [planner.part(entry, preflight) for entry, preflight in preflights.items()]


def _check_row(
    worker: Worker, task: _RowTask
) -> tuple[Preflight | Diagnostic, dict[str, Checkpoint]]:
    """Return the row's preflight or its fault, and its new checkpoints by their keys."""
    preflight, job = checked_row(worker, task.entry)
    if job is None or isinstance(preflight, Diagnostic):
        return preflight, {}
    part = task.planner.part(task.entry, preflight)
    checkpoints = {}
    if part.traits.checks_by_remapping and part.key not in task.stored_keys:
        checkpoints[part.key] = _remapped(worker, part, job.with_seed(part.seed))
    case = job.case
    del job  # its overlaps are the largest thing in memory, and the check has no use for them
    release_free_memory(preflight.cells + preflight.target.grid.size)
    if (key := task.checker.key(preflight)) not in task.stored_keys:
        checkpoints[key] = task.checker.checked(case)
    return preflight, checkpoints


def remap_all(parts: Sequence[Part], pool: WorkerPool) -> dict[Part, PartOutcome]:
    """Return every part's outcome, in the table's order. The images stay in the checkpoints."""
    store = pool.store
    missing = [part for part in parts if not store.has(part.key)]
    reused = [part for part in parts if store.has(part.key) and not store.is_new(part.key)]
    pool.note_reused(len(reused), len(parts), "parts")
    distinct = list({part.key: part for part in missing}.values())
    for part, checkpoint in pool.run(_REMAPPING, remap_part, distinct):
        store.put(part.key, checkpoint)
        del checkpoint
    return {part: PartOutcome.from_document(store.document(part.key)) for part in parts}


def remap_part(worker: Worker, part: Part) -> Checkpoint:
    """Read a checked part again, and remap it."""
    release_free_memory(part.preflight.cells)
    return _remapped(worker, part, worker.load_again(part.entry, part.preflight.case_id, part.seed))


def _remapped(worker: Worker, part: Part, job: RemapJob) -> Checkpoint:
    """Return the part's ``PartOutcome`` as a document, with its ``PartImages`` if released."""
    outcome = replace(job, guarantee=part.guarantee).run(worker.run_settings(part.entry))
    document = PartOutcome(
        certificate=certificate(outcome, ()),
        warnings=all_warnings(outcome, ()),
        reasons=outcome.reasons,
    ).to_document()
    field = outcome.released
    return Checkpoint(document, PartImages.of(outcome, field).to_arrays() if field else {})
