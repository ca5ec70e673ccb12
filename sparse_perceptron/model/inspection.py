"""What a model's weights are called, and which of them matter most."""

from typing import Any

import numpy as np

from ..data.arrays import as_tensor, entry_rows
from ..preprocessing.columns import Column, indicator_mask
from ..preprocessing.encoder import Encoder, input_labels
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


def usual_values(model: SparsePerceptron, x: Any, encoder: Encoder) -> dict[str, list[float]]:
    """The mean and the deviation of each number that has a weight, by which `summary` ranks and rounds."""
    used = model._used_inputs()
    if encoder.columns is not None:
        is_indicator = np.append(indicator_mask(encoder.columns), np.zeros(len(encoder.terms), bool))
        used = [each for each in used if not is_indicator[each]]
    elif hasattr(x, "tocsr"):
        used = []
    sample = x[:: max(1, x.shape[0] // _SAMPLE_ROWS)][:, used]
    values = sample.toarray() if hasattr(sample, "toarray") else as_tensor("x", sample).cpu().double().numpy()
    return {
        str(each): [float(f"{own.mean():.3g}"), float(f"{own.std():.3g}")]
        for each, own in zip(used, values.T, strict=True)
    }


def _spreads(x: Any) -> np.ndarray:
    if isinstance(x, np.ndarray):
        return x.std(0)
    x = x.astype(np.float64)
    means, squares = (np.asarray(part.mean(0)).ravel() for part in (x, x.multiply(x)))
    return np.sqrt(np.maximum(squares - means**2, 0))
