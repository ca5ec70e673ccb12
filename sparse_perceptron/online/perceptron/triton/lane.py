"""What one program keeps in registers about its lane, and what the rules share, the hash of `sampling` among it."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ....common import sampling
from ..types import Keys, Limits

_SIGN_BIT = tl.constexpr(2**31)
_FIRST = tl.constexpr(sampling.FIRST_MULTIPLIER)
_SECOND = tl.constexpr(sampling.SECOND_MULTIPLIER)
_STRIDE = tl.constexpr(sampling.INPUT_STRIDE)
_CHANCE_SHIFT = tl.constexpr(32 - sampling.CHANCE_BITS)


class Lane(NamedTuple):
    index: Any
    run: Any
    own: Any  # its row in those limits that may differ between outputs
    inputs: Any  # 0, 1, ... up to a power of two
    exists: Any  # which of those are inputs
    n_inputs: Any
    gap: Any
    low: Any
    high: Any
    is_bounded: Any  # a constant: whether any run has a use for those two
    gap_key: Any
    weight_buffer: Any  # room in global memory, through which all warps see all weights


@triton.jit
def open_lane(
    index: tl.tensor,
    weight_buffer: tl.tensor,
    n_outputs: tl.tensor,
    limits: Limits,
    keys: Keys,
    n_inputs: tl.constexpr,
    block: tl.constexpr,
    is_bounded: tl.constexpr,
    is_wired: tl.constexpr,
) -> Lane:
    run, inputs = index // n_outputs, tl.arange(0, block)
    exists, limit = inputs < n_inputs, run * n_inputs + inputs
    gap, gap_key = tl.load(limits.gap + limit, exists, 0.0), tl.load(keys.gap + index).to(tl.uint32)
    own = index if is_wired else run
    bounds = own * n_inputs + inputs
    low, high = tl.load(limits.low + bounds, exists, 0.0), tl.load(limits.high + bounds, exists, 0.0)
    width = tl.full((), n_inputs, tl.int32)
    return Lane(index, run, own, inputs, exists, width, gap, low, high, is_bounded, gap_key, weight_buffer)


@triton.jit
def load_row(pointer: tl.tensor, lane: Lane) -> tl.tensor:
    return tl.load(pointer + lane.index * lane.n_inputs + lane.inputs, lane.exists, 0.0)


@triton.jit
def store_row(pointer: tl.tensor, lane: Lane, values: tl.tensor) -> None:
    tl.store(pointer + lane.index * lane.n_inputs + lane.inputs, values, lane.exists)


@triton.jit
def clip(values: tl.tensor, lane: Lane) -> tl.tensor:
    if lane.is_bounded:
        # A NaN passes, so that the trainer can notice an overflow.
        values = tl.minimum(tl.maximum(values, lane.low, tl.PropagateNan.ALL), lane.high, tl.PropagateNan.ALL)
    return values


@triton.jit
def times_sign(size: tl.tensor, values: tl.tensor) -> tl.tensor:
    """Zero has a sign here."""
    signs = values.to(tl.uint32, bitcast=True) & _SIGN_BIT
    return (size.to(tl.uint32, bitcast=True) ^ signs).to(tl.float32, bitcast=True)


@triton.jit
def mean_size(weight: tl.tensor, lane: Lane) -> tl.tensor:
    return tl.sum(tl.abs(weight)) / lane.n_inputs


@triton.jit
def scramble(word: tl.tensor) -> tl.tensor:
    word = (word ^ (word >> 16)) * _FIRST
    return (word ^ (word >> 15)) * _SECOND


@triton.jit
def mix(word: tl.tensor) -> tl.tensor:
    word = scramble(word)
    return word ^ (word >> 15)


@triton.jit
def draw(key: tl.tensor, counter: tl.tensor) -> tl.tensor:
    return mix(mix(counter.to(tl.uint32) ^ key) + (counter >> 32).to(tl.uint32) + key)


@triton.jit
def input_chance(word: tl.tensor, inputs: tl.tensor) -> tl.tensor:
    return (scramble(word + inputs.to(tl.uint32) * _STRIDE) >> _CHANCE_SHIFT).to(tl.int32)


@triton.jit
def below(word: tl.tensor, count: tl.tensor) -> tl.tensor:
    return tl.umulhi(word, count)
