"""The latent rule for one lane; `rules.latent` is the definition."""

from typing import Any

import numpy as np
from numpy import float32

from ...common.jit import inlined
from ...rules.latent import (
    BIAS_RATE,
    BISECTIONS,
    ENERGY_MEMORY,
    FULL_DECAY_UPDATES,
    INCUMBENCY,
    STREAM_MEMORY,
    STREAM_MIN_PACE,
    TIE_BREAK,
    TIE_CYCLE,
    TINY,
    LatentWeights,
)
from .hooks import implements, learn, learn_batch, prepare_serving, served_bias, served_weight, settled, tidy
from .rows import add_row, mean_size
from .simd import (
    WIDTH,
    count_of,
    load,
    load_piece,
    maximum,
    minimum,
    positions,
    size,
    store,
    times_sign,
    to_floats,
    total,
    where,
    zeros,
)

_ONE, _HALF = float32(1), float32(0.5)
_INFINITY_BITS = 0x7F800000


@implements(learn, LatentWeights)
def _learn(weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, rows: Any, row: Any, push: Any) -> None:
    rate = _begin_update(weights, rates, lanes, lane, moment, _energy(rows, row), push)
    _move(weights, lanes, lane, rows, row, rate * push / max(weights.energy[lane], float32(TINY)) * rows.scale)


@implements(learn_batch, LatentWeights)
def _learn_batch(
    weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, rows: Any, failed: Any, pushes: Any
) -> None:
    share, energy, push = _ONE / float32(len(failed)), float32(0), float32(0)
    for place in range(len(failed)):
        energy += share * _energy(rows, failed[place])
        push += share * pushes[place]
    rate = _begin_update(weights, rates, lanes, lane, moment, energy, push)
    step = share * rate / max(weights.energy[lane], float32(TINY)) * rows.scale
    for place in range(len(failed)):
        add_row(weights.hidden, lane, rows, failed[place], step * pushes[place])
    for row in failed:
        _move(weights, lanes, lane, rows, row, float32(0))


@inlined
def _begin_update(weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, energy: Any, push: Any) -> Any:
    """Updates the scalars, and returns the rate."""
    weights.energy[lane] += (energy - weights.energy[lane]) / float32(min(moment.updates + 1, ENERGY_MEMORY))
    rate = rates.beta * _pace(rates, moment)
    weights.bias[lane] += (_ONE - lanes.limits.has_threshold[lanes.run[lane]]) * float32(BIAS_RATE) * (rate * push)
    weights.pending[lane] += _ONE
    return rate


@inlined
def _move(weights: Any, lanes: Any, lane: Any, rows: Any, row: Any, step: Any) -> None:
    """Adds the row to the hidden weights, clips those, and projects them."""
    limits, run, length = lanes.limits, lanes.run[lane], weights.weight.shape[1]
    unit, bounded = weights.strength[lane] * weights.unit[lane], limits.has_bounds[run] > 0
    for piece in range(rows.starts[row], rows.starts[row + 1]):
        x, column = load_piece(rows.pieces, piece), rows.columns[piece]
        at, limit = lane * length + column, run * length + column
        hidden = load(weights.hidden, at, x) + step * x
        if bounded:
            hidden = minimum(maximum(hidden, load(limits.low, limit, x)), load(limits.high, limit, x))
        store(weights.hidden, at, hidden)
        store(weights.weight, at, _project(hidden, load(weights.support, at, x), load(limits.gap, limit, x) * unit))


@implements(tidy, LatentWeights)
def _tidy(weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, settling: Any) -> None:
    limits, run, pace = lanes.limits, lanes.run[lane], _pace(rates, moment)
    to_go = max(_ONE - float32((moment.done if rates.horizon else moment.examples) + 1) / rates.ramp, float32(0))
    strength = _ONE if settling else max(weights.strength[lane], _ONE - to_go * to_go * to_go)
    _decay(weights, rates, lane, pace * min(weights.pending[lane] / float32(FULL_DECAY_UPDATES), _ONE))
    allowed = limits.quota[run] + int(float32(lanes.n_inputs - limits.quota[run]) * (_ONE - strength))
    if allowed < lanes.n_inputs:
        _keep_strongest(weights, lane, float32(INCUMBENCY) / pace, allowed)

    unit = weights.unit[lane]
    _project_lane(weights, limits.gap, lane, run, strength * unit)
    unit += (mean_size(weights.weight, lane, lanes.n_inputs) - unit) / (_ONE + strength * limits.mean_gap[run] / pace)
    if limits.mean_gap[run] > 0:
        _project_lane(weights, limits.gap, lane, run, strength * unit)
    if limits.has_threshold[run]:
        weights.bias[lane] = -limits.threshold[run] * unit
    if limits.has_margin[run]:
        weights.margin[lane] = limits.margin[run] * unit
    weights.unit[lane], weights.strength[lane], weights.pending[lane] = unit, strength, 0


@implements(settled, LatentWeights)
def _settled(weights: Any, lanes: Any, lane: Any) -> Any:
    drift = abs(mean_size(weights.weight, lane, lanes.n_inputs) - weights.unit[lane])
    return weights.strength[lane] == 1 and drift <= lanes.limits.tolerance[lanes.run[lane]] * weights.unit[lane]


@inlined
def _pace(rates: Any, moment: Any) -> Any:
    if rates.horizon:
        return float32(rates.horizon - moment.done) / float32(rates.horizon)
    return max(_ONE / np.sqrt(_ONE + float32(moment.examples) / float32(STREAM_MEMORY)), float32(STREAM_MIN_PACE))


@inlined
def _energy(rows: Any, row: int) -> Any:
    begin, end = rows.starts[row], rows.starts[row + 1]
    if begin == end:
        return float32(0)
    x = load_piece(rows.pieces, begin)
    squares = x * x
    for piece in range(begin + 1, end):
        x = load_piece(rows.pieces, piece)
        squares = squares + x * x
    return total(squares) * rows.scale * rows.scale


@inlined
def _project(hidden: Any, support: Any, edge: Any) -> Any:
    return where(size(hidden) > edge * 0.5, support * times_sign(maximum(size(hidden), edge), hidden), 0.0)


@inlined
def _project_lane(weights: Any, gap: Any, lane: int, run: int, unit: Any) -> None:
    length, zero = gap.shape[1], zeros()
    for column in range(0, length, WIDTH):
        at, edge = lane * length + column, load(gap, run * length + column, zero) * unit
        store(weights.weight, at, _project(load(weights.hidden, at, zero), load(weights.support, at, zero), edge))


@inlined
def _decay(weights: Any, rates: Any, lane: int, exposure: Any) -> None:
    length, zero = weights.weight.shape[1], zeros()
    live, silent = _ONE / (_ONE + exposure * rates.decay), _ONE / (_ONE + exposure * rates.silent_decay)
    for at in range(lane * length, (lane + 1) * length, WIDTH):
        hidden = load(weights.hidden, at, zero) * where(load(weights.weight, at, zero) != zero, live, silent)
        store(weights.hidden, at, where(size(hidden) < TINY, zero, hidden))


@inlined
def _keep_strongest(weights: Any, lane: int, head_start: Any, allowed: int) -> None:
    """`support` holds the merits meanwhile."""
    support, zero, inputs = weights.support, zeros(), positions()
    for at in range(lane * support.shape[1], (lane + 1) * support.shape[1], WIDTH):
        merit = size(load(weights.hidden, at, zero)) * (load(support, at, zero) * head_start + 1.0)
        store(support, at, _tilted(merit, inputs))
        inputs = inputs + WIDTH
    _mark_best(support, lane, allowed)


@inlined
def _tilted(merit: Any, inputs: Any) -> Any:
    return merit * (to_floats(inputs & (TIE_CYCLE - 1)) * TIE_BREAK + 1.0)


@inlined
def _mark_best(merits: Any, lane: int, allowed: int) -> Any:
    """Turns the `allowed` largest merits into 1 and the rest into 0, and returns the cut between them.

    It bisects on the bits of the merits, which are ordered as their values are.
    """
    begin, end, zero = lane * merits.shape[1], (lane + 1) * merits.shape[1], zeros()
    low, high = -1, _INFINITY_BITS
    while high - low > 1:
        middle = (low + high) // 2
        cut, above = np.int32(middle).view(np.float32), positions() & 0
        for at in range(begin, end, 2 * WIDTH):
            above = above + (count_of(load(merits, at, zero) > cut) + count_of(load(merits, at + WIDTH, zero) > cut))
        count = total(to_floats(above))
        if count > allowed:
            low = middle
        else:
            high = middle
            if count == allowed:
                break
    cut = np.int32(high).view(np.float32)
    for at in range(begin, end, WIDTH):
        store(merits, at, where(load(merits, at, zero) > cut, 1.0, 0.0))
    return cut


@implements(prepare_serving, LatentWeights)
def _prepare_serving(weights: Any, notes: Any, server: Any, lane: Any) -> None:
    limits, kept, zero, inputs = server.limits, server.scratch, zeros(), positions()
    first, unit = lane * kept.shape[1], weights.unit[lane]
    notes.served_cut[lane], notes.served_unit[lane] = -1, unit
    drift = abs(mean_size(weights.weight, lane, server.n_inputs) - unit)
    if weights.strength[lane] == 1 and drift <= float32(limits.tolerance) * unit:
        return
    is_cut = weights.strength[lane] != 1 and limits.quota < server.n_inputs
    for column in range(0, kept.shape[1], WIDTH):
        support = load(weights.support, first + column, zero)
        merit = _tilted(size(load(weights.hidden, first + column, zero)) * support, inputs)
        store(kept, column, merit if is_cut else support)
        inputs = inputs + WIDTH
    if is_cut:
        notes.served_cut[lane] = _mark_best(kept, 0, limits.quota)
    notes.served_unit[lane] = _consistent_unit(weights.hidden, first, server)


@inlined
def _consistent_unit(hidden: Any, first: int, server: Any) -> Any:
    gapless = _projected_mean(hidden, first, server, float32(0))
    if not server.limits.has_gap:
        return gapless
    low, high = float32(0), float32(2) * gapless
    for _ in range(BISECTIONS):
        middle = (low + high) / float32(2)
        if middle in (low, high):
            break
        if _projected_mean(hidden, first, server, middle) >= middle:
            low = middle
        else:
            high = middle
    return low


@inlined
def _projected_mean(hidden: Any, first: int, server: Any, unit: Any) -> Any:
    """Over the support that `server.scratch` holds."""
    sums = zero = zeros()
    for column in range(0, server.scratch.shape[1], WIDTH):
        edge = load(server.limits.gap, column, zero) * unit
        sums = sums + size(_project(load(hidden, first + column, zero), load(server.scratch, column, zero), edge))
    return total(sums) / float32(server.n_inputs)


@implements(served_weight, LatentWeights)
def _served_weight(weights: Any, notes: Any, server: Any, lane: Any, column: Any) -> Any:
    hidden, gap, unit = weights.hidden[lane, column], server.limits.gap[0, column], notes.served_unit[lane]
    merit = abs(hidden) * (float32(column & np.uint64(TIE_CYCLE - 1)) * float32(TIE_BREAK) + _ONE)
    edge = gap * unit
    is_live = (weights.support[lane, column] != 0) & (merit > notes.served_cut[lane]) & (abs(hidden) > edge * _HALF)
    weight = max(max(abs(hidden), edge) / (unit if unit > TINY else _ONE), gap)
    return np.copysign(weight, hidden) * float32(is_live)


@implements(served_bias, LatentWeights)
def _served_bias(weights: Any, notes: Any, server: Any, lane: Any) -> Any:
    if server.limits.has_threshold:
        return float32(-server.limits.threshold)
    unit = notes.served_unit[lane]
    return weights.bias[lane] / (unit if unit > TINY else _ONE)
