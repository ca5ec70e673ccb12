"""Delimited text as rows of cells: finds the delimiter, and where the table begins below any title."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from .numbers import is_number
from .source import note

# With a head start or a handicap, since commas also occur inside numbers, and spaces inside labels.
_DELIMITERS = {"\t": 0.25, ";": 0.25, "|": 0.25, ",": 0.0, " ": -0.2}
_SAMPLE_ROWS = 50
_SAMPLE_CELLS = 100


class Row(NamedTuple):
    number: int  # the line in the file, from 1
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]


class Grid:
    """`sample` holds the table's first rows, and `width` is the usual number of cells in one."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text
        declared = re.match(r'"?sep=(.)"?\n', text)  # a hint that Excel reads and some programs write
        self._start = 2 if declared else 1
        self.delimiter = declared[1] if declared else max(_DELIMITERS, key=self._fit)
        self.sample = list(islice(self.rows(), _SAMPLE_ROWS))
        if not self.sample:
            raise ValueError(f"{path} is empty")
        self.width = _usual_width(self.sample)
        titles = self._count_titles()
        for row in self.sample[:titles]:
            note(path, f"skipped row {row.number} as a title: {self.delimiter.join(row.filled)[:60]!r}")
        self.sample = self.sample[titles:]
        self._start = self.sample[0].number

    def rows(self, delimiter: str | None = None) -> Iterator[Row]:
        """The rows that are not blank."""
        delimiter = delimiter or self.delimiter
        lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", self.text))
        lines = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        number = 1
        try:
            for cells in reader:
                if number >= self._start and any(map(str.strip, cells)):
                    yield Row(number, cells)
                number = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{self.path}, row {number}: {error}; is a quote left open?") from None

    def _fit(self, delimiter: str) -> float:
        """The right delimiter splits the rows, and leaves the largest share of numbers."""
        try:
            rows = list(islice(self.rows(delimiter), _SAMPLE_ROWS))
        except ValueError:
            return -1
        if not rows or _usual_width(rows) == 1:
            return 0
        cells = [cell for row in rows for cell in row.cells[:_SAMPLE_CELLS] if cell.strip()]
        share = sum(map(is_number, cells)) / max(1, len(cells))
        return share + _DELIMITERS[delimiter] * (share > 0) + 0.01 * (delimiter != " ")

    def _count_titles(self) -> int:
        def is_title(row: Row) -> bool:
            if row.cells[0].startswith("#") and len(row.filled) < self.width:
                return True
            lone = len(row.filled) == 1 and bool(row.cells[0].strip()) and self.width > 1
            return not is_number(row.filled[0]) and (lone or len(row.filled) < full)

        full = max(len(row.filled) for row in self.sample if len(row.cells) == self.width)
        count = next((index for index, row in enumerate(self.sample) if not is_title(row)), 0)
        has_header = sum(map(is_number, self.sample[count].filled)) < len(self.sample[count].filled) / 2
        if has_header:
            return count
        # With data next, only lone text is surely a title. A fuller row is a header, or data with a hole.
        return next(
            index
            for index, row in enumerate(self.sample)
            if index == count or not (row.cells[0].startswith("#") or (len(row.filled) == 1 and row.cells[0].strip()))
        )


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
