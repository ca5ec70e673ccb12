"""What a rule provides, and what every back end is given.

Tensors lead with [runs, outputs]; each such pair is one perceptron, or "lane".
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from ...constraints import Allowed
from ...data.arrays import Rows
from ...data.batch import targets
from ..fitting import DivergedError
from ..schedule import StepInfo

NORM_TOLERANCE = 1e-3
MAX_STREAM_GAIN = 20  # a class that starts late would otherwise take a step as long as the stream so far

# How rows are picked.
IN_ORDER = 0  # a stream
OWN_DRAWS = 1  # each lane draws a positive or a negative example; if it has only one side, always that
SHARED_DRAWS = 2  # the lanes of a run see the same uniform draws
_LONGEST_SUM = 2**14


class Limits(NamedTuple):
    """`Allowed` and the other constraints, as the kernels read them: float32 [runs, 1, inputs], and then [runs, 1].

    Under a mask or with frozen weights, the bounds and the last four have a row for each output.
    """

    gap: Tensor
    low: Tensor  # 0 or -inf; for a frozen weight, both bounds are its value
    high: Tensor
    threshold: Tensor  # h
    margin: Tensor  # kappa
    has_threshold: Tensor  # 0 or 1
    has_margin: Tensor
    has_bounds: Tensor
    mean_gap: Tensor
    tolerance: Tensor  # how far the mean magnitude may be from 1 at convergence
    quota: Tensor  # int64: the most live weights beside the frozen ones
    frozen_share: Tensor  # of the mean magnitude
    free_share: Tensor  # what is left of it; never quite 0 while there are free weights


class BatchMeans(NamedTuple):
    """Means over the unlearned examples of a batch. The target t is +1 or -1."""

    inputs: Tensor  # gain * t * x
    sign: Tensor  # gain * t
    mean_square_norm: Tensor  # |x|^2


class Definition(Protocol):
    """A module of pure functions on tensors, which the kernels then follow. Every back end can run such a rule.

    Drawing, balancing, counting, chunks and checkpoints are the engine's business.
    The rule's weights and rates are named tuples of its own. The weights are float32, and begin with `weight`, `bias`
    and `margin`. The engine scores each example with the first two, calls `learn` if t * score <= `margin`, and calls
    `project` every `period` steps. Neither may branch on a tensor, so that a step compiles whole.
    """

    def start(self, rule: Any, limits: Limits, keys: Tensor) -> Any:
        """The weights before any example. `keys` has the key of a random sequence for each lane."""

    def start_from(self, rule: Any, limits: Limits, keys: Tensor, weight: Tensor, bias: Tensor) -> Any:
        """The same from the user's weights, which keep signs and mask already. A threshold overrules the bias."""

    def rates(self, rule: Any, n_inputs: int, steps: int | None) -> Any:
        """The numbers that stay fixed over a fit of `steps` steps, or over a stream if that is None."""

    def learn(self, weights: Any, means: BatchMeans, rates: Any, limits: Limits, info: StepInfo) -> Any:
        """Take in an example. Of the per-input state, only that of its non-zero inputs may change."""

    def project(self, weights: Any, settling: Tensor, rates: Any, limits: Limits, info: StepInfo) -> Any:
        """The work on all weights, such as a norm or a choice of support. Where `settling`, no example is left."""

    def final_weights(self, weights: Any, limits: Limits) -> tuple[Tensor, Tensor]:
        """The weights and biases of the model, within every constraint, wherever training stands."""

    def period(self, batch_size: int, count_updates: bool) -> int:
        """The steps between two calls of `project`: a power of two for single examples, or 0 for after each update."""

    def settled(self, weights: Any, limits: Limits) -> Tensor:
        """Whether a lane that has learned every example may stop."""

    def tolerance(self, inputs: Allowed) -> float:
        """How far the mean magnitude may be from 1 when `settled`; it comes back as `limits.tolerance`."""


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

    def learn_all(self, n_rows: int) -> None:
        """The batch of a stream that was fed last: all of it or, if anything is raised, none."""
        self.mark()
        try:
            self.restart()
            left = n_rows
            while left > self.first_ticks:  # between two chunks, Ctrl-C is seen
                self.advance(n_rows, self.first_ticks)
                left -= self.first_ticks
            self.advance(n_rows, left)
            if not self.is_finite():
                raise DivergedError
        except BaseException:
            self.undo()
            raise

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
        """Remember enough to `undo` the stream batch that was fed last."""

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


def pools_of(labels: Tensor, n_outputs: int, *, listed: bool) -> Pools:
    """Unless the rows must be `listed`, `order` is only a placeholder of the right type."""
    if labels.shape[1] == n_outputs:
        sort_keys = (~targets(labels, n_outputs)).T
        positives = len(labels) - sort_keys.sum(1)
        first = torch.zeros_like(positives)
    else:
        sort_keys, positives = labels.T, labels[:, 0].bincount(minlength=n_outputs)
        first = positives.cumsum(0) - positives
    if not listed:
        return Pools(labels[:1].int().contiguous(), first, positives)
    order = sort_keys.int().squeeze(0).argsort(stable=True)  # torch sorts a flat list seven times faster
    return Pools(torch.atleast_2d(order).int().contiguous(), first, positives)


def input_sum(values: Tensor) -> Tensor:
    """Over the last axis. Torch would split one long sum among its threads, so it is given short ones."""
    if values.shape[-1] > _LONGEST_SUM:
        padded = nn.functional.pad(values, (0, -values.shape[-1] % _LONGEST_SUM))
        values = padded.unflatten(-1, (-1, _LONGEST_SUM)).sum(-1)
    return values.sum(-1)


def mean_size(weight: Tensor) -> Tensor:
    return input_sum(weight.abs()) / weight.shape[-1]
