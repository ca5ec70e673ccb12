"""Recall and connectivity, against plain loops, chance and the theory."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from benchmarks.memories import Network
from sparse_perceptron import Constraints, SparsePerceptron
from sparse_perceptron.memory import connectivity, recall
from sparse_perceptron.theory import critical_capacity

RNG = np.random.default_rng(0)


def model_of(weight):
    model = SparsePerceptron(*weight.shape[::-1])
    model.weight.copy_(torch.tensor(weight))
    return model


@pytest.mark.parametrize("silent", [0, -1])
def test_recall_takes_synchronous_steps(silent):
    weight, states = RNG.normal(size=(30, 30)), RNG.choice([silent, 1], (5, 30))
    cues = states
    for steps in range(4):
        assert np.array_equal(recall(model_of(weight), cues, steps), states)
        assert np.array_equal(recall(model_of(weight).compact(), cues[0], steps), states[0])
        states = np.where(states @ weight.T > 0, 1, silent)
    with pytest.raises(ValueError, match="recurrent"):
        recall(model_of(weight[1:]), cues)


def test_storing_for_noise_widens_the_basins():
    network = Network.of(Constraints(threshold=0.02, margin=1), 400, 40, seed=5, density=0.5)
    plain, noisy = (network.stored("robust", noise).model for noise in (0, 0.2))
    assert network.recalled(noisy, 0.2) >= 0.93 and network.recalled(noisy, 0.3) >= 0.78 > network.recalled(plain, 0.3)


def test_chance_respects_the_mask_and_the_populations():
    signs, distances = np.where(np.arange(600) < 200, -1, 1), abs(np.arange(600) % 50 - np.arange(600)[:, None] % 50)
    mask = distances < 8
    weight = mask * (RNG.random(mask.shape) < np.where(signs > 0, 0.2, 0.6)) * signs * RNG.uniform(1, 3, mask.shape)
    found = connectivity(model_of(weight), signs, mask)
    assert found == connectivity(model_of(weight), mask=mask)
    assert tuple(vars(found.inhibitory).values()) == pytest.approx((0.6, -2, 3**-0.5), abs=0.02)
    assert (found.excitatory.connected, found.connected) == pytest.approx((0.2, 1 / 3), abs=0.01)
    assert list(vars(found).values())[3:] == pytest.approx([1] * 4, abs=0.08)
    assert connectivity(model_of(weight), signs).reciprocal > 3


@pytest.mark.parametrize("more", [{}, {"gap": 1.5, "keep": 0.7}, {"sparsity": 0.9}])
def test_the_theorys_populations_are_those_of_its_distribution(more):
    theory = critical_capacity(Constraints(inhibitory=0.2, threshold=0.05, margin=0.5, **more), 0.2, 0.2)
    for population, sign, share in ((theory.excitatory, 1, 0.8), (theory.inhibitory, -1, 0.2)):
        atoms = [(place, mass) for place, mass in theory.distribution.atoms.items() if place * sign > 0]
        mass, first, second = (
            quad(lambda s, k=k, sign=sign: (sign * s) ** k * theory.distribution.density(sign * s), theory.gap, 200)[0]
            + sum(place**k * mass for place, mass in atoms)
            for k in range(3)
        )
        expected = mass / share, first / mass, (second / mass - (first / mass) ** 2) ** 0.5
        assert tuple(vars(population).values()) == pytest.approx(expected, rel=1e-4)
