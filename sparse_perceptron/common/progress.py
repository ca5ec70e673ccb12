"""How far a run is, and how long it has taken: the bar, and a clock that keeps compiling apart from training."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_lock = threading.Lock()
_under_way = 0
_seconds = 0.0


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor thread would outlive the bar


def progress_bar(shown: bool, total: int | None, unit: str, done: int = 0, *, exact: bool = False) -> Any:
    return _Bar(total=total, initial=done, unit=f" {unit}", unit_scale=not exact, disable=not shown, dynamic_ncols=True)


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


class Stopwatch:
    """Runs from when it is made, and keeps training apart from loading and compiling kernels."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._prepared = preparation_seconds()

    def times(self) -> dict[str, float]:
        compiling = preparation_seconds() - self._prepared
        return {"train_seconds": time.perf_counter() - self._started - compiling, "compile_seconds": compiling}

    @contextmanager
    def paused(self) -> Iterator[None]:
        started, prepared = time.perf_counter(), preparation_seconds()
        yield
        self._started += time.perf_counter() - started
        self._prepared += preparation_seconds() - prepared
