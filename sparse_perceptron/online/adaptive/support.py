"""Who is live: admitting candidates, and the reselection of `definition.project`, on the lists alone."""

import math
from typing import Any

import numpy as np
from numpy import float32

from ...common.jit import inlined
from ...common.jit.simd import prefetch
from ...common.sampling import WORD
from . import definition
from .definition import AdaptiveRates, Budget, looks_for_copies
from .layout import BIAS, ENTRY_THRESHOLD, LISTED, LIVE_COUNT, Arrays, save_to_journal
from .traces import fading, is_rare, mean_score

_AHEAD = 8
_looks_for_copies = inlined(looks_for_copies)
_GONE = -1


@inlined
def saliency_of(hidden: Any, size: Any, limits: Budget) -> Any:
    """Of numbers or vectors. `size` is the root of 1 + squares."""
    return hidden * hidden * (size * size if limits.size <= definition.SMALL_BUDGET else size)


@inlined
def admit(state: Arrays, limits: Budget, slot: int, output: int) -> None:
    clock, tallies = state.clock[0], state.tallies
    has_room = tallies[LIVE_COUNT, output] < clock.allowed
    _set_status(state, limits, slot, output, definition.LIVE if has_room else definition.CANDIDATE)
    state.listed[tallies[LISTED, output], output] = slot
    tallies[LIVE_COUNT, output] += has_room
    tallies[LISTED, output] += 1
    clock.longest = max(clock.longest, tallies[LISTED, output])


@inlined
def is_reselection_due(clock: Any) -> bool:
    is_crowded = clock.longest > 2 * clock.allowed + definition.SPARE_CANDIDATES
    return is_crowded or clock.work > definition.WORK_PER_WEIGHT * clock.allowed + definition.MIN_WORK


@inlined
def reselect_support(
    state: Arrays,
    journal: Arrays,
    rates: AdaptiveRates,
    limits: Budget,
    rate_factor: float,
    settling: bool,
    keys: np.ndarray,
) -> None:
    """`keys` is room for the longest list."""
    clock = state.clock[0]
    to_go = 0.0 if settling or not rates.horizon else max(0.0, 1 - clock.done / rates.ramp)
    clock.allowed = min(clock.allowed, int(limits.size * definition.RAMP_START ** (to_go * to_go)))
    clock.work = clock.longest = 0
    clock.reselections += 1
    merges_copies = not settling and _looks_for_copies(clock.reselections, limits.size)
    live_bonus = float32((1 + definition.HYSTERESIS / max(rate_factor, definition.MIN_RATE_FACTOR)) ** 2)
    for output in range(state.listed.shape[1]):
        count = state.tallies[LISTED, output]
        if merges_copies and count > clock.allowed:
            merge_copies(state, journal, limits, output, keys)
        mean_before = mean_score(state, state.listed[:count, 0], False) if is_rare(clock, rates) else 0.0
        n_salient = _rank(state, limits, output, live_bonus, keys)
        n_kept = min(n_salient, clock.allowed)
        if n_kept < count:
            partition(keys, count, n_kept)
        if n_salient == clock.allowed:
            state.outputs[ENTRY_THRESHOLD, output] *= float32(definition.THRESHOLD_DECAY)
        else:
            state.outputs[ENTRY_THRESHOLD, output] = np.int32(keys[n_kept] >> 32).view(float32) if n_kept < count else 0
        for place in range(count):
            slot, status = WORD - (keys[place] & WORD), definition.LIVE if place < n_kept else definition.SILENT
            state.listed[place, output] = slot
            if state.status[slot * state.outputs.shape[1] + output] != status:
                save_to_journal(state, journal, slot)
                _set_status(state, limits, slot, output, status)
        if is_rare(clock, rates):
            state.outputs[BIAS, 0] -= mean_score(state, state.listed[:count, 0], False) - mean_before
        state.tallies[LISTED, output] = state.tallies[LIVE_COUNT, output] = n_kept
        clock.longest = max(clock.longest, n_kept)


@inlined
def _rank(state: Arrays, limits: Budget, output: int, live_bonus: float, keys: np.ndarray) -> int:
    """Keys that order by saliency, and then by slot, so that no two tie. Returns how many have any saliency."""
    width, count, n_salient = state.outputs.shape[1], state.tallies[LISTED, output], 0
    for place in range(count):
        coming = 2 * width * np.int64(state.listed[min(place + _AHEAD, count - 1), output]) + output
        prefetch(state.cells, coming, 1)
        prefetch(state.cells, coming + width, 1)
        slot, saliency = np.int64(state.listed[place, output]), float32(0)
        for at in range(2 * width * slot + output, 2 * width * slot + (width if limits.is_shared else output + 1)):
            saliency += saliency_of(state.cells[at], np.sqrt(float32(1) + state.cells[at + width]), limits)
        if state.status[width * slot + output] == definition.LIVE:
            saliency *= live_bonus
        saliency *= fading(state, slot)
        keys[place] = np.int64(float32(saliency).view(np.int32)) << 32 | (WORD - slot)
        n_salient += int(saliency > 0)
    return n_salient


@inlined
def _set_status(state: Arrays, limits: Budget, slot: int, output: int, status: int) -> None:
    width = state.outputs.shape[1]
    for each in range(output, width if limits.is_shared else output + 1):
        state.status[width * slot + each] = status


@inlined
def partition(keys: np.ndarray, count: int, rank: int) -> None:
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


@inlined
def merge_copies(state: Arrays, journal: Arrays, limits: Budget, output: int, keys: np.ndarray) -> None:
    """Copies agree in the size of their sketch's first value, so they are near one another once sorted by it."""
    count, width = 0, state.outputs.shape[1]
    for place in range(state.tallies[LISTED, output]):
        slot = np.int64(state.listed[place, output])
        if state.traces[slot, definition.MASS] >= definition.COPY_MASS:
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
            if abs(state.traces[second, 0]) - abs(state.traces[first, 0]) > definition.COPY_DISTANCE * length:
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
    if length**2 + _product(state, second, second) - 2 * abs(product) > (definition.COPY_DISTANCE * length) ** 2:
        return 0
    squares = state.cells[(2 * first + 1) * width + output], state.cells[(2 * second + 1) * width + output]
    sign = 1 if product > 0 else -1
    have_one_sign = state.inputs[first].sign == sign * state.inputs[second].sign
    return sign if have_one_sign and abs(squares[0] - squares[1]) <= definition.COPY_SQUARES * squares[1] else 0


@inlined
def _hand_over(
    state: Arrays, journal: Arrays, limits: Budget, output: int, original: int, copy: int, sign: int
) -> None:
    width = state.outputs.shape[1]
    save_to_journal(state, journal, original)
    save_to_journal(state, journal, copy)
    for each in range(output, width if limits.is_shared else output + 1):
        if state.status[width * copy + output] == definition.LIVE:
            state.cells[2 * width * original + each] += sign * state.cells[2 * width * copy + each]
        state.cells[2 * width * copy + each] = 0


@inlined
def _product(state: Arrays, first: int, second: int) -> float:
    total = float32(0)
    for field in range(definition.SKETCH_SIZE):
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
