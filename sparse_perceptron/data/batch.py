"""Checks a batch where it lies, with one read on the host, and gives its targets the form that a learner needs."""

import math
from functools import reduce
from itertools import compress

import torch
from torch import Tensor

from ..common.checks import FLOAT32_MAX
from ..common.ranks import Ranks, require_agreement
from ..common.sampling import draw
from ..common.sparse import require_well_formed
from ..common.text import warn_the_caller
from . import IGNORED, Batch, Facts, Negatives
from .arrays import (
    Inputs,
    Rows,
    SparseRows,
    Targets,
    as_tensor,
    cast,
    checked_peak,
    dense_block,
    extremes,
    given_rows,
    is_sparse,
    narrowed,
    take_rows,
    values_of,
)

_SUMMED_VALUES = 2**20


def checked(x: Inputs, y: Targets, sample_weight: object, n_inputs: int, *, largest: float = FLOAT32_MAX) -> Batch:
    """x keeps its type and its device, and may have no rows. y becomes [rows, columns]."""
    rows = given_rows(x, n_inputs)
    batch = Batch(rows, _as_columns(y, rows.shape[0]), _one_for_each_row(sample_weight, rows.shape[0]))
    x_ends, weight_ends, *y_ends = extremes(values_of(rows), batch.weights, *_telling_parts(batch.y))
    facts = _facts_of(batch.y, *y_ends)._replace(peak=checked_peak(rows, x_ends, largest))
    if batch.weights is not None:
        facts = facts._replace(heaviest=_checked_heaviest(batch.weights, weight_ends))
    return batch._replace(facts=facts)


def with_targets(rows: Rows, y: Targets) -> Batch:
    """For rows that are checked already."""
    columns = _as_columns(y, rows.shape[0])
    return Batch(rows, columns, None, _facts_of(columns, *extremes(*_telling_parts(columns))))


def checked_targets(y: Targets, n_rows: int, n_outputs: int, *, are_values: bool) -> Tensor:
    """As `as_values` or `as_labels`, for a y without its rows."""
    batch = with_targets(torch.empty(n_rows, 0, device="meta"), y)
    return as_values(batch, n_outputs) if are_values else as_labels(batch, n_outputs)


def checked_weights(sample_weight: object, n_rows: int) -> Tensor:
    """As float64 on the CPU."""
    weights = _one_for_each_row(sample_weight, n_rows)
    assert weights is not None
    _checked_heaviest(weights, *extremes(weights))
    return weights.cpu().double().contiguous()


def for_kernels(
    batch: Batch, n_outputs: int, device: torch.device, *, keep_double: bool = False, are_values: bool = False
) -> Batch:
    """With `narrowed` rows, and as y the labels or else float64 values. The weights are float64, on the CPU."""
    y = as_values(batch, n_outputs, FLOAT32_MAX).cpu().double() if are_values else as_labels(batch, n_outputs)
    weights = None if batch.weights is None else batch.weights.cpu().double().contiguous()
    return Batch(narrowed(batch.x, device, keep_double=keep_double), y.to(device).contiguous(), weights, batch.facts)


def as_classes(batch: Batch, n_outputs: int | None, *, is_whole_set: bool) -> Batch:
    """Without the rows labelled -100, and with 0 for a label of -1 beside +1. Other negative numbers stay, as errors.

    In a stream of flat labels, the facts become mere bounds, which spares a second read.
    """
    facts, negatives = batch.facts, batch.facts.negatives
    if negatives is None or (n_outputs is not None and not facts.highest < max(2, n_outputs)):
        return batch
    has_two_sides = facts.is_matrix or n_outputs is None or n_outputs <= 2
    are_signs = facts.is_whole and negatives.lowest == -1 and facts.highest <= 1 and not negatives.has_zero
    if not (negatives.lowest >= 0 or (are_signs and has_two_sides)):
        return batch
    x, y, weights, _ = batch
    if negatives.n_ignored:
        kept = (y[:, 0] == IGNORED).byte().argsort(stable=True)[: len(y) - negatives.n_ignored]
        x, y = take_rows(x, kept.to(values_of(x).device)), y[kept]
        weights = None if weights is None else weights[kept.to(weights.device)]
    y = y.clamp(min=0)
    if not (is_whole_set or facts.is_matrix):
        return Batch(x, y, weights, facts._replace(n_rows=len(y), lowest=0, negatives=None))
    x_ends, weight_ends, *y_ends = extremes(values_of(x), weights, *_telling_parts(y))
    heaviest = 1.0 if weights is None else weight_ends[1]
    return Batch(x, y, weights, _facts_of(y, *y_ends)._replace(peak=checked_peak(x, x_ends), heaviest=heaviest))


def doubt_regression(y: Facts) -> None:
    """For a y that is taken for values, though no loss was named."""
    if y.is_matrix and (y.is_whole or (y.are_shares and y.adds_up)):
        kind = (
            "a class for each token, flatten the tokens into rows; if labels, name their loss"
            if y.is_whole
            else "soft labels, name their loss"
        )
        warn_the_caller(f"the matrix y is learned as a regression; if it holds {kind}, and else give loss='squared'")


def as_labels(batch: Batch, n_outputs: int) -> Tensor:
    """int32 [rows, 1 or outputs]. Output c should fire on row i when labels[i, min(c, last column)] == c.

    That one test serves class indices (one column) and target matrices (c where on, -1 where off).
    """
    y, facts = batch.y, batch.facts
    if facts.n_columns not in (1, n_outputs):
        raise ValueError(f"y has {facts.n_columns} columns, but there are {n_outputs} outputs")
    is_matrix = facts.n_columns == n_outputs
    end = 2 if is_matrix else n_outputs
    if not (facts.is_whole and facts.lowest >= 0 and facts.highest < end):
        y = y.cpu() if y.is_floating_point() else y.cpu().long()
        row, column = ((y < 0) | (y >= end) | (y != y.long())).nonzero()[0].tolist()
        value = y[row, column].item()
        allowed = "0 or 1" if is_matrix else f"class indices from 0 to {n_outputs - 1}"
        if is_matrix and facts.are_shares:
            allowed += "; fit_path and the newton rule take soft labels"
        raise ValueError(f"label {'NaN' if value != value else value} in row {row} is out of range: y holds {allowed}")
    if not is_matrix:
        return y.int().contiguous()
    if n_outputs > 1 and not facts.sum_error:
        return y.int().argmax(1, keepdim=True).int()
    return torch.where(y.bool(), torch.arange(n_outputs, device=y.device), -1).int().contiguous()


def as_values(batch: Batch, n_outputs: int | None = None, largest: float = math.inf) -> Tensor:
    """Finite numbers, in the type that they came in."""
    y, facts = batch.y, batch.facts
    if n_outputs not in (None, facts.n_columns):
        raise ValueError(f"y has {facts.n_columns} columns, but there are {n_outputs} outputs")
    size = max(-facts.lowest, facts.highest)
    if not size < math.inf:
        raise ValueError(f"y contains NaN or infinity in row {int((~y.isfinite()).nonzero()[0, 0])}")
    if size > largest:
        raise ValueError(f"y overflows float32 in row {int((y.abs() > largest).nonzero()[0, 0])}; rescale it")
    return y


def as_probabilities(batch: Batch, *, are_exclusive: bool) -> Tensor:
    """Soft labels, or hard ones, with a column for each output. If they `are_exclusive`, each row adds up to 1."""
    y, facts = batch.y, batch.facts
    if not facts.are_shares:
        y = y.cpu().double()
        row, column = (~((y >= 0) & (y <= 1))).nonzero()[0].tolist()
        raise ValueError(f"label {float(y[row, column]):g} in row {row} is out of range: y holds shares from 0 to 1")
    if are_exclusive and not facts.adds_up:
        raise ValueError(
            "for the softmax loss, each row of a matrix y must add up to 1, with one 1 in it or soft labels"
        )
    return y


def joined(batch: Batch, ranks: Ranks, device: torch.device, settings: dict[str, object]) -> Batch:
    """The dense rows of all ranks, in the order of the ranks, on that device. All must have the same `settings`."""
    x = dense_block(batch.x, 0, batch.x.shape[0])
    parts = x, batch.y, torch.ones(len(x), device=device) if batch.weights is None else batch.weights
    own = batch.facts, [part.dtype for part in parts], settings
    facts, types, all_settings = zip(*ranks.exchanged(own), strict=True)
    require_agreement(all_settings)
    of_all, counts = Facts.joined(facts), [each.n_rows for each in facts]
    if not of_all.n_rows:
        return batch
    shapes, gathered = [x.shape[1:], (of_all.n_columns,), ()], []
    for part, shape, part_types in zip(parts, shapes, zip(*types, strict=True), strict=True):
        dtype = reduce(torch.promote_types, compress(part_types, counts))
        gathered.append(ranks.concatenated(cast(part.reshape(len(x), *shape), device, dtype), counts))
    return Batch(gathered[0], gathered[1], gathered[2], of_all)


def checksum(batch: Batch) -> str:
    """Of the values in single precision and their places. It is worked out where they lie, and is the same anywhere."""
    sums = []
    for part in (*(batch.x[:3] if isinstance(batch.x, SparseRows) else [batch.x]), batch.y, batch.weights):
        total = torch.zeros((), dtype=torch.int64, device="cpu" if part is None else part.device)
        for block in () if part is None else part.split(max(1, _SUMMED_VALUES * len(part) // max(1, part.numel()))):
            bits = block.float().flatten().view(torch.int32)
            total = draw(total, (draw(1, torch.arange(len(bits), device=bits.device)) * bits >> 24).sum() & 2**62 - 1)
        sums.append(total)
    return " ".join(str(int(total)) for total in sums)


def targets(labels: Tensor, n_outputs: int) -> Tensor:
    """Whether each output should fire on each row."""
    return labels == torch.arange(n_outputs, device=labels.device)


def dense_y(y: Targets) -> Tensor:
    require_well_formed("y", y)
    labels = as_tensor("y", y.toarray() if hasattr(y, "toarray") else y)
    return labels.to_dense() if is_sparse(labels) else labels


def _as_columns(y: Targets, n_rows: int) -> Tensor:
    y = dense_y(y)
    if y.ndim not in (1, 2) or y.shape[0] != n_rows or 0 in y.shape[1:]:
        raise ValueError(f"y must have one entry for each of the {n_rows} rows of x, not shape {tuple(y.shape)}")
    return y[:, None] if y.ndim == 1 else y


def _telling_parts(y: Tensor) -> tuple[Tensor | None, ...]:
    """The tensors whose extremes `_facts_of` needs. A GPU is not asked first whether it has negative ones."""
    parts = y, y.frac() if y.is_floating_point() else None, y.sum(1) if y.shape[1] > 1 else None
    if not (y.is_signed() and y.numel()) or (y.is_cpu and y.amin().item() >= 0):
        return parts
    is_ignored = (y == IGNORED).all(1, keepdim=True)
    others = y.masked_fill(is_ignored, 1)
    return *parts, is_ignored.sum(), others, others.abs()


def _facts_of(y: Tensor, *all_ends: tuple[float, float]) -> Facts:
    ends, fractions, sums, *more = all_ends
    is_whole, sum_error = fractions[0] >= 0 >= fractions[1], max(1 - sums[0], sums[1] - 1, 0.0)
    negatives = Negatives(int(more[0][0]), more[1][0], more[2][0] == 0) if more and ends[0] < 0 else None
    return Facts(y.shape[0], y.shape[1], *ends, is_whole, sum_error, negatives=negatives)


def _one_for_each_row(sample_weight: object, n_rows: int) -> Tensor | None:
    if sample_weight is None:
        return None
    if is_sparse(sample_weight):
        raise ValueError("sample_weight must be dense, not a sparse matrix")
    weights = as_tensor("sample_weight", sample_weight)
    if (shape := tuple(weights.shape)) not in ((), (n_rows,)):
        raise ValueError(f"sample_weight must have one entry for each of the {n_rows} rows, not shape {shape}")
    return weights.expand(n_rows)


def _checked_heaviest(weights: Tensor, ends: tuple[float, float]) -> float:
    if not (ends[0] >= 0 and ends[1] <= FLOAT32_MAX):
        weights = weights.cpu().double()
        row = int((~((weights >= 0) & (weights <= FLOAT32_MAX))).nonzero()[0])
        raise ValueError(f"sample_weight must be finite and not negative, but is {float(weights[row]):g} in row {row}")
    return ends[1]
