"""What the solver asks of the data: a loss and its derivatives, summed over the rows of all ranks.

A slope is the negative gradient. Nothing here knows the penalty.
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from ..common.ranks import Ranks
from .design import Design


class Point(NamedTuple):
    """Weights for all outputs, and what follows from them."""

    support: Tensor  # int64 [outputs, 1 + size]: the bias, and then each output's columns
    weights: Tensor
    losses: Tensor  # [outputs]; under a softmax only their sum has a meaning
    scores: Tensor  # [outputs, rows], as are the next. A problem that keeps no rows leaves both empty.
    expected: Tensor

    def where(self, is_chosen: Tensor, other: "Point") -> "Point":
        """This one for the outputs that are chosen, and `other` for the rest. It reuses this one's rows."""
        chosen = is_chosen[:, None]
        # Between finite values this is exact, and twice as fast as `torch.where`.
        share = (~chosen).to(self.scores.dtype)
        return Point(
            support=self.support if self.support is other.support else self.support.where(chosen, other.support),
            weights=self.weights.where(chosen, other.weights),
            losses=self.losses.where(is_chosen, other.losses),
            scores=self.scores.nan_to_num_(0, 0, 0).lerp_(other.scores, share),
            expected=self.expected.nan_to_num_(0, 0, 0).lerp_(other.expected, share),
        )


class Hessian(NamedTuple):
    """Of each output's loss by its own weights, for some columns, of which the first are its support."""

    cross: Tensor  # [outputs, support, columns]
    diagonal: Tensor  # [outputs, columns]


class Problem(Protocol):
    design: Design
    ranks: Ranks
    is_quadratic: bool  # then one Newton step is exact
    is_coupled: bool  # then the loss of one output depends on the others

    def start(self) -> Point:
        """About the best biases, and no weights."""

    def scores(self, support: Tensor, weights: Tensor) -> Tensor: ...

    def point(self, support: Tensor, weights: Tensor, scores: Tensor) -> Point: ...

    def all_slopes(self, point: Point) -> Tensor:
        """[outputs, width]."""

    def support_slopes(self, point: Point) -> Tensor: ...

    def hessian(self, point: Point, columns: Tensor) -> Hessian: ...

    def largest_harm(self, change: Tensor) -> Tensor:
        """For each output, the most that this change of its scores moves a row toward the wrong answer."""

    def curvature_along(self, point: Point, direction: Tensor, change: Tensor) -> Tensor:
        """[outputs], for a `direction` of the weights and the `change` of the scores that it makes."""

    def decoupled(self, point: Point) -> tuple["Problem", Point]:
        """The problem of each output while the others stand still, and the same point in it."""


def covariance_hessian(covariance: Tensor, columns: Tensor, size: int) -> Hessian:
    """Of the squared loss, for a support that is the first `size` of the columns."""
    places = columns[:, :size, None] * len(covariance) + columns[:, None, :]
    cross = covariance.flatten().index_select(0, places.flatten()).view(places.shape)
    return Hessian(cross, covariance.diagonal().contiguous()[columns])


class Effort(NamedTuple):
    shortlist: int  # the steepest inputs of each output, whose gain is then worked out
    trial_rounds: int  # of refitting, before an exchange or a penalty is judged; for a quadratic, one is exact
    worthwhile_gain: float  # the share of the objective that a round of exchanges must gain, for another to follow
    tolerance: float  # the share of the objective that the last refit may leave


_MANY_OUTPUTS, _MANY_SCORES = 64, 2**20
_CANDIDATES = 1024  # of all outputs together, so that few outputs get longer lists


def effort_for(n_outputs: int, n_rows: int, *, is_quadratic: bool) -> Effort:
    """All outputs pay for a round, and among many the late rounds help only a few."""
    shortlist = min(max(32, _CANDIDATES // n_outputs), 128)
    if n_outputs <= _MANY_OUTPUTS or n_outputs * n_rows <= _MANY_SCORES:
        return Effort(shortlist, trial_rounds=1 if is_quadratic else 3, worthwhile_gain=1e-3, tolerance=2e-7)
    if is_quadratic:  # whose rounds are cheaper
        return Effort(shortlist, trial_rounds=1, worthwhile_gain=5e-3, tolerance=1e-4)
    return Effort(shortlist=16, trial_rounds=2, worthwhile_gain=1e-2, tolerance=1e-4)
