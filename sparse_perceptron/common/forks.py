"""Keeps a forked child from hanging in torch.

OpenMP's threads do not survive a fork, and a child that uses the pool of its parent waits for them for ever. Our work
may have started that pool in a program that would not have. So it is let go before a fork, and each process starts a
new one when it needs it. Where OpenMP is too old for that, a child runs torch on one thread instead.
"""

import ctypes
import functools
import os

import torch

_SOFT_PAUSE = 1  # which keeps all settings
_inherited_threads: int | None = None


@functools.cache
def guard_forks() -> None:
    if not hasattr(os, "register_at_fork"):
        return
    release_pool = getattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all", None)
    if release_pool is None:
        os.register_at_fork(after_in_child=_leave_thread_pool)
    else:
        os.register_at_fork(before=functools.partial(release_pool, _SOFT_PAUSE))


def default_threads() -> int:
    """As many as torch uses, or used before a fork. Our own threads start anew for each call, and are safe."""
    threads = torch.get_num_threads()
    return _inherited_threads if _inherited_threads and threads == 1 else threads


def _leave_thread_pool() -> None:
    global _inherited_threads
    _inherited_threads = default_threads()
    torch.set_num_threads(1)
