"""Mass-weighted structure-dose summaries (section S13). They are not volume-based DVH points."""

import numpy as np

from comerc_frozen.endpoints import EmptyMaskError
from comerc_frozen.stable import Floats, ordered_sum


def _occupied(dose_gy: Floats, structure_mass_g: Floats) -> tuple[Floats, Floats]:
    cells = structure_mass_g > 0
    if not cells.any():
        raise EmptyMaskError("structure")
    return dose_gy[cells], structure_mass_g[cells]


def mean_dose_gy(dose_gy: Floats, structure_mass_g: Floats) -> float:
    """The cells' doses, weighted by the structure's mass in each."""
    doses_gy, masses_g = _occupied(dose_gy, structure_mass_g)
    return ordered_sum(doses_gy * masses_g) / ordered_sum(masses_g)


def dose_to_hottest_gy(dose_gy: Floats, structure_mass_g: Floats, share: float) -> float:
    """The highest dose that at least ``share`` of the structure's mass receives (0.95 for D95)."""
    doses_gy, masses_g = _occupied(dose_gy, structure_mass_g)
    hottest_first = np.argsort(-doses_gy, kind="stable")
    running_g = np.cumsum(masses_g[hottest_first])
    return float(doses_gy[hottest_first[np.searchsorted(running_g, share * running_g[-1])]])
