"""The anatomy that a sum's report shows. Its CT is stored, so that a repeated run reads none."""

from comerc.accumulation.certificate import SumOutcome
from comerc.accumulation.parts import Part
from comerc.batch.checkpoints import Checkpoint, CheckpointStore
from comerc.batch.common_target import CommonTarget
from comerc.batch.stored_values import decoded, encoded
from comerc.remapping.page_registration import CheckedPart, has_folds, worst_first
from comerc.remapping.scenes import ShownRegion
from comerc.report.pictures import Picture


def part_label(part: Part) -> str:
    """Return what a report calls a part."""
    return f"part {part.entry.number} ({part.name})"


def checked_parts(outcome: SumOutcome) -> list[CheckedPart]:
    """Return the check of each part's registration."""
    folding = {part for part, done in outcome.remapped.items() if has_folds(done.certificate)}
    return [
        CheckedPart(part_label(part), check, part in folding)
        for part, check in outcome.checks.items()
    ]


def shown_region(outcome: SumOutcome) -> ShownRegion | None:
    """Return the box around the tissue, or after an abstention the worst registration's maps."""
    if outcome.total:
        target = outcome.parts[0].preflight.target
        return ShownRegion.around_tissue(target, outcome.total.density_g_cm3)
    maps = (part.check.maps for part in worst_first(checked_parts(outcome)))
    worst = next(filter(None, maps), None)
    return ShownRegion.over(worst.geometry) if worst else None


def target_picture(
    outcome: SumOutcome, target: CommonTarget, store: CheckpointStore
) -> Picture | None:
    """Return the target's CT within the region that is shown, or None if there is none to show."""
    region = shown_region(outcome) if outcome.parts[0].preflight.target_is_ct else None
    if region is None:
        return None
    key = store.key(
        work="picture",
        target=target.identity.provenance.sha256,
        as_stated=outcome.parts[0].entry.options.reads_as_stated,
        region=encoded(region.grid),
    )
    if store.has(key):
        return Picture(decoded(store.document(key)["grid"]), store.arrays(key)["grey"].copy())
    picture = region.grey_of_ct(target.image())
    if store.is_lasting:
        store.put(key, Checkpoint({"grid": encoded(picture.grid)}, {"grey": picture.values}))
    return picture
