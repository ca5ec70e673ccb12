"""The live weights of a model as a CSR matrix, and all else that a file holds of it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..common.options import MAX_WEIGHTS
from ..data.arrays import SparseRows
from ..losses import Loss
from ..preprocessing.encoder import Encoder

_MOST_DENSE_RAW_WEIGHTS = 2**20


class ModelParts(NamedTuple):
    live: SparseRows  # [outputs, inputs]
    bias: Tensor  # its type is the model's
    loss: Loss
    encoder: Encoder
    input_scale: Tensor

    @property
    def is_too_wide_for_dense(self) -> bool:
        """The perceptron rules hold a dense matrix anyway."""
        n_outputs, n_inputs = self.live.shape
        return n_outputs * n_inputs > (_MOST_DENSE_RAW_WEIGHTS if self.loss.has_raw_units else MAX_WEIGHTS)


def live_entries(weight: Tensor) -> SparseRows:
    live = weight != 0
    return SparseRows(
        starts=nn.functional.pad(live.sum(1).cumsum(0), (1, 0)),
        columns=live.nonzero()[:, 1].to(column_type(weight.shape[1])),
        values=weight[live],
        shape=(weight.shape[0], weight.shape[1]),
    )


def column_type(n_inputs: int) -> torch.dtype:
    return torch.int16 if n_inputs <= 2**15 else torch.int32
