"""Where each matrix's zeros end. Ranks exchange only counts, and so find the cuts that one process would."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints import live_quota
from .shards import Shard

# Steeper would bring back the jump, and flatter shrinks the weights so that low learning rates fall behind.
_SMOOTH_SLOPE = 8
FLOOR = 0.25  # a matrix keeps at least this part of the share of weights that the network keeps
_BISECTIONS = 24
_DIGIT_BITS = 11
_GOLDEN_WORD = 0x9E3779B9


def gapped_size(size: Tensor, gap: Tensor) -> Tensor:
    """The nearest size outside the gap."""
    lifted = torch.maximum(size, gap)
    return lifted.mul_(size.gt_(gap / 2))  # a mask of floats is much faster on a CPU than one of booleans


def smooth_size(size: Tensor, gap: Tensor) -> Tensor:
    """Rises from 0 without a jump, until it meets the hidden weight."""
    rising = (size - gap / 2).clamp_min_(0).mul_(_SMOOTH_SLOPE)
    return torch.minimum(rising, size, out=rising)


# They may overwrite the old sizes, since every pass over the weights shows in the time of a step.
SHAPES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {"gap": gapped_size, "smooth": smooth_size}


def project(hidden: Tensor, shape: str, gap: Tensor, mask: Tensor | None, out: Tensor) -> Tensor:
    size = SHAPES[shape](torch.abs(hidden, out=out), gap)
    return torch.copysign(size if mask is None else size.mul_(mask), hidden, out=out)


class Sizes(NamedTuple):
    """The magnitudes of a matrix's hidden weights on this rank."""

    values: Tensor
    shard: Shard

    def count_above(self, cut: float) -> int:
        return self.shard.count(self.values > cut)


class Pattern(NamedTuple):
    live: int
    group: int

    @classmethod
    def parse(cls, text: object) -> "Pattern":
        live, _, group = text.partition(":") if isinstance(text, str) else ("", "", "")
        if not (live.isdecimal() and group.isdecimal() and 0 < int(live) < int(group)):
            raise ValueError(f'pattern must be "N:M" with 0 < N < M, such as "2:4", not {text!r}')
        return cls(int(live), int(group))

    def mask(self, sizes: Sizes, axis: int, strength: float) -> Tensor:
        """False for those that lose in their group of inputs; below full strength, only for the weaker of them."""
        n_groups = sizes.values.shape[axis] // self.group
        members = sizes.values.unflatten(axis, (n_groups, self.group)).movedim(axis + 1, 0).contiguous()
        places = torch.zeros_like(members)
        for member, size in enumerate(members):  # among equals, the first wins
            places[:member] += members[:member].clone().lt_(size)
            places[member + 1 :] += members[member + 1 :].clone().le_(size)
        is_kept = (places < self.live).movedim(0, axis + 1).flatten(axis, axis + 1)
        if strength >= 1:
            return is_kept
        n_winners = sizes.shard.size // self.group * self.live
        n_silent = math.floor(strength * (sizes.shard.size - n_winners))
        losers = sizes._replace(values=sizes.values * ~is_kept)
        return is_kept | (sizes.values > kth_smallest([losers], n_winners + n_silent))


def kth_smallest(matrices: list[Sizes], count: int, most_each: list[int] | None = None) -> float:
    """The largest of the `count` smallest sizes, of which a matrix may give only so many.

    Sizes order like their bits, so histograms find them a digit at a time, and nothing is sorted or joined.
    """
    if not count:
        return 0.0
    is_double = any(each.values.dtype == torch.float64 for each in matrices)
    floats, integers = (torch.float64, torch.int64) if is_double else (torch.float32, torch.int32)
    keys = [each.values.flatten().to(floats).view(integers) for each in matrices]
    limits = torch.tensor(most_each or [count] * len(keys), device="cpu")[:, None]
    below, found = torch.zeros_like(limits), 0
    for shift in [*range(torch.finfo(floats).bits - 1 - _DIGIT_BITS, 0, -_DIGIT_BITS), 0]:
        histograms = [
            each.shard.summed((own >> shift).bincount(minlength=2**_DIGIT_BITS)).cpu()
            for each, own in zip(matrices, keys, strict=True)
        ]
        counts = torch.cat([below, torch.stack(histograms)], 1).cumsum(1)
        digit = int((counts[:, 1:].minimum(limits).sum(0) < count).sum())
        below, found = counts[:, digit, None], found + (digit << shift)
        keys = [own[own >> shift == digit] - (digit << shift) for own in keys] if shift else []
    return torch.tensor(found, dtype=integers, device="cpu").view(floats).item()


def common_cuts(matrices: list[Sizes], sparsity: float, floor: float) -> list[float]:
    """The largest silent size of each. It is the same for all but those that are down to their floor."""
    lengths = [each.shard.size for each in matrices]
    total = sum(lengths)
    live = live_quota(sparsity, total)
    floors = [math.ceil(floor * live / total * length) for length in lengths]
    if sum(floors) > live:
        floors = [0] * len(matrices)
    most_silent = [length - least for length, least in zip(lengths, floors, strict=True)]
    cut = kth_smallest(matrices, total - live, most_silent)
    return [
        cut if each.count_above(cut) >= least else kth_smallest([each], most)
        for each, least, most in zip(matrices, floors, most_silent, strict=True)
    ]


def spare_ties(matrices: list[Sizes], cuts: list[float], sparsity: float) -> list[int]:
    """How many of each matrix's weights on its cut may live."""
    pairs = list(zip(matrices, cuts, strict=True))
    room = live_quota(sparsity, sum(each.shard.size for each in matrices))
    room -= sum(each.count_above(cut) for each, cut in pairs)
    if room <= 0:
        return [0] * len(matrices)
    tied = [each.shard.count(each.values == cut) if cut > 0 else 0 for each, cut in pairs]
    return [min(count, room * count // (sum(tied) or 1)) for count in tied]


def break_ties(sizes: Sizes, cut: float, spare: int) -> tuple[Tensor, float]:
    """Of the weights that lie exactly on the cut, lets `spare` live. Returns which others there are, and the new cut.

    They are to sink to that, the next smaller size. They are spread evenly, so that no row is emptied.
    """
    is_tied = sizes.values == cut
    order = (sizes.shard.flat_indices(is_tied) * _GOLDEN_WORD % 2**32).double()
    is_sinking = order > kth_smallest([sizes._replace(values=order)], spare)
    lower = sizes.shard.largest(sizes.values * (sizes.values < cut))
    return is_tied.masked_scatter(is_tied, is_sinking.to(is_tied.device)), lower.item()


def own_gap(sizes: Sizes, relative: float) -> Tensor:
    """The smallest gap that is at least `relative` times the mean magnitude that it leaves."""
    values, shard = sizes
    low = values.new_zeros(())
    if not relative:
        return low
    high, wide_type = 2 * shard.largest(values), torch.promote_types(values.dtype, torch.float32)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        mean = shard.summed(gapped_size(values.clone(), middle).sum(dtype=wide_type)) / shard.size
        wide_enough = middle >= relative * (1 + 1e-5) * mean  # the slack covers any order of summation
        low, high = torch.where(wide_enough, low, middle), torch.where(wide_enough, middle, high)
    return high
