"""The CPU's kernel for a trainer on another device."""

from torch import Tensor

from ..contract import Data, Job, State, map_tensors
from .backend import NumbaBackend
from .steps import PackedData


class HostedBackend(NumbaBackend):
    """Takes tensors from the job's device, and hands its state back there. Only `counters` stay on the CPU."""

    def __init__(self, job: Job, state: State, threads: int) -> None:
        self._device = job.keys.order.device
        super().__init__(map_tensors(Tensor.cpu, job), map_tensors(Tensor.cpu, state), threads)

    @property
    def state(self) -> State:
        return map_tensors(lambda part: part.to(self._device), super().state)

    def count_right(self, sample: Data) -> Tensor:
        return super().count_right(sample).to(self._device)

    def feed(self, data: Data | None) -> None:
        super().feed(None if data is None else map_tensors(Tensor.cpu, data))

    def _packed(self, data: Data) -> PackedData:
        return super()._packed(map_tensors(Tensor.cpu, data))
