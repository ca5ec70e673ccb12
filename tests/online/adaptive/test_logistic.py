"""What the logistic rule promises, on data of many kinds."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from sklearn import datasets, metrics
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import DATA, problem, same_bits, same_state

from sparse_perceptron import Constraints, LogisticRule, SparsePerceptron, Trainer, evaluate, sweep
from sparse_perceptron.online.adaptive.backend import AdaptiveBackend
from sparse_perceptron.online.adaptive.learner import shuffled_epochs
from sparse_perceptron.sklearn import SparseLogisticRegression
from sparse_perceptron.theory import critical_capacity, max_margin

X, Y = problem(300, 40, 4)
NORMAL = np.random.default_rng(0).standard_normal((4000, 20))
SIGN = NORMAL[:, :5].sum(1) + np.random.default_rng(1).normal(0, 0.45, 4000) > 0
TRAIN, TEST = slice(2000), slice(2000, None)


def logistic(inputs=40, outputs=4, nonzeros=7, seed=0, backend="auto", **constraints):
    return Trainer(inputs, outputs, Constraints(nonzeros=nonzeros, **constraints), "logistic", seed, "cpu", backend)


def topics(rows, width, classes, seed=0):
    """Thirty words a row, of which three belong to its class."""
    rng = np.random.default_rng(seed)
    y = rng.integers(classes, size=rows)
    words = rng.zipf(1.3, (rows, 30)) + 10 * classes
    words[:, :3] = 10 * y[:, None] + rng.integers(10, size=(rows, 3))
    entries = (np.arange(rows).repeat(30), (words % width).ravel() * 2654435761 % width)
    return sparse.csr_array((np.ones(30 * rows), entries), (rows, width)), y


@given(st.data(), st.integers(2, 60), st.integers(1, 10), st.booleans(), st.integers(0, 2**63 - 1))
def test_budget_signs_and_mask_hold_at_any_moment(data, n, outputs, shared, seed):
    rng = np.random.default_rng(seed)
    budget, signs, keep = data.draw(st.integers(1, n)), rng.integers(-1, 2, n), rng.permutation(n) % 3 < 2
    trainer = logistic(n, outputs, budget, seed, signs=signs, keep=keep, shared_support=shared)
    x, y = problem(60, n, max(2, outputs), seed)

    def check(trainer):
        weight = trainer.model.weight.numpy()
        assert ((weight != 0).any(0).sum() if shared else (weight != 0).sum(1).max()) <= budget
        assert (weight * signs >= 0).all()
        assert not weight[:, ~keep].any()
        assert (trainer.predict(x) == trainer.model.predict(x)).float().mean() > 0.95

    trainer.fit_stream([(x[:1], y[:1]), (x[1:], y[1:])], callback=check)
    trainer.fit(x, y, 400, callback=check, callback_every=70)


def test_copies_of_a_column_do_not_cost_the_budget_its_exactness():
    x = np.tile(X[:, :5], 8)
    for trainer in (
        logistic().fit(x, Y),
        logistic().partial_fit(x, Y),
        logistic(nonzeros=None, sparsity=0.825).fit(x, Y),
    ):
        assert (trainer.model.weight != 0).sum(1).tolist() == [7] * 4


def test_drawn_signs_and_masks_are_those_of_the_other_rules():
    limits = {"inhibitory": 0.4, "keep": 0.7}
    allowed = Trainer(40, 1, Constraints(**limits), seed=5, device="cpu").model.weight.sign()
    weight = logistic(nonzeros=None, seed=5, **limits).fit(X, Y).model.weight
    assert weight.any()
    assert ((weight == 0) | (weight.sign() == allowed)).all()


@pytest.mark.parametrize("y", [Y, X[:, :4] > 200], ids=["classes", "labels"])
def test_the_cut_and_the_form_of_a_stream_change_no_bit(y):
    weights = np.arange(300) % 4
    expected = logistic().partial_fit(X, y, "rate", sample_weight=weights)
    for size, form in ((1, np.asarray), (7, sparse.csr_array), (100, sparse.coo_array), (1, torch.tensor)):
        parts = [slice(top, top + size) for top in range(0, 300, size)]
        batches = [(form(X[rows] * 1.0), y[rows], weights[rows]) for rows in parts]
        assert same_state(logistic().fit_stream(batches, "rate"), expected)


def test_growing_the_state_changes_no_bit():
    x, y = topics(3000, 2**20, 5)
    batches = [(x[top : top + 13], y[top : top + 13]) for top in range(0, 3000, 13)]
    assert same_state(logistic(2**20, 5).fit_stream(batches), logistic(2**20, 5).partial_fit(x, y))


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_an_interrupted_fit_resumes_with_the_same_bits(backend, tmp_path):
    def interrupt(trainer):
        raise KeyboardInterrupt

    weights = {"sample_weight": np.arange(300) % 5}
    with pytest.raises(KeyboardInterrupt):
        logistic(backend=backend).fit(
            X, Y, 500, "sample", **weights, checkpoint=tmp_path / "c", callback=interrupt, callback_every=190
        )
    resumed = Trainer.load(tmp_path / "c")
    assert resumed.steps == 190
    with pytest.raises(ValueError, match="data differ"):
        resumed.resume(X, Y)
    assert same_bits(resumed.resume(X, Y, **weights), logistic(backend=backend).fit(X, Y, 500, "sample", **weights))
    assert not same_bits(resumed, logistic(seed=1, backend=backend).fit(X, Y, 500, "sample", **weights))


def test_a_stream_goes_on_after_pickling():
    limits = {"inhibitory": 0.5, "shared_support": True}
    twin = pickle.loads(pickle.dumps(logistic(**limits).partial_fit(X[:133], Y[:133])))
    assert same_state(twin.partial_fit(X[133:], Y[133:]), logistic(**limits).partial_fit(X, Y))


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("fault", ["interrupt", "bad value", "bad weight", "fit"])
def test_a_call_that_fails_late_leaves_no_trace(fault, backend, monkeypatch):
    x, y = topics(1400, 2**12, 3)
    trainer, untouched = (logistic(2**12, 3, backend=backend).partial_fit(x[:100], y[:100]) for _ in range(2))
    spoiled, weights, gather = x[100:], np.ones(1300), AdaptiveBackend._gather

    def interrupted(backend, *arguments):
        if arguments[-1]:  # not the first block
            raise KeyboardInterrupt
        return gather(backend, *arguments)

    with monkeypatch.context() as patch, pytest.raises((KeyboardInterrupt, ValueError)):
        if fault in ("interrupt", "fit"):
            patch.setattr(AdaptiveBackend, "_gather", interrupted)
            spoiled = sparse.csr_array(spoiled.toarray() + (np.arange(2**12) < 20))
        (spoiled.data if fault == "bad value" else weights)[-1] = np.nan if "bad" in fault else 1
        spoiled = spoiled.toarray() if "bad" in fault else spoiled
        (trainer.fit if fault == "fit" else trainer.partial_fit)(spoiled, y[100:], sample_weight=weights)
    assert same_state(trainer, untouched)
    assert same_state(*(either.partial_fit(x[100:200], y[100:200]) for either in (trainer, untouched)))


def stray(row, column):
    x = NORMAL.copy()
    x[row, column] = 999_999
    return x


RAW = {
    "units": NORMAL * 10.0 ** np.linspace(-30, 30, 20),
    "offset": NORMAL + 30,
    "huge offset": NORMAL + 1e12,
    "stray first": stray(0, 0),
    "stray early": stray(4, 0) + 2000,
    "stray later": stray(900, 0),
    "several strays": stray([1, 70, 500, 501, 1500], 1),
    "stray zero": np.where(stray(50, 2) > 99, 0, NORMAL + 1e4),
    "sparse with offset": sparse.csr_array(NORMAL + 1e9),
}


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("kind", RAW)
def test_raw_columns_do_as_well_as_clean_ones(kind, method, tmp_path):
    clean, raw = (getattr(logistic(20, 1, 5), method)(x[TRAIN], SIGN[TRAIN]) for x in (NORMAL, RAW[kind]))
    raw.model.save(tmp_path / "model")
    expected, x = evaluate(clean.model, NORMAL[TEST], SIGN[TEST]).accuracy, RAW[kind][TEST]
    assert evaluate(SparsePerceptron.load(tmp_path / "model"), x, SIGN[TEST]).accuracy > expected - 0.01 > 0.9
    assert (raw.predict(x).numpy() == SIGN[TEST]).mean() > expected - 0.01


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits"])
def test_half_the_raw_columns_come_close_to_dense_standardised_regression(name):
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    ours, dense = (
        cross_val_score(classifier, x, y, cv=StratifiedKFold(5, shuffle=True, random_state=1)).mean()
        for classifier in (
            SparseLogisticRegression(sparsity=0.5, random_state=0),
            make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
        )
    )
    assert ours >= dense - 0.02


def test_mnist(mnist):
    train, test = mnist
    assert evaluate(logistic(784, 10, 39).fit(*train).model, *test).accuracy > 0.9
    shared = logistic(784, 10, 50, shared_support=True).fit(*train).model
    assert shared.weight.any(0).sum() == 50
    assert evaluate(shared, *test).accuracy > 0.84


@pytest.mark.parametrize("balance", [None, "rate"])
def test_without_a_budget_it_finds_the_weighted_optimum(balance):
    y = np.random.default_rng(2).random(4000) < 1 / (1 + np.exp(2 - NORMAL[:, 0] + NORMAL[:, 1]))
    weights = np.where(NORMAL[:, 0] * y > 1, 8, 1) * (NORMAL[:, 2] < 1)
    model = logistic(20, 1, None).fit(NORMAL, y, 1e6, balance, sample_weight=weights * 1e-9).model
    balanced = weights / np.bincount(y, weights)[y * 1] * weights.sum() / 2
    peer = LogisticRegression(C=2).fit(NORMAL, y, balanced if balance else weights)
    np.testing.assert_allclose(model.predict_proba(NORMAL), peer.predict_proba(NORMAL), atol=0.02)


@pytest.mark.parametrize("y", [Y, Y > 1, X[:, :4] > 99], ids=["classes", "one output", "labels"])
def test_probabilities_and_metrics_match_scikit_learn(y):
    model = logistic(outputs=1 if y.dtype == bool and y.ndim == 1 else 4).fit(X, y).model
    chances, predictions, result = (
        model.predict_proba(X).double().numpy(),
        model.predict(X).numpy(),
        evaluate(model, X, y),
    )
    np.testing.assert_allclose(model.compact().predict_proba(sparse.csr_array(X)), chances, atol=1e-5)
    assert result.accuracy == metrics.accuracy_score(y, predictions)
    if y.ndim == 2:
        assert result.log_loss == pytest.approx(metrics.log_loss(y.ravel(), chances.ravel()), rel=1e-4)
        return
    assert chances.argmax(1).tolist() == predictions.tolist()
    assert result.log_loss == pytest.approx(metrics.log_loss(y, chances / chances.sum(1)[:, None]), rel=1e-4)
    recall = result.balanced_accuracy if model.n_outputs == 1 else result.true_positive_rate.mean()
    assert recall == pytest.approx(metrics.balanced_accuracy_score(y, predictions))


def test_stream_figures_predict_each_row_before_learning_it():
    x, y = topics(200, 500, 3)
    trainer, predictions = logistic(500, 3), []
    for row in range(200):
        predictions.append(int(trainer.predict(x[row : row + 1])))
        trainer.partial_fit(x[row : row + 1], y[row : row + 1])
    expected = np.mean([metrics.balanced_accuracy_score(y == c, np.array(predictions) == c) for c in range(3)])
    assert trainer.stream_balanced_accuracy == pytest.approx(expected, abs=0.03)  # the row also moves the scales


def test_the_declared_width_costs_nothing(tmp_path):
    x, y = topics(4000, 2**24, 45)
    logistic(2**24, 45).fit(x[:9], y[:9]).partial_fit(x[:9], y[:9]).model.predict(x[:9])  # compiles
    tracemalloc.start()
    trainer = logistic(2**24, 45, 10).fit(x[:3000], y[:3000], 6000).partial_fit(x[:9], y[:9])
    trainer.model.save(tmp_path / "model")
    model = SparsePerceptron.load(tmp_path / "model")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6  # dense would be 3 GB
    assert "weight" not in model.state_dict()
    assert (tmp_path / "model").stat().st_size < 6000
    assert evaluate(model, x[3000:], y[3000:]).accuracy > 0.98
    assert model.sparsity == 1 - 10 / 2**24


def test_a_row_longer_than_a_block_and_a_row_of_zeros():
    x = np.random.default_rng(0).random((8, 70_000)) * (np.arange(8) != 5)[:, None]
    for trainer in (logistic(70_000, 1, 50).fit(x, Y[:8] % 2, 80), logistic(70_000, 1, 50).partial_fit(x, Y[:8] % 2)):
        assert trainer.model.weight.count_nonzero() == 50


def test_sorted_rows_do_not_matter_to_a_fit_and_a_long_one_does_not_overfit():
    order = np.argsort(SIGN[:500])
    for steps in (None, 1e6):
        model = logistic(20, 1, None).fit(NORMAL[order], SIGN[order], steps).model
        assert evaluate(model, NORMAL[TEST], SIGN[TEST]).accuracy > 0.91


@pytest.mark.parametrize("size", [1, 2, 5, 150])
def test_each_pass_is_a_fair_shuffle(size):
    orders = shuffled_epochs(7, 0, 3000 * size, size).reshape(-1, size)
    assert (np.sort(orders) == np.arange(size)).all()
    assert size == 1 or stats.chisquare(np.bincount(orders[:, 0])).pvalue > 1e-3


def test_a_sweep_mixes_rules_and_keeps_its_rows(tmp_path):
    options = {"nonzeros": [3, 9], "seeds": 2, "steps": 600, "out": tmp_path, "device": "cpu", "threads": 2}
    table = sweep((X, Y), (X, Y), rule=["latent", "logistic"], **options)
    for row in table.itertuples():
        model = Trainer(40, 4, Constraints(nonzeros=row.nonzeros), row.rule, row.seed, "cpu").fit(X, Y, 600).model
        assert (row.mean_weight, row.sparsity) == (model.mean_weight, 1 - row.nonzeros / 40)
    shared = sweep((X, Y), (X, Y), rule="logistic", shared_support=True, **options)
    assert (shared["shared_support"].all(), len((tmp_path / "results.csv").read_text().splitlines())) == (True, 13)
    assert sweep((X, Y), (X, Y), rule=["latent", "logistic"], **options).equals(table)


def test_nonzeros_in_the_exact_solver():
    x, y = X[:8, :6] > 99, Y[:8] % 2
    counted, shared = (max_margin(x, y, limit) for limit in (Constraints(nonzeros=3), Constraints(sparsity=0.5)))
    assert np.count_nonzero(counted.weights) <= 3
    assert counted.margin == pytest.approx(shared.margin)


def test_files_of_version_2_open_and_go_on():
    folder = DATA / "version-2"
    expected = np.load(folder / "expected.npz")
    np.testing.assert_allclose(SparsePerceptron.load(folder / "wide.safetensors").values, expected["wide"])
    trainer = Trainer.load(folder / "logistic-checkpoint.safetensors")
    np.testing.assert_allclose(trainer.resume(X, Y).model.predict_proba(X[:8]), expected["resumed"], atol=1e-2)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: logistic(gap=1), "no gap; for that, use the latent rule"),
        (lambda: logistic(threshold=0, margin=1), "no threshold or margin"),
        (lambda: logistic(backend="triton"), "no Triton kernel"),
        (lambda: logistic(nonzeros=0), "nonzeros"),
        (lambda: logistic(nonzeros=None, shared_support=True), "needs a budget"),
        (lambda: logistic().fit(X, Y, batch_size=8), "single examples"),
        (lambda: logistic().fit(X, Y, sample_weight=np.zeros(300)), "zero for every row"),
        (lambda: logistic().fit(X, Y, sample_weight=[1, 2]), "each of the 300 rows"),
        (lambda: logistic().partial_fit(X[:1], Y[:1], sample_weight=[-1]), "-1 in row 0"),
        (lambda: logistic().partial_fit(X[:1], [4]), "label 4"),
        (lambda: logistic().fit(X, Y, 9).partial_fit(X, X[:, :4] > 99), "one class for each row"),
        (lambda: LogisticRule(beta=0), "beta"),
        (lambda: Trainer(40, 4, rule="latent").fit(X, Y, sample_weight=np.ones(300)), "the logistic rule does"),
        (lambda: Trainer(40, 4).partial_fit(X[:1], Y[:1], sample_weight=[1]), "the logistic rule does"),
        (lambda: Trainer(40, 4).model.predict_proba(X), "no probabilities"),
        (lambda: Trainer(40, 4, Constraints(nonzeros=3)), "rule='logistic'"),
        (lambda: Trainer(40, 4, Constraints(nonzeros=3, shared_support=True), "latent"), "rule='logistic'"),
        (lambda: critical_capacity(Constraints(nonzeros=3)), "sparsity"),
    ],
)
def test_refusals(action, cause):
    with pytest.raises(ValueError, match=cause):
        action()


def test_a_refused_batch_gives_back_the_live_inputs_that_its_rows_lack():
    rng = np.random.default_rng(0)

    def rows(count, first):
        x = np.zeros((count, 40))
        x[:, first : first + 20] = rng.random((count, 20)) < 0.3
        return x, x[:, first : first + 3].any(1).astype(int)

    trainer = Trainer(40, 1, Constraints(nonzeros=3), "logistic").partial_fit(*rows(200, 0))
    before, (x, y) = copy.deepcopy(trainer), rows(5000, 20)
    x[-1, -1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        trainer.partial_fit(x, y)
    assert trainer.model.weight.nonzero()[:, 1].tolist() == [0, 1, 2]
    assert same_state(trainer, before)
