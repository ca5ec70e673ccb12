"""CSV and TSV tables as people save them, a block at a time. pandas parses, and rows are walked only in doubt."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..tables import numbers
from ..tables.cells import CellError, as_numbers
from .grid import Grid, Row
from .header import Columns, chosen_column, find_columns
from .source import FileData, Layout, ReadOptions, RowError, Source
from .text import Block

_CHOICES = ("ignore", "use", "categorical", "text")
_NO_MARK = "\x01"  # leaves every number with a mark to the strict reader


class TableReader:
    """Finds the form of a table in its first block."""

    def __init__(
        self, source: Source, text: str, options: ReadOptions, layout: Layout | None, delimiter: str | None = None
    ) -> None:
        self._source, self._options, self._layout = source, options, layout
        self._grid = grid = Grid(source, text, delimiter)
        self.columns = columns = find_columns(grid, options, layout)
        self._weight = None if options.weight is None else chosen_column(source, columns, options.weight, "--weight")
        self._chosen = {} if layout else self._chosen_columns()
        self._inputs = [column for column in columns.inputs if column != self._weight]
        self._names = (layout and layout.input_names) or [columns.names[column] for column in self._inputs]
        self._mark = options.decimal or _decimal_mark(grid, columns, layout)
        self._as_text = self._text_columns()

    def read(self, block: Block) -> FileData:
        """The first block, or a later one."""
        is_first = block.first_line == 1
        if is_first and self._layout is None and len(self._grid.sample) == self.columns.has_header:
            raise ValueError(f"{self._source} has a header but no rows")
        body = self._body(block)
        frame = self._parsed(body)
        return self.from_frame(frame, partial(self._line_of, body))

    def from_frame(self, frame: pd.DataFrame, line_of: Any) -> FileData:
        """`frame` has all columns of the table, under their positions."""
        columns, label = self.columns, self.columns.label
        in_file = sorted([*columns.inputs, *([] if label is None else [label])])
        reading = {
            "standardize": True,
            "label_name": columns.names[label] if columns.has_header and label is not None else None,
            "label_position": None if label is None else sum(column < label for column in columns.inputs),
            "delimiter": self._grid.delimiter,
            "decimal": self._mark,
            "decimal_confirmed": self._options.decimal is not None,
            "file_columns": [columns.names[column] for column in in_file],
            "label_column": None if label is None else columns.names[label],
            "headerless": not columns.has_header,
        }
        return FileData(
            x=frame[self._inputs].set_axis(self._names, axis=1),
            labels=None if label is None else self._labels(frame[label], line_of),
            reading=reading,
            weights=None if self._weight is None else self._weights(frame[self._weight], line_of),
            line_of=line_of,
            places=dict(zip(self._names, map(columns.describe, self._inputs), strict=True)),
            chosen={columns.names[column]: flag for column, flag in self._chosen.items()},
        )

    def _chosen_columns(self) -> dict[int, str]:
        chosen: dict[int, str] = {}
        roles = {self._weight: "the weight", self.columns.label: "the label"}
        if self._weight is not None and self._weight == self.columns.label:
            raise ValueError("--weight names the label; give --label too")
        for flag in _CHOICES:
            names = getattr(self._options, flag) or ""
            for name in [names] if names in self.columns.names and names else filter(None, names.split(",")):
                column = chosen_column(self._source, self.columns, name.strip(), f"--{flag}")
                earlier = chosen.get(column, "use") if flag != "use" else chosen.get(column, flag)
                if column in roles or earlier not in (flag, "use"):
                    role = roles.get(column) or f"named by --{earlier}"
                    raise ValueError(f"--{flag} names {self.columns.describe(column)}, which is {role}")
                chosen[column] = flag
        return chosen

    def _text_columns(self) -> set[int]:
        """Those whose spelling matters. For the rest, pandas finds out."""
        as_text = {column for column, flag in self._chosen.items() if flag != "use"}
        if self._layout and self._layout.columns:
            pairs = zip(self._inputs, self._layout.columns, strict=True)
            as_text |= {column for column, known in pairs if known.kind != "number"}
        return as_text | {column for column in (*self.columns.blank, self.columns.label) if column is not None}

    def _body(self, block: Block) -> Block:
        if block.first_line > 1:
            return block
        rows = self._grid.sample[self.columns.has_header :]
        head = block.before(rows[0].number).text if rows else block.text
        return Block(block.text[len(head) :], 1 + head.count("\n"))

    def _parsed(self, body: Block) -> pd.DataFrame:
        try:
            frame = self._by_pandas(body.text)
            if self._is_regular(frame, body.text):
                return frame
        except (pd.errors.ParserError, pd.errors.ParserWarning, pd.errors.EmptyDataError):
            pass
        cells = [row.cells for row in self._checked_rows(body)]
        return pd.DataFrame(cells, dtype=object).reindex(columns=range(self._grid.width))

    def _by_pandas(self, text: str) -> pd.DataFrame:
        grid = self._grid
        if grid.delimiter == " ":
            text = re.sub(r"^[ \t]+|[ \t]+$", "", text, flags=re.MULTILINE)
        read = partial(
            pd.read_csv,
            sep=grid.delimiter,
            header=None,
            names=range(grid.width),
            index_col=False,
            skipinitialspace=True,
            quoting=grid.quoting,
            decimal=_NO_MARK if self._mark in (None, grid.delimiter) else self._mark,
            keep_default_na=False,
            na_values=list(numbers.MISSING),
            engine="c",
        )
        content = text.encode()
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = read(io.BytesIO(content), dtype=dict.fromkeys(self._as_text, object), low_memory=grid.width < 1000)
            label = self.columns.label
            if label is not None and frame[label].isna().any():  # a model of release 1 may have a class named NA
                frame[label] = read(io.BytesIO(content), usecols=[label], dtype=object, na_filter=False)[label]
        return frame

    def _is_regular(self, frame: pd.DataFrame, text: str) -> bool:
        """pandas fills a short row up, and keeps one of nothing but delimiters."""
        blank = self.columns.blank
        last = max(column for column in range(self._grid.width) if column not in blank)
        if blank and frame[blank].notna().any(axis=None):
            return False
        holes = frame[last].isna() | (frame[last] == "")
        if not holes.any():
            return True
        is_blank = frame[holes].isna() | (frame[holes] == "")
        is_full = '"' not in text and text.count(self._grid.delimiter) == len(frame) * (self._grid.width - 1)
        return is_full and not is_blank.all(axis=1).any()

    def _checked_rows(self, body: Block) -> Iterator[Row]:
        grid, columns = self._grid, self.columns
        last_used = max(column for column in range(grid.width) if column not in columns.blank)
        row = None
        for row in grid.rows(body):
            if len(row.cells) <= last_used or any(map(str.strip, row.cells[grid.width :])):
                problem = f"the row has {len(row.cells)} cells, but the table has {grid.width}"
                raise RowError(self._source, row.number, problem, f"column {min(len(row.cells), grid.width) + 1}")
            for column in columns.blank:
                if column < len(row.cells) and row.cells[column].strip():
                    problem = "this column has no name and is empty above; name it or delete it"
                    raise RowError(self._source, row.number, problem, columns.describe(column))
            yield row
        if row and "\n" in row.cells[-1] and not body.text.rstrip().endswith('"'):
            raise RowError(self._source, row.number, "a cell runs to the end of the file; is a quote left open?")

    def _line_of(self, body: Block, position: int) -> int:
        return next(islice(self._grid.rows(body), position, None), Row(body.first_line + position, [])).number

    def _labels(self, cells: pd.Series, line_of: Any) -> np.ndarray:
        codes, spellings = pd.factorize(cells)
        texts = [str(each).removesuffix(".0") if isinstance(each, float) else str(each).strip() for each in spellings]
        if broken := [code for code, text in enumerate(texts) if "\n" in text]:
            place = self.columns.describe(self.columns.label or 0)
            problem = "the label spans several lines; is a quote left open?"
            raise RowError(self._source, line_of(int(np.argmax(codes == broken[0]))), problem, place)
        return np.array([*texts, ""], dtype=object)[codes]  # the code of a hole is -1

    def _weights(self, cells: pd.Series, line_of: Any) -> np.ndarray:
        place = self.columns.describe(self._weight or 0)
        try:
            weights = as_numbers(cells, self._mark, confirmed=self._options.decimal is not None)
        except CellError as error:
            raise RowError(self._source, line_of(error.position), error.problem, place) from None
        if not (weights >= 0).all():
            line = line_of(int(np.argmin(weights >= 0)))
            raise RowError(self._source, line, "a weight must be a number of at least 0", place)
        return weights


def table_of_frame(source: Source, frame: pd.DataFrame, options: ReadOptions, layout: Layout | None) -> FileData:
    """For the formats that come as a data frame. Its first rows, as text, go through the same choice of columns."""
    if frame.empty:
        raise ValueError(f"{source} has no rows")
    head = "sep=,\n" + frame.head(50).to_csv(index=False, lineterminator="\n")
    reader = TableReader(source, head, ReadOptions(**{**vars(options), "header": True, "decimal": "."}), layout)
    if len(reader.columns.names) != frame.shape[1]:
        raise ValueError(f"{source} has columns without names")
    return reader.from_frame(frame.set_axis(range(frame.shape[1]), axis=1), lambda position: position + 1)


def _decimal_mark(grid: Grid, columns: Columns, layout: Layout | None) -> str | None:
    """None means that no cell tells, and then only cells that read the same either way are accepted."""
    cells = (row.cells[column] for row in grid.sample for column in columns.inputs[:200] if column < len(row.cells))
    votes = Counter(filter(None, (numbers.deciding_mark([cell]) for cell in cells)))
    mark = votes.most_common(1)[0][0] if votes else numbers.deciding_mark(islice(_marked_cells(grid), 100_000))
    if mark is None and layout is not None and layout.reading.get("delimiter") == grid.delimiter:
        mark = layout.reading.get("decimal")
    return mark or (None if grid.delimiter == ";" else ".")


def _marked_cells(grid: Grid) -> Iterator[str]:
    """The cells of the whole text that could be numbers with a decimal mark other than the default."""
    if grid.delimiter == ",":
        return (match[1] for match in re.finditer(r'"([-+]?[0-9.]+,[0-9.,]+)"', grid.text))
    marks = "[.,]" if grid.delimiter == ";" else ","
    if not re.search(f"{marks}[0-9]", grid.text):
        return iter(())
    edge = f'{re.escape(grid.delimiter)}\\n"'
    return (match[1] for match in re.finditer(f"[{edge}] *([-+]?[0-9.,]*{marks}[0-9]+) *(?=[{edge}])", grid.text))
