"""Which device a name stands for."""

import functools
import os
import warnings

import torch

from .checks import BACKENDS, check_choice

CPU = torch.device("cpu")
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed", "invalid buffer size")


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


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA, its drivers, MPS and the CPU's allocator each have their own class or words for it."""
    has_words = any(words in str(error).lower() for words in _OUT_OF_MEMORY)
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or has_words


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
