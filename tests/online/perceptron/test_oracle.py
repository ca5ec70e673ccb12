"""Every back end against the plain oracle, compared after each step."""

import re

import numpy as np
import pytest
from oracle import GAP, LatentOracle, PaperOracle, draw, key, uniforms
from scipy import sparse
from support import EVERYWHERE, NUMBA, ROOT, RULES, TORCH, problem

from sparse_perceptron import Constraints, PaperRule, Trainer
from sparse_perceptron.online.perceptron import latent

REAL_PERIOD = latent.PERIOD


@pytest.fixture(autouse=True)
def short_period(monkeypatch):
    """So that a few steps reach all of the latent rule."""
    monkeypatch.setattr(latent, "PERIOD", 2)
    monkeypatch.setattr(LatentOracle, "PERIOD", 2)


def constraint_cases(n):
    per_input = {"gap": np.linspace(0.25, 2, n), "signs": np.arange(n) % 3 - 1, "keep": np.arange(n) % 4 != 2}
    return {
        "none": {},
        "threshold": {"threshold": 0.05},
        "margin": {"margin": 0.5},
        "sign": {"inhibitory": 0.3},
        "quenched": {"keep": 0.6},
        "gap": {"gap": 1.5},
        "all": {"threshold": 0.05, "margin": 0.3, "inhibitory": 0.3, "keep": 0.8, "gap": 1.25},
        "per-input": {"margin": 0.4, **per_input},
        "l0": {"sparsity": 0.6 * (n > 1)},
        "l0-all": {"sparsity": 0.6 * (n > 1), **per_input},
    }


def pair(n, outputs, constraints, rule, where):
    trainer = Trainer(n, outputs, constraints, rule, seed=7, input_scale=1 / 255, **where)
    kind = PaperOracle if trainer.rule.name == "paper" else LatentOracle
    return trainer, [kind(n, constraints, trainer.rule, 7, output) for output in range(outputs)]


def assert_agree(trainer, oracles):
    weights = trainer._learner.state.weights
    for name in {"weight", "bias", "margin", "hidden", "unit"} & set(weights._fields):
        expected = np.array([getattr(oracle, name) for oracle in oracles])
        found = getattr(weights, name)[0].cpu().numpy()
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=2e-5 * abs(expected).max(), err_msg=name)
    assert trainer.updates.tolist() == [oracle.updates for oracle in oracles]
    assert trainer._learner.state.counters.examples[0].tolist() == [oracle.examples for oracle in oracles]
    assert trainer.converged.tolist() == [oracle.converged for oracle in oracles]


def assert_fits_agree(trainer, oracles, x, y, steps, x_given=None, **schedule):
    runs = [oracle.fit(x / 255, y, steps, **schedule) for oracle in oracles]

    def compare(trainer):
        for run in runs:
            next(run, None)
        if trainer.converged.all():  # the last callback stands for all remaining steps
            for run in runs:
                list(run)
        assert_agree(trainer, oracles)

    trainer.fit(x if x_given is None else x_given, y, steps, **schedule, callback=compare, callback_every=1)
    assert trainer.updates.sum() > 0


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize("n", [1, 3, 784, 785])
@pytest.mark.parametrize(
    ("rule", "case"),
    [(rule, case) for rule in RULES for case in constraint_cases(1) if rule == "latent" or "l0" not in case],
)
def test_each_constraint_on_a_stream(rule, case, n, where):
    x, y = problem(20, n, 2, seed=n)
    trainer, oracles = pair(n, 2, Constraints(**constraint_cases(n)[case]), rule, where)
    assert_agree(trainer, oracles)
    for row, label in zip(x, y, strict=True):
        trainer.partial_fit(row[None], np.array([[label == 0, label == 1]])[:, : len(oracles)])
        for oracle in oracles:
            oracle.stream(row / 255, 1 if label == oracle.output else -1, "rate")
        assert_agree(trainer, oracles)
    assert trainer.updates.sum() > 0


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize("count", ["examples", "updates"])
@pytest.mark.parametrize("balance", ["sample", "rate", "none"])
@pytest.mark.parametrize("rule", RULES)
def test_each_schedule(rule, balance, count, where):
    constraints = Constraints(**constraint_cases(21)["l0-all" if rule == "latent" else "all"])
    x, y = problem(60, 21, 3)
    assert_fits_agree(*pair(21, 3, constraints, rule, where), x, y, 40, balance=balance, count=count)


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize("rule", [PaperRule(beta=0.15, beta_w=0.8), "latent"], ids=RULES)
def test_the_way_to_convergence(rule, where):
    x, y = (255 * np.eye(3, 400 if rule == "latent" else 21)).astype(np.uint8), np.array([0, 1, 1])
    trainer, oracles = pair(x.shape[1], 2, Constraints(), rule, where)
    trainer.fit(x, y, 200, count="updates")
    for oracle in oracles:
        list(oracle.fit(x / 255, y, 200, count="updates"))
    assert_agree(trainer, oracles)
    assert trainer.converged.all()
    assert rule == "latent" or any(oracle.failed_walks for oracle in oracles)


@pytest.mark.parametrize("where", EVERYWHERE)
def test_the_printed_rule_and_a_target_matrix(where):
    x, y = problem(30, 21, 2)[0], np.random.default_rng(1).integers(0, 2, (30, 2))
    rule = PaperRule(beta=0.3, beta_w=0.2, p_gap=0.5, pin_edges=False)
    assert_fits_agree(*pair(21, 2, Constraints(gap=1.5, margin=1), rule, where), x, y, 10)


@pytest.mark.parametrize("case", ["gap", "per-input"])
def test_rows_so_wide_that_the_cpu_kernel_tidies_them_in_blocks(case):
    x, y = problem(20, 2100, 2)
    constraints = Constraints(**constraint_cases(2100)[case])
    assert_fits_agree(*pair(2100, 2, constraints, "paper", {"backend": "numba", "device": "cpu"}), x, y, 10)


@pytest.mark.parametrize("where", [NUMBA, TORCH])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("count", ["examples", "updates"])
@pytest.mark.parametrize("balance", ["sample", "rate"])
@pytest.mark.parametrize("rule", RULES)
def test_mini_batches(rule, balance, count, form, where):
    x, y = problem(60, 21, 3)
    trainer, oracles = pair(21, 3, Constraints(gap=1.5, inhibitory=0.4), rule, where)
    assert_fits_agree(trainer, oracles, x, y, 43, form(x), balance=balance, count=count, batch_size=4)
    assert (trainer.backend, trainer.steps) == (where["backend"], 43)


@pytest.mark.parametrize("where", [NUMBA, TORCH])
@pytest.mark.parametrize("form", [np.float32, sparse.csr_array])
@pytest.mark.parametrize("rule", RULES)
def test_floats_and_sparse_rows(rule, form, where):
    x, y = problem(40, 37, 7)
    x[3] = 0
    constraints = Constraints(**constraint_cases(37)["per-input"])
    assert_fits_agree(*pair(37, 7, constraints, rule, where), x, y, 40, x_given=form(x), balance="rate")


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize(("balance", "count"), [("sample", "examples"), ("rate", "examples"), ("sample", "updates")])
@pytest.mark.parametrize("rule", RULES)
def test_the_real_period_in_long_chunks(monkeypatch, rule, balance, count, where):
    for holder in (latent, LatentOracle):
        monkeypatch.setattr(holder, "PERIOD", REAL_PERIOD)
    x, y = problem(30, 21, 3)
    trainer, oracles = pair(21, 3, Constraints(sparsity=0.5 if rule == "latent" else None, gap=1), rule, where)
    steps = 400 if count == "examples" else 60
    trainer.fit(x, y, steps, balance, count=count)
    for oracle in oracles:
        list(oracle.fit(x / 255, y, steps, balance, count))
    assert_agree(trainer, oracles)


@pytest.mark.parametrize("where", [NUMBA, TORCH])
def test_mini_batches_converge(where):
    x, y = (255 * np.eye(7, 5) + np.eye(7, 5, -2) * 99).astype(np.uint8), np.arange(7) % 2
    trainer, oracles = pair(5, 2, Constraints(), PaperRule(beta=0.5, beta_w=0.8), where)
    trainer.fit(x, y, 300, count="updates", batch_size=3)
    for oracle in oracles:
        list(oracle.fit(x / 255, y, 300, count="updates", batch_size=3))
    assert_agree(trainer, oracles)
    assert trainer.converged.any()


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize("count", ["examples", "updates"])
@pytest.mark.parametrize("rule", RULES)
def test_labels_that_are_never_or_always_on(rule, count, where):
    constraints = Constraints(**constraint_cases(21)["l0-all" if rule == "latent" else "all"])
    x, y = problem(60, 21, 2)
    assert_fits_agree(*pair(21, 3, constraints, rule, where), x, np.c_[0 * y, y, 0 * y + 1], 40, count=count)


def test_the_loop_in_the_manual_is_the_product():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "rules.md").read_text(), re.DOTALL)[1], names)
    (x, y), signs = problem(200, 50, 2), np.arange(50) % 3 - 1
    trainer = Trainer(50, 1, Constraints(gap=1.5, threshold=0.02, margin=0.3, signs=signs), seed=7, device="cpu")
    start = trainer.model.weight[0].double().numpy()
    chances = [uniforms(draw(key(7, GAP), step), 50) for step in range(200)]
    expected = names["a47"](start, x / 255, 2 * y - 1, chances, 1.5, h=0.02 * 50, kappa=0.3 * 50**0.5, g=signs)
    trainer.partial_fit(x / 255, y, "none")
    np.testing.assert_allclose(trainer.model.weight[0], expected, atol=1e-4)
    assert trainer.updates > 50
