"""Dose-volume and dose-mass statistics of structures, before and after the remapping.

A structure is a cloud of points in the dose's anatomy. The deformation carries the same points to
the target, so each keeps its mass while its volume changes with the Jacobian. The dose at a point
is trilinear between voxel centres, as in planning systems.
"""

import csv
import io
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from comerc.case.checks import percent
from comerc.formats.text_tables import inert
from comerc.methods.outcome import Job
from comerc.space.geometry import Geometry
from comerc.space.structures import Structure
from comerc_frozen.stable import Bools, Document, Floats, ordered_sum
from comerc_frozen.structure_dose import dose_to_hottest_gy, mean_dose_gy
from comerc_frozen.transport import Field

CURVE_POINTS = 400
WHOLE = 0.999  # a smaller share of a structure inside the grid is reported


@dataclass(frozen=True, kw_only=True, eq=False)
class Histogram:
    """The part of a structure that has a dose, in one anatomy."""

    covered_share: float  # of the whole structure's volume before the deformation
    volume_cm3: float
    mass_g: float
    by_volume_gy: dict[str, float]  # mean, d95 and d2
    by_mass_gy: dict[str, float]
    curve_gy: Floats
    curve_volume_shares: Floats  # that receive at least each dose

    def document(self) -> Document:
        """Everything but the curve."""
        return {key: value for key, value in vars(self).items() if not key.startswith("curve")}


@dataclass(frozen=True, kw_only=True, eq=False)
class StructureDose:
    """A histogram is None where no part of the structure has a dose, or nothing was released."""

    name: str
    before: Histogram | None
    after: Histogram | None


class _DoseGrid:
    """A dose that exists only where there is mass; empty voxels do not dilute their neighbours."""

    def __init__(self, geometry: Geometry, dose_gy: Floats, mass_g: Floats) -> None:
        self._geometry = geometry
        self._filled = (mass_g > 0).astype(np.float64).reshape(geometry.grid.shape)
        self._dose_gy = dose_gy.reshape(geometry.grid.shape) * self._filled

    def at(self, points_lps_mm: Floats) -> tuple[Floats, Bools]:
        """The dose at each point, and whether it has one."""
        grid, points_mm = self._geometry.grid, self._geometry.to_grid_mm(points_lps_mm)
        cells = grid.locate(points_mm)
        known = (cells < grid.size) & (self._filled.take(cells, mode="clip") > 0)
        index = [
            np.interp(along_mm, axis.centres_mm, np.arange(axis.cells))
            for axis, along_mm in zip(grid.axes, points_mm, strict=True)
        ]
        dose_gy, weight = (
            map_coordinates(values, index, order=1, mode="nearest")
            for values in (self._dose_gy, self._filled)
        )
        return dose_gy / np.where(known, weight, 1.0), known


def structure_doses(job: Job, released: Field | None) -> tuple[StructureDose, ...]:
    """Statistics for each of the case's structures."""
    if not job.case.inputs.structures:
        return ()
    matter = job.case.matter
    before = _DoseGrid(matter.geometry, matter.dose_gy, matter.mass_g)
    after = _DoseGrid(job.target, released.dose_gy, released.mass_g) if released else None
    return tuple(_measure(job, one, before, after) for one in job.case.inputs.structures)


def _measure(
    job: Job, structure: Structure, source: _DoseGrid, target: _DoseGrid | None
) -> StructureDose:
    points_mm, volumes_cm3 = structure.cloud()
    dose_gy, known = source.at(points_mm)
    if not known.any():
        return StructureDose(name=structure.name, before=None, after=None)
    shares = volumes_cm3[known] / ordered_sum(volumes_cm3)
    points_mm, volumes_cm3 = points_mm[:, known], volumes_cm3[known]
    masses_g = (
        volumes_cm3 * job.case.matter.density_g_cm3[job.case.matter.geometry.locate(points_mm)]
    )
    before, after = _histogram(dose_gy[known], volumes_cm3, masses_g, shares), None
    if target:
        pushed_mm = job.motion(points_mm)
        dose_gy, known = target.at(pushed_mm)
        volumes_cm3 = volumes_cm3 * np.abs(job.motion.jacobian(points_mm))
        if known.any():
            after = _histogram(dose_gy[known], volumes_cm3[known], masses_g[known], shares[known])
    return StructureDose(name=structure.name, before=before, after=after)


def _histogram(dose_gy: Floats, volumes_cm3: Floats, masses_g: Floats, shares: Floats) -> Histogram:
    order = np.argsort(-dose_gy, kind="stable")  # sorted once, the sorts below cost little
    dose_gy, volumes_cm3, masses_g = dose_gy[order], volumes_cm3[order], masses_g[order]

    def summary_gy(weights: Floats) -> dict[str, float]:
        return {
            "mean": mean_dose_gy(dose_gy, weights),
            "d95": dose_to_hottest_gy(dose_gy, weights, 0.95),
            "d2": dose_to_hottest_gy(dose_gy, weights, 0.02),
        }

    running_cm3 = np.concatenate([[0.0], np.cumsum(volumes_cm3)])
    curve_gy = np.linspace(0.0, 1.002 * dose_gy[0], CURVE_POINTS)
    receiving = np.searchsorted(-dose_gy, -curve_gy, side="right")
    return Histogram(
        covered_share=round(ordered_sum(shares), 9),
        volume_cm3=float(running_cm3[-1]),
        mass_g=ordered_sum(masses_g),
        by_volume_gy=summary_gy(volumes_cm3),
        by_mass_gy=summary_gy(masses_g),
        curve_gy=curve_gy,
        curve_volume_shares=running_cm3[receiving] / running_cm3[-1],
    )


def coverage_warnings(structures: tuple[StructureDose, ...], released: bool) -> list[str]:
    """One line for each structure whose statistics describe only a part of it."""
    warnings = []
    for one in structures:
        before, after = (part.covered_share if part else 0.0 for part in (one.before, one.after))
        if before < WHOLE or (released and after < WHOLE):
            lands = f", and {percent(after)} after the remapping" if released else ""
            warnings.append(
                f"Only {percent(before)} of the structure '{one.name}' has a dose{lands}. "
                "Its statistics describe that part."
            )
    return warnings


def structures_csv(structures: tuple[StructureDose, ...]) -> bytes:
    """One row for each structure, anatomy and weighting, in UTF-8 marked for spreadsheets."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    amounts = ("covered_share", "volume_cm3", "mass_g")
    table.writerow(["structure", "state", "weighting", *amounts, "mean_gy", "d95_gy", "d2_gy"])
    for one in structures:
        for state, part in (("before", one.before), ("after", one.after)):
            if part is None:
                continue
            for weighting, doses_gy in (("volume", part.by_volume_gy), ("mass", part.by_mass_gy)):
                numbers = (*(getattr(part, amount) for amount in amounts), *doses_gy.values())
                table.writerow([inert(one.name), state, weighting, *(f"{n:.6g}" for n in numbers)])
    return text.getvalue().encode("utf-8-sig", "replace")
