"""How long a fit runs, and how it draws and counts its examples."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, TypeVar

from numpy.typing import ArrayLike

from ..common.checks import BALANCES, COUNTS, check_bool, check_choice, check_int
from ..rules import Rule

_Parts = TypeVar("_Parts")


class StepInfo(NamedTuple):
    """The counters as a step begins, and the key of its random draws. Tensors, or numbers in a kernel."""

    examples: Any
    updates: Any
    done: Any
    key: Any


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
        """`labels` are those of `as_labels`, and `budget` is the most weights of an output."""
        balance = rule.fit_balance if self.balance is None else self.balance
        steps = rule.fit_steps(labels, budget, balance) if self.steps is None else self.steps
        schedule = Schedule(check_int("steps", steps, 0), balance, self.count, self.batch_size, self.pocket)
        usual = asdict(Schedule(schedule.steps, "none"))
        rule.refuse_others(name for name, value in asdict(schedule).items() if value != usual[name])
        return schedule


def schedule_settings(schedule: Schedule | Request) -> dict[str, Any]:
    """As files hold it. The pocket stands there only if it is on, so that older releases can read the rest."""
    return {name: value for name, value in asdict(schedule).items() if name != "pocket" or value}


def replaced(parts: _Parts, **changes: object) -> _Parts:
    """A named tuple's `_replace`, which torch 2.8 cannot trace."""
    kind: Any = type(parts)
    kept = {name: getattr(parts, name) for name in kind._fields if name not in changes}
    return kind(**kept, **changes)
