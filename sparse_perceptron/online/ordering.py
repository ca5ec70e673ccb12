"""Notices a stream sorted by class, or cut into tasks. It forgets, while its own accuracy looks fine."""

from typing import Any

import numpy as np

from ..common.text import warn_the_caller

_FEWEST_EXPECTED_CHANGES = 50
_SORTED_SHARE = 0.05  # of the changes that shuffled rows would show; labels that merely drift stay far above it
_FEWEST_MISSED, _TASK_SHARE = 30, 0.25  # rows that an absent class would have had; all rows of such classes
_FEWEST_GATHERED, _MOST_GATHERED = 64, 1024  # rows between two counts, so that a single row costs only an append


class ClassOrder:
    """Counts how often the class changes from one row to the next, and warns once."""

    def __init__(self, n_classes: int) -> None:
        """Without classes, it passes over everything."""
        self._counts = np.zeros(n_classes)
        self._first_seen, self._last_seen = np.zeros((2, n_classes))  # in rows, as exactly as the counts fall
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
        counts, earlier = np.bincount(classes, minlength=len(self._counts)), self._counts.sum()
        self._first_seen[self._counts == 0] = earlier
        self._last_seen[counts > 0] = earlier + len(classes)
        self._counts += counts
        self._changes += int(np.count_nonzero(np.diff(np.concatenate([self._last, classes]))))
        self._last = classes[-1:]
        n_rows = self._counts.sum()
        self._due = min(max(self._due, n_rows / 4), _MOST_GATHERED)
        expected = n_rows - (self._counts**2).sum() / n_rows
        is_sorted = expected >= _FEWEST_EXPECTED_CHANGES and self._changes < _SORTED_SHARE * expected
        if is_sorted or self._has_tasks(n_rows):
            self._is_done = True
            fault = "the rows are sorted by class" if is_sorted else "the classes come in tasks"
            advice = "shuffle them, learn from all at once, or use the Newton rule with any_order"
            warn_the_caller(f"{fault}, so the early classes are forgotten; {advice}")

    def _has_tasks(self, n_rows: float) -> bool:
        """Whether the classes of many rows have ceased, and others have begun, by far more than chance allows."""
        rates = self._counts / np.maximum(self._last_seen - self._first_seen, 1)
        absences = n_rows - self._last_seen, self._first_seen
        shares = (self._counts[rates * rows >= _FEWEST_MISSED].sum() / n_rows for rows in absences)
        return len(rates) > 2 and min(shares) >= _TASK_SHARE
