"""The `triton` back end: one launch advances all lanes by a whole chunk of steps."""

from collections import defaultdict
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from ..torch import scalar_tensor
from ..torch.state import TensorState
from ..types import Backend, Data, Job, State, map_tensors
from . import latent, loop, paper, tiles

_INPUTS_PER_WARP = 256  # eight per thread leave room in the registers for both rules
_MOST_TILE_ROWS = 8
_TILE_VALUES = 4096  # and twice as many where the registers have room
_WIDEST_ROOMY = 1024  # inputs
_MOST_WARPS, _THREAD_REGISTERS = 8, 255  # together, the registers of a block
_FEWEST_PAIRED_LANES = 1024  # fewer would leave parts of a large GPU idle
_RULES = {"paper": paper, "latent": latent}
_HOOKS = ("load", "store", "learn", "project", "settled")


class TritonBackend(TensorState, Backend):
    name = "triton"

    def __init__(self, job: Job, state: State, lanes: Tensor | None = None) -> None:
        """`lanes` overrules `program_lanes`."""
        super().__init__(_copy(state))
        self._job = job
        self._data: Data | None = None
        self._device = job.keys.order.device
        # Numbers in a tuple would be compiled in, or given a width, according to their value.
        self._rates = job.rates._make(scalar_tensor(rate, self._device) for rate in job.rates)
        self._is_bounded = bool(job.limits.has_bounds.any())
        self._program_lanes = (program_lanes(job) if lanes is None else lanes).to(self._device)
        self._block = max(tiles.PIECE, triton.next_power_of_2(job.limits.gap.shape[-1]))
        self._weight_buffers = torch.empty(
            *self._program_lanes.shape, self._block, dtype=torch.float32, device=self._device
        )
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
            loop.advance[(len(self._program_lanes),)](**self.arguments(state, stop, ticks))
        self._state = state

    def arguments(self, state: State, stop: int, ticks: int) -> dict[str, Any]:
        job, data, rule = self._job, self._data, _RULES[self._job.rule]
        assert data is not None
        n_rows, n_inputs = data.x.shape
        block = self._block
        is_bytes = isinstance(data.x, Tensor) and data.x.dtype == torch.uint8
        packed = is_bytes and n_inputs % 4 == 0 and not triton.knobs.runtime.interpret  # that has no assembler
        has_room = packed and not job.plan.count_updates and block <= _WIDEST_ROOMY
        tile_rows = min(_MOST_TILE_ROWS, _TILE_VALUES * (1 + has_room) // block)
        warps = min(max(1, block // _INPUTS_PER_WARP), _MOST_WARPS)
        return {
            "stored": state.weights,
            "stored_counters": state.counters,
            "stored_rates": self._rates,
            "limits": map_tensors(Tensor.contiguous, job.limits),
            "keys": job.keys,
            "pools": data.pools,
            "program_lanes": self._program_lanes,
            "weight_buffers": self._weight_buffers,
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
            "tile_rows": tile_rows,
            "lanes_per_program": self._program_lanes.shape[1],
            "packed": packed,
            "is_bounded": self._is_bounded,
            "is_wired": job.limits.low.shape[1] > 1,
            "is_periodic": job.plan.period > 0,
            "order": job.plan.order,
            "weighted": job.plan.weighted,
            "count_updates": job.plan.count_updates,
            **{hook: getattr(rule, hook) for hook in _HOOKS},
            "num_warps": warps,
            "enable_fp_fusion": False,  # see `loop`
            # Left alone, the assembler would rather spill a few registers than cross an occupancy step.
            "maxnreg": _THREAD_REGISTERS,
        }


def program_lanes(job: Job) -> Tensor:
    """The lanes of each program. Runs of one seed see the same rows, so in a large sweep two share their loads."""
    lanes = torch.arange(job.keys.order.numel(), device="cpu").view(job.keys.order.shape)
    has_room = job.rule == "paper" and job.limits.gap.shape[-1] <= _WIDEST_ROOMY  # two latent lanes would spill
    if job.plan.count_updates or lanes.numel() < _FEWEST_PAIRED_LANES or not has_room:
        return lanes.view(-1, 1)
    runs_by_keys = defaultdict(list)
    for run, keys in enumerate(job.keys.order.tolist()):
        runs_by_keys[tuple(keys)].append(run)
    # An odd run is paired with itself, and so done twice.
    pairs = [
        (runs + runs[-1:])[first : first + 2] for runs in runs_by_keys.values() for first in range(0, len(runs), 2)
    ]
    if len(pairs) > 2 / 3 * len(lanes):
        return lanes.view(-1, 1)
    return lanes[torch.tensor(pairs, device="cpu")].transpose(1, 2).contiguous().view(-1, 2)


def _copy(state: State) -> State:
    return map_tensors(lambda part: part.clone(memory_format=torch.contiguous_format), state)
