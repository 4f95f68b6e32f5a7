"""A planning system's export, built object by object from the standard."""

import zipfile

from pydicom import dcmread, uid

from formats import builders
from formats.builders import FRAME, OTHER_FRAME, item, save

PLAN, PLANNING_SET, PLANNING_CT, SECOND_CT = "1.2.3.6", "1.2.3.8", "1.2.3.7", "1.2.3.9"
SHIFT_MM = 2.0  # from the dose's frame to the other, along x


def series(folder, series_uid, frame=FRAME, **tags):
    return builders.ct_series(folder, series=series_uid, FrameOfReferenceUID=frame, **tags)


def dose(path, summation="PLAN", beams=(), group=1, plan=PLAN, scale=1.0, **tags):
    """The builders' ramp, which reaches about 35 Gy, times ``scale``."""
    named = item(ReferencedSOPClassUID=uid.RTPlanStorage, ReferencedSOPInstanceUID=plan)
    if summation != "PLAN":
        references = [item(ReferencedBeamNumber=number) for number in beams]
        named.ReferencedFractionGroupSequence = [
            item(ReferencedFractionGroupNumber=group, ReferencedBeamSequence=references)
        ]
    dataset = builders.rt_dose(
        function=lambda points: scale * builders.ramp(points),
        DoseSummationType=summation,
        ReferencedRTPlanSequence=[named],
        **tags,
    )
    return save(dataset, path)


def group(number=1, fractions=15, beam_doses_gy=(0.5, 1.5), own_gy=None):
    beams = [
        item(ReferencedBeamNumber=beam, BeamDose=dose_gy)
        for beam, dose_gy in enumerate(beam_doses_gy, 1)
    ]
    return item(
        FractionGroupNumber=number,
        NumberOfFractionsPlanned=fractions,
        ReferencedBeamSequence=beams,
        ReferencedDoseReferenceSequence=[item(TargetPrescriptionDose=own_gy)],
    )


def plan(path, targets_gy=(30,), groups=None, instance=PLAN):
    references = [item(DoseReferenceType="TARGET", TargetPrescriptionDose=gy) for gy in targets_gy]
    dataset = item(
        SOPClassUID=uid.RTPlanStorage,
        SOPInstanceUID=instance,
        Modality="RTPLAN",
        DoseReferenceSequence=[item(DoseReferenceType="ORGAN_AT_RISK"), *references],
        FractionGroupSequence=groups or [group()],
        ReferencedStructureSetSequence=[item(ReferencedSOPInstanceUID=PLANNING_SET)],
    )
    return save(dataset, path)


def structures(path, name, series_uid, frame=FRAME, instance=None):
    dataset = builders.structure_set({name: [builders.square(3, z) for z in (40, 43)]}, frame)
    study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series_uid)])
    dataset.ReferencedFrameOfReferenceSequence = [
        item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
    ]
    dataset.SOPInstanceUID = instance or dataset.SOPInstanceUID
    del dataset.FrameOfReferenceUID  # which older sets do not have
    return save(dataset, path)


def registration(path, source=FRAME, registered=OTHER_FRAME):
    shift = builders.matrix(offset=(SHIFT_MM, 0, 0))
    matrices = {registered: [builders.matrix()], source: [shift]}
    return save(builders.rigid_registration(registered, matrices), path)


def between_phases(path, fixed_folder, moving_folder):
    """A registration within one frame, whose items list their images."""
    dataset = builders.rigid_registration(FRAME, {FRAME: [builders.matrix()]})
    shift = builders.matrix(offset=(SHIFT_MM, 0, 0))
    moved = builders.rigid_registration(FRAME, {FRAME: [shift]})
    dataset.RegistrationSequence.extend(moved.RegistrationSequence)
    for end, folder in zip(
        dataset.RegistrationSequence, (fixed_folder, moving_folder), strict=True
    ):
        end.ReferencedImageSequence = [
            item(ReferencedSOPInstanceUID=dcmread(file).SOPInstanceUID) for file in folder.iterdir()
        ]
    return save(dataset, path)


def whole(folder):
    """One of each, and a second CT in another frame."""
    series(folder / "images/planning", PLANNING_CT)
    series(folder / "images/second", SECOND_CT, OTHER_FRAME)
    dose(folder / "rt/RD.dcm")
    plan(folder / "rt/RP.dcm")
    structures(folder / "rt/RS.dcm", "PTV", PLANNING_CT, instance=PLANNING_SET)
    registration(folder / "RE.dcm")
    return folder


def zipped(folder, path, rename=str):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(folder.rglob("*")):
            if file.is_file():
                archive.writestr(rename(file.relative_to(folder).as_posix()), file.read_bytes())
    return path
