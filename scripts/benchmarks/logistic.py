"""The logistic rule's accuracy, speed and memory."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import datasets
from sklearn.feature_selection import RFE, SelectKBest
from sklearn.linear_model import LogisticRegression, Perceptron, SGDClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sparse_perceptron import Constraints, Trainer, evaluate, load_dataset
from sparse_perceptron.sklearn import SparseLogisticRegression

from . import wabbit, wordnet
from .measuring import Options, mean_and_sd, print_table, side_by_side, spread
from .online import Calls, compare_calls, river_rows, single_rows, without_labels
from .processes import peak_megabytes
from .wordnet import Split

_SEEDS = range(5)


def trained(task: Split, budget: int, seed: int = 0, *, one_pass: bool, shared: bool = False, **fit: Any) -> Trainer:
    """A binary task is balanced. For one pass, the seed also shuffles the rows."""
    outputs, balance = (1, "rate") if task.y.max() == 1 else (task.y.max() + 1, None)
    constraints = Constraints(nonzeros=budget, shared_support=shared)
    trainer = Trainer(task.x.shape[1], outputs, constraints, "logistic", seed, "cpu")
    if not one_pass:
        return trainer.fit(task.x, task.y, balance=balance, **fit)
    order = np.random.default_rng(seed).permutation(len(task.y)) if seed else slice(None)
    return trainer.partial_fit(task.x[order] if seed else task.x, task.y[order], balance)


def tested(task: Split, trainer: Trainer) -> float:
    result = evaluate(trainer.model, task.test_x, task.test_y)
    return result.balanced_accuracy if task.y.max() == 1 else result.accuracy


def logistic_accuracy(options: Options) -> None:
    def over_seeds(task: Split, budget: int, **how: Any) -> str:
        return mean_and_sd([tested(task, trained(task, budget, seed, **how)) for seed in _SEEDS])

    rows = []
    for bits in (18, 22):
        classes, person = wordnet.load(bits), wordnet.load(bits).person()
        for name, task, one_pass in (
            ("person, one pass", person, True),
            ("person, fit", person, False),
            ("45 classes, one pass", classes, True),
        ):
            rows.append((name, f"2^{bits}", *(over_seeds(task, k, one_pass=one_pass) for k in (100, 1000, 10_000))))
    print_table(["WordNet", "columns", "100 weights", "1,000", "10,000"], rows)

    mnist = _mnist()
    figures = [over_seeds(mnist, budget, one_pass=False) for budget in (117, 39, 15)]
    print_table(["MNIST top-1: 117 weights", "39", "15"], [figures])
    peer, unit = LogisticRegression(max_iter=200), np.float32(255)
    with warnings.catch_warnings(action="ignore"):  # of constant pixels, and of the rough fits that only rank
        selected = [
            make_pipeline(selector, peer).fit(mnist.x / unit, mnist.y).score(mnist.test_x / unit, mnist.test_y)
            for selector in (SelectKBest(k=50), RFE(LogisticRegression(max_iter=50), n_features_to_select=50, step=50))
        ]
    shared = over_seeds(mnist, 50, one_pass=False, shared=True)
    print_table(["50 pixels: shared support", "SelectKBest", "RFE"], [(shared, *(f"{each:.4f}" for each in selected))])
    _small_tables()


def logistic_speed(options: Options) -> None:
    narrow, wide, mnist = wordnet.load(18), wordnet.load(22), _mnist()
    person, pixels = wide.person(), sparse.csr_matrix(mnist.x).astype(np.float32) / np.float32(255)
    sgd = SGDClassifier(penalty="l1", alpha=1e-5, max_iter=5, tol=None, class_weight="balanced", random_state=0)
    with tempfile.TemporaryDirectory() as folder:
        wabbit.write_rows(Path(folder, "data"), narrow.x, narrow.y + 1)
        flags = ["--oaa", wordnet.CLASSES, "--ftrl", "--l1", 1, "--loss_function", "logistic", "-b", 24]
        pairs: dict[str, tuple[Callable[[], Any], Callable[[], Any]]] = {
            "person at 2^22, five epochs, against SGDClassifier": (
                lambda: trained(person, 1000, one_pass=False, steps=5 * len(person.y)).model,
                partial(sgd.fit, person.x, person.y),
            ),
            "45 classes at 2^18, one pass, against Vowpal Wabbit": (
                lambda: trained(narrow, 1000, one_pass=True).model,
                partial(wabbit.run, *flags, "--data", Path(folder, "data"), "--cache_file", Path(folder, "cache")),
            ),
            "45 classes at 2^22, against 2^18": (
                lambda: trained(wide, 1000, one_pass=True).model,
                lambda: trained(narrow, 1000, one_pass=True).model,
            ),
            "MNIST, 10^6 examples, against Perceptron": (
                lambda: trained(mnist, 117, one_pass=False, steps=10**6).model,
                partial(Perceptron(max_iter=17, tol=None, n_jobs=options.threads).fit, pixels, mnist.y),
            ),
        }
        rows = []
        for name, pair in pairs.items():
            ours, peer = side_by_side(dict(enumerate(pair)), options.rounds).values()
            rows.append((name, spread(ours), spread(peer), spread(ours / peer)))
        print_table(["", "seconds", "the other's", "ratio"], rows)
        _wide_memory(wide, Path(folder))
    _wide_rows(person, options)


def _mnist() -> Split:
    return Split._make(part.numpy() for half in load_dataset("mnist") for part in half)


def _small_tables() -> None:
    rows = []
    for name in ("iris", "wine", "breast_cancer", "digits"):
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        ours, dense = [], []
        for seed in _SEEDS:
            score = partial(cross_val_score, X=x, y=y, cv=StratifiedKFold(5, shuffle=True, random_state=seed))
            ours.append(score(SparseLogisticRegression(sparsity=0.5, random_state=seed)).mean())
            dense.append(score(make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))).mean())
        rows.append((name, mean_and_sd(ours), mean_and_sd(dense)))
    print_table(["five folds", "half the weights, raw", "dense, standardised"], rows)


def _wide_memory(task: Split, folder: Path) -> None:
    sparse.save_npz(folder / "x.npz", task.x, compressed=False)
    np.save(folder / "y.npy", task.y)
    begin = (
        "import numpy, scipy.sparse, sparse_perceptron as s; "
        f"data = scipy.sparse.load_npz(r'{folder}/x.npz'), numpy.load(r'{folder}/y.npy'); "
        "trainer = s.Trainer(2**22, 45, s.Constraints(nonzeros=1000), 'logistic', device='cpu'); "
    )
    base = peak_megabytes("import torch")
    calls = ("partial_fit(*data)", "fit(*data, 10**5)")
    rows = [(call, f"{peak_megabytes(f'{begin}trainer.{call}.model') - base:.0f}") for call in calls]
    print_table(["45 classes at 2^22", "peak MB above importing torch"], rows)


def _wide_rows(task: Split, options: Options) -> None:
    from river.linear_model import LogisticRegression as RiverRegression

    x, y = task.x[:20_000], task.y[:20_000]
    ours, theirs = single_rows(x, y), river_rows(x, y)
    trainer, river = Trainer(2**22, 1, Constraints(nonzeros=1000), "logistic", device="cpu"), RiverRegression()
    learners: dict[str, Calls] = {"River": (river.learn_one, theirs), "ours": (trainer.partial_fit, ours)}
    compare_calls("learn a gloss at 2^22 columns", learners, options.rounds)
    predictors: dict[str, Calls] = {"River": (river.predict_one, without_labels(theirs))}
    compare_calls("predict it", predictors | {"ours": (trainer.predict, without_labels(ours))}, options.rounds)
