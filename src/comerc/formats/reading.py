"""What every reader shares: limits of size, digests, and one message for a damaged file."""

import hashlib
import math
import tempfile
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from comerc.diagnostics import Diagnostic
from comerc.errors import ComercError, InputError, refusal
from comerc.space.volume import Provenance

MAX_GRID_VOXELS = 32_000_000  # a dose, or the grid that it is remapped to
MAX_FIELD_NODES = 80_000_000
MAX_IMAGE_VOXELS = 300_000_000  # a CT, density or mask
_FILES_AHEAD = 8


def provenance_of(
    name: Path, files: Sequence[Path] = (), digests: Sequence[str] = (), *, ordered: bool = False
) -> Provenance:
    """Return the name and digest of an input: of ``files``, or of ``name`` if none is listed.

    ``digests`` are those of the files, if they are known already. ``ordered`` says that what a file
    stands for follows from its place among ``files``, and not from its content.
    """
    paths = tuple(files) or (name,)
    digests = digests or [_digest(path) for path in paths]
    return Provenance(
        name=str(name),
        sha256=digests[0] if len(digests) == 1 else digest_of_lines(sorted(digests)),
        files=paths,
        ordered_sha256=digest_of_lines(digests) if ordered else None,
    )


def digest_of_lines(lines: Iterable[str]) -> str:
    """Return the SHA-256 digest of a text that holds these lines."""
    return hashlib.sha256("".join(f"{line}\n" for line in lines).encode()).hexdigest()


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def read_ahead(paths: Iterable[Path]) -> Iterator[tuple[bytes, str]]:
    """Yield each file's content and digest, while another thread reads and hashes the next few."""

    def read(path: Path) -> tuple[bytes, str]:
        content = path.read_bytes()
        return content, hashlib.sha256(content).hexdigest()

    with ThreadPoolExecutor(1) as reader:
        pending: deque[Future[tuple[bytes, str]]] = deque()
        for path in paths:
            pending.append(reader.submit(read, path))
            if len(pending) > _FILES_AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def check_size(name: str, size: Sequence[int], limit: int) -> None:
    """Refuse an empty or excessive size in a header, before anything is allocated for it."""
    size_text = " x ".join(map(str, size))
    if min(size) < 1:
        raise refusal(
            "size_empty",
            "{file}: its header gives a size of {size}. Export it again.",
            file=name,
            size=size_text,
        )
    if math.prod(map(int, size)) > limit:
        raise refusal(
            "size_past_limit",
            "{file}: its header gives a size of {size}, past the limit of {limit:,} voxels. "
            "Crop it or resample it more coarsely.",
            file=name,
            size=size_text,
            limit=limit,
        )


def remarks_on(path: Path, remarks: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return each remark as a warning that begins with the file's name.

    Like the certificate that will hold them, the warnings leave out the file's folder. Files that
    get the same remark are listed together.
    """
    name = path.absolute().name.encode("utf-8", "replace").decode()
    named = []
    for remark in remarks:
        facts = {**remark.facts, "file": name}
        warning = replace(remark, template="{file}: " + remark.template, facts=facts)
        named.append(warning.grouped_as("Each of {items:list}: " + remark.template, "{file}"))
    return tuple(named)


def no_temporary_room(cause: str) -> InputError:
    """Return the refusal for a temporary folder that does not take a file."""
    return refusal(
        "temporary_folder_unusable",
        "{file}: this temporary folder is full or cannot be written ({cause}). Free some space or "
        "set TMPDIR to another folder, then run the command again.",
        file=tempfile.tempdir or "TMPDIR",
        cause=cause,
    )


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Provide a folder for what ITK can only read or write as a file, and remove it afterwards."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    except OSError as error:
        raise no_temporary_room(error.strerror or "a write failed") from error


@contextmanager
def reading(name: Path | str, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one refusal of that file.

    ``kind`` completes the words "cannot be read as", as in "a table".
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pydicom's remarks on values that we do not use
            yield
    except (ComercError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise refusal(
                "file_not_opened",
                "{file}: cannot be opened ({cause}). Check the path and its permissions.",
                file=error.filename or name,
                cause=error.strerror,
            ) from error
        # ITK's messages give the paths of its own source and often a wrong reason.
        detail = "" if "SimpleITK" in str(error) else f" ({' '.join(str(error).split())[:160]})"
        raise refusal(
            "file_unreadable",
            "{file}: cannot be read as {expected}{detail}. It is damaged, cut short or of another "
            "kind: export or copy it again.",
            file=name,
            expected=kind,
            detail=detail,
        ) from error
