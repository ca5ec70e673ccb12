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
from .rows import PADDING, PieceRows, add_row, clipped, mean_size
from .simd import (
    MARKS,
    WIDTH,
    Floats,
    bits_of,
    load,
    marked,
    on_stack,
    positions,
    size,
    store,
    times_sign,
    value_at,
    where,
    zeros,
)

_UNROLLED = PADDING // WIDTH
_BLOCK_VECTORS = MARKS - _UNROLLED  # so that their bits fit a signed integer
# Adding either changes no size. The first becomes a masked addition with AVX-512, the second a plain `and` without.
_NOTHING = np.float32(-0.0 if WIDTH == 16 else 0.0)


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


@implements(tidy, PaperRates)
def _tidy(rates: PaperRates, lane: Lane, moment: Moment, settling: bool) -> None:
    """Half of the vectors or more have no weight inside the gap, and need no random numbers."""
    weight, gaps, zero, marks = lane.weight, lane.limits.gap, zeros(), on_stack(MARKS, np.uint16)
    pull, word = rates.beta_w * (np.float32(1) - mean_size(lane)), draw(moment.key, moment.examples)
    for first in range(0, lane.length, _BLOCK_VECTORS * WIDTH):
        count = min(_BLOCK_VECTORS, (lane.length - first) // WIDTH)
        # Constant flags give the common case a shorter loop of its own.
        if lane.limits.has_bounds or not rates.pin_edges:
            for place in range(count):
                marks[place] = _pull(lane, first + place * WIDTH, pull, np.float32(rates.pin_edges), np.True_)
        else:
            for top in range(0, count, _UNROLLED):
                for place in range(top, top + _UNROLLED):
                    marks[place] = _pull(lane, first + place * WIDTH, pull, np.float32(1), np.False_)
        inside = marked(marks) & ((1 << count) - 1)
        while inside:
            column, inside = first + WIDTH * trailing_zeros(inside), inside & (inside - 1)
            j, gap = load(weight, column, zero), load(gaps, column, zero)
            store(weight, column, _out_of_gap(j, gap, word + column * INPUT_STRIDE, rates.drop_below))


@inlined
def _pull(lane: Lane, column: int, pull: np.float32, pinning: np.float32, is_bounded: bool) -> int:
    """Steps 3 and 4 for one vector. Returns a bit for each weight that may now be inside the gap."""
    zero = zeros()
    j, gap = load(lane.weight, column, zero), load(lane.limits.gap, column, zero)
    moving = (size(j) != zero) & (size(j) != gap * pinning)
    pulled = size(j) + where(moving, pull, _NOTHING)  # negative where the sign flips
    j = times_sign(pulled, j)
    store(lane.weight, column, clipped(j, lane, column) if is_bounded else j)
    return bits_of(moving & (pulled < gap))


@inlined
def _out_of_gap(j: Floats, gap: Floats, word: int, drop_below: int) -> Floats:
    """Step 5."""
    zero = zeros()
    lifted = (input_chance(word, positions()) > drop_below - 1) & (j != zero)
    # A plain choice between old and new would become a masked store, which is slow on AMD.
    return times_sign(where(size(j) < gap, where(lifted, gap, zero), size(j)), j)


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
