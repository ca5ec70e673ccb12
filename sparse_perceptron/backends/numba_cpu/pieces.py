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
from .lowering import FLOAT, Vector
from .simd import WIDTH

BLOCK_PIECES = 4
_FETCHED_LINES = 3  # from each end of a row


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

    def column_pointer(self, piece: Any, ahead: Any = 0) -> Any:
        """Of piece + `ahead`, which must lie in the same block."""
        return self._pointer(self._columns, piece, ahead, 1)

    def values_pointer(self, piece: Any, ahead: Any = 0) -> Any:
        return self._pointer(self._pieces, piece, ahead, self.width)

    def read(self, piece: Any, ahead: Any = 0) -> tuple[Any, Any]:
        builder = self._builder
        values = lowering.read(builder, self.values_pointer(piece, ahead), self.width)
        column = builder.load(self.column_pointer(piece, ahead), align=1)
        return lowering.as_floats(builder, values), builder.zext(column, piece.type)

    def write(self, piece: Any, column: Any, values: Any) -> None:
        pointer = self.column_pointer(piece)
        self._builder.store(self._builder.trunc(column, pointer.type.pointee), pointer, align=1)
        lowering.write(self._builder, self.values_pointer(piece), values)

    def _pointer(self, array: Any, piece: Any, ahead: Any, width: int) -> Any:
        builder, index, data = self._builder, piece.type, array.data
        if self.is_dense:
            offset = builder.mul(builder.udiv(piece, index(BLOCK_PIECES)), builder.extract_value(array.strides, 0))
            data = builder.bitcast(builder.gep(builder.bitcast(data, cgutils.voidptr_t), [offset]), data.type)
            piece = builder.urem(piece, index(BLOCK_PIECES))
        return builder.gep(
            data, [builder.mul(builder.add(piece, index(ahead) if isinstance(ahead, int) else ahead), index(width))]
        )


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
    """From both ends, which covers a typical row without a loop. The hardware takes over on longer ones."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pieces = _Pieces(context, builder, rows, values[0])
        _, begin, end = values
        lines = _FETCHED_LINES + WIDTH // 8 if pieces.is_dense else _FETCHED_LINES
        for pointer in [pieces.column_pointer] if pieces.is_dense else [pieces.column_pointer, pieces.values_pointer]:
            for line in range(lines):
                lowering.prefetch(builder, pointer(begin), line * lowering.CACHE_LINE)
                lowering.prefetch(builder, pointer(end), -1 - line * lowering.CACHE_LINE)

    return types.void(rows, types.intp, types.intp), lower


@intrinsic
def prefetch_piece(typing: Any, rows: Any, piece: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lowering.prefetch(builder, _Pieces(context, builder, rows, values[0]).column_pointer(values[1]), 0)

    return types.void(rows, types.intp), lower


@intrinsic(prefer_literal=True)
def dot_lanes(typing: Any, count: Any, weight: Any, stride: Any, lane: Any, rows: Any, span: Any, out: Any) -> Any:
    """out[k] = (the pieces in `span`) . (the weights at `weight` + k `stride`), for k from `lane` on.

    The `count` of lanes is a constant. They share each load of a piece, and each sums its even and its odd pieces
    apart, to hide the latency.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, first_weight, stride, first, row_parts, bounds, out_pointer = values
        pieces, index = _Pieces(context, builder, rows, row_parts), first.type
        lanes = [builder.add(first, index(k)) for k in range(count.literal_value)]
        weights = [lowering.address(context, builder, first_weight, weight, builder.mul(k, stride)) for k in lanes]
        zero = ir.Constant(ir.VectorType(FLOAT, pieces.width), None)
        even, odd = ([cgutils.alloca_once_value(builder, zero) for _ in lanes] for _ in range(2))

        def accumulate(piece: Any, ahead: int) -> None:
            x, column = pieces.read(piece, ahead)
            for own, running in zip(weights, odd if ahead % 2 else even, strict=True):
                w = lowering.read(builder, builder.gep(own, [column]), pieces.width)
                builder.store(lowering.call(builder, "fmuladd", w, x, builder.load(running)), running)

        begin, end = cgutils.unpack_tuple(builder, bounds)
        if pieces.is_dense:
            blocks = (builder.udiv(bound, index(BLOCK_PIECES)) for bound in (begin, end))
            with cgutils.for_range_slice(builder, *blocks, index(1)) as (block, _):
                for ahead in range(BLOCK_PIECES):
                    accumulate(builder.mul(block, index(BLOCK_PIECES), flags=["nuw"]), ahead)
        else:
            last = builder.sub(end, index(1))
            with cgutils.for_range_slice(builder, begin, last, index(2)) as (piece, _):
                accumulate(piece, 0)
                accumulate(piece, 1)
            with builder.if_then(builder.trunc(builder.sub(end, begin), ir.IntType(1))):
                accumulate(last, 0)
        for k, *halves in zip(lanes, even, odd, strict=True):
            result = lowering.summed(builder, builder.fadd(*map(builder.load, halves)))
            builder.store(result, builder.gep(out_pointer, [k]))

    return types.void(count, weight, types.intp, types.intp, rows, span, out), lower
