"""Rows one at a time: the short way gives the bits of the long way, and a failed call leaves no trace."""

import multiprocessing
import pickle
import signal
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import load_digits, load_iris, load_wine
from support import EVERYWHERE, NUMBA, RULES, TORCH, problem, same_state

from sparse_perceptron import Constraints, PaperRule, Trainer, evaluate, sweep
from sparse_perceptron.common.threads import run_all
from sparse_perceptron.online import fitting
from sparse_perceptron.online.perceptron.learner import PerceptronLearner
from sparse_perceptron.online.perceptron.numba import NumbaBackend

X, Y = problem(300, 43, 4)
WIDE = sparse.random_array((300, 2**15), density=1e-3, format="csr", rng=0)


def constrained(rule, inputs=43, outputs=4, **options):
    constraints = Constraints(gap=1.5, inhibitory=0.4, sparsity=0.6 if rule == "latent" else None)
    return Trainer(inputs, outputs, constraints, rule, **{"device": "cpu", "input_scale": 1 / 255, **options})


def one_by_one(trainer, x, y):
    for row in range(len(y)):
        trainer.partial_fit(x[row : row + 1], y[row : row + 1])
    return trainer


FORMS = {
    "bytes": (X, Y),
    "doubles in columns": (np.asfortranarray(X - 99.5), Y.astype(np.int32)),
    "negative zeros": (X * np.float32(-1), Y.astype(float)),
    "booleans": (X > 99, Y.tolist()),
    "tensors": (torch.tensor(X).float(), torch.tensor(Y)),
    "lists": (X.tolist(), Y),
    "sparse": (sparse.csr_array(X / 2), Y),
    "multi-label": (X, X[:, :4] > 99),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rule", RULES)
def test_the_short_way_gives_the_bits_of_the_long_way(rule, form, monkeypatch):
    expected, long_calls, learn = constrained(rule).partial_fit(*FORMS[form]), [], PerceptronLearner.learn
    monkeypatch.setattr(PerceptronLearner, "learn", lambda *arguments: long_calls.append(learn(*arguments)))
    assert same_state(one_by_one(constrained(rule), *FORMS[form]), expected)
    assert len(long_calls) < 5


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        (np.full((1, 43), np.nan), [0], "NaN"),
        (np.full((1, 43), 1e39), [0], "overflows float32"),
        (np.full((1, 43), 1e36), [0], "scores would overflow"),
        (sparse.csr_array(([np.inf], [3], [0, 1]), (1, 43)), [0], "infinity"),
        (sparse.csr_array(([1.0], [43], [0, 1]), (1, 43)), [0], "malformed"),
        (X[:2], [0, 4], "label 4"),
        (X[:1], [-1], "label -1"),
        (X[:1], [0.5], "label 0.5"),
        (X[:2], [0], "2 rows"),
        (X[:1, 1:], [0], "43 inputs"),
    ],
)
def test_a_bad_row_is_explained_and_changes_nothing(x, y, cause):
    trainer, untouched = (one_by_one(constrained("latent"), X[:9], Y[:9]) for _ in range(2))
    with pytest.raises(ValueError, match=cause):
        trainer.partial_fit(x, y)
    assert same_state(trainer, untouched)
    if "label" not in cause and cause not in ("2 rows", "scores would overflow"):
        with pytest.raises(ValueError, match=cause):
            trainer.predict(x)


def test_unsorted_and_repeated_entries_of_a_row_are_summed():
    trainers = [constrained("latent").partial_fit(X[:1], Y[:1]) for _ in range(2)]
    trainers[0].partial_fit(sparse.csr_array(([1.0, 2, 3], [7, 2, 7], [0, 3]), (1, 43)), [1])
    trainers[1].partial_fit(sparse.csr_array(([2.0, 4], [2, 7], [0, 2]), (1, 43)), [1])
    assert same_state(*trainers)


@pytest.mark.parametrize("rows", [1, 5, 150])
@pytest.mark.parametrize("x", [X, WIDE], ids=["dense", "wide"])
@pytest.mark.parametrize("rule", RULES)
def test_an_interrupt_after_the_kernel_undoes_the_call(rule, x, rows, monkeypatch):
    """The latent rule tidies at row 128, so some of these calls change all weights and some only a few."""
    trainer, untouched = (constrained(rule, x.shape[1], threads=2).partial_fit(x[:125], Y[:125]) for _ in range(2))
    advance = NumbaBackend.advance

    def interrupted(backend, stop, ticks):
        advance(backend, stop, stop)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(NumbaBackend, "advance", interrupted)
        trainer.partial_fit(x[125 : 125 + rows], Y[125 : 125 + rows])
    assert same_state(trainer, untouched)
    assert same_state(trainer.partial_fit(x[125:], Y[125:]), untouched.partial_fit(x[125:], Y[125:]))


@pytest.mark.parametrize("where", [NUMBA, TORCH])
def test_an_interrupt_at_any_line_leaves_all_of_a_call_or_none(where):
    def begun():
        return constrained("latent", **where).partial_fit(X[:2], Y[:2])

    def interrupted_at(line):
        def trace(frame, event, argument):
            nonlocal line
            line -= event == "line" and "online" in Path(frame.f_code.co_filename).parts
            if line == 0:
                raise KeyboardInterrupt
            return trace

        sys.settrace(trace)
        try:
            trainer.partial_fit(X[2:4], Y[2:4])
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(None)

    before, after, trainer, line = begun(), begun().partial_fit(X[2:4], Y[2:4]), begun(), 1
    while interrupted_at(line) and not same_state(trainer, after):
        assert same_state(trainer, before), line
        line += 1
    assert line > 20
    assert same_state(trainer, after)


@pytest.mark.parametrize("x", [X, WIDE * 255], ids=["dense", "wide"])
def test_an_overflow_in_one_row_is_reported_and_undone(x):
    trainer = Trainer(x.shape[1], 4, rule=PaperRule(beta=3e38), input_scale=1, device="cpu")
    with pytest.raises(ValueError, match="weights overflowed"):
        for row in range(50):
            before = pickle.loads(pickle.dumps(trainer))
            trainer.partial_fit(x[row : row + 1], Y[row : row + 1])
    assert same_state(trainer, before)


@pytest.mark.filterwarnings("ignore:x has a value")
@given(st.data(), st.sampled_from(RULES), st.integers(2, 90), st.integers(1, 4), st.integers(0, 2**32))
def test_predict_says_what_the_model_says(data, rule, n, outputs, seed):
    constraints = Constraints(
        gap=data.draw(st.none() | st.floats(0, 2)),
        threshold=data.draw(st.none() | st.just(0.01)),
        inhibitory=data.draw(st.none() | st.just(0.5)),
        sparsity=data.draw(st.none() | st.just(0.5)) if rule == "latent" else None,
    )
    x, y = problem(260, n, max(2, outputs), seed)
    x = data.draw(st.sampled_from([np.asarray, sparse.csr_array]))(x / 255)
    trainer = Trainer(n, outputs, constraints, rule, seed, "cpu")
    for top, bottom in ((0, 1), (1, 2), (2, 130), (130, 131), (131, 260)):
        scores = trainer.partial_fit(x[top:bottom], y[top:bottom]).model(x).numpy()
        np.testing.assert_allclose(trainer._fast_scores(x), scores, atol=1e-4 * abs(scores).max())
        assert (trainer.predict(x) == trainer.model.predict(x)).float().mean() > 0.99


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize("y", [Y, X[:, :4] > 99], ids=["classes", "multi-label"])
def test_predict_follows_training_on_every_back_end(where, y):
    trainer = constrained("paper", **where)
    for top in (0, 3):
        assert torch.equal(trainer.partial_fit(X[top : top + 3], y[top : top + 3]).predict(X), trainer.model.predict(X))
    loaded = pickle.loads(pickle.dumps(trainer.fit(X, y, 3)))
    for x in (X, sparse.coo_array(X), torch.tensor(X).half().view(-1, 1, 43)):
        assert torch.equal(loaded.predict(x), trainer.model.predict(X))


def test_a_wide_row_copies_no_weights():
    trainer = one_by_one(constrained("latent", 2**15), WIDE[:70], Y[:70])
    trainer.predict(WIDE[:1])
    tracemalloc.start()
    one_by_one(trainer, WIDE[70:75], Y[70:75]).predict(WIDE[:1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**15  # one output's weights take four times as much


def test_chunks_grow_whatever_the_checks_between_them_cost(monkeypatch):
    clock, is_finite, stops = [0.0], NumbaBackend.is_finite, []

    def now():
        clock[0] += 1e-3
        return clock[0]

    def slow_check(backend):
        clock[0] += 10
        return is_finite(backend)

    monkeypatch.setattr(fitting.time, "perf_counter", now)
    monkeypatch.setattr(NumbaBackend, "is_finite", slow_check)
    constrained("latent", 2**15).fit(WIDE, Y, 30_000, callback=lambda trainer: stops.append(trainer.steps))
    assert 1 < len(stops) < 5


@pytest.mark.filterwarnings("ignore:the columns of x lie far")
@pytest.mark.parametrize("rows", [1, 300])
def test_threads_that_share_a_trainer_lose_no_rows(rows):
    shared, alone = constrained("latent"), constrained("latent")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: shared.partial_fit(X[:rows], Y[:rows]).predict(X[:1]), range(200)))
    assert same_state(shared, alone.fit_stream([(X[:rows], Y[:rows])] * 200))


def test_threads_finish_their_chunk_before_an_interrupt_is_raised(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(partial(signal.signal, signal.SIGINT, before))
    finished = []

    def task(number):
        if number == 1:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.01)
        finished.append(number)

    with pytest.raises(KeyboardInterrupt):
        run_all([partial(task, number) for number in range(8)], threads=2)
    assert sorted(finished) == list(range(8))


def test_a_callback_may_read_the_trainer_but_not_train_it():
    def callback(trainer):
        assert torch.equal(trainer.predict(X), trainer.model.predict(X))
        trainer.partial_fit(X[:1], Y[:1])

    with pytest.raises(ValueError, match="under way"):
        constrained("paper").fit(X, Y, 100, callback=callback)


def fitted_accuracy(seed):
    x = np.random.default_rng(0).standard_normal((2000, 200))
    model = Trainer(200, 1, None, "latent", seed, "cpu").fit(x, x[:, 0] > 0, 5000).model
    return evaluate(model, x, x[:, 0] > 0).accuracy


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_forked_child_can_fit_after_its_parent():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = fitted_accuracy(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.map_async(fitted_accuracy, [0]).get(60) == [expected]
        assert torch.ones(1000, 1000).exp().sum() > 0  # the parent's own pool starts again
    finally:
        torch.set_num_threads(before)


def test_a_class_that_starts_late_does_not_take_over():
    x, y = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    rows = np.concatenate([rng.choice(np.flatnonzero(y < 9), 20_000), rng.choice(len(y), 10_000)])
    trainer = Trainer(64, 10, rule="latent", input_scale=1 / 16).partial_fit(x[rows], y[rows])
    assert evaluate(trainer.model, x, y).accuracy > 0.94


def test_a_class_with_one_row_in_a_hundred_is_still_balanced():
    rng = np.random.default_rng(0)
    y = rng.random(60_000) < 0.01
    x = rng.standard_normal((60_000, 20)) + 0.55 * y[:, None]  # the best possible figure is 0.89
    model = Trainer(20, 1, rule="latent").partial_fit(x[:30_000], y[:30_000]).model
    assert evaluate(model, x[30_000:], y[30_000:]).balanced_accuracy > 0.84


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize("rule", RULES)
def test_the_gain_of_a_stream_is_bounded(rule, where):
    """After 45 negatives the first positive would have a gain of 23, and after 39 it has 20."""
    moves = []
    for negatives in (39, 45):
        trainer = Trainer(2, 1, Constraints(margin=9), PaperRule(beta_w=0) if rule == "paper" else rule, **where)
        before = trainer.partial_fit(np.zeros((negatives, 2)), np.zeros(negatives))._learner.state.weights
        after = trainer.partial_fit(np.ones((1, 2)), [1])._learner.state.weights
        moves.append(float((after.weight - before.weight if rule == "paper" else after.bias - before.bias).sum()))
    assert moves[1] == pytest.approx(moves[0], rel=0.01)


NORMAL = np.random.default_rng(0).standard_normal((150, 20))
AWKWARD = {
    "subtract each column's mean": NORMAL + 30,
    "999999.*clip or remove": np.where(NORMAL[100, 3] == NORMAL, 999_999, NORMAL),
    "standardise the columns": NORMAL * np.where(np.arange(20) == 5, 1000, 1),
}


@pytest.mark.parametrize("how", ["fit", "stream", "rows", "sparse rows", "sweep"])
@pytest.mark.parametrize("remedy", AWKWARD)
def test_awkward_inputs_get_one_warning_with_the_remedy(remedy, how):
    x, y, trainer = AWKWARD[remedy], NORMAL[:, 0] > 0, Trainer(20, 1, rule="latent", input_scale=1)
    with pytest.warns(UserWarning, match=remedy) as caught:
        if how == "sweep":
            sweep((x, y), (x, y), rule=RULES, seeds=2, steps=10)
        for _ in range(2):
            if how == "fit":
                trainer.fit(x, y, 10)
            elif how == "stream":
                trainer.partial_fit(x, y)
            elif how != "sweep":
                one_by_one(trainer, sparse.csr_array(x) if how == "sparse rows" else x, y)
    assert [warning.filename for warning in caught] == [__file__]


def test_ordinary_inputs_get_no_warning_and_raw_tables_do(mnist):
    patterns = np.random.default_rng(0).random((150, 50)) < 0.95
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for x in (mnist[0].x, load_digits().data, NORMAL, patterns, WIDE, X, NORMAL[:3] + 5):
            Trainer(x.shape[1], 1).fit(x, np.arange(x.shape[0]) % 2, 1)
    for load in (load_iris, load_wine):
        with pytest.warns(UserWarning, match="StandardScaler"):
            Trainer(load().data.shape[1], 3).fit(*load(return_X_y=True), 1)


@pytest.mark.parametrize(("runs", "is_sorted"), [([100] * 2, True), ([50] * 4, True), ([30] * 4 + [40] * 2, False)])
def test_a_stream_is_sorted_below_a_twentieth_of_the_changes_of_a_shuffled_one(runs, is_sorted):
    """Shuffled, these 200 rows would change class 100 times."""
    y = np.repeat(np.arange(len(runs)) % 2, runs)
    for rule, size in (("latent", 200), ("logistic", 100), ("logistic", 1)):
        trainer = Trainer(1, 1, rule=rule, device="cpu")
        with warnings.catch_warnings(record=True, action="always") as caught:
            trainer.fit_stream((np.ones((size, 1)), y[top : top + size]) for top in range(0, 200, size))
        assert sum("sorted by class" in str(warning.message) for warning in caught) == is_sorted


@pytest.mark.parametrize("rows", [3, 40, 300])
def test_the_fast_scores_under_a_gap_are_those_of_the_model(rows):
    """The kernel projects the hidden weights on its own, where the model is made by tensor ops."""
    x, y = problem(rows, 20, 3)
    x = np.float32(x / 255)
    trainer = Trainer(20, 3, Constraints(gap=2.3), "latent", device="cpu").partial_fit(x, y)
    np.testing.assert_allclose(trainer._fast_scores(x[:3]), trainer.model(x[:3]), rtol=1e-4, atol=1e-4)
