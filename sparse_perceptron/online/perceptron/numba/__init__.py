"""The `numba` back end: spreads groups of lanes over threads, each running the fused loop."""

from collections.abc import Hashable
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common.jit import DirectCalls
from ....common.threads import run_all
from ....data.raw import RawRows, raw_rows, raw_targets
from ....losses import Loss
from ...fitting import DivergedError
from ...learner import FastScores
from ..bank import MAX_SCALED_INPUT
from ..diagnosis import Diagnosis
from ..types import IN_ORDER, OWN_DRAWS, Backend, Counters, Data, Job, State, map_tensors
from . import latent, loops, paper, scoring  # noqa: F401 (importing a rule registers its hooks)
from .memory import LaneMemory, by_lane
from .rows import cut_into_pieces
from .staging import Stage
from .steps import GROUP_LANES, PackedData, allocate_picks

_TASKS_PER_THREAD = 8  # lanes differ in how often they update, and small tasks even that out
_THREAD_WORK = 2**23  # lanes * inputs * ticks below which threads cost more than they save
_FIRST_WORK = 2**28
_JUDGING_WORK = 2**25  # lanes * inputs * rows that are worth a thread


class Grouping(NamedTuple):
    order: np.ndarray  # the lanes, task by task and group by group
    group_starts: np.ndarray  # places in `order`
    task_starts: np.ndarray  # places in `group_starts`


def grouped(job: Job, threads: int) -> Grouping:
    """Lanes with one order key see the same rows, and so form groups."""
    keys, n_outputs = by_lane(job.keys.order), job.keys.order.shape[1]
    lanes = np.arange(len(keys))
    if job.plan.count_updates:
        keys = lanes
    elif job.plan.order == OWN_DRAWS:
        keys = keys * n_outputs + lanes % n_outputs  # 32-bit keys of two outputs may collide
    order = np.argsort(keys, kind="stable")
    streams = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    most = min(GROUP_LANES, -(-len(lanes) // threads))
    groups = []
    for stream in streams:
        parts = -(-len(stream) // most)
        groups += [stream[part::parts] for part in range(parts)]  # interleaved, which evens out the work
    n_tasks = 1 if threads == 1 else min(len(groups), _TASKS_PER_THREAD * threads)
    tasks = [groups[task::n_tasks] for task in range(n_tasks)]
    groups = [group for task in tasks for group in task]
    return Grouping(
        order=np.concatenate(groups),
        group_starts=np.cumsum([0, *map(len, groups)]),
        task_starts=np.cumsum([0, *map(len, tasks)]),
    )


class _Sample(NamedTuple):
    data: Data
    count_right: DirectCalls  # bound to its packed rows


class NumbaBackend(Backend):
    """Takes tensors from the job's device, and hands its state back there. Only `counters` stay on the CPU."""

    name = "numba"

    def __init__(self, job: Job, state: State, threads: int) -> None:
        self._device = job.keys.order.device
        self._job = job = map_tensors(Tensor.cpu, job)
        self._threads = threads
        self._n_inputs = job.limits.gap.shape[-1]
        self._n_outputs = job.keys.order.shape[1]
        self._work_per_tick = job.keys.order.numel() * job.plan.batch_size * (self._n_inputs + 256)
        self.first_ticks = max(1, _FIRST_WORK // self._work_per_tick)
        self._grouping = grouped(job, threads)
        self._memory = LaneMemory(job, map_tensors(Tensor.cpu, state), self._grouping.order)
        self._done = self._memory.lanes["done"]
        self._rates = job.rates._make(np.float32(rate) if isinstance(rate, float) else rate for rate in job.rates)
        self._advance = self._loop_on(self._grouping.group_starts)
        self._stages: dict[Hashable, Stage] = {}
        self._packed_data: PackedData | None = None
        self._kind: Hashable = None
        self._is_short = True
        self._columns: np.ndarray | None = None
        self._sample: _Sample | None = None

    @property
    def state(self) -> State:
        return map_tensors(lambda part: part.to(self._device), self._memory.state())

    @property
    def counters(self) -> Counters:
        return self._memory.counters()

    def feed(self, data: Data | None) -> None:
        if data is None:
            self._packed_data = self._sample = None
            return
        work = data.x.shape[0] * self._work_per_tick
        self._is_short = self._job.plan.order == IN_ORDER and work < _THREAD_WORK
        self._packed_data = self._packed(data)
        rows = self._packed_data.rows
        self._kind = (rows.pieces.dtype, rows.pieces.ndim)
        self._columns = None if isinstance(data.x, Tensor) else rows.columns
        self._advance.prepare(self._kind, self._packed_data, 0, 0)  # so that no chunk is timed with the compiler

    def advance(self, stop: int, ticks: int) -> None:
        if self._is_short or len(self._grouping.task_starts) == 2:
            self._advance(self._kind, self._packed_data, stop, ticks)
        else:
            run_all(
                [partial(task, self._kind, self._packed_data, stop, ticks) for task in self._by_load()], self._threads
            )

    def count_right(self, sample: Data) -> Tensor:
        if self._sample is None or self._sample.data is not sample:
            self._sample = _Sample(sample, DirectCalls(scoring.count_right, self._packed(sample)))
        lanes = self._memory.lanes
        work = len(lanes) * len(sample.labels) * self._n_inputs
        right, n_parts = np.zeros((len(lanes), 2), np.int64), min(self._threads, len(lanes), work // _JUDGING_WORK)
        if n_parts < 2:
            self._sample.count_right(None, lanes, right)
        else:
            parts = list(zip(np.array_split(lanes, n_parts), np.array_split(right, n_parts), strict=True))
            count_right = self._sample.count_right.prepare(None, *parts[0])
            run_all([partial(count_right, *part) for part in parts], self._threads)
        return torch.from_numpy(right[np.argsort(self._grouping.order)]).view(-1, self._n_outputs, 2).to(self._device)

    def is_finite(self) -> bool:
        return self._memory.is_finite()

    def mark(self) -> None:
        self._memory.mark(self._columns)

    def restart(self) -> None:
        self._done.fill(0)

    def undo(self) -> None:
        self._memory.undo()

    def stage(self, rows: RawRows, targets: np.ndarray) -> float:
        """Like `feed`, for a few raw rows of a stream. Returns max |x|, or NaN if they cannot be taken this way."""
        kind, arrays, n_rows = rows
        if n_rows > 1 and n_rows * self._work_per_tick >= _THREAD_WORK:
            return np.nan
        key = (kind, targets.shape[1])
        stage = self._stages.get(key)
        if stage is None:
            stage = self._stages[key] = Stage(arrays, key[1], self._n_inputs, self._n_outputs, self._job.scale)
        peak = stage.pack(targets.dtype, arrays, targets)
        self._packed_data, self._kind, self._is_short = stage.data, stage.kind, True
        self._columns = stage.columns(n_rows) if type(arrays) is tuple and peak >= 0 else None
        return peak

    def fast_scores(self, rows: RawRows, scores: np.ndarray, classes: np.ndarray) -> bool:
        """Fill in what the model of the first run says, straight from the state. False if a value or index is bad."""
        return self._scorer(rows.kind, rows.arrays, scores, classes)

    @cached_property
    def _scorer(self) -> DirectCalls:
        self._scratch = np.empty(self._memory.vectors.shape[2], np.float32)
        fixed = (self._memory.lanes, self._rates, float(np.float32(self._job.scale)), self._scratch.ctypes.data)
        return DirectCalls(scoring.fast_scores, *fixed, any_strides=True)

    @cached_property
    def _tasks(self) -> list[DirectCalls]:
        starts = self._grouping.group_starts
        return [self._loop_on(starts[first : end + 1]) for first, end in pairwise(self._grouping.task_starts)]

    def _packed(self, data: Data) -> PackedData:
        data = map_tensors(Tensor.cpu, data)
        rows = cut_into_pieces(data.x, self._job.scale, self._threads)
        return PackedData(rows, data.labels.numpy(), map_tensors(Tensor.numpy, data.pools))

    def _by_load(self) -> list[DirectCalls]:
        """The tasks that update most come first, so that the threads finish together."""
        first_lanes = self._grouping.group_starts[self._grouping.task_starts[:-1]]
        updates_so_far = np.add.reduceat(self._memory.lanes["updates"], first_lanes)
        return [self._tasks[task] for task in np.argsort(-updates_so_far)]

    def _loop_on(self, group_starts: np.ndarray) -> DirectCalls:
        plan, lanes = self._job.plan, self._memory.lanes[group_starts[0] : group_starts[-1]]
        starts, rest = group_starts - group_starts[0], (self._rates, plan, allocate_picks())
        if plan.batch_size > 1:
            failures = loops.Failures.allocate(np.diff(starts).max(), plan.batch_size)
            return DirectCalls(loops.advance_batches, lanes, starts, *rest, failures)
        if plan.order == IN_ORDER:
            return DirectCalls(loops.advance_stream, lanes, starts, *rest)
        if plan.count_updates:
            return DirectCalls(loops.advance_updates, lanes, *rest)
        if len(self._grouping.group_starts) <= len(self._grouping.order):
            return DirectCalls(loops.advance_groups, lanes, starts, *rest)
        return DirectCalls(loops.advance_alone, lanes, *rest)


class FastPath:
    """Gives the bits of the checked path. It raises no error of its own: it declines, and the checked path explains.

    `balance` is that of the stream that the back end is open for, or None if it is only to score.
    """

    def __init__(self, backend: Backend, job: Job, balance: str | None, diagnosis: Diagnosis) -> None:
        assert isinstance(backend, NumbaBackend)
        self._backend, self._balance, self._diagnosis = backend, balance, diagnosis
        self._n_inputs, self._n_outputs = job.limits.gap.shape[-1], job.keys.order.shape[1]
        self._largest = MAX_SCALED_INPUT / job.scale / 2
        self._scratch = np.empty((1, self._n_outputs))

    def learn(self, x: object, y: object, balance: str, loss: Loss) -> bool:
        rows = raw_rows(x, self._n_inputs)
        if rows is None or balance != self._balance:
            return False
        n_rows, backend, diagnosis = rows.n_rows, self._backend, self._diagnosis
        targets = raw_targets(y, n_rows)
        if targets is None or not (targets.shape[1] == 1 or (loss.multilabel and targets.shape[1] == self._n_outputs)):
            return False
        peak = backend.stage(rows, targets)
        if not (peak <= diagnosis.usual_peak and peak <= self._largest):
            return False
        if diagnosis.wants_rows:
            diagnosis.gather(rows.arrays)
        try:
            backend.learn_all(n_rows)
        except DivergedError:
            return False
        return True

    def fast_scores(self, x: object, all_scores: bool) -> FastScores | None:
        rows = raw_rows(x, self._n_inputs)
        if rows is None:
            return None
        result = FastScores.allocate(rows.n_rows, self._scratch, all_scores=all_scores)
        return result if self._backend.fast_scores(rows, result.scores, result.classes) else None
