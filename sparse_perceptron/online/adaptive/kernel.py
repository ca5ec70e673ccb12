"""The logistic rule as one fused loop, with vectors across the outputs. `definition` is the definition."""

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
from .definition import LIVE, NORM_MEMORY, SILENT, SKIP_BELOW, Budget, LogisticRates
from .layout import BIAS, BIAS_SQUARES, ENTRY_THRESHOLD, TRUE_NEGATIVES, TRUE_POSITIVES, Arrays, ScaledRows
from .support import admit, is_reselection_due, reselect_support, saliency_of

_ONE = float32(1)
_LINE_VALUES = CACHE_LINE // 4
_CACHED_VALUES = 2**16  # a state this small needs no prefetching


class KernelSettings(NamedTuple):
    rates: LogisticRates
    limits: Budget
    key: int
    n_outputs: int
    is_softmax: bool
    has_signs: bool


class Scratch(NamedTuple):
    zero: np.ndarray  # one piece of zeros, whose type fixes the width of the vectors: 1 for a single output
    scores: np.ndarray  # float32 [width], as are the next two
    gradient: np.ndarray
    curvature: np.ndarray
    keys: np.ndarray  # int64 [slots]
    passing: np.ndarray  # int64 [vectors of all slots]


@kernel
def learn(
    state: Arrays, journal: Arrays, scratch: Scratch, settings: KernelSettings, scaled: ScaledRows, count: int
) -> None:
    clock, rates, zero = state.clock[0], settings.rates, zeros_for(scratch.zero)
    for step in range(count):
        _prefetch(state, scaled, step, count)
        rate_factor = 1 - clock.done / rates.horizon if rates.horizon else 1.0
        if scaled.gains[step, 0] > 0:
            row = scaled.picks[step]
            mean_square_norm = _score(state, settings.limits, scaled, row, scratch.scores, zero)
            clock.rows += 1
            clock.mean_square_norm += (mean_square_norm - clock.mean_square_norm) / min(clock.rows, NORM_MEMORY)
            largest = _differentiate(scratch, settings, scaled.labels[row], scaled.gains[step], zero)
            if not rates.horizon:
                _tally(state, scratch.scores, settings, scaled.labels[row])
            chance = min(largest / SKIP_BELOW, 1.0)
            if draw(settings.key, clock.examples) < chance * (WORD + 1):
                _update_biases(state, scratch, settings, float32(1 / chance), float32(rate_factor))
                rate = float32(rates.beta * rate_factor / math.sqrt(1 + clock.mean_square_norm))
                n_passing = _update_weights(state, scratch, settings, scaled, row, rate, zero)
                if settings.limits.is_shared:
                    _admit_shared(state, settings.limits, scaled, row, zero)
                elif not settings.limits.is_unbounded:
                    _admit_each(state, settings.limits, scratch.passing, n_passing)
        is_last_step = clock.done + 1 == rates.horizon
        has_unfinished_ramp = not rates.horizon and clock.allowed > settings.limits.size  # of a fit before this stream
        settling = is_last_step or has_unfinished_ramp
        if not settings.limits.is_unbounded and (settling or is_reselection_due(clock)):
            reselect_support(state, journal, rates, settings.limits, rate_factor, settling, scratch.keys)
        clock.examples += 1
        clock.done += rates.horizon > 0


@inlined
def _prefetch(state: Arrays, scaled: ScaledRows, step: int, count: int) -> None:
    """A row takes three dependent loads: its start, its entries, and their weights. Each runs ahead of the next."""
    width = state.outputs.shape[1]
    if step + 8 < count:
        prefetch(scaled.starts, scaled.picks[step + 8], 2)
        prefetch(scaled.labels[scaled.picks[step + 8]], 0, 1)
    if step + 4 < count:
        row = scaled.picks[step + 4]
        for entry in range(scaled.starts[row], scaled.starts[row + 1] + _LINE_VALUES - 1, _LINE_VALUES):
            prefetch(scaled.slots, entry, 1)
            prefetch(scaled.values, entry, 1)
    if step + 1 < count and state.clock[0].slots * width > _CACHED_VALUES:
        row = scaled.picks[step + 1]
        for entry in range(scaled.starts[row], scaled.starts[row + 1]):
            slot = np.int64(scaled.slots[np.uint64(entry)])
            prefetch(state.status, width * slot, 1)
            prefetch(scaled.shares, slot, 1)
            for offset in range(0, 2 * width, _LINE_VALUES):
                prefetch(state.cells, 2 * width * slot + offset, 1)


@inlined
def _least_live(limits: Budget) -> float32:
    """A status above this is live."""
    return float32(SILENT - 0.5 if limits.is_unbounded else LIVE - 0.5)


@inlined
def _score(state: Arrays, limits: Budget, scaled: ScaledRows, row: int, scores: np.ndarray, zero: Any) -> Any:
    """Returns |x|^2."""
    width, begin, end = state.outputs.shape[1], scaled.starts[row], scaled.starts[row + 1]
    least_live = _least_live(limits)
    even_squares = odd_squares = float32(0)
    for first in range(0, width, width_of(zero)):
        even, odd = load(state.outputs, BIAS * width + first, zero), zero  # two sums hide the latency
        for entry in range(begin, end - 1, 2):
            even = even + _term(state, scaled, entry, first, least_live, zero)
            odd = odd + _term(state, scaled, entry + 1, first, least_live, zero)
            if not first:
                even_squares += scaled.values[np.uint64(entry)] ** 2
                odd_squares += scaled.values[np.uint64(entry + 1)] ** 2
        if (end - begin) % 2:
            even = even + _term(state, scaled, end - 1, first, least_live, zero)
        store(scores, first, even + odd)
    return even_squares + odd_squares + (scaled.values[end - 1] ** 2 if (end - begin) % 2 else float32(0))


@inlined
def _term(state: Arrays, scaled: ScaledRows, entry: int, first: int, least_live: float32, zero: Any) -> Any:
    at = state.outputs.shape[1] * np.int64(scaled.slots[np.uint64(entry)])
    is_live = load(state.status, at + first, zero) > least_live
    return where(is_live, load(state.cells, 2 * at + first, zero), zero) * scaled.values[np.uint64(entry)]


@inlined
def _differentiate(
    scratch: Scratch, settings: KernelSettings, labels: np.ndarray, gains: np.ndarray, zero: Any
) -> float32:
    """Fills in gradient and curvature, and returns the largest size of a gradient."""
    scores, powers = scratch.scores, scratch.curvature
    top = scores[best_class(scores[: settings.n_outputs])] if settings.is_softmax else float32(0)
    for first in range(0, len(scores), width_of(zero)):
        score = load(scores, first, zero)
        store(powers, first, _exp(score - top if settings.is_softmax else zero - maximum(score, zero - score)))
    all_powers = largest = float32(0)
    for output in range(settings.n_outputs):
        all_powers += powers[output]
    for output in range(settings.n_outputs):
        if settings.is_softmax:
            p = powers[output] / all_powers
        else:
            p = (_ONE if scores[output] > 0 else powers[output]) / (_ONE + powers[output])
        gain, is_wanted = gains[min(output, len(gains) - 1)], labels[min(output, len(labels) - 1)] == output
        scratch.gradient[output] = gain * (float32(is_wanted) - p)
        scratch.curvature[output] = gain * p * (_ONE - p)
        largest = max(largest, abs(scratch.gradient[output]))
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
def _tally(state: Arrays, scores: np.ndarray, settings: KernelSettings, labels: np.ndarray) -> None:
    """How well a stream's row was predicted before it was learned."""
    clock, best = state.clock[0], best_class(scores[: settings.n_outputs])
    is_right, loss, all_powers = True, 0.0, 0.0
    for output in range(settings.n_outputs):
        is_wanted = labels[min(output, len(labels) - 1)] == output
        fires = output == best if settings.is_softmax else scores[output] > 0
        state.tallies[TRUE_POSITIVES if is_wanted else TRUE_NEGATIVES, output] += fires == is_wanted
        is_right &= fires == is_wanted
        if settings.is_softmax:
            all_powers += math.exp(scores[output] - scores[best])
            loss += (scores[best] - scores[output]) * is_wanted
        else:
            wrongness = np.float64(-scores[output] if is_wanted else scores[output])
            loss += (max(wrongness, 0.0) + math.log1p(math.exp(-abs(wrongness)))) / settings.n_outputs
    clock.stream_right += is_right
    clock.stream_loss += loss + math.log(all_powers) if settings.is_softmax else loss


@inlined
def _update_biases(
    state: Arrays, scratch: Scratch, settings: KernelSettings, boost: float32, rate_factor: float32
) -> None:
    """Also scales gradient and curvature up, to make good the rows that were skipped."""
    state.clock[0].updates += 1
    for output in range(settings.n_outputs):
        gradient = scratch.gradient[output] = scratch.gradient[output] * boost
        scratch.curvature[output] *= boost
        state.outputs[BIAS_SQUARES, output] += gradient * gradient
        state.outputs[BIAS, output] += rate_factor * gradient / np.sqrt(_ONE + state.outputs[BIAS_SQUARES, output])


@inlined
def _update_weights(
    state: Arrays, scratch: Scratch, settings: KernelSettings, scaled: ScaledRows, row: int, rate: float32, zero: Any
) -> int:
    """Notes each vector with a silent weight above the threshold in `scratch.passing`, and returns their number."""
    width, least_live, n_passing = state.outputs.shape[1], _least_live(settings.limits), 0
    decay, silent_decay = rate * float32(settings.rates.decay), rate * float32(settings.rates.silent_decay)
    state.clock[0].work += scaled.starts[row + 1] - scaled.starts[row]
    for first in range(0, width, width_of(zero)):
        gradient, holding = load(scratch.gradient, first, zero), load(scratch.curvature, first, zero) * silent_decay
        entry_threshold = load(state.outputs, ENTRY_THRESHOLD * width + first, zero)
        for entry in range(np.uint64(scaled.starts[row]), np.uint64(scaled.starts[row + 1])):
            slot, x = np.int64(scaled.slots[entry]), scaled.values[entry]
            at, status = 2 * width * slot + first, load(state.status, width * slot + first, zero)
            push = gradient * x
            squares = load(state.cells, at + width, zero) + push * push
            size = root(squares + _ONE)
            held_back = where(status > least_live, zero, holding * (x * x))
            if decay:
                held_back = held_back + decay * scaled.shares[np.uint64(slot)]
            hidden = (load(state.cells, at, zero) * size + push * rate) / (size + held_back)
            if settings.has_signs:
                hidden = where(hidden * float32(state.inputs[np.uint64(slot)].sign) < zero, zero, hidden)
            store(state.cells, at, hidden)
            store(state.cells, at + width, squares)
            places = bits_of((saliency_of(hidden, size, settings.limits) > entry_threshold) & (status < SILENT + 0.5))
            if places:
                scratch.passing[np.uint64(n_passing)] = (width * slot + first) << WIDTH | places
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
def _admit_shared(state: Arrays, limits: Budget, scaled: ScaledRows, row: int, zero: Any) -> None:
    width = state.outputs.shape[1]
    for entry in range(scaled.starts[row], scaled.starts[row + 1]):
        slot, saliency = np.int64(scaled.slots[entry]), zero
        if state.status[width * slot] == SILENT:
            for at in range(2 * width * slot, 2 * width * slot + width, width_of(zero)):
                hidden = load(state.cells, at, zero)
                saliency = saliency + saliency_of(hidden, root(load(state.cells, at + width, zero) + _ONE), limits)
            if total(saliency) > state.outputs[ENTRY_THRESHOLD, 0]:
                admit(state, limits, slot, 0)
