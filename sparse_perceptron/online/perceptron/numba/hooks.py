"""What the kernels ask of a rule. Numba picks a rule's version by the type of its rates."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from ....common.jit import INLINE_OPTIONS
from ...definition import StepInfo
from .lanes import Address, Lane
from .rows import PieceRows

Rates = Any  # the rule's own tuple
BETWEEN_EXAMPLES = False  # as `settling`, since a hook takes no keywords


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
