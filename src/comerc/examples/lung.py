"""A small synthetic DICOM case: a tumour in a lung, planned at inhale and seen again at exhale.

The registration is the very map that made the second CT, so it has no error of its own.
"""

from collections.abc import Iterator

import numpy as np
from pydicom import Dataset, uid
from scipy.special import expit

from comerc.formats.dicom.common import PATIENT_TAGS, STUDY_TAGS
from comerc.formats.dicom.dose import (
    DoseIdentity,
    decimal_strings,
    derived_uid,
    file_bytes,
    reference_to,
    rt_dose_bytes,
)
from comerc.space.image import Image
from comerc_frozen.stable import Floats

PRESCRIPTION_GY = 60
# Voxels along x, y and z, and their spacing in mm. Every grid is centred on the origin.
_CT = ((60, 48, 30), (3.0, 3.0, 4.0))
_DOSE = ((44, 34, 30), (4.0, 4.0, 4.0))
_FIELD = ((31, 25, 21), (6.0, 6.0, 6.0))
# Centre and half-axes in mm, and Hounsfield units. Later organs lie over earlier ones.
_ORGANS = {
    "Body": ((0, 0, 0), (82, 62, 1000), 20),
    "Lung": ((-30, -4, 0), (38, 42, 54), -720),
    "Spine": ((20, 38, 0), (11, 11, 1000), 500),
    "Tumour": ((-28, -4, -6), (13, 13, 13), 40),
}


def example_files() -> Iterator[tuple[str, bytes]]:
    """Each file's path within the case's folder, and its content."""
    for phase in ("inhale", "exhale"):
        points_mm = _lattice_mm(*_CT)
        if phase == "exhale":
            points_mm = points_mm + _pull_mm(points_mm)
        for index, plane_hu in enumerate(_hounsfield(points_mm)):
            content = file_bytes(_ct_slice(phase, index, plane_hu))
            yield f"ct_{phase}/slice_{index + 1:02}.dcm", content
    yield "dose.dcm", _dose()
    yield "structures.dcm", file_bytes(_structure_set())
    yield "registration.dcm", file_bytes(_registration())


def _uid(*parts: object) -> uid.UID:
    return derived_uid("comerc-example", *map(str, parts))


def _origin_mm(size: tuple[int, ...], spacing_mm: tuple[float, ...]) -> Floats:
    return np.array([-0.5 * (n - 1) * step for n, step in zip(size, spacing_mm, strict=True)])


def _lattice_mm(size: tuple[int, ...], spacing_mm: tuple[float, ...]) -> Floats:
    """Voxel centres, indexed [slice, row, column, coordinate]."""
    centres_mm: Floats = np.indices(size).T * spacing_mm + _origin_mm(size, spacing_mm)
    return centres_mm


def _pull_mm(exhale_mm: Floats) -> Floats:
    """From a point at exhale to where its tissue was at inhale: up to 9 mm towards the feet."""
    nearness = np.exp(-(((exhale_mm - (-28, -4, 0)) / (38, 38, 28)) ** 2).sum(axis=-1))
    return np.asarray(nearness[..., None] * (1.0, -2.5, -9.0))


def _hounsfield(inhale_mm: Floats) -> Floats:
    values_hu = np.full(inhale_mm.shape[:-1], -1000.0)
    for centre_mm, half_axes_mm, organ_hu in _ORGANS.values():
        radius = np.linalg.norm((inhale_mm - centre_mm) / half_axes_mm, axis=-1)
        values_hu += expit((1 - radius) * min(half_axes_mm) / 0.6) * (organ_hu - values_hu)
    return values_hu


def _dose() -> bytes:
    """Five coplanar beams that meet in the tumour. It is a sketch, not a dose calculation."""
    x, y, z = np.moveaxis(_lattice_mm(*_DOSE) - _ORGANS["Tumour"][0], -1, 0)
    dose_gy = np.zeros(x.shape)
    for angle in np.radians([0, 72, 144, 216, 288]):
        depth_mm = y * np.cos(angle) + x * np.sin(angle)
        off_axis_mm = np.hypot(x * np.cos(angle) - y * np.sin(angle), z)
        dose_gy += PRESCRIPTION_GY / 5 * np.exp(-0.005 * depth_mm) * expit((22 - off_axis_mm) / 2.5)
    tags = _dataset(uid.RTDoseStorage, "RTDOSE", "dose")
    tags.ReferencedRTPlanSequence = [reference_to(uid.RTPlanStorage, _uid("plan"))]
    identity = DoseIdentity(dose_tags=tags, frame_uid=_uid("frame", "inhale"))
    image = Image(dose_gy, _DOSE[1], _origin_mm(*_DOSE).tolist())
    return rt_dose_bytes(image, identity, key="example", description="Synthetic dose at inhale")


def _item(**values: object) -> Dataset:
    item = Dataset()
    for keyword, value in values.items():
        setattr(item, keyword, value)
    return item


def _dataset(sop_class: str, modality: str, series: str, **values: object) -> Dataset:
    common: dict[str, object] = dict.fromkeys((*PATIENT_TAGS, *STUDY_TAGS), "")
    common |= {
        "PatientName": "Phantom^Synthetic",
        "PatientID": "COMERC-EXAMPLE",
        "StudyInstanceUID": _uid("study"),
        "SeriesInstanceUID": _uid("series", series),
        "SeriesDescription": f"Synthetic {series}",
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "SOPClassUID": sop_class,
        "SOPInstanceUID": _uid(series),
        "Modality": modality,
        "Manufacturer": "CoMERC",
    }
    return _item(**common | values)


def _ct_slice(phase: str, index: int, plane_hu: Floats) -> Dataset:
    size, spacing_mm = _CT
    position_mm = _origin_mm(*_CT) + np.array([0, 0, index * spacing_mm[2]])
    return _dataset(
        uid.CTImageStorage,
        "CT",
        phase,
        SOPInstanceUID=_uid(phase, index),
        InstanceNumber=index + 1,
        ImageType=["DERIVED", "SECONDARY", "AXIAL"],
        BodyPartExamined="CHEST",
        PatientPosition="HFS",
        FrameOfReferenceUID=_uid("frame", phase),
        PositionReferenceIndicator="",
        ImagePositionPatient=decimal_strings(position_mm),
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=[spacing_mm[1], spacing_mm[0]],
        SliceThickness=spacing_mm[2],
        KVP=None,
        AcquisitionNumber=None,
        Rows=size[1],
        Columns=size[0],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        RescaleSlope=1,
        RescaleIntercept=-1024,
        PixelData=np.rint(plane_hu + 1024).astype("<u2").tobytes(),
    )


def _contours(organ: str) -> Iterator[Dataset]:
    (x_mm, y_mm, z_mm), (a_mm, b_mm, c_mm), _ = _ORGANS[organ]
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    for plane_mm in _lattice_mm(*_CT)[:, 0, 0, 2]:
        if abs(plane_mm - z_mm) < c_mm:
            scale = np.sqrt(1 - ((plane_mm - z_mm) / c_mm) ** 2)
            ring_mm = x_mm + scale * a_mm * np.cos(angles), y_mm + scale * b_mm * np.sin(angles)
            corners_mm = np.column_stack([*ring_mm, np.full(angles.size, plane_mm)])
            yield _item(
                ContourGeometricType="CLOSED_PLANAR",
                NumberOfContourPoints=angles.size,
                ContourData=decimal_strings(corners_mm.round(2).ravel()),
            )


def _structure_set() -> Dataset:
    numbered, frame_uid = list(enumerate(("Tumour", "Lung", "Spine"), 1)), _uid("frame", "inhale")
    return _dataset(
        uid.RTStructureSetStorage,
        "RTSTRUCT",
        "structures",
        OperatorsName="",
        FrameOfReferenceUID=frame_uid,
        PositionReferenceIndicator="",
        StructureSetLabel="Inhale",
        StructureSetDate="",
        StructureSetTime="",
        ReferencedFrameOfReferenceSequence=[_item(FrameOfReferenceUID=frame_uid)],
        StructureSetROISequence=[
            _item(
                ROINumber=number,
                ROIName=organ,
                ReferencedFrameOfReferenceUID=frame_uid,
                ROIGenerationAlgorithm="AUTOMATIC",
            )
            for number, organ in numbered
        ],
        ROIContourSequence=[
            _item(ReferencedROINumber=number, ContourSequence=list(_contours(organ)))
            for number, organ in numbered
        ],
        RTROIObservationsSequence=[
            _item(
                ObservationNumber=number,
                ReferencedROINumber=number,
                RTROIInterpretedType="",
                ROIInterpreter="",
            )
            for number, _ in numbered
        ],
    )


def _registration() -> Dataset:
    size, spacing_mm = _FIELD
    grid = _item(
        ImagePositionPatient=decimal_strings(_origin_mm(*_FIELD)),
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        GridDimensions=list(size),
        GridResolution=list(spacing_mm),
        VectorGridData=_pull_mm(_lattice_mm(*_FIELD)).astype("<f4").tobytes(),
    )
    moving = _item(
        SourceFrameOfReferenceUID=_uid("frame", "inhale"),
        RegistrationTypeCodeSequence=[],
        DeformableRegistrationGridSequence=[grid],
    )
    return _dataset(
        uid.DeformableSpatialRegistrationStorage,
        "REG",
        "registration",
        BodyPartExamined="CHEST",
        FrameOfReferenceUID=_uid("frame", "exhale"),
        PositionReferenceIndicator="",
        ManufacturerModelName="comerc example",
        DeviceSerialNumber="0",
        SoftwareVersions="1",
        ContentDate="20000101",
        ContentTime="000000",
        ContentLabel="EXAMPLE",
        ContentDescription="Exhale (fixed) to inhale (moving)",
        ContentCreatorName="",
        DeformableRegistrationSequence=[moving],
    )
