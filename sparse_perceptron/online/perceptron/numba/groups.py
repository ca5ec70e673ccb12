"""Which lanes share their loads of a row, and which share a thread."""

from typing import NamedTuple

import numpy as np

from ..contract import OWN_DRAWS, Job
from .memory import by_lane
from .steps import GROUP_LANES

_TASKS_PER_THREAD = 8  # lanes differ in how often they update, and small tasks even that out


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
