"""How a hidden weight becomes the weight that the network uses. Up to half the gap, both shapes give 0."""

from collections.abc import Callable

import torch
from torch import Tensor

# Steeper would bring back the jump, and flatter shrinks the weights so that low learning rates fall behind.
_SMOOTH_SLOPE = 8


def _gapped(size: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest size outside the gap."""
    lifted = torch.maximum(size, gap)
    is_live = size.gt_(gap / 2)
    return lifted.mul_(is_live), is_live


def _smooth(size: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
    """Rises from 0 without a jump, until it meets the hidden weight."""
    rising = (size - gap / 2).clamp_min_(0).mul_(_SMOOTH_SLOPE)
    return torch.minimum(rising, size), rising.sign_()


# Each gives the new sizes, and 1 where they live: a mask of floats is much faster on a CPU than one of booleans.
# They may overwrite the old sizes, since every pass over the weights shows in the time of a step.
SHAPES: dict[str, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]] = {"gap": _gapped, "smooth": _smooth}


def gapped_size(size: Tensor, gap: Tensor) -> Tensor:
    return _gapped(size.clone(), gap)[0]


def projected(hidden: Tensor, shape: str, gap: Tensor, mask: Tensor | None, silent_share: float = 1.0) -> Tensor:
    """The gradient passes straight through; behind a zero, only `silent_share` of it."""
    values = hidden.detach()
    size, is_live = SHAPES[shape](values.abs(), gap.to(values))
    if mask is not None:
        size, is_live = size * mask.to(values), is_live * mask.to(values)
    allowed = size.copysign(values)
    nothing = hidden - values  # carries the gradient, under any of torch's transforms
    if silent_share == 1:
        return allowed + nothing
    return torch.addcmul(allowed, nothing, is_live.clamp_min_(silent_share))
