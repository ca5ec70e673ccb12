"""Figures 1 and S1: exact solvers on finite samples, beside the theory."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparse_perceptron import plots
from sparse_perceptron.constraints import Constraints
from sparse_perceptron.theory import FiniteCapacity, critical_capacity, finite_capacity

from .families import CAPACITY, FAMILIES, Made

_HISTOGRAM_INPUTS = 250
_TIME_LIMIT = 120


class _Experiment(NamedTuple):
    constraints: Constraints
    n_inputs: int
    samples: int


def storage_chance(quick: bool) -> Made:
    samples = (
        {25: 60, 50: 30, 100: 12, _HISTOGRAM_INPUTS: 4}
        if quick
        else {25: 600, 50: 300, 100: 150, _HISTOGRAM_INPUTS: 60}
    )
    measured = _measure([_Experiment(Constraints(), *size) for size in samples.items()])
    figure, (chance, histogram) = plots.panels(1, 2, 10, 4)
    theory, loads = critical_capacity(), np.linspace(1, 3, 201)
    chances = {
        f"inputs_{n}": (np.array([s.capacity for s in found])[:, None] >= loads).mean(0)
        for n, found in zip(samples, measured, strict=True)
    }
    for (n, count), curve, colour in zip(
        samples.items(), chances.values(), (plots.SKY, plots.GREEN, plots.ORANGE, plots.BLUE), strict=True
    ):
        chance.plot(loads, curve, color=colour, label=f"N = {n} ({count} samples)")
    chance.axvline(theory.capacity, color="black", linestyle="--", linewidth=1, label="theory")
    chance.set(xlabel="load: patterns per input", ylabel="chance of storing all patterns", title="Storage")
    chance.legend(frameon=False, fontsize=9)

    weights = np.concatenate([sample.weights[0] for sample in measured[-1]])
    density, edges, _ = histogram.hist(
        weights, np.linspace(-5, 5, 42), density=True, color=plots.BLUE, alpha=0.6, label=f"N = {_HISTOGRAM_INPUTS}"
    )
    smooth, centres = np.linspace(-5, 5, 401), (edges[1:] + edges[:-1]) / 2
    histogram.plot(smooth, theory.distribution.density(smooth), color="black", label="theory")
    histogram.set(xlabel="weight / $w$", ylabel="density", title="Weights at capacity")
    histogram.legend(frameon=False)
    return figure, {
        "chance": pd.DataFrame({"load": loads, **chances}),
        "weights": pd.DataFrame(
            {"weight": centres, "density": density, "theory": theory.distribution.density(centres)}
        ),
    }


def solvers_over_theory(quick: bool) -> Made:
    convex, l0, gap, samples = (50, 15, 15, 6) if quick else (200, 25, 20, 16)
    margins = (0, 0.5, 1) if quick else (0, 0.1, 0.25, 0.5, 0.75, 1)
    cases = {
        "RawRows": _Experiment(Constraints(), convex, samples),
        "20% inhibitory": _Experiment(Constraints(inhibitory=0.2), convex, samples),
        r"$\ell_0$, p = 0.2": _Experiment(Constraints(sparsity=0.8), l0, samples),
        "Gap 2.5": _Experiment(Constraints(gap=2.5), gap, samples),
    }
    measured = iter(
        _measure(
            [case._replace(constraints=replace(case.constraints, margin=m)) for case in cases.values() for m in margins]
        )
    )
    figure, axes = plots.panels(2, 4, 12, 5.6, sharex=True, sharey="row")
    points, lines = [], []
    for (title, case), column, name in zip(
        cases.items(), axes.T, ("margin", "inhibitory", "sparsity", "gap"), strict=True
    ):
        found = pd.DataFrame([{"margin": margin, **_summary(next(measured))} for margin in margins])
        solved = {
            margin: critical_capacity(replace(case.constraints, margin=margin)) for margin in np.linspace(0, 1, 41)
        }
        theory = pd.DataFrame(
            [{"margin": m, "capacity": r.capacity, "sparsity": r.sparsity} for m, r in solved.items()]
        )
        for axis, measure in zip(column, ("capacity", "sparsity"), strict=True):
            axis.plot(theory["margin"], theory[measure], color="black", linewidth=1, label=r"theory, N $\to\infty$")
            label = f"{'LP' if case.n_inputs == convex else 'MILP'}, N = {case.n_inputs}"
            axis.errorbar(
                found["margin"],
                found[measure],
                found[f"{measure}_sd"],
                fmt="o",
                capsize=3,
                color=FAMILIES[name].colour,
                label=label,
            )
        undecided = found["undecided"].sum()
        column[0].set_title(title + (f" ({undecided} undecided)" if undecided else ""))
        column[0].legend(frameon=False, fontsize=9)
        column[1].set_xlabel(FAMILIES["margin"].axis)
        points.append(found.assign(constraints=repr(case.constraints), inputs=case.n_inputs))
        lines.append(theory.assign(constraints=repr(case.constraints)))
    axes[0, 0].set(ylabel=CAPACITY, ylim=(0, 2.3))
    axes[1, 0].set(ylabel="sparsity", ylim=(-0.04, 1))
    figure.suptitle(
        f"Median capacity and mean sparsity of {samples} samples; bars are standard deviations", fontsize=10
    )
    return figure, {"solvers": pd.concat(points), "theory": pd.concat(lines)}


def _summary(samples: list[FiniteCapacity]) -> dict[str, float]:
    loads, sparsities = [sample.capacity for sample in samples], [sample.sparsity for sample in samples]
    return {
        "capacity": float(np.median(loads)),
        "capacity_sd": float(np.std(loads, ddof=1)),
        "sparsity": float(np.nanmean(sparsities)),
        "sparsity_sd": float(np.nanstd(sparsities, ddof=1)),
        "undecided": sum(sample.undecided for sample in samples),
    }


def _measure(experiments: list[_Experiment]) -> list[list[FiniteCapacity]]:
    """Each sample on its own, spread over the cores."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        futures = [
            [
                pool.submit(finite_capacity, constraints, n, samples=1, seed=seed, time_limit=_TIME_LIMIT)
                for seed in range(samples)
            ]
            for constraints, n, samples in experiments
        ]
        try:
            return [[future.result() for future in experiment] for experiment in futures]
        finally:
            pool.shutdown(cancel_futures=True)
