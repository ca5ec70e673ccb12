"""The columns of a table: whether it has a header, which column is the label, and which are the inputs."""

import csv
import io
import re
from collections import Counter
from dataclasses import replace
from itertools import compress, islice, zip_longest
from typing import NamedTuple

from ...common.text import note
from ...preprocessing.encoder import Encoder
from ...preprocessing.numbers import MISSING, as_quantity, is_number
from ...preprocessing.reading import find_names, listed, name_key, positional_names
from .grid import DELIMITERS, WHOLE_LINES, Grid
from .source import ReadOptions

_LABEL_NAMES = ("label", "labels", "class", "target", "y")
_NOT_NAMES = ("na", "n/a", "nan", "null", "none", "?", "-", "#n/a", "inf", "-inf")
_SEARCHED_ROWS = 20_000
_SURVEY_CELLS = ("Response", "Open-Ended Response")
_ORANGE_TYPES = ("continuous", "discrete", "string", "time", "c", "d", "s", "t")
_ORANGE_ROLES = {"class": "label", "meta": "ignore", "ignore": "ignore", "weight": "weight"}
_ORANGE_ROLES |= {word[0]: role for word, role in _ORANGE_ROLES.items()}
_JUDGED_COLUMNS = 200
_SAMPLE_CHARACTERS = 2**22


class Columns(NamedTuple):
    names: list[str]  # of all columns; without a header, "column 1" and so on
    header_rows: int
    inputs: list[int]
    label: int | None
    blank: list[int]  # no name and no content, as after a trailing delimiter
    weight: int | None = None
    absent: frozenset[str] = frozenset()  # of a model's columns
    options: dict[int, str] | None = None  # by column, those that the header itself gives

    @property
    def has_header(self) -> bool:
        return self.header_rows > 0

    def describe(self, column: int) -> str:
        is_named = self.has_header and column < len(self.names) and self.names[column]
        return f"column {column + 1}" + (f" ({self.names[column]})" if is_named else "")


def find_columns(grid: Grid, options: ReadOptions, encoder: Encoder | None) -> Columns:
    orange_rows, roles = (0, {}) if grid.is_exact or options.header is False else _orange_header(grid)
    has_header = bool(orange_rows) or (
        _has_header(grid, options, encoder) if options.header is None else options.header
    )
    header_rows = orange_rows or (count_header_rows(grid) if has_header and not grid.is_exact else int(has_header))
    for option in ("label", "weight") if encoder is None else ():
        if getattr(options, option) is None and option in roles.values():
            name = grid.sample[0].cells[next(column for column, role in roles.items() if role == option)]
            options = replace(options, **{option: name.strip()})  # type: ignore[arg-type]
    by_number = [f"column {column + 1}" for column in range(grid.width)]
    names = _header_names(grid, 1 if orange_rows else header_rows) if has_header else by_number
    blank = _blank_columns(grid, has_header, encoder)
    used = sorted(set(range(grid.width)) - set(blank))
    if not used:
        raise ValueError(f"{grid.source} has no columns")
    is_input = encoder is not None and by_number[used[0]] in (encoder.input_names or ())
    may_be_index = not (names[used[0]] or is_input or _numbered(options.label, used) == used[0])
    if may_be_index and _is_index(grid, used[0], header_rows):
        note(grid.source, f"skipped column {used.pop(0) + 1}, which has no name, as an index")
    if nameless := [column for column in used if not names[column]]:
        called = listed([by_number[column] for column in nameless])
        note(grid.source, f"where a name is empty, the column goes by its number: {called}")
        names = [by_number[column] if column in nameless else name for column, name in enumerate(names)]
    _require_distinct(grid, names)
    columns = Columns(names, header_rows, used, None, blank, options=roles)
    weight = None if options.weight is None else chosen_column(grid.source, columns, options.weight, "weight")
    if encoder is not None:
        return _as_in_training(grid, columns, options, encoder)._replace(weight=weight)
    unweighted = columns._replace(inputs=[column for column in used if column != weight])
    label = _training_label(grid, unweighted if options.label is None else columns, options.label)
    return columns._replace(inputs=[column for column in used if column != label], label=label, weight=weight)


def chosen_column(source: object, columns: Columns, wanted: str, option: str) -> int:
    """By its name, or its number from 1."""
    used = sorted([*columns.inputs, *([] if columns.label is None else [columns.label])])
    column = _named(columns, used, wanted)
    column = _numbered(wanted, used) if column is None else column
    if column is None:
        choices = f"one of {listed([columns.names[column] for column in used])} or " if columns.has_header else ""
        raise ValueError(
            f"{source} has no column {wanted!r}; give `{option}=` {choices}a number from 1 to {used[-1] + 1}"
        )
    return column


def _blank_columns(grid: Grid, has_header: bool, encoder: Encoder | None) -> list[int]:
    blank = [column for column in range(grid.width) if not any(grid.column(column))]
    if has_header or (encoder is not None and encoder.reading.file_columns is None):
        return blank
    # Without names, a column that is empty at first must keep its place.
    width, kept = grid.width, len(encoder.reading.file_columns or ()) if encoder else 0
    while blank and blank.pop() == width - 1 >= kept:
        width -= 1
    return list(range(width, grid.width))


def _has_header(grid: Grid, options: ReadOptions, encoder: Encoder | None) -> bool:
    first = grid.sample[0]
    cells = {column: cell.strip() for column, cell in enumerate(first.cells) if cell.strip()}
    present = list(cells.values())
    needed = [name for name in (encoder and encoder.input_names) or () if name not in options.unused]
    if needed and None not in find_names(needed, present):
        return True
    if options.label is not None and not is_number(options.label) and None not in find_names([options.label], present):
        return True
    if grid.delimiter == WHOLE_LINES:
        return False
    texts = {column: cell for column, cell in cells.items() if not is_number(cell) and cell.lower() not in _NOT_NAMES}
    numbers = [cell for column, cell in cells.items() if column not in texts]
    if len(numbers) > 2 and numbers == [str(index) for index in range(len(numbers))] and (texts or len(numbers) > 4):
        note(grid.source, f"took 0, 1, 2, ... in row {first.number} for a header; if it is data, give `header=False`")
        return True
    if not texts or len(first.cells) != grid.width:
        return len(texts) > len(numbers)
    judged = list(texts)[:_JUDGED_COLUMNS]
    over_numbers = [column for column in judged if grid.holds_numbers(column, 1)]
    if len(over_numbers) > max(len(numbers) * len(judged) / len(texts), len(judged) / 2):
        return True
    over_text = {column: texts[column] for column in judged if column not in over_numbers}
    recurring = _count_recurring(grid, over_text, encoder)
    if recurring and (numbers or len(over_numbers) + (len(over_text) - recurring) / 3 <= recurring):
        return False
    if not numbers or len(over_numbers) > len(numbers) or set(map(name_key, texts.values())) & set(_LABEL_NAMES):
        return True
    if not over_numbers and all(_is_mostly_distinct(grid, column) for column in over_text):
        return False  # names or free text, beside numbers
    column = (over_numbers or judged)[0]
    raise ValueError(
        f"{grid.source}, row {first.number}, column {column + 1}: {texts[column]!r} is text among numbers, so this row "
        "may be a header or data; fix the cell, or give `header=True` or `header=False`"
    )


def _count_recurring(grid: Grid, texts: dict[int, str], encoder: Encoder | None) -> int:
    """How many of these first cells are known values, or come again further down their column."""
    known = (
        {*encoder.classes, *(name for column in encoder.columns or () for name in column.categories)} if encoder else ()
    )
    found = {column for column, text in texts.items() if text in known}
    open_columns = {column: text for column, text in texts.items() if name_key(text) not in _LABEL_NAMES}
    for row in islice(grid.rows(), 1, max(50, _SEARCHED_ROWS * 10 // max(10, grid.width))):
        found |= {
            column for column, text in open_columns.items() if "".join(row.cells[column : column + 1]).strip() == text
        }
        if found >= open_columns.keys():
            break
    return len(found)


def _is_mostly_distinct(grid: Grid, column: int) -> bool:
    cells = [cell for cell in grid.column(column, 1) if cell not in MISSING]
    return len(cells) >= 8 and len(set(cells)) > 0.9 * len(cells)


def _header_names(grid: Grid, header_rows: int) -> list[str]:
    header = grid.sample[0]
    names = ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in map(str.strip, header.cells)]
    names[0] = names[0].removeprefix("# ")
    while len(names) > grid.width and not names[-1]:
        names.pop()
    if len(names) == grid.width - 1:
        # Either the data rows end in a delimiter, or R left out the name of its row labels.
        names = ["", *names] if any(grid.column(grid.width - 1)) else [*names, ""]
    if len(names) != grid.width:
        raise ValueError(f"{grid.source}, row {header.number}: {len(names)} names stand above {grid.width} columns")
    return with_subheadings(names, grid.sample[1].cells) if header_rows > 1 else names


def _require_distinct(grid: Grid, names: list[str]) -> None:
    for repeated, count in Counter(filter(None, names)).most_common(1):
        if count > 1:
            places = " and ".join(str(column + 1) for column, name in enumerate(names) if name == repeated)
            problem = f"columns {places} are both named {repeated!r}; rename one"
            raise ValueError(f"{grid.source}, row {grid.sample[0].number}: {problem}")


def _is_index(grid: Grid, column: int, header_rows: int) -> bool:
    cells = list(grid.column(column, header_rows))
    return len(set(cells)) > len(cells) / 2 and not any(is_number(cell) and not cell.isdecimal() for cell in cells)


def _numbered(label: str | None, used: list[int]) -> int | None:
    """The column that `label` gives by its number: from 1, or from -1 for the last."""
    if label is None or not re.fullmatch(r"-?[0-9]{1,9}", label):
        return None
    number = int(label)
    if -len(used) <= number < 0:
        return used[number]
    return number - 1 if number - 1 in used else None


def _named(columns: Columns, used: list[int], wanted: str) -> int | None:
    (place,) = find_names([wanted], [columns.names[column] for column in used])
    return None if place is None else used[place]


def _training_label(grid: Grid, columns: Columns, label: str | None) -> int:
    used = columns.inputs
    if len(used) < 2:
        raise ValueError(f"{grid.source} has one column; training needs a label and at least one input")
    _refuse_label_in_a_row(grid, columns, label)
    if label is not None:
        return chosen_column(grid.source, columns, label, "label")
    ends, by_key = (used[-1], used[0]), {name_key(columns.names[column]): column for column in reversed(used)}
    # In the middle of a table, y is more likely a coordinate.
    named = [by_key[name] for name in _LABEL_NAMES if name in by_key and (name != "y" or by_key[name] in ends)]
    textual = [column for column in ends if not any(map(is_number, list(grid.column(column, 1)) or ["0"]))]
    class_like = [column for column in textual if not _is_mostly_distinct(grid, column)]
    column = (named or class_like or [end for end in ends if end not in textual] or ends)[0]
    if not named or column != used[-1]:
        note(grid.source, f"took {columns.describe(column)} as the label; `label=` picks another")
    return column


def _refuse_label_in_a_row(grid: Grid, columns: Columns, label: str | None) -> None:
    names = _LABEL_NAMES[:-1] if label is None else [label]
    is_a_column = any(_named(columns, columns.inputs, name) is not None for name in names)
    if is_a_column or _numbered(label, columns.inputs) is not None:
        return
    if label is None and (grid.holds_numbers(0, 1) or not _is_mostly_distinct(grid, 0)):
        return
    if row := next((name for name in names if begins_a_row(grid, name)), None):
        raise ValueError(f"{grid.source} has no column {row!r}, but a row; `transpose=True` reads rows as columns")


def _as_in_training(grid: Grid, columns: Columns, options: ReadOptions, encoder: Encoder) -> Columns:
    """With the input columns in the model's order and under its names, and the label if the file has one."""
    used, reading, label = columns.inputs, encoder.reading, options.label
    chosen = _numbered(label, used)
    if label is not None and columns.has_header:
        chosen = chosen_column(grid.source, columns, label, "label")
    present = [columns.names[column] for column in used]
    is_by_name = columns.has_header and encoder.input_names is not None and not reading.headerless
    if not is_by_name and encoder.input_names is not None:
        if not reading.headerless:
            note(grid.source, "there is no header, so the columns are taken in the order of the training file")
        if chosen is None and (names := positional_names(reading, len(used))):
            present, is_by_name = names, True
    if is_by_name and encoder.input_names is not None:
        places = find_names(encoder.input_names, present)
        absent = [name for name, place in zip(encoder.input_names, places, strict=True) if place is None]
        if missing := [name for name in absent if name not in options.unused or absent == encoder.input_names]:
            raise ValueError(f"{grid.source} lacks the columns {listed(missing)}, which the model was trained on")
        (label_place,) = find_names([reading.label_column or reading.label_name or ""], present)
        if chosen is None and label_place is not None and label_place not in places:
            chosen = used[label_place]
        inputs, known = [used[place] for place in places if place is not None], set(reading.file_columns or ())
        taken = {*inputs, chosen}
        if extra := [
            name for name, column in zip(present, used, strict=True) if column not in taken and name not in known
        ]:
            note(grid.source, f"the model does not use the columns {listed(extra)}")
        return columns._replace(inputs=inputs, label=chosen, absent=frozenset(absent))
    expected = len(encoder.input_names) if encoder.input_names else encoder.n_inputs
    if chosen is None and len(used) == expected + 1:
        position = reading.label_position
        chosen = _training_label(grid, columns, None) if position is None else used[min(position, expected)]
    inputs = [column for column in used if column != chosen]
    if len(inputs) != expected:
        raise ValueError(f"{grid.source} has {len(used)} columns, but the model takes {expected} inputs")
    return columns._replace(inputs=inputs, label=chosen)


def _orange_header(grid: Grid) -> tuple[int, dict[int, str]]:
    """Orange puts a row of types below the names, and one of roles. Gives the rows in all, or 0, and what they say."""
    if len(grid.sample) < 3 or any(is_number(cell) for cell in grid.sample[0].filled[:1]):
        return 0, {}
    types, flags = ([cell.strip() for cell in row.cells] for row in grid.sample[1:3])
    known = [each in _ORANGE_TYPES for each in types]
    words = {word for each in flags for word in each.split() if "=" not in word}
    has_flags = grid.sample[2].number == grid.sample[1].number + 1
    are_types = any(known) and all(
        is_known or not each or " " in each for each, is_known in zip(types, known, strict=True)
    )
    is_clear = any(len(each) > 1 for each in compress(types, known)) or grid.holds_numbers(
        known.index(True) if any(known) else 0, 3
    )
    if not (are_types and is_clear) or (has_flags and not words <= _ORANGE_ROLES.keys()):
        return 0, {}
    roles = {column: "categorical" for column, each in enumerate(types) if each in ("d", "discrete") or " " in each}
    for column, each in enumerate(flags if has_flags else ()):
        for word in _ORANGE_ROLES.keys() & each.split():
            roles[column] = _ORANGE_ROLES[word]
    note(grid.source, "read the three header rows of an Orange table")
    return 2 + has_flags, roles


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
