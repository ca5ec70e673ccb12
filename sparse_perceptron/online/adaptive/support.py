"""Who is live: admitting candidates, and the reselection of `definition.project`, on the lists alone."""

from typing import Any

import numpy as np
from numpy import float32

from ...common.jit import inlined
from ...common.jit.simd import prefetch
from ...common.sampling import WORD
from .copies import merge_copies
from .definition import (
    CANDIDATE,
    HYSTERESIS,
    LIVE,
    MIN_RATE_FACTOR,
    MIN_WORK,
    RAMP_START,
    SILENT,
    SMALL_BUDGET,
    SPARE_CANDIDATES,
    THRESHOLD_DECAY,
    WORK_PER_WEIGHT,
    AdaptiveRates,
    Budget,
    looks_for_copies,
)
from .layout import BIAS, ENTRY_THRESHOLD, LISTED, LIVE_COUNT, Arrays, save_to_journal
from .traces import fading, is_rare, mean_score

_AHEAD = 8
_looks_for_copies = inlined(looks_for_copies)


@inlined
def saliency_of(hidden: Any, size: Any, limits: Budget) -> Any:
    """Of numbers or vectors. `size` is the root of 1 + squares."""
    return hidden * hidden * (size * size if limits.size <= SMALL_BUDGET else size)


@inlined
def admit(state: Arrays, limits: Budget, slot: int, output: int) -> None:
    clock, tallies = state.clock[0], state.tallies
    has_room = tallies[LIVE_COUNT, output] < clock.allowed
    _set_status(state, limits, slot, output, LIVE if has_room else CANDIDATE)
    state.listed[tallies[LISTED, output], output] = slot
    tallies[LIVE_COUNT, output] += has_room
    tallies[LISTED, output] += 1
    clock.longest = max(clock.longest, tallies[LISTED, output])


@inlined
def is_reselection_due(clock: Any) -> bool:
    is_crowded = clock.longest > 2 * clock.allowed + SPARE_CANDIDATES
    return is_crowded or clock.work > WORK_PER_WEIGHT * clock.allowed + MIN_WORK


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
    clock.allowed = min(clock.allowed, int(limits.size * RAMP_START ** (to_go * to_go)))
    clock.work = clock.longest = 0
    clock.reselections += 1
    merges_copies = not settling and _looks_for_copies(clock.reselections, limits.size)
    live_bonus = float32((1 + HYSTERESIS / max(rate_factor, MIN_RATE_FACTOR)) ** 2)
    for output in range(state.listed.shape[1]):
        count = state.tallies[LISTED, output]
        if merges_copies and count > clock.allowed:
            merge_copies(state, journal, limits, output, keys)
        mean_before = mean_score(state, state.listed[:count, 0], False) if is_rare(clock, rates) else 0.0
        n_salient = _rank(state, limits, output, live_bonus, keys)
        n_kept = min(n_salient, clock.allowed)
        if n_kept < count:
            _partition(keys, count, n_kept)
        if n_salient == clock.allowed:
            state.outputs[ENTRY_THRESHOLD, output] *= float32(THRESHOLD_DECAY)
        else:
            state.outputs[ENTRY_THRESHOLD, output] = np.int32(keys[n_kept] >> 32).view(float32) if n_kept < count else 0
        for place in range(count):
            slot, status = WORD - (keys[place] & WORD), LIVE if place < n_kept else SILENT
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
        if state.status[width * slot + output] == LIVE:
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
