"""The learning rules and their rates. docs/rules.md spells both out."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..common.checks import choice, real


@dataclass(frozen=True, kw_only=True)
class PaperRule:
    """Eq. A47 of Baig and Stepanyants.

    Attributes:
        beta: the size of the perceptron step, in units of the mean weight magnitude.
        beta_w: how hard each update pulls the mean magnitude back to 1.
        p_gap: the chance that a weight inside the gap drops to 0, and not out to the edge.
        pin_edges: spare weights on the gap's edge from the pull, as the authors' code does. False is the printed rule.
    """

    name: ClassVar[str] = "paper"
    learns_sparsity: ClassVar[bool] = False
    beta: float = 0.1
    beta_w: float = 0.1
    p_gap: float = 0.95
    pin_edges: bool = True

    def __post_init__(self) -> None:
        _check_rates(self, beta="(0, inf)", beta_w="[0, 1]", p_gap="[0, 1]")
        if not isinstance(self.pin_edges, bool | np.bool_):
            raise ValueError(f"pin_edges must be True or False, not {self.pin_edges!r}")
        object.__setattr__(self, "pin_edges", bool(self.pin_edges))


@dataclass(frozen=True, kw_only=True)
class LatentRule:
    """Learns hidden weights, and uses their nearest allowed point. The rates do not depend on the scale of x.

    Attributes:
        beta: about how many margins one update moves the score of its example, at the start of a run.
        decay: the weight decay of live weights.
        silent_decay: the decay of the hidden weights behind zeros. The higher, the harder it is to come back.
        ramp: the share of a fit over which gap and sparsity rise to their full strength.
    """

    name: ClassVar[str] = "latent"
    learns_sparsity: ClassVar[bool] = True
    beta: float = 2.0
    decay: float = 0.01
    silent_decay: float = 0.1
    ramp: float = 0.3

    def __post_init__(self) -> None:
        _check_rates(self, beta="(0, inf)", decay="[0, inf)", silent_decay="[0, inf)", ramp="[0, 1]")


Rule = PaperRule | LatentRule
RULES: dict[str, type[Rule]] = {rule.name: rule for rule in (PaperRule, LatentRule)}


def as_rule(rule: str | Rule) -> Rule:
    return rule if isinstance(rule, Rule) else RULES[choice("rule", rule, RULES)]()


def _check_rates(rule: Rule, **intervals: str) -> None:
    for name, interval in intervals.items():
        object.__setattr__(rule, name, real(name, getattr(rule, name), interval))
