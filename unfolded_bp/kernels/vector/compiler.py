"""Numba's pipeline, changed so that each kernel is optimised once, whole, with its helpers.

Left alone, Numba makes machine code for every helper and again for each of its callers. That is
slow, and a process that compiles then runs other copies than one that loads the cache does.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _HelperLibrary(JITCodeLibrary):
    """Only LLVM text, for kernels to link in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        # Numba ends by writing a pointer into the machine code, of which there is none.
        return SimpleNamespace(set_env=lambda *_: None)


class _KernelLibrary(JITCodeLibrary):
    """Machine code that shares no function with another kernel."""

    _optimize_functions = _HelperLibrary._optimize_functions

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        # The loops are short and already in vectors: unrolling them only adds branches.
        options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class KernelPipeline(Compiler):
    """For functions that Python calls, or that are called by address."""

    library_class: Any = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class HelperPipeline(KernelPipeline):
    """For functions that only kernels call."""

    library_class = _HelperLibrary
