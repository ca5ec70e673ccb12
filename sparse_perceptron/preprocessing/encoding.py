"""Applies fitted columns to a data frame."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.text import warn_the_caller
from .cells import as_categories, as_dates, as_numbers, as_texts, is_numeric, require_finite
from .columns import NO_VALUE, TOKENISERS, CellError, Column, locate, offsets
from .numbers import Notation, Style
from .reading import listed, name_key


def number_matrix(frame: pd.DataFrame, names: list[str], notation: Notation) -> np.ndarray:
    """float64 [rows, names], with NaN where a value is missing."""
    part = frame if names == list(frame.columns) else frame[names]
    is_ready = np.array([is_numeric(dtype) for dtype in part.dtypes], bool)
    if is_ready.all():
        values = part.to_numpy(np.float64, na_value=np.nan)
    else:
        values = np.empty(part.shape, order="F")
        values[:, is_ready] = part.iloc[:, is_ready].to_numpy(np.float64, na_value=np.nan)
        for place in np.flatnonzero(~is_ready):
            values[:, place] = as_numbers(part.iloc[:, place], notation)
    require_finite(values, names)
    return values


def with_bare_numbers(frame: pd.DataFrame, styles: dict[str, Style], notation: Notation) -> pd.DataFrame:
    """The columns that have a style, as floats."""
    if not styles:
        return frame
    frame = frame.copy(deep=False)
    for name, style in styles.items():
        frame[name] = as_numbers(frame[name], notation, style)
    return frame


def complete_numbers(frame: pd.DataFrame, notation: Notation) -> np.ndarray:
    """For a model that has no fitted columns, and so nothing to fill a hole with."""
    values = number_matrix(frame, list(frame.columns), notation)
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        problem = "the cell is empty or says so, and this model was not trained to fill it in"
        raise CellError(frame.columns[column], int(row), problem)
    return values


def encode_frame(frame: pd.DataFrame, columns: Sequence[Column], notation: Notation) -> Any:
    """An array if all columns are numbers, and else a CSR matrix."""
    starts = offsets(columns)
    frame = with_bare_numbers(frame, {column.name: column.style for column in columns if column.style}, notation)
    numeric = [index for index, column in enumerate(columns) if column.kind == "number"]
    numbers = _encoded_numbers(frame, [columns[index] for index in numeric], notation)
    if len(numeric) == len(columns):
        return numbers
    # But for its texts, every row has the same number of entries, so they can be laid out as a dense array.
    others = [(column, start) for column, start in zip(columns, starts, strict=False) if column.kind != "number"]
    categories = [(column, start) for column, start in others if column.kind == "category"]
    inputs = np.empty((len(frame), numbers.shape[1] + len(categories)), np.int32)
    values = np.empty(inputs.shape)
    inputs[:, : numbers.shape[1]] = [place for index in numeric for place in range(starts[index], starts[index + 1])]
    values[:, : numbers.shape[1]] = numbers
    for slot, (column, start) in enumerate(categories, numbers.shape[1]):
        places = _category_places(frame[column.name], column)
        inputs[:, slot], values[:, slot] = start + np.maximum(places, 0), places >= 0
    shape = (len(frame), starts[-1])
    matrix = sparse.csr_matrix((values.ravel(), inputs.ravel(), np.arange(len(frame) + 1) * inputs.shape[1]), shape)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    for column, start in others:
        if column.kind == "text":
            words = _vectoriser(column).transform(as_texts(frame[column.name]))
        elif column.kind == "date":
            words = sparse.csr_matrix(_date_parts(frame[column.name], column))
        else:
            continue
        matrix += sparse.csr_matrix((words.data, words.indices + start, words.indptr), shape)
    return matrix


def with_words(columns: Sequence[Column], frame: pd.DataFrame, inputs: Iterable[int]) -> tuple[Column, ...]:
    """The columns with names for these hashed inputs, and no others: the most frequent word of `frame` in each."""
    wanted: dict[int, set[int]] = {}
    for index, place in locate(columns, inputs):
        wanted.setdefault(index, set()).add(place)
    named = list(columns)
    for index, column in enumerate(columns):
        places = wanted.get(index, set()) if column.bits else set()
        words = {place: word for place, word in column.words.items() if place in places}
        if len(words) < len(places):
            tokens = [token for token, _ in reversed(_counted_tokens(frame[column.name], column).most_common())]
            hashed = zip(_hashed(tokens, column.bits).tolist(), tokens, strict=True)
            words = {place: token for place, token in hashed if place in places} | words
        named[index] = replace(column, words=words) if column.bits else column
    return tuple(named)


def _encoded_numbers(frame: pd.DataFrame, columns: list[Column], notation: Notation) -> np.ndarray:
    values = number_matrix(frame, [column.name for column in columns], notation)
    fill, centre, scale = np.array([(column.fill, column.centre, column.scale) for column in columns]).reshape(-1, 3).T
    is_missing = np.isnan(values)
    if is_missing.any():
        values = np.where(is_missing, fill, values)
    if any(column.limits for column in columns):
        values = values.clip(*np.transpose([column.limits or (-np.inf, np.inf) for column in columns]))
    if centre.any() or (scale != 1).any():
        values = (values - centre) / scale
    flagged = np.flatnonzero([column.flags_missing for column in columns])
    return np.insert(values, flagged + 1, is_missing[:, flagged], axis=1) if len(flagged) else values


def _category_places(cells: pd.Series, column: Column) -> np.ndarray:
    """-1 for a category that training did not see."""
    codes, values = as_categories(cells, verbatim=column.is_verbatim)
    if column.bits:
        return _hashed(values, column.bits)[codes]
    places = pd.Index(column.categories).get_indexer(values)
    if (places[:-1] < 0).any():  # the last value is the missing one
        keys = [name_key(each).replace(" ", "") for each in column.categories]
        counts = Counter(keys)
        alike = {key: place for place, key in enumerate(keys) if counts[key] == 1}
        places = np.where(places < 0, [alike.get(name_key(each).replace(" ", ""), -1) for each in values], places)
        present = [code for code in np.unique(codes).tolist() if values[code] != NO_VALUE]
        if present and (places[present] < 0).all():
            warn_the_caller(
                f"no value of the column {column.name!r}, such as {values[present[0]][:40]!r}, is one of its "
                f"categories {listed(column.categories)}; all count as none of them"
            )
    return places[codes]


def _date_parts(cells: pd.Series, column: Column) -> np.ndarray:
    days, hours, weekdays, months = as_dates(cells, column.unit).T[:, :, None]
    first, last = column.limits or (-np.inf, np.inf)
    days = np.where(np.isnan(days), column.fill, days).clip(first, last)
    return np.hstack([days, hours == np.arange(24), weekdays == np.arange(7), months == np.arange(12), weekdays >= 5])


def _counted_tokens(cells: pd.Series, column: Column) -> Counter[str]:
    if column.kind == "category":
        codes, values = as_categories(cells)
        return Counter(dict(zip(values, np.bincount(codes).tolist(), strict=False)))
    tokenise = TOKENISERS[column.tokeniser]
    return Counter(token for text in as_texts(cells) for token in tokenise(text))


def _vectoriser(column: Column) -> Any:
    from sklearn.feature_extraction.text import HashingVectorizer

    return HashingVectorizer(
        n_features=2**column.bits, analyzer=TOKENISERS[column.tokeniser], binary=True, norm=None, alternate_sign=False
    )


def _hashed(tokens: list[str], bits: int) -> np.ndarray:
    """As the vectoriser does it."""
    from sklearn.feature_extraction import FeatureHasher

    if not tokens:
        return np.zeros(0, np.int64)
    return FeatureHasher(2**bits, input_type="string").transform([token] for token in tokens).indices
