"""What stands between raw columns and a model's weights: their names and their scaling."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .arrays import Inputs, Rows, as_rows, dense_block

_BLOCK_VALUES = 2**19


@dataclass(frozen=True, kw_only=True, eq=False)
class Encoder:
    """Turns raw columns into a model's inputs. A trainer applies it, and passes it on to its models.

    Attributes:
        input_names, class_names: lists of text.
        input_cut: a scalar tensor; x is first replaced by x > input_cut.
        input_mean, input_std: one value for each input; x is standardised with them.
        reading: how the training file was read, so that later files are read alike.
    """

    input_names: list[str] | None = None
    class_names: list[str] | None = None
    input_cut: Tensor | None = None
    input_mean: Tensor | None = None
    input_std: Tensor | None = None
    reading: dict[str, Any] = field(default_factory=dict)


def rescales(encoder: Encoder) -> bool:
    return encoder.input_cut is not None or encoder.input_mean is not None


def encode(encoder: Encoder, x: Inputs, n_inputs: int) -> Inputs:
    """x as the weights see it, but for `input_scale`."""
    if not rescales(encoder):
        return x
    rows, _ = as_rows(x, n_inputs, torch.device("cpu"), keep_double=encoder.input_mean is not None)
    blocks = dense_blocks(rows, max(1, _BLOCK_VALUES // n_inputs))
    scaling = encoder.input_cut, encoder.input_mean, encoder.input_std
    return torch.cat([rescaled(block, *scaling, torch.float32) for block in blocks])


def rescaled(x: Tensor, cut: Tensor | None, mean: Tensor | None, std: Tensor | None, dtype: torch.dtype) -> Tensor:
    if cut is not None:
        x = (x > cut).to(torch.uint8)
    if mean is not None and std is not None:
        x = ((x - mean) / std).to(dtype)
    return x


def dense_blocks(rows: Rows, size: int) -> Iterator[Tensor]:
    return (dense_block(rows, top, size) for top in range(0, rows.shape[0], size))
