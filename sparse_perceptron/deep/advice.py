"""What to tell the user before a Sparsifier changes the network, at its start or at its end."""

import math
from itertools import product

import torch
from torch import Tensor

from ..constraints import Constraints
from . import attachment, cuts
from .attachment import Attachment
from .matrix import Matrix, edited
from .recipe import Recipe
from .survey import Weight

_LOW_SPARSITY = 0.2
_FEWEST_JUDGED = 32  # weights; the share of fewer is mostly chance
_FACTOR, _EXCESS = 3, 0.15  # of a matrix's zeros over the sparsity; less than that, even untrained layers differ by
_WIPED_SHARE = 0.25  # of a matrix's squared weights
_POWER_STEPS = 10
_LATE_SHARE = 0.05


def concerns(attachment: Attachment, constraints: Constraints) -> list[str]:
    matrices, recipe = list(attachment.matrices.values()), attachment.recipe
    found = [_unfit(attachment, constraints), _uneven_cut(matrices, recipe), _wiped_by_signs(attachment)]
    if recipe.is_fixed:
        found.append(_held_wholly_or_not_at_all(matrices))
    return [message for message in found if message]


def late_change(attachment: Attachment) -> str | None:
    """Dense weights that came too late to be trained under the constraints."""
    attachment.conceal()
    attachment.follow_network()
    matrices, recipe = list(attachment.matrices.values()), attachment.recipe
    for matrix in edited([each for each in matrices if not each.weight.parameter.requires_grad]):
        if matrix.count_revived() > _LATE_SHARE * matrix.shard.size:
            return (
                f"{matrix.weight.name} is frozen but has lost its zeros, as after merging an adapter; finish() cuts it "
                "again, and with it a part of that change. Unfreeze it and train on first"
            )
    late = [matrix for matrix in matrices if matrix.needs_cut]
    wanted = max(recipe.sparsity, 1 - recipe.pattern.live / recipe.pattern.group if recipe.pattern else 0)
    zeros = sum(matrix.shard.count(matrix.values == 0) for matrix in late)
    if zeros < (wanted - _LATE_SHARE) * sum(matrix.shard.size for matrix in late):
        return (
            f"{late[0].weight.name} was loaded or replaced after the last step, and lacks its zeros; finish() cuts it "
            "at once, which can ruin the network. Train on first, or load a checkpoint from after the ramp"
        )
    return None


def what_does_not_fit(weight: Weight, signs: Tensor | None, constraints: Constraints, recipe: Recipe) -> str:
    lacks = []
    has_signs = constraints.signs is not None or constraints.inhibitory is not None
    if has_signs and signs is None:
        lacks.append("no signs fit its inputs")
    if recipe.pattern is not None and recipe.pattern_axis(weight) is None:
        lacks.append("the pattern does not fit its inputs")
    elif recipe.pattern is not None and weight.input_axis is None:
        lacks.append("the pattern runs along its last axis")
    if lacks and weight.input_axis is None:
        lacks.append("the axis of its inputs is unknown, so name it in input_axes=")
    return ", and ".join(lacks)


def _unfit(attachment: Attachment, constraints: Constraints) -> str | None:
    lacks = {
        matrix.weight.name: lack
        for place, matrix in attachment.matrices.items()
        if (lack := what_does_not_fit(matrix.weight, attachment.signs[place], constraints, attachment.recipe))
    }
    if not lacks:
        return None
    name, lack = next(iter(lacks.items()))
    more = f" (and {len(lacks) - 1} more)" if len(lacks) > 1 else ""
    return f"{name}{more}: {lack}; see report(), and exclude= if that is meant"


def _uneven_cut(matrices: list[Matrix], recipe: Recipe) -> str | None:
    """Also at a low sparsity, since at a high one the floor hides it."""
    if not recipe.sparsity or recipe.scope != "global":
        return None
    low = min(recipe.sparsity, _LOW_SPARSITY)
    most_by_sparsity = {recipe.sparsity: recipe.sparsity + 2 * _EXCESS, low: max(_FACTOR * low, low + _EXCESS)}
    for pool, (sparsity, most) in product(attachment.pools(matrices, recipe), most_by_sparsity.items()):
        all_sizes = [matrix.sizes() for matrix in pool]
        pairs = zip(all_sizes, cuts.common_cuts(all_sizes, sparsity, cuts.FLOOR), strict=True)
        shares = [
            shard.count((values > 0) & (values < cut)) / shard.size if shard.size >= _FEWEST_JUDGED else 0
            for (values, shard), cut in pairs
        ]
        if (worst := max(shares)) > most:
            return (
                f"the matrices differ so much in scale that one common cut takes {worst:.0%} of "
                f'{pool[shares.index(worst)].weight.name} at a sparsity of {sparsity:.0%}; scope="layer" gives each '
                "its own cut"
            )
    return None


def _wiped_by_signs(attachment: Attachment) -> str | None:
    for place, matrix in attachment.matrices.items():
        if (signs := attachment.signs[place]) is None or not matrix.hidden.numel():
            continue
        values = matrix.hidden.float()
        share = float((values * matrix.shard.part_of(signs)).clamp(max=0).square().sum() / values.square().sum())
        if share > _WIPED_SHARE and (matrix.weight.parameter.grad is not None or _has_structure(values.flatten(1))):
            return (
                f"the network looks trained, and Dale's law sets its weights of the wrong sign to 0 at once: "
                f"{share:.0%} of {matrix.weight.name}. It will have to learn anew, unless exclude= spares such layers"
            )
    return None


def _has_structure(values: Tensor) -> bool:
    """Whether its largest singular value is beyond what independent random entries would give."""
    vector = values[values.square().sum(1).argmax()]
    for _ in range(_POWER_STEPS):
        vector = torch.nn.functional.normalize((values @ vector) @ values, dim=0, eps=1e-30)
    edge = values.square().mean().sqrt() * (math.sqrt(values.shape[0]) + math.sqrt(values.shape[1]) + 1)
    return bool((values @ vector).norm() > 1.1 * edge)


def _held_wholly_or_not_at_all(matrices: list[Matrix]) -> str | None:
    live = {matrix: matrix.shard.count(matrix.hidden != 0) for matrix in matrices}
    if empty := [matrix.weight.name for matrix, count in live.items() if not count]:
        return f"{', '.join(empty[:5])} is all zeros, and fixed=True keeps it so; use exclude= if it is to learn"
    if all(count == matrix.shard.size for matrix, count in live.items()):
        return "fixed=True holds the present zeros, but the network has none; load its sparse weights first"
    return None
