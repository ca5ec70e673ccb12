"""The labels of a file as what a model learns: class indices, a 0/1 matrix, or values."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..common.text import note
from ..preprocessing.columns import CellError
from ..preprocessing.labels import NO_LABEL, class_indices, class_names, is_matrix
from .formats.source import RowError, Table


class Outputs(NamedTuple):
    names: list[str]  # of the classes, or of a regression's targets
    is_regression: bool = False


def outputs_of(source: object, data: Table, regress: bool | None, *, surely: bool, advice: str = "") -> Outputs:
    """Without `regress`, the labels decide, as in `measured_values`."""
    labels = _required_labels(source, data)
    if regress is None and data.label_option is not None:
        regress = data.label_option == "numeric"
    if regress is None:
        regress = is_measured(source, data, surely=surely)
    if not regress:
        return Outputs(
            class_names(
                source, labels, are_sets=data.reading.label_sets, are_declared=data.declares_labels, advice=advice
            )
        )
    if is_matrix(labels):
        return Outputs([f"y{column}" for column in range(labels.shape[1])], is_regression=True)
    return Outputs([data.reading.label_name or "y"], is_regression=True)


def is_measured(source: object, data: Table, *, surely: bool) -> bool:
    labels, reading = _required_labels(source, data), data.reading
    if reading.label_sets or data.label_option == "categorical" or _are_few(labels):
        return False
    from .kinds import measured_values

    with _placed(source, data):
        return measured_values(labels, reading.label_name, reading.notation, data.x, surely=surely) is not None


def targets_of(source: object, data: Table, outputs: Outputs, advice: str = "") -> np.ndarray:
    """With NO_LABEL or NaN where one is missing."""
    labels = _required_labels(source, data)
    with _placed(source, data):
        if not outputs.is_regression:
            return class_indices(labels, outputs.names, are_sets=data.reading.label_sets, advice=advice)
        from .kinds import target_values

        return target_values(labels, data.reading.notation, by_force=data.label_option == "numeric")


def are_labelled(y: np.ndarray) -> np.ndarray:
    is_missing = np.isnan(y) if y.dtype.kind == "f" else y == NO_LABEL
    return ~is_missing.any(1) if y.ndim == 2 else ~is_missing


def labelled_rows(source: object, y: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(are_labelled(y))
    if not len(rows):
        raise ValueError(f"{source} has no row with a label")
    if len(rows) < len(y):
        note(source, f"left out {len(y) - len(rows):,} of its {len(y):,} rows, whose label is missing")
    if y.dtype.kind == "f" and y.ndim == 1 and _ends_in_total(y[rows]):
        note(source, "left out the last row, whose label is the sum of all the others")
        return rows[:-1]
    return rows


def _ends_in_total(values: np.ndarray) -> bool:
    """As in a spreadsheet. That one row would outweigh the rest."""
    last = float(values[-1])
    return abs(last) > 3 * abs(values[:-1]).max(initial=0) > 0 and math.isclose(last, values[:-1].sum(), rel_tol=1e-4)


def _are_few(labels: np.ndarray) -> bool:
    """Two different ones are always classes, and telling so needs no pandas."""
    return not is_matrix(labels) and len(set(labels.ravel().tolist())) <= 2


def _required_labels(source: object, data: Table) -> np.ndarray:
    if data.labels is None:
        raise ValueError(f"{source} has no labels; give their column, array or IDX file with `label=`")
    return data.labels


@contextmanager
def _placed(source: object, data: Table) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        raise RowError(source, data.line_of(error.position), error.problem) from None
