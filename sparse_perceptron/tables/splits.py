"""Rows to hold out, with each class in its share."""

import math

import numpy as np

from ..preprocessing.labels import is_matrix

FOLDS = 5
_HELD_OUT = 0.2
_NEIGHBOURS = 50
_ENOUGH_ROWS = 5000


class TooFewRowsError(ValueError):
    pass


def held_out(y: np.ndarray) -> np.ndarray:
    """The same part for every seed. Each class stays in training, and is tested if it has two rows."""
    held = np.zeros(len(y), dtype=bool)
    for rows in shuffled_strata(y):
        held[rows[: min(len(rows) - 1, math.ceil(_HELD_OUT * len(rows) - 1e-9))]] = True
    return held


def shuffled_strata(y: np.ndarray, seed: int = 0) -> list[np.ndarray]:
    """The rows of each class. Floats are the values of a regression, whose strata are runs of neighbours."""
    order = np.random.RandomState(seed % 2**32).permutation(len(y))  # a generator whose stream never changes
    if is_matrix(y) and np.isin(y, (0, 1)).all():
        strata = np.where(y != 0, y.sum(0), np.inf).argmin(1)  # a row's rarest label
    elif y.dtype.kind == "f":
        ranks = np.argsort(np.argsort(y.reshape(len(y), -1)[:, 0], kind="stable"))
        strata = np.minimum(ranks // _NEIGHBOURS, max(0, len(y) // _NEIGHBOURS - 1))
    else:
        strata = y
    order = order[np.argsort(strata[order], kind="stable")]
    return np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)


def fold_numbers(y: np.ndarray, seed: int = 0) -> np.ndarray:
    """From 1 to FOLDS for each row. The only row of a class gets 0, and so always stays in training."""
    order = np.concatenate([rows for rows in shuffled_strata(y, seed) if len(rows) > 1] or [np.zeros(0, int)])
    if len(order) < FOLDS:
        raise TooFewRowsError("there are too few rows to choose `nonzeros=` on; give a number")
    folds = np.zeros(len(y), int)
    folds[order] = 1 + np.arange(len(order)) % FOLDS
    return folds


def folds_to_use(n_rows: int) -> range:
    """A small table is validated on more of its folds, up to all."""
    return range(1, 1 + min(FOLDS, math.ceil(_ENOUGH_ROWS * FOLDS / n_rows)))
