"""What the kernels ask of a rule. Numba picks a rule's version by the type of its weights."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from ...common.jit import INLINE_OPTIONS


def learn(weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, rows: Any, row: Any, push: Any) -> None:
    """Take in `row`, whose target times its gain is `push`."""


def learn_batch(
    weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, rows: Any, failed: Any, pushes: Any
) -> None:
    """Take in the mean of the `failed` rows. The signs are enforced only once all are added."""


def tidy(weights: Any, rates: Any, lanes: Any, lane: Any, moment: Any, settling: Any) -> None:
    """The work on all of a lane's weights."""


def settled(weights: Any, lanes: Any, lane: Any) -> Any:
    """Whether a lane that has learned every example may stop."""


def prepare_serving(weights: Any, notes: Any, server: Any, lane: Any) -> None:
    """Note down what the next two need to know about all of a lane's weights."""


def served_weight(weights: Any, notes: Any, server: Any, lane: Any, column: Any) -> Any:
    """One weight of what `hand_out` would give."""


def served_bias(weights: Any, notes: Any, server: Any, lane: Any) -> Any:
    """The bias of that."""


def implements(hook: Callable[..., Any], weights_class: type) -> Callable[[Callable[..., Any]], None]:
    def register(function: Callable[..., Any]) -> None:
        @overload(hook, jit_options=INLINE_OPTIONS, strict=False)
        def _(weights: Any, *rest: Any) -> Any:
            return function if weights.instance_class is weights_class else None

    return register
