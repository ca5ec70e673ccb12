"""Notices a stream sorted by class. One pass forgets its early classes, while its own accuracy looks fine."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.text import warn_the_caller
from ..data.arrays import dense_y

_FEWEST_EXPECTED_CHANGES = 50
_SORTED_SHARE = 0.05  # of the changes that shuffled rows would show; labels that merely drift stay far above it
_GATHERED_ROWS = 64  # so that a single row costs only an append


class ClassOrder:
    """Counts how often the class changes from one row to the next, and warns once."""

    def __init__(self, n_classes: int) -> None:
        self._counts = np.zeros(n_classes)
        self._changes = 0
        self._last = np.empty(0, np.int64)
        self._waiting: list[float] = []
        self._has_warned = False

    def add(self, y: Any) -> None:
        """The labels of a call that has been learned, and so are known to be valid. A matrix is passed over."""
        if self._has_warned:
            return
        if type(y) is not np.ndarray:
            y = y.numpy() if type(y) is Tensor and y.dtype == torch.int64 and y.is_cpu else _as_array(y)
        if y.size != len(y):
            return
        if y.size >= _GATHERED_ROWS:
            self._count(np.concatenate([self._waiting, y.ravel()]))
            return
        self._waiting += (y if y.ndim == 1 else y.ravel()).tolist()
        if len(self._waiting) >= _GATHERED_ROWS:
            self._count(np.array(self._waiting))

    def _count(self, y: np.ndarray) -> None:
        classes, self._waiting = y.astype(np.int64), []
        self._counts += np.bincount(classes, minlength=len(self._counts))
        self._changes += int(np.count_nonzero(np.diff(np.concatenate([self._last, classes]))))
        self._last = classes[-1:]
        n_rows = self._counts.sum()
        expected = n_rows - (self._counts**2).sum() / n_rows
        if expected >= _FEWEST_EXPECTED_CHANGES and self._changes < _SORTED_SHARE * expected:
            self._has_warned = True
            advice = "shuffle them, or learn from all at once"
            warn_the_caller(f"the rows are sorted by class, so the early classes are forgotten; {advice}")


def _as_array(y: Any) -> np.ndarray:
    return np.array(y) if type(y) is list else dense_y(y).cpu().double().numpy()
