"""Compiles the runtime, and a C function for each distinct instruction."""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path

MAX_OPERANDS = 12
TENSOR_SHIFT = 44  # each tensor gets an address range of its own, so that no overrun can land in another
_FOLDER = Path(__file__).parent
_FLAGS = (
    *("-O1", "-march=native", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing", "-fwrapv", "-w"),
    *(f"-DMAX_OPERANDS={MAX_OPERANDS}", f"-DTENSOR_SHIFT={TENSOR_SHIFT}", f"-I{_FOLDER}", "-shared", "-fPIC"),
)
_addresses: dict[str, int] = {}  # by their C, so that a kernel pays only for the instructions that are new


@functools.cache
def runtime() -> ctypes.CDLL:
    return _library((_FOLDER / "runtime.c").read_text(), ctypes.RTLD_GLOBAL)


def handlers(bodies: Iterable[str]) -> dict[str, int]:
    """The address of a function for each of `bodies`."""
    runtime()
    if new := sorted(set(bodies) - set(_addresses)):
        operands = "".join(f"u64 *r{k} = reg[op->slot[{k}]]; " for k in range(MAX_OPERANDS))
        parameters = "Warp *w, u64 (*reg)[32], const Op *op, u32 mask"
        functions = [f"void handler{k}({parameters}) {{ {operands}{body} }}" for k, body in enumerate(new)]
        library = _library("\n".join(['#include "runtime.h"', *functions]), ctypes.RTLD_LOCAL)
        for k, body in enumerate(new):
            _addresses[body] = ctypes.cast(library[f"handler{k}"], ctypes.c_void_p).value or 0
    return _addresses


def _library(source: str, mode: int) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "library.so"))
        subprocess.run(["gcc", *_FLAGS, "-x", "c", "-", "-lm", "-o", path], input=source, text=True, check=True)
        return ctypes.PyDLL(path, mode)  # keeps the GIL, as the runtime has static state
