"""What the Newton rule learns, against plain float64 mathematics and on awkward data."""

import numpy as np
import pytest
import torch
from scipy import sparse, special
from sklearn.linear_model import Ridge
from streams import KINDS, OUTPUTS, has_planted_support, learned, new, problem, score
from support import same_bits

from sparse_perceptron import Constraints, NewtonRule, Trainer, evaluate, fit_path, sweep


def forward_selection(hessian, pull, budget, favour):
    def solution(chosen):
        weights = np.zeros(len(pull))
        weights[chosen] = np.linalg.solve(hessian[np.ix_(chosen, chosen)], pull[chosen])
        return weights

    chosen = []
    for _ in range(budget):
        gains = {
            j: favour[j] * pull @ (solution([*chosen, j]) - solution(chosen))
            for j in range(len(pull))
            if j not in chosen
        }
        chosen.append(max(gains, key=gains.get))
    return solution(chosen)


def oracle(x, y, budget, l2):
    """The sigmoid loss of one output. It keeps every row, with its curvature and its faded weight."""
    share = (y[:512:8].sum() + 1) / 66
    weight, bias, slope = np.zeros(x.shape[1]), special.logit(share), np.zeros(x.shape[1])
    curvatures, total = np.zeros(0), 0
    for age, first in enumerate(range(0, len(x), 512), 1):
        rows, seen, kept = x[first : first + 512], x[: first + 512], age / (age + 1)
        expected = special.expit(rows @ weight + bias)
        residuals = y[first : first + 512] - expected
        curvatures = np.r_[kept * curvatures, np.maximum(expected * (1 - expected), 0.3 * abs(residuals))]
        total = kept * total + 512
        mean = curvatures @ seen / curvatures.sum()
        products = (seen - mean).T * curvatures @ (seen - mean)
        slope = kept * slope + residuals @ (rows - mean)
        hessian = products + l2 * np.diag(seen.var(0))
        best = forward_selection(hessian, slope + products @ weight, budget, np.where(weight, 1.5, 1))
        bias += residuals.sum() / curvatures.sum() - mean @ (best - weight)
        slope, weight = slope - products @ (best - weight), best
    return weight, bias


@pytest.mark.parametrize("seed", range(4))
def test_it_follows_a_plain_float64_oracle(seed):
    x, y = problem("sigmoid", 2048, 16, seed)
    x, y = x * torch.logspace(-2, 2, 16) + 3, y[:, 0]
    model = Trainer(16, 1, Constraints(nonzeros=5), NewtonRule(l2=7)).partial_fit(x, y).model
    weight, bias = oracle(x.double().numpy(), y.double().numpy(), 5, 7)
    np.testing.assert_allclose(model.weight[0], weight, rtol=2e-3)
    np.testing.assert_allclose(model(x)[:, 0], x.double().numpy() @ weight + bias, atol=2e-3)


@pytest.mark.parametrize(("inputs", "tolerance"), [(40, 0.003), (2100, 0.03)], ids=["all products", "sketch"])
def test_the_squared_loss_gives_ridge_regression_on_its_support(inputs, tolerance):
    x, y = problem("squared", 5000, inputs)
    x, l2 = x * torch.logspace(-3, 3, inputs) + 1, 100 if inputs == 40 else 1
    model = learned(x, y, l2=l2).model
    for weight, targets in zip(model.weight, y.T, strict=True):
        own = x[:, weight != 0].double()
        ridge = Ridge(l2).fit((own - own.mean(0)) / own.std(0), targets)
        np.testing.assert_allclose(weight[weight != 0] * own.std(0), ridge.coef_, rtol=tolerance)


@pytest.mark.parametrize("inputs", [40, 700])
@pytest.mark.parametrize("kind", KINDS)
def test_one_pass_is_as_good_as_the_batch_solver(kind, inputs):
    (x, y), test = problem(kind, 4000, inputs), problem(kind, 4000, inputs, seed=1)
    trainer = learned(x, y)
    best = evaluate(fit_path(x, y, 3, l2=5)[3], *test)
    assert has_planted_support(trainer) and trainer.model.loss == kind
    if kind == "squared":
        assert evaluate(trainer.model, *test).rmse < 1.01 * best.rmse
    else:  # its probabilities take longer to become bold enough
        assert evaluate(trainer.model, *test).accuracy > best.accuracy - 0.025
        assert evaluate(new(x).fit(x, y).model, *test).log_loss < 1.05 * best.log_loss


@pytest.mark.parametrize("kind", KINDS)
def test_100_rows_give_a_good_model_by_stream_or_fit(kind):
    (x, y), test = problem(kind, 100, 12), problem(kind, 4000, 12, seed=1)
    best = evaluate(fit_path(x, y, 3, l2=5)[3], *test)
    best = best.r2 if kind == "squared" else best.balanced_accuracy
    assert min(score(learned(x, y), *test), score(new(x).fit(x, y), *test)) > best - 0.06


def stuck_at_first(x):
    x[:1100, :6] = 0.1
    return x


def spiked(x):
    x[[3, 700, 701, 2000]] *= 1e12
    x[5::400, 1] = -3e38
    return x


def huge_batch(first):
    return lambda x: x * torch.where((torch.arange(len(x)) - first) // 600 == 0, 1e8, 1)[:, None]


HARM = {"stuck": stuck_at_first, "spiked": spiked, "huge batch": huge_batch(1000), "huge start": huge_batch(0)}


@pytest.mark.parametrize("harm", HARM.values(), ids=HARM)
@pytest.mark.parametrize("kind", KINDS)
def test_wild_values_do_no_harm(kind, harm):
    (x, y), test = problem(kind, 8000), problem(kind, seed=1)
    trainer = learned(harm(x.clone()), y)
    assert has_planted_support(trainer)
    assert score(trainer, *test) > score(learned(x, y), *test) - 0.015


def test_nor_do_a_few_huge_targets():
    (x, y), test = problem("squared"), problem("squared", seed=1)
    expected = score(learned(x, y), *test)
    y[[2, 900, 2500]] = 1e20
    assert score(learned(x, y), *test) > expected - 0.01


FORMS = {
    "tiny": lambda x: x * 1e-25,
    "huge": lambda x: x * 1e30,
    "timestamps": lambda x: x.double() + 1.7e9,
    "whole numbers": lambda x: (x * 1000).long() + 2**40,
    "float16": lambda x: (x * 1000).half(),
    "bfloat16": lambda x: x.bfloat16().requires_grad_(),
    "sparse": lambda x: sparse.csr_array(x.numpy()),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_scale_offset_and_type_of_the_columns_do_not_matter(kind, form):
    x, y = problem(kind)
    trainer = learned(form(x), y)
    torch.testing.assert_close(trainer.model(form(x)).float(), learned(x, y).model(x), atol=0.1, rtol=0)
    assert (trainer.predict(form(x)) - trainer.model.predict(form(x))).abs().double().mean() < 1e-3


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, 1e9)])
def test_nor_do_those_of_the_targets(scale, offset):
    x, y = problem("squared")
    found = (learned(x, y.double() * scale + offset).model(x).double() - offset) / scale
    torch.testing.assert_close(found.float(), learned(x, y).model(x), atol=0.01, rtol=0)


def test_rare_columns_copies_and_constants():
    rng = np.random.default_rng(0)
    y = rng.integers(OUTPUTS, size=6000)
    x = (rng.random((6000, 900)) < 0.002 + 0.03 * (np.arange(900) // 3 == y[:, None])) * 5.0
    x[:, -1], x[:, -2] = 1e6, x[:, 0]
    weight = learned(x, y).model.weight
    weight[:, 0] += weight[:, -2]
    assert torch.equal(weight[:, :12] > 0, torch.arange(12) // 3 == torch.arange(OUTPUTS)[:, None])


@pytest.mark.parametrize("kind", KINDS)
def test_signs_and_connections_hold(kind):
    x, y = problem(kind)
    right = learned(x, y, constraints=Constraints(nonzeros=3, signs=([1, -1, 1] * 14)[:40]))
    assert has_planted_support(right)
    weight = learned(x, y, constraints=Constraints(nonzeros=8, signs=[1] * 40)).model.weight
    assert weight.min() == 0 and (weight[range(4), range(0, 12, 3)] > 0).all()
    constraints = Constraints(keep=0.4)
    others = Trainer(40, OUTPUTS, constraints, "logistic").fit(x, problem("softmax")[1]).model.weight
    assert torch.equal(learned(x, y, constraints=constraints).model.weight != 0, others != 0)


def test_soft_labels_teach_the_teachers_probabilities():
    x, y = problem("softmax", 8000)
    teacher = learned(x, y).model(x)
    for loss, soft in {"softmax": teacher.softmax(1), "sigmoid": teacher.sigmoid()}.items():
        trainer = new(x, loss=loss).fit_stream([(x, soft)] * 4)
        assert (trainer.model.predict_proba(x) - soft).abs().mean() < 0.015
        entropy = special.entr(soft).sum(1) if loss == "softmax" else special.entr(soft) + special.entr(1 - soft)
        assert 1 < trainer.stream_log_loss / entropy.mean() < 1.15


def test_sample_weights_count_by_their_ratios_and_0_hides_a_row():
    x, y = problem("squared")
    weights = torch.arange(3000) % 3 * 1.0
    y[weights == 2] += 3
    first = new(x).partial_fit(x, y, sample_weight=weights)
    residuals = y - first.model(x)
    assert (weights @ residuals / weights.sum()).abs().max() < 0.01
    x[weights == 0], y[weights == 0] = 1e30, -1e30
    assert same_bits(new(x).partial_fit(x, y, sample_weight=weights * 2**40), first)


def test_any_order_learns_classes_that_come_one_after_another():
    (x, y), test = problem("softmax", 8000), problem("softmax", seed=1)
    order = y.argsort()
    trainer = learned(x[order], y[order], any_order=True)
    assert score(trainer, *test) > score(learned(x, y), *test) - 0.05
    dense = [learned(x[rows], y[rows], any_order=True, constraints=Constraints()) for rows in (order, slice(None))]
    torch.testing.assert_close(dense[0].model(x), dense[1].model(x), atol=0.05, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_half_life_forgets(kind):
    x, y = problem(kind, 20_000)
    x[:15_000] = x[:15_000].flip(1)
    assert has_planted_support(learned(x, y, half_life=500))
    assert not has_planted_support(learned(x, y))


def test_a_sweep_takes_it_for_classes():
    x, y = problem("softmax", 600)
    table = sweep((x, y), (x, y), rule="newton", nonzeros=3, seeds=1, steps=1800)
    assert table["test_accuracy"].item() == pytest.approx(evaluate(new(x).fit(x, y, 1800).model, x, y).accuracy)
    with pytest.raises(ValueError, match="by the regression rule alone"):
        sweep((x, y), (x, y), rule=NewtonRule(loss="squared"))


def test_many_outputs_are_scored_by_their_support_alone():
    x, y = problem("sigmoid", inputs=60)
    many = Trainer(60, 120, Constraints(nonzeros=3), NewtonRule(loss="squared")).partial_fit(x, y.repeat(1, 30))
    torch.testing.assert_close(many.predict(x)[:, -4:], learned(x, y, loss="squared").model(x), atol=1e-4, rtol=0)
