"""What a rule must provide. Each is a module of pure functions on tensors, which the kernels then follow."""

from typing import Any, NamedTuple, Protocol, TypeVar

from torch import Tensor

from ...constraints import InputLimits

NORM_TOLERANCE = 1e-3

Settings = TypeVar("Settings", contravariant=True)
Weights = TypeVar("Weights")
Rates = TypeVar("Rates")
Bounds = TypeVar("Bounds", contravariant=True)
Lesson = TypeVar("Lesson", contravariant=True)


class Limits(NamedTuple):
    """The constraints of each run: float32 [runs, 1, inputs] for the first three, then [runs, 1]."""

    gap: Tensor
    low: Tensor  # 0 or -inf
    high: Tensor
    threshold: Tensor  # h
    margin: Tensor  # kappa
    has_threshold: Tensor  # 0 or 1
    has_margin: Tensor
    has_bounds: Tensor
    mean_gap: Tensor
    tolerance: Tensor  # how far the mean magnitude may be from 1 at convergence
    quota: Tensor  # int64: the most live weights


class Drive(NamedTuple):
    """Means over the unlearned examples of a batch. The target t is +1 or -1."""

    inputs: Tensor  # gain * t * x
    sign: Tensor  # gain * t
    energy: Tensor  # |x|^2


class Moment(NamedTuple):
    """The counters as a step begins, and the key of its random draws. Tensors, or numbers in a kernel."""

    examples: Any
    updates: Any
    done: Any
    key: Any


class Definition(Protocol[Settings, Weights, Rates, Bounds, Lesson]):
    """What every rule provides.

    `Settings` is its public dataclass, and the rest are named tuples of its own. `Weights` holds all that it
    remembers, `Rates` its numbers, `Bounds` the constraints, and `Lesson` what one step learns from. Drawing,
    balancing, counting, chunks and checkpoints are the engine's business.
    """

    def rates(self, rule: Settings, n_inputs: int, steps: int | None) -> Rates:
        """The numbers that stay fixed over a fit of `steps` steps, or over a stream if that is None."""

    def learn(self, weights: Weights, lesson: Lesson, rates: Rates, limits: Bounds, moment: Moment, /) -> Weights:
        """Take in an example. Of the per-input state, only that of its non-zero inputs may change."""

    def tidy(self, weights: Weights, settling: Tensor, rates: Rates, limits: Bounds, moment: Moment) -> Weights:
        """The work on all weights, such as a norm or a choice of support. Where `settling`, no example is left."""

    def hand_out(self, weights: Weights, limits: Bounds) -> tuple[Tensor, Tensor]:
        """The weights and biases of the model, within every constraint, wherever training stands."""


class PerceptronDefinition(Definition[Settings, Weights, Rates, Limits, Drive], Protocol):
    """What a rule adds whose outputs learn apart, from their mistakes. Every back end can run those.

    Its tensors lead with [runs, outputs]; each such pair is one perceptron, or "lane". Its `Weights` are float32, and
    begin with `weight`, `bias` and `margin`. The engine scores each example with the first two, calls `learn` if
    t * score <= `margin`, and calls `tidy` every `period` steps. Neither may branch on a tensor, so that a step
    compiles whole.
    """

    def start(self, rule: Settings, limits: Limits, keys: Tensor) -> Weights:
        """The state before any example. `keys` has the key of a random sequence for each lane."""

    def period(self, batch_size: int, count_updates: bool) -> int:
        """The steps between two calls of `tidy`: a power of two for single examples, or 0 for after each update."""

    def settled(self, weights: Weights, limits: Limits) -> Tensor:
        """Whether a lane that has learned every example may stop."""

    def tolerance(self, inputs: InputLimits) -> float:
        """How far the mean magnitude may be from 1 when `settled`; it comes back as `limits.tolerance`."""
