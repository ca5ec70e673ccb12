"""`store`: its arguments, their units, and the verdict on what was found."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..common.checks import check_choice, check_float, check_int
from ..common.devices import CPU, require_memory, resolve_device, widest_type
from ..common.modes import outside_compiler, plain_arithmetic
from ..common.progress import progress_bar
from ..common.sampling import MAX_SEED
from ..common.text import warn_the_caller
from ..common.threads import guard_forks
from ..constraints import Allowed, Constraints, as_constraints, doubtful_signs, given, refuse_others, require_a_weight
from ..data.arrays import (
    Inputs,
    Targets,
    as_tensor,
    cast,
    checked_rows,
    count_inputs,
    dense_block,
    device_of,
    is_sparse,
    narrowed,
    require_rows,
)
from ..losses import PerceptronLoss
from ..model import SparsePerceptron
from ..model.linear import on_device
from ..preprocessing.encoder import Encoder, with_frame_names
from ..preprocessing.scaling import encode
from ..wiring import Start, Wiring
from .problem import Patterns, Tasks
from .search import Search
from .splitting import Goal

_TAKES = ("threshold", "margin", "gap", "signs", "inhibitory", "keep", "sparsity", "nonzeros")
_ROUNDING = 2**-22  # of a float32 score, over the sum of the sizes of its terms
_BYTES_PER_VALUE = 100  # of the weights and the sums
_SPREAD = 1.5  # of the scaled sums; the splitting is fastest near this
_NOISE_ALLOWANCE = 1.25  # since single cues scatter about their mean
_MOST_OFFSET = 30  # of the largest input over the typical deviation, in float32


@dataclass(frozen=True, eq=False)
class Memory:
    """The outcome of `store`.

    Attributes:
        model: its weights keep every constraint, whether or not they store the patterns.
        margins: for each output, the least margin of its patterns, in the units of `Constraints.margin`.
        stored: for each output, whether that is above the margin of the constraints.

    >>> store([[1, 0], [1, 0]], [[1, 1], [1, 0]]).stored.tolist()
    [True, False]
    """

    model: SparsePerceptron
    margins: Tensor
    stored: Tensor


@outside_compiler
def store(
    x: Inputs,
    y: Targets,
    constraints: Constraints | None = None,
    *,
    goal: str = "robust",
    noise: float = 0.0,
    mask: ArrayLike | None = None,
    start: Start | None = None,
    frozen: ArrayLike | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> Memory:
    """Find weights of mean magnitude 1 with which each output gives its column of y on every pattern.

    Args:
        x: [patterns, inputs], taken unscaled.
        y: [patterns, outputs] of 0/1 or -1/+1. Give x for fixed points, or x rolled by one row for a sequence.
        goal: "robust" is the least l2 norm at the margin of the constraints, and "widest" the largest margin.
        noise: also store each pattern's mean when this share of its spikes has moved, as far as there is room.
        mask, start, frozen: as in `Trainer`.
        seed: draws the signs of `inhibitory`, the mask of `keep`, and the search under a gap or a budget.
        device: where to work; by default where x lies. The result comes on it.

    >>> x = torch.randint(2, (5, 40), generator=torch.Generator().manual_seed(0))
    >>> memory = store(x, x, Constraints(gap=2.5), mask=~torch.eye(40, dtype=torch.bool))
    >>> bool(memory.stored.all()), memory.model.predict(x).equal(x)
    (True, True)
    """
    guard_forks()
    constraints, seed = as_constraints(constraints), check_int("seed", seed, 0, MAX_SEED)
    aim: Goal = "widest" if check_choice("goal", goal, ("robust", "widest")) == "widest" else "robust"
    noise = check_float("noise", noise, "[0, 1)")
    refuse_others("store", _TAKES, given(constraints))
    place = device_of(x) if device is None else resolve_device(device, "auto")
    with plain_arithmetic(place), progress_bar(progress, None, "outputs", exact=True) as bar:
        earlier = start if isinstance(start, SparsePerceptron) else None
        encoder = with_frame_names(earlier.encoder if earlier else Encoder(), x, y)
        scale = float(earlier.input_scale) if earlier else 1.0
        patterns = scale * _patterns(x, encoder, earlier.n_inputs if earlier else None, place)
        sides = _sides(y, len(patterns)).to(patterns.device)
        (n_patterns, n_inputs), n_outputs = patterns.shape, len(sides)
        needed = _BYTES_PER_VALUE * (n_outputs * (n_inputs + n_patterns) + n_inputs * n_patterns // 3)
        require_memory(needed, place, f"{n_outputs:,} outputs of {n_inputs:,} inputs", "store some of them at a time")
        wiring = Wiring.of((len(sides), patterns.shape[1]), mask, start, frozen)
        network = _Network(patterns, sides, constraints, wiring, seed, place)
        weights = network.solved(aim, noise, bar)
        margins, stored = network.verdict(weights)
        with CPU:
            model = SparsePerceptron(patterns.shape[1], len(sides))
        model.weight.copy_(weights + 0.0)  # no negative zeros
        model.bias.fill_(0.0 - network.threshold)
        model.input_scale.fill_(scale)
        model._loss = PerceptronLoss(multilabel=len(sides) > 1)
        return Memory(on_device(model, place, encoder), cast(margins, place, widest_type(place)), stored.to(place))


class _Network:
    """Holds the patterns in float64, on the host if the device lacks that."""

    def __init__(
        self, x: Tensor, sides: Tensor, constraints: Constraints, wiring: Wiring, seed: int, place: torch.device
    ) -> None:
        n_inputs = x.shape[1]
        require_a_weight(constraints, n_inputs)
        if doubt := doubtful_signs(constraints, n_inputs):
            warn_the_caller(doubt)
        self._x, self._sides, self._wiring, self._seed = x, sides, wiring, seed
        self._allowed = allowed = Allowed.of(constraints, n_inputs, seed, wiring.mask)
        if (narrowest := allowed.gap[0, allowed.connected.any(0)].min()) > n_inputs:
            raise ValueError(
                f"gap {narrowest:g} is impossible: the sizes of all weights add up to {n_inputs}; lower it"
            )
        self._frozen = x.new_tensor(wiring.frozen_values(allowed)).expand(len(sides), -1)
        self.threshold = (constraints.threshold or 0.0) * n_inputs
        self._margin = (constraints.margin or 0.0) * math.sqrt(n_inputs)
        peak, deviation = float(x.abs().max()), float(x.var(0, correction=0).mean().sqrt())
        if not peak:
            raise ValueError("x is 0 everywhere, so there is nothing to store")
        deviation = deviation if deviation > 1e-6 * peak else peak  # as with a single pattern
        self._unit = deviation * math.sqrt(n_inputs) / _SPREAD
        self._rounding = _ROUNDING * (float(x.abs().amax(0).sum()) + abs(self.threshold))
        dtype = widest_type(place) if peak > _MOST_OFFSET * deviation else torch.float32
        self._like = torch.empty(0, dtype=dtype, device=place)

    def solved(self, goal: Goal, noise: float, bar: Any) -> Tensor:
        """float32, beside x."""
        rows = torch.arange(len(self._sides), device=self._x.device)
        weights = self._solved(rows, goal, noise, bar)
        if noise and len(rows := rows[~self.verdict(weights)[1]]):  # the clean patterns come first
            weights[rows] = self._solved(rows, goal, 0.0, bar)
        return weights

    def verdict(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The margins, and which outputs store all. A score that float32 could round across 0 does not count."""
        worst = (self._sides * (weights.double() @ self._x.T - self.threshold)).amin(1)
        return worst / math.sqrt(self._x.shape[1]), worst > max(self._margin, self._rounding)

    def _solved(self, rows: Tensor, goal: Goal, noise: float, bar: Any) -> Tensor:
        x, sides, frozen = self._x, self._sides[rows], self._frozen[rows]
        if noise:
            x, sides = torch.cat([x, _noisy_means(x, _NOISE_ALLOWANCE * noise)]), sides.repeat(1, 2)
        allowed, n_inputs = self._allowed, x.shape[1]

        def of_rows(array: np.ndarray) -> Tensor:
            return self._own(x.new_tensor(array).expand(len(self._sides), -1)[rows])

        is_free = of_rows(self._wiring.free(allowed)) > 0
        tasks = Tasks(
            sides=self._own(sides),
            floor=self._own((sides * (self.threshold - frozen @ x.T) + self._margin) / self._unit),
            signs=of_rows(allowed.signs),
            smallest=torch.zeros_like(is_free, dtype=self._like.dtype),
            largest=self._own(torch.where(is_free, torch.inf, 0)),
            room=self._own((n_inputs - frozen.abs().sum(1, keepdim=True)).clamp(min=0)) * is_free.any(1, keepdim=True),
        )
        start = tasks.smallest if self._wiring.start is None else of_rows(self._wiring.start) * is_free
        patterns = Patterns.of(
            x / self._unit, len(self._x), self._rounding / self._unit, self._margin / self._unit, self._like
        )
        search = Search(patterns, goal, self._seed, bar)
        if allowed.gap.any() or allowed.budget < n_inputs:
            gap = self._own(x.new_tensor(_rounded_up(allowed.gap[0])))
            weights = search.sparse(tasks, gap, self._own(allowed.budget - (frozen != 0).sum(1, keepdim=True)), start)
        else:
            weights = search.gapless(tasks, start)
        return weights.float().to(x.device) + frozen.float()

    def _own(self, values: Tensor) -> Tensor:
        return cast(values, self._like.device, self._like.dtype)


def _patterns(x: Inputs, encoder: Encoder, n_inputs: int | None, place: torch.device) -> Tensor:
    n_inputs = n_inputs or count_inputs(x if is_sparse(x) else as_tensor("x", x))
    rows = checked_rows(encode(encoder, x, n_inputs), n_inputs)
    require_rows(rows)
    home = place if widest_type(place) == torch.float64 else CPU
    return cast(dense_block(narrowed(rows, home, keep_double=True), 0, rows.shape[0]), home, torch.float64)


def _sides(y: Targets, n_patterns: int) -> Tensor:
    """[outputs, patterns] of +1 and -1."""
    values = as_tensor("y", y.toarray() if hasattr(y, "toarray") else y).cpu().to_dense().double()
    if values.ndim == 0 or len(values) != n_patterns or not values.numel():
        raise ValueError(f"y must have the shape [{n_patterns} patterns, outputs], not {list(values.shape)}")
    if not (((values == 0) | (values == 1)).all() or (values.abs() == 1).all()):
        raise ValueError("y must hold 0/1 or -1/+1, with a column for each output")
    return (values.reshape(n_patterns, -1).T > 0).double().contiguous() * 2 - 1


def _noisy_means(x: Tensor, noise: float) -> Tensor:
    """Moving a share of the spikes to silent inputs draws each pattern toward its own mean."""
    means = x.mean(1, keepdim=True)
    silent = (x.max() - means) / (x.max() - x.min())
    return x.lerp(means, (noise / silent).nan_to_num(0).clamp(max=1))


def _rounded_up(values: np.ndarray) -> np.ndarray:
    """To float32."""
    near = values.astype(np.float32)
    return np.where(near < values, np.nextafter(near, np.float32(np.inf)), near)
