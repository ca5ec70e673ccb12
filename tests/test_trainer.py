import copy
import itertools
import pickle
import random
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import EVERYWHERE, HAS_CUDA, NUMBA, RULES, TORCH, needs_cuda, problem, same_bits
from torch.utils.data import DataLoader, TensorDataset

from sparse_perceptron import Constraints, PaperRule, Trainer, evaluate
from sparse_perceptron.online.perceptron import numba as numba_backend

X, Y = problem(300, 40, 4)


def constrained(rule, **options):
    constraints = Constraints(gap=1.5, inhibitory=0.4, sparsity=0.6 if rule == "latent" else None)
    return Trainer(40, 4, constraints, rule, **{"device": "cpu", "input_scale": 1 / 255, **options})


@given(st.data(), st.sampled_from(RULES), st.integers(2, 70), st.integers(0, 3000), st.integers(0, 2**63 - 1))
def test_sign_mask_gap_and_sparsity_hold_exactly(data, rule, n, steps, seed):
    rng = np.random.default_rng(seed)
    gap, signs, keep = rng.uniform(0, 4, n), rng.integers(-1, 2, n), rng.permutation(n) % 3 < 2
    sparsity = data.draw(st.floats(0, 1 - 1.01 / n)) if rule == "latent" else None
    constraints = Constraints(
        gap=gap, signs=signs, keep=keep, sparsity=sparsity, margin=data.draw(st.none() | st.floats(0, 1))
    )
    schedule = {
        "balance": data.draw(st.sampled_from(["sample", "rate", "none"])),
        "count": data.draw(st.sampled_from(["examples", "updates"])),
    }
    trainer = Trainer(n, 3, constraints, rule, seed, "cpu").fit(*problem(30, n, 3, seed), steps, **schedule)
    weight = trainer.model.weight.numpy()
    assert (weight * signs >= 0).all()
    assert not weight[:, ~keep].any()
    assert ((weight == 0) | (abs(weight) >= gap.astype(np.float32))).all()
    assert ((weight == 0).mean(1) >= (sparsity or 0) - 1e-12).all()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "constraints", [Constraints(), Constraints(gap=1.1), Constraints(inhibitory=0.5), Constraints(margin=0.1)], ids=repr
)
def test_random_problems_well_below_capacity_converge(rule, constraints):
    rng = np.random.default_rng(0)
    x, y = rng.integers(0, 2, (60, 200)), rng.integers(0, 2, (60, 5))
    trainer = Trainer(200, 5, constraints, rule).fit(x, y, 100_000, count="updates")
    model = trainer.model.cpu()
    assert trainer.converged.all()
    assert trainer.steps < 100_000
    assert ((2 * y - 1) * model(x).numpy() > (constraints.margin or 0) * 200**0.5 - 1e-4).all()
    assert model.weight.abs().mean(1).tolist() == pytest.approx([1] * 5, abs=1e-3 if rule == "paper" else 1e-2)


def test_an_impossible_problem_uses_its_updates_and_does_not_converge():
    trainer = Trainer(40, 4).fit(X, Y, 500, count="updates")
    assert (trainer.updates.tolist(), trainer.converged.any()) == ([500] * 4, False)


@pytest.mark.parametrize("schedule", [{}, {"balance": "rate"}, {"count": "updates"}], ids=str)
@pytest.mark.parametrize("rule", RULES)
def test_threads_and_chunks_do_not_change_the_bits(rule, schedule):
    whole = constrained(rule, threads=1).fit(X, Y, 3000, **schedule)
    for threads in (2, 3):
        cut = constrained(rule, threads=threads).fit(X, Y, 3000, **schedule, callback=id, callback_every=277)
        assert same_bits(whole, cut)
    assert not same_bits(whole, constrained(rule, seed=1).fit(X, Y, 3000, **schedule))


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize("rule", RULES)
def test_the_cut_of_a_stream_does_not_change_the_bits(rule, where):
    rows = 300
    trainers = [
        constrained(rule, **where).fit_stream(
            (X[:rows][top : top + size], Y[:rows][top : top + size]) for top in range(0, rows, size)
        )
        for size in (1, 7, 100)
    ]
    assert all(same_bits(trainers[0], other) for other in trainers[1:])
    assert len({(trainer.stream_balanced_accuracy, trainer.steps) for trainer in trainers}) == 1


def test_threads_do_not_change_a_stream(monkeypatch):
    monkeypatch.setattr(numba_backend, "_THREAD_WORK", 0)
    assert same_bits(*(constrained("latent", threads=threads).partial_fit(X, Y) for threads in (1, 2)))


@pytest.mark.parametrize("rule", RULES)
def test_one_very_wide_perceptron_is_the_same_on_any_threads_and_back_end(rule):
    x, y = problem(6, 70_001, 2)
    before, models = torch.get_num_threads(), {}
    try:
        for backend, threads in itertools.product(("torch", "numba"), (1, 2)):
            torch.set_num_threads(threads)
            models[backend, threads] = Trainer(70_001, 1, None, rule, 0, "cpu", backend).fit(x, y, 12).model
    finally:
        torch.set_num_threads(before)
    assert all(same_bits(models[backend, 1], models[backend, 2]) for backend in ("torch", "numba"))
    torch.testing.assert_close(models["numba", 1].weight, models["torch", 1].weight, atol=1e-3, rtol=1e-3)


def test_a_second_fit_goes_on_from_the_first():
    twice = constrained("paper").fit(X, Y, 400).fit(X, Y, 600)
    assert twice.steps == 1000
    assert same_bits(twice, constrained("paper").fit(X, Y, 1e3))


@pytest.mark.parametrize("where", [NUMBA, TORCH])
@pytest.mark.parametrize("schedule", [{}, {"count": "updates"}], ids=str)
@pytest.mark.parametrize("rule", RULES)
def test_an_interrupted_fit_resumes_from_its_checkpoint(rule, schedule, where, tmp_path):
    def interrupt(trainer):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        constrained(rule, **where).fit(
            X, Y, 200, **schedule, checkpoint=tmp_path / "c", callback=interrupt, callback_every=90
        )
    resumed = Trainer.load(tmp_path / "c")
    assert resumed.steps == 90
    with pytest.raises(ValueError, match="data differ"):
        resumed.resume(X[::-1], Y[::-1])
    assert same_bits(resumed.resume(X, Y), constrained(rule, **where).fit(X, Y, 200, **schedule))


@pytest.mark.parametrize("rule", RULES)
def test_a_stream_goes_on_after_saving_copying_and_pickling(rule, tmp_path):
    trainer = constrained(rule).partial_fit(X[:150], Y[:150])
    trainer.save(tmp_path / "c")
    for twin in (Trainer.load(tmp_path / "c"), copy.deepcopy(trainer), pickle.loads(pickle.dumps(trainer))):
        assert same_bits(twin.partial_fit(X[150:], Y[150:]), constrained(rule).partial_fit(X, Y))


def test_stream_accuracy_predicts_each_row_before_learning_it():
    trainer, fired = constrained("paper"), []
    for row in range(len(X)):
        fired.append(trainer.model(X[row : row + 1])[0].numpy() > 0)
        trainer.partial_fit(X[row : row + 1], Y[row : row + 1])
    fired, wanted = np.array(fired), Y[:, None] == np.arange(4)
    expected = ((fired & wanted).sum(0) / wanted.sum(0) + (~fired & ~wanted).sum(0) / (~wanted).sum(0)).mean() / 2
    loader = DataLoader(TensorDataset(torch.tensor(X).view(-1, 1, 5, 8), torch.tensor(Y)), batch_size=64)
    seen = []
    streamed = constrained("paper").fit_stream(
        loader, callback=lambda trainer: seen.append(trainer.steps), progress=True
    )
    assert streamed.stream_balanced_accuracy == pytest.approx(expected)
    assert seen == [64, 128, 192, 256, 300]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def wide_indices(matrix):
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def doubled_entries(x):
    half = sparse.coo_array(x / 2)
    return sparse.coo_array((np.tile(half.data, 2), (np.tile(half.row, 2), np.tile(half.col, 2))), x.shape)


FORMS = {
    np.copy: [
        torch.tensor,
        np.asfortranarray,
        read_only,
        lambda x: x.reshape(-1, 5, 8),
        lambda x: x[::-1].copy()[::-1],
    ],
    np.float32: [
        np.float64,
        np.int16,
        np.ndarray.tolist,
        lambda x: x.astype(">f4"),
        lambda x: torch.tensor(x).bfloat16(),
        lambda x: torch.tensor(x.T.copy()).float().requires_grad_().T,
    ],
    sparse.csr_array: [
        sparse.csc_matrix,
        doubled_entries,
        lambda x: wide_indices(sparse.csr_matrix(x)),
        lambda x: torch.tensor(x).to_sparse(),
        lambda x: torch.tensor(x).double().to_sparse_csr(),
    ],
}


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("plain", FORMS)
def test_every_form_of_x_gives_the_same_model(plain):
    x = X.copy()
    expected = constrained("paper").fit(plain(x), Y, 300)
    for form in FORMS[plain]:
        assert same_bits(constrained("paper").fit(form(x), Y, 300), expected)
        assert evaluate(expected.model, form(x), Y).accuracy == evaluate(expected.model, X, Y).accuracy
    assert (x == X).all()


def test_labels_may_be_one_hot_floats_or_a_column():
    for y in (np.eye(4, dtype=bool)[Y], Y.astype(float), Y[:, None], sparse.csr_array(np.eye(4)[Y])):
        assert same_bits(constrained("paper").fit(X, y, 300), constrained("paper").fit(X, Y, 300))


def test_the_scale_of_x_does_not_matter():
    weights = [
        Trainer(40, 4).fit(x, Y, 50).model.weight for x in (X > 0, (X > 0) * 255.0, (X > 0) * 1e38, (X > 0) * 1e-30)
    ]
    for weight in weights[1:]:
        torch.testing.assert_close(weight, weights[0], atol=1e-4, rtol=1e-4)
    with pytest.warns(UserWarning, match="input_scale"):
        assert Trainer(40, 4).partial_fit(X, Y).model.input_scale == 1


def test_wide_sparse_rows_are_never_made_dense():
    x = sparse.random_array((20_000, 50_000), density=2e-4, format="csr", dtype=np.float32, rng=0)
    y = np.arange(20_000) % 2
    Trainer(50_000, 2, rule="latent", device="cpu").partial_fit(x[:2], y[:2])  # compiles
    tracemalloc.start()
    model = Trainer(50_000, 2, rule="latent", device="cpu").fit(x, y, 200_000).model
    assert evaluate(model, x, y).accuracy > 0.99
    assert tracemalloc.get_traced_memory()[1] < 50e6  # dense would be 4 GB
    tracemalloc.stop()


def spoiled(value):
    x = X.astype(float)
    x[7, 3] = value
    return x


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        (spoiled(np.nan), Y, r"NaN \(row 7, column 3\)"),
        (spoiled(-np.inf), Y, "infinity"),
        (spoiled(1e39), Y, "overflows float32"),
        (sparse.csr_array(spoiled(np.nan)), Y, "NaN"),
        (X * 1e36, Y, "scores would overflow"),
        (X[:, 1:], Y, "40 inputs"),
        (X[0], Y[:1], "single example"),
        (X * 1j, Y, "real numbers"),
        (X, Y[1:], "300 rows"),
        (X, Y + 1, "label 4"),
        (X, Y - 1, "label -1"),
        (X, Y / 2, r"label \d.5"),
        (X, np.where(Y == 3, np.nan, Y), "label NaN"),
        (X, np.array(["cat"] * 300), "'cat'"),
        (X, np.eye(4)[Y] * 2, "0 or 1"),
        (X, np.eye(5)[Y], "5 columns"),
    ],
)
def test_bad_data_is_refused_and_the_state_is_kept(x, y, cause, method):
    trainer, untouched = (constrained("paper").fit(X, Y, 100) for _ in range(2))
    with pytest.raises(ValueError, match=cause):
        getattr(trainer, method)(x, y)
    assert trainer.steps == 100
    assert same_bits(trainer.fit(X, Y, 100), untouched.fit(X, Y, 100))


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Trainer(40, 5).fit(X, Y), "class 4 has no examples"),
        (lambda: Trainer(40, 4).fit(0 * X, Y), "0 everywhere"),
        (lambda: Trainer(40, 4).fit(X, Y, 1.5), "steps"),
        (lambda: Trainer(40, 4).fit(X, Y, balance="even"), "balance"),
        (lambda: Trainer(40, 4).partial_fit(X, Y, "sample"), "balance"),
        (lambda: Trainer(40, 4).fit_stream([X]), "pair"),
        (lambda: Trainer(40, 4).resume(X, Y), "no fit"),
        (lambda: Trainer(40, 4, Constraints(threshold=2)).fit(X, Y), "threshold 2 is impossible"),
        (lambda: Trainer(40, 4, Constraints(margin=7)).fit(X, Y), "margin 7 is impossible"),
        (lambda: Trainer(40, 4, Constraints(gap=41)), "gap 41 is impossible"),
        (lambda: Trainer(40, 4, Constraints(gap=[1, 2])), "2 entries"),
        (lambda: Trainer(40, 4, Constraints(sparsity=0.5)), "latent"),
        (lambda: Trainer(40, 4, Constraints(sparsity=0.99), "latent"), "leaves none"),
        (lambda: Trainer(2**24, 100), "limit"),
        (lambda: Trainer(40, 4, device="abacus"), "unknown device"),
        pytest.param(
            lambda: Trainer(40, 4, device="cuda"),
            "CUDA is not available",
            marks=pytest.mark.skipif(HAS_CUDA, reason="there is CUDA"),
        ),
    ],
)
def test_impossible_requests(action, cause):
    with pytest.raises(ValueError, match=cause):
        action()


def test_overflowing_weights_are_reported_and_undone():
    trainer = Trainer(40, 4, rule=PaperRule(beta=3e38))
    with pytest.raises(ValueError, match="weights overflowed"):
        trainer.fit(X, Y, 1000)
    assert same_bits(trainer, Trainer(40, 4))


def test_global_state_is_left_alone():
    def snapshot():
        return (
            torch.get_num_threads(),
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )

    before = snapshot()
    for backend in ("numba", "torch"):
        evaluate(constrained("latent", backend=backend, threads=3).fit(X, Y, 20).model, X, Y)
    assert snapshot() == before


def test_torch_defaults_do_not_reach_training():
    expected = constrained("latent", backend="torch").fit(X, Y, 20)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"), torch.inference_mode():
            assert same_bits(constrained("latent", backend="torch").fit(X, Y, 20), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@needs_cuda
def test_cuda_tensors_are_used_in_place_on_their_stream():
    x, y = torch.tensor(X).cuda(), torch.tensor(Y).cuda()
    expected = constrained("paper", device="auto").fit(x, y, 5000)
    assert expected._learner.prepared(expected._checked(x, y)[0]).x.data_ptr() == x.data_ptr()
    with torch.cuda.stream(torch.cuda.Stream()):
        found = constrained("paper", device="auto").fit(x + 0, y, 5000).model
    torch.cuda.synchronize()
    assert found.weight.is_cuda
    assert same_bits(found, expected)


@pytest.mark.parametrize("rule", ["paper", "latent", "logistic"])
def test_a_label_that_never_changes_is_right_on_every_row(rule):
    x = (np.random.default_rng(0).random((40, 400)) < 0.05).astype(np.uint8)
    y = np.c_[np.zeros((40, 10), int), np.ones((40, 10), int), np.arange(40) % 2]
    assert Trainer(400, 21, rule=rule).fit(x, y, 5000, "sample").model.predict(x).tolist() == y.tolist()


@pytest.mark.parametrize("label", [0, 1])
def test_a_single_output_that_never_changes(label):
    y = np.full(len(X), label)
    with pytest.raises(ValueError, match=f"class {1 - label} has no examples.*`balance=` to none"):
        Trainer(40, 1).fit(X, y, 100)
    trainer = Trainer(40, 1).fit(X, y, 10_000, "none", count="updates")
    assert trainer.converged.all() and trainer.predict(X).tolist() == y.tolist()
