"""The base of every learner, which is the object that holds a trainer's state."""

import hashlib
import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common import storage
from ..common.devices import CPU, first_device
from ..common.ranks import Ranks
from ..common.sampling import Purpose, draw, sequence_key
from ..constraints import Allowed, Constraints
from ..data import Batch
from ..data.arrays import Rows, SparseRows, device_of, narrowed, take_rows
from ..data.batch import for_kernels
from ..losses import choose_loss
from ..model import SparsePerceptron
from ..rules import Rule
from ..wiring import Wiring
from .schedule import Schedule


class Setup(NamedTuple):
    """A trainer's arguments, checked."""

    n_inputs: int
    n_outputs: int
    constraints: Constraints
    rule: Rule
    seed: int
    device: str = "cpu"  # these two as they were asked for, which may be "auto"
    backend: str = "auto"
    input_scale: float | None = None
    threads: int | None = None
    ranks: Ranks = Ranks()
    wiring: Wiring = Wiring()

    def allowed(self) -> Allowed:
        return Allowed.of(self.constraints, self.n_inputs, self.seed, self.wiring.mask)

    def learner(self) -> "Learner":
        self.rule.refuse_others(self.wiring.given())
        self.rule.check(self.constraints, self.n_inputs, self.n_outputs)
        return pkgutil.resolve_name(self.rule.learner)(self)

    def follows(self, x: object) -> bool:
        """Whether the learner moves to where x lies."""
        return self.device == "auto" and self.backend != "numba" and device_of(x).type == "cuda"


class Fit(NamedTuple):
    """The latest call of `fit`."""

    schedule: Schedule
    backend: str
    data: str | None  # a fingerprint, taken only where the fit may have to be resumed
    first_step: int = 0  # the learner's steps before it, unless the learner counts those of a fit itself


class Progress(NamedTuple):
    steps: int
    updates: Tensor
    converged: Tensor
    stream_balanced_accuracy: float = math.nan
    stream_accuracy: float = math.nan
    stream_log_loss: float = math.nan
    stream_rmse: float = math.nan
    stream_r2: float = math.nan


class FastScores(NamedTuple):
    scores: np.ndarray  # float64 [rows, outputs], if all were asked for
    classes: np.ndarray

    @classmethod
    def allocate(cls, n_rows: int, scratch: np.ndarray, *, all_scores: bool) -> "FastScores":
        """`scratch` is [1, outputs]."""
        scores = np.empty((n_rows, scratch.shape[1])) if all_scores else scratch
        return tuple.__new__(cls, (scores, np.empty(n_rows, np.int64)))  # faster than calling the class


class FitRun(ABC):
    """A fit under way, which is advanced a chunk at a time."""

    first_ticks = 16  # so few that they surely take well under a second
    stops: Sequence[int] = ()  # the steps at which a chunk must end

    @abstractmethod
    def advance(self, stop: int, ticks: int) -> None:
        """By up to `ticks` batches, but not beyond `stop` steps. An interrupt leaves all or none."""

    @abstractmethod
    def steps_done(self) -> int: ...

    def is_finite(self) -> bool:
        return True

    def close(self, *, has_diverged: bool) -> None:
        """Let go of the data. If it has diverged, put the learner back where it was before this fit."""


class Learner(ABC):
    """Keeps one state for as long as it lives. The trainer does the locking and the encoding.

    Attributes:
        fit: the one that `resume` would go on with. It is kept here, so that it changes in one step with the state.
    """

    backend = "torch"
    fit: Fit | None = None

    def __init__(self, setup: Setup) -> None:
        self.setup, self.device = setup, first_device(setup.device, setup.backend)
        self.loss = choose_loss(setup.rule.loss_name, setup.n_outputs)

    @abstractmethod
    def learn(self, batch: Batch, balance: str) -> None:
        """Learn a `prepared` batch of a stream: all of it or, if anything is raised, none."""

    @abstractmethod
    def model(self) -> SparsePerceptron:
        """A copy, on any device and without an encoder."""

    @abstractmethod
    def progress(self) -> Progress: ...

    @abstractmethod
    def stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Its part of a checkpoint: arrays, and entries of `settings.trainer`."""

    @abstractmethod
    def restore(self, contents: storage.Contents) -> None:
        """`fit` has been set already."""

    @staticmethod
    def check_stored(contents: storage.Contents, n_inputs: int, n_outputs: int) -> None:
        """Raise DamagedError if the sizes that a file claims would allocate far more than it holds."""

    def prepared(self, batch: Batch) -> Batch:
        """A checked batch, in the form and in the place that this learner wants."""
        return for_kernels(batch, self.setup.n_outputs, self.device, are_values=self.loss.is_regression)

    def open_fit(self, batch: Batch, schedule: Schedule | None) -> FitRun:
        """Begin a fit, or go on with the last one if there is no schedule."""
        if schedule is not None:
            self.fit = Fit(schedule, self.backend, None, self.steps())
        return _Passes(self, batch)

    def learn_drawn(self, batch: Batch, balance: str) -> None:
        """As `learn`, for some rows of a fit. The facts are those of all its rows."""
        self.learn(batch, balance)

    def fingerprint(self, batch: Batch) -> str:
        return fingerprint(batch)

    def steps(self) -> int:
        return self.progress().steps

    def fit_steps_done(self) -> int:
        return 0 if self.fit is None else self.steps() - self.fit.first_step

    def last_model(self) -> SparsePerceptron:
        """The model that a fit would have given without a pocket."""
        return self.model()

    def expect_multilabel(self) -> None:
        """Take a matrix as multi-label even if each of its rows happens to have one label."""
        self.loss = choose_loss(self.setup.rule.loss_name, self.setup.n_outputs, multilabel=True)

    def learn_raw(self, x: object, y: object, sample_weight: object, balance: str) -> bool:
        """As `learn`, for a few unchecked rows, in microseconds. False if they must take the checked path."""
        return False

    def fast_scores(self, x: object, *, all_scores: bool) -> FastScores | None:
        """Scores and best classes by the state itself, for unchecked rows. None if they must take the checked path."""
        return None

    def scores(self, checked_rows: Callable[[], Rows]) -> Tensor | None:
        """By the state itself, where that beats making the model. None leaves the rows, and their checks, to that."""
        if self.backend != "numba" and self.device != CPU:
            return None
        rows = narrowed(checked_rows(), CPU, keep_double=True)
        fast = self.fast_scores(rows.as_scipy() if isinstance(rows, SparseRows) else rows, all_scores=True)
        return None if fast is None else torch.from_numpy(fast.scores)


class _Passes(FitRun):
    """A fit as a stream: passes over the rows, each shuffled anew."""

    def __init__(self, learner: Learner, batch: Batch) -> None:
        assert learner.fit is not None
        self._learner, self._batch, self._balance = learner, batch, learner.fit.schedule.balance
        self._key = draw(sequence_key(learner.setup.seed, Purpose.SHARED_ORDER), learner.fit.first_step)
        self._orders: dict[int, Tensor] = {}  # only that of the present pass

    def advance(self, stop: int, ticks: int) -> None:
        x, y, weights, facts = self._batch
        done = self.steps_done()
        number, first = divmod(done, len(y))
        if number not in self._orders:
            words = draw(draw(self._key, number), np.arange(len(y)))
            self._orders = {number: torch.from_numpy(words.argsort(kind="stable")).to(y.device)}
        rows = self._orders[number][first : first + min(ticks, stop - done)]
        weights = None if weights is None else weights[rows.to(weights.device)]
        x = take_rows(x, rows.to(device_of(x)))
        self._learner.learn_drawn(Batch(x, y[rows], weights, facts), self._balance)

    def steps_done(self) -> int:
        return self._learner.fit_steps_done()


def fingerprint(*batches: Batch) -> str:
    """Of `prepared` batches. Checkpoints and sweeps store it."""
    digest = hashlib.sha256()
    for x, y, weights, _ in batches:
        for part in (x.starts, x.columns, x.values, y) if isinstance(x, SparseRows) else (x, y):
            digest.update(f"{part.dtype} {tuple(part.shape)}".encode())
            digest.update(part.contiguous().cpu().numpy().data)
        if weights is not None:
            digest.update(weights.cpu().numpy().data)
    return digest.hexdigest()


def stream_accuracy(positives: Tensor, negatives: Tensor, true_positives: Tensor, true_negatives: Tensor) -> float:
    rates = true_positives.cpu().double() / positives.cpu() + true_negatives.cpu().double() / negatives.cpu()
    return float(rates.nanmean() / 2)
