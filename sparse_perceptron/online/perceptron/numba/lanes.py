"""A lane as the kernels see it, and the hooks through which they ask its rule to work on it.

A lane is one record, which holds its numbers and the addresses of its vectors. Numba passes a record as a pointer, but
spells out every field of every array in a tuple at each call. That is what compiling would mostly be spent on, and a
good part of the time of learning a single row. Numba picks a rule's version of a hook by the type of its rates.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from ....common.jit import INLINE_OPTIONS, inlined
from ....common.jit.lowering import CACHE_LINE
from ....common.jit.simd import WIDTH, Address, Floats, load, maximum, minimum, size, total, zeros
from ...schedule import StepInfo
from ..types import Counters, Limits
from .rows import PADDING, PieceRows

Lane = Any  # a record of `lane_type`

# Lanes that fill most of this many floats lie exactly so far apart, and are then scored by shorter code.
KNOWN_STRIDE = 1088
VECTOR_LIMITS = ("gap", "low", "high")
_LIMITS = np.dtype([(name, "i8" if name in (*VECTOR_LIMITS, "quota") else "f4") for name in Limits._fields], align=True)
_FIXED = {
    "limits": _LIMITS,
    "output": "i8",
    "order_key": "i8",
    "gap_key": "i8",
    "n_inputs": "i8",
    "length": "i8",  # of a vector, which is padded with zeros
    "stride": "i8",  # of all its vectors, which lie together; then come those of the next lane
    "backup": "i8",  # the address of room for a copy of them
}
_NOTES = {
    "is_backed_up": "?",  # whether `undo` needs no further copy
    "is_prepared": "?",  # whether the next two are up to date
    "final_threshold": "f4",  # these describe the final weights
    "final_unit": "f4",
}
Rates = Any  # the rule's own tuple
BETWEEN_EXAMPLES = False  # as `settling`, since a hook takes no keywords


def lane_type(vectors: list[str], scalars: list[str]) -> np.dtype:
    """For a rule whose weights have these fields. It fills whole cache lines, so that no two threads share one."""
    fields = dict.fromkeys([*Counters._fields, *vectors], "i8") | dict.fromkeys(scalars, "f4") | _FIXED | _NOTES
    layout: Any = {"names": list(fields), "formats": list(fields.values())}
    size = np.dtype(layout, align=True).itemsize
    return np.dtype(layout | {"itemsize": -(-size // CACHE_LINE) * CACHE_LINE}, align=True)


def addresses(rows: np.ndarray) -> np.ndarray:
    """Of each row. Whoever stores them must keep the array alive."""
    return rows.ctypes.data + rows.strides[0] * np.arange(len(rows), dtype=np.int64)


@inlined
def clipped(values: Floats, lane: Lane, column: int) -> Floats:
    """Within the signs that the inputs from `column` on may have."""
    return minimum(maximum(values, load(lane.limits.low, column, values)), load(lane.limits.high, column, values))


@inlined
def mean_size(lane: Lane) -> np.float32:
    weight = lane.weight
    a = b = c = d = zeros()  # four sums hide the latency of an addition
    for at in range(0, lane.length, PADDING):
        a, b = a + size(load(weight, at, a)), b + size(load(weight, at + WIDTH, a))
        c, d = c + size(load(weight, at + 2 * WIDTH, a)), d + size(load(weight, at + 3 * WIDTH, a))
    return total((a + b) + (c + d)) / np.float32(lane.n_inputs)


def learn(rates: Rates, lane: Lane, info: StepInfo, rows: PieceRows, row: int, signed_gain: np.float32) -> None:
    """Take in `row`, whose target times its gain is `signed_gain`."""


def learn_batch(
    rates: Rates, lane: Lane, info: StepInfo, rows: PieceRows, failed: np.ndarray, signed_gains: np.ndarray
) -> None:
    """Take in the mean of the `failed` rows. The signs are enforced only once all are added."""


def project(rates: Rates, lane: Lane, info: StepInfo, settling: bool) -> None:
    """The work on all of a lane's weights."""


def settled(rates: Rates, lane: Lane) -> bool:
    """Whether a lane that has learned every example may stop."""
    raise NotImplementedError


def prepare_final(rates: Rates, lane: Lane, scratch: Address) -> None:
    """Note down what the next two need to know about all of a lane's weights."""


def final_weight(rates: Rates, lane: Lane, column: int) -> np.float32:
    """One weight of what `final_weights` would give."""
    raise NotImplementedError


def final_bias(rates: Rates, lane: Lane) -> np.float32:
    """The bias of that."""
    raise NotImplementedError


def implements(hook: Callable[..., object], rates_class: type) -> Callable[[Callable[..., object]], None]:
    def register(function: Callable[..., object]) -> None:
        @overload(hook, jit_options=INLINE_OPTIONS, strict=False)
        def _(rates: Any, *rest: Any) -> Any:
            return function if rates.instance_class is rates_class else None

    return register
