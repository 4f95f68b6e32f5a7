"""The registration range of a dose: its extremes within an assumed distance of each voxel."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from comerc.arguments import checked_number
from comerc.dosimetry.ball_search import extremes_in_ball, overlapping
from comerc.errors import refusal
from comerc.space.boxes import Box, bounding_box
from comerc.space.displacement import box_of
from comerc.space.geometry import Geometry
from comerc.space.structures import Structure
from comerc_frozen.stable import Bools, Floats

MAX_DISTANCE_MM = 100.0
MAX_DISTANCE_VOXELS = 32  # the work grows with the square of this
_MARGIN_VOXELS = 3  # around the structures, for the interpolation between centres
_MAX_LISTED_OFFSETS = 150  # past this many, a distance transform is quicker


def checked_distance(distance_mm: object) -> float:
    """Return an assumed registration error in mm, or refuse it."""
    return checked_number("registration_error", distance_mm, 0.0, MAX_DISTANCE_MM, "mm")


@dataclass(frozen=True, eq=False)
class RegistrationUncertainty:
    """A distance on an even grid, and the box of voxels that is searched for the structures."""

    geometry: Geometry
    distance_mm: float
    box: Box

    @classmethod
    def around(
        cls, structures: Sequence[Structure], geometry: Geometry, distance_mm: float
    ) -> Self:
        """Return the search that the DVHs of these structures need.

        Raises:
            InputError: The distance spans too many voxels.
        """
        finest_mm = float(geometry.spacing_mm.min())
        if distance_mm > MAX_DISTANCE_VOXELS * finest_mm:
            raise refusal(
                "registration_error_too_many_voxels",
                "{option.registration_error} is {distance_mm:g} mm, past the limit of {limit} "
                "target voxels of {voxel_mm:g} mm. Give a larger {option.spacing}.",
                distance_mm=distance_mm,
                limit=MAX_DISTANCE_VOXELS,
                voxel_mm=finest_mm,
            )
        spans_mm = np.hstack(
            [box_of(geometry.from_lps, structure.box_lps_mm) for structure in structures]
        )
        box = []
        for axis, along_mm in zip(geometry.grid.axes, spans_mm, strict=True):
            ends_mm = (along_mm.min() - distance_mm, along_mm.max() + distance_mm)
            first, last = np.searchsorted(axis.centres_mm, ends_mm).tolist()
            box.append(
                slice(max(first - _MARGIN_VOXELS, 0), min(last + _MARGIN_VOXELS, axis.cells))
            )
        return cls(geometry, distance_mm, tuple(box))

    def extremes_gy(self, dose_gy: Floats, reached: Bools, threads: int = 1) -> tuple[Box, Floats]:
        """Return a box, and the least and the greatest dose of one part around each voxel in it.

        The images have the grid's three axes, and the extremes are stacked. Past the voxels that
        the part reaches, its dose is taken to go on as at their edge. In the rest of the box that
        is searched, both extremes are 0.
        """
        known = reached[self.box]
        near = self._near(known) if self.distance_mm else known
        searched = bounding_box(near)
        in_grid = tuple(
            slice(outer.start + own.start, outer.start + own.stop)
            for outer, own in zip(self.box, searched, strict=True)
        )
        if not (self.distance_mm and known.any()):
            return in_grid, np.stack([dose_gy[in_grid]] * 2)
        radii = self.distance_mm / self.geometry.spacing_mm
        read = bounding_box(near, margin=int(radii.max()) + 1)
        extended_gy = dose_gy[self.box].copy()
        _extend(extended_gy[read], known[read], self.geometry.spacing_mm)
        extremes_gy = extremes_in_ball(extended_gy, radii, searched, threads)
        # The part may leave a voxel that it reaches, and come to one that is near.
        np.copyto(extremes_gy[0], 0.0, where=~known[searched])
        np.copyto(extremes_gy[1], 0.0, where=~near[searched])
        return in_grid, extremes_gy

    def near_an_edge(self, reached: Bools) -> Bools:
        """Return the reached voxels from which the distance leads to where the dose is unknown."""
        near = np.zeros_like(reached)
        if self.distance_mm:
            unknown = np.pad(~reached[self.box], 1, constant_values=True)
            near[self.box] = self._near(unknown)[1:-1, 1:-1, 1:-1]
        return near & reached

    def _near(self, marked: Bools) -> Bools:
        """Return the voxels whose gap to a marked voxel is less than the distance."""
        touching = marked
        for step in np.eye(3, dtype=np.int64):
            touching = _spread(touching, [step.tolist(), (-step).tolist()])
        spacing_mm = self.geometry.spacing_mm
        most = (self.distance_mm / spacing_mm).astype(np.int64)
        if touching.all():
            return touching
        if np.prod(2 * most + 1) > _MAX_LISTED_OFFSETS:
            from scipy.ndimage import distance_transform_edt

            return np.asarray(distance_transform_edt(~touching, spacing_mm) < self.distance_mm)
        offsets = np.array(list(product(*(range(-voxels, voxels + 1) for voxels in most))))
        gaps_mm = np.sqrt(((offsets * spacing_mm) ** 2).sum(axis=1))
        return _spread(touching, offsets[gaps_mm < self.distance_mm].tolist())


def _extend(values: Floats, known: Bools, spacing_mm: Floats) -> None:
    """Give each voxel that is not known the value of the nearest one that is."""
    from scipy.ndimage import distance_transform_edt

    unknown = ~known
    if unknown.any():
        nearest = distance_transform_edt(
            unknown, spacing_mm, return_distances=False, return_indices=True
        )
        values[unknown] = values[tuple(along[unknown] for along in nearest)]


def _spread(marked: Bools, offsets: Sequence[Sequence[int]]) -> Bools:
    """Return the marked voxels, and those that lie at one of these offsets from them."""
    spread = marked.copy()
    for offset in offsets:
        here, there = overlapping(offset)
        spread[there] |= marked[here]
    return spread
