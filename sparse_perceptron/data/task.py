"""A named data set or a user's files, as the training and test parts that the command line works on."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .files.reader import read_file
from .files.source import FileData, Layout, ReadOptions, note
from .labels import class_indices, class_names, is_matrix
from .named import read_named

_HELD_OUT = 0.2


class Task(NamedTuple):
    train: tuple[Any, np.ndarray]
    test: tuple[Any, np.ndarray]
    layout: Layout


def named_task(name: str, data_dir: Path | None) -> Task:
    images = read_named(name, data_dir)
    return Task(images.train, images.test, Layout(images.train[0].shape[1], None, list(map(str, images.classes))))


def file_task(path: Path, test_path: Path | None, options: ReadOptions) -> Task:
    data = read_file(path, options)
    labels = _required_labels(path, data)
    layout = Layout(data.x.shape[1], data.input_names, class_names(path, labels), data.reading)
    x, y = data.x, class_indices(path, labels, layout.classes)
    if test_path is not None:
        return Task((x, y), labelled(test_path, options, layout), layout)
    held = _held_out(y)
    if not held.any():
        raise ValueError(f"{path} has too few rows to hold some out; give a --test file")
    note(path, f"no --test file, so a stratified {held.sum():,} of its {len(y):,} rows are held out as the test part")
    return Task((x[~held], y[~held]), (x[held], y[held]), layout)


def labelled(path: Path, options: ReadOptions, layout: Layout) -> tuple[Any, np.ndarray]:
    data = read_file(path, options, layout)
    return data.x, class_indices(path, _required_labels(path, data), layout.classes)


def _required_labels(path: Path, data: FileData) -> np.ndarray:
    if data.labels is None:
        raise ValueError(f"{path} has no labels; give their column, array or IDX file with --label")
    return data.labels


def _held_out(y: np.ndarray) -> np.ndarray:
    """The same part for every seed. Each class stays in training, and is tested if it has two rows."""
    strata = np.where(y != 0, y.sum(0), np.inf).argmin(1) if is_matrix(y) else y  # a row's rarest label
    order = np.random.RandomState(0).permutation(len(y))  # this generator's stream is frozen across releases
    held = np.zeros(len(y), dtype=bool)
    for stratum in np.unique(strata):
        rows = order[strata[order] == stratum]
        held[rows[: min(len(rows) - 1, math.ceil(_HELD_OUT * len(rows) - 1e-9))]] = True
    return held
