"""NIfTI-1 and NIfTI-2 headers: parsed by nibabel, and understood as nifti1.h says.

nibabel is told not to mend a header, as it would do so in silence.
"""

import gzip
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Extensions, Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from comerc.errors import InputError
from comerc.formats import stored
from comerc.formats.stored import RAS_TO_LPS, StoredImage, Voxels
from comerc.space.geometry import SQUARE_WITHIN
from comerc_frozen.stable import Floats

_RAS_INTENT, _LPS_INTENT = 1006, 1007  # "displacement" by the standard, and "vector" as ITK uses it
_NIFTYREG_POSITIONS, _NIFTYREG_DISPLACEMENTS = 0, 1
_SCANNER, _ALIGNED = 1, 2  # a higher code is a template's space
_MM_PER_UNIT = {0: 1.0, 1: 1000.0, 2: 1.0, 3: 0.001}
_AGREE_WITHIN = 1e-3  # of a step: a quaternion in single precision is no better


def read_header(path: Path) -> StoredImage:
    """Everything but the voxels."""
    header, voxels, texts = _parse(path)
    unit_mm = _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7)
    if unit_mm is None:
        raise InputError(f"{path}: its xyzt_units names no unit of length. Save it in millimetres.")
    niftyreg = texts["intent_name"].startswith("NREG_")
    placed_by, to_ras, remarks = _transform(path, header, unit_mm, sform_first=niftyreg)
    to_lps_mm = RAS_TO_LPS @ to_ras[:3] * unit_mm + 0.0
    direction, spacing_mm = stored.split_steps(to_lps_mm[:, :3])
    pixdim_mm = np.abs(header["pixdim"][1:4].astype(np.float64)) * unit_mm
    if np.allclose(pixdim_mm, spacing_mm, rtol=1e-5, atol=0):
        spacing_mm = pixdim_mm  # free of the rounding of a turned matrix
    elif not np.allclose(pixdim_mm, spacing_mm, rtol=_AGREE_WITHIN, atol=0):
        remarks.append(
            f"its sform gives voxels of {_lengths(spacing_mm)} mm and its pixdim of "
            f"{_lengths(pixdim_mm)} mm. The sform was used. Programs built on ITK use pixdim."
        )
    try:
        slope, intercept = header.get_slope_inter()
    except HeaderDataError as error:
        raise InputError(f"{path}: its scl_inter is not a number. Export it again.") from error
    in_mm = voxels.shape[3] > 1 and (niftyreg or header["intent_code"] == _RAS_INTENT)
    return StoredImage(
        voxels=voxels,
        origin_lps_mm=to_lps_mm[:, 3],
        direction=direction,
        spacing_mm=spacing_mm,
        placed_by=placed_by,
        vector_frame=lambda: _vector_frame(path, header, texts["intent_name"], unit_mm),
        holds_positions=niftyreg and header["intent_p1"] == _NIFTYREG_POSITIONS,
        slope=slope or 1.0,
        intercept=intercept or 0.0,
        unit="mm" if in_mm else None,
        header=texts,
        remarks=remarks,
    )


def _lengths(lengths: Floats) -> str:
    return " x ".join(f"{length:.4g}" for length in lengths)


def _size(header: Any) -> tuple[int, ...]:
    rank, *counts = header["dim"].tolist()
    return tuple(counts[: max(rank, 0)])


def _parse(path: Path) -> tuple[Any, Voxels, dict[str, str]]:
    """The header, the place of the voxels, and the header's texts and extensions."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"  # whatever the name says
    with gzip.open(path) if packed else path.open("rb") as stream:
        start = stream.read(Nifti2Header.single_vox_offset)
        kind: Any = Nifti2Header if start[4:8] == b"n+2\0" else Nifti1Header
        first = kind.single_vox_offset
        if len(start) < first or (kind is Nifti1Header and start[344:348] != b"n+1\0"):
            raise InputError(
                f"{path}: it is cut short, or not a NIfTI-1 file or a NIfTI-2 one. "
                "Save it as NIfTI, MHA or NRRD."
            )
        header = kind(start[: kind.sizeof_hdr], check=False)
        offset, extended = float(header["vox_offset"]), start[kind.sizeof_hdr] != 0
        if not offset < stored.MAX_HEADER_BYTES or (extended and offset < kind.sizeof_hdr):
            raise InputError(
                f"{path}: its vox_offset of {offset:g} is not where the voxels can begin. "
                "Export it again."
            )
        skip = int(max(offset, first))  # the standard reads anything less as this
        stream.seek(first)
        extensions = stream.read(skip - first) if extended else b""
    texts = {
        name: header[name].item().partition(b"\0")[0].decode("utf-8", "replace")
        for name in ("descrip", "intent_name")
    }
    return header, _voxels(path, header, skip, packed), texts | _extensions(header, extensions)


def _extensions(header: Any, raw: bytes) -> dict[str, str]:
    """As text. The standard lets a reader pass over those that are malformed."""
    swapped = not np.dtype(header.endianness + "i4").isnative
    try:
        found = Nifti1Extensions.from_fileobj(io.BytesIO(raw), len(raw), swapped)  # type: ignore[no-untyped-call]
    except (HeaderDataError, ValueError):
        return {}
    return {f"extension {n}": one.content.decode("utf-8", "replace") for n, one in enumerate(found)}


def _voxels(path: Path, header: Any, skip: int, packed: bool) -> Voxels:
    size = _size(header)
    if len(size) < 3 or sum(count != 1 for count in size[3:]) > 1:
        raise InputError(
            f"{path}: it has {len(size)} dimensions {size} by its dim, and which are space is "
            "unknown. Save one 3-D image, or a displacement field as a 3-D image of vectors."
        )
    try:
        dtype = header.get_data_dtype()
    except KeyError:
        dtype = np.dtype("V")
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise InputError(
            f"{path}: its datatype {header['datatype']} is not a real number. Save as float."
        )
    return Voxels(
        path=path,
        start=0,
        skip=skip,
        encoding="deflate" if packed else "raw",
        dtype=dtype,
        shape=(*size[:3], math.prod(size[3:])),
        component_axis=3,
    )


def _transform(
    path: Path, header: Any, unit_mm: float, *, sform_first: bool
) -> tuple[str, Floats, list[str]]:
    """The name and matrix of the transform that places the voxels in RAS, and what to say of it.

    Where the two disagree, the choice is that of ITK, on which most registration tools are built,
    or with ``sform_first`` that of NiftyReg.
    """
    has_qform, sform_code = header["qform_code"] > 0, int(header["sform_code"])
    qform, sform = _qform(header) if has_qform else None, header.get_sform()
    if sform_code <= 0:
        if not has_qform:
            raise InputError(
                f"{path}: it has neither a qform nor an sform, so its place in the patient is "
                "unknown. Export it again with its orientation."
            )
        if qform is None:
            raise InputError(
                f"{path}: its qform is no rotation, or its pixdim is not positive. Export it again."
            )
        return "qform", qform, []
    if qform is None:
        return "sform", sform, []
    direction, steps = stored.split_steps(sform[:3, :3])
    apart = np.linalg.norm((sform - qform)[:3], axis=0)
    if (apart <= np.append(_AGREE_WITHIN * steps, 0.01 / unit_mm)).all():
        return "sform", sform, []
    # A qform cannot hold a shear, so beside a sheared sform it is only an approximation.
    sheared = np.abs(direction.T @ direction - np.eye(3)).max() > SQUARE_WITHIN and steps.all()
    use_sform = sform_first or sform_code == _SCANNER or (sform_code == _ALIGNED and sheared)
    corners = np.array(np.meshgrid(*((0, n - 1) for n in _size(header)[:3]), [1])).reshape(4, 8)
    farthest_mm = np.linalg.norm((sform - qform) @ corners, axis=0).max() * unit_mm
    used = "sform" if use_sform else "qform"
    remark = (
        f"its qform and sform put its voxels up to {farthest_mm:.3g} mm apart, and programs differ "
        f"in which they use. The {used} was used. If the other is right, save the file with that "
        "one in both."
    )
    return used, sform if use_sform else qform, [remark]


def _qform(header: Any) -> Floats | None:
    """None if it is not valid."""
    mended = header.copy()
    mended["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # the standard reads 0 as 1
    try:
        qform: Floats = mended.get_qform()
    except (HeaderDataError, ValueError):
        return None
    return qform if np.isfinite(qform).all() and (header["pixdim"][1:4] > 0).all() else None


def _vector_frame(path: Path, header: Any, intent_name: str, unit_mm: float) -> Floats:
    size, intent = _size(header), int(header["intent_code"])
    if size[3:5] != (1, 3) or intent not in (_RAS_INTENT, _LPS_INTENT):
        raise InputError(
            f"{path}: its size is {size} with intent code {intent}, which does not say whether "
            "its vectors are LPS or RAS. If they are in voxels, give --field-units voxels. If in "
            "mm, save it as a 5-D vector image (intent 1007 for LPS, 1006 for RAS)."
        )
    if unit_mm != 1:
        raise InputError(f"{path}: its xyzt_units is not mm. Save the field in millimetres.")
    if intent_name == "Mapping":
        raise InputError(
            f"{path}: by its intent_name it holds positions, as SPM's deformations do. "
            "Subtract each voxel's own position, and save it with intent 1006."
        )
    if not intent_name.startswith("NREG_"):
        return np.eye(3) if intent == _LPS_INTENT else RAS_TO_LPS
    dense = header["intent_p1"] in (_NIFTYREG_POSITIONS, _NIFTYREG_DISPLACEMENTS)
    if intent_name != "NREG_TRANS" or not dense:
        raise InputError(
            f"{path}: it is a NiftyReg spline or velocity grid, not a displacement field. "
            "Convert it with reg_transform -disp."
        )
    return RAS_TO_LPS
