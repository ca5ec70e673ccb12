"""Results as text tables and as JSON."""

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..common.text import printable

if TYPE_CHECKING:
    from ..model.metrics import Evaluation


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(_without_nan(result), allow_nan=False))


def figures(evaluation: "Evaluation") -> dict[str, Any]:
    errors = {} if math.isnan(evaluation.rmse) else {"r2": evaluation.r2, "rmse": evaluation.rmse}
    return errors | {
        "balanced_accuracy": evaluation.balanced_accuracy,
        "accuracy": evaluation.accuracy,
        "output_balanced_accuracy": evaluation.output_balanced_accuracy.tolist(),
        "log_loss": evaluation.log_loss,
    }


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
