"""Storing patterns: what each solver reaches, how fast, and what the networks are like. It draws docs/memory.md."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sparse_perceptron import Constraints, PaperRule, SparsePerceptron, Trainer, load_dataset, plots
from sparse_perceptron.memory import Memory, connectivity, recall, store
from sparse_perceptron.theory import critical_capacity, max_margin

from .measuring import Options, print_table, side_by_side, spread, verdict

Solver = Callable[[Tensor, Tensor, Constraints], Tensor]

_SEEDS, _OUTPUTS, _RATE = range(3), 64, 0.2
_TARGETS = (  # with the load, as a share of the capacity
    (Constraints(), 0.97),
    (Constraints(inhibitory=0.2, threshold=0.1, margin=0.5), 0.94),
    (Constraints(sparsity=0.5), 0.92),
    (Constraints(sparsity=0.8), 0.82),
    (Constraints(gap=1.66), 0.84),
    (Constraints(gap=2.5), 0.78),
)
_CORTEX = Constraints(inhibitory=0.2, threshold=1 / 14, margin=1.3)
_SMALL = Constraints(inhibitory=0.2, threshold=0.02, margin=1)
_NOISES = (0.0, 0.1, 0.2, 0.3, 0.4)


class Network(NamedTuple):
    """Random patterns, with the first fifth of the neurons inhibitory, and none connected to itself."""

    x: Tensor
    constraints: Constraints
    mask: Tensor

    @classmethod
    def of(cls, constraints: Constraints, size: int, n_patterns: int, seed: int, density: float = 1) -> "Network":
        generator = torch.Generator().manual_seed(seed)
        x = (torch.rand(n_patterns, size, generator=generator) < _RATE).float()
        mask = (torch.rand(size, size, generator=generator) < density).fill_diagonal_(False)
        signs = np.where(np.arange(size) < size // 5, -1, 1).tolist()
        return cls(x, replace(constraints, inhibitory=None, signs=signs), mask)

    def stored(self, goal: str, noise: float = 0, shift: int = 0, device: torch.device | None = None) -> Memory:
        y = self.x.roll(-shift, 0)
        return store(self.x, y, self.constraints, goal=goal, noise=noise, mask=self.mask, device=device)

    def recalled(self, model: SparsePerceptron, noise: float) -> float:
        wanted = self.x.repeat(25, 1)
        rates, chances = (
            wanted.mean(1, keepdim=True),
            torch.rand(wanted.shape, generator=torch.Generator().manual_seed(9)),
        )
        cues = torch.where(wanted > 0, chances >= noise, chances < noise * rates / (1 - rates)).float()
        return float(((recall(model, cues) != wanted).float().mean(1) < 0.02).float().mean())


def storing_speed(options: Options) -> None:
    network = Network.of(_CORTEX, 800, 191, 0)
    x, sample = network.x.numpy(), range(0, 800, 50)

    def exact() -> list[float]:
        return [
            max_margin(x, x[:, i], replace(network.constraints, keep=tuple(network.mask[i].tolist()))).margin
            for i in sample
        ]

    def ours() -> list[float]:
        return network.stored("widest", device=options.device).margins[sample].tolist()

    times = side_by_side({"ours": ours, "exact": exact}, options.rounds)
    highs, behind = times["exact"] * 800 / len(sample), 100 * (1 - np.divide(ours(), exact())).max()
    ratio = highs / times["ours"]
    print_table(
        ["800 neurons, s", "HiGHS, scaled up from 16", "ratio", "target", "margins behind, %", "target"],
        [
            (
                spread(times["ours"]),
                spread(highs, 0),
                spread(ratio, 0),
                verdict(ratio, least=8),
                f"{behind:.2f}",
                verdict(behind, most=0.5),
            )
        ],
    )
    small, rows = Network.of(_SMALL, 400, 40, 0, 0.5), []
    for rule in ("paper", "latent"):

        def fitted(mask: Tensor | None, rule: str = rule) -> None:
            Trainer(400, 400, small.constraints, rule, device=options.device, mask=mask).fit(small.x, small.x, 50_000)

        times = side_by_side({"own": partial(fitted, small.mask), "none": partial(fitted, None)}, options.rounds)
        ratio = times["own"] / times["none"]
        rows.append((rule, spread(times["own"]), spread(ratio), verdict(ratio, most=2)))
    print_table(["rule", "400 neurons with their own masks, s", "over none", "target"], rows)


def storing_capacity(options: Options) -> None:
    def row(constraints: Constraints, load: float) -> list[object]:
        patterns = load * critical_capacity(constraints).capacity
        shares = [[_share(_by_store, constraints, n, patterns, seed) for seed in _SEEDS] for n in (100, 400, 1600)]
        return [constraints, load, *map(_mean_and_sd, shares), verdict(np.mean(shares[1]), least=0.5)]

    print_table(
        ["constraints", "load", "stored at N = 100", "400", "1,600", "target at 400"], (row(*case) for case in _TARGETS)
    )


def storing_cortex(options: Options) -> None:
    """The zeros at capacity, by theory and by simulation."""

    def row(margin: float, gap: float) -> list[object]:
        constraints = replace(_SMALL, margin=margin, gap=gap)
        theory = critical_capacity(constraints, _RATE, _RATE)
        memories = [
            Network.of(constraints, 400, round(400 * theory.capacity), seed).stored("widest") for seed in _SEEDS
        ]
        zeros, margins = [each.model.sparsity for each in memories], [float(each.margins.median()) for each in memories]
        return [
            margin,
            gap,
            f"{theory.capacity:.3f}",
            f"{theory.sparsity:.3f}",
            _mean_and_sd(zeros, 3),
            _mean_and_sd(margins),
        ]

    rows = (row(margin, gap) for margin in (0.25, 0.75, 1.25, 1.8) for gap in (0, 0.2, 0.4))
    print_table(["margin", "gap", "capacity", "zeros in theory", "zeros found", "median margin found"], rows)
    train, _ = load_dataset("mnist")

    def zeros_online(gap: float, seed: int) -> float:
        constraints = Constraints(inhibitory=0.2, threshold=0.013, margin=1, gap=gap)
        return Trainer(784, 10, constraints, seed=seed, device="cpu").fit(train.x, train.y).model.sparsity

    online = ((gap, _mean_and_sd([zeros_online(gap, seed) for seed in _SEEDS], 3)) for gap in (0, 0.3))
    print_table(["gap", "zeros of the paper's rule on MNIST"], online)


def storing_pictures(options: Options) -> None:
    options.out.mkdir(parents=True, exist_ok=True)
    for name, draw in (("cortex", _draw_cortex), ("capacity", _draw_capacity)):
        figure, table = draw()
        plots.save(figure, options.out / f"memory_{name}.png")
        table.to_csv(options.out / f"memory_{name}.csv", index=False, float_format="%.4g", lineterminator="\n")
        print_table(list(table), table.round(3).values)


def _draw_capacity() -> tuple[plots.Figure, pd.DataFrame]:
    families = {"gap": (0, 1.1, 1.66, 2.5, 4), "sparsity": (0.5, 0.8, 0.9)}
    solvers = {"store": (_by_store, "o"), "latent rule": (_by_latent, "s"), "paper's rule": (_by_paper, "^")}
    figure, axis = plots.panels(1, 1, 7, 4.6)
    curves = {
        "gap": np.geomspace(0.02, 200, 80),
        "sparsity": np.linspace(0, 0.998, 80),
        "keep": np.linspace(1, 0.002, 9),
    }
    curves["margin"] = np.geomspace(0.02, 40, 60)
    colours, rows = dict(zip(curves, (plots.ORANGE, plots.BLUE, plots.GREY, plots.GREEN), strict=True)), []
    for name, strengths in curves.items():
        solved = [critical_capacity(Constraints(**{name: each})) for each in strengths]
        if name == "margin":  # which gives zeros only beside signs
            solved = [critical_capacity(Constraints(margin=each, inhibitory=0.5)) for each in strengths]
        label = {"sparsity": "budget", "keep": "random mask", "margin": "signs and margin"}.get(name, name)
        axis.plot(
            *zip(*[(each.sparsity, each.capacity) for each in solved], strict=True),
            color=colours[name],
            label=f"theory: {label}",
        )
    for solver, (solve, marker) in solvers.items():
        axis.plot([], [], marker, color="black", label=solver)
        for name, strengths_tried in families.items():
            for strength in strengths_tried if (solve, name) != (_by_paper, "sparsity") else ():
                constraints = Constraints(**{name: strength})  # type: ignore[arg-type]
                rows.append((solver, name, strength, *_reached(solve, constraints)))
                axis.plot(*rows[-1][3:5], marker, color=colours[name], clip_on=False)
    axis.set(xlabel="sparsity", ylabel="patterns per input", xlim=(0, 1), ylim=(0, 2.05))
    axis.legend(frameon=False, loc="lower left", fontsize=8, ncols=2)
    return figure, pd.DataFrame(rows, columns=["solver", "constraint", "strength", "sparsity", "load", "of capacity"])


def _reached(solve: Solver, constraints: Constraints) -> tuple[float, float, float]:
    """The sparsity and the load at which half of the outputs store all, by bisection, and its share of the capacity."""
    capacity, low, high, sparsity = critical_capacity(constraints).capacity, 0.0, 1.04, np.nan
    for _ in range(6):
        share = (low + high) / 2
        x, y = _random_patterns(400, share * capacity, 0, _OUTPUTS // 2)
        weight = solve(x, y, constraints)
        if (is_stored := _is_stored(weight, x, y, constraints)).mean() >= 0.5:
            low, sparsity = share, float((weight[is_stored > 0] == 0).double().mean())
        else:
            high = share
    return sparsity, low * capacity, low


def _draw_cortex() -> tuple[plots.Figure, pd.DataFrame]:
    figure, (weights, recalls, pairs) = plots.panels(1, 3, 13, 3.9)
    networks = [Network.of(_CORTEX, 800, 191, seed) for seed in _SEEDS]
    rows: list[tuple[str, float, Any, Any]] = []
    for place, (name, shift) in enumerate({"fixed points": 0, "a sequence": 1}.items()):
        models = [each.stored("widest", shift=shift).model for each in networks]
        found = [
            connectivity(model, each.constraints.signs, each.mask) for model, each in zip(models, networks, strict=True)
        ]
        ratios = [each.reciprocal_excitatory for each in found]
        rows.append((f"reciprocal, {name}", np.nan, np.mean(ratios), np.std(ratios, ddof=1)))
        pairs.bar(name, rows[-1][2], 0.6, yerr=rows[-1][3], color=(plots.BLUE, plots.SKY)[place])
    pairs.axhline(1, color="black", linewidth=1)
    pairs.set(ylabel="over chance", title="Reciprocal excitatory pairs")

    theory, live = critical_capacity(_CORTEX, _RATE, _RATE), models[0].weight[models[0].weight != 0]
    for kind in ("excitatory", "inhibitory"):
        chances = [getattr(each, kind).connected for each in found]
        rows.append((f"connected, {kind}", np.nan, np.mean(chances), np.std(chances, ddof=1)))
        rows.append((f"connected, {kind}, in theory", np.nan, getattr(theory, kind).connected, np.nan))
    edges, smooth = np.linspace(-30, 30, 61), np.linspace(-30, 30, 600)
    weights.stairs(np.histogram(live, edges)[0] / 800**2, edges, fill=True, color=plots.SKY, label="800 neurons")
    weights.plot(smooth, theory.distribution.density(smooth), color="black", label="theory")
    weights.set(xlabel="weight / $w$", ylabel="density", title=f"Weights; {models[0].sparsity:.0%} are zero")
    weights.legend(frameon=False)

    networks = [Network.of(_SMALL, 400, 40, seed, 0.5) for seed in _SEEDS]
    for name, (goal, noise) in {"widest": ("widest", 0), "robust": ("robust", 0), "noise=0.2": ("robust", 0.2)}.items():
        models = [each.stored(goal, noise).model for each in networks]
        shares = np.array(
            [[each.recalled(model, p) for p in _NOISES] for model, each in zip(models, networks, strict=True)]
        )
        recalls.errorbar(_NOISES, shares.mean(0), shares.std(0, ddof=1), fmt="o-", capsize=3, label=name)
        rows += [
            (f"recalled, {name}", p, own.mean(), own.std(ddof=1)) for p, own in zip(_NOISES, shares.T, strict=True)
        ]
    recalls.set(xlabel="share of a cue's spikes that have moved", ylabel="cues recalled", title="Recall, 400 neurons")
    recalls.legend(frameon=False)
    return figure, pd.DataFrame(rows, columns=["figure", "noise", "mean", "sd"])


def _random_patterns(n_inputs: int, load: float, seed: int, n_outputs: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(seed)
    both = torch.randint(2, (round(load * n_inputs), n_inputs + n_outputs), generator=generator)
    return both[:, :n_inputs], both[:, n_inputs:]


def _share(solve: Solver, constraints: Constraints, n_inputs: int, load: float, seed: int) -> float:
    x, y = _random_patterns(n_inputs, load, seed, _OUTPUTS if n_inputs <= 400 else _OUTPUTS // 4)
    return float(_is_stored(solve(x, y, constraints), x, y, constraints).mean())


def _is_stored(weight: Tensor, x: Tensor, y: Tensor, constraints: Constraints) -> Tensor:
    scores = x.double() @ weight.double().T - (constraints.threshold or 0) * x.shape[1]
    return ((scores * (2 * y - 1)).amin(0) > (constraints.margin or 0) * x.shape[1] ** 0.5).double()


def _by_store(x: Tensor, y: Tensor, constraints: Constraints) -> Tensor:
    return store(x, y, constraints).model.weight


def _by_latent(x: Tensor, y: Tensor, constraints: Constraints) -> Tensor:
    trainer = Trainer(x.shape[1], y.shape[1], replace(constraints, margin=0, threshold=0), "latent", device="cpu")
    return trainer.fit(x, y, 100_000, count="updates").model.weight


def _by_paper(x: Tensor, y: Tensor, constraints: Constraints) -> Tensor:
    """A weight must be able to cross half of a gap, so only a narrow one allows the small rate."""
    trainer = Trainer(
        x.shape[1], y.shape[1], constraints, PaperRule(beta=0.1 if constraints.gap else 0.01), device="cpu"
    )
    return trainer.fit(x, y, 100_000, count="updates").model.weight


def _mean_and_sd(values: list[float], digits: int = 2) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1):.{digits}f}"
