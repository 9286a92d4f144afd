"""Compiling a tree of kernels once, where Numba would compile each of its branches again at every level.

Numba optimises every function together with all that it calls, and makes machine code of it. For a kernel that only
other kernels call, both are wasted, and in a deep tree they take most of the time. Here such a kernel stays a fragment
of intermediate code, and the kernel that Python calls optimises all its fragments together.

This leans on classes that Numba does not promise to keep. With a version that it was not tried on, Numba's own
compiler is used, which gives the same results later.
"""

from typing import Any, ClassVar

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

#: The first and the last version of Numba that this was tried on. Earlier ones have another manager of LLVM's passes.
_TRIED_ON = (0, 62), (0, 68)
IS_TRIED = _TRIED_ON[0] <= tuple(numba.version_info.short) <= _TRIED_ON[1]
#: How the name of the global variable begins at which Numba leaves the address of a function's Python objects.
_ENVIRONMENT = "_ZN08NumbaEnv"
#: These kernels have no closures and no arithmetic on whole arrays, for which such passes look.
_IDLE_PASSES = ("InlineClosureLikes", "NopythonRewrites")


class _Fragment(JITCodeLibrary):  # type: ignore[misc]
    """Intermediate code that is only ever linked into other code."""

    def _optimize_functions(self, module: Any) -> None:
        """Tidy each function just enough to make it quick to link."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager(opt=1, loop_vectorize=False)
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        """Leave that to the caller."""

    def _finalize_final_module(self) -> None:
        """Put the code aside for linking, and give the engine only the variables that Numba goes on to set."""
        self._finalized = True
        self._get_module_for_linking()
        names = [variable.name for variable in self._final_module.global_variables]  # type: ignore[has-type]
        variables = [f'@"{name}" = common global i8* null' for name in names if name.startswith(_ENVIRONMENT)]
        empty = str(self._codegen._create_empty_module(self.name))
        self._final_module = llvm.parse_assembly("\n".join([empty, *variables]))
        super()._finalize_final_module()


class _ManyShortLoops(JITCodeLibrary):  # type: ignore[misc]
    """Code with hundreds of loops of a few rounds. Unrolling them would take long, and gain little."""

    _optimize_functions = _Fragment._optimize_functions

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Compiler(Compiler):  # type: ignore[misc]
    """Numba's compiler, with another class to hold the code."""

    library: ClassVar[type]

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        if IS_TRIED:
            self.state.library = self.library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
            pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _IDLE_PASSES]
            pipeline.finalize()
        return [pipeline]


class FragmentCompiler(_Compiler):
    """For a kernel that Python never calls."""

    library = _Fragment


class ShortLoopCompiler(_Compiler):
    """For the root of a large tree of kernels whose loops are all short."""

    library = _ManyShortLoops
