"""Whole runs with the defaults, against reference figures and peers."""

import numpy as np
import pytest
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sparse_perceptron import Constraints, Trainer, evaluate, sweep
from sparse_perceptron.sklearn.perceptron import SparsePerceptronClassifier

# By gap: test balanced accuracy and sparsity, from six seeds of an independent implementation of the paper's rule.
REFERENCE = {0: (0.929, 0), 1.1: (0.925, 0.593), 2.5: (0.916, 0.774), 4.8: (0.898, 0.848)}


def test_the_papers_rule_on_mnist(mnist):
    means = sweep(*mnist, gap=list(REFERENCE), seeds=10).groupby("gap").mean(numeric_only=True)
    np.testing.assert_allclose(means[["test_balanced_accuracy", "sparsity"]], list(REFERENCE.values()), atol=0.02)
    np.testing.assert_allclose(means["mean_weight"], 1, atol=0.03)


def test_the_pocket_reaches_the_papers_figures(mnist):
    table = sweep(*mnist, gap=[1.1, 2.5, 4.8], seeds=2, pocket=True)
    assert (table.groupby("gap")["test_balanced_accuracy"].mean() >= [0.937, 0.937, 0.930]).all()


@pytest.mark.parametrize(
    ("strengths", "least"),
    [({"gap": 2.5}, [0.953]), ({"sparsity": [0.85, 0.95, 0.98]}, [0.950, 0.940, 0.918])],
    ids=str,
)
def test_the_latent_rule_on_mnist(mnist, strengths, least):
    table = sweep(*mnist, **strengths, rule="latent", seeds=2)
    assert (table["test_balanced_accuracy"] >= np.repeat(least, 2)).all()
    np.testing.assert_allclose(table["mean_weight"], 1, atol=0.02)


def test_one_pass_over_mnist(mnist):
    train, test = mnist
    model = Trainer(784, 10, Constraints(sparsity=0.85), "latent", input_scale=1 / 255).partial_fit(*train).model
    assert evaluate(model, *test).balanced_accuracy >= 0.94
    assert model.sparsity >= 0.85


@pytest.mark.parametrize("load", [datasets.load_digits, datasets.load_breast_cancer, datasets.load_wine])
def test_half_the_weights_come_close_to_dense_logistic_regression(load):
    folds = StratifiedKFold(5, shuffle=True, random_state=1)
    ours, dense = (
        cross_val_score(make_pipeline(StandardScaler(), classifier), *load(return_X_y=True), cv=folds).mean()
        for classifier in (SparsePerceptronClassifier(sparsity=0.5, random_state=0), LogisticRegression(max_iter=1000))
    )
    assert ours >= dense - 0.03


def test_a_known_support_is_found_among_many_inputs():
    rng = np.random.default_rng(5)
    x, support = rng.standard_normal((1000, 2000)), np.sort(rng.choice(2000, 20, replace=False))
    y = x[:, support] @ rng.choice([-1, 1], 20) + 0.5 * rng.standard_normal(1000) > 0
    model = Trainer(2000, 1, Constraints(sparsity=0.99), "latent").fit(x, y, 200_000).model
    assert model.weight[0].nonzero().flatten().tolist() == support.tolist()
