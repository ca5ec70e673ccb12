"""The fast path for a row or a few: arrays that a kernel can read as they are.

Nothing here raises. What needs converting, or what a kernel then finds wrong, takes the checked path of `batch`, which
explains the fault.
"""

import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload
from torch import Tensor, bfloat16, float16

from ..common.jit import INLINE_OPTIONS, inlined

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, columns, values
RawArrays = np.ndarray | Csr

_VALUE_TYPES = frozenset(map(np.dtype, ("float32", "float64", "uint8")))
_TARGET_TYPES = frozenset(map(np.dtype, ("bool", "int64", "float64")))
_INDEX_TYPES = frozenset(map(np.dtype, ("int32", "int64")))
_HALF_TYPES = (bfloat16, float16)
_MOST_CONVERTED = 2**16


class RawRows(NamedTuple):
    kind: Hashable  # for `DirectCalls`
    arrays: RawArrays
    n_rows: int


def raw_rows(x: Any, n_inputs: int) -> RawRows | None:
    if type(x) is not np.ndarray:
        if getattr(x, "format", None) == "csr" and "scipy.sparse" in sys.modules:
            return _raw_csr(x, n_inputs)
        if (x := _as_array(x)) is None:
            return None
    shape, kind = x.shape, x.dtype
    if len(shape) != 2 or shape[1] != n_inputs or not shape[0]:
        is_images = len(shape) > 2 and 0 < x.size == shape[0] * n_inputs <= _MOST_CONVERTED
        return raw_rows(x.reshape(-1, n_inputs), n_inputs) if is_images else None
    if kind in _VALUE_TYPES:
        return tuple.__new__(RawRows, (kind, x, shape[0]))  # faster than calling the class
    if kind.kind in "biu" and x.size <= _MOST_CONVERTED:
        return raw_rows(x.astype(np.uint8 if kind.kind == "b" else np.float64), n_inputs)
    return None


def raw_targets(y: Any, n_rows: int) -> np.ndarray | None:
    """As [rows, columns], of bool, int64 or float64."""
    if type(y) is not np.ndarray and (y := _as_array(y)) is None:
        return None
    if y.dtype not in _TARGET_TYPES:
        if y.dtype.kind not in "iuf":
            return None
        y = y.astype(np.float64)
    shape = y.shape
    if shape == (n_rows,):
        return y[:, None]
    return y if len(shape) == 2 and shape[0] == n_rows else None


def raw_weights(sample_weight: Any, n_rows: int) -> np.ndarray | None:
    weights = raw_targets(sample_weight, n_rows)
    return None if weights is None or weights.shape[1] != 1 else weights[:, 0].astype(np.float64)


def _raw_csr(x: Any, n_inputs: int) -> RawRows | None:
    starts, columns, values = x.indptr, x.indices, x.data
    n_rows = len(starts) - 1
    if x.shape != (n_rows, n_inputs) or not n_rows or columns.shape != values.shape or starts[0]:
        return None
    if starts.ndim + columns.ndim != 2:
        return None
    if values.dtype.kind in "biu" and len(values) <= _MOST_CONVERTED:
        values = values.astype(np.float64)
    kind = (columns.dtype, values.dtype)
    if starts.dtype != kind[0] or kind[0] not in _INDEX_TYPES or kind[1] not in _VALUE_TYPES:
        return None
    return tuple.__new__(RawRows, (kind, (starts, columns, values), n_rows))


def _as_array(value: object) -> np.ndarray | None:
    try:
        if type(value) is Tensor:
            is_half = value.dtype in _HALF_TYPES and value.is_cpu and value.numel() <= 16 * _MOST_CONVERTED
            return (value.float() if is_half else value).numpy()
        return np.array(value) if type(value) in (list, tuple) else None
    except (TypeError, ValueError, RuntimeError):
        return None


def row_span(rows: RawArrays, row: int) -> tuple[int, int]:
    """The range of a row's entries; it is negative if the matrix is malformed. In compiled code only."""
    raise NotImplementedError


def row_entry(rows: RawArrays, row: int, entry: int) -> tuple[int, float]:
    """A column, which the caller must check, and its value. In compiled code only."""
    raise NotImplementedError


@overload(row_span, jit_options=INLINE_OPTIONS, strict=False)
def _row_span(rows: Any, row: Any) -> Any:
    def dense(rows: Any, row: int) -> tuple[int, int]:
        return 0, rows.shape[1]

    def sparse(rows: Any, row: int) -> tuple[Any, Any]:
        begin, end = int(rows[0][row]), int(rows[0][row + 1])
        return (np.int64(begin), np.int64(end)) if 0 <= begin <= end <= len(rows[1]) else (0, -1)

    return dense if isinstance(rows, types.Array) else sparse


@overload(row_entry, jit_options=INLINE_OPTIONS, strict=False)
def _row_entry(rows: Any, row: Any, entry: Any) -> Any:
    def dense(rows: Any, row: int, entry: int) -> tuple[int, float]:
        return entry, np.float64(rows[np.uint64(row), np.uint64(entry)])

    def sparse(rows: Any, row: int, entry: int) -> tuple[Any, float]:
        return np.int64(rows[1][np.uint64(entry)]), np.float64(rows[2][np.uint64(entry)])

    return dense if isinstance(rows, types.Array) else sparse


@inlined
def best_class(scores: np.ndarray) -> int:
    """As `Loss.decision`, for one row."""
    best = 0
    for output in range(1, len(scores)):
        if scores[output] > scores[best]:
            best = output
    return best if len(scores) > 1 else int(scores[0] > 0)


@inlined
def pack_label(y: np.ndarray, row: int, n_outputs: int, labels: np.ndarray, place: int) -> bool:
    """Write a row of `raw_targets` in the form of `batch.as_labels`. False if it is out of range."""
    is_matrix = y.shape[1] == n_outputs
    for column in range(y.shape[1]):
        value = np.float64(y[row, column])
        if not (0 <= value < (2 if is_matrix else n_outputs) and value == int(value)):
            return False
        labels[place, column] = (column if value else -1) if is_matrix else int(value)
    return True
