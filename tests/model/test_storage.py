import json
import os

import numpy as np
import pytest
import safetensors
import safetensors.numpy
import torch
from support import DATA, RULES, problem, same_bits

from sparse_perceptron import Constraints, SparsePerceptron, Trainer

X, Y = problem(50, 200, 3)
VERSION_1 = DATA / "version-1"


@pytest.fixture
def saved(tmp_path):
    Trainer(200, 3, Constraints(gap=2.5)).fit(X, Y, 100).model.save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize(("sparsity", "most_bytes"), [(0, 3200), (0.95, 1000)])
def test_round_trip_in_the_smaller_form(tmp_path, sparsity, most_bytes):
    model = Trainer(200, 3, Constraints(sparsity=sparsity), "latent").fit(X, Y, 500).model
    model.class_names = ["=a", 'ü"', "c\n"]
    model.save(tmp_path / "model")
    loaded = SparsePerceptron.load(tmp_path / "model")
    assert same_bits(model, loaded)
    assert loaded.class_names == model.class_names
    assert (tmp_path / "model").stat().st_size < most_bytes


@pytest.mark.parametrize("name", ["dense", "compact"])
def test_models_of_version_1_open(name):
    expected = json.loads((VERSION_1 / "expected.json").read_text())
    model = SparsePerceptron.load(VERSION_1 / f"{name}.safetensors")
    np.testing.assert_allclose(model(expected["x"]), expected[name], atol=1e-4)
    assert (model.class_names, model.input_names) == (["cat", "dog", "eel"], list("abcdefghijkl"))


@pytest.mark.parametrize("rule", RULES)
def test_checkpoints_of_version_1_resume(rule):
    expected = json.loads((VERSION_1 / "expected.json").read_text())
    trainer = Trainer.load(VERSION_1 / f"{rule}-checkpoint.safetensors")
    assert (trainer.steps, trainer.rule.name, trainer.constraints.gap, trainer.seed) == (200, rule, 1.5, 3)
    trainer.resume(np.array(expected["x"], dtype=np.uint8), expected["y"])
    assert trainer.steps == 300
    np.testing.assert_allclose(trainer.model.weight, expected[rule], atol=1e-3)


def rewritten(path, **changes):
    with safetensors.safe_open(path, "numpy") as file:
        metadata = file.metadata() | changes
    return safetensors.numpy.save(safetensors.numpy.load_file(path), metadata)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.read_bytes()[:-10], "damaged"),
        (lambda path: path.read_bytes()[:-1] + b"\x7f", "checksum"),
        (lambda path: path.read_bytes().replace(b'n_outputs\\": 3', b'n_outputs\\": 2'), "checksum"),
        (lambda path: b"", "not a sparse-perceptron file"),
        (lambda path: safetensors.numpy.save({"weight": np.ones(2)}), "not a sparse-perceptron model"),
        (lambda path: rewritten(path, format_version="99"), "newer format version 99.*upgrade"),
    ],
)
def test_bad_files_are_refused(saved, spoil, cause):
    saved.write_bytes(spoil(saved))
    with pytest.raises(ValueError, match=cause):
        SparsePerceptron.load(saved)


def test_a_pickle_and_the_wrong_kind_are_refused(saved):
    with pytest.raises(ValueError, match="not a checkpoint"):
        Trainer.load(saved)
    torch.save(SparsePerceptron.load(saved), saved)
    with pytest.raises(ValueError, match="not a sparse-perceptron file"):
        SparsePerceptron.load(saved)


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space left"):
        SparsePerceptron(2, 2).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_an_unwritable_checkpoint_is_reported_before_training(tmp_path):
    trainer = Trainer(200, 3)
    with pytest.raises(OSError, match="folder does not exist"):
        trainer.fit(X, Y, checkpoint=tmp_path / "missing" / "c")
    assert trainer.steps == 0


def test_long_lists_go_into_a_tensor(tmp_path):
    model = SparsePerceptron(100_000, 1)
    model.input_names = [f"column {index}" for index in range(100_000)]
    model.save(tmp_path / "m")
    assert int.from_bytes((tmp_path / "m").read_bytes()[:8], "little") < 1000  # the length of the header
    assert SparsePerceptron.load(tmp_path / "m").input_names == model.input_names


@pytest.mark.parametrize("given", [None, 0.5])
def test_a_loaded_trainer_knows_whether_its_scale_was_given(given, tmp_path):
    x, y = problem(20, 5, 2)
    Trainer(5, 2, input_scale=given, device="cpu").fit(x, y, 10).save(tmp_path / "c")
    assert Trainer.load(tmp_path / "c")._setup.input_scale == given


@pytest.mark.parametrize(("constraints", "version"), [({"sparsity": 0.4}, "1"), ({"nonzeros": 3}, "2")])
def test_a_checkpoint_gets_the_lowest_version_that_knows_its_constraints(constraints, version, tmp_path):
    Trainer(5, 2, Constraints(**constraints), "latent", device="cpu").save(tmp_path / "c")
    with safetensors.safe_open(tmp_path / "c", "numpy") as file:
        assert file.metadata()["format_version"] == version
