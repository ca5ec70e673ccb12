"""What the trainer asks of the object that holds its state."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..common import storage
from ..constraints import Constraints
from ..data.arrays import Examples, Inputs, SparseRows, Targets
from ..losses import Loss
from ..model import SparsePerceptron
from ..preprocessing.encoder import Encoder
from ..rules import Rule
from .schedule import Schedule


class Setup(NamedTuple):
    """A trainer's arguments, checked."""

    n_inputs: int
    n_outputs: int
    constraints: Constraints
    rule: Rule
    seed: int
    device: str  # these two as they were asked for, which may be "auto"
    backend: str
    input_scale: float | None
    threads: int | None


class Fit(NamedTuple):
    """The latest call of `fit`."""

    schedule: Schedule
    backend: str
    data: str | None  # a fingerprint, taken only where the fit may have to be resumed


class Progress(NamedTuple):
    steps: int
    updates: Tensor
    converged: Tensor
    stream_balanced_accuracy: float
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


class Advancing(Protocol):
    """A run under way."""

    @property
    def first_ticks(self) -> int: ...

    @property
    def stops(self) -> Sequence[int]:
        """The steps at which a chunk must end."""

    def advance(self, stop: int, ticks: int) -> None: ...

    def steps_done(self) -> int: ...

    def is_finite(self) -> bool: ...


class FitRun(Advancing, Protocol):
    def note_data(self, fingerprint: str) -> None:
        """Record what data a later `resume` must be given."""

    def cancel(self) -> None:
        """Put the learner back where it was before this fit."""

    def close(self) -> None:
        """Let go of the data."""


class Learner(Protocol):
    """Keeps one state for as long as it lives, and advances it in place. The trainer does the locking."""

    @property
    def device(self) -> torch.device: ...

    @property
    def backend(self) -> str: ...

    @property
    def loss(self) -> Loss:
        """The first examples decide whether it is multi-label."""

    @property
    def fit(self) -> Fit | None:
        """The fit that `resume` would go on with."""

    def progress(self) -> Progress: ...

    def examples(self, x: Inputs, y: Targets, sample_weight: object) -> Examples:
        """Check them, and bring them to where this learner wants them."""

    def open_fit(self, examples: Examples, schedule: Schedule | None) -> FitRun:
        """Begin a fit, or go on with the last one if there is no schedule."""

    def learn(self, examples: Examples, balance: str) -> None:
        """Learn a batch of a stream: all of it or, if anything is raised, none."""

    def learn_raw(self, x: object, y: object, sample_weight: object, balance: str) -> bool:
        """The same for a few unchecked rows, in microseconds. False if they must take the checked path."""

    def fast_scores(self, x: object, *, all_scores: bool) -> FastScores | None:
        """Scores and best classes by the state itself, for unchecked rows. None if they must take the checked path."""

    def model(self, encoder: Encoder) -> SparsePerceptron: ...

    def stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Its part of a checkpoint: arrays, and entries of `settings.trainer`."""

    def restore(self, contents: storage.Contents) -> None: ...


def fingerprint(*example_sets: Examples) -> str:
    digest = hashlib.sha256()
    for examples in example_sets:
        x = examples.x
        parts: tuple[Tensor, ...] = (x.starts, x.columns, x.values) if isinstance(x, SparseRows) else (x,)
        for part in (*parts, examples.labels):
            digest.update(f"{part.dtype} {tuple(part.shape)}".encode())
            digest.update(part.contiguous().cpu().numpy().data)
        if examples.weights is not None:
            digest.update(examples.weights.data)
    return digest.hexdigest()


def stream_accuracy(positives: Tensor, negatives: Tensor, true_positives: Tensor, true_negatives: Tensor) -> float:
    rates = true_positives.cpu().double() / positives.cpu() + true_negatives.cpu().double() / negatives.cpu()
    return float(rates.nanmean() / 2)
