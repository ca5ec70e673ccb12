"""Inside someone else's PyTorch program: its checkpoints, its modes, its loaders and its exporters."""

import io
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import safetensors.torch
import torch
import torchgen
import yaml
from pretend_gpu import pretend_gpu
from sklearn.linear_model import LogisticRegression
from support import same_bits, same_state
from torch import distributed
from torch.utils._python_dispatch import TorchDispatchMode

from sparse_perceptron import Constraints, Encoder, SparsePerceptron, Trainer, evaluate, fit_path
from sparse_perceptron.common.devices import is_out_of_memory
from sparse_perceptron.common.ranks import Ranks
from sparse_perceptron.memory import store
from sparse_perceptron.model.export import as_onnx
from sparse_perceptron.sklearn import SparseLinearRegression, SparseLogisticRegression, SparsePerceptronClassifier

X = torch.randn(700, 16, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)
PRICES = 200_000 + 50_000 * X[:, :3]
CLASSIFIERS = ["paper", "latent", "logistic", "newton"]
RULES = [*CLASSIFIERS, "regression"]


def new(rule, n_outputs=3, **options):
    constraints = Constraints(gap=1) if rule == "paper" else Constraints(nonzeros=3)
    return Trainer(16, n_outputs, constraints, rule, device="cpu", **options)


def targets(rule):
    return PRICES if rule == "regression" else Y


MODELS = {
    "perceptron": lambda: new("paper").partial_fit(X, X[:, :3] > 0).model,
    "softmax": lambda: fit_path(X, Y, 2, l2=1)[2],
    "labels": lambda: fit_path(X, X[:, :3] > 0, 2, l2=1)[2],
    "prices": lambda: fit_path(X, PRICES, 2, l2=1)[2],
    "float64": lambda: new("regression").partial_fit(X, PRICES).model,
    "encoder": lambda: new("latent", encoder=Encoder(input_mean=np.ones(16), input_std=[2] * 16)).fit(X, Y, 99).model,
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_model_survives_its_state_dict_and_export_and_is_a_layer(make):
    model, again = make(), SparsePerceptron(16, 3)
    again.load_state_dict(safetensors.torch.load(safetensors.torch.save(model.state_dict())))
    assert (again.loss, again.multilabel) == (model.loss, model.multilabel)
    assert torch.equal(again(X), model(X)) and torch.equal(again.predict(X), model.predict(X))
    again.load_state_dict({name: tensor for name, tensor in model.state_dict().items() if name != "loss_kind"})
    assert again.loss == model.loss
    for form in (model, model.compact()):
        torch.testing.assert_close(torch.export.export(form, (X,)).module()(X), model(X))
        assert form(X[:5, None]).shape == (5, 1, 3)
    for x in (X, X.double(), X.view(-1, 4, 4), X[:, None], (X > 0).byte()):
        torch.testing.assert_close(
            model.to_linear()(x).double(), model(x).double(), rtol=1e-4, atol=1e-4 * model(X).max().item()
        )


def test_no_setter_changes_what_a_regression_is():
    model = MODELS["prices"]()
    model.multilabel = model.logistic = False
    with pytest.raises(ValueError, match="is a regression"):
        model.logistic = True
    assert model.loss == "squared"


@pytest.mark.parametrize("rule", RULES)
def test_a_trainers_state_dict_resumes_with_the_same_bits(rule):
    y, file, resumed = targets(rule), io.BytesIO(), new(rule, seed=5)
    torch.save({"probe": new(rule).partial_fit(X[:600], y[:600]).state_dict()}, file)
    state = torch.load(io.BytesIO(file.getvalue()))["probe"]
    resumed.load_state_dict(state)
    assert same_bits(resumed.partial_fit(X[600:], y[600:]), new(rule).partial_fit(X, y))
    with pytest.raises(ValueError, match=r"is for \(16, 3\) inputs and outputs"):
        new(rule, 4).load_state_dict(state)


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu", torch.float16)])
@pytest.mark.parametrize(("rule", "backend"), [*((rule, "auto") for rule in RULES), ("latent", "torch")])
def test_the_callers_modes_change_nothing(rule, backend, mode):
    y = targets(rule)
    expected = new(rule, backend=backend).partial_fit(X[:50], y[:50]).fit(X, y, 600)
    with mode():
        trainer = new(rule, backend=backend).partial_fit(X[:50], y[:50]).fit(X, y, 600)
        model = trainer.model
        forms, predictions, figures = (
            (model, model.compact(), model.to_linear()),
            model.predict(X),
            evaluate(model, X, y),
        )
    assert torch.equal(predictions, expected.model.predict(X)) and repr(figures) == repr(evaluate(model, X, y))
    for form in forms:
        assert not any(tensor.is_inference() for tensor in (*form.parameters(), *form.buffers()))
    assert same_state(trainer.partial_fit(X[:9], y[:9]), expected.partial_fit(X[:9], y[:9]))


def test_prices_stay_finite_under_float16_autocast():
    model = MODELS["prices"]()
    with torch.autocast("cpu", torch.float16):
        assert evaluate(model, X, PRICES).r2 > 0.99 and model.predict(X).isfinite().all()


@pytest.mark.parametrize("rule", RULES)
def test_the_compiler_stays_out(rule):
    trainer, graphs = new(rule), []

    def step(x, y):
        return trainer.partial_fit(x * 2, y).predict(x)

    torch.compiler.reset()
    compiled = torch.compile(step, backend=lambda graph, _: graphs.append(graph) or graph)
    for x, y in zip(X.split(350), targets(rule).split(350), strict=True):
        compiled(x, y)
    assert len(graphs) == 1 and same_bits(trainer, new(rule).partial_fit(X * 2, targets(rule)))


def test_and_is_not_imported_for_that():
    code = "import sys, sparse_perceptron as p; p.Trainer(1, 1, rule='newton').partial_fit([[1]], [1]).model"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'torch._dynamo' not in sys.modules"], check=True)


@pytest.mark.parametrize("rule", CLASSIFIERS)
def test_empty_batches_ignored_rows_and_signs(rule):
    padded, is_real = Y.where(X[:, 5] < 0.5, -100), X[:, 5] < 0.5
    trainer = new(rule).partial_fit(X[:0], Y[:0]).fit_stream(zip(X.split(2), padded.split(2), strict=True))
    assert same_bits(trainer, new(rule).partial_fit(X[is_real], Y[is_real])) and trainer.predict(X[:0]).shape == (0,)
    assert same_bits(new(rule).fit(X, padded, 600), new(rule).fit(X[is_real], Y[is_real], 600))
    assert evaluate(trainer.model, X, padded).accuracy == evaluate(trainer.model, X[is_real], Y[is_real]).accuracy
    for y in (X[:, :1] > 0, X[:, :3] > 0):
        signed, plain = (new(rule, y.shape[1]).partial_fit(X, each) for each in (2 * y - 1, y))
        assert same_bits(signed, plain) and evaluate(signed.model, X, 2 * y - 1).balanced_accuracy > 0.7
    with pytest.raises(ValueError, match="label -1 in row 0"):
        trainer.partial_fit(X[:2], [-1, 1])


def test_ignored_rows_cost_no_read_on_a_gpu():
    with pretend_gpu() as counts:
        trainer = Trainer(16, 3, rule="newton").partial_fit(X.to("cuda"), Y.where(Y != 1, -100).to("cuda"))
        assert (counts["reads"], counts["bytes down"], trainer.steps) == (1, 0, int((Y != 1).sum()))


def test_fit_path_takes_them_too():
    assert same_bits(fit_path(X, Y.where(Y != 2, -100), 2)[2], fit_path(X[Y != 2], Y[Y != 2], 2)[2])
    assert same_bits(fit_path(X, X[:, 0].sign(), 2)[2], fit_path(X, X[:, 0] > 0, 2)[2])


@pytest.mark.parametrize("loss", ["softmax", "sigmoid"])
def test_fit_path_recovers_a_teacher_from_its_soft_labels(loss):
    soft = (2 * X[:, :3]).softmax(1) if loss == "softmax" else (2 * X[:, :3]).sigmoid()
    model = fit_path(X, soft, 1, loss=loss, l2=0)[1]
    torch.testing.assert_close(model.predict_proba(X), soft, atol=2e-3, rtol=0)


def test_the_estimators_take_a_loaders_tensors():
    x, rounded = X.bfloat16().requires_grad_(), X.bfloat16().float().numpy()
    for kind, options in {
        SparseLogisticRegression: {"steps": 700},
        SparsePerceptronClassifier: {"steps": 700},
        SparseLinearRegression: {},
    }.items():
        found, expected = (kind(random_state=0, **options).fit(rows, Y).predict(rows) for rows in (x, rounded))
        assert np.array_equal(found, expected)
    padded, plain = (SparseLogisticRegression(random_state=0) for _ in range(2))
    for rows in (slice(0), slice(300), slice(0), slice(300, 700)):
        padded.partial_fit(x[rows], Y.where(X[:, 5] < 0, -100)[rows], classes=[0, 1, 2])
    plain.partial_fit(rounded[X[:, 5] < 0], Y[X[:, 5] < 0].numpy(), classes=[0, 1, 2])
    assert np.array_equal(padded.coef_, plain.coef_)


TASKS = torch.arange(1400) % 2 + 2 * (torch.arange(1400) // 700)
DOUBTS = {
    "for each token": lambda: fit_path(X, (X[:, :4] * 2).long().abs(), 1),
    "soft labels": lambda: new("newton").partial_fit(X, X[:, :3].softmax(1)),
    "looks like counts": lambda: fit_path(X, np.random.default_rng(0).poisson(5, 700), 1, l2=1),
    "has been 0 for all": lambda: new("logistic").fit_stream([(X[:8], Y[:8], torch.zeros(8))] * 20),
    "come in tasks.*any_order": lambda: new("logistic", 4).fit_stream(zip(X.repeat(2, 1).split(50), TASKS.split(50))),  # noqa: B905
    "only a positive threshold": lambda: Trainer(16, 1, Constraints(inhibitory=0)),
    "only a negative threshold": lambda: Trainer(16, 1, Constraints(signs=[-1] * 16, threshold=0.1), "latent"),
    "rounds to none": lambda: Trainer(16, 1, Constraints(inhibitory=0.01, threshold=0.5)),
    "no use for steps": lambda: SparseLinearRegression(steps=10).fit(X, Y),
    "l2 applies to fit": lambda: SparseLinearRegression(solver="online", l2=3).partial_fit(X, Y),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubtful_guess_gets_a_warning(doubt):
    with pytest.warns(UserWarning, match=doubt) as caught:
        DOUBTS[doubt]()
    assert caught[0].filename == __file__


def test_and_a_sound_one_gets_none():
    with warnings.catch_warnings(action="error", category=UserWarning):
        Trainer(16, 1, Constraints(inhibitory=0, threshold=0.5))
        shuffled = TASKS[np.random.default_rng(0).permutation(1400)]
        new("logistic", 4).partial_fit(X, shuffled[:700]).partial_fit(X, shuffled[700:], sample_weight=0)
        fit_path(X, PRICES, 1)


@pytest.mark.parametrize("kind", [SparseLogisticRegression, SparseLinearRegression])
def test_the_online_solver_uses_l2_and_numpys_seed(kind):
    def coefficients(l2):
        np.random.seed(0)
        return kind(solver="online", keep=0.5, l2=l2).fit(X, Y).coef_

    assert np.array_equal(coefficients(1), coefficients(1))
    assert abs(coefficients(1e4)).sum() < abs(coefficients(1)).sum() / 2
    with pytest.raises(ValueError, match="needs solver='greedy'"):
        coefficients("auto")


@pytest.mark.parametrize("seed", range(6))
def test_a_budget_of_one_gets_the_best_column_of_a_rare_label(seed):
    y = np.arange(4000) < 30
    x = np.exp(np.linspace(0.05, 0.8, 12) * (np.random.default_rng(seed).standard_normal((4000, 12)) + 2 * y[:, None]))

    def objective(column):
        peer = LogisticRegression(C=1 / 8, tol=1e-8).fit(column[:, None], y)
        scores = peer.decision_function(column[:, None])
        return (np.logaddexp(0, scores) - y * scores).sum() + 4 * peer.coef_.item() ** 2

    best = min(map(objective, ((x - x.mean(0)) / x.std(0)).T))
    assert 4000 * fit_path(x, y, 1, l2=8).objectives[1] == pytest.approx(best, abs=0.01)


def test_an_onnx_file_grows_with_the_live_weights():
    import onnxruntime

    model = SparsePerceptron(1000, 200)
    model.weight[torch.arange(1000) // 5, range(1000)] = X.flatten()[:1000]
    x, file = X.flatten()[:5000].view(5, 1000), as_onnx(model)
    assert len(file) < 25 * 1000
    np.testing.assert_allclose(
        onnxruntime.InferenceSession(file).run(["scores"], {"x": x.numpy()})[0], model(x), atol=1e-5
    )


def test_a_large_batch_is_predicted_by_a_product(monkeypatch):
    trainer, x = new("logistic").partial_fit(X, Y), X.repeat(4, 1)
    monkeypatch.setattr(type(trainer._learner), "fast_scores", None)
    assert torch.equal(trainer.predict(x), trainer.model.predict(x))


def test_small_batches_are_predicted_by_a_product_once_they_add_up(monkeypatch):
    x = torch.randn(20, 4096, generator=torch.Generator().manual_seed(0))
    trainer = Trainer(4096, 3, Constraints(nonzeros=3), "logistic", device="cpu").partial_fit(x, Y[:20])
    expected = trainer.predict(x)
    monkeypatch.setattr(type(trainer._learner), "fast_scores", None)
    assert torch.equal(trainer.predict(x), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_the_callers_precision_is_left_as_it_was(precision):
    torch.set_float32_matmul_precision(precision)
    try:
        fit_path(X, Y, 1, l2=1)
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")


def test_mps_has_a_kernel_for_each_operator():
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {each["func"].partition("(")[0]: each for each in yaml.load(table.read_bytes(), yaml.CSafeLoader)}
    used = set()

    def kernels(name):
        own = ",".join(entries[name].get("dispatch", {}))
        delegate = entries[name].get("structured_delegate")
        return own + kernels(delegate) if delegate else own or "Composite"

    class Log(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            used.add(function.name().removeprefix("aten::"))
            return function(*arguments, **(options or {}))

    x, signed = X.repeat(1, 40), Constraints(nonzeros=2, inhibitory=0.3)
    with Log():
        for y in (Y, X[:, :3] > 0, PRICES):
            evaluate(fit_path(X, y, [1, 2], constraints=signed)[2], X, y)
            Trainer(640, 3, signed, "newton").partial_fit(x, y).predict(x)
        new("newton").partial_fit(X, Y.where(Y != 1, -100)).predict(X)
        store(X[:20], X[:20, :2] > 0, Constraints(gap=2, threshold=0.1), goal="widest")
        store(X[:40], X[:40, :2] * X[:40, 2:4] > 0, noise=0.1)
    used -= {"_linalg_svd", "linalg_svd"}  # which takes float64, and so runs on the host
    used = {name for name in used & entries.keys() if "embedding_bag" not in name}  # MPS is spared those
    assert len(used) > 80
    assert [name for name in used if "MPS" not in kernels(name) and "Composite" not in kernels(name)] == []


def test_the_cpus_allocator_runs_out_of_memory_too():
    with pytest.raises(RuntimeError) as caught:
        torch.empty(2**58)
    assert is_out_of_memory(caught.value) and not is_out_of_memory(RuntimeError("shape mismatch"))


def test_nccls_error_reaches_the_user():
    fault = mock.patch.object(distributed, "all_gather_object", side_effect=RuntimeError("NCCL error: Duplicate GPU"))
    with fault, pytest.raises(RuntimeError, match=r"Duplicate GPU\n.*set_device"):
        Ranks(0, 2).gather(lambda: None)


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_scaling_encoder_works_where_x_lies(device):
    encoder = Encoder(input_mean=np.ones(16), input_std=np.full(16, 2))
    expected = Trainer(16, 3, rule="newton", encoder=encoder).partial_fit(X, Y).model(X)
    with pretend_gpu() as counts:
        trainer = Trainer(16, 3, rule="newton", encoder=encoder).partial_fit(X.to(device), Y.to(device))
        assert (counts["reads"], counts["bytes down"]) == (1, 0)
        torch.testing.assert_close(trainer.model(X.to(device)).cpu(), expected, atol=1e-3, rtol=0)
