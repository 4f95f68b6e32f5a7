"""The preflight: read and check every row before any is remapped, and keep a summary of each."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from comerc.batch.entries import Entry, fault_list, places_text
from comerc.batch.workers import Worker, WorkerPool
from comerc.case.identity import case_id, content_digest
from comerc.diagnostics import Diagnostic
from comerc.errors import InputError
from comerc.formats.dicom.dose_identity import DoseIdentity
from comerc.formats.exports import archive_of, files_under
from comerc.formats.sources import existing
from comerc.methods.outcome import JobTerms, RemapJob
from comerc.space.volume import Provenance


@dataclass(frozen=True, kw_only=True, eq=False)
class Preflight(JobTerms):
    """What is known of a row whose inputs have been read and checked. It holds no image."""

    case_id: str  # a digest of its files and of the options that say how to read them
    content: str  # a digest that a copy in another format or orientation shares
    provenance: dict[str, Provenance]  # by the input's role
    cells: int  # the source voxels that have mass
    target_is_ct: bool
    dose_type: str
    file_format: str  # of the dose
    identity: DoseIdentity
    selections: tuple[Diagnostic, ...]  # what was taken from exports
    dicom_roles: tuple[str, ...]  # the inputs from which ``identity`` has its owners
    reading_s: float

    @property
    def reuse_key(self) -> list[str]:
        """The digests of the row's inputs, on which the keys of its checkpoints depend."""
        return [self.case_id, *(read.reuse_key for read in self.provenance.values())]


Preflights = dict[Entry, Preflight]  # in the table's order


def require_files(entries: Iterable[Entry]) -> None:
    """Refuse all missing files at once, before a worker is started."""
    faults = []
    for entry in entries:
        for column, path in entry.paths:
            try:
                if archive_of(path):
                    files_under(path)
                else:
                    existing(path)
            except InputError as error:
                faults.append(entry.place.fault(error.diagnostic, column))
    if faults:
        raise InputError(fault_list(faults))


def preflight_all(entries: Sequence[Entry], pool: WorkerPool) -> Preflights:
    """Make all of ``remap``'s checks on every row, and refuse all that fail in one message."""
    by_number = {
        entry.number: outcome for entry, outcome in pool.run("Checking inputs", _preflight, entries)
    }
    return passed_rows({entry: by_number[entry.number] for entry in entries}, pool)


def passed_rows(outcomes: Mapping[Entry, Preflight | Diagnostic], pool: WorkerPool) -> Preflights:
    """Return the rows' preflights, or refuse all that have a fault instead in one message."""
    if faults := [outcome for outcome in outcomes.values() if isinstance(outcome, Diagnostic)]:
        raise InputError(fault_list(faults))
    preflights = {entry: row for entry, row in outcomes.items() if isinstance(row, Preflight)}
    _note_selections(preflights, pool)
    return preflights


def _preflight(worker: Worker, entry: Entry) -> Preflight | Diagnostic:
    return checked_row(worker, entry)[0]


def checked_row(worker: Worker, entry: Entry) -> tuple[Preflight | Diagnostic, RemapJob | None]:
    """Return the row's summary and its job, or else the reason why it cannot be used."""
    started_s = time.perf_counter()
    try:
        job = worker.load(entry)
    except InputError as error:
        return error.diagnostic, None
    case = job.case
    anatomy_role = "ct" if case.inputs.curve else "density"
    images = {
        "target": case.inputs.target,
        "dose": case.inputs.dose,
        anatomy_role: case.inputs.anatomy,
    }
    preflight = Preflight(
        **{term.name: getattr(job, term.name) for term in fields(JobTerms)},
        case_id=case_id(case),
        content=content_digest(case, job.motion, job.target),
        provenance=case.inputs.provenance,
        cells=int(np.count_nonzero(case.source_voxels.density_g_cm3)),
        target_is_ct=case.inputs.target_is_ct,
        dose_type=case.inputs.dose_type,
        file_format=case.inputs.dose.file_format,
        identity=case.identity,
        selections=case.selections,
        dicom_roles=tuple(role for role, image in images.items() if image and image.tags),
        reading_s=time.perf_counter() - started_s,
    )
    return preflight, job


def _note_selections(preflights: Preflights, pool: WorkerPool) -> None:
    """Tell each thing that was selected from an export once, with the rows that it is for."""
    rows = defaultdict(list)
    for entry, preflight in preflights.items():
        for selection in preflight.selections:
            rows[selection].append(entry)
    for selection, entries in rows.items():
        note = Diagnostic.of(
            "selected_for_rows",
            "Selected for {rows}: {selection}",
            rows=places_text(entries),
            selection=selection,
        )
        pool.note(note.located(columns=entries[0].columns))


def located_warnings(warnings: Mapping[Entry, Iterable[Diagnostic]]) -> list[Diagnostic]:
    """Return each of the rows' warnings once, as one about all the rows that gave it."""
    rows: dict[Diagnostic, list[Entry]] = defaultdict(list)
    for entry, diagnostics in warnings.items():
        for warning in diagnostics:
            rows[warning].append(entry)
    return [
        warning.located(*(entry.label for entry in entries), columns=entries[0].columns)
        for warning, entries in rows.items()
    ]


def rows_by(
    preflights: Preflights, key: Callable[[Preflight], Hashable | None]
) -> dict[Hashable, list[Entry]]:
    """Return the rows that have each value of the key. Those for which it is None are left out."""
    groups = defaultdict(list)
    for entry, preflight in preflights.items():
        if (value := key(preflight)) is not None:
            groups[value].append(entry)
    return dict(groups)


def rows_sharing(
    preflights: Preflights, key: Callable[[Preflight], Hashable | None]
) -> list[list[Entry]]:
    """Return each set of two or more rows that have the same value of the key."""
    return [entries for entries in rows_by(preflights, key).values() if len(entries) > 1]
