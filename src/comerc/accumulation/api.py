"""``comerc.accumulate``."""

from collections.abc import Mapping, Sequence

from comerc.accumulation import certificate as claims
from comerc.accumulation.parts import Part, check_together, entries_to_add, plan_parts, remap_part
from comerc.accumulation.result import Accumulation
from comerc.accumulation.total import Total, add_up
from comerc.batch.crew import Crew, open_crew
from comerc.batch.entries import Cases, absolute, read_cases
from comerc.batch.preview import merged_warnings, preview_all, require_files
from comerc.calibration.stored import Calibrated, CalibrationSource
from comerc.errors import InputError
from comerc.executors.local import usable_cores
from comerc.formats.sources import FilePath, ImageSource, read_target
from comerc.methods.outcome import OnNote, OnProgress, Running, no_guarantee
from comerc_frozen.stable import Document


def accumulate(
    cases: Cases,
    *,
    target: ImageSource,
    spacing_mm: float | None = None,
    calibration: CalibrationSource | None = None,
    require_guarantee: bool = False,
    tolerances_gy: Mapping[str, float] | None = None,
    levels: Sequence[int] | None = None,
    seed: int = 0,
    work: FilePath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: OnProgress | None = None,
    on_note: OnNote | None = None,
) -> Accumulation:
    """Remap each fraction, beam or breathing phase to one target, and add the doses there.

    Nothing is printed, and nothing is written outside ``work``: call the result's ``save``.

    Args:
        cases: The path of a table with a row for each part, or a dictionary of ``comerc.remap``'s
            arguments for each. A part may also have a ``weight`` (1 by default) and a ``name``.
            Its prescription is that of its own dose, before weighting.
        target: Any image with the wanted grid.
        spacing_mm: Cover the target's region with cubes of this side instead.
        calibration: A calibration or its file, made on cases like the parts.
        require_guarantee: Abstain if the sum's bound has no stated probability.
        tolerances_gy: By endpoint, for each part before weighting, unless it has its own.
        levels: The ladder of each part that has none of its own.
        seed: From which each part's own seed is derived.
        work: A folder in which each finished part is kept, so that another call can resume.
        workers: Local processes, which need a script's ``if __name__ == "__main__":`` guard. By
            default this process does the work, on a thread for each core.
        scheduler: The address of a Dask scheduler to use instead.
        on_progress: Called with a step's name, the parts done and the parts in the step.
        on_note: Called with each warning that is known before the long part.

    Raises:
        InputError: An input cannot be used, or the parts cannot be added. An abstention is a
            result, not an error.
    """
    shared = {
        "target": absolute(target),
        "spacing_mm": spacing_mm,
        "levels": levels,
        "seed": seed,
        "tolerances_gy": tolerances_gy or {},
    }
    table = read_cases(cases, unused=("target", "spacing"), shared=shared)
    calibrated = None if calibration is None else Calibrated(calibration)
    entries, warnings = entries_to_add(table, calibrated)
    how = Running(usable_cores(), on_progress=on_progress, on_note=on_note)
    with open_crew(len(entries), work, workers, scheduler, how) as crew:
        with crew.hand.reading():
            anatomy = read_target(target)
        require_files(entries)
        previews = preview_all(entries, crew)
        targets = {preview.provenance["target"].sha256 for preview in previews.values()}
        if targets != {anatomy.provenance.sha256}:
            raise InputError(
                f"{anatomy.name}: it changed while it was read. Run the command again."
            )
        warnings = [*table.warnings, *warnings, *check_together(table.name, previews)]
        own = merged_warnings((entry, preview.warnings) for entry, preview in previews.items())
        for warning in (*warnings, *own):
            crew.note(f"Warning: {warning}")
        parts = plan_parts(previews, int(seed), calibrated, crew.store)
        total, document = _decide(parts, crew, require_guarantee, warnings, int(seed))
    return Accumulation(parts, total, document, anatomy)


def _decide(
    parts: Sequence[Part], crew: Crew, require_guarantee: bool, warnings: Sequence[str], seed: int
) -> tuple[Total | None, Document]:
    """The sum, unless a part abstains or a required guarantee is lacking."""
    claim = claims.claim_for(parts)
    hopeless = require_guarantee and not claim.miscoverage
    remapped = {} if hopeless else _remap_all(parts, crew)
    reasons = claims.part_reasons(remapped)
    total = None if hopeless or reasons else add_up(parts, crew.store)
    if total and not total.eligible.any():
        claim = claims.NO_COMMON_VOXEL
    if require_guarantee and not claim.miscoverage:
        message = no_guarantee(claim.statement, claim.remedy).message
        reason = {"part": None, "code": "guarantee", "message": message, "remedy": claim.remedy}
        total, reasons = None, [reason]
    return total, claims.certificate(
        parts, remapped, total, claim=claim, reasons=reasons, warnings=warnings, seed=seed
    )


def _remap_all(parts: Sequence[Part], crew: Crew) -> dict[Part, Document]:
    """Every part's certificate, in the table's order. The images stay in the store."""
    missing = [part for part in parts if not crew.store.has(part.key)]
    if len(missing) < len(parts):
        crew.note(f"{len(parts) - len(missing)} of {len(parts)} parts are kept from earlier runs.")
    distinct = list({part.key: part for part in missing}.values())
    for part, work in crew.run("Remapping parts", remap_part, distinct):
        crew.store.put(part.key, work)
    return {part: crew.store.get(part.key).document for part in parts}
