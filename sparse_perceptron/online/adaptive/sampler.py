"""The order of a fit: epochs over the rows, each shuffled anew.

A row with a large weight comes several times in an epoch, so that no step is much larger than a plain one.
"""

import numpy as np

from ...common.jit import kernel
from ...common.sampling import draw, shuffled

_LARGEST_GAIN = 3


class EpochSampler:
    def __init__(
        self, labels: np.ndarray, weights: np.ndarray | None, n_outputs: int, *, balances: bool, multilabel: bool
    ) -> None:
        weights = np.ones(len(labels)) if weights is None else weights / weights.max()
        self._labels, self._outputs = labels, np.arange(n_outputs)
        self._side_gains = None
        if balances and multilabel:
            is_wanted = labels == self._outputs
            shares = np.stack([weights @ ~is_wanted, weights @ is_wanted]) / weights.sum()
            self._side_gains = 1 / np.where(shares > 0, 2 * shares, 1)
        elif balances:
            classes = labels[:, 0] + 1  # a single output has the labels -1 and 0
            totals = np.bincount(classes, weights)[classes]
            weights = np.divide(weights, totals, out=np.zeros_like(weights), where=totals > 0)
        weights = weights * np.count_nonzero(weights) / weights.sum()
        copies = np.ceil(weights / _LARGEST_GAIN).astype(np.int64)
        self._rows = np.repeat(np.arange(len(weights)), copies)
        self._gains = (weights[self._rows] / copies[self._rows]).astype(np.float32)

    def sample(self, key: int, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `count` steps from `first` on, and their gains as [steps, 1 or outputs]."""
        indices = shuffled_epochs(key, first, count, len(self._rows))
        rows, gains = self._rows[indices], self._gains[indices, None]
        if self._side_gains is not None:
            gains = gains * np.where(self._labels[rows] == self._outputs, self._side_gains[1], self._side_gains[0])
        return rows, np.ascontiguousarray(gains, np.float32)


def shuffled_epochs(key: int, first: int, count: int, size: int) -> np.ndarray:
    """Part of an endless row of shuffles of 0 ... size - 1."""
    places = np.empty(count, np.int64)
    _fill_epochs(key, first, size, places)
    return places


@kernel
def _fill_epochs(key: int, first: int, size: int, places: np.ndarray) -> None:
    for step in range(len(places)):
        number, place = divmod(first + step, size)
        places[step] = shuffled(draw(key, number), place, size)
