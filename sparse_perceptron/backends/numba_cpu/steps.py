"""What the four loops share: picking rows, judging them, and counting. `tensor_ops.step` is the definition."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...common.jit import inlined
from ...common.sampling import WORD, below, mix
from ...rules.protocol import Moment
from ..contract import OWN_DRAWS, Plan, Pools
from .hooks import Rates, settled
from .lanes import Lane
from .pieces import dot_lanes, prefetch_piece
from .rows import PieceRows
from .simd import WIDTH, Pointer, Words, count_of, on_stack, positions, prefetch, store

BLOCK_LANES = 5  # their ten sums, a piece and a weight fill the 16 registers of AVX2
GROUP_LANES = 2 * BLOCK_LANES  # more would push their weights out of the first-level cache
PICKS = 128  # rows are picked this many at a time, so that the lookups overlap
AHEAD = 6  # how many rows ahead the prefetch runs
_WORDS = PICKS + AHEAD + WIDTH
_UNKNOWN = -2
# A row, the range of its pieces, and its label if that holds for the whole group, or else _UNKNOWN.
_PICK = np.dtype([("row", "i8"), ("begin", "i8"), ("end", "i8"), ("label", "i8")])
Pick = Any
_PACKAGE = Path(__file__).parents[2]
SOURCES = (
    *Path(__file__).parent.glob("*.py"),
    *(_PACKAGE / name for name in ("backends/contract.py", "common/jit.py", "common/sampling.py", "data/plain.py")),
    *(_PACKAGE / "rules" / name for name in ("protocol.py", "paper.py", "latent.py")),
)


class Source(NamedTuple):
    rows: PieceRows
    labels: np.ndarray
    pools: Pools


def room_for_picks() -> np.ndarray:
    return np.zeros(PICKS + AHEAD, _PICK)


@inlined
def pick_rows(picks: np.ndarray, count: int, source: Source, order: int, lane: Lane, skipped: int) -> None:
    """The lane's next `count` rows after `skipped` more, and `AHEAD` beyond.

    Each lookup has a loop of its own, in which its waits for memory overlap.
    """
    rows, labels, pools, n_rows = source.rows, source.labels, source.pools, len(source.labels)
    first, positives = pools.first[lane.output], pools.positives[lane.output]
    listing = pools.order[min(lane.output, len(pools.order) - 1)]
    words = on_stack(_WORDS, np.uint32)
    for place in range(0, count + AHEAD, WIDTH):
        store(words, place, _draws(lane.order_key, lane.examples + skipped + place))
    for place in range(count + AHEAD):
        pick, word = picks[place], int(np.int64(words[place]))
        if order == OWN_DRAWS:
            # Arithmetic, since a branch on a coin toss is mispredicted half of the time.
            negative = 1 - (word & 1)
            listed = first + negative * positives + below(word, positives + negative * (n_rows - 2 * positives))
            pick.row, pick.label = listed - n_rows * (listed >= n_rows), -1 if negative else lane.output
            prefetch(listing, pick.row, 1)
        else:
            pick.row = below(word, n_rows)
            prefetch(labels, pick.row * labels.shape[1], 1)
    for place in range(count + AHEAD):
        pick = picks[place]
        if order == OWN_DRAWS:
            pick.row = listing[np.uint64(pick.row)]
        else:
            pick.label = labels[np.uint64(pick.row), 0] if labels.shape[1] == 1 else _UNKNOWN
        prefetch(rows.starts, pick.row, 1)
    for place in range(count + AHEAD):
        pick = picks[place]
        pick.begin, pick.end = rows.starts[np.uint64(pick.row)], rows.starts[np.uint64(pick.row + 1)]
        prefetch_piece(rows, pick.begin)  # which finds its page


@inlined
def _draws(key: int, first: int) -> Words:
    """`sampling.draw` for a vector of counters from `first` on."""
    low = first & WORD
    carries = count_of(positions() > min(WORD - low, WIDTH))
    return mix(mix((positions() + low) ^ key) + carries + ((first >> 32) + key))


@inlined
def walk_to(pick: Pick, rows: PieceRows, row: int) -> None:
    """Pick a given row."""
    pick.row, pick.begin, pick.end, pick.label = row, rows.starts[row], rows.starts[row + 1], _UNKNOWN


@inlined
def sum_rows(sums: Pointer, leader: Lane, n_lanes: int, rows: PieceRows, pick: Pick) -> None:
    """The row times the weights of `leader` and of the lanes after it."""
    span = pick.begin, pick.end
    for first in range(0, n_lanes, BLOCK_LANES):
        if n_lanes - first == 1:
            dot_lanes(1, leader.weight, leader.stride, first, rows, span, sums)
        elif n_lanes - first == 2:
            dot_lanes(2, leader.weight, leader.stride, first, rows, span, sums)
        elif n_lanes - first == 3:
            dot_lanes(3, leader.weight, leader.stride, first, rows, span, sums)
        elif n_lanes - first == 4:
            dot_lanes(4, leader.weight, leader.stride, first, rows, span, sums)
        else:
            dot_lanes(5, leader.weight, leader.stride, first, rows, span, sums)


@inlined
def judge(lane: Lane, product: np.float32, labels: np.ndarray, pick: Pick) -> tuple[bool, bool, bool]:
    """Whether the lane should fire for the row, whether it does, and whether it has yet to learn it."""
    label = pick.label
    if label == _UNKNOWN:
        label = labels[np.uint64(pick.row), np.uint64(min(lane.output, labels.shape[1] - 1))]
    wanted = label == lane.output
    score = product + lane.bias
    return wanted, score > 0, (score if wanted else -score) <= lane.margin


@inlined
def push_of(wanted: bool, is_weighted: bool, positives: int, n_rows: int) -> np.float32:
    """The target times its gain."""
    target = np.float32(2 * wanted - 1)
    if not is_weighted:
        return target
    return target * (np.float32(n_rows) / np.float32(2 * (positives if wanted else n_rows - positives)))


@inlined
def moment_of(lane: Lane, ahead: int) -> Moment:
    return Moment(lane.examples + ahead, lane.updates, lane.done + ahead, lane.gap_key)


@inlined
def count_step(rates: Rates, lane: Lane, plan: Plan, n_rows: int, size: int, fails: bool) -> tuple[bool, bool, bool]:
    """Count a step of `size` examples. Returns whether to learn them, whether to tidy, and whether that settles."""
    learning, settling, clock, steps = fails, False, lane.examples, size
    if plan.count_updates:
        walking = lane.misses >= n_rows
        misses = lane.misses + size if walking else min(lane.misses + size, n_rows)
        if not fails and misses >= 2 * n_rows:
            settling = not settled(rates, lane)
            lane.converged = not settling
        lane.misses = 0 if fails else n_rows if settling else misses
        learning = fails and not walking
        clock, steps = lane.updates, int(learning or settling)
    is_due = steps > 0 and (clock + steps) // plan.period > clock // plan.period if plan.period else learning
    lane.examples += size
    lane.updates += learning or settling
    lane.done += steps
    return learning, is_due or settling, settling
