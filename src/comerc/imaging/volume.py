"""An image as the readers return it, where it came from, and how large it may be."""

import hashlib
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset

from comerc.errors import ComercError, InputError
from comerc.imaging.geometry import Geometry
from comerc_frozen.stable import Floats

MAX_GRID_VOXELS = 32_000_000  # a dose, or the grid that it is remapped to
MAX_FIELD_NODES = 80_000_000
MAX_IMAGE_VOXELS = 300_000_000  # a CT, density or mask


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What was read. The digest of a series is that of its files' sorted digests, one a line."""

    name: str  # as the user gave it, for messages
    sha256: str
    files: tuple[Path, ...] = ()

    @classmethod
    def of_files(cls, name: Path, files: Sequence[Path] = ()) -> Self:
        """Hash the files, or ``name`` itself if none is listed."""
        paths = tuple(files) or (name,)
        digests = []
        for path in paths:
            with path.open("rb") as stream:
                digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
        listing = "".join(f"{digest}\n" for digest in sorted(digests)).encode()
        digest = digests[0] if len(digests) == 1 else hashlib.sha256(listing).hexdigest()
        return cls(name=str(name), sha256=digest, files=paths)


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


def check_size(name: str, size: Sequence[int], limit: int) -> None:
    """Refuse a header's claim before anything is allocated for it."""
    claim = " x ".join(map(str, size))
    if min(size) < 1:
        raise InputError(f"{name}: its header gives a size of {claim}. Export it again.")
    if math.prod(map(int, size)) > limit:
        raise InputError(
            f"{name}: its header gives a size of {claim}, past the limit of {limit:,} voxels. "
            "Crop it or resample it more coarsely."
        )


@contextmanager
def reading(name: Path | str, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one message about that file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pydicom's remarks on values that we do not use
            yield
    except (ComercError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(
                f"{error.filename or name}: cannot be opened ({error.strerror}). "
                "Check the path and its permissions."
            ) from error
        # ITK's messages give the paths of its own source and often a wrong reason.
        detail = "" if "SimpleITK" in str(error) else f" ({' '.join(str(error).split())[:160]})"
        raise InputError(
            f"{name}: cannot be read as {kind}{detail}. It is damaged, cut short or of another "
            "kind: export or copy it again."
        ) from error
