"""Select and read the target that all rows of a table share, and the structures drawn on it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias, cast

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
from comerc.errors import InputError
from comerc.formats.dicom.common import headers_parsed_once
from comerc.formats.sources import FilePath, ImageSource
from comerc.formats.staging import open_staging_folder
from comerc.space.geometry import inputs_as_stated, reads_as_stated
from comerc.space.volume import Volume

_DrawnAndSelected: TypeAlias = tuple[StructureInputs, list[Diagnostic]]


def settle_target(entries: Sequence[Entry], pool: WorkerPool) -> tuple[list[Entry], Volume]:
    """Return the entries with the one target that suits them all, and that target's image."""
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
            target = staging.relabelled(read_target(selector.plain("target", source, candidates)))
    _note_selections(selector.selections, pool)
    pool.warn(selector.warnings)
    return list(entries), target


def read_sum_structures(
    target: Volume,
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
    store = pool.store
    key = None
    if store.is_lasting and structures is not None and not masks:
        key = _key_of_set(structures, target, frame_uid, stamps, store)
    if key and store.has(key):
        drawn, selections = cast(_DrawnAndSelected, decoded(store.document(key)["read"]))
    else:
        with pool.worker.reading():
            drawn, selections = read_drawn_on(target, structures, masks, frame_uid)
        if key:
            with suppress(TypeError):  # a contour is too long to store
                store.put(key, Checkpoint({"read": encoded((drawn, selections))}, {}))
    _note_selections(selections, pool)
    return drawn


def _key_of_set(
    source: FilePath, target: Volume, frame_uid: str | None, stamps: Stamps, store: CheckpointStore
) -> str | None:
    """Return the key of a structure set as it is read, or None if a change could go unnoticed."""
    try:
        digests = stamps.of_inputs([("structures", Path(source).absolute())])
    except InputError:  # the file cannot be opened, which its reader will report
        return None
    if digests is None:
        return None
    return store.key(
        work="structure set",
        names=[ascii(str(source)), ascii(target.name)],  # as the messages have them
        stamps=digests,
        target=target.provenance.sha256,
        frame_uid=frame_uid,
        as_stated=reads_as_stated(),
    )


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
