"""Explicit vectors for Numba, lowered to LLVM's portable vector instructions.

Auto-vectorisation needs fast-math to sum, and then sums in an order that changes with the blocking. Here the order
is written down, so a lane gets the same bits in any company. Scalars broadcast; integers are unsigned 32-bit.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.cpython.unsafe.numbers import trailing_zeros as trailing_zeros
from numba.extending import intrinsic, lower_builtin, type_callable

from . import lowering
from .lowering import CACHE_LINE, FLOAT, WORD, Vector


def _vector_width() -> int:
    """The floats in a vector of the processor that Numba compiles for."""
    features = config.CPU_FEATURES if config.CPU_FEATURES is not None else codegen.get_host_cpu_features()
    return 16 if "+avx512f" in features else 8


WIDTH = _vector_width()
MARKS = 64
Floats = Any  # a `Vector`, in compiled code
Words = Any  # the same, of integers
Pointer = Any  # from `on_stack`
Address = int  # of float32 values


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    return lowering.broadcast(builder, context.cast(builder, value, kind, vector.dtype), vector.width)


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
    words = ir.VectorType(WORD, value.type.count)
    sign_bits = builder.and_(builder.bitcast(sign, words), ir.Constant(words, [-(2**31)] * words.count))
    return builder.bitcast(builder.xor(builder.bitcast(value, words), sign_bits), value.type)


def _on_bits(operation: Callable[..., Any]) -> Callable[..., Any]:
    def on_floats(builder: Any, left: Any, right: Any) -> Any:
        words = ir.VectorType(WORD, left.type.count)
        result = operation(builder, builder.bitcast(left, words), builder.bitcast(right, words))
        return builder.bitcast(result, left.type)

    return on_floats


def minimum(left: Any, right: Any) -> Any:
    """Exists only in compiled code, as do the next three."""


def maximum(left: Any, right: Any) -> Any: ...


def times_sign(value: Any, sign: Any) -> Any: ...


def at_least(words: Any, bound: Any) -> Any:
    """Unlike `>`, it compares all 32 bits as unsigned."""


_Builder = ir.IRBuilder
_elementwise(operator.add, _Builder.fadd, _Builder.add)
_elementwise(operator.sub, _Builder.fsub)
_elementwise(operator.truediv, _Builder.fdiv)
_elementwise(operator.mul, _Builder.fmul, _Builder.mul)
_elementwise(operator.and_, None, _Builder.and_)
_elementwise(operator.xor, _on_bits(_Builder.xor), _Builder.xor)
_elementwise(operator.rshift, None, _Builder.lshr)
_elementwise(minimum, _extreme("<"))
_elementwise(maximum, _extreme(">"))
_elementwise(times_sign, _flip_sign)
_elementwise(operator.or_, _on_bits(_Builder.or_))
_elementwise(at_least, None, lambda builder, left, right: builder.icmp_unsigned(">=", left, right), compares=True)
_comparison(operator.lt, "<")
_comparison(operator.gt, ">")
_comparison(operator.ne, "!=")


@intrinsic
def size(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, signature, values: lowering.call(builder, "fabs", values[0])


@intrinsic
def root(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, signature, values: lowering.call(builder, "sqrt", values[0])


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
def marked(typing: Any, marks: Any) -> Any:
    """Bit k is set where integer k of the `MARKS` at a pointer is not zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = lowering.read(builder, values[0], MARKS)
        return builder.bitcast(builder.icmp_unsigned("!=", vector, ir.Constant(vector.type, None)), ir.IntType(MARKS))

    return types.int64(marks), lower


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
    constant = ir.Constant(ir.VectorType(WORD, WIDTH), list(range(WIDTH)))
    return Vector(types.uint32, WIDTH)(), lambda context, builder, signature, values: constant


@intrinsic
def to_floats(typing: Any, words: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(values[0], ir.VectorType(FLOAT, words.width))

    return Vector(types.float32, words.width)(words), lower


@intrinsic
def count_of(typing: Any, mask: Any) -> Any:
    """1 where the mask is set, and 0 elsewhere."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(values[0], ir.VectorType(WORD, mask.width))

    return Vector(types.uint32, mask.width)(mask), lower


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    return types.float32(vector), lambda context, builder, signature, values: lowering.summed(builder, values[0])


@intrinsic
def zeros_for(typing: Any, array: Any) -> Any:
    """A single value for a flat array, and a whole vector for any other."""
    result = Vector(types.float32, 1 if array.ndim == 1 else WIDTH)
    return result(array), lambda context, builder, signature, values: ir.Constant(context.get_value_type(result), None)


@intrinsic
def load(typing: Any, array: Any, offset: Any, like: Any) -> Any:
    """As many values as the vector `like` has, from a flat offset into a contiguous array or from an address."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = lowering.address(context, builder, values[0], array, values[1])
        return lowering.as_floats(builder, lowering.read(builder, pointer, like.width))

    return Vector(types.float32, like.width)(array, types.intp, like), lower


@intrinsic
def value_at(typing: Any, array: Any, offset: Any) -> Any:
    """The same for one float."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(lowering.address(context, builder, values[0], array, values[1]))

    return types.float32(array, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lowering.write(builder, lowering.address(context, builder, values[0], array, values[1]), values[2])

    return types.void(array, types.intp, vector), lower


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, count: Any, dtype: Any) -> Any:
    """Room for a constant `count` of values, until the calling function returns."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(dtype.dtype), count.literal_value)

    return types.CPointer(dtype.dtype)(count, dtype), lower


@intrinsic(prefer_literal=True)
def prefetch(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """Fetch a constant `count` of values from a flat offset on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = lowering.address(context, builder, values[0], array, values[1])
        for byte in range(0, count.literal_value * array.dtype.bitwidth // 8, CACHE_LINE):
            lowering.prefetch(builder, first, byte)

    return types.void(array, types.intp, count), lower


@intrinsic(prefer_literal=True)
def zeros_of(typing: Any, count: Any) -> Any:
    """A vector of a constant `count` of them, whatever the processor's width."""
    result = Vector(types.float32, count.literal_value)
    return result(count), lambda context, builder, signature, values: ir.Constant(context.get_value_type(result), None)


@intrinsic
def load_words(typing: Any, array: Any, offset: Any, like: Any) -> Any:
    """As `load`, for 32-bit integers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return lowering.read(builder, lowering.address(context, builder, values[0], array, values[1]), like.width)

    return Vector(types.uint32, like.width)(array, types.intp, like), lower


def aligned_zeros(shape: tuple[int, ...], dtype: type | np.dtype) -> np.ndarray:
    """On cache lines of its own, so that no vector straddles two."""
    buffer = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 2 * CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % CACHE_LINE)
