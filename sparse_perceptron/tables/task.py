"""A named data set or a user's files, as a training and a test part. The work on frames is that of `preprocessing`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.text import note
from ..data import Batch
from ..preprocessing.columns import CellError, StrayWordsError, with_terms
from ..preprocessing.encoder import Encoder
from ..preprocessing.labels import is_matrix
from .formats.arrays import UPRIGHT
from .formats.named import read_named
from .formats.reader import read_file
from .formats.source import ReadOptions, RowError, Table, opened
from .suspicions import first_copies
from .targets import Outputs, is_measured, labelled_rows, outputs_of, targets_of

FOLDS = 5
_HELD_OUT = 0.2
_NEIGHBOURS = 50
_ENOUGH_ROWS = 5000


class Task(NamedTuple):
    train: Batch
    test: Batch
    encoder: Encoder
    table: Any = None  # the raw training rows, if they came as a table with hashed columns
    is_regression: bool = False


def named_task(name: str, data_dir: Path | None) -> Task:
    images = read_named(name, data_dir)
    train, test = Batch(*images.train), Batch(*images.test)
    encoder = Encoder(class_names=list(map(str, images.classes)), reading=UPRIGHT, n_inputs=train.x.shape[1])
    return Task(train, test, encoder)


def file_task(
    path: Path,
    test_path: Path | None,
    options: ReadOptions,
    encoder: Encoder | None = None,
    *,
    regress: bool | None = None,
    standardise: bool = False,
) -> Task:
    """With the `encoder` of an earlier run, the file is read as it was then. `standardise` is as for `fit_encoder`.

    Without `regress`, it is a regression if the labels surely measure something.
    """
    with opened(path) as source:
        data = read_file(source, options, encoder)
    outputs = Outputs(encoder.classes, bool(regress)) if encoder else new_outputs(source, data, regress)
    y = targets_of(source, data, outputs)
    train = rows = labelled_rows(source, y)
    if test_path is None:
        held = held_out(y[rows])
        if not held.any():
            raise ValueError(f"{source} has too few rows to hold some out; give a `test=` file")
        train, test = rows[~held], rows[held]
        share = f"{len(test):,} of its {len(rows):,} rows"
        note(source, f"no `test=` file, so a stratified {share} are held out for testing")
    encoder = encoder or encoder_of(source, data, outputs.names, y, train, standardise=standardise)
    x = inputs_of(source, data, encoder)
    return Task(
        train=Batch(some_rows(x, train), y[train], None if data.weights is None else data.weights[train]),
        test=Batch(x[test], y[test]) if test_path is None else labelled(test_path, options, encoder, outputs),
        encoder=encoder,
        table=data.x.iloc[train] if any(column.bits for column in encoder.columns or ()) else None,
        is_regression=outputs.is_regression,
    )


def new_outputs(source: object, data: Table, regress: bool | None, advice: str = "; is `label=` right?") -> Outputs:
    """For the online rules, which make classes of whatever could be classes."""
    if regress is False and hasattr(data.x, "columns") and is_measured(source, data, surely=True):
        raise ValueError(
            f"the label of {source} measures something, and this rule learns classes; use `rule='regression'`, "
            "or name the label's column with `categorical=` if it holds classes"
        )
    outputs = outputs_of(source, data, regress, surely=True, advice=advice)
    if outputs.is_regression and regress is None:
        note(source, "the label measures something, so this is a regression; `categorical=` would make it classes")
    return outputs


def labelled(path: Path, options: ReadOptions, encoder: Encoder, outputs: Outputs) -> Batch:
    """Of a file to test on. It need not have the column of weights."""
    with opened(path) as source:
        data = read_file(source, replace(options, weight=None), encoder)
    y = targets_of(source, data, outputs)
    rows = labelled_rows(source, y)
    return Batch(some_rows(inputs_of(source, data, encoder), rows), y[rows])


def encoder_of(
    source: object, data: Table, classes: list[str], y: np.ndarray, train: np.ndarray, **how: bool
) -> Encoder:
    """`how` goes to `fit_encoder`."""
    if not hasattr(data.x, "columns"):
        return Encoder(class_names=classes, reading=data.reading, n_inputs=data.x.shape[1])
    from .encoders import fit_encoder

    with _placed(source, data):
        encoder = fit_encoder(data.x, y, train, chosen=data.chosen, reading=data.reading, source=source, **how)
    return replace(encoder, class_names=classes)


def inputs_of(source: object, data: Table, encoder: Encoder) -> Any:
    """The rows as the model's inputs, but for the scaling that a model applies itself."""
    if not hasattr(data.x, "columns"):
        if encoder.columns is not None and len(encoder.columns) != encoder.n_inputs:
            raise ValueError(f"{source} holds bare numbers, but the model was trained on a table; give it one")
        return data.x
    from ..preprocessing.encoding import complete_numbers, encode_frame

    frame = data.x
    if encoder.input_names and frame.shape[1] < len(encoder.input_names):  # it lacks only some without a weight
        frame = frame.reindex(columns=encoder.input_names, fill_value=0 if encoder.columns is None else np.nan)
    with _placed(source, data):
        if encoder.columns is None:
            return complete_numbers(frame, data.reading.notation)
        return with_terms(encode_frame(frame, encoder.columns, data.reading.notation), encoder.terms)


def some_rows(x: Any, rows: np.ndarray) -> Any:
    return x if len(rows) == x.shape[0] else x[rows]


@contextmanager
def _placed(source: object, data: Table) -> Iterator[None]:
    """Gives a cell's fault its place in the file."""

    def place(fault: CellError) -> str:
        return f"row {data.line_of(fault.position)}, {data.places[fault.column]}: {fault.problem}"

    try:
        yield
    except CellError as error:
        raise RowError(source, data.line_of(error.position), error.problem, data.places[error.column]) from None
    except StrayWordsError as error:
        raise ValueError(f"{source}, {error.explained(place)}") from None


class TooFewRowsError(ValueError):
    pass


def held_out(y: np.ndarray) -> np.ndarray:
    """The same part for every seed. Each class stays in training, and is tested if it has two rows."""
    held = np.zeros(len(y), dtype=bool)
    for rows in shuffled_strata(y):
        held[rows[: min(len(rows) - 1, math.ceil(_HELD_OUT * len(rows) - 1e-9))]] = True
    return held


def shuffled_strata(y: np.ndarray, seed: int = 0) -> list[np.ndarray]:
    """The rows of each class. Floats are the values of a regression, whose strata are runs of neighbours."""
    order = np.random.RandomState(seed % 2**32).permutation(len(y))  # a generator whose stream never changes
    if is_matrix(y) and np.isin(y, (0, 1)).all():
        strata = np.where(y != 0, y.sum(0), np.inf).argmin(1)  # a row's rarest label
    elif y.dtype.kind == "f":
        ranks = np.argsort(np.argsort(y.reshape(len(y), -1)[:, 0], kind="stable"))
        strata = np.minimum(ranks // _NEIGHBOURS, max(0, len(y) // _NEIGHBOURS - 1))
    else:
        strata = y
    order = order[np.argsort(strata[order], kind="stable")]
    return np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)


def fold_numbers(x: Any, y: np.ndarray, seed: int = 0) -> np.ndarray:
    """From 1 to FOLDS for each row, and the same for its copies. The only row of a class gets 0, and always trains."""
    order = np.concatenate([rows for rows in shuffled_strata(y, seed) if len(rows) > 1] or [np.zeros(0, int)])
    if len(order) < FOLDS:
        raise TooFewRowsError("there are too few rows to choose `nonzeros=` on; give a number")
    folds, firsts = np.zeros(len(y), int), first_copies(x, y)
    folds[order] = 1 + np.arange(len(order)) % FOLDS
    if y.ndim == 1 and y.dtype.kind != "f":
        folds[np.bincount(y[np.unique(firsts)])[y] == 1] = 0
    return folds[firsts]


def folds_to_use(n_rows: int) -> range:
    """A small table is validated on more of its folds, up to all."""
    return range(1, 1 + min(FOLDS, math.ceil(_ENOUGH_ROWS * FOLDS / n_rows)))
