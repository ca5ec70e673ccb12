"""Tables that a library reads for us: ARFF, Parquet and xlsx."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

import pandas as pd

from ..common.notes import note
from .source import Source

_ARFF_DATE = re.compile(r"^(\s*@attribute\s+(?:'[^']*'|\"[^\"]*\"|\S+)\s+)date\b.*$", re.IGNORECASE | re.MULTILINE)


def read_arff(source: Source, text: str) -> pd.DataFrame:
    import arff

    with _refusing(source, "an ARFF file"):
        # The library knows no dates. As text they are recognised later on.
        content = arff.loads(_ARFF_DATE.sub(r"\1string", text).replace("\t", " "))
    frame = pd.DataFrame(content["data"], columns=[name for name, _ in content["attributes"]])
    return frame.astype({name: "category" for name, kind in content["attributes"] if isinstance(kind, list)})


def read_parquet(source: Source, content: bytes) -> pd.DataFrame:
    _require(source, "Parquet", "pyarrow")
    with _refusing(source, "a Parquet file"):
        return pd.read_parquet(io.BytesIO(content)).reset_index(drop=True)


def xlsx_as_csv(source: Source, content: bytes) -> str:
    """As text, so that titles and the header are found as in any table."""
    _require(source, "xlsx", "openpyxl")
    with _refusing(source, "an xlsx file"), pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
        sheet, names = book.parse(header=None, dtype=object, na_filter=False), book.sheet_names
    if len(names) > 1:
        note(source, f"read the first of its {len(names)} sheets, {names[0]!r}")
    return sheet.to_csv(header=False, index=False, lineterminator="\n")


def _require(source: Source, format_name: str, package: str) -> None:
    if find_spec(package) is None:
        raise ValueError(f'{source} is a {format_name} file, which needs {package}; pip install ".[tables]" brings it')


@contextmanager
def _refusing(source: Source, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has errors of its own
        try:
            reason = str(error)
        except (TypeError, ValueError):  # liac-arff formats the file's own text into its message
            reason = type(error).__name__
        raise ValueError(f"cannot read {source} as {what}: {reason[:200]}") from None
