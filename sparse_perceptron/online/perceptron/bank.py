"""Turns constraints, seeds and examples into what a back end is given, and its state into models."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.checks import FLOAT32_MAX, MAX_WEIGHTS
from ...common.devices import require_memory
from ...common.sampling import Purpose, sequence_key
from ...constraints import Allowed, Constraints
from ...data import Batch
from ...losses import Loss
from ...model.linear import SparsePerceptron
from ...rules import Rule
from ...wiring import Wiring
from ..learner import FitRun
from ..schedule import Schedule
from . import PERCEPTRON_RULES, types
from .pocket import Judge, Pocket, judging_steps
from .types import Backend, Counters, Data, Job, Keys, Limits, Pools, State, StepPlan

MAX_SCALED_INPUT = 1e15
# A mean magnitude of 1 limits gap and margin. That norm is soft, so fewer inputs than this get the same room.
_TOY_INPUTS = 16
_START_VALUES = 2**18
_BYTES_PER_WEIGHT = 16  # at least: the state, its copy in a back end, and a model
_LEAST_FREE_SHARE = 0.01


class Run(NamedTuple):
    constraints: Constraints
    seed: int


class Bank:
    """Runs that share a rule and a size, and so can advance together."""

    def __init__(
        self,
        rule: Rule,
        runs: Sequence[Run],
        n_inputs: int,
        n_outputs: int,
        device: torch.device,
        wiring: Wiring | None = None,
    ) -> None:
        if n_inputs * n_outputs > MAX_WEIGHTS:
            raise ValueError(
                f"{n_inputs:,} inputs by {n_outputs:,} outputs is beyond the limit of {MAX_WEIGHTS:,} weights; "
                "rule='logistic' has no such limit"
            )
        what = f"{len(runs) * n_outputs:,} perceptrons of {n_inputs:,} inputs"
        require_memory(_BYTES_PER_WEIGHT * len(runs) * n_inputs * n_outputs, device, what, "rule='logistic' needs less")
        self.rule, self.runs, self.device = rule, runs, device
        self.n_inputs, self.n_outputs = n_inputs, n_outputs
        self._definition, self._wiring = PERCEPTRON_RULES[rule.name], wiring or Wiring()
        each_run = [self._limits_of(run) for run in runs]
        self.limits = Limits(**{name: self._stacked(name, each_run) for name in Limits._fields})

    def start(self) -> State:
        keys = self._keys(Purpose.START)
        # A few outputs at a time, whose temporaries stay in the cache.
        outputs = max(1, _START_VALUES // (self.n_inputs * len(self.runs)))
        blocks = [self._start(keys, slice(top, top + outputs)) for top in range(0, self.n_outputs, outputs)]
        weights = blocks[0]._make(torch.cat(parts, 1) for parts in zip(*blocks, strict=True))
        return State(weights, Counters._make(torch.zeros_like(keys) for _ in Counters._fields))

    def job(self, scale: float, schedule: Schedule, *, stream: bool = False) -> Job:
        draws = types.OWN_DRAWS if schedule.balance == "sample" else types.SHARED_DRAWS
        order = types.IN_ORDER if stream else draws
        count_updates = schedule.count == "updates"
        plan = StepPlan(
            order=order,
            weighted=schedule.balance == "rate",
            count_updates=count_updates,
            batch_size=schedule.batch_size,
            period=self._definition.period(schedule.batch_size, count_updates),
        )
        rates = self._definition.rates(self.rule, self.n_inputs, None if stream else schedule.steps)
        order_keys = self._keys(Purpose.OWN_ORDER if order == types.OWN_DRAWS else Purpose.SHARED_ORDER)
        return Job(self.rule.name, rates, plan, self.limits, Keys(order_keys, self._keys(Purpose.GAP)), scale)

    def data(self, batch: Batch, job: Job) -> Data:
        peak = batch.facts.peak * job.scale
        if peak > MAX_SCALED_INPUT:
            raise ValueError(
                f"x reaches {peak:g} after scaling, so its scores would overflow float32; give a smaller input_scale"
            )
        if job.plan.order == types.IN_ORDER:
            return Data(batch.x, batch.y, Pools(batch.y, job.keys.order[0], job.keys.order[0]))  # which are not used
        check_classes(batch, self.n_outputs, is_balanced=job.plan.order == types.OWN_DRAWS or job.plan.weighted)
        self.check_reach(peak)
        return Data(batch.x, batch.y, types.pools_of(batch.y, self.n_outputs, listed=job.plan.order == types.OWN_DRAWS))

    def models(self, state: State, scale: float, loss: Loss) -> Iterator[SparsePerceptron]:
        """One for each run, within every constraint."""
        for weight, bias in zip(*self._definition.final_weights(state.weights, self.limits), strict=True):
            with torch.device("cpu"):
                model = SparsePerceptron(self.n_inputs, self.n_outputs).to(self.device)
            model._loss = loss
            model.input_scale.fill_(scale)
            model.weight.data, model.bias.data = weight + 0.0, bias + 0.0  # no negative zeros
            yield model

    def check_reach(self, peak: float) -> None:
        if peak == 0:
            raise ValueError("x is 0 everywhere, so there is nothing to learn from")
        widest_margin = peak * math.sqrt(max(self.n_inputs, _TOY_INPUTS))
        for constraints, _ in self.runs:
            if abs(constraints.threshold or 0.0) > peak * (1 + 1e-6):
                raise ValueError(
                    f"threshold {constraints.threshold:g} is impossible: it is in units of N w, and scaled inputs "
                    f"of at most {peak:g} cannot reach it; choose one between {-peak:g} and {peak:g}"
                )
            if (constraints.margin or 0.0) > widest_margin:
                raise ValueError(
                    f"margin {constraints.margin:g} is impossible with these inputs; "
                    f"keep it well below {widest_margin:g}"
                )

    def _start(self, keys: Tensor, outputs: slice) -> Any:
        limits = Limits._make(part if part.shape[1] == 1 else part[:, outputs] for part in self.limits)
        _, start, _, bias = self._wiring
        if start is None:
            return self._definition.start(self.rule, limits, keys[:, outputs])
        weight = torch.tensor(start[None, outputs], device=self.device).clamp(limits.low, limits.high)
        own_bias = weight.new_zeros(weight.shape[:2]) if bias is None else weight.new_tensor(bias[None, outputs])
        return self._definition.start_from(self.rule, limits, keys[:, outputs], weight, own_bias)

    def _keys(self, purpose: Purpose) -> Tensor:
        lanes = np.arange(self.n_outputs, dtype=np.int64) * (purpose != Purpose.SHARED_ORDER)
        keys = np.array([sequence_key(run.seed, purpose, lanes) for run in self.runs])
        return torch.from_numpy(keys).to(self.device)

    def _limits_of(self, run: Run) -> dict[str, object]:
        constraints, n_inputs = run.constraints, self.n_inputs
        allowed = Allowed.of(constraints, n_inputs, run.seed, self._wiring.mask)
        _check_possible(constraints, allowed, n_inputs)
        frozen, is_free = self._wiring.frozen_values(allowed), self._wiring.free(allowed)
        frozen_share = abs(frozen).mean(1, dtype=np.float64)
        free_share = np.maximum(1 - frozen_share, _LEAST_FREE_SHARE) * is_free.any(1)
        n_frozen = np.count_nonzero(frozen, axis=1)
        return {
            "gap": allowed.gap,
            "low": np.where(allowed.negative & is_free, -np.inf, frozen),
            "high": np.where(allowed.positive & is_free, np.inf, frozen),
            "threshold": (constraints.threshold or 0.0) * n_inputs,
            "margin": (constraints.margin or 0.0) * math.sqrt(n_inputs),
            "has_threshold": constraints.threshold is not None,
            "has_margin": constraints.margin is not None,
            "has_bounds": not (allowed.negative & allowed.positive & is_free).all(),
            "mean_gap": allowed.gap.mean(),
            "tolerance": self._definition.tolerance(allowed) + abs(frozen_share + free_share - 1),
            "quota": allowed.budget - n_frozen * (allowed.budget < n_inputs),
            "frozen_share": frozen_share,
            "free_share": free_share,
        }

    def _stacked(self, name: str, each_run: list[dict[str, object]]) -> Tensor:
        values = np.array([limits[name] for limits in each_run], np.int64 if name == "quota" else np.float32)
        return torch.from_numpy(values[:, None] if values.ndim == 1 else values).to(self.device)


class BankRun(FitRun):
    """A back end at work on a schedule."""

    def __init__(self, backend: Backend, schedule: Schedule) -> None:
        self._backend, self._schedule = backend, schedule
        self.first_ticks = backend.first_ticks
        self.pocket: Pocket | None = None
        self._done = steps_done(backend.counters, schedule)

    def keep_pocket(self, pocket: Pocket, data: Data) -> None:
        self._judge = Judge(data, pocket.score.shape[1])
        self.pocket, self.stops = pocket, judging_steps(self._schedule)
        self._judge_if_due()  # an interrupt may have come between a chunk and its judging

    def advance(self, stop: int, ticks: int) -> None:
        self._backend.advance(stop, ticks)
        self._done = steps_done(self._backend.counters, self._schedule)
        self._judge_if_due()

    def steps_done(self) -> int:
        return self._done

    def is_finite(self) -> bool:
        return self._backend.is_finite()

    def _judge_if_due(self) -> None:
        if self.pocket is not None and self._done in self.stops:
            self._put(self._judge.updated(self.pocket, self._backend))

    def _put(self, pocket: Pocket) -> None:
        self.pocket = pocket


def steps_done(counters: Counters, schedule: Schedule) -> int:
    """Of the slowest lane. One that has converged has nothing left to do."""
    return int(torch.where(counters.converged != 0, schedule.steps, counters.done).min())


def begin(state: State) -> State:
    """The state at the start of a fit or of a stream."""
    counters, zero = state.counters, torch.zeros_like(state.counters.done)
    # Counting updates lets the lanes of a run drift apart, but shared draws need one clock.
    examples = zero + counters.examples.amax(1, keepdim=True)
    return state._replace(counters=counters._replace(examples=examples, done=zero, misses=zero, converged=zero))


def fitted_scale(batch: Batch) -> float:
    if 0 < batch.facts.peak < 1 / FLOAT32_MAX:
        raise ValueError(f"x is at most {batch.facts.peak:g}, too small to scale in float32; multiply it by a constant")
    return 1 / (float(np.float32(batch.facts.peak)) or 1.0)


def check_classes(batch: Batch, n_outputs: int, *, is_balanced: bool) -> None:
    """A class without examples is a slip. A label that is never on, or always on, is not."""
    if batch.facts.is_matrix or (n_outputs == 1 and not is_balanced):
        return
    classes = batch.y[:, 0] + (n_outputs == 1)  # a single output has -1 for class 0
    is_absent = classes.bincount(minlength=max(2, n_outputs)) == 0
    if is_absent.any():
        remedy = "; for an output that never changes, set `balance=` to none" if n_outputs == 1 else ""
        raise ValueError(
            f"class {int(is_absent.nonzero()[0])} has no examples; fit needs positive and negative ones for every "
            f"output (partial_fit does not){remedy}"
        )


def _check_possible(constraints: Constraints, allowed: Allowed, n_inputs: int) -> None:
    smallest = allowed.gap[0, allowed.connected.any(0)].min()
    if smallest > max(n_inputs, _TOY_INPUTS):
        raise ValueError(f"gap {smallest:g} is impossible: the sizes of all weights add up to {n_inputs}; lower it")
    if max(abs(constraints.threshold or 0), constraints.margin or 0) * n_inputs > FLOAT32_MAX:
        raise ValueError("the threshold or the margin overflows float32 at this number of inputs")
