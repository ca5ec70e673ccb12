"""A tile of coming rows: picking them, fetching them, and scoring them all at once.

Its shape is [pieces, rows, inputs of a piece], so that the warps split the rows and not the inputs.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from .. import types
from .lane import Lane, below, draw

PIECE = 128  # inputs: four for each thread of a warp

IN_ORDER = tl.constexpr(types.IN_ORDER)
OWN_DRAWS = tl.constexpr(types.OWN_DRAWS)
_PIECE = tl.constexpr(PIECE)
_ROW_WARPS = tl.constexpr(4)  # the most warps that split the rows; each loads the weights once
# Byte b becomes the float 2^23 + b by a permutation, which avoids the slow conversion unit.
_BYTES_TO_FLOATS = tl.constexpr(" ".join(f"prmt.b32 ${k}, $4, 0x4B000000, 0x744{k};" for k in range(4)))
_FLOAT_OFFSET = tl.constexpr(2.0**23)


class RowPointers(NamedTuple):
    """Where the lanes of a program find their rows."""

    x: Any
    scale: Any
    n_rows: Any
    labels: Any  # the column of their output
    label_columns: Any
    output: Any
    key: Any
    listing: Any  # these three are their part of `Pools`
    first: Any
    positives: Any


@triton.jit
def pick(source: RowPointers, examples: tl.tensor, done: tl.tensor, order: tl.constexpr) -> tl.tuple:
    """The rows of these examples, and whether the lane should fire for them."""
    if order == OWN_DRAWS:
        word = draw(source.key, examples)
        n_rows, positives = source.n_rows.to(tl.uint32), source.positives.to(tl.uint32)
        wanted = tl.where((word & 1) == 1, positives > 0, positives == n_rows)  # a toss, if it has both sides
        place = source.first.to(tl.uint32) + tl.where(wanted, 0, positives)
        place += below(word, tl.where(wanted, positives, n_rows - positives))
        rows = tl.load(source.listing + tl.where(place >= n_rows, place - n_rows, place)).to(tl.int64)
    else:
        if order == IN_ORDER:
            rows = tl.minimum(done, source.n_rows - 1)
        else:
            rows = below(draw(source.key, examples), source.n_rows.to(tl.uint32)).to(tl.int64)
        wanted = is_wanted(source, rows)
    return rows, wanted


@triton.jit
def is_wanted(source: RowPointers, rows: tl.tensor) -> tl.tensor:
    return tl.load(source.labels + rows * source.label_columns) == source.output


@triton.jit
def fetch(
    source: RowPointers, rows: tl.tensor, n_inputs: tl.constexpr, block: tl.constexpr, packed: tl.constexpr
) -> tl.tensor:
    """Leaves the values as they come, since their first use waits for them. `packed` takes four bytes as one word."""
    pieces = tl.arange(0, block // _PIECE)[:, None, None]
    if packed:
        places = pieces * (_PIECE // 4) + tl.arange(0, _PIECE // 4)[None, None, :]
        starts = source.x.to(tl.pointer_type(tl.int32)) + rows[None, :, None] * (n_inputs // 4)
        values = tl.load(
            tl.max_contiguous(starts + places, [1, 1, 1]), places < tl.full((), n_inputs // 4, tl.int32), 0
        )
    else:
        places = pieces * _PIECE + tl.arange(0, _PIECE)[None, None, :]
        starts = source.x + rows[None, :, None] * n_inputs
        values = tl.load(tl.max_contiguous(starts + places, [1, 1, 4]), places < tl.full((), n_inputs, tl.int32), 0)
    return values


@triton.jit
def unpack(source: RowPointers, fetched: tl.tensor, packed: tl.constexpr) -> tl.tuple:
    """The tile, and the scale that its sums still lack. Floats get theirs first, as their raw sums could overflow."""
    if packed:
        a, b, c, d = tl.inline_asm_elementwise(
            _BYTES_TO_FLOATS, "=r,=r,=r,=r,r", [fetched], (tl.float32, tl.float32, tl.float32, tl.float32), True, 1
        )
        quads = tl.join(tl.join(a, c), tl.join(b, d))
        tile = tl.reshape(quads, (fetched.shape[0], fetched.shape[1], _PIECE)) - _FLOAT_OFFSET
        scale = source.scale
    else:
        tile, scale = fetched.to(tl.float32) * source.scale, 1.0
    return tile, scale


@triton.jit
def publish(lane: Lane, weight: tl.tensor) -> None:
    """Scoring needs all weights in each warp. Through shared memory, Triton would spend four barriers on each tile."""
    tl.store(lane.weight_buffer + lane.inputs, weight)
    tl.debug_barrier()


@triton.jit
def sums(tile: tl.tensor, lane: Lane) -> tl.tensor:
    """With the weights that were published last. A row's sum has the same bits wherever in the tile it stands."""
    pieces: tl.constexpr = tile.shape[0]
    copies: tl.constexpr = _ROW_WARPS if tile.shape[1] > _ROW_WARPS else tile.shape[1]
    inputs = tl.arange(0, pieces)[:, None, None] * _PIECE + tl.arange(0, _PIECE)[None, None, :]
    weight = tl.load(lane.weight_buffer + tl.broadcast_to(inputs, (pieces, copies, _PIECE)))
    weight = tl.broadcast_to(weight[:, None, :, :], (pieces, tile.shape[1] // copies, copies, _PIECE))
    x, w = _by_place(tile), _by_place(tl.reshape(weight, tile.shape))
    quads = x[0] * w[0]
    for place in tl.static_range(1, 4):
        quads = tl.fma(x[place], w[place], quads)
    return tl.sum(tl.sum(quads, 0), 1)


@triton.jit
def _by_place(tile: tl.tensor) -> tl.tuple:
    """The first, second, third and fourth of each thread's neighbouring values."""
    even, odd = tl.split(tl.reshape(tile, (tile.shape[0], tile.shape[1], _PIECE // 4, 2, 2)))
    first, third = tl.split(even)
    second, fourth = tl.split(odd)
    return first, second, third, fourth
