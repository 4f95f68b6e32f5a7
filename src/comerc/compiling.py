"""How kernels are compiled, and where the compiled code is kept."""

import atexit
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import cpu_target

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OPTIONS = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # kernels allocate nothing, so they need not count references
}
_lock = threading.Lock()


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
def cache_folder(*sources: Path) -> Path | None:
    """A writable folder for these folders' code on this processor; None if there is none.

    Its name is a digest of every file in them, because Numba only watches the file that
    holds a kernel and not the files of the functions that it calls. Their places count too,
    as they do for Numba.
    """
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((numba.__version__, processor, sorted(sources))).encode())
    modules = (path for one in sources for path in one.glob("[a-z_]*.py"))  # not litter, as ._x.py
    for path in (Path(__file__), *sorted(modules)):
        digest.update(path.read_bytes())
    for root in _cache_roots():
        folder = root.absolute() / f"engine-{digest.hexdigest()[:16]}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _once_for_all_constants(dispatcher: Any) -> Any:
    """Numba would compile a helper again for each constant that it is called with."""
    if typed := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda types, named: typed(
            tuple(map(numba.types.unliteral, types)), named
        )
    return dispatcher


def _load_without_compiler(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Whether a cached kernel was loaded. Numba's own way first readies its whole compiler.

    That takes as long as importing Numba. This way is not public, so any failure means the other.
    """
    try:
        compiled = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
        dispatcher.targetctx.insert_user_function(
            compiled.entry_point, compiled.fndesc, [compiled.library]
        )
        dispatcher.add_overload(compiled)
    except Exception:
        return False
    return True


def is_compiled(function: Callable[..., Any]) -> bool:
    """Whether the cache has this kernel, so that its first call will be quick."""
    folder = _folder_of(getattr(function, "__wrapped__", function))
    return bool(folder and any(folder.rglob(f"*.{function.__name__}-*.nbc")))


def _folder_of(function: Callable[..., Any]) -> Path | None:
    called = [one.py_func for one in function.__globals__.values() if hasattr(one, "py_func")]
    return cache_folder(*{Path(one.__code__.co_filename).parent for one in (function, *called)})


def _variant(argument: object) -> str:
    return (
        "n" if argument is None else f"r{argument.nbytes}" if isinstance(argument, np.void) else "v"
    )


class Compiler:
    """Decorators for compiled code. Nothing is ever reordered."""

    def __init__(self, *, fused: bool) -> None:
        """``fused`` lets a processor that can make a * b + c with one rounding instead of two."""
        self._options = _OPTIONS | {"fastmath": {"contract"} if fused else False}

    def helper(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Compile a function that only kernels call."""
        compiled = numba.njit(no_cpython_wrapper=True, **self._options)(function)
        return cast(Callable[Arguments, Result], _once_for_all_constants(compiled))

    def inlined(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """A helper that is always merged into its caller."""
        compiled = numba.njit(no_cpython_wrapper=True, forceinline=True, **self._options)(function)
        return cast(Callable[Arguments, Result], _once_for_all_constants(compiled))

    def _cached(self, function: Callable[..., Any], variant: str) -> Any:
        """A dispatcher that is cached in a folder of its own, or not at all."""
        if folder := _folder_of(function):
            dispatcher = numba.njit(nogil=True, **self._options)(function)
            setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder / variant)
            try:
                with suppress(RuntimeError):  # Numba found no place at all
                    dispatcher.enable_caching()  # reads the setting, once
                    if Path(dispatcher.stats.cache_path).is_relative_to(folder):
                        return dispatcher
            finally:
                numba.config.CACHE_DIR = setting
        return numba.njit(nogil=True, **self._options)(function)

    def kernel(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Compile a function that Python calls. It releases the GIL, and is cached on disk.

        Calls may differ in type only by which arguments are None, and by a record's size. Each
        variant is cached apart, because two processes that add different entries to one Numba
        index at once can mix them up.
        """
        if numba.config.DISABLE_JIT:
            return function
        variants: dict[str, Callable[Arguments, Result]] = {}

        @wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            variant = "".join(map(_variant, arguments))
            with _lock:
                if variant not in variants:
                    dispatcher = self._cached(function, variant)
                    signature = tuple(map(numba.typeof, arguments))
                    try:
                        if not _load_without_compiler(dispatcher, signature):
                            dispatcher.compile(signature)
                    except (
                        Exception
                    ):  # a damaged cache or a full disk; a real fault comes again below
                        with suppress(OSError):
                            dispatcher.recompile()  # empties the cache, for the next process
                        dispatcher = numba.njit(signature, nogil=True, **self._options)(function)
                    variants[variant] = dispatcher
            return variants[variant](*arguments, **keywords)

        return call


_FUSED = Compiler(fused=True)
helper, inlined, kernel = _FUSED.helper, _FUSED.inlined, _FUSED.kernel
