"""DICOM rigid and deformable registrations (PS3.3 C.20.2 and C.20.3).

The object's own frame of reference is the registered, or fixed, one; its items name the source, or
moving, frames. A rigid item maps moving to fixed, and a deformable item fixed to moving.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from comerc.errors import InputError
from comerc.formats.dicom import common as dicom
from comerc.formats.reading import MAX_FIELD_NODES, check_size, provenance_of, reading
from comerc.formats.transforms import check_matrix
from comerc.space.displacement import PushField, between
from comerc.space.geometry import Geometry, inverse
from comerc.space.registration import Direction, Registration, field_mapping
from comerc.space.volume import Provenance, Volume
from comerc_frozen.stable import Floats

if TYPE_CHECKING:
    from pydicom import Dataset


@dataclass(frozen=True, kw_only=True, eq=False)
class _Link:
    """One way to use the object: a map from one of its frames to another."""

    fixed_uid: str | None
    moving_uid: str | None
    mapping: Floats | PushField

    def ends(self, direction: Direction) -> tuple[str | None, str | None]:
        """The dose's frame and the target's."""
        if direction is Direction.PUSH:
            return self.fixed_uid, self.moving_uid
        return self.moving_uid, self.fixed_uid


def read_dicom_registration(
    path: Path, *, dose_uid: str | None, target_uid: str | None, stated: Direction | None
) -> Registration:
    """Let the frames of reference choose the item and the direction, or test a stated one."""
    with reading(path, "a DICOM registration"):
        dataset, provenance = dicom.open_dataset(path), provenance_of(path)
        deformable = "DeformableRegistrationSequence" in dataset
        if deformable:
            links = _deformable_links(path, dataset, provenance)
        else:
            links = _rigid_links(path, dataset, between_sources=bool(dose_uid and target_uid))
        sop = dicom.frame_of(dataset, "SOPClassUID"), dicom.frame_of(dataset, "SOPInstanceUID")
    link, direction = _choose(path, links, (dose_uid, target_uid), stated)
    return Registration(
        mapping=link.mapping,
        direction=direction,
        provenance=provenance,
        kind=f"DICOM {'deformable' if deformable else 'rigid'} registration",
        target_frame_uid=link.ends(direction)[1],
        sop=(sop[0], sop[1]) if sop[0] and sop[1] else None,
    )


def _choose(
    path: Path, links: list[_Link], known: tuple[str | None, str | None], stated: Direction | None
) -> tuple[_Link, Direction]:
    fitting = [
        (link, direction)
        for link in links
        for direction in Direction
        if all(uid in (None, end) for uid, end in zip(known, link.ends(direction), strict=True))
    ]
    joined = "; ".join(f"fixed {link.fixed_uid} and moving {link.moving_uid}" for link in links)
    if not fitting:
        roles = zip(("dose", "target"), known, strict=True)
        frames = " and ".join(f"the {role} is in {uid}" for role, uid in roles if uid)
        raise InputError(
            f"{path}: it joins the frames of reference {joined}, but {frames}. "
            "Give the registration between these two images, and a target at its other end."
        )
    chosen = [(link, direction) for link, direction in fitting if stated in (None, direction)]
    if not chosen:
        raise InputError(
            f"{path}: the frames of reference say that it must be used as a {fitting[0][1]}, "
            f"not a {stated}. Give it with --registration."
        )
    if len({direction for _, direction in chosen}) > 1:
        raise InputError(
            f"{path}: the frames of reference ({joined}) do not tell at which end the dose lies. "
            "Give the file with --pull if the dose is on the moving (source) image, or with "
            "--push if it is on the fixed (registered) one."
        )
    if len(chosen) > 1:
        raise InputError(
            f"{path}: several of its items fit ({joined}). Give a DICOM dose and a DICOM target, "
            "whose frames of reference pick one, or export the one registration alone."
        )
    return chosen[0]


def _matrix(path: Path, items: list[Dataset]) -> Floats:
    """The product of a sequence's matrices, of which the first is applied first."""
    product = np.eye(4)
    for item in items:
        matrix = dicom.numbers(item, "FrameOfReferenceTransformationMatrix", path, 16)
        product = check_matrix(path, matrix.reshape(4, 4)) @ product
    return product


def _is_identity(link: _Link) -> bool:
    return isinstance(link.mapping, np.ndarray) and np.allclose(link.mapping, np.eye(4))


def _without_own_item(links: list[_Link]) -> list[_Link]:
    """Drop the identity item that stands for the registered image itself."""
    others = [
        link
        for link in links
        if not (_is_identity(link) and link.moving_uid in (link.fixed_uid, None))
    ]
    return others or links[:1]


def _rigid_links(path: Path, dataset: Dataset, *, between_sources: bool) -> list[_Link]:
    own_uid, links = dicom.frame_of(dataset), []
    for item in dicom.required(dataset, "RegistrationSequence", path):
        registration = dicom.required(item, "MatrixRegistrationSequence", path)[0]
        to_fixed = _matrix(path, dicom.required(registration, "MatrixSequence", path))
        links.append((dicom.frame_of(item), to_fixed))
    direct = [_Link(fixed_uid=own_uid, moving_uid=uid, mapping=inverse(m)) for uid, m in links]
    sources = [(uid, matrix) for uid, matrix in links if between_sources and uid != own_uid]
    return _without_own_item(direct) + [
        _Link(fixed_uid=fixed_uid, moving_uid=moving_uid, mapping=inverse(moving) @ fixed)
        for index, (fixed_uid, fixed) in enumerate(sources)
        for moving_uid, moving in sources[index + 1 :]
    ]


def _deformable_links(path: Path, dataset: Dataset, provenance: Provenance) -> list[_Link]:
    """x_moving = Post (Pre x + d(x)), with the grid of d in the registered frame (C.20.3.1.1)."""
    byte_order = "<" if dataset.original_encoding[1] else ">"
    links = []
    for item in dicom.required(dataset, "DeformableRegistrationSequence", path):
        pre = _matrix(path, item.get("PreDeformationMatrixRegistrationSequence") or [])
        post = _matrix(path, item.get("PostDeformationMatrixRegistrationSequence") or [])
        mapping: Floats | PushField = post @ pre
        if grids := item.get("DeformableRegistrationGridSequence"):
            field = field_mapping(_vector_grid(path, grids[0], byte_order, provenance))
            mapping = between(np.eye(4), replace(field, base=pre), post)
        moving_uid = dicom.frame_of(item, "SourceFrameOfReferenceUID")
        links.append(
            _Link(fixed_uid=dicom.frame_of(dataset), moving_uid=moving_uid, mapping=mapping)
        )
    return _without_own_item(links)


def _vector_grid(path: Path, grid: Dataset, byte_order: str, provenance: Provenance) -> Volume:
    size = [int(count) for count in dicom.numbers(grid, "GridDimensions", path, 3)]
    check_size(str(path), size, MAX_FIELD_NODES)
    geometry = Geometry.from_stored(
        str(path),
        origin_lps_mm=dicom.numbers(grid, "ImagePositionPatient", path, 3),
        direction=dicom.direction_of(grid, path),
        spacing_mm=dicom.numbers(grid, "GridResolution", path, 3).tolist(),
        size=size,
    )
    vectors_mm = np.frombuffer(dicom.required(grid, "VectorGridData", path), byte_order + "f4")
    values = geometry.from_stored_order(vectors_mm.reshape(*size[::-1], 3))
    return Volume(values=values, geometry=geometry, provenance=provenance)
