"""Writing files so that a kill or a full disk never leaves half of one."""

import os
import secrets
from pathlib import Path

from comerc.errors import InputError

PARTIAL_SUFFIX = ".comerc-partial"


def write_atomically(path: Path, content: bytes, *, overwrite: bool = False) -> None:
    """Write beside ``path``, flush to disk, then rename. Missing folders are created."""
    partial = path.with_name(f".{path.name[:32]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if overwrite:
                partial.replace(path)
            else:
                _rename_unless_taken(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). "
            "Free some space or choose another place, then run the command again."
        ) from error


def _rename_unless_taken(partial: Path, path: Path) -> None:
    try:
        path.hardlink_to(partial)  # unlike a rename, this fails if another process got there first
    except OSError:
        if os.path.lexists(path):
            raise InputError(
                f"{path}: already exists and was left as it is. Choose another name or remove it."
            ) from None
        partial.replace(path)  # a file system without hard links


def require_writable_folder(folder: Path, flag: str) -> None:
    """Refuse, before any long work, a folder that can be neither written nor created."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: it is not a folder that can be written. Give another {flag}.")
