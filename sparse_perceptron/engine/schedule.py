"""How long a fit runs, and how it draws and counts its examples."""

from dataclasses import dataclass

from ..common.checks import choice, whole
from ..common.options import BALANCES, COUNTS, DEFAULT_STEPS
from ..rules import LogisticRule, Rule

# The logistic rule passes 81 times over 150 rows, and 7 times over 60,000.
_PASSES_OVER_ONE_ROW = 600
_PASSES_FALL = 0.4
_FEWEST_PASSES = 4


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


def fit_schedule(
    rule: Rule, n_rows: int, steps: float | None, balance: str | None, count: str, batch_size: int
) -> Schedule:
    """With the rule's own defaults for what is None."""
    if not isinstance(rule, LogisticRule):
        steps = DEFAULT_STEPS if steps is None else steps
        return Schedule(whole("steps", steps, 0), "sample" if balance is None else balance, count, batch_size)
    if steps is None:
        steps = round(n_rows * max(_FEWEST_PASSES, _PASSES_OVER_ONE_ROW / max(1, n_rows) ** _PASSES_FALL))
    schedule = Schedule(whole("steps", steps, 0), "none" if balance is None else balance, count, batch_size)
    if schedule.count != "examples" or schedule.batch_size != 1:
        raise ValueError("the logistic rule learns single examples, and counts them; leave out count and batch_size")
    return schedule


def stream_balance(rule: Rule) -> str:
    return "none" if isinstance(rule, LogisticRule) else "rate"
