"""How far a format's header puts a result's voxels from the grid on which they were computed.

MHA and NRRD hold any grid in double precision. NIfTI has 32-bit numbers, and ITK sets its axes at
right angles. An RT Dose has decimals of limited length, and stacks its frames along their normal.
"""

import numpy as np

from comerc.diagnostics import Diagnostic
from comerc.formats.dicom.dose_writer import decimal_strings
from comerc.formats.images import image_bytes
from comerc.formats.reading import temporary_folder
from comerc.space.geometry import (
    POSITION_ROUNDING_MM,
    Geometry,
    farthest_shift_mm,
    homogeneous,
    inputs_as_stated,
)
from comerc.space.image import Image
from comerc.space.simpleitk import itk_lock, sitk
from comerc_frozen.stable import Floats


def header_approximations(target: Geometry, file_format: str) -> list[Diagnostic]:
    """Return the approximation of writing this even grid in this format, if there is one."""
    if file_format not in ("nifti", "dicom"):
        return []
    is_dicom = file_format == "dicom"
    geometry = target.right_handed() if is_dicom else target
    origin_lps_mm, direction, spacing_mm = geometry.stored_header()
    readings = (_as_rt_dose if is_dicom else _as_nifti)(origin_lps_mm, direction, spacing_mm)
    meant = homogeneous(direction * spacing_mm, origin_lps_mm)
    size = [geometry.grid.shape[axis] for axis in np.argsort(geometry.stored_axes)]
    shift_mm = max(farthest_shift_mm(meant, found, size) for found in readings)
    if shift_mm <= POSITION_ROUNDING_MM:
        return []
    approximation = Diagnostic.of(
        "written_header_inexact",
        "The {format} header that was written moves the result's voxels by up to {shift_mm:.2g} "
        "mm, which {option.format:mha} avoids.",
        format="RT Dose" if is_dicom else "NIfTI",
        shift_mm=shift_mm,
    )
    return [approximation]


@itk_lock()
def _as_nifti(origin_lps_mm: Floats, direction: Floats, spacing_mm: Floats) -> list[Floats]:
    """Return the matrix from index to LPS as the sform gives it, and as ITK reads it."""
    from comerc.formats.nifti import read_header

    placement = (spacing_mm.tolist(), origin_lps_mm.tolist(), direction.ravel().tolist())
    content = image_bytes(Image(np.zeros((2, 2, 2), np.uint8), *placement), "nifti")
    with temporary_folder() as folder, inputs_as_stated():
        path = folder / "probe.nii.gz"
        path.write_bytes(content)
        stored = read_header(path)
        by_itk = sitk.ReadImage(str(path))
    itk_steps_mm = np.reshape(by_itk.GetDirection(), (3, 3)) * by_itk.GetSpacing()
    return [
        homogeneous(stored.direction * stored.spacing_mm, stored.origin_lps_mm),
        homogeneous(itk_steps_mm, by_itk.GetOrigin()),
    ]


def _as_rt_dose(origin_lps_mm: Floats, direction: Floats, spacing_mm: Floats) -> list[Floats]:
    """Return the matrix from index to LPS that an RT Dose of this grid states."""

    def written(values: Floats) -> Floats:
        return np.array(decimal_strings(values), dtype=np.float64)

    row = written(direction[:, 0])
    column = written(direction[:, 1])
    normal = np.cross(row, column)
    axes = np.column_stack([row, column, normal / np.linalg.norm(normal)])
    return [homogeneous(axes * written(spacing_mm), written(origin_lps_mm))]
