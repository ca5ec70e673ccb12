"""A named data set or a user's files, as the training and test parts that the command line works on."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..preprocessing.labels import NO_LABEL, class_indices, class_names, is_matrix
from .idx import UPRIGHT
from .named import read_named
from .reader import read_file
from .source import FileData, Layout, ReadOptions, RowError, note, opened

_HELD_OUT = 0.2
_NAMED_STRAYS = 10


class Part(NamedTuple):
    x: Any
    y: np.ndarray


class Task(NamedTuple):
    train: Part
    test: Part
    layout: Layout
    weights: np.ndarray | None = None  # of the training rows
    table: Any = None  # the raw training rows, if they came as a table

    @property
    def is_raw(self) -> bool:
        """Whether it is a table with categories, text or missing values."""
        return bool(self.layout.reading.get("raw"))


def named_task(name: str, data_dir: Path | None) -> Task:
    images = read_named(name, data_dir)
    layout = Layout(images.train[0].shape[1], None, list(map(str, images.classes)), UPRIGHT)
    return Task(Part(*images.train), Part(*images.test), layout)


def file_task(
    path: Path, test_path: Path | None, options: ReadOptions, layout: Layout | None = None, *, standardise: bool = False
) -> Task:
    """With the `layout` of an earlier run, the file is read as it was then.

    `standardise` is for numbers that stand beside categories or text. A model standardises any other table itself.
    """
    with opened(path) as source:
        data = read_file(source, options, layout)
    classes = layout.classes if layout else class_names(source, data, "; is --label right?")
    y = class_indices(source, data, classes)
    train = rows = _labelled_rows(source, y)
    if test_path is None:
        held = held_out(y[rows])
        if not held.any():
            raise ValueError(f"{source} has too few rows to hold some out; give a --test file")
        train, test = rows[~held], rows[held]
        note(
            source, f"no --test file, so a stratified {len(test):,} of its {len(rows):,} rows are held out for testing"
        )
    if layout is None:
        layout = fitted_layout(source, data, classes, train, y)
        if standardise and layout.columns and any(column.kind != "number" for column in layout.columns):
            from ..preprocessing.encoding import Notation
            from ..preprocessing.fitting import standardising

            columns = standardising(list(layout.columns), data.x.iloc[train], Notation.of(data.reading))
            layout = replace(layout, columns=tuple(columns))
    x = inputs_of(source, data, layout)
    return Task(
        train=Part(_some(x, train), y[train]),
        test=Part(x[test], y[test])
        if test_path is None
        else labelled(test_path, replace(options, weight=None), layout),
        layout=layout,
        weights=None if data.weights is None else data.weights[train],
        table=data.x.iloc[train] if any(column.bits for column in layout.columns or ()) else None,
    )


def labelled(path: Path, options: ReadOptions, layout: Layout) -> Part:
    with opened(path) as source:
        data = read_file(source, options, layout)
    y = class_indices(source, data, layout.classes)
    rows = _labelled_rows(source, y)
    return Part(_some(inputs_of(source, data, layout), rows), y[rows])


def fitted_layout(
    source: object, data: FileData, classes: list[str], train: np.ndarray, y: np.ndarray, *, stream: bool = False
) -> Layout:
    """From the rows `train` alone."""
    if not hasattr(data.x, "columns"):
        return Layout(data.x.shape[1], None, classes, data.reading)
    from ..preprocessing import fitting, kinds
    from ..preprocessing.encoding import Notation

    found = kinds.find_kinds(data.x, data.chosen, has_header=not data.reading["headerless"])
    if found.strays:
        raise ValueError(_about_strays(source, data, found.strays))
    by_name, frame = found.by_name, data.x if len(train) == len(y) else data.x.iloc[train]
    if not set(by_name.values()) & set(kinds.USED):  # better a doubtful column than none
        again = {name: "use" for name, kind in by_name.items() if kind == "id"} | data.chosen
        by_name = kinds.find_kinds(data.x, again, has_header=False).by_name
    with _placed(source, data, train):
        columns, by_name = fitting.fit_columns(
            frame,
            by_name,
            {name for name, flag in data.chosen.items() if flag != "declared"},
            Notation.of(data.reading),
            stream=stream,
        )
    if not columns:
        raise ValueError(f"{source} has no column to learn from: {fitting.summary(by_name, columns, stream=stream)}")
    note(source, fitting.summary(by_name, columns, stream=stream))
    if not stream and (names := fitting.giveaways(frame, columns, y[train])):
        note(
            source,
            f"the label can be read off {', '.join(map(repr, names))}; if that is a leak, --ignore leaves it out",
        )
    names, n_inputs = [column.name for column in columns], sum(column.width for column in columns)
    has_holes = "empty" in by_name.values() or (not found.has_words and _has_holes(source, data, names))
    reading = {**data.reading, "raw": found.has_words or has_holes}
    return Layout(n_inputs, names, classes, reading, tuple(columns))


def inputs_of(source: object, data: FileData, layout: Layout) -> Any:
    """The rows as the model's inputs, but for the scaling that a model applies itself."""
    if not hasattr(data.x, "columns"):
        if layout.columns is not None and len(layout.columns) != layout.n_inputs:
            raise ValueError(f"{source} holds bare numbers, but the model was trained on a table; give it one")
        return data.x
    from ..preprocessing.cells import CellError
    from ..preprocessing.encoding import Notation, encode_frame, number_matrix

    with _placed(source, data, np.arange(len(data.x))):
        if layout.columns is not None:
            return encode_frame(data.x, layout.columns, Notation.of(data.reading))
        values = number_matrix(data.x, list(data.x.columns), Notation.of(data.reading))
        if np.isnan(values).any():
            row, column = np.argwhere(np.isnan(values))[0]
            problem = "the cell is empty or says so, and this model was not trained to fill it in"
            raise CellError(data.x.columns[column], int(row), problem)
    return values


def held_out(y: np.ndarray) -> np.ndarray:
    """The same part for every seed. Each class stays in training, and is tested if it has two rows."""
    held = np.zeros(len(y), dtype=bool)
    for rows in shuffled_strata(y):
        held[rows[: min(len(rows) - 1, math.ceil(_HELD_OUT * len(rows) - 1e-9))]] = True
    return held


def shuffled_strata(y: np.ndarray) -> list[np.ndarray]:
    strata = np.where(y != 0, y.sum(0), np.inf).argmin(1) if is_matrix(y) else y  # a row's rarest label
    order = np.random.RandomState(0).permutation(len(y))  # this generator's stream is frozen across releases
    order = order[np.argsort(strata[order], kind="stable")]
    return np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)


def _labelled_rows(source: object, y: np.ndarray) -> np.ndarray:
    rows = np.arange(len(y)) if is_matrix(y) else np.flatnonzero(y != NO_LABEL)
    if not len(rows):
        raise ValueError(f"{source} has no row with a label")
    if len(rows) < len(y):
        note(source, f"left out {len(y) - len(rows):,} of its {len(y):,} rows, whose label is missing")
    return rows


def _has_holes(source: object, data: FileData, names: list[str]) -> bool:
    from ..preprocessing.encoding import Notation, number_matrix

    with _placed(source, data, np.arange(len(data.x))):
        return bool(np.isnan(number_matrix(data.x, names, Notation.of(data.reading))).any())


def _some(x: Any, rows: np.ndarray) -> Any:
    return x if len(rows) == x.shape[0] else x[rows]


@contextmanager
def _placed(source: object, data: FileData, rows: np.ndarray) -> Iterator[None]:
    """Gives a cell's fault its place in the file."""
    from ..preprocessing.cells import CellError

    try:
        yield
    except CellError as error:
        line = data.line_of(int(rows[error.position]))
        raise RowError(source, line, error.problem, data.places[error.column]) from None


def _about_strays(source: object, data: FileData, strays: list[Any]) -> str:
    shown = strays[:_NAMED_STRAYS]
    faults = [f"row {data.line_of(each.position)}, {data.places[each.column]}: {each.problem}" for each in shown]
    more = f"; and {len(strays) - len(shown)} more columns" if len(strays) > len(shown) else ""
    return (
        f"{source}, {'; '.join(faults)}{more}. The rest there are numbers, so fix such cells, or empty them if the "
        "value is missing; or else name the column with --categorical or --ignore"
    )
