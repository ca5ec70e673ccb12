"""A named data set or a user's files, as a training and a test part. The work on frames is that of `preprocessing`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.notes import note
from ..preprocessing.encoder import Encoder
from ..preprocessing.errors import CellError, StrayWordsError
from ..preprocessing.labels import NO_LABEL, class_indices, class_names, is_matrix, target_values
from ..preprocessing.splits import held_out
from .idx import UPRIGHT
from .named import read_named
from .reader import read_file
from .source import FileData, ReadOptions, RowError, opened


class Part(NamedTuple):
    x: Any
    y: np.ndarray


class Task(NamedTuple):
    train: Part
    test: Part
    encoder: Encoder
    weights: np.ndarray | None = None  # of the training rows
    table: Any = None  # the raw training rows, if they came as a table with hashed columns


def named_task(name: str, data_dir: Path | None) -> Task:
    images = read_named(name, data_dir)
    train, test = Part(*images.train), Part(*images.test)
    encoder = Encoder(class_names=list(map(str, images.classes)), reading=UPRIGHT, n_inputs=train.x.shape[1])
    return Task(train, test, encoder)


def file_task(
    path: Path,
    test_path: Path | None,
    options: ReadOptions,
    encoder: Encoder | None = None,
    *,
    standardise: bool = False,
) -> Task:
    """With the `encoder` of an earlier run, the file is read as it was then. `standardise` is as for `fit_encoder`."""
    with opened(path) as source:
        data = read_file(source, options, encoder)
    classes = encoder.classes if encoder else classes_of(source, data, "; is `label=` right?")
    y = labels_of(source, data, classes)
    train = rows = _labelled_rows(source, y)
    if test_path is None:
        held = held_out(y[rows])
        if not held.any():
            raise ValueError(f"{source} has too few rows to hold some out; give a `test=` file")
        train, test = rows[~held], rows[held]
        share = f"{len(test):,} of its {len(rows):,} rows"
        note(source, f"no `test=` file, so a stratified {share} are held out for testing")
    encoder = encoder or encoder_of(source, data, classes, y, train, standardise=standardise)
    x = inputs_of(source, data, encoder)
    unweighted = replace(options, weight=None)
    return Task(
        train=Part(_some(x, train), y[train]),
        test=Part(x[test], y[test]) if test_path is None else labelled(test_path, unweighted, encoder),
        encoder=encoder,
        weights=None if data.weights is None else data.weights[train],
        table=data.x.iloc[train] if any(column.bits for column in encoder.columns or ()) else None,
    )


def labelled(path: Path, options: ReadOptions, encoder: Encoder) -> Part:
    with opened(path) as source:
        data = read_file(source, options, encoder)
    y = labels_of(source, data, encoder.classes)
    rows = _labelled_rows(source, y)
    return Part(_some(inputs_of(source, data, encoder), rows), y[rows])


def measured(path: Path, options: ReadOptions, encoder: Encoder) -> Part:
    """As `labelled`, for targets that are numbers."""
    with opened(path) as source:
        data = read_file(source, options, encoder)
    try:
        y = target_values(_required_labels(source, data), data.reading.notation)
    except CellError as error:
        raise RowError(source, data.line_of(error.position), error.problem) from None
    rows = _labelled_rows(source, np.where(np.isnan(y).reshape(len(y), -1).any(1), NO_LABEL, 0))
    return Part(_some(inputs_of(source, data, encoder), rows), y[rows])


def classes_of(source: object, data: FileData, advice: str = "") -> list[str]:
    return class_names(source, _required_labels(source, data), are_sets=data.reading.label_sets, advice=advice)


def labels_of(source: object, data: FileData, classes: list[str], advice: str = "") -> np.ndarray:
    try:
        return class_indices(_required_labels(source, data), classes, are_sets=data.reading.label_sets, advice=advice)
    except CellError as error:
        raise RowError(source, data.line_of(error.position), error.problem) from None


def encoder_of(
    source: object, data: FileData, classes: list[str], y: np.ndarray, train: np.ndarray, **how: bool
) -> Encoder:
    """`how` goes to `fit_encoder`."""
    if not hasattr(data.x, "columns"):
        return Encoder(class_names=classes, reading=data.reading, n_inputs=data.x.shape[1])
    from ..preprocessing.fitting import fit_encoder

    with _placed(source, data):
        encoder = fit_encoder(data.x, y, train, chosen=data.chosen, reading=data.reading, source=source, **how)
    return replace(encoder, class_names=classes)


def inputs_of(source: object, data: FileData, encoder: Encoder) -> Any:
    """The rows as the model's inputs, but for the scaling that a model applies itself."""
    if not hasattr(data.x, "columns"):
        if encoder.columns is not None and len(encoder.columns) != encoder.n_inputs:
            raise ValueError(f"{source} holds bare numbers, but the model was trained on a table; give it one")
        return data.x
    from ..preprocessing.encoding import complete_numbers, encode_frame

    with _placed(source, data):
        if encoder.columns is None:
            return complete_numbers(data.x, data.reading.notation)
        return encode_frame(data.x, encoder.columns, data.reading.notation)


def _required_labels(source: object, data: FileData) -> np.ndarray:
    if data.labels is None:
        raise ValueError(f"{source} has no labels; give their column, array or IDX file with `label=`")
    return data.labels


def _labelled_rows(source: object, y: np.ndarray) -> np.ndarray:
    rows = np.arange(len(y)) if is_matrix(y) else np.flatnonzero(y != NO_LABEL)
    if not len(rows):
        raise ValueError(f"{source} has no row with a label")
    if len(rows) < len(y):
        note(source, f"left out {len(y) - len(rows):,} of its {len(y):,} rows, whose label is missing")
    return rows


def _some(x: Any, rows: np.ndarray) -> Any:
    return x if len(rows) == x.shape[0] else x[rows]


@contextmanager
def _placed(source: object, data: FileData) -> Iterator[None]:
    """Gives a cell's fault its place in the file."""

    def place(fault: CellError) -> str:
        return f"row {data.line_of(fault.position)}, {data.places[fault.column]}: {fault.problem}"

    try:
        yield
    except CellError as error:
        raise RowError(source, data.line_of(error.position), error.problem, data.places[error.column]) from None
    except StrayWordsError as error:
        raise ValueError(f"{source}, {error.explained(place)}") from None
