"""The parts that the rest is built from: losses, an encoder from a frame, and the digest of a kernel's sources."""

import importlib
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn import functional

import sparse_perceptron
from sparse_perceptron import Encoder, SparsePerceptron
from sparse_perceptron.cli._flags import spelled
from sparse_perceptron.common.jit.kernel_cache import digest_of_sources
from sparse_perceptron.losses import PerceptronLoss, SigmoidLoss, SoftmaxLoss, SquaredLoss
from sparse_perceptron.preprocessing.reading import Reading
from sparse_perceptron.tables.encoders import fit_encoder

REFERENCES = {
    PerceptronLoss(): lambda scores, targets: functional.relu(-(2 * targets - 1) * scores).sum(),
    SigmoidLoss(): lambda *pair: functional.binary_cross_entropy_with_logits(*pair, reduction="sum"),
    SoftmaxLoss(): lambda *pair: functional.cross_entropy(*pair, reduction="sum"),
    SquaredLoss(): lambda *pair: functional.mse_loss(*pair, reduction="sum") / 2,
}


@pytest.mark.parametrize("loss", REFERENCES, ids=lambda loss: loss.name)
def test_a_loss_and_its_derivatives_match_autograd(loss):
    scores, targets = torch.randn(5, 4, generator=torch.Generator().manual_seed(0)), torch.eye(4)[[0, 3, 1, 1, 2]]

    def reference(scores):
        return REFERENCES[loss](scores, targets)

    expected = loss.expected(scores.T, 0).T
    torch.testing.assert_close(loss.value(scores.T, targets.T, 0).sum(), reference(scores))
    torch.testing.assert_close(loss.gradient(expected, targets), torch.func.grad(reference)(scores))
    hessian = torch.autograd.functional.hessian(reference, scores).view(20, 20)
    torch.testing.assert_close(loss.curvature(expected).flatten(), hessian.diagonal())


def test_the_old_flags_of_a_model_still_set_its_loss():
    model, x = SparsePerceptron(2, 2), [[1, 2]]
    model.weight.data, model.logistic = torch.eye(2), True
    assert (model.predict(x).tolist(), model.predict_proba(x).sum()) == ([1], pytest.approx(1))
    model.multilabel = True
    assert model.predict(x).tolist() == [[1, 1]]
    torch.testing.assert_close(model.predict_proba(x), torch.tensor(x).sigmoid())


def test_an_encoder_is_fitted_to_a_frame_and_its_errors_name_options():
    frame = pd.DataFrame({"dose": [0.5, np.nan, 2.5, 1.5] * 10, "site": list("abca") * 10})
    y, how = np.arange(40) // 20, {"train": np.arange(40), "chosen": {}, "reading": Reading()}
    with pytest.warns(UserWarning, match="`ignore=`"):
        model = SparsePerceptron(5, 1)
        model.encoder = fit_encoder(frame, y, **how)
    model.weight[0] = torch.tensor([1, 10, 100, 200, 300])
    assert model(frame[:3]).flatten().tolist() == [100.5, 211.5, 302.5]
    with pytest.raises(ValueError, match=r"column 'dose', row 39: 'many' is not.*`categorical=`") as error:
        fit_encoder(frame.assign(dose=[*np.arange(39) / 7, "many"]), y, **how)
    assert spelled(str(pickle.loads(pickle.dumps(error.value)))).endswith("--categorical or --ignore")


def test_a_reading_may_be_a_dict_and_keeps_what_a_user_added(tmp_path):
    model = SparsePerceptron(1, 1)
    model.encoder = Encoder(reading={"delimiter": ";", "decimal": ".", "mine": [1]})
    model.save(tmp_path / "m")
    assert SparsePerceptron.load(tmp_path / "m").encoder.reading.settings() == {
        "delimiter": ";",
        "decimal": ".",
        "mine": [1],
    }


@pytest.mark.parametrize("edited", ["kernels/loop.py", "kernels/hooks.py", "base/hash.py", "base/deep.py", "other.py"])
def test_a_kernel_is_compiled_anew_when_what_it_imports_changes(edited, tmp_path):
    sources = {"kernels/loop.py": "from ..base import first, hash", "base/hash.py": "from .deep import WORD"}
    for name in ("kernels/loop.py", "kernels/hooks.py", "base/hash.py", "base/deep.py", "other.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(sources.get(name, ""))
    before = digest_of_sources.__wrapped__(tmp_path / "kernels")
    (tmp_path / edited).write_text(sources.get(edited, "") + "\nRATE = 2")
    assert (digest_of_sources.__wrapped__(tmp_path / "kernels") != before) == (edited != "other.py")


@pytest.mark.parametrize(
    "path", ["data.Dataset", "data.named.Dataset", "data.encoder.Encoder", "datasets.load_dataset", "rules.PaperRule"]
)
def test_public_names_stay_where_old_pickles_and_programs_look(path):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(f"sparse_perceptron.{module}"), name) is getattr(sparse_perceptron, name)


@pytest.mark.filterwarnings("ignore:the table. ")
def test_columns_are_fitted_to_all_training_rows_and_to_no_others():
    rows = np.arange(40_000)
    frame = pd.DataFrame(
        {"rare": rows == 1, "rare in testing": rows == 39_999, "holed": np.where(rows == 1, np.nan, 0.5)}
    )
    frame["holed in testing"] = np.where(rows == 39_999, np.nan, rows % 3)
    columns = fit_encoder(frame, rows % 2, rows[:30_000], chosen={}, reading=Reading()).columns
    assert {each.name: each.flags_missing for each in columns} == {
        "rare": False,
        "holed": True,
        "holed in testing": False,
    }
