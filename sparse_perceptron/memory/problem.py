"""What the two solvers are given: the patterns, which all outputs share, and each output's task."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Patterns(NamedTuple):
    """`x` is [patterns, inputs], scaled so that weights of size 1 give sums that spread by about 1."""

    x: Tensor
    left: Tensor  # these three are its thin singular value decomposition
    singular: Tensor
    right: Tensor
    n_clean: int  # the patterns after these are means under noise
    tolerance: float  # by which a sum must clear its floor, so that rounding cannot undo it
    margin: float  # the part of each floor that the constraints ask for

    @classmethod
    def of(cls, x: Tensor, n_clean: int, tolerance: float, margin: float, like: Tensor) -> Self:
        """`x` is float64, and the result has the type and the device of `like`."""
        left, singular, right = torch.linalg.svd(x, full_matrices=False)
        parts = (part.to(like.dtype).to(like.device).contiguous() for part in (x, left, singular, right.T))
        return cls(*parts, n_clean, tolerance, margin)  # type: ignore[call-arg,arg-type]

    def nearest(self, weights: Tensor, sums: Tensor, trust: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The nearest pair with sums = weights @ x.T. A squared error in the sums counts `trust` times."""
        rotated = weights @ self.right
        gain = trust * self.singular / (1 + trust * self.singular.square())
        change = (sums @ self.left).addcmul_(rotated, self.singular, value=-1).mul_(gain)
        return weights.addmm(change, self.right.T), rotated.add_(change).mul_(self.singular) @ self.left.T


class Tasks(NamedTuple):
    """Each has a row for each output. Frozen weights are left out: they are part of `floor`, and take `room`."""

    sides: Tensor  # [outputs, patterns] of +1 and -1
    floor: Tensor  # a pattern is stored if its side times its sum is above this
    signs: Tensor  # [outputs, inputs]; 0 is free
    smallest: Tensor  # the bounds of a weight's size; 0 and 0 where it is not connected
    largest: Tensor
    room: Tensor  # [outputs, 1]: what the sizes add up to

    def take(self, rows: Tensor) -> "Tasks":
        return Tasks._make(part[rows] for part in self)

    def slack(self, patterns: Patterns, weights: Tensor) -> Tensor:
        """By how much each pattern is stored."""
        return (weights @ patterns.x.T).mul_(self.sides).sub_(self.floor)

    def shortfall(self, patterns: Patterns, weights: Tensor) -> Tensor:
        """[outputs, 1]: the total over the clean patterns, which is 0 if they are all stored."""
        slack = self.slack(patterns, weights)[:, : patterns.n_clean]
        return (patterns.tolerance - slack).clamp_(min=0).sum(1, keepdim=True)
