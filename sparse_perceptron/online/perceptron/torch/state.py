"""What the two back ends on torch tensors share: holding a state, judging it, and taking a batch back."""

import torch
from torch import Tensor

from ....common.devices import widest_type
from ....data.arrays import dense_block
from ....data.batch import targets
from ..types import Counters, Data, Job, State

_BLOCK_VALUES = 2**22


class TensorState:
    _job: Job  # only a back end has one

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

    @torch.no_grad()
    def count_right(self, sample: Data) -> Tensor:
        """In float64, no count depends on the order of a sum, and so on the other runs."""
        weight, bias = self._state.weights.weight, self._state.weights.bias
        dtype = widest_type(weight.device)
        weight, (n_rows, n_inputs) = weight.to(dtype), sample.x.shape
        size = max(1, _BLOCK_VALUES // max(n_inputs, bias.numel()))
        right = torch.zeros(*bias.shape, 2, dtype=torch.int64, device=bias.device)
        for top in range(0, n_rows, size):
            with torch.autocast(bias.device.type, enabled=False):
                sums = weight @ dense_block(sample.x, top, size).to(dtype).T
            fired = sums * self._job.scale + bias[..., None] > 0
            wanted = targets(sample.labels[top : top + size], bias.shape[1]).T
            right += torch.stack([~fired & ~wanted, fired & wanted], -1).sum(2)
        return right
