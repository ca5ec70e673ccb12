"""The logistic rule as one fused loop, with vectors across the outputs. `rules.logistic` is the definition."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import float32

from ...common.jit import inlined, kernel
from ...common.jit.lowering import CACHE_LINE
from ...common.jit.simd import (
    WIDTH,
    bits_of,
    load,
    maximum,
    prefetch,
    root,
    store,
    total,
    trailing_zeros,
    where,
    width_of,
    zeros_for,
)
from ...common.sampling import WORD, draw
from ...data.raw import best_class
from .definition import ENERGY_MEMORY, LIVE, SILENT, SKIP_BELOW, Budget, LogisticRates
from .layout import BIAS, BIAS_SQUARES, CUT, TRUE_NEGATIVES, TRUE_POSITIVES, Arrays, Lesson
from .support import admit, contest, is_contest_due, merit_of

_ONE = float32(1)
_LINE_VALUES = CACHE_LINE // 4
_CACHED_VALUES = 2**16  # a state this small needs no prefetching


class Plan(NamedTuple):
    rates: LogisticRates
    limits: Budget
    key: int
    n_outputs: int
    is_softmax: bool
    has_signs: bool


class Room(NamedTuple):
    zero: np.ndarray  # one piece of zeros, whose type fixes the width of the vectors: 1 for a single output
    scores: np.ndarray  # float32 [width], as are the next two
    gradient: np.ndarray
    curvature: np.ndarray
    keys: np.ndarray  # int64 [slots]
    passing: np.ndarray  # int64 [vectors of all slots]


@kernel
def learn(state: Arrays, journal: Arrays, room: Room, plan: Plan, lesson: Lesson, count: int) -> None:
    clock, rates, zero = state.clock[0], plan.rates, zeros_for(room.zero)
    for step in range(count):
        _prefetch(state, lesson, step, count)
        pace = 1 - clock.done / rates.horizon if rates.horizon else 1.0
        if lesson.gains[step, 0] > 0:
            row = lesson.picks[step]
            energy = _score(state, plan.limits, lesson, row, room.scores, zero)
            clock.rows += 1
            clock.energy += (energy - clock.energy) / min(clock.rows, ENERGY_MEMORY)
            largest = _differentiate(room, plan, lesson.labels[row], lesson.gains[step], zero)
            if not rates.horizon:
                _tally(state, room.scores, plan, lesson.labels[row])
            chance = min(largest / SKIP_BELOW, 1.0)
            if draw(plan.key, clock.examples) < chance * (WORD + 1):
                _update_biases(state, room, plan, float32(1 / chance), float32(pace))
                rate = float32(rates.beta * pace / math.sqrt(1 + clock.energy))
                n_passing = _update_weights(state, room, plan, lesson, row, rate, zero)
                if plan.limits.is_shared:
                    _admit_shared(state, plan.limits, lesson, row, zero)
                elif not plan.limits.is_unbounded:
                    _admit_each(state, plan.limits, room.passing, n_passing)
        is_last_step = clock.done + 1 == rates.horizon
        has_unfinished_ramp = not rates.horizon and clock.allowed > plan.limits.size  # of a fit before this stream
        settling = is_last_step or has_unfinished_ramp
        if not plan.limits.is_unbounded and (settling or is_contest_due(clock)):
            contest(state, journal, rates, plan.limits, pace, settling, room.keys)
        clock.examples += 1
        clock.done += rates.horizon > 0


@inlined
def _prefetch(state: Arrays, lesson: Lesson, step: int, count: int) -> None:
    """A row takes three dependent loads: its start, its entries, and their weights. Each runs ahead of the next."""
    width = state.outputs.shape[1]
    if step + 8 < count:
        prefetch(lesson.starts, lesson.picks[step + 8], 2)
        prefetch(lesson.labels[lesson.picks[step + 8]], 0, 1)
    if step + 4 < count:
        row = lesson.picks[step + 4]
        for entry in range(lesson.starts[row], lesson.starts[row + 1] + _LINE_VALUES - 1, _LINE_VALUES):
            prefetch(lesson.slots, entry, 1)
            prefetch(lesson.values, entry, 1)
    if step + 1 < count and state.clock[0].slots * width > _CACHED_VALUES:
        row = lesson.picks[step + 1]
        for entry in range(lesson.starts[row], lesson.starts[row + 1]):
            slot = np.int64(lesson.slots[np.uint64(entry)])
            prefetch(state.standing, width * slot, 1)
            prefetch(lesson.shares, slot, 1)
            for offset in range(0, 2 * width, _LINE_VALUES):
                prefetch(state.cells, 2 * width * slot + offset, 1)


@inlined
def _least_live(limits: Budget) -> float32:
    """A standing above this is live."""
    return float32(SILENT - 0.5 if limits.is_unbounded else LIVE - 0.5)


@inlined
def _score(state: Arrays, limits: Budget, lesson: Lesson, row: int, scores: np.ndarray, zero: Any) -> Any:
    """Returns |x|^2."""
    width, begin, end = state.outputs.shape[1], lesson.starts[row], lesson.starts[row + 1]
    least_live = _least_live(limits)
    even_energy = odd_energy = float32(0)
    for first in range(0, width, width_of(zero)):
        even, odd = load(state.outputs, BIAS * width + first, zero), zero  # two sums hide the latency
        for entry in range(begin, end - 1, 2):
            even = even + _term(state, lesson, entry, first, least_live, zero)
            odd = odd + _term(state, lesson, entry + 1, first, least_live, zero)
            if not first:
                even_energy += lesson.values[np.uint64(entry)] ** 2
                odd_energy += lesson.values[np.uint64(entry + 1)] ** 2
        if (end - begin) % 2:
            even = even + _term(state, lesson, end - 1, first, least_live, zero)
        store(scores, first, even + odd)
    return even_energy + odd_energy + (lesson.values[end - 1] ** 2 if (end - begin) % 2 else float32(0))


@inlined
def _term(state: Arrays, lesson: Lesson, entry: int, first: int, least_live: float32, zero: Any) -> Any:
    at = state.outputs.shape[1] * np.int64(lesson.slots[np.uint64(entry)])
    is_live = load(state.standing, at + first, zero) > least_live
    return where(is_live, load(state.cells, 2 * at + first, zero), zero) * lesson.values[np.uint64(entry)]


@inlined
def _differentiate(room: Room, plan: Plan, labels: np.ndarray, gains: np.ndarray, zero: Any) -> float32:
    """Fills in gradient and curvature, and returns the largest size of a gradient."""
    scores, powers = room.scores, room.curvature
    top = scores[best_class(scores[: plan.n_outputs])] if plan.is_softmax else float32(0)
    for first in range(0, len(scores), width_of(zero)):
        score = load(scores, first, zero)
        store(powers, first, _exp(score - top if plan.is_softmax else zero - maximum(score, zero - score)))
    all_powers = largest = float32(0)
    for output in range(plan.n_outputs):
        all_powers += powers[output]
    for output in range(plan.n_outputs):
        if plan.is_softmax:
            p = powers[output] / all_powers
        else:
            p = (_ONE if scores[output] > 0 else powers[output]) / (_ONE + powers[output])
        gain, is_wanted = gains[min(output, len(gains) - 1)], labels[min(output, len(labels) - 1)] == output
        room.gradient[output] = gain * (float32(is_wanted) - p)
        room.curvature[output] = gain * p * (_ONE - p)
        largest = max(largest, abs(room.gradient[output]))
    return largest


@inlined
def _exp(exponent: Any) -> Any:
    """For exponents up to 0, to five digits: a short series for a 64th of it, squared six times."""
    x = maximum(exponent, -20.0) * (1 / 64)
    power = ((((((x * (1 / 5040) + 1 / 720) * x + 1 / 120) * x + 1 / 24) * x + 1 / 6) * x + 0.5) * x + 1.0) * x + 1.0
    for _ in range(6):
        power = power * power
    return power


@inlined
def _tally(state: Arrays, scores: np.ndarray, plan: Plan, labels: np.ndarray) -> None:
    """How well a stream's row was predicted before it was learned."""
    clock, best = state.clock[0], best_class(scores[: plan.n_outputs])
    is_right, loss, all_powers = True, 0.0, 0.0
    for output in range(plan.n_outputs):
        is_wanted = labels[min(output, len(labels) - 1)] == output
        fires = output == best if plan.is_softmax else scores[output] > 0
        state.tallies[TRUE_POSITIVES if is_wanted else TRUE_NEGATIVES, output] += fires == is_wanted
        is_right &= fires == is_wanted
        if plan.is_softmax:
            all_powers += math.exp(scores[output] - scores[best])
            loss += (scores[best] - scores[output]) * is_wanted
        else:
            wrongness = np.float64(-scores[output] if is_wanted else scores[output])
            loss += (max(wrongness, 0.0) + math.log1p(math.exp(-abs(wrongness)))) / plan.n_outputs
    clock.stream_right += is_right
    clock.stream_loss += loss + math.log(all_powers) if plan.is_softmax else loss


@inlined
def _update_biases(state: Arrays, room: Room, plan: Plan, boost: float32, pace: float32) -> None:
    """Also scales gradient and curvature up, to make good the rows that were skipped."""
    state.clock[0].updates += 1
    for output in range(plan.n_outputs):
        gradient = room.gradient[output] = room.gradient[output] * boost
        room.curvature[output] *= boost
        state.outputs[BIAS_SQUARES, output] += gradient * gradient
        state.outputs[BIAS, output] += pace * gradient / np.sqrt(_ONE + state.outputs[BIAS_SQUARES, output])


@inlined
def _update_weights(state: Arrays, room: Room, plan: Plan, lesson: Lesson, row: int, rate: float32, zero: Any) -> int:
    """Notes each vector with a silent weight above the cut in `room.passing`, and returns their number."""
    width, least_live, n_passing = state.outputs.shape[1], _least_live(plan.limits), 0
    decay, silent_decay = rate * float32(plan.rates.decay), rate * float32(plan.rates.silent_decay)
    state.clock[0].work += lesson.starts[row + 1] - lesson.starts[row]
    for first in range(0, width, width_of(zero)):
        gradient, holding = load(room.gradient, first, zero), load(room.curvature, first, zero) * silent_decay
        cut = load(state.outputs, CUT * width + first, zero)
        for entry in range(np.uint64(lesson.starts[row]), np.uint64(lesson.starts[row + 1])):
            slot, x = np.int64(lesson.slots[entry]), lesson.values[entry]
            at, standing = 2 * width * slot + first, load(state.standing, width * slot + first, zero)
            push = gradient * x
            squares = load(state.cells, at + width, zero) + push * push
            size = root(squares + _ONE)
            held_back = where(standing > least_live, zero, holding * (x * x))
            if decay:
                held_back = held_back + decay * lesson.shares[np.uint64(slot)]
            hidden = (load(state.cells, at, zero) * size + push * rate) / (size + held_back)
            if plan.has_signs:
                hidden = where(hidden * float32(state.inputs[np.uint64(slot)].sign) < zero, zero, hidden)
            store(state.cells, at, hidden)
            store(state.cells, at + width, squares)
            places = bits_of((merit_of(hidden, size, plan.limits) > cut) & (standing < SILENT + 0.5))
            if places:
                room.passing[np.uint64(n_passing)] = (width * slot + first) << WIDTH | places
                n_passing += 1
    return n_passing


@inlined
def _admit_each(state: Arrays, limits: Budget, passing: np.ndarray, count: int) -> None:
    for note in range(count):
        slot, first = divmod(passing[note] >> WIDTH, state.outputs.shape[1])
        places = passing[note] & ((1 << WIDTH) - 1)
        while places:
            admit(state, limits, slot, first + trailing_zeros(places))
            places &= places - 1


@inlined
def _admit_shared(state: Arrays, limits: Budget, lesson: Lesson, row: int, zero: Any) -> None:
    width = state.outputs.shape[1]
    for entry in range(lesson.starts[row], lesson.starts[row + 1]):
        slot, merit = np.int64(lesson.slots[entry]), zero
        if state.standing[width * slot] == SILENT:
            for at in range(2 * width * slot, 2 * width * slot + width, width_of(zero)):
                hidden = load(state.cells, at, zero)
                merit = merit + merit_of(hidden, root(load(state.cells, at + width, zero) + _ONE), limits)
            if total(merit) > state.outputs[CUT, 0]:
                admit(state, limits, slot, 0)
