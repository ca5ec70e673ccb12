"""How long a fit runs, and how it draws and counts its examples."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..common.checks import choice, whole
from ..common.options import BALANCES, COUNTS, DEFAULT_STEPS
from ..rules import LogisticRule, Rule

# The logistic rule passes 81 times over 150 rows, and 7 times over 60,000.
_PASSES_OVER_ONE_ROW = 600
_PASSES_FALL = 0.4
_FEWEST_PASSES = 4
_ALWAYS_ALLOWED_STEPS = 50_000


@dataclass(frozen=True)
class Schedule:
    steps: int
    balance: str = "sample"
    count: str = "examples"
    batch_size: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", whole("steps", self.steps, 0))
        object.__setattr__(self, "batch_size", whole("batch_size", self.batch_size, 1, 2**20))
        choice("balance", self.balance, BALANCES)
        choice("count", self.count, COUNTS)


@dataclass(frozen=True)
class Request:
    """A schedule as it was asked for. None leaves a field to the rule."""

    steps: float | None
    balance: str | None
    count: str
    batch_size: int

    def for_perceptrons(self) -> Schedule:
        steps = whole("steps", DEFAULT_STEPS if self.steps is None else self.steps, 0)
        return Schedule(steps, "sample" if self.balance is None else self.balance, self.count, self.batch_size)

    def schedule(self, rule: Rule, labels: ArrayLike, budget: int) -> Schedule:
        """`labels` are those of `Examples`, and `budget` is the most weights of an output."""
        if not isinstance(rule, LogisticRule):
            return self.for_perceptrons()
        balance = "none" if self.balance is None else self.balance
        steps = _logistic_steps(np.asarray(labels), budget, balance) if self.steps is None else self.steps
        schedule = Schedule(whole("steps", steps, 0), balance, self.count, self.batch_size)
        if schedule.count != "examples" or schedule.batch_size != 1:
            raise ValueError(
                "the logistic rule learns single examples, and counts them; leave out count and batch_size"
            )
        return schedule


def _logistic_steps(labels: np.ndarray, budget: int, balance: str) -> int:
    n_rows = len(labels)
    steps = n_rows * max(_FEWEST_PASSES, _PASSES_OVER_ONE_ROW / n_rows**_PASSES_FALL)
    if balance != "none":
        # With as many weights as a rare class has rows, further passes learn those rows by heart. Their errors
        # vanish, and with them the pull on the bias that was to balance the classes.
        rarest = np.unique(labels, return_counts=True)[1].min()
        steps = min(steps, max(n_rows, _ALWAYS_ALLOWED_STEPS, n_rows * rarest / budget))
    return round(steps)


def stream_balance(rule: Rule) -> str:
    return "none" if isinstance(rule, LogisticRule) else "rate"
