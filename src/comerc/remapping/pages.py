"""report.html: the certificate for a reader, with figures. A withheld dose is never drawn."""

from collections.abc import Callable

import numpy as np

from comerc.case.checks import TISSUE_G_CM3, percent
from comerc.case.load import Case
from comerc.dosimetry.dvh import StructureDose
from comerc.methods.outcome import Job, Outcome
from comerc.remapping import figures
from comerc.remapping.figures import Backdrop, Scale, drawable
from comerc.report import ENDPOINT_NAMES
from comerc.report.page import COLOURS, figure_style, render_page
from comerc.space.geometry import Geometry, position_text
from comerc.space.volume import Volume
from comerc_frozen.endpoints import eligible_cells
from comerc_frozen.stable import Bools, Document, Floats
from comerc_frozen.transport import Field


def report_html(template: str, certificate: Document, draw: Callable[[], Document]) -> str:
    """One page that needs no other file. ``draw`` gives the template's figures."""
    shared = {"endpoints": ENDPOINT_NAMES, "percent": percent, "colours": COLOURS}
    with figure_style():
        return render_page(template, certificate=certificate, **shared, **draw())


def remap_figures(
    outcome: Outcome, structures: tuple[StructureDose, ...], certificate: Document
) -> Document:
    """The figures of one remapping."""
    job, field = outcome.job, outcome.field
    ct = job.case.inputs.target if job.case.inputs.target_is_ct else None
    backdrop = (
        _target_backdrop(job.target, field.mass_g / job.target.grid.volumes_cm3(), ct)
        if field
        else None
    )
    groups = [structures[at : at + len(COLOURS)] for at in range(0, len(structures), len(COLOURS))]
    return {
        "dose": _dose_planes(job, outcome.released, backdrop),
        "disagreement": backdrop and _disagreement(job, backdrop, outcome.maps["disagreement"]),
        "bounds_chart": certificate["levels"] and figures.bounds_chart(certificate),
        "structure_groups": [(group, figures.dvh_chart(group)) for group in groups],
    }


def _source_backdrop(case: Case) -> Backdrop:
    matter, inputs = case.matter, case.inputs
    return Backdrop(
        image=inputs.anatomy or drawable(matter.geometry, matter.density_g_cm3),
        window=figures.WINDOW_HU if inputs.curve else figures.WINDOW_G_CM3,
        box_lps_mm=figures.box_around(matter.geometry, matter.tissue),
    )


def _target_backdrop(target: Geometry, density_g_cm3: Floats, ct: Volume | None) -> Backdrop:
    """The target's CT if there is one, or else the density that was carried there."""
    tissue = density_g_cm3 >= TISSUE_G_CM3 * min(1.0, density_g_cm3.max())
    return Backdrop(
        image=ct or drawable(target, density_g_cm3),
        window=figures.WINDOW_HU if ct else figures.WINDOW_G_CM3,
        box_lps_mm=figures.box_around(target, tissue),
    )


def hot_spot_lps_mm(geometry: Geometry, dose_gy: Floats, among: Bools) -> Floats:
    """The voxel of the high-dose region that is nearest to that region's middle."""
    hot = np.flatnonzero(among & (dose_gy >= 0.9 * dose_gy[among].max()))
    centres_mm = geometry.centres_lps_mm(hot[:: 1 + hot.size // 100_000])
    distances_mm = np.linalg.norm(centres_mm - centres_mm.mean(axis=1, keepdims=True), axis=0)
    return np.asarray(centres_mm[:, distances_mm.argmin()])


def _dose_planes(job: Job, field: Field | None, backdrop: Backdrop | None) -> Document:
    case, matter = job.case, job.case.matter
    top_gy = float(matter.dose_gy[matter.tissue].max()) or job.settings.prescription_gy
    scale = Scale(colours="turbo", top=top_gy, label="Dose (Gy)")
    faults_mm = [reason.position_lps_mm for reason in job.obstacles if reason.position_lps_mm]
    point_mm = hot_spot_lps_mm(matter.geometry, matter.dose_gy, matter.tissue)
    point_mm = np.array(faults_mm[0]) if faults_mm else point_mm
    planes: Document = {
        "bar": figures.colour_bar(scale),
        "at_fault": bool(faults_mm),
        "before": figures.three_planes(_source_backdrop(case), case.inputs.dose, scale, point_mm),
        "after": None,
    }
    if field and backdrop:
        pushed_mm = job.motion(point_mm[:, None])
        planes["same_tissue"] = job.target.locate(pushed_mm)[0] < job.target.grid.size
        point_mm = pushed_mm[:, 0]
        if not planes["same_tissue"]:
            eligible = eligible_cells(field, job.settings)
            point_mm = hot_spot_lps_mm(job.target, field.dose_gy, eligible)
        wash = drawable(job.target, field.dose_gy)
        planes["after"] = figures.three_planes(backdrop, wash, scale, point_mm)
        planes["over_ct"] = case.inputs.target_is_ct
    return planes


def _disagreement(job: Job, backdrop: Backdrop, gap_gy: Floats) -> Document:
    worst = np.array([gap_gy.argmax()])
    point_mm, worst_gy = job.target.centres_lps_mm(worst)[:, 0], float(gap_gy[worst[0]])
    if worst_gy < 1e-9 * job.settings.prescription_gy:
        return {"planes": None}
    scale = Scale(colours="plasma", top=worst_gy, label="Difference between replicates (Gy)")
    wash = drawable(job.target, gap_gy)
    return {
        "planes": figures.three_planes(backdrop, wash, scale, point_mm),
        "bar": figures.colour_bar(scale),
        "worst_gy": worst_gy,
        "where": position_text(point_mm),
    }


def sum_planes(
    target: Geometry,
    ct: Volume | None,
    dose_gy: Floats,
    density_g_cm3: Floats,
    among: Bools,
    unbounded: Bools,
) -> Document:
    """The figures of a sum, which is drawn where the dose is highest ``among`` some voxels."""
    backdrop = _target_backdrop(target, density_g_cm3, ct)
    top_gy = float(dose_gy[among].max()) or 1.0
    scale = Scale(colours="turbo", top=top_gy, label="Summed dose (Gy)")
    point_mm = hot_spot_lps_mm(target, dose_gy, among)
    planes: Document = {
        "dose": figures.three_planes(backdrop, drawable(target, dose_gy), scale, point_mm),
        "bar": figures.colour_bar(scale),
        "over_ct": ct is not None,
        "unbounded": None,
    }
    if unbounded.any():
        hottest = np.array([np.where(unbounded, dose_gy, -1.0).argmax()])
        point_mm = target.centres_lps_mm(hottest)[:, 0]
        wash = drawable(target, unbounded.astype(np.float64))
        marked = Scale(colours="cool", top=1.0, label="")
        planes["unbounded"] = figures.three_planes(backdrop, wash, marked, point_mm)
        planes["where"] = position_text(point_mm)
    return planes
