"""elastix's TransformParameters files, each with the chain of initial transforms behind it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.formats.reading import provenance_of, reading
from comerc.formats.transforms.elastix_files import SIGN, ElastixParameters, read_parameters
from comerc.formats.transforms.itk_classes import linear_step
from comerc.formats.transforms.stored import (
    StoredTransform,
    check_count,
    grid_size,
    read_text,
    spline_from,
)
from comerc.space.chains import Step, added
from comerc.space.displacement import DisplacementField
from comerc.space.registration import field_mapping
from comerc.space.splines import Spline
from comerc.space.volume import Volume
from comerc_frozen.stable import Floats

MAX_FILES = 32
_INITIAL_KEYS = ("InitialTransformParameterFileName", "InitialTransformParametersFileName")
_IDENTITY = "1 0 0 0 1 0 0 0 1"
_ITK_CLASSES = {
    "EulerTransform": "Euler3DTransform",
    "SimilarityTransform": "Similarity3DTransform",
    "AffineTransform": "AffineTransform",
    "AffineDTITransform": "AffineTransform",
    "AffineLogTransform": "AffineTransform",
}


def read_elastix(path: Path, text: str, read_field: Callable[[Path], Volume]) -> StoredTransform:
    """Read a parameter file and the initial transforms that it names.

    Each file's map is T(x) = own(initial(x)), or own(x) + initial(x) - x if it says "Add".
    ``read_field`` reads the image that a DeformationFieldTransform names.
    """
    files = _chain(read_parameters(path, text))
    steps: list[Step] = []
    read = [file.path for file in files]
    for file in files:
        _check_frame(file)
        if file.word("Transform") == "DeformationFieldTransform":
            field = read_field(file.named_file("DeformationFieldFileName"))
            read += field.provenance.files
            own: Step = _field(file, field)
        else:
            with reading(file.path, "an elastix transform"):
                own = _spline(file) if "BSpline" in file.word("Transform") else _matrix(file)
        adds = bool(steps) and file.choice("HowToCombineTransforms", "Compose", "Add") == "Add"
        steps = [added(steps, own)] if adds else [*steps, own]
    return StoredTransform(
        steps=steps,
        kind="elastix " + " then ".join(file.word("Transform") for file in files),
        provenance=provenance_of(path, read, ordered=True),
        warnings=tuple(warning for file in files for warning in file.warnings),
        approximations=tuple(found for file in files for found in file.approximations),
    )


def _chain(last: ElastixParameters) -> list[ElastixParameters]:
    """Return the file and its initial transforms, in the order in which they act."""
    files = [last]
    while True:
        file = files[0]
        named = [key for key in _INITIAL_KEYS if file.values.get(key, "").strip('"')]
        if len({file.word(key) for key in named}) > 1:
            raise refusal(
                "elastix_two_initial_transforms",
                "{file}: its {keys:list} differ. Remove one.",
                file=file.path,
                keys=named,
            )
        if not named or file.word(named[0]) == "NoInitialTransform":
            return files
        path = file.named_file(named[0])
        if len(files) == MAX_FILES or any(path.samefile(later.path) for later in files):
            raise refusal(
                "elastix_circular",
                "{file}: its initial transforms run in a circle, or past the limit of {limit} "
                "files. Correct the {key} of {naming_file}.",
                file=last.path,
                limit=MAX_FILES,
                key=named[0],
                naming_file=file.path.name,
            )
        with reading(path, "an elastix transform"):
            text = read_text(path)
            if not SIGN.search(text):
                raise refusal(
                    "elastix_initial_not_parameters",
                    "{file}: it is the initial transform of {naming_file}, but no elastix "
                    "parameter file. Copy it again.",
                    file=path,
                    naming_file=file.path.name,
                )
            files.insert(0, read_parameters(path, text))


def _is_turned(file: ElastixParameters) -> bool:
    """Return whether the fixed image's axes are other than L, P and S."""
    axes = file.numbers("Direction", 9) if "Direction" in file.values else np.eye(3).ravel()
    return not np.allclose(axes, np.eye(3).ravel(), atol=1e-6)


def _check_frame(file: ElastixParameters) -> None:
    """Refuse a transform that does not map 3-D patient coordinates, or is kept elsewhere."""
    known = (*_ITK_CLASSES, "TranslationTransform", "DeformationFieldTransform")
    if file.word("Transform") not in (*known, "BSplineTransform", "RecursiveBSplineTransform"):
        raise file.unsupported("Transform")
    for key in ("ITKTransformParameters", "ITKTransformFixedParameters", "TransformFileName"):
        if key in file.values:
            raise file.unsupported(key)
    for key in ("UseBinaryFormatForTransformationParameters", "UseCyclicTransform"):
        if key in file.values:
            file.choice(key, "false")
    file.word("NumberOfParameters")  # the settings of a registration have a Transform too
    for key in ("FixedImageDimension", "MovingImageDimension"):
        if file.word(key) != "3":
            raise refusal(
                "elastix_not_3d",
                "{file}: its {key} is {value!r}. Give a 3-D transform.",
                file=file.path,
                key=key,
                value=file.word(key),
            )
    if file.choice("UseDirectionCosines", "true", "false") == "true":
        return
    if _is_turned(file):
        raise refusal(
            "elastix_not_patient_coordinates",
            "{file}: its UseDirectionCosines is false and the fixed image's Direction is not the "
            "identity, so it does not map patient coordinates. Please register again with "
            '(UseDirectionCosines "true").',
            file=file.path,
        )
    file.warnings.append(
        Diagnostic.of(
            "elastix_without_direction_cosines",
            "{file} has UseDirectionCosines false. It is right only if the moving image's axes "
            "run along L, P and S; if they do not, register again with "
            '(UseDirectionCosines "true").',
            file=file.path.name,
        )
    )


def _parameters(file: ElastixParameters) -> Floats:
    return file.numbers("TransformParameters", int(file.numbers("NumberOfParameters", 1)[0]))


def _matrix(file: ElastixParameters) -> Floats:
    """Return the 4 x 4 matrix of one of elastix's linear transforms."""
    name = str(file.path)
    kind = file.word("Transform")
    parameters = _parameters(file)
    if kind == "TranslationTransform":
        return linear_step(name, kind, np.empty(0), parameters)
    fixed = file.numbers("CenterOfRotationPoint", 3)
    if kind == "EulerTransform":
        fixed = np.append(fixed, file.choice("ComputeZYX", "false", "true") == "true")
    elif kind in ("AffineDTITransform", "AffineLogTransform"):
        from scipy.linalg import expm

        check_count(name, f"parameters of its {kind}", parameters.size, 12)
        rows = parameters[:9].reshape(3, 3)
        linear = expm(rows) if kind == "AffineLogTransform" else _turn_shear_scale(*rows)
        parameters = np.append(linear, parameters[9:])
    return linear_step(name, _ITK_CLASSES[kind], fixed, parameters)


def _turn_shear_scale(angles: Floats, shears: Floats, scales: Floats) -> Floats:
    """Return AffineDTITransform's matrix, Rx Ry Rz Gx Gy Gz S. Its angles turn clockwise."""
    from scipy.spatial.transform import Rotation

    product = Rotation.from_euler("XYZ", -angles).as_matrix()
    for place, shear in zip(((0, 2), (1, 0), (2, 1)), shears, strict=True):
        factor = np.eye(3)
        factor[place] = shear
        product = product @ factor
    return np.asarray(product * scales)


def _spline(file: ElastixParameters) -> Spline:
    size = grid_size(file.path, file.numbers("GridSize", 3))
    spacing_mm = file.numbers("GridSpacing", 3)
    axes = file.numbers("GridDirection", 9, None if _is_turned(file) else _IDENTITY)
    direction = axes.reshape(3, 3).T  # elastix lists it column by column
    first_mm = direction @ (file.numbers("GridIndex", 3, "0 0 0") * spacing_mm)
    return spline_from(
        file.path,
        _parameters(file),
        size=size,
        origin_lps_mm=file.numbers("GridOrigin", 3) + first_mm,
        spacing_mm=spacing_mm,
        direction=direction,
        order=int(file.choice("BSplineTransformSplineOrder", "3", "2", "1")),
    )


def _field(file: ElastixParameters, field: Volume) -> DisplacementField:
    if file.choice("DeformationFieldInterpolationOrder", "0", "1") == "0":
        file.warnings.append(
            Diagnostic.of(
                "elastix_nearest_node",
                "{file} has DeformationFieldInterpolationOrder 0, the nearest node's motion, "
                "which would tear tissue. Its field was interpolated linearly.",
                file=file.path.name,
            )
        )
        # A point is at most half a step from its nearest node along each axis.
        jumps_mm = (np.linalg.norm(np.diff(field.values, axis=axis), axis=0) for axis in (1, 2, 3))
        file.approximations.append(
            Diagnostic.of(
                "nearest_node_interpolated",
                "The field of {file} was interpolated linearly and not by its nearest node, which "
                "moves tissue by up to {shift_mm:.2g} mm.",
                file=file.path.name,
                shift_mm=sum(np.nanmax(jumps, initial=0.0) for jumps in jumps_mm) / 2,
            )
        )
    file.warnings.extend(field.warnings)
    file.approximations.extend(field.geometry.approximations_of("the field"))
    return field_mapping(field)
