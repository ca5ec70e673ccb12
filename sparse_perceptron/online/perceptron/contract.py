"""What every back end is given. Tensors lead with [runs, outputs]; each such pair is one perceptron, or "lane"."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from torch import Tensor

from ...data.arrays import Rows
from .protocol import Limits

MAX_STREAM_GAIN = 20  # a class that starts late would otherwise take a step as long as the stream so far

# How rows are picked.
IN_ORDER = 0  # a stream
OWN_DRAWS = 1  # each lane draws a positive or a negative example; if it has only one side, always that
SHARED_DRAWS = 2  # the lanes of a run see the same uniform draws


class Counters(NamedTuple):
    """int64 [runs, outputs]."""

    examples: Tensor  # presented so far; the counter of all random sequences
    updates: Tensor
    done: Tensor  # steps of the current fit, or rows of the current stream batch
    misses: Tensor  # see `torch.step`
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


class StepPlan(NamedTuple):
    order: int
    weighted: bool  # balance="rate"
    count_updates: bool
    batch_size: int
    period: int  # steps between two calls of the rule's `project`; 0 calls it after every update


class Job(NamedTuple):
    """All that stays fixed while a state advances, over one fit or over a whole stream."""

    rule: str
    rates: Any  # the rule's own tuple of numbers
    plan: StepPlan
    limits: Limits
    keys: Keys
    scale: Any  # a number; the torch back end makes it a tensor


class Data(NamedTuple):
    """The examples of a fit, or one batch of a stream."""

    x: Rows
    labels: Tensor
    pools: Pools


class Backend(Protocol):
    """Is given a job and a state, which it leaves as it is. It keeps a state of its own, and advances that in place."""

    name: str
    first_ticks: int  # a number of ticks that surely takes well under a second

    @property
    def state(self) -> State:
        """As it stands. Later steps leave the result alone."""

    @property
    def counters(self) -> Counters:
        """Those of `state`, without the cost of the weights."""

    def feed(self, data: Data | None) -> None:
        """Train on `data` from now on. None lets go of the last."""

    def advance(self, stop: int, ticks: int) -> None:
        """Show each lane up to `ticks` batches, until it has done `stop` steps. An interrupt leaves all or none."""

    def count_right(self, sample: Data) -> Tensor:
        """The true negatives and the true positives of each lane as it stands: int64 [runs, outputs, 2]."""

    def is_finite(self) -> bool:
        """Whether the weights are free of overflow."""

    def mark(self) -> None:
        """Remember enough to `undo` the stream batch that was fed last. It may then `restart` and `advance`."""

    def restart(self) -> None:
        """Set the steps done to 0."""

    def undo(self) -> None:
        """Go back to the last mark."""


Parts = TypeVar("Parts", bound=tuple[Any, ...])


def map_tensors(function: Callable[[Tensor], Any], parts: Parts) -> Parts:
    """Apply `function` to each tensor in nested named tuples."""

    def mapped(part: Any) -> Any:
        if isinstance(part, Tensor):
            return function(part)
        return map_tensors(function, part) if hasattr(part, "_fields") else part

    return type(parts)(*map(mapped, parts))
