"""Numba kernels that release the GIL and are cached on disk wherever some folder is writable."""

import functools
import logging
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from .. import sampling
from ..progress import preparing
from .kernel_cache import KernelCache, digest_of_sources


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


_log = logging.getLogger("sparse_perceptron")

# No kernel allocates, so reference counting, which costs more than scoring a row, can go.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INLINE_OPTIONS = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True, "pipeline_class": InlineOnlyCompiler}

inlined = numba.njit(**INLINE_OPTIONS)


for _hash in (sampling.scramble, sampling.mix, sampling.input_chance, sampling.draw, sampling.below, sampling.shuffled):
    register_jitable(**INLINE_OPTIONS)(_hash)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point."""
    # Numba watches only the entry point's own file, and would serve stale code when another one changes.
    function.__qualname__ += f"_{digest_of_sources(Path(function.__code__.co_filename).parent)}"
    dispatcher = numba.njit(**_OPTIONS)(function)
    # A listener for Numba's events would be told of the user's own code too.
    dispatcher._compiler.compile = functools.partial(_compile_with_notice, dispatcher._compiler.compile)
    with suppress(RuntimeError):  # no writable folder
        dispatcher._cache = KernelCache(function)
    return dispatcher


class DirectCalls:
    """Calls a kernel without Numba's look at the arguments' types, which takes longer than learning a row.

    Nothing checks the arguments either. The caller names their `kind`, and all of one kind must have the same types.
    """

    def __init__(self, kernel: Any, *first_arguments: object, any_strides: bool = False) -> None:
        self._kernel = kernel
        self._first_arguments = first_arguments
        self._any_strides = any_strides
        self._entry_points: dict[Hashable, Callable[..., Any]] = {}

    def __call__(self, kind: Hashable, *arguments: object) -> Any:
        return (self._entry_points.get(kind) or self.prepare(kind, *arguments))(*arguments)

    def prepare(self, kind: Hashable, *arguments: object) -> Callable[..., Any]:
        if kind not in self._entry_points:
            later = [numba.typeof(argument) for argument in arguments]
            if self._any_strides:
                later = [_with_any_strides(each) for each in later]
            signature = (*map(numba.typeof, self._first_arguments), *later)
            self._entry_points[kind] = functools.partial(_compiled(self._kernel, signature), *self._first_arguments)
        return self._entry_points[kind]


def _with_any_strides(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return types.Array(kind.dtype, kind.ndim, "A")
    if isinstance(kind, types.Tuple | types.UniTuple):
        return types.Tuple([_with_any_strides(part) for part in kind])
    return kind


def _compiled(kernel: Any, signature: tuple[types.Type, ...]) -> Callable[..., Any]:
    """Compiling takes seconds. On another thread, it leaves this one free to see Ctrl-C."""
    if signature in kernel.overloads:
        return kernel.overloads[signature].entry_point
    outcome: Future[Callable[..., Any]] = Future()

    def compile_now() -> None:
        try:
            outcome.set_result(kernel.compile(signature))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=compile_now).start()
    return outcome.result()


def _compile_with_notice(compile_: Callable[..., Any], *arguments: object) -> Any:
    _tell_once()
    with preparing():
        return compile_(*arguments)


@functools.cache
def _tell_once() -> None:
    _log.warning("Compiling the CPU kernel. This takes a few seconds, and later runs reuse it.")
