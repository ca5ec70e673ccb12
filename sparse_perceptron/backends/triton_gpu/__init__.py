"""The `triton` back end: one launch advances all lanes by a whole chunk of steps."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from ..contract import Job, State, map_tensors
from ..tensor_ops import scalar_tensor
from . import latent, loop, paper

_INPUTS_PER_WARP = 256  # eight per thread leave room in the registers for both rules
_THREAD_REGISTERS, _BLOCK_REGISTERS = 168, 65536
_RULES = {"paper": paper, "latent": latent}
_HOOKS = ("load", "store", "learn", "tidy", "settled")


class TritonBackend:
    name = "triton"

    def __init__(self, job: Job) -> None:
        assert isinstance(job.x, Tensor)
        # Another alignment compiles to another order of summation, and a slice of a stream may start anywhere.
        self._job = job._replace(x=job.x.clone()) if job.x.data_ptr() % 16 else job
        self._device = job.x.device
        # Numbers in a tuple would be compiled in, or given a width, according to their value.
        self._rates = job.rates._make(scalar_tensor(rate, self._device) for rate in job.rates)
        self.first_ticks = 2**12 if self._device.type == "cuda" else 2

    def advance(self, state: State, stop: int, ticks: int) -> State:
        state = map_tensors(lambda part: part.clone(memory_format=torch.contiguous_format), state)
        # Triton launches on the current stream of the current device.
        with torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext():
            loop.advance[(state.counters.done.numel(),)](**self.arguments(state, stop, ticks))
        return state

    def arguments(self, state: State, stop: int, ticks: int) -> dict[str, Any]:
        job, rule = self._job, _RULES[self._job.rule]
        n_rows, n_inputs = job.x.shape
        block = max(32, triton.next_power_of_2(n_inputs))
        warps = max(1, block // _INPUTS_PER_WARP)
        return {
            "stored": state.weights,
            "counters": state.counters,
            "stored_rates": self._rates,
            "limits": map_tensors(Tensor.contiguous, job.limits),
            "keys": job.keys,
            "pools": job.pools,
            "x_pointer": job.x,
            "labels": job.labels,
            "scale": job.scale,
            "n_rows": n_rows,
            "n_outputs": state.counters.done.shape[1],
            "label_columns": job.labels.shape[1],
            "period": job.plan.period,
            "stop": stop,
            "ticks": ticks,
            "n_inputs": n_inputs,
            "block": block,
            "order": job.plan.order,
            "weighted": job.plan.weighted,
            "count_updates": job.plan.count_updates,
            **{hook: getattr(rule, hook) for hook in _HOOKS},
            "num_warps": warps,
            # Left alone, the assembler would rather spill a few registers than cross an occupancy step.
            "maxnreg": min(_THREAD_REGISTERS, _BLOCK_REGISTERS // (32 * warps)),
        }
