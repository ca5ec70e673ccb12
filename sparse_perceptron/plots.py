"""Figures of a run and of a sweep. They bypass pyplot, so they need no screen and leave its state alone."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from scipy import sparse

from .common.files import write_atomically
from .common.text import printable

if TYPE_CHECKING:
    from .model.linear import SparsePerceptron

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#666666",
)
RULE_COLOURS = {"paper": BLUE, "latent": RED, "logistic": GREEN, "regression": PURPLE, "newton": ORANGE}
_MAX_IMAGES = 50
_MAX_NAMED_INPUTS = 40
_MAX_UNNAMED_INPUTS = 2**14
_LONGEST_NAME = 30


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, plain(figure.subplots(rows, columns, **options))


def plain(axes: Any) -> Any:
    for axis in np.ravel(axes):
        axis.spines[["top", "right"]].set_visible(False)
    return axes


def check_format(path: Path) -> None:
    if _format(path) not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot draw into {path}: give it the ending .png, .pdf or .svg")


def save(figure: Figure, path: Path) -> None:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # users' names may be in any script
        figure.savefig(content, format=_format(path), dpi=150)
    write_atomically(path, content.getvalue())


def training_figure(
    model: "SparsePerceptron", gap: float | None, curves: Mapping[str, Sequence[tuple[int, float]]], unit: str
) -> Figure:
    """Each curve holds steps, and the balanced accuracy or the R² after them."""
    from .model.naming import output_names

    weight = model.compact().values.cpu().numpy()
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[1.2, 1]).ravel()
    scale = "weight" if model._loss.has_raw_units else "weight / w"
    classes = list(map(printable, output_names(model._parts())))
    _draw_weights(top, *_shown_weights(model), classes, scale)
    histogram, learning = plain(bottom.subplots(1, 2))

    histogram.hist(weight[weight != 0], bins=_bin_edges(weight, gap), color=BLUE, log=bool(weight.any()))
    if gap:
        histogram.axvspan(-gap, gap, color=ORANGE, alpha=0.2, linewidth=0, label=f"gap {gap:g}")
        histogram.legend(frameon=False)
    histogram.set(xlabel=scale, ylabel="count", title=f"Non-zero weights ({model.sparsity:.1%} are zero)")

    for (name, curve), colour in zip(curves.items(), (GREY, RED)[-len(curves) :], strict=True):
        learning.plot(*np.reshape(curve, (-1, 2)).T, ".-", color=colour, label=name)
    learning.set(xlabel=unit, ylabel="R²" if model._loss.is_regression else "balanced accuracy", title="Learning curve")
    learning.xaxis.set_major_formatter(EngFormatter())
    learning.legend(frameon=False)
    return figure


def tradeoff_figure(summary: Any) -> Figure:
    """`summary` is that of `results`."""
    figure, axis = panels(1, 1, 6.4, 4.4)
    key, name = ("r2", "R²") if "test_r2" in summary else ("balanced_accuracy", "balanced accuracy")
    strengths = summary.columns[1 : summary.columns.get_loc(f"train_{key}")]
    varied = [column for column in strengths if summary[column].nunique(dropna=False) > 1]
    for rule, rows in summary.sort_values("sparsity").groupby("rule"):
        style = "o-" if len(varied) <= 1 else "o"
        points = rows["sparsity"], rows[f"test_{key}"]
        axis.errorbar(
            *points, rows["test_sd"].fillna(0), fmt=style, capsize=3, color=RULE_COLOURS.get(rule), label=f"{rule} rule"
        )
        for point, values in zip(zip(*points, strict=True), rows[varied].to_numpy(), strict=True):
            label = ", ".join("off" if math.isnan(value) else f"{value:g}" for value in values)
            axis.annotate(label, point, xytext=(5, 5), textcoords="offset points", fontsize=8, color=GREY)
    labelled = f"; labels give {', '.join(varied)}" if varied else ""
    axis.set(xlabel="sparsity", ylabel=f"test {name}")
    axis.set_title(f"Mean and standard deviation over seeds{labelled}", fontsize=10)
    axis.legend(frameon=False)
    return figure


def path_figure(curves: Mapping[str, Mapping[int, float]], chosen: int | None = None) -> Figure:
    """A panel for each curve, which gives a figure for each budget."""
    figure, axes = panels(1, len(curves), 4.8 * len(curves), 3.8, squeeze=False)
    for axis, (name, curve) in zip(axes[0], curves.items(), strict=True):
        axis.plot(list(curve), list(curve.values()), "o-", color=BLUE)
        budget_axis(axis, list(curve))
        axis.set_ylabel(name)
        if chosen is not None:
            axis.plot(chosen, curve[chosen], "o", color=RED, markersize=10, label="kept")
            axis.legend(frameon=False)
    return figure


def budget_axis(axis: Any, budgets: list[int]) -> None:
    ticks = sorted(
        {min(budgets, key=lambda budget: abs(budget - near)) for near in np.geomspace(budgets[0], budgets[-1], 9)}
    )
    axis.set(xscale="log", xlabel="weights for each output")
    axis.set_xticks(ticks, map(str, ticks))
    axis.minorticks_off()


def _bin_edges(weight: np.ndarray, gap: float | None) -> np.ndarray:
    """Bins begin at the edges of the gap, so that none reaches into it."""
    largest = max(float(abs(weight).max(initial=0)), 2 * (gap or 0.5))
    side = np.linspace((gap or 0) * (1 - 1e-6), largest, 40)
    return np.unique(np.concatenate([-side, side]))


def _shown_weights(model: "SparsePerceptron") -> tuple[np.ndarray, list[str] | None]:
    """All of them for an image. Of named or very many inputs, those with the largest weights, and their names."""
    from .preprocessing.encoder import input_labels

    if model.input_names is None and model.n_inputs <= _MAX_UNNAMED_INPUTS:
        return model.weight.cpu().numpy(), None
    live = model.compact().cpu()
    inputs, weights = live.columns.long().numpy(), live.values.numpy()
    by_size = dict.fromkeys(inputs[np.argsort(-abs(weights))].tolist() or [0])
    shown = (
        list(range(model.n_inputs)) if model.n_inputs <= _MAX_NAMED_INPUTS else sorted([*by_size][:_MAX_NAMED_INPUTS])
    )
    matrix = sparse.csr_array((weights, inputs, live.starts.numpy()), (model.n_outputs, model.n_inputs))
    return matrix[:, shown].toarray(), [printable(name)[:_LONGEST_NAME] for name in input_labels(model.encoder, shown)]


def _draw_weights(place: Any, weight: np.ndarray, inputs: list[str] | None, classes: list[str], scale: str) -> None:
    limit = float(np.quantile(abs(weight[weight != 0]), 0.99)) if weight.any() else 1.0
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "interpolation": "nearest"}
    shown, side = min(len(weight), _MAX_IMAGES), math.isqrt(weight.shape[1])
    # Names are users' text, in which a dollar sign must not start a formula.
    if inputs is None and side >= 8 and side**2 == weight.shape[1]:
        columns = math.ceil(math.sqrt(2.5 * shown))
        axes = place.subplots(math.ceil(shown / columns), columns, squeeze=False).ravel()
        for axis, row, name in zip(axes, weight[:shown], classes, strict=False):
            image = axis.imshow(row.reshape(side, side), **colours)
            axis.set(xticks=[], yticks=[])
            axis.set_title(name, fontsize=10, parse_math=False)
        for axis in axes[shown:]:
            axis.set_visible(False)
    else:
        axes = place.subplots()
        image = axes.imshow(weight[:shown], aspect="auto", **colours)
        axes.set_yticks(range(shown), classes[:shown], parse_math=False)
        if inputs is not None:
            axes.set_xticks(range(len(inputs)), inputs, rotation=40, ha="right", parse_math=False)
        else:
            axes.set_xlabel("input")
    place.colorbar(image, ax=axes, label=scale, shrink=0.8)
    place.suptitle("Weights by class" + (f" (the first {shown})" if shown < len(weight) else ""))


def _format(path: Path) -> str:
    return path.suffix[1:].lower() or "png"
