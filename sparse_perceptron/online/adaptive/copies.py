"""Finds the listed inputs that are copies, as `definition._without_copies` does, without trying all pairs."""

import math

import numpy as np
from numpy import float32

from ...common.jit import inlined
from ...common.sampling import WORD
from .definition import COPY_DISTANCE, COPY_MASS, COPY_SQUARES, LIVE, MASS, SKETCH_SIZE, Budget
from .layout import LISTED, Arrays, save_to_journal

_GONE = -1


@inlined
def merge_copies(state: Arrays, journal: Arrays, limits: Budget, output: int, keys: np.ndarray) -> None:
    """Copies agree in the size of their sketch's first value, so they are near one another once sorted by it."""
    count, width = 0, state.outputs.shape[1]
    for place in range(state.tallies[LISTED, output]):
        slot = np.int64(state.listed[place, output])
        if state.traces[slot, MASS] >= COPY_MASS:
            keys[count] = np.int64(float32(abs(state.traces[slot, 0])).view(np.int32)) << 32 | slot
            count += 1
    _sort(keys, count)
    for place in range(count):
        if keys[place] == _GONE:
            continue
        first = keys[place] & WORD
        length = math.sqrt(_product(state, first, first))
        for later in range(place + 1, count):
            if keys[later] == _GONE:
                continue
            second = keys[later] & WORD
            if abs(state.traces[second, 0]) - abs(state.traces[first, 0]) > COPY_DISTANCE * length:
                break
            sign = _sign_of_copy(state, first, second, output, length)
            if sign:
                ranks = state.status[width * first + output], state.status[width * second + output]
                first_stays = ranks[0] > ranks[1] or (ranks[0] == ranks[1] and first < second)
                original, copy = (first, second) if first_stays else (second, first)
                _hand_over(state, journal, limits, output, original, copy, sign)
                if not first_stays:
                    break
                keys[later] = _GONE


@inlined
def _sign_of_copy(state: Arrays, first: int, second: int, output: int, length: float) -> int:
    """0 if it is none."""
    width, product = state.outputs.shape[1], _product(state, first, second)
    if length**2 + _product(state, second, second) - 2 * abs(product) > (COPY_DISTANCE * length) ** 2:
        return 0
    squares = state.cells[(2 * first + 1) * width + output], state.cells[(2 * second + 1) * width + output]
    sign = 1 if product > 0 else -1
    have_one_sign = state.inputs[first].sign == sign * state.inputs[second].sign
    return sign if have_one_sign and abs(squares[0] - squares[1]) <= COPY_SQUARES * squares[1] else 0


@inlined
def _hand_over(
    state: Arrays, journal: Arrays, limits: Budget, output: int, original: int, copy: int, sign: int
) -> None:
    width = state.outputs.shape[1]
    save_to_journal(state, journal, original)
    save_to_journal(state, journal, copy)
    for each in range(output, width if limits.is_shared else output + 1):
        if state.status[width * copy + output] == LIVE:
            state.cells[2 * width * original + each] += sign * state.cells[2 * width * copy + each]
        state.cells[2 * width * copy + each] = 0


@inlined
def _product(state: Arrays, first: int, second: int) -> float:
    total = float32(0)
    for field in range(SKETCH_SIZE):
        total += state.traces[np.uint64(first), field] * state.traces[np.uint64(second), field]
    return np.float64(total)


@inlined
def _sort(keys: np.ndarray, count: int) -> None:
    """Shell's method. Numba's own sort would allocate."""
    gap = count
    while gap > 1:
        gap = gap * 5 // 12 | 1
        for place in range(gap, count):
            key, hole = keys[place], place
            while hole >= gap and keys[hole - gap] > key:
                keys[hole] = keys[hole - gap]
                hole -= gap
            keys[hole] = key
