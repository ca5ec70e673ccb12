import copy
import pickle

import numpy as np
import onnxruntime
import pytest
import torch
from scipy import sparse
from sklearn import metrics
from support import problem, same_bits
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx

from sparse_perceptron import Constraints, SparsePerceptron, Trainer, evaluate

X, Y = problem(203, 36, 4)


@pytest.fixture
def model():
    return Trainer(36, 4, Constraints(sparsity=0.9), "latent", device="cpu").fit(X, Y, 2000).model


@pytest.fixture
def standardising(model):
    model.input_mean, model.input_std = torch.arange(36.0).double(), torch.full((36,), 2.0).double()
    return model


def by_hand(model, x):
    return x / 255 @ model.weight.double().numpy().T + model.bias.numpy()


@pytest.mark.parametrize(
    "form", [np.copy, np.float32, torch.tensor, sparse.csr_array, lambda x: torch.tensor(x).double()]
)
def test_dense_and_compact_scores(model, form):
    for either in (model, model.compact()):
        np.testing.assert_allclose(either(form(X)), by_hand(model, X), atol=1e-4)
        assert either.predict(form(X)).tolist() == by_hand(model, X).argmax(1).tolist()
    assert model.compact().values.numel() == 4 * 3
    assert model.sparsity == 33 / 36


def test_shapes_of_tensors(model):
    x = torch.tensor(X[:6])
    for either in (model, model.compact()):
        torch.testing.assert_close(either(x.view(6, 1, 6, 6)), model(x))
        torch.testing.assert_close(either(x.view(2, 3, 36)), model(x).view(2, 3, 4))
        torch.testing.assert_close(either(x[0]), model(x)[0])
        with pytest.raises(ValueError, match="36 inputs"):
            either(x[:, 1:])


@pytest.mark.parametrize("form", [np.uint8, np.float32])
def test_large_batches_of_a_very_sparse_model_read_only_its_inputs(model, form, monkeypatch):
    model.weight[:, 6:] = 0
    model.weight[:, [0, 5]] = torch.tensor([[1.0, -2], [-1, 1], [0, 3], [2, 0]])
    x = np.tile(X, (600, 1)).astype(form)
    monkeypatch.delattr(SparsePerceptron, "_dense_scores")
    np.testing.assert_allclose(model(x), by_hand(model, x), atol=1e-4)


def test_standardising(standardising):
    for x in (X, torch.tensor(X), sparse.csr_array(X)):
        np.testing.assert_allclose(standardising(x), by_hand(standardising, (X - np.arange(36)) / 2), atol=1e-4)


def test_survives_copying_pickling_state_dict_and_export(standardising):
    model, blank, x = standardising, SparsePerceptron(36, 4), torch.tensor(X).float()
    blank.load_state_dict(model.state_dict())
    assert all(same_bits(model, twin) for twin in (blank, copy.deepcopy(model), pickle.loads(pickle.dumps(model))))
    for either in (model, model.compact()):
        exported = torch.export.export(either, (x,), dynamic_shapes=({0: torch.export.Dim.AUTO},)).module()
        torch.testing.assert_close(exported(x[:9]), model(x[:9]), atol=1e-4, rtol=1e-4)
    assert model.to("meta")(x.to("meta")).shape == (203, 4)


@pytest.mark.parametrize("compact", [False, True])
def test_as_a_layer_it_passes_gradients_and_keeps_its_zeros(model, compact):
    before = copy.deepcopy(model)
    network = nn.Sequential(nn.Linear(5, 36), model.compact() if compact else model)
    network(torch.ones(1, 5)).sum().backward()
    torch.optim.SGD(network.parameters(), 1.0).step()
    torch.testing.assert_close(network[0].bias.grad, model.weight.sum(0) / 255)
    assert same_bits(model, before)


def test_metrics_match_scikit_learn(model):
    result, scores = evaluate(model, X, Y), by_hand(model, X)
    expected = [metrics.balanced_accuracy_score(digit == Y, scores[:, digit] > 0) for digit in range(4)]
    assert result.output_balanced_accuracy.tolist() == pytest.approx(expected)
    assert result.true_positive_rate[0] == pytest.approx(metrics.recall_score(Y == 0, scores[:, 0] > 0))
    assert result.balanced_accuracy == pytest.approx(np.mean(expected))
    assert result.accuracy == pytest.approx(metrics.accuracy_score(Y, scores.argmax(1)))


def test_an_output_without_examples_is_left_out(model):
    with pytest.warns(UserWarning, match=r"undefined for outputs \[3\]"):
        result = evaluate(model, X[Y < 3], Y[Y < 3])
    assert result.output_balanced_accuracy[3].isnan()
    assert result.balanced_accuracy == pytest.approx(result.output_balanced_accuracy[:3].mean())


@pytest.mark.parametrize("y", [X[:, :3] > 100, X[:, 0] > 100], ids=["multi-label", "one output"])
def test_predictions_have_the_form_of_the_targets(y):
    model = Trainer(36, y[0].size, rule="latent", device="cpu").fit(X, y, 20_000).model
    assert model.predict(X).shape == y.shape
    assert evaluate(model, X, y).accuracy == metrics.accuracy_score(y, model.predict(X).numpy()) > 0.9


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("how", ["trace", "make_fx", "vmap", "onnx", "onnx by tracing"])
def test_a_recorded_compact_model_follows_its_input(model, how, tmp_path):
    if how == "onnx" and torch.__version__ < "2.9":
        pytest.skip("this torch's exporter does not work with today's onnxscript")
    compact, x = model.compact().eval(), torch.tensor(X).float()
    if how.startswith("onnx"):
        torch.onnx.export(compact, (x[:3],), tmp_path / "m.onnx", input_names=["x"], dynamo=how == "onnx")
        scores = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x[3:6].numpy()})[0]
    else:
        record = {"trace": torch.jit.trace, "make_fx": lambda f, x: make_fx(f)(x), "vmap": lambda f, _: torch.vmap(f)}
        scores = record[how](compact, x[:3])(x[3:6])
    np.testing.assert_allclose(scores, by_hand(model, X[3:6]), atol=1e-4)


def test_a_compact_model_follows_changes_to_its_weights(model):
    compact, rows = model.compact(), sparse.csr_array(X)
    compact(rows)
    compact.values *= 2
    np.testing.assert_allclose(compact(rows) - model.bias, 2 * (model(rows) - model.bias), atol=1e-4)
    model.weight.data = model.weight.flip(1)
    compact.load_state_dict(model.compact().state_dict())
    for either in (compact, copy.deepcopy(compact).double()):
        np.testing.assert_allclose(either(rows), by_hand(model, X), atol=1e-4)


def test_a_few_sparse_rows_and_a_model_without_weights(model):
    rows = sparse.csr_array(X[:2] * (np.arange(36) < 9))
    np.testing.assert_allclose(model(rows), by_hand(model, rows.toarray()), atol=1e-4)
    for x in (rows, X, torch.tensor(X).double()):
        assert not SparsePerceptron(36, 4).compact()(x).any()
