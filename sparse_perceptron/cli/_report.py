"""The report on a model, as JSON and as text."""

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.text import printable
from ..constraints import given
from ..data import Batch
from ..rules import RULES, rate_settings
from ._flags import Options

if TYPE_CHECKING:
    from ..losses import Loss
    from ..model import SparsePerceptron
    from ..model.metrics import Evaluation
    from ..trainer import Trainer

Judgement = tuple["Evaluation | None", "Evaluation | None"]  # a model's figures on held-out rows, and the baseline's


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(_without_nan(result), allow_nan=False))


def figures(evaluation: "Evaluation | None") -> dict[str, Any] | None:
    if evaluation is None:
        return None
    return {
        "balanced_accuracy": evaluation.balanced_accuracy,
        "accuracy": evaluation.accuracy,
        "output_balanced_accuracy": evaluation.output_balanced_accuracy.tolist(),
        "log_loss": evaluation.log_loss,
        "r2": evaluation.r2,
        "rmse": evaluation.rmse,
    }


def judged(model: "SparsePerceptron", test: Batch, known: Batch) -> tuple["Evaluation", "Evaluation | None"]:
    """The baseline learns from the `known` rows."""
    from ..model.metrics import RunningBaseline, evaluate_batch

    baseline = RunningBaseline(model._loss, model.n_outputs).add(known.y, known.weights)
    return evaluate_batch(model, test), baseline.on(test.y)


def report(model: "SparsePerceptron", train: Batch | None, test: Judgement, x: Any, options: Options) -> dict[str, Any]:
    """Of `fit` and `train`. `x` holds some training rows. It warns if the baseline is as good."""
    from ..model.inspection import strongest_inputs
    from ..model.metrics import evaluate_batch, warn_if_no_better

    own, baseline = test
    if own is not None:
        warn_if_no_better(own, baseline)
    sources = {name: getattr(options, name) for name in ("dataset", "data_dir", "data", "test", "label", "weight")}
    return {
        "train": None if train is None else figures(evaluate_batch(model, train)),
        "test": figures(own),
        "baseline": figures(baseline),
        "sparsity": model.sparsity,
        "nonzeros": model.compact().starts.diff().tolist(),
        "loss": model.loss,
        "class_names": model.class_names,
        "strongest_inputs": strongest_inputs(model, x),
        "config": {name: str(source) for name, source in sources.items() if source is not None},
    }


def print_training(result: dict[str, Any], trainer: "Trainer", model: "SparsePerceptron", options: Options) -> None:
    """The `report` of `train`, with what the trainer adds to it."""
    result["config"] |= {
        "constraints": given(trainer.constraints),
        "rule": trainer.rule.name,
        "rates": rate_settings(trainer.rule),
        "seed": trainer.seed,
        "binarize": options.binarize,
    }
    result |= {
        "mean_weight": model.mean_weight,
        "steps": trainer.steps,
        "updates": int(trainer.updates.sum()),
        "converged": int(trainer.converged.sum()),
        "backend": trainer.backend,
        "device": str(trainer.device),
    }
    if options.json:
        print_json(result)
    else:
        _print_training(result, model, options)


def print_scores(parts: dict[str, Any], loss: "Loss") -> None:
    """A line of the main figures of each part."""
    shown = {name: part for name, part in parts.items() if part}
    lines = []
    for key, title in loss.figures.items():
        style = ".6g" if key == "rmse" else ".4f"
        if values := [f"{name} {part[key]:{style}}" for name, part in shown.items() if not math.isnan(part[key])]:
            kind = "" if key != "accuracy" else "exact-match " if loss.multilabel else "top-1 "
            lines.append(f"{kind}{title}: {', '.join(values)}")
    if lines:
        print("; ".join(lines))


def print_baseline(baseline: dict[str, Any] | None) -> None:
    if baseline is None:
        return
    if math.isnan(baseline["rmse"]):
        name = "balanced_accuracy" if math.isnan(baseline["accuracy"]) else "accuracy"
        print(f"baseline, always the commonest class: {name.replace('_', ' ')} {baseline[name]:.4f}")
    else:
        print(f"baseline, always the mean: RMSE {baseline['rmse']:.6g}")


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Floats get four decimals and stand to the right; text stands to the left."""
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    align = [str.ljust if isinstance(value, str) else str.rjust for value in rows[0]]
    for row in cells:
        print("  ".join(how(cell, width) for how, cell, width in zip(align, row, widths, strict=True)).rstrip())


def _print_training(result: dict[str, Any], model: "SparsePerceptron", options: Options) -> None:
    config = result["config"]
    constraints = [name if value is True else f"{name} {value:g}" for name, value in config["constraints"].items()]
    heading = f"{config['rule']} rule, {', '.join(constraints) or 'no constraint'}"
    if "pocket" in RULES[config["rule"]].takes:
        heading += ", best weights (the pocket)" if config.get("pocket") else ", last weights (no pocket)"
    print(f"{heading}\n")
    if "ladder" in result:
        figure, _ = model._loss.figures.values()
        kept = config["constraints"]["nonzeros"]
        rows = [(*score.values(), "kept" * (score["nonzeros"] == kept)) for score in result["ladder"]]
        print_table(["nonzeros", f"validation {figure}", "standard error", ""], rows)
        print()
    parts = {name: result[name] for name in ("train", "test") if result.get(name)}
    _print_classes(result, parts, model, options)
    print()
    if last := result.get("test_last_weights"):
        print(f"the last weights, which --no-pocket keeps: test balanced accuracy {last['balanced_accuracy']:.4f}")
    if "stream" in result:
        figures = ((name.replace("_", " "), value) for name, value in result["stream"].items())
        print("predict, then learn: " + ", ".join(f"{name} {value:.4g}" for name, value in figures if value == value))
    print_scores(parts, model._loss)
    print_baseline(result["baseline"])
    is_perceptron = not model._loss.has_raw_units
    if is_perceptron:
        print(f"mean |weight| {result['mean_weight']:.3f}")
    learners = f" for each of {model.n_outputs} perceptrons" if is_perceptron else ""
    converged = f", {result['converged']} converged" if options.count == "updates" else ""
    print(
        f"{result['steps']:,} {options.count}{learners}{converged}, "
        f"in {result['train_seconds']:.2f} s ({result['backend']} on {result['device']}), "
        f"after {result['compile_seconds']:.1f} s to load or compile the kernel"
    )


def _print_classes(result: dict[str, Any], parts: dict[str, Any], model: "SparsePerceptron", options: Options) -> None:
    from ..model.naming import output_names

    is_regression, has_raw_units = model._loss.is_regression, model._loss.has_raw_units
    columns: dict[str, list[Any]] = {"target" if is_regression else "class": [*output_names(model._parts()), "mean"]}
    for name, part in () if is_regression else parts.items():
        columns[f"{name} balanced"] = [*part["output_balanced_accuracy"], part["balanced_accuracy"]]
    if has_raw_units:
        columns["weights"] = [*result["nonzeros"], math.ceil(np.mean(result["nonzeros"]))]
    else:
        columns["sparsity"] = [*(1 - count / model.n_inputs for count in result["nonzeros"]), result["sparsity"]]
    if options.data is not None:
        style = "+.3g" if has_raw_units else "+.2f"
        strongest = (each.items() for each in result["strongest_inputs"])
        columns["strongest inputs"] = [
            *(", ".join(f"{name} {w:{style}}" for name, w in each) for each in strongest),
            "",
        ]
    print_table(list(columns), list(zip(*columns.values(), strict=True)))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.4f}"
    return printable(str(value))


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_without_nan(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
