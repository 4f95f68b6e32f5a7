"""An image as the readers return it, and where it came from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset

from comerc.space.geometry import Geometry
from comerc_frozen.stable import Floats


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What was read. The digest of a series is that of its files' sorted digests, one a line."""

    name: str  # as the user gave it, for messages
    sha256: str
    files: tuple[Path, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Volume:
    """Values indexed [x, y, z], or [component, x, y, z] for vectors in LPS."""

    values: NDArray[Any]
    geometry: Geometry
    provenance: Provenance
    file_format: str = "mha"
    frame_uid: str | None = None
    tags: Dataset | None = None  # of a DICOM object: those that a result takes over
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.provenance.name

    def nearest(self, points_lps_mm: Floats) -> Floats:
        """The value of the voxel that holds each point; NaN outside the image."""
        cells, grid = self.geometry.locate(points_lps_mm), self.geometry.grid
        inside = cells < grid.size
        values = np.full(cells.shape, np.nan)
        values[inside] = self.values[np.unravel_index(cells[inside], grid.shape)]
        return values
