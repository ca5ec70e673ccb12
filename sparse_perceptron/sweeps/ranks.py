"""The processes that share a sweep. They exchange only small Python objects, so Gloo serves GPUs too."""

import functools
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from torch import distributed

from ..common.ranks import Ranks

# Ranks wait for each other's training. A rank that dies closes its connections, which is noticed at once.
_PATIENCE = timedelta(days=7)
_OUTPUT, _ERRORS = 1, 2  # file descriptors
_sweep_numbers = itertools.count()


def launched_rank() -> int:
    return int(os.environ.get("RANK", 0))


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
