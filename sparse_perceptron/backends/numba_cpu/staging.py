"""Checks and packs a few plain rows in one call, into room that is used again and again.

The pieces are those that `rows.cut_into_pieces` makes, so that the way by which a row comes changes no bit.
"""

from pathlib import Path

import numpy as np

from ...common.checks import FLOAT32_MAX
from ...common.jit import DirectCalls, inlined, kernel
from ...data import plain
from ...data.plain import PlainArrays, pack_label, row_entry, row_span
from ..contract import Pools
from . import simd
from .loop import Source
from .rows import PieceRows, piece_column_type
from .simd import WIDTH

_MOST_ROWS = 256
_MOST_VALUES = 2**17


class Stage:
    """Room for rows of the type of `like`, with `label_columns` columns of labels."""

    def __init__(self, like: PlainArrays, label_columns: int, n_inputs: int, n_outputs: int, scale: float) -> None:
        pieces: np.ndarray
        columns: np.ndarray
        if isinstance(like, np.ndarray):
            count = max(_MOST_VALUES, n_inputs) // WIDTH + 2
            pieces = np.zeros((count, WIDTH), np.uint8 if like.dtype == np.uint8 else np.float32)
            columns = np.zeros(count, piece_column_type(n_inputs))
        else:
            pieces, columns = np.zeros(_MOST_VALUES, np.float32), np.zeros(_MOST_VALUES, np.int32)
        is_bytes = pieces.dtype == np.uint8
        rows = PieceRows(np.zeros(_MOST_ROWS + 1, np.int64), columns, pieces, np.float32(scale if is_bytes else 1))
        labels = np.zeros((_MOST_ROWS, label_columns), np.int32)
        unused = np.zeros(n_outputs, np.int64)
        self.source = Source(rows, labels, Pools(labels, unused, unused))  # type: ignore[arg-type]
        self.kind = (pieces.dtype, pieces.ndim)
        packer = _pack_dense if pieces.ndim == 2 else _pack_sparse
        factor = 1.0 if is_bytes else float(np.float32(scale))
        self.pack = DirectCalls(packer, rows, labels, n_inputs, n_outputs, factor, any_strides=True)

    def columns(self, n_rows: int) -> np.ndarray:
        rows = self.source.rows
        return rows.columns[: rows.starts[n_rows]]


@kernel(Path(simd.__file__), Path(plain.__file__))
def _pack_dense(
    rows: PieceRows, labels: np.ndarray, n_inputs: int, n_outputs: int, factor: float, x: np.ndarray, y: np.ndarray
) -> float:
    per_row = -(-n_inputs // WIDTH) + 1
    if len(x) * per_row > len(rows.pieces) or not _pack_labels(labels, n_outputs, y):
        return np.nan
    peak, piece, is_finite = np.float32(0), 0, True
    for row in range(len(x)):
        for column in range(0, n_inputs, WIDTH):
            filled = min(WIDTH, n_inputs - column)
            for place in range(WIDTH):
                value = x[row, np.uint64(column + place)] if place < filled else 0
                rows.pieces[np.uint64(piece), place] = value
                is_finite &= abs(value) <= FLOAT32_MAX
                peak = max(peak, abs(np.float32(value)))
            if filled < WIDTH or simd.any_set(rows.pieces, piece * WIDTH):
                for place in range(WIDTH):
                    rows.pieces[np.uint64(piece), place] *= np.float32(factor)
                rows.columns[np.uint64(piece)] = column
                piece += 1
        if piece % 2:
            for place in range(WIDTH):
                rows.pieces[piece, place] = 0
            rows.columns[piece] = 0
            piece += 1
        rows.starts[row + 1] = piece
    return float(peak) if is_finite else np.nan


@kernel(Path(plain.__file__))
def _pack_sparse(
    rows: PieceRows, labels: np.ndarray, n_inputs: int, n_outputs: int, factor: float, x: plain.Csr, y: np.ndarray
) -> float:
    if not _pack_labels(labels, n_outputs, y):
        return np.nan
    peak, piece = np.float32(0), 0
    for row in range(len(y)):
        begin, end = row_span(x, row)
        if end < begin or piece + end - begin > len(rows.pieces):
            return np.nan
        previous = -1
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            if not (previous < column < n_inputs and abs(value) <= FLOAT32_MAX):
                return np.nan
            rows.columns[piece], rows.pieces[piece] = column, np.float32(value) * np.float32(factor)
            peak, previous = max(peak, abs(np.float32(value))), column
            piece += 1
        rows.starts[row + 1] = piece
    return float(peak)


@inlined
def _pack_labels(labels: np.ndarray, n_outputs: int, y: np.ndarray) -> bool:
    is_packed = len(y) <= len(labels)
    for row in range(len(y)):
        is_packed = is_packed and pack_label(y, row, n_outputs, labels, row)
    return is_packed
