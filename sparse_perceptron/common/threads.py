"""Running kernels on threads so that an interrupt cannot leave their work half done."""

import threading
from collections.abc import Callable, Sequence


def run_all(tasks: Sequence[Callable[[], object]], threads: int) -> None:
    """Finish every task, and only then raise what interrupted the wait, or what a task raised.

    The threads are made for each call, which leaves none behind to upset a fork.
    """
    waiting = list(reversed(tasks))
    finished: list[object] = []
    errors: list[BaseException] = []
    all_finished = threading.Event()

    def work() -> None:
        while task := _next(waiting):
            try:
                task()
            except BaseException as error:
                errors.append(error)
            finished.append(task)
            if len(finished) == len(tasks):
                all_finished.set()

    workers: list[threading.Thread] = []
    while tasks and not all_finished.is_set():
        try:
            while waiting and len(workers) < min(threads, len(tasks)):
                workers.append(_started(work))
            all_finished.wait()
        except BaseException as error:
            if not workers and isinstance(error, RuntimeError):  # no thread could be started, so nothing has run
                raise
            errors.append(error)
            threads = max(1, len(workers))
    if errors:
        raise errors[0]


def _next(waiting: list[Callable[[], object]]) -> Callable[[], object] | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


def _started(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work)
    thread.start()
    return thread
