"""The thickness of each plane of contours, which a structure set seldom states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from comerc.space.drawings import ROUNDED_RELIEF_MM, Drawing, relief_mm, sort_into_planes
from comerc.space.geometry import POSITION_ROUNDING_MM, Geometry, homogeneous
from comerc.space.structures import Contours, Slab
from comerc_frozen.stable import Bools, Floats, Ints

ON_SLICE_MM = 0.11  # some exporters round contours to one decimal
NEAR_SLICE_MM = 0.5  # others place them a little off, which is allowed up to a quarter of a slice
ONE_PLANE_MM = 0.3  # contours of one slice may be this far apart, up to a quarter of a slice


class _Slices(NamedTuple):
    """The slice under each plane of a drawing, and the distances from the plane to its faces."""

    indices: Ints
    down_mm: Floats
    up_mm: Floats


def on_image_planes(drawing: Drawing, image: Geometry) -> Drawing:
    """Return the drawing in planes parallel to the image's, if only rounding sets it off them.

    That must not split a plane, and must join some if the contours were exactly flat as they were.
    Where every contour is near a slice, those that are a little apart on one slice share a plane.
    """
    if drawing.thickness_mm is not None:
        return drawing
    normal, along = _slice_normal(drawing, image)
    axis = image.grid.axes[along]
    same_plane_mm = min(ONE_PLANE_MM, float(axis.widths_mm.min()) / 4)
    has_close_planes = (np.diff(drawing.heights_mm) <= same_plane_mm).any()
    is_flat = drawing.flattened_mm <= POSITION_ROUNDING_MM
    if is_flat and np.array_equal(normal, drawing.axes[:, 2]) and not has_close_planes:
        return drawing
    if relief_mm(drawing.contours, normal) > ROUNDED_RELIEF_MM:
        return drawing
    corners_mm = np.column_stack([contour.corners_lps_mm[:, 0] for contour in drawing.contours])
    off_mm = np.abs(image.to_grid_mm(corners_mm)[along, :, None] - axis.centres_mm).min(axis=1)
    if off_mm.max() > same_plane_mm:
        same_plane_mm = 0.0
    sorted_again = sort_into_planes(
        drawing.name, drawing.frame_uid, drawing.contours, normal, same_plane_mm=same_plane_mm
    )
    planes_saved = len(drawing.regions) - len(sorted_again.regions)
    if planes_saved < 0 or (is_flat and planes_saved == 0):
        return drawing
    return replace(sorted_again, colour=drawing.colour)


def lone_wide_gaps(gaps_mm: Floats) -> Bools:
    """Return which gaps are over 1.5 times as wide as those on both sides.

    Such a gap means that a slice is missing, and not that the spacing changes.
    """
    if gaps_mm.size < 2:
        return np.zeros(gaps_mm.size, dtype=np.bool_)
    beside_mm = np.pad(gaps_mm, 1)
    return gaps_mm > 1.5 * np.maximum(beside_mm[:-2], beside_mm[2:])


def stack(drawings: list[Drawing], image: Geometry, *, drawn_on: bool | None) -> list[Contours]:
    """Give each contour the thickness of the slice that it lies on, or else of its neighbours.

    ``drawn_on`` is True for the very series of the contours, None for an image of the anatomy that
    may have been resampled, and False for a grid such as the dose's. Unless it is True, contours on
    every third slice mean that the image is finer than the one that they were drawn on.
    """
    found = _slices_of_all(drawings, image, drawn_on=drawn_on)
    all_gaps_mm = [np.diff(drawing.heights_mm) for drawing in drawings]
    usual_mm = [_usual_mm(gaps_mm) for gaps_mm in all_gaps_mm if gaps_mm.size > 1]
    slice_mm = float(image.spacing_mm[image.stored_axes.index(2)])
    stacked = []
    for drawing, gaps_mm, slices in zip(drawings, all_gaps_mm, found, strict=True):
        if drawing.thickness_mm is not None:
            room_mm = np.pad(gaps_mm, 1, constant_values=np.inf)
            below_mm, above_mm = np.minimum([room_mm[:-1], room_mm[1:]], drawing.thickness_mm) / 2
        elif slices:
            below_mm, above_mm = _to_faces_mm(gaps_mm, *slices)
        else:
            below_mm, above_mm = _by_gaps_mm(drawing, min(usual_mm, default=None), slice_mm)
        planes = zip(drawing.heights_mm, below_mm, above_mm, drawing.regions, strict=True)
        slabs = [
            Slab(lower_mm=float(height - below), upper_mm=float(height + above), region=region)
            for height, below, above, region in planes
        ]
        to_lps = homogeneous(drawing.axes)
        stacked.append(
            Contours(name=drawing.name, to_lps=to_lps, slabs=slabs, colour=drawing.colour)
        )
    return stacked


def sparsely_drawn(drawings: list[Drawing], image: Geometry, *, drawn_on: bool | None) -> list[str]:
    """Return the names of the structures that skip planes of their set, and that ``stack`` joins.

    Without the slices, nothing tells a structure on every third plane from a row of separate parts.
    """
    found = _slices_of_all(drawings, image, drawn_on=drawn_on)
    spacings_mm = [
        (drawing, slices, _usual_mm(np.diff(drawing.heights_mm)))
        for drawing, slices in zip(drawings, found, strict=True)
        if drawing.thickness_mm is None and len(drawing.regions) > 2
    ]
    if not spacings_mm:
        return []
    of_set_mm = _usual_mm(np.array([spacing_mm for *_, spacing_mm in spacings_mm]))
    return [
        drawing.name
        for drawing, slices, spacing_mm in spacings_mm
        if not slices and spacing_mm > 1.5 * of_set_mm and not _are_side_by_side(drawing).all()
    ]


def _slices_of_all(
    drawings: list[Drawing], image: Geometry, *, drawn_on: bool | None
) -> list[_Slices | None]:
    """Return the slices under each drawing, or None where the image does not give its thickness."""
    exact = [_slices_under(drawing, image) for drawing in drawings]
    shifts_mm = _common_shifts_mm(drawings, image)
    near = [
        slices
        or _slices_under(drawing, image, NEAR_SLICE_MM)
        or _slices_under(drawing, image, shifts_mm=shifts_mm)
        for drawing, slices in zip(drawings, exact, strict=True)
    ]
    if drawn_on or (_steps(near) == 1).any():
        return near
    steps = _steps(exact)
    if drawn_on is None and (steps.size < 2 or np.gcd.reduce(steps) == 1):
        return exact
    return [None] * len(drawings)


def _steps(found: list[_Slices | None]) -> Ints:
    """Return the differences between the numbers of the slices that any structure uses."""
    used = {int(index) for slices in found if slices for index in slices.indices}
    return np.diff(sorted(used)).astype(np.int64)


def _slice_normal(drawing: Drawing, image: Geometry) -> tuple[Floats, int]:
    """Return the normal of the image's planes that are nearest to the drawing's, and their axis.

    The normal points the way that the drawing's does.
    """
    normals = image.from_lps[:3, :3]
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    cosines = normals @ drawing.axes[:, 2]
    along = int(np.abs(cosines).argmax())
    return normals[along] * np.sign(cosines[along]), along


def _positions_mm(drawing: Drawing, image: Geometry) -> tuple[int, Floats] | None:
    """Return the image's axis across the planes and their places on it, if they are parallel."""
    normal, along = _slice_normal(drawing, image)
    if normal @ drawing.axes[:, 2] < 1 - 1e-5:
        return None
    # Compare heights at the contours: a normal that is slightly off errs far from the origin.
    middles_mm = np.array([region.middle_mm for region in drawing.regions])
    middles_lps_mm = drawing.axes @ np.vstack([middles_mm.T, drawing.heights_mm])
    return along, image.to_grid_mm(middles_lps_mm)[along]


def _common_shifts_mm(drawings: list[Drawing], image: Geometry) -> tuple[float, ...]:
    """Return, for each of the image's axes, an offset from its slices that all contours share.

    Some programs count positions from a slice's face, or from another origin. Without at least
    three planes that agree on an offset, it is 0.
    """
    placed = [found for drawing in drawings if (found := _positions_mm(drawing, image))]
    shifts_mm = [0.0, 0.0, 0.0]
    for along, axis in enumerate(image.grid.axes):
        at_mm = np.concatenate([[], *(positions for own, positions in placed if own == along)])
        step_mm = float(np.median(axis.widths_mm))
        if np.unique(np.round((at_mm - at_mm.min(initial=np.inf)) / step_mm)).size < 3:
            continue
        first_mm = at_mm[0] - axis.centres_mm[np.abs(axis.centres_mm - at_mm[0]).argmin()]
        off_mm = np.abs((at_mm - first_mm)[:, None] - axis.centres_mm).min(axis=1)
        if off_mm.max() <= ON_SLICE_MM:
            shifts_mm[along] = float(first_mm)
    return tuple(shifts_mm)


def _slices_under(
    drawing: Drawing,
    image: Geometry,
    off_slice_mm: float = 0.0,
    shifts_mm: tuple[float, ...] = (0.0, 0.0, 0.0),
) -> _Slices | None:
    """Return each plane's slice, or None unless every plane lies on a slice of its own.

    A plane may be off by rounding, or by ``off_slice_mm``. The slices are first moved by
    ``shifts_mm``, so that a structure that was drawn with such an offset stays where it was drawn.
    """
    placed = _positions_mm(drawing, image)
    if placed is None:
        return None
    along, at_mm = placed
    at_mm = at_mm - shifts_mm[along]
    axis = image.grid.axes[along]
    slices = axis.cell_number(at_mm).clip(0, axis.cells - 1).astype(np.int64)
    widths_mm = axis.widths_mm[slices]
    # Where the spacing changes, a slice's position is not the middle between its faces.
    sides_mm = np.pad(axis.widths_mm, 1, mode="edge")[[slices, slices + 2]]
    within_mm = np.maximum(ON_SLICE_MM, np.minimum(off_slice_mm, widths_mm / 4))
    within_mm += np.abs(sides_mm - widths_mm).max(axis=0)
    if (np.abs(at_mm - axis.centres_mm[slices]) > np.minimum(within_mm, 0.45 * widths_mm)).any():
        return None
    if not np.diff(slices).all():
        return None
    down_mm = at_mm - axis.edges_mm[slices]
    up_mm = axis.edges_mm[slices + 1] - at_mm
    if image.from_lps[along, :3] @ drawing.axes[:, 2] > 0:
        return _Slices(slices, down_mm, up_mm)
    return _Slices(slices, up_mm, down_mm)


def _to_faces_mm(
    gaps_mm: Floats, slices: Ints, down_mm: Floats, up_mm: Floats
) -> tuple[Floats, Floats]:
    """Return each slab's extent below and above its plane, such that neighbours meet exactly."""
    joined = np.abs(np.diff(slices)) == 1
    return (
        np.append(down_mm[0], np.where(joined, gaps_mm / 2, down_mm[1:])),
        np.append(np.where(joined, gaps_mm / 2, up_mm[:-1]), up_mm[-1]),
    )


def _usual_mm(gaps_mm: Floats) -> float:
    """Return the median gap, or the lower of the two in the middle."""
    return float(np.sort(gaps_mm)[(gaps_mm.size - 1) // 2])


def _are_side_by_side(drawing: Drawing) -> Bools:
    """Return, for each gap, whether the contours below and above it are wholly apart in plane."""
    corners_mm = [np.hstack(region.polygons_mm) for region in drawing.regions]
    lower_mm = np.array([corners.min(axis=1) for corners in corners_mm])
    upper_mm = np.array([corners.max(axis=1) for corners in corners_mm])
    return np.asarray(((lower_mm[1:] > upper_mm[:-1]) | (lower_mm[:-1] > upper_mm[1:])).any(axis=1))


def _by_gaps_mm(
    drawing: Drawing, of_set_mm: float | None, slice_mm: float
) -> tuple[Floats, Floats]:
    """Return each slab's extent below and above its plane, which is halfway to the next plane.

    A gap between separate parts of a structure is not bridged. ``of_set_mm`` is the usual gap in
    the whole structure set, and ``slice_mm`` the image's slice thickness. They stand in for the
    spacing of a structure with too few planes.
    """
    gaps_mm = np.diff(drawing.heights_mm)
    if gaps_mm.size < 2 and of_set_mm:  # too few planes to have a spacing of their own
        usual_mm = of_set_mm
        apart = gaps_mm > 1.5 * of_set_mm
    else:
        usual_mm = _usual_mm(gaps_mm) if gaps_mm.size else slice_mm
        apart = lone_wide_gaps(gaps_mm) | (gaps_mm > 4 * usual_mm)
        if of_set_mm:  # single contours that skip planes and do not overlap are separate nodes
            apart |= (gaps_mm > 1.5 * of_set_mm) & _are_side_by_side(drawing)
            usual_mm = of_set_mm if apart.all() else usual_mm
    joined_mm = np.pad(np.where(apart, 0.0, gaps_mm), 1)
    below_mm, above_mm = joined_mm[:-1], joined_mm[1:]
    cap_mm = np.where(below_mm + above_mm > 0, below_mm + above_mm, usual_mm)
    return (
        np.where(below_mm > 0, below_mm, cap_mm) / 2,
        np.where(above_mm > 0, above_mm, cap_mm) / 2,
    )
