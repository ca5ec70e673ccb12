"""Which device a name stands for."""

import functools
import math
import mmap
import os
import warnings
from contextlib import suppress
from pathlib import Path

import torch

from .checks import BACKENDS, check_choice

CPU = torch.device("cpu")
_ALWAYS_THERE_BYTES = 2**27
_OUT_OF_MEMORY = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",
    "alloc_failed",
    "bad_alloc",
    "invalid buffer size",
)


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


def free_bytes(device: torch.device) -> float:
    """What this process could still get, at most. Unlimited where that cannot be told."""
    with suppress(RuntimeError, AssertionError, AttributeError, TypeError, ValueError, ImportError):
        if device.type == "cuda":
            return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
        import resource

        limits = [os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE]
        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        with suppress(OSError, ValueError):  # a container's
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
        return min(limit for limit in limits if limit > 0)
    return math.inf


def require_memory(n_bytes: float, device: torch.device, what: str, remedy: str) -> None:
    """Before asking for it: untouched pages are granted freely, and the system would kill the process only later."""
    if n_bytes > _ALWAYS_THERE_BYTES and n_bytes > (free := free_bytes(device)):
        raise ValueError(
            f"{what} need about {n_bytes / 1e9:,.1f} GB of memory, and {device} has {free / 1e9:,.1f}; {remedy}"
        )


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
