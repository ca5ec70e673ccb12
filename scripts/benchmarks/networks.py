"""The Sparsifier against dense training and gradual magnitude pruning, on MNIST."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.utils import prune

from sparse_perceptron.constraints import Constraints
from sparse_perceptron.data import Dataset, load_dataset
from sparse_perceptron.deep.sparsifier import Sparsifier

from .measuring import Options, mean_and_sd, print_table, side_by_side, spread, verdict

_BATCH = 128
_RATES = (1e-3, 3e-3, 1e-2)
_SEEDS = (1, 2, 3)
_TUNING_ROWS = 50_000
_TIMED_STEPS = 256


def _mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10))


def _convolutional() -> nn.Module:
    def stage(inputs: int, outputs: int) -> nn.Module:
        return nn.Sequential(nn.Conv2d(inputs, outputs, 5, stride=2, padding=2), nn.ReLU())

    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        stage(1, 8),
        stage(8, 16),
        nn.Flatten(),
        nn.Linear(784, 64),
        nn.ReLU(),
        nn.Linear(64, 10),
    )


_NETWORKS = {"MLP": (_mlp, 6), "convolutional": (_convolutional, 4)}  # with their epochs


class _GradualPruning:
    """Global magnitude pruning on the Sparsifier's ramp, and as often as that resizes its gap."""

    def __init__(self, network: nn.Module, constraints: Constraints, total_steps: int) -> None:
        self._weights = [(layer, "weight") for layer in network.modules() if isinstance(layer, nn.Linear | nn.Conv2d)]
        self._wanted = (constraints.sparsity or 0) * sum(layer.weight.numel() for layer, _ in self._weights)
        self._ramp_steps, self._steps, self._pruned = 0.6 * total_steps, 0, 0

    def step(self) -> None:
        self._steps += 1
        due = math.ceil(self._wanted * (1 - max(0, 1 - self._steps / self._ramp_steps) ** 3))
        if self._steps % 32 == 0 and due > self._pruned:
            prune.global_unstructured(self._weights, prune.L1Unstructured, amount=due - self._pruned)
            self._pruned = due

    def finish(self) -> None:
        for layer, name in self._weights:
            prune.remove(layer, name)


_METHODS = {"Sparsifier": Sparsifier, "pruning": _GradualPruning}


def deep(options: Options) -> None:
    train, test = load_dataset("mnist")
    tuning, validation = (
        Dataset(train.x[rows], train.y[rows]) for rows in (slice(_TUNING_ROWS), slice(_TUNING_ROWS, None))
    )
    rows = []
    for name, (make, epochs) in _NETWORKS.items():
        for method, sparsity in (
            ("dense", 0.0),
            *((method, sparsity) for sparsity in (0.9, 0.98) for method in _METHODS),
        ):
            trained = partial(_trained, make, epochs, method, sparsity)
            rate = max(_RATES, key=lambda rate: _top_1(trained(tuning, rate, 0), validation))
            networks = [trained(train, rate, seed) for seed in _SEEDS]
            weights = torch.cat([part.flatten() for part in networks[0].parameters() if part.ndim > 1])
            top_1 = mean_and_sd([_top_1(network, test) for network in networks])
            rows.append((name, method, f"{(weights == 0).float().mean():.3f}", rate, top_1))
    print_table(["network", "method", "sparsity", "chosen rate", "test top-1"], rows)


def deep_step(options: Options) -> None:
    train, _ = load_dataset("mnist")
    rows = []
    for name, (make, _epochs) in _NETWORKS.items():
        runs = {method: _steps(make(), 100, method, 0.9, train, 1e-3) for method in ("dense", "Sparsifier")}
        dense, ours = side_by_side(
            {method: partial(_take, run) for method, run in runs.items()}, 3 * options.rounds
        ).values()
        milliseconds = (f"{1e3 * np.median(times) / _TIMED_STEPS:.2f}" for times in (dense, ours))
        rows.append((name, *milliseconds, spread(ours / dense), verdict(ours / dense, most=1.4)))
    print_table(["network", "ms a dense step", "ms with the Sparsifier", "ratio", "target"], rows)


def _take(steps: Iterator[None]) -> None:
    list(islice(steps, _TIMED_STEPS))


def _trained(
    make: Callable[[], nn.Module], epochs: int, method: str, sparsity: float, data: Dataset, rate: float, seed: int
) -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = make()
        list(_steps(network, epochs, method, sparsity, data, rate))
    return network


def _steps(network: nn.Module, epochs: int, method: str, sparsity: float, data: Dataset, rate: float) -> Iterator[None]:
    total = epochs * math.ceil(len(data.y) / _BATCH)
    optimizer = torch.optim.AdamW(network.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, total)
    sparsifier: Any = method in _METHODS and _METHODS[method](network, Constraints(sparsity=sparsity), total)
    for _ in range(epochs):
        for rows in torch.randperm(len(data.y)).split(_BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(data.x[rows] / 255), data.y[rows]).backward()
            optimizer.step()
            schedule.step()
            if sparsifier:
                sparsifier.step()
            yield
    if sparsifier:
        sparsifier.finish()


@torch.no_grad()
def _top_1(network: nn.Module, data: Dataset) -> float:
    return float((network(data.x / 255).argmax(1) == data.y).float().mean())
