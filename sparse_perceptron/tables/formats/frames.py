"""Tables that a library reads for us: Parquet, xlsx and JSON."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

import pandas as pd

from ...common.notes import note
from ...preprocessing.frames import flattened
from ...preprocessing.names import find_names, listed
from .source import RowError, Source
from .text import TextBlock

_SEARCHED_ROWS = 30


def read_parquet(source: Source, content: bytes) -> pd.DataFrame:
    _require(source, "Parquet", "pyarrow")
    from pyarrow import BufferReader, parquet

    with _refusing(source, "a Parquet file"):
        table = parquet.read_table(BufferReader(content))
        frame = table.to_pandas()
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
        # Arrow restores the categories of text alone.
        described = (table.schema.pandas_metadata or {}).get("columns", [])
        categories = {column["name"] for column in described if column["pandas_type"] == "categorical"}
        return frame.astype({name: "category" for name in frame.columns if name in categories})


def read_json(source: Source, block: TextBlock) -> tuple[pd.DataFrame, list[int]]:
    """An object on each line, or one array of objects. Also gives the line or the number of each."""
    if block.text.lstrip().startswith("["):
        records = _json_value(source, block.text, block.first_line)
        numbered = dict(enumerate(records if isinstance(records, list) else (), 1))
    else:
        lines = enumerate(block.text.split("\n"), block.first_line)
        numbered = {number: _json_value(source, line, number) for number, line in lines if line.strip()}
    for number, record in numbered.items():
        if not isinstance(record, dict):
            raise RowError(source, number, 'a row of JSON must be an object, such as {"age": 41, "label": "yes"}')
    return pd.DataFrame(list(numbered.values()), index=range(len(numbered))), list(numbered)


def with_absent_keys(source: Source, frame: pd.DataFrame, names: list[str], *, is_first_block: bool) -> pd.DataFrame:
    """A JSON object may leave out what is missing. A file that has none of the names is another table."""
    frame = flattened(frame)
    places = find_names(names, list(frame.columns))
    absent = [name for name, place in zip(names, places, strict=True) if place is None]
    if not absent or (is_first_block and absent == names):
        return frame
    note(source, f"rows without {listed(absent)} count as having missing values there")
    return frame.reindex(columns=[*frame.columns, *absent])


def xlsx_as_csv(source: Source, content: bytes, sheet: str | None, wanted: list[str]) -> str:
    """As text, so that titles and the header are found as in any table.

    Without a `sheet`, it is the first whose header has the `wanted` names, or else the first with anything on it.
    """
    _require(source, "xlsx", "openpyxl")
    with _refusing(source, "an xlsx file"):
        book = pd.ExcelFile(io.BytesIO(content), engine="openpyxl")
    with book:
        names = list(book.sheet_names)
        name = _likeliest_sheet(source, book, wanted) if sheet is None else _named_sheet(source, names, sheet)
        cells = _cells(source, book, name)
    if sheet is None and len(names) > 1:
        note(source, f"read the sheet {name!r} of {listed(names)}; `sheet=` picks another")
    return cells.to_csv(header=False, index=False, lineterminator="\n")


def _json_value(source: Source, text: str, line: int) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        problem = f"this is neither JSON Lines nor a JSON array of objects ({getattr(error, 'msg', 'too large')})"
        raise RowError(source, line + getattr(error, "lineno", 1) - 1, problem) from None


def _named_sheet(source: Source, names: list[str], sheet: str) -> str:
    (place,) = find_names([sheet], names)
    if place is None and sheet.isdecimal() and 0 < int(sheet) <= len(names):
        place = int(sheet) - 1
    if place is None:
        raise ValueError(f"{source} has no sheet {sheet!r}; give `sheet=` one of {listed(names)}, or its number")
    return names[place]


def _likeliest_sheet(source: Source, book: pd.ExcelFile, wanted: list[str]) -> str:
    filled_sheets = []
    for name in book.sheet_names if len(book.sheet_names) > 1 else ():
        top = _cells(source, book, name, _SEARCHED_ROWS).to_numpy()
        rows = [[str(cell).strip() for cell in row if cell != ""] for row in top]
        if width := max(map(len, rows), default=0):
            header = next(row for row in rows if len(row) > width / 2)  # below any title
            if None not in find_names(wanted, header):
                return name
            filled_sheets.append(name)
    return (filled_sheets or book.sheet_names)[0]


def _cells(source: Source, book: pd.ExcelFile, sheet: str, n_rows: int | None = None) -> pd.DataFrame:
    with _refusing(source, "an xlsx file"):
        return pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=n_rows)


def _require(source: Source, format_name: str, package: str) -> None:
    if find_spec(package) is None:
        raise ValueError(f'{source} is a {format_name} file, which needs {package}; pip install ".[tables]" brings it')


@contextmanager
def _refusing(source: Source, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has errors of its own
        raise ValueError(f"cannot read {source} as {what}: {str(error)[:200]}") from None
