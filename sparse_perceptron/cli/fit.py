"""Learn a small linear model of any table. It chooses the loss, the solver and the size."""

import argparse
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.checks import BALANCES
from ..common.text import printable
from ..constraints import Constraints
from ..data import Batch
from ..tables.formats.reader import read_file
from ..tables.formats.source import Table, opened
from ..tables.targets import Outputs
from ..tables.task import labelled, named_task
from . import _flags, _loading, _report
from ._flags import AUTO, Options

if TYPE_CHECKING:
    from ..tables.fitting import Fitted

_MOST_LISTED_WEIGHTS = 200


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_budget_flags(parser, _flags.budget, " (default: auto, by cross-validation)")
    group = parser.add_argument_group("training")
    group.add_argument("--loss", help="softmax, sigmoid or squared (default: by the label)")
    group.add_argument("--l2", type=_penalty, default=AUTO, help="the penalty (default: auto, by cross-validation)")
    group.add_argument("--expand", action="store_true", help="offer hinges, parts of dates, and products")
    group.add_argument("--balance", choices=BALANCES, default="none", help="of the classes (default: none)")
    group.add_argument("--seed", type=int, default=0, help="draws the folds (default: 0)")
    _flags.add_data_flags(parser, for_training=True, without_test="the figures of cross-validation")
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="FILE", help="save the model")
    group.add_argument("--plot", type=Path, metavar="FILE", help="draw the validation score against the size")
    _flags.add_json_flag(parser)


def run(options: Options) -> None:
    reading = _flags.read_options(options)
    _flags.check_outputs(options, "out", "plot")
    _loading.start_torch(options)
    from .. import plots
    from ..common.devices import resolve_device
    from ..greedy.examples import PathOptions
    from ..tables.fitting import check_settings, fit_data

    if options.plot is not None:
        plots.check_format(options.plot)
    device = None if options.device == "auto" else resolve_device(options.device, "auto")
    constraints = Constraints(shared_support=options.shared_support)
    how = PathOptions(constraints, options.loss, options.l2, options.balance, options.seed, device)
    check_settings(options.nonzeros or AUTO, how)
    source, data, test = _read(options)
    started = time.perf_counter()
    needs_folds = options.plot is not None or (test is None and options.test is None)
    fitted = fit_data(
        source, data, options.nonzeros or AUTO, how, always_validate=needs_folds, expand=options.expand, progress=True
    )
    seconds = time.perf_counter() - started

    model = fitted.model
    if options.out is not None:
        model.save(options.out)
    if options.plot is not None:
        _plot(fitted, options.plot)
    if options.test is not None:
        encoder = _loading.file_encoder(model)
        test = labelled(options.test, reading, encoder, Outputs(encoder.classes, model._loss.is_regression))
    result = _build_report(fitted, test, options) | {"train_seconds": seconds}
    if options.json:
        _report.print_json(result)
    else:
        _print_report(result, fitted)


def _penalty(text: str) -> float | str:
    return text if text == AUTO else float(text)


def _read(options: Options) -> tuple[object, Table, Batch | None]:
    """The source, its rows, and the test part of a named data set."""
    if options.data is not None:
        with opened(options.data) as source:
            return source, read_file(source, _flags.read_options(options)), None
    task = named_task(options.dataset or "", options.data_dir)
    labels = np.array(task.encoder.classes, object)[task.train.y]
    data = Table(task.train.x, labels, task.encoder.reading, label_option="categorical")
    return options.dataset or options.data_dir, data, task.test


def _build_report(fitted: "Fitted", test: Batch | None, options: Options) -> dict[str, Any]:
    model, rows, validation = fitted.model, fitted.rows, fitted.validation
    in_folds = (None, None) if validation is None else (validation.chosen.figures, validation.baseline)
    result = _report.report(
        model, rows, in_folds if test is None else _report.judged(model, test, rows), rows.x, options
    )
    result["config"] |= {"nonzeros": fitted.nonzeros, "seed": options.seed, "balance": options.balance}
    result["config"] |= {"l2": fitted.l2, "expand": options.expand}
    scores, names = () if validation is None else validation.scores, model._loss.figures
    ladder = [{"nonzeros": size} | {name: getattr(figures, name) for name in names} for size, figures in scores]
    return result | {"cross_validated": test is None, "solver": fitted.solver, "ladder": ladder}


def _print_report(result: dict[str, Any], fitted: "Fitted") -> None:
    model, (main, other) = fitted.model, fitted.model._loss.figures.values()
    if len(result["ladder"]) > 1:
        rows = [(*rung.values(), "kept" * (rung["nonzeros"] == fitted.nonzeros)) for rung in result["ladder"]]
        _report.print_table(["nonzeros", f"validation {main}", other, ""], rows)
        print()
    lines = model.summary().split("\n")
    if sum(result["nonzeros"]) > _MOST_LISTED_WEIGHTS:
        lines[1:] = ["", "the strongest of them; `sparse-perceptron export` lists all"]
        for name, strongest in zip(result["class_names"][-model.n_outputs :], result["strongest_inputs"], strict=True):
            weights = ", ".join(f"{label} {weight:+.3g}" for label, weight in strongest.items())
            lines.append(printable(f"  {name}: {weights}"))
    print(*lines, "", sep="\n")
    tested = "cross-validation" if result["cross_validated"] else "test"
    _report.print_scores({"train": result["train"], tested: result["test"]}, model._loss)
    _report.print_baseline(result["baseline"])
    print(f"{len(fitted.rows.y):,} rows in {result['train_seconds']:.1f} s, by the {fitted.solver} solver")


def _plot(fitted: "Fitted", path: Path) -> None:
    from .. import plots

    if fitted.validation is None:
        raise ValueError("there are too few rows to validate on, and so nothing for --plot to draw")
    (figure, name), _ = fitted.model._loss.figures.items()
    curve = {size: getattr(figures, figure) for size, figures in fitted.validation.scores}
    plots.save(plots.path_figure({f"validation {name}": curve}, fitted.nonzeros), path)
