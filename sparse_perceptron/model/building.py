"""Makes models that take raw columns."""

import numpy as np
import torch

from ..data.arrays import SparseRows
from ..losses import Loss
from ..preprocessing.encoder import Encoder
from .files import ModelParts
from .linear import SparsePerceptron, from_parts

_MOST_SINGLE_OFFSET = 256  # beyond this, the part of a score that the bias cancels would drown the rest in float32
_MOST_SINGLE_DECADES = 20


def from_standardised(
    weights: np.ndarray,
    bias: np.ndarray,
    columns: np.ndarray,
    *,
    centres: np.ndarray,
    scales: np.ndarray,
    n_inputs: int,
    loss: Loss,
    encoder: Encoder,
    target_scaling: tuple[np.ndarray, np.ndarray] | None = None,
) -> SparsePerceptron:
    """From weights [some columns, outputs] on standardised values, a model that takes the raw ones.

    A regression has the centres and scales of its targets too, and is always float64.
    """
    if target_scaling is not None:
        weights, bias = weights * target_scaling[1], bias * target_scaling[1] + target_scaling[0]
    order = np.argsort(columns)
    outputs, places = np.nonzero(weights[order].T)
    places, n_outputs = order[places], len(bias)
    values = weights[places, outputs] / scales[places]
    offsets = values * centres[places]
    largest_offset = np.bincount(outputs, abs(offsets), n_outputs).max()
    decades = abs(np.log10(scales[places])).max(initial=0)
    dtype = torch.float32 if target_scaling is None and suits_single(largest_offset, decades) else torch.float64
    live = SparseRows(
        starts=torch.from_numpy(np.searchsorted(outputs, np.arange(n_outputs + 1))),
        columns=torch.from_numpy(columns[places]),
        values=torch.from_numpy(values).to(dtype),
        shape=(n_outputs, n_inputs),
    )
    intercepts = torch.from_numpy(bias - np.bincount(outputs, offsets, n_outputs)).to(dtype)
    return from_parts(
        ModelParts(live, intercepts, loss, encoder, input_scale=intercepts.new_ones((), dtype=torch.float32))
    )


def suits_single(offset: float, decades: float) -> bool:
    """Whether float32 will do. `offset` is the most that a bias cancels, and `decades` how far a scale is from 1."""
    return offset <= _MOST_SINGLE_OFFSET and decades < _MOST_SINGLE_DECADES


def widened(model: SparsePerceptron, columns: np.ndarray, n_inputs: int) -> SparsePerceptron:
    """For `n_inputs` inputs, of which its own are the rising `columns`."""
    parts = model._parts()
    places = torch.from_numpy(columns).to(parts.bias.device)[parts.live.columns.long()]
    live = parts.live._replace(columns=places, shape=(model.n_outputs, n_inputs))
    return from_parts(parts._replace(live=live)).to(parts.bias.device)


def narrowed(model: SparsePerceptron, first: int, end: int) -> SparsePerceptron:
    """With only the inputs from `first` up to `end`, which must hold all its weights."""
    parts = model._parts()
    live = parts.live._replace(columns=parts.live.columns - first, shape=(model.n_outputs, end - first))
    return from_parts(parts._replace(live=live))
