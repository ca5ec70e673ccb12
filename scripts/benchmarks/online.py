"""A row at a time, beside River, Vowpal Wabbit and SGDClassifier. Each gets its rows ready-made, in its own form."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import SGDClassifier

from sparse_perceptron import Constraints, Trainer, load_dataset
from sparse_perceptron.sklearn import SparsePerceptronClassifier

from .measuring import Options, print_table, side_by_side, spread

Calls = tuple[Callable[..., object], Sequence[tuple[Any, ...]]]  # a function, and the arguments of each call

_ROWS = 2000
_WIDE_ROWS = 128  # one period of the latent rule, so that each round pays for one visit to all weights


def online(options: Options) -> None:
    _narrow_rows(options)
    _mnist_rows(options)
    _wide_rows(options)
    _estimator_rows(options)


def compare_calls(title: str, contenders: Mapping[str, Calls], rounds: int) -> None:
    """Prints the time of a call, and its ratio to that of the first contender."""
    times = side_by_side({name: partial(_call_all, *calls) for name, calls in contenders.items()}, rounds)
    each = {name: times[name] / len(calls[1]) for name, calls in contenders.items()}
    first = next(iter(each))
    rows = [(name, spread(1e6 * time, 1), spread(time / each[first], 3)) for name, time in each.items()]
    print_table([title, "µs", f"against {first}"], rows)


def single_rows(x: Any, y: np.ndarray) -> list[tuple[Any, np.ndarray]]:
    return [(x[row : row + 1], y[row : row + 1]) for row in range(len(y))]


def river_rows(x: Any, y: np.ndarray) -> list[tuple[dict[int, float], Any]]:
    rows = (dict(zip(row.indices.tolist(), row.data.tolist(), strict=True)) for row in sparse.csr_matrix(x))
    return list(zip(rows, y.tolist(), strict=True))


def without_labels(calls: Iterable[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    return [call[:1] for call in calls]


def _call_all(function: Callable[..., object], calls: Sequence[tuple[Any, ...]]) -> None:
    for _ in itertools.starmap(function, calls):
        pass


def _narrow_problem() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((_ROWS, 30))
    return x, x[:, :5].sum(1) + rng.standard_normal(_ROWS) > 0


def _wide_problem(rows: int, bits: int, classes: int) -> tuple[Any, np.ndarray]:
    return sparse.random_array((rows, 2**bits), density=40 / 2**bits, format="csr", rng=0), np.arange(rows) % classes


def _narrow_rows(options: Options) -> None:
    from river.linear_model import Perceptron
    from vowpalwabbit import Workspace

    x, y = _narrow_problem()
    ours, dicts = single_rows(x, y), river_rows(x, y)
    lines = [(f"{2 * label - 1} | " + " ".join(f"{j}:{v:.4f}" for j, v in row.items()),) for row, label in dicts]
    river, wabbit = Perceptron(), Workspace(quiet=True, loss_function="hinge")
    trainers = {
        "paper rule": Trainer(30, 1, Constraints(gap=1.1), device="cpu"),
        "latent rule": Trainer(30, 1, Constraints(sparsity=0.5), "latent", device="cpu"),
    }
    learners: dict[str, Calls] = {"River": (river.learn_one, dicts), "Vowpal Wabbit": (wabbit.learn, lines)}
    learners |= {name: (trainer.partial_fit, ours) for name, trainer in trainers.items()}
    compare_calls("learn a row of 30 values", learners, options.rounds)
    predictors: dict[str, Calls] = {"River": (river.predict_one, without_labels(dicts))}
    predictors["Vowpal Wabbit"] = (wabbit.predict, lines)
    predictors |= {name: (trainer.predict, without_labels(ours)) for name, trainer in trainers.items()}
    compare_calls("predict it", predictors, options.rounds)


def _mnist_rows(options: Options) -> None:
    from river.linear_model import Perceptron
    from river.multiclass import OneVsRestClassifier

    x, y = (part[:_ROWS].numpy() for part in load_dataset("mnist")[0])
    contenders: dict[str, Calls] = {
        "one River perceptron": (Perceptron().learn_one, river_rows(x / 255, y == 0)),
        "ten": (OneVsRestClassifier(Perceptron()).learn_one, river_rows(x / 255, y)),
    }
    for rule in ("paper", "latent"):
        trainer = Trainer(784, 10, Constraints(gap=2.5), rule, device="cpu", input_scale=1 / 255)
        contenders[f"{rule} rule"] = (trainer.partial_fit, single_rows(x, y))
    compare_calls("learn an MNIST row, ten outputs", contenders, options.rounds)


def _wide_rows(options: Options) -> None:
    scorers: dict[str, Calls] = {}
    for bits in (12, 20):
        x, y = _wide_problem(500, bits, 10)
        trainer = Trainer(2**bits, 10, Constraints(sparsity=1 - 100 / 2**bits), "latent", device="cpu")
        scorers[f"2^{bits} inputs"] = (trainer.partial_fit(x, y).model.compact(), without_labels(single_rows(x, y)))
    compare_calls("a compact model scores a sparse row", scorers, options.rounds)

    def learn_anew(rule: str, batches: list[tuple[Any, np.ndarray]]) -> None:
        constraints = Constraints(sparsity=0.999) if rule == "latent" else Constraints(gap=2.5)
        Trainer(2**18, 45, constraints, rule, device="cpu").fit_stream(batches)

    x, y = _wide_problem(100, 18, 45)
    cuts = {"in one call": [(x, y)], "one by one": single_rows(x, y)}
    runs = {
        f"{rule} rule, {cut}": partial(learn_anew, rule, batches)
        for rule in ("latent", "paper")
        for cut, batches in cuts.items()
    }
    times = side_by_side(runs, options.rounds)
    rows = [(name, spread(time)) for name, time in times.items()]
    print_table(["a new trainer learns 100 rows, 2^18 inputs, 45 outputs", "seconds"], rows)


def _estimator_rows(options: Options) -> None:
    x, y = _narrow_problem()
    problems: dict[str, tuple[Any, np.ndarray, float]] = {
        "30 values": (x[:300], y[:300], 0.5),
        "2^18 columns, 20 classes": (*_wide_problem(_WIDE_ROWS, 18, 20), 0.999),
    }
    for name, (x, y, sparsity) in problems.items():
        rows, classes = single_rows(x, y), np.unique(y)
        peer = SGDClassifier(random_state=0).partial_fit(x, y, classes)
        ours = SparsePerceptronClassifier(sparsity=sparsity, random_state=0, device="cpu").partial_fit(x, y, classes)
        learners: dict[str, Calls] = {"SGDClassifier": (peer.partial_fit, rows), "ours": (ours.partial_fit, rows)}
        compare_calls(f"the estimator learns a row of {name}", learners, options.rounds)
        if sparse.issparse(x):
            peer.sparsify()
        rows_only = without_labels(rows)
        compare_calls(
            "and predicts it",
            {"SGDClassifier": (peer.predict, rows_only), "ours": (ours.predict, rows_only)},
            options.rounds,
        )
