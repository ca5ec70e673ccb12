"""Our own threads, which an interrupt cannot leave half done, and torch's, which a fork would leave hanging."""

import ctypes
import functools
import os
import queue
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch

Item = TypeVar("Item")
_SOFT_PAUSE = 1  # which keeps all settings
_FORK_PATIENCE = 30  # seconds
_inherited_threads: int | None = None
_forking = threading.RLock()
_all_locks: "weakref.WeakSet[Locks]" = weakref.WeakSet()
_held: "dict[Locks, bool]" = {}  # during a fork


def run_all(tasks: Sequence[Callable[[], object]], threads: int) -> None:
    """Finish every task, and only then raise what interrupted the wait, or what a task raised.

    The threads are made for each call, which leaves none behind to upset a fork.
    """
    waiting = list(reversed(tasks))
    finished: list[object] = []
    errors: list[BaseException] = []
    all_finished = threading.Event()

    def work() -> None:
        while task := _next(waiting):
            try:
                task()
            except BaseException as error:
                errors.append(error)
            finished.append(task)
            if len(finished) == len(tasks):
                all_finished.set()

    workers: list[threading.Thread] = []
    while tasks and not all_finished.is_set():
        try:
            while waiting and len(workers) < min(threads, len(tasks)):
                workers.append(_started(work))
            all_finished.wait()
        except BaseException as error:
            if not workers and isinstance(error, RuntimeError):  # no thread could be started, so nothing has run
                raise
            errors.append(error)
            threads = max(1, len(workers))
    if errors:
        raise errors[0]


def _next(waiting: list[Callable[[], object]]) -> Callable[[], object] | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


def _started(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work)
    thread.start()
    return thread


def prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """One item ahead, on a thread that does not keep the process alive while it waits for a pipe."""
    ready: queue.SimpleQueue[tuple[Item] | BaseException] = queue.SimpleQueue()

    def fetch() -> None:
        try:
            ready.put((next(items),))
        except BaseException as error:
            ready.put(error)

    threading.Thread(target=fetch, daemon=True).start()
    while isinstance(outcome := ready.get(), tuple):
        threading.Thread(target=fetch, daemon=True).start()
        yield outcome[0]
    if not isinstance(outcome, StopIteration):
        raise outcome


class Locks:
    """Those of a trainer. A fork waits for `state`, so that the child gets whole weights, and locks that are free.

    Attributes:
        call: held for the whole of a call that trains.
        state: held while the state is read or changed.
    """

    def __init__(self) -> None:
        self.call, self.state = threading.RLock(), threading.RLock()
        self.fitting_thread: int | None = None
        _all_locks.add(self)


def let_forks_pass() -> None:
    """For a thread that takes a lock again and again, and would never leave it to a fork."""
    if _held and _forking.acquire(timeout=1):
        _forking.release()


def _hold_all() -> None:
    _forking.acquire()
    for locks in _all_locks.copy():
        _held[locks] = False
        _held[locks] = locks.state.acquire(timeout=_FORK_PATIENCE)


def _let_all_go() -> None:
    while _held:
        locks, is_held = _held.popitem()
        if is_held:
            locks.state.release()
    _forking.release()


def _let_all_go_in_child() -> None:
    """The other threads are gone, and with them their fits."""
    for locks, is_held in _held.items():
        if locks.fitting_thread != threading.get_ident():
            locks.call, locks.fitting_thread = threading.RLock(), None
        if not is_held:
            locks.state = _Torn()  # type: ignore[assignment]
    _let_all_go()


class _Torn:
    """In place of a lock that a fork could not wait for."""

    def acquire(self, timeout: float = -1) -> bool:
        return False

    def __enter__(self) -> None:
        raise RuntimeError("this process was forked in the middle of a long call of this trainer; fork between calls")

    def __exit__(self, *_: object) -> None: ...


@functools.cache
def guard_forks() -> None:
    """Keeps a forked child from hanging in torch.

    OpenMP's threads do not survive a fork, and a child that uses the pool of its parent waits for them for ever. Our
    work may have started that pool in a program that would not have. So it is let go before a fork, and each process
    starts a new one when it needs it. Where OpenMP is too old for that, a child runs torch on one thread instead.
    """
    if not hasattr(os, "register_at_fork"):
        return
    os.register_at_fork(before=_hold_all, after_in_parent=_let_all_go, after_in_child=_let_all_go_in_child)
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
