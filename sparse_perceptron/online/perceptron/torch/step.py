"""One tick for all lanes at once. No branch depends on a tensor, so it compiles whole and never waits for a device.

When updates are counted, `misses` drives the search for an example that is not learned. Below the number of rows M
it counts draws that were already learned. From M to 2M it walks through all rows; a failure there only sends the
lane back to drawing, so the pick stays uniform. At 2M all is learned: the lane has converged if its rule calls it
settled, and otherwise projects, which counts as an update, and walks again.
"""

from typing import Any

import torch
from torch import Tensor

from ....common.sampling import below, draw
from ....data.arrays import Rows, SparseRows
from ...schedule import StepInfo, replaced
from .. import types
from ..types import BatchMeans, Counters, Data, Definition, Job, State


def step(rule: Definition, job: Job, data: Data, state: State, stop: Tensor, row_slots: Tensor) -> State:
    """`row_slots` counts up to the most entries in one sparse row."""
    weights, counters = state
    plan, n_rows = job.plan, data.labels.shape[0]
    batch = torch.arange(plan.batch_size, device=stop.device)
    outputs = torch.arange(counters.done.shape[1], device=stop.device)[:, None]
    active = (counters.done < stop) & (counters.converged == 0)
    shown = active[..., None] & (counters.done[..., None] + batch * (not plan.count_updates) < stop)

    rows = _pick_rows(job, data, counters, batch, outputs)
    x = _gather(data.x, weights.weight.shape[-1], rows, row_slots) * job.scale
    wanted = data.labels[rows, outputs.clamp(max=data.labels.shape[1] - 1)] == outputs
    score = types.input_sum(weights.weight[:, :, None] * x) + weights.bias[..., None]
    failed = shown & (torch.where(wanted, score, -score) <= weights.margin[..., None])
    if plan.order == types.IN_ORDER:
        counters = _tally(counters, active, wanted[..., 0], score[..., 0] > 0)

    updating, settling = failed.any(-1), torch.zeros_like(active)
    if plan.count_updates:
        walking = counters.misses >= n_rows
        misses = torch.where(walking, counters.misses + len(batch), (counters.misses + len(batch)).clamp(max=n_rows))
        all_learned = active & ~updating & (misses >= 2 * n_rows)
        settling = all_learned & ~rule.settled(weights, job.limits)
        misses = torch.where(updating, 0, torch.where(settling, n_rows, misses))
        counters = replaced(
            counters,
            misses=torch.where(active, misses, counters.misses),
            converged=counters.converged + (all_learned & ~settling),
        )
        updating = updating & ~walking

    share = failed.float() / failed.sum(-1, keepdim=True).clamp(min=1)
    signed_gain = torch.where(wanted, share, -share) * gain_of(job, data, counters, wanted)
    means = BatchMeans(
        (signed_gain[..., None] * x).sum(2), signed_gain.sum(-1), (share * types.input_sum(x * x)).sum(-1)
    )
    info = StepInfo(counters.examples, counters.updates, counters.done, job.keys.gap)
    weights = where_lanes(updating, rule.learn(weights, means, job.rates, job.limits, info), weights)

    updates, examples = (updating | settling).long(), shown.sum(-1)
    clock, steps = (counters.updates, updates) if plan.count_updates else (counters.examples, examples)
    due = (clock + steps) // plan.period > clock // plan.period if plan.period else updating
    weights = where_lanes(due | settling, rule.project(weights, settling, job.rates, job.limits, info), weights)
    counters = replaced(
        counters, examples=counters.examples + examples, updates=counters.updates + updates, done=counters.done + steps
    )
    return State(weights, counters)


def _pick_rows(job: Job, data: Data, counters: Counters, batch: Tensor, outputs: Tensor) -> Tensor:
    """[runs, outputs, batch], or [runs, 1, batch] where the lanes of a run see the same rows."""
    plan, pools, n_rows = job.plan, data.pools, data.labels.shape[0]
    if plan.order == types.IN_ORDER:
        return counters.done[:, :1, None].clamp(max=n_rows - 1)
    lanes = slice(None if plan.order == types.OWN_DRAWS or plan.count_updates else 1)
    word = draw(job.keys.order[:, lanes, None], counters.examples[:, lanes, None] + batch)
    if plan.order == types.OWN_DRAWS:
        positives = pools.positives[:, None]
        is_positive = ((word & 1) == 1) & (positives > 0) | (positives == n_rows)
        place = torch.where(is_positive, below(word, positives), positives + below(word, n_rows - positives))
        rows = pools.order[outputs.clamp(max=pools.order.shape[0] - 1), (pools.first[:, None] + place) % n_rows].long()
    else:
        rows = below(word, n_rows)
    if plan.count_updates:
        misses = counters.misses[..., None]
        rows = torch.where(misses >= n_rows, (misses + batch) % n_rows, rows)
    return rows


def _gather(x: Rows, n_inputs: int, rows: Tensor, row_slots: Tensor) -> Tensor:
    if not isinstance(x, SparseRows):
        return x[rows].float()
    entries = x.starts[rows][..., None] + row_slots
    inside = entries < x.starts[rows + 1][..., None]
    entries = torch.where(inside, entries, 0)
    dense = x.values.new_zeros(*rows.shape, n_inputs)
    return dense.scatter_add(-1, x.columns[entries].long(), torch.where(inside, x.values[entries], 0))


def _tally(counters: Counters, active: Tensor, wanted: Tensor, fired: Tensor) -> Counters:
    return replaced(
        counters,
        negatives=counters.negatives + (active & ~wanted),
        positives=counters.positives + (active & wanted),
        true_negatives=counters.true_negatives + (active & ~wanted & ~fired),
        true_positives=counters.true_positives + (active & wanted & fired),
    )


def gain_of(job: Job, data: Data, counters: Counters, wanted: Tensor) -> Tensor | float:
    """1 / (2 * the share of the example's side), in the data or in the stream so far."""
    if not job.plan.weighted:
        return 1.0
    if job.plan.order == types.IN_ORDER:
        positives, negatives = counters.positives[..., None], counters.negatives[..., None]
    else:
        positives = data.pools.positives[:, None]
        negatives = data.labels.shape[0] - positives
    gain = (positives + negatives).float() / (2 * torch.where(wanted, positives, negatives).clamp(min=1))
    return gain.clamp(max=types.MAX_STREAM_GAIN) if job.plan.order == types.IN_ORDER else gain


def where_lanes(condition: Tensor, new: Any, old: Any) -> Any:
    masks = {2: condition, 3: condition[..., None]}
    return type(old)(*[a if a is b else torch.where(masks[b.ndim], a, b) for a, b in zip(new, old, strict=True)])
