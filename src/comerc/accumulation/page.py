"""report.html of a sum. A withheld dose is never drawn."""

from collections.abc import Sequence

from comerc.accumulation.anatomy import checked_parts, part_label, shown_region
from comerc.accumulation.certificate import SumOutcome
from comerc.accumulation.evaluation import Evaluation
from comerc.accumulation.parts import Part
from comerc.accumulation.total import Total
from comerc.remapping.page_registration import CheckedPart, registration_places
from comerc.remapping.pages import report_html
from comerc.remapping.product import SavedResult
from comerc.remapping.scenes import ShownRegion
from comerc.report.pictures import Picture
from comerc.report.scene import Layer, LayerKind, Scene, ViewPoint
from comerc_frozen.stable import Document


def sum_page(saved: SavedResult, outcome: SumOutcome, ct: Picture | None) -> str:
    """Return the report of a sum. ``ct`` is the picture of the target, if that is a CT."""
    checks = checked_parts(outcome)
    evaluation = outcome.evaluation or Evaluation(structures=())
    scene = _scene(outcome, evaluation, saved, checks, ct)
    return report_html(
        "dose/accumulate.html",
        saved,
        scenes=[scene] if scene else [],
        structures=evaluation.structures,
        doses=evaluation.doses,
        checks=checks,
        over_ct=outcome.parts[0].preflight.target_is_ct,
        shown_parts=len(outcome.total.thumbnails) if outcome.total else 0,
    )


def _scene(
    outcome: SumOutcome,
    evaluation: Evaluation,
    saved: SavedResult,
    checks: Sequence[CheckedPart],
    ct: Picture | None,
) -> Scene | None:
    """Return the scene of the target. After an abstention it shows the registrations at most."""
    total = outcome.total
    region = shown_region(outcome)
    grey = ct
    places = {}
    part_layers = []
    if region and total:
        grey = ct or region.grey_of_density(total.density_g_cm3)
        places = _sum_places(total, evaluation, saved.certificate, region)
        part_layers = _part_layers(outcome.parts, total)
    if not (region and grey):
        return None
    hottest_mm = next((place.point_lps_mm for place in places.values()), None)
    check_layers, check_places = registration_places(checks, region.grid.rotation, hottest_mm)
    layers = [place.layer for place in places.values()]
    if total and evaluation.eqd2_bound_gy is not None:
        among = total.eligible_in_any
        layers.append(region.error_layer("Bound on EQD2", evaluation.eqd2_bound_gy, among))
    return Scene(
        name="On the target",
        grid=region.grid,
        grey=grey,
        layers=[*layers, *check_layers, *part_layers],
        outlines=region.outlines(evaluation.structures, saved.threads, on_target=True),
        places=places | check_places,
    )


def _sum_places(
    total: Total, evaluation: Evaluation, certificate: Document, region: ShownRegion
) -> dict[str, ViewPoint]:
    """Return each map of the sum at the place where it is highest, with EQD2 first."""
    among = total.eligible_in_any
    dose_gy = total.dose_gy
    places = {}
    if evaluation.eqd2_gy is not None:
        layer = region.dose_layer("EQD2", evaluation.eqd2_gy, certificate["eqd2"]["max_gy"])
        places["eqd2"] = region.highest("Hottest EQD2", layer, evaluation.eqd2_gy, among)
    layer = region.dose_layer("Summed dose", dose_gy, certificate["result"]["max_dose_gy"])
    places["dose"] = region.highest("Hottest dose", layer, dose_gy, among)
    if total.bound_gy is not None:
        if certificate["bounds_gy"]:
            layer = region.bound_layer(total.bound_gy, dose_gy, certificate)
            among = total.eligible
        else:  # no voxel is eligible in every part
            layer = region.error_layer("Bound", total.bound_gy, among)
        places["bound"] = region.highest("Largest bound", layer, total.bound_gy, among)
    if total.folded is not None:
        layer = region.marked_layer("Where folded tissue may land", total.folded)
        places["folded"] = region.highest("Fold", layer, dose_gy, total.folded)
    if total.bound_gy is None and total.unbounded.any():
        layer = region.marked_layer("Eligible in some parts only", total.unbounded)
        places["unbounded"] = region.highest("No bound", layer, dose_gy, total.unbounded)
    elif total.unreached.any():
        layer = region.marked_layer("Not covered by every part", total.unreached)
        places["unreached"] = region.highest("Not covered", layer, dose_gy, total.unreached)
    return places


def _part_layers(parts: Sequence[Part], total: Total) -> list[Layer]:
    """Return each part's weighted dose as a layer, all on one colour scale."""
    top_gy = max(float(picture.values.max()) for picture in total.thumbnails) or 1.0
    return [
        Layer(name="Dose", kind=LayerKind.DOSE, picture=picture, top=top_gy, part=part_label(part))
        for picture, part in zip(total.thumbnails, parts, strict=False)
    ]
