"""Trains and measures the runs of a sweep that one process takes at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch

from ..constraints import budget
from ..data.arrays import (
    Examples,
    Inputs,
    Targets,
    as_examples,
    count_inputs,
    dense_y,
    device_of,
    in_single_precision,
    moved,
)
from ..losses import PerceptronLoss
from ..model import SparsePerceptron
from ..online.choice import learner_for
from ..online.fitting import chunks
from ..online.learner import Learner, Setup, fingerprint
from ..online.perceptron import backends
from ..online.perceptron.bank import Bank, BankRun, Run, fitted_scale
from ..online.perceptron.diagnosis import Diagnosis
from ..online.perceptron.pocket import Pocket, with_best_weights
from ..online.schedule import Request, Schedule, schedule_settings
from ..preprocessing.encoder import Encoder, align_columns, align_targets, with_frame_names
from ..rules import PaperRule, Rule

Labelled = tuple[Inputs, Targets]
Report = Callable[[float], None]  # takes the share that is done

_MAX_BANK_VALUES = 2**25
_CPU_LANES_PER_THREAD = 8


class Problem(NamedTuple):
    train: Examples
    test: Examples
    n_inputs: int
    n_outputs: int


class Place(NamedTuple):
    device: torch.device
    backend: str
    threads: int


class Worker(Protocol):
    problem: Problem

    def manifest(self) -> dict[str, object]:
        """What all its runs have in common, as sweep.json holds it."""

    def steps(self, rule: Rule, run: Run) -> int: ...

    def check(self, rule: Rule, run: Run) -> None:
        """Refuse a bad setting before any run begins."""

    def runs_at_once(self, n_settings: int) -> int: ...

    def train(self, rule: Rule, runs: Sequence[Run], report: Report) -> list[tuple[SparsePerceptron, int]]:
        """The model of each run, and its number of updates."""


def checked_problem(
    train: Labelled, test: Labelled, device: torch.device, sample_weight: object = None, **how: bool
) -> Problem:
    """`how` goes to `as_examples`."""
    x, y = train
    labels = dense_y(y)
    if not labels.numel() or not labels.isfinite().all():
        raise ValueError("y is empty, or contains NaN or infinity")
    flat_outputs = 1 if how.get("are_values") or labels.max() == 1 else int(labels.max()) + 1
    sizes = count_inputs(x), labels.shape[1] if labels.ndim == 2 else flat_outputs
    encoder = with_frame_names(Encoder(), x, y)

    def examples(x: Inputs, y: Targets, weights: object) -> Examples:
        x, y = align_columns(encoder, x), align_targets(encoder, y)
        return as_examples(x, y, *sizes, device, weights, **how)

    return Problem(examples(x, y, sample_weight), examples(*test, None), *sizes)


class BankWorker:
    """For the two perceptron rules, whose runs advance together."""

    def __init__(
        self, train: Labelled, test: Labelled, weights: object, request: Request, place: Place, rule: Rule
    ) -> None:
        problem = checked_problem(train, test, device_of(train[0]))
        self.schedule = request.schedule(PaperRule(), problem.train.labels, problem.n_inputs)
        self._backend_name = backends.preferred(place.backend, place.device)
        if place.backend == "auto" and not backends.suits_gpu(problem.train.x, self.schedule.batch_size):
            place = place._replace(device=torch.device("cpu"))
        self._place = place
        self.problem = problem._replace(
            train=moved(problem.train, place.device), test=moved(problem.test, place.device)
        )
        self._scale = fitted_scale(problem.train)
        Diagnosis(scale_given=True).look(problem.train, self._scale, stream=False)

    def manifest(self) -> dict[str, object]:
        data = fingerprint(self.problem.train, self.problem.test)
        return schedule_settings(self.schedule) | {"backend": self._backend_name, "data": data}

    def steps(self, rule: Rule, run: Run) -> int:
        return self.schedule.steps

    def check(self, rule: Rule, run: Run) -> None:
        self._bank(rule, [run]).check_reach(1.0)

    def runs_at_once(self, n_settings: int) -> int:
        """A GPU takes all that fits. A CPU gains only from the settings of one seed, which share their rows."""
        _, _, n_inputs, n_outputs = self.problem
        fitting = max(1, _MAX_BANK_VALUES // (n_inputs * n_outputs * self.schedule.batch_size))
        if self._place.device.type != "cpu":
            return fitting
        seeds = math.ceil(_CPU_LANES_PER_THREAD * self._place.threads / (n_settings * n_outputs))
        return min(fitting, n_settings * seeds)

    def train(self, rule: Rule, runs: Sequence[Run], report: Report) -> list[tuple[SparsePerceptron, int]]:
        bank, examples = self._bank(rule, runs), self.problem.train
        job = bank.job(self._scale, self.schedule)
        data = bank.data(examples, job)
        backend = backends.open_backend(self._place.backend, job, bank.start(), data.x, self._place.threads)
        backend.feed(data)
        run = BankRun(backend, self.schedule)
        if self.schedule.pocket and rule.traits.keeps_pocket:
            run.keep_pocket(Pocket.empty(backend.state), data)
        for done in chunks(run, self.schedule):
            report(done / self.schedule.steps)
        state = with_best_weights(backend.state, run.pocket)
        models = bank.models(state, Encoder(), self._scale, PerceptronLoss(examples.is_multilabel))
        return list(zip(models, state.counters.updates.sum(1).tolist(), strict=True))

    def _bank(self, rule: Rule, runs: Sequence[Run]) -> Bank:
        return Bank(rule, runs, self.problem.n_inputs, self.problem.n_outputs, self._place.device)


class AdaptiveWorker:
    """Gives each run a thread of its own."""

    def __init__(
        self, train: Labelled, test: Labelled, weights: object, request: Request, place: Place, rule: Rule
    ) -> None:
        how = {"keep_double": True, "are_values": rule.traits.is_regression}
        self.problem, self._name = checked_problem(train, test, torch.device("cpu"), weights, **how), rule.name
        self._request, self._place = replace(request, pocket=False), place

    def manifest(self) -> dict[str, object]:
        """It has defaults of its own and keeps more digits, but the data must be those of the other rules."""
        parts = self.problem.train, self.problem.test
        own = {"backend": backends.preferred(self._place.backend, torch.device("cpu")), "data": fingerprint(*parts)}
        data = fingerprint(*map(in_single_precision, parts))
        return {self._name: schedule_settings(self._request) | own, "data": data}

    def steps(self, rule: Rule, run: Run) -> int:
        return self._schedule(rule, run).steps

    def check(self, rule: Rule, run: Run) -> None:
        self._learner(rule, run)
        self._schedule(rule, run)

    def runs_at_once(self, n_settings: int) -> int:
        return self._place.threads

    def train(self, rule: Rule, runs: Sequence[Run], report: Report) -> list[tuple[SparsePerceptron, int]]:
        learners = [self._learner(rule, run) for run in runs]
        schedules = [self._schedule(rule, run) for run in runs]

        def opened(learner: Learner, schedule: Schedule) -> Iterator[float]:
            return (done / schedule.steps for done in chunks(learner.open_fit(self.problem.train, schedule), schedule))

        with ThreadPoolExecutor(len(runs)) as pool:
            remaining, share = list(pool.map(opened, learners, schedules)), 0.0
            while share < 1:  # a chunk at a time, so that Ctrl-C does not wait for whole runs
                share = min(pool.map(lambda shares: next(shares, 1.0), remaining))
                report(share)
        return [(learner.model(Encoder()), int(learner.progress().updates.sum())) for learner in learners]

    def _schedule(self, rule: Rule, run: Run) -> Schedule:
        return self._request.schedule(rule, self.problem.train.labels, budget(run.constraints, self.problem.n_inputs))

    def _learner(self, rule: Rule, run: Run) -> Learner:
        setup = Setup(
            n_inputs=self.problem.n_inputs,
            n_outputs=self.problem.n_outputs,
            constraints=run.constraints,
            rule=rule,
            seed=run.seed,
            device="cpu",
            backend=self._place.backend,
            input_scale=None,
            threads=None,
        )
        return learner_for(setup)


WORKERS: dict[str, type[BankWorker | AdaptiveWorker]] = {"perceptron": BankWorker, "adaptive": AdaptiveWorker}
