"""Critical capacity under any combination of constraints, and the distribution of the weights there."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..common.checks import check_float
from ..constraints import Constraints, as_constraints, per_input_lengths
from ._replica import Branches, SaddlePoint, falling_root, tails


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


@dataclass(frozen=True)
class Population:
    """The weights of one sign. A figure is NaN where there are none to count.

    Attributes:
        connected: the chance that an input which may have such a weight has one.
        mean, deviation: of those weights, without the zeros. The mean has their sign.

    >>> round(critical_capacity().inhibitory.mean, 4)
    -1.0
    """

    connected: float
    mean: float
    deviation: float


_NO_WEIGHTS = Population(math.nan, math.nan, math.nan)


@dataclass(frozen=True, eq=False)
class Capacity:
    """The state of a perceptron with infinitely many inputs at its critical load.

    Attributes:
        capacity: the most random patterns per input that can be stored.
        sparsity: the fraction of weights that are zero there.
        gap: no weight lies strictly between 0 and this size. One per input if it differs between inputs.
        distribution: the weights, over all inputs.
        excitatory, inhibitory: the positive and the negative weights apart.

    >>> round(critical_capacity().capacity, 4)
    2.0
    """

    capacity: float
    sparsity: float
    gap: float | np.ndarray
    distribution: WeightDistribution
    excitatory: Population = _NO_WEIGHTS
    inhibitory: Population = _NO_WEIGHTS


def critical_capacity(constraints: Constraints | None = None, f_in: ArrayLike = 0.5, f_out: float = 0.5) -> Capacity:
    """Solve the replica equations for random 0/1 patterns, as in Baig and Stepanyants, arXiv:2409.04946.

    `f_in` is the chance that an input is 1 (one number, or one per input), and `f_out` the chance that the output
    should fire. With a gap or a sparsity, replica symmetry is an assumption, and the capacity may be too high.
    `inhibitory` takes its share of the inputs of every rate alike. To pair signs with rates, give `signs`.

    >>> round(critical_capacity(Constraints(gap=2.5)).sparsity, 4)
    0.6364
    """
    constraints = as_constraints(constraints)
    if constraints.nonzeros is not None:
        raise ValueError("nonzeros has no meaning for infinitely many inputs; give the share of zeros as sparsity")
    rates = firing_rates(f_in)
    branches = _branches(constraints, rates)
    threshold = constraints.threshold or 0.0
    _check_threshold(branches, threshold)
    max_live = 1 - (constraints.sparsity or 0.0)
    solution = SaddlePoint(
        branches, threshold, constraints.margin or 0.0, max_live, check_float("f_out", f_out, "(0, 1)")
    )
    distribution = WeightDistribution(branches, solution)
    gap = np.maximum(constraints.gap or 0.0, solution.cut / (solution.q * np.sqrt(rates * (1 - rates))))
    uniform = np.ptp(gap) == 0
    populations = (_population(constraints, branches, solution, sign) for sign in (1, -1))
    return Capacity(
        solution.capacity, distribution.atoms[0.0], float(gap[0]) if uniform else gap, distribution, *populations
    )


def gap_for_sparsity(
    sparsity: float, constraints: Constraints | None = None, f_in: ArrayLike = 0.5, f_out: float = 0.5
) -> float:
    """The gap that, added to the other `constraints`, makes this fraction of the weights zero at capacity.

    >>> round(gap_for_sparsity(0.5), 2)
    1.66
    """
    others = as_constraints(constraints)
    sparsity = check_float("sparsity", sparsity, "[0, 1)")
    if others.gap is not None:
        raise ValueError("the gap is what is asked for, so leave it out of the constraints")
    least = critical_capacity(others, f_in, f_out).sparsity
    if sparsity < least - 1e-9:
        raise ValueError(f"no gap gives sparsity {sparsity:g}: the other constraints already give {least:.6g}")
    if sparsity <= least + 1e-9:
        return 0.0
    return falling_root(lambda gap: sparsity - critical_capacity(replace(others, gap=gap), f_in, f_out).sparsity, 1.0)


def firing_rates(f_in: ArrayLike) -> np.ndarray:
    rates = np.atleast_1d(np.asarray(f_in, dtype=np.float64))
    if rates.ndim != 1 or not rates.size or not ((rates > 0) & (rates < 1)).all():
        raise ValueError("f_in must be a firing rate strictly between 0 and 1, or a flat list of one per input")
    return rates


def _branches(constraints: Constraints, rates: np.ndarray) -> Branches:
    for name, length in per_input_lengths(constraints).items():
        if len(rates) not in (1, length):
            raise ValueError(f"{name} has {length} entries, but f_in has {len(rates)}")
    keep = 1.0 if constraints.keep is None else constraints.keep
    rates, gaps, signs, kept = np.broadcast_arrays(rates, constraints.gap or 0.0, constraints.signs or 0, keep)
    if constraints.inhibitory is None:
        allowed = np.concatenate([signs >= 0, signs <= 0])
    else:
        allowed = np.repeat([1 - constraints.inhibitory, constraints.inhibitory], len(rates))
    # An input that is not kept has no branch, which is all there is to the quenched constraint.
    shares = allowed * np.tile(kept, 2) / len(rates)
    table = np.column_stack([np.tile(rates, 2), np.repeat([1.0, -1.0], len(rates)), np.tile(gaps, 2)])
    kinds, kind = np.unique(table[shares > 0], axis=0, return_inverse=True)
    return Branches(kinds[:, 0], kinds[:, 1], kinds[:, 2], np.bincount(kind.ravel(), shares[shares > 0]))


def _population(constraints: Constraints, branches: Branches, solution: SaddlePoint, sign: int) -> Population:
    if constraints.inhibitory is None:
        inputs = float(np.mean(sign * np.asarray(constraints.signs or 0) >= 0))
    else:
        inputs = constraints.inhibitory if sign < 0 else 1 - constraints.inhibitory
    shares, moments, scale = branches.share * (branches.sign == sign), solution.moments, solution.sigma * solution.q
    live = float(shares @ moments.live)
    if not live:
        return replace(_NO_WEIGHTS, connected=0.0) if inputs else _NO_WEIGHTS
    size, square = float(shares @ (moments.first / scale)) / live, float(shares @ (moments.second / scale**2)) / live
    return Population(live / inputs, sign * size, math.sqrt(max(square - size**2, 0)))


def _check_threshold(branches: Branches, threshold: float) -> None:
    drive = branches.rate * branches.sign
    low, high = drive.min(), drive.max()
    if low == high:
        if abs(threshold - low) > 1e-12:
            raise ValueError(
                f"the capacity is 0: with one sign and one firing rate the mean input is {low:g} whatever the "
                f"weights, so the threshold must be {low:g}, not {threshold:g}"
            )
    elif not low < threshold < high:
        reason = "the equations have only a limit" if threshold in (low, high) else "the capacity is 0"
        raise ValueError(
            f"{reason} at threshold {threshold:g}: with these firing rates and signs, the mean input can sit at "
            f"the threshold only strictly between {low:g} and {high:g}"
        )
