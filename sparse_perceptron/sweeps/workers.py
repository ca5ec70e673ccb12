"""Trains and measures the runs of a sweep that one process takes at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import torch

from ..common.devices import CPU
from ..constraints import budget
from ..data import Batch
from ..data.arrays import Inputs, Targets, count_inputs, narrowed, require_rows
from ..data.batch import checked, dense_y, for_kernels
from ..losses import PerceptronLoss
from ..model import SparsePerceptron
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
    """Checked batches."""

    train: Batch
    test: Batch
    n_inputs: int
    n_outputs: int

    @classmethod
    def of(cls, train: Labelled, test: Labelled, sample_weight: object, *, is_regression: bool) -> "Problem":
        labels = dense_y(train[1])
        if not labels.numel() or not labels.isfinite().all():
            raise ValueError("y is empty, or contains NaN or infinity")
        flat_outputs = 1 if is_regression or labels.max() == 1 else int(labels.max()) + 1
        n_inputs, encoder = count_inputs(train[0]), with_frame_names(Encoder(), *train)

        def batch_of(x: Inputs, y: Targets, weights: object) -> Batch:
            batch = checked(align_columns(encoder, x), align_targets(encoder, y), weights, n_inputs)
            require_rows(batch.x)
            return batch

        n_outputs = labels.shape[1] if labels.ndim == 2 else flat_outputs
        return cls(batch_of(*train, sample_weight), batch_of(*test, None), n_inputs, n_outputs)


class Place(NamedTuple):
    device: torch.device
    backend: str
    threads: int


class Worker:
    """Gives each run a learner and a thread of its own.

    Attributes:
        train, test: the problem's batches, as `for_kernels` makes them.
    """

    def __init__(self, problem: Problem, request: Request, place: Place, rule: Rule) -> None:
        self._problem, self._request, self._place, self._name = (
            problem,
            replace(request, pocket=False),
            place,
            rule.name,
        )
        how = {"keep_double": True, "are_values": rule.is_regression}
        self.train, self.test = (for_kernels(batch, problem.n_outputs, CPU, **how) for batch in problem[:2])

    def manifest(self) -> dict[str, object]:
        """What all its runs have in common, as sweep.json holds it. The data must be those of the perceptron rules."""
        own = {"backend": backends.preferred(self._place.backend, CPU), "data": fingerprint(self.train, self.test)}
        in_single_precision = (Batch(narrowed(batch.x, CPU), batch.y) for batch in (self.train, self.test))
        return {self._name: schedule_settings(self._request) | own, "data": fingerprint(*in_single_precision)}

    def schedule(self, rule: Rule, run: Run) -> Schedule:
        return self._request.schedule(rule, self.train.y, budget(run.constraints, self._problem.n_inputs))

    def check(self, rule: Rule, run: Run) -> None:
        """Refuse a bad setting before any run begins."""
        self._learner(rule, run)
        self.schedule(rule, run)

    def runs_at_once(self, n_settings: int) -> int:
        return self._place.threads

    def models(self, rule: Rule, runs: Sequence[Run], report: Report) -> list[tuple[SparsePerceptron, int]]:
        """The model of each run, and its number of updates."""
        learners, batch = [self._learner(rule, run) for run in runs], self._problem.train._replace(x=self.train.x)

        def opened(learner: Learner, run: Run) -> Iterator[float]:
            schedule = self.schedule(rule, run)
            fit = learner.open_fit(learner.prepared(batch), schedule)
            return (done / schedule.steps for done in chunks(fit, schedule))

        with ThreadPoolExecutor(len(runs)) as pool:
            remaining, share = list(pool.map(opened, learners, runs)), 0.0
            while share < 1:  # a chunk at a time, so that Ctrl-C does not wait for whole runs
                share = min(pool.map(lambda shares: next(shares, 1.0), remaining))
                report(share)
        return [(learner.model(), int(learner.progress().updates.sum())) for learner in learners]

    def _learner(self, rule: Rule, run: Run) -> Learner:
        return Setup(*self._problem[2:], run.constraints, rule, run.seed, "cpu", self._place.backend).learner()


class BankWorker(Worker):
    """For the two perceptron rules, whose runs advance together."""

    def __init__(self, problem: Problem, request: Request, place: Place, rule: Rule) -> None:
        self._schedule = request.schedule(PaperRule(), problem.train.y, problem.n_inputs)
        self._backend_name = backends.preferred(place.backend, place.device)
        if place.backend == "auto" and not backends.suits_gpu(problem.train.x, self._schedule.batch_size):
            place = place._replace(device=CPU)
        self._problem, self._place = problem, place
        self.train, self.test = (for_kernels(batch, problem.n_outputs, place.device) for batch in problem[:2])
        self._scale = fitted_scale(self.train)
        Diagnosis(scale_given=True).look(self.train, self._scale, stream=False)

    def manifest(self) -> dict[str, object]:
        data = fingerprint(self.train, self.test)
        return schedule_settings(self._schedule) | {"backend": self._backend_name, "data": data}

    def schedule(self, rule: Rule, run: Run) -> Schedule:
        return self._schedule

    def check(self, rule: Rule, run: Run) -> None:
        rule.check(run.constraints, *self._problem[2:])
        self._bank(rule, [run]).check_reach(1.0)

    def runs_at_once(self, n_settings: int) -> int:
        """A GPU takes all that fits. A CPU gains only from the settings of one seed, which share their rows."""
        _, _, n_inputs, n_outputs = self._problem
        fitting = max(1, _MAX_BANK_VALUES // (n_inputs * n_outputs * self._schedule.batch_size))
        if self._place.device.type != "cpu":
            return fitting
        seeds = math.ceil(_CPU_LANES_PER_THREAD * self._place.threads / (n_settings * n_outputs))
        return min(fitting, n_settings * seeds)

    def models(self, rule: Rule, runs: Sequence[Run], report: Report) -> list[tuple[SparsePerceptron, int]]:
        bank, schedule = self._bank(rule, runs), self._schedule
        job = bank.job(self._scale, schedule)
        data = bank.data(self.train, job)
        backend = backends.open_backend(self._place.backend, job, bank.start(), data.x, self._place.threads)
        backend.feed(data)
        run = BankRun(backend, schedule)
        if schedule.pocket and "pocket" in rule.takes:
            run.keep_pocket(Pocket.empty(backend.state), data)
        for done in chunks(run, schedule):
            report(done / schedule.steps)
        state = with_best_weights(backend.state, run.pocket)
        models = bank.models(state, self._scale, PerceptronLoss(self.train.facts.is_multilabel))
        return list(zip(models, state.counters.updates.sum(1).tolist(), strict=True))

    def _bank(self, rule: Rule, runs: Sequence[Run]) -> Bank:
        return Bank(rule, runs, *self._problem[2:], self._place.device)
