"""The processes that share a piece of work. For a process on its own, every exchange does nothing."""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, distributed

_Result = TypeVar("_Result")
# Ranks wait for each other's training. A rank that dies closes its connections, which is noticed at once.
_PATIENCE = timedelta(days=7)
_OUTPUT, _ERRORS = 1, 2  # file descriptors
_sweep_numbers = itertools.count()


class Ranks(NamedTuple):
    rank: int = 0
    size: int = 1
    group: "distributed.ProcessGroup | None" = None
    watch: torch.device | None = None  # where they tell each other before each exchange that all is well

    @classmethod
    def of(cls, group: "distributed.ProcessGroup | None") -> "Ranks":
        if group is None:
            return cls()
        if not isinstance(group, distributed.ProcessGroup):
            raise ValueError(f"group must be a torch.distributed process group with this process in it, not {group!r}")
        return cls(group.rank(), group.size(), group)

    def watching(self, device: torch.device) -> "Ranks":
        return self._replace(watch=device) if self.size > 1 else self

    @contextmanager
    def sharing_faults(self) -> Iterator[None]:
        """An error on one rank is raised on all, so that none is left waiting.

        Unless they are `watching`, the block must exchange nothing.
        """
        try:
            yield
        except Exception as error:
            if self.watch is None or not hasattr(error, "is_shared"):
                self._share(error)
            raise
        self._share(None)

    def gather(self, work: Callable[[], _Result]) -> list[_Result]:
        """The result of `work` on every rank."""
        with self.sharing_faults():
            result = work()
        return self.exchanged(result)

    def concatenated(self, rows: Tensor, counts: Sequence[int]) -> Tensor:
        """Those of all ranks, which have so many each. They travel as bytes, which every back end takes."""
        padded = rows.new_zeros(max(counts), *rows.shape[1:])
        padded[: len(rows)] = rows
        parts = [torch.empty_like(padded) for _ in counts]
        distributed.all_gather([part.view(torch.uint8) for part in parts], padded.view(torch.uint8), self.group)
        return torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)])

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
            self._look_for_faults()
            values = values.contiguous()
            distributed.broadcast(values, distributed.get_process_group_ranks(self.group)[0], self.group)
        return values

    def exchanged(self, value: _Result) -> list[_Result]:
        values = [value] * self.size
        if self.size > 1:
            self._look_for_faults()
            try:
                distributed.all_gather_object(values, value, self.group)
            except RuntimeError as error:
                if "nccl" in str(error).lower():
                    error.add_note("under NCCL, each rank must first call torch.cuda.set_device with its own GPU")
                    raise
                raise ConnectionError("lost contact with another rank; run the same again") from error
        return values

    def _look_for_faults(self) -> None:
        if self.watch is not None:
            self._share(None)

    def _share(self, error: Exception | None) -> None:
        """A rank without an error of its own raises the first of the others."""
        if self.watch is not None:
            has_failed = torch.full((), error is not None, dtype=torch.int32, device=self.watch)
            distributed.all_reduce(has_failed, distributed.ReduceOp.MAX, self.group)
            if not has_failed:
                return
        faults = [fault for fault in self._replace(watch=None).exchanged(error) if fault is not None]
        if faults and self.watch is not None:
            vars(error or faults[0])["is_shared"] = True  # so that an outer block does not share it again
        if faults and error is None:
            # Left in the list, it would form a cycle that keeps the group's threads alive, and they may abort the exit.
            raise faults.pop(0)

    def _reduced(self, values: Tensor, operation: str) -> Tensor:
        if self.size > 1:
            self._look_for_faults()
            values = values.contiguous()
            distributed.all_reduce(values, getattr(distributed.ReduceOp, operation), self.group)
        return values


def require_agreement(all_settings: Sequence[dict[str, object]]) -> None:
    for rank, own in enumerate(all_settings):
        for name, usual in all_settings[0].items():
            if own[name] != usual:
                raise ValueError(f"rank {rank} has {name} {str(own[name])[:80]}, but rank 0 has {str(usual)[:80]}")


@contextmanager
def joined() -> Iterator[Ranks]:
    """The caller's process group, or the one that torchrun describes, or this process alone."""
    if distributed.is_available() and distributed.is_initialized():
        group: Any = distributed.new_group(backend="gloo", timeout=_PATIENCE)
        try:
            yield Ranks(distributed.get_rank(), distributed.get_world_size(), group)
        finally:
            distributed.destroy_process_group(group)
    elif int(os.environ.get("WORLD_SIZE", 1)) > 1:
        store, rank, size = _rendezvous()
        # Under the keys of an earlier sweep, a quick rank would find the addresses that the others have since closed.
        own_keys = distributed.PrefixStore(f"sparse-perceptron/{next(_sweep_numbers)}", store)
        with _output_to_errors():
            distributed.init_process_group("gloo", store=own_keys, rank=rank, world_size=size, timeout=_PATIENCE)
        try:
            yield Ranks(rank, size)
        finally:
            distributed.destroy_process_group()
    else:
        yield Ranks()


@contextmanager
def _output_to_errors() -> Iterator[None]:
    """Some versions of Gloo greet on standard output, from C++, which would spoil `--json`."""
    output = os.dup(_OUTPUT)
    os.dup2(_ERRORS, _OUTPUT)
    try:
        yield
    finally:
        os.dup2(output, _OUTPUT)
        os.close(output)


@functools.cache
def _rendezvous() -> tuple[Any, int, int]:
    return next(distributed.rendezvous("env://", timeout=_PATIENCE))
