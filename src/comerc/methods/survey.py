"""The survey of what a deformation does to each dose voxel, and the checks that follow from it.

Every method fills in one ``JacobianSurvey`` and has it judged by ``check_survey``. They measure it
in two ways, and cannot share one. The sampled method reads the Jacobian in the field's cell under
each voxel's centre, after inverting a pull, and its released certificates hold those numbers. The
geometric method must not invert, so ``overlap_survey`` reads every cell that a voxel meets.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from comerc.case import checks
from comerc.case.checks import CheckResults
from comerc.case.load import RemapCase
from comerc_frozen.stable import Bools, Floats

Reals: TypeAlias = NDArray[np.floating[Any]]  # in single or double precision


@dataclass(frozen=True, kw_only=True, eq=False)
class JacobianSurvey:
    """What the deformation does at each dose voxel, as flat arrays.

    Attributes:
        beyond: Whether the voxel lies outside the field's grid.
        undefined: Whether the field is undefined there.
        jacobian_low: The lowest Jacobian determinant of the push. Where a pull folds there is no
            push, and it is the pull's own. It is NaN for a voxel that the survey did not meet.
        jacobian_high: The highest, in the same way.
    """

    beyond: Bools
    undefined: Bools
    jacobian_low: Reals
    jacobian_high: Reals

    def jacobians_in(self, dose_voxels: Bools) -> tuple[Reals, Reals]:
        """Return the lowest and highest Jacobians that were found in these voxels."""
        met = dose_voxels & np.isfinite(self.jacobian_low)
        return self.jacobian_low[met], self.jacobian_high[met]


def survey_matrix(matrix: Floats, voxels: int) -> JacobianSurvey:
    """Return the survey of an affine map, which is defined everywhere and has one Jacobian."""
    nowhere = np.zeros(voxels, dtype=np.bool_)
    jacobian = np.broadcast_to(np.linalg.det(matrix), voxels)
    return JacobianSurvey(
        beyond=nowhere, undefined=nowhere, jacobian_low=jacobian, jacobian_high=jacobian
    )


def jacobians_of_push(pull_low: Floats, pull_high: Floats) -> tuple[Floats, Floats]:
    """Turn ranges of a pull's Jacobian into the push's. Where the pull folds, keep its own."""
    unfolded = pull_low > 0
    with np.errstate(divide="ignore"):
        push_low = np.where(unfolded, 1 / pull_high, pull_low)
        push_high = np.where(unfolded, 1 / pull_low, pull_high)
    return push_low, push_high


def check_survey(case: RemapCase, survey: JacobianSurvey, findings: CheckResults) -> float:
    """Check the field's coverage and the change of volume. Return the least Jacobian in tissue.

    Folds are left to the caller, since the methods allow different amounts of them.

    Raises:
        InputError: The field is undefined in tissue, or misses nearly all of the dose.
    """
    source_voxels = case.source_voxels
    if registration := case.inputs.registration:
        name = registration.provenance.name
        checks.check_field_coverage(name, survey.beyond, survey.undefined, source_voxels, findings)
    lows, highs = survey.jacobians_in(source_voxels.tissue & ~survey.undefined)
    if not lows.size:
        lows, highs = survey.jacobians_in(~survey.undefined)
    low, high = (float(lows.min()), float(highs.max())) if lows.size else (1.0, 1.0)
    findings.measured["jacobian"] = {"min": low, "max": high}
    if low > 0:
        checks.check_volume_change(low, high, findings)
    return low
