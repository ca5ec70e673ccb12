"""Figures 3 and 4: the theory alone. It is fast, so their quick form is the full one."""

from typing import Any

import numpy as np
import pandas as pd

from sparse_perceptron import plots
from sparse_perceptron.constraints import Constraints
from sparse_perceptron.theory import critical_capacity

from .families import CAPACITY, FAMILIES, Made

_RISING = np.linspace(0, 1, 61)
_STRENGTHS = {
    "threshold": 0.4999 * _RISING,
    "margin": 4 * _RISING**2,
    "inhibitory": 0.002 + 0.996 * _RISING,
    "sparsity": 0.998 * (1 - (1 - _RISING) ** 1.5),
    "gap": 10 * _RISING**1.5,
    "keep": 1 - 0.998 * _RISING,
}
# Figure 4 follows these two further, toward a sparsity of 1.
_FAR_STRENGTHS = _STRENGTHS | {
    name: np.append(0, np.geomspace(0.02, end, 150)) for name, end in (("margin", 40), ("gap", 200))
}
_ON_ONE_LINE: dict[str, dict[str, Any]] = {
    "threshold": {"linewidth": 4},
    "inhibitory": {"linewidth": 4},
    "keep": {"linestyle": ":", "color": "black"},
}
_EXAMPLES = {"threshold": 0.4, "margin": 0.5, "inhibitory": 0.2, "sparsity": 0.5, "gap": 2.5}


def constraints_one_by_one(quick: bool) -> Made:
    curves, distributions = _curves({name: _STRENGTHS[name] for name in _EXAMPLES}), []
    figure, axes = plots.panels(3, 5, 13, 7.2, sharey="row")
    for (name, example), (capacity, sparsity, shape) in zip(_EXAMPLES.items(), axes.T, strict=True):
        family, rows, chosen = FAMILIES[name], curves[curves["constraint"] == name], _solved(name, example)
        for axis, measure in ((capacity, "capacity"), (sparsity, "sparsity")):
            axis.plot(rows["strength"], rows[measure], color=family.colour)
            axis.plot(example, getattr(chosen, measure), "o", color=family.colour)
            axis.set_xlabel(family.axis)
        capacity.set(title=family.title, ylim=(0, 2.1))
        sparsity.set_ylim(0, 1.02)
        distributions.append(_draw_distribution(shape, chosen.distribution, family.colour).assign(constraint=name))
        shape.set_title(f"weights at {example:g} (the dot above)", fontsize=9)
    for axis, label in zip(axes[:, 0], (CAPACITY, "sparsity", "density; mass of atoms"), strict=True):
        axis.set_ylabel(label)
    return figure, {"curves": curves, "distributions": pd.concat(distributions)}


def capacity_against_sparsity(quick: bool) -> Made:
    curves = _curves(_FAR_STRENGTHS)
    figure, (cost, width) = plots.panels(1, 2, 10, 4.2)
    for name, rows in curves.groupby("constraint", sort=False):
        style = {"color": FAMILIES[name].colour, "label": FAMILIES[name].title} | _ON_ONE_LINE.get(name, {})
        cost.plot(rows["sparsity"], rows["capacity"], **style)
        if name in ("sparsity", "gap"):
            width.plot(rows["gap"], rows["sparsity"], **style)
    cost.set(xlabel="sparsity", ylabel=CAPACITY, xlim=(0, 1), ylim=(0, 2.05), title="What sparsity costs")
    width.set(
        xlabel="half-width of the gap / $w$",
        ylabel="sparsity",
        xlim=(0, 10),
        ylim=(0, 1),
        title="The gap that goes with it",
    )
    cost.legend(frameon=False, loc="lower left")
    width.legend(frameon=False, loc="lower right")
    return figure, {"curves": curves}


def _solved(name: str, strength: float) -> Any:
    setting: dict[str, Any] = {name: strength}
    return critical_capacity(Constraints(**setting))


def _curves(strengths: dict[str, np.ndarray]) -> pd.DataFrame:
    solved = ((name, strength, _solved(name, strength)) for name, values in strengths.items() for strength in values)
    rows = [(name, strength, result.capacity, result.sparsity, result.gap) for name, strength, result in solved]
    return pd.DataFrame(rows, columns=["constraint", "strength", "capacity", "sparsity", "gap"])


def _draw_distribution(axis: Any, distribution: Any, colour: str) -> pd.DataFrame:
    weights = np.linspace(-7, 7, 561)
    density = distribution.density(weights)
    axis.fill_between(weights, density, color=colour, alpha=0.5, linewidth=0)
    for position, mass in distribution.atoms.items():
        axis.plot([position, position], [0, mass], color=colour, marker="o", markevery=[1], markersize=4)
        axis.annotate(
            f"{mass:.2f}", (position, mass), xytext=(0, 5), textcoords="offset points", ha="center", fontsize=9
        )
    axis.set(xlabel="weight / $w$", ylim=(0, 0.75))
    atoms = pd.DataFrame(list(distribution.atoms.items()), columns=["weight", "mass"])
    return pd.concat([pd.DataFrame({"weight": weights, "density": density}), atoms])
