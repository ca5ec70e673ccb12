"""No sparse matrix or state may lead a kernel outside its arrays."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from sparse_perceptron import SparsePerceptron, Trainer, evaluate, fit, fit_path, sweep
from sparse_perceptron.sklearn import SparseLinearRegression, SparseLogisticRegression, SparsePerceptronClassifier
from sparse_perceptron.theory import max_margin

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, Y = np.eye(6) + np.eye(6, k=2), np.arange(6) % 2
SCIPY = {
    "csr": ["indptr", "indices"],
    "csc": ["indptr", "indices"],
    "bsr": ["indptr", "indices"],
    "coo": ["row", "col"],
}
TORCH = {
    torch.sparse_csr: ["crow_indices", "col_indices"],
    torch.sparse_csc: ["ccol_indices", "row_indices"],
    torch.sparse_coo: ["_indices"],
}


@pytest.fixture(scope="module")
def entries():
    trainers = [Trainer(6, 1, rule=rule, device="cpu").partial_fit(X, Y) for rule in ("latent", "logistic")]
    estimators = [
        SparseLogisticRegression(),
        SparsePerceptronClassifier(steps=9),
        SparseLinearRegression(solver="online"),
    ]
    model = trainers[1].model
    return [
        *(each.predict for each in (*trainers, model, model.compact(), *(each.fit(X, Y) for each in estimators))),
        *(lambda x, each=each: each.partial_fit(x, Y) for each in (*trainers, *estimators)),
        *(lambda x, each=each: each(x, Y) for each in (fit, max_margin, trainers[0].fit, SparseLinearRegression().fit)),
        lambda x: fit_path(x, Y, 1),
        lambda x: evaluate(model, x, Y),
        lambda x: sweep((x, Y), (X, Y), steps=1),
        lambda y: Trainer(6, 6).fit(X, y),
        lambda y: fit(X, y),
        lambda y: SparseLogisticRegression().fit(X, y),
    ]


@settings(max_examples=60)
@given(st.sampled_from([*SCIPY, "lil", *TORCH]), st.sampled_from([-1, -(10**8), 11, 10**8]), st.data())
def test_one_wild_index_is_refused_at_every_entry(entries, layout, wild, data):
    if layout == "lil":
        x = sparse.lil_array(X)
        indices = data.draw(st.sampled_from(list(x.rows)))
    elif layout in SCIPY:
        x = sparse.csr_array(X).asformat(layout)
        indices = getattr(x, data.draw(st.sampled_from(SCIPY[layout])))
    else:
        x = torch.tensor(X).to_sparse(layout=layout)
        indices = getattr(x, data.draw(st.sampled_from(TORCH[layout])))().view(-1)
    indices[data.draw(st.integers(0, len(indices) - 1))] = wild
    for entry in entries:
        with pytest.raises(ValueError, match="malformed sparse matrix"):
            entry(x)


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr", "coo", "lil", "dok", "dia"])
def test_every_sound_format_passes(layout):
    model = Trainer(6, 1, rule="logistic", device="cpu").partial_fit(X, Y).model
    torch.testing.assert_close(model(sparse.csr_array(X).asformat(layout)), model(X))


def test_a_false_claim_to_be_sorted_is_not_believed():
    x = sparse.csr_array(([1.0, 2, 4], [3, 3, 0], [0, 3]), (1, 6))
    x.has_canonical_format = True
    twin = torch.sparse_coo_tensor(
        [[0, 0, 0], [3, 3, 0]], [1.0, 2, 4], (1, 6), is_coalesced=True, check_invariants=False
    )
    expected, *found = (
        Trainer(6, 1, device="cpu").partial_fit(each, [1]).model.weight for each in ([[4, 0, 0, 3, 0, 0]], x, twin)
    )
    assert all(torch.equal(each, expected) for each in found)


def compact(n_inputs, column):
    dense = SparsePerceptron(n_inputs, 1)
    dense.weight[0, column] = 1
    return dense.compact()


@pytest.mark.parametrize(
    ("width", "column", "kind"), [(20, 15, dict), (2**17, 2**16 + 3, dict), (5, 3, lambda each: each)]
)
def test_a_compact_model_refuses_the_state_of_another_width(width, column, kind):
    model = compact(10, 2)
    with pytest.raises(RuntimeError, match="size mismatch"):
        model.load_state_dict(kind(compact(width, column).state_dict()))
    assert model(torch.arange(10.0)[None]).item() == 2


def test_a_compact_model_follows_edits_and_checks_them():
    model, x = compact(10, 2).bfloat16(), sparse.csr_array(np.arange(10.0)[None])
    assert model(x).item() == 2
    model.bias.add_(10), model.columns.add_(1)
    assert model(x).item() == 13
    model.columns.add_(100)
    with pytest.raises(ValueError, match="do not fit"):
        model(x)
