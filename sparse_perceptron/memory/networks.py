"""The usual questions about a network: what it recalls, and how it is connected."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ..common.checks import check_int
from ..constraints import Allowed, Constraints
from ..data.arrays import Inputs, as_tensor
from ..model import SparsePerceptron
from ..theory import Population
from ..wiring import Wiring


def recall(model: SparsePerceptron, cues: Inputs, steps: int = 20) -> Tensor:
    """The states after so many steps, in each of which all neurons answer the last state at once.

    `cues` is [cues, neurons] or a single state. The states have its shape, type and device. A silent neuron is -1 if
    any cue has a negative value, and else 0.

    >>> swap = SparsePerceptron(2, 2)
    >>> swap.weight[0, 1] = swap.weight[1, 0] = 2
    >>> recall(swap, [[1, 0]], steps=3).tolist()
    [[0, 1]]
    """
    if _checked(model).n_inputs != model.n_outputs:
        raise ValueError(
            f"recall needs a recurrent network, but this has {model.n_inputs} inputs and {model.n_outputs} outputs"
        )
    given = as_tensor("cues", cues.toarray() if hasattr(cues, "toarray") else cues).to_dense()
    states = given[None] if given.ndim == 1 else given
    has_signs = given.is_signed() and bool((given < 0).any())
    for _ in range(check_int("steps", steps, 0)):
        states = model._answers(states, lambda scores: scores > 0).to(given.device, given.dtype)
        states = 2 * states - 1 if has_signs else states
    return states.reshape(given.shape).clone()


@dataclass(frozen=True)
class Connectivity:
    """The outcome of `connectivity`. A figure is NaN where there is nothing to count.

    Attributes:
        connected: the share of the weights within the mask that are not 0.
        excitatory, inhibitory: the positive weights of the inputs that may have them, and the negative ones.
        reciprocal: the pairs of neurons that are connected both ways, over the number that chance would give.
        reciprocal_excitatory, reciprocal_inhibitory, reciprocal_mixed: the same by the signs of the two.

    >>> math.isnan(connectivity(SparsePerceptron(3, 2)).reciprocal)
    True
    """

    connected: float
    excitatory: Population
    inhibitory: Population
    reciprocal: float
    reciprocal_excitatory: float
    reciprocal_inhibitory: float
    reciprocal_mixed: float


def connectivity(
    model: SparsePerceptron, signs: ArrayLike | None = None, mask: ArrayLike | None = None
) -> Connectivity:
    """Chance means that each connection within the mask is drawn by itself, at the rate of its two populations.

    Args:
        signs: for each input, as in `Constraints`. By default they are read from the weights, if those keep Dale's law.
        mask: booleans [outputs, inputs], False where there could be no connection.

    >>> import torch
    >>> pair = SparsePerceptron(4, 4)
    >>> pair.weight[0, 1] = pair.weight[1, 0] = 8
    >>> found = connectivity(pair, signs=[1, 1, 1, 1], mask=~torch.eye(4, dtype=torch.bool))
    >>> round(found.connected, 3), found.excitatory.mean, round(found.reciprocal, 1)
    (0.167, 8.0, 6.0)
    """
    weight = _checked(model).weight.detach().cpu().double().numpy()
    shape = model.n_outputs, model.n_inputs
    constraints = Constraints(signs=_signs_of(weight) if signs is None else signs)
    allowed = Allowed.of(constraints, model.n_inputs, 0, Wiring.of(shape, mask).mask)
    is_open = np.broadcast_to(allowed.connected, shape)
    found, expected = _reciprocal_pairs(weight != 0, is_open, allowed.signs[0])

    def over_chance(*kinds: tuple[int, ...]) -> float:
        by_chance = sum(expected.get(kind, 0) for kind in kinds)
        return sum(found[kind] for kind in kinds) / by_chance if by_chance else math.nan

    return Connectivity(
        connected=float((weight[is_open] != 0).mean()),
        excitatory=_population(weight[is_open & allowed.positive], 1),
        inhibitory=_population(weight[is_open & allowed.negative], -1),
        reciprocal=over_chance(*expected),
        reciprocal_excitatory=over_chance((1, 1)),
        reciprocal_inhibitory=over_chance((-1, -1)),
        reciprocal_mixed=over_chance((1, -1)),
    )


def _checked(model: SparsePerceptron) -> SparsePerceptron:
    if not isinstance(model, SparsePerceptron):
        raise TypeError(
            f"model must be a SparsePerceptron, such as the `model` of a memory, not {type(model).__name__}"
        )
    return model


def _signs_of(weight: np.ndarray) -> np.ndarray:
    excites, inhibits = (weight > 0).any(0), (weight < 0).any(0)
    return (excites.astype(int) - inhibits) * (not (excites & inhibits).any())


def _population(weights: np.ndarray, sign: int) -> Population:
    live = weights[weights * sign > 0]
    if not len(live):
        return Population(0.0 if len(weights) else math.nan, math.nan, math.nan)
    return Population(len(live) / len(weights), float(live.mean()), float(live.std()))


def _reciprocal_pairs(
    is_live: np.ndarray, is_open: np.ndarray, signs: np.ndarray
) -> tuple[dict[tuple[int, ...], float], ...]:
    """Those found and those expected, by the signs of the two neurons. Each pair counts in both orders."""
    if is_live.shape[0] != is_live.shape[1]:
        return {}, {}
    is_open = is_open & ~np.eye(len(signs), dtype=bool)
    is_live = is_live & is_open
    blocks = {kind: np.ix_(signs == kind[0], signs == kind[1]) for kind in product((1, -1, 0), repeat=2)}
    rates = {kind: is_live[block].sum() / max(1, is_open[block].sum()) for kind, block in blocks.items()}
    is_mutual, may_be_mutual = is_live & is_live.T, is_open & is_open.T
    found = {kind: float(is_mutual[block].sum()) for kind, block in blocks.items()}
    expected = {
        kind: float(may_be_mutual[block].sum() * rates[kind] * rates[kind[::-1]]) for kind, block in blocks.items()
    }
    return found, expected
