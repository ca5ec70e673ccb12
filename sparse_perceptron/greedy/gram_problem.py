"""The problem of the squared loss, from sums of products that take one pass over the rows."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..common.devices import widest_type
from ..common.ranks import Ranks
from .design import Design, row_blocks
from .problem import Hessian, Point, covariance_hessian
from .refit import times

_STRIPS = 4  # of columns; the products above the diagonal are mirrored


class Moments(NamedTuple):
    """Weighted sums over the rows of all ranks."""

    gram: Tensor  # x x, [width, width]
    cross: Tensor  # y x, [outputs, width]
    squares: Tensor  # y y, [outputs]

    @classmethod
    def of(
        cls, design: Design, targets: Tensor, weights: Tensor | None, ranks: Ranks, chosen: Tensor | None = None
    ) -> "Moments":
        """`targets` is [outputs, rows], and `weights` [rows]. `chosen` lists the rows to take, and lies on the host."""
        gram = torch.zeros(design.width, design.width, dtype=widest_type(design.device), device=design.device)
        cross, squares = gram.new_zeros(len(targets), design.width), gram.new_zeros(len(targets))
        strip = -(-design.width // _STRIPS)
        for x, y in _weighted_blocks(design, targets, weights, chosen):
            for top in range(0, design.width, strip):
                gram[top : top + strip, top:] += x[top : top + strip] @ x[top:].T
            cross += y @ x.T
            squares += y.square().sum(1)
        return cls._make(map(ranks.total, (gram.triu() + gram.triu(1).T, cross, squares)))

    def without(self, part: "Moments") -> "Moments":
        return Moments._make(own - other for own, other in zip(self, part, strict=True))


def _weighted_blocks(
    design: Design, targets: Tensor, weights: Tensor | None, chosen: Tensor | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """x and y as [columns, rows], times the roots of the weights."""
    for rows, block in design.blocks():
        x, y, roots = block.T, targets[:, rows], None if weights is None else weights[rows].sqrt()
        own = None if chosen is None else chosen[(chosen >= rows.start) & (chosen < rows.stop)] - rows.start
        for part in row_blocks(len(block) if own is None else len(own), design.width):
            picked = part if own is None else own[part].to(design.device)
            yield (
                (x[:, picked], y[:, picked])
                if roots is None
                else (x[:, picked] * roots[picked], y[:, picked] * roots[picked])
            )


class GramProblem:
    """A `Problem` whose steps cost the same for any number of rows, and exchange nothing between the ranks."""

    is_quadratic, is_coupled = True, False

    def __init__(self, design: Design, moments: Moments, ranks: Ranks) -> None:
        self.design, self.ranks, self._moments = design, ranks, moments
        self._no_rows = moments.cross[:, :0]
        self._gram, self._cross = moments.gram.to(design.dtype), moments.cross.to(design.dtype)  # for all slopes
        self._known: tuple[Tensor, Tensor] | None = None  # a support, and its part of the Gram matrix

    def start(self) -> Point:
        gram, cross, _ = self._moments
        bias = self.design.bias
        support = torch.full((len(cross), 1), bias, device=cross.device)
        return self.point(support, cross[:, bias, None] / gram[bias, bias], self._no_rows)

    def scores(self, support: Tensor, weights: Tensor) -> Tensor:
        return self._no_rows

    def point(self, support: Tensor, weights: Tensor, scores: Tensor) -> Point:
        cross = self._moments.cross.gather(1, support)
        explained = (weights * (2 * cross - self._times_gram(support, weights))).sum(1)
        losses = (self._moments.squares - explained) / 2  # in an exact fit, rounding may take it below 0
        return Point(support, weights, losses, self._no_rows, self._no_rows)

    def all_slopes(self, point: Point) -> Tensor:
        gram, cross, weights = self._gram, self._cross, point.weights.to(self.design.dtype)
        if gram.is_mps:  # which has no `embedding_bag` in older versions of torch
            return cross - torch.zeros_like(cross).scatter_add_(1, point.support, weights) @ gram
        return cross - embedding_bag(point.support, gram, per_sample_weights=weights, mode="sum")

    def support_slopes(self, point: Point) -> Tensor:
        return self._moments.cross.gather(1, point.support) - self._times_gram(point.support, point.weights)

    def hessian(self, point: Point, columns: Tensor) -> Hessian:
        return covariance_hessian(self._moments.gram, columns, point.support.shape[1])

    def largest_harm(self, change: Tensor) -> Tensor:
        return change.new_zeros(len(change))

    def curvature_along(self, point: Point, direction: Tensor, change: Tensor) -> Tensor:
        return (direction * self._times_gram(point.support, direction)).sum(1)

    def decoupled(self, point: Point) -> tuple["GramProblem", Point]:
        return self, point

    def _times_gram(self, support: Tensor, vectors: Tensor) -> Tensor:
        if self._known is None or self._known[0] is not support:
            self._known = support, covariance_hessian(self._moments.gram, support, support.shape[1]).cross
        return times(self._known[1], vectors)
