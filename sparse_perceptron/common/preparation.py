"""The time that goes into loading and compiling kernels, so that a report can show it apart from training."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_under_way = 0
_seconds = 0.0


@contextmanager
def preparing() -> Iterator[None]:
    """Nested and simultaneous uses count once."""
    _note(+1)
    try:
        yield
    finally:
        _note(-1)


def preparation_seconds() -> float:
    """Of this process so far."""
    with _lock:
        return _seconds + (time.perf_counter() if _under_way else 0)


def _note(change: int) -> None:
    global _under_way, _seconds
    with _lock:
        was_busy = _under_way > 0
        _under_way += change
        if was_busy != (_under_way > 0):
            _seconds -= change * time.perf_counter()
