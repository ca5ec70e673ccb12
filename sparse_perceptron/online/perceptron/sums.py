"""Sums over the inputs whose bits do not depend on the number of threads."""

from torch import Tensor, nn

_LONGEST_SUM = 2**14


def input_sum(values: Tensor) -> Tensor:
    """Over the last axis. Torch would split one long sum among its threads, so it is given short ones."""
    if values.shape[-1] > _LONGEST_SUM:
        padded = nn.functional.pad(values, (0, -values.shape[-1] % _LONGEST_SUM))
        values = padded.unflatten(-1, (-1, _LONGEST_SUM)).sum(-1)
    return values.sum(-1)


def mean_size(weight: Tensor) -> Tensor:
    return input_sum(weight.abs()) / weight.shape[-1]
