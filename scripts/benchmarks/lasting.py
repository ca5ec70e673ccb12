"""Streams that last: rare classes, drift, a bound on the inputs, and regression."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import SGDClassifier

from sparse_perceptron import Constraints, LogisticRule, Trainer, evaluate

from . import wabbit, wordnet
from .logistic import tested
from .measuring import Options, mean_and_sd, print_table, side_by_side, spread
from .online import river_rows
from .processes import peak_megabytes

_SEEDS = range(5)
_HALF_LIVES = (None, 1_000_000, 100_000, 20_000)
Batch = tuple[Any, np.ndarray]


def lasting(options: Options) -> None:
    _rare_class()
    _drift()
    _half_lives()
    _bounded()


def _trainer(n_inputs: int, nonzeros: int | None, seed: int, **rates: Any) -> Trainer:
    return Trainer(n_inputs, 1, Constraints(nonzeros=nonzeros), LogisticRule(**rates), seed, "cpu")


def _rare_class() -> None:
    rows = []
    for n_rows in (200_000, 1_000_000):
        ratios = []
        for seed in range(10):
            rng = np.random.default_rng(seed)
            x = rng.normal(size=(n_rows + 200_000, 6))
            chances = expit(x[:, :5] @ [1, -1, 0.8, 0.6, -0.5] - 8)
            y = rng.random(len(x)) < chances
            model = _trainer(6, 5, seed).partial_fit(x[:n_rows], y[:n_rows]).model
            mean = float(model.predict_proba(x[n_rows:])[:, 1].mean())
            ratios.append((mean / chances[n_rows:].mean(), mean / y[:n_rows].mean()))
        rows.append((f"{n_rows:,}", *map(spread, np.transpose(ratios))))
    print_table(["rows, 0.16% positive", "mean probability over the true one", "over the share in the stream"], rows)


def _words(rng: np.random.Generator, n_rows: int, weights: np.ndarray) -> Batch:
    """Thirty words a row, one from each thirtieth of the columns."""
    edges = np.linspace(0, len(weights), 31).astype(np.int32)
    columns = rng.integers(edges[:-1], edges[1:], (n_rows, 30), np.int32).ravel()
    starts = np.arange(n_rows + 1, dtype=np.int32) * 30
    x = sparse.csr_array((np.ones(len(columns)), columns, starts), (n_rows, len(weights)))
    return x, (rng.random(n_rows) < expit(x @ weights)).astype(int)


def _concept(rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(np.r_[rng.choice([-3.0, 3.0], 100), np.zeros(1900)])


def _drift() -> None:
    figures = []
    for seed in _SEEDS:
        rng = np.random.default_rng(seed)
        before, after = _concept(rng), _concept(rng)
        ours = [_trainer(2000, 100, seed, half_life=half_life) for half_life in (None, 20_000)]
        peer = SGDClassifier(loss="log_loss", learning_rate="constant", eta0=0.05, alpha=1e-7, random_state=seed)
        for x, y in (_words(rng, 1_000_000, before), _words(rng, 30_000, after)):
            peer.partial_fit(x, y, [0, 1])
            for trainer in ours:
                trainer.partial_fit(x, y)
        test = _words(rng, 5000, after)
        figures.append([*(evaluate(trainer.model, *test).accuracy for trainer in ours), peer.score(*test)])
    header = ["30,000 rows of a new concept after a million: no half-life", "20,000", "constant-rate SGD"]
    print_table(header, [list(map(mean_and_sd, np.transpose(figures)))])

    rows = []
    for factor, offset in ((1, 0), (1e-3, 0), (1e3, 0), (1, 100)):
        accuracies = []
        for seed in _SEEDS:
            rng = np.random.default_rng(seed)
            x = rng.normal(size=(205_000, 20))
            y = rng.random(len(x)) < expit(x[:, :3] @ [3, 1, -1])
            x[100_000:, 0] = x[100_000:, 0] * factor + offset
            model = _trainer(20, 3, seed, half_life=20_000).partial_fit(x[:200_000], y[:200_000]).model
            accuracies.append(evaluate(model, x[200_000:], y[200_000:]).accuracy)
        rows.append((f"times {factor:g}, plus {offset}", mean_and_sd(accuracies)))
    print_table(["the main column changes", "accuracy five half-lives later"], rows)


def _half_lives() -> None:
    """On streams of their own, apart from all that the other tables use."""

    def changing(every: int) -> Iterator[Batch]:
        rng = np.random.default_rng(every)
        return (_words(rng, every, _concept(rng)) for _ in range(2_000_000 // every))

    def steady_numbers(intercept: float) -> Iterator[Batch]:
        rng = np.random.default_rng(99)
        for _ in range(20):
            x = rng.normal(size=(100_000, 30))
            yield x, rng.random(len(x)) < expit(x @ np.linspace(-0.6, 0.6, 30) + intercept)

    person = wordnet.load(18).for_validation().person()
    streams: dict[str, tuple[int, int, Callable[[], Iterator[Batch]]]] = {
        "WordNet, person": (2**18, 1000, lambda: iter([(person.x, person.y)])),
        "steady words": (2000, 100, partial(changing, 2_000_000)),
        "steady numbers": (30, 20, partial(steady_numbers, 0)),
        "steady numbers, rare class": (30, 20, partial(steady_numbers, -8)),
        "a new concept every 1,000,000 rows": (2000, 100, partial(changing, 1_000_000)),
        "every 200,000": (2000, 100, partial(changing, 200_000)),
    }
    rows = []
    for name, (n_inputs, nonzeros, batches) in streams.items():
        trainers = [_trainer(n_inputs, nonzeros, 0, half_life=half_life) for half_life in _HALF_LIVES]
        for batch in batches():
            for trainer in trainers:
                trainer.partial_fit(*batch)
        rows.append((name, *(f"{trainer.stream_log_loss:.4g}" for trainer in trainers)))
    print_table(["predict-then-learn log loss, by half-life", *map(str, _HALF_LIVES)], rows)


def _bounded() -> None:
    person, rows = wordnet.load(22).person(), []
    for max_inputs in (None, 100_000):
        accuracies = []
        for seed in _SEEDS:
            order = np.random.default_rng(seed).permutation(len(person.y))
            trainer = _trainer(2**22, 1000, seed, max_inputs=max_inputs)
            accuracies.append(tested(person, trainer.partial_fit(person.x[order], person.y[order], "rate")))
        rows.append((max_inputs or "the default", mean_and_sd(accuracies), f"{len(pickle.dumps(trainer)) / 1e6:.0f}"))
    print_table(["WordNet, person at 2^22: max_inputs", "balanced accuracy", "pickle, MB"], rows)

    def peak(n_batches: int) -> float:
        return peak_megabytes(
            "import numpy as np, scipy.sparse, sparse_perceptron as s; r = np.random.default_rng(0); "
            "t = s.Trainer(2**30, 20, s.Constraints(nonzeros=100), 'logistic', device='cpu'); "
            "parts = lambda: (np.ones(40_000), np.sort(r.integers(2**30, size=40_000)), np.arange(2001) * 20); "
            "t.fit_stream((scipy.sparse.csr_array(parts(), (2000, 2**30)), r.integers(20, size=2000)) "
            f"for _ in range({n_batches}))"
        )

    base = peak(1)
    header = ["20 new features a row, 20 classes: peak MB above 2,000 rows, at 80,000", "at 800,000"]
    print_table(header, [[f"{peak(n_batches) - base:.0f}" for n_batches in (40, 400)]])


def regression_tasks(seed: int) -> dict[str, tuple[Any, np.ndarray]]:
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(50_000, 10)) @ rng.normal(size=(10, 30)) + 2 * rng.normal(size=(50_000, 30))
    signal = dense @ rng.normal(size=30)
    dense = dense * 10.0 ** rng.uniform(-2, 3, 30) + rng.uniform(-50, 50, 30)
    words = sparse.csr_matrix(wordnet.load(18).x[:50_000] != 0, dtype=np.float64)
    effects = words @ (rng.normal(size=2**18) * (rng.random(2**18) < 0.1))
    return {
        name: (x, 1000 + 50 * (clean / clean.std() + 0.3 * rng.normal(size=50_000)))
        for name, x, clean in (("30 raw columns", dense, signal), ("WordNet's words at 2^18", words, effects))
    }


def regression(options: Options) -> None:
    """Each peer gets the best of its rates on seed 0; the figures are those of the other seeds."""
    rows = []
    for name in regression_tasks(0):
        tasks = [regression_tasks(seed)[name] for seed in range(4)]
        errors = [[_our_error(*task) for task in tasks[1:]]]
        for peer, rates in ((_river_error, (1e-4, 1e-3, 3e-3, 1e-2)), (_wabbit_error, (0.5, 5, 50, 500))):
            best = min(rates, key=partial(peer, *tasks[0]))
            errors.append([peer(*task, best) for task in tasks[1:]])
        x, y = tasks[0]
        contenders: dict[str, Callable[[], Any]] = {
            "ours": partial(_our_error, x, y),
            "logistic": partial(_one_pass, x, y > np.median(y), "logistic"),
        }
        ours, logistic = side_by_side(contenders, options.rounds).values()
        rows.append(
            (name, *(f"{np.mean(each):.2f} ± {np.std(each, ddof=1):.2f}" for each in errors), spread(ours / logistic))
        )
    print_table(
        ["RMSE on the last fifth, after one pass", "ours", "River", "Vowpal Wabbit", "time against the logistic rule"],
        rows,
    )


def _one_pass(x: Any, y: np.ndarray, rule: str) -> np.ndarray:
    """Predictions for the last fifth, from the rest."""
    cut = len(y) * 4 // 5
    return Trainer(x.shape[1], 1, rule=rule, device="cpu").partial_fit(x[:cut], y[:cut]).predict(x[cut:]).numpy()


def _rmse(predictions: Any, y: np.ndarray) -> float:
    return float(np.nan_to_num(np.sqrt(np.mean((predictions - y[-len(predictions) :]) ** 2)), nan=np.inf))


def _our_error(x: Any, y: np.ndarray) -> float:
    return _rmse(_one_pass(x, y, "regression"), y)


def _river_error(x: Any, y: np.ndarray, rate: float) -> float:
    from river import linear_model, optim, preprocessing

    scaler = preprocessing.MaxAbsScaler() if sparse.issparse(x) else preprocessing.StandardScaler()
    model = scaler | linear_model.LinearRegression(optimizer=optim.SGD(rate))
    rows, cut = [row for row, _ in river_rows(x, y)], len(y) * 4 // 5
    for row, value in zip(rows[:cut], y.tolist(), strict=False):
        model.learn_one(row, value)
    return _rmse(np.array([model.predict_one(row) for row in rows[cut:]]), y)


def _wabbit_error(x: Any, y: np.ndarray, rate: float) -> float:
    """Its targets are centred, which it needs."""
    x, cut = sparse.csr_matrix(x), len(y) * 4 // 5
    with tempfile.TemporaryDirectory() as folder:
        data, predictions = Path(folder, "data"), Path(folder, "predictions")
        labels = [*(y[:cut] - y[:cut].mean()), *[""] * (len(y) - cut)]
        spans = zip(labels, x.indptr, x.indptr[1:], strict=False)
        pairs = [f"{column}:{value:.7g}" for column, value in zip(x.indices.tolist(), x.data.tolist(), strict=True)]
        data.write_text("".join(f"{label} | {' '.join(pairs[begin:end])}\n" for label, begin, end in spans))
        wabbit.run("--data", data, "--predictions", predictions, "--learning_rate", rate, "-b", 20)
        return _rmse(np.loadtxt(predictions)[cut:] + y[:cut].mean(), y)
