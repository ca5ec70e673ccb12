"""A vector type for Numba, and the bits of LLVM code that `simd` and `pieces` are made of."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

CACHE_LINE = 64
FLOAT, WORD = ir.FloatType(), ir.IntType(32)
_ELEMENTS = {types.float32: FLOAT, types.uint32: WORD, types.boolean: ir.IntType(1)}


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_ELEMENTS[vector.dtype], vector.width))


def broadcast(builder: Any, scalar: Any, width: int) -> Any:
    undefined = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    first = builder.insert_element(undefined, scalar, WORD(0))
    return builder.shuffle_vector(first, undefined, ir.Constant(ir.VectorType(WORD, width), None))


def call(builder: Any, name: str, *operands: Any) -> Any:
    """One of LLVM's functions of float vectors."""
    kind = operands[0].type
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{kind.count}f32")
    return builder.call(function, operands)


def summed(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        masks = (ir.Constant(ir.VectorType(WORD, half), list(range(low, low + half))) for low in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, mask) for mask in masks))
    return builder.extract_element(vector, WORD(0))


def address(context: Any, builder: Any, array: Any, kind: Any, offset: Any) -> Any:
    """A flat offset into a contiguous array, or from a pointer. An integer is the address of float32 values."""
    if isinstance(kind, types.CPointer):
        return builder.gep(array, [offset])
    if isinstance(kind, types.Integer):
        return builder.gep(builder.inttoptr(array, FLOAT.as_pointer()), [offset])
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def read(builder: Any, pointer: Any, width: int) -> Any:
    return builder.load(builder.bitcast(pointer, ir.VectorType(pointer.type.pointee, width).as_pointer()), align=1)


def write(builder: Any, pointer: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=1)


def as_floats(builder: Any, vector: Any) -> Any:
    return vector if vector.type.element == FLOAT else builder.uitofp(vector, ir.VectorType(FLOAT, vector.type.count))


def prefetch(builder: Any, pointer: Any, offset: int) -> None:
    """`offset` is in bytes. Never faults, wherever that is."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, WORD, WORD, WORD])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    byte = builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [WORD(offset)])
    builder.call(function, [byte, WORD(0), WORD(3), WORD(1)])  # read, keep in all levels, data
