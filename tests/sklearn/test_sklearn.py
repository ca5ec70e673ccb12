import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_wine, make_multilabel_classification
from sklearn.feature_selection import RFECV, SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sparse_perceptron import Constraints, Trainer
from sparse_perceptron.sklearn.perceptron import SparsePerceptronClassifier

WINE = load_wine(as_frame=True)
X = StandardScaler().set_output(transform="pandas").fit_transform(WINE.data)
NAMES = WINE.target_names[WINE.target]


def classifier(**parameters):
    return SparsePerceptronClassifier(**{"steps": 20_000, "random_state": 0, **parameters})


@pytest.mark.filterwarnings("ignore:the columns of x lie far")
@parametrize_with_checks([classifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_is_the_trainer_with_text_labels():
    fitted = classifier(sparsity=0.5).fit(X, NAMES)
    model = Trainer(13, 3, Constraints(sparsity=0.5), "latent").fit(X, WINE.target, 20_000).model.cpu()
    np.testing.assert_allclose(fitted.decision_function(X), model(X), atol=1e-4)
    assert fitted.predict(X).tolist() == WINE.target_names[model.predict(X)].tolist()


def test_grid_search_over_a_pipeline():
    grid = {"sparseperceptronclassifier__sparsity": [0.9, 0.5]}
    search = GridSearchCV(make_pipeline(StandardScaler(), classifier()), grid, cv=3, n_jobs=2).fit(WINE.data, NAMES)
    assert list(search.best_params_.values()) == [0.5]
    assert search.best_score_ > 0.9


def test_selects_features_for_a_binary_target():
    selector = SelectFromModel(classifier(sparsity=0.8)).fit(X, X["hue"] + X["ash"] > 0)
    assert selector.estimator_.coef_.shape == (1, 13)
    assert selector.get_feature_names_out().tolist() == ["ash", "hue"]


def test_multi_label():
    x, y = make_multilabel_classification(300, 60, n_classes=3, length=300, random_state=0)
    assert (classifier().fit(x, y).predict(x) == y).mean() > 0.9


def test_partial_fit_keeps_its_state_on_an_undeclared_label():
    streamed = classifier().partial_fit(X[:20], NAMES[:20], classes=WINE.target_names)
    with pytest.raises(ValueError, match="vinegar"):
        streamed.partial_fit(X[:1], ["vinegar"])
    streamed.partial_fit(X[20:], NAMES[20:])
    np.testing.assert_array_equal(streamed.coef_, classifier().partial_fit(X, NAMES, WINE.target_names).coef_)


def test_selection_keeps_every_feature_that_the_model_uses():
    selector = SelectFromModel(classifier(sparsity=0.7)).fit(X, NAMES)
    assert selector.get_support().tolist() == selector.estimator_.coef_.any(0).tolist()


def test_elimination_goes_down_to_one_feature():
    search = RFECV(classifier(sparsity=0.5, steps=2000), cv=2).fit(X.iloc[:, :3], NAMES)
    assert search.cv_results_["n_features"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("balance", ["sample", "rate"])
def test_labels_that_are_never_or_always_on(balance):
    y = X.to_numpy()[:, :4] > [0, 0, 99, -99]
    assert (classifier(balance=balance).fit(X, y).predict(X) == y).mean(0).min() > 0.95


def test_changed_parameters_are_applied_or_refused():
    streamed, untouched = (classifier(sparsity=0.5).partial_fit(X, NAMES, WINE.target_names) for _ in range(2))
    with pytest.raises(ValueError, match="sparsity has changed"):
        streamed.set_params(sparsity=0.9).partial_fit(X, NAMES)
    streamed.set_params(sparsity=0.5, backend="torch").partial_fit(X, NAMES)
    assert streamed.trainer_.backend == "torch"
    np.testing.assert_allclose(streamed.coef_, untouched.partial_fit(X, NAMES).coef_, atol=1e-3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_single_rows_are_learned_and_scored_as_batches_are(form):
    x, streamed = form(X.to_numpy()), classifier(sparsity=0.5)
    for row in range(len(X)):
        streamed.partial_fit(x[row : row + 1], [NAMES[row]], WINE.target_names)
    scores = streamed.decision_function(x[:5])
    assert "coef_" not in vars(streamed)
    np.testing.assert_array_equal(streamed.coef_, clone(streamed).partial_fit(x, NAMES, WINE.target_names).coef_)
    np.testing.assert_allclose(scores, x[:5] @ streamed.coef_.T + streamed.intercept_, atol=1e-4)
    with pytest.raises(ValueError, match="NaN"):
        streamed.predict(x[:1] * np.nan)


@pytest.mark.parametrize("container", [list, np.array])
@pytest.mark.parametrize("rows", [np.array, sparse.csr_array])
def test_a_row_with_a_known_label_skips_the_slow_checks(rows, container, monkeypatch):
    """They take a hundred times as long as learning it."""
    x = np.random.default_rng(0).random((2, 4))
    estimator = SparsePerceptronClassifier(random_state=0).partial_fit(rows(x), ["a", "b"], classes=["a", "b"])
    monkeypatch.setattr("sparse_perceptron.sklearn.base.validate_data", None)
    monkeypatch.setattr(Trainer, "_checked", None)
    assert estimator.partial_fit(rows(x[:1]), container(["b"])).trainer_.steps == 3
