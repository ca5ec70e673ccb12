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


class Purpose(IntEnum):
    """Separates the random sequences of one seed. Stored checkpoints depend on these values."""

    START = 1
    SIGNS = 2
    MASK = 3
    OWN_ORDER = 4
    SHARED_ORDER = 5
    GAP = 6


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


def sequence_key(seed: int, purpose: Purpose, perceptron: Any = 0) -> Any:
    return draw(draw(mix(int(purpose)), seed), perceptron)


def choose_inputs(seed: int, purpose: Purpose, n_inputs: int, count: int) -> np.ndarray:
    """A mask with exactly `count` inputs on."""
    words = draw(sequence_key(seed, purpose), np.arange(n_inputs, dtype=np.int64))
    mask = np.zeros(n_inputs, dtype=bool)
    mask[np.argsort(words, kind="stable")[:count]] = True
    return mask
