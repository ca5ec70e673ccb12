"""Notices a stream sorted by class. One pass forgets its early classes, while its own accuracy looks fine."""

import numpy as np

_FEWEST_EXPECTED_CHANGES = 50
_SORTED_SHARE = 0.05  # of the changes that shuffled rows would show; labels that merely drift stay far above it


class ClassOrder:
    """Counts how often the class changes from one row to the next."""

    def __init__(self, n_classes: int) -> None:
        self._counts = np.zeros(n_classes)
        self._changes = 0
        self._last = np.empty(0, np.int64)

    def add(self, classes: np.ndarray) -> None:
        self._counts += np.bincount(classes, minlength=len(self._counts))
        self._changes += int(np.count_nonzero(np.diff(np.concatenate([self._last, classes]))))
        self._last = classes[-1:]

    @property
    def is_sorted(self) -> bool:
        n_rows = self._counts.sum()
        expected = n_rows - (self._counts**2).sum() / max(n_rows, 1)
        return bool(expected >= _FEWEST_EXPECTED_CHANGES and self._changes < _SORTED_SHARE * expected)
