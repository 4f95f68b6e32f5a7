"""Whether a CT holds Hounsfield units, and whether a curve gives them plausible densities."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comerc.errors import InputError
from comerc.formats.density_curve import MAX_DENSITY_G_CM3, DensityCurve
from comerc.space.volume import Volume

OFFSET_HU = 1000  # or 1024: some planning systems and data sets put air at 0
SAMPLE_VOXELS = 30_000
MAX_FALL_G_CM3 = 0.05  # measured curves dip a little between fat and muscle
MAX_BEYOND_CURVE_HU = 1000
_WINDOW_FLOOR_HU = -500  # below this, a phantom's corners may be lung
# Wider than any scanner's curve: (what, HU, lowest and highest g/cm3).
_LANDMARKS = (
    ("air", -1000, 0.0, 0.1),
    ("dense lung", -500, 0.3, 0.7),
    ("water", 0, 0.9, 1.1),
    ("dense bone", 1000, 1.2, 2.2),
)


def is_ct(image: Volume) -> bool:
    """Whether an image's values are Hounsfield units. Where no header tells, air gives it away."""
    if image.values.ndim != 3 or image.modality not in ("CT", None):
        return False
    if _is_offset(_sample(image)):
        return False
    if image.file_format == "dicom":
        return True
    return bool(np.isfinite(image.values).all() and image.values.min() < -500)


def check_ct(ct: Volume, curve: DensityCurve) -> list[str]:
    """Refuse a CT and curve that cannot give densities, and return the doubts about others."""
    if ct.modality not in ("CT", None):
        raise InputError(
            f"{ct.name}: its modality is {ct.modality!r}, so its values are not Hounsfield units. "
            "Give a CT, --density or --uniform-density."
        )
    low, high = float(ct.values.min()), float(ct.values.max())
    if low >= 0 and high <= MAX_DENSITY_G_CM3 and (ct.values % 1).any():
        raise InputError(
            f"{ct.name}: its values, from {low:g} to {high:g}, look like densities and not like "
            "Hounsfield units. Give it with --density."
        )
    sample = _sample(ct)
    offset_ct, warnings = _is_offset(sample), []
    offset_curve = _at(curve, 0) < 0.1 and abs(_at(curve, OFFSET_HU) - 1) < 0.1
    if offset_curve and not offset_ct and _has_air(sample):
        raise InputError(
            f"{curve.provenance.name if curve.provenance else curve.name}: it has air at 0 and "
            f"water near {OFFSET_HU}, but the CT {ct.name} has water at 0 HU. Subtract the "
            "curve's offset, 1000 or 1024, from its first column."
        )
    matched = offset_curve and offset_ct
    if offset_ct and not matched:
        warnings.append(
            f"Much of the CT lies near {OFFSET_HU} HU and is taken for bone. If it holds "
            "Hounsfield units plus 1000 or 1024, subtract that, or give a --density-curve with "
            "the same offset."
        )
    elif not matched and high > low and (low > -100 or _is_only_padded(sample)):
        warnings.append(
            f"The CT has no air: its values run from {low:g} to {high:g}. Check that they are "
            "Hounsfield units, with water at 0."
        )
    corners = ct.values[np.ix_(*[[0, -1]] * 3)]
    if corners.min() > 2000 and low < corners.min():
        warnings.append(
            f"The CT's corners hold {corners.min():g} HU, which looks like padding but is taken "
            "for dense matter. Set the padding to -1000 HU."
        )
    elif _WINDOW_FLOOR_HU < low <= -100 and corners.max() == low < high:
        warnings.append(
            f"The CT's corners hold its lowest value, {low:g} HU, as if it had been cut to a "
            f"display window. Air and lung then have {_at(curve, low):.2g} g/cm3. Give the whole "
            "range of Hounsfield units."
        )
    elif high > curve.hu[-1] + MAX_BEYOND_CURVE_HU:
        warnings.append(
            f"The CT reaches {high:g} HU, but the density curve ends at {curve.hu[-1]:g} HU. "
            f"Metal or padding above that has {curve.g_cm3[-1]:g} g/cm3."
        )
    return [*warnings, *curve.warnings, *_curve_doubts(curve, OFFSET_HU if matched else 0)]


def override_warning(owner: str, overrides: list[str]) -> str:
    """For a structure set whose densities the dose was calculated with, in place of the CT's."""
    return (
        f"{owner} overrides the density of {', '.join(overrides)}, and no override is applied to "
        "the mass. To apply them, give the densities on which the dose was calculated with "
        "--density."
    )


def _at(curve: DensityCurve, hu: float) -> float:
    return float(curve(np.array(hu)))


def _curve_doubts(curve: DensityCurve, offset_hu: int) -> list[str]:
    doubts = [
        f"{found:.3g} g/cm3 at {hu + offset_hu} HU, where {what} has {least:g} to {most:g}"
        for what, hu, least, most in _LANDMARKS
        if not least <= (found := _at(curve, hu + offset_hu)) <= most
    ]
    falls = np.maximum.accumulate(curve.g_cm3) - curve.g_cm3
    if falls.max() > MAX_FALL_G_CM3:
        doubts.append(
            f"a density that falls by {falls.max():.3g} up to {curve.hu[falls.argmax()]:g} HU"
        )
    if not doubts:
        return []
    return [f"The density curve is implausible. It gives {'; '.join(doubts)}. Check its rows."]


def _sample(image: Volume) -> NDArray[Any]:
    step = math.ceil(math.cbrt(image.values.size / SAMPLE_VOXELS))
    return image.values[::step, ::step, ::step]


def _has_air(sample: NDArray[Any]) -> bool:
    """Padding is usually lower still."""
    return bool(((sample > -1100) & (sample < -100)).any())


def _is_only_padded(sample: NDArray[Any]) -> bool:
    """Below the values of fat there is only padding, and the rest is not one material."""
    inside = sample[sample > -1100]
    return not _has_air(sample) and 0 < inside.size < sample.size and bool(np.ptp(inside) > 0)


def _is_offset(sample: NDArray[Any]) -> bool:
    """With an offset, soft tissue lies where only a little of a patient's bone does."""
    dense = sample[(sample > OFFSET_HU - 150) & (sample < OFFSET_HU + 150)]
    if dense.size > 0.25 * np.count_nonzero(sample > -100):
        return True
    # A small body in a wide view: scanned tissue is noisy, but padding, unlike air, is not.
    air = sample[(sample > -1100) & (sample < -100)]
    scanned = not air.size or (np.ptp(air) == 0 and len(set(dense.tolist())) > 20)
    return bool(scanned and dense.size > 0.5 * np.count_nonzero(sample > 200))
