"""report.html: the certificate for a reader, with figures. A withheld dose is never drawn."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from comerc.diagnostics import Reader, grouped, percent, position_text, worded_all
from comerc.dosimetry import wording
from comerc.dosimetry.dvh import StructureDose
from comerc.methods.outcome import RemapJob, RemapOutcome
from comerc.overlaps.threads import Threads
from comerc.registration_check import result as check_result
from comerc.registration_check.limit import REASON_CODE
from comerc.remapping import charts, page_tables
from comerc.remapping.page_registration import (
    CheckedPart,
    has_folds,
    registration_places,
    worst_first,
)
from comerc.remapping.product import SavedResult
from comerc.remapping.scenes import (
    SOURCE_GREY_CELLS,
    WINDOW_G_CM3,
    WINDOW_HU,
    ShownRegion,
    structure_colours,
)
from comerc.report import ENDPOINT_NAMES
from comerc.report.pictures import DisplayGrid
from comerc.report.scene import Scene, ViewPoint
from comerc.report.static_slices import static_slices
from comerc.report.viewer import page_with_viewer, viewer_document
from comerc.space.structures import Structure
from comerc_frozen.stable import Document
from comerc_frozen.transport import Field

_NEGLIGIBLE_SHARE = 1e-9  # of the prescription: replicates that differ by less agree


def report_html(
    template: str,
    saved: SavedResult,
    *,
    scenes: Sequence[Scene],
    structures: Sequence[Structure],
    doses: Sequence[StructureDose],
    checks: Sequence[CheckedPart],
    **values: object,
) -> str:
    """Return the report as one page that needs no other file.

    Args:
        template: The name of a template that extends ``dose/page.html``.
        saved: The certificate and the messages.
        scenes: What the viewer shows, starting with the first. Each place becomes a static figure.
        structures: The structures, which give their colours.
        doses: What each of them received, in the same order.
        checks: The check of each part's registration.
        **values: What the template needs besides.
    """
    checks = worst_first(checks)
    with Threads(saved.threads).beside(partial(viewer_document, scenes)) as viewer:
        return page_with_viewer(
            template,
            viewer,
            warnings=worded_all(grouped(saved.warnings), Reader.COMMAND_LINE),
            approximations=worded_all(saved.approximations, Reader.COMMAND_LINE),
            checks=checks,
            finding=checks[0].finding,
            check_scope=check_result.SCOPE,
            by_distance=check_result.worst_first,
            figures={key: own for scene in scenes for key, own in static_slices(scene).items()},
            dosimetry=_dosimetry(structures, doses, saved.certificate),
            endpoints=ENDPOINT_NAMES,
            quantities=wording.QUANTITIES,
            bound_text=wording.bound_text,
            margin_text=wording.margin_text,
            span_text=wording.span_text,
            percent=percent,
            position_text=position_text,
            worded=lambda diagnostic: diagnostic.worded(Reader.COMMAND_LINE),
            certificate=saved.certificate | {"outputs": saved.digests()},  # last: it may wait
            **values,
        )


def _dosimetry(
    structures: Sequence[Structure], doses: Sequence[StructureDose], certificate: Document
) -> Document:
    """Return the structures' tables, charts and notes for the templates."""
    shown = list(map(page_tables.ShownStructure, doses, structure_colours(structures)))
    requested = certificate.get("metrics", ())
    of_whole = [entry for entry in requested if entry["course"] is None]
    of_courses = [entry for entry in requested if entry["course"] is not None]
    return {
        "structures": shown,
        "summary": page_tables.organ_summary(shown),
        "charts": charts.dvh_charts(shown),
        "chart_units": charts.CHART_UNITS,
        "charted": charts.MAX_CHARTED_STRUCTURES,
        "requested": page_tables.requested_tables(shown, of_whole, ("dose", "eqd2")),
        "by_course": page_tables.requested_tables(shown, of_courses, ("dose", "eqd2")),
        "requested_bed": page_tables.requested_tables(shown, requested, ("bed",)),
        "by_volume": page_tables.standard_table(shown, ("dose", "eqd2"), "volume"),
        "bed": page_tables.standard_table(shown, ("bed",), "volume"),
        "by_mass": page_tables.standard_table(shown, ("dose", "eqd2", "bed"), "mass"),
        "notes": {note.kind: note.worded(Reader.COMMAND_LINE) for note in wording.notes(doses)},
    }


def remap_page(
    saved: SavedResult,
    outcome: RemapOutcome,
    doses: Sequence[StructureDose],
    check: check_result.RegistrationCheck,
) -> str:
    """Return the report of one remapping."""
    job = outcome.job
    checks = [CheckedPart(None, check, has_folds(saved.certificate))]
    source = _source_scene(job, saved.threads)
    target = _target_scene(outcome, saved, checks, source)
    scenes = [target, source] if target else [source]
    return report_html(
        "dose/remap.html",
        saved,
        scenes=scenes[::-1] if "fault" in source.places else scenes,
        structures=job.case.inputs.structures,
        doses=doses,
        checks=checks,
        over_ct=job.case.inputs.target_is_ct,
    )


def _source_scene(job: RemapJob, threads: int) -> Scene:
    """Return the scene of the dose as it was given. It opens where the deformation fails, if so."""
    voxels = job.case.source_voxels
    inputs = job.case.inputs
    region = ShownRegion(voxels.geometry, DisplayGrid.around(voxels.geometry, voxels.tissue))
    if inputs.anatomy:
        window = WINDOW_HU if inputs.curve else WINDOW_G_CM3
        grey = region.grey(
            inputs.anatomy.geometry, inputs.anatomy.values, window, SOURCE_GREY_CELLS
        )
    else:
        grey = region.grey_of_density(voxels.density_g_cm3)
    top_gy = float(voxels.dose_gy.max(where=voxels.tissue, initial=0.0))
    dose = region.dose_layer("Input dose", voxels.dose_gy, top_gy or job.settings.prescription_gy)
    places = {"input": region.highest("Hottest input dose", dose, voxels.dose_gy, voxels.tissue)}
    for reason in reversed(job.abstention_reasons):
        if reason.position_lps_mm and reason.code != REASON_CODE:  # which is on the target
            places = {"fault": ViewPoint("Where it fails", dose, np.array(reason.position_lps_mm))}
    return Scene(
        name="On the dose's own anatomy",
        grid=region.grid,
        grey=grey,
        layers=[dose],
        outlines=region.outlines(inputs.structures, threads, on_target=False),
        places=places,
    )


def _target_scene(
    outcome: RemapOutcome, saved: SavedResult, checks: Sequence[CheckedPart], source: Scene
) -> Scene | None:
    """Return the scene of the target, or None if it has nothing to show."""
    job = outcome.job
    inputs = job.case.inputs
    ct = inputs.target if inputs.target_is_ct else None
    maps = checks[0].check.maps
    places = {}
    if outcome.field and outcome.field.mass_g.any():
        density_g_cm3 = outcome.field.mass_g / job.target.volumes_cm3()
        region = ShownRegion.around_tissue(job.target, density_g_cm3)
        grey = region.grey_of_ct(ct) if ct else region.grey_of_density(density_g_cm3)
        del density_g_cm3
        top_gy = source.layers[0].top
        places = _result_places(outcome, outcome.field, saved.certificate, region, top_gy)
    elif ct and maps:
        region = ShownRegion.over(maps.geometry)
        grey = region.grey_of_ct(ct)
    else:
        return None
    hottest_mm = places["dose"].point_lps_mm if "dose" in places else None
    check_layers, check_places = registration_places(checks, region.grid.rotation, hottest_mm)
    if not (places or check_places):
        return None
    outlines = region.outlines(inputs.structures, saved.threads, on_target=True)
    return Scene(
        name="On the target",
        grid=region.grid,
        grey=grey,
        layers=[*(place.layer for place in places.values()), *check_layers],
        outlines=outlines + region.carried_outlines(source.outlines, job),
        places=places | check_places,
    )


def _result_places(
    outcome: RemapOutcome, field: Field, certificate: Document, region: ShownRegion, top_gy: float
) -> dict[str, ViewPoint]:
    """Return each map of the result at the place where it is highest."""
    maps = outcome.maps
    eligible = maps.get("eligible", field.mass_g > 0)
    dose_gy = field.dose_gy
    places = {}
    if outcome.released:
        layer = region.dose_layer("Remapped dose", dose_gy, top_gy)
        places["dose"] = region.highest("Hottest dose", layer, dose_gy, eligible)
    if "bound" in maps and certificate["bounds_gy"]:
        layer = region.bound_layer(maps["bound"], dose_gy, certificate)
        places["bound"] = region.highest("Largest bound", layer, maps["bound"], eligible)
    negligible_gy = _NEGLIGIBLE_SHARE * outcome.job.settings.prescription_gy
    if "disagreement" in maps and maps["disagreement"].max() > negligible_gy:
        difference_gy = maps["disagreement"]
        layer = region.error_layer("Difference between replicates", difference_gy, eligible)
        places["disagreement"] = region.highest(
            "Largest difference", layer, difference_gy, eligible
        )
    if "folded" in maps:
        layer = region.marked_layer("Where folded tissue may land", maps["folded"])
        places["folded"] = region.highest("Fold", layer, dose_gy, maps["folded"] > 0)
    return places
