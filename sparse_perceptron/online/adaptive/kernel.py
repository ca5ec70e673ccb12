"""The adaptive rules as a fused loop, with vectors across the outputs. `definition` is the definition."""

import math
from typing import Any

import numpy as np
from numpy import float32

from ...common.checks import FLOAT32_MAX
from ...common.jit import inlined, kernel, simd
from ...common.jit.lowering import CACHE_LINE
from ...common.jit.simd import WIDTH, load, store, total, where
from ...common.sampling import WORD, draw
from ...data.raw import RawArrays, best_class, row_entry, row_span
from . import definition, gradients, layout
from .definition import Budget, is_sketched
from .layout import Arrays, KernelSettings, ScaledRows, Scratch, place_of, prefetch_column, slot_at
from .moments import centre_and_scale
from .support import admit, is_reselection_due, reselect_support, saliency_of
from .traces import (
    age_row,
    count_stream_row,
    is_rare,
    leverage_of,
    mean_score,
    note_curvature,
    note_squares,
    sketch_row,
)

_ONE = float32(1)
_is_sketched = inlined(is_sketched)
_LINE_VALUES = CACHE_LINE // 4
_CACHED_VALUES = 2**16  # a state this small needs no prefetching


@kernel
def learn(
    state: Arrays, journal: Arrays, scratch: Scratch, settings: KernelSettings, scaled: ScaledRows, count: int
) -> None:
    clock, rates, zero = state.clock[0], settings.rates, simd.zeros_for(scratch.zero)
    for step in range(count):
        _prefetch(state, scaled, step, count)
        rate_factor = 1 - clock.done / rates.horizon if rates.horizon else 1.0
        if scaled.gains[step, 0] > 0:
            row = scaled.picks[step]
            square_norm = _score(state, _least_live(settings, clock.done), scaled, row, scratch.scores, zero)
            clock.rows += 1
            clock.mean_square_norm += (square_norm - clock.mean_square_norm) / min(clock.rows, definition.NORM_MEMORY)
            chance = _differentiate(state, scratch, settings, scaled, step, zero)
            if draw(settings.key, clock.examples) < chance * (WORD + 1):
                _update(state, scratch, settings, scaled, step, float32(1 / chance), float32(rate_factor), zero)
        is_last_step = clock.done + 1 == rates.horizon
        has_unfinished_ramp = not rates.horizon and clock.allowed > settings.limits.size  # of a fit before this stream
        settling = is_last_step or has_unfinished_ramp
        if not settings.limits.is_unbounded and (settling or is_reselection_due(clock)):
            reselect_support(state, journal, rates, settings.limits, rate_factor, settling, scratch.keys)
        clock.examples += 1
        clock.done += rates.horizon > 0


@inlined
def _differentiate(
    state: Arrays, scratch: Scratch, settings: KernelSettings, scaled: ScaledRows, step: int, zero: Any
) -> float:
    """Returns the chance that the row is learned. A stream also counts it."""
    row, gains, is_stream = scaled.picks[step], scaled.gains[step], not settings.rates.horizon
    if is_stream:
        count_stream_row(state, settings, scaled.labels[row], gains[0])
    if settings.is_regression:
        gradients.differentiate_squared_loss(scratch, settings, scaled.targets[row], gains[0])
        if is_stream:
            gradients.tally_values(state, scratch.scores, settings, scaled.raw_targets[row])
            for output in range(settings.n_outputs):
                scratch.averaged_rows[output] = scaled.raw_targets[row, layout.AVERAGED_ROWS, output]
        return 1.0
    largest = gradients.differentiate_log_loss(scratch, settings, scaled.labels[row], gains, zero)
    if is_stream:
        gradients.tally_classes(state, scratch.scores, settings, scaled.labels[row])
    return min(largest / definition.SKIP_BELOW, 1.0)


@inlined
def _update(
    state: Arrays,
    scratch: Scratch,
    settings: KernelSettings,
    scaled: ScaledRows,
    step: int,
    boost: float32,
    rate_factor: float32,
    zero: Any,
) -> None:
    """`boost` makes good the rows that were skipped."""
    clock, limits, row, gains = state.clock[0], settings.limits, scaled.picks[step], scaled.gains[step]
    rate = float32(settings.rates.beta * rate_factor / math.sqrt(1 + clock.mean_square_norm))
    if clock.epoch:
        age_row(state, scaled, row)
    is_heavy = False
    for output in range(settings.n_outputs):
        scratch.gradient[output] *= boost
        scratch.curvature[output] *= boost
        is_heavy |= gains[min(output, len(gains) - 1)] > definition.HEAVY_GAIN
    if settings.is_regression or is_heavy:
        _measure_reach(state, scratch, settings, scaled, row, rate, rate_factor, zero)
    if settings.is_regression:
        gradients.damp_squared_loss(scratch, settings, gains[0])
    elif is_heavy:
        gradients.limit_log_loss(scratch, settings, scaled.labels[row], gains, boost)

    slots = scaled.slots[scaled.starts[row] : scaled.starts[row + 1]]
    keeps_mean, mean_before = is_rare(clock, settings.rates), 0.0
    if keeps_mean:
        mean_before = mean_score(state, slots, limits.is_unbounded)
    if not limits.is_unbounded and _is_sketched(clock.updates):
        sketch_row(state, settings, scaled, row)
    is_averaged = False
    for output in range(settings.n_outputs * settings.is_regression):
        is_averaged |= scratch.averaged_rows[output] > 0
    if is_averaged:
        note_squares(state, scaled, row, float32(definition.AVERAGED_SHARE) * scratch.curvature[0])
    _update_biases(
        state, scratch, settings, rate_factor, definition.RARE_BIAS_STEP / (1 + clock.curvature) if keeps_mean else 1.0
    )
    n_passing = _update_weights(state, scratch, settings, scaled, row, rate, is_averaged, zero)
    if limits.is_shared:
        _admit_shared(state, limits, scaled, row, zero)
    elif not limits.is_unbounded:
        _admit_each(state, limits, scratch.passing, n_passing)
    if keeps_mean:
        state.outputs[layout.BIAS, 0] -= mean_score(state, slots, limits.is_unbounded) - mean_before
        note_curvature(state, scaled, row, scratch.curvature[0])


@inlined
def _prefetch(state: Arrays, scaled: ScaledRows, step: int, count: int) -> None:
    """A row takes three dependent loads: its start, its entries, and their weights. Each runs ahead of the next."""
    width = state.outputs.shape[1]
    if step + 8 < count:
        simd.prefetch(scaled.starts, scaled.picks[step + 8], 2)
        simd.prefetch(scaled.labels[scaled.picks[step + 8]], 0, 1)
    if step + 4 < count:
        row = scaled.picks[step + 4]
        for entry in range(scaled.starts[row], scaled.starts[row + 1] + _LINE_VALUES - 1, _LINE_VALUES):
            simd.prefetch(scaled.slots, entry, 1)
            simd.prefetch(scaled.values, entry, 1)
    if step + 1 < count and state.clock[0].slots * width > _CACHED_VALUES:
        row = scaled.picks[step + 1]
        for entry in range(scaled.starts[row], scaled.starts[row + 1]):
            slot = np.int64(scaled.slots[np.uint64(entry)])
            simd.prefetch(state.status, width * slot, 1)
            simd.prefetch(scaled.shares, slot, 1)
            for offset in range(0, 2 * width, _LINE_VALUES):
                simd.prefetch(state.cells, 2 * width * slot + offset, 1)


@inlined
def _least_live(settings: KernelSettings, done: int) -> float32:
    """A status above this is live."""
    limits, rates = settings.limits, settings.rates
    if limits.is_unbounded:
        return float32(definition.SILENT - 0.5)
    is_choosing_alone = limits.size == 1 and done < rates.ramp < rates.horizon and not settings.is_softmax
    return float32(definition.LIVE + 0.5 if is_choosing_alone else definition.LIVE - 0.5)


@inlined
def _score(state: Arrays, least_live: float32, scaled: ScaledRows, row: int, scores: np.ndarray, zero: Any) -> Any:
    """Returns the sum of the squared leverages."""
    width, begin, end = state.outputs.shape[1], scaled.starts[row], scaled.starts[row + 1]
    even_squares = odd_squares = float32(0)
    for first in range(0, width, simd.width_of(zero)):
        even, odd = load(state.outputs, layout.BIAS * width + first, zero), zero  # two sums hide the latency
        for entry in range(begin, end - 1, 2):
            even = even + _term(state, scaled, entry, first, least_live, zero)
            odd = odd + _term(state, scaled, entry + 1, first, least_live, zero)
            if not first:
                even_squares += scaled.values[np.uint64(entry)] ** 2
                odd_squares += scaled.values[np.uint64(entry + 1)] ** 2
        if (end - begin) % 2:
            even = even + _term(state, scaled, end - 1, first, least_live, zero)
        store(scores, first, even + odd)
    squares = even_squares + odd_squares + (scaled.values[end - 1] ** 2 if (end - begin) % 2 else float32(0))
    if scaled.has_stray[row]:
        squares = float32(0)
        for entry in range(begin, end):
            squares += leverage_of(scaled.values[entry]) ** 2
    return squares


@inlined
def _term(state: Arrays, scaled: ScaledRows, entry: int, first: int, least_live: float32, zero: Any) -> Any:
    at = state.outputs.shape[1] * np.int64(scaled.slots[np.uint64(entry)])
    is_live = load(state.status, at + first, zero) > least_live
    return where(is_live, load(state.cells, 2 * at + first, zero), zero) * scaled.values[np.uint64(entry)]


@inlined
def _measure_reach(
    state: Arrays,
    scratch: Scratch,
    settings: KernelSettings,
    scaled: ScaledRows,
    row: int,
    rate: float32,
    rate_factor: float32,
    zero: Any,
) -> None:
    width, least_live = state.outputs.shape[1], _least_live(settings, state.clock[0].done)
    has_stray = scaled.has_stray[row]
    for first in range(0, width, simd.width_of(zero)):
        reach = zero
        for entry in range(np.uint64(scaled.starts[row]), np.uint64(scaled.starts[row + 1])):
            at, x = width * np.int64(scaled.slots[entry]), scaled.values[entry]
            step = (zero + x * (leverage_of(x) if has_stray else x)) / simd.root(
                load(state.cells, 2 * at + width + first, zero) + _ONE
            )
            reach = reach + where(load(state.status, at + first, zero) > least_live, step, zero)
        of_bias = (zero + rate_factor) / simd.root(
            load(state.outputs, layout.BIAS_SQUARES * width + first, zero) + _ONE
        )
        store(scratch.reach, first, reach * rate + of_bias)


@inlined
def _update_biases(
    state: Arrays, scratch: Scratch, settings: KernelSettings, rate_factor: float32, largest_step: float
) -> None:
    state.clock[0].updates += 1
    for output in range(settings.n_outputs):
        gradient = scratch.gradient[output]
        state.outputs[layout.BIAS_SQUARES, output] += gradient * gradient
        averaged = min(scratch.averaged_rows[output], float32(state.clock[0].curvature))
        inertia = max(np.sqrt(_ONE + state.outputs[layout.BIAS_SQUARES, output]), averaged)
        step = min(rate_factor / inertia, float32(largest_step))
        state.outputs[layout.BIAS, output] += step * scratch.damping[output] * gradient
        if not (settings.is_regression or state.tallies[layout.HAS_COME, output]):
            scratch.gradient[output] = 0  # for the weights


@inlined
def _update_weights(
    state: Arrays,
    scratch: Scratch,
    settings: KernelSettings,
    scaled: ScaledRows,
    row: int,
    rate: float32,
    is_averaged: bool,
    zero: Any,
) -> int:
    """Notes each vector with a silent weight above the threshold in `scratch.passing`, and returns their number."""
    width, least_live, n_passing = state.outputs.shape[1], _least_live(settings, state.clock[0].done), 0
    decay, silent_decay = rate * float32(settings.rates.decay), rate * float32(settings.rates.silent_decay)
    has_stray = scaled.has_stray[row]
    slowing = float32(definition.RARE_SLOWING if is_rare(state.clock[0], settings.rates) else 0)
    is_proportionate = settings.rates.half_life > 0 and not settings.is_regression
    state.clock[0].work += scaled.starts[row + 1] - scaled.starts[row]
    for first in range(0, width, simd.width_of(zero)):
        gradient, damping = load(scratch.gradient, first, zero), load(scratch.damping, first, zero)
        if not (decay or simd.bits_of(gradient != zero)):  # as for classes that have not come
            continue
        stepping, holding = damping * rate, load(scratch.curvature, first, zero) * damping * silent_decay
        entry_threshold = load(state.outputs, layout.ENTRY_THRESHOLD * width + first, zero)
        for entry in range(np.uint64(scaled.starts[row]), np.uint64(scaled.starts[row + 1])):
            slot, x = np.int64(scaled.slots[entry]), scaled.values[entry]
            at, status = 2 * width * slot + first, load(state.status, width * slot + first, zero)
            leverage = leverage_of(x) if has_stray else x
            push = gradient * leverage
            squares = load(state.cells, at + width, zero) + push * push
            size = simd.root(squares + _ONE)
            held_back = where(status > least_live, zero, holding * (x * leverage))
            if decay:
                held_back = held_back + decay * scaled.shares[np.uint64(slot)]
            inertia = size + squares * slowing if slowing else size
            if is_proportionate:
                inertia = inertia / simd.maximum(
                    simd.size(load(state.cells, at, zero)) * (1 / definition.LARGE_WEIGHT), 1.0
                )
            if is_averaged:
                seen = zero + state.traces[slot, definition.CURVATURE_SUM]
                inertia = simd.maximum(inertia, simd.minimum(seen, load(scratch.averaged_rows, first, zero)) * rate)
            hidden = (load(state.cells, at, zero) * inertia + push * stepping) / (inertia + held_back)
            if settings.has_signs:
                hidden = where(hidden * float32(state.inputs[np.uint64(slot)].sign) < zero, zero, hidden)
            store(state.cells, at, hidden)
            store(state.cells, at + width, squares)
            places = simd.bits_of(
                (saliency_of(hidden, size, settings.limits) > entry_threshold) & (status < definition.SILENT + 0.5)
            )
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
            admit(state, limits, slot, first + simd.trailing_zeros(places))
            places &= places - 1


@inlined
def _admit_shared(state: Arrays, limits: Budget, scaled: ScaledRows, row: int, zero: Any) -> None:
    width = state.outputs.shape[1]
    for entry in range(scaled.starts[row], scaled.starts[row + 1]):
        slot, saliency = np.int64(scaled.slots[entry]), zero
        if state.status[width * slot] == definition.SILENT:
            for at in range(2 * width * slot, 2 * width * slot + width, simd.width_of(zero)):
                hidden = load(state.cells, at, zero)
                saliency = saliency + saliency_of(hidden, simd.root(load(state.cells, at + width, zero) + _ONE), limits)
            if total(saliency) > state.outputs[layout.ENTRY_THRESHOLD, 0]:
                admit(state, limits, slot, 0)


@kernel
def fast_scores(
    state: Arrays,
    table: np.ndarray,
    n_inputs: int,
    is_unbounded: bool,
    intercepts: np.ndarray,
    x: RawArrays,
    scores: np.ndarray,
    classes: np.ndarray,
) -> bool:
    """As the perceptrons' `fast_scores`. `intercepts` is room for one value an output."""
    clock = state.clock[0]
    for output in range(len(intercepts)):
        intercepts[output] = state.outputs[layout.BIAS, output]
    for place in range(clock.centred):
        slot = state.centred[place]
        centre, scale = centre_and_scale(state.inputs[slot], clock.recent_rows)
        _add_live(state, is_unbounded, slot, -centre / scale, intercepts)
    for row in range(len(classes)):
        sums = scores[min(row, len(scores) - 1)]
        for output in range(len(intercepts)):
            sums[output] = intercepts[output]
        begin, end = row_span(x, row)
        if end < begin:
            return False
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            if not (0 <= column < n_inputs and abs(value) <= FLOAT32_MAX):
                return False
            prefetch_column(table, column)
        for entry in range(begin, end):
            column, value = row_entry(x, row, entry)
            slot = slot_at(table, place_of(table, column)) if value else layout.NO_SLOT
            if slot != layout.NO_SLOT and (is_unbounded or _is_in_use(state, slot)):
                scale = centre_and_scale(state.inputs[slot], clock.recent_rows)[1]
                _add_live(state, is_unbounded, slot, value / scale, sums)
        classes[row] = best_class(sums)
        for output in range(len(state.targets)):
            centre, scale = centre_and_scale(state.targets[output], 0.0)
            sums[output] = centre + scale * sums[output]
    return True


@inlined
def _is_in_use(state: Arrays, slot: int) -> bool:
    width, statuses = state.outputs.shape[1], 0
    for output in range(width):
        statuses |= state.status[np.uint64(width * slot + output)]
    return statuses & definition.LIVE != 0


@inlined
def _add_live(state: Arrays, is_unbounded: bool, slot: int, value: float, sums: np.ndarray) -> None:
    at = state.outputs.shape[1] * np.int64(slot)
    for output in range(len(sums)):
        is_live = is_unbounded | (state.status[np.uint64(at + output)] == definition.LIVE)
        sums[output] += value * state.cells[np.uint64(2 * at + output)] * is_live
