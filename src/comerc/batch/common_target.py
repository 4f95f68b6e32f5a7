"""Select and read the target that all rows of a table share, and the structures drawn on it."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeAlias, cast

from comerc.batch.checkpoints import Checkpoint, CheckpointStore
from comerc.batch.entries import Entry
from comerc.batch.stamps import Stamps
from comerc.batch.stored_values import decoded, encoded
from comerc.batch.workers import WorkerPool
from comerc.case.exports import ExportSelector
from comerc.case.inputs import read_target
from comerc.case.references import Candidates
from comerc.case.structures import StructureInputs, read_target_structures
from comerc.diagnostics import Diagnostic
from comerc.errors import InputError, refusal
from comerc.formats.dicom.common import headers_parsed_once
from comerc.formats.sources import FilePath, ImageSource
from comerc.formats.staging import open_staging_folder
from comerc.space.geometry import inputs_as_stated, reads_as_stated
from comerc.space.volume import Provenance, Volume

_DrawnAndSelected: TypeAlias = tuple[StructureInputs, list[Diagnostic]]


class TargetIdentity(NamedTuple):
    """What tells the target from other images."""

    provenance: Provenance
    frame_uid: str | None
    series_uid: str | None


class CommonTarget(NamedTuple):
    """The target of a table. A repeated run reads it only if ``image`` is called."""

    identity: TargetIdentity
    image: Callable[[], Volume]


def settle_target(
    entries: Sequence[Entry], pool: WorkerPool, stamps: Stamps
) -> tuple[list[Entry], CommonTarget]:
    """Return the entries with the one target that suits them all, and that target."""
    store = pool.store
    with _selected_target(entries, pool) as (settled, selector, read):
        options = settled[0].options
        given = entries[0].options.target
        conditions = [str(given), str(options.target), options.reads_as_stated]
        key = _key_while_unchanged("target", given, conditions, stamps, store)
        stored = store.document(key) if key and store.has(key) else None
        identity = decoded(stored["identity"]) if stored else None
        if stored and identity and stored["stamps"] == stamps.of_readings([identity.provenance]):
            target = CommonTarget(identity, cache(partial(_read_later, entries, identity, pool)))
        else:
            image = read()
            identity = TargetIdentity(image.provenance, image.frame_uid, image.series_uid)
            target = CommonTarget(identity, lambda: image)
            if key and (of_files := stamps.of_readings([image.provenance])):
                store.put(key, Checkpoint({"identity": encoded(identity), "stamps": of_files}, {}))
    _note_selections(selector.selections, pool)
    pool.warn(selector.warnings)
    return settled, target


@contextmanager
def _selected_target(
    entries: Sequence[Entry], pool: WorkerPool
) -> Iterator[tuple[list[Entry], ExportSelector, Callable[[], Volume]]]:
    """Yield the entries with their target, what selected it, and a function that reads it."""
    source = entries[0].options.target
    with open_staging_folder() as staging, pool.worker.reading(), headers_parsed_once():
        selector = ExportSelector(staging)
        if candidates := selector.candidates("target", source):
            candidates = _suiting_all_rows(candidates, entries, selector)
            entries = [
                replace(entry, options=replace(entry.options, target=candidates.decided()))
                for entry in entries
            ]
        with inputs_as_stated(entries[0].options.reads_as_stated):
            plain = selector.plain("target", source, candidates)
            yield list(entries), selector, lambda: staging.relabelled(read_target(plain))


def _read_later(entries: Sequence[Entry], identity: TargetIdentity, pool: WorkerPool) -> Volume:
    with _selected_target(entries, pool) as (_, _, read):
        image = read()
    require_same_target(identity, [image.provenance])
    return image


def require_same_target(identity: TargetIdentity, readings: Iterable[Provenance]) -> None:
    """Refuse to go on if some reading of the target found other content."""
    if any(read.sha256 != identity.provenance.sha256 for read in readings):
        raise refusal(
            "target_changed",
            "{file}: it changed while it was read. Run the command again.",
            file=identity.provenance.name,
        )


def read_sum_structures(
    target: CommonTarget,
    pool: WorkerPool,
    stamps: Stamps,
    *,
    structures: FilePath | None,
    masks: Mapping[str, ImageSource],
    frame_uid: str | None,
) -> StructureInputs:
    """Read a sum's structure set and masks, which may lie in exports.

    ``frame_uid`` is the frame in which the parts end. It serves if the target states none. A set
    without masks is stored, and is not read again while its files are unchanged.
    """
    if structures is None and not masks:
        return StructureInputs(structures=(), provenance={}, warnings=())
    store = pool.store
    conditions = [str(structures), encoded(target.identity), frame_uid, reads_as_stated()]
    key = None
    if not masks:
        key = _key_while_unchanged("structures", structures, conditions, stamps, store)
    if key and store.has(key):
        drawn, selections = cast(_DrawnAndSelected, decoded(store.document(key)["read"]))
    else:
        image = target.image()
        with pool.worker.reading():
            drawn, selections = read_drawn_on(image, structures, masks, frame_uid)
        if key:
            with suppress(TypeError):  # a contour is too long to store
                store.put(key, Checkpoint({"read": encoded((drawn, selections))}, {}))
    _note_selections(selections, pool)
    return drawn


def _key_while_unchanged(
    option: str, source: object, conditions: object, stamps: Stamps, store: CheckpointStore
) -> str | None:
    """Return a key for what is read from an option's files, or None if a change could go unnoticed.

    ``conditions`` are all else on which the reading depends.
    """
    if not (store.is_lasting and isinstance(source, str | os.PathLike)):
        return None
    try:
        digests = stamps.of_inputs([(option, Path(source).absolute())])
    except InputError:  # a file cannot be opened, which its reader will report
        return None
    if digests is None:
        return None
    return store.key(work=option, conditions=ascii(conditions), stamps=digests)


def read_drawn_on(
    image: Volume,
    structures: FilePath | None,
    masks: Mapping[str, ImageSource],
    frame_uid: str | None,
) -> _DrawnAndSelected:
    """Return the structures that were drawn on one image, and what was selected from exports."""
    with open_staging_folder() as staging:
        selector = ExportSelector(staging)
        path = selector.plain_target_structures(image, image.frame_uid or frame_uid, structures)
        drawn = read_target_structures(
            image, structures=path, masks=selector.plain_masks(masks), frame_uid=frame_uid
        )
    drawn = replace(drawn, warnings=(*selector.warnings, *drawn.warnings))
    return staging.relabelled(drawn), selector.selections


def _note_selections(selections: Sequence[Diagnostic], pool: WorkerPool) -> None:
    for selection in selections:
        pool.note(Diagnostic.of("target_selection", "Selected {selection}", selection=selection))


def _suiting_all_rows(
    targets: Candidates, entries: Sequence[Entry], selector: ExportSelector
) -> Candidates:
    """Narrow the targets by each row. Rows without a deformation come first, as they lie on it."""
    for entry in sorted(entries, key=lambda entry: entry.options.moves):
        if targets.only:
            break
        with suppress(InputError):  # a row's own faults are listed with those of the others
            resolver = selector.resolver(entry.options)
            resolver.candidates["target"] = targets
            resolver.select(("dose", "ct"))
            with suppress(InputError):  # which registration it is may follow from the target
                resolver.select(("registration",))
            targets = resolver.narrowed("target")
    targets = targets.prefer(lambda image: image.is_series)
    if targets.reasons:
        return replace(targets, reasons=("where every row's dose arrives",))
    return targets
