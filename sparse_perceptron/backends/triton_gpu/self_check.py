"""Before its first use, each variant of the kernel must agree with the tensor ops on a tiny problem."""

import functools

import torch

from ...common.sampling import draw
from ...constraints import Constraints
from ...data.arrays import as_examples
from ...engine.bank import Bank, Run
from ...engine.schedule import Schedule
from ...rules import RULES
from ..contract import IN_ORDER, OWN_DRAWS, Job, Plan
from ..tensor_ops import TensorBackend
from . import TritonBackend

_ROWS = 6
_PERIOD = 4


def require_agreement(job: Job) -> None:
    assert isinstance(job.x, torch.Tensor)
    if error := _failure(job.rule, job.plan, job.x.shape[1], job.x.dtype, job.x.device):
        raise error


@functools.cache
def _failure(rule: str, plan: Plan, n_inputs: int, dtype: torch.dtype, device: torch.device) -> Exception | None:
    """Returned and not raised, so that a failing compilation is not tried again for each batch of a stream."""
    sparsity = 0.5 if RULES[rule].learns_sparsity and n_inputs > 1 else None
    bank = Bank(RULES[rule](), [Run(Constraints(gap=1.0, inhibitory=0.5, sparsity=sparsity), 0)], n_inputs, 2, device)
    x = (draw(0, torch.arange(_ROWS * n_inputs)) % 255 + 1).view(_ROWS, n_inputs).to(dtype)
    examples = as_examples(x, torch.arange(_ROWS) % 2, n_inputs, 2, device)
    schedule = Schedule(_ROWS, "sample" if plan.order == OWN_DRAWS else "none")
    job = bank.job(examples, 1 / 255, schedule, stream=plan.order == IN_ORDER)
    job = job._replace(plan=plan._replace(period=min(plan.period, _PERIOD)))
    try:
        found = TritonBackend(job).advance(bank.start(), _ROWS, _ROWS)
    except Exception as error:
        return error
    expected = TensorBackend(job, compiled=False).advance(bank.start(), _ROWS, _ROWS)
    for found_parts, expected_parts in zip(found, expected, strict=True):
        for name, part, reference in zip(found_parts._fields, found_parts, expected_parts, strict=True):
            if not torch.allclose(part, reference, rtol=1e-3, atol=1e-5):
                return RuntimeError(f"the kernel disagrees with the reference on `{name}` in its self-check")
    return None
