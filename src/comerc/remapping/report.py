"""report.html: the certificate for a reader, with figures. A withheld dose is never drawn."""

import numpy as np

from comerc.imaging.geometry import Geometry, position_text
from comerc.imaging.volume import Volume
from comerc.remapping import figures
from comerc.remapping.case import Case
from comerc.remapping.checks import TISSUE_G_CM3, percent
from comerc.remapping.dvh import StructureDose
from comerc.remapping.figures import Backdrop, Scale, drawable
from comerc.remapping.run import Run
from comerc.report.page import COLOURS, figure_style, render_page
from comerc_frozen.endpoints import eligible_cells
from comerc_frozen.estimator import Estimate
from comerc_frozen.stable import Bools, Document, Floats
from comerc_frozen.transport import Field


def report_html(
    case: Case, run: Run, structures: tuple[StructureDose, ...], certificate: Document
) -> str:
    """One page that needs no other file."""
    groups = [structures[at : at + len(COLOURS)] for at in range(0, len(structures), len(COLOURS))]
    realised_gy = run.check.errors_gy if run.check else None
    with figure_style():
        return render_page(
            "remap.html",
            certificate=certificate,
            endpoints=figures.ENDPOINT_NAMES,
            percent=percent,
            colours=COLOURS,
            dose=_dose_planes(case, run),
            disagreement=_disagreement(case, run.last.estimate) if run.last else None,
            bounds_chart=run.trials
            and figures.bounds_chart(run.trials, case.settings.tolerances_gy, realised_gy),
            structure_groups=[(group, figures.dvh_chart(group)) for group in groups],
        )


def _source_backdrop(case: Case) -> Backdrop:
    matter, inputs = case.matter, case.inputs
    return Backdrop(
        image=inputs.anatomy or drawable(matter.geometry, matter.density_g_cm3),
        window=figures.WINDOW_HU if inputs.curve else figures.WINDOW_G_CM3,
        box_lps_mm=figures.box_around(matter.geometry, matter.tissue),
    )


def target_backdrop(target: Geometry, density_g_cm3: Floats, ct: Volume | None) -> Backdrop:
    """The target's CT if there is one, or else the density that was carried there."""
    tissue = density_g_cm3 >= TISSUE_G_CM3 * min(1.0, density_g_cm3.max())
    return Backdrop(
        image=ct or drawable(target, density_g_cm3),
        window=figures.WINDOW_HU if ct else figures.WINDOW_G_CM3,
        box_lps_mm=figures.box_around(target, tissue),
    )


def _target_backdrop(case: Case, field: Field) -> Backdrop:
    ct = case.inputs.target if case.inputs.target_is_ct else None
    return target_backdrop(case.target, field.mass_g / case.target.grid.volumes_cm3(), ct)


def hot_spot_lps_mm(geometry: Geometry, dose_gy: Floats, among: Bools) -> Floats:
    """The voxel of the high-dose region that is nearest to that region's middle."""
    hot = np.flatnonzero(among & (dose_gy >= 0.9 * dose_gy[among].max()))
    centres_mm = geometry.centres_lps_mm(hot[:: 1 + hot.size // 100_000])
    distances_mm = np.linalg.norm(centres_mm - centres_mm.mean(axis=1, keepdims=True), axis=0)
    return np.asarray(centres_mm[:, distances_mm.argmin()])


def _dose_planes(case: Case, run: Run) -> Document:
    matter, field = case.matter, run.released
    top_gy = float(matter.dose_gy[matter.tissue].max()) or case.settings.prescription_gy
    scale = Scale(colours="turbo", top=top_gy, label="Dose (Gy)")
    faults_mm = [reason.position_lps_mm for reason in case.obstacles if reason.position_lps_mm]
    point_mm = hot_spot_lps_mm(matter.geometry, matter.dose_gy, matter.tissue)
    point_mm = np.array(faults_mm[0]) if faults_mm else point_mm
    planes: Document = {
        "bar": figures.colour_bar(scale),
        "at_fault": bool(faults_mm),
        "before": figures.three_planes(_source_backdrop(case), case.inputs.dose, scale, point_mm),
        "after": None,
    }
    if field:
        pushed_mm = case.motion(point_mm[:, None])
        planes["same_tissue"] = case.target.locate(pushed_mm)[0] < case.target.grid.size
        point_mm = pushed_mm[:, 0]
        if not planes["same_tissue"]:
            eligible = eligible_cells(field, case.settings)
            point_mm = hot_spot_lps_mm(case.target, field.dose_gy, eligible)
        wash = drawable(case.target, field.dose_gy)
        planes["after"] = figures.three_planes(_target_backdrop(case, field), wash, scale, point_mm)
        planes["over_ct"] = case.inputs.target_is_ct
    return planes


def _disagreement(case: Case, estimate: Estimate) -> Document:
    gap_gy = np.abs(estimate.a.dose_gy - estimate.b.dose_gy)
    gap_gy *= eligible_cells(estimate.b, case.settings)
    worst = np.array([gap_gy.argmax()])
    point_mm, worst_gy = case.target.centres_lps_mm(worst)[:, 0], float(gap_gy[worst[0]])
    if worst_gy < 1e-9 * case.settings.prescription_gy:
        return {"planes": None}
    scale = Scale(colours="plasma", top=worst_gy, label="Difference between replicates (Gy)")
    backdrop, wash = _target_backdrop(case, estimate.mean), drawable(case.target, gap_gy)
    return {
        "planes": figures.three_planes(backdrop, wash, scale, point_mm),
        "bar": figures.colour_bar(scale),
        "worst_gy": worst_gy,
        "where": position_text(point_mm),
    }
