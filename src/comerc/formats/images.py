"""MetaImage, NRRD and NIfTI files, and images in memory."""

import hashlib
import math
import os
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from comerc.diagnostics import Diagnostic
from comerc.errors import InputError, refusal
from comerc.formats.reading import (
    check_size,
    no_temporary_room,
    provenance_of,
    reading,
    remarks_on,
    temporary_folder,
)
from comerc.formats.stored import StoredImage, read_voxels
from comerc.space.displacement import apply_affine
from comerc.space.geometry import (
    Geometry,
    homogeneous,
    reads_as_stated,
    squaring_shift_mm,
)
from comerc.space.image import Image, checked_array, checked_header
from comerc.space.simpleitk import SitkImage, itk_lock, sitk
from comerc.space.volume import Provenance, Volume

EXTENSIONS = {"mha": ".mha", "nrrd": ".nrrd", "nifti": ".nii.gz"}
_FORMATS = {
    ".mha": "mha",
    ".mhd": "mha",
    ".nrrd": "nrrd",
    ".nhdr": "nrrd",
    ".nii": "nifti",
    ".nii.gz": "nifti",
}
_MODULES = {"mha": "metaimage", "nrrd": "nrrd", "nifti": "nifti"}
_MODALITIES = ("CT", "MR", "PT", "NM", "US")
_NOTED_SHIFT_MM = 0.1
_MAX_NIFTI_SIDE = 32_767


def format_of(path: Path) -> str | None:
    """Return the image format that a file's extension stands for, or None."""
    for extension, file_format in _FORMATS.items():
        if path.name.lower().endswith(extension):
            return file_format
    return None


def read_image(path: Path, file_format: str, *, limit: int, vector: bool | None) -> Volume:
    """Read an MHA, NRRD or NIfTI file of at most ``limit`` voxels.

    If ``vector`` is true it must be a displacement field, whose components are returned in mm
    along L, P and S. If false it must be a scalar image. If None it may be either.
    """
    with reading(path, f"a 3-D {file_format.upper()} image"):
        stored = _read_header(path, file_format, limit)
        _check_kind(str(path), stored.size, stored.components, vector)
        to_lps_mm = stored.vector_frame() if vector else np.eye(3)
        volume = _load(path, file_format, stored)
    if not vector:
        return replace(volume, values=volume.values[0]) if stored.components == 1 else volume
    values = volume.values
    geometry = volume.geometry
    if np.count_nonzero(to_lps_mm) > 3 or not to_lps_mm.diagonal().all():
        values = apply_affine(homogeneous(to_lps_mm), values.astype(np.float64))
    elif (to_lps_mm.diagonal() != 1).any():
        values = values * to_lps_mm.diagonal()[:, None, None, None]
    if stored.holds_positions:
        values -= apply_affine(geometry.index_to_lps, np.indices(geometry.grid.shape, float))
    return replace(volume, values=values)


def read_components(path: Path, file_format: str, *, limit: int) -> Volume:
    """Read values [component, x, y, z] as stored, however many there are and whatever they mean."""
    with reading(path, f"a 3-D {file_format.upper()} image"):
        return _load(path, file_format, _read_header(path, file_format, limit))


def require_pull_allowed(field: Volume) -> None:
    """Refuse to invert a field that says it carries its image forward, as Slicer's can."""
    stated = field.header.get("displacement field type", "").strip().lower()
    if stated not in ("", "resampling"):
        raise refusal(
            "modeling_field_as_pull",
            "{file}: its displacement field type is {stated!r}. A modeling field carries the "
            "moving image onto the fixed one, so it pushes: give it with {option.push}. "
            "If the dose is on the fixed image, remove that line from the header.",
            file=field.name,
            stated=stated[:40],
        )


def _read_header(path: Path, file_format: str, limit: int) -> StoredImage:
    """Read a file's header, and refuse a size past the limit."""
    # The libraries behind NRRD and NIfTI are slow to import, so only the needed one is imported.
    stored: StoredImage = import_module(f"comerc.formats.{_MODULES[file_format]}").read_header(path)
    check_size(str(path), stored.size, limit)
    check_size(str(path), (*stored.size, stored.components), 3 * limit)
    return stored


def _load(path: Path, file_format: str, stored: StoredImage) -> Volume:
    """Read the voxels that a header describes, as values [component, x, y, z]."""
    geometry = Geometry.from_stored(
        str(path),
        origin_lps_mm=stored.origin_lps_mm,
        direction=stored.direction,
        spacing_mm=stored.spacing_mm.tolist(),
        size=stored.size,
        placed_by=stored.placed_by,
    )
    remarks = list(stored.remarks)
    shift_mm = squaring_shift_mm(stored.direction, stored.spacing_mm, stored.size)
    if shift_mm > _NOTED_SHIFT_MM and not reads_as_stated():
        remarks.append(
            Diagnostic.of(
                "axes_squared",
                "by its {placed_by}, its axes are slightly sheared. They were set at right "
                "angles, which moves its voxels by up to {shift_mm:.2g} mm.",
                placed_by=stored.placed_by,
                shift_mm=shift_mm,
            )
        )
    values, surplus = read_voxels(stored.voxels)
    if surplus:
        _refuse_scrambled(path, stored, surplus)
        remarks.append(
            Diagnostic.of(
                "surplus_values",
                "it holds {surplus:,} more value(s) than its header says. The last were not read. "
                "Check the header's size, type and offset.",
                surplus=surplus,
            )
        )
    if (stored.slope, stored.intercept) != (1, 0):
        if reads_as_stated():  # or 32-bit values would be scaled in their own precision
            values = values.astype(np.float64)
        values = values * stored.slope + stored.intercept
    return Volume(
        values=geometry.from_stored_order(values),
        geometry=geometry,
        provenance=provenance_of(path, list(dict.fromkeys([path, stored.voxels.path]))),
        file_format=file_format,
        modality=_modality(stored.header),
        unit=stored.unit,
        header=stored.header,
        warnings=remarks_on(path, remarks),
    )


def _modality(header: dict[str, str]) -> str | None:
    """Return the modality in MetaImage's own field, or in the DICOM tag that ITK carries over."""
    stated = (header.get("Modality", "").removeprefix("MET_MOD_"), header.get("0008|0060", ""))
    return next((word for word in map(str.strip, stated) if word in _MODALITIES), None)


def from_memory(image: Image | SitkImage, name: str, *, limit: int, vector: bool | None) -> Volume:
    """Check an image that the caller holds, as ``read_image`` checks a file.

    Its digest covers its values and its geometry.
    """
    header = {}
    if isinstance(image, SitkImage):
        header = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}
        _check_kind(name, image.GetSize(), image.GetNumberOfComponentsPerPixel(), vector)
        image = Image.from_sitk(image)
    array = checked_array(image, name)
    if array.dtype.kind not in "biuf":
        raise refusal(
            "values_not_real",
            "{file}: its values are {dtype}. Give real numbers.",
            file=name,
            dtype=str(array.dtype),
        )
    if array.ndim not in (3, 4) or array.shape[3:] not in ((), (3,)):
        raise refusal(
            "array_shape",
            "{file}: its shape is {shape}. Give (slices, rows, columns), "
            "or (slices, rows, columns, 3) for a displacement field.",
            file=name,
            shape=str(array.shape),
        )
    size = array.shape[2::-1]
    _check_kind(name, size, 3 if array.ndim == 4 else 1, vector)
    check_size(name, size, limit)
    spacing_mm, origin_lps_mm, direction = checked_header(image, name)
    geometry = Geometry.from_stored(
        name,
        origin_lps_mm=origin_lps_mm,
        direction=direction,
        spacing_mm=spacing_mm.tolist(),
        size=size,
    )
    digest = hashlib.sha256(f"{array.dtype.str} {array.shape}".encode())
    for part in (*geometry.stored_header(), array):
        digest.update(np.ascontiguousarray(part).data)
    return Volume(
        values=geometry.from_stored_order(array),
        geometry=geometry,
        provenance=Provenance(name=name, sha256=digest.hexdigest()),
        modality=_modality(header),
        header=header,
    )


@itk_lock()
def image_bytes(
    image: Image, file_format: str, *, note: str | None = None, fast: bool = False
) -> bytes:
    """Return the bytes of a compressed file of the image, after checking that they read back.

    ``note`` is a line of ASCII for the header, which ITK carries from one format to another.
    ``fast`` halves the time for an MHA or NRRD file, which grows by a sixth.
    """
    picture = image.to_sitk()
    if file_format == "nifti" and max(picture.GetSize()) > _MAX_NIFTI_SIDE:
        raise refusal(
            "too_long_for_nifti",
            "A NIfTI file cannot have {size} voxels. Use {option.format:mha}.",
            size=str(picture.GetSize()),
        )
    if note:
        picture.SetMetaData("ITK_FileNotes", note)
    with temporary_folder() as folder:
        path = folder / ("image" + EXTENSIONS[file_format])
        try:
            with _itk_warnings_hidden(file_format):
                sitk.WriteImage(picture, str(path), True, 1 if fast else -1)
        except RuntimeError as error:
            raise no_temporary_room("an image could not be written") from error
        if not _holds(path, file_format, picture):  # ITK does not always notice a full disk
            raise no_temporary_room("an image did not read back as it was written")
        return path.read_bytes()


@contextmanager
def image_writers(file_format: str, threads: int) -> Iterator[ThreadPoolExecutor]:
    """Provide threads in which images of one format can be written beside other work.

    If the block fails, only the images that are under way are finished.
    """
    # Two threads that import parts of one library can get a half-initialised module.
    library = "pydicom" if file_format == "dicom" else f"comerc.formats.{_MODULES[file_format]}"
    import_module(library)
    pool = ThreadPoolExecutor(threads)
    # The filters of warnings are one for all threads, so they are held until the last has finished.
    with warnings.catch_warnings():
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def _refuse_scrambled(path: Path, stored: StoredImage, surplus: int) -> None:
    """Refuse surplus values that suggest longer rows or columns than the header says.

    Surplus slices or padding leave the other voxels in place, and are only warned of.
    """
    *faster, slowest = stored.voxels.shape
    count = math.prod(stored.voxels.shape)
    longer_rows = any(size > 1 and surplus % (count // size) == 0 for size in faster)
    if longer_rows and surplus % (count // slowest):
        raise refusal(
            "size_would_scramble",
            "{file}: it holds {found:,} values where its header says {expected:,}, as if its size "
            "were wrong, which would scramble it. Correct the header, or export it again.",
            file=path,
            found=count + surplus,
            expected=count,
        )


def _holds(path: Path, file_format: str, picture: SitkImage) -> bool:
    """Return whether the file holds exactly the image's values, in the image's place."""
    try:
        with reading(path, "an image"):
            stored = _read_header(path, file_format, picture.GetNumberOfPixels())
            values, surplus = read_voxels(stored.voxels)
    except InputError:
        return False
    written = sitk.GetArrayViewFromImage(picture)
    direction = np.reshape(picture.GetDirection(), (3, 3))
    # NIfTI's writer sets the axes at right angles, and ``written_grids`` accounts for that.
    skew = np.abs(direction.T @ direction - np.eye(3)).max() if file_format == "nifti" else 0.0
    steps_mm = direction * picture.GetSpacing()
    allowed_mm = (2e-5 + 2 * skew) * np.array(picture.GetSpacing())
    return (
        np.allclose(stored.origin_lps_mm, picture.GetOrigin(), atol=1e-5)
        and bool((np.abs(stored.direction * stored.spacing_mm - steps_mm) <= allowed_mm).all())
        and (stored.size, values.dtype, surplus) == (picture.GetSize(), written.dtype, 0)
        and np.array_equal(values.reshape(-1).view(np.uint8), written.reshape(-1).view(np.uint8))
    )


def _check_kind(name: str, size: tuple[int, ...], components: int, vector: bool | None) -> None:
    """Refuse an image that is not 3-D, or is a field where a scalar image is wanted or back."""
    if len(size) != 3:
        raise refusal(
            "image_not_3d",
            "{file}: it has {dimensions} dimensions {size}, and which are space is unknown. Save "
            "one 3-D image, or a displacement field as a 3-D image of vectors.",
            file=name,
            dimensions=len(size),
            size=str(size),
        )
    if vector and components != 3:
        raise refusal(
            "image_not_a_field",
            "{file}: it has {components} value(s) a voxel, so it is no displacement field. "
            "Give an image of 3-component vectors in mm.",
            file=name,
            components=components,
        )
    if vector is False and components != 1:
        raise refusal(
            "image_not_scalar",
            "{file}: it has {components} values a voxel where one is needed. "
            "If it is a displacement field, give it with {option.push} or {option.pull}.",
            file=name,
            components=components,
        )


@contextmanager
def _itk_warnings_hidden(file_format: str) -> Iterator[None]:
    """Hide ITK's warning that it squares a NIfTI file's axes, which the guarantee says better."""
    if file_format != "nifti":
        yield
        return
    were_shown = sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        yield
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(were_shown)


@contextmanager
def native_messages_hidden() -> Iterator[None]:
    """Hide what ITK's readers print before they fail, since our refusal says the same once."""
    sys.stderr.flush()
    saved = os.dup(2)
    sink = os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(sink, 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(sink)
