"""Accuracy against the number of weights on WordNet, beside three l1 methods whose penalties are searched."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.metrics import accuracy_score, balanced_accuracy_score
from sklearn.multiclass import OneVsRestClassifier

from sparse_perceptron import plots

from . import wabbit, wordnet
from .logistic import tested, trained
from .measuring import Options, print_table
from .wordnet import Split

Point = tuple[float, float]  # weights for each output, and test accuracy

_BUDGETS = (30, 100, 300, 1000, 3000, 10_000)
_COLOURS = {
    "ours, fit": plots.RED,
    "ours, one pass": plots.ORANGE,
    "liblinear": plots.GREEN,
    "SGDClassifier": plots.GREY,
    "FTRL, one pass": plots.BLUE,
}


def text_tradeoff(options: Options) -> None:
    tasks = {"person or not": wordnet.load(18).person(), "45 classes": wordnet.load(18)}
    rows = []
    for title, task in tasks.items():
        for one_pass in (False, True):  # loads the kernels
            trained(task._replace(x=task.x[:999], y=task.y[:999]), 10, one_pass=one_pass)
        for method, curve in _curves(task, options.threads).items():
            started = time.perf_counter()
            points = list(curve)
            rows += [(title, method, *point, time.perf_counter() - started) for point in points]
    table = pd.DataFrame(rows, columns=["task", "method", "weights", "accuracy", "total_seconds"])
    print_table(table.columns, table.round(4).to_numpy().tolist())
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "wordnet.csv", index=False, float_format="%.5g")
    plots.save(_figure(table), options.out / "wordnet.png")


def _curves(task: Split, threads: int) -> dict[str, Iterator[Point]]:
    return {
        "ours, fit": (_ours(task, budget, one_pass=False) for budget in _BUDGETS),
        "ours, one pass": (_ours(task, budget, one_pass=True) for budget in _BUDGETS),
        "liblinear": _searched(task, partial(_liblinear, threads), [0.03, 0.1, 0.3, 1, 3, 10, 100], [None]),
        "SGDClassifier": _searched(
            task,
            partial(_sgd, threads),
            [3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 2e-7],
            ["hinge", "log_loss", "modified_huber"],
        ),
        "FTRL, one pass": _searched(task, _ftrl, [30, 10, 3, 1, 0.5, 0.25, 0.1], [0.5, 1.5, 5]),
    }


def _searched(
    task: Split, fit: Callable[[Split, float, Any], Point], penalties: Sequence[float], choices: Sequence[Any]
) -> Iterator[Point]:
    """The method's other setting is chosen on a validation split, at the middle penalty."""
    validation, middle = task.for_validation(), penalties[len(penalties) // 2]
    best = choices[0] if len(choices) == 1 else max(choices, key=lambda choice: fit(validation, middle, choice)[1])
    yield from (fit(task, penalty, best) for penalty in penalties)


def _ours(task: Split, budget: int, *, one_pass: bool) -> Point:
    trainer = trained(task, budget, one_pass=one_pass)
    model = trainer.model
    return (1 - model.sparsity) * model.n_inputs, tested(task, trainer)


def _accuracy(task: Split, predictions: np.ndarray) -> float:
    return (balanced_accuracy_score if task.y.max() == 1 else accuracy_score)(task.test_y, predictions)


def _class_weight(task: Split) -> str | None:
    return "balanced" if task.y.max() == 1 else None


def _liblinear(threads: int, task: Split, c: float, _: None) -> Point:
    single = LogisticRegression(
        solver="liblinear", l1_ratio=1, C=c, tol=1e-3, class_weight=_class_weight(task), random_state=0
    )
    model = OneVsRestClassifier(single, n_jobs=threads if task.y.max() > 1 else 1).fit(task.x, task.y)
    weights = float(np.mean([np.count_nonzero(each.coef_) for each in model.estimators_]))
    return weights, _accuracy(task, model.predict(task.test_x))


def _sgd(threads: int, task: Split, alpha: float, loss: str) -> Point:
    model = SGDClassifier(loss, penalty="l1", alpha=alpha, max_iter=5, tol=None, n_jobs=threads, random_state=0)
    model.set_params(class_weight=_class_weight(task)).fit(task.x, task.y)
    return np.count_nonzero(model.coef_) / len(model.coef_), _accuracy(task, model.predict(task.test_x))


def _ftrl(task: Split, penalty: float, rate: float) -> Point:
    is_binary = task.y.max() == 1
    data, test = _as_text(task)
    with tempfile.TemporaryDirectory() as folder:
        model, weights, predictions = (Path(folder, name) for name in ("model", "weights", "predictions"))
        flags = ["--ftrl", "--ftrl_alpha", rate, "--ftrl_beta", 1, "--l1", penalty, "--loss_function", "logistic"]
        flags += ["-b", 18] if is_binary else ["-b", 24, "--oaa", wordnet.CLASSES]
        wabbit.run(*flags, "-d", data, "-c", "-f", model, "--predict_only_model", "--readable_model", weights)
        wabbit.run("-t", "-i", model, "-d", test, "-c", "-p", predictions)
        count = sum(line[0].isdigit() for line in weights.read_text().splitlines())
        answers = np.loadtxt(predictions)
    return count / (1 if is_binary else wordnet.CLASSES), _accuracy(task, answers > 0 if is_binary else answers - 1)


_TEXT_FOLDER = tempfile.TemporaryDirectory()


def _as_text(task: Split) -> tuple[Path, Path]:
    """Written once for each task."""
    data, test = (Path(_TEXT_FOLDER.name, f"{part}-{len(task.y)}-{task.y.max()}") for part in ("data", "test"))
    if not data.exists():
        gains = len(task.y) / 2 / np.bincount(task.y)
        for path, x, y in ((data, task.x, task.y), (test, task.test_x, task.test_y)):
            wabbit.write_rows(path, x, [f"{2 * each - 1} {gains[each]} " for each in y] if len(gains) == 2 else y + 1)
    return data, test


def _figure(table: pd.DataFrame) -> Any:
    figure, axes = plots.panels(1, 2, 11, 4.3)
    views = (("test balanced accuracy", 0.84), ("test top-1 accuracy", 0.48))
    for axis, (title, rows), (measure, lowest) in zip(axes, table.groupby("task", sort=False), views, strict=True):
        for method, colour in _COLOURS.items():
            curve = rows[rows["method"] == method].sort_values("weights")
            label = f"{method} ({curve['total_seconds'].iloc[0]:.1f} s)"
            axis.semilogx(curve["weights"], curve["accuracy"], "o-", markersize=4, color=colour, label=label)
        axis.set(title=f"WordNet glosses: {title}", xlabel="non-zero weights for each output", ylabel=measure)
        axis.set_xlim(20, 30_000)
        axis.set_ylim(bottom=lowest)
        axis.grid(alpha=0.2)
        axis.legend(frameon=False, title="method (time for its whole curve)", loc="lower right", alignment="left")
    return figure
