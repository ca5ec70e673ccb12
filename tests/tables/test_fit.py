"""`fit`: from a frame, an array or a file to its model."""

import json
import re
import warnings
from importlib import util

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import same_bits
from tables import customers

from sparse_perceptron import Constraints, SparsePerceptron, Trainer, evaluate, fit

pytestmark = pytest.mark.filterwarnings("ignore:fit. ")
TABLE, LATER = customers().drop(columns="remark"), customers(400, seed=1)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 12))
SIGNAL = 3 * X[:, 2] - 2 * X[:, 7] + 0.5 * RNG.normal(size=400)


def support(model):
    return model.weight.any(0).nonzero()[:, 0].tolist()


@pytest.mark.parametrize("label", ["status", "income"])
def test_python_and_the_command_give_the_same_bits(command, label):
    table = customers(300)
    table.to_csv("t.csv", index=False)
    status, output, notes = command(f"fit --data t.csv --label {label} --out m --plot p.png --json")
    model, result = fit(pd.read_csv("t.csv"), label), json.loads(output)
    assert status == 0 and same_bits(model, SparsePerceptron.load("m"))
    assert ("regression" in notes, model.loss) == ((True, "squared") if label == "income" else (False, "sigmoid"))
    assert (result["cross_validated"], result["solver"]) == (True, "online")
    if label == "status":
        assert result["baseline"]["accuracy"] == table["status"].value_counts(normalize=True).max()


@pytest.mark.parametrize("has_pyarrow", [True, False])
def test_polars_gives_the_model_of_pandas(monkeypatch, has_pyarrow):
    monkeypatch.setattr(
        "sparse_perceptron.preprocessing.cells.find_spec", lambda name: has_pyarrow and util.find_spec(name)
    )
    table = TABLE.assign(plan=TABLE["plan"].astype("category"), joined=pd.to_datetime(TABLE["joined"]))
    expected, found = fit(table, "status", nonzeros=4), fit(pl.from_pandas(table), "status", nonzeros=4)
    assert same_bits(found, expected)
    assert found.predict_labels(pl.from_pandas(LATER)).tolist() == expected.predict_labels(LATER).tolist()


@pytest.mark.parametrize("form", [np.array, torch.tensor, sparse.csr_array, sparse.coo_matrix, pd.DataFrame])
def test_any_form_of_matrix_finds_the_true_columns(form):
    assert support(fit(form(X), SIGNAL)) == [2, 7]


@pytest.mark.parametrize(
    ("name", "y", "loss"),
    [
        ("price", (SIGNAL * 20_000 + 300_000).round(-3).astype(int), "squared"),
        ("y", (SIGNAL * 20 + 300).round().astype(int), "squared"),
        ("y", SIGNAL.round(1), "squared"),
        ("cost", [f"${value + 20:,.2f}" for value in SIGNAL], "squared"),
        ("y", np.arange(400) % 20, "softmax"),
        ("y", np.array([10, 200, 3000])[X[:, :3].argmax(1)], "softmax"),
        ("y", pd.Categorical(SIGNAL.round()), "softmax"),
        ("y", np.where(SIGNAL > 0, 0.5, 1.5), "sigmoid"),
    ],
    ids=["price", "count", "fractions", "money", "numbered", "codes", "declared", "two values"],
)
def test_the_target_chooses_the_loss_and_says_so(name, y, loss):
    with pytest.warns(UserWarning, match=loss):
        assert fit(pd.DataFrame(X).add_prefix("x").assign(**{name: y}), name, nonzeros=1).loss == loss


def test_the_loss_can_be_overruled():
    grades = np.digitize(SIGNAL, [-3, 0, 3])
    assert [fit(X, grades, nonzeros=2, loss=loss).loss for loss in (None, "squared")] == ["softmax", "squared"]


@pytest.mark.parametrize("classes", [[True, False], [7, -3], ["да", "нет"], [0.5, 2.5], ["007", "7b"]], ids=str)
def test_labels_come_back_as_they_were_given(classes, tmp_path):
    y = np.array(classes)[(SIGNAL > 0) * 1]
    fit(X, y, nonzeros=2).save(tmp_path / "m")
    model = SparsePerceptron.load(tmp_path / "m")
    labels = model.predict_labels(X)
    assert type(labels.tolist()[0]) is type(classes[0])
    assert evaluate(model, X, y).accuracy == (labels == y).mean() > 0.9


def test_the_summary_has_the_weights_of_least_squares():
    x, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    lines = fit(x, y, nonzeros=10, l2=0).summary().splitlines()
    peer = LinearRegression().fit(x, y)
    for name, weight in zip([*x, "(intercept)"], [*peer.coef_, peer.intercept_], strict=True):
        (line,) = (line for line in lines if name in line.split())
        assert float(re.search(r"[-+][\d.,e+-]+", line)[0].replace(",", "")) == pytest.approx(weight, rel=2e-3)


def test_it_is_level_with_dense_peers_on_fewer_weights():
    digits = load_digits(n_class=4, return_X_y=True)
    for (x, y), peer in ((load_diabetes(return_X_y=True), Ridge()), (digits, LogisticRegression())):
        model, dense = fit(x[::2], y[::2]), make_pipeline(StandardScaler(), peer).fit(x[::2], y[::2])
        figures = evaluate(model, x[1::2], y[1::2])
        assert np.fmax(figures.r2, figures.accuracy) > dense.score(x[1::2], y[1::2]) - 0.04
        assert model.sparsity >= 0.4


def test_a_frame_without_names_takes_the_number_of_its_target():
    frame = pd.DataFrame(np.c_[SIGNAL, X])
    assert evaluate(fit(frame, 0), frame, SIGNAL).r2 > 0.95


def test_a_gain_that_is_real_but_negligible_earns_no_weight():
    y = 3 * X[:, 2] + 0.05 * X[:, 3] + 0.01 * X[:, 4]
    assert [support(fit(X, each)) for each in (y, y + X[:, 3] / 2)] == [[2], [2, 3]]


def test_wide_sparse_rows_go_to_the_online_rule():
    x = sparse.random_array((1500, 2**20), density=10 / 2**20, format="lil", rng=0)
    y = np.arange(1500) % 2
    x[y == 1, 12_345] = 1
    model = fit(x.tocsr(), y).compact()
    assert len(model.columns) <= 3 and model.columns[model.values.argmax()] == 12_345


def test_a_weight_of_zero_leaves_a_row_out():
    spoilt, weights = np.where(np.arange(400) < 100, 1e3 * X[:, 0], SIGNAL), 1.0 * (np.arange(400) >= 100)
    model = fit(pd.DataFrame(X).add_prefix("x").assign(w=weights), spoilt, weight="w")
    assert support(model) == [2, 7]
    torch.testing.assert_close(model.weight, fit(X[100:], SIGNAL[100:], nonzeros=2).weight)


def test_a_row_of_totals_is_left_out():
    table = pd.DataFrame({"a": X[:, 2], "b": X[:, 7], "price": SIGNAL + 100})
    with pytest.warns(UserWarning, match="the sum of all the others"):
        model = fit(pd.concat([table, table.sum().to_frame().T]), "price")
    torch.testing.assert_close(model.weight, fit(table, "price").weight)


def test_several_targets_and_constraints():
    frame = pd.DataFrame(X).add_prefix("x").assign(a=SIGNAL, b=100 - X[:, 0])
    model = fit(frame, ["a", "b"], nonzeros=2, constraints=Constraints(signs=[1] * 12))
    assert (model.class_names, model.predict(frame).shape) == (["a", "b"], (400, 2))
    assert (model.weight >= 0).all() and model.weight[0, 2] > 2


def test_only_a_model_of_noise_gets_a_warning():
    for y, is_noise in ((SIGNAL, False), (RNG.normal(size=400), True), (RNG.random(400) < 0.1, True)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit(X, y)
        assert any("no better than" in str(warning.message) for warning in caught) == is_noise


@pytest.mark.parametrize(
    ("x", "y", "options", "cause"),
    [
        (TABLE, "state", {}, "'state', but x has only"),
        (X, "status", {}, "no data frame"),
        (X, SIGNAL[:9], {}, "400 rows"),
        (X[:0], SIGNAL[:0], {}, "empty|no rows"),
        (X[:3], SIGNAL[:3], {}, "too few rows"),
        (X, np.ones(400), {}, "two classes"),
        (TABLE, "status", {"ignore": "status"}, "is the label"),
        (TABLE, "status", {"loss": "squared"}, "not a number"),
        (X, SIGNAL, {"nonzeros": "few"}, "nonzeros"),
        (TABLE[["plan", "plan", "status"]], "status", {}, "2 columns named 'plan'"),
    ],
)
def test_refusals(x, y, options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(x, y, **options)


@pytest.mark.parametrize("column", ["plan", "income"])
def test_a_trainer_names_the_column_that_it_cannot_take(column):
    frame = TABLE[["humid", column]].convert_dtypes()
    with pytest.raises(ValueError, match=f"'{column}'.*fit"):
        Trainer(2, 1, rule="logistic").fit(frame, TABLE["status"] == "left")
