"""What every reader shares: limits of size, digests, and one message for a damaged file."""

import hashlib
import math
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from comerc.errors import ComercError, InputError
from comerc.space.volume import Provenance

MAX_GRID_VOXELS = 32_000_000  # a dose, or the grid that it is remapped to
MAX_FIELD_NODES = 80_000_000
MAX_IMAGE_VOXELS = 300_000_000  # a CT, density or mask


def provenance_of(name: Path, files: Sequence[Path] = ()) -> Provenance:
    """Hash the files, or ``name`` itself if none is listed."""
    paths = tuple(files) or (name,)
    digests = []
    for path in paths:
        with path.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    listing = "".join(f"{digest}\n" for digest in sorted(digests)).encode()
    digest = digests[0] if len(digests) == 1 else hashlib.sha256(listing).hexdigest()
    return Provenance(name=str(name), sha256=digest, files=paths)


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


def remarks_on(path: Path, remarks: Iterable[str]) -> tuple[str, ...]:
    """Warnings about a file. Like the certificate that will hold them, they omit its folder."""
    name = path.absolute().name.encode("utf-8", "replace").decode()
    return tuple(f"{name}: {remark}" for remark in remarks)


def no_temporary_room(cause: str) -> InputError:
    """What to tell the user of a temporary folder that does not take a file."""
    return InputError(
        f"{tempfile.tempdir or 'TMPDIR'}: this temporary folder is full or cannot be written "
        f"({cause}). Free some space or set TMPDIR to another folder, then run the command again."
    )


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """A folder for what ITK can only read from or write to a file. It is removed afterwards."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    except OSError as error:
        raise no_temporary_room(error.strerror or "a write failed") from error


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
