"""The online rules: their rates, defaults and abilities. The packages in `online` define what they do."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .common.checks import DEFAULT_STEPS, check_bool, check_choice, check_float, check_int

# The logistic rule passes 81 times over 150 rows, and 7 times over 60,000.
_PASSES_OVER_ONE_ROW = 600
_PASSES_FALL = 0.4
_FEWEST_PASSES = 4
_ALWAYS_ALLOWED_STEPS = 50_000


class Traits(NamedTuple):
    """All that the rest of the package may ask about a rule."""

    family: Literal["perceptron", "adaptive"]  # its package in `online`
    fit_balance: str
    stream_balance: str
    fit_steps: Callable[[ArrayLike, int, str], int]  # from the labels, the most weights of an output, and the balance
    keeps_pocket: bool = False
    takes_gap: bool = False  # and a threshold and a margin
    takes_batches: bool = False  # and can count updates
    takes_sample_weight: bool = False
    takes_raw_columns: bool = False  # of any scale, and in any number
    needs_output_for_each_class: bool = False  # even of two
    is_regression: bool = False


def _adaptive_steps(labels: ArrayLike, budget: int, balance: str) -> int:
    labels = np.asarray(labels)
    n_rows = len(labels)
    steps = n_rows * max(_FEWEST_PASSES, _PASSES_OVER_ONE_ROW / n_rows**_PASSES_FALL)
    if balance != "none":
        # With as many weights as a rare class has rows, further passes learn those rows by heart. Their errors
        # vanish, and with them the pull on the bias that was to balance the classes.
        rarest = np.unique(labels, return_counts=True)[1].min()
        steps = min(steps, max(n_rows, _ALWAYS_ALLOWED_STEPS, n_rows * rarest / budget))
    return round(steps)


_PERCEPTRON = Traits(
    family="perceptron",
    fit_balance="sample",
    stream_balance="rate",
    fit_steps=lambda labels, budget, balance: DEFAULT_STEPS,
    takes_gap=True,
    takes_batches=True,
    needs_output_for_each_class=True,
)
_ADAPTIVE = Traits("adaptive", "none", "none", _adaptive_steps, takes_sample_weight=True, takes_raw_columns=True)


@dataclass(frozen=True, kw_only=True)
class PaperRule:
    """The perceptron rule with a gap: Eq. A47 of M. M. J. Baig and A. Stepanyants, arXiv:2409.04946.

    An example that is not learned moves the weights by `beta` t x. They are then pulled toward a mean magnitude of 1,
    and those inside the gap go to 0 or to its edge.

    Attributes:
        beta: the size of the perceptron step, in units of the mean weight magnitude.
        beta_w: how hard each update pulls the mean magnitude back to 1.
        p_gap: the chance that a weight inside the gap drops to 0, and not out to the edge.
        pin_edges: spare weights on the gap's edge from the pull, as the authors' code does. False is the printed rule.

    >>> PaperRule(beta=0.01)
    PaperRule(beta=0.01, beta_w=0.1, p_gap=0.95, pin_edges=True)
    """

    name: ClassVar[str] = "paper"
    traits: ClassVar[Traits] = _PERCEPTRON._replace(keeps_pocket=True)
    learns_sparsity: ClassVar[bool] = False
    beta: float = 0.1
    beta_w: float = 0.1
    p_gap: float = 0.95
    pin_edges: bool = True

    def __post_init__(self) -> None:
        _check_rates(self, beta="(0, inf)", beta_w="[0, 1]", p_gap="[0, 1]")
        object.__setattr__(self, "pin_edges", check_bool("pin_edges", self.pin_edges))


@dataclass(frozen=True, kw_only=True)
class LatentRule:
    """Learns hidden weights, and uses their nearest allowed point. The rates do not depend on the scale of x.

    It lowers the hinge loss. The gradient passes the projection as in the straight-through estimator of Y. Bengio,
    N. Léonard and A. Courville, arXiv:1308.3432.

    Attributes:
        beta: about how many margins one update moves the score of its example, at the start of a run.
        decay: the weight decay of live weights.
        silent_decay: the decay of the hidden weights behind zeros. The higher, the harder it is to come back.
        ramp: the share of a fit over which gap and sparsity rise to their full strength.

    >>> LatentRule(ramp=0.5)
    LatentRule(beta=2.0, decay=0.01, silent_decay=0.1, ramp=0.5)
    """

    name: ClassVar[str] = "latent"
    traits: ClassVar[Traits] = _PERCEPTRON
    learns_sparsity: ClassVar[bool] = True
    beta: float = 2.0
    decay: float = 0.01
    silent_decay: float = 0.1
    ramp: float = 0.3

    def __post_init__(self) -> None:
        _check_rates(self, beta="(0, inf)", decay="[0, inf)", silent_decay="[0, inf)", ramp="[0, 1]")


@dataclass(frozen=True, kw_only=True)
class AdaptiveRule:
    """What the logistic and the regression rule share."""

    name: ClassVar[str]
    traits: ClassVar[Traits] = _ADAPTIVE
    learns_sparsity: ClassVar[bool] = True
    beta: float = 2.2
    decay: float = 0.5
    silent_decay: float = 1.0
    ramp: float = 0.6
    half_life: float | None = None
    max_inputs: int | None = None

    def __post_init__(self) -> None:
        _check_rates(self, beta="(0, 1000]", decay="[0, 1e6]", silent_decay="[0, 1e6]", ramp="[0, 1]")
        if self.half_life is not None:
            _check_rates(self, half_life="[10, inf)")
        if self.max_inputs is not None:
            object.__setattr__(self, "max_inputs", check_int("max_inputs", self.max_inputs))


@dataclass(frozen=True, kw_only=True)
class LogisticRule(AdaptiveRule):
    """Logistic regression with a budget of weights, at the cost of a row's non-zeros. It scales the columns itself.

    It lowers the sum of the log losses plus `decay`/2 times the squared weights. Its steps are those of AdaGrad:
    J. Duchi, E. Hazan and Y. Singer, Journal of Machine Learning Research 12, 2011. A heavy row takes a shorter one,
    after N. Karampatziakis and J. Langford, arXiv:1011.1576.

    Attributes:
        beta: the size of an AdaGrad step, relative to the length of a typical row.
        decay: the l2 penalty of a fit, on standardised columns and for the sum of all losses.
        silent_decay: how hard hidden weights behind zeros are held back. The higher, the harder it is to come in.
        ramp: the share of a fit over which the budget shrinks from four times its size.
        half_life: the rows of a stream after which sums and moments count half. None never forgets.
        max_inputs: the most inputs that a stream keeps track of. By default 2**20, or as many as fit in 330 MB.

    >>> LogisticRule(half_life=20_000)
    LogisticRule(beta=2.2, decay=0.5, silent_decay=1.0, ramp=0.6, half_life=20000.0, max_inputs=None)
    """

    name: ClassVar[str] = "logistic"


@dataclass(frozen=True, kw_only=True)
class RegressionRule(AdaptiveRule):
    """The `LogisticRule` with the squared loss, and with the same attributes. It scales the targets too.

    >>> RegressionRule(decay=5).decay
    5.0
    """

    name: ClassVar[str] = "regression"
    traits: ClassVar[Traits] = _ADAPTIVE._replace(is_regression=True)
    beta: float = 1.0


Rule = PaperRule | LatentRule | LogisticRule | RegressionRule
RULES: dict[str, type[Rule]] = {rule.name: rule for rule in (PaperRule, LatentRule, LogisticRule, RegressionRule)}


def rate_settings(rule: Rule) -> dict[str, object]:
    """As files hold them. What is not set is left out, and so reads the same as in a file that is older than it."""
    return {name: value for name, value in asdict(rule).items() if value is not None}


def as_rule(rule: str | Rule) -> Rule:
    return rule if isinstance(rule, Rule) else RULES[check_choice("rule", rule, RULES)]()


def refuse_sample_weight(rule: Rule, sample_weight: object) -> None:
    if sample_weight is not None and not rule.traits.takes_sample_weight:
        raise ValueError(f"the {rule.name} rule takes no sample_weight; the logistic rule does")


def _check_rates(rule: Rule | AdaptiveRule, **intervals: str) -> None:
    for name, interval in intervals.items():
        object.__setattr__(rule, name, check_float(name, getattr(rule, name), interval))
