"""How long a fit runs, and how it draws and counts its examples."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common.checks import choice, truth, whole
from ..common.options import BALANCES, COUNTS, DEFAULT_STEPS
from ..rules import LogisticRule, PaperRule, Rule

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
    pocket: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", whole("steps", self.steps, 0))
        object.__setattr__(self, "batch_size", whole("batch_size", self.batch_size, 1, 2**20))
        choice("balance", self.balance, BALANCES)
        object.__setattr__(self, "pocket", truth("pocket", self.pocket))
        choice("count", self.count, COUNTS)

    @property
    def steps_per_tick(self) -> int:
        return self.batch_size if self.count == "examples" else 1

    def whole_batches(self, steps: int) -> int:
        """Rounded up, since a stop must not split a batch."""
        return -(-steps // self.steps_per_tick) * self.steps_per_tick


@dataclass(frozen=True)
class Request:
    """A schedule as it was asked for. None leaves a field to the rule."""

    steps: float | None
    balance: str | None
    count: str
    batch_size: int
    pocket: bool = False

    def for_perceptrons(self) -> Schedule:
        steps = whole("steps", DEFAULT_STEPS if self.steps is None else self.steps, 0)
        balance = "sample" if self.balance is None else self.balance
        return Schedule(steps, balance, self.count, self.batch_size, self.pocket)

    def schedule(self, rule: Rule, labels: ArrayLike, budget: int) -> Schedule:
        """`labels` are those of `Examples`, and `budget` is the most weights of an output."""
        if truth("pocket", self.pocket):
            require_pocket_rule([rule])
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


def require_pocket_rule(rules: Sequence[Rule]) -> None:
    if not any(isinstance(rule, PaperRule) for rule in rules):
        raise ValueError(f"only the paper rule keeps a pocket; the {rules[0].name} rule settles without one")


def schedule_settings(schedule: Schedule | Request) -> dict[str, Any]:
    """As files hold it. The pocket stands there only if it is on, so that older releases can read the rest."""
    return {name: value for name, value in asdict(schedule).items() if name != "pocket" or value}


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
