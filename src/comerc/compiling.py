"""How kernels are compiled, and where the compiled code is cached.

This module, ``linking`` and ``lowering`` use parts of Numba that are not public, so pyproject.toml
caps Numba at the newest release that they were tested with.
"""

import gc
import hashlib
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.registry import cpu_target
from numba.extending import overload

from comerc.caches import writable_cache
from comerc.linking import HELPER_PIPELINE, KERNEL_PIPELINE

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OPTIONS = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # kernels allocate nothing, so they need not count references
}
_COMPILER_MODULES = ("compiling", "lanes", "linking", "lowering")
_FEWEST_REPORTED = 20  # a kernel with fewer functions to compile takes about a second
_lock = threading.Lock()
_watchers: list[Callable[[str, int, int], None]] = []
_kinds: set[type] = set()  # the named tuples that implement some generic function


@cache
def cache_folder(*sources: Path) -> Path | None:
    """Return a writable folder for the compiled code of these source folders, or None.

    Its name is a digest of the processor's kind, the folders' paths and every module in them. Numba
    itself watches only the file that holds a kernel, and not those of the functions that it calls.
    """
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((numba.__version__, processor, sorted(sources))).encode())
    # The pattern leaves out litter such as ._module.py.
    modules = (path for source in sources for path in source.glob("[a-z_]*.py"))
    for path in (*map(Path(__file__).with_stem, _COMPILER_MODULES), *sorted(modules)):
        digest.update(path.read_bytes())
    return writable_cache(f"engine-{digest.hexdigest()[:16]}")


def _once_for_all_constants(dispatcher: Any) -> Any:
    """Keep Numba from compiling a helper again for each constant that it is called with."""
    if typed := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda types, named: typed(
            tuple(map(numba.types.unliteral, types)), named
        )
    return dispatcher


def _load_without_compiler(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Load a kernel from the cache, and return whether that worked.

    Numba's public way first prepares its whole compiler, which takes as long as importing Numba.
    After any failure here, the caller takes that way.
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


def is_compiled(function: Callable[..., Any], kind: type | None = None) -> bool:
    """Return whether the cache has this kernel, so that its first call will be quick.

    If the kernel calls generic helpers, ``kind`` is the class for which it is wanted.
    """
    folder = _folder_of(getattr(function, "__wrapped__", function))
    variants = f"*{kind.__name__}*" if kind else "*"
    return bool(folder and any(folder.glob(f"{variants}/**/*.{function.__name__}-*.nbc")))


def _folder_of(function: Callable[..., Any]) -> Path | None:
    """Return the cache folder of a kernel, which depends on all the folders that it calls into."""
    called = [item.py_func for item in function.__globals__.values() if hasattr(item, "py_func")]
    return cache_folder(*{Path(each.__code__.co_filename).parent for each in (function, *called)})


def _variant(argument: object) -> str:
    """Return the part of a cache folder's name that tells this argument's type from its others."""
    if argument is None:
        return "n"
    if isinstance(argument, np.void):
        return f"r{argument.nbytes}"
    return type(argument).__name__ if type(argument) in _kinds else "v"


@contextmanager
def watching(on_progress: Callable[[str, int, int], None] | None) -> Iterator[None]:
    """Report any long compilation within the block, on whichever thread it happens.

    ``on_progress`` is told the step's name, and how many functions are compiled out of how many.
    """
    if on_progress is None:
        yield
        return
    _watchers.append(on_progress)
    try:
        yield
    finally:
        _watchers.remove(on_progress)


def _uncompiled(kernel: Callable[..., Any], kinds: set[type]) -> set[Callable[..., Any]]:
    """Return a kernel and the helpers that it reaches, but for those that are already compiled."""
    found = [kernel]
    for function in found:
        for called in map(function.__globals__.get, function.__code__.co_names):
            by_class = getattr(called, "by_class", {})
            reached = [by_class[kind] for kind in kinds if kind in by_class]
            if isinstance(called, numba.core.dispatcher.Dispatcher) and not called.overloads:
                reached.append(called.py_func)
            found += [helper for helper in reached if helper not in found]
    return set(found)


class _CompilationProgress(event.Listener):  # type: ignore[misc]
    """Counts the functions of one kernel as Numba compiles them, and tells the latest watcher."""

    def __init__(self, functions: set[Callable[..., Any]]) -> None:
        self._left = functions
        self._total = len(functions)

    def on_start(self, started: Any) -> None:
        """Do nothing, since a function counts once it is compiled."""

    def on_end(self, ended: Any) -> None:
        """Count one function."""
        if (function := ended.data["dispatcher"].py_func) in self._left:
            self._left.remove(function)
            self._tell()

    def finish(self) -> None:
        """Count the functions that this kernel turned out not to need."""
        if self._left:
            self._left.clear()
            self._tell()

    def _tell(self) -> None:
        if _watchers and self._total >= _FEWEST_REPORTED:
            _watchers[-1]("Compiling functions", self._total - len(self._left), self._total)


def _compile(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    """Compile a kernel for a signature, and report the progress."""
    kinds = {getattr(argument, "instance_class", object) for argument in signature}
    progress = _CompilationProgress(_uncompiled(dispatcher.py_func, kinds))
    was_collecting = gc.isenabled()
    gc.disable()  # searching the compiler's many objects for garbage would take a tenth of the time
    try:
        with event.install_listener("numba:compile", progress):
            dispatcher.compile(signature)
    finally:
        if was_collecting:
            gc.enable()
    progress.finish()


class Compiler:
    """Decorators for compiled code. No floating-point operations are ever reordered."""

    def __init__(self, *, fused: bool) -> None:
        """With ``fused``, a processor may compute a * b + c with one rounding instead of two."""
        options = _OPTIONS | {"fastmath": {"contract"} if fused else False}
        self._kernel_options = options | {"nogil": True}
        self._helper_options = options | {"no_cpython_wrapper": True}
        if not fused:  # the engine's loops were tuned with each helper optimised on its own
            self._kernel_options |= {"pipeline_class": KERNEL_PIPELINE}
            self._helper_options |= {"pipeline_class": HELPER_PIPELINE}

    def helper(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Compile a function that only kernels call."""
        compiled = numba.njit(**self._helper_options)(function)
        return cast(Callable[Arguments, Result], _once_for_all_constants(compiled))

    def inlined(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Compile a helper that is always merged into its caller."""
        compiled = numba.njit(forceinline=True, **self._helper_options)(function)
        return cast(Callable[Arguments, Result], _once_for_all_constants(compiled))

    def generic(self, stub: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Declare a helper whose code depends on the class of its argument ``motion``.

        ``implements`` supplies the code for each class, which must be a named tuple. The choice is
        made while a kernel is compiled, so the kernel holds the code of one class only.
        """
        position = list(inspect.signature(stub).parameters).index("motion")
        by_class: dict[type, Callable[..., Any]] = {}

        @wraps(stub)
        def dispatch(*arguments: Any) -> Any:  # this runs only when compilation is off
            return by_class[type(arguments[position])](*arguments)

        @wraps(stub)
        def choose(*types: Any) -> Callable[..., Any]:
            return by_class[types[position].instance_class]

        overload(dispatch, jit_options=self._helper_options, strict=False)(choose)
        dispatch.by_class = by_class  # type: ignore[attr-defined]
        return cast(Callable[Arguments, Result], dispatch)

    def implements(
        self, generic: Callable[..., Result], kind: type
    ) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
        """Return a decorator that makes a function the code of a generic helper for one class."""

        def register(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
            generic.by_class[kind] = function  # type: ignore[attr-defined]
            _kinds.add(kind)
            return function

        return register

    def _cached(self, function: Callable[..., Any], variant: str) -> Any:
        """Return a dispatcher that is cached in a folder of its own, or else not at all."""
        if folder := _folder_of(function):
            dispatcher = numba.njit(**self._kernel_options)(function)
            setting = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(folder / variant)
            try:
                with suppress(RuntimeError):  # Numba found no place at all
                    dispatcher.enable_caching()  # reads the setting, once
                    if Path(dispatcher.stats.cache_path).is_relative_to(folder):
                        return dispatcher
            finally:
                numba.config.CACHE_DIR = setting
        return numba.njit(**self._kernel_options)(function)

    def _compiled(
        self, function: Callable[..., Any], variant: str, signature: tuple[Any, ...]
    ) -> Any:
        """Return a dispatcher with the code for this signature, from the cache if possible."""
        dispatcher = self._cached(function, variant)
        try:
            if not _load_without_compiler(dispatcher, signature):
                _compile(dispatcher, signature)
        except Exception:
            # The cache is damaged or the disk is full. A fault in the code is raised again below.
            with suppress(OSError):
                dispatcher.recompile()  # this empties the cache, for the next process
            return numba.njit(signature, **self._kernel_options)(function)
        return dispatcher

    def kernel(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Compile a function that Python calls. It releases the GIL, and is cached on disk.

        Calls may differ in type only by which arguments are None, by a record's size, and by a
        class that ``implements`` knows. Each variant is cached apart, because two processes that
        add different entries to one Numba index at once can mix them up.
        """
        if numba.config.DISABLE_JIT:
            return function
        variants: dict[str, Callable[Arguments, Result]] = {}

        @wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            variant = "".join(map(_variant, arguments))
            with _lock:
                if variant not in variants:
                    signature = tuple(map(numba.typeof, arguments))
                    variants[variant] = self._compiled(function, variant, signature)
            return variants[variant](*arguments, **keywords)

        return call


_FUSED = Compiler(fused=True)
helper = _FUSED.helper
inlined = _FUSED.inlined
kernel = _FUSED.kernel
