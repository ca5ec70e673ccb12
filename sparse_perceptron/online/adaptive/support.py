"""Who is live: admitting challengers, and the contest of `rules.logistic.tidy`, on the lists alone."""

from typing import Any

import numpy as np
from numpy import float32

from ...common.jit import inlined
from ...common.jit.simd import prefetch
from ...common.sampling import WORD
from .definition import (
    CHALLENGER,
    CUT_FADING,
    INCUMBENCY,
    LIVE,
    MIN_PACE,
    MIN_WORK,
    RAMP_START,
    SILENT,
    SMALL_BUDGET,
    SPARE_CHALLENGERS,
    WORK_PER_WEIGHT,
    Budget,
    LogisticRates,
)
from .layout import CUT, LISTED, LIVE_COUNT, Arrays, keep

_AHEAD = 8


@inlined
def merit_of(hidden: Any, size: Any, limits: Budget) -> Any:
    """Of numbers or vectors. `size` is the root of 1 + squares."""
    return hidden * hidden * (size * size if limits.size <= SMALL_BUDGET else size)


@inlined
def admit(state: Arrays, limits: Budget, slot: int, output: int) -> None:
    clock, tallies = state.clock[0], state.tallies
    has_room = tallies[LIVE_COUNT, output] < clock.allowed
    _set_standing(state, limits, slot, output, LIVE if has_room else CHALLENGER)
    state.listed[tallies[LISTED, output], output] = slot
    tallies[LIVE_COUNT, output] += has_room
    tallies[LISTED, output] += 1
    clock.longest = max(clock.longest, tallies[LISTED, output])


@inlined
def is_contest_due(clock: Any) -> bool:
    is_crowded = clock.longest > 2 * clock.allowed + SPARE_CHALLENGERS
    return is_crowded or clock.work > WORK_PER_WEIGHT * clock.allowed + MIN_WORK


@inlined
def contest(
    state: Arrays, journal: Arrays, rates: LogisticRates, limits: Budget, pace: float, settling: bool, keys: np.ndarray
) -> None:
    """`keys` is room for the longest list."""
    clock = state.clock[0]
    to_go = 0.0 if settling or not rates.horizon else max(0.0, 1 - clock.done / rates.ramp)
    clock.allowed = min(clock.allowed, int(limits.size * RAMP_START ** (to_go * to_go)))
    clock.work = clock.longest = 0
    head_start = float32((1 + INCUMBENCY / max(pace, MIN_PACE)) ** 2)
    for output in range(state.listed.shape[1]):
        count = state.tallies[LISTED, output]
        with_merit = _rank(state, limits, output, head_start, keys)
        winners = min(with_merit, clock.allowed)
        if winners < count:
            _partition(keys, count, winners)
        if with_merit == clock.allowed:
            state.outputs[CUT, output] *= float32(CUT_FADING)
        else:
            state.outputs[CUT, output] = np.int32(keys[winners] >> 32).view(float32) if winners < count else 0
        for place in range(count):
            slot, standing = WORD - (keys[place] & WORD), LIVE if place < winners else SILENT
            state.listed[place, output] = slot
            if state.standing[slot * state.outputs.shape[1] + output] != standing:
                keep(state, journal, slot)
                _set_standing(state, limits, slot, output, standing)
        state.tallies[LISTED, output] = state.tallies[LIVE_COUNT, output] = winners
        clock.longest = max(clock.longest, winners)


@inlined
def _rank(state: Arrays, limits: Budget, output: int, head_start: float, keys: np.ndarray) -> int:
    """Keys that order by merit, and then by slot, so that no two tie. Returns how many have any merit."""
    width, count, with_merit = state.outputs.shape[1], state.tallies[LISTED, output], 0
    for place in range(count):
        coming = 2 * width * np.int64(state.listed[min(place + _AHEAD, count - 1), output]) + output
        prefetch(state.cells, coming, 1)
        prefetch(state.cells, coming + width, 1)
        slot, merit = np.int64(state.listed[place, output]), float32(0)
        for at in range(2 * width * slot + output, 2 * width * slot + (width if limits.is_shared else output + 1)):
            merit += merit_of(state.cells[at], np.sqrt(float32(1) + state.cells[at + width]), limits)
        if state.standing[width * slot + output] == LIVE:
            merit *= head_start
        keys[place] = np.int64(float32(merit).view(np.int32)) << 32 | (WORD - slot)
        with_merit += int(merit > 0)
    return with_merit


@inlined
def _set_standing(state: Arrays, limits: Budget, slot: int, output: int, standing: int) -> None:
    width = state.outputs.shape[1]
    for each in range(output, width if limits.is_shared else output + 1):
        state.standing[width * slot + each] = standing


@inlined
def _partition(keys: np.ndarray, count: int, rank: int) -> None:
    """Quickselect, largest first: afterwards `keys[rank]` is in its place. Numba's own would allocate."""
    low, high = 0, count - 1
    while low < high:
        pivot, left, right = keys[(low + high) // 2], low, high
        while left <= right:
            while keys[left] > pivot:
                left += 1
            while keys[right] < pivot:
                right -= 1
            if left <= right:
                keys[left], keys[right] = keys[right], keys[left]
                left, right = left + 1, right - 1
        if rank <= right:
            high = right
        elif rank >= left:
            low = left
        else:
            return
