"""CSV and TSV tables as people save them. Every cell becomes the number it says, or an error with its place."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from ...common.checks import FLOAT32_MAX
from . import numbers
from .columns import Columns, find_columns
from .grid import Grid, Row
from .source import FileData, Layout, ReadOptions

_BLOCK_CELLS = 2**18


def read_table(path: Path, text: str, options: ReadOptions, layout: Layout | None) -> FileData:
    grid = Grid(path, text)
    columns = find_columns(grid, options, layout)
    mark = options.decimal or _decimal_mark(grid, columns, layout)
    rows, blocks, labels = _body(grid, columns), [], []
    while block := list(islice(rows, max(1, _BLOCK_CELLS // grid.width))):
        blocks.append(_values(grid, columns, block, mark, confirmed=options.decimal is not None))
        if columns.label is not None:
            labels += [row.cells[columns.label].strip() for row in block]
            if layout is None and "" in labels[-len(block) :]:
                row = block[labels[-len(block) :].index("")]
                raise _at(grid, columns, row, columns.label, "the label is empty; fill it in or delete the row")
    if not blocks:
        raise ValueError(f"{path} has a header but no rows")
    names, label = columns.names, columns.label
    reading = {
        "standardize": True,
        "label_name": None if names is None or label is None else names[label],
        "label_position": None if label is None else sum(column < label for column in columns.inputs),
        "delimiter": grid.delimiter,
        "decimal": mark,
    }
    input_names = None if names is None else [names[column] for column in columns.inputs]
    return FileData(np.concatenate(blocks), np.array(labels, dtype=object) if labels else None, input_names, reading)


def _body(grid: Grid, columns: Columns) -> Iterator[Row]:
    last_used = max(column for column in range(grid.width) if column not in columns.blank)
    for row in islice(grid.rows(), columns.names is not None, None):
        if len(row.cells) <= last_used or any(map(str.strip, row.cells[grid.width :])):
            place = f"row {row.number}, column {min(len(row.cells), grid.width) + 1}"
            raise ValueError(
                f"{grid.path}, {place}: the row has {len(row.cells)} cells, but the table has {grid.width}"
            )
        for column in columns.blank:
            if column < len(row.cells) and row.cells[column].strip():
                raise _at(grid, columns, row, column, "this column is empty above; fill it in or delete it")
        if columns.label is not None and "\n" in row.cells[columns.label].strip():
            raise _at(grid, columns, row, columns.label, "the label spans several lines; is a quote left open?")
        yield row


def _decimal_mark(grid: Grid, columns: Columns, layout: Layout | None) -> str | None:
    """None means that no cell tells, and then only cells that read the same either way are accepted."""
    has_inner_commas = '"' in grid.text if grid.delimiter == "," else "," in grid.text
    if not has_inner_commas and grid.delimiter != ";":
        return "."
    mark = numbers.deciding_mark(row.cells[column] for row in _body(grid, columns) for column in columns.inputs)
    if mark is None and layout is not None and layout.reading.get("delimiter") == grid.delimiter:
        mark = layout.reading["decimal"]
    return mark or (None if grid.delimiter == ";" else ".")


def _values(grid: Grid, columns: Columns, block: list[Row], mark: str | None, *, confirmed: bool) -> np.ndarray:
    cells = [row.cells[column] for row in block for column in columns.inputs]
    joined = "\n".join(cells)
    # NumPy reads plain blocks many times faster, but it would also accept 1_000 and nan.
    if "_" not in joined and (mark == "." or "." not in joined):
        with suppress(ValueError):
            values = np.array(joined.replace(",", ".").split("\n") if mark == "," else cells, dtype=np.float64)
            if len(values) == len(cells) and (abs(values) <= FLOAT32_MAX).all():
                return values.reshape(len(block), -1)
    values = np.empty((len(block), len(columns.inputs)))
    for row, row_values in zip(block, values, strict=True):
        for position, column in enumerate(columns.inputs):
            try:
                row_values[position] = numbers.parse(row.cells[column], mark, confirmed=confirmed)
            except ValueError as error:
                raise _at(grid, columns, row, column, str(error)) from None
    return values


def _at(grid: Grid, columns: Columns, row: Row, column: int, problem: str) -> ValueError:
    return ValueError(f"{grid.path}, row {row.number}, {columns.describe(column)}: {problem}")
