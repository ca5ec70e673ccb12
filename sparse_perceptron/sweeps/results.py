"""A sweep's folder: results.csv with a row for each run, and sweep.json with what all rows have in common."""

import csv
import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from ..common.files import require_writable, write_atomically
from ..common.storage import check_version

FORMAT_VERSION = 1
TABLE, MANIFEST, PLOT = "results.csv", "sweep.json", "tradeoff.png"
# By field of Constraints. The column `sparsity` is the measured one.
STRENGTHS = {name: name for name in ("threshold", "margin", "gap", "inhibitory", "keep")} | {
    "sparsity": "target_sparsity"
}
SETTING = ("rule", *STRENGTHS.values())
_MEASURES = (
    "train_balanced_accuracy",
    "train_accuracy",
    "test_balanced_accuracy",
    "test_accuracy",
    "sparsity",
    "mean_weight",
)
_TYPES: dict[str, type] = {
    "rule": str,
    **dict.fromkeys(STRENGTHS.values(), float),
    "seed": int,
    **dict.fromkeys(_MEASURES, float),
    "updates": int,
}

Row = dict[str, Any]


def run_key(row: Row) -> tuple[Any, ...]:
    return tuple(row[column] for column in (*SETTING, "seed"))


def open_folder(folder: Path, common: dict[str, Any]) -> list[Row]:
    """The finished rows, if they were made with the same `common` settings."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise type(error)(f"cannot make the folder {folder}: {error.strerror}; choose another path") from None
    require_writable(folder / TABLE)
    rows, stored = [], {}
    if (folder / TABLE).exists():
        stored, rows = _read_manifest(folder), read_rows(folder / TABLE)
        for name in common.keys() & stored.keys():
            if stored[name] != common[name]:
                raise ValueError(
                    f"{folder} holds a sweep with other settings ({name}: {stored[name]}, not {common[name]}); "
                    "use the same ones, or another folder"
                )
    manifest = {"format_version": FORMAT_VERSION, **stored, **common}
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=2).encode() + b"\n")
    return rows


def write_rows(folder: Path, rows: Iterable[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, [*_TYPES, "format_version"], lineterminator="\n")
    writer.writeheader()
    # Sorted, so that the file does not depend on the order in which runs ended.
    ordered = sorted(rows, key=lambda row: [(value is not None, value) for value in run_key(row)])
    writer.writerows({**row, "format_version": FORMAT_VERSION} for row in ordered)
    write_atomically(folder / TABLE, text.getvalue().encode())


def read_rows(path: Path) -> list[Row]:
    rows = []
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        for number, cells in enumerate(csv.DictReader(file), 2):
            check_version(path, cells.get("format_version") or "", FORMAT_VERSION)
            try:
                rows.append(
                    {
                        name: None if cells[name] == "" and name in SETTING else kind(cells[name])
                        for name, kind in _TYPES.items()
                    }
                )
            except (KeyError, TypeError, ValueError):
                raise ValueError(f"{path} is damaged in row {number}; delete that row, and it is run again") from None
    return rows


def as_table(rows: Iterable[Row]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=list(_TYPES)).astype(_TYPES)


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Means over the seeds of each setting, and the spread of the test figure."""
    setting = [column for column in SETTING if table[column].notna().any()]
    return (
        table.groupby(setting, dropna=False, sort=False)
        .agg(
            train_balanced_accuracy=("train_balanced_accuracy", "mean"),
            test_balanced_accuracy=("test_balanced_accuracy", "mean"),
            test_sd=("test_balanced_accuracy", "std"),
            sparsity=("sparsity", "mean"),
        )
        .reset_index()
    )


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        stored = json.loads((folder / MANIFEST).read_bytes())
        version = str(stored["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(f"{folder} holds a {TABLE} without a readable {MANIFEST}; choose another folder") from None
    check_version(folder / MANIFEST, version, FORMAT_VERSION)
    return stored
