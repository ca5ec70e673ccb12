"""Numba kernels that release the GIL and are cached on disk wherever some folder is writable."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_log = logging.getLogger("sparse_perceptron")

# No kernel allocates, so reference counting, which costs more than scoring a row, can go.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INLINE_OPTIONS = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}

inlined = numba.njit(**INLINE_OPTIONS)


def kernel(*sources: Path) -> Callable[[Callable[..., Any]], Any]:
    """Compile an entry point. `sources` are the other files whose code ends up inside it."""

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba watches only the entry point's own file, and would serve stale code when another one changes.
        digest = hashlib.sha256(b"".join(source.read_bytes() for source in sorted(sources)))
        function.__qualname__ += f"_{digest.hexdigest()[:8]}"
        try:
            return numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # no writable folder
            return numba.njit(**_OPTIONS)(function)

    return decorate


class _CompileNotice(event.Listener):
    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and started.data["dispatcher"].py_func.__module__.startswith("sparse_perceptron"):
            self.told = True
            _log.warning("Compiling the CPU kernel. This takes a few seconds, and later runs reuse it.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
