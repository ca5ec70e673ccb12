"""What a user sees of a run: its bar, and its picture."""

import pytest
from support import problem

from sparse_perceptron import Constraints, Trainer, plots, sweep
from sparse_perceptron.common import progress

X, Y = problem(40, 65, 3)


@pytest.fixture
def positions(monkeypatch):
    """Where the bar stood after each update."""
    seen, update = [], progress._Bar.update

    def recorded(bar, n):
        update(bar, n)
        seen.append(bar.n)

    monkeypatch.setattr(progress._Bar, "update", recorded)
    return seen


def test_the_bar_of_a_stream_counts_its_own_rows(positions):
    trainer = Trainer(65, 3, device="cpu").partial_fit(X, Y)
    trainer.fit_stream([(X[:10], Y[:10]), (X[10:15], Y[10:15]), (X[15:], Y[15:])], progress=True)
    assert positions == [10, 15, 40]


def test_the_bar_of_a_sweep_rises_to_its_total(positions):
    sweep((X, Y), (X, Y), gap=[1, 2], rule=["paper", "latent"], seeds=1, steps=500, device="cpu", progress=True)
    assert positions == sorted(positions)
    assert positions[-1] == 4 * 500


@pytest.mark.parametrize(("n_inputs", "shapes"), [(64, [(8, 8)] * 3), (65, [(3, 65)])])
def test_the_weights_of_square_inputs_are_drawn_as_images(n_inputs, shapes):
    model = Trainer(n_inputs, 3, Constraints(gap=1), device="cpu").fit(X[:, :n_inputs], Y, 100).model
    figure = plots.training_figure(model, 1, {"train": [(100, 0.5)]}, "examples")
    drawn = [image.get_array() for axis in figure.axes for image in axis.images]
    assert [each.shape for each in drawn] == shapes
    assert [value for each in drawn for value in each.ravel()] == pytest.approx(model.weight.ravel().tolist())
