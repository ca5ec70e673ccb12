"""Keeps a forked child from hanging in torch.

OpenMP's threads do not survive a fork, and a child that uses the pool of its parent waits for them for ever. So once
we may have started that pool, children run torch on one thread, as a DataLoader's workers do.
"""

import functools
import os

import torch

_inherited_threads: int | None = None


@functools.cache
def guard_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_leave_thread_pool)


def default_threads() -> int:
    """As many as torch uses, or used before a fork. Our own threads start anew for each call, and are safe."""
    threads = torch.get_num_threads()
    return _inherited_threads if _inherited_threads and threads == 1 else threads


def _leave_thread_pool() -> None:
    global _inherited_threads
    _inherited_threads = default_threads()
    torch.set_num_threads(1)
