"""Small input files, built straight from the standards and without the product's writers."""

import numpy as np
import pytest
import SimpleITK as sitk  # noqa: N813
from pydicom import Dataset, FileMetaDataset, uid

from support import ROOT

DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")

FRAME, OTHER_FRAME = "1.2.3.4.1", "1.2.3.4.2"
AXIAL = (1, 0, 0, 0, 1, 0)
# Unequal on every axis, so that a swapped one cannot pass.
SIZE, SPACING, ORIGIN = (7, 6, 5), (2.0, 3.0, 4.0), (-10.0, 20.0, 35.0)


def ramp(points):
    """A dose in Gy that names its position. Coordinates run along the last axis."""
    return 20 + np.asarray(points) @ (0.5, 0.25, 0.125)


def centres(size=SIZE, spacing=SPACING, origin=ORIGIN, direction=None):
    """Indexed [slice, row, column, coordinate]."""
    axes = np.eye(3) if direction is None else np.asarray(direction)
    return (np.indices(size).T * spacing) @ axes.T + origin


def all_centres(volume):
    """The positions that a reader claims for its values, indexed [x, y, z, coordinate]."""
    grid = volume.geometry.grid
    return volume.geometry.centres_lps_mm(np.arange(grid.size)).T.reshape(*grid.shape, 3)


def rotation(axis, degrees):
    return np.reshape(sitk.VersorTransform(axis, np.radians(degrees)).GetMatrix(), (3, 3))


def image(function, size=SIZE, spacing=SPACING, origin=ORIGIN, direction=None):
    """A SimpleITK image of a function of position, or of a constant."""
    points = centres(size, spacing, origin, direction)
    if callable(function):
        values = function(points)
    else:
        values = np.broadcast_to(function, points.shape[:3] + np.shape(function))
    result = sitk.GetImageFromArray(np.array(values, float), isVector=np.ndim(values) == 4)
    result.SetSpacing(spacing)
    result.SetOrigin(tuple(map(float, origin)))
    if direction is not None:
        result.SetDirection(np.ravel(direction).astype(float).tolist())
    return result


def write(picture, path):
    sitk.WriteImage(picture, str(path))
    return path


def item(**values):
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def save(dataset, path, syntax=uid.ExplicitVRLittleEndian):
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path, enforce_file_format=True)
    return path


def decimals(values):
    return [f"{value:.8f}" for value in np.ravel(values)]


def _object(sop_class, modality, **values):
    common = {"SOPClassUID": sop_class, "SOPInstanceUID": uid.generate_uid(), "PatientID": "P1"}
    common |= {"Modality": modality, "StudyInstanceUID": "1.2.3.5", "FrameOfReferenceUID": FRAME}
    return item(**common | values)


def _pixels(stored):
    return {
        "Rows": stored.shape[-2],
        "Columns": stored.shape[-1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": np.rint(stored).astype("<u2").tobytes(),
    }


def rt_dose(orientation=AXIAL, *, descending=False, absolute=False, function=ramp, **tags):
    """The voxels of the standard box, listed in the order that the orientation implies."""
    row, column = np.reshape(orientation, (2, 3))
    axes = np.column_stack([row, column, np.cross(row, column) * (-1 if descending else 1)])
    size, spacing = np.abs(axes).T @ SIZE, np.abs(axes).T @ SPACING
    first = ORIGIN + (axes.sum(axis=1) < 0) * (np.array(SIZE) - 1) * SPACING
    points = centres(tuple(size), spacing, first, axes)
    offsets = np.arange(size[2]) * spacing[2] * (-1 if descending else 1)
    values = {
        "ImagePositionPatient": decimals(first),
        "ImageOrientationPatient": list(orientation),
        "PixelSpacing": decimals([spacing[1], spacing[0]]),
        "NumberOfFrames": int(size[2]),
        "GridFrameOffsetVector": decimals(points[:, 0, 0, 2] if absolute else offsets),
        "DoseUnits": "GY",
        "DoseType": "PHYSICAL",
        "DoseSummationType": "PLAN",
        "DoseGridScaling": "0.001",
        "ReferencedRTPlanSequence": [
            item(ReferencedSOPClassUID=uid.RTPlanStorage, ReferencedSOPInstanceUID="1.2.3.6")
        ],
    }
    return _object(uid.RTDoseStorage, "RTDOSE", **values | _pixels(function(points) * 1000) | tags)


def ct_series(folder, z_mm=range(31, 58, 3), *, hu=10, series="1.2.3.7", names=None, **tags):
    """Slices of 12 x 10 pixels around the standard box. ``hu`` may be a function of position."""
    for index, z in enumerate(z_mm):
        points = centres((12, 10, 1), (2.0, 2.5, 1.0), (-14.0, 16.0, z))[0]
        values = hu(points) if callable(hu) else np.full(points.shape[:2], hu)
        geometry = {
            "SeriesInstanceUID": series,
            "ImagePositionPatient": decimals(points[0, 0]),
            "ImageOrientationPatient": list(AXIAL),
            "PixelSpacing": [2.5, 2.0],
            "SliceThickness": 3,
            "RescaleSlope": 0.5,
            "RescaleIntercept": -1024,
        }
        dataset = _object(
            uid.CTImageStorage, "CT", **geometry | _pixels(2 * (values + 1024)) | tags
        )
        save(dataset, folder / (names[index] if names else f"{series}-{index}.dcm"))
    return folder


def square(half_mm, z_mm, centre=(-4.0, 27.5)):
    signs = ((-1, -1), (1, -1), (1, 1), (-1, 1))
    return [(centre[0] + a * half_mm, centre[1] + b * half_mm, z_mm) for a, b in signs]


def structure_set(polygons_by_name, frame=FRAME):
    numbered = list(enumerate(polygons_by_name.items(), 1))
    regions = [
        item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        for number, (name, _) in numbered
    ]
    contours = [
        item(
            ReferencedROINumber=number,
            ContourSequence=[
                item(ContourGeometricType="CLOSED_PLANAR", ContourData=decimals(polygon))
                for polygon in polygons
            ],
        )
        for number, (_, polygons) in numbered
    ]
    return _object(
        uid.RTStructureSetStorage,
        "RTSTRUCT",
        SpecificCharacterSet="ISO_IR 192",
        StructureSetROISequence=regions,
        ROIContourSequence=contours,
    )


def matrix(linear=None, offset=(0, 0, 0)):
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = np.eye(3) if linear is None else linear, offset
    return result


def _matrices(*matrices):
    return [item(FrameOfReferenceTransformationMatrix=decimals(one)) for one in matrices]


def rigid_registration(registered, matrices_by_frame):
    items = [
        item(
            FrameOfReferenceUID=frame,
            MatrixRegistrationSequence=[item(MatrixSequence=_matrices(*matrices))],
        )
        for frame, matrices in matrices_by_frame.items()
    ]
    return _object(
        uid.SpatialRegistrationStorage,
        "REG",
        FrameOfReferenceUID=registered,
        RegistrationSequence=items,
    )


def deformable_registration(registered, source, field, pre=None, post=None):
    axes = np.reshape(field.GetDirection(), (3, 3))
    grid = item(
        ImagePositionPatient=decimals(field.GetOrigin()),
        ImageOrientationPatient=decimals(axes[:, :2].T),
        GridDimensions=list(field.GetSize()),
        GridResolution=list(field.GetSpacing()),
        VectorGridData=sitk.GetArrayFromImage(field).astype("<f4").tobytes(),
    )
    moving = item(SourceFrameOfReferenceUID=source, DeformableRegistrationGridSequence=[grid])
    if pre is not None:
        moving.PreDeformationMatrixRegistrationSequence = _matrices(pre)
        moving.PostDeformationMatrixRegistrationSequence = _matrices(post)
    return _object(
        uid.DeformableSpatialRegistrationStorage,
        "REG",
        FrameOfReferenceUID=registered,
        DeformableRegistrationSequence=[item(SourceFrameOfReferenceUID=registered), moving],
    )
