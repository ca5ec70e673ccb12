"""How a hidden weight becomes the weight that the network uses. Up to half the gap, both shapes give 0."""

from collections.abc import Callable

import torch
from torch import Tensor

# Steeper would bring back the jump, and flatter shrinks the weights so that low learning rates fall behind.
_SMOOTH_SLOPE = 8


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
