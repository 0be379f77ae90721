"""Excel and OpenDocument workbooks. Formulas give their saved values, and macros never run."""

import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd
import pyarrow as pa

from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.readers.layout import SAMPLE_ROWS, Row, filled, find_header, frame
from bayesfrail.readers.options import Options
from bayesfrail.readers.source import damaged, extra


class _StoredNumber(str):
    """The digits of a cell that the workbook holds as a number."""


def read_excel(file: Path, options: Options) -> pd.DataFrame:
    """Read the named sheet, or the only one that holds a table."""
    options.refuse(file, "sep", "encoding", "codes")
    calamine = extra("python_calamine", file)
    try:
        with file.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        names = book.sheet_names
        if options.sheet is not None and options.sheet not in names:
            near = suggestion(options.sheet, names)
            raise DataError(
                f"There is no sheet {options.sheet!r}.{near} Name one of {listed(names)}."
            )
        sheets = {
            name: _rows(file, book, name, options)
            for name in (names if options.sheet is None else [options.sheet])
        }
    except (calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
        raise damaged(file, error) from error
    tables = [name for name, rows in sheets.items() if sum(filled(c) > 1 for _, c in rows[:99]) > 1]
    tables = tables or [name for name, rows in sheets.items() if rows] or list(sheets)[:1]
    if len(tables) > 1:
        raise DataError(
            f"{file.name} has tables on the sheets {listed(tables)}. Choose with sheet=."
        )
    rows = sheets[tables[0]]
    number, header = find_header(rows if options.header else rows[:SAMPLE_ROWS], options.header)
    body = [row for row in rows if row[0] > number]
    columns = [pa.array([cells[i] for _, cells in body], pa.string()) for i in range(len(header))]
    first = (cell for _, cells in body[:SAMPLE_ROWS] for cell in cells)
    typed_in = {cell for cell in first if not isinstance(cell, _StoredNumber)}
    return frame(header, columns, lambda row: body[row][0], options, typed_in=typed_in)


def _rows(file: Path, book: Any, sheet: str, options: Options) -> list[Row]:
    def text(cell: object) -> str:
        if isinstance(cell, float):
            digits = repr(cell).removesuffix(".0")
            # A fourth decimal keeps a stored 1.125 from looking like a typed thousand.
            digits += "0" * (digits[-4:-3] == "." and "e" not in digits)
            return _StoredNumber(digits.replace(".", options.decimal or "."))
        return str(cell)

    grid = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    rows = {number: [text(cell) for cell in cells] for number, cells in enumerate(grid, 1)}
    for number, position, error in _error_cells(file, sheet):
        rows[number][position] = error
    skip = set(options.skip or ())
    return [row for row in rows.items() if row[0] not in skip and filled(row[1])]


def _error_cells(file: Path, sheet: str) -> list[tuple[int, int, str]]:
    """Find cells such as ``#DIV/0!`` in an .xlsx sheet, which calamine reports as empty."""
    if not zipfile.is_zipfile(file):
        return []
    with zipfile.ZipFile(file) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return []
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        entry = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == sheet)
        key = next(value for name, value in entry.items() if name.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if b't="e"' not in xml:
        return []
    found = []
    for cell in ElementTree.fromstring(xml).iterfind(".//{*}c[@t='e']"):
        if (place := re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))) and cell.findtext("{*}v"):
            position = sum((ord(c) - 64) * 26**i for i, c in enumerate(reversed(place[1])))
            found.append((int(place[2]), position - 1, cell.findtext("{*}v", "")))
    return found
