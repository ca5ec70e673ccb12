"""Rows as lists of non-zero pieces, so that scoring and learning cost what a row holds.

A dense row is cut into pieces of one vector, and the empty ones are dropped: MNIST shrinks to half, which matters
since drawing rows at random is bound by memory. A CSR matrix is already such a list, with pieces of one value.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...common.jit import inlined, kernel
from ...common.threads import run_all
from ...data.arrays import Rows, SparseRows
from . import simd
from .simd import WIDTH, load, load_piece, size, store, total, zeros

PADDING = 4 * WIDTH  # a lane's weights are padded with zeros to a multiple of this
_FETCHED_PIECES = 256 // WIDTH
_LAST_PIECES = 192 // WIDTH + 1


class PieceRows(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray  # the first input of each piece
    pieces: np.ndarray
    scale: np.float32  # still to be applied; floats already have it, since their raw sums could overflow


def piece_column_type(n_inputs: int) -> type:
    return np.uint16 if n_inputs <= 2**16 else np.int32


def cut_into_pieces(x: Rows, scale: float, threads: int) -> PieceRows:
    if isinstance(x, SparseRows):
        starts, columns, pieces = x.starts.contiguous().numpy(), x.columns.contiguous().numpy(), x.values.numpy()
        pieces = pieces * np.float32(scale)
    else:
        dense = x.numpy()
        starts = np.zeros(len(dense) + 1, dtype=np.int64)
        _on_all_rows(partial(_count, dense, starts), len(dense), threads)
        starts = starts.cumsum()
        columns = np.zeros(starts[-1], dtype=piece_column_type(dense.shape[1]))
        pieces = np.zeros((starts[-1], WIDTH), dtype=dense.dtype)
        _on_all_rows(partial(_fill, dense, starts, columns, pieces), len(dense), threads)
        if pieces.dtype == np.float32:
            pieces *= np.float32(scale)
    return PieceRows(starts, columns, pieces, np.float32(scale if pieces.dtype == np.uint8 else 1))


def _on_all_rows(work: Callable[[int, int], None], n_rows: int, threads: int) -> None:
    if threads == 1:
        work(0, n_rows)
    else:
        bounds = [n_rows * part // threads for part in range(threads + 1)]
        run_all([partial(work, top, bottom) for top, bottom in pairwise(bounds)], threads)


@inlined
def _is_filled(x: Any, row: int, column: int) -> Any:
    return simd.any_set(x, row * x.shape[1] + column)


@kernel(Path(simd.__file__))
def _count(x: np.ndarray, starts: np.ndarray, top: int, bottom: int) -> None:
    for row in range(top, bottom):
        count = int(x.shape[1] % WIDTH > 0)  # a partial last piece is always kept
        for column in range(0, x.shape[1] - WIDTH + 1, WIDTH):
            count += _is_filled(x, row, column)
        # An empty piece rounds the count up to even, which saves the scoring loop a branch it cannot predict.
        starts[row + 1] = count + count % 2


@kernel(Path(simd.__file__))
def _fill(x: np.ndarray, starts: np.ndarray, columns: np.ndarray, pieces: np.ndarray, top: int, bottom: int) -> None:
    whole = x.shape[1] - x.shape[1] % WIDTH
    for row in range(top, bottom):
        piece, end = starts[row], starts[row + 1]
        for column in range(0, whole, WIDTH):
            if piece == end:
                break
            # An empty piece is written too, and then overwritten: that is cheaper than a branch.
            columns[piece] = column
            simd.copy_piece(x, row * x.shape[1] + column, pieces, piece)
            piece += _is_filled(x, row, column)
        for column in range(whole, x.shape[1]):
            columns[piece] = whole
            pieces[piece, column - whole] = x[row, column]


@inlined
def prefetch_row(rows: PieceRows, row: int) -> None:
    """From both ends, which covers a typical row without a loop. The hardware takes over on longer ones."""
    begin, end = rows.starts[np.uint64(row)], rows.starts[np.uint64(row + 1)]
    simd.prefetch(rows.columns, begin, 64)
    simd.prefetch(rows.columns, end - 1, 1)
    simd.prefetch(rows.pieces, begin, _FETCHED_PIECES)
    simd.prefetch(rows.pieces, end - _LAST_PIECES, _FETCHED_PIECES)


@inlined
def add_row(vectors: Any, lane: int, rows: PieceRows, row: int, rate: Any) -> None:
    for piece in range(rows.starts[row], rows.starts[row + 1]):
        x, at = load_piece(rows.pieces, piece), lane * vectors.shape[1] + rows.columns[piece]
        store(vectors, at, load(vectors, at, x) + rate * x)


@inlined
def mean_size(weight: Any, lane: int, n_inputs: int) -> Any:
    a = b = c = d = zeros()  # four sums hide the latency of an addition
    for at in range(lane * weight.shape[1], (lane + 1) * weight.shape[1], PADDING):
        a, b = a + size(load(weight, at, a)), b + size(load(weight, at + WIDTH, a))
        c, d = c + size(load(weight, at + 2 * WIDTH, a)), d + size(load(weight, at + 3 * WIDTH, a))
    return total((a + b) + (c + d)) / np.float32(n_inputs)
