"""The columns of data frames are matched by name."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import same_bits

from sparse_perceptron import Encoder, SparsePerceptron, Trainer, evaluate, sweep

X = pd.DataFrame(np.random.default_rng(0).standard_normal((300, 4)), columns=["a", "b", "Cd4", "CD4"])
Y = X["a"] + X["CD4"] > 0
REVERSED = X.iloc[:, ::-1]


def fitted(x=X, y=Y, outputs=1):
    return Trainer(4, outputs, rule="latent", device="cpu").fit(x, y, 3000)


def test_every_way_of_scoring_matches_by_name(tmp_path):
    trainer = fitted()
    trainer.save(tmp_path / "c")
    model = SparsePerceptron.load(tmp_path / "c")
    expected = model.predict(X.to_numpy())
    assert model.input_names == list(X)
    for x in (REVERSED, REVERSED.assign(remark="text"), REVERSED.rename(columns={"a": " A"})):
        for predictor in (trainer, Trainer.load(tmp_path / "c"), model, model.compact()):
            assert torch.equal(predictor.predict(x), expected)
        assert torch.equal(model(x), model(X.to_numpy()))
        assert evaluate(model, x, Y).accuracy > 0.97


def test_later_training_and_sweeps_match_by_name():
    assert same_bits(fitted().fit(REVERSED, Y, 500).partial_fit(REVERSED, Y), fitted().fit(X, Y, 500).partial_fit(X, Y))
    assert sweep((X, Y), (REVERSED, Y), rule="latent", seeds=1, steps=3000)["test_accuracy"][0] > 0.97


def test_a_frame_of_targets_is_matched_too():
    trainer = fitted(y=X > 0, outputs=4)
    assert trainer.model.class_names == list(X)
    assert evaluate(trainer.model, X, REVERSED > 0).accuracy > 0.9


def test_numbered_columns():
    numbered = pd.DataFrame(X.to_numpy())
    model = fitted(numbered).model
    assert model.input_names is None
    assert torch.equal(model(numbered.iloc[:, ::-1]), model(numbered))
    assert torch.equal(fitted().model(numbered), model(numbered))


def test_columns_that_cannot_be_matched():
    trainer = fitted()
    for x, cause in (
        (X.rename(columns={"b": "z"}), "lacks the columns 'b'"),
        (X.rename(columns={"Cd4": "cd4", "CD4": "cD4"}), "lacks the columns 'Cd4', 'CD4'"),
        (pd.concat([X, X["a"]], axis=1), "several columns named 'a'"),
    ):
        for call in (trainer.predict, lambda x: trainer.partial_fit(x, Y)):
            with pytest.raises(ValueError, match=cause):
                call(x)
    with pytest.warns(UserWarning, match="taken in order"):
        assert torch.equal(trainer.predict(X.set_axis(list("wxyz"), axis=1)), trainer.predict(X))


def test_a_refused_frame_leaves_no_names():
    trainer = Trainer(4, 1)
    with pytest.raises(ValueError, match="label 2"):
        trainer.partial_fit(X, Y * 2)
    assert trainer.model.input_names is None


def test_an_encoder_scales_for_the_trainer_and_its_models():
    raw = X.to_numpy() * 50 + 1e9
    encoder = Encoder(input_mean=torch.full((4,), 1e9).double(), input_std=torch.full((4,), 50).double())
    trainer = Trainer(4, 1, rule="latent", encoder=encoder).fit(raw, Y, 3000).partial_fit(raw[:1], Y[:1])
    assert (trainer.predict(raw).cpu().numpy() == Y).mean() == evaluate(trainer.model, raw, Y).accuracy > 0.97
    with pytest.raises(ValueError, match="4 input_mean, but there are 5"):
        Trainer(5, 1, encoder=encoder)
