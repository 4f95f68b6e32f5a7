"""An image in memory, for callers who hold arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import SimpleITK as sitk  # noqa: N813
from numpy.typing import NDArray

from comerc.space.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Image:
    """An array and its place in the patient, in SimpleITK's conventions.

    Attributes:
        array_zyx: Indexed [slice, row, column]. A displacement field has a fourth axis that holds
            the x, y and z components, in mm along the patient's left, back and head (LPS).
        spacing_xyz_mm: From column to column, row to row and slice to slice.
        origin_lps_mm: The centre of voxel [0, 0, 0].
        direction: A 3 x 3 matrix, row by row, whose columns are the directions in LPS along which
            the column, row and slice numbers rise.
    """

    array_zyx: NDArray[Any]
    spacing_xyz_mm: Sequence[float]
    origin_lps_mm: Sequence[float] = (0.0, 0.0, 0.0)
    direction: Sequence[float] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)

    @classmethod
    def from_sitk(cls, image: sitk.Image) -> Self:
        """A copy of a SimpleITK image."""
        array_zyx = sitk.GetArrayFromImage(image)
        return cls(array_zyx, image.GetSpacing(), image.GetOrigin(), image.GetDirection())

    def to_sitk(self) -> sitk.Image:
        """A copy as a SimpleITK image. True and false become 1 and 0."""
        array_zyx = np.asarray(self.array_zyx)
        if array_zyx.dtype == np.bool_:
            array_zyx = array_zyx.astype(np.uint8)
        image = sitk.GetImageFromArray(array_zyx, isVector=array_zyx.ndim == 4)
        image.SetSpacing(np.ravel(self.spacing_xyz_mm).astype(float).tolist())
        image.SetOrigin(np.ravel(self.origin_lps_mm).astype(float).tolist())
        image.SetDirection(np.ravel(self.direction).astype(float).tolist())
        return image


def image_on(geometry: Geometry, values: NDArray[Any]) -> Image:
    """The flattened values of an even grid, in the orientation of the file that it came from."""
    origin_lps_mm, direction, spacing_mm = geometry.stored_header()
    return Image(
        geometry.to_stored_order(values.reshape(geometry.grid.shape)),
        tuple(spacing_mm.tolist()),
        tuple(origin_lps_mm.tolist()),
        tuple(direction.ravel().tolist()),
    )
