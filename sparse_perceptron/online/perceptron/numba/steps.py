"""What the four loops share: picking rows, judging them, and counting. `torch.step` is the definition."""

from typing import Any, NamedTuple

import numpy as np

from ....common.jit import inlined
from ....common.jit.pieces import dot_lanes
from ....common.jit.simd import WIDTH, Pointer, Words, count_of, on_stack, positions, prefetch, store
from ....common.sampling import WORD, below, mix
from ...schedule import StepInfo
from ..types import OWN_DRAWS, Pools, StepPlan
from .lanes import KNOWN_STRIDE, Lane, Rates, settled
from .rows import PieceRows

BLOCK_LANES = 5  # their ten sums, a piece and a weight fill the 16 registers of AVX2
GROUP_LANES = 2 * BLOCK_LANES  # more would push their weights out of the first-level cache
PICKS = 128  # rows are picked this many at a time, so that the lookups overlap
SUMS = 16  # room for the sums of a group, and for what `dot_lanes` writes beyond them
AHEAD = 3  # how many rows ahead the prefetch runs
_LOOKAHEAD = 3 * AHEAD  # a row takes up to three lookups, each of which needs the one before
_WORDS = PICKS + _LOOKAHEAD + WIDTH
UNKNOWN = -2
# A row, the range of its pieces, and its label if that holds for the whole group, or else UNKNOWN.
_PICK = np.dtype([("row", "i8"), ("begin", "i8"), ("end", "i8"), ("label", "i8")])
Pick = Any
Span = tuple[int, int, int]  # as `dot_lanes` takes it


class PackedData(NamedTuple):
    rows: PieceRows
    labels: np.ndarray
    pools: Pools


def allocate_picks() -> np.ndarray:
    return np.zeros(PICKS + _LOOKAHEAD, _PICK)


@inlined
def pick_rows(picks: np.ndarray, count: int, data: PackedData, order: int, lane: Lane, skipped: int) -> None:
    """Draw the lane's next `count` rows after `skipped` more. `look_ahead` must then be called for each place."""
    pools, n_rows = data.pools, len(data.labels)
    first, positives = pools.first[lane.output], pools.positives[lane.output]
    listing = n_rows * min(lane.output, len(pools.order) - 1)
    words = on_stack(_WORDS, np.uint32)
    for place in range(0, count + _LOOKAHEAD, WIDTH):
        store(words, place, _draws(lane.order_key, lane.examples + skipped + place))
    if order == OWN_DRAWS:
        has_positives, lacks_negatives = int(positives > 0), int(positives == n_rows)
        for place in range(count + _LOOKAHEAD):
            pick, word = picks[place], int(np.int64(words[place]))
            # Arithmetic, since a branch on a coin toss is mispredicted half of the time.
            negative = 1 - (word & has_positives | lacks_negatives)
            on_side = (positives + negative * (n_rows - 2 * positives)) & WORD  # so the product is one instruction
            listed = first + negative * positives + below(word, on_side)
            pick.row = listing + listed - n_rows * (listed >= n_rows)  # until `_find_row`, a place in the pools
            pick.label = lane.output | -negative
    else:
        for place in range(count + _LOOKAHEAD):
            picks[place].row = below(int(np.int64(words[place])), n_rows)
    for place in range(2 * AHEAD):
        _find_row(picks[place], data, order)
    for place in range(AHEAD):
        _find_span(picks[place], data.rows)


@inlined
def look_ahead(picks: np.ndarray, place: int, data: PackedData, order: int) -> Pick:
    """Takes each lookup of the coming rows one step on, so that none waits for memory. Returns the row to fetch."""
    drawn, coming = picks[np.uint64(place + 3 * AHEAD)].row, picks[np.uint64(place + AHEAD)]
    if order == OWN_DRAWS:
        prefetch(data.pools.order, drawn, 1)
    else:
        prefetch(data.labels, drawn * data.labels.shape[1], 1)
    _find_row(picks[np.uint64(place + 2 * AHEAD)], data, order)
    _find_span(coming, data.rows)
    return coming


@inlined
def _find_row(pick: Pick, data: PackedData, order: int) -> None:
    if order == OWN_DRAWS:
        pick.row = data.pools.order.flat[pick.row]  # type: ignore[attr-defined]
    else:
        pick.label = data.labels[np.uint64(pick.row), 0] if data.labels.shape[1] == 1 else UNKNOWN
    prefetch(data.rows.spans, 2 * pick.row, 1)


@inlined
def _find_span(pick: Pick, rows: PieceRows) -> None:
    pick.begin, pick.end = rows.spans[np.uint64(pick.row), 0], rows.spans[np.uint64(pick.row), 1]


@inlined
def span_of(pick: Pick, coming: Pick) -> Span:
    return pick.begin, pick.end, coming.begin


@inlined
def _draws(key: int, first: int) -> Words:
    """`sampling.draw` for a vector of counters from `first` on."""
    low = first & WORD
    carries = count_of(positions() > min(WORD - low, WIDTH))
    return mix(mix((positions() + low) ^ key) + carries + ((first >> 32) + key))


@inlined
def walk_to(pick: Pick, rows: PieceRows, row: int) -> None:
    """Pick a given row."""
    pick.row, pick.label = row, UNKNOWN
    _find_span(pick, rows)


@inlined
def sum_rows(sums: Pointer, leader: Lane, n_lanes: int, rows: PieceRows, pick: Pick, coming: Pick) -> None:
    """The row times the weights of `leader` and of the lanes after it. `coming` is fetched meanwhile."""
    for first in range(0, n_lanes, BLOCK_LANES):
        sum_block(sums, leader, first, n_lanes, rows, span_of(pick, coming))


@inlined
def sum_block(sums: Pointer, leader: Lane, first: int, end: int, rows: PieceRows, span: Span) -> None:
    """For the lanes from `first` to `end`, but at most `BLOCK_LANES` of them."""
    if end - first >= 5 and leader.stride == KNOWN_STRIDE:
        dot_lanes(5, leader.weight, KNOWN_STRIDE, first, rows, span, sums)
    elif end - first >= 5:
        dot_lanes(5, leader.weight, leader.stride, first, rows, span, sums)
    elif end - first == 4:
        dot_lanes(4, leader.weight, leader.stride, first, rows, span, sums)
    elif end - first == 3:
        dot_lanes(3, leader.weight, leader.stride, first, rows, span, sums)
    elif end - first == 2:
        dot_lanes(2, leader.weight, leader.stride, first, rows, span, sums)
    else:
        dot_lanes(1, leader.weight, leader.stride, first, rows, span, sums)


@inlined
def classify(lane: Lane, product: np.float32, labels: np.ndarray, pick: Pick) -> tuple[bool, bool, bool]:
    """Whether the lane should fire for the row, whether it does, and whether it has yet to learn it."""
    label = pick.label
    if label == UNKNOWN:
        label = labels[np.uint64(pick.row), np.uint64(min(lane.output, labels.shape[1] - 1))]
    wanted = label == lane.output
    score = product + lane.bias
    # A product, since a choice between the two signs would become a branch on a coin toss.
    return wanted, score > 0, score * np.float32(2 * wanted - 1) <= lane.margin


@inlined
def signed_gain_of(wanted: bool, is_weighted: bool, positives: int, n_rows: int) -> np.float32:
    """The target times its gain."""
    target = np.float32(2 * wanted - 1)
    if not is_weighted:
        return target
    return target * (np.float32(n_rows) / np.float32(2 * (positives if wanted else n_rows - positives)))


@inlined
def step_info(lane: Lane, ahead: int) -> StepInfo:
    return StepInfo(lane.examples + ahead, lane.updates, lane.done + ahead, lane.gap_key)


@inlined
def count_step(
    rates: Rates, lane: Lane, plan: StepPlan, n_rows: int, size: int, fails: bool
) -> tuple[bool, bool, bool]:
    """Count a step of `size` examples. Returns whether to learn them, whether to project, and whether that settles."""
    learning, settling, clock, steps = fails, False, lane.examples, size
    if plan.count_updates:
        walking = lane.misses >= n_rows
        misses = lane.misses + size if walking else min(lane.misses + size, n_rows)
        if not fails and misses >= 2 * n_rows:
            settling = not settled(rates, lane)
            lane.converged = not settling
        if fails:
            misses = 0
        lane.misses = n_rows if settling else misses
        learning = fails and not walking
        clock, steps = lane.updates, int(learning or settling)
    is_due = learning
    if plan.period:
        is_due = (clock + steps) // plan.period > clock // plan.period
    lane.examples += size
    lane.updates += learning or settling
    lane.done += steps
    return learning, is_due or settling, settling
