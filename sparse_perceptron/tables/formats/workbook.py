"""A sheet of an xlsx workbook as CSV text, so that titles and the header are found as in any table."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from contextlib import closing
from itertools import islice
from typing import Any

from ...common.text import note
from ...preprocessing.numbers import deciding_mark
from ...preprocessing.reading import find_names, listed
from .frames import MOST_CELLS, refusing, require
from .source import ReadOptions, Source, check_size

Cells = dict[int, dict[int, Any]]  # the filled ones, by row and by column

_SEARCHED_ROWS = 30
_ALWAYS_READ_CELLS, _MOST_CELLS_PER_FILLED = 2**20, 100
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")


def as_csv(source: Source, content: bytes, options: ReadOptions, wanted: list[str]) -> str:
    """Unless a sheet is named, it is the first visible one whose header has the `wanted` names, or any cell."""
    require(source, "xlsx", "openpyxl")
    import openpyxl

    with refusing(source, "an xlsx file"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(_transitional(source, content), read_only=True, data_only=True, keep_links=False)
    with closing(book):
        names = [sheet.title for sheet in book.worksheets]
        if not names:
            raise ValueError(f"{source} has no sheet")
        if options.sheet is None:
            names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"] or names
            name = _likeliest_sheet(source, book, names, wanted)
        else:
            name = _named_sheet(source, names, options.sheet)
        cells = _cells(source, book[name])
    if options.sheet is None and len(names) > 1:
        note(source, f"read the sheet {name!r} of {listed(names)}; `sheet=` picks another")
    return _text(source, cells, options.decimal)


def _transitional(source: Source, content: bytes) -> io.BytesIO:
    """A Strict workbook holds the same under other namespaces, which openpyxl does not know."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(source, sum(member.file_size for member in archive.infolist()))
        if not _STRICT.search(archive.read("xl/workbook.xml")):
            return io.BytesIO(content)
        with zipfile.ZipFile(result := io.BytesIO(), "w") as usual:
            for name in archive.namelist():
                usual.writestr(name, _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name)))
    return result


def _named_sheet(source: Source, names: list[str], sheet: str) -> str:
    (place,) = find_names([sheet], names)
    if place is None and sheet.isdecimal() and 0 < int(sheet) <= len(names):
        place = int(sheet) - 1
    if place is None:
        raise ValueError(f"{source} has no sheet {sheet!r}; give `sheet=` one of {listed(names)}, or its number")
    return names[place]


def _likeliest_sheet(source: Source, book: Any, names: list[str], wanted: list[str]) -> str:
    filled_sheets = []
    for name in names if len(names) > 1 else ():
        rows = [
            [str(cell).strip() for cell in row.values()] for row in _cells(source, book[name], _SEARCHED_ROWS).values()
        ]
        if width := max(map(len, rows), default=0):
            header = next(row for row in rows if len(row) > width / 2)  # below any title
            if None not in find_names(wanted, header):
                return name
            filled_sheets.append(name)
    return (filled_sheets or names)[0]


def _cells(source: Source, sheet: Any, n_rows: int | None = None) -> Cells:
    sheet.reset_dimensions()  # those that it claims would be filled in
    with refusing(source, "an xlsx file"):
        rows = (
            {
                column: "" if cell.data_type == "e" else cell.value
                for column, cell in enumerate(row)
                if cell.value not in (None, "")
            }
            for row in islice(sheet.rows, n_rows)
        )
        return {number: row for number, row in enumerate(rows) if row}


def _text(source: Source, cells: Cells, decimal: str | None) -> str:
    """A typed number is written so that it reads the same under the mark of the cells that hold text."""
    from openpyxl.utils import get_column_letter

    height, width = max(cells, default=-1) + 1, max(map(max, cells.values()), default=-1) + 1
    n_filled = sum(map(len, cells.values()))
    if height * width > min(MOST_CELLS, max(_ALWAYS_READ_CELLS, _MOST_CELLS_PER_FILLED * n_filled)):
        row = max(cells, key=lambda row: (row + 1) * (max(cells[row]) + 1))
        place = f"{get_column_letter(max(cells[row]) + 1)}{row + 1}"
        raise ValueError(
            f"{source} spans {height:,} rows by {width:,} columns with only {n_filled:,} cells; "
            f"delete far ones such as {place}"
        )
    texts = (cell for row in islice(cells.values(), 200) for cell in row.values() if isinstance(cell, str))
    votes = Counter(filter(None, (deciding_mark([text]) for text in texts)))
    mark = decimal or max(votes, key=votes.__getitem__, default=".")

    def spelled(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        text = str(cell).removesuffix(".0")
        return (text + "0" * bool(re.fullmatch(r"-?\d{1,3}\.\d{3}", text))).replace(".", mark)  # 1.125 could be 1,125

    text = io.StringIO()
    rows = ([spelled(cells.get(row, {}).get(column, "")) for column in range(width)] for row in range(height))
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
