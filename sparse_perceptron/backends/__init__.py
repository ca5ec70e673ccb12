"""Three implementations of one interface, and the choice between them."""

import os
import warnings

import torch

from ..common.checks import choice
from ..common.forks import default_threads
from ..common.options import BACKENDS
from ..data.arrays import Rows, SparseRows
from .contract import Backend, Job, State
from .tensor_ops import TensorBackend

TRITON_MAX_INPUTS = 4096  # one program holds all of a lane's weights in registers


def resolve_device(device: str | torch.device, backend: str) -> torch.device:
    """The device that `device` stands for, if it exists and `backend` can run on it."""
    choice("backend", backend, BACKENDS)
    if device == "auto":
        device = "cuda" if backend != "numba" and torch.cuda.is_available() else "cpu"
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
    if backend == "triton" and resolved.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError("the triton back end needs a CUDA device, or TRITON_INTERPRET=1; use the back end auto")
    return resolved


def preferred(backend: str, device: torch.device) -> str:
    return {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch") if backend == "auto" else backend


def open_backend(backend: str, job: Job, state: State, x: Rows, threads: int | None) -> Backend:
    """One that can be fed rows like `x`."""
    device = job.keys.order.device
    name = preferred(backend, device)
    if name != "torch" and (reason := _beyond_kernel(name, job, x)):
        if backend != "auto":
            warnings.warn(f"{reason} go to the torch back end, not to {name}", stacklevel=2)
    elif name == "numba":
        from .numba_cpu import NumbaBackend

        return NumbaBackend(job, state, threads or default_threads())
    elif name == "triton":
        try:
            return _checked_triton(job, state, x)
        except Exception as error:  # an import, a compiler or a driver, each with errors of its own
            reason = f"the Triton kernel cannot be used: {type(error).__name__}: {' '.join(str(error).split())}"
            if backend != "auto":
                raise ValueError(f"{reason}; use the back end torch") from error
            warnings.warn(f"{reason}; falling back on the torch back end", stacklevel=2)
    return TensorBackend(job, state, compiled=device.type == "cuda")


def _beyond_kernel(name: str, job: Job, x: Rows) -> str | None:
    if job.plan.batch_size > 1:
        return "mini-batches"
    if name == "triton" and isinstance(x, SparseRows):
        return "sparse matrices"
    if name == "triton" and x.shape[1] > TRITON_MAX_INPUTS:
        return f"more than {TRITON_MAX_INPUTS} inputs"
    return None


def _checked_triton(job: Job, state: State, x: Rows) -> Backend:
    from .triton_gpu import TritonBackend
    from .triton_gpu.self_check import require_agreement

    assert isinstance(x, torch.Tensor)
    require_agreement(job, state, x.dtype)
    return TritonBackend(job, state)
