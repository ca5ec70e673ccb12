"""Masks, starts and frozen weights."""

import pickle

import numpy as np
import pytest
import torch
from oracle import LatentOracle, PaperOracle
from scipy import sparse
from support import EVERYWHERE, NUMBA, RULES, TORCH, problem, same_bits

from sparse_perceptron import Constraints, Trainer, fit_path

N, OUTPUTS = 40, 4
RNG = np.random.default_rng(0)
X, _ = problem(30, N, 2)
Y = RNG.integers(0, 2, (30, OUTPUTS))
MASK = RNG.random((OUTPUTS, N)) < 0.7
FROZEN = RNG.random((OUTPUTS, N)) < 0.15
SIGNS = np.resize([1, -1, 0], N)
START = np.where(SIGNS < 0, -1, 1) * RNG.uniform(1.2, 2.5, (OUTPUTS, N)) * (RNG.random(MASK.shape) < 0.6)
START = START.astype(np.float32)


def limits(rule):
    return Constraints(gap=1.1, signs=SIGNS, margin=0.1, nonzeros=20 if rule == "latent" else None)


def wired(rule, **more):
    return Trainer(N, OUTPUTS, limits(rule), rule, input_scale=1 / 255, mask=MASK, start=START, frozen=FROZEN, **more)


def assert_wired(trainer):
    weight = trainer.model.weight.cpu().numpy()
    assert not weight[~MASK].any() and np.array_equal(weight[FROZEN], (START * MASK)[FROZEN])
    assert (abs(weight[weight != 0]) >= np.float32(1.1)).all() and (weight * SIGNS >= 0).all()
    assert (weight != 0).sum(1).max() <= (trainer.constraints.nonzeros or N)


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize(("rule", "kind"), [("paper", PaperOracle), ("latent", LatentOracle)])
def test_each_output_learns_as_a_perceptron_with_its_own_keep(rule, kind, where):
    trainer = Trainer(N, OUTPUTS, Constraints(gap=1.1), rule, input_scale=1 / 255, mask=MASK, **where).fit(X, Y, 140)
    for output, found in enumerate(trainer._learner.state.weights.weight[0].cpu()):
        oracle = kind(N, Constraints(gap=1.1, keep=MASK[output]), trainer.rule, 0, output)
        list(oracle.fit(X / 255, Y, 140))
        np.testing.assert_allclose(found, oracle.weight, atol=1e-4)


@pytest.mark.parametrize("where", EVERYWHERE)
@pytest.mark.parametrize("rule", RULES)
def test_the_wiring_holds_after_every_step_and_on_every_back_end(rule, where):
    trainer = wired(rule, **where).fit(X, Y, 40, count="updates", callback=assert_wired, callback_every=1)
    reference = wired(rule, backend="torch", device="cpu").fit(X, Y, 40, count="updates")
    torch.testing.assert_close(trainer.model.weight.cpu(), reference.model.weight, atol=1e-3, rtol=0)
    assert not np.array_equal(trainer.model.weight.cpu(), wired(rule).model.weight.cpu())


@pytest.mark.parametrize("where", [NUMBA, TORCH])
@pytest.mark.parametrize("rule", RULES)
def test_the_mean_size_counts_frozen_weights_in_batches_and_streams(rule, where):
    trainer = wired(rule, **where).fit(X, Y, 2000, batch_size=4)
    for _ in range(10):
        assert_wired(trainer.partial_fit(sparse.csr_array(X), Y))
    np.testing.assert_allclose(trainer.model.weight.abs().mean(1), 1, atol=0.12)
    assert torch.equal(trainer.predict(X[:9]), trainer.model.predict(X[:9]))


@pytest.mark.parametrize("rule", RULES)
def test_a_lesion_is_the_old_model_with_a_new_mask_and_heals(rule):
    x, constraints = X[:12] > 128, Constraints(gap=1.1, margin=0.2)
    old = Trainer(N, OUTPUTS, constraints, rule, input_scale=0.5).fit(x, Y[:12], 5000, count="updates").model
    assert same_bits(Trainer(N, OUTPUTS, constraints, rule, start=old), old)
    trainer = Trainer(N, OUTPUTS, constraints, rule, start=old, mask=MASK)
    assert np.array_equal(trainer.model.weight, old.weight.numpy() * MASK)
    assert not np.array_equal(trainer.predict(x), Y[:12])
    assert np.array_equal(trainer.fit(x, Y[:12], 20_000, count="updates").predict(x), Y[:12])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("size", [0.5, 3])
def test_whole_outputs_may_be_frozen_or_cut(rule, size):
    frozen, mask = np.zeros((OUTPUTS, N)), np.ones((OUTPUTS, N))
    frozen[0], frozen[1, 1:], mask[2] = 1, 1, 0
    trainer = Trainer(N, OUTPUTS, rule=rule, start=size * START, frozen=frozen, mask=mask).fit(X, Y, 300_000)
    weight = trainer.model.weight.numpy()
    assert np.array_equal(weight[frozen != 0], size * START[frozen != 0]) and not weight[2].any()
    assert abs(weight).max() < 50 and trainer.model.bias.isfinite().all()


@pytest.mark.parametrize("rule", RULES)
def test_the_wiring_travels_in_checkpoints(rule, tmp_path):
    trainer = wired(rule).fit(X, Y, 500)
    trainer.save(tmp_path / "run")
    copies = Trainer.load(tmp_path / "run"), pickle.loads(pickle.dumps(trainer))
    trainer.fit(X, Y, 500)
    assert all(same_bits(copy.fit(X, Y, 500), trainer) for copy in copies)


def test_a_mask_serves_fit_path_and_the_newton_rule():
    x = torch.randn(2000, 6, generator=torch.Generator().manual_seed(0))
    x[:, 3:] = x[:, :3] + 0.3 * x[:, 3:]  # the second best input of each output
    y, mask = x[:, :3], ~torch.eye(3, 6, dtype=torch.bool)
    trainer = Trainer(6, 3, Constraints(nonzeros=1), "newton", mask=mask).partial_fit(x[:1000], y[:1000])
    trainer = pickle.loads(pickle.dumps(trainer)).partial_fit(x[1000:], y[1000:])
    for model in (trainer.model, fit_path(x, y, 1, mask=mask)[1]):
        assert model.weight.nonzero().tolist() == [[0, 3], [1, 4], [2, 5]]
    for labels in (y, y.argmax(1), (y > 0).long()):
        assert not fit_path(x, labels, 6, mask=mask)[6].weight.diagonal().any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": MASK.T}, r"mask must have the shape \[outputs, inputs\], here \[4, 40\]"),
        ({"mask": MASK / 2}, "booleans"),
        ({"mask": 0 * MASK}, "off everywhere"),
        ({"frozen": FROZEN}, "needs start"),
        ({"start": START * np.nan}, "NaN"),
        ({"start": -START, "frozen": FROZEN, "constraints": Constraints(signs=SIGNS)}, "sign that is not allowed"),
        ({"start": START, "frozen": FROZEN, "constraints": Constraints(gap=3)}, "inside the gap"),
        ({"start": START, "frozen": MASK, "constraints": Constraints(nonzeros=2), "rule": "latent"}, "budget of 2"),
        ({"mask": MASK, "rule": "logistic"}, "takes no mask"),
        ({"start": START, "rule": "newton"}, "takes no start"),
    ],
)
def test_bad_wiring_is_explained(options, cause):
    with pytest.raises(ValueError, match=cause):
        Trainer(N, OUTPUTS, **options)
