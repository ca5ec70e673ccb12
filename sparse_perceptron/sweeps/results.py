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

FORMAT_VERSION = 3
TABLE, MANIFEST, PLOT = "results.csv", "sweep.json", "tradeoff.png"
# By field of Constraints. The column `sparsity` is the measured one.
STRENGTHS = {
    "threshold": "threshold",
    "margin": "margin",
    "gap": "gap",
    "inhibitory": "inhibitory",
    "keep": "keep",
    "sparsity": "target_sparsity",
    "nonzeros": "nonzeros",
    "shared_support": "shared_support",
}
_OFF_IN_VERSION_1 = {"nonzeros": None, "shared_support": False}
SETTING = ("rule", *STRENGTHS.values())
CLASS_FIGURES, REGRESSION_FIGURES = ("balanced_accuracy", "accuracy"), ("r2", "rmse")
_OF_CLASSES, _OF_REGRESSION = (
    [f"{part}_{figure}" for part in ("train", "test") for figure in figures]
    for figures in (CLASS_FIGURES, REGRESSION_FIGURES)
)
_MEASURES = (*_OF_CLASSES, *_OF_REGRESSION, "sparsity", "mean_weight")
_TYPES: dict[str, type] = {
    "rule": str,
    **{column: float for column in STRENGTHS.values() if column not in _OFF_IN_VERSION_1},
    "seed": int,
    **dict.fromkeys(_MEASURES, float),
    "updates": int,
    "nonzeros": float,
    "shared_support": bool,
}

ResultRow = dict[str, Any]


class OtherDataError(ValueError):
    """The folder holds a sweep on other data."""


def run_key(row: ResultRow) -> tuple[Any, ...]:
    return tuple(row[column] for column in (*SETTING, "seed"))


def open_folder(folder: Path, common: dict[str, Any]) -> list[ResultRow]:
    """The finished rows, if they were made with the same `common` settings."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise type(error)(f"cannot make the folder {folder}: {error.strerror}; choose another path") from None
    require_writable(folder / TABLE)
    rows, stored = [], {}
    if (folder / TABLE).exists():
        stored, rows = _read_manifest(folder), read_rows(folder / TABLE)
        _require_same_settings(folder, stored, common)
    manifest = {"format_version": 1, **stored, **common}
    if manifest.keys() & {
        "pocket",
        "regression",
    }:  # which an older release would pass over, and so mix two kinds of rows
        manifest["format_version"] = 3
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=2).encode() + b"\n")
    return rows


def write_rows(folder: Path, rows: Iterable[ResultRow]) -> None:
    text = io.StringIO()
    # Sorted, so that the file does not depend on the order in which runs ended.
    ordered = sorted(rows, key=lambda row: [(value is not None, value) for value in run_key(row)])
    columns = _columns_for(ordered)
    version = 3 if "test_r2" in columns else 2 if "nonzeros" in columns else 1
    writer = csv.DictWriter(text, [*columns, "format_version"], lineterminator="\n", extrasaction="ignore")
    writer.writeheader()
    writer.writerows({**row, "format_version": version} for row in ordered)
    write_atomically(folder / TABLE, text.getvalue().encode())


def read_rows(path: Path) -> list[ResultRow]:
    rows = []
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        for number, cells in enumerate(csv.DictReader(file), 2):
            check_version(path, cells.get("format_version") or "", FORMAT_VERSION)
            try:
                names = _TYPES.keys() - (_OFF_IN_VERSION_1 if cells["format_version"] == "1" else {})
                names -= set(_OF_CLASSES if cells["rule"] == "regression" else _OF_REGRESSION)
                rows.append(_OFF_IN_VERSION_1 | {name: _parsed(name, cells[name]) for name in names})
            except (KeyError, TypeError, ValueError, AttributeError):
                raise ValueError(f"{path} is damaged in row {number}; delete that row, and it is run again") from None
    return rows


def as_table(rows: Iterable[ResultRow]) -> pd.DataFrame:
    rows = list(rows)
    columns = _columns_for(rows)
    return pd.DataFrame(rows, columns=columns).astype({name: _TYPES[name] for name in columns})


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Means over the seeds of each setting, and the spread of the test figure."""
    setting = [column for column in SETTING if column in table and table[column].notna().any()]
    if "shared_support" in setting and not table["shared_support"].any():
        setting.remove("shared_support")
    figure = "r2" if "test_r2" in table else "balanced_accuracy"
    means = {name: (name, "mean") for name in (f"train_{figure}", f"test_{figure}")}
    groups = table.groupby(setting, dropna=False, sort=False)
    return groups.agg(**means, test_sd=(f"test_{figure}", "std"), sparsity=("sparsity", "mean")).reset_index()


def _require_same_settings(folder: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Each rule adds its own keys, so only those in both count."""
    stored, wanted = ({"pocket": False} | each if "paper_rates" in each else each for each in (stored, wanted))
    for name in wanted.keys() & stored.keys():
        if stored[name] != wanted[name]:
            raise (OtherDataError if name == "data" else ValueError)(
                f"{folder} holds a sweep with other settings ({name}: {stored[name]}, not {wanted[name]}); "
                "use the same ones, or another folder"
            )


def _columns_for(rows: list[ResultRow]) -> list[str]:
    """The columns of version 2 appear only where a row uses them."""
    uses_them = any(row[name] != off for row in rows for name, off in _OFF_IN_VERSION_1.items())
    is_regression = any(row["rule"] == "regression" for row in rows)
    unused = {
        *(_OF_CLASSES if is_regression else _OF_REGRESSION),
        *(() if uses_them or is_regression else _OFF_IN_VERSION_1),
    }
    return [name for name in _TYPES if name not in unused]


def _parsed(name: str, cell: str) -> object:
    if _TYPES[name] is bool:
        return {"true": True, "false": False}[cell.lower()]
    if name == "nonzeros" and cell:
        return int(cell)
    return None if cell == "" and name in SETTING else _TYPES[name](cell)


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        stored = json.loads((folder / MANIFEST).read_bytes())
        version = str(stored["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(f"{folder} holds a {TABLE} without a readable {MANIFEST}; choose another folder") from None
    check_version(folder / MANIFEST, version, FORMAT_VERSION)
    return stored
