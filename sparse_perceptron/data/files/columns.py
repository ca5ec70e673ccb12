"""The columns of a table: whether it has a header, which column is the label, and which are the inputs."""

import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from ..names import listed, name_key
from .grid import Grid
from .numbers import is_number
from .source import Layout, ReadOptions, note

_LABEL_NAMES = ("label", "labels", "class", "target", "y")
_MISSING = ("na", "n/a", "nan", "null", "none", "?", "-", "#n/a", "inf", "-inf")


class Columns(NamedTuple):
    names: list[str] | None  # of all columns; None without a header
    inputs: list[int]
    label: int | None
    blank: list[int]  # no name and no content, as after a trailing delimiter

    def describe(self, column: int) -> str:
        named = self.names is not None and column < len(self.names) and self.names[column]
        return f"column {column + 1}" + (f" ({named})" if named else "")


def find_columns(grid: Grid, options: ReadOptions, layout: Layout | None) -> Columns:
    blank = [column for column in range(grid.width) if not any(_cells(grid, column))]
    used = [column for column in range(grid.width) if column not in blank]
    has_header = _has_header(grid, options, layout) if options.header is None else options.header
    names = _header_names(grid) if has_header else None
    if names is not None and not names[used[0]] and _numbered(options.label, used) != used[0]:
        _check_index(grid, used.pop(0))
    if names is not None and (nameless := [column for column in used if not names[column]]):
        raise ValueError(f"{grid.path}, row {grid.sample[0].number}, column {nameless[0] + 1}: the name is empty")
    if layout is None:
        label = _training_label(grid, names, used, options.label)
        return Columns(names, [column for column in used if column != label], label, blank)
    return Columns(names, *_as_in_training(grid, names, used, options.label, layout), blank)


def _cells(grid: Grid, column: int, start: int = 0) -> list[str]:
    return [row.cells[column].strip() for row in grid.sample[start:] if len(row.cells) == grid.width]


def _has_header(grid: Grid, options: ReadOptions, layout: Layout | None) -> bool:
    first = grid.sample[0]
    cells = {column: cell.strip() for column, cell in enumerate(first.cells) if cell.strip()}
    keys = set(map(name_key, cells.values()))
    if layout is not None and layout.input_names and keys >= set(map(name_key, layout.input_names)):
        return True
    if options.label is not None and not is_number(options.label) and name_key(options.label) in keys:
        return True
    texts = {column: cell for column, cell in cells.items() if not is_number(cell) and cell.lower() not in _MISSING}
    numbers = [cell for column, cell in cells.items() if column not in texts]
    if len(numbers) > 2 and numbers == [str(index) for index in range(len(numbers))] and (texts or len(numbers) > 4):
        note(grid.path, f"took 0, 1, 2, ... in row {first.number} for a header; if it is data, give --header no")
        return True
    if not texts or len(first.cells) != grid.width:
        return len(texts) > len(numbers)
    over_numbers = [column for column in texts if any(map(is_number, _cells(grid, column, 1)))]
    if any(_is_class(grid, column, texts[column], layout) for column in texts if column not in over_numbers):
        return False
    if not numbers or len(over_numbers) > len(numbers) or keys & set(_LABEL_NAMES):
        return True
    column = (over_numbers or list(texts))[0]
    raise ValueError(
        f"{grid.path}, row {first.number}, column {column + 1}: {texts[column]!r} is text among numbers, so this row "
        "may be a header or data; fix the cell, or give --header yes or --header no"
    )


def _is_class(grid: Grid, column: int, text: str, layout: Layout | None) -> bool:
    """Whether the text at the top of a column is a known label, or comes again further down."""
    below = ("".join(row.cells[column : column + 1]).strip() for row in islice(grid.rows(), 1, None))
    return (layout is not None and text in layout.classes) or (name_key(text) not in _LABEL_NAMES and text in below)


def _header_names(grid: Grid) -> list[str]:
    header = grid.sample[0]
    names = ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in map(str.strip, header.cells)]
    names[0] = names[0].removeprefix("# ")
    while len(names) > grid.width and not names[-1]:
        names.pop()
    if len(names) == grid.width - 1:
        # Either the data rows end in a delimiter, or R left out the name of its row labels.
        names = ["", *names] if any(_cells(grid, grid.width - 1)) else [*names, ""]
    if len(names) != grid.width:
        raise ValueError(f"{grid.path}, row {header.number}: {len(names)} names stand above {grid.width} columns")
    key, count = Counter(name_key(name) for name in names if name).most_common(1)[0]
    if count > 1:
        places = " and ".join(str(column + 1) for column, name in enumerate(names) if name_key(name) == key)
        raise ValueError(f"{grid.path}, row {header.number}: columns {places} are both named {key!r}; rename one")
    return names


def _check_index(grid: Grid, column: int) -> None:
    cells = _cells(grid, column, 1)
    if len(set(cells)) <= len(cells) / 2 or any(is_number(cell) and not cell.isdecimal() for cell in cells):
        raise ValueError(
            f"{grid.path}, row {grid.sample[0].number}, column {column + 1}: the name is empty, and the values do "
            "not look like an index; name the column or delete it"
        )
    note(grid.path, f"skipped column {column + 1}, which has no name, as an index")


def _numbered(label: str | None, used: list[int]) -> int | None:
    """The column that `label` gives by its number: from 1, or from -1 for the last."""
    if label is None or not re.fullmatch(r"-?[0-9]+", label):
        return None
    number = int(label)
    return used[number] if -len(used) <= number < 0 else number - 1 if number - 1 in used else None


def _named(names: list[str] | None, used: list[int], wanted: str) -> int | None:
    return next((column for column in used if names and name_key(names[column]) == name_key(wanted)), None)


def _chosen_label(grid: Grid, names: list[str] | None, used: list[int], label: str) -> int:
    column = _named(names, used, label)
    column = _numbered(label, used) if column is None else column
    if column is None:
        choices = f"one of {listed([names[column] for column in used])} or " if names else ""
        raise ValueError(
            f"{grid.path} has no column {label!r}; give --label {choices}a number from 1 to {used[-1] + 1}"
        )
    return column


def _training_label(grid: Grid, names: list[str] | None, used: list[int], label: str | None) -> int:
    if len(used) < 2:
        raise ValueError(f"{grid.path} has one column; training needs a label and at least one input")
    if label is not None:
        return _chosen_label(grid, names, used, label)
    ends = (used[-1], used[0])
    # In the middle of a table, y is more likely a coordinate.
    named = [c for name in _LABEL_NAMES if (c := _named(names, used, name)) is not None and (name != "y" or c in ends)]
    textual = [column for column in ends if not any(map(is_number, _cells(grid, column, 1) or ["0"]))]
    column = (named or textual or ends)[0]
    if not named or column != used[-1]:
        note(grid.path, f"took {Columns(names, [], None, []).describe(column)} as the label; --label picks another")
    return column


def _as_in_training(
    grid: Grid, names: list[str] | None, used: list[int], label: str | None, layout: Layout
) -> tuple[list[int], int | None]:
    """The input columns in the model's order, and the label column if the file has one."""
    chosen = None if label is None else _numbered(label, used)
    if label is not None and names is not None:
        chosen = _chosen_label(grid, names, used, label)
    if names is not None and layout.input_names is not None:
        by_key = {name_key(names[column]): column for column in used}
        if missing := [name for name in layout.input_names if name_key(name) not in by_key]:
            raise ValueError(f"{grid.path} lacks the columns {listed(missing)}, which the model was trained on")
        inputs = [by_key[name_key(name)] for name in layout.input_names]
        chosen = _named(names, used, layout.reading.get("label_name") or "") if chosen is None else chosen
        if extra := sorted(set(used) - {*inputs, chosen}):
            note(grid.path, f"the model does not use the columns {listed([names[column] for column in extra])}")
        return inputs, chosen
    if chosen is None and len(used) == layout.n_inputs + 1:
        position = layout.reading.get("label_position")
        chosen = _training_label(grid, names, used, None) if position is None else used[position]
    inputs = [column for column in used if column != chosen]
    if len(inputs) != layout.n_inputs:
        raise ValueError(f"{grid.path} has {len(used)} columns, but the model takes {layout.n_inputs} inputs")
    if layout.input_names is not None:
        note(grid.path, "there is no header, so the columns are taken in the order of the training file")
    return inputs, chosen
