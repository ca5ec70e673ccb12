from itertools import product
from unittest import mock

import numpy as np
import pytest
from scipy.optimize import linprog

from sparse_perceptron import Constraints
from sparse_perceptron.theory import critical_capacity, finite_capacity, max_margin


def sample(patterns, inputs, seed=0):
    rng = np.random.default_rng(seed)
    return rng.integers(0, 2, (patterns, inputs)), rng.integers(0, 2, patterns)


def brute_force(x, y, constraints):
    """One plain LP for each way of making every weight negative, zero or positive."""
    m, n = x.shape
    t, best = 2 * y - 1, -np.inf
    gap = np.broadcast_to(constraints.gap or 0, n)
    for pattern in map(np.array, product((-1, 0, 1), repeat=n)):
        if (pattern * (constraints.signs or 0) < 0).any() or (pattern == 0).mean() < (constraints.sparsity or 0):
            continue
        if constraints.keep and pattern[~np.array(constraints.keep)].any():
            continue
        result = linprog(
            [0] * n + [-1],
            A_ub=np.c_[-t[:, None] * x * pattern / n, np.full(m, n**-0.5)],
            b_ub=-t * (constraints.threshold or 0),
            A_eq=[[1] * n + [0]],
            b_eq=[n],
            bounds=[(g, None) if s else (0, 0) for g, s in zip(gap, pattern, strict=True)] + [(None, None)],
        )
        if result.success:
            best = max(best, -result.fun)
    return best


@pytest.mark.parametrize("patterns", [3, 9])
@pytest.mark.parametrize(
    "constraints",
    [
        Constraints(),
        Constraints(threshold=0.2),
        Constraints(signs=[1, -1, 1, 1], threshold=0.1),
        Constraints(gap=1.5),
        Constraints(sparsity=0.5),
        Constraints(gap=[0.5, 3, 1, 5], signs=[0, 1, -1, 0], sparsity=0.25, threshold=0.1),
        Constraints(keep=[True, False, True, True], gap=1.2),
    ],
    ids=repr,
)
def test_matches_brute_force(constraints, patterns):
    x, y = sample(patterns, 4, seed=patterns + 1)
    result = max_margin(x, y, constraints)
    assert result.status == "optimal"
    assert result.margin == pytest.approx(brute_force(x, y, constraints), abs=1e-6)
    assert result.margin <= result.bound <= result.margin + 1e-4
    weights = result.weights
    assert abs(weights).mean() == pytest.approx(1)
    assert ((weights == 0) | (abs(weights) >= np.array(constraints.gap or 0))).all()
    assert (weights == 0).mean() >= (constraints.sparsity or 0)
    assert result.margin == pytest.approx(((2 * y - 1) * (x @ weights / 4 - (constraints.threshold or 0))).min() * 2)


def test_a_margin_of_zero_is_not_stored():
    assert max_margin([[1, 0], [1, 0]], [0, 1]).stored is False
    assert max_margin([[1, 0], [0, 1]], [-1, 1]).stored is True


def test_infeasible():
    result = max_margin(*sample(3, 4), Constraints(gap=5))
    assert (result.status, result.weights, result.stored) == ("infeasible", None, False)


def test_time_limit_leaves_the_answer_between_margin_and_bound():
    result = max_margin(*sample(90, 80), Constraints(gap=2.5), time_limit=0.3)
    assert result.status == "time_limit"
    assert result.margin < result.bound


def test_with_no_time_left_the_bound_is_that_of_the_relaxed_problem(monkeypatch):
    x, y = sample(90, 80)
    relaxed = max_margin(x, y).margin
    monkeypatch.setattr("sparse_perceptron.theory._exact.time", mock.Mock(monotonic=mock.Mock(side_effect=[0, 99])))
    result = max_margin(x, y, Constraints(gap=2.5))
    assert (result.status, result.bound) == ("time_limit", pytest.approx(relaxed))


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [([[np.nan]], [1], "NaN"), ([[1]], [2], "0/1"), ([[1]], [1, 0], "one label"), ([], [], "empty")],
)
def test_bad_samples(x, y, cause):
    with pytest.raises(ValueError, match=cause):
        max_margin(x, y)


@pytest.mark.parametrize("constraints", [Constraints(), Constraints(inhibitory=0.2), Constraints(margin=0.5)], ids=repr)
def test_finite_capacity_agrees_with_the_theory(constraints):
    estimate = finite_capacity(constraints, 100, samples=15 if constraints == Constraints() else 40)
    theory = critical_capacity(constraints)
    assert estimate.undecided == 0
    assert estimate.capacity == pytest.approx(theory.capacity, rel=0.05)
    assert estimate.sparsity == pytest.approx(theory.sparsity, abs=0.04)


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1e12, 1e16])
@pytest.mark.parametrize("gap", [None, 1.5])
def test_the_margin_scales_with_x(scale, gap):
    x, y = np.random.default_rng(0).standard_normal((8, 10)), np.arange(8) % 2
    plain, scaled = (max_margin(unit * x, y, Constraints(gap=gap, threshold=0.02 * unit)) for unit in (1, scale))
    assert (scaled.status, scaled.stored) == ("optimal", plain.stored)
    assert scaled.margin / scale == pytest.approx(plain.margin, rel=1e-5)


@pytest.mark.parametrize(
    "constraints",
    [Constraints(), Constraints(gap=2.5), Constraints(sparsity=0.8, inhibitory=0.3, keep=0.9, threshold=0.01)],
    ids=repr,
)
def test_above_the_capacity_the_relaxed_problem_settles_it(constraints):
    x, y = sample(250, 100)
    result = max_margin(x, y, constraints, time_limit=20)
    assert (result.status, result.stored) == ("inexact", False)
    weights = result.weights
    assert result.margin == pytest.approx(((2 * y - 1) * (x @ weights / 100 - (constraints.threshold or 0))).min() * 10)
    assert result.margin < 0 and result.bound <= 1e-7
    assert abs(weights).mean() == pytest.approx(1)
    assert ((weights == 0) | (abs(weights) >= (constraints.gap or 0))).all()
    assert (weights == 0).mean() >= (constraints.sparsity or 0)
