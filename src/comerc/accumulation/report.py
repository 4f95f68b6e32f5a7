"""report.html of a sum. A withheld dose is never drawn."""

import numpy as np

from comerc.accumulation.total import Total
from comerc.imaging.geometry import Geometry, position_text
from comerc.imaging.volume import Volume
from comerc.remapping import figures
from comerc.remapping.checks import percent
from comerc.remapping.figures import Scale, drawable
from comerc.remapping.report import hot_spot_lps_mm, target_backdrop
from comerc.report.page import figure_style, render_page
from comerc_frozen.stable import Document


def report_html(
    certificate: Document, total: Total | None, target: Geometry, ct: Volume | None
) -> str:
    """One page that needs no other file."""
    with figure_style():
        return render_page(
            "accumulate.html",
            certificate=certificate,
            endpoints=figures.ENDPOINT_NAMES,
            percent=percent,
            planes=_planes(total, target, ct) if total else None,
        )


def _planes(total: Total, target: Geometry, ct: Volume | None) -> Document:
    backdrop, dose_gy = target_backdrop(target, total.density_g_cm3, ct), total.dose_gy
    top_gy = float(dose_gy[total.eligible_in_any].max()) or 1.0
    scale = Scale(colours="turbo", top=top_gy, label="Summed dose (Gy)")
    point_mm = hot_spot_lps_mm(target, dose_gy, total.eligible_in_any)
    planes: Document = {
        "dose": figures.three_planes(backdrop, drawable(target, dose_gy), scale, point_mm),
        "bar": figures.colour_bar(scale),
        "over_ct": ct is not None,
        "unbounded": None,
    }
    if total.unbounded.any():
        hottest = np.array([np.where(total.unbounded, dose_gy, -1.0).argmax()])
        point_mm = target.centres_lps_mm(hottest)[:, 0]
        wash = drawable(target, total.unbounded.astype(np.float64))
        marked = Scale(colours="cool", top=1.0, label="")
        planes["unbounded"] = figures.three_planes(backdrop, wash, marked, point_mm)
        planes["where"] = position_text(point_mm)
    return planes
