"""The Sparsifier against dense training and gradual magnitude pruning."""

import functools
import math
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from sparse_perceptron import Constraints, load_dataset
from sparse_perceptron.deep import Sparsifier
from sparse_perceptron.tables.formats.named import Dataset

from . import architectures
from .measuring import Options, mean_and_sd, print_table, side_by_side, spread, verdict

_BATCH = 128
_RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1)
_SEEDS = (1, 2, 3)
_TUNING_ROWS = 50_000
_TIMED_STEPS = 256


class _Task(NamedTuple):
    name: str
    make: Callable[[], nn.Module]
    dataset: str
    epochs: int
    sparsity: float


_FASHION = _Task("MLP", architectures.mlp, "fashion-mnist", 4, 0.99)
_TASKS = (
    _FASHION,
    _Task("MLP", architectures.mlp, "mnist", 6, 0.98),
    _Task("convolutional", architectures.convolutional, "mnist", 4, 0.9),
    _Task("GRU", architectures.Recurrent, "fashion-mnist", 3, 0.9),
    _Task("transformer", architectures.Transformer, "fashion-mnist", 3, 0.9),
)


class _GradualPruning:
    """Global magnitude pruning of all matrices, on the Sparsifier's ramp, and as often as that resizes its gap."""

    def __init__(self, network: nn.Module, constraints: Constraints, total_steps: int) -> None:
        self._weights = [part for part in network.parameters() if part.ndim > 1]
        self._masks = [torch.ones_like(weight) for weight in self._weights]
        self._wanted = (constraints.sparsity or 0) * sum(weight.numel() for weight in self._weights)
        self._ramp_steps, self._steps, self._pruned = 0.6 * total_steps, 0, 0

    @torch.no_grad()
    def step(self) -> None:
        self._steps += 1
        for weight, mask in zip(self._weights, self._masks, strict=True):
            weight.mul_(mask)
        due = math.ceil(self._wanted * (1 - max(0, 1 - self._steps / self._ramp_steps) ** 3))
        if self._steps % 32 == 0 and due > self._pruned:
            cut = torch.cat([weight.abs().flatten() for weight in self._weights]).kthvalue(due).values
            for weight, mask in zip(self._weights, self._masks, strict=True):
                weight.mul_(mask.copy_(weight.abs() > cut))
            self._pruned = due

    def finish(self) -> None:
        pass


_METHODS: dict[str, Any] = {
    "smooth": partial(Sparsifier, shape="smooth"),
    "gap": Sparsifier,
    "pruning": _GradualPruning,
    "dense": None,
}


def deep(options: Options) -> None:
    cases: list[tuple[_Task, str, float | None]] = [(task, method, None) for task in _TASKS for method in _METHODS]
    cases += [(_FASHION, method, rate) for method in ("smooth", "gap") for rate in (3e-3, 1e-2)]
    with ProcessPoolExecutor(options.threads, multiprocessing.get_context("spawn"), _use_one_thread) as pool:
        header = ["network", "data", "zeros", "method", "rate", "test top-1"]
        print_table(header, pool.map(_measured, *zip(*cases, strict=True)))


def deep_step(options: Options) -> None:
    train, rows = _data("mnist")[0], []
    for task in _TASKS[1:3]:
        runs = [_steps(task.make(), task._replace(epochs=100), method, train, 1e-3) for method in ("dense", "gap")]
        takes = {index: partial(_take, run) for index, run in enumerate(runs)}
        dense, ours = side_by_side(takes, 3 * options.rounds).values()
        milliseconds = (f"{1e3 * np.median(times) / _TIMED_STEPS:.2f}" for times in (dense, ours))
        rows.append((task.name, *milliseconds, spread(ours / dense), verdict(ours / dense, most=1.4)))
    print_table(["network", "ms a dense step", "ms with the Sparsifier", "ratio", "target"], rows)


def _use_one_thread() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


@functools.cache
def _data(name: str) -> tuple[Dataset, Dataset]:
    return load_dataset(name, None if name == "mnist" else os.environ.get("FASHION_MNIST_DIR"))


def _measured(task: _Task, method: str, given_rate: float | None) -> tuple[object, ...]:
    train, test = _data(task.dataset)
    rate = given_rate or _best_rate(task, method)
    top_1 = [_top_1(_trained(task, method, train, rate, seed), test) for seed in _SEEDS]
    shown_rate = f"{rate:g}, {'given' if given_rate else 'chosen'}"
    return task.name, task.dataset, task.sparsity * (method != "dense"), method, shown_rate, mean_and_sd(top_1)


def _best_rate(task: _Task, method: str) -> float:
    """Climbs from 0.01 until both neighbours are worse on the validation rows."""
    x, y = _data(task.dataset)[0]
    tuning, validation = Dataset(x[:_TUNING_ROWS], y[:_TUNING_ROWS]), Dataset(x[_TUNING_ROWS:], y[_TUNING_ROWS:])

    @functools.cache
    def score(place: int) -> float:
        return _top_1(_trained(task, method, tuning, _RATES[place], 0), validation) if 0 <= place < len(_RATES) else 0

    place = _RATES.index(1e-2)
    for direction in (1, -1):
        while score(place + direction) > score(place):
            place += direction
    return _RATES[place]


def _take(steps: Iterator[None]) -> None:
    list(islice(steps, _TIMED_STEPS))


def _trained(task: _Task, method: str, data: Dataset, rate: float, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    network = task.make()
    list(_steps(network, task, method, data, rate))
    return network


def _steps(network: nn.Module, task: _Task, method: str, data: Dataset, rate: float) -> Iterator[None]:
    total = task.epochs * math.ceil(len(data.y) / _BATCH)
    optimizer = torch.optim.AdamW(network.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, total)
    sparsifier = _METHODS[method] and _METHODS[method](network, Constraints(sparsity=task.sparsity), total)
    for _ in range(task.epochs):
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
