"""What DICOM objects an export holds, and what they say of each other. Only headers are read."""

import hashlib
import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

from comerc.errors import InputError, printable
from comerc.formats.dicom.common import begins_like_dicom
from comerc.formats.dicom.ct import IMAGE_MODALITIES
from comerc.formats.dicom.plan import Delivery, Plan, delivery_of, plan_of
from comerc.formats.exports import MAX_FILE_BYTES, MAX_FILES, File, Opener

if TYPE_CHECKING:
    from pydicom import Dataset

SERIES = IMAGE_MODALITIES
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
_NAMING = ("ReferencedSOPInstanceUID", "SeriesInstanceUID")
_FRAMES = ("FrameOfReferenceUID", "SourceFrameOfReferenceUID", "ReferencedFrameOfReferenceUID")
# Contours, beams and pixels are long, and say nothing about how objects join up.
_CONTOURS_TAG, _PIXELS_TAG = 0x3006_0039, 0x7FE0_0008
_UNSEARCHED = ("BeamSequence", "IonBeamSequence", "DeformableRegistrationGridSequence")


@dataclass(frozen=True, kw_only=True)
class Item:
    """One object, or one series of slices. It may stand for a path in an option."""

    modality: str
    files: tuple[File, ...]
    path: Path  # what names it on a command line
    uid: str  # of the instance, or of the series
    instances: frozenset[str]
    frame_uid: str | None
    frames: frozenset[str]  # every frame that it names: a registration joins these
    references: frozenset[str]  # the instances and series that it names
    label: str
    patient_id: str
    position: str = ""  # of a slice
    fills_folder: bool = False  # so that a series' reader may be given the folder
    deformable: bool = False
    delivery: Delivery | None = None  # of a dose
    dose_type: str = ""
    plan: Plan | None = None

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return printable(f"{self.path} ({self.description})")

    @property
    def description(self) -> str:
        """Such as "CT series 'Exhale', 120 slices"."""
        words = [KINDS.get(self.modality, self.modality) + (f" {self.label!r}" * bool(self.label))]
        if self.modality in SERIES:
            words.append(f"{len(self.files)} slices" if len(self.files) > 1 else "one file")
        elif self.modality == "REG":
            words.append("deformable" if self.deformable else "rigid")
        elif self.delivery:
            words.append(str(self.delivery))
            words += [self.dose_type] * (self.dose_type not in ("", "PHYSICAL"))
        return ", ".join(words)

    def includes(self, other: "Item") -> bool:
        """Whether the other is the dose of a lesser part of this delivery, in the same frame."""
        if not (self.delivery and other.delivery and self.frames == other.frames):
            return False
        return self.delivery.includes(other.delivery)

    def names(self, other: "Item") -> bool:
        """Whether it refers to the other object, or to any slice of that series."""
        return other.uid in self.references or not self.references.isdisjoint(other.instances)


class Catalogue(NamedTuple):
    """An export's files, sorted out."""

    items: tuple[Item, ...]
    unused: tuple[Item, ...]  # DICOM of no use here: scouts, reports, treatment records
    damaged: tuple[File, ...]
    others: tuple[File, ...]  # not DICOM

    @property
    def every(self) -> tuple[Item, ...]:
        """All DICOM objects, of use or not."""
        return self.items + self.unused


_headers: dict[tuple[File, Path], Item | str] = {}  # every row of a table may name one export


def catalogue_of(files: Sequence[File]) -> Catalogue:
    """Read each file's header, drop exact copies and gather the slices into series."""
    if len(_headers) > MAX_FILES:
        _headers.clear()
    here = Path.cwd()
    with closing(Opener()) as opener:
        found = {}
        for file in files:
            found[file] = _headers.get((file, here)) or _read(file, opener)
            _headers[file, here] = found[file]
        single = [one for one in found.values() if isinstance(one, Item)]
        distinct = _without_copies([one for one in single if one.modality in KINDS], opener)
    series = _series([one for one in distinct if one.modality in SERIES], single)
    return Catalogue(
        items=(*series, *(one for one in distinct if one.modality not in SERIES)),
        unused=tuple(one for one in single if one.modality not in KINDS),
        damaged=tuple(file for file, one in found.items() if one == "damaged"),
        others=tuple(file for file, one in found.items() if one == "other"),
    )


def _read(file: File, opener: Opener) -> Item | str:
    """The file as an item of its own, or else "damaged" or "other"."""
    marked = file.path.suffix.lower() == ".dcm" and not file.path.name.startswith("._")
    try:
        with opener.open(file) as stream:
            start = stream.read(132)
            marked |= start[128:] == b"DICM"
            if not begins_like_dicom(start) or file.size > MAX_FILE_BYTES:
                return "damaged" if marked else "other"
            stream.seek(0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # pydicom's remarks on values that we do not use
                return _item(file, _header(stream))
    except InputError:
        raise
    except Exception:
        return "damaged" if marked else "other"


def _header(stream: IO[bytes]) -> "Dataset":
    from pydicom.filereader import read_partial

    def stop(tag: int, *_: object) -> bool:
        """A tag of zero is padding, of which a ZIP can hold very much in very little."""
        return int(tag) in (0, _CONTOURS_TAG) or int(tag) >= _PIXELS_TAG

    return read_partial(stream, stop_when=stop, force=True)  # type: ignore[arg-type]


def _item(file: File, header: "Dataset") -> Item:
    def text(keyword: str) -> str:
        return str(header.get(keyword) or "")

    modality = "DICOMDIR" if "DirectoryRecordSequence" in header else str(header.Modality)
    position = text("ImagePositionPatient")
    if modality in SERIES and "LOCALIZER" in text("ImageType"):
        modality += " scout"
    elif modality in SERIES and not position and ("SECONDARY" in text("ImageType")):
        modality += "" if "SharedFunctionalGroupsSequence" in header else " screen capture"
    elif modality == "RTDOSE" and "Rows" not in header:
        modality += " without a grid"
    named = list(_named_uids(header)) if modality in KINDS and modality not in SERIES else []
    frames = [uid for keyword, uid in named if keyword in _FRAMES]
    frame_uid = text("FrameOfReferenceUID") or next(iter(frames), None)
    return Item(
        modality=modality,
        files=(file,),
        path=file.path,
        uid=text("SeriesInstanceUID" if modality in SERIES else "SOPInstanceUID"),
        instances=frozenset({text("SOPInstanceUID")} - {""}),
        frame_uid=frame_uid,
        frames=frozenset(filter(None, (frame_uid, *frames))),
        references=frozenset(uid for keyword, uid in named if keyword in _NAMING),
        label=next(filter(None, map(text, _LABELS)), ""),
        patient_id=text("PatientID"),
        position=position if modality in SERIES else "",
        deformable="DeformableRegistrationSequence" in header,
        delivery=delivery_of(header) if modality == "RTDOSE" else None,
        dose_type=text("DoseType").upper(),
        plan=plan_of(header) if modality == "RTPLAN" else None,
    )


def _named_uids(dataset: "Dataset") -> Iterator[tuple[str, str]]:
    """The frames, series and instances named within its sequences, at any depth."""
    from pydicom.datadict import dictionary_has_tag, get_entry

    for tag in list(filter(dictionary_has_tag, dataset.keys())):
        representation, *_, keyword = get_entry(tag)
        if representation == "SQ" and keyword not in _UNSEARCHED:
            for inner in dataset[tag].value or ():
                yield from (
                    (key, str(inner.get(key))) for key in _NAMING + _FRAMES if inner.get(key)
                )
                yield from _named_uids(inner)


def _without_copies(items: Sequence[Item], opener: Opener) -> list[Item]:
    """Edited files often keep their UID, so only the content makes a copy. The least deep stays."""
    alike = defaultdict(list)
    for item in items:
        alike[item.instances, item.position, item.files[0].size].append(item)
    kept: list[Item] = []
    for group in alike.values():
        by_content: dict[bytes, Item] = {}
        for item in sorted(group, key=lambda one: len(one.path.parts)):
            digest = hashlib.sha256()
            if len(group) > 1:
                with opener.open(item.files[0]) as stream:
                    for block in iter(lambda: stream.read(1 << 20), b""):
                        digest.update(block)
            by_content.setdefault(digest.digest(), item)
        kept += by_content.values()
    return sorted(kept, key=lambda one: one.path)


def _series(slices: Iterable[Item], every: Sequence[Item]) -> Iterator[Item]:
    """A series may be spread over folders, unless they repeat its positions, as phases do."""
    groups = defaultdict(list)
    for one in slices:
        groups[one.modality, one.uid, None if one.uid else one.path.parent].append(one)
    for group in groups.values():
        apart = len({one.position for one in group}) < len(group)
        parts = defaultdict(list)
        for one in group:
            parts[one.path.parent if apart else None].append(one)
        for part in parts.values():
            yield replace(
                part[0],
                files=tuple(one.files[0] for one in part),
                path=_name_of(part, every),
                fills_folder=_fills_folder(part, every),
                instances=frozenset().union(*(one.instances for one in part)),
            )


def common_folder(files: Iterable[File]) -> Path:
    """The deepest folder that holds them all."""
    return Path(os.path.commonpath({file.path.parent for file in files}))


def _name_of(series: Sequence[Item], every: Sequence[Item]) -> Path:
    """Its folder if no other series is in there, or else its first slice."""
    first, folder = series[0], common_folder(one.files[0] for one in series)
    depth, own = len(folder.parts), frozenset().union(*(one.instances for one in series))
    shared = any(
        one.path.parts[:depth] == folder.parts
        and not (one.uid == first.uid and one.instances <= own)
        for one in every
        if one.modality in SERIES
    )
    return first.path if shared else folder


def _fills_folder(series: Sequence[Item], every: Sequence[Item]) -> bool:
    """A folder's reader takes its CT slices but for scouts, or else its dose, or else the rest."""
    first, own = series[0], {one.path for one in series}
    rivals = ("CT",) if first.modality == "CT" else (*SERIES, "RTDOSE")
    beside = {
        one.path
        for one in every
        if one.modality.startswith(rivals) and one.modality != f"{first.modality} scout"
        if one.path.parts[:-1] == first.path.parts[:-1]
    }
    return beside == own
