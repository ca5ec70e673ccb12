"""What `train` does with a trained model: names its words, describes it, and prints that."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..constraints import given
from ..data.arrays import entry_rows
from ..model import SparsePerceptron
from ..preprocessing.columns import Column
from ..preprocessing.encoder import input_labels
from ..trainer import Trainer
from . import _report
from ._flags import Options

_STRONGEST = 3
_SAMPLE_ROWS = 20_000


def named_words(model: SparsePerceptron, columns: tuple[Column, ...] | None, table: Any) -> tuple[Column, ...] | None:
    """`columns`, with the words behind the model's hashed inputs as far as they or `table` know them."""
    if columns is None or table is None or not any(column.bits for column in columns):
        return columns
    from ..preprocessing.encoding import with_words

    return with_words(columns, table, model.compact().columns.unique().tolist())


def with_columns(model: SparsePerceptron, columns: tuple[Column, ...] | None) -> SparsePerceptron:
    model.encoder = replace(model.encoder, columns=columns)
    return model


def described(trainer: Trainer, model: SparsePerceptron, x: Any, options: Options) -> dict[str, Any]:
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
        "strongest_inputs": _strongest_inputs(model, x),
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
    if config["rule"] == "paper":
        heading += ", best weights (the pocket)" if config.get("pocket") else ", last weights (no pocket)"
    print(f"{heading}\n")
    if "ladder" in result:
        kept = config["constraints"]["nonzeros"]
        rungs = [(*rung.values(), "kept" * (rung["nonzeros"] == kept)) for rung in result["ladder"]]
        _report.print_table(["nonzeros", "validation accuracy", "standard error", ""], rungs)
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


def _strongest_inputs(model: SparsePerceptron, x: Any) -> list[dict[str, float]]:
    """For each output, by name. Raw columns have any units, so there a weight counts times the spread of its input."""
    live = model.compact().cpu()
    inputs, weights = live.columns.long().numpy(), live.values.double().numpy()
    strength = abs(weights)
    if model.logistic and model.input_cut is None and x is not None:
        used, slots = np.unique(inputs, return_inverse=True)
        strength = strength * (_spreads(x[:: max(1, x.shape[0] // _SAMPLE_ROWS)][:, used])[slots] + 1e-30)
    order = np.lexsort((-strength, entry_rows(live.starts, len(inputs)).numpy()))
    strongest = (entries[:_STRONGEST] for entries in np.split(order, live.starts[1:-1].numpy()))
    encoder = model.encoder
    return [
        dict(zip(input_labels(encoder, inputs[entries].tolist()), weights[entries].tolist(), strict=True))
        for entries in strongest
    ]


def _spreads(x: Any) -> np.ndarray:
    if isinstance(x, np.ndarray):
        return x.std(0)
    x = x.astype(np.float64)
    means, squares = (np.asarray(part.mean(0)).ravel() for part in (x, x.multiply(x)))
    return np.sqrt(np.maximum(squares - means**2, 0))
