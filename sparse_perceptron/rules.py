"""The online rules: their rates, defaults and abilities. The packages in `online` define what they do."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .common.checks import DEFAULT_STEPS, check_bool, check_choice, check_float, check_int
from .common.text import warn_the_caller
from .constraints import Constraints, doubtful_signs, given, refuse_others, require_a_weight

# The logistic rule passes 81 times over 150 rows, and 7 times over 60,000.
_PASSES_OVER_ONE_ROW = 600
_PASSES_FALL = 0.4
_FEWEST_PASSES = 4
_ALWAYS_ALLOWED_STEPS = 50_000
_NEWTON_PASSES, _FEWEST_NEWTON_STEPS = 3, 16_384


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A rule's fields are its rates. Its class attributes are all that the rest of the package may ask about it."""

    name: ClassVar[str]
    learner: ClassVar[str]  # as "module:Class", which is imported on first use
    takes: ClassVar[frozenset[str]] = frozenset()  # constraints, and the options of a call
    format_version: ClassVar[int] = 3  # the oldest that holds its checkpoints
    fit_balance: ClassVar[str] = "none"
    stream_balance: ClassVar[str] = "none"
    stream_nonzeros: ClassVar[int] = 1000  # the command line's budget for a stream, which allows no validation
    most_validated: ClassVar[int] = 2**31  # the largest budget that validation tries
    takes_any_scale: ClassVar[bool] = True  # of the columns
    takes_any_width: ClassVar[bool] = False  # then it pays only for the inputs that it sees

    @property
    def loss_name(self) -> str | None:
        """None leaves it to the targets."""
        return None

    @property
    def is_regression(self) -> bool:
        return self.loss_name == "squared"

    @property
    def forgets_classes(self) -> bool:
        """Whether a stream must be shuffled."""
        return not self.is_regression

    def for_values(self) -> "Rule":
        """This rule, where it may choose its loss, for targets that are known to be values."""
        return self

    def fit_steps(self, labels: ArrayLike, budget: int, balance: str) -> int:
        """By default. `budget` is the most weights of an output."""
        return DEFAULT_STEPS

    def refuse_others(self, asked: Iterable[str], wording: str | None = None) -> None:
        refuse_others(f"the {self.name} rule", self.takes, asked, wording)

    def check(self, constraints: Constraints, n_inputs: int, n_outputs: int) -> None:
        self.refuse_others(name for name in given(constraints) if name != "shared_support" or n_outputs > 1)
        require_a_weight(constraints, n_inputs)

    def _check_rates(self, **intervals: str) -> None:
        for name, interval in intervals.items():
            object.__setattr__(self, name, check_float(name, getattr(self, name), interval))


class PerceptronRule(Rule):
    """What the paper's and the latent rule share."""

    learner = "sparse_perceptron.online.perceptron.learner:PerceptronLearner"
    takes = frozenset({"gap", "threshold", "margin", "signs", "inhibitory", "keep", "count", "batch_size", "balance"})
    takes |= {"mask", "start", "frozen"}
    format_version = 1
    fit_balance, stream_balance = "sample", "rate"
    takes_any_scale = False
    loss_name = "perceptron"

    def check(self, constraints: Constraints, n_inputs: int, n_outputs: int) -> None:
        super().check(constraints, n_inputs, n_outputs)
        if doubt := doubtful_signs(constraints, n_inputs):
            warn_the_caller(doubt)


@dataclass(frozen=True, kw_only=True)
class PaperRule(PerceptronRule):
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

    name = "paper"
    takes = PerceptronRule.takes | {"pocket"}
    beta: float = 0.1
    beta_w: float = 0.1
    p_gap: float = 0.95
    pin_edges: bool = True

    def __post_init__(self) -> None:
        self._check_rates(beta="(0, inf)", beta_w="[0, 1]", p_gap="[0, 1]")
        object.__setattr__(self, "pin_edges", check_bool("pin_edges", self.pin_edges))


@dataclass(frozen=True, kw_only=True)
class LatentRule(PerceptronRule):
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

    name = "latent"
    takes = PerceptronRule.takes | {"sparsity", "nonzeros"}
    beta: float = 2.0
    decay: float = 0.01
    silent_decay: float = 0.1
    ramp: float = 0.3

    def __post_init__(self) -> None:
        self._check_rates(beta="(0, inf)", decay="[0, inf)", silent_decay="[0, inf)", ramp="[0, 1]")


@dataclass(frozen=True, kw_only=True)
class AdaptiveRule(Rule):
    """What the logistic and the regression rule share."""

    learner = "sparse_perceptron.online.adaptive.learner:AdaptiveLearner"
    takes = frozenset(
        {"sparsity", "nonzeros", "shared_support", "signs", "inhibitory", "keep", "sample_weight", "balance"}
    )
    takes_any_width = True
    beta: float = 2.2
    decay: float = 0.5
    silent_decay: float = 1.0
    ramp: float = 0.6
    half_life: float | None = None
    max_inputs: int | None = None

    def __post_init__(self) -> None:
        self._check_rates(beta="(0, 1000]", decay="[0, 1e6]", silent_decay="[0, 1e6]", ramp="[0, 1]")
        if self.half_life is not None:
            self._check_rates(half_life="[10, inf)")
        if self.max_inputs is not None:
            object.__setattr__(self, "max_inputs", check_int("max_inputs", self.max_inputs))

    def with_l2(self, l2: float) -> Self:
        """For the callers that have one `l2` for both solvers. At their default of 1, the rule is as it was."""
        return replace(self, decay=min(self.decay * l2, 1e6))

    def fit_steps(self, labels: ArrayLike, budget: int, balance: str) -> int:
        labels = np.asarray(labels)
        n_rows = len(labels)
        steps = n_rows * max(_FEWEST_PASSES, _PASSES_OVER_ONE_ROW / n_rows**_PASSES_FALL)
        if balance != "none":
            # With as many weights as a rare class has rows, further passes learn those rows by heart. Their errors
            # vanish, and with them the pull on the bias that was to balance the classes.
            rarest = np.unique(labels, return_counts=True)[1].min()
            steps = min(steps, max(n_rows, _ALWAYS_ALLOWED_STEPS, n_rows * rarest / budget))
        return round(steps)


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

    name = "logistic"


@dataclass(frozen=True, kw_only=True)
class RegressionRule(AdaptiveRule):
    """The `LogisticRule` with the squared loss, and with the same attributes. It scales the targets too.

    >>> RegressionRule(decay=5).decay
    5.0
    """

    name = "regression"
    loss_name = "squared"
    beta: float = 1.0


@dataclass(frozen=True, kw_only=True)
class NewtonRule(Rule):
    """A budget of weights for dense rows, learned in blocks by matrix products on the device where the rows lie.

    It lowers the sum of the losses plus `l2`/2 times the squared weights of the standardised columns. Its correlations
    come from a count sketch: M. Charikar, K. Chen and M. Farach-Colton, ICALP 2002. With `any_order` it is a sparse
    relative of streaming LDA: T. L. Hayes and C. Kanan, CVPR Workshops 2020.

    Attributes:
        loss: "softmax", "sigmoid" or "squared". By default the first targets decide, as in `fit_path`.
        l2: by default it follows the budget.
        any_order: classes may come one after another, and none is forgotten. On shuffled rows it is less accurate.
        half_life: the rows after which earlier ones count half. None never forgets.

    >>> NewtonRule(loss="sigmoid", half_life=20_000)
    NewtonRule(loss='sigmoid', l2=None, any_order=False, half_life=20000.0)
    """

    name = "newton"
    learner = "sparse_perceptron.online.newton.learner:NewtonLearner"
    takes = frozenset({"sparsity", "nonzeros", "signs", "inhibitory", "keep", "mask", "sample_weight", "group"})
    format_version = 4
    stream_nonzeros, most_validated = 30, 128

    loss: str | None = None
    l2: float | None = None
    any_order: bool = False
    half_life: float | None = None

    def __post_init__(self) -> None:
        if self.loss is not None:
            check_choice("loss", self.loss, ("softmax", "sigmoid", "squared"))
        object.__setattr__(self, "any_order", check_bool("any_order", self.any_order))
        intervals = {"l2": "[0, inf)", "half_life": "[10, inf)"}
        self._check_rates(**{name: own for name, own in intervals.items() if getattr(self, name) is not None})

    @property
    def loss_name(self) -> str | None:
        return self.loss

    @property
    def forgets_classes(self) -> bool:
        return not (self.any_order or self.is_regression)

    def for_values(self) -> "Rule":
        return replace(self, loss=self.loss or "squared")

    def fit_steps(self, labels: ArrayLike, budget: int, balance: str) -> int:
        n_rows = len(labels)  # type: ignore[arg-type]
        return n_rows * (1 if self.any_order else max(_NEWTON_PASSES, -(-_FEWEST_NEWTON_STEPS // n_rows)))

    def penalty(self, budget: int) -> float:
        return 4 + min(budget, 40) / 2 if self.l2 is None else self.l2


RULES: dict[str, type[Rule]] = {
    rule.name: rule for rule in (PaperRule, LatentRule, LogisticRule, RegressionRule, NewtonRule)
}


def rate_settings(rule: Rule) -> dict[str, object]:
    """As files hold them. What is not set is left out, and so reads the same as in a file that is older than it."""
    return {name: value for name, value in asdict(rule).items() if value is not None}


def as_rule(rule: str | Rule) -> Rule:
    return rule if isinstance(rule, Rule) else RULES[check_choice("rule", rule, RULES)]()
