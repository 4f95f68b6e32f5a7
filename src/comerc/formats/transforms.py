"""ITK's transforms."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import SimpleITK as sitk  # noqa: N813

from comerc.errors import InputError
from comerc.formats import images
from comerc.formats.reading import MAX_FIELD_NODES, check_size, provenance_of, reading
from comerc.space.displacement import PushField, apply_affine, between
from comerc.space.geometry import homogeneous, inverse
from comerc.space.registration import Direction, Registration, field_mapping
from comerc.space.volume import Provenance
from comerc_frozen.seeds import cell_shifts
from comerc_frozen.stable import Floats

SPLINE_NODE_BUDGET = 4_000_000
SPLINE_NODES_PER_KNOT = 16
SPLINE_PROBES = 2000


def check_matrix(name: Path | str, matrix: Floats) -> Floats:
    """Refuse a matrix that is not an invertible affine map."""
    finite = np.isfinite(matrix).all() and np.allclose(matrix[3], (0, 0, 0, 1))
    if not finite or abs(np.linalg.det(matrix)) < 1e-6:
        raise InputError(
            f"{name}: its matrix {matrix.round(4).tolist()} is not an invertible affine map. "
            "Export the registration again."
        )
    return matrix


def read_transform(path: Path, direction: Direction) -> Registration:
    """An ITK transform file: .tfm, .txt, .mat, .h5 or .hdf5."""
    with reading(path, "a displacement field (MHA, NRRD, NIfTI) or an ITK transform"):
        _check_transform_text(path)
        return from_transform(sitk.ReadTransform(str(path)), provenance_of(path), direction)


def _check_transform_text(path: Path) -> None:
    with path.open("rb") as stream:
        start = stream.read(4096)
        if b"(Transform " in start:
            raise InputError(
                f"{path}: it is an elastix parameter file. Write the displacement field with "
                "transformix -def all, and give that."
            )
        if not start.startswith(b"#Insight"):
            return
        stream.seek(0)
        gridded, owed = False, 0
        for line in map(bytes.lstrip, stream):
            if line.startswith(b"Transform:") and b"Composite" not in line:
                gridded, owed = bool(re.search(rb"BSpline|Field", line)), owed + 2
            owed -= line.startswith((b"Parameters:", b"FixedParameters:"))
            if gridded and line.startswith(b"FixedParameters:"):
                check_size(str(path), [int(float(n)) for n in line.split()[1:4]], MAX_FIELD_NODES)
    if owed > 0:  # ITK would read that transform as the identity
        raise InputError(
            f"{path}: it is cut short: a transform lacks its Parameters or FixedParameters. "
            "Copy or export it again."
        )


def from_transform(
    transform: sitk.Transform, provenance: Provenance, direction: Direction
) -> Registration:
    """Any number of linear transforms around at most one B-spline or displacement field."""
    name = provenance.name
    if transform.GetDimension() != 3:
        raise InputError(f"{name}: it is a 2-D transform. Give a 3-D one.")
    steps = transform_steps(transform)
    bent = [index for index, step in enumerate(steps) if not step.IsLinear()]
    linear = Registration(
        mapping=np.eye(4), direction=direction, provenance=provenance, kind="ITK linear transform"
    )
    if not bent:
        return replace(linear, mapping=_matrix(name, steps))
    step, error_mm = steps[bent[0]], None
    if len(bent) == 1 and isinstance(step, sitk.BSplineTransform):
        kind, (field, error_mm) = "ITK B-spline", _sample_spline(name, step)
    elif len(bent) == 1 and isinstance(step, sitk.DisplacementFieldTransform):
        image = step.GetDisplacementField()
        volume = images.from_memory(image, name, limit=MAX_FIELD_NODES, vector=True)
        kind, field = "ITK displacement field", field_mapping(volume)
    else:
        raise InputError(
            f"{name}: it chains {', '.join(steps[index].GetName() for index in bent)}, and only "
            "one B-spline or displacement field can be used. Convert it to a displacement field."
        )
    mapping = between(_matrix(name, steps[: bent[0]]), field, _matrix(name, steps[bent[0] + 1 :]))
    return replace(linear, mapping=mapping, kind=kind, spline_error_mm=error_mm)


def transform_steps(transform: sitk.Transform) -> list[sitk.Transform]:
    """In the order of application. ITK applies a composite's last transform first."""
    transform = transform.Downcast()
    if not isinstance(transform, sitk.CompositeTransform):
        return [transform]
    last_first = reversed(range(transform.GetNumberOfTransforms()))
    return [
        step for index in last_first for step in transform_steps(transform.GetNthTransform(index))
    ]


def _matrix(name: str, steps: list[sitk.Transform]) -> Floats:
    matrix = np.eye(4)
    for step in steps:
        offset_mm = step.TransformPoint((0.0, 0.0, 0.0))
        columns = [step.TransformVector(axis, (0.0, 0.0, 0.0)) for axis in np.eye(3).tolist()]
        matrix = homogeneous(np.transpose(columns), offset_mm) @ matrix
    return check_matrix(name, matrix)


def _sample_spline(name: str, spline: sitk.BSplineTransform) -> tuple[PushField, float]:
    """A field over the spline's domain, and its largest error at seeded points between nodes.

    ITK reports no motion outside the domain, so no node may lie there.
    """
    mesh = np.array(spline.GetTransformDomainMeshSize())
    per_knot = int(np.clip(math.cbrt(SPLINE_NODE_BUDGET / mesh.prod()), 2, SPLINE_NODES_PER_KNOT))
    size = mesh * per_knot + 1
    check_size(name, size.tolist(), MAX_FIELD_NODES)
    inset_mm = 1e-6
    direction = np.reshape(spline.GetTransformDomainDirection(), (3, 3))
    extent_mm = np.array(spline.GetTransformDomainPhysicalDimensions()) - 2 * inset_mm
    image = sitk.TransformToDisplacementField(
        spline,
        sitk.sitkVectorFloat64,
        size.tolist(),
        (spline.GetTransformDomainOrigin() + direction @ np.full(3, inset_mm)).tolist(),
        (extent_mm / (size - 1)).tolist(),
        direction.ravel().tolist(),
    )
    field = field_mapping(images.from_memory(image, name, limit=MAX_FIELD_NODES, vector=True))
    last_node = np.array(field.displacement_mm.shape[1:])[:, None] - 1
    probes_mm = apply_affine(
        inverse(field.to_node), cell_shifts("spline", SPLINE_PROBES) * last_node
    )
    exact_mm = np.transpose([spline.TransformPoint(point) for point in probes_mm.T.tolist()])
    errors_mm = np.linalg.norm(field(probes_mm) - exact_mm, axis=0)
    return field, float(errors_mm[np.isfinite(errors_mm)].max(initial=0.0))
