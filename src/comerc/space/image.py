"""An image in memory, for callers who hold arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from comerc.errors import refusal
from comerc.space.geometry import Geometry
from comerc.space.simpleitk import SitkImage, itk_lock, sitk
from comerc_frozen.stable import Floats


@dataclass(frozen=True, eq=False)
class Image:
    """An array and its place in the patient, in SimpleITK's conventions.

    Positions are in millimetres towards the patient's left, back and head (LPS), as in DICOM.

    Parameters
    ----------
    array_zyx : array of real numbers or booleans
        The voxels, indexed [slice, row, column]. A displacement field has a fourth axis, which
        holds the x, y and z components in mm. The array is not copied.
    spacing_xyz_mm : three numbers
        The distance from column to column, from row to row and from slice to slice.
    origin_lps_mm : three numbers, optional
        The position of the centre of voxel [0, 0, 0].
    direction : nine numbers, optional
        A 3 x 3 matrix, row by row. Its columns are the directions in which the column, row and
        slice numbers rise. The default is the identity.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape. It is raised when the image is first used,
        by ``to_sitk`` or by the function that the image is given to.

    Examples
    --------
    >>> import numpy as np
    >>> import comerc
    >>> dose = comerc.Image(np.full((10, 20, 30), 2.0), spacing_xyz_mm=(2.5, 2.5, 3.0))
    >>> dose.to_sitk().GetSize()
    (30, 20, 10)
    >>> comerc.Image.from_sitk(dose.to_sitk()).spacing_xyz_mm
    (2.5, 2.5, 3.0)
    """

    array_zyx: NDArray[Any]
    spacing_xyz_mm: Sequence[float]
    origin_lps_mm: Sequence[float] = (0.0, 0.0, 0.0)
    direction: Sequence[float] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)

    @classmethod
    def from_sitk(cls, image: SitkImage) -> Self:
        """Copy a SimpleITK image.

        Parameters
        ----------
        image : SimpleITK.Image
            A scalar image, or a displacement field as an image of vectors.

        Returns
        -------
        Image
            The same voxels in the same place.

        Raises
        ------
        InputError
            If ``image`` is not a SimpleITK image that holds an array.
        """
        try:
            placement = (image.GetSpacing(), image.GetOrigin(), image.GetDirection())
            with itk_lock():
                array_zyx = sitk.GetArrayFromImage(image)
        except (AttributeError, KeyError, RuntimeError, TypeError) as error:
            raise refusal(
                "not_a_sitk_image",
                "Image.from_sitk was given a {type_name} that holds no voxels. Give a SimpleITK "
                "image of numbers or vectors, such as SimpleITK.ReadImage returns.",
                type_name=type(image).__name__,
            ) from error
        return cls(array_zyx, *placement)

    def to_sitk(self) -> SitkImage:
        """Copy the image into a SimpleITK image.

        Returns
        -------
        SimpleITK.Image
            The same voxels in the same place. True and false become 1 and 0.

        Raises
        ------
        InputError
            If the array or its geometry is not one that SimpleITK can hold.
        """
        name = "the image"
        array_zyx = checked_array(self, name)
        if array_zyx.dtype == np.bool_:
            array_zyx = array_zyx.astype(np.uint8)
        try:
            with itk_lock():
                image = sitk.GetImageFromArray(array_zyx, isVector=array_zyx.ndim == 4)
                spacing_mm, origin_mm, direction = checked_header(self, name, image.GetDimension())
                image.SetSpacing(spacing_mm.tolist())
                image.SetOrigin(origin_mm.tolist())
                image.SetDirection(direction.tolist())
        except (RuntimeError, TypeError, ValueError) as error:
            raise refusal(
                "image_not_for_sitk",
                "SimpleITK cannot hold this image, whose array is {dtype} of shape {shape}. Give a "
                "3-D array of integers or of 32-bit or 64-bit floats, a spacing above zero and an "
                "invertible direction.",
                dtype=str(array_zyx.dtype),
                shape=str(array_zyx.shape),
            ) from error
        return image


def checked_array(image: Image, name: str) -> NDArray[Any]:
    """Return the image's voxels as an array, or refuse what NumPy cannot make one of."""
    try:
        return np.asarray(image.array_zyx)
    except (RuntimeError, TypeError, ValueError) as error:
        raise refusal(
            "image_not_an_array",
            "{file}: its array_zyx is not an array ({cause}). Give a NumPy array.",
            file=name,
            cause=error,
        ) from error


def checked_header(image: Image, name: str, dimensions: int = 3) -> tuple[Floats, Floats, Floats]:
    """Return the image's spacing, origin and direction as flat arrays of the right lengths."""
    return (
        _numbers(name, "spacing_xyz_mm", image.spacing_xyz_mm, dimensions),
        _numbers(name, "origin_lps_mm", image.origin_lps_mm, dimensions),
        _numbers(name, "direction", image.direction, dimensions**2),
    )


def _numbers(name: str, argument: str, given: Any, count: int) -> Floats:
    try:
        is_complex = np.iscomplexobj(given)
        numbers = np.empty(0) if is_complex else np.ravel(given).astype(np.float64)
    except (OverflowError, TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.size != count or not np.isfinite(numbers).all():
        raise refusal(
            "image_header_argument",
            "{file}: its {argument} is {given}. Give {count} finite numbers.",
            file=name,
            argument=argument,
            given=repr(given)[:80],
            count=count,
        )
    return numbers


def image_on(geometry: Geometry, values: NDArray[Any]) -> Image:
    """Return the flattened values of an even grid as an image, oriented as the grid's file was."""
    origin_lps_mm, direction, spacing_mm = geometry.stored_header()
    return Image(
        geometry.to_stored_order(values.reshape(geometry.grid.shape)),
        tuple(spacing_mm.tolist()),
        tuple(origin_lps_mm.tolist()),
        tuple(direction.ravel().tolist()),
    )
