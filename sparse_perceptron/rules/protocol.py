"""What a rule must provide. Each rule is a module of plain functions on tensors, which the kernels then follow.

Tensors lead with [runs, outputs]. Each such pair is one perceptron, or "lane". No function changes its arguments,
and none branches on a tensor in `learn`, `tidy` or `settled`, so that a step compiles whole.
"""

from typing import Any, NamedTuple, Protocol, TypeVar

from torch import Tensor

from ..constraints import InputLimits

NORM_TOLERANCE = 1e-3

Settings = TypeVar("Settings", contravariant=True)
Weights = TypeVar("Weights")
Rates = TypeVar("Rates")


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
    """A lane's counters as a step begins, and the key of its random gap step. Tensors, or numbers in a kernel."""

    examples: Any
    updates: Any
    done: Any
    gap_key: Any


class PerceptronDefinition(Protocol[Settings, Weights, Rates]):
    """A rule, as the engine sees it.

    `Settings` is the rule's public dataclass. `Weights` is a named tuple of float32 tensors that begins with
    `weight`, `bias` and `margin`, and holds all that the rule remembers. `Rates` is a named tuple of numbers.

    The engine scores each example with `weight` and `bias`. If t * score <= `margin`, it calls `learn`. Every
    `period` steps it calls `tidy`. Drawing, balancing, counting, chunks and checkpoints are the engine's business.
    """

    def rates(self, rule: Settings, n_inputs: int, steps: int | None) -> Rates:
        """The numbers that stay fixed over a fit of `steps` steps, or over a stream if that is None."""

    def start(self, rule: Settings, limits: Limits, keys: Tensor) -> Weights:
        """The state before any example. `keys` has the key of a random sequence for each lane."""

    def learn(self, weights: Weights, drive: Drive, rates: Rates, limits: Limits, moment: Moment) -> Weights:
        """Take in what was not learned. Of the per-input state, only that of non-zero inputs may change."""

    def tidy(self, weights: Weights, settling: Tensor, rates: Rates, limits: Limits, moment: Moment) -> Weights:
        """The work on all weights, such as a norm or a choice of support. Where `settling`, no example is left."""

    def hand_out(self, weights: Weights, limits: Limits) -> tuple[Tensor, Tensor]:
        """The weights and biases of the model, within every constraint, wherever training stands."""

    def period(self, batch_size: int, count_updates: bool) -> int:
        """The steps between two calls of `tidy`: a power of two for single examples, or 0 for after each update."""

    def settled(self, weights: Weights, limits: Limits) -> Tensor:
        """Whether a lane that has learned every example may stop."""

    def tolerance(self, inputs: InputLimits) -> float:
        """How far the mean magnitude may be from 1 when `settled`; it comes back as `limits.tolerance`."""
