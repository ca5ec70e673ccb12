"""Checks and packs a few raw rows in one call, into room that is used again and again.

The pieces are those that `rows.cut_into_pieces` makes, so that the way by which a row comes changes no bit.
"""

import numpy as np

from ....common.checks import FLOAT32_MAX
from ....common.jit import DirectCalls, inlined, kernel
from ....data.raw import Csr, RawArrays, pack_label, row_entry, row_span
from ..types import Pools
from .rows import PieceRows, allocate_dense, cut_row
from .steps import PackedData

_MOST_ROWS = 256
_MOST_VALUES = 2**17


class Stage:
    """Room for rows of the type of `like`, with `label_columns` columns of labels."""

    def __init__(self, like: RawArrays, label_columns: int, n_inputs: int, n_outputs: int, scale: float) -> None:
        labels = np.zeros((_MOST_ROWS, label_columns), np.int32)
        if isinstance(like, np.ndarray):
            row = np.empty(n_inputs, np.uint8 if like.dtype == np.uint8 else np.float32)
            rows, factor = allocate_dense(max(1, min(_MOST_ROWS, _MOST_VALUES // n_inputs)), n_inputs, row.dtype, scale)
            self.pack = DirectCalls(_pack_dense, rows, labels, n_outputs, factor, row, any_strides=True)
        else:
            spans = np.zeros((_MOST_ROWS, 2), np.int64)
            rows = PieceRows(spans, np.zeros(_MOST_VALUES, np.int32), np.zeros(_MOST_VALUES, np.float32), np.float32(1))
            self.pack = DirectCalls(
                _pack_sparse, rows, labels, n_outputs, np.float32(scale), n_inputs, any_strides=True
            )
        unused = np.zeros(n_outputs, np.int64)
        self.data = PackedData(rows, labels, Pools(labels, unused, unused))  # type: ignore[arg-type]
        self.kind = (rows.pieces.dtype, rows.pieces.ndim)

    def columns(self, n_rows: int) -> np.ndarray:
        rows = self.data.rows
        return rows.columns[: rows.spans[n_rows - 1, 1]]


@kernel
def _pack_dense(
    rows: PieceRows,
    labels: np.ndarray,
    n_outputs: int,
    factor: np.float32,
    scratch: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> float:
    if len(x) > len(rows.spans) or not _pack_labels(labels, n_outputs, y):
        return np.nan
    peak, is_finite, piece = np.float32(0), True, 0
    for row in range(len(x)):
        for column in range(len(scratch)):
            scratch[column] = value = x[row, column]
            is_finite &= abs(value) <= FLOAT32_MAX
            peak = max(peak, abs(np.float32(value)))
        piece = cut_row(rows, row, piece, factor, scratch)
    return float(peak) if is_finite else np.nan


@kernel
def _pack_sparse(
    rows: PieceRows, labels: np.ndarray, n_outputs: int, factor: np.float32, n_inputs: int, x: Csr, y: np.ndarray
) -> float:
    if not _pack_labels(labels, n_outputs, y):
        return np.nan
    peak, piece = np.float32(0), 0
    for row in range(len(y)):
        begin, end = row_span(x, row)
        if end < begin or piece + end - begin > len(rows.pieces):
            return np.nan
        rows.spans[row, 0], previous = piece, -1
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            if not (previous < column < n_inputs and abs(value) <= FLOAT32_MAX):
                return np.nan
            rows.columns[piece], rows.pieces[piece] = column, np.float32(value) * factor
            peak, previous = max(peak, abs(np.float32(value))), column
            piece += 1
        rows.spans[row, 1] = piece
    return float(peak)


@inlined
def _pack_labels(labels: np.ndarray, n_outputs: int, y: np.ndarray) -> bool:
    is_packed = len(y) <= len(labels)
    for row in range(len(y)):
        is_packed = is_packed and pack_label(y, row, n_outputs, labels, row)
    return is_packed
