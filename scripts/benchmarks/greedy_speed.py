"""The time and memory of `fit_path`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from sparse_perceptron import fit_path

from . import activations
from .measuring import Options, print_table, side_by_side, spread, verdict
from .processes import peak_megabytes

BUDGETS = (1, 2, 5, 10, 30)
_PRODUCTS = 30  # timed together
_WIDE = (
    "import torch, sparse_perceptron as sp; "
    "x = torch.empty(4000, 65536, dtype=torch.bfloat16).normal_(generator=torch.Generator().manual_seed(0)); "
    "y = x[:, :26] + x[:, 26:52] > 1"
)


def greedy_speed(options: Options) -> None:
    from orthogonal_matching_pursuit_gpu import run_omp

    concepts = activations.load("concepts")
    _print_products(torch.from_numpy(concepts.x), torch.from_numpy(concepts.y), options)
    task = activations.regression()
    scaled, rows = activations.standardised(task).x, []
    for budget in (5, 30):
        contenders = {
            "OMP": partial(
                run_omp, *(torch.from_numpy(part).double() for part in (scaled, task.y.T)), budget, alg="v0_blas"
            ),
            "given": partial(fit_path, task.x, task.y, budget, l2=1),
            "auto": partial(fit_path, task.x, task.y, budget),
        }
        omp, given, auto = side_by_side(contenders, options.rounds).values()
        rows.append((budget, spread(omp), spread(given / omp), spread(auto / omp)))
    print_table(["regression, weights", "batched OMP, seconds", "ours against it, l2 given", "l2 chosen"], rows)


def greedy_device(options: Options) -> None:
    """On made-up rows of the shape of `concepts`, so that it needs no download."""
    x, y = _classes(9000, 1000, activations.FAMILIES)
    _print_products(x.to(options.device), y.to(options.device), options)
    on_device, on_cpu = (fit_path(x, y, BUDGETS, l2=16, device=device) for device in (options.device, "cpu"))
    rows = [(budget, f"{on_device.objectives[budget]:.5f}", f"{on_cpu.objectives[budget]:.5f}") for budget in BUDGETS]
    print_table(["weights", f"objective on {options.device}", "on the CPU"], rows)


def greedy_scaling(options: Options) -> None:
    usual = {"rows": 4000, "columns": 400, "classes": 20}
    shapes = {"usual": usual} | {name: usual | {name: 10 * size} for name, size in usual.items()}
    fits = {name: partial(fit_path, *_classes(**shape), [2, 10], l2=16) for name, shape in shapes.items()}
    times = side_by_side(fits, options.rounds)
    ratios = {name: times[name] / times["usual"] for name in usual}
    rows = [(f"time for ten times the {name}", spread(each), verdict(each, most=12)) for name, each in ratios.items()]
    if Path("/proc/self/status").exists():
        extra = peak_megabytes(f"{_WIDE}; sp.fit_path(x, y, [1, 2, 5])") - peak_megabytes(_WIDE)
        rows.append(("MB beyond x, at 4,000 by 65,536", f"{extra:.0f}", verdict(extra, most=1000)))
    print_table(["", "measured", "target"], rows)


def _print_products(x: Tensor, y: Tensor, options: Options) -> None:
    residuals = torch.randn(activations.FAMILIES, len(x), device=x.device)
    contenders: dict[str, Callable[[], object]] = {
        "products": lambda: [residuals @ x for _ in range(_PRODUCTS)][-1].sum().item(),  # reading waits for the device
        "l2 given": partial(fit_path, x, y, BUDGETS, l2=16),
        "l2 chosen": partial(fit_path, x, y, BUDGETS),
    }
    times, rows = side_by_side(contenders, options.rounds), []
    for name, limit in (("l2 given", 200), ("l2 chosen", 400)):
        products = times[name] / times["products"] * _PRODUCTS
        rows.append((name, spread(times[name]), spread(products, 0), verdict(products, most=limit)))
    print_table(["the path to 30", "seconds", "in products of the residuals with x", "target"], rows)


def _classes(rows: int, columns: int, classes: int) -> tuple[Tensor, Tensor]:
    """Correlated columns: a random mixture of 100 factors, whose mean depends on the class."""
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    y = torch.arange(rows) % classes
    factors = normal(classes, 100)[y] / 2 + normal(rows, 100)
    return factors @ normal(100, columns) + 3 * normal(rows, columns), y
