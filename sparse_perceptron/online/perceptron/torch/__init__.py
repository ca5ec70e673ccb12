"""The `torch` back end: the reference for the kernels, on any device."""

import functools
import types
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ....data.arrays import SparseRows
from .. import PERCEPTRON_RULES
from ..types import Backend, Data, Job, State, map_tensors
from . import shared_stream
from .state import TensorState
from .step import step

GRAPH_TICKS = 16


class TensorBackend(TensorState, Backend):
    name = "torch"
    first_ticks = 4

    def __init__(self, job: Job, state: State, *, compiled: bool) -> None:
        super().__init__(state)
        device = job.keys.order.device
        self._rule = PERCEPTRON_RULES[job.rule]
        # As tensors, these are inputs of the compiled step, and new values need no new compilation.
        rates = job.rates._make(scalar_tensor(rate, device) for rate in job.rates)
        self._job = job._replace(rates=rates, scale=scalar_tensor(job.scale, device))
        self._stop = scalar_tensor(0, device)
        self._step = _compiled_step(job.rule, job.plan, job.limits.gap.shape[-1]) if compiled else step
        self.feed(None)

    @property
    def compiled(self) -> bool:
        return self._step is not step

    def feed(self, data: Data | None) -> None:
        self._data = data
        longest = int(data.x.starts.diff().max()) if data and isinstance(data.x, SparseRows) else 0
        self._row_slots = torch.arange(longest, device=self._stop.device)
        self._wants_graph = self.compiled and self._stop.is_cuda
        self._graph: GraphedTicks | None = None  # a graph has the addresses of its data built in

    @torch.no_grad()
    def advance(self, stop: int, ticks: int) -> None:
        state = self._state
        self._stop.fill_(stop)
        with torch.autocast(self._stop.device.type, enabled=False):
            if not self.compiled and self._data and shared_stream.suits(self._job, self._data):
                self._state = shared_stream.advance(self._rule, self._job, self._data, state, stop, ticks)
                return
            if self._wants_graph and ticks >= 2 * GRAPH_TICKS:
                self._wants_graph, self._graph = False, GraphedTicks.capture(self._tick, state)
            if self._graph is not None:
                state, ticks = self._graph.replay(state, ticks // GRAPH_TICKS), ticks % GRAPH_TICKS
            if self.compiled:  # a state whose tensors alias one another would compile a second time
                state = map_tensors(Tensor.clone, state)
            for _ in range(ticks):
                state = self._tick(state)
        self._state = state

    def _tick(self, state: State) -> State:
        assert self._data is not None
        try:
            return self._step(self._rule, self._job, self._data, state, self._stop, self._row_slots)
        except Exception as error:  # the compiler's errors have no common public base
            if not self.compiled:
                raise
            warnings.warn(f"torch.compile failed, so the step runs eagerly: {str(error).strip()[:200]}", stacklevel=2)
            self._step = step
            return self._tick(state)


def scalar_tensor(value: float, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=torch.int64 if isinstance(value, int) else torch.float32, device=device)


@functools.cache
def _compiled_step(*variant: Any) -> Callable[..., State]:
    # torch.compile allows only a few variants of one code object, so each gets a copy of its own.
    return torch.compile(types.FunctionType(step.__code__.replace(), step.__globals__), fullgraph=True)


class GraphedTicks:
    def __init__(self, tick: Callable[[State], State], state: State) -> None:
        self._state = map_tensors(Tensor.clone, state)
        self._device = state.counters.done.device
        self._graph = torch.cuda.CUDAGraph()
        with torch.cuda.device(self._device):
            tick(tick(self._state))  # all compiling must be over before the capture
            # Other threads, such as a DataLoader's, may go on using the device.
            with torch.cuda.graph(self._graph, stream=torch.cuda.Stream(), capture_error_mode="thread_local"):
                self._run_in_place(tick)

    @classmethod
    def capture(cls, tick: Callable[[State], State], state: State) -> "GraphedTicks | None":
        try:
            return cls(tick, state)
        except RuntimeError as error:
            warnings.warn(f"no CUDA graph, so each step is launched on its own: {error}", stacklevel=2)
            return None

    def replay(self, state: State, times: int) -> State:
        _copy(self._state, state)
        with torch.cuda.device(self._device):
            for _ in range(times):
                self._graph.replay()
        return map_tensors(Tensor.clone, self._state)

    def _run_in_place(self, tick: Callable[[State], State]) -> None:
        state = self._state
        for _ in range(GRAPH_TICKS):
            state = tick(state)
        _copy(self._state, state)


def _copy(target: State, source: State) -> None:
    for old, new in zip((*target.weights, *target.counters), (*source.weights, *source.counters), strict=True):
        old.copy_(new)
