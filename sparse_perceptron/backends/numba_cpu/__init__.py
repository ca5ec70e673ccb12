"""The `numba` back end: spreads groups of lanes over threads, each running the fused loop."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..contract import IN_ORDER, OWN_DRAWS, Job, Keys, State, map_tensors
from . import latent, loop, paper  # noqa: F401 (importing a rule registers its hooks)
from .rows import PADDING, cut_into_pieces
from .simd import CACHE_LINE

_GROUP_LANES = 2 * loop.BLOCK_LANES  # more would push their weights out of the first-level cache
_TASKS_PER_THREAD = 8  # lanes differ in how often they update, and small tasks even that out
_THREAD_WORK = 2**23  # lanes * inputs * ticks below which threads cost more than they save
_FIRST_WORK = 2**28

_warm_variants: set[tuple[Any, ...]] = set()


class NumbaBackend:
    name = "numba"

    def __init__(self, job: Job, state: State, threads: int) -> None:
        n_rows, self._n_inputs = job.x.shape
        self._length = -(-self._n_inputs // PADDING) * PADDING
        work_per_tick = job.keys.order.numel() * (self._n_inputs + 256)
        self.first_ticks = max(1, _FIRST_WORK // work_per_tick)
        is_short = job.plan.order == IN_ORDER and n_rows * work_per_tick < _THREAD_WORK
        self._threads = 1 if is_short else threads
        self._plan = job.plan
        self._rates = job.rates._make(np.float32(rate) if isinstance(rate, float) else rate for rate in job.rates)
        variant = (job.rule, getattr(job.x, "dtype", None), self._n_inputs)
        # A first call may compile for seconds. On another thread, that leaves this one free to see Ctrl-C.
        self._may_compile = variant not in _warm_variants
        rows = cut_into_pieces(job.x, job.scale, self._threads, self._map)
        self._source = loop.Source(rows, job.labels.numpy(), map_tensors(Tensor.numpy, job.pools))
        limits = map_tensors(lambda part: self._padded(part, slice(None)), job.limits)
        self._tasks = [self._task(job, groups, limits) for groups in _tasks(job, self._threads)]
        if self._may_compile:
            self.advance(state, 0, 0)
            self._may_compile = False
            _warm_variants.add(variant)

    def advance(self, state: State, stop: int, ticks: int) -> State:
        def run(task: tuple[np.ndarray, loop.Lanes]) -> State:
            own = map_tensors(lambda part: self._padded(part, task[0]), state)
            loop.advance(own.weights, own.counters, self._rates, self._plan, task[1], self._source, stop, ticks)
            return own

        advanced = map_tensors(torch.empty_like, state)
        targets = [_by_lane(part) for part in (*advanced.weights, *advanced.counters)]
        for (indices, _), own in zip(self._tasks, self._map(run, self._tasks), strict=True):
            for target, part in zip(targets, (*own.weights, *own.counters), strict=True):
                target[indices] = part[:, : self._n_inputs] if part.ndim == 2 else part
        return advanced

    def _map(self, function: Callable[[Any], Any], items: list[Any]) -> Iterable[Any]:
        if min(self._threads, len(items)) == 1 and not self._may_compile:
            return map(function, items)
        # A pool for each call leaves no thread behind to upset a fork.
        pool = ThreadPoolExecutor(self._threads)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _task(self, job: Job, groups: list[np.ndarray], limits: Any) -> tuple[np.ndarray, loop.Lanes]:
        indices = np.concatenate(groups)
        run, output = np.divmod(indices, job.keys.order.shape[1])
        keys = Keys._make(_by_lane(part)[indices] for part in job.keys)
        starts = np.cumsum([0, *map(len, groups)])
        picks, sums = self._zeros((loop.PICKS + loop.AHEAD,), np.int64), self._zeros(indices.shape, np.float32)
        return indices, loop.Lanes(starts, run, output, keys, limits, self._n_inputs, picks, sums)

    def _padded(self, part: Tensor, indices: Any) -> np.ndarray:
        """A copy of some lanes, with their inputs padded to whole vectors."""
        chosen = _by_lane(part)[indices]
        if chosen.ndim == 1:
            copy = self._zeros(chosen.shape, chosen.dtype)
            copy[:] = chosen
        else:
            copy = self._zeros((len(chosen), self._length), chosen.dtype)
            copy[:, : self._n_inputs] = chosen
        return copy

    def _zeros(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """On cache lines of its own, so that no vector straddles two and no two threads share one."""
        if self._threads == 1 and len(shape) == 1:
            return np.zeros(shape, dtype)
        room = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 2 * CACHE_LINE, np.uint8)
        return np.ndarray(shape, dtype, room, -room.ctypes.data % CACHE_LINE)


def _by_lane(part: Tensor) -> np.ndarray:
    return part.numpy().reshape(-1, *part.shape[2:])


def _tasks(job: Job, threads: int) -> list[list[np.ndarray]]:
    """Lanes with one order key see the same rows, and so form groups that share each load of a row."""
    keys, n_outputs = _by_lane(job.keys.order), job.keys.order.shape[1]
    lanes = np.arange(len(keys))
    if job.plan.count_updates:
        keys = lanes
    elif job.plan.order == OWN_DRAWS:
        keys = keys * n_outputs + lanes % n_outputs  # 32-bit keys of two outputs may collide
    order = np.argsort(keys, kind="stable")
    streams = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    most = min(_GROUP_LANES, -(-len(lanes) // threads))
    groups = []
    for stream in streams:
        parts = -(-len(stream) // most)
        groups += [stream[part::parts] for part in range(parts)]  # dealt like cards, which evens out the work
    count = 1 if threads == 1 else min(len(groups), _TASKS_PER_THREAD * threads)
    return [groups[task::count] for task in range(count)]
