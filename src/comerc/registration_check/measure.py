"""Check one case's registration against its two CTs, and say what that shows."""

from dataclasses import replace
from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from comerc.case.hounsfield import is_ct
from comerc.case.inputs import Inputs
from comerc.case.load import RemapCase
from comerc.diagnostics import Diagnostic
from comerc.registration_check.contours import compare_structures
from comerc.registration_check.overlay import Overlay, overlay_of
from comerc.registration_check.residuals import MIN_CONTRAST_HU, BlockResiduals, block_residuals
from comerc.registration_check.result import (
    NO_IMAGE_HU,
    NO_REGISTRATION,
    RegistrationCheck,
    RegistrationMaps,
)
from comerc.registration_check.sampling import Singles, bin_means
from comerc.registration_check.verdict import BEYOND_VIEW, not_checked, verdict
from comerc.space.chains import TransformChain
from comerc.space.structures import namesakes
from comerc.space.volume import Volume

MIN_RANGE_HU = 500  # of an image that is tried as a CT although nothing says that it is one
MIN_MATCHED_WITH_PADDING = 0.8  # of the blocks with strong contrast

_NO_DOSE = Diagnostic.of("no_dose_in_tissue", "there is no dose in tissue")


def import_libraries_for_check(case: RemapCase) -> None:
    """Import the parts of SciPy that ``check_with_structures`` will use on this case.

    Call this before the check runs beside other work. If two threads import different parts of
    SciPy at once, one can get a half-initialised module and fail with an ImportError.
    """
    inputs = case.inputs
    if isinstance(case.motion.mapping, TransformChain):
        import_module("scipy.ndimage")
    if namesakes((*inputs.compared_structures, *inputs.structures)):
        import_module("scipy.spatial")


def check_with_structures(case: RemapCase) -> RegistrationCheck:
    """Return ``check_registration``'s result, with the comparison of the case's structures."""
    inputs = case.inputs
    check = check_registration(case)
    source_scan = inputs.anatomy.geometry if inputs.anatomy else None
    target_scan = inputs.target.geometry if inputs.target else None
    structures = (*inputs.compared_structures, *inputs.structures)
    compared = compare_structures(case.motion, structures, source_scan, target_scan)
    return replace(check, structures=compared)


def check_registration(case: RemapCase) -> RegistrationCheck:
    """Measure the displacement that the registration leaves between a case's two CTs.

    The result depends on the two CTs, the dose, the prescription and the deformation. It does not
    depend on the method or on the result's grid. It compares no structures.
    """
    inputs = case.inputs
    source = inputs.anatomy
    target = inputs.target
    obstacle = _obstacle(inputs)
    if obstacle or source is None or target is None:
        return not_checked(obstacle) if inputs.registration and obstacle else NO_REGISTRATION
    is_known_ct = target.modality == "CT" or is_ct(target)
    is_one_scan = source.provenance.sha256 == target.provenance.sha256
    if inputs.registration is None and (is_one_scan or not is_known_ct):
        return NO_REGISTRATION
    overlay = overlay_of(case, source, target)
    if overlay is None:
        has_dose = case.source_voxels.dose_gy.any(where=case.source_voxels.tissue)
        return not_checked(BEYOND_VIEW if has_dose else _NO_DOSE)

    voxel_mm = max(scan.geometry.spacing_mm.max() for scan in (source, target))
    must_match = is_known_ct and _shows_anatomy(overlay)
    residuals = block_residuals(overlay, ignore_padding=True)
    check = verdict(residuals, voxel_mm, must_match=must_match)
    has_padding = overlay.target_padding.any() or overlay.carried_padding.any()
    if check.status == "not checked" and has_padding:
        # A phantom's background is as even as padding. It is taken for real if its edges match.
        with_padding = block_residuals(overlay, ignore_padding=False)
        if with_padding.measured_share_of_edges >= MIN_MATCHED_WITH_PADDING:
            residuals = with_padding
            check = verdict(residuals, voxel_mm, must_match=False)
    return replace(check, maps=_maps(overlay, residuals))


def _obstacle(inputs: Inputs) -> Diagnostic | None:
    """Return why the inputs hold no two CTs to compare, or None if they do."""
    source = inputs.anatomy
    target = inputs.target
    if source is None:
        return Diagnostic.of("no_source_ct", "the dose's CT was not given with {option.ct}")
    if target is None:
        return Diagnostic.of("no_target_ct", "the target's CT was not given with {option.target}")
    could_be_ct = (
        target.values.ndim == 3
        and target.modality in ("CT", None)
        and target.provenance.sha256 != inputs.dose.provenance.sha256
        and (target.modality == "CT" or _has_range_of_ct(target))
    )
    if not could_be_ct:
        return Diagnostic.of("target_is_no_ct", "{option.target} is not a CT, or shows no anatomy")
    return None


def _has_range_of_ct(image: Volume) -> bool:
    sample = image.values[::4, ::4, ::2]
    sample = sample[np.isfinite(sample)].astype(np.float64)
    return bool(sample.size and np.ptp(sample) >= MIN_RANGE_HU)


def _shows_anatomy(overlay: Overlay) -> bool:
    """Return whether the target has contrast, and places a centimetre apart are alike in it."""
    values_hu = np.where(overlay.target_padding, np.float32(np.nan), overlay.target_hu)
    blurred_hu = bin_means(values_hu, [4, 4, 4])
    steps_hu = np.diff(blurred_hu, axis=0)
    steps_hu = steps_hu[np.isfinite(steps_hu)]
    if not steps_hu.size:
        return False
    # In noise, the steps have nearly twice the variance of the values.
    return bool(np.nanvar(blurred_hu) > max(steps_hu.var() / 1.4, MIN_CONTRAST_HU**2))


def _maps(overlay: Overlay, residuals: BlockResiduals) -> RegistrationMaps:
    coarse = overlay.coarse_geometry
    by_cell_mm = np.full(residuals.cells.grid.shape, np.nan, dtype=np.float32)
    by_cell_mm[tuple(residuals.indices.T)] = residuals.lengths_mm
    voxels_per_cell = round(residuals.cells.spacing_mm[0] / coarse.spacing_mm[0])
    cells = np.ix_(*(np.arange(count) // voxels_per_cell for count in coarse.grid.shape))
    return RegistrationMaps(
        geometry=overlay.geometry,
        target_hu=_as_integers(overlay.target_hu),
        carried_hu=_as_integers(overlay.carried_hu),
        coarse_geometry=coarse,
        residual_mm=by_cell_mm[cells],
        jacobian=overlay.jacobian,
    )


def _as_integers(values_hu: Singles) -> NDArray[np.int16]:
    return np.fmax(np.rint(values_hu), NO_IMAGE_HU).astype(np.int16)
