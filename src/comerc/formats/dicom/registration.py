"""Which of a DICOM registration's maps joins the dose to the target, and which way round.

Frames of reference must agree. Where they leave a choice, as with the phases of a 4-D CT or an item
that lists images in place of a frame, the images that the items list decide.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from comerc.errors import InputError
from comerc.formats.dicom import common
from comerc.formats.dicom.registration_items import Side, Way, ways_in
from comerc.formats.reading import MAX_FIELD_NODES, provenance_of, reading
from comerc.space.geometry import inverse
from comerc.space.registration import Direction, End, Registration

MAX_BYTES = 12 * MAX_FIELD_NODES + 40_000_000  # three floats a node, and room for the rest
_CHUNK_BYTES = 1 << 14  # deflate expands about a thousandfold at most


@dataclass(frozen=True, eq=False)
class _Known:
    """One end of the registration, whose images are looked up only if an item lists some."""

    end: End

    @cached_property
    def image_uids(self) -> frozenset[str]:
        """Empty unless the end is a series of DICOM images."""
        uids = set()
        for path in filter(common.is_dicom, self.end.files):
            with reading(path, "DICOM"):
                header = common.open_dataset(path, header_only=True)
                if header.get("Modality") != "RTDOSE":
                    uids.add(common.frame_of(header, "SOPInstanceUID"))
        return frozenset(filter(None, uids))

    def evidence(self, side: Side) -> int:
        """1 if the side lists its images, -1 if it lists only others, and 0 if that is unknown."""
        if not (side.image_uids and self.image_uids):
            return 0
        return -1 if side.image_uids.isdisjoint(self.image_uids) else 1

    def may_be(self, side: Side) -> bool:
        """Whether nothing rules the side out."""
        if side.frame_uid is None and side.image_uids:
            return self.evidence(side) >= 0
        return self.end.frame_uid in (None, side.frame_uid)


@dataclass(frozen=True, eq=False)
class _Fit:
    """A way to use the object with the dose at one of its sides."""

    way: Way
    direction: Direction
    ends: tuple[_Known, _Known]  # the dose's and the target's

    @property
    def sides(self) -> tuple[Side, Side]:
        """The dose's and the target's."""
        way = self.way
        return (
            (way.fixed, way.moving) if self.direction is Direction.PUSH else (way.moving, way.fixed)
        )

    @property
    def pairs(self) -> list[tuple[_Known, Side]]:
        """Each end with its side."""
        return list(zip(self.ends, self.sides, strict=True))

    @property
    def unchecked(self) -> bool:
        """Whether an end in a known frame was matched to images that could not be looked up."""
        return any(
            end.end.frame_uid and not side.frame_uid and not end.evidence(side)
            for end, side in self.pairs
        )

    @property
    def support(self) -> tuple[int, bool]:
        """The greater, the better the listed images bear it out."""
        return sum(end.evidence(side) for end, side in self.pairs), not self.unchecked

    def agrees_with(self, other: "_Fit") -> bool:
        """Whether both are one matrix into one frame, so that nothing is left to choose."""
        mine, theirs = self.way.mapping, other.way.mapping
        if not (isinstance(mine, np.ndarray) and isinstance(theirs, np.ndarray)):
            return False
        frames = {self.sides[1].frame_uid, other.sides[1].frame_uid} - {None}
        theirs = theirs if self.direction is other.direction else inverse(theirs)
        return len(frames) < 2 and np.allclose(mine, theirs)


def read_dicom_registration(
    source: Path, stated: Direction | None, *, dose: End, target: End
) -> Registration:
    """Let frames and images choose the item and the direction, or test a stated one."""
    return _read(source, stated, (dose, target), chained=False)[0]


def read_dicom_link(
    source: Path, start: End, stop: End, *, backwards: bool
) -> tuple[Registration, tuple[str | None, str | None]]:
    """As one link of a chain; and the frames that it gives for the link's start and stop."""
    stated = Direction.PULL if backwards else Direction.PUSH
    registration, (first, second) = _read(source, stated, (start, stop), chained=True)
    return registration, (first.frame_uid, second.frame_uid)


def _read(
    source: Path, stated: Direction | None, ends: tuple[End, End], *, chained: bool
) -> tuple[Registration, tuple[Side, Side]]:
    if source.is_file():
        _check_bytes(source)  # finding an object's modality parses all of it
    if (path := common.find_object(source, "REG")) != source:
        _check_bytes(path)
    with reading(path, "a DICOM registration"):
        dataset, provenance = common.open_dataset(path), provenance_of(path)
        deformable = "DeformableRegistrationSequence" in dataset
        ways = ways_in(path, dataset, between_sources=all(end.frame_uid for end in ends))
        sop = common.frame_of(dataset, "SOPClassUID"), common.frame_of(dataset, "SOPInstanceUID")
    fit = _choose(path, ways, (_Known(ends[0]), _Known(ends[1])), stated, chained)
    registration = Registration(
        mapping=fit.way.mapping,
        direction=fit.direction,
        provenance=provenance,
        kind=f"DICOM {'deformable' if deformable else 'rigid'} registration",
        target_frame_uid=fit.sides[1].frame_uid,
        sop=(sop[0], sop[1]) if sop[0] and sop[1] else None,
        warnings=(*fit.way.warnings, *_doubts(path, fit)),
    )
    return registration, fit.sides


def _check_bytes(path: Path) -> None:
    """A grid lies inside a sequence, which pydicom reads whole. So the limit is on the file."""
    import pydicom

    with reading(path, "a DICOM registration"), path.open("rb") as stream:
        size = path.stat().st_size
        if size <= MAX_BYTES and stream.read(132)[128:] == b"DICM":
            meta = pydicom.filereader.read_dataset(
                stream, False, True, stop_when=lambda tag, *_: tag.group != 2
            )
            if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
                size, inflater = 0, zlib.decompressobj(-zlib.MAX_WBITS)
                while size <= MAX_BYTES and (chunk := stream.read(_CHUNK_BYTES)):
                    size += len(inflater.decompress(chunk))
    if size > MAX_BYTES:
        raise InputError(
            f"{path}: it is past the limit of {MAX_BYTES:,} bytes for a DICOM registration, which "
            f"is {MAX_FIELD_NODES:,} vectors. Export it on a coarser grid."
        )


def _choose(
    path: Path,
    ways: list[Way],
    ends: tuple[_Known, _Known],
    stated: Direction | None,
    chained: bool,
) -> _Fit:
    fits = [_Fit(way, direction, ends) for way in ways for direction in Direction]
    fits = [fit for fit in fits if all(end.may_be(side) for end, side in fit.pairs)]
    joined = "; ".join(f"fixed {way.fixed} and moving {way.moving}" for way in ways[:10])
    if not fits:
        roles = ("step before it", "step after it") if chained else ("dose", "target")
        known = [(role, one.end.frame_uid) for role, one in zip(roles, ends, strict=True)]
        frames = " and ".join(f"the {role} is in {uid}" for role, uid in known if uid)
        remedy = "Give the registration between these two images, and a target at its other end."
        if chained:
            remedy = "List a --push from the dose to the target, and a --pull the other way."
        raise InputError(
            f"{path}: it joins the frames of reference {joined}, but {frames}. {remedy}"
        )
    chosen = [fit for fit in fits if stated in (None, fit.direction)]
    best = max(fits, key=lambda fit: fit.support)
    if not chosen or (all(fit.unchecked for fit in chosen) and not best.unchecked):
        if chained:
            form = path.name if stated is Direction.PULL else f"[{path.name},1]"
            raise InputError(
                f"{path}: the frames of reference say that it points the other way than the chain "
                f"needs. Give it as {form}."
            )
        raise InputError(
            f"{path}: the frames of reference say that it must be used as a {best.direction}, "
            f"not a {stated}. Give it with --registration."
        )
    most = max(fit.support for fit in chosen)
    best_ones = [fit for fit in chosen if fit.support == most]
    turns = {fit.direction for fit in chosen if not fit.unchecked}
    if most[0] > 0 or len(turns) < 2:  # that images are not listed tells no direction
        chosen = best_ones
    chosen = [chosen[0], *(fit for fit in chosen[1:] if not fit.agrees_with(chosen[0]))]
    if len({fit.direction for fit in chosen}) > 1:
        raise InputError(
            f"{path}: the frames of reference ({joined}) do not tell at which end the dose lies. "
            "Give the file with --pull if the dose is on the moving (source) image, or with "
            "--push if it is on the fixed (registered) one."
        )
    if len(chosen) > 1:
        raise InputError(
            f"{path}: several of its items fit ({joined}). Give a DICOM CT and a DICOM target, "
            "whose frames of reference and images pick one, or export the one registration alone."
        )
    return chosen[0]


def _doubts(path: Path, fit: _Fit) -> list[str]:
    if any(end.evidence(side) < 0 for end, side in fit.pairs):
        return [
            f"The ReferencedImageSequence of {path.name} lists other images than the CT or target "
            "at that end of it. Check that it is the registration of these two, and --push against "
            "--pull."
        ]
    if fit.unchecked:
        return [
            f"{path.name} names its source by a ReferencedImageSequence alone. Without those DICOM "
            "images as the CT or target, it could not be checked that it belongs to them."
        ]
    return []
