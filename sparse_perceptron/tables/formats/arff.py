"""Weka's attribute-relation file format, with its dense and sparse rows and their weights."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .source import RowError, Source

_TOKEN = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|%.*|[{}]|[^\s,{}%'"][^\s,{}%]*|['"]""")
_SPECIAL = re.compile(r"""['"{}%]""")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_NUMERIC = ("numeric", "real", "integer")
_MOST_CELLS = 2**28


class Attribute(NamedTuple):
    name: str
    kind: str  # "numeric", "nominal" or "text"
    values: list[str]  # of a nominal one

    @property
    def zero(self) -> str:
        """What a sparse row means by leaving it out."""
        return {"numeric": "0", "nominal": "".join(self.values[:1]), "text": ""}[self.kind]


class Relation(NamedTuple):
    frame: pd.DataFrame
    lines: list[int]  # of the rows
    weights: np.ndarray | None


def read_arff(source: Source, text: str) -> Relation:
    attributes, rows, lines, weights = list[Attribute](), list[list[str | None]](), list[int](), list[float]()
    is_in_data = False
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if not (tokens := _tokens(line)):
                continue
            if is_in_data:
                tokens, weight = _without_weight(tokens)
                rows.append(_cells(tokens, attributes))
                lines.append(number)
                weights.append(weight)
            elif tokens[0].lower() == "@attribute":
                attributes.append(_attribute(tokens[1:]))
            elif tokens[0].lower() not in ("@relation", "@data"):
                raise ValueError(f"ARFF has no {tokens[0][:40]!r} before @data")
            is_in_data |= tokens[0].lower() == "@data"
        except ValueError as error:
            raise RowError(source, number, str(error)) from None
        if len(rows) * len(attributes) > _MOST_CELLS:
            raise ValueError(f"{source} has over {_MOST_CELLS:,} cells; save it as svmlight, which stays sparse")
    by_column = zip(attributes, zip(*rows, strict=True), strict=False)
    columns = [_column(source, attribute, cells, lines) for attribute, cells in by_column]
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    return Relation(frame, lines, None if set(weights) <= {1} else np.array(weights))


def _tokens(line: str) -> list[str]:
    """Commas and blanks both separate. Quotes are still on, so that '?' differs from a missing value."""
    if not _SPECIAL.search(line):
        return line.replace(",", " ").split()
    tokens = [token for token in _TOKEN.findall(line) if token[0] != "%"]
    if "'" in tokens or '"' in tokens:
        raise ValueError("a quote is left open")
    return tokens


def _unquoted(token: str) -> str:
    if token[0] not in "'\"":
        return token
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), token[1:-1])


def _attribute(tokens: list[str]) -> Attribute:
    if len(tokens) < 2:
        raise ValueError("an attribute needs a name and a type")
    name, kind = _unquoted(tokens[0]), tokens[1].lower()
    if kind == "{":
        return Attribute(name, "nominal", [_unquoted(token) for token in tokens[2:] if token != "}"])
    if kind not in (*_NUMERIC, "string", "date"):
        raise ValueError(f"the attribute {name[:40]!r} has the type {kind[:40]!r}, which cannot be read")
    return Attribute(name, "numeric" if kind in _NUMERIC else "text", [])


def _without_weight(tokens: list[str]) -> tuple[list[str], float]:
    if len(tokens) < 4 or (tokens[-3], tokens[-1]) != ("{", "}"):
        return tokens, 1.0
    if not re.fullmatch(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", tokens[-2]):
        raise ValueError("a weight must be a number of at least 0")
    return tokens[:-3], float(tokens[-2])


def _cells(tokens: list[str], attributes: list[Attribute]) -> list[str | None]:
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


def _column(source: Source, attribute: Attribute, cells: tuple[str | None, ...], lines: list[int]) -> pd.Series:
    column = pd.Series(cells, dtype=object, name=attribute.name)
    if attribute.kind == "text":
        return column
    if attribute.kind == "nominal":
        is_valid, problem = column.isin(attribute.values), "is not among the declared values"
    else:
        is_valid, problem = pd.to_numeric(column, errors="coerce").notna() | column.isin(["NaN"]), "is not a number"
    for row in np.flatnonzero(column.notna() & ~is_valid)[:1]:
        raise RowError(source, lines[row], f"{column[row][:40]!r} {problem}", f"attribute {attribute.name[:40]!r}")
    return column.astype("category" if attribute.kind == "nominal" else np.float64)
