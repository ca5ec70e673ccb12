"""Finds an encoder's cut or standardisation, and applies it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.arrays import Inputs, cast, checked_rows, dense_blocks, device_of, given_rows, narrowed
from .encoder import Encoder, align_columns, rescales

_BLOCK_VALUES = 2**19


def with_scaling(encoder: Encoder, x: Inputs, *, binarize: bool, standardise: bool) -> Encoder:
    """For inputs like `x`. Only the numbers of a table are ever standardised."""
    if binarize:
        if not isinstance(x, np.ndarray):
            raise ValueError("`binarize=True` needs dense numbers; drop it for a sparse file, categories or text")
        return replace(encoder, input_cut=torch.tensor(float(x.max()) / 2, device="cpu"))
    if standardise and encoder.reading.standardize and isinstance(x, np.ndarray):
        x = np.ascontiguousarray(x)  # the order of summation follows the layout
        deviations = np.where(np.ptp(x, axis=0) > 0, x.std(0), 1.0)
        return replace(encoder, input_mean=torch.from_numpy(x.mean(0)), input_std=torch.from_numpy(deviations))
    return encoder


def encode(encoder: Encoder, x: Inputs, n_inputs: int) -> Inputs:
    """x as the weights see it, but for `input_scale`, on the device where it lies."""
    x = align_columns(encoder, x)
    if not rescales(encoder):
        return x
    # A cut would hide a NaN, which otherwise reaches the check of the batch. On a GPU that saves a read.
    device, keep_double = device_of(x), encoder.input_mean is not None and device_of(x).type != "mps"
    check = checked_rows if device.type == "cpu" or encoder.input_cut is not None else given_rows
    blocks = dense_blocks(
        narrowed(check(x, n_inputs), device, keep_double=keep_double), max(1, _BLOCK_VALUES // n_inputs)
    )
    cut, mean, std = (
        None if part is None else cast(part, device, torch.float32 if device.type == "mps" else part.dtype)
        for part in (encoder.input_cut, encoder.input_mean, encoder.input_std)
    )
    return torch.cat([rescaled(block, cut, mean, std, torch.float32) for block in blocks])


def rescaled(x: Tensor, cut: Tensor | None, mean: Tensor | None, std: Tensor | None, dtype: torch.dtype) -> Tensor:
    if cut is not None:
        x = (x > cut).to(torch.uint8)
    if mean is not None and std is not None:
        x = ((x - mean) / std).to(dtype)
    return x
