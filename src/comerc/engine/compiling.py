"""How kernels are compiled, and where the compiled code is kept."""

import atexit
import hashlib
import os
import pickle
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract"},  # may fuse a * b + c, which drops a rounding; nothing is reordered
    "no_cfunc_wrapper": True,
    "_nrt": False,  # kernels allocate nothing, so they need not count references
}


def _user_cache() -> Path:
    if named := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _private_temporary() -> Path:
    """A lasting temporary folder. The cache holds code, so nobody else may be able to write it."""
    if not hasattr(os, "getuid"):
        return Path(tempfile.gettempdir()) / "comerc"  # on Windows each user has their own
    folder = Path(tempfile.gettempdir()) / f"comerc-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private")
    return folder


def _cache_roots() -> Iterator[Path]:
    """The places to try, best first."""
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


@cache
def cache_folder() -> Path | None:
    """A writable folder for this version of the engine; None if there is none anywhere.

    Its name is a digest of every file of the engine, because Numba only watches the file that
    holds a kernel and not the files of the functions that it calls.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    for root in _cache_roots():
        folder = root.absolute() / f"engine-{digest.hexdigest()[:16]}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def helper(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a function that only kernels call."""
    compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
    return cast(Callable[Arguments, Result], compiled)


def inlined(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A helper that is always merged into its caller, so that a loop around it can vectorise."""
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    return cast(Callable[Arguments, Result], compiled)


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return function
    compiled: Callable[Arguments, Result]
    compiled = dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    if folder := cache_folder():
        # Numba reads both settings here, once. With one locator it cannot turn to the source tree.
        from numba.core.caching import CacheImpl, UserProvidedCacheLocator

        settings = numba.config.CACHE_DIR, CacheImpl._locator_classes
        numba.config.CACHE_DIR, CacheImpl._locator_classes = str(folder), [UserProvidedCacheLocator]
        try:
            with suppress(RuntimeError):  # it cannot write there after all: compile every time
                dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR, CacheImpl._locator_classes = settings

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        nonlocal compiled
        try:
            return compiled(*arguments, **keywords)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The cache is full or damaged. The kernel has not run yet, and can do without it.
            compiled = numba.njit(nogil=True, **_OPTIONS)(function)
            return compiled(*arguments, **keywords)

    return call
