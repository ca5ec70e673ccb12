"""Checks a sparse matrix before anything reads it. SciPy and torch convert and multiply without bounds checks."""

import sys
from typing import Any

import numpy as np


def require_well_formed(name: str, matrix: Any) -> None:
    """Of any format of SciPy or torch. Whatever else it is given passes."""
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix):
        is_sound = _is_sound_scipy(matrix)
    else:
        is_sound = not str(getattr(matrix, "layout", "")).startswith("torch.sparse") or _is_sound_torch(matrix)
    if not is_sound:
        raise ValueError(f"{name} is a malformed sparse matrix: its indices do not fit its shape or its values")


def is_sound_compressed(starts: np.ndarray, indices: np.ndarray, n_values: int, shape: tuple[int, int]) -> bool:
    """`shape` has the compressed axis first."""
    if starts.shape != (shape[0] + 1,) or starts.dtype.kind not in "iu" or indices.shape != (n_values,):
        return False
    is_in_order = starts[0] == 0 and starts[-1] <= n_values and (starts[1:] >= starts[:-1]).all()
    return bool(is_in_order) and _are_below(indices[: starts[-1]], shape[1])


def _is_sound_scipy(matrix: Any) -> bool:
    shape = (1, *matrix.shape)[-2:]
    match matrix.format:
        case "csr" | "csc" | "bsr":
            has_blocks, by_columns = matrix.format == "bsr", matrix.format == "csc"
            if matrix.data.ndim != 1 + 2 * has_blocks:
                return False
            return _are_sound_blocks(matrix.indptr, matrix.indices, matrix.data.shape, shape, by_columns=by_columns)
        case "coo":
            return matrix.data.ndim == 1 and _are_sound_coordinates(matrix.coords, len(matrix.data), matrix.shape)
        case "dia":
            offsets = matrix.offsets
            has_row_each = matrix.data.ndim == 2 and offsets.shape == matrix.data.shape[:1]
            return has_row_each and len(np.unique(offsets)) == len(offsets) and _are_below(abs(offsets), 2**31)
        case "lil":
            lengths = list(map(len, matrix.rows))
            columns = np.array([column for row in matrix.rows for column in row])
            return len(lengths) == shape[0] and lengths == list(map(len, matrix.data)) and _are_below(columns, shape[1])
        case _:
            keys = np.array(list(matrix.keys())).reshape(-1, matrix.ndim)
            return _are_sound_coordinates(keys.T, len(keys), matrix.shape)


def _is_sound_torch(matrix: Any) -> bool:
    layout = str(matrix.layout).removeprefix("torch.sparse_")
    if layout == "coo":
        coordinates = matrix._indices().numpy(force=True)
        return _are_sound_coordinates(coordinates, len(matrix._values()), matrix.shape[: matrix.sparse_dim()])
    if matrix.ndim != 2:
        raise ValueError("a compressed sparse tensor must have exactly two dimensions")
    by_columns = layout in ("csc", "bsc")
    parts = (
        (matrix.ccol_indices(), matrix.row_indices()) if by_columns else (matrix.crow_indices(), matrix.col_indices())
    )
    starts, indices = (part.numpy(force=True) for part in parts)
    is_sound = _are_sound_blocks(starts, indices, matrix.values().shape, matrix.shape, by_columns=by_columns)
    return is_sound and starts[-1] == len(indices)


def _are_sound_blocks(
    starts: np.ndarray, indices: np.ndarray, values_shape: tuple[int, ...], shape: tuple[int, ...], *, by_columns: bool
) -> bool:
    n_values, height, width = (*values_shape, 1, 1)[:3]
    if not (height and width) or shape[0] % height or shape[1] % width:
        return False
    rows, columns = shape[0] // height, shape[1] // width
    return is_sound_compressed(starts, indices, n_values, (columns, rows) if by_columns else (rows, columns))


def _are_sound_coordinates(coordinates: Any, n_values: int, shape: tuple[int, ...]) -> bool:
    pairs = zip(coordinates, shape, strict=False)
    return len(coordinates) == len(shape) and all(
        own.shape == (n_values,) and _are_below(own, end) for own, end in pairs
    )


def _are_below(indices: np.ndarray, end: int) -> bool:
    return not indices.size or bool(indices.dtype.kind in "iu" and indices.min() >= 0 and int(indices.max()) < end)
