"""CSV and TSV tables as people save them, a block at a time."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from ...preprocessing import numbers
from ...preprocessing.cells import as_numbers, declared_categories, flattened
from ...preprocessing.columns import CellError
from ...preprocessing.encoder import Encoder
from ...preprocessing.reading import Reading
from .body import BodyParser
from .grid import Grid, TextRow
from .header import Columns, chosen_column, delimiter_for, find_columns, has_names_on_top, transposed
from .source import ReadOptions, RowError, Source, Table, column_options
from .text import TextBlock

_GUESSED_COLUMNS = 1000
_CHOICES = ("ignore", "use", "categorical", "text", "numeric")


class TableReader:
    """Finds the form of a table in its first block."""

    def __init__(self, grid: Grid, options: ReadOptions, encoder: Encoder | None) -> None:
        self._grid, self._source, self._options, self._encoder = grid, grid.source, options, encoder
        self.columns = columns = find_columns(grid, options, encoder)
        if options.keeps_empty_rows and not columns.has_header:
            grid.begin_at_first_full_row()
        grid.note_titles()
        self._weight = columns.weight
        self._chosen = {} if encoder else self._chosen_columns()
        self._inputs = [column for column in columns.inputs if column != self._weight]
        names = (encoder and encoder.input_names) or [columns.names[column] for column in self._inputs]
        self._names = [name for name in names if name not in columns.absent]
        self._mark = options.decimal or _decimal_mark(grid, columns, encoder)
        as_text = self._text_columns()
        self._parser = BodyParser(grid, columns, self._mark, as_text, with_empty_rows=options.keeps_empty_rows)

    def read(self, block: TextBlock) -> Table:
        """The first block, or a later one."""
        is_first = block.first_line == 1
        if is_first and self._encoder is None and len(self._grid.sample) == self.columns.header_rows:
            raise ValueError(f"{self._source} has a header but no rows")
        return self.from_frame(self._parser.parse(block, self._body_start(block)), partial(self._line_of, block))

    def from_frame(self, frame: pd.DataFrame, line_of: Callable[[int], int]) -> Table:
        """`frame` has all columns of the table, under their positions."""
        columns, label = self.columns, self.columns.label
        in_file = sorted([*columns.inputs, *([] if label is None else [label])])
        reading = Reading(
            standardize=True,
            label_name=columns.names[label] if columns.has_header and label is not None else None,
            label_position=None if label is None else sum(column < label for column in columns.inputs),
            delimiter=self._grid.delimiter,
            decimal=self._mark,
            decimal_confirmed=self._options.decimal is not None,
            file_columns=[columns.names[column] for column in in_file],
            label_column=None if label is None else columns.names[label],
            headerless=not columns.has_header,
        )
        return Table(
            x=frame[self._inputs].set_axis(self._names, axis=1),
            labels=None if label is None else self._labels(frame[label], line_of),
            reading=reading,
            weights=None if self._weight is None else self._weights(frame[self._weight], line_of),
            line_of=line_of,
            places=dict(zip(self._names, map(columns.describe, self._inputs), strict=True)),
            chosen={columns.names[column]: option for column, option in self._chosen.items() if column != label},
            label_option=None if label is None else self._chosen.get(label),
        )

    def _chosen_columns(self) -> dict[int, str]:
        columns, named = self.columns, list[tuple[str, int]]()
        if self._weight is not None and self._weight == columns.label:
            raise ValueError("`weight=` names the label; give `label=` too")
        for option in _CHOICES:
            names = getattr(self._options, option) or ""
            for name in [names] if names in columns.names and names else filter(None, names.split(",")):
                named.append((option, column := chosen_column(self._source, columns, name.strip(), option)))
                if column == self._weight:
                    raise ValueError(f"`{option}=` names {columns.describe(column)}, which is the weight")
        labels = [] if columns.label is None else [columns.label]
        own = {
            column: option
            for column, option in (columns.options or {}).items()
            if option in _CHOICES and column not in (*labels, self._weight)
        }
        return own | column_options(named, labels, columns.describe, "is named by `{}=`")

    def _text_columns(self) -> set[int]:
        """Those whose spelling matters, or that begin with text."""
        as_text = {column for column, option in self._chosen.items() if option != "use"}
        if len(self._grid.sample) > 1:
            cells = map(str.strip, self._grid.sample[-1].cells[: min(self._grid.width, _GUESSED_COLUMNS)])
            as_text |= {
                column for column, cell in enumerate(cells) if not (cell in numbers.MISSING or numbers.is_number(cell))
            }
        if self._encoder and self._encoder.columns:
            present = [column for column in self._encoder.columns if column.name not in self.columns.absent]
            pairs = zip(self._inputs, present, strict=True)
            as_text |= {column for column, known in pairs if known.kind != "number" or known.mark}
        return as_text | {column for column in (*self.columns.blank, self.columns.label) if column is not None}

    def _body_rows(self, block: TextBlock) -> Iterator[TextRow]:
        has_header = self.columns.has_header and block.first_line == 1
        header_end = self._grid.sample[self.columns.header_rows - 1].number if has_header else 0
        rows = self._grid.rows(block, with_empty=self._options.keeps_empty_rows)
        return (row for row in rows if row.number > header_end)

    def _body_start(self, block: TextBlock) -> int:
        if block.first_line > 1:
            return 0
        first = next(self._body_rows(block), None)
        return len(block.text if first is None else block.before(first.number).text)

    def _line_of(self, block: TextBlock, position: int) -> int:
        return next(islice(self._body_rows(block), position, None), TextRow(block.first_line, [])).number

    def _labels(self, cells: pd.Series, line_of: Callable[[int], int]) -> np.ndarray:
        codes, spellings = pd.factorize(cells)
        texts = [str(each).removesuffix(".0") if isinstance(each, float) else str(each).strip() for each in spellings]
        if broken := [code for code, text in enumerate(texts) if "\n" in text]:
            place = self.columns.describe(self.columns.label or 0)
            problem = "the label spans several lines; is a quote left open?"
            raise RowError(self._source, line_of(int(np.argmax(codes == broken[0]))), problem, place)
        return np.array([*texts, ""], dtype=object)[codes]  # the code of a hole is -1

    def _weights(self, cells: pd.Series, line_of: Callable[[int], int]) -> np.ndarray:
        place = self.columns.describe(self._weight or 0)
        try:
            weights = as_numbers(cells, numbers.Notation(self._mark, confirmed=self._options.decimal is not None))
        except CellError as error:
            raise RowError(self._source, line_of(error.position), error.problem, place) from None
        if not (weights >= 0).all():
            line = line_of(int(np.argmin(weights >= 0)))
            raise RowError(self._source, line, "a weight must be a number of at least 0", place)
        return weights


def text_table(
    source: Source, text: str, options: ReadOptions, encoder: Encoder | None
) -> Callable[[TextBlock], Table]:
    """What reads the first block, which is `text`, and those after it. A transposed table has no others."""
    delimiter = options.delimiter or (delimiter_for(text, encoder) if encoder else None)
    grid = Grid(source, text, delimiter)
    if not is_transposed(grid, options, encoder):
        return TableReader(grid, options, encoder).read
    grid.note_titles()
    turned = Grid(f"{source}, transposed", transposed(grid), grid.delimiter)
    data = TableReader(turned, options, encoder).read(TextBlock(turned.text))
    return lambda block: replace(data, reading=replace(data.reading, transposed=True))


def is_transposed(grid: Grid, options: ReadOptions, encoder: Encoder | None) -> bool:
    """A model that learned from a transposed table takes later ones either way."""
    if encoder is None or not encoder.reading.transposed:
        return bool(options.transpose)
    return not has_names_on_top(grid.text, grid.delimiter, (encoder.input_names or [])[:20])


def table_of_frame(
    source: Source, frame: pd.DataFrame, options: ReadOptions, encoder: Encoder | None, lines: list[int] | None = None
) -> Table:
    """For the formats that come as a data frame. Its first rows, as text, go through the same choice of columns."""

    def line_of(position: int) -> int:
        return position + 1 if lines is None else lines[position]

    if frame.empty:
        raise ValueError(f"{source} has no rows")
    options = replace(options, header=True, delimiter=",")
    if options.transpose or (encoder and encoder.reading.transposed):
        text = frame.to_csv(index=False, lineterminator="\n")
        return text_table(source, text, options, encoder)(TextBlock(text))
    try:
        frame = flattened(frame)
    except CellError as error:
        raise RowError(source, line_of(error.position), error.problem, f"column {error.column!r}") from None
    head = frame.head(50).to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_ALL)
    reader = TableReader(Grid(source, head, ",", is_exact=True), replace(options, decimal="."), encoder)
    if len(reader.columns.names) != frame.shape[1]:
        raise ValueError(f"{source} has columns without names")
    data = reader.from_frame(frame.set_axis(range(frame.shape[1]), axis=1), line_of)
    label = reader.columns.label
    is_label_declared = label is not None and isinstance(frame.dtypes.iloc[label], pd.CategoricalDtype)
    return replace(
        data,
        reading=replace(data.reading, decimal=options.decimal or ".", decimal_confirmed=options.decimal is not None),
        chosen=declared_categories(data.x) | data.chosen,
        label_option=data.label_option or ("categorical" if is_label_declared else None),
        declares_labels=is_label_declared,
    )


def _decimal_mark(grid: Grid, columns: Columns, encoder: Encoder | None) -> str | None:
    """None means that no cell tells, and then only cells that read the same either way are accepted."""
    cells = (row.cells[column] for row in grid.sample for column in columns.inputs[:200] if column < len(row.cells))
    votes = Counter(filter(None, (numbers.deciding_mark([cell]) for cell in cells)))
    mark = votes.most_common(1)[0][0] if votes else numbers.deciding_mark(islice(_marked_cells(grid), 100_000))
    if mark is None and encoder is not None and encoder.reading.delimiter == grid.delimiter:
        mark = encoder.reading.decimal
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
