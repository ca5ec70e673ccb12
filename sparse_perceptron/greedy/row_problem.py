"""The problem of any loss, worked out from the rows."""

import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..common.devices import widest_type
from ..common.ranks import Ranks
from ..losses import Loss, SigmoidLoss, SoftmaxLoss
from .design import Columns, Design, row_blocks
from .problem import Hessian, Point, covariance_hessian

_FEWEST_SHARP_ROWS, _MOST_SHARP_ROWS = 128, 2048
_SHARP_VALUES = 2**20  # with few outputs there is time for more of those rows
_OUTPUTS_PER_READ = 12  # a dense product with this many takes about as long as reading the table
_SUM = 0  # the mode of `embedding_bag`


class RowProblem:
    """A `Problem`. `targets` is [outputs, rows], and `weights` is [1 or outputs, rows] or None.

    With the `covariance` of the columns, a Hessian takes only the rows of largest curvature one by one.
    """

    def __init__(
        self,
        design: Design,
        loss: Loss,
        targets: Tensor,
        weights: Tensor | None,
        ranks: Ranks,
        covariance: Tensor | None,
        *,
        are_soft: bool = False,
    ) -> None:
        self._are_soft = are_soft
        self.design, self.ranks, self._covariance = design, ranks, covariance
        self._loss, self._targets, self._weights = loss, targets, weights
        self.is_quadratic, self.is_coupled = loss.is_quadratic, loss.is_coupled
        if not loss.is_regression:
            self._absent = 1 - targets
            self._right_way, self._classes = targets - self._absent, targets.max(0, keepdim=True).indices
        self._sum_type = widest_type(design.device)

    def start(self) -> Point:
        ones = self._total(self._weighted(self._targets).sum(1))
        rows = self._total(self._weighted(torch.ones_like(self._targets)).sum(1))
        if not self._loss.has_probabilities:
            bias = ones / rows
        else:
            share = (ones / rows).clamp(1e-6, 1 - 1e-6)  # a class may be absent
            bias = share.log() if self.is_coupled else share.logit()
        support = torch.full((len(bias), 1), self.design.bias, device=bias.device)
        return self.point(support, bias[:, None], self.scores(support, bias[:, None]))

    def scores(self, support: Tensor, weights: Tensor) -> Tensor:
        weights, parts = weights.to(self.design.dtype), []
        for table in self.design.gathered(support):
            if _prefers_dense(table):
                dense = weights.new_zeros(len(weights), len(table.values)).scatter_add_(1, table.places, weights)
                parts.append(dense @ table.values)
            else:
                parts.append(embedding_bag(table.places, table.values, per_sample_weights=weights, mode="sum"))
        return parts[0] if len(parts) == 1 else torch.cat([self._targets[:, :0], *parts], 1)

    def point(self, support: Tensor, weights: Tensor, scores: Tensor) -> Point:
        """A log loss is read off the probability of the right answer, which spares a second exponential."""
        if isinstance(self._loss, SoftmaxLoss) and not self._are_soft:
            expected = scores.softmax(0)
            terms = _surprise(expected.gather(0, self._classes))
        elif isinstance(self._loss, SigmoidLoss) and not self._are_soft:
            right = (scores * self._right_way).sigmoid_()
            expected = torch.addcmul(self._absent, right, self._right_way)
            terms = _surprise(right)
        else:
            expected, terms = self._loss.expected(scores, 0), self._loss.soft_value(scores, self._targets, 0)
        losses = self._total(self._weighted(terms).sum(1))
        return Point(support, weights, (losses * (len(terms) / len(scores))).expand(len(scores)), scores, expected)

    def all_slopes(self, point: Point) -> Tensor:
        gradient = self._gradient(point)
        sums = gradient.new_zeros(len(gradient), self.design.width)
        for rows, block in self.design.blocks():
            sums.addmm_(gradient[:, rows], block)
        return -self.ranks.total(sums)

    def support_slopes(self, point: Point) -> Tensor:
        gradient, sums = self._gradient(point), torch.zeros_like(point.weights)
        for table in self.design.gathered(point.support):
            sums += _row_products(gradient[:, table.rows], table)
        return -self._total(sums)

    def hessian(self, point: Point, columns: Tensor) -> Hessian:
        curvature, size = self._weighted(self._loss.curvature(point.expected)), point.support.shape[1]
        if self._covariance is None:
            return self._sum_of_squares(self._all_rows(columns, curvature.sqrt()), columns, size)
        rows, excess, rest = self._sharp_rows(curvature, columns.numel())
        sharp = self._sum_of_squares(self._some_rows(columns, rows, excess.sqrt()), columns, size)
        usual = covariance_hessian(self._covariance, columns, size)
        return Hessian(sharp.cross + rest[:, None, None] * usual.cross, sharp.diagonal + rest[:, None] * usual.diagonal)

    def largest_harm(self, change: Tensor) -> Tensor:
        harm = change.new_zeros(len(change))
        if not self._loss.is_regression and change.numel():
            moves = change * self._right_way
            harm = -(moves if self._weights is None else moves.mul_(self._weights.sign())).amin(1)
        return self.ranks.largest(harm).to(self._sum_type)

    def curvature_along(self, point: Point, direction: Tensor, change: Tensor) -> Tensor:
        if not self.is_coupled:
            return self._total(self._weighted(self._loss.curvature(point.expected).mul_(change).mul_(change)).sum(1))
        # A softmax feels only how far a change lies from the mean change of its row.
        relative = point.expected * change
        torch.sub(change, relative.sum(0), out=relative)
        return self._total(self._weighted(relative.square_().mul_(point.expected)).sum(1))

    def decoupled(self, point: Point) -> tuple["RowProblem", Point]:
        """Against fixed rivals, a class has a sigmoid whose score is offset by theirs."""
        if not self.is_coupled:
            return self, point
        alone = copy.copy(self)
        alone._loss, alone.is_coupled = SigmoidLoss(multilabel=True), False
        limits = torch.finfo(point.expected.dtype)
        logits = point.expected.clamp(limits.tiny, 1 - limits.eps).logit()
        return alone, alone.point(point.support, point.weights, logits)

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self._weights is None else values * self._weights

    def _gradient(self, point: Point) -> Tensor:
        return self._weighted(self._loss.gradient(point.expected, self._targets))

    def _total(self, sums: Tensor) -> Tensor:
        return self.ranks.total(sums.to(self._sum_type))

    def _sharp_rows(self, curvature: Tensor, n_columns: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each output's rows above a level of curvature, their excess, and the sum of all curvature below it.

        The level is one for all ranks, and a tie has no excess. So no choice depends on who holds which rows.
        """
        count = min(max(_FEWEST_SHARP_ROWS, _SHARP_VALUES // n_columns), _MOST_SHARP_ROWS)
        largest, rows = _top(curvature, min(count, curvature.shape[1]))
        of_all_ranks = largest.new_zeros(len(largest), self.ranks.size, count)
        of_all_ranks[:, self.ranks.rank, : largest.shape[1]] = largest
        level = self.ranks.total(of_all_ranks).flatten(1).topk(count, sorted=False).values.amin(1, keepdim=True)
        excess = (largest - level).clamp_(min=0)
        return rows, excess, self._total(curvature.sum(1) - excess.sum(1)).clamp_(min=0)

    def _all_rows(self, columns: Tensor, roots: Tensor) -> Iterator[Tensor]:
        """Parts of [outputs, columns, rows], times the roots of the curvature."""
        for table in self.design.gathered(columns):
            for rows in row_blocks(table.values.shape[1], columns.numel()):
                yield table.values[:, rows][table.places].mul_(roots[:, table.rows][:, None, rows])

    def _some_rows(self, columns: Tensor, rows: Tensor, roots: Tensor) -> Iterator[Tensor]:
        """The same for each output's own rows."""
        for table in self.design.gathered(columns):
            if n_rows := table.values.shape[1]:
                own_rows = (rows - table.rows.start).clamp(0, n_rows - 1)
                own_roots = roots * (own_rows + table.rows.start == rows)
                places = table.places[:, :, None] * n_rows + own_rows[:, None, :]
                yield (
                    table.values.flatten().index_select(0, places.flatten()).view(places.shape).mul_(own_roots[:, None])
                )

    def _sum_of_squares(self, parts: Iterator[Tensor], columns: Tensor, size: int) -> Hessian:
        cross = self._targets.new_zeros(len(columns), size, columns.shape[1])
        diagonal = self._targets.new_zeros(columns.shape)
        for part in parts:
            cross.baddbmm_(part[:, :size], part.mT)
            diagonal += part.square_().sum(2)
        return Hessian(self._total(cross), self._total(diagonal))


def _surprise(probabilities: Tensor) -> Tensor:
    """The negative logarithm, in place."""
    return probabilities.clamp_(min=torch.finfo(probabilities.dtype).tiny).log_().neg_()


def _top(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`topk` of each row, but faster: the largest values all lie in the groups that have the largest maxima."""
    length = values.shape[1]
    group_size = math.isqrt(length // max(1, count))
    if group_size < 4:
        return values.topk(count, sorted=False)
    n_groups = length // group_size
    grouped = n_groups * group_size
    maxima = values[:, :grouped].unflatten(1, (group_size, n_groups)).amax(1)
    members = torch.arange(0, grouped, n_groups, device=values.device)[:, None]
    ungrouped = torch.arange(grouped, length, device=values.device).expand(len(values), -1)
    places = torch.cat([(maxima.topk(count, sorted=False).indices[:, None] + members).flatten(1), ungrouped], 1)
    largest, among = values.gather(1, places).topk(count, sorted=False)
    return largest, places.gather(1, among)


def _prefers_dense(table: Columns) -> bool:
    """Whether one product with the whole table beats reading each output's own columns."""
    reads = len(table.values) * max(1, len(table.places) / _OUTPUTS_PER_READ)
    return reads < table.places.numel() or table.values.is_mps or not table.values.numel()


def _row_products(values: Tensor, table: Columns) -> Tensor:
    """Each output's `values`, which are [outputs, rows], times each of its own columns."""
    if _prefers_dense(table):
        return (values @ table.values.T).gather(1, table.places)
    # This is the gradient of `embedding_bag` by its weights. Autograd would run the forward pass first.
    (n_outputs, size), places = table.places.shape, table.places.flatten()
    outputs = torch.arange(n_outputs, device=places.device)
    bags = outputs[:, None].repeat(1, size).flatten()
    backward = torch.ops.aten._embedding_bag_per_sample_weights_backward
    return backward(values.contiguous(), table.values, places, outputs * size, bags, _SUM).view(n_outputs, size)
