"""Turns constraints, seeds and examples into the tensors of `interface`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends.contract import IN_ORDER, OWN_DRAWS, SHARED_DRAWS, Counters, Job, Keys, Plan, Pools, State, map_tensors
from ..common.checks import FLOAT32_MAX
from ..common.sampling import Purpose, sequence_key
from ..constraints import Constraints, InputLimits, resolve
from ..data.arrays import Examples, targets
from ..rules import Rule
from ..rules.definitions import PERCEPTRON_RULES
from ..rules.protocol import Limits, PerceptronDefinition
from .schedule import Schedule

MAX_WEIGHTS = 2**28
_MAX_SCALED_INPUT = 1e15
# A mean magnitude of 1 limits gap and margin. That norm is soft, so fewer inputs than this get the same room.
_TOY_INPUTS = 16


class Run(NamedTuple):
    constraints: Constraints
    seed: int


class Bank:
    """Runs that share a rule and a size, and so can advance together."""

    def __init__(self, rule: Rule, runs: Sequence[Run], n_inputs: int, n_outputs: int, device: torch.device) -> None:
        if n_inputs * n_outputs > MAX_WEIGHTS:
            raise ValueError(
                f"{n_inputs:,} inputs by {n_outputs:,} outputs is beyond the limit of {MAX_WEIGHTS:,} weights"
            )
        if not rule.learns_sparsity and any(run.constraints.sparsity is not None for run in runs):
            raise ValueError(
                f"the {rule.name} rule cannot learn a given sparsity; use the latent rule (rule='latent'), or a gap"
            )
        self.rule, self.runs, self.n_inputs, self.n_outputs, self.device = rule, runs, n_inputs, n_outputs, device
        columns = zip(*(self._limits_of(run) for run in runs), strict=True)
        *floats, quota = (torch.from_numpy(np.array(column)[:, None]) for column in columns)
        self.limits = map_tensors(lambda part: part.to(device), Limits._make([*map(Tensor.float, floats), quota]))
        outputs = np.arange(n_outputs, dtype=np.int64)
        self._keys = {
            purpose: torch.from_numpy(np.array([sequence_key(run.seed, purpose, index) for run in runs])).to(device)
            for purpose, index in (
                (Purpose.START, outputs),
                (Purpose.GAP, outputs),
                (Purpose.OWN_ORDER, outputs),
                (Purpose.SHARED_ORDER, 0 * outputs),
            )
        }

    @property
    def _definition(self) -> PerceptronDefinition:
        return PERCEPTRON_RULES[self.rule.name]

    def start(self) -> State:
        keys = self._keys[Purpose.START]
        weights = self._definition.start(self.rule, self.limits, keys)
        return State(weights, Counters(*(torch.zeros_like(keys) for _ in Counters._fields)))

    def hand_out(self, state: State) -> tuple[Tensor, Tensor]:
        """The weights and biases of the models, within every constraint."""
        return self._definition.hand_out(state.weights, self.limits)

    def job(self, examples: Examples, scale: float, schedule: Schedule, *, stream: bool = False) -> Job:
        if examples.peak * scale > _MAX_SCALED_INPUT:
            raise ValueError(
                f"x reaches {examples.peak * scale:g} after scaling, so its scores would overflow float32; "
                "give a smaller input_scale"
            )
        reference = self._definition
        order = IN_ORDER if stream else OWN_DRAWS if schedule.balance == "sample" else SHARED_DRAWS
        plan = Plan(
            order,
            schedule.balance == "rate",
            schedule.count == "updates",
            schedule.batch_size,
            reference.period(schedule.batch_size, schedule.count == "updates"),
        )
        rates = reference.rates(self.rule, self.n_inputs, None if stream else schedule.steps)
        keys = Keys(
            self._keys[Purpose.OWN_ORDER if order == OWN_DRAWS else Purpose.SHARED_ORDER], self._keys[Purpose.GAP]
        )
        pools = _pools(examples.labels, self.n_outputs, listed=order == OWN_DRAWS)
        if not stream:
            _check_sides(pools.positives, len(examples.labels))
            self.check_reach(examples.peak * scale)
        return Job(self.rule.name, rates, plan, self.limits, keys, examples.x, scale, examples.labels, pools)

    def _limits_of(self, run: Run) -> Limits:
        constraints, n = run.constraints, self.n_inputs
        inputs = resolve(constraints, n, run.seed)
        _check_possible(constraints, inputs, n)
        return Limits._make(
            (
                inputs.gap,
                np.where(inputs.negative, -np.inf, 0),
                np.where(inputs.positive, np.inf, 0),
                (constraints.threshold or 0.0) * n,
                (constraints.margin or 0.0) * math.sqrt(n),
                constraints.threshold is not None,
                constraints.margin is not None,
                not (inputs.negative & inputs.positive).all(),
                inputs.gap.mean(),
                self._definition.tolerance(inputs),
                inputs.quota,
            )
        )

    def check_reach(self, peak: float) -> None:
        if peak == 0:
            raise ValueError("x is 0 everywhere, so there is nothing to learn from")
        for run in self.runs:
            if abs(run.constraints.threshold or 0.0) > peak * (1 + 1e-6):
                raise ValueError(
                    f"threshold {run.constraints.threshold:g} is impossible: it is in units of N w, and scaled inputs "
                    f"of at most {peak:g} cannot reach it; choose one between {-peak:g} and {peak:g}"
                )
            if (run.constraints.margin or 0.0) > (widest := peak * math.sqrt(max(self.n_inputs, _TOY_INPUTS))):
                raise ValueError(
                    f"margin {run.constraints.margin:g} is impossible with these inputs; keep it well below {widest:g}"
                )


def begin(state: State) -> State:
    """The state at the start of a fit or of a stream batch."""
    counters, zero = state.counters, torch.zeros_like(state.counters.done)
    # Counting updates lets the lanes of a run drift apart, but shared draws need one clock.
    examples = zero + counters.examples.amax(1, keepdim=True)
    return state._replace(counters=counters._replace(examples=examples, done=zero, misses=zero, converged=zero))


def _check_possible(constraints: Constraints, inputs: InputLimits, n_inputs: int) -> None:
    if not inputs.quota:
        raise ValueError(
            f"sparsity {constraints.sparsity:g} leaves none of the weights of {n_inputs} feature(s); lower it"
        )
    smallest = inputs.gap[inputs.positive | inputs.negative].min()
    if smallest > max(n_inputs, _TOY_INPUTS):
        raise ValueError(f"gap {smallest:g} is impossible: the sizes of all weights add up to {n_inputs}; lower it")
    if max(abs(constraints.threshold or 0), constraints.margin or 0) * n_inputs > FLOAT32_MAX:
        raise ValueError("the threshold or the margin overflows float32 at this number of inputs")


def _pools(labels: Tensor, n_outputs: int, *, listed: bool) -> Pools:
    """Unless the rows must be `listed`, `order` is only a placeholder of the right type."""
    if labels.shape[1] == n_outputs:
        sort_keys = (~targets(labels, n_outputs)).T
        positives = len(labels) - sort_keys.sum(1)
        first = torch.zeros_like(positives)
    else:
        sort_keys, positives = labels.T, labels[:, 0].bincount(minlength=n_outputs)
        first = positives.cumsum(0) - positives
    order = sort_keys.int().argsort(stable=True) if listed else labels[:1]
    return Pools(order.int().contiguous(), first, positives)


def _check_sides(positives: Tensor, n_rows: int) -> None:
    for lacking, side in ((positives == 0, "no examples"), (positives == n_rows, "no negative examples")):
        if lacking.any():
            raise ValueError(
                f"class {int(lacking.nonzero()[0])} has {side}; fit needs positive and negative ones for every "
                "output (partial_fit does not)"
            )
