"""What the two back ends on torch tensors share: holding a state, and taking a batch back."""

import torch

from ..contract import Counters, State


class TensorState:
    def __init__(self, state: State) -> None:
        self._state = self._marked = state

    @property
    def state(self) -> State:
        return self._state

    @property
    def counters(self) -> Counters:
        return self._state.counters

    def is_finite(self) -> bool:
        return bool(torch.stack([part.sum() for part in self._state.weights]).isfinite().all())

    def mark(self) -> None:
        self._marked = self.state

    def restart(self) -> None:
        counters = self._state.counters
        self._state = self._state._replace(counters=counters._replace(done=torch.zeros_like(counters.done)))

    def undo(self) -> None:
        self._state = self._marked
