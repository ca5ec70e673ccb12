"""The `triton` back end: one launch advances all lanes by a whole chunk of steps."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from ..contract import Data, Job, State, map_tensors
from ..tensor_ops import scalar_tensor
from ..tensor_state import TensorState
from . import latent, loop, paper

_INPUTS_PER_WARP = 256  # eight per thread leave room in the registers for both rules
_THREAD_REGISTERS, _BLOCK_REGISTERS = 168, 65536
_RULES = {"paper": paper, "latent": latent}
_HOOKS = ("load", "store", "learn", "tidy", "settled")


class TritonBackend(TensorState):
    name = "triton"

    def __init__(self, job: Job, state: State) -> None:
        super().__init__(_copy(state))
        self._job = job
        self._data: Data | None = None
        self._device = job.keys.order.device
        # Numbers in a tuple would be compiled in, or given a width, according to their value.
        self._rates = job.rates._make(scalar_tensor(rate, self._device) for rate in job.rates)
        self.first_ticks = 2**12 if self._device.type == "cuda" else 2

    @property
    def state(self) -> State:
        return _copy(self._state)

    def feed(self, data: Data | None) -> None:
        # Another alignment compiles to another order of summation, and a slice of a stream may start anywhere.
        if data is not None and isinstance(data.x, Tensor) and data.x.data_ptr() % 16:
            data = data._replace(x=data.x.clone())
        self._data = data

    def advance(self, stop: int, ticks: int) -> None:
        # On a GPU a launch is all or nothing. The interpreter is Python, which an interrupt could stop anywhere.
        state = self._state if self._device.type == "cuda" else _copy(self._state)
        # Triton launches on the current stream of the current device.
        with torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext():
            loop.advance[(state.counters.done.numel(),)](**self.arguments(state, stop, ticks))
        self._state = state

    def arguments(self, state: State, stop: int, ticks: int) -> dict[str, Any]:
        job, data, rule = self._job, self._data, _RULES[self._job.rule]
        assert data is not None
        n_rows, n_inputs = data.x.shape
        block = max(32, triton.next_power_of_2(n_inputs))
        warps = max(1, block // _INPUTS_PER_WARP)
        return {
            "stored": state.weights,
            "counters": state.counters,
            "stored_rates": self._rates,
            "limits": map_tensors(Tensor.contiguous, job.limits),
            "keys": job.keys,
            "pools": data.pools,
            "x_pointer": data.x,
            "labels": data.labels,
            "scale": job.scale,
            "n_rows": n_rows,
            "n_outputs": state.counters.done.shape[1],
            "label_columns": data.labels.shape[1],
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


def _copy(state: State) -> State:
    return map_tensors(lambda part: part.clone(memory_format=torch.contiguous_format), state)
