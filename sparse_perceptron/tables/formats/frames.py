"""Tables whose format declares their columns: Parquet, JSON, and Weka's ARFF."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...common.text import note
from ...preprocessing.cells import flattened
from ...preprocessing.reading import find_names, listed
from .source import RowError, Source
from .text import TextBlock

_TOKEN = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|%.*|[{}]|[^\s,{}%'"][^\s,{}%]*|['"]""", re.ASCII)
_SPECIAL = re.compile(r"""['"{}%]""")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_JAVA_FIELD = re.compile(r"'[^']*'|([A-Za-z])\1*")
_JAVA_CODES = dict(zip("yMdDHhmsSaEZXz", "YmdjHIMSfpazzZ", strict=True)) | {
    "yy": "y",
    "MMM": "b",
    "MMMM": "B",
    "EEEE": "A",
}
_NUMERIC = ("numeric", "real", "integer")
MOST_CELLS = 2**28


def read_parquet(source: Source, content: bytes) -> pd.DataFrame:
    require(source, "Parquet", "pyarrow")
    from pyarrow import BufferReader, parquet

    with refusing(source, "a Parquet file"):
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


def _json_value(source: Source, text: str, line: int) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        problem = f"this is neither JSON Lines nor a JSON array of objects ({getattr(error, 'msg', 'too large')})"
        raise RowError(source, line + getattr(error, "lineno", 1) - 1, problem) from None


def require(source: Source, format_name: str, package: str) -> None:
    if find_spec(package) is None:
        raise ValueError(f'{source} is a {format_name} file, which needs {package}; pip install ".[tables]" brings it')


@contextmanager
def refusing(source: Source, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has errors of its own
        raise ValueError(f"cannot read {source} as {what}: {str(error)[:200]}") from None


class Attribute(NamedTuple):
    name: str
    kind: str  # "numeric", "nominal", "date" or "text"
    values: list[str]  # of a nominal one, or the format of a date

    @property
    def zero(self) -> str:
        """What a sparse row means by leaving it out."""
        return {"numeric": "0", "nominal": "".join(self.values[:1])}.get(self.kind, "")


class Relation(NamedTuple):
    frame: pd.DataFrame
    lines: list[int]  # of the rows
    weights: np.ndarray | None


def read_arff(source: Source, text: str) -> Relation:
    attributes, rows, lines, weights = list[Attribute](), list[list[str | None]](), list[int](), list[float]()
    is_in_data = False
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if not (tokens := _arff_tokens(line)):
                continue
            if is_in_data:
                tokens, weight = _without_weight(tokens)
                rows.append(_arff_cells(tokens, attributes))
                lines.append(number)
                weights.append(weight)
            elif tokens[0].lower() == "@attribute":
                attributes.append(_arff_attribute(tokens[1:]))
            elif tokens[0].lower() not in ("@relation", "@data"):
                raise ValueError(f"ARFF has no {tokens[0][:40]!r} before @data")
            is_in_data |= tokens[0].lower() == "@data"
        except ValueError as error:
            raise RowError(source, number, str(error)) from None
        if len(rows) * len(attributes) > MOST_CELLS:
            raise ValueError(f"{source} has over {MOST_CELLS:,} cells; save it as svmlight, which stays sparse")
    by_column = zip(attributes, zip(*rows, strict=True), strict=False)
    columns = [_arff_column(source, attribute, cells, lines) for attribute, cells in by_column]
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    return Relation(frame, lines, None if set(weights) <= {1} else np.array(weights))


def _arff_tokens(line: str) -> list[str]:
    """Commas and blanks both separate. Quotes are still on, so that '?' differs from a missing value."""
    if line.isascii() and not _SPECIAL.search(line):
        return line.replace(",", " ").split()
    tokens = [token for token in _TOKEN.findall(line) if token[0] != "%"]
    if "'" in tokens or '"' in tokens:
        raise ValueError("a quote is left open")
    return tokens


def _unquoted(token: str) -> str:
    if token[0] not in "'\"":
        return token
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), token[1:-1])


def _arff_attribute(tokens: list[str]) -> Attribute:
    if len(tokens) < 2:
        raise ValueError("an attribute needs a name and a type")
    name, kind = _unquoted(tokens[0]), tokens[1].lower()
    if kind == "{":
        return Attribute(name, "nominal", [_unquoted(token) for token in tokens[2:] if token != "}"])
    if kind not in (*_NUMERIC, "string", "date"):
        raise ValueError(f"the attribute {name[:40]!r} has the type {kind[:40]!r}, which cannot be read")
    if kind == "date" and len(tokens) > 2:
        return Attribute(name, "date", [_JAVA_FIELD.sub(_as_strftime, _unquoted(tokens[2]).replace("%", "%%"))])
    return Attribute(name, "numeric" if kind in _NUMERIC else "text", [])


def _as_strftime(field: re.Match[str]) -> str:
    """Of Java's SimpleDateFormat."""
    if field[0].startswith("'"):
        return field[0][1:-1] or "'"
    if (code := _JAVA_CODES.get(field[0], _JAVA_CODES.get(field[0][0]))) is None:
        raise ValueError(f"{field[0]!r} in the format of a date cannot be read")
    return f"%{code}"


def _without_weight(tokens: list[str]) -> tuple[list[str], float]:
    if len(tokens) < 4 or (tokens[-3], tokens[-1]) != ("{", "}"):
        return tokens, 1.0
    if not re.fullmatch(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", tokens[-2]):
        raise ValueError("a weight must be a number of at least 0")
    return tokens[:-3], float(tokens[-2])


def _arff_cells(tokens: list[str], attributes: list[Attribute]) -> list[str | None]:
    values = [None if token == "?" else _unquoted(token) for token in tokens]
    if tokens[0] != "{":
        if len(values) != len(attributes):
            raise ValueError(f"the row has {len(values)} cells, but there are {len(attributes)} attributes")
        return values
    if tokens[-1] != "}" or len(tokens) % 2:
        raise ValueError("a sparse row must hold pairs of an index and a value, in braces")
    cells: list[str | None] = [attribute.zero for attribute in attributes]
    for index, value in zip(tokens[1:-1:2], values[2:-1:2], strict=True):
        if not index.isdecimal() or int(index) >= len(attributes):
            raise ValueError(f"{index[:40]!r} is not the index of an attribute")
        cells[int(index)] = value
    return cells


def _arff_column(source: Source, attribute: Attribute, cells: tuple[str | None, ...], lines: list[int]) -> pd.Series:
    column = pd.Series(cells, dtype=object, name=attribute.name)
    if attribute.kind == "text":
        return column
    if attribute.kind == "date":
        dates = pd.to_datetime(column, errors="coerce", format=attribute.values[0], utc=True).dt.tz_localize(None)
        is_valid, problem = dates.notna() | (column == ""), "is not a date of the declared format"
    elif attribute.kind == "nominal":
        is_valid, problem = column.isin(attribute.values), "is not among the declared values"
    else:
        is_valid, problem = pd.to_numeric(column, errors="coerce").notna() | column.isin(["NaN"]), "is not a number"
    for row in np.flatnonzero(column.notna() & ~is_valid)[:1]:
        raise RowError(source, lines[row], f"{column[row][:40]!r} {problem}", f"attribute {attribute.name[:40]!r}")
    if attribute.kind == "date":
        return dates
    return column.astype("category" if attribute.kind == "nominal" else np.float64)
