"""Rare huge values, and columns that stick, jump or vanish, must ruin no model in silence."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import same_state

from sparse_perceptron import Constraints, LogisticRule, NewtonRule, RegressionRule, Trainer, evaluate, fit, fit_path


def spiked(every, size, seed=0):
    x = np.random.default_rng(seed).normal(size=(9000, 20))
    x[::every, 0] = size
    return x, x[:, :4].argmax(1)


LEARNERS = {
    "stream": lambda x, y: Trainer(20, 4, Constraints(nonzeros=4), "logistic").partial_fit(x, y).model,
    "fit": lambda x, y: Trainer(20, 4, Constraints(nonzeros=4), "logistic").fit(x, y).model,
    "newton": lambda x, y: Trainer(20, 4, Constraints(nonzeros=4), "newton").partial_fit(x, y).model,
    "fit_path": lambda x, y: fit_path(x, y, [2, 4])[4],
}


@pytest.mark.parametrize(("every", "size"), [(64, 1000), (30, -200), (2000, 1e7)])
@pytest.mark.parametrize("learner", LEARNERS)
def test_a_useful_input_survives_its_spikes(learner, every, size):
    x, y = spiked(every, size)
    usual = np.flatnonzero(np.arange(6000) % every)
    found, without = (
        evaluate(LEARNERS[learner](x[rows], y[rows]), x[6000:], y[6000:]) for rows in (slice(6000), usual)
    )
    assert found.accuracy > without.accuracy - 0.025


def test_a_spike_that_does_harm_is_named():
    x = np.random.default_rng(0).normal(size=(2000, 6))
    y = x.sum(1)
    x[5, 2] = 9999
    with pytest.warns(UserWarning, match="row 5, column 2 "):
        fit_path(x, y, 6)
    with pytest.warns(UserWarning, match="row 5 of 'c'"):
        model = fit(pd.DataFrame(x, columns=list("abcdef")), y + np.random.default_rng(1).normal(size=2000) / 2)
    np.testing.assert_allclose(model.weight[0], [1, 1, 0, 1, 1, 1], atol=0.1)
    x[::50, 2] = 9999
    with pytest.warns(UserWarning, match="input 2 is seldom"):
        _ = Trainer(6, 1, Constraints(nonzeros=1), "logistic").partial_fit(x, x[:, 0] > 0).model


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("rule", ["regression", NewtonRule(loss="squared")], ids=["regression", "newton"])
def test_a_target_that_is_seldom_large_keeps_its_mean(rule, noise):
    ratios = []
    for rng in map(np.random.default_rng, range(4)):
        x = rng.normal(size=(100_000, 5))
        y = (rng.random(len(x)) < 0.002 * np.exp(x[:, 0] - 0.5)) * rng.gamma(2, 500, len(x)) + noise * x[:, 1]
        model = Trainer(5, 1, Constraints(nonzeros=2), rule).partial_fit(x, y).model
        ratios.append([float(model.predict(x).mean()) / y.mean(), float(model.weight[0, 0]) / np.mean(x[:, 0] * y)])
    np.testing.assert_allclose(np.mean(ratios, 0), 1, atol=0.2)


@pytest.mark.parametrize("is_regression", [False, True])
def test_the_kernel_follows_the_definition_on_rare_targets_and_late_classes(is_regression):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 4))
    y = np.c_[(np.arange(500) % 90 == 40) * 50.0, x[:, 0]] if is_regression else (x[:, 0] > 0) * (np.arange(500) > 99)
    rule = RegressionRule() if is_regression else LogisticRule(beta=8, half_life=100)
    fast, plain = (
        Trainer(4, 2, Constraints(nonzeros=2), rule, backend=name).partial_fit(x, y) for name in ("numba", "torch")
    )
    np.testing.assert_allclose(fast.model.weight, plain.model.weight, rtol=0.01, atol=1e-3)
    cut = pickle.loads(
        pickle.dumps(Trainer(4, 2, Constraints(nonzeros=2), rule, backend="numba").partial_fit(x[:77], y[:77]))
    )
    assert same_state(cut.partial_fit(x[77:], y[77:]), fast)


@pytest.mark.parametrize("seed", range(12))
def test_no_weight_or_prediction_leaves_a_sane_range(seed):
    rng, is_regression = np.random.default_rng(seed), seed % 2
    x = rng.normal(size=(30_000, 5)) + 3
    for column, event in enumerate(rng.choice(["sticks", "jumps", "vanishes", "spikes"], 4)):
        rows = slice(rng.integers(500, 3000), rng.integers(20_000, 29_000), 97 if event == "spikes" else 1)
        x[rows, column] = {"sticks": 3.3, "jumps": x[rows, column] + 20, "vanishes": 0, "spikes": 1e4}[event]
    score = np.clip(x, -30, 30) @ [2, -1, 1, -2, 1] + rng.normal(size=len(x))
    kind = (RegressionRule if is_regression else LogisticRule) if seed < 8 else NewtonRule
    trainer = Trainer(5, 1, Constraints(nonzeros=4), kind(half_life=rng.choice([100, 300])))
    y = score if is_regression else score > np.median(score)
    with warnings.catch_warnings(action="ignore"):
        for rows in np.split(np.arange(len(x)), 30):
            model = trainer.partial_fit(x[rows], y[rows]).model
            assert model.weight.abs().max() < 100 and model(x[rows].clip(max=30)).abs().max() < 3000


def test_a_rule_that_forgets_follows_the_signal_to_other_inputs():
    rng, before = np.random.default_rng(0), np.r_[np.random.default_rng(1).normal(size=150), np.zeros(1850)]
    x = sparse.random_array((330_000, 2000), density=0.015, format="csr", rng=rng).sign()
    old, fresh = (Trainer(2000, 1, Constraints(nonzeros=150), LogisticRule(half_life=5000)) for _ in range(2))
    old.partial_fit(x[30_000:], x[30_000:] @ before > 0)
    y = x[:30_000] @ before[::-1] > 0
    found, best = (
        evaluate(each.partial_fit(x[:25_000], y[:25_000]).model, x[25_000:30_000], y[25_000:]) for each in (old, fresh)
    )
    assert found.accuracy > best.accuracy - 0.03


@pytest.mark.parametrize("rule", ["logistic", "newton"])
def test_classes_that_have_not_come_take_no_weights(rule):
    x, y = spiked(64, 1)
    model = Trainer(20, 50, Constraints(nonzeros=4), rule).partial_fit(x, y).model
    assert model.weight[:4].any(1).all() and not model.weight[4:].any() and model.predict(x).max() == 3


def test_degenerate_numbers_give_the_right_model_or_an_error():
    x = np.random.default_rng(0).normal(size=(300, 8))
    y, tiny = 3 * x[:, 0] - x[:, 1], (x * 1e-40).astype(np.float32)
    assert evaluate(fit_path(tiny, y, 2)[2], tiny, y).r2 > 0.999
    for weight, cause in [(1e307, "sample_weight"), (1e-320, "sample_weight"), (0.0, "nothing to learn")]:
        with pytest.raises(ValueError, match=cause):
            fit_path(x, y, 2, sample_weight=np.full(300, weight))
    with pytest.raises(ValueError, match="nothing to learn"):
        fit(x, y, sample_weight=np.zeros(300))
