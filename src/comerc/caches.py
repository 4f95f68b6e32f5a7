"""Where compiled code is kept between runs. It is never beside the source."""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def writable_cache(name: str) -> Path | None:
    """Return a folder with this name in the first cache that can be written, or None."""
    for root in _cache_roots():
        folder = root.absolute() / name
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _user_cache() -> Path:
    """Return the folder in which this system keeps a user's caches."""
    if named := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _private_temporary() -> Path:
    """Return a lasting temporary folder that nobody else can write, since the cache holds code."""
    if not hasattr(os, "getuid"):
        return Path(tempfile.gettempdir()) / "comerc"  # on Windows each user has their own
    folder = Path(tempfile.gettempdir()) / f"comerc-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private")
    return folder


def _cache_roots() -> Iterator[Path]:
    """Yield the folders in which the cache could go, best first."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(named)
    with suppress(RuntimeError):  # no home folder
        if _user_cache().is_absolute():
            yield _user_cache() / "comerc"
    with suppress(OSError):
        yield _private_temporary()
    with suppress(OSError):
        folder = tempfile.mkdtemp(prefix="comerc-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        yield Path(folder)
