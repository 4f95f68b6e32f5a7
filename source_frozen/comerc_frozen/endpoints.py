"""The four error endpoints and their masks (sections 2.6 and S5).

A comparison has a direction: one field is the standard and supplies the weights and masks.
"""

import math
from dataclasses import dataclass

import numpy as np

from comerc_frozen.grid import Grid
from comerc_frozen.settings import PerEndpoint, Settings
from comerc_frozen.stable import Bools, Floats, ordered_sum
from comerc_frozen.transport import Field


class EmptyMaskError(ValueError):
    """An endpoint has no cell to measure, even after its fallback. That is not an error of zero."""

    def __init__(self, mask: str) -> None:
        super().__init__(mask)
        self.mask = mask

    def __str__(self) -> str:
        return f"the {self.mask} mask holds no target cell"


@dataclass(frozen=True, kw_only=True, eq=False)
class Standard:
    """A field with the masks that it supplies, flattened like the field."""

    field: Field
    eligible: Bools
    high_gradient: Bools
    density_gradient: Bools
    high_gradient_fallback: bool
    density_gradient_fallback: bool

    def errors_gy(self, other: Field) -> PerEndpoint:
        """Three mass-weighted RMSEs and the largest absolute difference among eligible cells."""
        difference_gy = other.dose_gy - self.field.dose_gy

        def rmse_gy(mask: Bools) -> float:
            weights_g, gaps_gy = self.field.mass_g[mask], difference_gy[mask]
            return math.sqrt(ordered_sum(weights_g * (gaps_gy * gaps_gy)) / ordered_sum(weights_g))

        return PerEndpoint(
            global_rmse=rmse_gy(self.eligible),
            high_gradient_rmse=rmse_gy(self.high_gradient),
            density_gradient_rmse=rmse_gy(self.density_gradient),
            max_abs=float(np.abs(difference_gy[self.eligible]).max()),
        )


def eligible_cells(field: Field, settings: Settings) -> Bools:
    """Cells with more than a small share of the heaviest cell's mass."""
    eligible: Bools = field.mass_g > settings.eligible_share_of_max_mass * field.mass_g.max()
    return eligible


def _upper_quartile(values: Floats, among: Bools, mask: str) -> Bools:
    """Cells at or above the 75th percentile, ties included."""
    ordered = np.sort(values[among])
    if not ordered.size:
        raise EmptyMaskError(mask)
    # The least value that reaches the linearly interpolated percentile.
    quartile: Bools = among & (values >= ordered[math.ceil(0.75 * (ordered.size - 1))])
    return quartile


def as_standard(field: Field, grid: Grid, settings: Settings) -> Standard:
    """Build the three masks from a field on its grid."""
    eligible = eligible_cells(field, settings)
    if not eligible.any():
        raise EmptyMaskError("eligible")

    dose_gy, prescription_gy = field.dose_gy, settings.prescription_gy
    slope = grid.gradient_magnitude(dose_gy)
    steep = (
        eligible
        & (dose_gy >= settings.high_gradient_min_dose_share * prescription_gy)
        & (slope >= settings.high_gradient_share_per_mm * prescription_gy)
    )
    few_steep = bool(np.count_nonzero(steep) < settings.min_mask_cells)
    if few_steep:
        irradiated = eligible & (dose_gy >= settings.fallback_min_dose_share * prescription_gy)
        steep = _upper_quartile(slope, irradiated, "high-gradient")

    slope = grid.gradient_magnitude(field.mass_g / grid.volumes_cm3())
    interface = eligible & (slope >= settings.density_gradient_g_cm3_per_mm)
    few_interface = bool(np.count_nonzero(interface) < settings.min_mask_cells)
    if few_interface:
        interface = _upper_quartile(slope, eligible, "density-gradient")

    return Standard(
        field=field,
        eligible=eligible,
        high_gradient=steep,
        density_gradient=interface,
        high_gradient_fallback=few_steep,
        density_gradient_fallback=few_interface,
    )
