"""The centre and the scale of each column, over the rows of all ranks. A few rows cannot set them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.devices import widest_type
from ..common.ranks import Ranks
from ..common.sampling import below, draw
from .design import Scaling, row_blocks

_WIDENING = 8  # blocks in float64 are kept small, since several passes go over each
_SAMPLE_VALUES, _FEWEST_SAMPLED, _MOST_SAMPLED, _FEWEST_USUAL = 2**18, 128, 2048, 16
_USUAL_SHARE = 0.9
_SPIKE, _MOST_SPIKES = 20, 0.1  # in reaches of that share, which is 33 deviations of a Gaussian; as a share of the rows
_SUSPECT_SCALE, _SPIKED_SCALE = 1.2, 3  # over that reach, and over the deviation of the usual values


class Spikes(NamedTuple):
    """Rare values so far from the usual ones of their column that they would set its scale."""

    rows: Tensor  # bool [rows], on the host
    columns: Tensor  # int64 [spiked columns], as are the next two
    farthest_rows: Tensor  # of this rank's
    farthest: Tensor  # in scales; 0 if this rank has none


def column_scaling(x: Tensor, weights: Tensor, ranks: Ranks, device: torch.device) -> Scaling:
    """Means and deviations over the rows of all ranks, of which those without weight do not count."""
    dtype, n_columns = widest_type(device), x.shape[1]
    weights = weights.to(device, dtype)
    weights = weights / ranks.total(weights.sum())
    ends = torch.full((2, n_columns), -torch.inf, dtype=dtype, device=device)  # the largest of x, and of -x
    centres, variances = torch.zeros_like(ends)
    for rows in row_blocks(len(x), _WIDENING * n_columns):
        block, barred = x[rows].to(device).to(dtype), weights[rows, None].sign().log()  # -inf without weight
        centres += weights[rows] @ block
        highest = (block + barred).amax(0)
        lowest = (block - barred).amin(0)
        ends = torch.maximum(ends, torch.stack([highest, -lowest]))
    centres, spans = ranks.total(centres), ranks.largest(ends).sum(0)
    varies = spans > torch.finfo(dtype).tiny ** 0.9  # of smaller ones, the weights would overflow
    spans = torch.where(varies, spans, 1)
    for rows in row_blocks(len(x), _WIDENING * n_columns):  # in units of the span, no square overflows
        block = (x[rows].to(device).to(dtype) - centres).div_(spans)
        variances += weights[rows] @ block.clamp_(-1, 1).square_()
    scales = ranks.total(variances).sqrt() * spans
    return Scaling(centres, torch.where(varies, scales, 1), varies)


def without_spikes(x: Tensor, weights: Tensor, scaling: Scaling, ranks: Ranks) -> tuple[Scaling, Spikes | None]:
    """A column whose deviation is mostly that of a few far values gets the mean and the deviation of the others."""
    centres, scales, varies = scaling
    weights = weights.to(centres)
    middles, reaches = _usual_range(x, weights, centres, ranks)
    columns = ranks.of_first((varies & (scales > _SUSPECT_SCALE * reaches)).byte()).nonzero()[:, 0]
    if not len(columns):
        return scaling, None
    middles, reaches, sums = middles[columns], reaches[columns], centres.new_zeros(3, len(columns))

    def distances() -> Iterator[tuple[slice, Tensor]]:
        for rows in row_blocks(len(x), _WIDENING * len(columns)):
            yield rows, (x[rows][:, columns.to(x.device)].to(centres) - middles) / reaches * (weights[rows, None] > 0)

    for rows, block in distances():
        is_usual = block.abs() <= _SPIKE
        block = block.where(is_usual, 0)
        sums += weights[rows] @ torch.stack([is_usual.to(block), block, block.square()])
    usual, total, squares = ranks.total(sums)
    means = total / usual
    deviations = (squares / usual - means.square()).sqrt() * reaches
    are_few = usual >= (1 - _MOST_SPIKES) * ranks.total(weights.sum())
    is_spiked = ranks.of_first((are_few & (deviations > 0) & (scales[columns] > _SPIKED_SCALE * deviations)).byte()) > 0
    if not is_spiked.any():
        return scaling, None
    columns, middles, reaches, means, deviations = (
        each[is_spiked] for each in (columns, middles, reaches, means, deviations)
    )
    has_spike, (farthest, farthest_rows) = (
        torch.zeros(len(x), dtype=torch.bool, device="cpu"),
        (0 * middles, 0 * columns),
    )
    for rows, block in distances():
        has_spike[rows] = (block.abs() > _SPIKE).any(1).cpu()
        sizes, places = block.abs().max(0)
        farthest_rows, farthest = (places + rows.start).where(sizes > farthest, farthest_rows), sizes.maximum(farthest)
    centres, scales = centres.index_put((columns,), middles + means * reaches), scales.index_put((columns,), deviations)
    spikes = Spikes(has_spike, columns, farthest_rows, farthest * reaches / deviations * (farthest > _SPIKE))
    return Scaling(centres, scales, varies), spikes


def _usual_range(x: Tensor, weights: Tensor, like: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """From a sample: each column's median, and how far most other values lie from it. NaN if there are few."""
    size = min(max(_SAMPLE_VALUES // x.shape[1], _FEWEST_SAMPLED), _MOST_SAMPLED)
    rows = torch.arange(min(size, len(x)), device="cpu")
    rows = rows if len(x) <= size else below(draw(0, rows), len(x))
    has_no_weight, own = weights[rows.to(weights.device), None] == 0, like.new_zeros(3, len(like))
    for columns in row_blocks(x.shape[1], _WIDENING * len(rows)) if len(rows) else ():
        sample = x[rows.to(x.device), columns].to(like).masked_fill(has_no_weight, torch.nan).T
        middles = _quantiles(sample, 0.5)[0]
        distances = (sample - middles[:, None]).abs()
        reaches, counts = _quantiles(distances.masked_fill(distances == 0, torch.nan), _USUAL_SHARE)
        own[:, columns] = torch.stack([counts, middles * counts, reaches * counts]).nan_to_num(0)
    counts, middles, reaches = ranks.total(own)
    return middles / counts, (reaches / counts).where(counts >= _FEWEST_USUAL, torch.nan)


def _quantiles(values: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """Of each row without its NaNs, and their count."""
    counts = (~values.isnan()).sum(1, keepdim=True)
    ordered = values.contiguous().nan_to_num(torch.inf, torch.inf, -torch.inf).sort(1).values
    return ordered.gather(1, (share * (counts - 1).clamp(min=0)).long())[:, 0], counts[:, 0].to(values)
