"""Many settings and seeds: which runs are left, which rank takes them, and where their rows go."""

import itertools
import math
import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from .. import plots
from ..common import ranks
from ..common.checks import check_bool, check_int
from ..common.devices import first_device, resolve_device
from ..common.files import PathLike
from ..common.progress import progress_bar
from ..common.ranks import Ranks
from ..common.sampling import MAX_SEED
from ..common.text import warn_the_caller
from ..common.threads import default_threads
from ..constraints import Constraints
from ..data.batch import dense_y
from ..model.metrics import evaluate_examples
from ..online.perceptron.bank import Run
from ..online.schedule import Request
from ..rules import PerceptronRule, RegressionRule, Rule, as_rule, rate_settings
from . import results
from .workers import BankWorker, Labelled, Place, Problem, Report, Worker

Strengths = float | Iterable[float | None] | None


class _Job(NamedTuple):
    """Runs that one rank trains together."""

    worker: Worker
    rule: Rule
    runs: Sequence[Run]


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
    nonzeros: Strengths = None,
    shared_support: bool = False,
    rule: str | Rule | Iterable[str | Rule] = "paper",
    seeds: int | Iterable[int] = 10,
    steps: float | None = None,
    balance: str | None = None,
    sample_weight: ArrayLike | None = None,
    count: str = "examples",
    batch_size: int = 1,
    pocket: bool = False,
    out: PathLike | None = None,
    device: str | torch.device = "auto",
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Train every combination of the strengths, rules and seeds, and return a row for each.

    `train` and `test` are pairs (x, y), as for `Trainer.fit`. A flat y of 0 and 1 trains one output.
    `seeds` is a list, or a count from 0. Each row equals the run of a `Trainer`
    with that seed. With `out`, rows are saved there as they finish, and those already there are not run again.
    `pocket` applies to the runs of the paper's rule.
    Under torchrun, or inside a process group, every rank must call this, and the ranks share the runs.

    >>> data = [[1, 0, 1], [0, 1, 1]], [0, 1]
    >>> sweep(data, data, gap=[0, 1], seeds=2, steps=100)["gap"].tolist()
    [0.0, 0.0, 1.0, 1.0]
    """
    strengths = (threshold, margin, gap, inhibitory, keep, sparsity, nonzeros, shared_support)
    settings = _settings(dict(zip(results.STRENGTHS, strengths, strict=True)))
    rules = list(dict.fromkeys(map(as_rule, _listed("rule", rule))))
    if len({each.name for each in rules}) < len(rules):
        raise ValueError("a sweep takes each rule once; sweep other rates into another folder")
    if len({each.is_regression for each in rules}) > 1:
        raise ValueError("the regression rule learns values and the others classes, so they cannot share a sweep")
    if any(each.is_regression and not isinstance(each, RegressionRule) for each in rules):
        raise ValueError("a sweep learns values by the regression rule alone; use rule='regression', or a Trainer")
    seed_list = _listed("seeds", seeds if isinstance(seeds, Iterable) else range(check_int("seeds", seeds)))
    seed_list = list(dict.fromkeys(check_int("seed", seed, 0, MAX_SEED) for seed in seed_list))
    threads = default_threads() if threads is None else check_int("threads", threads)
    needs_no_gpu = device == "auto" and not any(isinstance(each, PerceptronRule) for each in rules)
    place = Place(first_device(device, backend) if needs_no_gpu else _rank_device(device, backend), backend, threads)
    request = Request(
        None if steps is None else check_int("steps", steps), balance, count, batch_size, check_bool("pocket", pocket)
    )
    if pocket and not any("pocket" in each.takes for each in rules):
        rules[0].refuse_others(["pocket"])
    problem = Problem.of(train, test, sample_weight, is_regression=rules[0].is_regression)
    workers = _workers(rules, problem, request, place)
    for each, constraints in itertools.product(rules, settings):
        workers[each].check(each, Run(constraints, 0))

    folder = None if out is None else Path(out)
    with ranks.joined() as group:
        try:
            stored = _finished_rows(workers, folder, group)
        except results.OtherDataError:
            if problem.n_outputs > 1 or rules[0].is_regression:
                raise
            # Up to release 0.3, a flat y of 0 and 1 trained an output for each, and such a folder must go on.
            problem = Problem.of(with_two_outputs(train), with_two_outputs(test), sample_weight, is_regression=False)
            workers = _workers(rules, problem, request, place)
            stored = _finished_rows(workers, folder, group)
            warn_the_caller(f"{folder} was begun with an output for each of the two classes, and goes on so")
        rows = {results.run_key(row): row for row in stored}
        all_runs = [Run(setting, seed) for seed in seed_list for setting in settings]
        pending = {each: [run for run in all_runs if _key(each, run) not in rows] for each in rules}
        jobs = _jobs(workers, pending, len(settings), group.size)
        for finished in _run_in_turns(jobs, group, count, progress=progress):
            rows |= {results.run_key(row): row for row in finished}
            if folder is not None:
                group.on_first(partial(results.write_rows, folder, rows.values()))
        if folder is not None:
            everything = results.summary(results.as_table(rows.values()))
            group.on_first(lambda: plots.save(plots.tradeoff_figure(everything), folder / results.PLOT))
    wanted = itertools.product(rules, settings, seed_list)
    return results.as_table(rows[_key(each, Run(constraints, seed))] for each, constraints, seed in wanted)


def with_two_outputs(data: Labelled) -> Labelled:
    """For classes 0 and 1: a column of targets for each."""
    x, y = data
    is_second = dense_y(y).reshape(-1, 1) == 1
    return x, torch.cat([~is_second, is_second], 1)


def _settings(strengths: dict[str, Any]) -> list[Constraints]:
    grid = itertools.product(*(_listed(name, value) for name, value in strengths.items()))
    return list(dict.fromkeys(Constraints(**dict(zip(strengths, values, strict=True))) for values in grid))


def _workers(rules: list[Rule], problem: Problem, request: Request, place: Place) -> dict[Rule, Worker]:
    """The rules of one learner share a worker, and with it their copy of the data."""
    by_learner: dict[str, Worker] = {}
    for rule in rules:
        rule.refuse_others([] if problem.train.weights is None else ["sample_weight"])
        if rule.learner not in by_learner:
            kind = BankWorker if isinstance(rule, PerceptronRule) else Worker
            by_learner[rule.learner] = kind(problem, request, place, rule)
    return {rule: by_learner[rule.learner] for rule in rules}


def _jobs(workers: dict[Rule, Worker], pending: dict[Rule, list[Run]], n_settings: int, n_ranks: int) -> list[_Job]:
    fair_share = math.ceil(sum(map(len, pending.values())) / n_ranks) or 1
    jobs = []
    for rule, runs in pending.items():
        size = min(workers[rule].runs_at_once(n_settings), fair_share)
        jobs += [_Job(workers[rule], rule, runs[first : first + size]) for first in range(0, len(runs), size)]
    return jobs


def _run_in_turns(jobs: list[_Job], group: Ranks, unit: str, *, progress: bool) -> Iterable[list[results.ResultRow]]:
    """Each rank takes one job. Yields the rows of all of them, turn by turn."""

    def steps(some: list[_Job]) -> int:
        return sum(job.worker.schedule(job.rule, run).steps for job in some for run in job.runs)

    def take_own(turn: list[_Job], before: int) -> list[results.ResultRow]:
        if group.rank >= len(turn):
            return []
        total = steps(turn)
        return _run(turn[group.rank], lambda share: bar.update(before + round(total * share) - bar.n))

    with progress_bar(progress and group.rank == 0, steps(jobs), unit) as bar:
        for first in range(0, len(jobs), group.size):
            gathered = group.gather(partial(take_own, jobs[first : first + group.size], bar.n))
            yield [row for rows in gathered for row in rows]


def _run(job: _Job, report: Report) -> list[results.ResultRow]:
    rows, worker = [], job.worker
    for run, (model, updates) in zip(job.runs, worker.models(job.rule, job.runs, report), strict=True):
        row = _setting_of(job.rule, run)
        for name, part in (("train", worker.train), ("test", worker.test)):
            evaluation = evaluate_examples(model, part.x, part.y)
            figures = results.REGRESSION_FIGURES if job.rule.is_regression else results.CLASS_FIGURES
            row |= {f"{name}_{figure}": getattr(evaluation, figure) for figure in figures}
        rows.append(row | {"sparsity": model.sparsity, "mean_weight": model.mean_weight, "updates": updates})
    return rows


def _finished_rows(workers: dict[Rule, Worker], folder: Path | None, group: Ranks) -> list[results.ResultRow]:
    if folder is None and group.size == 1:
        return []
    common: dict[str, Any] = {}
    for rule, worker in workers.items():
        common |= worker.manifest() | {f"{rule.name}_rates": rate_settings(rule)}
    if any(other != common for other in group.gather(lambda: common)):
        raise ValueError("the ranks have different data, settings or back ends; start them all alike")
    return [] if folder is None else group.on_first(partial(results.open_folder, folder, common))


def _setting_of(rule: Rule, run: Run) -> results.ResultRow:
    strengths = {column: getattr(run.constraints, name) for name, column in results.STRENGTHS.items()}
    return {"rule": rule.name, **strengths, "seed": run.seed}


def _key(rule: Rule, run: Run) -> tuple[Any, ...]:
    return results.run_key(_setting_of(rule, run))


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values or any(np.ndim(entry) for entry in values):
        raise ValueError(f"{name} must be one value, or a flat list of at least one")
    return values


def _rank_device(device: str | torch.device, backend: str) -> torch.device:
    resolved = resolve_device(device, backend)
    if resolved.type == "cuda" and str(device) in ("auto", "cuda") and "LOCAL_RANK" in os.environ:
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    return resolved
