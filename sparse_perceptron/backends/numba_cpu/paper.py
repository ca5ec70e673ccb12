"""The paper's rule for one lane; `rules.paper` is the definition."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ...common.jit import inlined
from ...common.sampling import INPUT_STRIDE, draw, input_chance
from ...rules.paper import PaperRates
from ...rules.protocol import Moment
from .hooks import implements, learn, learn_batch, prepare_serving, served_bias, served_weight, settled, tidy
from .lanes import Address, Lane
from .pieces import block_size, piece_of
from .rows import PieceRows, add_row, clipped, mean_size
from .simd import WIDTH, Floats, any_of, load, positions, size, store, times_sign, value_at, where, zeros

_BLOCK = 63 * WIDTH  # one bit of a signed 64-bit integer for each vector


@implements(learn, PaperRates)
def _learn(rates: PaperRates, lane: Lane, moment: Moment, rows: PieceRows, row: int, push: np.float32) -> None:
    weight, rate, is_bounded = lane.weight, rates.beta * push * rows.scale, lane.limits.has_bounds > 0
    for block in range(rows.starts[row], rows.starts[row + 1], block_size(rows)):
        for ahead in range(block_size(rows)):
            x, column = piece_of(rows, block, ahead)
            j = load(weight, column, x) + rate * x
            store(weight, column, clipped(j, lane, column) if is_bounded else j)


@implements(learn_batch, PaperRates)
def _learn_batch(
    rates: PaperRates, lane: Lane, moment: Moment, rows: PieceRows, failed: np.ndarray, pushes: np.ndarray
) -> None:
    for place in range(len(failed)):
        rate = rates.beta * pushes[place] / np.float32(len(failed))
        add_row(lane.weight, rows, failed[place], rate * rows.scale)
    if lane.limits.has_bounds:
        for row in failed:  # a push of 0 only clips
            learn(rates, lane, moment, rows, row, np.float32(0))


def _tidy_by_marks(rates: PaperRates, lane: Lane, moment: Moment, settling: bool) -> None:
    """Most vectors have no weight inside the gap, and need no random numbers."""
    weight, gaps, zero = lane.weight, lane.limits.gap, zeros()
    pull, word = rates.beta_w * (np.float32(1) - mean_size(lane)), draw(moment.key, moment.examples)
    for block in range(0, lane.length, _BLOCK):
        last = min(block + _BLOCK, lane.length) - WIDTH
        # Constant flags give the common case a shorter loop of its own.
        if lane.limits.has_bounds or not rates.pin_edges:
            inside = _pull_block(lane, block, last, pull, np.float32(rates.pin_edges), np.True_)
        else:
            inside = _pull_block(lane, block, last, pull, np.float32(1), np.False_)
        while inside:
            column, inside = last - WIDTH * trailing_zeros(inside), inside & (inside - 1)
            j, gap = load(weight, column, zero), load(gaps, column, zero)
            store(weight, column, _out_of_gap(j, gap, word + column * INPUT_STRIDE, rates.drop_below))


def _tidy_in_one_pass(rates: PaperRates, lane: Lane, moment: Moment, settling: bool) -> None:
    """With masks and 16 floats at a time, random numbers for all cost less than finding who needs them."""
    weight, gaps, zero = lane.weight, lane.limits.gap, zeros()
    pull, word = rates.beta_w * (np.float32(1) - mean_size(lane)), draw(moment.key, moment.examples)
    pinning, is_bounded = np.float32(rates.pin_edges), lane.limits.has_bounds > 0
    for column in range(0, lane.length, WIDTH):
        j, gap = load(weight, column, zero), load(gaps, column, zero)
        j = times_sign(_pulled(j, gap * pinning, pull)[0], j)
        j = clipped(j, lane, column) if is_bounded else j
        store(weight, column, _out_of_gap(j, gap, word + column * INPUT_STRIDE, rates.drop_below))


implements(tidy, PaperRates)(_tidy_in_one_pass if WIDTH == 16 else _tidy_by_marks)


@inlined
def _pulled(j: Floats, pinned_size: Floats, pull: np.float32) -> tuple[Floats, Floats]:
    """Step 3, on the sizes: the new ones, which are negative where a sign flips, and which of them moved."""
    zero = zeros()
    moving = (size(j) != zero) & (size(j) != pinned_size)
    return size(j) + where(moving, pull, zero), moving


@inlined
def _out_of_gap(j: Floats, gap: Floats, word: int, drop_below: int) -> Floats:
    """Step 5."""
    zero = zeros()
    lifted = (input_chance(word, positions()) > drop_below - 1) & (j != zero)
    # A plain choice between old and new would become a masked store, which is slow on AMD.
    return times_sign(where(size(j) < gap, where(lifted, gap, zero), size(j)), j)


@inlined
def _pull_block(lane: Lane, first: int, last: int, pull: np.float32, pinning: np.float32, is_bounded: bool) -> int:
    """Steps 3 and 4. Returns a bit for each vector that may have a weight inside the gap."""
    weight, gaps, inside, zero = lane.weight, lane.limits.gap, 0, zeros()
    for column in range(first, last + 1, WIDTH):
        j, gap = load(weight, column, zero), load(gaps, column, zero)
        pulled, moving = _pulled(j, gap * pinning, pull)
        j = times_sign(pulled, j)
        store(weight, column, clipped(j, lane, column) if is_bounded else j)
        inside = 2 * inside + any_of(moving & (pulled < gap))
    return inside


@implements(settled, PaperRates)
def _settled(rates: PaperRates, lane: Lane) -> bool:
    return abs(mean_size(lane) - np.float32(1)) <= lane.limits.tolerance


@implements(prepare_serving, PaperRates)
def _prepare_serving(rates: PaperRates, lane: Lane, scratch: Address) -> None:
    """The weights are served as they are."""


@implements(served_weight, PaperRates)
def _served_weight(rates: PaperRates, lane: Lane, column: int) -> np.float32:
    return value_at(lane.weight, column)


@implements(served_bias, PaperRates)
def _served_bias(rates: PaperRates, lane: Lane) -> np.float32:
    return lane.bias
