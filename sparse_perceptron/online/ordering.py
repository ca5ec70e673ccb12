"""Notices a stream sorted by class. One pass forgets its early classes, while its own accuracy looks fine."""

from typing import Any

import numpy as np

from ..common.text import warn_the_caller

_FEWEST_EXPECTED_CHANGES = 50
_SORTED_SHARE = 0.05  # of the changes that shuffled rows would show; labels that merely drift stay far above it
_FEWEST_GATHERED, _MOST_GATHERED = 64, 1024  # rows between two counts, so that a single row costs only an append


class ClassOrder:
    """Counts how often the class changes from one row to the next, and warns once."""

    def __init__(self, n_classes: int) -> None:
        """Without classes, it passes over everything."""
        self._counts = np.zeros(n_classes)
        self._changes = 0
        self._last = np.empty(0, np.int64)
        self._waiting: list[float] = []
        self._due, self._is_done = float(_FEWEST_GATHERED), not n_classes

    def add(self, y: Any) -> None:
        """The labels of a call that has been learned, as a list, an array or a CPU tensor. A matrix is passed over."""
        if self._is_done:
            return
        if type(y) is not np.ndarray:
            y = np.array(y) if type(y) in (list, tuple) else (y.long() if y.is_floating_point() else y).numpy()
        if y.size == 1:
            self._waiting.append(y.item())
        elif y.size == len(y):
            self._waiting += y.ravel().tolist()
        if len(self._waiting) >= self._due:
            self._count()

    def _count(self) -> None:
        classes, self._waiting = np.array(self._waiting, np.int64), []
        self._counts += np.bincount(classes, minlength=len(self._counts))
        self._changes += int(np.count_nonzero(np.diff(np.concatenate([self._last, classes]))))
        self._last = classes[-1:]
        n_rows = self._counts.sum()
        self._due = min(max(self._due, n_rows / 4), _MOST_GATHERED)
        expected = n_rows - (self._counts**2).sum() / n_rows
        if expected >= _FEWEST_EXPECTED_CHANGES and self._changes < _SORTED_SHARE * expected:
            self._is_done = True
            advice = "shuffle them, or learn from all at once"
            warn_the_caller(f"the rows are sorted by class, so the early classes are forgotten; {advice}")
