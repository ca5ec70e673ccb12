"""Rows as lists of non-zero pieces, so that scoring and learning cost what a row holds.

A dense row is cut into pieces of one vector, and the empty ones are dropped: MNIST shrinks to half, which matters
since drawing rows at random is bound by memory. A CSR matrix is already such a list, with pieces of one value.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....common.jit import DirectCalls, inlined, kernel
from ....common.jit.pieces import BLOCK_PIECES, block_size, clear_piece, piece_of, put_piece
from ....common.jit.simd import WIDTH, Address, load, store
from ....common.threads import run_all
from ....data.arrays import Rows, SparseRows

PADDING = 4 * WIDTH  # a lane's weights are padded with zeros to a multiple of this
_THREAD_VALUES = 2**21  # fewer are cut before a thread has started


class PieceRows(NamedTuple):
    spans: np.ndarray  # int64 [rows, 2]: the first piece of each row, and its end
    columns: np.ndarray  # the first input of each piece
    pieces: np.ndarray
    scale: np.float32  # still to be applied; floats already have it, since their raw sums could overflow


def cut_into_pieces(x: Rows, scale: float, threads: int) -> PieceRows:
    if isinstance(x, SparseRows):
        spans, values = np.stack([x.starts[:-1], x.starts[1:]], axis=1), x.values.numpy() * np.float32(scale)
        return PieceRows(spans, x.columns.contiguous().numpy(), values, np.float32(1))
    dense = x.numpy()
    rows, factor = allocate_dense(len(dense), dense.shape[1], dense.dtype, scale)
    cut = DirectCalls(_cut_rows, rows, factor, dense).prepare(None, 0, 0)
    n_parts = min(threads, dense.size // _THREAD_VALUES)
    if n_parts < 2:
        cut(0, len(dense))
    else:
        bounds = np.linspace(0, len(dense), n_parts + 1).astype(int).tolist()
        run_all([partial(cut, top, end) for top, end in pairwise(bounds)], threads)
    return rows


def allocate_dense(n_rows: int, n_inputs: int, dtype: np.dtype, scale: float) -> tuple[PieceRows, np.float32]:
    """Also the factor to give to `cut_row`."""
    column_type = np.uint16 if n_inputs <= 2**16 else np.int32
    block = np.dtype([("columns", column_type, BLOCK_PIECES), ("pieces", dtype, (BLOCK_PIECES, WIDTH))])
    # Pages that are never written cost nothing. For a large array, NumPy asks the system for huge ones.
    blocks = np.empty(n_rows * _most_pieces.py_func(n_inputs) // BLOCK_PIECES, block)
    later, factor = np.float32(scale), np.float32(1)
    if dtype != np.uint8:
        later, factor = factor, later
    return PieceRows(np.zeros((n_rows, 2), np.int64), blocks["columns"], blocks["pieces"], later), factor


@inlined
def _most_pieces(n_inputs: int) -> int:
    """That `cut_row` writes: a full row, and an empty block."""
    return BLOCK_PIECES * (-(-n_inputs // (BLOCK_PIECES * WIDTH)) + 1)


@kernel
def _cut_rows(rows: PieceRows, factor: np.float32, x: np.ndarray, top: int, end: int) -> None:
    """They begin beyond the reach of the rows above, which another thread may be cutting."""
    piece = top * _most_pieces(x.shape[1])
    for row in range(top, end):
        piece = cut_row(rows, row, piece, factor, x[row])


@inlined
def cut_row(rows: PieceRows, row: int, first: int, factor: np.float32, values: np.ndarray) -> int:
    """Write it from the piece `first` on, and return its end.

    Empty pieces fill up its last block, so that scoring has no remainder to see to.
    """
    whole, piece = len(values) - len(values) % WIDTH, first
    for column in range(0, whole, WIDTH):
        # An empty piece is written too, and then overwritten: that is cheaper than a branch.
        piece += put_piece(rows, piece, column, values, column, factor)
    for empty in range(piece, piece + BLOCK_PIECES):
        clear_piece(rows, empty, 0)
    if whole < len(values):
        clear_piece(rows, piece, whole)
        for place in range(len(values) - whole):
            rows.pieces[piece // BLOCK_PIECES, piece % BLOCK_PIECES, place] = values[whole + place] * factor
        piece += 1
    end = piece + -piece % BLOCK_PIECES
    rows.spans[row, 0], rows.spans[row, 1] = first, end
    return end


@inlined
def add_row(vector: Address, rows: PieceRows, row: int, rate: np.float32) -> None:
    for block in range(rows.spans[row, 0], rows.spans[row, 1], block_size(rows)):
        for ahead in range(block_size(rows)):
            x, column = piece_of(rows, block, ahead)
            store(vector, column, load(vector, column, x) + rate * x)
