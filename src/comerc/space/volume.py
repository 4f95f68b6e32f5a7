"""An image as the readers return it, and where it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from comerc.space.geometry import Geometry
from comerc_frozen.stable import Floats

if TYPE_CHECKING:
    from pydicom import Dataset

NOTE_KEYS = ("ITK_FileNotes", "descrip", "Comment", "content", "DoseComment", "SeriesDescription")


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
    series_uid: str | None = None
    modality: str | None = None  # as DICOM names it, where the file tells
    unit: str | None = None  # of the values as stored, where the file tells
    header: Mapping[str, str] = field(default_factory=dict)  # the file's keys and their texts
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.provenance.name

    @property
    def note(self) -> str:
        """What the file says of itself in words."""
        return " ".join(filter(None, map(self.header.get, NOTE_KEYS)))

    def nearest(self, points_lps_mm: Floats) -> Floats:
        """The value of the voxel that holds each point; NaN outside the image."""
        cells, grid = self.geometry.locate(points_lps_mm), self.geometry.grid
        inside = cells < grid.size
        values = np.full(cells.shape, np.nan)
        values[inside] = self.values[np.unravel_index(cells[inside], grid.shape)]
        return values
