"""Measure a saved model on labelled data: a file, or the test part of a named data set."""

import argparse
from pathlib import Path

import numpy as np

from ..data import Batch
from ..preprocessing.encoder import Encoder
from ..tables.formats.source import ReadOptions, Table
from ..tables.targets import Outputs, targets_of
from ..tables.task import labelled, named_task
from . import _flags, _loading, _report


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a model or checkpoint file")
    _flags.add_data_flags(parser, for_training=False)
    _flags.add_json_flag(parser)


def run(options: _flags.Options) -> None:
    _flags.read_options(options)
    model, encoder = _loading.load_model(options)
    from ..model.metrics import warn_if_no_better

    test = _examples(
        options, _loading.later_options(options, model), encoder, Outputs(encoder.classes, model._loss.is_regression)
    )
    evaluation, baseline = _report.judged(model, test, test)
    warn_if_no_better(evaluation, baseline)
    names = encoder.classes[-model.n_outputs :]  # a single output answers for the second of two classes
    if options.json:
        more = {"baseline": _report.figures(baseline), "sparsity": model.sparsity, "class_names": names}
        _report.print_json({**(_report.figures(evaluation) or {}), **more})
        return
    if model._loss.is_regression:
        figures = f"R² {evaluation.r2:.4f}, RMSE {evaluation.rmse:.6g}"
    else:
        rates = (evaluation.output_balanced_accuracy, evaluation.true_positive_rate, evaluation.true_negative_rate)
        rows = list(zip(names, *(rate.tolist() for rate in rates), strict=True))
        _report.print_table(["class", "balanced accuracy", "true positive rate", "true negative rate"], rows)
        loss = f", log loss {evaluation.log_loss:.4f}" if model.logistic else ""
        figures = f"\nbalanced accuracy {evaluation.balanced_accuracy:.4f}, accuracy {evaluation.accuracy:.4f}{loss}"
    print(f"{figures}, sparsity {model.sparsity:.4f}, on {len(test.y):,} examples")
    _report.print_baseline(_report.figures(baseline))


def _examples(options: _flags.Options, reading: ReadOptions, encoder: Encoder, outputs: Outputs) -> Batch:
    if options.data is not None:
        return labelled(options.data, reading, encoder, outputs)
    if outputs.is_regression:
        raise ValueError(f"{options.model} is a regression, and a named data set has classes; give --data")
    task = named_task(options.dataset or "", options.data_dir)
    # The data set may number its classes otherwise than the model does.
    data = Table(task.test.x, np.array(task.encoder.classes)[task.test.y])
    return Batch(task.test.x, targets_of(options.data_dir or options.dataset, data, outputs))
