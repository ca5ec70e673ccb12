"""Makes a model from its live weights, without a dense matrix where that would be large."""

import numpy as np
import torch
from torch import Tensor

from ..data.arrays import SparseRows, expanded
from .compact import CompactPerceptron
from .dense import SparsePerceptron, column_type

MOST_DENSE_WEIGHTS = 2**20  # of a logistic model
_MOST_SINGLE_OFFSET = 256  # beyond this, the part of a score that the bias cancels would drown the rest in float32
_MOST_SINGLE_DECADES = 20


def from_live_weights(live: SparseRows, bias: Tensor, *, compact: bool) -> SparsePerceptron:
    """`live` is [outputs, inputs]. The model takes the type of `bias`."""
    n_outputs, n_inputs = live.shape
    model: SparsePerceptron
    if compact:
        model = CompactPerceptron.__new__(CompactPerceptron)
        SparsePerceptron.__init__(model, n_inputs, n_outputs)
        model.starts, model.columns, model.values = live.starts, live.columns.to(column_type(n_inputs)), live.values
    else:
        model = SparsePerceptron(n_inputs, n_outputs)
        model.weight.data = expanded(live.starts, live.columns, live.values, n_inputs)
    model.bias.data = bias
    return model.to(bias.dtype)


def logistic_model(
    weights: np.ndarray, bias: np.ndarray, columns: np.ndarray, centres: np.ndarray, scales: np.ndarray, n_inputs: int
) -> SparsePerceptron:
    """From weights [some columns, outputs] on standardised values, a model that takes the raw ones."""
    order = np.argsort(columns)
    outputs, places = np.nonzero(weights[order].T)
    places, n_outputs = order[places], len(bias)
    values = weights[places, outputs] / scales[places]
    offsets = values * centres[places]
    has_small_offsets = np.bincount(outputs, abs(offsets), n_outputs).max() <= _MOST_SINGLE_OFFSET
    has_usual_scales = (abs(np.log10(scales[places])) < _MOST_SINGLE_DECADES).all()
    dtype = torch.float32 if has_small_offsets and has_usual_scales else torch.float64
    live = SparseRows(
        starts=torch.from_numpy(np.searchsorted(outputs, np.arange(n_outputs + 1))),
        columns=torch.from_numpy(columns[places]),
        values=torch.from_numpy(values).to(dtype),
        shape=(n_outputs, n_inputs),
    )
    intercepts = torch.from_numpy(bias - np.bincount(outputs, offsets, n_outputs)).to(dtype)
    model = from_live_weights(live, intercepts, compact=n_inputs * n_outputs > MOST_DENSE_WEIGHTS)
    model.logistic = True
    return model


def narrowed(model: SparsePerceptron, first: int, end: int) -> SparsePerceptron:
    """A logistic model with only the inputs from `first` up to `end`, which must hold all its weights."""
    live, n_inputs = model._live_weights(), end - first
    live = live._replace(columns=live.columns - first, shape=(model.n_outputs, n_inputs))
    narrow = from_live_weights(live, model.bias.data, compact=n_inputs * model.n_outputs > MOST_DENSE_WEIGHTS)
    narrow.encoder, narrow.multilabel, narrow.logistic = model.encoder, model.multilabel, True
    return narrow.to(model.bias.device)
