"""The one way from rows and labels to a model, for Python and for the command line."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import distributed

from ..common.checks import check_bool, check_float, check_int
from ..common.ranks import Ranks, require_agreement
from ..common.text import note
from ..constraints import Constraints, as_constraints, given
from ..data import Batch
from ..data.arrays import Inputs, Targets, as_tensor
from ..greedy.examples import PathOptions
from ..losses import LOSSES, Loss, check_loss, choose_loss, count_outputs
from ..model import SparsePerceptron
from ..model.inspection import named_words, usual_values
from ..model.metrics import warn_if_no_better
from ..preprocessing.columns import indicator_mask, with_terms
from ..preprocessing.encoder import Encoder, input_labels
from ..preprocessing.labels import is_matrix, label_type_of
from .arguments import ColumnNames, as_data, joined
from .expansion import MOST_INPUTS, Expander, with_limits
from .formats.source import Table
from .solvers import Solver
from .suspicions import wild_cells
from .targets import Outputs, labelled_rows, outputs_of, targets_of
from .task import TooFewRowsError, encoder_of, inputs_of, some_rows
from .validation import USUAL_L2, Folds, Validation, sizes_to_try

_PENALTY_SIZE = 8  # of the models by which the penalty is chosen, unless the size is given
_MANY_ROWS, _COLLINEAR = 3000, 0.99
_NAMED_CELLS = 3


class Fitted(NamedTuple):
    model: SparsePerceptron
    rows: Batch  # that it learned from
    nonzeros: int
    solver: str
    validation: Validation | None
    l2: float


def fit(
    x: Inputs,
    y: Targets | str,
    *,
    nonzeros: int | str = "auto",
    loss: str | None = None,
    constraints: Constraints | None = None,
    l2: float | str = "auto",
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
    expand: bool = False,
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
        l2: the penalty, for rows whose mean weight is 1. "auto" chooses by cross-validation.
        weight: the column that holds the weight of each row.
        ignore, use, numeric, categorical, text: a column, or a list of them, whose reading this overrules.
        expand: also offer hinges of numbers, parts of dates, and products of two such terms.

    >>> import pandas as pd
    >>> homes = pd.DataFrame({"rooms": [1, 2, 3, 4, 5] * 4, "town": ["Ayr", "Ely"] * 10})
    >>> homes["price"] = [f"${50_000 * rooms:,}" for rooms in homes["rooms"]]
    >>> model = fit(homes, "price", l2=0)
    >>> model.loss, round(float(model.predict(homes[:3])[2]), -3)
    ('squared', 150000.0)
    """
    columns = {"ignore": ignore, "numeric": numeric, "categorical": categorical, "text": text}
    ranks = Ranks.of(group)
    parts = ranks.gather(
        lambda: as_data(x, y, sample_weight, columns | {"weight": weight, "use": use}, as_frame=expand)
    )
    data, target_names = parts[0]
    options = PathOptions(constraints, loss, l2, balance, seed, device)
    settings = options._replace(device=None)._asdict() | columns | {"use": use, "nonzeros": nonzeros, "expand": expand}
    require_agreement(
        ranks.exchanged({name: repr(value) for name, value in settings.items()} | {"constraints": constraints})
    )
    data = joined([part for part, _ in parts]) if ranks.size > 1 else data
    with ranks.sharing_faults():
        fitted = fit_data("fit", data, nonzeros, options, target_names=target_names, expand=expand, progress=progress)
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
    expand: bool = False,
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
        note(source, _choice_of_loss(outputs, loss, may_be_counts=data.label_option is None))
    if check_bool("expand", expand):
        _check_expandable(source, data, options)

    encoder = encoder_of(source, data, target_names or outputs.names, y, train, reads_dates=expand)
    if not (loss.is_regression or is_matrix(y) or data.reading.label_type):
        encoder = replace(encoder, reading=replace(encoder.reading, label_type=label_type_of(outputs.names)))
    x = some_rows(inputs_of(source, data, encoder), train)
    if expand and (encoder.n_inputs > MOST_INPUTS or any(column.bits for column in encoder.columns or ())):
        note(source, f"nothing is expanded beside free text, or beyond {MOST_INPUTS:,} inputs")
        expand = False
    rows = Batch(_in_standard_form(x), y[train], _mean_of_one(data.weights, train))
    unscaled = None if encoder.columns is None else indicator_mask(encoder.columns)
    options = options._replace(loss=loss.name, unscaled=unscaled, warns_of_spikes=False)
    search = _Search(rows, loss, n_outputs, options, _wild_rows(source, data, encoder, rows, train), progress)
    fitted = search.fitted(nonzeros, encoder if expand else None, always_validate=always_validate)
    if options.l2 == "auto" and fitted.l2 != USUAL_L2:
        note(source, f"chose the penalty {fitted.l2:g}; `l2=` overrules")
    model = fitted.model
    encoder = (
        model.encoder
        if model.encoder.columns
        else replace(encoder, columns=named_words(model, encoder.columns, data.x))
    )
    model.encoder = replace(
        encoder, reading=replace(encoder.reading, usual=usual_values(model, fitted.rows.x, encoder))
    )
    return fitted


class _Search:
    """For the penalty, the size and the terms."""

    def __init__(
        self, rows: Batch, loss: Loss, n_outputs: int, options: PathOptions, wild_rows: np.ndarray, progress: bool
    ) -> None:
        self._rows, self._n_outputs, self._options, self._progress = rows, n_outputs, options, progress
        is_balanced = options.balance != "none"
        self._folds = cache(
            partial(Folds, rows, loss, n_outputs, wild_rows, seed=options.seed, is_balanced=is_balanced)
        )

    def fitted(self, nonzeros: int | str, expanded: Encoder | None, *, always_validate: bool) -> Fitted:
        """With the encoder of a table that may be `expanded`. It is, unless that fares worse in validation."""
        rows, size = self._rows, None if isinstance(nonzeros, str) else int(nonzeros)
        l2 = self._penalty(size) if isinstance(self._options.l2, str) else self._options.l2
        solver, validation = self._solver(l2), None
        sizes = sizes_to_try(solver, len(rows.y)) if size is None else [min(size, solver.most_weights)]
        if size is None or always_validate or expanded:
            with suppress(*(() if len(sizes) > 1 else (TooFewRowsError,))):
                validation = self._folds().validate(solver, sizes, progress=self._progress)
        if expanded and validation and (better := self._expanded(expanded, size, l2, validation)):
            return better
        size = sizes[0] if validation is None else validation.chosen.nonzeros
        (model,) = solver.models(rows, [size])
        return Fitted(model, rows, size, solver.name(size), validation, l2)

    def _expanded(self, encoder: Encoder, size: int | None, l2: float, plain: Validation) -> Fitted | None:
        rows = self._rows._replace(x=self._rows.x.toarray()) if hasattr(self._rows.x, "toarray") else self._rows
        expander = Expander(rows, self._n_outputs, self._options._replace(l2=l2))
        folds = self._folds().on(rows)
        validation = folds.validate(expander, expander.sizes if size is None else [size], progress=self._progress)
        if not folds.is_clearly_lower(validation.errors, plain.errors):
            return None
        (found,) = expander.models(rows, [validation.chosen.nonzeros])
        model = found.of_table(with_limits(encoder, rows.x))
        rows = rows._replace(x=with_terms(rows.x, model.encoder.terms))
        return Fitted(model, rows, validation.chosen.nonzeros, "greedy", validation, l2)

    def _solver(self, l2: float) -> Solver:
        return Solver(self._rows, self._n_outputs, self._options._replace(l2=l2))

    def _penalty(self, size: int | None) -> float:
        """The online solver takes the usual one. So do many rows, which outweigh it unless their columns are alike."""
        solver = self._solver(USUAL_L2)
        size = min(size or _PENALTY_SIZE, solver.most_weights)
        if solver.name(size) == "online" or (len(self._rows.y) >= _MANY_ROWS and not _are_collinear(self._rows.x)):
            return USUAL_L2
        try:
            return self._folds().penalty(self._solver, size)
        except TooFewRowsError:
            return USUAL_L2


def _are_collinear(x: Any) -> bool:
    """Whether most columns have a near copy, as in spectra."""
    if hasattr(x, "tocsr") or x.shape[1] < 2:
        return False
    sample = as_tensor("x", x[:: len(x) // 500, :1000]).cpu().double()
    return bool(sample.T.corrcoef().nan_to_num(0).fill_diagonal_(0).abs().amax(1).median() > _COLLINEAR)


def _mean_of_one(weights: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    """Over the rows that have any, so that their scale does not change what the penalty means."""
    if weights is None:
        return None
    if not (weights := weights[rows]).any():
        raise ValueError("there is nothing to learn from: the weight is 0 for all rows")
    return (weights := weights / weights.max()) / weights[weights > 0].mean()


def _wild_rows(source: object, data: Table, encoder: Encoder, rows: Batch, train: np.ndarray) -> np.ndarray:
    """Those with a wild cell, which gets a note. Its error would drown all others in validation."""
    inputs, values = np.arange(encoder.n_inputs), rows.x
    if hasattr(values, "tocsr"):
        inputs = np.flatnonzero(~indicator_mask(encoder.columns)) if encoder.columns else inputs[:0]
        values = values[:, inputs].toarray()
    found = [(wild_cells(values), lambda column: repr(input_labels(encoder, [int(inputs[column])])[0]))]
    if rows.y.dtype.kind == "f":
        values_of_y = rows.y.reshape(len(rows.y), -1)
        found.append((wild_cells(values_of_y), lambda column: "the target"))
    places = [
        f"row {data.line_of(int(train[row]))} of {name(column)}"
        for cells, name in found
        for row, column in cells.farthest
    ]
    if places:
        named = ", ".join(places[:_NAMED_CELLS]) + (", ..." if len(places) > _NAMED_CELLS else "")
        advice = "correct or empty such cells if they are wrong"
        note(source, f"far from all usual values, which may cost their column its weight: {named}; {advice}")
    return np.concatenate([cells.rows for cells, _ in found])


def _check_expandable(source: object, data: Table, options: PathOptions) -> None:
    if not hasattr(data.x, "columns"):
        raise ValueError(f"`expand=` needs a table or a dense array, and {source} holds neither")
    if refused := given(as_constraints(options.constraints)).keys() - {"shared_support"}:
        raise ValueError(f"`expand=` adds inputs of its own, and so takes no {' or '.join(sorted(refused))}")


def check_settings(nonzeros: int | str, options: PathOptions) -> None:
    if nonzeros != "auto":
        check_int('nonzeros, unless it is "auto",', nonzeros)
    check_loss(options.loss)
    if options.l2 != "auto":
        check_float('l2, unless it is "auto",', options.l2, "[0, inf)")
    check_int("seed", options.seed, 0)
    as_constraints(options.constraints)


def _choice_of_loss(outputs: Outputs, loss: Loss, *, may_be_counts: bool) -> str:
    if outputs.is_regression:
        return "the target measures something, so this is a regression, with the squared loss; `loss=` overrules"
    kind = "labels" if loss.multilabel else "classes"
    may_be_counts &= len(outputs.names) > 2 and not loss.multilabel and label_type_of(outputs.names) == "int"
    advice = ", and `loss='squared'` suits counts and ratings" * may_be_counts
    return f"the target has {len(outputs.names):,} {kind}, so the loss is {loss.name}; `loss=` overrules{advice}"


def _in_standard_form(x: Any) -> Any:
    """The order of a sum follows the layout, and the bits must not depend on who read the table."""
    if isinstance(x, np.ndarray):
        return np.ascontiguousarray(x)
    return x.tocsr() if hasattr(x, "tocsr") else x
