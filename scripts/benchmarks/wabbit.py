"""Vowpal Wabbit's driver, through its Python package."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any


def run(*flags: object) -> None:
    from vowpalwabbit import Workspace

    Workspace(arg_list=[*map(str, flags), "--holdout_off", "--quiet"]).finish()


def write_rows(path: Path, x: Any, labels: Iterable[object]) -> None:
    """`x` is a CSR matrix."""
    with path.open("w") as file:
        for label, begin, end in zip(labels, x.indptr[:-1], x.indptr[1:], strict=True):
            entries = zip(x.indices[begin:end].tolist(), x.data[begin:end].tolist(), strict=True)
            print(label, "|", " ".join(f"{column}:{value:.4f}" for column, value in entries), file=file)
