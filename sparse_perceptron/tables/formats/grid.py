"""Delimited text as rows of cells: finds the delimiter, and where the table begins below any title."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor
from importlib import util
from itertools import accumulate, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...common.text import note
from ...preprocessing.cells import is_numeric
from ...preprocessing.numbers import MISSING, is_number
from .source import RowError
from .text import TextBlock

# With a head start or a handicap, since commas also occur inside numbers, and spaces inside labels.
DELIMITERS = {"\t": 0.25, ";": 0.25, "|": 0.25, ",": 0.0, " ": -0.2}
WHOLE_LINES = "\x1f"  # as the delimiter of a single column
_SAMPLE_ROWS = 50
_SAMPLE_CELLS = 100
_MOST_SAMPLE_CELLS = 200_000
_LONGEST_CELL = 2**24


def _own_parser() -> Any:
    """A second instance of the module behind `csv`, since its limit on a cell would hold for the whole program."""
    spec = util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(_LONGEST_CELL)
    return module


_PARSER = _own_parser()


class TextRow(NamedTuple):
    number: int  # the line in the file, from 1
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]


class Grid:
    """`sample` holds the table's first rows, and `width` is the usual number of cells in one.

    A table that `is_exact` was written from a data frame: its first row has the names, and the second is data.
    """

    def __init__(self, source: object, text: str, delimiter: str | None = None, *, is_exact: bool = False) -> None:
        self.source, self.text, self.is_exact = source, text, is_exact
        self.quoting: Any = csv.QUOTE_MINIMAL
        declared = re.match(r'"?sep=(.)"?\n', text)  # a hint that Excel reads and some programs write
        self.start = self.top = 2 if declared else 1
        self.delimiter = delimiter or (declared[1] if declared else max(DELIMITERS, key=self._fit))
        if _has_plain_quotes(text, self.delimiter):
            self.quoting = csv.QUOTE_NONE
        self.sample = self._first_rows(self.delimiter)
        if not self.sample:
            raise ValueError(f"{source} is empty")
        self.width = _usual_width(self.sample)
        titles = 0 if is_exact or self.delimiter == WHOLE_LINES else self._count_titles()
        self.titles, self.sample = self.sample[:titles], self.sample[titles:]
        self.start = self.sample[0].number

    def note_titles(self) -> None:
        for row in self.titles:
            if row.number < self.start:
                note(self.source, f"skipped row {row.number} as a title: {self.delimiter.join(row.filled)[:60]!r}")

    def begin_at_first_full_row(self) -> None:
        """Without a header, a first row with few filled cells or none may be data all the same."""
        self.start = self.top
        rows = (row for row in self.rows(with_empty=True) if len(row.cells) == self.width)
        self.start = next((row.number for row in rows if not row.cells[0].startswith("#")), self.top)
        self.start = min(self.start, self.sample[0].number)

    def rows(
        self, block: TextBlock | None = None, delimiter: str | None = None, *, with_empty: bool = False
    ) -> Iterator[TextRow]:
        """Of the grid's own text or of a later block. A blank line is an empty row only in a single column."""
        text, first_line = block or TextBlock(self.text)
        delimiter = delimiter or self.delimiter
        lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
        lines = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
        reader = _PARSER.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=self.quoting)
        number = first_line
        try:
            for cells in reader:
                is_row = any(map(str.strip, cells)) or (with_empty and (len(cells) > 1 or self.width == 1))
                if is_row and number >= self.start:
                    yield TextRow(number, cells or [""])
                number = reader.line_num + first_line
        except _PARSER.Error as error:
            raise RowError(self.source, number, f"{error}; is a quote left open?") from None

    def column(self, column: int, start: int = 0) -> Iterator[str]:
        """Its cells in the sample."""
        return (row.cells[column].strip() for row in self.sample[start:] if len(row.cells) == self.width)

    def holds_numbers(self, column: int, start: int) -> bool:
        """By most of its first few cells."""
        cells = list(islice((cell for cell in self.column(column, start) if cell not in MISSING), 5))
        return 2 * sum(map(is_number, cells)) > len(cells) - 1 and any(map(is_number, cells))

    def _first_rows(self, delimiter: str) -> list[TextRow]:
        rows, cells = [], 0
        for row in islice(self.rows(delimiter=delimiter), _SAMPLE_ROWS):
            rows.append(row)
            cells += len(row.cells)
            if cells > _MOST_SAMPLE_CELLS and len(rows) > 4:
                break
        return rows

    def _fit(self, delimiter: str) -> float:
        """The right delimiter splits the rows evenly, and leaves the largest share of numbers."""
        if delimiter not in self.text[: 2**22]:
            return 0
        try:
            rows = self._first_rows(delimiter)
        except ValueError:
            return -1
        if not rows or (width := _usual_width(rows)) == 1:
            return 0
        evenness = sum(len(row.cells) == width for row in rows) / len(rows)
        cells = [cell for row in rows for cell in row.cells[:_SAMPLE_CELLS] if cell.strip()]
        share = sum(map(is_number, cells)) / max(1, len(cells))
        return share + evenness / 2 + DELIMITERS[delimiter] * (share > 0 or evenness == 1)

    def _count_titles(self) -> int:
        def is_lone(row: TextRow) -> bool:
            return len(row.filled) == 1 and bool(row.cells[0].strip())

        def is_title(row: TextRow) -> bool:
            if row.cells[0].startswith("#") and len(row.filled) < self.width:
                return True
            return not is_number(row.filled[0]) and ((is_lone(row) and self.width > 1) or len(row.filled) < full)

        full = max(len(row.filled) for row in self.sample if len(row.cells) == self.width)
        count = next((index for index, row in enumerate(self.sample) if not is_title(row)), 0)
        if not count or self._heads_numbers(count):
            return count
        # With data next, only lone text is surely a title. A fuller row is a header, or data with a hole.
        return next(
            index
            for index, row in enumerate(self.sample)
            if index == count or not (row.cells[0].startswith("#") or is_lone(row))
        )

    def _heads_numbers(self, index: int) -> bool:
        """Whether that row has names where the rows below have numbers."""
        cells = self.sample[index].cells[: min(self.width, _SAMPLE_CELLS)]
        above = [cell.strip() for column, cell in enumerate(cells) if self.holds_numbers(column, index + 1)]
        return 2 * sum(cell not in MISSING and not is_number(cell) for cell in above) > len(above)


def _usual_width(rows: list[TextRow]) -> int:
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def _has_plain_quotes(text: str, delimiter: str) -> bool:
    """Lines of text, and cells between tabs, are often written without quoting. Then a quote may never be closed."""
    if delimiter not in ("\t", WHOLE_LINES) or '"' not in text:
        return False
    if delimiter == WHOLE_LINES:
        try:
            list(_PARSER.reader(io.StringIO(text), delimiter=delimiter, strict=True))
        except _PARSER.Error:
            return True
        return False
    lines = text[: 2**22].split("\n")[:-1]
    is_even = len({line.count("\t") for line in lines if line}) == 1
    return is_even and any(cell.startswith('"') and cell.count('"') % 2 for line in lines for cell in line.split("\t"))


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
    if not texts:
        return frame
    words = pd.DataFrame(texts, index=frame.index)
    return pd.concat([frame, words], axis=1) if numeric else words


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
