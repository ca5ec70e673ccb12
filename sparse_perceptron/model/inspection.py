"""What a model's weights are called, and which of them matter most."""

from typing import Any

import numpy as np

from ..data.arrays import entry_rows
from ..preprocessing.columns import Column
from ..preprocessing.encoder import input_labels
from .linear import SparsePerceptron

_STRONGEST = 3
_SAMPLE_ROWS = 20_000


def named_words(model: SparsePerceptron, columns: tuple[Column, ...] | None, table: Any) -> tuple[Column, ...] | None:
    """`columns`, with the words behind the model's hashed inputs as far as they or `table` know them."""
    if columns is None or table is None or not any(column.bits for column in columns):
        return columns
    from ..preprocessing.encoding import with_words

    return with_words(columns, table, model.compact().columns.unique().tolist())


def strongest_inputs(model: SparsePerceptron, x: Any) -> list[dict[str, float]]:
    """For each output, by name. Raw columns have any units, so there a weight counts times the spread of its input."""
    live = model.compact().cpu()
    inputs, weights = live.columns.long().numpy(), live.values.double().numpy()
    strength = abs(weights)
    if model._loss.has_raw_units and model.input_cut is None and x is not None:
        used, slots = np.unique(inputs, return_inverse=True)
        strength = strength * (_spreads(x[:: max(1, x.shape[0] // _SAMPLE_ROWS)][:, used])[slots] + 1e-30)
    order = np.lexsort((-strength, entry_rows(live.starts, len(inputs)).numpy()))
    strongest = (entries[:_STRONGEST] for entries in np.split(order, live.starts[1:-1].numpy()))
    encoder = model.encoder
    return [
        dict(zip(input_labels(encoder, inputs[entries].tolist()), weights[entries].tolist(), strict=True))
        for entries in strongest
    ]


def _spreads(x: Any) -> np.ndarray:
    if isinstance(x, np.ndarray):
        return x.std(0)
    x = x.astype(np.float64)
    means, squares = (np.asarray(part.mean(0)).ravel() for part in (x, x.multiply(x)))
    return np.sqrt(np.maximum(squares - means**2, 0))
