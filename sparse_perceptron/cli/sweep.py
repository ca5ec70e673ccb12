"""Train every combination of the listed strengths and rules, for several seeds. Lists are comma-separated."""

import argparse
import os
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..preprocessing.encoder import Encoder
from ..tables.task import Task
from . import _flags, _loading, _report

if TYPE_CHECKING:
    from pandas import DataFrame


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_constraint_flags(parser, _flags.listed(float))
    _flags.add_budget_flags(parser, _flags.listed(_flags.count), "")
    _flags.add_training_flags(parser, _flags.listed(str))
    _flags.add_data_flags(parser, for_training=True)
    parser.add_argument("--seeds", type=_flags.count, default=10, metavar="N", help="from --seed on (default: 10)")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="for results.csv and tradeoff.png")
    _flags.add_json_flag(parser)


def run(options: _flags.Options) -> None:
    _flags.rules(options, is_raw=False)  # refuses bad flags before the data are read
    task = _loading.load_task(options)
    from ..sweeps import results

    try:
        table = _swept(task, options)
    except results.OtherDataError:
        encoder = _with_every_column(task)
        if encoder is None or not options.data.is_file():
            raise
        table = _swept(_loading.load_task(options, encoder, regress=task.is_regression), options)
        warnings.warn(f"{options.out} was begun with all columns, so none is skipped after all", stacklevel=1)
    if int(os.environ.get("RANK", 0)):
        return
    baseline = _baseline(task, table)
    if options.json:
        _report.print_json({"results": table.to_dict("records"), "baseline": baseline})
        return
    summary = results.summary(table)
    _report.print_table(list(summary.columns), summary.to_numpy().tolist())
    print(f"\nmeans over {options.seeds} seeds; each run is a row of {options.out / results.TABLE}")
    _report.print_baseline(baseline)


def _baseline(task: Task, table: "DataFrame") -> dict[str, Any] | None:
    """It warns if even the best run is no better."""
    from ..losses import choose_loss
    from ..model.metrics import UNDEFINED, RunningBaseline, warn_if_no_better

    if task.is_regression:
        best = replace(UNDEFINED, rmse=table["test_rmse"].min())
    else:
        row = table.loc[table["test_accuracy"].idxmax()]
        best = replace(UNDEFINED, accuracy=row["test_accuracy"], balanced_accuracy=row["test_balanced_accuracy"])
    loss = choose_loss("squared" if task.is_regression else "perceptron", 1, multilabel=task.train.y.ndim > 1)
    baseline = RunningBaseline(loss, len(task.encoder.classes)).add(task.train.y, task.train.weights).on(task.test.y)
    warn_if_no_better(best, baseline)
    return _report.figures(baseline)


def _swept(task: Task, options: _flags.Options) -> "DataFrame":
    from ..preprocessing.scaling import encode, with_scaling
    from ..sweeps.runs import sweep, with_two_outputs

    rules = _loading.rules_for(task, options)
    standardise = not all(rule.takes_any_scale for rule in rules)
    encoder = with_scaling(task.encoder, task.train.x, binarize=options.binarize, standardise=standardise)
    train, test = ((encode(encoder, x, task.encoder.n_inputs), y) for x, y, *_ in (task.train, task.test))
    n_outputs = max(_loading.count_outputs(task.encoder.classes, task.train.y, rule) for rule in rules)
    if n_outputs == 2 and task.train.y.ndim == 1:  # as in `train`
        train, test = with_two_outputs(train), with_two_outputs(test)
    return sweep(
        train,
        test,
        **_flags.constraint_fields(options, rules),
        rule=rules,
        seeds=range(options.seed, options.seed + options.seeds),
        **asdict(_flags.request(options)),
        sample_weight=task.train.weights,
        out=options.out,
        device=options.device,
        backend=options.backend,
        progress=True,
    )


def _with_every_column(task: Task) -> Encoder | None:
    """Sweeps of format version 1 skipped no constant column and no id, and must go on. None if that is the same."""
    encoder, reading = task.encoder, task.encoder.reading
    names = [name for name in reading.file_columns or () if name != reading.label_column]
    if reading.raw or len(names) <= encoder.n_inputs:
        return None
    return replace(encoder, n_inputs=len(names), input_names=names, columns=None)
