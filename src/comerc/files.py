"""Writing files so that a killed process or a full disk never leaves half of one."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal

from comerc.diagnostics import Diagnostic
from comerc.errors import refusal

PARTIAL_SUFFIX = ".comerc-partial"


def write_atomically(path: Path, content: bytes | memoryview, *, overwrite: bool = False) -> None:
    """Write a whole file by ``atomic_stream``."""
    with atomic_stream(path, overwrite=overwrite) as stream:
        stream.write(content)


@contextmanager
def atomic_stream(
    path: Path, *, overwrite: bool = False, durable: bool = True
) -> Iterator[BinaryIO]:
    """Open a temporary file beside ``path``. After the block, flush it to disk and rename it.

    Missing folders are created. An existing file is refused unless ``overwrite`` is set. A file
    that is not ``durable`` does not wait for the disk, so a power cut can leave it damaged.
    """
    partial = path.with_name(f".{path.name[:32]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as stream:
                yield stream
                if durable:
                    stream.flush()
                    os.fsync(stream.fileno())
            if overwrite:
                partial.replace(path)
            else:
                _rename_unless_taken(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise refusal(
            "file_not_writable",
            "{file}: cannot be written ({cause}). "
            "Free some space or choose another place, then run the command again.",
            file=path,
            cause=error.strerror,
        ) from error


def partial_stands_for(partial_name: str, name: str) -> bool:
    """Return whether ``write_atomically`` gives this temporary name to a file called ``name``."""
    pattern = rf"\.{re.escape(name[:32])}\.[0-9a-f]{{8}}{re.escape(PARTIAL_SUFFIX)}"
    return re.fullmatch(pattern, partial_name) is not None


def _rename_unless_taken(partial: Path, path: Path) -> None:
    try:
        path.hardlink_to(partial)  # Unlike a rename, this fails if another process came first.
    except OSError:
        if os.path.lexists(path):
            raise refusal(
                "file_name_taken",
                "{file}: already exists and was left as it is. Choose another name or remove it.",
                file=path,
            ) from None
        partial.replace(path)  # This file system has no hard links.


def require_writable_folder(folder: Path, option: Literal["out", "work"] | None = None) -> None:
    """Refuse a folder that can be neither written nor created, before any long work begins.

    ``option`` is the option that named the folder, so that the message can say which to change.
    """
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        return
    if option == "out":
        place = Diagnostic.of("writable_out", "{option.out}")
    elif option == "work":
        place = Diagnostic.of("writable_work", "{option.work}")
    else:
        place = Diagnostic.of("writable_path", "path")
    raise refusal(
        "folder_not_writable",
        "{file}: it is not a folder that can be written. Give another {place}.",
        file=nearest,
        place=place,
    )
