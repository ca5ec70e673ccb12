"""The instructions that read and write the pieces of `rows.PieceRows`.

A sparse row's pieces are single values, in flat arrays. A dense row's are vectors, in blocks of four: `columns` is then
[blocks, 4] and `pieces` [blocks, 4, WIDTH], and both are views of one array, in which each block lies together.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import lowering
from .lowering import CACHE_LINE, FLOAT, Vector
from .simd import WIDTH

BLOCK_PIECES = 4
_FETCHED_LINES = 3  # from an end of a row


class _Pieces:
    """A `PieceRows` while code is made."""

    def __init__(self, context: Any, builder: Any, kind: Any, rows: Any) -> None:
        self._builder = builder
        parts = dict(zip(kind.fields, zip(kind, cgutils.unpack_tuple(builder, rows), strict=True), strict=True))
        self._columns, self._pieces = (
            context.make_array(parts[name][0])(context, builder, parts[name][1]) for name in ("columns", "pieces")
        )
        self.width = _width_of(kind)
        self.is_dense = self.width > 1
        self.stored = ir.VectorType(self._pieces.data.type.pointee, self.width)
        column_bytes, value_bytes = (parts[name][0].dtype.bitwidth // 8 for name in ("columns", "pieces"))
        self._values_offset = BLOCK_PIECES * column_bytes
        self.block_bytes = self._values_offset + BLOCK_PIECES * WIDTH * value_bytes

    def column_pointer(self, piece: Any, ahead: Any = 0) -> Any:
        """Of piece + `ahead`. In a dense row, `piece` must be the first of its block."""
        return self._pointer(self._columns, 0, piece, ahead, 1)

    def values_pointer(self, piece: Any, ahead: Any = 0) -> Any:
        return self._pointer(self._pieces, self._values_offset, piece, ahead, self.width)

    def read(self, piece: Any, ahead: Any = 0) -> tuple[Any, Any]:
        builder = self._builder
        values = lowering.read(builder, self.values_pointer(piece, ahead), self.width)
        column = builder.zext(builder.load(self.column_pointer(piece, ahead), align=1), piece.type)
        return lowering.as_floats(builder, values), column

    def write(self, piece: Any, column: Any, values: Any) -> None:
        builder = self._builder
        ahead = builder.urem(piece, piece.type(BLOCK_PIECES))
        first = builder.sub(piece, ahead)
        pointer = self.column_pointer(first, ahead)
        builder.store(builder.trunc(column, pointer.type.pointee), pointer, align=1)
        lowering.write(builder, self.values_pointer(first, ahead), values)

    def prefetch_block(self, first_piece: Any, block: Any) -> None:
        """About the lines of a row's block number `block`."""
        builder = self._builder
        lines = max(1, round(self.block_bytes / CACHE_LINE))
        row = builder.bitcast(self.column_pointer(first_piece), cgutils.voidptr_t)
        first_line = builder.gep(row, [builder.mul(block, block.type(min(lines * CACHE_LINE, self.block_bytes)))])
        for line in range(lines):
            lowering.prefetch(builder, first_line, line * CACHE_LINE)

    def _pointer(self, array: Any, offset_in_block: int, piece: Any, ahead: Any, width: int) -> Any:
        builder, index = self._builder, piece.type
        ahead = index(ahead) if isinstance(ahead, int) else ahead
        if not self.is_dense:
            return builder.gep(array.data, [builder.add(piece, ahead)])
        # One base and constant offsets, where the two views' own strides would take four registers.
        offset = builder.add(builder.mul(piece, index(self.block_bytes // BLOCK_PIECES)), index(offset_in_block))
        block = builder.gep(builder.bitcast(self._columns.data, cgutils.voidptr_t), [offset])
        return builder.gep(builder.bitcast(block, array.data.type), [builder.mul(ahead, index(width))])


def _width_of(rows: Any) -> int:
    return WIDTH if rows[rows.fields.index("pieces")].ndim == 3 else 1


@intrinsic
def block_size(typing: Any, rows: Any) -> Any:
    """A constant, so that a loop over a block is unrolled. A sparse row has blocks of one piece."""
    size = BLOCK_PIECES if _width_of(rows) > 1 else 1
    return types.intp(rows), lambda context, builder, signature, values: context.get_constant(types.intp, size)


@intrinsic
def piece_of(typing: Any, rows: Any, first: Any, ahead: Any) -> Any:
    """The piece `ahead` of the `first` of a block: its values as floats, and its first column."""
    result = types.Tuple([Vector(types.float32, _width_of(rows)), types.intp])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_tuple(builder, result, _Pieces(context, builder, rows, values[0]).read(*values[1:]))

    return result(rows, types.intp, types.intp), lower


@intrinsic
def put_piece(typing: Any, rows: Any, piece: Any, column: Any, array: Any, offset: Any, factor: Any) -> Any:
    """Copy a vector from a flat offset, times `factor` if it is of floats. Returns whether it had any bit set."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = lowering.read(builder, lowering.address(context, builder, values[3], array, values[4]), WIDTH)
        bits = ir.IntType(WIDTH * array.dtype.bitwidth)
        is_filled = builder.icmp_unsigned("!=", builder.bitcast(vector, bits), bits(0))
        if array.dtype == types.float32:
            vector = builder.fmul(vector, lowering.broadcast(builder, values[5], WIDTH))
        _Pieces(context, builder, rows, values[0]).write(values[1], values[2], vector)
        return is_filled

    return types.boolean(rows, types.intp, types.intp, array, types.intp, types.float32), lower


@intrinsic
def clear_piece(typing: Any, rows: Any, piece: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pieces = _Pieces(context, builder, rows, values[0])
        pieces.write(values[1], values[2], ir.Constant(pieces.stored, None))

    return types.void(rows, types.intp, types.intp), lower


@intrinsic
def prefetch_row(typing: Any, rows: Any, begin: Any, end: Any) -> Any:
    """Both ends of a sparse row, and the end of a dense one, whose other lines are left to `dot_lanes`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pieces = _Pieces(context, builder, rows, values[0])
        _, begin, end = values
        for line in range(_FETCHED_LINES + pieces.is_dense):
            forward, backward = line * CACHE_LINE, -1 - line * CACHE_LINE
            lowering.prefetch(builder, pieces.column_pointer(end), backward)
            if not pieces.is_dense:
                lowering.prefetch(builder, pieces.values_pointer(end), backward)
                lowering.prefetch(builder, pieces.column_pointer(begin), forward)
                lowering.prefetch(builder, pieces.values_pointer(begin), forward)

    return types.void(rows, types.intp, types.intp), lower


@intrinsic(prefer_literal=True)
def dot_lanes(typing: Any, count: Any, weight: Any, stride: Any, lane: Any, rows: Any, span: Any, out: Any) -> Any:
    """out[k] = (a row) . (the weights at `weight` + k `stride`), for k from `lane` on. It may overwrite 8 places.

    The `count` of lanes is a constant. They share each load of a piece, and each sums its even and its odd pieces
    apart, to hide the latency. `span` has the row's first piece, its end, and the first piece of a coming row. That is
    fetched a block at a time meanwhile: all at once, its lines would fill the core's queue and stall it.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, first_weight, distance, first, row_parts, bounds, out_pointer = values
        pieces, index = _Pieces(context, builder, rows, row_parts), first.type
        lanes = [builder.add(first, index(k)) for k in range(count.literal_value)]
        weights = [lowering.address(context, builder, first_weight, weight, builder.mul(k, distance)) for k in lanes]
        zero = ir.Constant(ir.VectorType(FLOAT, pieces.width), None)
        even, odd = ([cgutils.alloca_once_value(builder, zero) for _ in lanes] for _ in range(2))

        def weights_at(column: Any) -> list[Any]:
            if not isinstance(stride, types.IntegerLiteral):
                return [builder.gep(own, [column]) for own in weights]
            # One register and constant offsets: Intel cores issue that as one instruction, and two registers as two.
            base = lowering.in_register(builder, builder.gep(weights[0], [column]))
            return [builder.gep(base, [index(k * stride.literal_value)]) for k in range(len(lanes))]

        def accumulate(piece: Any, ahead: int) -> None:
            x, column = pieces.read(piece, ahead)
            for pointer, running in zip(weights_at(column), odd if ahead % 2 else even, strict=True):
                w = lowering.read(builder, pointer, pieces.width)
                builder.store(lowering.call(builder, "fmuladd", w, x, builder.load(running)), running)

        begin, end, coming = cgutils.unpack_tuple(builder, bounds)
        if pieces.is_dense:
            with lowering.rolled_loop(builder, begin, end, BLOCK_PIECES) as (block, done):
                pieces.prefetch_block(coming, done)
                for ahead in range(BLOCK_PIECES):
                    accumulate(block, ahead)
        else:
            last = builder.sub(end, index(1))
            with cgutils.for_range_slice(builder, begin, last, index(2)) as (piece, _):
                accumulate(piece, 0)
                accumulate(piece, 1)
            with builder.if_then(builder.trunc(builder.sub(end, begin), ir.IntType(1))):
                accumulate(last, 0)
        totals = [builder.fadd(*map(builder.load, halves)) for halves in zip(even, odd, strict=True)]
        for place, sums in enumerate(lowering.summed_together(builder, totals)):
            lowering.write(builder, builder.gep(out_pointer, [lanes[place * sums.type.count]]), sums)

    return types.void(count, weight, stride, types.intp, rows, span, out), lower
