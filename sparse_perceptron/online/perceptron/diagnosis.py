"""Warns, once each, of inputs on which the two perceptron rules would fail without a sign."""

import math
from typing import NamedTuple

import numpy as np

from ...common.text import warn_the_caller
from ...data import Batch
from ...data.arrays import Rows, SparseRows

_SAMPLE_ROWS = 256
_SAMPLE_VALUES = 2**20
_FIT_MIN_ROWS = 10
_STREAM_MIN_ROWS = 64
_FAR_ABOVE_ONE = 16
_OUTLIER_RATIO = 50  # of the largest value to the largest of a typical row
_OFFSET_RATIO = 10  # of the squared mean to the variance; MNIST has 0.7, and raw iris 13
_UNITS_RATIO = 50  # of the largest column to the median one
_REMEDIES = {
    "outlier": "clip or remove such values",
    "offset": "subtract each column's mean, as StandardScaler does",
    "units": "standardise the columns, as StandardScaler does",
}


class _Row(NamedTuple):
    """The non-zero entries."""

    columns: np.ndarray
    values: np.ndarray


class Diagnosis:
    """Judges a sample of each fit. Of a stream it judges the first rows, and then watches only the largest value.

    Attributes:
        usual_peak: on a stream, rows up to this size need no `look`.
        wants_rows: whether such rows should still go to `gather`.
    """

    def __init__(self, *, scale_given: bool) -> None:
        self._told = {"scale"} if scale_given else set()
        self._first_rows: list[_Row] = []
        self._typical_peak = math.inf
        self.usual_peak = math.inf if scale_given else float(_FAR_ABOVE_ONE)
        self.wants_rows = True

    def look(self, batch: Batch, scale: float, *, stream: bool) -> None:
        if not stream and batch.x.shape[0] >= _FIT_MIN_ROWS:
            self._judge(_sample(batch.x), batch.facts.peak)
        elif stream and self.wants_rows:
            self._add(_sample(batch.x), batch.facts.peak)
        else:
            self._judge_peak(batch.facts.peak)
        if batch.facts.peak * scale > _FAR_ABOVE_ONE and not self._told:
            advice = "give the Trainer an input_scale such as 1/max|x|"
            self._tell("scale", f"x has values far above 1 after scaling by {scale:g}; {advice}")
        outlying = math.inf if "outlier" in self._told else _OUTLIER_RATIO * self._typical_peak
        self.usual_peak = outlying if self._told else min(outlying, _FAR_ABOVE_ONE / scale)

    def gather(self, rows: np.ndarray | tuple[np.ndarray, np.ndarray, np.ndarray]) -> None:
        """Take a dense array, or the starts, columns and values of a CSR matrix."""
        if isinstance(rows, np.ndarray):
            self._add([_non_zeros(row) for row in rows], 0.0)
        else:
            self._add([_sparse_row(*rows, row) for row in range(len(rows[0]) - 1)], 0.0)
        self.usual_peak = min(self.usual_peak, _OUTLIER_RATIO * self._typical_peak)

    def _add(self, rows: list[_Row], peak: float) -> None:
        self._first_rows += rows
        if len(self._first_rows) >= _STREAM_MIN_ROWS:
            rows, self._first_rows, self.wants_rows = self._first_rows, [], False
            self._judge(rows, peak)

    def _judge(self, rows: list[_Row], peak: float) -> None:
        row_peaks = [float(abs(row.values).max()) for row in rows if len(row.values)]
        if not row_peaks:
            return
        self._typical_peak = float(np.median(row_peaks))
        if self._judge_peak(max(peak, *row_peaks)):
            return
        values = np.concatenate([row.values for row in rows])
        if (values == values[0]).all():  # patterns of 0 and 1, which the rules are made for
            return
        _, columns, counts = np.unique(
            np.concatenate([row.columns for row in rows]), return_inverse=True, return_counts=True
        )
        sums, squares = np.bincount(columns, values), np.bincount(columns, values**2)
        offset = float(((sums / len(rows)) ** 2).sum())
        variance = float(squares.sum()) / len(rows) - offset
        sizes = np.sqrt(squares / counts)
        if offset > _OFFSET_RATIO * variance:
            self._tell("offset", "the columns of x lie far from zero, compared with their spread")
        elif sizes.max() > _UNITS_RATIO * np.median(sizes):
            self._tell("units", f"a column of x is {sizes.max() / np.median(sizes):.0f} times as large as most")

    def _judge_peak(self, peak: float) -> bool:
        is_outlier = peak > _OUTLIER_RATIO * self._typical_peak
        if is_outlier:
            self._tell("outlier", f"x has a value of size {peak:g}, where most rows stay near {self._typical_peak:.2g}")
        return is_outlier

    def _tell(self, kind: str, problem: str) -> None:
        if kind in self._told:
            return
        if kind in _REMEDIES:
            problem += (
                f", and the paper and latent rules learn such data badly; {_REMEDIES[kind]}, or use the logistic rule"
            )
        warn_the_caller(problem)
        self._told.add(kind)


def _sample(x: Rows) -> list[_Row]:
    n_rows, n_inputs = x.shape
    most = _SAMPLE_ROWS if isinstance(x, SparseRows) else max(_STREAM_MIN_ROWS, _SAMPLE_VALUES // n_inputs)
    chosen = np.linspace(0, n_rows - 1, min(n_rows, _SAMPLE_ROWS, most)).astype(int).tolist()
    if isinstance(x, SparseRows):
        starts, columns, values = (part.cpu().numpy() for part in (x.starts, x.columns, x.values))
        return [_sparse_row(starts, columns, values, row) for row in chosen]
    return [_non_zeros(row) for row in x[chosen].cpu().numpy()]


def _sparse_row(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, row: int) -> _Row:
    entries = slice(starts[row], starts[row + 1])
    places, non_zeros = _non_zeros(values[entries])
    return _Row(columns[entries][places], non_zeros)


def _non_zeros(row: np.ndarray) -> _Row:
    (columns,) = row.nonzero()
    return _Row(columns, row[columns].astype(np.float64))
