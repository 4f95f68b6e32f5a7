"""The constants of the method. The defaults are the study's (sections 2.3 to 2.7, Table S2)."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple, Self


class PerEndpoint(NamedTuple):
    """One value for each of the four endpoints."""

    global_rmse: float
    high_gradient_rmse: float
    density_gradient_rmse: float
    max_abs: float

    def times(self, factor: float) -> "PerEndpoint":
        """Every value multiplied by the factor."""
        return PerEndpoint(*(value * factor for value in self))


ENDPOINTS = PerEndpoint._fields


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything, besides the case and its seed, on which a field, score or decision depends."""

    prescription_gy: float = 60.0
    miscoverage: Fraction = Fraction(1, 20)

    # Level L uses L**3 points a cell. A candidate level is compared with the level before it.
    probe_level: int = 4
    levels: tuple[int, ...] = (8, 16)

    floors_gy: PerEndpoint = PerEndpoint(0.002, 0.004, 0.002, 0.020)
    tolerances_gy: PerEndpoint = PerEndpoint(0.250, 0.500, 0.250, 1.500)

    eligible_share_of_max_mass: float = 0.005
    high_gradient_min_dose_share: float = 0.10
    high_gradient_share_per_mm: float = 0.006
    fallback_min_dose_share: float = 0.05
    density_gradient_g_cm3_per_mm: float = 0.045
    min_mask_cells: int = 4

    # Points a cell in each fine replicate. The coarse field has half; the escalation, twice.
    reference_points: int = 65_536
    reference_replicate_limits_gy: PerEndpoint = PerEndpoint(0.008, 0.016, 0.008, 0.200)
    reference_coarse_limits_gy: PerEndpoint = PerEndpoint(0.015, 0.030, 0.015, 0.300)

    def __post_init__(self) -> None:
        ladder = (0, self.probe_level, *self.levels)
        if not self.levels or any(low >= high for low, high in pairwise(ladder)):
            raise ValueError(f"the probe and candidate levels must rise from 1 up: {ladder[1:]}")
        if not (isinstance(self.miscoverage, Fraction) and 0 < self.miscoverage < 1):
            raise ValueError(f"the miscoverage must be a Fraction in (0, 1): {self.miscoverage!r}")
        if self.min_mask_cells < 1:
            raise ValueError(f"a mask must hold at least one cell: {self.min_mask_cells}")
        doses_gy = (self.prescription_gy, *self.floors_gy, *self.tolerances_gy)
        if not all(0 < dose_gy < math.inf for dose_gy in doses_gy):
            raise ValueError("the prescription, floors and tolerances must be positive and finite")
        if self.reference_points < 2 or self.reference_points % 2:
            raise ValueError(f"the reference points must be even: {self.reference_points}")

    def scaled_to(self, prescription_gy: float) -> Self:
        """The same settings for another prescription: every threshold in Gy scales with it."""
        factor = prescription_gy / self.prescription_gy
        return replace(
            self,
            prescription_gy=prescription_gy,
            floors_gy=self.floors_gy.times(factor),
            tolerances_gy=self.tolerances_gy.times(factor),
            reference_replicate_limits_gy=self.reference_replicate_limits_gy.times(factor),
            reference_coarse_limits_gy=self.reference_coarse_limits_gy.times(factor),
        )
