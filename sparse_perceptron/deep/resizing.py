"""Gives matrices the gaps and masks that a recipe asks for at some strength."""

import torch

from . import cuts
from .cuts import Sizes
from .matrix import Matrix
from .recipe import Recipe


def pools(matrices: list[Matrix], recipe: Recipe) -> list[list[Matrix]]:
    """Those that share a cut. Tables are ranked apart from the rest, since their weights are usually far larger."""
    if recipe.scope == "layer":
        return [[matrix] for matrix in matrices]
    both = ([each for each in matrices if each.weight.is_table == is_table] for is_table in (True, False))
    return [pool for pool in both if pool]


def resize(pool: list[Matrix], recipe: Recipe, strength: float, floor: float) -> None:
    all_sizes = [_sizes_in_pattern(matrix, recipe, strength) for matrix in pool]
    sparsity = strength * recipe.sparsity
    common, spares = [0.0] * len(pool), [0] * len(pool)
    if sparsity:
        common = cuts.common_cuts(all_sizes, sparsity, floor)
        spares = cuts.spare_ties(all_sizes, common, sparsity)
    for matrix, sizes, cut, spare in zip(pool, all_sizes, common, spares, strict=True):
        if spare:
            is_sinking, cut = cuts.break_ties(sizes, cut, spare)
            matrix.hidden.copy_(torch.where(is_sinking, cut * matrix.hidden.sign(), matrix.hidden))
            sizes.values.masked_fill_(is_sinking, cut)
        matrix.gap.copy_(cuts.own_gap(sizes, strength * recipe.relative_gap).clamp(min=2 * cut))
        matrix.needs_cut = False
        matrix.write()


def require_whole_groups(matrix: Matrix, recipe: Recipe) -> None:
    if recipe.pattern is None or matrix.axis is None:
        return
    span, group = matrix.shard.region[matrix.axis], recipe.pattern.group
    if matrix.shard.count(torch.tensor(span.start % group != 0)):
        raise ValueError(
            f"{matrix.weight.name} is sharded along its inputs, in parts that are no multiple of {group}; "
            "shard it along another axis, or use exclude="
        )


def _sizes_in_pattern(matrix: Matrix, recipe: Recipe, strength: float) -> Sizes:
    """0 where the pattern silences."""
    matrix.clip()
    sizes = matrix.sizes()
    if recipe.pattern is not None and matrix.mask is not None and matrix.axis is not None:
        matrix.mask.copy_(recipe.pattern.mask(sizes, matrix.axis, strength))
        sizes.values.mul_(matrix.mask)
    return sizes
