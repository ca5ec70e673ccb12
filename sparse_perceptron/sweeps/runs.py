"""Many settings and seeds, trained as large banks of perceptrons."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .. import backends, plots
from ..common.checks import whole
from ..common.files import PathLike
from ..common.forks import default_threads
from ..common.options import DEFAULT_STEPS
from ..common.progress import progress_bar
from ..common.sampling import MAX_SEED
from ..constraints import Constraints
from ..data.arrays import Examples, Inputs, Targets, as_examples, count_inputs, dense_y
from ..data.diagnosis import Diagnosis
from ..data.encoder import Encoder, arranged, arranged_targets, named_after
from ..engine.bank import Bank, BankRun, Run, fitted_scale
from ..engine.chunks import chunks
from ..engine.learner import fingerprint
from ..engine.schedule import Schedule
from ..model.metrics import evaluate_examples
from ..rules import Rule, as_rule
from . import ranks, results

Labelled = tuple[Inputs, Targets]
Strengths = float | Iterable[float] | None

_MAX_BANK_VALUES = 2**25
_CPU_LANES_PER_THREAD = 8


def sweep(
    train: Labelled,
    test: Labelled,
    *,
    threshold: Strengths = None,
    margin: Strengths = None,
    gap: Strengths = None,
    inhibitory: Strengths = None,
    keep: Strengths = None,
    sparsity: Strengths = None,
    rule: str | Rule | Iterable[str | Rule] = "paper",
    seeds: int | Iterable[int] = 10,
    steps: float = DEFAULT_STEPS,
    balance: str = "sample",
    count: str = "examples",
    batch_size: int = 1,
    out: PathLike | None = None,
    device: str | torch.device = "auto",
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Train every combination of the strengths, rules and seeds, and return a row for each.

    `train` and `test` are pairs (x, y). `seeds` is a list, or a count from 0. Each row equals the run of a `Trainer`
    with that seed. With `out`, rows are saved there as they finish, and those already there are not run again.
    Under torchrun, or inside a process group, every rank must call this, and the ranks share the runs.
    """
    strengths = (threshold, margin, gap, inhibitory, keep, sparsity)
    grid = itertools.product(*(_listed(name, value) for name, value in zip(results.STRENGTHS, strengths, strict=True)))
    settings = list(dict.fromkeys(Constraints(**dict(zip(results.STRENGTHS, values, strict=True))) for values in grid))
    rules = list(dict.fromkeys(map(as_rule, _listed("rule", rule))))
    if len({each.name for each in rules}) < len(rules):
        raise ValueError("a sweep takes each rule once; sweep other rates into another folder")
    seed_list = _listed("seeds", seeds if isinstance(seeds, Iterable) else range(whole("seeds", seeds)))
    seed_list = list(dict.fromkeys(whole("seed", seed, 0, MAX_SEED) for seed in seed_list))
    schedule = Schedule(whole("steps", steps), balance, count, batch_size)
    threads = default_threads() if threads is None else whole("threads", threads)
    worker = _Worker.prepare(train, test, schedule, _rank_device(device, backend), backend, threads)
    for each, constraints in itertools.product(rules, settings):
        worker.bank(each, [Run(constraints, 0)]).check_reach(1.0)  # refuse a bad setting before any run begins

    folder = None if out is None else Path(out)
    with ranks.joined() as group:
        rows = {results.run_key(row): row for row in _finished_rows(worker, rules, folder, group)}
        all_runs = [Run(setting, seed) for seed in seed_list for setting in settings]
        pending = [(each, [run for run in all_runs if _key(each, run) not in rows]) for each in rules]
        total = sum(len(runs) for _, runs in pending)
        size = min(worker.runs_per_bank(len(settings)), math.ceil(total / group.size) or 1)
        banks = [(each, runs[first : first + size]) for each, runs in pending for first in range(0, len(runs), size)]
        with progress_bar(progress and group.rank == 0, total * schedule.steps, schedule.count) as bar:
            for first in range(0, len(banks), group.size):
                together = banks[first : first + group.size]
                rule_here, runs_here = together[group.rank] if group.rank < len(together) else (rules[0], [])
                report = partial(_advance_bar, bar, bar.n, sum(len(runs) for _, runs in together))
                for finished in group.gather(partial(worker.run, rule_here, runs_here, report)):
                    rows |= {results.run_key(row): row for row in finished}
                if folder is not None:
                    group.on_first(partial(results.write_rows, folder, rows.values()))
        if folder is not None:
            everything = results.summary(results.as_table(rows.values()))
            group.on_first(lambda: plots.save(plots.tradeoff_figure(everything), folder / results.PLOT))
    wanted = itertools.product(rules, settings, seed_list)
    return results.as_table(rows[_key(each, Run(constraints, seed))] for each, constraints, seed in wanted)


@dataclass(frozen=True)
class _Worker:
    """Trains and measures banks on one device."""

    train: Examples
    test: Examples
    n_outputs: int
    schedule: Schedule
    backend: str
    threads: int

    @classmethod
    def prepare(
        cls, train: Labelled, test: Labelled, schedule: Schedule, device: torch.device, backend: str, threads: int
    ) -> "_Worker":
        x, y = train
        labels = dense_y(y)
        if not labels.numel() or not labels.isfinite().all():
            raise ValueError("y is empty, or contains NaN or infinity")
        n_inputs = count_inputs(x)
        n_outputs = labels.shape[1] if labels.ndim == 2 else int(labels.max()) + 1
        encoder = named_after(Encoder(), x, y)
        parts = [
            as_examples(arranged(encoder, x), arranged_targets(encoder, y), n_inputs, n_outputs, device)
            for x, y in (train, test)
        ]
        Diagnosis(scale_given=True).look(parts[0], fitted_scale(parts[0]), stream=False)
        return cls(parts[0], parts[1], n_outputs, schedule, backend, threads)

    def bank(self, rule: Rule, runs: Sequence[Run]) -> Bank:
        return Bank(rule, runs, self.train.x.shape[1], self.n_outputs, self.train.labels.device)

    def runs_per_bank(self, n_settings: int) -> int:
        """A GPU takes all that fits. A CPU gains only from the settings of one seed, which share their rows."""
        fitting = max(1, _MAX_BANK_VALUES // (self.train.x.shape[1] * self.n_outputs * self.schedule.batch_size))
        if not self.train.labels.is_cpu:
            return fitting
        seeds = math.ceil(_CPU_LANES_PER_THREAD * self.threads / (n_settings * self.n_outputs))
        return min(fitting, n_settings * seeds)

    def run(self, rule: Rule, runs: Sequence[Run], report: Callable[[int], None]) -> list[results.Row]:
        if not runs:
            return []
        bank = self.bank(rule, runs)
        job = bank.job(fitted_scale(self.train), self.schedule)
        data = bank.data(self.train, job)
        backend = backends.open_backend(self.backend, job, bank.start(), data.x, self.threads)
        backend.feed(data)
        for done in chunks(BankRun(backend, self.schedule), self.schedule):
            report(done)
        state = backend.state
        models = bank.models(state, Encoder(), job.scale, self.train.is_multilabel)
        rows = []
        for run, model, updates in zip(runs, models, state.counters.updates, strict=True):
            row = _described(rule, run)
            for name, part in (("train", self.train), ("test", self.test)):
                evaluation = evaluate_examples(model, part.x, part.labels)
                row |= {
                    f"{name}_balanced_accuracy": evaluation.balanced_accuracy,
                    f"{name}_accuracy": evaluation.accuracy,
                }
            rows.append(
                row | {"sparsity": model.sparsity, "mean_weight": model.mean_weight, "updates": int(updates.sum())}
            )
        return rows


def _finished_rows(worker: _Worker, rules: list[Rule], folder: Path | None, group: ranks.Ranks) -> list[results.Row]:
    if folder is None and group.size == 1:
        return []
    common = {
        **asdict(worker.schedule),
        "backend": backends.preferred(worker.backend, worker.train.labels.device),
        "data": fingerprint(worker.train, worker.test),
        **{f"{rule.name}_rates": asdict(rule) for rule in rules},
    }
    if any(other != common for other in group.gather(lambda: common)):
        raise ValueError("the ranks have different data, settings or back ends; start them all alike")
    return [] if folder is None else group.on_first(partial(results.open_folder, folder, common))


def _described(rule: Rule, run: Run) -> results.Row:
    strengths = {column: getattr(run.constraints, name) for name, column in results.STRENGTHS.items()}
    return {"rule": rule.name, **strengths, "seed": run.seed}


def _key(rule: Rule, run: Run) -> tuple[Any, ...]:
    return results.run_key(_described(rule, run))


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values or any(np.ndim(entry) for entry in values):
        raise ValueError(f"{name} must be one value, or a flat list of at least one")
    return values


def _rank_device(device: str | torch.device, backend: str) -> torch.device:
    resolved = backends.resolve_device(device, backend)
    if resolved.type == "cuda" and str(device) in ("auto", "cuda") and "LOCAL_RANK" in os.environ:
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    return resolved


def _advance_bar(bar: Any, before: int, runs: int, done: int) -> None:
    bar.update(before + runs * done - bar.n)
