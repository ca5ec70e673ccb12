"""Results as text tables and as JSON."""

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.text import printable
from ..tables.task import Part

if TYPE_CHECKING:
    from ..model import SparsePerceptron
    from ..model.metrics import Evaluation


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


def test_figures(
    model: "SparsePerceptron", test: Part, known: np.ndarray, weights: np.ndarray | None
) -> dict[str, Any]:
    """The entries `test` and `baseline`. The baseline learns from the labels `known`, and the rows' `weights`."""
    from ..model.metrics import RunningBaseline, evaluate_indices, warn_if_no_better

    own = evaluate_indices(model, *test)
    baseline = RunningBaseline(model._loss, model.n_outputs).add(known, weights).on(test.y)
    warn_if_no_better(own, baseline)
    return {"test": figures(own), "baseline": figures(baseline)}


def print_scores(parts: dict[str, Any], *, is_regression: bool, is_multilabel: bool = False) -> None:
    """A line of the main figures of each part, and one of the `baseline` among them."""
    names = {"R²": "r2", "RMSE": "rmse"} if is_regression else {"accuracy": "accuracy", "log loss": "log_loss"}
    shown = {name: part for name, part in parts.items() if part and name != "baseline"}
    lines = []
    for title, key in names.items():
        style = ".6g" if key == "rmse" else ".4f"
        if values := [f"{name} {part[key]:{style}}" for name, part in shown.items() if not math.isnan(part[key])]:
            kind = "" if key != "accuracy" else "exact-match " if is_multilabel else "top-1 "
            lines.append(f"{kind}{title}: {', '.join(values)}")
    if lines:
        print("; ".join(lines))
    print_baseline(parts["baseline"])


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
