"""Rows with their targets, in memory. This module needs no torch, since files are read while that loads."""

import math
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

_SUM_TOLERANCE = 0.02  # which soft labels in bfloat16 need
IGNORED = -100  # the label of a row to skip, as in torch's losses


class Negatives(NamedTuple):
    """What negative numbers in y would mean as labels."""

    n_ignored: int  # rows
    lowest: float  # of the other rows
    has_zero: bool


class Facts(NamedTuple):
    """All that the host learns when it checks a batch."""

    n_rows: int = 0
    n_columns: int = 1  # of y, as are the next four
    lowest: float = math.inf
    highest: float = -math.inf
    is_whole: bool = True
    sum_error: float = 0.0  # the farthest that the sum of a row lies from 1
    peak: float = 0.0  # max |x|
    heaviest: float = 1.0  # of the weights
    negatives: "Negatives | None" = None  # where y may have any

    @classmethod
    def joined(cls, parts: Sequence["Facts"]) -> "Facts":
        """Of the batches of all ranks. Those without rows have no say."""
        parts = [part for part in parts if part.n_rows] or parts
        n_rows, n_columns, lowest, highest, is_whole, sum_error, peak, heaviest, _ = zip(*parts, strict=True)
        if len(set(n_columns)) > 1:
            raise ValueError(f"y has a different number of columns on different ranks: {list(n_columns)}")
        of_y = n_columns[0], min(lowest), max(highest), all(is_whole), max(sum_error)
        return cls(sum(n_rows), *of_y, max(peak), max(heaviest))

    @property
    def is_matrix(self) -> bool:
        return self.n_columns > 1

    @property
    def is_binary(self) -> bool:
        return self.is_whole and self.are_shares

    @property
    def are_shares(self) -> bool:
        return self.lowest >= 0 and self.highest <= 1

    @property
    def adds_up(self) -> bool:
        """Whether each row's sum is 1."""
        return self.sum_error <= _SUM_TOLERANCE

    @property
    def is_multilabel(self) -> bool:
        return self.is_matrix and self.sum_error > 0


class Batch(NamedTuple):
    """Rows, their targets and their weights. `batch.checked` makes tensors of them, and fills in the facts."""

    x: Any
    y: Any
    weights: Any = None
    facts: Facts = Facts()

    def only(self, rows: Any) -> "Batch":
        """Of dense or SciPy rows. The facts stay those of the whole."""
        return Batch(self.x[rows], self.y[rows], None if self.weights is None else self.weights[rows], self.facts)


def __getattr__(name: str) -> object:
    """Earlier releases had these two here."""
    if name not in ("Dataset", "load_dataset"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("sparse_perceptron"), name)
