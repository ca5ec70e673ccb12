"""How long a fit runs, and how it draws and counts its examples."""

from dataclasses import dataclass

from ..common.checks import choice, whole
from ..common.options import BALANCES, COUNTS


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
