"""Figure 5: both online rules on MNIST, under each constraint."""

from functools import partial
from typing import Any

import pandas as pd

from sparse_perceptron import plots
from sparse_perceptron.sweeps.runs import sweep
from sparse_perceptron.tables.formats.named import load_dataset

from .families import FAMILIES, Made

_STRENGTHS = {
    "threshold": [0, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2],
    "margin": [0, 0.1, 0.25, 0.5, 1, 1.5, 2],
    "inhibitory": [0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95],
    "keep": [0.05, 0.1, 0.15, 0.25, 0.4, 0.7, 1],
    "gap": [0, 0.5, 1.1, 2.5, 4.8, 7, 10],
}
_LINES = {
    ("paper", False): ("paper's rule", plots.RULE_COLOURS["paper"]),
    ("paper", True): ("paper's rule with our pocket", plots.SKY),
    ("latent", False): ("latent rule", plots.RULE_COLOURS["latent"]),
}


def online_learning(quick: bool) -> Made:
    data, seeds, steps = load_dataset("mnist"), 2 if quick else 10, 100_000 if quick else 1_000_000
    figure, axes = plots.panels(3, 5, 13, 7.8, sharey="row")
    tables = []
    for (name, strengths), (accuracy, sparsity, tradeoff) in zip(_STRENGTHS.items(), axes.T, strict=True):
        grid: dict[str, Any] = {name: strengths[:: 2 if quick else 1]}
        run = partial(sweep, *data, **grid, seeds=seeds, steps=steps, progress=True)
        table = pd.concat([run(rule=["paper", "latent"]).assign(pocket=False), run(pocket=True).assign(pocket=True)])
        tables.append(table)
        for (rule, pocket), rows in table.groupby(["rule", "pocket"], sort=False):
            name_of_line, colour = _LINES[rule, pocket]
            by_strength = rows.groupby(name)[["train_balanced_accuracy", "test_balanced_accuracy", "sparsity"]]
            mean, spread = by_strength.mean(), by_strength.std()
            for axis, measure in ((accuracy, "test_balanced_accuracy"), (sparsity, "sparsity")):
                axis.plot(mean.index, mean[measure], ".-", color=colour, label=f"{name_of_line}, test")
                low, high = mean[measure] - spread[measure], mean[measure] + spread[measure]
                axis.fill_between(mean.index, low, high, color=colour, alpha=0.2, linewidth=0)
            points = mean["sparsity"], mean["test_balanced_accuracy"], spread["test_balanced_accuracy"]
            tradeoff.errorbar(*points, fmt=".-", color=colour, linewidth=1)
            accuracy.plot(
                mean.index,
                mean["train_balanced_accuracy"],
                "--",
                color=colour,
                linewidth=1,
                label=f"{name_of_line}, train",
            )
        accuracy.set(title=FAMILIES[name].title, xlabel=FAMILIES[name].axis)
        sparsity.set(xlabel=FAMILIES[name].axis, ylim=(-0.03, 1))
        tradeoff.set(xlabel="sparsity", xlim=(-0.03, 1))
    for axis, label in zip(axes[:, 0], ("balanced accuracy", "sparsity", "test balanced accuracy"), strict=True):
        axis.set_ylabel(label)
    title = f"MNIST, {steps:,} examples; mean and standard deviation of {seeds} seeds"
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, title=title
    )
    return figure, {"runs": pd.concat(tables)}
