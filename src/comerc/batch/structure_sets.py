"""Tell which of several RT Structure Sets was drawn on the target, and which on a row's anatomy."""

import hashlib
from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

from comerc.batch.common_target import TargetIdentity
from comerc.case.exports import ExportSelector
from comerc.case.inputs import Inputs
from comerc.case.references import Candidates
from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.formats.dicom.catalogue import DicomObject, catalogue_of
from comerc.formats.dicom.common import find_object
from comerc.formats.exports import ExportOpener, files_under
from comerc.formats.reading import reading
from comerc.formats.sources import FilePath, existing
from comerc.formats.staging import open_staging_folder
from comerc.space.volume import Provenance


class StructureSets(NamedTuple):
    """The sets that were given for a sum. None has been read beyond its header."""

    on_target: FilePath | None
    others: dict[DicomObject, Provenance]
    warnings: tuple[Diagnostic, ...] = ()


def sorted_sets(sources: Sequence[FilePath], target: TargetIdentity) -> StructureSets:
    """Find the target's set by its references, or else take the one that was given last.

    Raises:
        InputError: A file is no structure set, or it cannot be told which is the target's.
    """
    if len(sources) < 2:
        return StructureSets(next(iter(sources), None), {})
    with open_staging_folder() as staging:
        selector = ExportSelector(staging)
        offers = [_offered(selector, source) for source in sources]
    every = tuple({found.uid: found for offer in offers for found in offer.objects}.values())
    if len(every) == 1:
        raise refusal(
            "one_structure_set_repeated",
            "{file}: every {option.structures} is this one set. Give it once, or add those that "
            "were drawn on the parts' own anatomies.",
            file=every[0].path,
        )
    warnings = []
    if target.frame_uid:
        left = Candidates(option="structures", given=offers[0].given, objects=every)
        if not any(target.frame_uid in found.frames for found in every):
            raise refusal(
                "no_structure_set_on_target",
                "{file}: no {option.structures} is in this target's frame of reference. Add the "
                "set that was drawn on it.",
                file=target.provenance.name,
            )
        left = left.prefer(lambda found: target.frame_uid in found.frames)
        left = left.prefer(lambda found: target.series_uid in found.references)
    else:
        left = offers[-1]
        warnings.append(
            Diagnostic.of(
                "last_structure_set_on_target",
                "The target states no frame of reference, so the last {option.structures} is taken "
                "as drawn on it.",
            )
        )
    chosen = left.decided()
    others = {found: _provenance(found) for found in every if found.uid != chosen.uid}
    return StructureSets(chosen, others, tuple(warnings))


def _offered(selector: ExportSelector, source: FilePath) -> Candidates:
    offer = selector.candidates("structures", source)
    if offer is None and (path := existing(selector.plain("structures", source))).is_file():
        found = catalogue_of(files_under(find_object(path, "RTSTRUCT"))).objects
        offer = Candidates(option="structures", given=path, objects=tuple(found)) if found else None
    if offer is None:
        raise refusal(
            "structure_set_unreadable",
            "{file}: it cannot be read as an RT Structure Set. Export it again.",
            file=source,
        )
    return offer


def _provenance(found: DicomObject) -> Provenance:
    file = found.files[0]
    with (
        reading(file.path, "DICOM"),
        closing(ExportOpener()) as opener,
        opener.open(file) as stream,
    ):
        digest = hashlib.sha256(stream.read()).hexdigest()
    return Provenance(name=str(file.path), sha256=digest, files=(file.path,))


def set_of_row(others: Sequence[DicomObject], inputs: Inputs) -> DicomObject | None:
    """Return the set that was drawn on a row's own anatomy, if exactly one can have been."""
    series_uid = inputs.anatomy.series_uid if inputs.anatomy else None
    frame_uid = inputs.source_frame_uid
    in_frame = [found for found in others if frame_uid is None or frame_uid in found.frames]
    on_series = [found for found in in_frame if series_uid in found.references]
    if series_uid and frame_uid == inputs.target_frame_uid:  # as all phases of a 4D CT are
        in_frame = []
    fitting = on_series or in_frame
    return fitting[0] if len(fitting) == 1 else None
