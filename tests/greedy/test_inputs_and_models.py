"""What `fit_path` takes and refuses, and what can be done with its models."""

import json
import pickle

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import safetensors
import torch
from matplotlib import image
from problems import assert_same_paths, problem
from scipy import sparse
from sklearn import metrics
from support import DATA

from sparse_perceptron import Constraints, Encoder, SparsePerceptron, Trainer, evaluate, fit_path


def memory_mapped(x, path):
    np.save(path / "x.npy", x)
    return np.load(path / "x.npy", mmap_mode="r")


FORMS = {
    "float64": lambda x, _: x.double(),
    "bfloat16": lambda x, _: x.bfloat16(),
    "float16": lambda x, _: x.half(),
    "bytes": lambda x, _: x.to(torch.uint8),
    "gradient": lambda x, _: x.clone().requires_grad_() * 1,
    "transposed": lambda x, _: x.T.contiguous().T,
    "images": lambda x, _: x.view(-1, 3, 4),
    "memory-mapped": lambda x, path: memory_mapped(x.numpy(), path),
    "sparse": lambda x, _: sparse.csr_array(x.numpy()),
    "list": lambda x, _: x.tolist(),
}
BYTES = torch.from_numpy(np.argsort(np.argsort(problem("softmax")[0], 0), 0) // 2).float()


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_x_gives_the_same_path_and_stays_as_it_was(form, tmp_path):
    x, y = FORMS[form](BYTES.clone(), tmp_path), problem("softmax")[1]
    assert_same_paths(fit_path(x, y, [1, 3], l2=1), fit_path(BYTES, y, [1, 3], l2=1), BYTES, 1e-2)
    values = x.toarray() if sparse.issparse(x) else x.detach().float() if torch.is_tensor(x) else x
    np.testing.assert_array_equal(np.asarray(values).reshape(BYTES.shape), BYTES)


@pytest.mark.parametrize("kind", ["softmax", "targets"])
def test_autocast_and_inference_mode_change_no_bit(kind):
    y, state = problem(kind)[1], torch.get_rng_state()
    expected = fit_path(BYTES, y, 3)[3]
    with torch.inference_mode(), torch.autocast("cpu"):
        model = fit_path(BYTES.clone(), y, 3)[3]
    assert torch.equal(model.weight, expected.weight)
    assert not model.weight.is_inference()
    assert torch.equal(torch.get_rng_state(), state)


X, Y = problem("softmax", 30, 4)


@pytest.mark.parametrize(
    ("y", "loss", "name", "shape"),
    [
        (Y > 0, None, "sigmoid", (30,)),
        (Y * 1.0, None, "softmax", (30,)),
        (Y[:, None], None, "softmax", (30,)),
        (np.eye(3)[Y], None, "softmax", (30,)),
        (Y > 0, "softmax", "softmax", (30,)),
        (Y, "sigmoid", "sigmoid", (30, 3)),
        (Y, "squared", "squared", (30,)),
        (Y / 2, None, "squared", (30,)),
        (np.c_[Y, Y], None, "squared", (30, 2)),
    ],
)
def test_the_loss_is_told_from_y(y, loss, name, shape):
    model = fit_path(X, y, 2, loss=loss)[2]
    assert (model.loss, model.predict(X).shape) == (name, shape)


def test_an_absent_class_is_never_predicted():
    with pytest.warns(UserWarning, match="1 of the classes 0 to 3"):
        assert set(fit_path(X, Y + 1, 2)[2].predict(X).tolist()) == {1, 2, 3}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"x": np.where(np.arange(120).reshape(30, 4) == 9, np.nan, X)}, r"NaN \(row 2, column 1\)"),
        ({"x": X * 1e300}, "overflows"),
        ({"x": X[:, 0]}, "shape"),
        ({"x": X[:0], "y": Y[:0]}, "no rows"),
        ({"x": sparse.csr_array((30, 2**24))}, "rule='logistic'"),
        ({"y": Y[1:]}, "each of the 30 rows"),
        ({"y": np.where(Y, 1.5, np.inf)}, "NaN or infinity in row"),
        ({"y": Y * 0 + 1}, "only the class 1"),
        ({"y": Y - 1}, "give loss='squared'"),
        ({"y": Y * 500}, "classes or a measurement"),
        ({"y": np.arange(30.0) + 15}, "classes or a measurement"),
        ({"y": Y / 2, "loss": "softmax"}, "whole numbers"),
        ({"y": np.c_[Y, Y] > 0, "loss": "softmax"}, "one 1 in each row"),
        ({"y": Y / 2, "balance": "rate"}, "regression"),
        ({"y": Y.astype(str)}, "real numbers"),
        ({"budgets": [1, 5]}, "budget 5 is above the 4 columns"),
        ({"budgets": [0]}, "at least 1"),
        ({"budgets": []}, "empty"),
        ({"l2": -1}, "l2"),
        ({"l2": "best"}, "'auto'"),
        ({"loss": "hinge"}, "'softmax', 'sigmoid', 'squared'"),
        ({"sample_weight": Y - 1}, "not negative"),
        ({"sample_weight": Y == 1}, "only one class"),
        ({"sample_weight": 0}, "sample_weight is 0"),
        ({"constraints": Constraints(gap=1)}, "no gap"),
        ({"constraints": Constraints(nonzeros=1)}, "above the 1 weights"),
        ({"constraints": Constraints(signs=[1, 1])}, "signs"),
        ({"device": "tpu"}, "device"),
        ({"group": "world"}, "process group"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        fit_path(**{"x": X, "y": Y, "budgets": [2]} | changes)


@pytest.mark.parametrize("kind", ["squared", "targets"])
def test_a_regression_is_saved_evaluated_and_exported(kind, command):
    x, y = problem(kind)
    frame, y = pd.DataFrame(x, columns=list("abcdefghijkl")), y + 1e8 * (kind == "squared")
    model = fit_path(frame, y, 3)[3]
    model.save("m")
    values, result = model.predict(x).numpy(), evaluate(model, frame.iloc[:, ::-1], y)
    assert result.r2 == pytest.approx(metrics.r2_score(y, values)) and result.r2 > 0.6
    assert result.rmse == pytest.approx(metrics.mean_squared_error(y, values) ** 0.5)
    with safetensors.safe_open("m", "numpy") as file:
        assert file.metadata()["format_version"] == "3"
    for twin in (SparsePerceptron.load("m"), pickle.loads(pickle.dumps(model)), model.compact()):
        np.testing.assert_allclose(twin.predict(frame), values, rtol=1e-6, atol=1e-4)
    with pytest.raises(ValueError, match="no probabilities"):
        model.predict_proba(x)

    assert command("export m --out m.onnx")[0] == command("export m --out w.csv")[0] == 0
    (scores,) = onnxruntime.InferenceSession("m.onnx").run(None, {"x": x.astype(values.dtype)})
    np.testing.assert_allclose(scores.reshape(values.shape), values, rtol=1e-6, atol=1e-4)
    assert pd.read_csv("w.csv").groupby("target").size().tolist() == [4] * model.n_outputs
    frame.to_csv("t.csv", index=False)
    command("predict m --data t.csv --out p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv").squeeze(), values, rtol=1e-12, atol=1e-4)
    np.savez("t.npz", x=x, y=y)
    frame.assign(price=y.reshape(300, -1)[:, 0]).to_csv("t.csv", index=False)
    data = "t.csv --label price" if kind == "squared" else "t.npz"
    assert json.loads(command(f"evaluate m --data {data} --json")[1])["r2"] == pytest.approx(result.r2)
    assert f"R² {result.r2:.4f}" in command(f"evaluate m --data {data}")[1]


def test_the_files_of_version_3_open_and_go_on():
    folder = DATA / "version-3"
    expected = np.load(folder / "expected.npz")
    model, trainer = (
        SparsePerceptron.load(folder / "regression.safetensors"),
        Trainer.load(folder / "pocket.safetensors"),
    )
    np.testing.assert_allclose(model.predict(expected["x"]), expected["regression"], atol=1e-4)
    np.testing.assert_allclose(trainer.model.weight.cpu(), expected["pocket"], atol=1e-6)
    np.testing.assert_allclose(
        trainer.resume(expected["x"], expected["y"]).model.weight.cpu(), expected["resumed"], atol=1e-3
    )


def test_to_linear_gives_the_same_scores_and_can_be_trained():
    x, y = problem("softmax")
    scaling = Encoder(input_mean=torch.tensor(x.mean(0)), input_std=torch.tensor(x.std(0)))
    greedy, online = fit_path(x, y, 3)[3], Trainer(12, 3, device="cpu", encoder=scaling).fit(x, y, 100).model
    for model in (greedy, greedy.compact(), online):
        linear = model.to_linear()
        np.testing.assert_allclose(linear(torch.tensor(x).to(linear.weight)).detach(), model(x), atol=1e-4)
        assert type(linear) is torch.nn.Linear and linear.weight.requires_grad
        linear.weight.data.zero_()
        assert model.weight.any()
    greedy.input_cut = torch.tensor(0.5)
    with pytest.raises(ValueError, match="binarises"):
        greedy.to_linear()


def test_the_bar_and_the_plot(tmp_path, capsys):
    path = fit_path(X, Y, [1, 3], progress=True)
    assert "3/3" in capsys.readouterr().err
    figure = path.plot(tmp_path / "p.png", test=(X, Y))
    drawn = [axis.lines[0].get_ydata().tolist() for axis in figure.axes]
    assert drawn == [
        list(path.objectives.values()),
        [(model.predict(X).numpy() == Y).mean() for model in path.values()],
    ]
    assert image.imread(tmp_path / "p.png").std() > 0.05
    with pytest.raises(KeyError, match=r"budgets \[1, 3\]"):
        path[2]
