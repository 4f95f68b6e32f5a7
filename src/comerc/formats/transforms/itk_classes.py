"""ITK's transform classes, its older ones and Slicer's inverse ones included, as steps."""

import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.formats.reading import MAX_FIELD_NODES, check_size, provenance_of
from comerc.formats.transforms.stored import (
    StoredTransform,
    check_count,
    grid_size,
    lacks,
    spline_from,
)
from comerc.space.chains import Inverse, Step
from comerc.space.displacement import DisplacementField
from comerc.space.geometry import Geometry, homogeneous
from comerc.space.registration import check_matrix, field_on
from comerc.space.simpleitk import SitkTransform, itk_lock, sitk
from comerc.space.splines import Spline
from comerc.space.volume import Provenance
from comerc_frozen.stable import Floats

# A linear class, and SimpleITK's class that has the same parameters.
_LINEAR = {
    "IdentityTransform": "sitkIdentity",
    "TranslationTransform": "sitkTranslation",
    "ScaleTransform": "sitkScale",
    "ScaleLogarithmicTransform": "sitkScaleLogarithmic",
    "Euler3DTransform": "sitkEuler",
    "CenteredEuler3DTransform": "sitkEuler",
    "QuaternionRigidTransform": "sitkQuaternionRigid",
    "VersorTransform": "sitkVersor",
    "VersorRigid3DTransform": "sitkVersorRigid",
    "Similarity3DTransform": "sitkSimilarity",
    "ScaleVersor3DTransform": "sitkScaleVersor",
    "ScaleSkewVersor3DTransform": "sitkScaleSkewVersor",
    "ComposeScaleSkewVersor3DTransform": "sitkComposeScaleSkewVersor",
    "AffineTransform": "sitkAffine",
    "CenteredAffineTransform": "sitkAffine",
    "FixedCenterOfRotationAffineTransform": "sitkAffine",
    "MatrixOffsetTransformBase": "sitkAffine",
    "Rigid3DTransform": "sitkAffine",
    "ScalableAffineTransform": "sitkAffine",
}
_SPLINES = ("BSplineTransform", "BSplineDeformableTransform")
_FIELDS = (
    "DisplacementFieldTransform",
    "BSplineSmoothingOnUpdateDisplacementFieldTransform",
    "GaussianSmoothingOnUpdateDisplacementFieldTransform",
)
_TYPE = re.compile(r"(Inverse)?([A-Za-z0-9]+)_(?:double|float)_(\d+)_(\d+)(?:_(\d))?")
_GRID_VALUES = 18  # size, origin, spacing and direction; ITK 3.6 wrote no direction


@dataclass(frozen=True, eq=False)
class ItkRecord:
    """One transform in a file. Its arrays tell their ``size`` before they are loaded."""

    type_name: str  # such as AffineTransform_double_3_3
    fixed: Any
    parameters: Any


def from_records(path: Path, records: Sequence[ItkRecord]) -> StoredTransform:
    """Return the steps of a file's transforms.

    A file holds one transform, a composite and its members, or an ITK 3 spline and its bulk
    transform.
    """
    name = str(path)
    composite = bool(records) and records[0].type_name.startswith("CompositeTransform_")
    if composite:
        records = records[1:]
    if not records:
        raise lacks(name, "transform")
    _check_sizes(name, records)
    steps = [_step(name, record) for record in records]
    # A composite's last member acts first.
    ordered = steps[::-1] if composite else _listed(name, records[0], steps)
    stored = _stored(provenance_of(path), ordered)
    return replace(stored, warnings=_old_spline_warnings(name, records[0], steps[0]))


def _listed(name: str, record: ItkRecord, steps: list[Step]) -> list[Step]:
    """Return the one step of a file that has no composite.

    ITK 3 wrote a spline's bulk transform after it, and meant y = bulk(x) + u(x).
    """
    if len(steps) == 1:
        return steps
    first, bulk = steps[:2]
    spline = first.step if isinstance(first, Inverse) else first
    old_pair = len(steps) == 2 and "BSplineDeformable" in record.type_name
    if old_pair and isinstance(spline, Spline) and isinstance(bulk, np.ndarray):
        spline = replace(spline, base=bulk)
        return [Inverse(spline) if isinstance(first, Inverse) else spline]
    raise refusal(
        "itk_transforms_uncombined",
        "{file}: it lists {transforms} transforms and no CompositeTransform to say how they "
        "combine. Save them as a composite, or one to a file and give those as a chain.",
        file=name,
        transforms=len(steps),
    )


def _old_spline_warnings(name: str, record: ItkRecord, step: Step) -> tuple[Diagnostic, ...]:
    """Warn of a spline that Plastimatch's export may have placed with its direction transposed."""
    if not (record.type_name.startswith("BSplineDeformable") and isinstance(step, Spline)):
        return ()
    axes = step.knots_to_lps[:3, :3] / np.linalg.norm(step.knots_to_lps[:3, :3], axis=0)
    if np.allclose(axes, axes.T, atol=1e-3):
        return ()
    warning = Diagnostic.of(
        "itk3_spline_turned",
        "{file} is an ITK 3 spline on a turned grid, which Plastimatch 1.9 misplaces on export. "
        "If it came from there, give Plastimatch's own coefficient file or field.",
        file=Path(name).name,
    )
    return (warning,)


@itk_lock()
def from_transform(transform: SitkTransform) -> StoredTransform:
    """Return the steps of a SimpleITK transform. Its digest covers its classes and parameters."""
    name = "the transform"
    digest = hashlib.sha256()
    _check_dimension(name, transform.GetDimension())
    steps: list[Step] = []
    for member in _members(transform):
        fixed = np.array(member.GetFixedParameters(), "<f8")
        parameters = np.array(member.GetParameters(), "<f8")
        for part in (member.GetName().encode(), fixed.data, parameters.data):
            digest.update(part)
        order = f"_{member.GetOrder()}" if isinstance(member, sitk.BSplineTransform) else ""
        record = ItkRecord(f"{member.GetName()}_double_3_3{order}", fixed, parameters)
        steps.append(_matrix(name, member) if member.IsLinear() else _step(name, record))
    return _stored(Provenance(name=name, sha256=digest.hexdigest()), steps)


@itk_lock()
def linear_step(name: str, itk_class: str, fixed: Floats, parameters: Floats) -> Floats:
    """Return the matrix of one of ITK's linear classes. ``fixed`` starts with the centre."""
    transform = sitk.Transform(3, getattr(sitk, _LINEAR[itk_class]))
    centred = itk_class.startswith("Centered")
    count = transform.GetNumberOfParameters() + (3 if centred else 0)
    check_count(name, f"parameters of its {itk_class}", parameters.size, count)
    if centred:  # the centre stands among the parameters, before the translation
        fixed = np.append(parameters[-6:-3], fixed[3:])
        parameters = np.delete(parameters, np.s_[-6:-3])
    fixed_count = transform.GetNumberOfFixedParameters()  # an Euler's fourth is optional
    check_count(name, "fixed parameters", fixed.size, min(fixed_count, 3), fixed_count)
    if not np.isfinite([*fixed, *parameters]).all():
        raise refusal(
            "parameters_not_finite",
            "{file}: some of its parameters are NaN or infinite. Register again.",
            file=name,
        )
    transform.SetFixedParameters([*fixed.tolist(), 0.0][:fixed_count])
    transform.SetParameters(parameters.tolist())
    return _matrix(name, transform)


def _stored(provenance: Provenance, steps: list[Step]) -> StoredTransform:
    """Return the steps under a name for their kind of transform."""
    deformable = [step for step in steps if not isinstance(step, np.ndarray)]
    kind = "ITK composite transform" if deformable else "ITK linear transform"
    if len(deformable) == 1:
        held = deformable[0].step if isinstance(deformable[0], Inverse) else deformable[0]
        kind = "ITK B-spline" if isinstance(held, Spline) else "ITK displacement field"
    return StoredTransform(steps=steps, kind=kind, provenance=provenance)


def _members(transform: SitkTransform) -> list[SitkTransform]:
    """Return the members of a composite, at any depth, in the order in which they act."""
    transform = transform.Downcast()
    if not isinstance(transform, sitk.CompositeTransform):
        return [transform]
    last_first = reversed(range(transform.GetNumberOfTransforms()))
    return [member for index in last_first for member in _members(transform.GetNthTransform(index))]


def _matrix(name: str, transform: SitkTransform) -> Floats:
    origin = (0.0, 0.0, 0.0)
    columns = [transform.TransformVector(axis, origin) for axis in np.eye(3).tolist()]
    return check_matrix(name, homogeneous(np.transpose(columns), transform.TransformPoint(origin)))


def _check_dimension(name: str, *dimensions: int) -> None:
    if set(dimensions) != {3}:
        raise refusal(
            "transform_not_3d",
            "{file}: it is a {dimensions}-D transform. Give a 3-D one.",
            file=name,
            dimensions=dimensions[0],
        )


def _check_sizes(name: str, records: Sequence[ItkRecord]) -> None:
    """Refuse a file whose grids are together past the limit, before any of them is loaded."""
    values = sum(record.parameters.size + record.fixed.size for record in records)
    check_size(name, [max(1, (values - _GRID_VALUES * len(records)) // 3)], MAX_FIELD_NODES)


def _step(name: str, record: ItkRecord) -> Step:
    """Return one transform as a matrix, a field, a spline, or the inverse of a field or spline."""
    parts = _TYPE.fullmatch(record.type_name)
    if not parts or parts[2] not in (*_LINEAR, *_SPLINES, *_FIELDS):
        raise refusal(
            "itk_class_unknown",
            "{file}: its class {itk_class!r} is not one that CoMERC reads. Convert it to a "
            "displacement field in the program that wrote it.",
            file=name,
            itk_class=record.type_name[:80],
        )
    _check_dimension(name, int(parts[3]), int(parts[4]))
    if record.fixed.size > _GRID_VALUES:
        check_count(name, "fixed parameters", record.fixed.size, _GRID_VALUES)
    is_inverse = bool(parts[1])
    itk_class = parts[2]
    fixed = _loaded(record.fixed)
    if itk_class in _LINEAR:
        if record.parameters.size > _GRID_VALUES or is_inverse:
            raise refusal(
                "itk_linear_malformed",
                "{file}: its {itk_class} is not as ITK writes it. Save it again.",
                file=name,
                itk_class=record.type_name,
            )
        parameters = _loaded(record.parameters)
        return linear_step(name, itk_class, fixed, parameters)
    step = _gridded(name, itk_class, fixed, record, order=int(parts[5] or 3))
    return Inverse(step) if is_inverse else step


def _loaded(values: Any) -> Floats:
    return np.array(values, dtype=np.float64).ravel() if values.size else np.empty(0)


def _gridded(
    name: str, itk_class: str, fixed: Floats, record: ItkRecord, order: int
) -> DisplacementField | Spline:
    """Return a field or a spline, whose fixed parameters describe its grid."""
    oldest = [9] if itk_class == "BSplineDeformableTransform" else []
    check_count(name, "fixed parameters", fixed.size, *oldest, _GRID_VALUES)
    size = grid_size(name, fixed[:3])
    origin_mm = fixed[3:6]
    spacing_mm = fixed[6:9]
    direction = fixed[9:] if fixed.size == _GRID_VALUES else np.eye(3)
    check_count(name, "parameters", record.parameters.size, 3 * math.prod(size))
    values_mm = _loaded(record.parameters)
    if itk_class in _SPLINES:
        return spline_from(
            name,
            values_mm,
            size=size,
            origin_lps_mm=origin_mm,
            spacing_mm=spacing_mm,
            direction=direction,
            order=order,
        )
    geometry = Geometry.from_stored(
        name,
        origin_lps_mm=origin_mm,
        direction=direction,
        spacing_mm=spacing_mm.tolist(),
        size=size,
        may_align=False,
    )
    return field_on(geometry, geometry.from_stored_order(values_mm.reshape(*size[::-1], 3)))
