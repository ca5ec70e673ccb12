"""Where each layer's zeros end. All functions take the sizes of hidden weights."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..constraints import live_quota
from .shapes import gapped_size

FLOOR = 0.25  # a layer keeps at least this part of the share of weights that the network keeps
_BISECTIONS = 24
_GOLDEN_RATIO = 0.6180339887498949


class Pattern(NamedTuple):
    live: int
    group: int

    @classmethod
    def parse(cls, text: object) -> "Pattern":
        live, _, group = text.partition(":") if isinstance(text, str) else ("", "", "")
        if not (live.isdecimal() and group.isdecimal() and 0 < int(live) < int(group)):
            raise ValueError(f'pattern must be "N:M" with 0 < N < M, such as "2:4", not {text!r}')
        return cls(int(live), int(group))

    def mask(self, size: Tensor, axis: int, strength: float) -> Tensor:
        """0 for those that lose in their group of inputs; below full strength, only for the weaker of them."""
        groups = size.movedim(axis, -1).unflatten(-1, (-1, self.group))
        places = groups.argsort(dim=-1, descending=True, stable=True)[..., self.live :]
        losers = groups.gather(-1, places)
        spared = losers > _kth(losers.flatten(), math.floor(strength * losers.numel()))
        return torch.ones_like(groups).scatter_(-1, places, spared.to(size.dtype)).flatten(-2).movedim(-1, axis)


def common_cuts(sizes: list[Tensor], sparsity: float, floor: float) -> list[Tensor]:
    """The largest silent size of each flat layer. It is the same for all but those that are down to their floor."""
    total = sum(map(len, sizes))
    live = live_quota(sparsity, total)
    cut = _kth(_joined(sizes), total - live)
    floors = [math.ceil(floor * live / total * len(size)) for size in sizes]
    if sum(floors) > live or all(int((size > cut.to(size)).sum()) >= n for size, n in zip(sizes, floors, strict=True)):
        return [cut.to(size) for size in sizes]
    rests = [
        size.topk(len(size) - n, largest=False, sorted=False).values for size, n in zip(sizes, floors, strict=True)
    ]
    cut = _kth(_joined(rests), total - live)
    return [torch.minimum(cut.to(rest), rest.max()) if len(rest) else rest.new_zeros(()) for rest in rests]


def break_ties(size: Tensor, cut: Tensor, spare: int) -> tuple[Tensor, Tensor]:
    """Of the weights that lie exactly on the cut, lets `spare` live. Returns the new sizes, and the new cut.

    The others sink to the next smaller size. They are spread evenly, so that no row is emptied.
    """
    tied = (size == cut).nonzero()[:, 0]
    lower = torch.where(size < cut, size, 0).max()
    order = (tied.cpu().double() * _GOLDEN_RATIO % 1).argsort().to(size.device)
    return size.index_fill(0, tied[order[spare:]], lower), lower


def spare_ties(sizes: list[Tensor], cuts: list[Tensor], sparsity: float) -> list[int]:
    """How many of each layer's weights on its cut may live."""
    alive = sum(int((size > cut).sum()) for size, cut in zip(sizes, cuts, strict=True))
    room = live_quota(sparsity, sum(map(len, sizes))) - alive
    if room <= 0:
        return [0] * len(sizes)
    tied = [int((size == cut).sum()) if cut > 0 else 0 for size, cut in zip(sizes, cuts, strict=True)]
    return [min(count, room * count // (sum(tied) or 1)) for count in tied]


def own_gap(size: Tensor, relative: float) -> Tensor:
    """The smallest gap that is at least `relative` times the mean magnitude that it leaves."""
    low = size.new_zeros(())
    if not relative:
        return low
    high = 2 * size.max()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        mean = gapped_size(size, middle).mean(dtype=torch.promote_types(size.dtype, torch.float32))
        wide_enough = middle >= relative * (1 + 1e-5) * mean  # the slack covers any order of summation
        low, high = torch.where(wide_enough, low, middle), torch.where(wide_enough, middle, high)
    return high


def _joined(sizes: list[Tensor]) -> Tensor:
    return torch.cat([size.to(sizes[0].device) for size in sizes])


def _kth(values: Tensor, count: int) -> Tensor:
    """The largest of the `count` smallest."""
    if not count:
        return values.new_zeros(())
    if values.is_cpu and values.dtype == torch.float32:  # several times faster
        return torch.tensor(np.partition(values.numpy(), count - 1)[count - 1])
    return values.kthvalue(count).values
