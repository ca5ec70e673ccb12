import numpy as np
import pytest
from sklearn.datasets import load_wine
from sklearn.ensemble import AdaBoostClassifier, VotingClassifier
from sklearn.feature_selection import RFECV, SelectFromModel
from sklearn.model_selection import cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.utils.estimator_checks import parametrize_with_checks

from sparse_perceptron.sklearn import SparseLinearRegression, SparseLogisticRegression

WINE = load_wine(as_frame=True)
X, NAMES = WINE.data, WINE.target_names[WINE.target]
_REPEATS = "a weight of 2 and a repeated row give the same optimum, but not the same random path toward it"
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": _REPEATS,
    "check_sample_weight_equivalence_on_sparse_data": _REPEATS,
}


def regression(**parameters):
    return SparseLogisticRegression(random_state=0, **parameters)


@parametrize_with_checks(
    [
        regression(),
        regression(nonzeros=2),
        regression(nonzeros=2, solver="greedy"),
        SparseLinearRegression(),
        SparseLinearRegression(nonzeros=2),
        SparseLinearRegression(nonzeros=2, solver="online"),
    ],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES if estimator.solver == "online" else {},
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_boosting_beats_a_single_weight():
    y = WINE.target == 1
    single = regression(nonzeros=1)
    assert AdaBoostClassifier(single, n_estimators=20).fit(X, y).score(X, y) > single.fit(X, y).score(X, y) + 0.02


def test_soft_voting_and_auc():
    voting = VotingClassifier([("ours", regression(nonzeros=4)), ("bayes", GaussianNB())], voting="soft")
    assert cross_val_score(voting, X, NAMES).mean() > 0.95
    assert cross_val_score(regression(nonzeros=4), X, NAMES, scoring="roc_auc_ovr", error_score="raise").mean() > 0.99


def test_feature_selection():
    assert SelectFromModel(regression(nonzeros=4, shared_support=True)).fit(X, NAMES).get_support().sum() == 4
    assert RFECV(regression(nonzeros=3), cv=3).fit(X, NAMES).score(X, NAMES) > 0.9


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_class_weights_move_the_odds(method):
    x, y = np.ones((4000, 1)), np.where(np.arange(4000) % 10, "common", "rare")
    for class_weight, chance in ((None, 0.1), ("balanced", 0.5), ({"rare": 3}, 0.25)):
        estimator = regression(class_weight=class_weight)
        estimator.fit(x, y) if method == "fit" else estimator.partial_fit(x, y, ["common", "rare"])
        assert estimator.predict_proba(x[:1])[0, 1] == pytest.approx(chance, abs=0.04)


def test_a_matrix_is_multi_label_even_if_it_is_one_hot():
    y = np.eye(3, dtype=int)[WINE.target]
    estimator = regression().fit(X, y)
    assert estimator.trainer_.model.multilabel
    assert estimator.score(X, y) > 0.98
