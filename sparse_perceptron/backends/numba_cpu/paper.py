"""The paper's rule for one lane; `rules.paper` is the definition."""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ...common.jit import inlined
from ...common.sampling import INPUT_STRIDE, draw, input_chance
from ...rules.paper import PaperWeights
from .hooks import implements, learn, learn_batch, prepare_serving, served_bias, served_weight, settled, tidy
from .rows import add_row, mean_size
from .simd import WIDTH, any_of, load, load_piece, maximum, minimum, positions, size, store, times_sign, where, zeros

_BLOCK = 63 * WIDTH  # one bit of a signed 64-bit integer for each vector


@implements(learn, PaperWeights)
def _learn(weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, rows: Any, row: Any, push: Any) -> None:
    weight, limits, run = weights.weight, lanes.limits, lanes.run[lane]
    rate, bounded, length = rates.beta * push * rows.scale, limits.has_bounds[run] > 0, weight.shape[1]
    for piece in range(rows.starts[row], rows.starts[row + 1]):
        x, column = load_piece(rows.pieces, piece), rows.columns[piece]
        at, limit = lane * length + column, run * length + column
        j = load(weight, at, x) + rate * x
        if bounded:
            j = minimum(maximum(j, load(limits.low, limit, x)), load(limits.high, limit, x))
        store(weight, at, j)


@implements(learn_batch, PaperWeights)
def _learn_batch(
    weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, rows: Any, failed: Any, pushes: Any
) -> None:
    for place in range(len(failed)):
        rate = rates.beta * pushes[place] / np.float32(len(failed))
        add_row(weights.weight, lane, rows, failed[place], rate * rows.scale)
    if lanes.limits.has_bounds[lanes.run[lane]]:
        for row in failed:  # a push of 0 only clips
            learn(weights, rates, lanes, lane, moment, rows, row, np.float32(0))


def _tidy_by_marks(weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, settling: Any) -> None:
    """Most vectors have no weight inside the gap, and need no random numbers."""
    weight, limits, run, zero = weights.weight, lanes.limits, lanes.run[lane], zeros()
    pull = rates.beta_w * (np.float32(1) - mean_size(weight, lane, lanes.n_inputs))
    word, length = draw(moment.key, moment.examples), weight.shape[1]
    for block in range(0, length, _BLOCK):
        last = min(block + _BLOCK, length) - WIDTH
        # Constant flags give the common case a shorter loop of its own.
        if limits.has_bounds[run] or not rates.pin_edges:
            inside = _pull_block(weight, limits, lane, run, block, last, pull, np.float32(rates.pin_edges), np.True_)
        else:
            inside = _pull_block(weight, limits, lane, run, block, last, pull, np.float32(1), np.False_)
        while inside:
            column, inside = last - WIDTH * trailing_zeros(inside), inside & (inside - 1)
            j, gap = load(weight, lane * length + column, zero), load(limits.gap, run * length + column, zero)
            store(weight, lane * length + column, _out_of_gap(j, gap, word + column * INPUT_STRIDE, rates.drop_below))


def _tidy_in_one_pass(weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, settling: Any) -> None:
    """With masks and 16 floats at a time, random numbers for all cost less than finding who needs them."""
    weight, limits, run, zero = weights.weight, lanes.limits, lanes.run[lane], zeros()
    pull = rates.beta_w * (np.float32(1) - mean_size(weight, lane, lanes.n_inputs))
    pinning, bounded, length = np.float32(rates.pin_edges), limits.has_bounds[run] > 0, weight.shape[1]
    word = draw(moment.key, moment.examples)
    for column in range(0, length, WIDTH):
        at, limit = lane * length + column, run * length + column
        j, gap = load(weight, at, zero), load(limits.gap, limit, zero)
        j, _ = _pulled(j, gap * pinning, pull, limits, limit, bounded)
        store(weight, at, _out_of_gap(j, gap, word + column * INPUT_STRIDE, rates.drop_below))


implements(tidy, PaperWeights)(_tidy_in_one_pass if WIDTH == 16 else _tidy_by_marks)


@inlined
def _pulled(j: Any, pinned_size: Any, pull: Any, limits: Any, limit: int, bounded: Any) -> tuple[Any, Any]:
    """Steps 3 and 4, and which weights they may have moved."""
    zero = zeros()
    moving = (j != zero) & (size(j) != pinned_size)
    j = j + where(moving, times_sign(pull, j), zero)
    if bounded:
        j = minimum(maximum(j, load(limits.low, limit, zero)), load(limits.high, limit, zero))
    return j, moving


@inlined
def _out_of_gap(j: Any, gap: Any, word: int, drop_below: int) -> Any:
    """Step 5."""
    zero = zeros()
    lifted = (input_chance(word, positions()) > drop_below - 1) & (j != zero)
    # A plain choice between old and new would become a masked store, which is slow on AMD.
    return times_sign(where(size(j) < gap, where(lifted, gap, zero), size(j)), j)


@inlined
def _pull_block(
    weight: Any, limits: Any, lane: int, run: int, first: int, last: int, pull: Any, pinning: Any, bounded: Any
) -> int:
    """Steps 3 and 4. Returns a bit for each vector with a weight inside the gap."""
    inside, length, zero = 0, weight.shape[1], zeros()
    for column in range(first, last + 1, WIDTH):
        at, limit = lane * length + column, run * length + column
        j, gap = load(weight, at, zero), load(limits.gap, limit, zero)
        j, moving = _pulled(j, gap * pinning, pull, limits, limit, bounded)
        store(weight, at, j)
        inside = 2 * inside + any_of(moving & (size(j) < gap))
    return inside


@implements(settled, PaperWeights)
def _settled(weights: Any, lanes: Any, lane: Any) -> Any:
    drift = abs(mean_size(weights.weight, lane, lanes.n_inputs) - np.float32(1))
    return drift <= lanes.limits.tolerance[lanes.run[lane]]


@implements(prepare_serving, PaperWeights)
def _prepare_serving(weights: Any, notes: Any, server: Any, lane: Any) -> None:
    pass


@implements(served_weight, PaperWeights)
def _served_weight(weights: Any, notes: Any, server: Any, lane: Any, column: Any) -> Any:
    return weights.weight[lane, column]


@implements(served_bias, PaperWeights)
def _served_bias(weights: Any, notes: Any, server: Any, lane: Any) -> Any:
    return weights.bias[lane]
