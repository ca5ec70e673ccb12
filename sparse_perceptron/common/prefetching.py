"""Making the next item while the last is in use."""

import queue
import threading
from collections.abc import Iterator
from typing import TypeVar

Item = TypeVar("Item")


def prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """One item ahead, on a thread that does not keep the process alive while it waits for a pipe."""
    ready: queue.SimpleQueue[tuple[Item] | BaseException] = queue.SimpleQueue()

    def fetch() -> None:
        try:
            ready.put((next(items),))
        except BaseException as error:
            ready.put(error)

    threading.Thread(target=fetch, daemon=True).start()
    while isinstance(outcome := ready.get(), tuple):
        threading.Thread(target=fetch, daemon=True).start()
        yield outcome[0]
    if not isinstance(outcome, StopIteration):
        raise outcome
