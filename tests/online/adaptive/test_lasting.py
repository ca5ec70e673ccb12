"""Streams that last: rare values and classes, copies, drift, bounded memory, and regression."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import recall_score
from sklearn.preprocessing import StandardScaler
from support import DATA, same_bits, same_state

from sparse_perceptron import Constraints, LogisticRule, RegressionRule, SparsePerceptron, Trainer, evaluate, sweep


def trainer(n_inputs, nonzeros=None, rule="logistic", outputs=1, seed=0):
    return Trainer(n_inputs, outputs, Constraints(nonzeros=nonzeros), rule, seed, "cpu")


def words(rng, n_rows, width, per_row=10):
    columns = np.sort(rng.integers(width // per_row, size=(n_rows, per_row)) * per_row + np.arange(per_row)).ravel()
    return sparse.csr_array((np.ones(len(columns)), columns, np.arange(n_rows + 1) * per_row), (n_rows, width))


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(("usual", "rare"), [(1, 0), (0, 1), (5, 6), (-0.07, 14), (1e6, 1e6 + 1)])
def test_a_rare_value_is_predicted_as_it_was_learned(rng, method, usual, rare):
    chances = []
    for _ in range(20):
        is_rare = rng.random(30_000) < 1 / 200
        y = rng.random(30_000) < np.where(is_rare, 0.5, 0.1)
        model = getattr(trainer(1), method)(np.where(is_rare, rare, usual)[:, None], y).model
        chances.append(model.predict_proba([[usual], [rare]])[:, 1].tolist())
    np.testing.assert_allclose(np.mean(chances, 0), [0.1, 0.5], rtol=0.2)


def test_one_hot_columns_behind_a_scaler(rng):
    codes = rng.integers(150, size=12_000)
    x, y = np.eye(150)[codes], rng.random(12_000) < expit(2 * rng.normal(size=150)[codes])
    peer, x = LogisticRegression().fit(x[:9000], y[:9000]).score(x[9000:], y[9000:]), StandardScaler().fit_transform(x)
    assert evaluate(trainer(150).fit(x[:9000], y[:9000]).model, x[9000:], y[9000:]).accuracy > peer - 0.015


def test_a_class_of_one_row_in_600_gets_its_weight(rng):
    y = rng.random(240_000) < 1 / 600
    x = rng.normal(size=(240_000, 3)) + y[:, None]
    peer = LogisticRegression(class_weight="balanced").fit(x, y)
    for ours in (trainer(3).partial_fit(x, y, "rate"), trainer(3).partial_fit(x, y, sample_weight=1 + 599 * y)):
        recall = recall_score(y, ours.predict(x).numpy())
        assert recall == pytest.approx(recall_score(y, peer.predict(x)), abs=0.06)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_balance_counts_the_sample_weights(method):
    x, y = np.ones((20_000, 1)), np.arange(20_000) % 2
    model = getattr(trainer(1), method)(x, y, balance="rate", sample_weight=1 + 8 * y).model
    assert model.predict_proba(x[:1])[0, 1] == pytest.approx(0.5, abs=0.03)


def test_the_mean_probability_of_a_rare_class(rng):
    x = rng.normal(size=(600_000, 5))
    y = rng.random(len(x)) < expit(x @ [1, -1, 0.8, 0.6, -0.5] - 8)
    assert trainer(5).partial_fit(x, y).model.predict_proba(x)[:, 1].mean() == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_copies_of_a_column_take_one_place(rng, method):
    x = rng.normal(size=(20_000, 5))
    y = rng.random(20_000) < expit(x @ [3, 1, 1, 1, 1])
    copied = np.hstack([x[:, :1] * [1, 1, -1, 2.54, 100, 1, 1] + [0, 0, 0, 0, 32, 0, 0], x[:, 1:]])
    assert getattr(trainer(11, 5), method)(copied, y).model.weight[0, 7:].all()


def test_a_single_weight_goes_to_the_best_of_correlated_columns(rng):
    x = rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 8)) * np.linspace(0.8, 0.3, 8)
    y = rng.random(2000) < expit(4 * x[:, 7])
    assert {int(trainer(8, 1, seed=seed).fit(x, y).model.weight.argmax()) for seed in range(8)} == {7}


def test_a_half_life_follows_a_new_concept(rng):
    before, after = (rng.permutation(np.r_[rng.choice([-4.0, 4.0], 30), np.zeros(170)]) for _ in range(2))
    x = words(rng, 312_000, 200)
    y = rng.random(312_000) < expit(np.r_[x[:300_000] @ before, x[300_000:] @ after])
    best, accuracies = ((x[310_000:] @ after > 0) == y[310_000:]).mean(), []
    for half_life in (None, 3000):
        model = trainer(200, 30, LogisticRule(half_life=half_life)).partial_fit(x[:310_000], y[:310_000]).model
        accuracies.append(evaluate(model, x[310_000:], y[310_000:]).accuracy)
    assert accuracies[0] + 0.05 < best - 0.03 < accuracies[1]


@pytest.mark.parametrize(("factor", "offset"), [(1e-3, 0), (1e3, 0), (1, 100)])
def test_a_change_of_unit_is_made_up_in_five_half_lives(rng, factor, offset):
    x = rng.normal(size=(54_000, 6))
    y = rng.random(54_000) < expit(x[:, :2] @ [3, 1])
    best = ((x[50_000:, :2] @ [3, 1] > 0) == y[50_000:]).mean()
    x[25_000:, 0] = x[25_000:, 0] * factor + offset
    model = trainer(6, 2, LogisticRule(half_life=5000)).partial_fit(x[:50_000], y[:50_000]).model
    assert evaluate(model, x[50_000:], y[50_000:]).accuracy > best - 0.02


def test_ever_new_features_leave_the_state_bounded_and_the_useful_ones_in_place(rng):
    learner, sizes = trainer(2**30, 5, LogisticRule(max_inputs=2000)), []
    for n_rows in (2000, 18_000):
        x, y = words(rng, n_rows, 2**30), rng.integers(2, size=n_rows)
        x.indices[::10] = y
        sizes.append(len(pickle.dumps(learner.partial_fit(x, y))))
    assert sizes[1] < 1.1 * sizes[0] < 500_000
    assert learner.stream_accuracy > 0.99


@pytest.mark.parametrize("kind", [LogisticRule, RegressionRule])
def test_cuts_pickles_and_failed_calls_change_no_bit(rng, kind):
    x, y = words(rng, 600, 3000), rng.integers(2, size=600).astype(float)
    whole, parts = (trainer(3000, 8, kind(half_life=100, max_inputs=400)) for _ in range(2))
    for rows in np.split(np.arange(600), [1, 2, 97, 333]):
        with pytest.raises(ValueError, match="NaN"):
            parts.partial_fit(x, np.r_[y[1:], np.nan])
        parts = pickle.loads(pickle.dumps(parts.partial_fit(x[rows], y[rows])))
    assert same_state(whole.partial_fit(x, y), parts) and same_bits(whole, parts)


def test_a_stream_goes_on_dropping_inputs_after_a_fit_has_brought_more(rng):
    y, learner = rng.integers(2, size=600), trainer(2**20, 8, LogisticRule(max_inputs=400))
    learner.partial_fit(words(rng, 600, 2**20), y).fit(words(rng, 600, 2**20), y, 600)
    copy, x = pickle.loads(pickle.dumps(learner)), words(rng, 600, 2**20)
    assert same_state(learner.partial_fit(x, y), copy.partial_fit(x, y))


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_regression_comes_close_to_least_squares_on_any_scale(rng, method):
    x = rng.normal(size=(20_000, 6)) * [1e-4, 1, 1e5, 1, 1, 1] + [0, 1e4, 0, 0, 0, 0]
    y = ((x[:, :3] * [1e4, 2, 1e-5]).sum(1)[:, None] + rng.normal(size=(20_000, 2))) * [1e-6, 1e6] + [5, -1e12]
    model = getattr(trainer(6, 3, "regression", outputs=2), method)(x, y).model
    scaled = StandardScaler().fit_transform(x)
    assert evaluate(model, x, y).r2 > LinearRegression().fit(scaled, y).score(scaled, y) - 0.005


def test_the_error_of_a_stream_is_that_of_predicting_each_row_first(rng):
    x = rng.normal(size=(1500, 3))
    y, learner, errors = 50 + x @ [5, 3, 0] + 5 * rng.normal(size=1500), trainer(3, rule="regression"), []
    for row in range(1500):
        errors.append(float(learner.predict(x[row : row + 1])) - y[row])
        learner.partial_fit(x[row : row + 1], y[row : row + 1])
    assert learner.stream_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors[3:]))), rel=0.03)


@given(st.lists(st.tuples(*[st.floats(width=32, allow_nan=False, allow_infinity=False)] * 4), min_size=1, max_size=40))
def test_no_finite_input_makes_a_regression_diverge(rows):
    rows = np.array(rows * 3)
    x, y, weights = rows[:, :2], rows[:, 2], abs(rows[:, 3]) + 1e-3
    for method in ("fit", "partial_fit"):
        model = getattr(trainer(2, rule="regression"), method)(x, y, sample_weight=weights).model
        assert model.predict(x).isfinite().all()


def test_a_regression_sweep_equals_its_single_runs(rng):
    x = rng.normal(size=(200, 5))
    y = x @ [4, 3, 2, 1, 0] + 100
    table = sweep((x, y), (x, y), nonzeros=[1, 3], rule="regression", seeds=1)
    singles = [evaluate(trainer(5, size, "regression").fit(x, y).model, x, y).r2 for size in (1, 3)]
    assert table["test_r2"].tolist() == pytest.approx(singles)


def test_the_files_of_version_3_open_and_go_on(tmp_path):
    folder = DATA / "version-3"
    stored = np.load(folder / "streams.npz")
    x, y = stored["x"], stored["y"]
    learner = Trainer.load(folder / "regression-stream.safetensors").partial_fit(x[150:], y[150:])
    np.testing.assert_allclose(learner.predict(x), stored["stream"], rtol=1e-4)
    table = pd.DataFrame({"cost": ["$1,200.50", None], "review": ["房间很棒", "服务糟糕"]})
    np.testing.assert_allclose(SparsePerceptron.load(folder / "table.safetensors")(table), stored["table"], rtol=1e-5)
    shutil.copytree(folder / "sweep", tmp_path / "s")
    results = sweep(
        (x, y), (x, y), nonzeros=[1, 2], rule=RegressionRule(beta=1), seeds=1, steps=500, out=tmp_path / "s"
    )
    assert results["test_r2"][0] == pytest.approx(pd.read_csv(folder / "sweep" / "results.csv")["test_r2"][0])
