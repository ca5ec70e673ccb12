"""Cuts a run into chunks. Between them the caller sees Ctrl-C, progress and checkpoints; their size changes no bit."""

import time
from collections.abc import Iterator, Sequence
from typing import Protocol

from .schedule import Schedule

_CHUNK_SECONDS = 0.2
_CHUNK_GROWTH = 8


class DivergedError(ValueError):
    pass


class Advancing(Protocol):
    """A run under way."""

    @property
    def first_ticks(self) -> int: ...

    @property
    def stops(self) -> Sequence[int]:
        """The steps at which a chunk must end."""

    def advance(self, stop: int, ticks: int) -> None: ...

    def steps_done(self) -> int: ...

    def is_finite(self) -> bool: ...


def chunks(run: Advancing, schedule: Schedule, every: int | None = None) -> Iterator[int]:
    """Advance to the end. Yields the steps done after each chunk, which include all multiples of `every`."""
    ticks, done = run.first_ticks, run.steps_done()
    per_tick, every = schedule.steps_per_tick, schedule.whole_batches(every or schedule.steps)
    while done < schedule.steps:
        stop = min(schedule.steps, (done // every + 1) * every, *(step for step in run.stops if step > done))
        ticks_now = min(ticks, -(-(stop - done) // per_tick)) if schedule.count == "examples" else ticks
        started = time.perf_counter()
        run.advance(stop, ticks_now)
        done = run.steps_done()
        seconds = time.perf_counter() - started
        if not run.is_finite():  # not timed: it costs the same however short the chunk
            raise DivergedError("the weights overflowed float32; scale x down with input_scale, or lower beta")
        if done < stop:  # only a chunk that used all its ticks tells the speed
            ticks = max(1, int(ticks * min(_CHUNK_GROWTH, _CHUNK_SECONDS / seconds)))
        yield done
