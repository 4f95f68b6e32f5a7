"""Remap a dose held in NumPy arrays: a ball of dose in tissue that is squeezed by a tenth.

Run it as ``python examples/remap_arrays.py [OUT]``. With OUT it also writes the files.
"""

import sys

import numpy as np

import comerc

spacing_xyz_mm, origin_lps_mm = (3.0, 3.0, 4.0), (-34.5, -34.5, -30.0)
z_mm, y_mm, x_mm = np.indices((16, 24, 24), dtype=float)
x_mm, y_mm, z_mm = 3.0 * x_mm - 34.5, 3.0 * y_mm - 34.5, 4.0 * z_mm - 30.0


def image(array_zyx: np.ndarray) -> comerc.Image:
    """The array on this example's grid."""
    return comerc.Image(array_zyx, spacing_xyz_mm, origin_lps_mm)


dose_gy = 2.0 * np.exp(-(x_mm**2 + y_mm**2 + z_mm**2) / (2 * 15.0**2))
density_g_cm3 = np.where(x_mm < 0, 0.3, 1.0)
displacement_mm = np.stack([0 * x_mm, 0 * y_mm, -0.1 * z_mm], axis=-1)

result = comerc.remap(
    image(dose_gy),
    density=image(density_g_cm3),
    push=image(displacement_mm),
    masks={"core": image(dose_gy > 1.0)},
    prescription_gy=2.0,
)

for line in (*result.warnings, *result.reasons):
    print(line)
print(f"{result.action} at level {result.level}, guarantee: {result.guarantee}")
if result.dose_gy and result.mass_g:
    before_mj = (dose_gy * density_g_cm3).sum() * np.prod(spacing_xyz_mm) / 1000
    after_mj = (result.dose_gy.array_zyx * result.mass_g.array_zyx).sum()
    print(f"energy: {before_mj:.6f} mJ before, {after_mj:.6f} mJ after")
if len(sys.argv) > 1:
    result.save(sys.argv[1])
