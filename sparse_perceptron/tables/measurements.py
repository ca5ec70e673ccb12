"""Tells a target that measures something from one that names classes, and reads its values."""

import re

import numpy as np
import pandas as pd

from ..preprocessing.cells import as_numbers
from ..preprocessing.errors import CellError
from ..preprocessing.labels import is_matrix
from ..preprocessing.numbers import Notation
from .values import ColumnValues

_FEW_CLASSES = 10
_MOST_CODES, _CODE_ROWS = 100, 10
_QUANTITY_WORDS = re.compile(
    r"age|amount|charges?|cost|count|duration|fare|income|prices?|profit|rent|revenue|salary|sales|wage"
)
_CLASS_WORDS = re.compile(r"category|class(es)?|cluster|code|digit|group|id|labels?|species|type")
_FEWEST_CLASS_ROWS = 3  # on average


def target_values(labels: np.ndarray, notation: Notation, *, by_force: bool = False) -> np.ndarray:
    """float64, with NaN where one is missing. `by_force` reads them as `numeric=` does."""
    if is_matrix(labels):
        return np.stack([target_values(column, notation) for column in labels.T], 1)
    cells = _as_cells(labels)
    return as_numbers(cells, notation, ColumnValues(cells, notation, "numeric" if by_force else None).style)


def measured_values(labels: np.ndarray, name: str | None, notation: Notation, *, surely: bool) -> np.ndarray | None:
    """As `target_values`, or None if the labels look like classes. With `surely`, also None if they could be."""
    if is_matrix(labels):
        values = target_values(labels, notation)
        return None if np.isin(values[~np.isnan(values)], (0, 1)).all() else values
    cells = _as_cells(labels)
    if cells.nunique() <= 2:
        return None
    column = ColumnValues(cells, notation)
    if column.has_stray_words() and column.has_many_numbers():
        numbers = pd.to_numeric(cells, errors="coerce").dropna().to_numpy(np.float64)
        if _is_measurement(numbers, name):
            fault = column.first_word()
            advice = "; fix the label, or name its column with `numeric=` or `categorical=`"
            raise CellError(fault.column, fault.position, fault.problem + advice)
    if column.has_stray_words() or column.kind(may_skip=True) != "number":
        return None
    try:
        values = as_numbers(cells, notation, column.style)
    except ValueError:
        if column.has_many_numbers():
            raise
        return None
    has_unit = column.style is not None and bool(column.style.unit)
    known = values[~np.isnan(values)]
    if surely and _could_be_classes(known, name):
        return None
    return values if _is_measurement(known, name, has_unit=has_unit) else None


def _as_cells(labels: np.ndarray) -> pd.Series:
    labels = labels.ravel()
    if labels.dtype.kind in "biuf":
        return pd.Series(labels.astype(np.float64), name="label")
    return pd.Series(labels.astype(str) if labels.dtype.kind == "S" else labels, dtype=object, name="label")


def _is_measurement(values: np.ndarray, name: str | None, *, has_unit: bool = False) -> bool:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= 2:
        return False
    words = _words(name)
    is_named_class = any(map(_CLASS_WORDS.fullmatch, words[-1:]))
    has_repeats = counts.mean() >= _FEWEST_CLASS_ROWS
    is_numbering = levels[0] in (0, 1) and levels[-1] - levels[0] < 1.25 * len(levels)
    if (levels % 1).any():
        return not (is_named_class and has_repeats and len(levels) <= _FEW_CLASSES)
    if is_named_class and (has_repeats or is_numbering):
        return False
    if any(map(_QUANTITY_WORDS.fullmatch, words)) and not (is_numbering and len(levels) <= _FEW_CLASSES):
        return True
    if len(levels) <= _FEW_CLASSES:
        return not (has_repeats or is_numbering)
    return has_unit or not (is_numbering and has_repeats) or _tails_off(counts)


def _could_be_classes(values: np.ndarray, name: str | None) -> bool:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= _FEW_CLASSES:
        return True
    if (levels % 1).any() or any(map(_QUANTITY_WORDS.fullmatch, _words(name))):
        return False
    are_codes = len(levels) <= _MOST_CODES and counts.mean() >= _CODE_ROWS and not _tails_off(counts)
    return are_codes or len(levels) <= 2 * _FEW_CLASSES


def _words(name: str | None) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name or "")]


def _tails_off(counts: np.ndarray) -> bool:
    """The histogram of a count rises and falls smoothly. That of numbered classes is level, or has no order."""
    sizes = np.log(counts)
    is_level = counts.var() <= 3 * counts.mean()  # as chance would leave it
    return bool(not is_level and np.diff(sizes).var() < 0.7 * sizes.var())
