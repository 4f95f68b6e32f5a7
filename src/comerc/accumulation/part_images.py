"""A remapped part's images, cut down to the box of the target in which it has any value."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from comerc.methods.outcome import RemapOutcome
from comerc.space.boxes import Box, bounding_box
from comerc_frozen.stable import Bools, Floats, Ints
from comerc_frozen.transport import Field


@dataclass(frozen=True, kw_only=True, eq=False)
class PartImages:
    """The images of one released part, before weighting. All are 0 or False outside the box."""

    shape: tuple[int, ...]  # of the whole target
    box: Box
    dose_gy: Floats
    density_g_cm3: NDArray[np.float32]
    reached: Bools  # where the part brings mass
    eligible: Bools
    bound_gy: Floats | None = None  # if the method bounds each voxel
    folded: Bools | None = None  # if the deformation folds

    @classmethod
    def of(cls, outcome: RemapOutcome, field: Field) -> Self:
        """Cut the images out of a released field and its outcome's maps."""
        grid = outcome.job.target.grid
        images: dict[str, NDArray[Any]] = {
            "dose_gy": field.dose_gy,
            "density_g_cm3": (field.mass_g / outcome.job.target.volumes_cm3()).astype(np.float32),
            "reached": field.mass_g > 0,
            "eligible": outcome.maps["eligible"],
        }
        for stem, name in (("bound", "bound_gy"), ("folded", "folded")):
            if stem in outcome.maps:
                images[name] = outcome.maps[stem]
        has_value = np.zeros(grid.size, dtype=np.bool_)
        for values in images.values():
            has_value |= values != 0
        box = bounding_box(has_value.reshape(grid.shape))
        cut = {name: values.reshape(grid.shape)[box].copy() for name, values in images.items()}
        return cls(shape=grid.shape, box=box, **cut)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the arrays of its checkpoint."""
        images = {name: held for name, held in vars(self).items() if isinstance(held, np.ndarray)}
        return images | {"shape": np.array(self.shape), "box": box_array(self.box)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]]) -> Self:
        """Read what ``to_arrays`` stored."""
        images = dict(arrays)
        shape = tuple(images.pop("shape").tolist())
        return cls(shape=shape, box=box_from(images.pop("box")), **images)

    def on_target(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return one of its images on the whole target, with three axes."""
        whole = np.zeros(self.shape, dtype=values.dtype)
        whole[self.box] = values
        return whole


def box_array(box: Box) -> Ints:
    """Return a box as its first and its end index along each axis, for a checkpoint."""
    return np.array([(along.start, along.stop) for along in box])


def box_from(ends: Ints) -> Box:
    """Return the box that ``box_array`` stored."""
    return tuple(slice(*pair) for pair in ends.tolist())
