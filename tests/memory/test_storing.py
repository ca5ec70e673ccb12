"""`store` against exact solvers, and on inputs of every kind."""

import numpy as np
import pytest
import torch
from pretend_gpu import pretend_gpu
from scipy import sparse
from scipy.optimize import linprog, minimize

from sparse_perceptron import Constraints, Trainer
from sparse_perceptron.memory import splitting, store, storing
from sparse_perceptron.theory import critical_capacity, max_margin

N = 40
SIGNS = np.where(np.arange(N) % 3, 1, -1)
DALE = Constraints(signs=SIGNS, threshold=0.05, margin=0.2)
INPUTS = {
    "bits": lambda rng, m: rng.random((m, N)) < 0.5,
    "signs": lambda rng, m: rng.choice([-1, 1], (m, N)),
    "rates": lambda rng, m: rng.random((m, N)) < rng.uniform(0.05, 0.6, N),
    "correlated": lambda rng, m: (rng.random(N) < 0.5) ^ (rng.random((m, N)) < 0.15),
    "unscaled": lambda rng, m: rng.normal(size=(m, N)) * 10 ** rng.uniform(-2, 2, N),
    "offset": lambda rng, m: 100 + rng.normal(size=(m, N)),
}


def patterns(m, kind="bits", outputs=4, seed=0):
    rng = np.random.default_rng(seed)
    return INPUTS[kind](rng, m).astype(float), rng.integers(0, 2, (m, outputs))


def fields(x, y, constraints):
    """Margins are `a @ weights - b`."""
    t = 2 * y - 1
    return t[:, None] * x / N**0.5, t * (constraints.threshold or 0) * N**0.5


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("constraints", [Constraints(), DALE], ids=["free", "Dale"])
def test_the_widest_margin_is_that_of_the_linear_program(constraints, kind):
    x, y = patterns(14, kind)
    memory = store(x, y, constraints, goal="widest")
    exact = [max_margin(x, column, constraints, 5) for column in y.T]
    pairs = [(found, each.margin) for found, each in zip(memory.margins, exact, strict=True) if each.margin > 0]
    np.testing.assert_allclose(*zip(*pairs, strict=True), rtol=0.005)
    assert memory.stored.tolist() == [bool(each.stored) for each in exact]


def test_the_robust_weights_are_those_of_the_quadratic_program():
    x, y = patterns(14)
    memory = store(x, y, DALE)
    for found, column in zip(memory.model.weight.numpy(), y.T, strict=True):
        a, b = fields(x * SIGNS, column, DALE)
        sides = [
            {"type": "ineq", "fun": lambda s, a=a, b=b: a @ s - b - 0.2},
            {"type": "eq", "fun": lambda s: s.mean() - 1},
        ]
        exact = minimize(lambda s: s @ s / N, np.ones(N), bounds=[(0, None)] * N, constraints=sides, tol=1e-10)
        assert exact.success
        np.testing.assert_allclose(found, exact.x * SIGNS, atol=0.02)


def test_free_signs_without_a_margin_give_the_support_vector_machine():
    x, y = patterns(30, outputs=1)
    a, _ = fields(x, y[:, 0], Constraints())
    exact = minimize(
        lambda w: w @ w / N, np.zeros(N), constraints={"type": "ineq", "fun": lambda w: a @ w - 0.1}, tol=1e-12
    ).x
    np.testing.assert_allclose(store(x, y).model.weight[0], exact / abs(exact).mean(), atol=0.03)


def test_an_overloaded_output_gets_the_least_shortfall_and_harms_no_other():
    x, y = patterns(90)
    y[:, 1], y[:, 2] = 0, x[:, 1]
    memory = store(x, y, DALE)
    assert memory.stored.tolist() == [False, True, True, False]
    np.testing.assert_allclose(memory.model.weight[1:3], store(x, y[:, 1:3], DALE).model.weight, atol=0.02)
    a, b = fields(x, y[:, 0], DALE)
    sums = np.r_[np.ones(N), np.zeros(90)]
    least = linprog(1 - sums, -np.c_[a * SIGNS, np.eye(90)], -b - 0.2, [sums], [N]).fun
    assert np.maximum(0.2 + b - a @ memory.model.weight[0].numpy(), 0).sum() == pytest.approx(least, rel=0.01)


@pytest.mark.parametrize(("m", "threshold"), [(120, 0), (14, 0.05)], ids=["overloaded", "threshold"])
def test_free_signs_that_leave_room_get_the_best_sizes_for_those_signs(m, threshold):
    (x, y), constraints = patterns(m), Constraints(threshold=threshold, margin=0.1)
    for found, column in zip(store(x, y, constraints).model.weight.double().numpy(), y.T, strict=True):
        a, b = fields(x, column, constraints)
        sums = np.r_[np.ones(N), np.zeros(m)]
        least = linprog(1 - sums, -np.c_[a * np.sign(found), np.eye(m)], -b - 0.1, [sums], [N]).fun
        assert np.maximum(0.1 + b - a @ found, 0).sum() <= 1.02 * least + 1e-6


def test_it_stops_once_the_margin_is_proved(monkeypatch):
    x, y = patterns(14)
    expected = store(x, y, DALE, goal="widest").margins
    monkeypatch.setattr(splitting, "MOST_STEPS", splitting.MOST_STEPS // 3)
    assert torch.equal(store(x, y, DALE, goal="widest").margins, expected)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-1, 1)])
def test_the_mean_of_noisy_cues_is_that_of_drawn_ones(low, high):
    rng, spikes = np.random.default_rng(0), np.arange(N) < 10
    drawn = np.tile(spikes, (4000, 1))
    for cue in drawn:
        cue[rng.choice(10, 3, replace=False)], cue[10 + rng.choice(30, 3, replace=False)] = False, True
    found = storing._noisy_means(torch.tensor(np.where(spikes, high, low)[None]).double(), 0.3)
    np.testing.assert_allclose(found[0], np.where(drawn, high, low).mean(0), atol=0.05)


@pytest.mark.parametrize("seed", range(18))
def test_every_constraint_holds_exactly_and_the_verdict_is_true(seed):
    rng = np.random.default_rng(seed)
    x, y = patterns(rng.choice([1, 10, 25]), list(INPUTS)[seed % 6], seed=seed)
    gap, budget = (0, 0.3, rng.uniform(0, 2.5, N))[seed % 3], rng.choice([8, N])
    signs, threshold, margin = (
        SIGNS * rng.integers(0, 2, rng.choice([1, N])),
        rng.choice([0, 0.03]),
        rng.choice([0, 0.1]),
    )
    constraints = Constraints(gap=gap, nonzeros=budget, signs=signs, threshold=threshold, margin=margin)
    mask, frozen = rng.random((4, N)) < 0.8, np.tile(np.arange(N) < 2 * (seed % 2), (4, 1))
    start = 3.0 * SIGNS * frozen
    memory = store(
        x, y, constraints, goal=rng.choice(["robust", "widest"]).item(), mask=mask, start=start, frozen=frozen
    )
    weight = memory.model.weight.double().numpy()
    assert not weight[~mask].any() and np.array_equal(weight[frozen], (start * mask)[frozen])
    assert (weight * signs >= 0).all() and ((weight == 0) | (abs(weight) >= gap)).all()
    assert np.count_nonzero(weight, axis=1).max() <= budget
    np.testing.assert_allclose(abs(weight).mean(1), 1, atol=1e-5)
    margins = ((2 * y - 1) * (x @ weight.T - threshold * N)).min(0) / N**0.5
    np.testing.assert_allclose(memory.margins, margins, atol=1e-9)
    stored = memory.stored.numpy()
    assert (margins[stored] > margin).all() and np.array_equal(memory.model.predict(x)[:, stored], y[:, stored])


@pytest.mark.parametrize(
    ("constraints", "load"),
    [(Constraints(gap=2.5), 0.74), (Constraints(sparsity=0.8), 0.78), (Constraints(gap=2.5, inhibitory=0.3), 0.7)],
)
def test_a_gap_or_a_budget_comes_near_the_theory(constraints, load):
    rng, m = np.random.default_rng(0), round(load * critical_capacity(constraints).capacity * 200)
    assert store(rng.integers(0, 2, (m, 200)), rng.integers(0, 2, (m, 12)), constraints).stored.sum() >= 6


@pytest.mark.parametrize("rule", ["paper", "latent"])
def test_a_memory_goes_on_in_a_trainer_and_back(rule):
    (x, y), constraints = patterns(12), Constraints(gap=1.5, margin=0.1, threshold=0.02)
    memory = store(sparse.csr_array(x), 2 * y - 1, constraints)
    trainer = Trainer(N, 4, constraints, rule, start=memory.model).fit(x, y, 1000, count="updates")
    assert memory.stored.all() and not trainer.updates.any() and torch.equal(trainer.model.weight, memory.model.weight)
    assert store(x, y, constraints, start=trainer.model).stored.all()


def test_the_clean_patterns_come_first():
    x, y = patterns(22, outputs=12)
    assert torch.equal(store(x, y, DALE, noise=0.4).stored, store(x, y, DALE).stored)
    assert torch.equal(store(x, y, DALE, noise=0.4, goal="widest").stored, store(x, y, DALE).stored)


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_it_works_where_x_lies_whatever_the_callers_modes(device, capsys):
    x, y = (torch.tensor(part).float() for part in patterns(40))
    expected = store(x, y, Constraints(gap=2))
    with pretend_gpu(), torch.inference_mode(), torch.autocast("cpu"):
        memory = store(x.to(device), y.to(device), Constraints(gap=2), progress=True)
        assert {memory.stored.device.type, memory.margins.device.type, memory.model.weight.device.type} == {device}
        assert torch.equal(memory.model.weight.cpu(), expected.model.weight)
    assert "outputs" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"y": np.full((5, 2), 2)}, "0/1 or -1/"),
        ({"y": np.ones((4, 2))}, "5 patterns"),
        ({"x": np.full((5, N), np.nan)}, "NaN"),
        ({"x": np.zeros((5, N))}, "0 everywhere"),
        ({"goal": "wide"}, "goal"),
        ({"noise": 1}, "noise"),
        ({"constraints": Constraints(gap=N + 1)}, "impossible"),
        ({"constraints": Constraints(nonzeros=3, shared_support=True)}, "shared_support"),
    ],
)
def test_bad_input_is_explained(options, cause):
    with pytest.raises(ValueError, match=cause):
        store(**dict(zip("xy", patterns(5), strict=True)) | options)
