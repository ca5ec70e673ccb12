"""Where pyarrow is installed, it parses the rows that leave no doubt, several times as fast as pandas."""

import csv

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ...preprocessing.numbers import MISSING
from .grid import Coded, Grid, ParsedRows

_TEXT = pa.dictionary(pa.int32(), pa.string())
_LARGEST_BLOCK = 2**31 - 1


class ArrowParser:
    """The columns in `as_text` keep their spelling, and all others must be numbers or missing."""

    def __init__(self, grid: Grid, mark: str, as_text: set[int]) -> None:
        self._names = [str(column) for column in range(grid.width)]
        self._delimiter, self._is_quoted = grid.delimiter, grid.quoting != csv.QUOTE_NONE
        self._parsing = pa.csv.ParseOptions(
            delimiter=grid.delimiter, quote_char=self._is_quoted and '"', newlines_in_values=True
        )
        self._converting = pa.csv.ConvertOptions(
            column_types={name: _TEXT if place in as_text else pa.float64() for place, name in enumerate(self._names)},
            null_values=list(MISSING),
            decimal_point=mark,
            check_utf8=False,
        )

    def parse(self, text: str) -> ParsedRows | None:
        """None for rows that need a closer look: uneven ones, words among numbers, or quotes in odd places."""
        if self._is_quoted and '"' in text and self._has_padded_quote(text):
            return None
        content = text.encode()
        reading = pa.csv.ReadOptions(
            column_names=self._names, use_threads=False, block_size=min(len(content) + 1, _LARGEST_BLOCK)
        )
        try:
            table = pa.csv.read_csv(pa.py_buffer(content), reading, self._parsing, self._converting)
        except pa.ArrowInvalid:
            return None
        if not len(table) or "\n" in str(table.columns[-1][-1].as_py()):  # as after a quote that is left open
            return None
        columns = [_column(column.combine_chunks()) for column in table.columns]
        for cells, column in zip(table.columns, columns, strict=True):
            # pyarrow takes more spellings of NaN and infinity than pandas does.
            if isinstance(column, np.ndarray) and np.isfinite(column).sum() + cells.null_count < len(column):
                return None
        return ParsedRows(len(table), columns)

    def _has_padded_quote(self, text: str) -> bool:
        """After spaces, a quote still opens a cell for us, but not for pyarrow."""
        return text.startswith(" ") or any(f'{before} "' in text for before in (self._delimiter, "\n", " "))


def _column(cells: pa.Array) -> np.ndarray | Coded:
    if cells.type == _TEXT:
        return Coded(cells.indices.to_numpy(), cells.dictionary.to_pylist())
    return cells.to_numpy(zero_copy_only=False)
