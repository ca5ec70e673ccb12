"""What the two solvers are given: the patterns, which all outputs share, and each output's task."""

from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

_LEAST_SIZE = 1e-3  # of a column, against the typical one
_Parts = TypeVar("_Parts", bound=tuple[Any, ...])


class Patterns(NamedTuple):
    """`x` is [patterns, inputs], scaled so that weights of size 1 give sums that spread by about 1."""

    x: Tensor
    softness: Tensor  # [1, inputs]: a squared change of a weight counts 1 / this, so that all columns matter alike
    left: Tensor  # the thin singular value decomposition of x in that metric, with its right factor there and back
    singular: Tensor
    right: Tensor
    back: Tensor
    n_clean: int  # the patterns after these are means under noise
    tolerance: float  # by which a sum must clear its floor, so that rounding cannot undo it
    margin: float  # the part of each floor that the constraints ask for

    @classmethod
    def of(cls, x: Tensor, n_clean: int, tolerance: float, margin: float, like: Tensor) -> Self:
        """`x` is float64, and the result has the type and the device of `like`."""
        deviations = x.std(0, correction=0, keepdim=True)
        typical = deviations.square().mean().sqrt()
        sizes = torch.where(deviations > 0, deviations / typical, 1).clamp(min=_LEAST_SIZE)
        left, singular, right = torch.linalg.svd(x / sizes, full_matrices=False)
        wide = x, sizes**-2, left, singular, (right * sizes).T, right / sizes
        parts = (part.to(like.dtype).to(like.device).contiguous() for part in wide)
        return cls(*parts, n_clean, tolerance, margin)  # type: ignore[call-arg,arg-type]

    def nearest(self, weights: Tensor, sums: Tensor, trust: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The nearest pair with sums = weights @ x.T. A squared error in the sums counts `trust` times."""
        rotated = weights @ self.right
        gain = trust * self.singular / (1 + trust * self.singular.square())
        change = (sums @ self.left).addcmul_(rotated, self.singular, value=-1).mul_(gain)
        return weights.addmm(change, self.back), rotated.add_(change).mul_(self.singular) @ self.left.T


class Tasks(NamedTuple):
    """Each has a row for each output. Frozen weights are left out: they are part of `floor`, and take `room`."""

    sides: Tensor  # [outputs, patterns] of +1 and -1
    floor: Tensor  # a pattern is stored if its side times its sum is above this
    signs: Tensor  # [outputs, inputs]; 0 is free
    smallest: Tensor  # the bounds of a weight's size; 0 and 0 where it is not connected
    largest: Tensor
    room: Tensor  # [outputs, 1]: what the sizes add up to

    def take(self, rows: Tensor) -> "Tasks":
        return taken(self, rows)

    def slack(self, patterns: Patterns, weights: Tensor) -> Tensor:
        """By how much each pattern is stored."""
        return (weights @ patterns.x.T).mul_(self.sides).sub_(self.floor)

    def shortfall(self, patterns: Patterns, weights: Tensor) -> Tensor:
        """[outputs, 1]: the total over the clean patterns, which is 0 if they are all stored."""
        slack = self.slack(patterns, weights)[:, : patterns.n_clean]
        return (patterns.tolerance - slack).clamp_(min=0).sum(1, keepdim=True)


def taken(parts: _Parts, rows: Tensor) -> _Parts:
    """Those rows of each tensor in nested named tuples."""
    return type(parts)(*(part[rows] if isinstance(part, Tensor) else taken(part, rows) for part in parts))
