"""Three implementations of one interface, and the choice between them."""

import warnings

import torch

from ...common.devices import is_out_of_memory
from ...common.progress import preparing
from ...common.threads import default_threads
from ...data.arrays import Rows, SparseRows
from .torch import TensorBackend
from .types import IN_ORDER, Backend, Job, State

TRITON_MAX_INPUTS = 4096  # one program holds all of a lane's weights in registers
_FEWEST_GPU_STREAM_OUTPUTS = 1024  # for fewer, the CPU has learned a row before a launch has begun


def preferred(backend: str, device: torch.device) -> str:
    """For a fit on dense rows."""
    if backend != "auto":
        return backend
    return "triton" if device.type == "cuda" and torch.version.hip is None else "numba"


def preferred_for_stream(backend: str, device: torch.device, n_outputs: int) -> str:
    """It does not depend on the batches, so that their cut changes no bit."""
    return "numba" if backend == "auto" and n_outputs < _FEWEST_GPU_STREAM_OUTPUTS else preferred(backend, device)


def suits_gpu(x: Rows, batch_size: int) -> bool:
    """For the back end `auto`."""
    return torch.version.hip is None and _beyond_triton(x, batch_size) is None


def streams_on_gpu(n_inputs: int, n_outputs: int) -> bool:
    return n_outputs >= _FEWEST_GPU_STREAM_OUTPUTS and n_inputs <= TRITON_MAX_INPUTS


def open_backend(backend: str, job: Job, state: State, x: Rows, threads: int | None) -> Backend:
    """One that can be fed rows like `x`. What the Triton kernel cannot take, `auto` gives to the CPU's kernel."""
    device, is_stream = job.keys.order.device, job.plan.order == IN_ORDER
    name = preferred_for_stream(backend, device, job.keys.order.shape[1]) if is_stream else preferred(backend, device)
    with preparing():
        if name == "triton" and (opened := _triton_if_possible(job, state, x, is_asked_for=backend != "auto")):
            return opened
        if backend in ("torch", "triton"):
            return TensorBackend(job, state, compiled=device.type == "cuda")
        from .numba import NumbaBackend

        return NumbaBackend(job, state, threads or default_threads())


def _triton_if_possible(job: Job, state: State, x: Rows, *, is_asked_for: bool) -> Backend | None:
    if reason := _beyond_triton(x, job.plan.batch_size):
        if is_asked_for:
            warnings.warn(f"{reason} go to the torch back end, not to triton", stacklevel=2)
        return None
    try:
        return _checked_triton(job, state, x)
    except Exception as error:  # an import, a compiler or a driver, each with errors of its own
        if is_out_of_memory(error):
            raise
        reason = f"the Triton kernel cannot be used: {type(error).__name__}: {' '.join(str(error).split())}"
        if is_asked_for:
            raise ValueError(f"{reason}; use the back end auto") from error
        warnings.warn(f"{reason}; falling back on the numba back end", stacklevel=2)
        return None


def _beyond_triton(x: Rows, batch_size: int) -> str | None:
    if batch_size > 1:
        return "mini-batches"
    if isinstance(x, SparseRows):
        return "sparse matrices"
    if x.shape[1] > TRITON_MAX_INPUTS:
        return f"more than {TRITON_MAX_INPUTS} inputs"
    return None


def _checked_triton(job: Job, state: State, x: Rows) -> Backend:
    from .triton import TritonBackend
    from .triton.self_check import require_agreement

    assert isinstance(x, torch.Tensor)
    require_agreement(job, state, x.dtype)
    return TritonBackend(job, state)
