"""The one target of a table's rows, where it is to be picked from an export."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from comerc.batch.crew import Crew
from comerc.batch.entries import Entry
from comerc.case.exports import Exports, open_exports
from comerc.case.picking import Choice
from comerc.errors import InputError
from comerc.formats.dicom.catalogue import SERIES
from comerc.formats.sources import read_target
from comerc.space.volume import Volume


def settle_target(entries: Sequence[Entry], crew: Crew) -> tuple[list[Entry], Volume]:
    """The entries with the target that suits them all, and that target as it was read."""
    target = entries[0].options.target
    with open_exports() as exports, crew.hand.reading():
        if choice := exports.choice("target", target):
            choice = _suiting_all(choice, entries, exports)
            item = choice.decided()
            entries = [replace(one, options=replace(one.options, target=item)) for one in entries]
        anatomy = exports.relabelled(read_target(exports.plain("target", target, choice)))
    for line in exports.picks:
        crew.note(f"Picked {line}")
    for warning in exports.warnings:
        crew.note(f"Warning: {warning}")
    return list(entries), anatomy


def _suiting_all(choice: Choice, entries: Sequence[Entry], exports: Exports) -> Choice:
    """Rows with no deformation speak first, as they are on the target already."""
    for entry in sorted(entries, key=lambda one: one.options.moves):
        if choice.only:
            break
        with suppress(InputError):  # a row's own faults are listed with those of the others
            picker = exports.picker(entry.options)
            picker.choices["target"] = choice
            picker.pick(("dose", "ct"))
            with suppress(InputError):  # which registration it is may follow from the target
                picker.pick(("registration",))
            choice = picker.narrowed("target")
    choice = choice.prefer(lambda one: one.modality in SERIES, "")
    return replace(choice, reasons=("where every row's dose arrives",) * any(choice.reasons))
