"""What one program keeps in registers about its lane, and helpers that the rules share."""

from typing import Any, NamedTuple

import triton
import triton.language as tl


class Lane(NamedTuple):
    index: Any
    run: Any
    inputs: Any  # 0, 1, ... up to a power of two
    exists: Any  # which of those are inputs
    n_inputs: Any
    gap: Any
    low: Any
    high: Any


@triton.jit
def load_row(pointer: tl.tensor, lane: Lane) -> tl.tensor:
    return tl.load(pointer + lane.index * lane.n_inputs + lane.inputs, lane.exists, 0.0)


@triton.jit
def store_row(pointer: tl.tensor, lane: Lane, values: tl.tensor) -> None:
    tl.store(pointer + lane.index * lane.n_inputs + lane.inputs, values, lane.exists)


@triton.jit
def clip(values: tl.tensor, lane: Lane) -> tl.tensor:
    # Comparisons let a NaN through, so that the trainer can notice an overflow.
    return tl.where(values < lane.low, lane.low, tl.where(values > lane.high, lane.high, values))


@triton.jit
def times_sign(size: tl.tensor, values: tl.tensor) -> tl.tensor:
    return tl.where(values > 0, size, tl.where(values < 0, -size, 0.0))


@triton.jit
def mean_size(weight: tl.tensor, lane: Lane) -> tl.tensor:
    return tl.sum(tl.abs(weight)) / lane.n_inputs
