"""Train one perceptron for each class, and report how well they do."""

import argparse
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..constraints import Constraints, given
from ..data.task import Task
from . import _flags, _loading, _report
from ._flags import Options

if TYPE_CHECKING:
    from ..model.dense import SparsePerceptron
    from ..trainer import Trainer

_CURVE_POINTS = 40
_CURVE_ROWS = 10_000
_STRONGEST = 3


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_constraint_flags(parser)
    _flags.add_training_flags(parser)
    _flags.add_data_flags(parser, with_test=True)
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="FILE", help="save the model")
    group.add_argument("--checkpoint", type=Path, metavar="FILE", help="save all state as training goes")
    group.add_argument("--resume", action="store_true", help="go on from --checkpoint, if it exists")
    group.add_argument("--plot", type=Path, metavar="FILE", help="draw the weights and the learning curve")
    _flags.add_json_flag(parser)


def run(options: Options) -> None:
    constraints = Constraints(**_flags.strengths(options))
    (rule,) = _flags.rules(options, None if options.rule is None else [options.rule])
    if options.resume and options.checkpoint is None:
        raise ValueError("--resume needs --checkpoint FILE")
    _flags.check_outputs(options, "out", "checkpoint", "plot")
    if options.plot is not None:
        from .. import plots

        plots.check_format(options.plot)
    task = _loading.load_task(options)
    from ..model.metrics import evaluate
    from ..trainer import Trainer

    sizes = task.layout.n_inputs, len(task.layout.classes)
    encoder = _loading.fitted_encoder(task, binarize=options.binarize)
    trainer = Trainer(*sizes, constraints, rule, options.seed, options.device, options.backend, encoder=encoder)
    curve: list[tuple[int, float, float]] = []
    trainer, seconds = _train(trainer, task, options, curve)

    model = trainer.model
    if options.out is not None:
        model.save(options.out)
    result = {
        "train": _report.figures(evaluate(model, *task.train)),
        "test": _report.figures(evaluate(model, *task.test)),
        "sparsity": model.sparsity,
        "mean_weight": model.mean_weight,
        "steps": trainer.steps,
        "updates": int(trainer.updates.sum()),
        "converged": int(trainer.converged.sum()),
        "class_names": task.layout.classes,
        "strongest_inputs": _strongest_inputs(model, task),
        "train_seconds": seconds,
        "backend": trainer.backend,
        "device": str(trainer.device),
        "config": _config(trainer, options),
    }
    if options.json:
        _report.print_json(result)
    else:
        _print(result, model, options)
    if options.plot is not None:
        plots.save(plots.training_figure(model, given(constraints).get("gap"), curve, options.count), options.plot)


def _train(
    trainer: "Trainer", task: Task, options: Options, curve: list[tuple[int, float, float]]
) -> tuple["Trainer", float]:
    from ..model.metrics import evaluate
    from ._resuming import saved_trainer

    aside = 0.0

    def measure(current: "Trainer") -> None:
        nonlocal aside
        began, model = time.perf_counter(), current.model
        train, test = (evaluate(model, *part).balanced_accuracy for part in curve_parts)
        curve.append((current.steps, train, test))
        aside += time.perf_counter() - began

    watching: dict[str, Any] = {"progress": True, "checkpoint": options.checkpoint}
    if options.plot is not None:
        curve_parts = [_thinned(*part) for part in (task.train, task.test)]
        watching |= {"callback": measure, "callback_every": max(1, options.steps // _CURVE_POINTS)}
    saved, (x, y) = saved_trainer(trainer, options), task.train
    if options.plot is not None:
        measure(saved or trainer)
    started, aside = time.perf_counter(), 0.0
    try:
        if saved is None:
            trainer.fit(x, y, **asdict(_flags.schedule(options)), **watching)
        else:
            trainer = saved.resume(x, y, **watching)
    except KeyboardInterrupt as interrupt:
        if options.checkpoint is not None:
            interrupt.add_note("run the same command with --resume to go on")
        raise
    return trainer, time.perf_counter() - started - aside


def _thinned(x: Any, y: np.ndarray) -> tuple[Any, np.ndarray]:
    rows = np.random.default_rng(0).permutation(len(y))[:_CURVE_ROWS]
    return x[rows], y[rows]


def _config(trainer: "Trainer", options: Options) -> dict[str, Any]:
    sources = {name: getattr(options, name) for name in ("dataset", "data_dir", "data", "test", "label")}
    return {
        "constraints": given(trainer.constraints),
        "rule": trainer.rule.name,
        "rates": asdict(trainer.rule),
        **asdict(_flags.schedule(options)),
        "seed": trainer.seed,
        "binarize": options.binarize,
        **{name: str(source) for name, source in sources.items() if source is not None},
    }


def _strongest_inputs(model: "SparsePerceptron", task: Task) -> list[dict[str, float]]:
    """For each class, its largest weights by input name or number."""
    weight, first = model.weight.cpu(), task.layout.reading.get("first_index", 0)
    strongest = weight.abs().topk(min(_STRONGEST, model.n_inputs)).indices.tolist()
    return [
        {model.input_names[j] if model.input_names else f"input {j + first}": float(row[j]) for j in inputs if row[j]}
        for row, inputs in zip(weight, strongest, strict=True)
    ]


def _print(result: dict[str, Any], model: "SparsePerceptron", options: Options) -> None:
    train, test, config = result["train"], result["test"], result["config"]
    constraints = ", ".join(f"{name} {value:g}" for name, value in config["constraints"].items())
    print(f"{config['rule']} rule, {constraints or 'no constraint'}\n")
    header = ["class", "train balanced", "test balanced", "sparsity"]
    columns = [
        [*result["class_names"], "mean"],
        *([*part["output_balanced_accuracy"], part["balanced_accuracy"]] for part in (train, test)),
        [*(model.weight == 0).float().mean(1).tolist(), result["sparsity"]],
    ]
    if options.data is not None:
        header.append("strongest inputs")
        listings = (
            ", ".join(f"{name} {w:+.2f}" for name, w in inputs.items()) for inputs in result["strongest_inputs"]
        )
        columns.append([*listings, ""])
    _report.print_table(header, list(zip(*columns, strict=True)))
    kind = "exact-match" if model.multilabel else "top-1"
    print(
        f"\n{kind} accuracy: train {train['accuracy']:.4f}, test {test['accuracy']:.4f}; "
        f"mean |weight| {result['mean_weight']:.3f}"
    )
    converged = f", {result['converged']} converged" if options.count == "updates" else ""
    print(
        f"{result['steps']:,} {options.count} for each of {model.n_outputs} perceptrons{converged}, "
        f"in {result['train_seconds']:.2f} s ({result['backend']} on {result['device']})"
    )
