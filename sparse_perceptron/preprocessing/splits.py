"""Rows to hold out, with each class in its share."""

import math

import numpy as np

from .labels import is_matrix

_HELD_OUT = 0.2


def held_out(y: np.ndarray) -> np.ndarray:
    """The same part for every seed. Each class stays in training, and is tested if it has two rows."""
    held = np.zeros(len(y), dtype=bool)
    for rows in shuffled_strata(y):
        held[rows[: min(len(rows) - 1, math.ceil(_HELD_OUT * len(rows) - 1e-9))]] = True
    return held


def shuffled_strata(y: np.ndarray) -> list[np.ndarray]:
    strata = np.where(y != 0, y.sum(0), np.inf).argmin(1) if is_matrix(y) else y  # a row's rarest label
    order = np.random.RandomState(0).permutation(len(y))  # this generator's stream is frozen across releases
    order = order[np.argsort(strata[order], kind="stable")]
    return np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
