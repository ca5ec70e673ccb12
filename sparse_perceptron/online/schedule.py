"""How long a fit runs, and how it draws and counts its examples."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from numpy.typing import ArrayLike

from ..common.checks import BALANCES, COUNTS, check_bool, check_choice, check_int
from ..rules import Rule


@dataclass(frozen=True)
class Schedule:
    steps: int
    balance: str = "sample"
    count: str = "examples"
    batch_size: int = 1
    pocket: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", check_int("steps", self.steps, 0))
        object.__setattr__(self, "batch_size", check_int("batch_size", self.batch_size, 1, 2**20))
        check_choice("balance", self.balance, BALANCES)
        object.__setattr__(self, "pocket", check_bool("pocket", self.pocket))
        check_choice("count", self.count, COUNTS)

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

    def schedule(self, rule: Rule, labels: ArrayLike, budget: int) -> Schedule:
        """`labels` are those of `Examples`, and `budget` is the most weights of an output."""
        balance = rule.traits.fit_balance if self.balance is None else self.balance
        steps = rule.traits.fit_steps(labels, budget, balance) if self.steps is None else self.steps
        schedule = Schedule(check_int("steps", steps, 0), balance, self.count, self.batch_size, self.pocket)
        if schedule.pocket:
            require_pocket_rule([rule])
        if (schedule.count, schedule.batch_size) != ("examples", 1) and not rule.traits.takes_batches:
            problem = f"the {rule.name} rule learns single examples, and counts them"
            raise ValueError(f"{problem}; leave out count and batch_size")
        return schedule


def require_pocket_rule(rules: Sequence[Rule]) -> None:
    if not any(rule.traits.keeps_pocket for rule in rules):
        raise ValueError(f"only the paper rule keeps a pocket; the {rules[0].name} rule settles without one")


def schedule_settings(schedule: Schedule | Request) -> dict[str, Any]:
    """As files hold it. The pocket stands there only if it is on, so that older releases can read the rest."""
    return {name: value for name, value in asdict(schedule).items() if name != "pocket" or value}
