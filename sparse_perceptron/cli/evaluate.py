"""Measure a saved model on labelled data: a file, or the test part of a named data set."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..readers.source import FileData
from ..readers.task import labelled, labels_of, measured, named_task
from . import _flags, _loading, _report

if TYPE_CHECKING:
    from ..model import SparsePerceptron
    from ..preprocessing.encoder import Encoder


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a model or checkpoint file")
    _flags.add_data_flags(parser, for_training=False)
    _flags.add_json_flag(parser)


def run(options: _flags.Options) -> None:
    reading = _flags.read_options(options)
    model, encoder = _loading.load_model(options)
    from ..model.metrics import evaluate

    if model._loss.is_regression:
        _report_regression(model, encoder, options)
        return
    if options.data is None:
        task = named_task(options.dataset or "", options.data_dir)
        x, y = task.test
        # The data set may number its classes otherwise than the model does.
        data = FileData(x, np.array(task.encoder.classes)[y])
        y = labels_of(options.data_dir or options.dataset, data, encoder.classes)
    else:
        x, y = labelled(options.data, reading, encoder)
    evaluation = evaluate(model, x, y)
    names = encoder.classes[-model.n_outputs :]  # a single output answers for the second of two classes
    if options.json:
        _report.print_json({**_report.figures(evaluation), "sparsity": model.sparsity, "class_names": names})
        return
    rates = (evaluation.output_balanced_accuracy, evaluation.true_positive_rate, evaluation.true_negative_rate)
    rows = list(zip(names, *(rate.tolist() for rate in rates), strict=True))
    _report.print_table(["class", "balanced accuracy", "true positive rate", "true negative rate"], rows)
    loss = f", log loss {evaluation.log_loss:.4f}" if model.logistic else ""
    print(
        f"\nbalanced accuracy {evaluation.balanced_accuracy:.4f}, accuracy {evaluation.accuracy:.4f}{loss}, "
        f"sparsity {model.sparsity:.4f}, on {len(y):,} examples"
    )


def _report_regression(model: "SparsePerceptron", encoder: "Encoder", options: _flags.Options) -> None:
    from ..model.metrics import evaluate

    if options.data is None:
        raise ValueError(f"{options.model} is a regression, and a named data set has classes; give --data")
    x, y = measured(options.data, _flags.read_options(options), encoder)
    evaluation = evaluate(model, x, y)
    if options.json:
        _report.print_json(
            {**_report.figures(evaluation), "sparsity": model.sparsity, "class_names": model.class_names}
        )
    else:
        errors = f"R² {evaluation.r2:.4f}, RMSE {evaluation.rmse:.6g}"
        print(f"{errors}, sparsity {model.sparsity:.4f}, on {len(y):,} examples")
