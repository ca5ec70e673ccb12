"""Several ticks recorded as one CUDA graph, which replays them for the price of one launch."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..contract import State, map_tensors

GRAPH_TICKS = 16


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
