"""The one way from rows and labels to a model, for Python and for the command line."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import distributed

from ..common.checks import check_int
from ..common.ranks import Ranks
from ..common.text import note
from ..constraints import Constraints, as_constraints
from ..data import Batch
from ..data.arrays import Inputs, Targets
from ..greedy.examples import PathOptions
from ..losses import LOSSES, Loss, check_loss, choose_loss, count_outputs
from ..model import SparsePerceptron
from ..model.inspection import named_words
from ..model.metrics import warn_if_no_better
from ..preprocessing.columns import indicator_mask
from ..preprocessing.labels import is_matrix, label_type_of
from .arguments import ColumnNames, as_data, joined
from .formats.source import Table
from .solvers import Solver
from .targets import Outputs, labelled_rows, outputs_of, targets_of
from .task import TooFewRowsError, encoder_of, inputs_of, some_rows
from .validation import Validation, cross_validate, sizes_to_try

DEFAULT_L2 = 1.0


class Fitted(NamedTuple):
    model: SparsePerceptron
    rows: Batch  # that it learned from
    nonzeros: int
    solver: str
    validation: Validation | None


def fit(
    x: Inputs,
    y: Targets | str,
    *,
    nonzeros: int | str = "auto",
    loss: str | None = None,
    constraints: Constraints | None = None,
    l2: float | str = DEFAULT_L2,
    sample_weight: ArrayLike | None = None,
    balance: str = "none",
    seed: int = 0,
    device: str | torch.device | None = None,
    group: "distributed.ProcessGroup | None" = None,
    progress: bool = False,
    weight: str | None = None,
    ignore: ColumnNames = None,
    use: ColumnNames = None,
    numeric: ColumnNames = None,
    categorical: ColumnNames = None,
    text: ColumnNames = None,
) -> SparsePerceptron:
    """A sparse linear model of a raw table, learned from all its rows. What it decides on the way comes as warnings.

    docs/tables.md has the method. The arguments from `constraints` to `progress` are those of `fit_path`, but with a
    `group`, every rank gets the rows of all.

    Args:
        x: a pandas or polars frame, with any text, categories and missing values; or an array, a tensor or a sparse
            matrix, [rows, columns].
        y: the name of the column to predict, a list of such names, or the labels or values themselves.
        nonzeros: the most weights of each output. "auto" chooses by cross-validation.
        loss: "softmax", "sigmoid" or "squared". By default the target decides.
        weight: the column that holds the weight of each row.
        ignore, use, numeric, categorical, text: a column, or a list of them, whose reading this overrules.

    >>> import pandas as pd
    >>> homes = pd.DataFrame({"rooms": [1, 2, 3, 4, 5] * 4, "town": ["Ayr", "Ely"] * 10})
    >>> homes["price"] = [f"${50_000 * rooms:,}" for rooms in homes["rooms"]]
    >>> model = fit(homes, "price", l2=0)
    >>> model.loss, round(float(model.predict(homes[:3])[2]), -3)
    ('squared', 150000.0)
    """
    columns = {"ignore": ignore, "numeric": numeric, "categorical": categorical, "text": text}
    ranks = Ranks.of(group)
    parts = ranks.gather(lambda: as_data(x, y, sample_weight, columns | {"weight": weight, "use": use}))
    data, target_names = parts[0]
    data = joined([part for part, _ in parts]) if ranks.size > 1 else data
    options = PathOptions(constraints, loss, l2, balance, seed, device)
    fitted = fit_data("fit", data, nonzeros, options, target_names=target_names, progress=progress)
    if fitted.validation is not None:
        warn_if_no_better(fitted.validation.chosen.figures, fitted.validation.baseline)
    return fitted.model


def fit_data(
    source: object,
    data: Table,
    nonzeros: int | str,
    options: PathOptions,
    *,
    target_names: list[str] | None = None,
    always_validate: bool = False,
    progress: bool = False,
) -> Fitted:
    """With `always_validate`, a given size is cross-validated too, for the sake of its figures."""
    check_settings(nonzeros, options)
    regress = None if options.loss is None else LOSSES[options.loss].is_regression
    outputs = outputs_of(source, data, regress, surely=False)
    y = targets_of(source, data, outputs)
    train = labelled_rows(source, y)
    name, n_outputs = options.loss or ("squared" if outputs.is_regression else None), len(outputs.names)
    if not (outputs.is_regression or is_matrix(y)):
        n_outputs = count_outputs(name, n_outputs)
    loss = choose_loss(name, n_outputs, multilabel=is_matrix(y) and bool((y.sum(1) != 1).any()))
    if options.loss is None:
        note(source, _choice_of_loss(outputs, loss))

    encoder = encoder_of(source, data, target_names or outputs.names, y, train)
    if not (loss.is_regression or is_matrix(y) or data.reading.label_type):
        encoder = replace(encoder, reading=replace(encoder.reading, label_type=label_type_of(outputs.names)))
    x = some_rows(inputs_of(source, data, encoder), train)
    rows = Batch(_in_standard_form(x), y[train], None if data.weights is None else data.weights[train])
    unscaled = None if encoder.columns is None else indicator_mask(encoder.columns)
    options = options._replace(loss=loss.name, unscaled=unscaled)

    solver, validation = Solver(rows, n_outputs, options), None
    sizes = sizes_to_try(solver) if isinstance(nonzeros, str) else [min(int(nonzeros), solver.most_weights)]
    if isinstance(nonzeros, str) or always_validate:
        try:
            how = {"is_balanced": options.balance != "none", "progress": progress}
            validation = cross_validate(solver, rows, loss, sizes, seed=options.seed, **how)
        except TooFewRowsError:
            if len(sizes) > 1:
                raise
    size = sizes[0] if validation is None else validation.chosen.nonzeros
    (model,) = solver.models(rows, [size])
    model.encoder = replace(encoder, columns=named_words(model, encoder.columns, data.x))
    return Fitted(model, rows, size, solver.name(size), validation)


def check_settings(nonzeros: int | str, options: PathOptions) -> None:
    if nonzeros != "auto":
        check_int('nonzeros, unless it is "auto",', nonzeros)
    check_loss(options.loss)
    check_int("seed", options.seed, 0)
    as_constraints(options.constraints)


def _choice_of_loss(outputs: Outputs, loss: Loss) -> str:
    if outputs.is_regression:
        return "the target measures something, so this is a regression, with the squared loss; `loss=` overrules"
    kind = "labels" if loss.multilabel else "classes"
    return f"the target has {len(outputs.names):,} {kind}, so the loss is {loss.name}; `loss=` overrules"


def _in_standard_form(x: Any) -> Any:
    """The order of a sum follows the layout, and the bits must not depend on who read the table."""
    if isinstance(x, np.ndarray):
        return np.ascontiguousarray(x)
    return x.tocsr() if hasattr(x, "tocsr") else x
