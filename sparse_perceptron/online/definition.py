"""What an online rule provides. Each is a module of pure functions on tensors, which its kernels then follow."""

from typing import Any, NamedTuple, Protocol, TypeVar

from torch import Tensor

Settings = TypeVar("Settings", contravariant=True)
Weights = TypeVar("Weights")
Rates = TypeVar("Rates")
Bounds = TypeVar("Bounds", contravariant=True)
Batch = TypeVar("Batch", contravariant=True)


def stored_name(group: str, field: str) -> str:
    """Of a part of a rule's state, in a checkpoint."""
    return f"{group}.{'energy' if field == 'mean_square_norm' else field}"


class StepInfo(NamedTuple):
    """The counters as a step begins, and the key of its random draws. Tensors, or numbers in a kernel."""

    examples: Any
    updates: Any
    done: Any
    key: Any


class Definition(Protocol[Settings, Weights, Rates, Bounds, Batch]):
    """What every rule provides.

    `Settings` is its public dataclass, and the rest are named tuples of its own. `Weights` holds all that it
    remembers, `Rates` its numbers, `Bounds` the constraints, and `Batch` what one step learns from. Drawing,
    balancing, counting, chunks and checkpoints are the engine's business.
    """

    def rates(self, rule: Settings, n_inputs: int, steps: int | None) -> Rates:
        """The numbers that stay fixed over a fit of `steps` steps, or over a stream if that is None."""

    def learn(self, weights: Weights, batch: Batch, rates: Rates, limits: Bounds, info: StepInfo, /) -> Weights:
        """Take in an example. Of the per-input state, only that of its non-zero inputs may change."""

    def project(self, weights: Weights, settling: Tensor, rates: Rates, limits: Bounds, info: StepInfo) -> Weights:
        """The work on all weights, such as a norm or a choice of support. Where `settling`, no example is left."""

    def final_weights(self, weights: Weights, limits: Bounds) -> tuple[Tensor, Tensor]:
        """The weights and biases of the model, within every constraint, wherever training stands."""
