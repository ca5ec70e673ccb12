"""Accuracy against sparsity on MNIST, for both rules and for l1-penalised linear models."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.sparse import csr_matrix
from sklearn import datasets
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sparse_perceptron import plots
from sparse_perceptron.constraints import Constraints
from sparse_perceptron.model.linear import SparsePerceptron
from sparse_perceptron.model.metrics import evaluate
from sparse_perceptron.sklearn.perceptron import SparsePerceptronClassifier
from sparse_perceptron.tables.formats.named import Dataset, load_dataset
from sparse_perceptron.trainer import Trainer

from .measuring import Options, mean_and_sd, print_table, verdict

_SEEDS = range(5)
_PEER_SEEDS = range(3)


def accuracy(options: Options) -> None:
    train, test = load_dataset("mnist")
    rows = []
    for name, constraints, stream, least in (
        ("gap 2.5", Constraints(gap=2.5), False, 0.953),
        ("sparsity 0.85", Constraints(sparsity=0.85), False, 0.950),
        ("sparsity 0.95", Constraints(sparsity=0.95), False, 0.940),
        ("sparsity 0.98", Constraints(sparsity=0.98), False, 0.918),
        ("sparsity 0.85, one pass", Constraints(sparsity=0.85), True, 0.940),
    ):
        models = [_ours("latent", constraints, train, seed, stream=stream) for seed in _SEEDS]
        results = [evaluate(model, *test) for model in models]
        balanced, zeros = (
            [result.balanced_accuracy for result in results],
            np.mean([model.sparsity for model in models]),
        )
        top_1 = mean_and_sd([result.accuracy for result in results])
        rows.append((name, mean_and_sd(balanced), top_1, f"{zeros:.3f}", verdict(np.mean(balanced), least=least)))
    print_table(["latent rule", "test balanced accuracy", "top-1", "sparsity", "target"], rows)

    small = []
    for name in ("digits", "breast_cancer", "wine"):
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=3, random_state=1)
        ours, dense = (
            cross_val_score(make_pipeline(StandardScaler(), classifier), x, y, cv=folds).reshape(3, 5).mean(1)
            for classifier in (
                SparsePerceptronClassifier(sparsity=0.5, random_state=0, device="cpu"),
                LogisticRegression(max_iter=1000),
            )
        )
        small.append((name, mean_and_sd(ours), mean_and_sd(dense), verdict(dense.mean() - ours.mean(), most=0.03)))
    print_table(["top-1 accuracy", "latent rule, sparsity 0.5", "dense logistic regression", "shortfall"], small)


def tradeoff(options: Options) -> None:
    train, test = load_dataset("mnist")
    x, y = csr_matrix(train.x.numpy()).astype(np.float64) / 255, train.y.numpy()
    rows = []

    def record(
        method: str, strength: float, fit: Callable[[], SparsePerceptron], before: float = 0
    ) -> tuple[Any, float]:
        started = time.perf_counter()
        model = fit()
        taken = before + time.perf_counter() - started
        rows.append((method, strength, model.sparsity, evaluate(model, *test).balanced_accuracy, taken))
        return model, taken

    _ours("latent", Constraints(), train, 0)  # loads the kernels
    _ours("paper", Constraints(), train, 0)
    for seed in _SEEDS:
        for gap in (1.1, 1.7, 2.5, 4.8, 10, 20):
            record("paper rule", gap, partial(_ours, "paper", Constraints(gap=gap), train, seed))
        for sparsity in (0.6, 0.75, 0.85, 0.9, 0.95, 0.98, 0.99):
            record("latent rule", sparsity, partial(_ours, "latent", Constraints(sparsity=sparsity), train, seed))
    per_class = partial(_one_against_the_rest, x, y, options.threads)
    for seed in _PEER_SEEDS:
        for alpha in (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2):
            sgd = partial(
                SGDClassifier,
                penalty="l1",
                alpha=alpha,
                max_iter=17,
                tol=None,
                class_weight="balanced",
                random_state=seed,
            )
            record("SGDClassifier, l1", alpha, partial(per_class, sgd))
    logistic = partial(
        LogisticRegression, solver="liblinear", class_weight="balanced", tol=1e-3, intercept_scaling=10, random_state=0
    )
    for c in (0.1, 0.03, 0.01, 3e-3, 1e-3, 5e-4, 3e-4):
        model, taken = record("liblinear, l1", c, partial(per_class, partial(logistic, l1_ratio=1, C=c)))
        record("liblinear, l1, refitted", c, partial(per_class, logistic, model.weight.numpy() != 0), taken)

    runs = pd.DataFrame(rows, columns=["method", "strength", "sparsity", "accuracy", "seconds"])
    by_setting = runs.groupby(["method", "strength"], sort=False)
    means = by_setting.mean().assign(sd=by_setting["accuracy"].std()).reset_index()
    print_table(means.columns, means.round(5).fillna("").to_numpy().tolist())
    options.out.mkdir(parents=True, exist_ok=True)
    means.to_csv(options.out / "tradeoff.csv", index=False, float_format="%.5g")
    plots.save(_figure(means), options.out / "tradeoff.png")


def _ours(rule: str, constraints: Constraints, train: Dataset, seed: int, *, stream: bool = False) -> SparsePerceptron:
    trainer = Trainer(784, 10, constraints, rule, seed, "cpu", input_scale=1 / 255)
    if stream:  # nothing else about a stream is random
        order = np.random.default_rng(seed).permutation(len(train.y))
        return trainer.partial_fit(train.x[order], train.y[order]).model
    return trainer.fit(*train).model


def _one_against_the_rest(
    x: Any, y: np.ndarray, threads: int, make: Callable[[], Any], support: Any = None
) -> SparsePerceptron:
    """The peer's ten classifiers as one of our models, so that one function measures all."""
    model = SparsePerceptron(784, 10)
    model.input_scale.fill_(1 / 255)

    def fit(digit: int) -> None:
        used = slice(None) if support is None else np.flatnonzero(support[digit])
        if support is not None and not support[digit].any():
            return  # the penalty left nothing to refit
        classifier = make().fit(x if support is None else x[:, used], y == digit)
        model.weight[digit, used] = torch.from_numpy(classifier.coef_[0]).float()
        model.bias[digit] = float(classifier.intercept_[0])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fit, range(10)))
    return model


def _figure(means: pd.DataFrame) -> Any:
    figure, axis = plots.panels(1, 1, 7.4, 4.6)
    colours = {
        "latent rule": plots.RED,
        "liblinear, l1, refitted": plots.GREEN,
        "liblinear, l1": plots.SKY,
        "SGDClassifier, l1": plots.GREY,
        "paper rule": plots.BLUE,
    }
    for method, colour in colours.items():
        rows = means[means["method"] == method].sort_values("sparsity")
        label = f"{method} ({rows['seconds'].median():.1f} s)"
        axis.errorbar(
            1 - rows["sparsity"],
            rows["accuracy"],
            rows["sd"].fillna(0),
            fmt="o-",
            markersize=4,
            color=colour,
            label=label,
        )
    axis.set_xscale("log")
    live = [0.4, 0.25, 0.15, 0.1, 0.05, 0.02, 0.01]
    axis.set_xticks(live, [f"{1 - share:.0%}" for share in live])
    axis.minorticks_off()
    axis.invert_xaxis()
    axis.set_ylim(0.83, 0.965)  # the paper's rule falls far lower, and would flatten the rest
    axis.grid(alpha=0.2)
    axis.set(xlabel="weights that are zero", ylabel="test balanced accuracy", title="MNIST, ten linear classifiers")
    axis.legend(frameon=False, title="method (median training time)", loc="lower left", alignment="left", fontsize=9)
    return figure
