"""Which device a name stands for, and arithmetic on it that the caller's modes do not change."""

import functools
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from .checks import BACKENDS, check_choice

CPU = torch.device("cpu")


def resolve_device(device: str | torch.device, backend: str) -> torch.device:
    """The device that `device` stands for, if it exists and `backend` can run on it."""
    check_choice("backend", backend, BACKENDS)
    if device == "auto":
        device = "cuda" if backend != "numba" and _has_working_cuda() else "cpu"
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"unknown device {device!r}; use auto, cpu, cuda, cuda:<index> or mps") from None
    if resolved.type == "cpu":
        resolved = torch.device("cpu")
    elif resolved.type == "cuda":
        if not torch.cuda.is_available():
            raise ValueError(f"device {resolved} was asked for, but CUDA is not available here; use the device cpu")
        if (resolved.index or 0) >= torch.cuda.device_count():
            raise ValueError(f"there is no {resolved}: this machine has {torch.cuda.device_count()} CUDA devices")
        resolved = torch.device("cuda", torch.cuda.current_device() if resolved.index is None else resolved.index)
    elif resolved.type != "mps" or not torch.backends.mps.is_available():
        raise ValueError(f"device {resolved} is not available here; use the device cpu")
    if backend == "numba" and resolved.type != "cpu":
        raise ValueError(f"the numba back end runs on the CPU only, not on {resolved}; use the back end auto")
    if backend == "triton" and resolved.type != "cuda" and not _runs_triton_on_cpu():
        raise ValueError("the triton back end needs a CUDA device, or TRITON_INTERPRET=1; use the back end auto")
    return resolved


def first_device(device: str | torch.device, backend: str) -> torch.device:
    """Where a trainer begins. Left to itself, it does not start CUDA before it has work for the GPU."""
    return torch.device("cpu") if device == backend == "auto" else resolve_device(device, backend)


def widest_type(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


@contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """Without gradients, autocast or TF32, and with ordinary tensors even in inference mode."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for kind in {device.type, "cpu"}:
            if kind != "meta" and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(_FULL_PRECISION)
        yield


class _FullPrecision:
    """Of float32 products. The setting is the whole process's, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.RLock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
            for backend in backends if _HAS_PRECISION_BY_BACKEND else ():
                if (before := backend.fp32_precision) not in ("none", "ieee"):  # type: ignore[union-attr]
                    self._undo.callback(setattr, backend, "fp32_precision", before)
                    backend.fp32_precision = "ieee"  # type: ignore[union-attr]
            if not _HAS_PRECISION_BY_BACKEND and (before := torch.get_float32_matmul_precision()) != "highest":
                self._undo.callback(torch.set_float32_matmul_precision, before)
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_HAS_PRECISION_BY_BACKEND = hasattr(torch.backends, "fp32_precision")  # from torch 2.9 on
_FULL_PRECISION = _FullPrecision()


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA, its drivers and MPS raise several classes for it."""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "out of memory" in str(error)


def _runs_triton_on_cpu() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def _has_working_cuda() -> bool:
    """Not in the forked child of a process that has used it."""
    if torch.cuda._is_in_bad_fork() or not torch.cuda.is_available():
        return False
    return _runs_kernels(torch.cuda.current_device())


@functools.cache
def _runs_kernels(index: int) -> bool:
    """A card may be too old or too new for this build of torch."""
    try:
        return bool(torch.ones(1, device=torch.device("cuda", index)).add(1).item())
    except RuntimeError as error:
        reason = str(error).strip().partition("\n")[0]
        warnings.warn(f"the GPU cannot be used, so the CPU is: {reason}", stacklevel=2)
        return False
