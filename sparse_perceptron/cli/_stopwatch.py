"""The times of a report."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..common.preparation import preparation_seconds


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
