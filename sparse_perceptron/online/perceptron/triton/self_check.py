"""Before its first use, each variant of the kernel must agree with the tensor ops on a tiny problem."""

import torch

from ....common.devices import is_out_of_memory
from ....common.sampling import draw
from ....rules import RULES
from .. import PERCEPTRON_RULES
from ..torch import TensorBackend
from ..types import IN_ORDER, Backend, Data, Job, Keys, State, map_tensors, pools_of
from . import TritonBackend, program_lanes

_ROWS = 6
_PERIOD = 4
_LANES = 2

# Kept, so that a failing compilation is not tried again for each fit. A lack of memory may pass, and is raised instead.
_failures: dict[tuple[object, ...], Exception | None] = {}


def require_agreement(job: Job, state: State, dtype: torch.dtype) -> None:
    programs = program_lanes(job)
    variant = (
        job.rule,
        job.plan,
        job.limits.gap.shape[-1],
        bool(job.limits.has_bounds.any()),
        job.limits.low.shape[1] > 1,
        programs.shape[1],
        dtype,
        job.keys.order.device,
    )
    if variant not in _failures:
        runs = programs // job.keys.order.shape[1]
        has_bounds = job.limits.has_bounds.flatten().cpu()[runs].amax(1)
        _failures[variant] = _failure(job, state, dtype, runs[has_bounds.argmax()].tolist())
    if error := _failures[variant]:
        raise error


def _failure(job: Job, state: State, dtype: torch.dtype, runs: list[int]) -> Exception | None:
    """Runs two lanes of the runs of one program on a few made-up rows.

    The rates are the rule's defaults, since a job's own may be those of a fit too short for these rows.
    """
    n_inputs, device = job.limits.gap.shape[-1], job.keys.order.device
    keys = Keys._make(part[runs, :_LANES].contiguous() for part in job.keys)
    state = map_tensors(lambda part: part[runs, :_LANES].contiguous(), state)
    state = state._replace(counters=map_tensors(torch.zeros_like, state.counters))
    steps = None if job.plan.order == IN_ORDER else 2 * _ROWS
    job = job._replace(
        rates=PERCEPTRON_RULES[job.rule].rates(RULES[job.rule](), n_inputs, steps),
        plan=job.plan._replace(period=min(job.plan.period, _PERIOD)),
        keys=keys,
        limits=map_tensors(lambda part: part[runs, :_LANES], job.limits),
        scale=1 / 255,
    )
    programs = torch.arange(keys.order.numel(), device="cpu").view(keys.order.shape).T.contiguous()
    x = (draw(0, torch.arange(_ROWS * n_inputs, device=device)) % 255 + 1).view(_ROWS, n_inputs).to(dtype)
    labels = (torch.arange(_ROWS, device=device) % 2).int()[:, None]
    data = Data(x, labels, pools_of(labels, keys.order.shape[1], listed=True))

    def advanced(backend: Backend) -> State:
        backend.feed(data)
        backend.advance(_ROWS, _ROWS)
        return backend.state

    try:
        found = advanced(TritonBackend(job, state, programs))
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return error
    expected = advanced(TensorBackend(job, state, compiled=False))
    for found_parts, expected_parts in zip(found, expected, strict=True):
        for name, part, reference in zip(found_parts._fields, found_parts, expected_parts, strict=True):
            if not torch.allclose(part, reference, rtol=1e-3, atol=1e-5):
                return RuntimeError(f"the kernel disagrees with the reference on `{name}` in its self-check")
    return None
