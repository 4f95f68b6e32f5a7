"""A dose on a grid, with the other images that its DVHs need."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from comerc.dosimetry.intervals import WithIntervals
from comerc.space.boxes import Box
from comerc.space.geometry import Geometry
from comerc_frozen.stable import Bools, Floats

# An image that computes its values in any box of voxels, so that it need never be whole in memory.
# Each slice of the box has its start and its stop, within the grid. The values are only to be read.
BoxImage: TypeAlias = Callable[[Box], Floats]

_EPSILON = float(np.finfo(np.float64).eps)


class Effect(NamedTuple):
    """The two sums from which EQD2 follows: D and Q of the module ``biology``."""

    linear_gy: Floats
    squares_gy2: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class DoseGrid:
    """What DVHs are taken from. Arrays are flattened. A voxel has a dose only if it has mass."""

    geometry: Geometry
    dose_gy: WithIntervals[BoxImage]
    density_g_cm3: Floats
    effect: WithIntervals[Callable[[Box], Effect]] | None = None  # of a sum with fractions
    unreached: Bools | None = None  # of a sum: some part brings no mass
    # Of a sum, by the name of each course: the voxels to which some part of it brings no mass.
    uncovered_by: Mapping[str, Bools] = field(default_factory=dict)
    folded: Bools | None = None
    near_edge: Bools | None = None  # within the registration error of where a part has no dose
    approximated: bool = False  # some input was changed outside the proof, so nothing is proved

    def density_at(self, points_lps_mm: Floats) -> Floats:
        """Return the density of the voxel that holds each point, or zero outside the grid."""
        cells = self.geometry.locate(points_lps_mm)
        inside = cells < self.density_g_cm3.size
        return np.where(inside, self.density_g_cm3.take(cells, mode="clip"), 0.0)


def by_box(image: NDArray[Any], geometry: Geometry) -> Callable[[Box], NDArray[Any]]:
    """Return the function that cuts any box out of a flattened image."""
    values = image.reshape(geometry.grid.shape)
    return lambda box: values[box]


def within_bound(
    dose_gy: Floats, bound_gy: Floats | None, geometry: Geometry
) -> WithIntervals[BoxImage]:
    """Return a flattened dose and its interval: dose +/- bound, rounded outward, at least 0."""
    dose_in = by_box(dose_gy, geometry)
    if bound_gy is None:
        return WithIntervals(dose_in)
    bound_in = by_box(bound_gy, geometry)

    def end(step: np.ufunc) -> BoxImage:
        def end_gy(box: Box) -> Floats:
            moved_gy: Floats = step(dose_in(box), bound_in(box))
            # The factor changes the last bit. A result that is too small for that was exact.
            np.multiply(moved_gy, step(1.0, _EPSILON), out=moved_gy, where=bound_in(box) > 0)
            return np.maximum(moved_gy, 0.0, out=moved_gy)

        return end_gy

    return WithIntervals(dose_in, (end(np.subtract), end(np.add)))
