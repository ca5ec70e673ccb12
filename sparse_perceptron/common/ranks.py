"""The processes that share a piece of work. For a process on its own, every exchange does nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, distributed

_Result = TypeVar("_Result")


class Ranks(NamedTuple):
    rank: int = 0
    size: int = 1
    group: "distributed.ProcessGroup | None" = None

    @classmethod
    def of(cls, group: "distributed.ProcessGroup | None") -> "Ranks":
        if group is None:
            return cls()
        if not isinstance(group, distributed.ProcessGroup):
            raise ValueError(f"group must be a torch.distributed process group with this process in it, not {group!r}")
        return cls(group.rank(), group.size(), group)

    @contextmanager
    def sharing_faults(self) -> Iterator[None]:
        """An error on one rank is raised on all, so that none is left waiting. The block must exchange nothing."""
        try:
            yield
        except Exception as error:
            self._exchanged(error)
            raise
        for fault in self._exchanged(None):
            if fault is not None:
                raise fault

    def gather(self, work: Callable[[], _Result]) -> list[_Result]:
        """The result of `work` on every rank."""
        with self.sharing_faults():
            result = work()
        return self._exchanged(result)

    def on_first(self, work: Callable[[], _Result]) -> _Result:
        """Only the first rank touches files, so machines need no shared folder."""
        results: list[Any] = self.gather(work if self.rank == 0 else lambda: None)
        return results[0]

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks. Like the next two, it may overwrite its argument."""
        return self._reduced(values, "SUM")

    def largest(self, values: Tensor) -> Tensor:
        return self._reduced(values, "MAX")

    def of_first(self, values: Tensor) -> Tensor:
        """Machines round differently, and a choice that differed between them would leave some waiting."""
        if self.size > 1:
            values = values.contiguous()
            distributed.broadcast(values, distributed.get_process_group_ranks(self.group)[0], self.group)
        return values

    def _exchanged(self, value: _Result) -> list[_Result]:
        values = [value] * self.size
        if self.size > 1:
            try:
                distributed.all_gather_object(values, value, self.group)
            except RuntimeError as error:
                raise ConnectionError("lost contact with another rank; run the same again") from error
        return values

    def _reduced(self, values: Tensor, operation: str) -> Tensor:
        if self.size > 1:
            values = values.contiguous()
            distributed.all_reduce(values, getattr(distributed.ReduceOp, operation), self.group)
        return values
