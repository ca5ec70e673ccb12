"""Training time on the CPU, beside the peers."""

import importlib.util
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix, random_array

from sparse_perceptron import sweeps
from sparse_perceptron.constraints import Constraints
from sparse_perceptron.model.linear import SparsePerceptron
from sparse_perceptron.model.metrics import evaluate
from sparse_perceptron.tables.formats.named import Dataset, load_dataset
from sparse_perceptron.trainer import Trainer

from . import wabbit
from .measuring import Options, print_table, side_by_side, spread, verdict

_STEPS = 1_000_000
_EPOCHS = 17  # of MNIST's 60,000 rows, which is about _STEPS
_LOOP_STEPS = 5_000
_GAP = Constraints(gap=2.5)


def speed(options: Options) -> None:
    from sklearn.linear_model import Perceptron

    train, _ = load_dataset("mnist")
    rows = csr_matrix(train.x.numpy()).astype(np.float32) / np.float32(255)

    def ours(rule: str = "paper", constraints: Constraints = _GAP, **schedule: Any) -> Callable[[], Any]:
        return lambda: Trainer(784, 10, constraints, rule, device="cpu").fit(*train, _STEPS, **schedule)

    contenders: dict[str, Callable[[], Any]] = {
        "sample": ours(),
        "rate": ours(balance="rate"),
        "updates": ours(count="updates"),
        "latent, sample": ours("latent"),
        "latent, rate": ours("latent", balance="rate"),
        "latent at sparsity 0.95, rate": ours("latent", Constraints(sparsity=0.95), balance="rate"),
        "scikit-learn": lambda: Perceptron(max_iter=_EPOCHS, tol=None, n_jobs=options.threads).fit(
            rows, train.y.numpy()
        ),
        "PyTorch loop": partial(_plain_loop, train),
    }
    with tempfile.TemporaryDirectory() as folder:
        if importlib.util.find_spec("vowpalwabbit"):
            contenders["Vowpal Wabbit"] = _vowpal_wabbit(rows, train.y.tolist(), Path(folder))
        else:
            print('Vowpal Wabbit is left out; pip install ".[benchmark]" brings it.\n')
        times = side_by_side(contenders, options.rounds)
    times["PyTorch loop"] *= _STEPS / _LOOP_STEPS
    print_table(["contender", "seconds"], [(name, spread(value)) for name, value in times.items()])
    targets: list[tuple[str, str, dict[str, float]]] = [
        ("scikit-learn", "sample", {"least": 6}),
        ("scikit-learn", "rate", {"least": 12}),
        ("Vowpal Wabbit", "rate", {"least": 5}),
        ("updates", "scikit-learn", {"most": 6}),
        ("latent, sample", "sample", {"most": 1.5}),
        ("latent, rate", "rate", {"most": 1.5}),
        ("latent at sparsity 0.95, rate", "rate", {"most": 1.5}),
    ]
    ratios = [(f"{a} / {b}", times[a] / times[b], target) for a, b, target in targets if a in times]
    print_table(
        ["ratio", "measured", "target"], [(name, spread(r), verdict(r, **target)) for name, r, target in ratios]
    )


def batches(options: Options) -> None:
    train, _ = load_dataset("mnist")

    def fit(steps: int = _STEPS, rule: str = "paper", backend: str = "auto", **schedule: Any) -> Callable[[], Any]:
        return lambda: Trainer(784, 10, _GAP, rule, device="cpu", backend=backend).fit(*train, steps, **schedule)

    pairs: dict[str, tuple[Callable[[], Any], Callable[[], Any], float]] = {
        f"{rule}, {balance}: batches of 64 / online": (
            fit(rule=rule, balance=balance, batch_size=64),
            fit(rule=rule, balance=balance),
            2.0,
        )
        for rule, balance in (("paper", "sample"), ("paper", "rate"), ("latent", "sample"))
    }
    for size, ticks in ((1, 3000), (64, 1000), (512, 400)):
        ours = fit(size * ticks, backend="torch", balance="none", batch_size=size)
        pairs[f"torch back end / plain loop, batches of {size}"] = ours, partial(_batch_loop, train, size, ticks), 1.5
    rows = []
    for name, (measured, reference, most) in pairs.items():
        first, second = side_by_side({0: measured, 1: reference}, options.rounds).values()
        rows.append((name, spread(first), spread(first / second), verdict(first / second, most=most)))
    print_table(["", "seconds", "ratio", "target"], rows)


def scaling(options: Options) -> None:
    def run(rows: int = 6000, inputs: int = 784, outputs: int = 10, stream: bool = False) -> Callable[[], Any]:
        x, y = np.random.default_rng(0).integers(0, 2, (rows, inputs), dtype=np.uint8), np.arange(rows) % outputs
        trainer = partial(Trainer, inputs, outputs, _GAP, device="cpu")
        return lambda: trainer().partial_fit(x, y) if stream else trainer().fit(x, y, 50_000)

    pairs = {
        "rows, in a fit": (run(), run(rows=60_000)),
        "rows, in a stream": (run(stream=True), run(rows=60_000, stream=True)),
        "inputs": (run(), run(inputs=7840)),
        "outputs": (run(), run(outputs=100)),
    }
    rows = []
    for name, pair in pairs.items():
        small, large = side_by_side(dict(enumerate(pair)), options.rounds).values()
        rows.append((name, spread(large / small, 1)))
    print_table(["ten times the", "times the time"], rows)


def sparse_problem(rows: int) -> tuple[Any, np.ndarray]:
    """50,000 inputs at 0.1% density, labelled by 5,000 of them."""
    rng = np.random.default_rng(0)
    x = csr_matrix(random_array((rows, 50_000), density=1e-3, format="csr", dtype=np.float32, rng=rng))
    return x, (x @ (rng.standard_normal(50_000) * (np.arange(50_000) % 10 == 0)) > 0).astype(int)


def sparse(options: Options) -> None:
    from sklearn.linear_model import SGDClassifier

    x, y = sparse_problem(120_000)
    train, test = (x[:100_000], y[:100_000]), (x[100_000:], y[100_000:])
    models: dict[str, Any] = {}
    fits: dict[str, Callable[[], Any]] = {
        "latent rule, sparsity 0.9": lambda: (
            Trainer(50_000, 1, Constraints(sparsity=0.9), "latent", device="cpu").fit(*train).model
        ),
        "paper rule, gap 2.5": lambda: Trainer(50_000, 1, _GAP, device="cpu").fit(*train).model,
        "SGDClassifier, l1": lambda: SGDClassifier(penalty="l1", alpha=8e-5, max_iter=10, tol=None, random_state=0).fit(
            *train
        ),
    }

    def fit(name: str) -> None:
        models[name] = fits[name]()

    def figures(model: Any) -> tuple[str, str]:
        ours = isinstance(model, SparsePerceptron)
        accuracy = evaluate(model, *test).accuracy if ours else model.score(*test)
        return f"{accuracy:.3f}", f"{model.sparsity if ours else (model.coef_ == 0).mean():.3f}"

    times = side_by_side({name: partial(fit, name) for name in fits}, min(options.rounds, 3))
    print_table(
        ["", "seconds", "test accuracy", "sparsity"],
        [(name, spread(times[name]), *figures(models[name])) for name in fits],
    )


def sweep(options: Options) -> None:
    (train, test), gaps = load_dataset("mnist"), [0, 1.1, 2.5, 4.8]

    def one_by_one() -> None:
        for gap in gaps:
            model = Trainer(784, 10, Constraints(gap=gap), device="cpu").fit(*train).model
            for part in (train, test):
                evaluate(model, *part)

    contenders: dict[str, Callable[[], Any]] = {
        "together": partial(sweeps.sweep, train, test, gap=gaps, seeds=1, device="cpu"),
        "alone": one_by_one,
    }
    together, alone = side_by_side(contenders, options.rounds).values()
    row = (
        spread(together / len(gaps)),
        spread(alone / len(gaps)),
        spread(together / alone),
        verdict(together / alone, most=0.667),
    )
    print_table(["seconds a setting in a sweep", "on its own", "ratio", "target"], [row])


def _plain_loop(train: Dataset) -> None:
    """Eq. A47 as one would first write it in PyTorch, for ten perceptrons on a shared stream."""
    generator, gap = torch.Generator().manual_seed(0), 2.5
    j = (1 + gap) * (2 * torch.rand(10, 784, generator=generator) - 1)
    for row in torch.randint(len(train.x), (_LOOP_STEPS,), generator=generator):
        x, t = train.x[row] / 255, torch.where(torch.arange(10) == train.y[row], 1.0, -1.0)
        failed = t * (j @ x) <= 0
        if failed.any():
            new = j[failed] + 0.1 * t[failed, None] * x
            new += 0.1 * new.sign() * (1 - new.abs().mean(1, keepdim=True)) * (new.abs() != gap)
            lifted = torch.rand(new.shape, generator=generator) > 0.95
            j[failed] = torch.where(new.abs() < gap, lifted * gap * new.sign(), new)


def _batch_loop(train: Dataset, size: int, ticks: int) -> None:
    """The same with matrix products."""
    generator, gap = torch.Generator().manual_seed(0), 2.5
    j = (1 + gap) * (2 * torch.rand(10, 784, generator=generator) - 1)
    for rows in torch.randint(len(train.x), (ticks, size), generator=generator):
        x, t = train.x[rows] / 255, torch.where(torch.arange(10)[:, None] == train.y[rows], 1.0, -1.0)
        failed = t * (j @ x.T) <= 0
        if failed.any():
            new = j + 0.1 * (t * failed / failed.sum(1, keepdim=True).clamp(min=1)) @ x
            new += 0.1 * new.sign() * (1 - new.abs().mean(1, keepdim=True)) * (new.abs() != gap)
            lifted = torch.rand(new.shape, generator=generator) > 0.95
            j = torch.where(
                failed.any(1, keepdim=True), torch.where(new.abs() < gap, lifted * gap * new.sign(), new), j
            )


def _vowpal_wabbit(rows: Any, labels: list[int], folder: Path) -> Callable[[], None]:
    wabbit.write_rows(folder / "data", rows, [label + 1 for label in labels])
    run = partial(wabbit.run, "--oaa", 10, "--cache_file", folder / "cache", "--data", folder / "data")
    run()  # writes the cache
    return partial(run, "--passes", _EPOCHS)
