"""Counter-based random numbers: every draw is a 32-bit hash of seed, perceptron, step and input.

No generator has a state, so results cannot depend on threads, chunks or neighbours in a sweep. The functions use
only integer operators, and their products stay below 2**63. The same code therefore runs on Python ints, int64
NumPy arrays, int64 tensors and inside Numba.
"""

from enum import IntEnum
from typing import Any

import numpy as np

WORD = 0xFFFFFFFF
# Multipliers of a low-bias 32-bit finaliser found by the hash-prospector project.
FIRST_MULTIPLIER = 0x21F0AAAD
SECOND_MULTIPLIER = 0x735A2D97
INPUT_STRIDE = 0x61C88647
CHANCE_BITS = 24
MAX_SEED = 2**63 - 1
_SHUFFLE_TURNS = 4
_HASHED_AT_ONCE = 2**16


class Purpose(IntEnum):
    """Separates the random sequences of one seed. Stored checkpoints depend on these values."""

    START = 1
    SIGNS = 2
    MASK = 3
    OWN_ORDER = 4
    SHARED_ORDER = 5
    GAP = 6
    SKIP = 7
    POCKET = 8
    FOLD = 9
    SKETCH = 10


def scramble(word: Any) -> Any:
    """Good in its high bits."""
    word = ((word ^ (word >> 16)) * FIRST_MULTIPLIER) & WORD
    return ((word ^ (word >> 15)) * SECOND_MULTIPLIER) & WORD


def mix(word: Any) -> Any:
    word = scramble(word)
    return word ^ (word >> 15)


def draw(key: Any, counter: Any) -> Any:
    """Word number `counter` (64 bits) of the sequence `key`."""
    # Adding the key again keeps two sequences from being shuffles of one another.
    return mix((mix((counter & WORD) ^ key) + (counter >> 32) + key) & WORD)


def input_chance(word: Any, inputs: Any) -> Any:
    """For each input index, a uniform integer below 2**CHANCE_BITS."""
    return scramble((word + inputs * INPUT_STRIDE) & WORD) >> (32 - CHANCE_BITS)


def below(word: Any, count: Any) -> Any:
    """Map a word to an index below `count`, through its high bits."""
    return (word * count) >> 32


def shuffled(key: int, place: int, count: int) -> int:
    """Entry `place` of a random order of 0 ... count - 1. For numbers only, not for arrays."""
    bits = 1
    while (1 << bits) < count:
        bits += 1
    mask = (1 << bits) - 1
    while True:  # each pass permutes all numbers of that many bits, and is repeated until it lands below `count`
        for turn in range(_SHUFFLE_TURNS):
            place = (((place + draw(key, turn)) & mask) * FIRST_MULTIPLIER) & mask
            place ^= place >> ((bits + 1) // 2)
        if place < count:
            return place


def sequence_key(seed: int, purpose: Purpose, perceptron: Any = 0) -> Any:
    return draw(draw(mix(int(purpose)), seed), perceptron)


def choose_inputs(seed: int, purpose: Purpose, n_inputs: int, count: int) -> np.ndarray:
    """A mask with exactly `count` inputs on: those with the lowest words, and among equals the first."""
    key, words = sequence_key(seed, purpose), np.empty(n_inputs, np.uint32)
    for first in range(0, n_inputs, _HASHED_AT_ONCE):
        inputs = np.arange(first, min(first + _HASHED_AT_ONCE, n_inputs), dtype=np.int64)
        words[inputs] = draw(key, inputs)
    last = np.partition(words, max(count - 1, 0))[max(count - 1, 0)]
    mask = words < last
    mask[np.flatnonzero(words == last)[: count - mask.sum()]] = True
    return mask
