"""The distribution of the weights at capacity."""

import numpy as np
from numpy.typing import ArrayLike

from ._replica import Branches, SaddlePoint, tails


class WeightDistribution:
    """Atoms at zero and on the edges of the gap, plus Gaussian tails beyond the edges.

    Attributes:
        atoms: mass by position, in ascending order of position.

    >>> from sparse_perceptron import Constraints, theory
    >>> list(theory.critical_capacity(Constraints(gap=2.5)).distribution.atoms)
    [-2.5, 0.0, 2.5]
    """

    def __init__(self, branches: Branches, solution: SaddlePoint) -> None:
        moments = solution.moments
        self._sign, self._share, self._shift = branches.sign, branches.share, moments.a
        self._scale = solution.sigma * solution.q
        self._edge = np.maximum(branches.gap, solution.cut / self._scale)
        on_edge = self._share * (moments.live - tails(-moments.a - moments.edge)[1])
        atoms = {0.0: max(0.0, 1 - float(self._share @ moments.live))}
        for position, mass in zip((self._sign * self._edge).tolist(), on_edge.tolist(), strict=True):
            if mass > 0:
                atoms[position] = atoms.get(position, 0.0) + mass
        self.atoms: dict[float, float] = dict(sorted(atoms.items()))

    def density(self, weights: ArrayLike) -> np.ndarray:
        """The density of the continuous part at `weights`. Its integral and the atoms add up to 1."""
        size = np.asarray(weights, dtype=np.float64)[..., None] * self._sign
        # Zero belongs to one branch only, or a gapless density would double there.
        beyond = np.where(self._sign > 0, size >= self._edge, size > self._edge)
        return (beyond * self._scale * tails(self._shift + self._scale * size)[0]) @ self._share

    def __repr__(self) -> str:
        return f"WeightDistribution(atoms={self.atoms})"
