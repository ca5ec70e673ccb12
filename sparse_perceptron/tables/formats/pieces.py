"""Some rows of a text table, column by column, and how such pieces join into one data frame."""

from concurrent.futures import Executor
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...preprocessing.cells import is_numeric


class Coded(NamedTuple):
    codes: np.ndarray  # -1 for a hole
    values: list[object]


class ParsedRows(NamedTuple):
    n_rows: int
    columns: list[np.ndarray | Coded]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "ParsedRows":
        columns = [cells.to_numpy() if is_numeric(cells.dtype) else _coded(cells) for _, cells in frame.items()]
        return cls(len(frame), columns)


def joined(pieces: list[ParsedRows], pool: Executor) -> pd.DataFrame:
    """With all numbers in one array, since a frame pays for each array in every later step."""
    by_column = list(zip(*(piece.columns for piece in pieces), strict=True))
    numeric = [column for column, parts in enumerate(by_column) if not any(type(part) is Coded for part in parts)]
    others = sorted(set(range(len(by_column))) - set(numeric))
    *tops, n_rows = accumulate((piece.n_rows for piece in pieces), initial=0)
    values = np.empty((len(numeric), n_rows))

    def fill(top: int, piece: ParsedRows) -> None:
        for place, column in enumerate(numeric):
            values[place, top : top + piece.n_rows] = np.asarray(piece.columns[column])

    list(pool.map(fill, tops, pieces))
    texts = dict(zip(others, pool.map(_joined_texts, (by_column[column] for column in others)), strict=True))
    frame = pd.DataFrame(values.T, columns=numeric, copy=False)
    return pd.concat([frame, pd.DataFrame(texts, index=frame.index)], axis=1) if texts else frame


def _coded(cells: pd.Series | np.ndarray) -> Coded:
    codes, values = pd.factorize(cells)
    return Coded(codes, values.tolist())


def _joined_texts(parts: tuple[np.ndarray | Coded, ...]) -> pd.Categorical:
    known: dict[object, int] = {}
    codes = []
    for part in parts:
        own_codes, values = part if isinstance(part, Coded) else _coded(part)
        places = [known.setdefault(value, len(known)) for value in values]
        codes.append(np.array([*places, -1], np.int32)[own_codes])
    return pd.Categorical.from_codes(np.concatenate(codes), pd.Index(list(known), dtype=object), validate=False)
