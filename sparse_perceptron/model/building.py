"""Makes models that take raw columns."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.arrays import SparseRows
from ..losses import Loss
from ..preprocessing.encoder import Encoder
from .files import ModelParts
from .linear import SparsePerceptron, from_parts

_MOST_SINGLE_OFFSET = 256  # beyond this, the part of a score that the bias cancels would drown the rest in float32
_MOST_SINGLE_DECADES = 20


def from_standardised(
    weights: Tensor,
    bias: Tensor,
    columns: Tensor,
    scaling: tuple[Tensor, Tensor],
    n_inputs: int,
    loss: Loss,
    *,
    target_scaling: tuple[Tensor, Tensor] | None = None,
    keeps_type: bool = False,
    has_zeros: bool = False,
) -> SparsePerceptron:
    """From weights [outputs, places] on standardised values, a model that takes the raw ones, on the same device.

    `columns` and their `scaling`, centres and scales, are [1 or outputs, places]. The model has the type of the
    scaling, or float32 where that will do, unless it `keeps_type`. With `has_zeros`, each bias is added up in order,
    so that zeros among the weights change no bit of it.
    """
    columns, order = columns.sort(1)
    centres, scales = (part.gather(1, order) for part in scaling)
    weights = weights.take_along_dim(order, 1) / scales
    offsets = weights * centres
    bias = bias - (pad(offsets, (1, 0)).cumsum(1)[:, -1] if has_zeros else offsets.sum(1))
    cancelled = offsets.abs().sum(1)
    if target_scaling is not None:
        centres, scales = target_scaling
        weights, bias = weights * scales[:, None], bias * scales + centres
        cancelled = cancelled + centres.abs() / scales
    is_live = weights != 0
    values = weights[is_live]
    decades = pad(values.abs().log10().abs(), (1, 0))
    is_single = not keeps_type and suits_single(*torch.stack([cancelled.max(), decades.max()]).tolist())
    dtype = torch.float32 if is_single else weights.dtype
    starts = pad(is_live.sum(1).cumsum(0), (1, 0))
    live = SparseRows(starts, columns.expand_as(weights)[is_live], values.to(dtype), (len(bias), n_inputs))
    return from_parts(ModelParts(live, bias.to(dtype), loss, Encoder(), input_scale=bias.new_ones(())))


def suits_single(offset: float, decades: float) -> bool:
    """Whether float32 will do. `offset` is the most that a bias cancels, and `decades` how far a weight is from 1."""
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
