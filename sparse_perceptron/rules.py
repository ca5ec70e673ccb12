"""The learning rules and their rates. docs/rules.md spells them out, and a module beside this defines each."""

from dataclasses import dataclass
from typing import ClassVar

from .common.checks import choice, real, truth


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
        object.__setattr__(self, "pin_edges", truth("pin_edges", self.pin_edges))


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


@dataclass(frozen=True, kw_only=True)
class LogisticRule:
    """Logistic regression with a budget of weights, at the cost of a row's non-zeros. It scales the columns itself.

    Attributes:
        beta: the size of an AdaGrad step, relative to the length of a typical row.
        decay: the l2 penalty of a fit, on standardised columns and for the sum of all losses.
        silent_decay: how hard hidden weights behind zeros are held back. The higher, the harder it is to come in.
        ramp: the share of a fit over which the budget shrinks from four times its size.
    """

    name: ClassVar[str] = "logistic"
    learns_sparsity: ClassVar[bool] = True
    beta: float = 2.2
    decay: float = 0.5
    silent_decay: float = 1.0
    ramp: float = 0.6

    def __post_init__(self) -> None:
        _check_rates(self, beta="(0, 1000]", decay="[0, 1e6]", silent_decay="[0, 1e6]", ramp="[0, 1]")


Rule = PaperRule | LatentRule | LogisticRule
RULES: dict[str, type[Rule]] = {rule.name: rule for rule in (PaperRule, LatentRule, LogisticRule)}


def as_rule(rule: str | Rule) -> Rule:
    return rule if isinstance(rule, Rule) else RULES[choice("rule", rule, RULES)]()


def _check_rates(rule: Rule, **intervals: str) -> None:
    for name, interval in intervals.items():
        object.__setattr__(rule, name, real(name, getattr(rule, name), interval))
