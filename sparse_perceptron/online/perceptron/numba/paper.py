"""The paper's rule for one lane; `perceptron.paper` is the definition."""

import numpy as np

from ....common.jit import inlined, simd
from ....common.jit.pieces import block_size, piece_of
from ....common.jit.simd import MARKS, WIDTH, Address, Floats, Words, load, on_stack, size, store, where, zeros
from ....common.sampling import CHANCE_BITS, INPUT_STRIDE, draw, scramble
from ...schedule import StepInfo
from ..paper import PaperRates
from . import lanes
from .lanes import Lane, clipped, implements, mean_size
from .rows import PADDING, PieceRows, add_row

_UNROLLED = PADDING // WIDTH
_BLOCK_VECTORS = MARKS - _UNROLLED  # so that their bits fit a signed integer
# Adding either changes no size. The first becomes a masked addition with AVX-512, the second a plain `and` without.
_NOTHING = np.float32(-0.0 if WIDTH == 16 else 0.0)


@implements(lanes.learn, PaperRates)
def _learn(rates: PaperRates, lane: Lane, info: StepInfo, rows: PieceRows, row: int, signed_gain: np.float32) -> None:
    weight, rate = lane.weight, rates.beta * signed_gain * rows.scale
    if not lane.limits.has_bounds:
        add_row(weight, rows, row, rate)
        return
    for block in range(rows.spans[row, 0], rows.spans[row, 1], block_size(rows)):
        for ahead in range(block_size(rows)):
            x, column = piece_of(rows, block, ahead)
            store(weight, column, clipped(load(weight, column, x) + rate * x, lane, column))


@implements(lanes.learn_batch, PaperRates)
def _learn_batch(
    rates: PaperRates, lane: Lane, info: StepInfo, rows: PieceRows, failed: np.ndarray, signed_gains: np.ndarray
) -> None:
    for place in range(len(failed)):
        rate = rates.beta * signed_gains[place] / np.float32(len(failed))
        add_row(lane.weight, rows, failed[place], rate * rows.scale)
    if lane.limits.has_bounds:
        for row in failed:  # a push of 0 only clips
            lanes.learn(rates, lane, info, rows, row, np.float32(0))


@implements(lanes.project, PaperRates)
def _project(rates: PaperRates, lane: Lane, info: StepInfo, settling: bool) -> None:
    """Half of the vectors or more have no weight inside the gap, and need no random numbers."""
    weight, gaps = vectors = lane.weight, lane.limits.gap
    zero, marks = zeros(), on_stack(MARKS, np.uint16)
    pull, word = rates.beta_w * (np.float32(1) - mean_size(lane)), draw(info.key, info.examples)
    for first in range(0, lane.n_inputs, _BLOCK_VECTORS * WIDTH):
        count = min(_BLOCK_VECTORS, (lane.n_inputs - first + WIDTH - 1) // WIDTH)
        # Constant flags give the common case a shorter loop of its own.
        if lane.limits.has_bounds or not rates.pin_edges:
            for place in range(count):
                marks[place] = _pull(lane, vectors, first + place * WIDTH, pull, np.float32(rates.pin_edges), np.True_)
        else:
            unrolled = count & -_UNROLLED
            for top in range(0, unrolled, _UNROLLED):
                for place in range(top, top + _UNROLLED):
                    marks[place] = _pull(lane, vectors, first + place * WIDTH, pull, np.float32(1), np.False_)
            for place in range(unrolled, count):
                marks[place] = _pull(lane, vectors, first + place * WIDTH, pull, np.float32(1), np.False_)
        inside = simd.marked(marks) & ((1 << count) - 1)
        while inside:
            column, inside = first + WIDTH * simd.trailing_zeros(inside), inside & (inside - 1)
            words = simd.positions() * INPUT_STRIDE + (word + column * INPUT_STRIDE)
            j, gap = load(weight, column, zero), load(gaps, column, zero)
            store(weight, column, _out_of_gap(j, gap, words, rates.drop_below))


@inlined
def _pull(
    lane: Lane, vectors: tuple[Address, Address], column: int, pull: np.float32, pinning: np.float32, is_bounded: bool
) -> int:
    """Steps 3 and 4 for one vector. Returns a bit for each weight that may now be inside the gap.

    `vectors` are the lane's weights and gaps. Taken from the record, their addresses would be read after each store.
    """
    (weight, gaps), zero = vectors, zeros()
    j, gap = load(weight, column, zero), load(gaps, column, zero)
    moving = (size(j) != zero) & (size(j) != gap * pinning)
    pulled = size(j) + where(moving, pull, _NOTHING)  # negative where the sign flips
    j = simd.times_sign(pulled, j)
    store(weight, column, clipped(j, lane, column) if is_bounded else j)
    return simd.bits_of(moving & (pulled < gap))


@inlined
def _out_of_gap(j: Floats, gap: Floats, words: Words, drop_below: int) -> Floats:
    """Step 5. It compares the whole hash where `input_chance` shifts it, since each instruction here costs 1%."""
    zero, inside = zeros(), size(j) < gap
    least_lifted = np.float32(0 if drop_below < 2**CHANCE_BITS else np.inf)  # 2**32 would wrap to 0 in the next line
    lifted = simd.at_least(scramble(words), drop_below << (32 - CHANCE_BITS)) & (size(j) > least_lifted)
    # On the bits, since a choice between two vectors is slow without AVX-512. A dropped weight keeps its sign.
    return (j ^ where(inside, size(j), zero)) | where(inside & lifted, gap, zero)


@implements(lanes.settled, PaperRates)
def _settled(rates: PaperRates, lane: Lane) -> bool:
    return abs(mean_size(lane) - np.float32(1)) <= lane.limits.tolerance


@implements(lanes.prepare_final, PaperRates)
def _prepare_final(rates: PaperRates, lane: Lane, scratch: Address) -> None:
    """The weights are final as they are."""


@implements(lanes.final_weight, PaperRates)
def _final_weight(rates: PaperRates, lane: Lane, column: int) -> np.float32:
    return simd.value_at(lane.weight, column)


@implements(lanes.final_bias, PaperRates)
def _final_bias(rates: PaperRates, lane: Lane) -> np.float32:
    return lane.bias
