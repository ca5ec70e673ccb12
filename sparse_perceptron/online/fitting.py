"""The loop of a fit. Between its chunks come Ctrl-C, the bar, callbacks and checkpoints; their size changes no bit."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch

from ..common.modes import plain_arithmetic
from ..common.progress import progress_bar
from ..common.text import warn_the_caller
from ..common.threads import let_forks_pass
from ..data import Batch
from .learner import FitRun, Learner
from .schedule import Schedule

_CHUNK_SECONDS = 0.2
_CHUNK_GROWTH = 8
_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_TIME_SHARE = 0.05


class DivergedError(ValueError):
    def __init__(self, *_: object) -> None:
        super().__init__("the weights overflowed float32; scale x down with input_scale, or lower beta")


def chunks(run: FitRun, schedule: Schedule, every: int | None = None) -> Iterator[int]:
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
            raise DivergedError
        if done < stop:  # only a chunk that used all its ticks tells the speed
            ticks = max(1, int(ticks * min(_CHUNK_GROWTH, _CHUNK_SECONDS / seconds)))
        yield done


class FitObservers(NamedTuple):
    progress: bool
    save: Callable[[], None] | None
    callback: Callable[[], object] | None
    callback_every: int | None


class SaveTimer:
    """About once a second, or less often if saving would take more than a small share of the time.

    A save that fails is warned of, and the work goes on. The caller's last one may still succeed.
    """

    def __init__(self) -> None:
        self._next_save, self._has_failed = 0.0, False

    def save_if_due(self, save: Callable[[], None]) -> None:
        if (started := time.monotonic()) >= self._next_save:
            try:
                save()
            except OSError as error:
                if not self._has_failed:
                    warn_the_caller(f"{error}. Training goes on without a checkpoint")
                self._has_failed = True
            taken = time.monotonic() - started
            self._next_save = started + max(_CHECKPOINT_SECONDS, taken / _CHECKPOINT_TIME_SHARE)


def run_fit(
    learner: Learner, run: FitRun, batch: Batch, observers: FitObservers, lock: AbstractContextManager[object]
) -> None:
    """`lock` is held during each chunk, so that other threads read the trainer only between two."""
    fit, has_diverged = learner.fit, False
    assert fit is not None
    try:
        if observers.save or observers.callback:
            learner.fit = fit._replace(data=learner.fingerprint(batch))
        _observed_chunks(run, fit.schedule, observers, lock, learner.device)
    except DivergedError:
        has_diverged = True
        raise
    except BaseException:
        learner.fit = fit._replace(data=learner.fingerprint(batch))
        raise
    finally:
        with plain_arithmetic(learner.device):
            run.close(has_diverged=has_diverged)
        if observers.save and not has_diverged:
            observers.save()


def _observed_chunks(
    run: FitRun, schedule: Schedule, observers: FitObservers, lock: AbstractContextManager[object], device: torch.device
) -> None:
    every, timer, reported = observers.callback_every, SaveTimer(), run.steps_done()
    remaining = chunks(run, schedule, every)
    with progress_bar(observers.progress, schedule.steps, schedule.count, reported) as bar:
        while True:
            let_forks_pass()
            with lock, plain_arithmetic(device):
                done = next(remaining, None)
            if done is None:
                return
            bar.update(done - bar.n)
            is_due = not every or done // every > reported // every or done == schedule.steps
            if observers.callback and is_due:
                reported = done
                observers.callback()
            if observers.save:
                timer.save_if_due(observers.save)
            time.sleep(0)  # gives a thread that waits for the lock its turn
