"""The report of `train`, as data and as text."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from ..constraints import given
from ..model import SparsePerceptron
from ..model.inspection import strongest_inputs
from ..rules import RULES
from ..trainer import Trainer
from . import _report
from ._flags import Options


def build_report(trainer: Trainer, model: SparsePerceptron, x: Any, options: Options) -> dict[str, Any]:
    """`x` holds some training rows."""
    sources = {name: getattr(options, name) for name in ("dataset", "data_dir", "data", "test", "label", "weight")}
    return {
        "sparsity": model.sparsity,
        "nonzeros": model.compact().starts.diff().tolist(),
        "mean_weight": model.mean_weight,
        "steps": trainer.steps,
        "updates": int(trainer.updates.sum()),
        "converged": int(trainer.converged.sum()),
        "class_names": model.class_names,
        "strongest_inputs": strongest_inputs(model, x),
        "backend": trainer.backend,
        "device": str(trainer.device),
        "config": {
            "constraints": given(trainer.constraints),
            "rule": trainer.rule.name,
            "rates": asdict(trainer.rule),
            "seed": trainer.seed,
            "binarize": options.binarize,
            **{name: str(source) for name, source in sources.items() if source is not None},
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
        kept = config["constraints"]["nonzeros"]
        rows = [(*score.values(), "kept" * (score["nonzeros"] == kept)) for score in result["ladder"]]
        _report.print_table(["nonzeros", "validation accuracy", "standard error", ""], rows)
        print()
    parts = {name: result[name] for name in ("train", "test") if result.get(name)}
    _print_classes(result, parts, model, options)
    print()
    if last := result.get("test_last_weights"):
        print(f"the last weights, which --no-pocket keeps: test balanced accuracy {last['balanced_accuracy']:.4f}")
    if "stream" in result:
        figures = ((name.replace("_", " "), value) for name, value in result["stream"].items())
        print("predict, then learn: " + ", ".join(f"{name} {value:.4f}" for name, value in figures if value == value))
    if parts:
        accuracies = ", ".join(f"{name} {part['accuracy']:.4f}" for name, part in parts.items())
        losses = ", ".join(f"{name} {part['log_loss']:.4f}" for name, part in parts.items())
        more = f"log loss: {losses}" if model.logistic else f"mean |weight| {result['mean_weight']:.3f}"
        print(f"{'exact-match' if model.multilabel else 'top-1'} accuracy: {accuracies}; {more}")
    learners = "" if model.logistic else f" for each of {model.n_outputs} perceptrons"
    converged = f", {result['converged']} converged" if options.count == "updates" else ""
    print(
        f"{result['steps']:,} {options.count}{learners}{converged}, "
        f"in {result['train_seconds']:.2f} s ({result['backend']} on {result['device']}), "
        f"after {result['compile_seconds']:.1f} s to load or compile the kernel"
    )


def _print_classes(result: dict[str, Any], parts: dict[str, Any], model: SparsePerceptron, options: Options) -> None:
    columns: dict[str, list[Any]] = {"class": [*result["class_names"][-model.n_outputs :], "mean"]}
    for name, part in parts.items():
        columns[f"{name} balanced"] = [*part["output_balanced_accuracy"], part["balanced_accuracy"]]
    if model.logistic:
        columns["weights"] = [*result["nonzeros"], math.ceil(np.mean(result["nonzeros"]))]
    else:
        columns["sparsity"] = [*(1 - count / model.n_inputs for count in result["nonzeros"]), result["sparsity"]]
    if options.data is not None:
        style = "+.3g" if model.logistic else "+.2f"
        strongest = (each.items() for each in result["strongest_inputs"])
        columns["strongest inputs"] = [
            *(", ".join(f"{name} {w:{style}}" for name, w in each) for each in strongest),
            "",
        ]
    _report.print_table(list(columns), list(zip(*columns.values(), strict=True)))
