"""Holds the lanes' memory, and calls the kernels on it."""

from collections.abc import Hashable
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from torch import Tensor

from ...common.jit import DirectCalls
from ...common.threads import run_all
from ...data.plain import Plain
from ..contract import IN_ORDER, Counters, Data, Job, Keys, State, map_tensors
from . import batches, latent, loop, paper, serving  # noqa: F401 (importing a rule registers its hooks)
from .groups import grouped
from .memory import LaneMemory, Views, aligned_zeros, by_lane, padded_length
from .rows import cut_into_pieces
from .staging import Stage

_THREAD_WORK = 2**23  # lanes * inputs * ticks below which threads cost more than they save
_FIRST_WORK = 2**28


class NumbaBackend:
    name = "numba"

    def __init__(self, job: Job, state: State, threads: int) -> None:
        self._job = job
        self._threads = threads
        self._n_inputs = job.limits.gap.shape[-1]
        self._n_outputs = job.keys.order.shape[1]
        self._work_per_tick = job.keys.order.numel() * job.plan.batch_size * (self._n_inputs + 256)
        self.first_ticks = max(1, _FIRST_WORK // self._work_per_tick)
        self._grouping = grouped(job, threads)
        self._memory = LaneMemory(state, self._grouping.order)
        self._done = self._memory.counters[Counters._fields.index("done")]
        self._rates = job.rates._make(np.float32(rate) if isinstance(rate, float) else rate for rate in job.rates)
        self._lanes = self._all_lanes()
        self._advance = self._loop_on(self._memory.views, self._lanes)
        self._stages: dict[Hashable, Stage] = {}
        self._source: loop.Source | None = None
        self._kind: Hashable = None
        self._is_short = True
        self._columns: np.ndarray | None = None

    @property
    def state(self) -> State:
        return self._memory.state()

    @property
    def counters(self) -> Counters:
        return self._memory.counter_tensors()

    def feed(self, data: Data | None) -> None:
        if data is None:
            self._source = None
            return
        work = data.x.shape[0] * self._work_per_tick
        self._is_short = self._job.plan.order == IN_ORDER and work < _THREAD_WORK
        rows = cut_into_pieces(data.x, self._job.scale, 1 if self._is_short else self._threads)
        self._source = loop.Source(rows, data.labels.numpy(), map_tensors(Tensor.numpy, data.pools))
        self._kind = (rows.pieces.dtype, rows.pieces.ndim)
        self._columns = None if isinstance(data.x, Tensor) else rows.columns
        self._advance.prepare(self._kind, self._source, 0, 0)  # so that no chunk is timed with the compiler

    def advance(self, stop: int, ticks: int) -> None:
        if self._is_short or len(self._grouping.task_starts) == 2:
            self._advance(self._kind, self._source, stop, ticks)
        else:
            run_all([partial(self._run_task, *task, stop, ticks) for task in self._tasks], self._threads)

    def is_finite(self) -> bool:
        return self._memory.is_finite()

    def mark(self) -> None:
        self._memory.mark(self._columns)

    def restart(self) -> None:
        self._done.fill(0)

    def undo(self) -> None:
        self._memory.undo()

    def stage(self, rows: Plain, targets: np.ndarray) -> float:
        """Like `feed`, for a few plain rows of a stream. Returns max |x|, or NaN if they cannot be taken this way."""
        kind, arrays, n_rows = rows
        if n_rows > 1 and n_rows * self._work_per_tick >= _THREAD_WORK:
            return np.nan
        key = (kind, targets.shape[1])
        stage = self._stages.get(key)
        if stage is None:
            stage = self._stages[key] = Stage(arrays, key[1], self._n_inputs, self._n_outputs, self._job.scale)
        peak = stage.pack(targets.dtype, arrays, targets)
        self._source, self._kind, self._is_short = stage.source, stage.kind, True
        self._columns = stage.columns(n_rows) if type(arrays) is tuple and peak >= 0 else None
        return peak

    def serve(self, rows: Plain, scores: np.ndarray, classes: np.ndarray) -> bool:
        """Fill in what the model of the first run says, straight from the state. False if a value or index is bad."""
        return self._serve(rows[0], rows[1], scores, classes)

    @cached_property
    def _serve(self) -> DirectCalls:
        memory = self._memory
        server = serving.Server(
            output=self._lanes.output,
            limits=serving.served_limits(self._lanes.limits),
            n_inputs=self._n_inputs,
            scale=float(np.float32(self._job.scale)),
            scratch=np.empty((1, memory.vectors.shape[2]), np.float32),
        )
        return DirectCalls(serving.serve, memory.views.weights, memory.views.notes, server, any_strides=True)

    @cached_property
    def _tasks(self) -> list[tuple[slice, np.ndarray, np.ndarray, DirectCalls]]:
        """For each: its lanes, its own copies of the counters and scalars, and the loop on those."""
        tasks = []
        for first, end in pairwise(self._grouping.task_starts):
            starts = self._grouping.group_starts[first : end + 1]
            counters = aligned_zeros(self._memory.counters.shape, np.int64)
            scalars = aligned_zeros(self._memory.scalars.shape, np.float32)
            lanes = self._lanes._replace(group_starts=starts, picks=_room_for_picks(), sums=self._room_for_sums())
            advance = self._loop_on(self._memory.views_of(counters, scalars), lanes)
            tasks.append((slice(starts[0], starts[-1]), counters, scalars, advance))
        return tasks

    def _run_task(
        self, lanes: slice, counters: np.ndarray, scalars: np.ndarray, advance: DirectCalls, stop: int, ticks: int
    ) -> None:
        memory = self._memory
        counters[:, lanes], scalars[:, lanes] = memory.counters[:, lanes], memory.scalars[:, lanes]
        advance(self._kind, self._source, stop, ticks)
        memory.counters[:, lanes], memory.scalars[:, lanes] = counters[:, lanes], scalars[:, lanes]

    def _loop_on(self, views: Views, lanes: loop.Lanes) -> DirectCalls:
        plan = self._job.plan
        if plan.batch_size > 1:
            failures = batches.Failures.room(np.diff(lanes.group_starts).max(), plan.batch_size)
            return DirectCalls(batches.advance, views.weights, views.counters, self._rates, plan, lanes, failures)
        spare = loop.Spare(
            views.notes.is_spared, views.notes.is_served, self._memory.vectors, self._memory.spare_vectors
        )
        return DirectCalls(loop.advance, views.weights, views.counters, self._rates, plan, lanes, spare)

    def _all_lanes(self) -> loop.Lanes:
        order = self._grouping.order
        run, output = np.divmod(order, self._n_outputs)
        return loop.Lanes(
            group_starts=self._grouping.group_starts,
            run=run,
            output=output,
            keys=Keys._make(by_lane(part)[order] for part in self._job.keys),
            limits=map_tensors(self._padded, self._job.limits),
            n_inputs=self._n_inputs,
            picks=_room_for_picks(),
            sums=self._room_for_sums(),
        )

    def _room_for_sums(self) -> np.ndarray:
        return aligned_zeros(self._grouping.order.shape, np.float32)

    def _padded(self, limit: Tensor) -> np.ndarray:
        values = by_lane(limit)
        if values.ndim == 1:
            return values.copy()
        padded = aligned_zeros((len(values), padded_length(self._n_inputs)), values.dtype)
        padded[:, : self._n_inputs] = values
        return padded


def _room_for_picks() -> np.ndarray:
    return aligned_zeros((loop.PICKS + loop.AHEAD,), np.int64)
