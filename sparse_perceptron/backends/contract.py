"""What every back end is given. Tensors lead with [runs, outputs]; each such pair is one perceptron, or "lane"."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from torch import Tensor

from ..data.arrays import Rows
from ..rules.protocol import Limits

# How rows are picked.
IN_ORDER = 0  # a stream
OWN_DRAWS = 1  # each lane draws a positive or a negative example
SHARED_DRAWS = 2  # the lanes of a run see the same uniform draws


class Counters(NamedTuple):
    """int64 [runs, outputs]."""

    examples: Tensor  # presented so far; the counter of all random sequences
    updates: Tensor
    done: Tensor  # steps of the current fit, or rows of the current stream batch
    misses: Tensor  # see `tensor_ops.step`
    converged: Tensor
    negatives: Tensor  # these four count stream rows only
    positives: Tensor
    true_negatives: Tensor
    true_positives: Tensor


class State(NamedTuple):
    weights: Any  # the rule's own tuple of float32 tensors, which begins with weight, bias and margin
    counters: Counters


class Keys(NamedTuple):
    """Of each lane's random sequences: int64 [runs, outputs]."""

    order: Tensor
    gap: Tensor


class Pools(NamedTuple):
    """Output c finds its positive rows in order[min(c, last)] from first[c] on, then its negative ones, cyclically."""

    order: Tensor  # int32 [1 or outputs, rows]
    first: Tensor  # int64 [outputs]
    positives: Tensor


class Plan(NamedTuple):
    order: int
    weighted: bool  # balance="rate"
    count_updates: bool
    batch_size: int
    period: int  # steps between two calls of the rule's `tidy`; 0 calls it after every update


class Job(NamedTuple):
    """All that stays fixed while a state advances."""

    rule: str
    rates: Any  # the rule's own tuple of numbers
    plan: Plan
    limits: Limits
    keys: Keys
    x: Rows
    scale: Any
    labels: Tensor
    pools: Pools


class Backend(Protocol):
    name: str
    first_ticks: int  # a number of ticks that surely takes well under a second

    def advance(self, state: State, stop: int, ticks: int) -> State:
        """Show each lane up to `ticks` batches, until it has done `stop` steps. `state` is left as it is."""


Parts = TypeVar("Parts", bound=tuple[Any, ...])


def map_tensors(function: Callable[[Tensor], Any], parts: Parts) -> Parts:
    """Apply `function` to each tensor in nested named tuples."""

    def mapped(part: Any) -> Any:
        if isinstance(part, Tensor):
            return function(part)
        return map_tensors(function, part) if hasattr(part, "_fields") else part

    return type(parts)(*map(mapped, parts))
