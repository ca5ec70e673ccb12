"""Where each output finds its positive and its negative rows."""

import torch
from torch import Tensor

from ...data.arrays import targets
from .contract import Pools


def pools_of(labels: Tensor, n_outputs: int, *, listed: bool) -> Pools:
    """Unless the rows must be `listed`, `order` is only a placeholder of the right type."""
    if labels.shape[1] == n_outputs:
        sort_keys = (~targets(labels, n_outputs)).T
        positives = len(labels) - sort_keys.sum(1)
        first = torch.zeros_like(positives)
    else:
        sort_keys, positives = labels.T, labels[:, 0].bincount(minlength=n_outputs)
        first = positives.cumsum(0) - positives
    if not listed:
        return Pools(labels[:1].int().contiguous(), first, positives)
    order = sort_keys.int().squeeze(0).argsort(stable=True)  # torch sorts a flat list seven times faster
    return Pools(torch.atleast_2d(order).int().contiguous(), first, positives)
