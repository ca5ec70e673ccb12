"""The hash of `sampling`, in unsigned 32-bit arithmetic."""

import triton
import triton.language as tl

from ....common import sampling

_FIRST = tl.constexpr(sampling.FIRST_MULTIPLIER)
_SECOND = tl.constexpr(sampling.SECOND_MULTIPLIER)
_STRIDE = tl.constexpr(sampling.INPUT_STRIDE)
_CHANCE_SHIFT = tl.constexpr(32 - sampling.CHANCE_BITS)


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
