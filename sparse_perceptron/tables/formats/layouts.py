"""Tables that are not simply a header above rows: with several header rows, transposed, or of a single column."""

import csv
import io
import re
from itertools import islice, zip_longest

from ...common.notes import note
from ...preprocessing.encoder import Encoder
from ...preprocessing.names import find_names
from ...preprocessing.numbers import MISSING, is_number
from ...preprocessing.units import as_quantity
from .grid import DELIMITERS, WHOLE_LINES, Grid

_SURVEY_CELLS = ("Response", "Open-Ended Response")
_JUDGED_COLUMNS = 200
_SAMPLE_CHARACTERS = 2**22


def count_header_rows(grid: Grid) -> int:
    """Survey exports put choices, the questions' text or import ids below the names, and instruments put units."""
    count = 1
    while count < min(3, len(grid.sample) - 1) and _is_subheader(grid, count):
        note(grid.source, f"took row {grid.sample[count].number} as part of the header")
        count += 1
    return count


def with_subheadings(names: list[str], below: list[str]) -> list[str]:
    """A name that spans several columns, as a question with several answers does, is joined to each one's own."""
    below = [cell.strip() for cell in below] + [""] * len(names)
    joined, spanning = [], ""
    for place, name in enumerate(names):
        spanning = name or spanning
        spans_next = names[place + 1 : place + 2] == [""] and bool(below[place + 1])
        is_shared = not name or spans_next or names.count(name) > 1
        joined.append(": ".join(filter(None, (spanning, below[place]))) if is_shared and below[place] else name)
    return joined


def transposed(grid: Grid) -> str:
    rows = [row.cells for row in grid.rows()]
    if len(rows[0]) == grid.width - 1:  # R leaves the corner out
        rows[0].insert(0, "")
    for row, cells in zip(grid.rows(), rows, strict=True):
        if len(cells) < grid.width or any(map(str.strip, cells[grid.width :])):
            problem = f"the row has {len(cells)} cells, but the table has {grid.width}"
            raise ValueError(f"{grid.source}, row {row.number}: {problem}")
    text = io.StringIO()
    csv.writer(text, delimiter=grid.delimiter, lineterminator="\n").writerows(zip_longest(*rows, fillvalue=""))
    return text.getvalue()


def begins_a_row(grid: Grid, name: str) -> bool:
    """Whether a row below the first has this in its first cell."""
    cell = rf'\n *"?{re.escape(name)}"? *{re.escape(grid.delimiter)}'
    return bool(re.search(cell, grid.text, re.IGNORECASE))


def has_names_on_top(text: str, delimiter: str, names: list[str]) -> bool:
    return any(None not in find_names(names, row) for row in _first_rows(text, delimiter, 5))


def delimiter_for(text: str, encoder: Encoder) -> str | None:
    """What the model's own columns say about a later file, if anything."""
    names, own = encoder.input_names or [], encoder.reading.delimiter
    if not names or text.startswith(("sep=", '"sep=')):
        return None
    candidates = list(dict.fromkeys(filter(None, [own, *DELIMITERS])))
    if len(names) > 1:
        is_unusual = own is not None and own not in DELIMITERS and own in text[:_SAMPLE_CHARACTERS]
        return own if is_unusual or (own and has_names_on_top(text, own, names)) else None
    if has_names_on_top(text, WHOLE_LINES, names):
        return WHOLE_LINES
    is_number_column = not encoder.columns or encoder.columns[0].kind == "number"
    for delimiter in candidates:
        if delimiter == " " != own and not is_number_column:
            continue
        if has_names_on_top(text, delimiter, names) or _has_training_columns(text, delimiter, encoder):
            return delimiter
    return None if is_number_column and not (encoder.columns and encoder.columns[0].mark) else WHOLE_LINES


def _has_training_columns(text: str, delimiter: str, encoder: Encoder) -> bool:
    """Whether rows without a header split as those of the training file did, with its labels in their place."""
    reading, rows = encoder.reading, _first_rows(text, delimiter, 20)
    columns = reading.file_columns or []
    widths = {len(row) for row in rows}
    if widths == {len(columns) - 1} != {1}:
        return True
    if widths != {len(columns)} or reading.label_column not in columns:
        return False
    labels = [row[columns.index(reading.label_column or "")] for row in rows]
    known = [label in encoder.classes or label in MISSING or is_number(label) for label in labels]
    return 2 * sum(known) > len(known)


def _first_rows(text: str, delimiter: str, count: int) -> list[list[str]]:
    rows = csv.reader(io.StringIO(text[:_SAMPLE_CHARACTERS]), delimiter=delimiter, skipinitialspace=True)
    try:
        return [[cell.strip() for cell in row] for row in islice(filter(None, rows), count)]
    except csv.Error:
        return []


def _is_subheader(grid: Grid, index: int) -> bool:
    cells = [cell.strip() for cell in grid.sample[index].cells[: min(grid.width, _JUDGED_COLUMNS)]]
    words = {column: cell for column, cell in enumerate(cells) if cell not in MISSING}
    if not words or any(is_number(cell) or as_quantity(cell) for cell in words.values()):
        return False
    new = {column for column, cell in words.items() if cell not in grid.column(column, index + 1)}
    if any(words[column] in _SURVEY_CELLS or words[column].startswith('{"ImportId"') for column in new):
        return True
    numeric = {column for column in range(len(cells)) if grid.holds_numbers(column, index + 1)}
    names = grid.sample[0].cells
    nameless = {column for column in range(1, min(len(cells), len(names))) if not names[column].strip()}
    if index == 1 and nameless and nameless <= words.keys():
        return bool(numeric or new) and not cells[0]
    over_numbers = numeric & words.keys()
    return new == words.keys() and len(set(words.values())) > 1 and len(over_numbers) > len(numeric) / 2
