"""What the classifiers and the regressor share."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from ..common.sparse import require_well_formed
from ..constraints import Constraints, budget, live_quota
from ..data.arrays import Inputs, as_weights
from ..greedy import fit_path
from ..model import SparsePerceptron

Seed = int | np.random.RandomState | None
SOLVERS = ("online", "greedy")
BUDGET_CONSTRAINTS = ("nonzeros", "sparsity", "shared_support", "signs", "inhibitory", "keep")


def validated(estimator: BaseEstimator, *arrays: Any, **options: bool) -> Any:
    """X, or X and y. scikit-learn would convert a sparse matrix without looking at it."""
    for name, array in zip("Xy", arrays, strict=False):
        require_well_formed(name, array)
    return validate_data(estimator, *arrays, accept_sparse="csr", **options)


def greedy_model(
    X: Inputs,
    y: np.ndarray,
    sample_weight: ArrayLike | None,
    constraints: Constraints,
    *,
    loss: str,
    l2: float | str,
    seed: int,
    balance: str = "none",
) -> SparsePerceptron:
    n_rows, n_features = np.shape(X)  # type: ignore[arg-type]
    if sample_weight is not None and not as_weights(sample_weight, n_rows).any():
        raise ValueError("sample_weight is zero for every row, so there is nothing to learn from")
    constraints = leaving_a_weight(constraints, n_features)
    size = budget(constraints, n_features)
    how = {"constraints": constraints, "loss": loss, "l2": l2, "balance": balance, "seed": seed, "device": "cpu"}
    return fit_path(X, y, size, sample_weight=sample_weight, **how)[size]  # type: ignore[arg-type]


def coefficients(model: SparsePerceptron) -> np.ndarray:
    """float64 [outputs, inputs], in the order that spares SciPy a copy in X @ coef.T."""
    live = model.cpu().compact()
    values = live.values.double().numpy() * float(model.input_scale)
    shape = model.n_outputs, model.n_inputs
    return sparse.csr_array((values, live.columns.long().numpy(), live.starts.numpy()), shape).toarray("F")


def seed_of(random_state: Seed) -> int:
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    # A generator of our own, so that NumPy's global one is left alone.
    source = np.random.RandomState() if random_state is None else check_random_state(random_state)
    return int(source.randint(2**31 - 1))


def leaving_a_weight(constraints: Constraints, n_features: int) -> Constraints:
    """A search such as `RFECV` goes down to one feature, of which no share can be zero."""
    if live_quota(constraints.sparsity, n_features):
        return constraints
    return replace(constraints, sparsity=(n_features - 1) / n_features)
