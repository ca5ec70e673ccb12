"""Before its first use, each variant of the kernel must agree with the tensor ops on a tiny problem."""

import torch

from ....common.sampling import draw
from ..contract import Backend, Data, Job, Keys, State, map_tensors
from ..pools import pools_of
from ..torch import TensorBackend
from . import TritonBackend

_ROWS = 6
_PERIOD = 4
_LANES = 2

# Kept, so that a failing compilation is not tried again for each fit.
_failures: dict[tuple[object, ...], Exception | None] = {}


def require_agreement(job: Job, state: State, dtype: torch.dtype) -> None:
    variant = (
        job.rule,
        job.plan,
        job.limits.gap.shape[-1],
        bool(job.limits.has_bounds.any()),
        dtype,
        job.keys.order.device,
    )
    if variant not in _failures:
        _failures[variant] = _failure(job, state, dtype)
    if error := _failures[variant]:
        raise error


def _failure(job: Job, state: State, dtype: torch.dtype) -> Exception | None:
    """Runs two lanes of the real job on a few made-up rows. Their run has bounds if any has."""
    n_inputs, device = job.limits.gap.shape[-1], job.keys.order.device
    first = int(job.limits.has_bounds.argmax())
    run = slice(first, first + 1)
    keys = Keys._make(part[run, :_LANES].contiguous() for part in job.keys)
    state = map_tensors(lambda part: part[run, :_LANES].contiguous(), state)
    state = state._replace(counters=map_tensors(torch.zeros_like, state.counters))
    plan = job.plan._replace(period=min(job.plan.period, _PERIOD))
    job = job._replace(plan=plan, keys=keys, limits=map_tensors(lambda part: part[run], job.limits), scale=1 / 255)
    x = (draw(0, torch.arange(_ROWS * n_inputs, device=device)) % 255 + 1).view(_ROWS, n_inputs).to(dtype)
    labels = (torch.arange(_ROWS, device=device) % 2).int()[:, None]
    data = Data(x, labels, pools_of(labels, keys.order.shape[1], listed=True))

    def advanced(backend: Backend) -> State:
        backend.feed(data)
        backend.advance(_ROWS, _ROWS)
        return backend.state

    try:
        found = advanced(TritonBackend(job, state))
    except Exception as error:
        return error
    expected = advanced(TensorBackend(job, state, compiled=False))
    for found_parts, expected_parts in zip(found, expected, strict=True):
        for name, part, reference in zip(found_parts._fields, found_parts, expected_parts, strict=True):
            if not torch.allclose(part, reference, rtol=1e-3, atol=1e-5):
                return RuntimeError(f"the kernel disagrees with the reference on `{name}` in its self-check")
    return None
