"""`fit_path` against SciPy's optimiser, scikit-learn and enumeration."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import KINDS, assert_same_paths, problem, supports
from scipy import optimize, special
from sklearn.datasets import load_digits
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight

from sparse_perceptron import Constraints, evaluate, fit_path
from sparse_perceptron.common.ranks import Ranks
from sparse_perceptron.constraints import Allowed
from sparse_perceptron.greedy import design, examples, refit, row_problem

every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(params=["gram", "rows", "blocks", "sharp rows in blocks"])
def way(request, monkeypatch):
    """Each way in which the solver may come by its sums."""
    monkeypatch.setattr(examples, "_is_gram_cheaper", lambda *sizes: request.param in ("gram", "sharp rows in blocks"))
    if "blocks" in request.param:
        monkeypatch.setattr(design, "BLOCK_VALUES", 1500)
        monkeypatch.setattr(design, "_CACHED_SHARE", 0)
    if "sharp" in request.param:
        monkeypatch.setattr(row_problem, "_SHARP_VALUES", 0)


def objective(x, y, loss, l2, weights=1.0):
    """A function of raw weights and biases, written from docs/greedy.md."""
    weights = np.broadcast_to(weights, len(x))

    def deviations(values):
        return np.sqrt(np.average((values - np.average(values, 0, weights)) ** 2, 0, weights))

    y = y.reshape(len(y), -1)
    unit = deviations(y) if loss == "squared" else np.ones(1)

    def value(weight, bias):
        scores = x @ weight.T + bias
        if loss == "softmax":
            losses = special.logsumexp(scores, 1) - np.take_along_axis(scores, y, 1)[:, 0]
        else:
            losses = (
                ((scores - y) / unit) ** 2 / 2 if loss == "squared" else np.logaddexp(0, scores) - y * scores
            ).sum(1)
        return weights @ losses + l2 / 2 * ((weight * deviations(x) / unit[:, None]) ** 2).sum()

    return value, unit[:, None] / deviations(x)


def best_on_support(x, y, model, l2, weights=1.0, signs=0):
    """The model's objective, and the lowest that SciPy finds from there with the same zeros."""
    (value, units), weight = objective(x, y, model.loss, l2, weights), model.weight.double().numpy()
    live, centred_bias = weight != 0, model.bias.double().numpy() + weight @ x.mean(0)
    units, target_units = np.broadcast_to(units, weight.shape), units[:, 0] * x[:, 0].std()

    def of_steps(steps):
        moved = weight.copy()
        moved[live] += steps[len(weight) :] * units[live]
        return value(moved, centred_bias + steps[: len(weight)] * target_units - moved @ x.mean(0))

    ends = zip(np.broadcast_to(signs, weight.shape)[live], -weight[live] / units[live], strict=True)
    bounds = [(None, None)] * len(weight) + [(end if s > 0 else None, end if s < 0 else None) for s, end in ends]
    start = np.zeros(len(bounds))
    return of_steps(start), optimize.minimize(of_steps, start, bounds=bounds).fun


@every_kind
def test_each_model_has_its_size_and_the_best_weights_on_it(kind, way):
    (x, y), weights = problem(kind), np.random.default_rng(1).integers(0, 4, 300)
    path = fit_path(x, y, [5, 1, 3], l2=2, sample_weight=weights)
    assert list(path) == [1, 3, 5]
    assert path[1].loss == {"multi-label": "sigmoid", "targets": "squared"}.get(kind, kind)
    for budget, model in path.items():
        assert set(map(len, supports(model))) == {budget}
        own, best = best_on_support(x, y, model, 2, weights)
        assert own == pytest.approx(best, rel=3e-5)
        assert path.objectives[budget] == pytest.approx(own / weights.sum(), rel=1e-5)


@pytest.mark.parametrize("kind", ["softmax", "sigmoid", "squared"])
def test_a_full_budget_gives_the_dense_model_of_scikit_learn(kind):
    x, y = problem(kind, columns=5)
    peer = Ridge(3) if kind == "squared" else LogisticRegression(C=1 / 3, tol=1e-8)
    peer, model = make_pipeline(StandardScaler(), peer).fit(x, y), fit_path(x, y, 5, l2=3)[5]
    method = "predict" if kind == "squared" else "predict_proba"
    np.testing.assert_allclose(getattr(model, method)(x), getattr(peer, method)(x), atol=2e-3)


def test_it_finds_the_exact_optimum_of_small_problems():
    subsets, found = np.array(list(itertools.combinations(range(18), 4))), 0
    root = np.linalg.cholesky(0.85 ** abs(np.arange(18) - np.arange(18)[:, None]))
    for rng in map(np.random.default_rng, range(100)):
        x = rng.standard_normal((60, 18)) @ root.T
        y = x[:, rng.choice(18, 4, replace=False)] @ rng.choice([-1, 1], 4) + 0.7 * rng.standard_normal(60)
        gram, cross = np.cov(x.T)[subsets[:, :, None], subsets[:, None]], np.cov(x.T, y)[-1][subsets]
        explained = (np.linalg.solve(gram, cross[..., None])[..., 0] * cross).sum(1)
        found += supports(fit_path(x, y, [4], l2=0)[4]) == [subsets[explained.argmax()].tolist()]
    assert found >= 95


@settings(max_examples=15)
@given(st.sampled_from(KINDS), st.integers(0, 2**32), st.sampled_from([0, 0.1, 30]), st.booleans(), st.integers(12, 80))
def test_constraints_hold_and_the_objective_never_rises(kind, seed, l2, shared, rows):
    (x, y), rng = problem(kind, rows, 9, seed), np.random.default_rng(seed)
    if len(np.unique(y)) < 2:
        return
    signs, keep = rng.integers(-1, 2, 9), rng.permutation(9) < 7
    constraints = Constraints(signs=signs, keep=keep, shared_support=shared)
    path = fit_path(np.float32(x), y, range(1, 7), constraints=constraints, l2=l2)
    for budget, model in path.items():
        weight = model.weight.numpy()
        assert (weight * signs >= 0).all()
        assert not weight[:, ~keep].any()
        assert (weight.any(0).sum() if shared else (weight != 0).sum(1).max()) <= budget
    objectives = np.array(list(path.objectives.values()))
    assert (np.diff(objectives) <= 1e-5 * objectives[0]).all()


@every_kind
def test_signed_weights_are_the_best_within_their_signs(kind):
    (x, y), signs = problem(kind), np.arange(12) % 3 - 1
    model = fit_path(x, y, [2, 6], constraints=Constraints(signs=signs), l2=1)[6]
    own, best = best_on_support(x, y, model, 1, signs=signs)
    assert own == pytest.approx(best, rel=1e-4)


def test_positive_weights_end_at_nonnegative_least_squares():
    x, y = problem("squared", 40)
    model = fit_path(x, y, 12, constraints=Constraints(inhibitory=0), l2=0)[12]
    np.testing.assert_allclose(model.weight[0], optimize.nnls(x - x.mean(0), y - y.mean())[0], rtol=1e-4)


def test_a_shared_support_is_the_best_for_all_targets_together():
    x, y = problem("targets")
    model, scaled = fit_path(x, y, 3, constraints=Constraints(shared_support=True), l2=0)[3], y / y.std(0)
    errors = {
        subset: np.linalg.lstsq(np.c_[x[:, subset], np.ones(300)], scaled)[1].sum()
        for subset in itertools.combinations(range(12), 3)
    }
    assert supports(model) == [list(min(errors, key=errors.get))] * 3


@every_kind
def test_the_coding_of_columns_and_rows_changes_nothing(kind):
    x, y = problem(kind)
    plain, order = fit_path(x, y, [1, 4], l2=1), np.argsort(y.reshape(300, -1)[:, 0])
    recoded = np.c_[x * np.geomspace(1e-25, 1e25, 12) * (-1) ** np.arange(12), np.full(300, 0.1)]
    recoded[:, 5] = x[:, 5] + 1.7e9
    for budget, model in fit_path(recoded[order], y[order], [1, 4], l2=1).items():
        assert supports(model) == supports(plain[budget])
        np.testing.assert_allclose(
            model.predict(recoded).double(), plain[budget].predict(x).double(), rtol=1e-3, atol=1e-3
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_copies_and_constants_take_no_place_and_an_exact_fit_ends_the_path(dtype, way):
    x, y = problem("sigmoid", columns=4)
    wide = np.c_[x, -3 * x + 1, np.ones(300), x].astype(dtype)
    (support,) = supports(fit_path(wide, y, 8, l2=20)[8])
    assert sorted(column % 4 if column < 8 else column - 9 for column in support) == [0, 1, 2, 3]
    assert supports(fit_path(x.astype(dtype), 2 * x[:, 1] - x[:, 2] + 0.5, 4, l2=0)[4]) == [[1, 2]]
    assert supports(fit_path(x.astype(dtype), 2 * x[:, 1] + 0.5, 3)[3]) == [[1]]
    constant = fit_path(x, np.full(300, 2.5), 2)[2]
    assert (supports(constant), constant.bias.tolist()) == ([[]], [2.5])


@pytest.mark.parametrize("length", [5, 500, 1013])
def test_the_rows_of_largest_curvature_are_found_exactly(length):
    values = torch.rand(7, length, generator=torch.Generator().manual_seed(0))
    values[0, -1] = 2
    largest, rows = row_problem._top(values, 5)
    assert torch.equal(values.gather(1, rows), largest)
    assert torch.equal(largest.sort(descending=True).values, values.topk(5).values)


def test_a_step_that_overshoots_is_not_taken():
    """From far off, a Newton step on the log loss often lands higher than it began."""
    y, generator = np.tile([[0], [1], [1], [0], [1]], 200), torch.Generator().manual_seed(0)
    rows = examples.checked_dense(np.arange(5.0)[:, None], y, None)
    data = examples.Examples(rows, examples.PathOptions(None, "sigmoid", 0, "none", 0, None), 1, rows.x.device, Ranks())
    task, support = data.problem(), torch.tensor([[1, 0]] * 200)
    weights = 2 * torch.randn(200, 2, generator=generator, dtype=torch.float64)
    start = task.point(support, weights, task.scores(support, weights))
    unpenalised = refit.Objective(task, data.design.allowed(Allowed.of(Constraints(), 1, 0)), data.effort, 0.0)
    end, _ = refit.refit(unpenalised, start, task.hessian(start, support).cross, 1)
    assert (end.losses <= start.losses).all()
    assert 100 < (end.losses < start.losses).sum() < 200


def test_many_copies_do_not_crowd_out_the_other_columns():
    x, y = (np.random.default_rng(seed).standard_normal((200, width)) for seed, width in enumerate([30, 40]))
    plain, tiled = (fit_path(each, y, 20, l2=3000)[20] for each in (x, np.tile(x, 6)))
    assert [sorted(column % 30 for column in support) for support in supports(tiled)] == supports(plain)


def test_a_rare_column_is_found():
    x, y = problem("sigmoid", 5000)
    x[:, 0], y = np.arange(5000) % 250 == 0, np.where(np.arange(5000) % 250 == 0, 1, y * (np.arange(5000) % 50 == 1))
    assert fit_path(x, y, 1)[1].predict_proba(x)[::250, 1].min() > 0.9


@pytest.mark.parametrize("kind", ["softmax", "targets"])
def test_whole_weights_are_repeated_rows(kind):
    (x, y), counts = problem(kind), np.arange(300) % 3
    x[0] = 1e30  # in a row without weight
    repeated = fit_path(x.repeat(counts, 0), y.repeat(counts, 0), [2, 4], l2=5)
    assert_same_paths(fit_path(x, y, [2, 4], l2=5, sample_weight=counts), repeated, x[1:])
    assert_same_paths(*(fit_path(x, y, 3, sample_weight=counts * factor) for factor in (1, 1e-9)), x[1:])


@pytest.mark.parametrize("kind", ["softmax", "sigmoid", "multi-label"])
def test_balance_gives_each_class_an_equal_share(kind):
    x, y = problem(kind, 600)
    rows = (np.arange(600) < 150) | (y.reshape(600, -1)[:, 0] == 0)
    x, y = x[rows], y[rows]
    model, first = fit_path(x, y, 12, balance="rate", l2=0)[12], y.reshape(len(y), -1)[:, 0]
    peer = LogisticRegression(C=1e9, tol=1e-8).fit(
        z := StandardScaler().fit_transform(x), first, compute_sample_weight("balanced", first)
    )
    column = 0 if kind == "multi-label" else 1
    np.testing.assert_allclose(model.predict_proba(x)[:, column], peer.predict_proba(z)[:, 1], atol=5e-3)


def test_the_penalty_follows_the_noise():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((400, 300)), rng.standard_normal((400, 5))
    clean, noisy = (fit_path(x, x[:, :5] + size * noise, 10 if size > 1 else 1).l2 for size in (0.01, 30))
    assert clean < 0.1 < 50 < noisy
    assert fit_path(x, x[:, 0] > 0, 1).l2 < 1 < fit_path(x, noise[:, 0] > 0, 10).l2


def test_digits_beat_a_filter_with_as_many_inputs():
    x, y = load_digits(return_X_y=True)
    model = fit_path(x[::2], y[::2], [3, 10], constraints=Constraints(shared_support=True))[10]
    used = x.std(0) > 0
    peer = make_pipeline(SelectKBest(k=10), StandardScaler(), LogisticRegression()).fit(x[::2, used], y[::2])
    assert evaluate(model, x[1::2], y[1::2]).accuracy > peer.score(x[1::2, used], y[1::2]) + 0.01
