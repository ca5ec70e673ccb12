"""The loop of a fit, with what happens between its chunks: the bar, callbacks and checkpoints."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ..common.progress import progress_bar
from ..data.arrays import Examples
from .chunks import DivergedError, chunks
from .learner import FitRun, fingerprint
from .schedule import Schedule

_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_TIME_SHARE = 0.05


class FitObservers(NamedTuple):
    progress: bool
    save: Callable[[], None] | None
    callback: Callable[[], object] | None
    callback_every: int | None


class SaveTimer:
    """About once a second, or less often if saving would take more than a small share of the time."""

    def __init__(self) -> None:
        self._next_save = 0.0

    def save_if_due(self, save: Callable[[], None]) -> None:
        if (started := time.monotonic()) >= self._next_save:
            save()
            taken = time.monotonic() - started
            self._next_save = started + max(_CHECKPOINT_SECONDS, taken / _CHECKPOINT_TIME_SHARE)


def run_fit(
    run: FitRun, schedule: Schedule, examples: Examples, observers: FitObservers, lock: AbstractContextManager[object]
) -> None:
    """`lock` is held during each chunk, so that other threads read the trainer only between two."""
    save = observers.save
    try:
        if save or observers.callback:
            run.note_data(fingerprint(examples))
        _observed_chunks(run, schedule, observers, lock)
    except DivergedError:
        run.cancel()
        save = None
        raise
    except BaseException:
        run.note_data(fingerprint(examples))
        raise
    finally:
        run.close()
        if save:
            save()


def _observed_chunks(
    run: FitRun, schedule: Schedule, observers: FitObservers, lock: AbstractContextManager[object]
) -> None:
    every, timer, reported = observers.callback_every, SaveTimer(), run.steps_done()
    remaining = chunks(run, schedule, every)
    with progress_bar(observers.progress, schedule.steps, schedule.count, reported) as bar:
        while True:
            with lock:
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
