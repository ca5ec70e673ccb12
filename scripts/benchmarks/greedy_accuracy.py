"""The accuracy of `fit_path` with its defaults, and its picture beside the peers."""

import itertools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.linear_model import OrthogonalMatchingPursuit
from sklearn.metrics import average_precision_score, r2_score

from sparse_perceptron import fit_path, load_dataset, plots

from . import activations, subset_peers
from .greedy_speed import BUDGETS
from .measuring import Options, mean_and_sd, print_table, verdict
from .subset_peers import Curve
from .wordnet import Split

_SEEDS = range(3)
_PROBE_BUDGETS = (1, 2, 5)
_ABESS_TARGETS = 8  # of the regression's 384, since it takes them one by one
_COLOURS = {"fit_path": plots.RED, "abess": plots.GREEN}


class Measure(NamedTuple):
    name: str
    of_scores: Callable[[np.ndarray, np.ndarray], float]


TOP_1 = Measure("top-1 accuracy", lambda y, scores: float((scores.argmax(1) == y).mean()))
PRECISION = Measure("mean average precision", average_precision_score)
R2 = Measure("R²", r2_score)


def mnist() -> Split:
    train, test = load_dataset("mnist")
    return Split(train.x.numpy(), train.y.numpy(), test.x.numpy(), test.y.numpy())


def greedy_accuracy(options: Options) -> None:
    tasks = {
        "concepts": (activations.load("concepts"), TOP_1, BUDGETS, {1: 0.425, 5: 0.590, 30: 0.650}),
        "neurons": (activations.load("neurons"), TOP_1, BUDGETS, {1: 0.200, 5: 0.465, 30: 0.620}),
        "MNIST": (mnist(), TOP_1, (15, 39, 117), {15: 0.872, 39: 0.908, 117: 0.924}),
        "probes": (activations.probes(), PRECISION, _PROBE_BUDGETS, {5: 0.46}),
        "regression": (activations.regression(), R2, (5, 30), {5: 0.242, 30: 0.533}),
    }
    rows = []
    for name, (task, measure, budgets, targets) in tasks.items():
        paths = [fit_path(task.x, task.y, budgets, seed=seed) for seed in _SEEDS]
        for budget, target in targets.items():
            values = [measure.of_scores(task.test_y, path[budget](task.test_x).numpy()) for path in paths]
            penalties = ", ".join(f"{path.l2:g}" for path in paths)
            rows.append((name, budget, penalties, mean_and_sd(values), verdict(np.mean(values), least=target)))
    print_table(["task", "weights", "l2", "on the test set", "target"], rows)
    print_table(["", "exact optima of 100"], _exact_optima().items())


def greedy_tradeoff(options: Options) -> None:
    concepts, probes = activations.standardised(activations.load("concepts")), activations.probes()
    probes, regression = activations.standardised(probes), activations.standardised(activations.regression())
    few = regression._replace(y=regression.y[:, :_ABESS_TARGETS], test_y=regression.test_y[:, :_ABESS_TARGETS])
    lasso = subset_peers.lasso(concepts, refit_l2=8)  # the penalty that held-out rows choose for fit_path
    probe_peers = {
        "abess": subset_peers.abess(probes, _PROBE_BUDGETS),
        "difference of means": subset_peers.difference_of_means(probes, _PROBE_BUDGETS),
    }
    rows = [
        *_measured("200 classes from 1,000 concepts", concepts, TOP_1, BUDGETS, {"lasso, refitted": lasso}),
        *_measured("40 probes of 1,536 neurons", probes, PRECISION, _PROBE_BUDGETS, probe_peers),
        *_measured("384 targets from them", regression, R2, BUDGETS, {"OMP": subset_peers.omp(regression, BUDGETS)}),
        *_measured("8 of those targets", few, R2, (5, 30), {"abess": subset_peers.abess(few, (5, 30))}),
    ]
    table = pd.DataFrame(rows, columns=["task", "measure", "method", "weights", "value", "total_seconds"])
    print_table(table.columns, table.round(4).to_numpy().tolist())
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "greedy.csv", index=False, float_format="%.5g")
    plots.save(_figure(table), options.out / "greedy.png")


def _measured(
    title: str, task: Split, measure: Measure, budgets: Sequence[int], peers: dict[str, Curve]
) -> list[tuple[str, str, str, float, float, float]]:
    rows = []
    for method, curve in ({"fit_path": _ours(task, budgets)} | peers).items():
        started = time.perf_counter()
        points = list(curve)
        seconds = time.perf_counter() - started
        for size, scores in points:
            rows.append((title, measure.name, method, size, measure.of_scores(task.test_y, scores), seconds))
    return rows


def _ours(task: Split, budgets: Sequence[int]) -> Curve:
    for budget, model in fit_path(task.x, task.y, budgets).items():
        yield budget, model(task.test_x).numpy()


def _exact_optima() -> dict[str, int]:
    """60 rows of 18 columns, each correlated 0.85 with the one before; four weights of ±1, and noise of 0.7."""
    import abess

    solvers: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
        "fit_path, l2=0": lambda x, y: fit_path(x, y, 4, l2=0)[4].weight[0].numpy(),
        "fit_path, l2 chosen": lambda x, y: fit_path(x, y, 4)[4].weight[0].numpy(),
        "abess": lambda x, y: abess.LinearRegression(support_size=[4]).fit(x, y).coef_,
        "OMP": lambda x, y: OrthogonalMatchingPursuit(n_nonzero_coefs=4).fit(x / x.std(0), y).coef_,
    }
    subsets, found = np.array(list(itertools.combinations(range(18), 4))), dict.fromkeys(solvers, 0)
    root = np.linalg.cholesky(0.85 ** abs(np.arange(18) - np.arange(18)[:, None]))
    for rng in map(np.random.default_rng, range(1000, 1100)):
        x = rng.standard_normal((60, 18)) @ root.T
        y = x[:, rng.choice(18, 4, replace=False)] @ rng.choice([-1, 1], 4) + 0.7 * rng.standard_normal(60)
        gram, cross = np.cov(x.T)[subsets[:, :, None], subsets[:, None]], np.cov(x.T, y)[-1][subsets]
        explained = (np.linalg.solve(gram, cross[..., None])[..., 0] * cross).sum(1)
        for name, solve in solvers.items():
            found[name] += np.array_equal(solve(x, y).nonzero()[0], subsets[explained.argmax()])
    return found


def _figure(table: pd.DataFrame) -> Figure:
    figure, axes = plots.panels(1, 3, 12, 3.8)
    for axis, (title, rows) in zip(axes, table.groupby("task", sort=False), strict=False):  # the fourth has no panel
        for method, curve in rows.groupby("method", sort=False):
            label, colour = f"{method} ({curve['total_seconds'].iloc[0]:.0f} s)", _COLOURS.get(method, plots.GREY)
            axis.plot(curve["weights"], curve["value"], "o-", markersize=4, color=colour, label=label)
        plots.budget_axis(axis, [int(size) for size in rows.loc[rows["method"] == "fit_path", "weights"]])
        axis.set(title=title, ylabel=f"test {rows['measure'].iloc[0]}")
        axis.grid(alpha=0.2)
        axis.legend(frameon=False, title="time for the whole curve", fontsize=9, title_fontsize=9, alignment="left")
    return figure
