"""The largest margin on a finite sample, by linear and mixed-integer programs on HiGHS, and the capacity it gives."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ..common.checks import check_float, check_int
from ..common.sampling import MAX_SEED
from ..common.sparse import require_well_formed
from ..constraints import Allowed, Constraints, as_constraints
from ._capacity import firing_rates

# Success must be strict: J = 0 and ties on 0/1 inputs both give a margin of exactly 0.
_STRICT = 1e-7
# HiGHS leaks about 1e-6 per binary into the margin, so a proof is good to this much.
_PROOF_TOLERANCE = 1e-4
_ZERO = 1e-9
# Above the capacity, proving which weights are the least bad takes minutes with more inputs than this.
_MOST_OVERLOADED_INPUTS = 12
_SOLVED, _TIMED_OUT, _INFEASIBLE = 0, 1, 2
_SILENT = 1e-6
_MAX_LOAD = 1000


@dataclass(frozen=True, eq=False)
class MarginSolution:
    """The outcome of `max_margin`.

    Attributes:
        weights: the best weights found, with mean magnitude 1 and within every constraint; None if none were.
        margin: their margin, recomputed from them; negative if a pattern is wrong, -inf without weights.
        bound: no allowed weights have a larger margin.
        status: "optimal", "time_limit", "infeasible", or "inexact" if the solver finished with margin and bound
            apart: by its tolerances, or above the capacity, where it does not search for the least bad weights.
        stored: whether all patterns can be stored with more than the constraints' margin; None if undecided.

    >>> max_margin([[1, 0], [1, 0]], [1, 0]).stored
    False
    """

    weights: np.ndarray | None
    margin: float
    bound: float
    status: str
    stored: bool | None


def max_margin(
    x: Any, y: Any, constraints: Constraints | None = None, time_limit: float = 60, *, seed: int = 0
) -> MarginSolution:
    """Maximise min over the patterns of t (J.x - threshold N) / sqrt(N), over allowed J with mean |J| = 1.

    `x` is [patterns, inputs] and is taken unscaled. `y` holds 0/1 or -1/+1. `seed` draws the signs for `inhibitory`
    and the mask for `keep`, as in `Trainer`.

    >>> max_margin([[1, 0], [0, 1]], [1, 0]).weights.round(3).tolist()
    [1.0, -1.0]
    """
    return MarginProblem(x, y, as_constraints(constraints), seed).solve(
        check_float("time_limit", time_limit, "(0, inf)")
    )


class MarginProblem:
    """The variables are the positive parts of J, its negative parts, the margin and, in the MILP, two switches each."""

    def __init__(self, x: Any, y: Any, constraints: Constraints, seed: int) -> None:
        patterns, targets = _validated(x, y)
        self._n = n = patterns.shape[1]
        self._limits = Allowed.of(constraints, n, check_int("seed", seed, 0, MAX_SEED))
        # The solver's tolerances are absolute, so it works in units of the largest input. A power of two loses no bit.
        self._unit = 2.0 ** math.floor(math.log2(abs(patterns).max() or 1.0))
        self._fields = targets[:, None] * (patterns / self._unit) / math.sqrt(n)
        self._offsets = targets * (constraints.threshold or 0.0) / self._unit * math.sqrt(n)
        self._needed = (constraints.margin or 0.0) / self._unit + _STRICT
        self._gaps = np.tile(self._limits.gap[0], 2)
        self._allowed = np.concatenate([self._limits.positive[0], self._limits.negative[0]]) & (self._gaps <= n)

    def solve(self, time_limit: float, *, decide_only: bool = False) -> MarginSolution:
        """With `decide_only`, stop as soon as `stored` is known; only that and the weights are then of use."""
        deadline = time.monotonic() + time_limit
        if not self._allowed.any() or not self._limits.budget:
            return self._solution(None, -math.inf, "infeasible")
        relaxed = self._run(np.zeros(2 * self._n), self._allowed, time_limit)
        if relaxed.status != _SOLVED:
            return self._solution(None, math.inf, "time_limit")
        bound, weights = -relaxed.fun, self._weights(relaxed.x)
        if self._within_constraints(weights):
            return self._solution(weights, bound, "optimal")
        if decide_only and bound <= self._needed:
            return self._solution(None, bound, "infeasible")
        if bound <= _STRICT and self._n > _MOST_OVERLOADED_INPUTS:
            return self._solution(self._polished(self._least_squares_switches()), bound, "inexact")

        floor = self._needed + _PROOF_TOLERANCE if decide_only else None
        remaining = max(deadline - time.monotonic(), 1e-3)
        mixed = self._run(np.zeros(2 * self._n), self._allowed, remaining, switches=True, floor=floor)
        if mixed.status == _INFEASIBLE:
            return self._solution(None, -math.inf, "infeasible")
        if not decide_only and mixed.mip_dual_bound is not None:
            bound = min(bound, -mixed.mip_dual_bound)
        best = None if mixed.x is None else self._polished(mixed.x[2 * self._n + 1 :] > 0.5)
        return self._solution(best, bound, "optimal" if mixed.status == _SOLVED else "time_limit")

    def _least_squares_switches(self) -> np.ndarray:
        """A guess: the signs of a least-squares fit, on as many of its largest weights as the constraints allow."""
        fit = np.linalg.lstsq(self._fields, 1 + self._offsets, rcond=None)[0]
        parts = np.where(self._allowed, np.concatenate([fit, -fit]), -np.inf).reshape(2, -1)
        switches = parts.argmax(0) * self._n + np.arange(self._n)
        switches = switches[np.argsort(-parts.max(0))]
        switches = switches[self._allowed[switches]][: self._limits.budget]
        switches = switches[self._gaps[switches].cumsum() <= self._n]
        return np.isin(np.arange(2 * self._n), switches)

    def _polished(self, on: np.ndarray) -> np.ndarray | None:
        """Fix the switches and solve again, since a switch at 1e-6 lets a forbidden weight through."""
        result = self._run(self._gaps * on, on, math.inf)
        if result.status != _SOLVED:
            return None
        return self._weights(np.maximum(result.x[: 2 * self._n], self._gaps) * on)

    def _run(
        self,
        lower: np.ndarray,
        allowed: np.ndarray,
        time_limit: float,
        switches: bool = False,
        floor: float | None = None,
    ) -> Any:
        """Maximise the margin or, given a `floor`, find any point above it."""
        n = self._n
        blocks: list[list[Any]] = [
            [np.hstack([self._fields, -self._fields]), -np.ones((len(self._fields), 1))],
            [np.ones((1, 2 * n)), None],
        ]
        row_low: list[Any] = [self._offsets, [n]]
        row_high: list[Any] = [np.full(len(self._fields), np.inf), [n]]
        low: list[Any] = [lower, [-np.inf if floor is None else floor]]
        high: list[Any] = [n * allowed, [np.inf]]
        if switches:
            parts, inputs = sparse.identity(2 * n), sparse.identity(n)
            blocks = [[*row, None] for row in blocks] + [
                [parts, None, -n * parts],
                [-parts, None, sparse.diags(self._gaps)],
                [None, None, sparse.hstack([inputs, inputs])],
                [None, None, np.ones((1, 2 * n))],
            ]
            row_low.append(np.full(5 * n + 1, -np.inf))
            row_high += [np.zeros(4 * n), np.ones(n), [self._limits.budget]]
            low.append(np.zeros(2 * n))
            high.append(allowed)
        matrix = sparse.bmat([[None if block is None else sparse.coo_array(block) for block in row] for row in blocks])
        column = np.arange(matrix.shape[1])
        result = milp(
            -1.0 * (column == 2 * n) * (floor is None),
            constraints=LinearConstraint(matrix, np.concatenate(row_low), np.concatenate(row_high)),
            integrality=column > 2 * n,
            bounds=Bounds(np.concatenate(low), np.concatenate(high)),
            options={"time_limit": time_limit, "mip_rel_gap": 0},
        )
        if result.status not in (_SOLVED, _TIMED_OUT, _INFEASIBLE):
            raise RuntimeError(f"HiGHS failed: {result.message}")
        return result

    def _weights(self, variables: np.ndarray) -> np.ndarray:
        parts = np.where(variables[: 2 * self._n] > _ZERO, variables[: 2 * self._n], 0.0)
        return parts[: self._n] - parts[self._n :]

    def _within_constraints(self, weights: np.ndarray) -> bool:
        size, live = abs(weights), weights != 0
        # The relaxation may spend its norm on positive and negative parts that cancel.
        full_norm = abs(size.mean() - 1) < 1e-7
        return bool(full_norm and live.sum() <= self._limits.budget and (size >= self._limits.gap[0])[live].all())

    def _solution(self, weights: np.ndarray | None, bound: float, status: str) -> MarginSolution:
        margin = -math.inf if weights is None else float((self._fields @ weights - self._offsets).min())
        bound = max(float(bound), margin)
        if status == "optimal" and bound - margin > _PROOF_TOLERANCE:
            status = "inexact"
        stored = margin > self._needed
        decided = stored or status == "optimal" or bound <= self._needed
        return MarginSolution(weights, margin * self._unit, bound * self._unit, status, stored if decided else None)


def _validated(x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    require_well_formed("x", x)
    patterns, labels = np.asarray(x.toarray() if sparse.issparse(x) else x), np.asarray(y)
    if patterns.ndim < 2 or not patterns.size or patterns.dtype.kind not in "biuf":
        raise ValueError(f"x must be a non-empty [patterns, inputs] array of numbers, not of shape {patterns.shape}")
    if not np.isfinite(patterns).all():
        raise ValueError("x contains NaN or infinity")
    if labels.shape not in ((len(patterns),), (len(patterns), 1)):
        raise ValueError(f"y must hold one label for each of the {len(patterns)} patterns, not shape {labels.shape}")
    if not (np.isin(labels, (0, 1)).all() or np.isin(labels, (-1, 1)).all()):
        raise ValueError("y must hold 0/1 or -1/+1")
    return patterns.reshape(len(patterns), -1).astype(np.float64), np.where(labels.ravel() > 0, 1.0, -1.0)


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
    sparsity = float((abs(found) < _SILENT).mean()) if found.size else math.nan
    return FiniteCapacity(float(np.median(loads)), sparsity, loads, weights, undecided)
