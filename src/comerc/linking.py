"""A quicker way to compile a kernel that calls many helpers.

Numba optimises each function together with all that it calls, and makes machine code of it, so a
helper is worked over once for every level of calls above it. Only kernels are ever called from
Python. The pipelines here therefore leave a helper as plain LLVM code, and optimise it once, when
its kernel is linked.

This module uses parts of Numba that are not public, as ``compiling`` does.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler as DefaultPipeline
from numba.core.typed_passes import NativeLowering
from numba.core.untyped_passes import IRProcessing

from comerc.lowering import BriefLowering, ReplaceExtremes

# Numba's passes for closures and for expressions on whole arrays, which no kernel has.
_NEEDLESS_PASSES = ("inline_closure_likes", "nopython_rewrites", "inline_overloads")


class _UnoptimisedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is not optimised function by function as it is added."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout


class _HelperLibrary(_UnoptimisedLibrary):
    """The code of one helper, which is never run by itself."""

    @property
    def codegen(self) -> Any:
        """What Numba asks to store a pointer in the machine code, of which there is none."""
        return SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalized = True


class _KernelLibrary(_UnoptimisedLibrary):
    """The code of a kernel, with that of every helper that it reaches."""

    _linking_libraries: list[Any]

    def _optimize_final_module(self) -> None:
        module = self._final_module
        # LLVM may then drop the arguments that a helper does not use, and merge it into a caller.
        for function in module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        if not hasattr(self._codegen, "_pass_builder"):  # Numba 0.61 has none
            super()._optimize_final_module()
            return
        # Helpers are tidied before they are inlined, or every copy would have to be.
        tidying = llvm.create_new_module_pass_manager()
        tidying.add_sroa_pass()
        tidying.add_simplify_cfg_pass()
        tidying.add_instruction_combine_pass()
        tidying.add_simplify_cfg_pass()
        tidying.run(module, self._codegen._pass_builder())
        # Most loops run over two or three cells, and would only be slowed by vector code.
        builder = self._codegen._pass_builder(loop_vectorize=False)
        builder.getModulePassManager().run(module, builder)

    def finalize(self) -> None:
        callees_first: dict[Any, None] = {}

        def visit(library: Any) -> None:
            if library not in callees_first:
                if isinstance(library, _HelperLibrary):
                    for callee in library._linking_libraries:
                        visit(callee)
                callees_first[library] = None

        for library in self._linking_libraries:
            visit(library)
        # The linker drops a function that nothing calls yet, so callers must come first.
        self._linking_libraries = list(reversed(callees_first))
        super().finalize()


def _pipeline_with(library_class: type) -> type:
    """Return Numba's default pipeline, with its code going into a library of this class."""

    class Pipeline(DefaultPipeline):  # type: ignore[misc]
        def define_pipelines(self) -> list[Any]:
            (manager,) = super().define_pipelines()
            manager.passes = [
                (BriefLowering if step is NativeLowering else step, description)
                for step, description in manager.passes
                if step.name() not in _NEEDLESS_PASSES
            ]
            manager.add_pass_after(ReplaceExtremes, IRProcessing)
            manager.finalize()
            return [manager]

        def compile_extra(self, function: Any) -> Any:
            library = library_class(self.state.targetctx.codegen(), function.__qualname__)
            library.enable_object_caching()
            self.state.library = library
            return super().compile_extra(function)

    return Pipeline


HELPER_PIPELINE = _pipeline_with(_HelperLibrary)
KERNEL_PIPELINE = _pipeline_with(_KernelLibrary)
