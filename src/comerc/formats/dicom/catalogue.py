"""List the DICOM objects of an export, and what they say of each other. Only headers are read."""

import hashlib
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal, NamedTuple

from comerc.errors import InputError, printable
from comerc.formats.dicom.common import PREFIX_BYTES, begins_like_dicom, has_dicom_marker, text_of
from comerc.formats.dicom.ct import IMAGE_MODALITIES
from comerc.formats.dicom.delivery import Delivery, delivery_of
from comerc.formats.dicom.dose import plane_key
from comerc.formats.dicom.plan import Plan, plan_of
from comerc.formats.dose_labels import quantity_named, suspected_quantity
from comerc.formats.exports import MAX_FILE_BYTES, MAX_FILES, ExportFile, ExportOpener

if TYPE_CHECKING:
    from pydicom import Dataset

KINDS = {
    "CT": "CT series",
    "MR": "MR series",
    "PT": "PET series",
    "RTDOSE": "RT Dose",
    "RTPLAN": "RT Plan",
    "RTSTRUCT": "RT Structure Set",
    "REG": "registration",
}
_LABELS = ("RTPlanLabel", "StructureSetLabel", "SeriesDescription", "ContentLabel", "DoseComment")
_REFERENCES = ("ReferencedSOPInstanceUID", "SeriesInstanceUID")
_FRAMES = ("FrameOfReferenceUID", "SourceFrameOfReferenceUID", "ReferencedFrameOfReferenceUID")
# Contours, beams, fields and pixels are long, and say nothing of how objects belong together.
_CONTOURS_TAG = 0x3006_0039
_PIXELS_TAG = 0x7FE0_0008
_UNSEARCHED = ("BeamSequence", "IonBeamSequence", "DeformableRegistrationGridSequence")

_UID_SEARCH_BYTES = 1 << 14

_Unread = Literal["damaged", "not DICOM"]
_Key = Callable[["DicomObject"], Hashable]


@dataclass(frozen=True, kw_only=True)
class DicomObject:
    """One DICOM object, or one series of slices. An option takes it in place of a path."""

    modality: str
    files: tuple[ExportFile, ...]
    path: Path  # which names it on a command line
    uid: str  # of the instance, or of the series
    instances: frozenset[str]  # the UIDs of its files
    frame_uid: str | None
    frames: frozenset[str]  # every frame of reference that it names: a registration joins these
    references: frozenset[str]  # the instances and series that it names
    label: str
    patient_id: str
    date: str  # of its study, as YYYYMMDD
    position: str = ""  # of a slice, or of a plane of a dose
    plane_key: Hashable | None = None  # what a dose's planes share, if each has its own file
    series_uid: str = ""
    fills_folder: bool = False  # whether a reader that is given its folder reads just this series
    deformable: bool = False
    delivery: Delivery | None = None  # of a dose
    dose_type: str = ""
    other_quantity: str | None = None  # what an RT Dose holds in place of a dose, such as LET
    suspected_quantity: str | None = None  # what it may hold, by its codes or comments
    plan: Plan | None = None

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return printable(f"{self.path} ({self.description})")

    @property
    def is_series(self) -> bool:
        """Whether it is a CT, MR or PET series."""
        return self.modality in IMAGE_MODALITIES

    @property
    def is_dose(self) -> bool:
        """Whether it is an RT Dose that holds a dose, and no difference or other quantity."""
        return bool(self.delivery) and self.dose_type != "ERROR" and not self.other_quantity

    @property
    def description(self) -> str:
        """What it is in words, such as "CT series 'Exhale', 120 slices"."""
        kind = KINDS.get(self.modality, self.modality)
        words = [f"{kind} {self.label!r}" if self.label else kind]
        if self.is_series:
            words.append(f"{len(self.files)} slices" if len(self.files) > 1 else "one file")
        elif self.modality == "REG":
            words.append("deformable" if self.deformable else "rigid")
        elif self.delivery:
            words.append(str(self.delivery))
            if self.dose_type not in ("", "PHYSICAL"):
                words.append(self.dose_type)
            if len(self.files) > 1:
                words.append(f"{len(self.files)} planes")
        return ", ".join(words)

    def includes(self, other: "DicomObject") -> bool:
        """Return whether both are doses in one frame, and the other is a part of this one."""
        if not (self.delivery and other.delivery and self.frames == other.frames):
            return False
        if self.suspected_quantity and not other.suspected_quantity:
            return False
        return self.delivery.includes(other.delivery)

    def refers_to(self, other: "DicomObject") -> bool:
        """Return whether it names the other object, or any slice of that series."""
        return other.uid in self.references or not self.references.isdisjoint(other.instances)


class Catalogue(NamedTuple):
    """An export's files, sorted by what they are."""

    objects: tuple[DicomObject, ...]
    unused: tuple[DicomObject, ...]  # DICOM of no use here: scouts, reports, treatment records
    damaged: tuple[ExportFile, ...]
    others: tuple[ExportFile, ...]  # not DICOM


# Every row of a table may name the same export. A path is relative to the folder in the key.
_header_cache: dict[tuple[ExportFile, Path], DicomObject | _Unread] = {}


def catalogue_of(files: Sequence[ExportFile]) -> Catalogue:
    """Read each file's header, drop exact copies, and gather the slices into series."""
    if len(_header_cache) > MAX_FILES:
        _header_cache.clear()
    here = Path.cwd()
    with closing(ExportOpener()) as opener:
        read = {}
        for file in files:
            read[file] = _header_cache.get((file, here)) or _read(file, opener)
            _header_cache[file, here] = read[file]
        instances = [found for found in read.values() if isinstance(found, DicomObject)]
        usable = [instance for instance in instances if instance.modality in KINDS]
        distinct = _without_copies(usable, opener)
    series = _gather_series([instance for instance in distinct if instance.is_series], instances)
    stacks = _gather_planes([instance for instance in distinct if instance.plane_key])
    singles = [instance for instance in distinct if not (instance.is_series or instance.plane_key)]
    return Catalogue(
        objects=(*series, *sorted((*stacks, *singles), key=lambda found: found.path)),
        unused=tuple(instance for instance in instances if instance.modality not in KINDS),
        damaged=tuple(file for file, found in read.items() if found == "damaged"),
        others=tuple(file for file, found in read.items() if found == "not DICOM"),
    )


def find_by_uid(files: Sequence[ExportFile], uids: Collection[str]) -> list[DicomObject]:
    """Return the objects that have these instance UIDs, without parsing every file.

    An object states its UID near its start, so only files that hold one of them there are parsed.
    """
    wanted = [uid.encode("utf-8", "replace") for uid in uids]
    mentioning = []
    with closing(ExportOpener()) as opener:
        for file in files if wanted else ():
            with suppress(OSError, InputError), opener.open(file) as stream:
                start = stream.read(_UID_SEARCH_BYTES)
                if any(uid in start for uid in wanted):
                    mentioning.append(file)
    return [found for found in catalogue_of(mentioning).objects if found.uid in uids]


def is_named_as_dicom(path: Path) -> bool:
    """Return whether a file with this name counts as damaged if it is not DICOM."""
    return path.suffix.lower() == ".dcm" and not path.name.startswith("._")


def _read(file: ExportFile, opener: ExportOpener) -> DicomObject | _Unread:
    """Return a file as an object of its own, or else say why it is none."""
    should_be_dicom = is_named_as_dicom(file.path)
    try:
        with opener.open(file) as stream:
            prefix = stream.read(PREFIX_BYTES)
            should_be_dicom = should_be_dicom or has_dicom_marker(prefix)
            if begins_like_dicom(prefix) and file.size <= MAX_FILE_BYTES:
                stream.seek(0)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # pydicom warns of values that we do not use
                    return _describe(file, _read_header(stream))
    except InputError:
        raise
    except Exception:
        pass  # pydicom raises errors of many types on a damaged file
    return "damaged" if should_be_dicom else "not DICOM"


def _read_header(stream: IO[bytes]) -> "Dataset":
    from pydicom.filereader import read_partial

    def is_end(tag: int, *_: object) -> bool:
        # A tag of zero is padding, of which a small ZIP can hold very much.
        return int(tag) in (0, _CONTOURS_TAG) or int(tag) >= _PIXELS_TAG

    return read_partial(stream, stop_when=is_end, force=True)  # type: ignore[arg-type]


def _modality(header: "Dataset") -> str:
    """Return the Modality, with some words added if the file is of no use although it has it."""
    if "DirectoryRecordSequence" in header:
        return "DICOMDIR"
    modality = str(header.Modality)
    if modality in IMAGE_MODALITIES:
        image_type = text_of(header, "ImageType")
        if "LOCALIZER" in image_type:
            return f"{modality} scout"
        is_enhanced = "SharedFunctionalGroupsSequence" in header
        if "SECONDARY" in image_type and not (
            is_enhanced or text_of(header, "ImagePositionPatient")
        ):
            return f"{modality} screen capture"
    if modality == "RTDOSE" and "Rows" not in header:
        return "RTDOSE without a grid"
    return modality


def _describe(file: ExportFile, header: "Dataset") -> DicomObject:
    modality = _modality(header)
    is_slice = modality in IMAGE_MODALITIES
    named = list(_named_uids(header)) if modality in KINDS and not is_slice else []
    frames = [uid for keyword, uid in named if keyword in _FRAMES]
    frame_uid = text_of(header, "FrameOfReferenceUID") or next(iter(frames), None)
    labels = (text_of(header, keyword) for keyword in _LABELS)
    described = DicomObject(
        modality=modality,
        files=(file,),
        path=file.path,
        uid=text_of(header, "SeriesInstanceUID" if is_slice else "SOPInstanceUID"),
        instances=frozenset({text_of(header, "SOPInstanceUID")} - {""}),
        frame_uid=frame_uid,
        frames=frozenset(filter(None, (frame_uid, *frames))),
        references=frozenset(uid for keyword, uid in named if keyword in _REFERENCES),
        label=next(filter(None, labels), ""),
        patient_id=text_of(header, "PatientID"),
        date=text_of(header, "StudyDate"),
        position=text_of(header, "ImagePositionPatient"),
        deformable="DeformableRegistrationSequence" in header,
        plan=plan_of(header) if modality == "RTPLAN" else None,
    )
    if modality != "RTDOSE":
        return described
    comment = text_of(header, "DoseComment")
    delivery = delivery_of(header)
    return replace(
        described,
        plane_key=plane_key(header),
        series_uid=text_of(header, "SeriesInstanceUID"),
        delivery=delivery,
        dose_type=text_of(header, "DoseType").upper(),
        other_quantity=quantity_named(comment),
        suspected_quantity=suspected_quantity(comment, delivery)
        or suspected_quantity(described.label, delivery),
    )


def _named_uids(dataset: "Dataset") -> Iterator[tuple[str, str]]:
    """Yield the keyword and UID of each frame, series and instance named within its sequences."""
    from pydicom.datadict import dictionary_has_tag, get_entry

    for tag in list(filter(dictionary_has_tag, dataset.keys())):
        representation, *_, sequence_keyword = get_entry(tag)
        if representation != "SQ" or sequence_keyword in _UNSEARCHED:
            continue
        for item in dataset[tag].value or ():
            for keyword in _REFERENCES + _FRAMES:
                if uid := text_of(item, keyword):
                    yield keyword, uid
            yield from _named_uids(item)


def _without_copies(instances: Sequence[DicomObject], opener: ExportOpener) -> list[DicomObject]:
    """Keep, of files with the same content, the one that lies in the fewest subfolders.

    An edited file often keeps its UID, so the UID alone does not show a copy.
    """
    distinct: list[DicomObject] = []
    for group in _grouped(instances, lambda one: (one.instances, one.position, one.files[0].size)):
        by_content: dict[bytes, DicomObject] = {}
        for instance in sorted(group, key=lambda member: len(member.path.parts)):
            digest = _digest(instance.files[0], opener) if len(group) > 1 else b""
            by_content.setdefault(digest, instance)
        distinct += by_content.values()
    return sorted(distinct, key=lambda instance: instance.path)


def _digest(file: ExportFile, opener: ExportOpener) -> bytes:
    digest = hashlib.sha256()
    with opener.open(file) as stream:
        while block := stream.read(1 << 20):
            digest.update(block)
    return digest.digest()


def _gather_series(
    slices: Iterable[DicomObject], instances: Sequence[DicomObject]
) -> Iterator[DicomObject]:
    """Yield one object for each series. ``instances`` are all the export's DICOM files."""
    for series in _stacks(slices, lambda one: (one.modality, one.uid or one.path.parent)):
        yield replace(
            series[0],
            files=tuple(plane.files[0] for plane in series),
            path=_series_path(series, instances),
            fills_folder=_fills_folder(series, instances),
            instances=frozenset().union(*(plane.instances for plane in series)),
        )


def _gather_planes(planes: Iterable[DicomObject]) -> Iterator[DicomObject]:
    """Yield one object for each dose that is stored as a file for each plane.

    Planes with the same labels are one dose. Files that all lie at one position stay apart.
    """
    for stack in _stacks(planes, lambda plane: plane.plane_key):
        if len({plane.position for plane in stack}) == 1:
            yield from stack
        else:
            yield replace(stack[0], files=tuple(plane.files[0] for plane in stack))


def _stacks(planes: Iterable[DicomObject], key: _Key) -> Iterator[list[DicomObject]]:
    """Yield the planes that share a key, which may be spread over folders.

    If they repeat a position, as breathing phases do, each series in each folder stands alone.
    """
    for alike in _grouped(planes, key):
        if len({plane.position for plane in alike}) < len(alike):
            yield from _grouped(alike, lambda plane: (plane.series_uid, plane.path.parent))
        else:
            yield alike


def _grouped(objects: Iterable[DicomObject], key: _Key) -> list[list[DicomObject]]:
    groups = defaultdict(list)
    for found in objects:
        groups[key(found)].append(found)
    return list(groups.values())


def common_folder(files: Iterable[ExportFile]) -> Path:
    """Return the deepest folder that holds all of these files."""
    return Path(os.path.commonpath({file.path.parent for file in files}))


def _series_path(series: Sequence[DicomObject], instances: Sequence[DicomObject]) -> Path:
    """Return the series' folder if no other series lies in it, or else its first slice."""
    first = series[0]
    folder = common_folder(plane.files[0] for plane in series)
    own_uids = frozenset().union(*(plane.instances for plane in series))
    for other in instances:
        is_own = other.uid == first.uid and other.instances <= own_uids
        if other.is_series and not is_own and other.path.is_relative_to(folder):
            return first.path
    return folder


def _fills_folder(series: Sequence[DicomObject], instances: Sequence[DicomObject]) -> bool:
    """Return whether the series is all that a reader would take from the first slice's folder.

    A reader takes a folder's CT slices but for scouts, or else its dose, or else its other images.
    """
    first = series[0]
    rivals = ("CT",) if first.modality == "CT" else (*IMAGE_MODALITIES, "RTDOSE")
    taken = {
        other.path
        for other in instances
        if other.modality.startswith(rivals) and other.modality != f"{first.modality} scout"
        if other.path.parts[:-1] == first.path.parts[:-1]
    }
    return taken == {plane.path for plane in series}
