"""Read the members of a chain, and join them into one Registration."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.formats import images, sources
from comerc.formats.dicom.registration import read_dicom_link, read_dicom_registration
from comerc.formats.reading import MAX_FIELD_NODES, digest_of_lines, reading
from comerc.formats.transforms import elastix_files, itk_files, minc, plastimatch
from comerc.formats.transforms.companions import companion_warnings
from comerc.formats.transforms.elastix import read_elastix
from comerc.formats.transforms.itk_classes import from_transform
from comerc.formats.transforms.links import ChainSource, Link, links
from comerc.formats.transforms.stored import StoredTransform, read_text
from comerc.space.chains import Step, inverted, steps_of
from comerc.space.reduction import reduce_chain
from comerc.space.registration import ChainMember, Direction, End, Registration, field_mapping
from comerc.space.simpleitk import SitkTransform
from comerc.space.volume import Provenance, Volume

UNKNOWN = End()
_KINDS = "a displacement field (MHA, NRRD, NIfTI) or a transform of ITK, elastix or Plastimatch"
_BARE_MATRIX = re.compile(r"(#.*\n|\s)*([-+.\deE]+[\s,]+){11,15}[-+.\deE]+\s*")


def read_registration(
    given: ChainSource,
    stated: Direction | None,
    *,
    dose: End = UNKNOWN,
    target: End = UNKNOWN,
    in_voxels: bool = False,
) -> Registration:
    """Read fields, transforms and DICOM registrations, of which the first acts first on a point.

    Args:
        given: One source or several.
        stated: Whether the chain pushes or pulls. None lets the frames of reference decide, which
            is possible only for a single DICOM registration.
        dose: What is known of the dose's anatomy.
        target: What is known of the target's anatomy.
        in_voxels: Whether images hold steps along their own index axes, and not millimetres.
    """
    chain = links(given)
    if in_voxels and not any(map(_is_image, chain)):
        raise refusal(
            "field_units_without_field",
            "{option.field_units:voxels} is for a displacement field in an image (MHA, NRRD, "
            "NIfTI), and none is given. Leave it out: transforms and DICOM registrations are in "
            "mm.",
        )
    first = chain[0]
    if (
        len(chain) == 1
        and not first.inverted
        and (path := sources.dicom_registration(first.source))
    ):
        return read_dicom_registration(path, stated, dose=dose, target=target)
    if stated is None:
        raise refusal(
            "chain_direction_unknown",
            "{file}: only one DICOM registration says which image is which. Give it with "
            "{option.pull} if the dose is on the moving image of the registration, or with "
            "{option.push} if it is on the fixed one.",
            file=first.path or "the registration",
        )
    here, last = (dose, target) if stated is Direction.PUSH else (target, dose)
    parts = []
    frames: list[str | None] = []  # before and after each member
    for link in chain:
        if path := sources.dicom_registration(link.source):
            there = last if link is chain[-1] else UNKNOWN
            part, ends = _dicom_link(path, link, here, there)
        else:
            direction = stated.opposite if link.inverted else stated
            part = _read_link(link, direction, in_voxels)
            ends = (None, None)
        parts.append(part)
        frames += ends
        here = End(frame_uid=ends[1])
    registration = _joined(chain, parts, stated)
    return replace(registration, target_frame_uid=frames[-1 if stated is Direction.PUSH else 0])


def _joined(
    chain: Sequence[Link], parts: Sequence[StoredTransform], stated: Direction
) -> Registration:
    """Return the members that were read as one map, with the warnings about them."""
    pairs = list(zip(chain, parts, strict=True))
    listed = tuple(
        ChainMember(provenance=part.provenance, kind=part.kind, inverted=link.inverted)
        for link, part in pairs
    )
    plain = len(chain) == 1 and not chain[0].inverted
    provenance = parts[0].provenance if plain else _chain_provenance(listed)
    steps: list[Step] = []
    for link, part in pairs:
        steps += inverted(part.steps) if link.inverted else part.steps
    warnings = [*_repeats(parts), *companion_warnings(chain, provenance.files)]
    reduced = reduce_chain(provenance.name, steps)
    kind = " then ".join(
        f"inverse of {member.kind}" if member.inverted else member.kind for member in listed
    )
    if reduced.backwards:
        kind += f", turned round since the {stated} is an inverse"
    return Registration(
        mapping=reduced.mapping,
        direction=stated.opposite if reduced.backwards else stated,
        provenance=provenance,
        kind=kind,
        resampling_error_mm=reduced.error_mm,
        extrapolated_nodes=reduced.extrapolated_nodes,
        parts=() if plain else listed,
        sop_instances=tuple(instance for part in parts for instance in part.sop_instances),
        warnings=(*(warning for part in parts for warning in part.warnings), *warnings),
        approximations=tuple(found for part in parts for found in part.approximations),
    )


def _chain_provenance(parts: Sequence[ChainMember]) -> Provenance:
    """Return a chain's provenance: the digest of its members' digests, in order and one to a line.

    The digest of an inverted member has a minus sign before it.
    """
    signed = [("-" if part.inverted else "", part.provenance) for part in parts]
    return Provenance(
        name=" + ".join(part.label for part in parts),
        sha256=digest_of_lines(sign + read.sha256 for sign, read in signed),
        files=tuple(path for part in parts for path in part.provenance.files),
        ordered_sha256=digest_of_lines(sign + read.reuse_key for sign, read in signed),
    )


def _repeats(parts: Sequence[StoredTransform]) -> list[Diagnostic]:
    """Refuse a file that is given beside one that names it; warn of one that is given twice."""
    warnings = []
    seen: dict[Path, StoredTransform] = {}
    for part in parts:
        for path in dict.fromkeys(file.resolve() for file in part.provenance.files):
            if path in seen and seen[path].provenance.sha256 != part.provenance.sha256:
                raise refusal(
                    "transform_counted_twice",
                    "{file}: it would count twice, since both {first} and {second} lead to it. "
                    "Give only elastix's last file: it names the others.",
                    file=path,
                    first=seen[path].provenance.name,
                    second=part.provenance.name,
                )
            if path in seen:
                warnings.append(
                    Diagnostic.of(
                        "transform_repeated",
                        "{file} stands twice in the chain, and was used twice.",
                        file=path.name,
                    )
                )
            seen[path] = part
    return warnings[:1]


def _dicom_link(
    path: Path, link: Link, here: End, there: End
) -> tuple[StoredTransform, tuple[str | None, str | None]]:
    """Read a DICOM registration from ``here`` to ``there``, and return its frames for the two."""
    stored, frames = read_dicom_link(path, here, there, backwards=link.inverted)
    part = StoredTransform(
        steps=steps_of(stored.mapping),
        kind=stored.kind,
        provenance=stored.provenance,
        warnings=stored.warnings,
        sop_instances=stored.sop_instances,
    )
    return part, frames


def _is_image(link: Link) -> bool:
    if link.path:
        return bool(images.format_of(link.path))
    return not isinstance(link.source, SitkTransform)


def _read_link(link: Link, direction: Direction, in_voxels: bool) -> StoredTransform:
    """Read one member of a chain that is not DICOM."""
    if isinstance(link.source, SitkTransform):
        return from_transform(link.source)
    if link.path and not _is_image(link):
        with reading(link.path, _KINDS):
            return itk_files.read_binary_transform(link.path) or _read_text(link.path)
    role = f"{direction} field"
    field = _in_voxels(link, role) if in_voxels else _in_mm(link.source, role)
    if direction is Direction.PULL:
        images.require_pull_allowed(field)
    return StoredTransform(
        steps=[field_mapping(field)],
        kind="displacement field in voxels" if in_voxels else "displacement field",
        provenance=field.provenance,
        warnings=field.warnings,
        approximations=tuple(field.geometry.approximations_of("the field")),
    )


def _in_mm(source: sources.ImageSource, role: str = "displacement field") -> Volume:
    return sources.read_field(source, role)


def _in_voxels(link: Link, role: str) -> Volume:
    """Read a field whose components count steps along the file's own axes, and return it in mm."""
    if link.path and (file_format := images.format_of(link.path)):
        field = images.read_components(link.path, file_format, limit=MAX_FIELD_NODES)
    else:
        field = _in_mm(link.source, role)
    if field.values.shape[:-3] != (3,):
        raise refusal(
            "voxel_field_shape",
            "{file}: it does not have three values a voxel, so it is no displacement field. "
            "Save the field with the shape (x, y, z, 3).",
            file=field.name,
        )
    if field.unit:
        raise refusal(
            "voxel_field_has_unit",
            "{file}: its header says that its values are in {unit}. "
            "Leave out {option.field_units:voxels}.",
            file=field.name,
            unit=field.unit,
        )
    i, j, k = np.asarray(field.values, dtype=np.float64)
    steps_mm = field.geometry.stored_steps_mm
    return replace(field, values=np.stack([a * i + b * j + c * k for a, b, c in steps_mm]))


def _read_text(path: Path) -> StoredTransform:
    """Read a transform in text. Its format is recognised by any of its lines, not by its name."""
    text = read_text(path)
    if plastimatch.SIGN.search(text):
        return plastimatch.read_plastimatch(path, text)
    if minc.SIGN.search(text):
        return minc.read_minc(path, text)
    if itk_files.TEXT_SIGN.search(text):
        return itk_files.read_text_transform(path, text)
    if elastix_files.SIGN.search(text):
        return read_elastix(path, text, _in_mm)
    if len(text) < 2000 and _BARE_MATRIX.fullmatch(text):
        raise refusal(
            "bare_matrix",
            "{file}: it is a bare matrix, which does not say whether it is in LPS, RAS or voxels "
            "(FSL, NiftyReg and Greedy differ). Convert it to an ITK transform.",
            file=path,
        )
    raise refusal(
        "transform_format_unknown",
        "{file}: cannot be read as {expected}. It is damaged, cut short or of another kind: export "
        "or copy it again.",
        file=path,
        expected=_KINDS,
    )
