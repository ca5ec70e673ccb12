"""The latent rule for one lane; `perceptron.latent` is the definition."""

import numpy as np
from numpy import float32

from ....common.jit import inlined, simd
from ....common.jit.pieces import block_size, piece_of
from ....common.jit.simd import WIDTH, Address, Floats, load, size, store, total, where, zeros
from ...schedule import StepInfo
from .. import latent as definition
from ..latent import LatentRates
from . import lanes
from .lanes import Lane, clipped, implements, mean_size
from .rows import PieceRows, add_row

_ONE, _HALF = float32(1), float32(0.5)
_INFINITY_BITS = 0x7F800000


@implements(lanes.learn, LatentRates)
def _learn(rates: LatentRates, lane: Lane, info: StepInfo, rows: PieceRows, row: int, signed_gain: float32) -> None:
    rate = _begin_update(rates, lane, info, _square_norm(rows, row), signed_gain)
    _move(lane, rows, row, rate * signed_gain / max(lane.mean_square_norm, float32(definition.TINY)) * rows.scale)


@implements(lanes.learn_batch, LatentRates)
def _learn_batch(
    rates: LatentRates, lane: Lane, info: StepInfo, rows: PieceRows, failed: np.ndarray, signed_gains: np.ndarray
) -> None:
    share, mean_square_norm, signed_gain = _ONE / float32(len(failed)), float32(0), float32(0)
    for place in range(len(failed)):
        mean_square_norm += share * _square_norm(rows, failed[place])
        signed_gain += share * signed_gains[place]
    rate = _begin_update(rates, lane, info, mean_square_norm, signed_gain)
    step = share * rate / max(lane.mean_square_norm, float32(definition.TINY)) * rows.scale
    for place in range(len(failed)):
        add_row(lane.hidden, rows, failed[place], step * signed_gains[place])
    for row in failed:
        _move(lane, rows, row, float32(0))


@inlined
def _begin_update(
    rates: LatentRates, lane: Lane, info: StepInfo, mean_square_norm: float32, signed_gain: float32
) -> float32:
    """Updates the scalars, and returns the rate."""
    lane.mean_square_norm += (mean_square_norm - lane.mean_square_norm) / float32(
        min(info.updates + 1, definition.NORM_MEMORY)
    )
    rate = rates.beta * _rate_factor(rates, info)
    lane.bias += (_ONE - lane.limits.has_threshold) * float32(definition.BIAS_RATE) * (rate * signed_gain)
    lane.pending += _ONE
    return rate


@inlined
def _move(lane: Lane, rows: PieceRows, row: int, step: float32) -> None:
    """Adds the row to the hidden weights, clips those, and projects them."""
    unit, is_bounded = lane.strength * lane.unit, lane.limits.has_bounds > 0
    has_frozen = lane.limits.frozen_share > 0
    for block in range(rows.spans[row, 0], rows.spans[row, 1], block_size(rows)):
        for ahead in range(block_size(rows)):
            x, column = piece_of(rows, block, ahead)
            hidden = load(lane.hidden, column, x) + step * x
            hidden = clipped(hidden, lane, column) if is_bounded else hidden
            projected = _nearest_allowed(hidden, load(lane.support, column, x), load(lane.limits.gap, column, x) * unit)
            if has_frozen:
                is_free = load(lane.limits.low, column, x) != load(lane.limits.high, column, x)
                hidden, projected = where(is_free, hidden, 0.0), where(is_free, projected, hidden * lane.unit)
            store(lane.hidden, column, hidden)
            store(lane.weight, column, projected)


@implements(lanes.project, LatentRates)
def _project(rates: LatentRates, lane: Lane, info: StepInfo, settling: bool) -> None:
    limits, rate_factor = lane.limits, _rate_factor(rates, info)
    to_go = max(_ONE - float32((info.done if rates.horizon else info.examples) + 1) / rates.ramp, float32(0))
    strength = _ONE if settling else max(lane.strength, _ONE - to_go * to_go * to_go)
    _decay(rates, lane, rate_factor * min(lane.pending / float32(definition.FULL_DECAY_UPDATES), _ONE))
    allowed = limits.quota + np.int64(float32(lane.n_inputs - limits.quota) * (_ONE - strength))
    if allowed < lane.n_inputs:
        _keep_strongest(lane, float32(definition.HYSTERESIS) / rate_factor, allowed)

    unit = lane.unit
    _refresh_weights(lane, strength, unit)
    unit += _drift(lane) / (_ONE + strength * limits.mean_gap / rate_factor)
    if limits.mean_gap > 0 or limits.frozen_share > 0:
        _refresh_weights(lane, strength, unit)
    if limits.has_threshold:
        lane.bias = -limits.threshold * unit
    if limits.has_margin:
        lane.margin = limits.margin * unit
    lane.unit, lane.strength, lane.pending = unit, strength, 0


@implements(lanes.settled, LatentRates)
def _settled(rates: LatentRates, lane: Lane) -> bool:
    return lane.strength == 1 and abs(_drift(lane)) <= lane.limits.tolerance * lane.unit


@inlined
def _drift(lane: Lane) -> float32:
    return mean_size(lane) - (lane.limits.frozen_share + lane.limits.free_share) * lane.unit


@inlined
def _rate_factor(rates: LatentRates, info: StepInfo) -> float32:
    if rates.horizon:
        return float32(rates.horizon - info.done) / float32(rates.horizon)
    return max(
        _ONE / np.sqrt(_ONE + float32(info.examples) / float32(definition.STREAM_MEMORY)),
        float32(definition.STREAM_MIN_RATE_FACTOR),
    )


@inlined
def _square_norm(rows: PieceRows, row: int) -> float32:
    squares = simd.zeros_for(rows.pieces)
    for block in range(rows.spans[row, 0], rows.spans[row, 1], block_size(rows)):
        for ahead in range(block_size(rows)):
            x, _ = piece_of(rows, block, ahead)
            squares = squares + x * x
    return total(squares) * rows.scale * rows.scale


@inlined
def _nearest_allowed(hidden: Floats, support: Floats, edge: Floats) -> Floats:
    return where(size(hidden) > edge * 0.5, support * simd.times_sign(simd.maximum(size(hidden), edge), hidden), 0.0)


@inlined
def _refresh_weights(lane: Lane, strength: float32, unit: float32) -> None:
    weight, hidden, support, gaps, zero = lane.weight, lane.hidden, lane.support, lane.limits.gap, zeros()
    for at in range(0, lane.length, WIDTH):
        edge = load(gaps, at, zero) * (strength * unit)
        store(weight, at, _nearest_allowed(load(hidden, at, zero), load(support, at, zero), edge))
    if lane.limits.frozen_share > 0:
        for at in range(0, lane.length, WIDTH):
            store(weight, at, load(weight, at, zero) + clipped(zero, lane, at) * unit)


@inlined
def _decay(rates: LatentRates, lane: Lane, exposure: float32) -> None:
    weight, hidden, zero = lane.weight, lane.hidden, zeros()
    live, silent = _ONE / (_ONE + exposure * rates.decay), _ONE / (_ONE + exposure * rates.silent_decay)
    for at in range(0, lane.length, WIDTH):
        decayed = load(hidden, at, zero) * where(load(weight, at, zero) != zero, live, silent)
        store(hidden, at, where(size(decayed) < definition.TINY, zero, decayed))


@inlined
def _keep_strongest(lane: Lane, live_bonus: float32, allowed: int) -> None:
    """`support` holds the saliencies meanwhile."""
    hidden, support, zero, inputs = lane.hidden, lane.support, zeros(), simd.positions()
    for at in range(0, lane.length, WIDTH):
        saliency = size(load(hidden, at, zero)) * (load(support, at, zero) * live_bonus + 1.0)
        store(support, at, _tilted(saliency, inputs))
        inputs = inputs + WIDTH
    _mark_best(support, lane.length, allowed)


@inlined
def _tilted(saliency: Floats, inputs: Floats) -> Floats:
    return saliency * (simd.to_floats(inputs & (definition.TIE_CYCLE - 1)) * definition.TIE_BREAK + 1.0)


@inlined
def _mark_best(saliencies: Address, length: int, allowed: int) -> float32:
    """Turns the `allowed` largest saliencies into 1 and the rest into 0, and returns the threshold between them.

    It bisects on the bits of the saliencies, which are ordered as their values are.
    """
    low, high, zero = -1, _INFINITY_BITS, zeros()
    while high - low > 1:
        middle = (low + high) // 2
        threshold, above = np.int32(middle).view(np.float32), simd.positions() & 0
        for at in range(0, length, 2 * WIDTH):
            above = above + (
                simd.count_of(load(saliencies, at, zero) > threshold)
                + simd.count_of(load(saliencies, at + WIDTH, zero) > threshold)
            )
        count = total(simd.to_floats(above))
        if count > allowed:
            low = middle
        else:
            high = middle
            if count == allowed:
                break
    threshold = np.int32(high).view(np.float32)
    for at in range(0, length, WIDTH):
        store(saliencies, at, where(load(saliencies, at, zero) > threshold, 1.0, 0.0))
    return threshold


@implements(lanes.prepare_final, LatentRates)
def _prepare_final(rates: LatentRates, lane: Lane, scratch: Address) -> None:
    lane.final_threshold, lane.final_unit = -1, lane.unit
    if lanes.settled(rates, lane) or (lane.strength == 1 and lane.mean_square_norm == 0):
        return
    is_cut = lane.strength != 1 and lane.limits.quota < lane.n_inputs
    zero, inputs = zeros(), simd.positions()
    for at in range(0, lane.length, WIDTH):
        support = load(lane.support, at, zero)
        saliency = _tilted(size(load(lane.hidden, at, zero)) * support, inputs)
        store(scratch, at, saliency if is_cut else support)
        inputs = inputs + WIDTH
    if is_cut:
        lane.final_threshold = _mark_best(scratch, lane.length, lane.limits.quota)
    unit = _consistent_unit(lane, scratch) if lane.limits.free_share else float32(0)
    lane.final_unit = unit if unit > 0 else lane.unit


@inlined
def _consistent_unit(lane: Lane, support: Address) -> float32:
    gapless = _projected_mean(lane, support, float32(0)) / lane.limits.free_share
    if not lane.limits.mean_gap:
        return gapless
    low, high = float32(0), float32(2) * gapless
    for _ in range(definition.BISECTIONS):
        middle = (low + high) / float32(2)
        if middle in (low, high):
            break
        if _projected_mean(lane, support, middle) >= lane.limits.free_share * middle:
            low = middle
        else:
            high = middle
    return low


@inlined
def _projected_mean(lane: Lane, support: Address, unit: float32) -> float32:
    sums = zero = zeros()
    for at in range(0, lane.length, WIDTH):
        edge = load(lane.limits.gap, at, zero) * unit
        sums = sums + size(_nearest_allowed(load(lane.hidden, at, zero), load(support, at, zero), edge))
    return total(sums) / float32(lane.n_inputs)


@implements(lanes.final_weight, LatentRates)
def _final_weight(rates: LatentRates, lane: Lane, column: int) -> float32:
    hidden, gap, unit = simd.value_at(lane.hidden, column), simd.value_at(lane.limits.gap, column), lane.final_unit
    saliency = abs(hidden) * (float32(column & (definition.TIE_CYCLE - 1)) * float32(definition.TIE_BREAK) + _ONE)
    edge = gap * unit
    is_live = (
        (simd.value_at(lane.support, column) != 0) & (saliency > lane.final_threshold) & (abs(hidden) > edge * _HALF)
    )
    weight = max(max(abs(hidden), edge) / (unit if unit > definition.TINY else _ONE), gap)
    frozen = min(max(float32(0), simd.value_at(lane.limits.low, column)), simd.value_at(lane.limits.high, column))
    return np.copysign(weight, hidden) * float32(is_live) + frozen


@implements(lanes.final_bias, LatentRates)
def _final_bias(rates: LatentRates, lane: Lane) -> float32:
    if lane.limits.has_threshold:
        return -lane.limits.threshold
    return lane.bias / (lane.final_unit if lane.final_unit > definition.TINY else _ONE)
