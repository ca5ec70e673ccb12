"""Capacity at a finite number of inputs, measured with the exact solvers."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..common.checks import check_float, check_int
from ..common.sampling import MAX_SEED
from ..constraints import Constraints, as_constraints
from ._capacity import firing_rates
from ._exact import MarginProblem

_ZERO = 1e-6
_MAX_LOAD = 1000


@dataclass(frozen=True, eq=False)
class FiniteCapacity:
    """The outcome of `finite_capacity`.

    Attributes:
        capacity: the median of `loads`, which is the load stored with a chance of one half.
        sparsity: the mean fraction of zeros in `weights`.
        loads: for each sample, the longest prefix of its patterns that is stored, per input.
        weights: [samples, inputs], weights that store that prefix; NaN where not even one pattern is stored.
        undecided: how many problems the solver left open. They count as not stored, so the loads are then too low.

    >>> finite_capacity(n_inputs=10, samples=3).weights.shape
    (3, 10)
    """

    capacity: float
    sparsity: float
    loads: np.ndarray
    weights: np.ndarray
    undecided: int


def finite_capacity(
    constraints: Constraints | None = None,
    n_inputs: int = 100,
    f_in: ArrayLike = 0.5,
    f_out: float = 0.5,
    *,
    samples: int = 25,
    seed: int = 0,
    time_limit: float = 60,
) -> FiniteCapacity:
    """Draw lists of random patterns, and bisect each for the longest prefix that can be stored.

    `time_limit` is in seconds for each single problem. With a gap or a sparsity, expect proofs up to about 20 inputs.

    >>> 1 < finite_capacity(n_inputs=20, samples=9).capacity < 3
    True
    """
    constraints, n_inputs, rates = as_constraints(constraints), check_int("n_inputs", n_inputs), firing_rates(f_in)
    f_out, time_limit = check_float("f_out", f_out, "(0, 1)"), check_float("time_limit", time_limit, "(0, inf)")
    if len(rates) not in (1, n_inputs):
        raise ValueError(f"f_in has {len(rates)} entries, but there are {n_inputs} inputs")
    seed = check_int("seed", seed, 0, MAX_SEED)
    loads = np.zeros(check_int("samples", samples))
    weights = np.full((len(loads), n_inputs), np.nan)
    undecided = 0
    for sample in range(len(loads)):
        stored, failed = 0, None
        while failed is None or failed - stored > 1:
            count = max(2 * stored, math.ceil(0.75 * n_inputs)) if failed is None else (stored + failed) // 2
            if count > _MAX_LOAD * n_inputs:
                raise ValueError(f"the capacity is above {_MAX_LOAD}: f_out is too close to 0 or 1 for exact solvers")
            # Drawn row by row, so a longer list begins with the shorter one.
            chance = np.random.default_rng([seed, sample]).random((count, n_inputs + 1))
            problem = MarginProblem(chance[:, 1:] < rates, chance[:, 0] < f_out, constraints, seed)
            solution = problem.solve(time_limit, decide_only=True)
            undecided += solution.stored is None
            if solution.stored:
                stored, weights[sample] = count, solution.weights
            else:
                failed = count
        loads[sample] = stored / n_inputs
    found = weights[loads > 0]
    sparsity = float((abs(found) < _ZERO).mean()) if found.size else math.nan
    return FiniteCapacity(float(np.median(loads)), sparsity, loads, weights, undecided)
