"""What a perceptron rule provides beyond `Definition`."""

from typing import NamedTuple, Protocol

from torch import Tensor

from ...constraints import InputLimits
from ..definition import Definition, Rates, Settings, Weights

NORM_TOLERANCE = 1e-3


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


class BatchMeans(NamedTuple):
    """Means over the unlearned examples of a batch. The target t is +1 or -1."""

    inputs: Tensor  # gain * t * x
    sign: Tensor  # gain * t
    mean_square_norm: Tensor  # |x|^2


class PerceptronDefinition(Definition[Settings, Weights, Rates, Limits, BatchMeans], Protocol):
    """What a rule adds whose outputs learn apart, from their mistakes. Every back end can run those.

    Its tensors lead with [runs, outputs]; each such pair is one perceptron, or "lane". Its `Weights` are float32, and
    begin with `weight`, `bias` and `margin`. The engine scores each example with the first two, calls `learn` if
    t * score <= `margin`, and calls `project` every `period` steps. Neither may branch on a tensor, so that a step
    compiles whole.
    """

    def start(self, rule: Settings, limits: Limits, keys: Tensor) -> Weights:
        """The state before any example. `keys` has the key of a random sequence for each lane."""

    def period(self, batch_size: int, count_updates: bool) -> int:
        """The steps between two calls of `project`: a power of two for single examples, or 0 for after each update."""

    def settled(self, weights: Weights, limits: Limits) -> Tensor:
        """Whether a lane that has learned every example may stop."""

    def tolerance(self, inputs: InputLimits) -> float:
        """How far the mean magnitude may be from 1 when `settled`; it comes back as `limits.tolerance`."""
