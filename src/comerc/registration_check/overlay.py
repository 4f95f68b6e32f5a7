"""Lay the dose's CT, as the registration carries it, over the target's CT where there is dose."""

import math
from dataclasses import dataclass

import numpy as np

from comerc.case.load import RemapCase
from comerc.registration_check.matching import BLOCK, SEARCH
from comerc.registration_check.sampling import Singles, binned_scan, doubled
from comerc.registration_check.two_way import TwoWayMotion
from comerc.space.displacement import apply_affine
from comerc.space.geometry import Geometry, block_slices, grid_ends_mm
from comerc.space.volume import Volume
from comerc_frozen.grid import Grid
from comerc_frozen.stable import Bools, Floats

DOSE_SHARE = 0.1  # of the prescription, or of the highest dose if that is lower
FINEST_STEP_MM = 3.0
MAX_LATTICE_VOXELS = 2_000_000
MAX_DOSE_POINTS = 40_000
HU_RANGE = (-1100, 2500)  # keeps metal from outweighing all else in its block


@dataclass(frozen=True, kw_only=True, eq=False)
class DosePoints:
    """A sample of the dose's voxels that are high enough to be checked.

    Attributes:
        target_mm: Where they land, shape (3, n), in the target grid's own frame, or NaN.
        dose_gy: Their doses.
        energy_shares: Their shares of the energy of all of them.
    """

    target_mm: Floats
    dose_gy: Floats
    energy_shares: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Overlay:
    """Both CTs on one lattice of cubes on the target. Arrays are indexed [x, y, z].

    Attributes:
        geometry: The lattice.
        target_hu: The target's CT, which is NaN beyond it.
        carried_hu: The dose's CT in the same way.
        target_padding: Where the target's CT holds the filling outside a field of view.
        carried_padding: The same for the dose's CT.
        coarse_geometry: The lattice with half as many voxels along each axis.
        jacobian: The volume on the target per volume on the source, on the coarse lattice.
        dose: Where the dose lands.
    """

    geometry: Geometry
    target_hu: Singles
    carried_hu: Singles
    target_padding: Bools
    carried_padding: Bools
    coarse_geometry: Geometry
    jacobian: Singles
    dose: DosePoints

    @property
    def step_mm(self) -> float:
        """The side of the lattice's voxels."""
        return float(self.geometry.spacing_mm[0])


def overlay_of(case: RemapCase, source: Volume, target: Volume) -> Overlay | None:
    """Return the overlay of a case's two CTs, or None if no dose lands where both have voxels."""
    mapped = target if case.motion.pulls else case.inputs.dose
    motion = TwoWayMotion(case.motion, mapped.geometry.corners_lps_mm())
    dose = _dose_points(case, motion, target.geometry)
    voxel_mm = max(math.cbrt(scan.geometry.spacing_mm.prod()) for scan in (source, target))
    lattices = _lattices(dose.target_mm, target.geometry, max(FINEST_STEP_MM, 0.6 * voxel_mm))
    if lattices is None:
        return None
    fine, coarse = lattices
    step_mm = float(fine.spacing_mm[0])

    # The deformation is evaluated on the coarse lattice alone, which takes an eighth of the time.
    pulled_mm: Singles = np.empty((3, coarse.grid.size), dtype=np.float32)
    coarse_mm = np.reshape(np.meshgrid(*_centres_mm(coarse), indexing="ij"), (3, -1))
    for cells in block_slices(coarse.grid.size):
        cells_lps_mm = apply_affine(coarse.to_lps, coarse_mm[:, cells].astype(float))
        pulled_mm[:, cells] = source.geometry.to_grid_mm(motion.to_source(cells_lps_mm))
    pulled_mm = pulled_mm.reshape(3, *coarse.grid.shape)
    carried = _sampled(source, doubled(pulled_mm), step_mm)
    binned_target = binned_scan(target, _centres_mm(fine), step_mm)
    if carried is None or binned_target is None:
        return None
    fixed = binned_target.on_lattice(_centres_mm(fine))
    carried_hu = carried[0] if case.inputs.curve else 1000 * (carried[0] - 1)  # from g/cm3
    handedness = np.linalg.det(source.geometry.rotation @ target.geometry.rotation)
    return Overlay(
        geometry=fine,
        target_hu=fixed[0].clip(*HU_RANGE, out=fixed[0]),
        carried_hu=carried_hu.clip(*HU_RANGE, out=carried_hu),
        target_padding=fixed[1],
        carried_padding=carried[1],
        coarse_geometry=coarse,
        jacobian=_jacobian_of_push(pulled_mm, 2 * step_mm) * round(handedness),
        dose=dose,
    )


def _dose_points(case: RemapCase, motion: TwoWayMotion, target: Geometry) -> DosePoints:
    voxels = case.source_voxels
    tissue = voxels.tissue
    highest_gy = voxels.dose_gy.max(where=tissue, initial=0.0)
    least_gy = DOSE_SHARE * min(highest_gy, case.options.prescription_gy or math.inf)
    cells = np.flatnonzero(tissue & (voxels.dose_gy > least_gy))
    if cells.size > MAX_DOSE_POINTS:  # one from each of many equal runs, at no fixed place in it
        runs = np.arange(MAX_DOSE_POINTS)
        within = runs * (math.sqrt(5) - 1) / 2 % 1
        cells = cells[((runs + within) * (cells.size / MAX_DOSE_POINTS)).astype(np.int64)]
    energies_mj = voxels.dose_gy[cells] * voxels.mass_g[cells]
    return DosePoints(
        target_mm=target.to_grid_mm(motion.to_target(voxels.geometry.centres_lps_mm(cells))),
        dose_gy=voxels.dose_gy[cells],
        energy_shares=energies_mj / (energies_mj.sum() or 1.0),
    )


def _lattices(
    dose_mm: Floats, target: Geometry, least_step_mm: float
) -> tuple[Geometry, Geometry] | None:
    """Return a fine and a coarse lattice around the dose that lands in the target, if any does."""
    ends_mm = grid_ends_mm(target.grid)
    inside = ((dose_mm > ends_mm[:, :1]) & (dose_mm < ends_mm[:, 1:])).all(axis=0)
    if not inside.any():
        return None
    margin_mm = (SEARCH + 2) * least_step_mm
    lower_mm = np.maximum(dose_mm[:, inside].min(axis=1), ends_mm[:, 0] + margin_mm / 2) - margin_mm
    upper_mm = np.minimum(dose_mm[:, inside].max(axis=1), ends_mm[:, 1] - margin_mm / 2) + margin_mm
    widths_mm = upper_mm - lower_mm
    step_mm = round(max(least_step_mm, math.cbrt(widths_mm.prod() / MAX_LATTICE_VOXELS)), 1)
    shape = BLOCK // 2 * np.ceil(widths_mm / (step_mm * BLOCK / 2)).astype(np.int64)
    fine, coarse = (
        Geometry(
            grid=Grid.even(lower_mm.tolist(), [step_mm * factor] * 3, (shape // factor).tolist()),
            rotation=target.rotation,
        )
        for factor in (1, 2)
    )
    return fine, coarse


def _centres_mm(lattice: Geometry) -> list[Singles]:
    return [axis.centres_mm.astype(np.float32) for axis in lattice.grid.axes]


def _sampled(scan: Volume, positions_mm: Singles, step_mm: float) -> tuple[Singles, Bools] | None:
    binned = binned_scan(scan, positions_mm, step_mm)
    return binned.at(positions_mm) if binned else None


def _jacobian_of_push(pulled_mm: Singles, step_mm: float) -> Singles:
    """Return 1 over the determinant of the pull's central differences, or NaN where that is 0."""
    a, b, c = np.gradient(pulled_mm, step_mm, axis=(1, 2, 3))
    determinant = (a * np.cross(b, c, axis=0)).sum(axis=0)
    return np.asarray(1 / np.where(np.abs(determinant) > 1e-6, determinant, np.nan), np.float32)
