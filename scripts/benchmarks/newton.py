"""The Newton rule on dense activations: its speed, its growth, its accuracy, and accuracy against time."""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor, nn

from sparse_perceptron import Constraints, NewtonRule, Trainer, fit_path, plots

from . import activations
from .greedy_accuracy import PRECISION, R2, TOP_1, mnist
from .measuring import Options, mean_and_sd, print_table, side_by_side, spread, verdict
from .processes import peak_megabytes
from .wordnet import Split

Batches = list[tuple[Tensor, Tensor]]
Scorer = Callable[[Tensor], Tensor]

_BATCH, _SEEDS, _BUDGET = 128, range(3), 5
_PASSES = (1, 3, 10)
_HEAD_PASSES, _HEAD_RATES, _HEAD_RAMPS = (1, 3, 10, 30), (0.003, 0.01, 0.03, 0.1), (0.3, 0.6, 0.85)
_COLOURS = {"newton": plots.ORANGE, "logistic": plots.GREEN, "fit_path": plots.RED, "pruned head": plots.GREY}
_WARM_UP = """
import torch
from sparse_perceptron import Constraints, Trainer
x, y = torch.empty(128, {0}).normal_().sub_(2).relu_(), torch.arange(128)
Trainer(9, 2, rule="newton").partial_fit(x[:, :9], y % 2).model"""
_STREAM = """
trainer = Trainer({1}, {2}, Constraints(nonzeros=5), "newton")
for first in range(0, {0}, 128):
    trainer.partial_fit(x.roll(first), (y + first) % {2})
trainer.model"""


def newton_speed(options: Options) -> None:
    task = activations.load("concepts")
    batches = [(x.to(options.device), y.to(options.device)) for x, y in _batches(task, np.arange(len(task.x)))]

    def newton() -> float:
        return float(_trainer(task, _BUDGET, NewtonRule()).fit_stream(batches).model.bias[0])

    def dense() -> float:
        layer = nn.Linear(task.x.shape[1], activations.FAMILIES, device=options.device)
        optimizer = torch.optim.AdamW(layer.parameters(), fused=True)
        for x, y in batches:
            _descend(optimizer, layer(x), y)
        return layer.bias[0].item()

    times = side_by_side({"newton": newton, "dense": dense}, 3 * options.rounds)
    ratio = times["newton"] / times["dense"]
    print_table(
        ["a pass over concepts, s", "dense layer under fused AdamW", "ratio", "target"],
        [(spread(times["newton"]), spread(times["dense"]), spread(ratio), verdict(ratio, most=4))],
    )
    if options.device.type == "cpu":
        _growth(options)


def newton_accuracy(options: Options) -> None:
    concepts, neurons, digits = activations.load("concepts"), activations.load("neurons"), mnist()
    cases = [  # the last entry is the least figure after so many passes
        ("concepts", concepts, TOP_1, 5, {1: 0.565, 3: 0.585}),
        ("concepts", concepts, TOP_1, 30, {1: 0.635, 3: 0.650}),
        ("neurons", neurons, TOP_1, 5, {1: 0.440, 3: 0.455}),
        ("neurons", neurons, TOP_1, 30, {1: 0.585, 3: 0.615}),
        ("wide", activations.wide(), TOP_1, 5, {1: 0.515, 3: 0.540}),
        ("MNIST", digits, TOP_1, 39, {1: 0.904}),
        ("probes", activations.probes(), PRECISION, 5, {3: 0.440}),
        ("regression", activations.regression(), R2, 5, {3: 0.240}),
        ("regression", activations.regression(), R2, 30, {3: 0.530}),
        ("concepts, sorted", concepts, TOP_1, 5, {1: 0.505}),
        ("MNIST, sorted", digits, TOP_1, 39, {1: 0.840}),
    ]
    rows = []
    for name, task, measure, budget, targets in cases:
        figures: dict[int, list[float]] = {passes: [] for passes in targets}
        for seed in _SEEDS:
            trainer = _trainer(task, budget, NewtonRule(any_order="sorted" in name), seed)
            for done, batches in zip(range(1, max(targets) + 1), _passes(task, seed, "sorted" in name), strict=False):
                trainer.fit_stream(batches)
                if done in figures:
                    figures[done].append(measure.of_scores(task.test_y, trainer.model(task.test_x).numpy()))
        for passes, values in figures.items():
            rows.append((name, budget, passes, mean_and_sd(values), verdict(np.mean(values), least=targets[passes])))
    print_table(["task", "weights", "passes", "on the test set", "target"], rows)


def newton_tradeoff(options: Options) -> None:
    rows = []
    for name in ("concepts", "neurons"):
        task = activations.standardised(activations.load(name))
        runs: list[tuple[str, int, Callable[[int], Scorer]]] = []
        runs += [("newton", passes, partial(_online, task, "newton", passes)) for passes in _PASSES]
        runs += [("logistic", passes, partial(_online, task, "logistic", passes)) for passes in _PASSES[:2]]
        runs += [("fit_path", 0, partial(_greedy, task))]
        runs += [("pruned head", passes, _searched_head(task, passes)) for passes in _HEAD_PASSES]
        _online(task._replace(x=task.x[:99], y=task.y[:99]), "logistic", 1, 0)  # compiles
        for (method, passes, train), seed in itertools.product(runs, _SEEDS):
            started = time.perf_counter()
            scorer = train(seed)
            rows.append((name, method, passes, time.perf_counter() - started, _accuracy(scorer, task)))
    table = pd.DataFrame(rows, columns=["task", "method", "passes", "seconds", "accuracy"])
    groups = table.groupby(["task", "method", "passes"], sort=False, as_index=False)
    table = groups.agg(seconds=("seconds", "median"), accuracy=("accuracy", "mean"), sd=("accuracy", "std"))
    print_table(table.columns, table.round(3).to_numpy().tolist())
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "newton.csv", index=False, float_format="%.4g")
    plots.save(_figure(table), options.out / "newton.png")


def _growth(options: Options) -> None:
    sizes = [(4096, 1000, 100), (40_960, 1000, 100), (4096, 10_000, 100), (4096, 1000, 1000), (1792, 32_768, 40)]

    def stream(n_rows: int, n_inputs: int, n_outputs: int) -> Callable[[], object]:
        batches = [(torch.randn(_BATCH, n_inputs), torch.randint(n_outputs, (_BATCH,))) for _ in range(8)]
        new = partial(Trainer, n_inputs, n_outputs, Constraints(nonzeros=_BUDGET), "newton")
        return lambda: new().fit_stream(itertools.islice(itertools.cycle(batches), n_rows // _BATCH)).model

    times = side_by_side({size: stream(*size) for size in sizes}, options.rounds)
    rows = []
    for size in sizes:
        before = _WARM_UP.format(size[1])
        megabytes = [peak_megabytes(before + _STREAM.format(*size)) - peak_megabytes(before) for _ in range(3)]
        target = verdict(megabytes, most=400) if size == sizes[-1] else ""
        rows.append(
            (*size, spread(times[size]), spread(times[size] / times[sizes[0]], 1), spread(megabytes, 0), target)
        )
    print_table(["rows", "inputs", "outputs", "seconds", "times the first", "MB", "target"], rows)


def _trainer(task: Split, budget: int, rule: NewtonRule | str, seed: int = 0) -> Trainer:
    n_outputs = task.y.shape[1] if task.y.ndim == 2 else int(task.test_y.max()) + 1
    return Trainer(task.x.shape[1], n_outputs, Constraints(nonzeros=budget), rule, seed)


def _batches(task: Split, order: np.ndarray) -> Batches:
    x, y = (torch.from_numpy(part[order]).split(_BATCH) for part in (task.x, task.y))
    return list(zip(x, y, strict=True))


def _passes(task: Split, seed: int, by_class: bool = False) -> Iterator[Batches]:
    rng = np.random.default_rng(seed)
    while True:
        order = rng.permutation(len(task.x))
        yield _batches(task, order[task.y[order].argsort(kind="stable")] if by_class else order)


def _online(task: Split, rule: str, passes: int, seed: int) -> Scorer:
    trainer = _trainer(task, _BUDGET, rule, seed)
    return trainer.fit_stream(itertools.chain(*itertools.islice(_passes(task, seed), passes))).model


def _greedy(task: Split, seed: int) -> Scorer:
    return fit_path(task.x, task.y, _BUDGET, seed=seed)[_BUDGET]


def _searched_head(task: Split, passes: int) -> Callable[[int], Scorer]:
    """With the rate and the schedule that do best on a sixth of the training rows, which the search holds out."""
    cut = len(task.x) * 5 // 6
    held = Split(task.x[:cut], task.y[:cut], task.x[cut:], task.y[cut:])
    settings = itertools.product(_HEAD_RATES, _HEAD_RAMPS)
    best = max(settings, key=lambda setting: _accuracy(_pruned_head(held, passes, setting[0], setting[1], 0), held))
    return partial(_pruned_head, task, passes, *best)


def _pruned_head(task: Split, passes: int, rate: float, ramp: float, seed: int) -> Scorer:
    """AdamW with a cosine rate. Over the share `ramp` of the steps, it is cut by magnitude, geometrically."""
    torch.manual_seed(seed)
    n_inputs, steps = task.x.shape[1], passes * -(-len(task.x) // _BATCH)
    layer, mask = nn.Linear(n_inputs, activations.FAMILIES), torch.ones(activations.FAMILIES, n_inputs)
    optimizer = torch.optim.AdamW(layer.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step, (x, y) in enumerate(itertools.chain(*itertools.islice(_passes(task, seed), passes)), 1):
        _descend(optimizer, layer(x), y)
        schedule.step()
        with torch.no_grad():
            if step % 4 == 0 and step < ramp * steps + 4:
                size = round(n_inputs * (_BUDGET / n_inputs) ** min(1, step / (ramp * steps)))
                mask.zero_().scatter_(1, layer.weight.abs().topk(size, sorted=False).indices, 1)
            layer.weight *= mask
    return layer.requires_grad_(False)


def _descend(optimizer: torch.optim.Optimizer, scores: Tensor, y: Tensor) -> None:
    optimizer.zero_grad()
    nn.functional.cross_entropy(scores, y).backward()
    optimizer.step()


def _accuracy(scorer: Scorer, task: Split) -> float:
    return TOP_1.of_scores(task.test_y, scorer(torch.from_numpy(task.test_x)).numpy())


def _figure(table: pd.DataFrame) -> Figure:
    figure, axes = plots.panels(1, 2, 9, 3.8)
    for axis, (name, rows) in zip(axes, table.groupby("task", sort=False), strict=True):
        for method, curve in rows.groupby("method", sort=False):
            axis.errorbar(
                curve["seconds"], curve["accuracy"], curve["sd"], fmt="o-", color=_COLOURS[method], label=method
            )
        title = f"200 classes from {name}, {_BUDGET} weights each"
        axis.set(title=title, xscale="log", xlabel="seconds of training", ylabel="test top-1 accuracy")
        axis.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter="")
        axis.grid(alpha=0.2)
        axis.legend(frameon=False, fontsize=9, loc="lower right")
    return figure
