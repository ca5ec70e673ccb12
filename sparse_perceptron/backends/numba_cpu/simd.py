"""Explicit vectors for Numba, lowered to LLVM's portable vector instructions.

Auto-vectorisation needs fast-math to sum, and then sums in an order that changes with the blocking. Here the order
is written down, so a lane gets the same bits in any company. Scalars broadcast; integers are unsigned 32-bit.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _vector_width() -> int:
    """The floats in a vector of the processor that Numba compiles for."""
    features = config.CPU_FEATURES if config.CPU_FEATURES is not None else codegen.get_host_cpu_features()
    return 16 if "+avx512f" in features else 8


WIDTH = _vector_width()
CACHE_LINE = 64
_FLOAT, _WORD = ir.FloatType(), ir.IntType(32)
_ELEMENTS = {types.float32: _FLOAT, types.uint32: _WORD, types.boolean: ir.IntType(1)}


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_ELEMENTS[vector.dtype], vector.width))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    undefined = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(undefined, context.cast(builder, value, kind, vector.dtype), _WORD(0))
    return builder.shuffle_vector(first, undefined, ir.Constant(ir.VectorType(_WORD, vector.width), None))


def _llvm(builder: Any, name: str, *operands: Any) -> Any:
    kind = operands[0].type
    signature = ir.FunctionType(kind, [kind] * len(operands))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{kind.count}f32"), operands
    )


def _elementwise(function: Any, on_floats: Any, on_words: Any = None, *, compares: bool = False) -> None:
    """Teach Numba a function of two operands, of which at least one is a vector."""

    def vector_among(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, Vector)), None)

    @type_callable(function)
    def _(context: Any) -> Callable[..., Any]:
        def result(left: Any, right: Any) -> Any:
            vector = vector_among(left, right)
            return Vector(types.boolean, vector.width) if vector and compares else vector

        return result

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = vector_among(*signature.args)
        operands = (_broadcast(context, builder, *pair, vector) for pair in zip(values, signature.args, strict=True))
        return (on_floats if vector.dtype == types.float32 else on_words)(builder, *operands)

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector), (Vector, types.Boolean)):
        lower_builtin(function, *kinds)(lower)


def _comparison(function: Any, symbol: str) -> None:
    _elementwise(
        function,
        lambda builder, left, right: (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(
            symbol, left, right
        ),
        # x86 compares only signed words in one instruction, and the kernels compare none above 2**31.
        lambda builder, left, right: builder.icmp_signed(symbol, left, right),
        compares=True,
    )


def _extreme(symbol: str) -> Callable[..., Any]:
    # A NaN on the left passes through, so that the trainer can notice an overflow.
    return lambda builder, left, right: builder.select(builder.fcmp_ordered(symbol, right, left), right, left)


def _flip_sign(builder: Any, value: Any, sign: Any) -> Any:
    words = ir.VectorType(_WORD, value.type.count)
    sign_bits = builder.and_(builder.bitcast(sign, words), ir.Constant(words, [-(2**31)] * words.count))
    return builder.bitcast(builder.xor(builder.bitcast(value, words), sign_bits), value.type)


def minimum(left: Any, right: Any) -> Any:
    """Exists only in compiled code, as do the next two."""


def maximum(left: Any, right: Any) -> Any: ...


def times_sign(value: Any, sign: Any) -> Any: ...


_Builder = ir.IRBuilder
_elementwise(operator.add, _Builder.fadd, _Builder.add)
_elementwise(operator.sub, _Builder.fsub)
_elementwise(operator.truediv, _Builder.fdiv)
_elementwise(operator.mul, _Builder.fmul, _Builder.mul)
_elementwise(operator.and_, None, _Builder.and_)
_elementwise(operator.xor, None, _Builder.xor)
_elementwise(operator.rshift, None, _Builder.lshr)
_elementwise(minimum, _extreme("<"))
_elementwise(maximum, _extreme(">"))
_elementwise(times_sign, _flip_sign)
_comparison(operator.lt, "<")
_comparison(operator.gt, ">")
_comparison(operator.ne, "!=")


@intrinsic
def size(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, signature, values: _llvm(builder, "fabs", values[0])


@intrinsic
def root(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, signature, values: _llvm(builder, "sqrt", values[0])


@intrinsic
def width_of(typing: Any, vector: Any) -> Any:
    return types.intp(vector), lambda context, builder, signature, values: context.get_constant(
        types.intp, vector.width
    )


@intrinsic
def bits_of(typing: Any, mask: Any) -> Any:
    """Bit k is set where place k of the mask is."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.width)), ir.IntType(64))

    return types.int64(mask), lower


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    result = Vector(types.float32, mask.width)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = (_broadcast(context, builder, values[i], signature.args[i], result) for i in (1, 2))
        return builder.select(values[0], *sides)

    return result(mask, chosen, other), lower


@intrinsic
def zeros(typing: Any) -> Any:
    result = Vector(types.float32, WIDTH)
    return result(), lambda context, builder, signature, values: ir.Constant(context.get_value_type(result), None)


@intrinsic
def positions(typing: Any) -> Any:
    """0, 1, ..., WIDTH - 1."""
    constant = ir.Constant(ir.VectorType(_WORD, WIDTH), list(range(WIDTH)))
    return Vector(types.uint32, WIDTH)(), lambda context, builder, signature, values: constant


@intrinsic
def to_floats(typing: Any, words: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(values[0], ir.VectorType(_FLOAT, words.width))

    return Vector(types.float32, words.width)(words), lower


@intrinsic
def count_of(typing: Any, mask: Any) -> Any:
    """1 where the mask is set, and 0 elsewhere."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(values[0], ir.VectorType(_WORD, mask.width))

    return Vector(types.uint32, mask.width)(mask), lower


@intrinsic
def any_of(typing: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(mask.width)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), lower


def _sum(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        masks = (ir.Constant(ir.VectorType(_WORD, half), list(range(low, low + half))) for low in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, mask) for mask in masks))
    return builder.extract_element(vector, _WORD(0))


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    return types.float32(vector), lambda context, builder, signature, values: _sum(builder, values[0])


def _address(context: Any, builder: Any, array: Any, kind: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _read_raw(context: Any, builder: Any, array: Any, kind: Any, offset: Any, width: int) -> Any:
    stored = ir.VectorType(context.get_data_type(kind.dtype), width)
    return builder.load(builder.bitcast(_address(context, builder, array, kind, offset), stored.as_pointer()), align=1)


def _write(context: Any, builder: Any, array: Any, kind: Any, offset: Any, vector: Any) -> None:
    address = _address(context, builder, array, kind, offset)
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)


def _read(context: Any, builder: Any, array: Any, kind: Any, offset: Any, width: int) -> Any:
    vector = _read_raw(context, builder, array, kind, offset, width)
    return vector if kind.dtype == types.float32 else builder.uitofp(vector, ir.VectorType(_FLOAT, width))


def piece_width(pieces: Any) -> int:
    """The pieces of dense rows are [count, WIDTH]; those of sparse rows are single values."""
    return WIDTH if pieces.ndim == 2 else 1


@intrinsic
def load(typing: Any, array: Any, offset: Any, like: Any) -> Any:
    """As many values as the vector `like` has, from a flat offset into a contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _read(context, builder, values[0], array, values[1], like.width)

    return Vector(types.float32, like.width)(array, types.intp, like), lower


@intrinsic
def load_piece(typing: Any, pieces: Any, index: Any) -> Any:
    width = piece_width(pieces)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _read(context, builder, values[0], pieces, builder.mul(values[1], values[1].type(width)), width)

    return Vector(types.float32, width)(pieces, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _write(context, builder, values[0], array, values[1], values[2])

    return types.void(array, types.intp, vector), lower


@intrinsic
def any_set(typing: Any, array: Any, offset: Any) -> Any:
    """Whether any bit is set in the WIDTH values from a flat offset."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(WIDTH * array.dtype.bitwidth)
        vector = _read_raw(context, builder, values[0], array, values[1], WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(vector, bits), bits(0))

    return types.boolean(array, types.intp), lower


@intrinsic
def copy_piece(typing: Any, array: Any, offset: Any, pieces: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _read_raw(context, builder, values[0], array, values[1], WIDTH)
        _write(context, builder, values[2], pieces, builder.mul(values[3], values[3].type(WIDTH)), vector)

    return types.void(array, types.intp, pieces, types.intp), lower


@intrinsic(prefer_literal=True)
def prefetch(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Fetch a constant `count` of values or pieces from `index` on. Never faults, wherever that is."""
    width = piece_width(array)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _address(context, builder, values[0], array, builder.mul(values[1], values[1].type(width)))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, count.literal_value * width * array.dtype.bitwidth // 8, CACHE_LINE):
            address = builder.gep(builder.bitcast(first, cgutils.voidptr_t), [_WORD(offset)])
            builder.call(function, [address, _WORD(0), _WORD(3), _WORD(1)])  # read, keep in all levels, data

    return types.void(array, types.intp, count), lower


@intrinsic(prefer_literal=True)
def dot_lanes(typing: Any, count: Any, weight: Any, lane: Any, columns: Any, pieces: Any, span: Any, out: Any) -> Any:
    """out[k] = weight[k] . (the pieces in `span`), for a constant `count` of lanes k from `lane` on.

    The lanes share each load of a piece. Each sums its even and its odd pieces apart, to hide the latency.
    """
    lanes, width = range(count.literal_value), piece_width(pieces)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, weight_array, first, column_array, piece_array, bounds, out_array = values
        begin, end = cgutils.unpack_tuple(builder, bounds)
        index = first.type
        stride = cgutils.unpack_tuple(builder, context.make_array(weight)(context, builder, weight_array).shape)[1]
        bases = [builder.mul(builder.add(first, index(k)), stride) for k in lanes]
        zero = ir.Constant(ir.VectorType(_FLOAT, width), None)
        even, odd = ([cgutils.alloca_once_value(builder, zero) for _ in lanes] for _ in range(2))

        def accumulate(piece: Any, sums: list[Any]) -> None:
            x = _read(context, builder, piece_array, pieces, builder.mul(piece, index(width)), width)
            column = builder.zext(builder.load(_address(context, builder, column_array, columns, piece)), index)
            for base, running in zip(bases, sums, strict=True):
                w = _read(context, builder, weight_array, weight, builder.add(base, column), width)
                builder.store(_llvm(builder, "fmuladd", w, x, builder.load(running)), running)

        last = builder.sub(end, index(1))
        with cgutils.for_range_slice(builder, begin, last, index(2)) as (piece, _):
            accumulate(piece, even)
            accumulate(builder.add(piece, index(1)), odd)
        with builder.if_then(builder.trunc(builder.sub(end, begin), ir.IntType(1))):
            accumulate(last, even)
        for k in lanes:
            result = _sum(builder, builder.fadd(builder.load(even[k]), builder.load(odd[k])))
            builder.store(result, _address(context, builder, out_array, out, builder.add(first, index(k))))

    return types.void(count, weight, types.intp, columns, pieces, span, out), lower
