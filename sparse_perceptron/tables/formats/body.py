"""The rows of a text table as a data frame. Libraries parse, in pieces on threads; rows are walked only in doubt."""

import io
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd

from ...preprocessing import numbers
from .grid import Coded, Grid, ParsedRows, TextRow, joined
from .header import Columns
from .source import RowError
from .text import TextBlock, end_of_rows

_NO_MARK = "\x01"  # leaves every number with a mark to the strict reader
_PIECE_SIZE = 2**22
_PIECE_SIZE_PER_COLUMN = 2**14  # pandas pays for each column of each piece
_MOST_THREADS = 8
# As exact as pyarrow. From 3.1 on pandas is so by itself, and deprecates the option.
_EXACT_FLOATS = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}


class BodyParser:
    """The columns in `as_text` keep their spelling. For the rest, pandas finds out whether they are numbers."""

    def __init__(
        self, grid: Grid, columns: Columns, mark: str | None, as_text: set[int], *, with_empty_rows: bool
    ) -> None:
        self._grid, self._columns, self._mark, self._as_text = grid, columns, mark, as_text
        self._with_empty_rows = with_empty_rows
        self._last_used = max(set(range(grid.width)) - set(columns.blank))
        self._arrow = None
        is_usual = mark not in (None, grid.delimiter) and grid.delimiter != " " and not columns.blank
        if mark and is_usual and find_spec("pyarrow"):
            from .arrow import ArrowParser

            self._arrow = ArrowParser(grid, mark, as_text)

    def parse(self, block: TextBlock, start: int) -> pd.DataFrame:
        """From the character `start` on. The columns are named by their positions."""
        spans = list(self._spans(block.text, start))
        with ThreadPoolExecutor(min(len(spans), _MOST_THREADS, os.cpu_count() or 1)) as pool:
            pieces = list(pool.map(partial(self._piece, block), spans))
            return joined([piece for piece in pieces if piece.n_rows] or pieces[:1], pool)

    def _spans(self, text: str, start: int) -> Iterator[slice]:
        size = max(_PIECE_SIZE, _PIECE_SIZE_PER_COLUMN * self._grid.width)
        while len(text) - start > 2 * size and (end := end_of_rows(text, start, start + size)):
            yield slice(start, end)
            start = end
        yield slice(start, len(text))

    def _piece(self, block: TextBlock, span: slice) -> ParsedRows:
        if self._grid.width == 1:  # where the libraries would skip an empty cell as a blank line
            return ParsedRows.of(self._walked(block, span).iloc[:, :1])
        piece = self._arrow and self._arrow.parse(block.text[span])
        if piece and (self._with_empty_rows or not _has_blank_row(piece)):
            return piece
        return ParsedRows.of(self._frame(block, span).iloc[:, : self._grid.width])

    def _frame(self, block: TextBlock, span: slice) -> pd.DataFrame:
        text = block.text[span]
        try:
            frame = self._by_pandas(text)
            if self._is_regular(frame, text):
                return frame
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            pass
        return self._walked(block, span)

    def _walked(self, block: TextBlock, span: slice) -> pd.DataFrame:
        rows = self._checked_rows(TextBlock(block.text[span], block.first_line + block.text.count("\n", 0, span.start)))
        width = self._grid.width + 1
        padded = [[*row.cells, *[np.nan] * width][:width] for row in rows]
        return pd.DataFrame(padded, columns=range(width), dtype=object)

    def _by_pandas(self, text: str) -> pd.DataFrame:
        grid, label = self._grid, self._columns.label
        if grid.delimiter == " ":
            text = re.sub(r"^[ \t]+|[ \t]+$", "", text, flags=re.MULTILINE)
        # A first row with one cell more makes a column that catches what a row has too many.
        header = grid.delimiter.join(f"c{column}" for column in range(grid.width + 1))
        content = f"{header}\n{text}".encode()
        read = partial(
            pd.read_csv,
            sep=grid.delimiter,
            header=0,
            names=range(grid.width + 1),
            skipinitialspace=True,
            quoting=grid.quoting,
            decimal=_NO_MARK if self._mark in (None, grid.delimiter) else self._mark,
            keep_default_na=False,
            na_values=list(numbers.MISSING),
            engine="c",
            low_memory=False,
            **_EXACT_FLOATS,
        )
        frame = read(io.BytesIO(content), dtype=dict.fromkeys(self._as_text, object))
        if label is not None and frame[label].isna().any():  # a model of format version 1 may have a class named NA
            frame[label] = read(io.BytesIO(content), dtype=object, na_filter=False)[label]
        return frame

    def _is_regular(self, frame: pd.DataFrame, text: str) -> bool:
        """pandas fills a short row up, and keeps one of nothing but delimiters."""
        width = self._grid.width
        has_extra_cells = frame[[*self._columns.blank, width]].notna().any(axis=None)
        if has_extra_cells or not isinstance(frame.index, pd.RangeIndex):
            return False
        holes = frame[self._last_used].isna() | frame[self._last_used].isin([""])
        if not holes.any():
            return True
        if (frame[holes].isna() | frame[holes].isin([""])).all(axis=1).any():
            return False
        if '"' not in text and text.count(self._grid.delimiter) == len(frame) * (width - 1):
            return True
        return all(self._last_used < len(row.cells) for row in self._grid.rows(TextBlock(text, self._grid.start)))

    def _checked_rows(self, body: TextBlock) -> Iterator[TextRow]:
        grid, columns, row = self._grid, self._columns, None
        for row in grid.rows(body, with_empty=self._with_empty_rows):
            is_short = len(row.cells) <= self._last_used and bool(row.filled)
            if is_short or any(map(str.strip, row.cells[grid.width :])):
                problem = f"the row has {len(row.cells)} cells, but the table has {grid.width}"
                raise RowError(grid.source, row.number, problem, f"column {min(len(row.cells), grid.width) + 1}")
            for column in columns.blank:
                if column < len(row.cells) and row.cells[column].strip():
                    problem = "this column has no name and is empty above; name it or delete it"
                    raise RowError(grid.source, row.number, problem, columns.describe(column))
            yield row
        if row and "\n" in row.cells[-1] and not body.text.rstrip().endswith('"'):
            raise RowError(grid.source, row.number, "a quote is left open")


def _has_blank_row(piece: ParsedRows) -> bool:
    """One of nothing but delimiters, which is no row."""
    is_blank = np.ones(piece.n_rows, bool)
    for cells in reversed(piece.columns):
        if isinstance(cells, Coded):
            is_blank &= np.array([not str(value).strip() for value in cells.values], bool)[cells.codes]
        else:
            is_blank &= np.isnan(cells)
        if not is_blank.any():
            return False
    return True
