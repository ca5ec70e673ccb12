"""The best few weights of many small quadratic problems at once, by forward selection."""

import torch
from torch import Tensor

LEAST_NOVELTY = 1e-5  # of an input's curvature; with less, it is a copy of those already taken
SIGN_ROUNDS = 3
_RIDGE = 1e-6  # makes up for rounding in the Hessian


def best_subset(
    hessian: Tensor, pull: Tensor, budget: int, favour: Tensor, signs: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Lowers w'Hw/2 - pull'w, for a `hessian` [outputs, pool, pool] whose diagonal is taken to be 1.

    It gives `budget` places in the pool, and their weights.
    Each input's gain counts times its `favour`, of which 0 bars it.
    """
    if budget >= pull.shape[1]:
        return torch.arange(pull.shape[1], device=pull.device).expand_as(pull), _refitted(
            hessian, pull, favour > 0, signs
        )
    chosen, is_taken = _forward_selection(hessian, pull, budget, favour, signs)
    own = hessian.take_along_dim(chosen[:, :, None], 1).take_along_dim(chosen[:, None, :], 2)
    weights = _refitted(own, pull.gather(1, chosen), is_taken, None if signs is None else signs.gather(1, chosen))
    return chosen, weights


def _forward_selection(
    hessian: Tensor, pull: Tensor, budget: int, favour: Tensor, signs: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`budget` different inputs of each output, and whether they gain anything. It builds a Cholesky factor."""
    novelty, factor = torch.ones_like(pull), pull.new_zeros(len(pull), 0, pull.shape[1])
    chosen, gains = pull.new_zeros(len(pull), 0, dtype=torch.int64), []
    for _ in range(budget):
        gain = torch.where(novelty > LEAST_NOVELTY, favour * pull.square() / novelty, 0)
        if signs is not None:
            gain = gain * (pull * signs >= 0)
        gain, best = gain.scatter_(1, chosen, -1).max(1, keepdim=True)
        inverse_root = novelty.gather(1, best).clamp(min=LEAST_NOVELTY).rsqrt() * (gain > 0)
        explained = (factor.take_along_dim(best[:, None], 2) * factor).sum(1)
        column = (hessian.take_along_dim(best[:, :, None], 1)[:, 0] - explained) * inverse_root
        pull, novelty = pull - column * (pull.gather(1, best) * inverse_root), novelty - column.square()
        factor, chosen = torch.cat([factor, column[:, None]], 1), torch.cat([chosen, best], 1)
        gains.append(gain)
    return chosen, torch.cat(gains, 1) > 0


def _refitted(hessian: Tensor, pull: Tensor, is_free: Tensor, signs: Tensor | None) -> Tensor:
    """A weight that takes the wrong sign is left out, and the others make up for it."""
    is_diagonal = torch.eye(pull.shape[1], dtype=torch.bool, device=pull.device)
    for _ in range(1 if signs is None else SIGN_ROUNDS):
        matrix = torch.where(is_diagonal, 1 + _RIDGE, hessian * (is_free[:, :, None] & is_free[:, None, :]))
        factor, failure = torch.linalg.cholesky_ex(matrix)
        half = torch.linalg.solve_triangular(factor, (pull * is_free)[:, :, None], upper=False)
        weights = torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, :, 0]
        weights = torch.where(failure[:, None] == 0, weights, pull / pull.shape[1])  # which surely leads down
        if signs is not None:
            is_free = is_free & (weights * signs >= 0)
    return torch.where(is_free, weights, 0)
