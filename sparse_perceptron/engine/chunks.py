"""What the trainer and the sweeps share: examples in, chunks of steps through a back end, models out."""

import hashlib
import time
from collections.abc import Iterator

import torch
from torch import Tensor

from ..backends.contract import Backend, State
from ..common.checks import FLOAT32_MAX
from ..data.arrays import Examples, SparseRows
from ..data.encoder import Encoder
from ..model.dense import SparsePerceptron, on_device
from .bank import Bank
from .schedule import Schedule

# Between chunks the caller sees Ctrl-C, progress and checkpoints. Their size never changes a result.
_CHUNK_SECONDS = 0.2
_CHUNK_GROWTH = 8


class DivergedError(ValueError):
    pass


def fitted_scale(examples: Examples) -> float:
    if 0 < examples.peak < 1 / FLOAT32_MAX:
        raise ValueError(f"x is at most {examples.peak:g}, too small to scale in float32; multiply it by a constant")
    return 1 / (examples.peak or 1.0)


def is_multilabel(examples: Examples) -> bool:
    return examples.labels.shape[1] > 1


def chunks(backend: Backend, state: State, schedule: Schedule, every: int | None = None) -> Iterator[tuple[State, int]]:
    """Advance to the end. Yields each new state and the steps done, which include all multiples of `every`."""
    ticks, done = backend.first_ticks, steps_done(state, schedule)
    per_tick = schedule.batch_size if schedule.count == "examples" else 1
    every = -(-(every or schedule.steps) // per_tick) * per_tick  # a stop must not split a batch
    while done < schedule.steps:
        stop = min(schedule.steps, (done // every + 1) * every)
        ticks_now = min(ticks, -(-(stop - done) // per_tick)) if schedule.count == "examples" else ticks
        started = time.perf_counter()
        state = backend.advance(state, stop, ticks_now)
        if not torch.stack([part.sum() for part in state.weights]).isfinite().all():
            raise DivergedError("the weights overflowed float32; scale x down with input_scale, or lower beta")
        done = steps_done(state, schedule)
        if done < stop:  # only a chunk that used all its ticks tells the speed
            ticks = max(1, int(ticks * min(_CHUNK_GROWTH, _CHUNK_SECONDS / (time.perf_counter() - started))))
        yield state, done


def steps_done(state: State, schedule: Schedule) -> int:
    """Of the slowest lane. One that has converged has nothing left to do."""
    return int(torch.where(state.counters.converged != 0, schedule.steps, state.counters.done).min())


def models(bank: Bank, state: State, encoder: Encoder, scale: float, multilabel: bool) -> Iterator[SparsePerceptron]:
    """One for each run of the bank."""
    for weight, bias in zip(*bank.hand_out(state), strict=True):
        model = SparsePerceptron(bank.n_inputs, bank.n_outputs)
        model.encoder, model.multilabel = encoder, multilabel
        model.input_scale.fill_(scale)
        model = on_device(model, bank.device)
        model.weight.data, model.bias.data = weight + 0.0, bias + 0.0  # copies, without negative zeros
        yield model


def fingerprint(*example_sets: Examples) -> str:
    digest = hashlib.sha256()
    for x, labels, _ in example_sets:
        parts: tuple[Tensor, ...] = (x.starts, x.columns, x.values) if isinstance(x, SparseRows) else (x,)
        for part in (*parts, labels):
            digest.update(f"{part.dtype} {tuple(part.shape)}".encode())
            digest.update(part.contiguous().cpu().numpy().data)
    return digest.hexdigest()
