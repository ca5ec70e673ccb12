"""How a hidden weight becomes the weight that the network uses. Up to half the gap, both shapes give 0."""

from collections.abc import Callable

import torch
from torch import Tensor

# Steeper would bring back the jump, and flatter shrinks the weights so that low learning rates fall behind.
_SMOOTH_SLOPE = 8


def gapped_size(size: Tensor, gap: Tensor) -> Tensor:
    """The nearest size outside the gap."""
    # A mask of floats is much faster on a CPU than one of booleans.
    return (size - gap / 2).sign_().clamp_min_(0) * torch.maximum(size, gap)


def smooth_size(size: Tensor, gap: Tensor) -> Tensor:
    """Rises from 0 without a jump, until it meets the hidden weight."""
    return torch.minimum((size - gap / 2).clamp_min_(0).mul_(_SMOOTH_SLOPE), size)


SHAPES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {"gap": gapped_size, "smooth": smooth_size}


def projected(hidden: Tensor, shape: str, gap: Tensor, mask: Tensor | None, silent_share: float = 1.0) -> Tensor:
    """The gradient passes straight through; behind a zero, only `silent_share` of it."""
    values = hidden.detach()
    size = SHAPES[shape](values.abs(), gap.to(values))
    if mask is not None:
        size = size * mask.to(values)
    nothing = hidden - values  # carries the gradient, under any of torch's transforms
    if silent_share == 1:
        return size.copysign(values) + nothing
    return torch.addcmul(size.copysign(values), nothing, size.sign().clamp_min_(silent_share))
