"""A vector type for Numba, and the bits of LLVM code that `simd` and `pieces` are made of."""

from collections.abc import Iterator
from contextlib import contextmanager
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
    (sums,) = summed_together(builder, [vector])
    return builder.extract_element(sums, WORD(0))


def summed_together(builder: Any, vectors: list[Any]) -> list[Any]:
    """The sum of each vector, in order, packed into as few vectors as hold them. Spare places repeat the last.

    Each is summed by adding its upper half to its lower half, again and again. Two vectors share those additions.
    """
    length = vectors[0].type.count
    while length > 1:
        width = vectors[0].type.count * min(len(vectors), 2)
        lower = [place for place in range(width) if place % length < length // 2]
        upper = [place + length // 2 for place in lower]
        halves = [ir.Constant(ir.VectorType(WORD, len(lower)), places) for places in (lower, upper)]
        pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        vectors = [builder.fadd(*(builder.shuffle_vector(*pair, half) for half in halves)) for pair in pairs]
        length //= 2
    return vectors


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


@contextmanager
def rolled_loop(builder: Any, begin: Any, end: Any, step: int) -> Iterator[tuple[Any, Any]]:
    """Gives the index and the count of rounds. Unrolled, a short loop would mispredict its remainder too."""
    with cgutils.for_range_slice(builder, begin, end, begin.type(step)) as counters:
        yield counters
        last_block = builder.block
    module = builder.module
    hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, hint)  # LLVM knows a loop's node by its pointing to itself
    last_block.terminator.set_metadata("llvm.loop", loop)


def in_register(builder: Any, pointer: Any) -> Any:
    """The same pointer, which LLVM can no longer take apart."""
    return builder.asm(ir.FunctionType(pointer.type, [pointer.type]), "", "=r,0", [pointer], side_effect=False)
