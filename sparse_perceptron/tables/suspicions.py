"""What only the rows can tell: whether labels are ordered, and which rows are copies, hold a wild cell, or leak."""

from typing import Any, NamedTuple

import numpy as np

_MOST_ROWS, _MOST_COLUMNS, _MOST_CATEGORIES = 50_000, 200, 8
_SIGNIFICANT = 5.0  # standard deviations
_DISTINCT = 3
_BEYOND_CHANCE = 100
_FEWEST_GROUPS = 10
_MOST_WILD_SHARE, _FEW_WILD_ROWS = 0.005, 3
_FEWEST_LEAKING_ROWS = 20  # of each class


def labels_order_rows(x: Any, labels: np.ndarray) -> bool | None:
    """Whether the columns change smoothly with the label, as they do with a measurement. None if they do not change.

    With numbered classes, a trend explains no more of the differences between classes than chance would.
    """
    rows = np.flatnonzero(~np.isnan(labels))
    rows = np.sort(np.random.RandomState(0).permutation(rows)[:_MOST_ROWS])
    values = _standard_numbers(x, rows)
    levels, codes, counts = np.unique(labels[rows], return_inverse=True, return_counts=True)
    (n_rows, n_columns), degree = values.shape, 2 if len(levels) < 30 else 4
    if not n_columns or len(levels) <= degree + 1:
        return None
    ranks = (counts.cumsum() - counts / 2)[codes] / n_rows
    basis = np.linalg.qr(np.polynomial.legendre.legvander(2 * ranks - 1, degree))[0][:, 1:]
    trend = float(np.square(basis.T @ values).sum())
    between = sum(float((np.bincount(codes, column) ** 2 / counts).sum()) for column in values.T)
    # Mean squares: within a label, between labels but for the trend, and of the trend. The columns are not independent.
    within = max((n_rows * n_columns - between) / max(1, n_rows - len(levels)), 1e-12)
    rest, scatter = (between - trend) / (len(levels) - 1 - degree), 2 * np.sqrt(2 / n_columns)
    has_trend = trend / degree > max(rest, within) * (1 + _SIGNIFICANT * scatter / np.sqrt(degree))
    if has_trend and (trend > between / 2 or rest < _DISTINCT * within):
        return True
    return False if rest > within * (1 + _SIGNIFICANT * scatter / np.sqrt(len(levels))) else None


def _standard_numbers(x: Any, rows: np.ndarray) -> np.ndarray:
    """Some columns, with indicators for the commonest words. One that only counts the rows is left out."""
    if hasattr(x, "columns"):
        values = np.column_stack([_as_numbers(cells) for _, cells in x.iloc[rows, :_MOST_COLUMNS].items()])
    elif hasattr(x, "tocsr"):
        x = x.tocsr()[rows]
        columns, counts = np.unique(x.indices, return_counts=True)
        values = x[:, columns[np.argsort(-counts)[:_MOST_COLUMNS]]].toarray()
    else:
        values = _on_host(x.reshape(len(x), -1)[:, :: -(-np.prod(x.shape[1:]) // _MOST_COLUMNS)][rows])
    values = values.astype(np.float64)
    steps = np.diff(values, axis=0)
    values = values[:, (np.ptp(values, axis=0) > 0) & ~((steps > 0).all(0) & (steps % 1 == 0).all(0))]
    return (values - values.mean(0)) / values.std(0)


def _as_numbers(cells: Any) -> np.ndarray:
    import pandas as pd

    codes, spellings = pd.factorize(cells.astype(object), use_na_sentinel=False)
    numbers = pd.to_numeric(pd.Series(spellings, dtype=object), errors="coerce").to_numpy(np.float64, na_value=np.nan)[
        codes
    ]
    if (is_number := np.isfinite(numbers)).mean() > 0.5:
        return pd.Series(np.where(is_number, numbers, np.median(numbers[is_number]))).rank().to_numpy()
    counts = np.bincount(codes)
    commonest = np.argsort(-counts)[:_MOST_CATEGORIES]
    return codes[:, None] == commonest[counts[commonest] >= len(codes) / 100]


def first_copies(x: Any, y: np.ndarray) -> np.ndarray:
    """For each row, the first that equals it. Rows of a few coarse columns are equal by chance, and no copies."""
    own, x = np.arange(len(y)), _on_host(x)
    is_sparse, random = hasattr(x, "tocsr"), np.random.RandomState(0)
    x = x if is_sparse else x.reshape(len(y), -1)
    factors = random.random(x.shape[1])
    keys = x @ factors if is_sparse else np.einsum("ij,j->i", x, factors)  # which, unlike BLAS, sums all rows alike
    keys = keys + 1j * (y.reshape(len(y), -1) * random.random(y[0].size)).sum(1)
    _, firsts, groups, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    if len(firsts) in (len(y), *range(_FEWEST_GROUPS)):
        return own
    sample = x[random.permutation(len(y))[:2000]]
    if is_sparse:
        shares = np.unique(sample.indices, return_counts=True)[1] / sample.shape[0]
        is_coarse = np.isin(sample.data, (0, 1)).all()
        by_chance = np.prod(shares**2 + (1 - shares) ** 2) * (1 if is_coarse else 1 / len(y))
    else:
        by_chance = np.prod(
            [np.square(np.unique(each, return_counts=True)[1] / len(each)).sum() for each in sample.T[:_MOST_COLUMNS]]
        )
    found = (counts * (counts - 1)).sum() / len(y) ** 2
    return firsts[groups] if found > _BEYOND_CHANCE * by_chance else own


class WildCells(NamedTuple):
    rows: np.ndarray  # that hold any
    farthest: list[tuple[int, int]]  # the row and the column, for each column that has one


def wild_cells(values: Any) -> WildCells:
    """A few values that would set their column's scale. Where there are more, they are part of the data."""
    import torch

    from ..common.ranks import Ranks
    from ..data.arrays import as_tensor
    from ..greedy.scaling import column_scaling, without_spikes

    x = as_tensor("x", values)
    weights, spikes = torch.ones(len(x), device=x.device), None
    if x.shape[1]:
        spikes = without_spikes(x, weights, column_scaling(x, weights, Ranks(), x.device), Ranks())[1]
    if spikes is None or spikes.rows.sum() > max(_FEW_WILD_ROWS, _MOST_WILD_SHARE * len(x)):
        return WildCells(np.zeros(0, int), [])
    places = zip(spikes.farthest_rows.tolist(), spikes.columns.tolist(), strict=True)
    return WildCells(np.flatnonzero(spikes.rows.numpy()), list(places))


def leaking_numbers(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The columns that sort the labels: each class has a range of its own, or the target only rises or falls."""
    if y.ndim > 1 or len(y) < 2 * _FEWEST_LEAKING_ROWS or not np.ptp(y):
        return np.zeros(0, int)
    is_regression, n_levels = y.dtype.kind == "f", len(np.unique(y))
    if not is_regression and len(y) < _FEWEST_LEAKING_ROWS * n_levels:
        return np.zeros(0, int)
    columns = np.arange(values.shape[1])
    for step in (max(1, len(y) // 200), 1):  # a sample rules out most
        own = values[::step, columns]
        order = np.argsort(own, axis=0)
        changes, is_tie = np.diff(y[::step][order], axis=0), ~(np.diff(np.take_along_axis(own, order, 0), axis=0) > 0)
        is_sorted = (changes >= 0).all(0) | (changes <= 0).all(0) if is_regression else (changes != 0).sum(0) < n_levels
        columns = columns[is_sorted & ~((changes != 0) & is_tie).any(0)]
    return columns


def _on_host(x: Any) -> Any:
    return x.detach().cpu().numpy() if hasattr(x, "detach") else x
