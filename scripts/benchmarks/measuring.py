"""Timing on a noisy machine, and tables of the results."""

import argparse
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, TypeVar

import numpy as np

Options = argparse.Namespace
Name = TypeVar("Name")


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def side_by_side(contenders: Mapping[Name, Callable[[], Any]], rounds: int) -> dict[Name, np.ndarray]:
    """Seconds in each round, after one to warm up. The contenders take turns, so that noise hits them alike."""
    times = np.array([[seconds(work) for work in contenders.values()] for _ in range(rounds + 1)])
    return dict(zip(contenders, times[1:].T, strict=True))


def spread(values: Any, digits: int = 2) -> str:
    """The median, and the range."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def mean_and_sd(values: Any) -> str:
    return f"{np.mean(values):.4f} ± {np.std(values, ddof=1):.4f}"


def verdict(value: Any, *, least: float | None = None, most: float | None = None) -> str:
    middle = float(np.median(value))
    if least is not None:
        return f"at least {least:g}: {'met' if middle >= least else 'MISSED'}"
    return f"at most {most:g}: {'met' if most is not None and middle <= most else 'MISSED'}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)
