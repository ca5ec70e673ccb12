"""What an online rule provides. Each is a module of pure functions on tensors, which its kernels then follow."""

from typing import Any, NamedTuple, Protocol, TypeVar

from torch import Tensor

Settings = TypeVar("Settings", contravariant=True)
Weights = TypeVar("Weights")
Rates = TypeVar("Rates")
Bounds = TypeVar("Bounds", contravariant=True)
Lesson = TypeVar("Lesson", contravariant=True)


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
