"""A compiler for functions that exist only to be inlined.

Numba would optimise each one and turn it into machine code that never runs, which takes as long as compiling the
kernel that it ends up in. Here it stays LLVM's source, and the kernel is optimised once, as a whole.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class InlineOnlyCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _SourceLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


class _SourceLibrary(JITCodeLibrary):
    @property
    def codegen(self) -> "_NothingLoaded":
        return _NothingLoaded(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        """Left to the kernel, as is the next."""

    def _optimize_final_module(self) -> None: ...

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _NothingLoaded:
    """Numba would write to a variable of the machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: object) -> None: ...
