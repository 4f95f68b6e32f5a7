"""An image as the readers return it, and where it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from comerc.diagnostics import Diagnostic
from comerc.space.geometry import Geometry
from comerc_frozen.stable import Floats

if TYPE_CHECKING:
    from pydicom import Dataset

# The header keys under which the formats keep a free-text description.
NOTE_KEYS = ("ITK_FileNotes", "descrip", "Comment", "content", "DoseComment", "SeriesDescription")


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Which input a value was read from.

    Attributes:
        name: The input as the user gave it, for messages.
        sha256: The file's digest. For several files, it is the digest of their sorted digests,
            written one to a line.
        files: Every file that was read. An object in memory has none.
        ordered_sha256: A digest that also changes if two of the files exchange their names. A
            folder of masks, an elastix transform and a chain have one.
    """

    name: str
    sha256: str
    files: tuple[Path, ...] = ()
    ordered_sha256: str | None = None

    @property
    def reuse_key(self) -> str:
        """The digest on which the keys of checkpoints depend. Certificates state ``sha256``."""
        return self.ordered_sha256 or self.sha256


@dataclass(frozen=True, kw_only=True, eq=False)
class Volume:
    """An image in patient coordinates, with what its file says about it.

    Attributes:
        values: Indexed [x, y, z], or [component, x, y, z] for vectors in LPS.
        frame_uid: The DICOM frame of reference, if the file has one.
        tags: The attributes of a DICOM object that a result takes over.
        modality: The DICOM term, such as CT, if the file states one.
        unit: The unit of the values as they were stored, if the file states one.
        header: The file's own keys, each with its text.
        warnings: What the user should know about how the file was read.
    """

    values: NDArray[Any]
    geometry: Geometry
    provenance: Provenance
    file_format: str = "mha"
    frame_uid: str | None = None
    tags: Dataset | None = None
    series_uid: str | None = None
    modality: str | None = None
    unit: str | None = None
    header: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def name(self) -> str:
        """The name by which messages call the image."""
        return self.provenance.name

    @property
    def note(self) -> str:
        """The free-text descriptions in the file's header, joined by spaces."""
        return " ".join(self.header[key] for key in NOTE_KEYS if self.header.get(key))

    def nearest(self, points_lps_mm: Floats) -> Floats:
        """Return the value of the voxel that holds each point, or NaN outside the image."""
        grid = self.geometry.grid
        cells = self.geometry.locate(points_lps_mm)
        inside = cells < grid.size
        values = np.full(cells.shape, np.nan)
        values[inside] = self.values[np.unravel_index(cells[inside], grid.shape)]
        return values
