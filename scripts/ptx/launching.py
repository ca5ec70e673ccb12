"""Runs a compiled Triton kernel on CPU tensors, and counts what its warps execute."""

import ctypes
import functools
import re
import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from .building import TENSOR_SHIFT, runtime
from .instructions import UnsupportedError
from .parsing import parse

ORDERS = ("forward", "reverse", "random")
_NEVER_WRITTEN = 2**64 - 1
_MESSAGE_SIZE = 256
_COUNTED = {
    "barriers": r"bar(rier)?(\.cta)?\.sync",
    "shuffles": r"shfl|redux|vote",
    "global_loads": r"ld\.(\w+\.)*global|cp\.async\.c[ag]\.",
    "global_stores": r"(st|atom|red)\.(\w+\.)*global",
    "shared_accesses": r"(ld|st|atom|red|ldmatrix|stmatrix)\.(\w+\.)*shared",
}


class FaultError(Exception):
    """The kernel did something that is an error, or undefined, on a GPU."""


@contextmanager
def simulated_gpu(architecture: int = 80, **options: Any) -> Iterator[Counter[str]]:
    """Within it, `kernel[grid](...)` compiles for that GPU and goes to `launch`. Yields the sum of the counts."""
    if triton.knobs.runtime.interpret:
        raise UnsupportedError("TRITON_INTERPRET is set, so nothing would be compiled")
    totals: Counter[str] = Counter()
    compile_only = JITFunction.run
    driver = SimpleNamespace(
        get_current_device=lambda: f"simulated sm_{architecture}",  # the key of Triton's cache of kernels
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )

    def run(function: Any, *args: Any, grid: Any, warmup: bool, **kwargs: Any) -> Any:
        kernel = compile_only(function, *args, grid=grid, warmup=True, **kwargs)
        if not warmup:
            bound = function.signature.bind(*args, **{k: v for k, v in kwargs.items() if k in function.arg_names})
            bound.apply_defaults()
            totals.update(launch(kernel, grid(bound.arguments) if callable(grid) else grid, bound.arguments, **options))
        return kernel

    field = "_active" if "_active" in vars(triton.runtime.driver) else "active"  # the second in Triton 3.4
    with mock.patch.object(triton.runtime.driver, field, driver), mock.patch.object(JITFunction, "run", run):
        yield totals


def launch(
    kernel: Any,
    grid: Sequence[int],
    arguments: Sequence[Any] | Mapping[str, Any],
    *,
    order: str = "forward",
    seed: int = 0,
    budget: int = 10**10,
) -> Counter[str]:
    """`kernel` is a `CompiledKernel`, and `arguments` are all those of its function, constexprs included.

    `order` is that of the blocks, and of the warps between two barriers. `budget` is the most warp instructions.
    """
    program, signature, meta = parse(kernel.asm["ptx"]), kernel.src.signature, kernel.metadata
    if meta.num_ctas != 1 or meta.global_scratch_size:
        raise UnsupportedError("clusters and global scratch memory are not modelled")
    values = [arguments[name] for name in signature] if isinstance(arguments, Mapping) else arguments
    grid = (*grid, 1, 1)[:3]
    known = program.constants | {"%ntid.x": 32 * meta.num_warps}
    known |= {f"%nctaid.{axis}": size for axis, size in zip("xyz", grid, strict=True)}
    tensors: list[tuple[int, int, int]] = []
    # Triton appends parameters of its own, which point to scratch memory.
    for name, (kind, value) in zip(program.parameters, _flattened(signature.values(), values), strict=False):
        known[name] = _bits(kind, value, tensors)

    initial = np.array([known.get(name, _NEVER_WRITTEN) for name in program.slots], np.uint64)
    executed, message = np.zeros(len(program.ops), np.uint64), np.zeros(_MESSAGE_SIZE, np.uint8)
    table = np.array(tensors, np.uint64)
    pointers = [array.ctypes.data for array in (program.ops, initial, executed, table, message)]
    sizes = [len(initial), len(tensors), meta.num_warps, meta.shared, *grid]
    record = np.array([*pointers, *sizes, ORDERS.index(order), seed, budget, 0, 0], np.uint64)
    has_failed = runtime().launch(ctypes.c_void_p(record.ctypes.data))
    failed_at, divergences = map(int, record[-2:])
    if has_failed:
        reason = message.tobytes().rstrip(b"\0").decode()
        raise FaultError(f"{kernel.name}, {reason}, at `{program.statements[failed_at]}`")

    counts = Counter(warps=meta.num_warps * int(np.prod(grid)), divergent_branches=divergences)
    counts["instructions"] = int(executed.sum())
    for name, mask in _counted(kernel.asm["ptx"]).items():
        counts[name] = int(executed[mask].sum())
    return counts


@functools.cache
def _counted(ptx: str) -> dict[str, np.ndarray]:
    opcodes = parse(ptx).opcodes
    return {name: np.array([bool(re.match(pattern, each)) for each in opcodes]) for name, pattern in _COUNTED.items()}


def _flattened(kinds: Iterable[Any], values: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """The arguments that were not compiled in, with their Triton types."""
    for kind, value in zip(kinds, values, strict=True):
        if isinstance(kind, tuple):
            yield from _flattened(kind, value)
        elif kind != "constexpr":
            yield kind, value


def _bits(kind: str, value: Any, tensors: list[tuple[int, int, int]]) -> int:
    """What the kernel sees of an argument. A tensor is also added to `tensors`."""
    if kind[0] == "*":
        if value.device.type != "cpu":
            raise UnsupportedError(f"a tensor is on {value.device}")
        last = sum((size - 1) * stride for size, stride in zip(value.shape, value.stride(), strict=True))
        address = (len(tensors) + 1 << TENSOR_SHIFT) + value.data_ptr() % 256
        tensors.append((value.data_ptr(), address, (last + 1) * value.element_size() if value.numel() else 0))
        return address
    if kind in ("fp32", "fp64"):
        return int.from_bytes(struct.pack("<f" if kind == "fp32" else "<d", value), "little")
    if kind[0] in "iu":
        return int(value) % 2**64
    raise UnsupportedError(f"an argument of type {kind}")
