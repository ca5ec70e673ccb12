"""The report of `train`, as data and as text."""

import math
from typing import Any

import numpy as np

from ..constraints import given
from ..model import SparsePerceptron
from ..model.inspection import strongest_inputs
from ..model.naming import output_names
from ..rules import RULES, rate_settings
from ..trainer import Trainer
from . import _report
from ._flags import Options


def model_report(model: SparsePerceptron, x: Any) -> dict[str, Any]:
    return {
        "sparsity": model.sparsity,
        "nonzeros": model.compact().starts.diff().tolist(),
        "loss": model.loss,
        "class_names": model.class_names,
        "strongest_inputs": strongest_inputs(model, x),
    }


def sources(options: Options) -> dict[str, str]:
    names = ("dataset", "data_dir", "data", "test", "label", "weight")
    return {name: str(source) for name in names if (source := getattr(options, name)) is not None}


def build_report(trainer: Trainer, model: SparsePerceptron, x: Any, options: Options) -> dict[str, Any]:
    """`x` holds some training rows."""
    return model_report(model, x) | {
        "mean_weight": model.mean_weight,
        "steps": trainer.steps,
        "updates": int(trainer.updates.sum()),
        "converged": int(trainer.converged.sum()),
        "backend": trainer.backend,
        "device": str(trainer.device),
        "config": {
            "constraints": given(trainer.constraints),
            "rule": trainer.rule.name,
            "rates": rate_settings(trainer.rule),
            "seed": trainer.seed,
            "binarize": options.binarize,
            **sources(options),
        },
    }


def print_outcome(result: dict[str, Any], model: SparsePerceptron, options: Options) -> None:
    config = result["config"]
    constraints = [name if value is True else f"{name} {value:g}" for name, value in config["constraints"].items()]
    heading = f"{config['rule']} rule, {', '.join(constraints) or 'no constraint'}"
    if RULES[config["rule"]].traits.keeps_pocket:
        heading += ", best weights (the pocket)" if config.get("pocket") else ", last weights (no pocket)"
    print(f"{heading}\n")
    if "ladder" in result:
        figure = "R²" if model._loss.is_regression else "accuracy"
        kept = config["constraints"]["nonzeros"]
        rows = [(*score.values(), "kept" * (score["nonzeros"] == kept)) for score in result["ladder"]]
        _report.print_table(["nonzeros", f"validation {figure}", "standard error", ""], rows)
        print()
    parts = {name: result[name] for name in ("train", "test") if result.get(name)}
    _print_classes(result, parts, model, options)
    print()
    if last := result.get("test_last_weights"):
        print(f"the last weights, which --no-pocket keeps: test balanced accuracy {last['balanced_accuracy']:.4f}")
    if "stream" in result:
        figures = ((name.replace("_", " "), value) for name, value in result["stream"].items())
        print("predict, then learn: " + ", ".join(f"{name} {value:.4g}" for name, value in figures if value == value))
    shown = parts | {"baseline": result["baseline"]}
    _report.print_scores(shown, is_regression=model._loss.is_regression, is_multilabel=model.multilabel)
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


def _print_classes(result: dict[str, Any], parts: dict[str, Any], model: SparsePerceptron, options: Options) -> None:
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
    _report.print_table(list(columns), list(zip(*columns.values(), strict=True)))
