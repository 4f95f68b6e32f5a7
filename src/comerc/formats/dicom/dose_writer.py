"""Write an RT Dose (PS3.3 A.18 and C.8.8.3). The same result always gives the same bytes."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.formats.dicom.common import ISSUER_TAGS, PATIENT_TAGS, STUDY_TAGS
from comerc.formats.dicom.delivery import (
    PARTIAL_COMMENT,
    Delivery,
    Derivation,
    Extent,
    RecordedBeams,
    Segment,
    SopReference,
)
from comerc.formats.dicom.dose_identity import DoseIdentity
from comerc.space.geometry import Geometry
from comerc.space.image import Image
from comerc.version import __version__

if TYPE_CHECKING:
    from pydicom import DataElement, Dataset

STORED_MAX = 65_535  # the largest value of a 16-bit pixel
_SOURCE_DOSE = Derivation("121372", "DCM", "Source dose for composing current dose")  # CID 7221


def derived_uid(*parts: str) -> str:
    """Return a UID under the root for UUIDs that is the same whenever its parts are."""
    digest = hashlib.sha256("/".join(parts).encode()).digest()
    return f"2.25.{int.from_bytes(digest[:16], 'big')}"


def decimal_strings(values: Iterable[float]) -> list[str]:
    """Return numbers as text of at most 16 characters each, as DICOM demands."""
    from pydicom.valuerep import format_number_as_ds

    return [format_number_as_ds(round(float(value), 10) + 0.0) for value in values]


def dataset_of(**values: object) -> Dataset:
    """Return a dataset, or an item of a sequence, with these attributes."""
    from pydicom import Dataset

    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def reference_to(class_uid: str, instance_uid: str) -> Dataset:
    """Return an item that points to another object."""
    return dataset_of(ReferencedSOPClassUID=class_uid, ReferencedSOPInstanceUID=instance_uid)


def file_bytes(dataset: Dataset) -> bytes:
    """Return a dataset as an uncompressed file, with its preamble and file meta information."""
    from pydicom import FileMetaDataset, uid

    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    content = io.BytesIO()
    dataset.save_as(content, enforce_file_format=True)
    return content.getvalue()


def rt_dose_bytes(dose_gy: Image, identity: DoseIdentity, *, key: str, description: str) -> bytes:
    """Return a new 16-bit RT Dose.

    Any frame, study or plan that has to be made up follows from ``key`` alone, so doses with the
    same key share them. The series and the instance also follow from the voxels and the labels.
    """
    from pydicom import dcmread, uid

    delivery = _as_written(identity.delivery, key)
    dataset = dataset_of(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=uid.RTDoseStorage,
        Modality="RTDOSE",
        SeriesNumber=1,
        InstanceNumber=1,
        OperatorsName="",
        SeriesDescription=description,
        DoseComment=PARTIAL_COMMENT if delivery.is_partial else description,
        Manufacturer="CoMERC",
        SoftwareVersions=__version__,
        FrameOfReferenceUID=identity.frame_uid or derived_uid(key, "frame"),
        PositionReferenceIndicator="",
        DoseUnits="GY",
        DoseType=identity.dose_type,
    )
    _add_grid(dataset, dose_gy)
    _add_patient_and_study(dataset, identity.owners, key)
    _add_delivery(dataset, delivery)
    _add_history(dataset, identity)
    voxels = hashlib.sha256(dataset.PixelData).hexdigest() + str(dataset.DoseGridScaling)
    content_key = (key, voxels, description, str(delivery))
    dataset.SeriesInstanceUID = derived_uid(*content_key, "series")
    dataset.SOPInstanceUID = derived_uid(*content_key, "instance")
    content = file_bytes(dataset)
    if dcmread(io.BytesIO(content)).PixelData != dataset.PixelData:
        raise refusal(
            "rt_dose_not_read_back",
            "The RT Dose did not read back as it was written. Use {option.format:mha}.",
        )
    return content


def rt_dose_warnings(identity: DoseIdentity, target: Geometry) -> Iterator[Diagnostic]:
    """Warn of what an RT Dose cannot say, or has to make up."""
    delivery = identity.delivery
    written = _as_written(delivery, "")
    summation = written.summation
    if not (delivery.origins or delivery.has_unknown_label):
        yield Diagnostic.of(
            "rt_dose_without_plan",
            "DICOM demands a {kind} reference and the input dose has none, so the RT Dose is "
            "labelled as the {summation} dose of a {kind} that does not exist.",
            kind="treatment record" if summation == "RECORD" else "plan",
            summation=summation,
        )
    elif len(delivery.plan_uids) < len(written.plan_references):
        yield Diagnostic.of(
            "plan_reference_added",
            "Some of the doses name no RT Plan, so for them the RT Dose refers to a plan that "
            "does not exist.",
        )
    if delivery.is_partial:
        yield Diagnostic.of(
            "rt_dose_label_too_wide",
            "The doses are not known to make up whole plans or beams, and DICOM has no label for "
            "just these. The RT Dose is labelled {summation}, and only its DoseComment says that "
            "it holds a part.",
            summation=summation,
        )
    if not identity.frame_uid:
        yield Diagnostic.of(
            "rt_dose_in_new_frame",
            "The target's frame of reference is unknown, so the RT Dose has a new one. Give a "
            "DICOM {option.target} if a viewer is to lay the dose over a CT.",
        )
    _, direction, _ = target.stored_header()
    if not np.allclose(np.abs(direction), np.eye(3), atol=1e-4):
        yield Diagnostic.of(
            "rt_dose_not_axial",
            "The RT Dose is not axial with its rows from side to side, because the target is not. "
            "That is valid DICOM, but some programs misplace such a dose. Check where it lies in "
            "yours, or give an axial {option.target}.",
        )


def _as_written(delivery: Delivery, key: str) -> Delivery:
    """Return the delivery with the label that it should have, and the references that it needs.

    What the dose left out is taken from its plan. Only a missing plan or record is made up, so
    that a beam or a fraction is never labelled as a whole plan.
    """
    from pydicom import uid

    def completed(reference: SopReference, class_uid: str) -> SopReference:
        return SopReference(
            reference.class_uid or class_uid, reference.uid or derived_uid(key, "plan")
        )

    unknown = SopReference("", "")
    if delivery.summation == "RECORD":
        records = tuple(
            RecordedBeams(completed(record, uid.RTBeamsTreatmentRecordStorage), beams)
            for record, beams in delivery.records or [(unknown, frozenset())]
        )
        return replace(delivery, records=records)
    if delivery.has_unknown_label and not delivery.plan_uids:
        return delivery  # Table C.8-39 demands a plan only for the values that it defines
    summation = delivery.summation or "PLAN"
    references = list(delivery.plan_references or [unknown])
    if summation == "MULTI_PLAN" and len(references) == 1:
        references.append(SopReference("", derived_uid(key, "other plan")))
    if len(references) > 1:
        summation = "MULTI_PLAN"
    elif delivery.is_one_fraction and not delivery.is_labelled_one_fraction:
        summation += "_SESSION"
    plans = tuple(completed(plan, uid.RTPlanStorage) for plan in references)
    return _with_parts_named(
        replace(delivery, summation=summation, plan_references=plans), delivery
    )


def _with_parts_named(written: Delivery, stated: Delivery) -> Delivery:
    """Name the fraction group and the beams that a label demands, as far as they can be known."""
    groups = frozenset({stated.group.number}) if stated.group else stated.groups
    beams = stated.beams
    segments = stated.segments
    if not stated.plan_uids:  # a plan that does not exist may have any parts
        groups = groups or frozenset({1})
        beams = beams or frozenset({1})
        segments = segments or frozenset({Segment(beam=1, start=0, stop=1)})
    elif not beams and stated.group and len(stated.group.beams) == 1:
        beams = stated.group.beams
    if not written.summation.startswith(("BEAM", "BRACHY", "CONTROL")):
        beams = frozenset()
    return replace(written, groups=groups, beams=beams, segments=segments)


def _add_delivery(dataset: Dataset, delivery: Delivery) -> None:
    """Add the DoseSummationType, and the sequences that Table C.8-39 demands for it."""
    dataset.DoseSummationType = delivery.summation
    if delivery.derivations:
        dataset.DerivationCodeSequence = [_code(step) for step in delivery.derivations]
    if delivery.summation == "RECORD":
        dataset.ReferencedTreatmentRecordSequence = []
        for record, beams in delivery.records:
            item = reference_to(*record)
            if beams:
                item.ReferencedBeamSequence = _beam_items(beams)
            dataset.ReferencedTreatmentRecordSequence.append(item)
        return
    plans = [reference_to(*plan) for plan in delivery.plan_references]
    if delivery.extent is not Extent.PLANS and delivery.groups:
        groups = [_group_item(delivery, number) for number in sorted(delivery.groups)]
        plans[0].ReferencedFractionGroupSequence = groups
    if plans:
        dataset.ReferencedRTPlanSequence = plans


def _group_item(delivery: Delivery, number: int) -> Dataset:
    group = dataset_of(ReferencedFractionGroupNumber=number)
    if delivery.extent is Extent.SEGMENTS and delivery.segments:
        group.ReferencedBeamSequence = []
        for beam, start, stop in sorted(delivery.segments):
            points = dataset_of(
                ReferencedStartControlPointIndex=start, ReferencedStopControlPointIndex=stop
            )
            group.ReferencedBeamSequence.append(
                dataset_of(ReferencedBeamNumber=beam, ReferencedControlPointSequence=[points])
            )
    elif delivery.beams and delivery.summation.startswith("BRACHY"):
        group.ReferencedBrachyApplicationSetupSequence = [
            dataset_of(ReferencedBrachyApplicationSetupNumber=setup)
            for setup in sorted(delivery.beams)
        ]
    elif delivery.beams:
        group.ReferencedBeamSequence = _beam_items(delivery.beams)
    return group


def _beam_items(beams: Iterable[int]) -> list[Dataset]:
    return [dataset_of(ReferencedBeamNumber=beam) for beam in sorted(beams)]


def _code(code: Derivation) -> Dataset:
    return dataset_of(
        CodeValue=code.value, CodingSchemeDesignator=code.scheme, CodeMeaning=code.meaning
    )


def _add_history(dataset: Dataset, identity: DoseIdentity) -> None:
    """Add the doses and registrations that it was made from (C.8.8.3.5), and their attributes."""
    dataset.SpatialTransformOfDose = identity.transform
    if identity.transform != "NONE":
        used = [reference_to(*registration) for registration in identity.registrations]
        dataset.ReferencedSpatialRegistrationSequence = used
    if identity.source_doses:
        dataset.ReferencedInstanceSequence = [reference_to(*dose) for dose in identity.source_doses]
        for item in dataset.ReferencedInstanceSequence:
            item.PurposeOfReferenceCodeSequence = [_code(_SOURCE_DOSE)]
    if identity.heterogeneity_corrections:
        dataset.TissueHeterogeneityCorrection = list(identity.heterogeneity_corrections)
    if identity.content_date_time:
        date, time = identity.content_date_time
        dataset.add(_checked_element("ContentDate", date))
        dataset.add(_checked_element("ContentTime", time))


def _add_patient_and_study(dataset: Dataset, owners: tuple[Dataset, ...], key: str) -> None:
    """Take the first owner's attributes, and the issuer from any that has the same patient ID."""
    owner = owners[0] if owners else dataset_of()
    for keyword in (*PATIENT_TAGS, *STUDY_TAGS):
        dataset.add(_checked_element(keyword, str(owner.get(keyword, ""))))
    dataset.StudyInstanceUID = owner.get("StudyInstanceUID") or derived_uid(key, "study")
    for other in owners:
        issuer = [other[keyword] for keyword in ISSUER_TAGS if keyword in other]
        if issuer and other.get("PatientID") == owner.get("PatientID"):
            for element in issuer:
                dataset.add(element)
            break


def _checked_element(keyword: str, text: str) -> DataElement:
    """Return an attribute. A malformed one is left empty, unless it identifies the patient."""
    from pydicom import DataElement, config
    from pydicom.datadict import dictionary_VR

    representation = dictionary_VR(keyword)
    mode = config.IGNORE if keyword in ("PatientName", "PatientID") else config.RAISE
    try:
        return DataElement(keyword, representation, text, validation_mode=mode)
    except ValueError:
        return DataElement(keyword, representation, "")


def _add_grid(dataset: Dataset, dose_gy: Image) -> None:
    from pydicom.tag import Tag

    frames, rows, columns = dose_gy.array_zyx.shape
    if max(rows, columns) > STORED_MAX:
        raise refusal(
            "rt_dose_too_wide",
            "An RT Dose cannot have {columns} x {rows} pixels. Use {option.format:mha}.",
            columns=columns,
            rows=rows,
        )
    column_mm, row_mm, slice_mm = dose_gy.spacing_xyz_mm
    direction = np.reshape(dose_gy.direction, (3, 3))
    dataset.ImagePositionPatient = decimal_strings(dose_gy.origin_lps_mm)
    dataset.ImageOrientationPatient = decimal_strings(direction[:, :2].T.ravel())
    dataset.PixelSpacing = decimal_strings([row_mm, column_mm])
    dataset.SliceThickness = decimal_strings([slice_mm])[0]
    if frames > 1:
        step_mm = slice_mm * np.sign(np.linalg.det(direction))
        dataset.NumberOfFrames = frames
        dataset.GridFrameOffsetVector = decimal_strings(step_mm * np.arange(frames))
        dataset.FrameIncrementPointer = Tag("GridFrameOffsetVector")
    dataset.Rows = rows
    dataset.Columns = columns
    dataset.SamplesPerPixel = 1
    dataset.PhotometricInterpretation = "MONOCHROME2"
    dataset.BitsAllocated = 16
    dataset.BitsStored = 16
    dataset.HighBit = 15
    dataset.PixelRepresentation = 0
    scaling_gy = f"{float(dose_gy.array_zyx.max()) / STORED_MAX or 1.0:.9e}"
    dataset.DoseGridScaling = scaling_gy
    steps = (np.rint(frame_gy / float(scaling_gy)) for frame_gy in dose_gy.array_zyx)
    dataset.PixelData = b"".join(frame.astype("<u2").tobytes() for frame in steps)
