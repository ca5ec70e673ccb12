"""What the weights may be. One description serves the online rules, the theory and the exact solvers."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .common.checks import FLOAT32_MAX, check_bool, check_float, check_int
from .common.sampling import Purpose, choose_inputs

_INTERVALS = {
    "threshold": "(-inf, inf)",
    "margin": "[0, inf)",
    "gap": "[0, inf)",
    "inhibitory": "[0, 1]",
    "keep": "(0, 1]",
    "sparsity": "[0, 1)",
}
_REFUSALS = {
    ("gap", "threshold", "margin"): "{solver} takes no {any}; for that, use the latent rule",
    ("sparsity", "nonzeros"): (
        "{solver} cannot learn a given sparsity or nonzeros; use rule='latent' or rule='logistic', or a gap"
    ),
    ("shared_support",): "{solver} trains each output alone; shared_support needs rule='logistic'",
    ("sample_weight",): "{solver} takes no sample_weight; the logistic rule does",
    ("balance",): "{solver} takes no balance; give the rarer classes a larger sample_weight",
    ("group",): "{solver} learns in one process; group needs rule='newton'",
    ("start", "frozen"): "{solver} takes no {any}; the paper and the latent rule do",
    ("mask",): "{solver} takes no mask, only keep; the newton, the paper and the latent rule do",
    ("pocket",): "only the paper rule keeps a pocket; {solver} settles without one",
    ("count", "batch_size"): "{solver} learns single examples, and counts them; leave out count and batch_size",
}


@dataclass(frozen=True, kw_only=True, init=False, repr=False)
class Constraints:
    """Constraints on the weights J of a perceptron with N inputs, in units of the mean weight magnitude w.

    A field left at None is off. Values given per input may be lists, arrays or tensors; they are kept as tuples.

    Attributes:
        threshold: the perceptron fires when J.x > threshold * N.
        margin: an example counts as learned when it clears the threshold by margin * sqrt(N).
        gap: a weight is 0 or at least this large. One number, or one per input.
        signs: per input, +1 (never negative), -1 (never positive) or 0 (free).
        inhibitory: draws `signs` from the seed, this fraction -1 and the rest +1.
        keep: the inputs that may be connected: a fraction drawn from the seed, or a boolean mask.
        sparsity: at least this fraction of the weights is 0, and the learner picks which.
        nonzeros: each output has at most this many weights that are not 0, and the learner picks which.
        shared_support: `nonzeros` and `sparsity` count the inputs in use over all outputs, which selects features.

    >>> Constraints(gap=2.5, inhibitory=0.2)
    Constraints(gap=2.5, inhibitory=0.2)
    """

    threshold: float | None = None
    margin: float | None = None
    gap: float | tuple[float, ...] | None = None
    signs: tuple[int, ...] | None = None
    inhibitory: float | None = None
    keep: float | tuple[bool, ...] | None = None
    sparsity: float | None = None
    nonzeros: int | None = None
    shared_support: bool = False

    def __init__(
        self,
        *,
        threshold: float | None = None,
        margin: float | None = None,
        gap: float | ArrayLike | None = None,
        signs: ArrayLike | None = None,
        inhibitory: float | None = None,
        keep: float | ArrayLike | None = None,
        sparsity: float | None = None,
        nonzeros: int | None = None,
        shared_support: bool = False,
    ) -> None:
        vars(self).update(
            threshold=threshold,
            margin=margin,
            gap=gap,
            signs=signs,
            inhibitory=inhibitory,
            keep=keep,
            sparsity=sparsity,
            nonzeros=None if nonzeros is None else check_int("nonzeros", nonzeros),
            shared_support=check_bool("shared_support", shared_support),
        )
        for name, value in given(self).items():
            single = not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0
            if name == "signs" or (name in _PER_INPUT and not single):
                object.__setattr__(self, name, _PER_INPUT[name](_vector(name, value)))
            elif name in _INTERVALS:
                object.__setattr__(self, name, check_float(name, value, _INTERVALS[name]))
        if self.signs is not None and self.inhibitory is not None:
            raise ValueError("signs and inhibitory contradict each other: inhibitory draws the signs, so give one")
        lengths = per_input_lengths(self)
        if len(set(lengths.values())) > 1:
            raise ValueError(f"constraints given per input must have one length, not {lengths}")

    def __repr__(self) -> str:
        shown = {
            name: f"<{len(value)} values>" if isinstance(value, tuple) and len(value) > 8 else repr(value)
            for name, value in given(self).items()
        }
        return f"Constraints({', '.join(f'{name}={text}' for name, text in shown.items())})"


def given(constraints: Constraints) -> dict[str, Any]:
    """The fields that are set, by name."""
    values = {field.name: getattr(constraints, field.name) for field in fields(constraints)}
    values["shared_support"] = constraints.shared_support or None
    return {name: value for name, value in values.items() if value is not None}


def per_input_lengths(constraints: Constraints) -> dict[str, int]:
    return {name: len(value) for name, value in given(constraints).items() if isinstance(value, tuple)}


def as_constraints(constraints: Constraints | None) -> Constraints:
    if constraints is not None and not isinstance(constraints, Constraints):
        raise TypeError(f"constraints must be a Constraints object such as Constraints(gap=2.5), not {constraints!r}")
    return constraints or Constraints()


def refuse_others(solver: str, takes: Collection[str], asked: Iterable[str], wording: str | None = None) -> None:
    """`asked` names constraints and options. A `wording` replaces that of the table, and has the same blanks."""
    refused = [name for name in asked if name not in takes]
    for kind, usual in _REFUSALS.items():
        if names := [name for name in refused if name in kind or wording]:
            raise ValueError((wording or usual).format(solver=solver, any=" or ".join(names), all=", ".join(names)))
    if refused:
        raise ValueError(f"{solver} takes no {' or '.join(refused)}; use a rule that does, such as the logistic rule")


class Allowed(NamedTuple):
    """Constraints spelled out for each weight. The arrays, or a solver's tensors, are [1 or outputs, inputs]."""

    connected: Any
    signs: Any  # +1, -1, or 0 for free
    gap: Any
    budget: int  # the most weights of an output that may be non-zero
    is_shared: bool  # whether that counts the inputs in use over all outputs
    has_signs: bool
    has_mask: bool

    @classmethod
    def of(cls, constraints: Constraints, n_inputs: int, seed: int, mask: np.ndarray | None = None) -> "Allowed":
        """What is the same for all inputs takes no memory."""
        for name, length in per_input_lengths(constraints).items():
            if length != n_inputs:
                raise ValueError(f"{name} has {length} entries, but there are {n_inputs} inputs")
        connected, signs = _kept_inputs(constraints, n_inputs, seed), input_signs(constraints, n_inputs, seed)
        has_signs = bool(given(constraints).keys() & {"signs", "inhibitory"}) and bool(signs[connected].any())
        gap = np.broadcast_to(np.asarray(constraints.gap or 0.0), (1, n_inputs))
        size, has_mask = budget(constraints, n_inputs), constraints.keep is not None or mask is not None
        if mask is not None and constraints.shared_support:
            raise ValueError("shared_support gives all outputs the same inputs, so it takes keep, and no mask")
        connected = connected[None] if mask is None else connected & mask
        if not connected.any():
            raise ValueError("the mask and keep have no connection in common, which leaves no weight to learn")
        return cls(connected, signs[None], gap, size, constraints.shared_support, has_signs, has_mask)

    @property
    def positive(self) -> Any:
        """Whether each weight may be above zero."""
        return self.connected & (self.signs >= 0)

    @property
    def negative(self) -> Any:
        return self.connected & (self.signs <= 0)


def input_signs(constraints: Constraints, n_inputs: int, seed: int) -> np.ndarray:
    if constraints.inhibitory is not None:
        count = round(constraints.inhibitory * n_inputs)
        return np.where(choose_inputs(seed, Purpose.SIGNS, n_inputs, count), np.int8(-1), np.int8(1))
    return np.broadcast_to(np.asarray(constraints.signs or 0), n_inputs)


def doubtful_signs(constraints: Constraints, n_inputs: int) -> str | None:
    """What can hardly be meant, for a perceptron whose mean weight is held at 1."""
    if not given(constraints).keys() & {"signs", "inhibitory"}:
        return None
    signs, threshold = input_signs(constraints, n_inputs, seed=0), constraints.threshold
    sign = int(signs.max()) if signs.min() == signs.max() else 0
    if sign and 0 < (constraints.inhibitory or 0) < 1:
        return f"inhibitory={constraints.inhibitory:g} of {n_inputs:,} inputs rounds to {'none' if sign > 0 else 'all'}"
    if sign and sign * (threshold or 0) <= 0:
        kind, side = ("excitatory", "positive") if sign > 0 else ("inhibitory", "negative")
        return f"all inputs are {kind}, so unless x has both signs, only a {side} threshold can balance them; give one"
    return None


def budget(constraints: Constraints, n_inputs: int) -> int:
    """The most weights of an output that may be non-zero."""
    return min(live_quota(constraints.sparsity, n_inputs), constraints.nonzeros or n_inputs)


def require_a_weight(constraints: Constraints, n_inputs: int) -> None:
    """For the online rules, which take their budget from the constraints."""
    if constraints.shared_support and constraints.sparsity is None and constraints.nonzeros is None:
        raise ValueError("shared_support needs a budget to share; give nonzeros or sparsity too")
    if not budget(constraints, n_inputs):
        raise ValueError(
            f"sparsity {constraints.sparsity:g} leaves none of the weights of {n_inputs} feature(s); lower it"
        )


def live_quota(sparsity: float | None, n_weights: int) -> int:
    # The slack keeps a product such as 0.07 * 100 = 7.000000000000001 from costing a weight.
    return n_weights - math.ceil((sparsity or 0.0) * n_weights * (1 - 1e-14))


def _kept_inputs(constraints: Constraints, n_inputs: int, seed: int) -> np.ndarray:
    if isinstance(constraints.keep, float):
        return choose_inputs(seed, Purpose.MASK, n_inputs, max(1, round(constraints.keep * n_inputs)))
    return np.broadcast_to(np.asarray(constraints.keep or True), n_inputs)


def _vector(name: str, value: Any) -> np.ndarray:
    problem = partial(ValueError, f"{name} must be a flat, non-empty list of numbers, one per input")
    try:
        vector = np.asarray(value.tolist() if hasattr(value, "tolist") else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise problem() from None
    if vector.ndim != 1 or not vector.size:
        raise problem()
    return vector


def _gaps(vector: np.ndarray) -> tuple[float, ...]:
    if not ((vector >= 0) & (vector <= FLOAT32_MAX)).all():
        raise ValueError("every gap must be a finite number of at least 0")
    return tuple(vector.tolist())


def _signs(vector: np.ndarray) -> tuple[int, ...]:
    if not np.isin(vector, (-1, 0, 1)).all():
        raise ValueError("signs must hold only +1, -1 and 0 (free)")
    return tuple(vector.astype(int).tolist())


def _mask(vector: np.ndarray) -> tuple[bool, ...]:
    if not np.isin(vector, (0, 1)).all():
        raise ValueError("keep must be a fraction or a boolean mask with one entry per input")
    if not vector.any():
        raise ValueError("the keep mask is off everywhere, which leaves no weight to learn")
    return tuple(vector.astype(bool).tolist())


_PER_INPUT = {"gap": _gaps, "signs": _signs, "keep": _mask}
