"""Constraints spelled out for a given number of inputs and a seed."""

import math
from typing import NamedTuple

import numpy as np

from .constraints import Constraints, per_input_lengths
from .sampling import Purpose, choose_inputs


class InputLimits(NamedTuple):
    gap: np.ndarray
    positive: np.ndarray  # whether each weight may be above zero
    negative: np.ndarray
    quota: int  # the most weights that may be non-zero


def resolve(constraints: Constraints, n_inputs: int, seed: int) -> InputLimits:
    for name, length in per_input_lengths(constraints).items():
        if length != n_inputs:
            raise ValueError(f"{name} has {length} entries, but there are {n_inputs} inputs")
    signs = input_signs(constraints, n_inputs, seed)
    kept = _kept_inputs(constraints, n_inputs, seed)
    gap = np.broadcast_to(np.asarray(constraints.gap or 0.0), n_inputs)
    return InputLimits(gap, kept & (signs >= 0), kept & (signs <= 0), live_quota(constraints.sparsity, n_inputs))


def input_signs(constraints: Constraints, n_inputs: int, seed: int) -> np.ndarray:
    if constraints.inhibitory is not None:
        count = round(constraints.inhibitory * n_inputs)
        return np.where(choose_inputs(seed, Purpose.SIGNS, n_inputs, count), -1, 1)
    return np.broadcast_to(np.asarray(constraints.signs or 0), n_inputs)


def live_quota(sparsity: float | None, n_weights: int) -> int:
    # The slack keeps a product such as 0.07 * 100 = 7.000000000000001 from costing a weight.
    return n_weights - math.ceil((sparsity or 0.0) * n_weights * (1 - 1e-14))


def _kept_inputs(constraints: Constraints, n_inputs: int, seed: int) -> np.ndarray:
    if isinstance(constraints.keep, float):
        return choose_inputs(seed, Purpose.MASK, n_inputs, max(1, round(constraints.keep * n_inputs)))
    return np.broadcast_to(np.asarray(constraints.keep or True), n_inputs)
