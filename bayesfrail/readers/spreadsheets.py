"""CSV files and workbooks, in which the table must be found among titles, headers and totals.

In a text file, Arrow splits the cells, and the csv module finds the layout and the line numbers. In
a workbook, formulas give their saved values, and macros never run.
"""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence, Set
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bayesfrail.errors import DataError, counted, listed, suggestion
from bayesfrail.readers.options import Options, positions
from bayesfrail.readers.source import damaged, extra
from bayesfrail.readers.values import (
    TEXT,
    Context,
    convert,
    date_orders,
    decimal_marks,
    tidy,
    verbatim,
)

type Row = tuple[int, list[str]]
"""A line's number, from 1, and its cells."""

SAMPLE_ROWS = 200
_VALUE = re.compile(r"[-+.,/: \d]*\d[-+.,/: \d]*(e[-+]?\d+)?|true|false", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|totalt|totaal|sum|summe|summa|gesamt):?", re.IGNORECASE)


def filled(cells: Sequence[str]) -> int:
    """Count the cells that hold something."""
    return sum(bool(cell.strip()) for cell in cells)


def find_header(rows: list[Row], header: int | None) -> Row:
    """Pick the header from the first rows: the fullest row above the first row of values."""
    if header is not None:
        for row in rows:
            if row[0] == header:
                return row
        raise DataError(f"header={header} names a line that is blank, skipped or past the end.")
    if not rows:
        raise DataError("The file holds no table. Save or download it again.")
    widest = max(filled(cells) for _, cells in rows)
    candidates = []
    for number, cells in rows:
        comment = cells[0].startswith("#") and len(cells) != len(rows[-1][1])
        if comment or 2 * filled(cells) <= widest:
            continue
        if any(_VALUE.fullmatch(cell.strip()) for cell in cells):
            break
        candidates.append((number, cells))
    if not candidates:
        raise DataError(
            f"No column names were found: line {number} holds values, {cells[:8]}. Add a line of "
            "names, or give its number as header=. If the cells are split wrongly, give sep=."
        )
    # Past two rows of names, a fuller row is data under a header that leaves a column unnamed.
    return max(candidates[:2], key=lambda row: filled(row[1]))


def frame(
    header: list[str],
    columns: list[pa.Array],
    line: Callable[[int], int],
    options: Options,
    sep: str | None = None,
    typed_in: Set[str] | None = None,
) -> pd.DataFrame:
    """Build the data frame from the text below the header.

    `line` gives a row's line number. `typed_in` holds the cells that a workbook stores as text,
    since its stored numbers do not show which decimal mark its author writes.
    """
    kept = np.arange(len(columns[0]))
    blank = kept
    for cells in columns:
        blank = blank[_empty(cells.take(blank) if len(blank) < len(kept) else cells)]
    if len(blank):
        kept = np.delete(kept, blank)
        columns = [cells.take(kept) for cells in columns]
    if not len(kept):
        raise DataError("The file has column names but no rows of data. Save or export it again.")
    _refuse_total(columns, lambda: line(kept[-1]))

    header = list(tidy(pd.Series(header)))
    used = [i for i, name in enumerate(header) if name or not _empty(columns[i]).all()]
    names = [header[i] or f"column {i + 1}" for i in used]
    first = {cell for cells in columns for cell in cells[:SAMPLE_ROWS].to_pylist()}
    sample = tidy(pd.Series(list(first if typed_in is None else first & typed_in), dtype=TEXT))
    context = Context(
        options,
        lambda row: f"line {line(kept[row])}",
        sep,
        decimal_marks(sample),
        date_orders(sample),
        point_is_usual=sep not in (";", None),
    )
    text = positions(options.text, names)
    result = {}
    for i in options.chosen(names):
        cells = columns[used[i]]
        result[names[i]] = verbatim(cells) if i in text else convert(names[i], cells, context)
    return pd.DataFrame(result, copy=False)


def _empty(cells: pa.Array) -> np.ndarray:
    return np.asarray(pc.equal(pc.utf8_trim_whitespace(cells), ""), dtype=bool)


def _refuse_total(columns: list[pa.Array], line: Callable[[], int]) -> None:
    """Raise if the last row sums the others, as it would count every death twice."""
    cells = next(cells for cells in columns if cells[-1].as_py().strip())
    word = cells[-1].as_py()
    if _TOTAL.fullmatch(word.strip()) and pc.sum(pc.equal(cells, word)).as_py() == 1:
        number = line()
        raise DataError(
            f"Line {number} starts with {word!r}, so it seems to sum the rows above. Pass "
            f"skip=[{number}] to leave it out, or rename it in the file if it is data."
        )


# The comma is last, so that it loses a tie: it may be a decimal mark.
_SEPARATORS = "\t;|,"
_QUOTE_FIX = "Close or remove the quotation mark in the file."


def read_delimited(data: bytes, options: Options) -> pd.DataFrame:
    """Read UTF-8 text with Unix line ends."""
    if options.skip:
        lines = data.split(b"\n")
        for number in options.skip:
            if number > len(lines):
                raise DataError(f"skip= names line {number}, which is past the end of the file.")
            lines[number - 1] = b""
        data = b"\n".join(lines)
    sep = options.sep
    if declared := re.match(rb'"?sep=([\t -~])"?(?=\n)', data):
        sep = sep or declared[1].decode()
        data = data[declared.end() :]
    sep = sep or max(_SEPARATORS, key=lambda sep: _regularity(data, sep))
    if sep != " " and (sep + " ").encode() in data[:100_000]:
        data = re.sub(re.escape(sep.encode()) + b' +"', lambda _: sep.encode() + b'"', data)

    start = options.header or 1
    rows = list(islice((row for row in _rows(data, sep, start) if filled(row[1])), SAMPLE_ROWS))
    number, header = find_header(rows, options.header)
    width = _commonest_width([row for row in rows if row[0] > number] or rows)[0]
    if filled(header[width:]) or any(filled(c[len(header) :]) for n, c in rows if n > number):
        width = len(header)
    header = (header + [""] * width)[:width]
    first = number + 1 + sum(name.count("\n") for name in header)

    columns = _split(data, sep, first, width)
    # An unclosed quotation mark swallows rows, which shows as fewer rows than lines.
    if b'"' in data and len(columns[0]) < data.count(b"\n") + (data[-1:] != b"\n") - first + 1:
        _refuse_bad_rows(data, sep, first, width)

    def line(row: int) -> int:
        numbers = (number for number, cells in _rows(data, sep, first) if len(cells) == width)
        return next(islice(numbers, row, None))

    return frame(header, columns, line, options, sep)


def _rows(data: bytes, sep: str, first: int = 1) -> Iterator[Row]:
    lines = islice(io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n"), first - 1, None)
    reader = csv.reader(lines, delimiter=sep)
    number = first
    try:
        for cells in reader:
            yield number, cells
            number = first + reader.line_num
    except csv.Error as error:
        raise DataError(f"A cell that starts in line {number} never ends. {_QUOTE_FIX}") from error


def _commonest_width(rows: list[Row]) -> tuple[int, int]:
    return Counter(len(cells) for _, cells in rows).most_common(1)[0]


def _regularity(data: bytes, sep: str) -> tuple[int, bool]:
    """Score a separator by the rows that it splits alike. With none, a comma is assumed."""
    sample = data[:100_000].decode(errors="ignore").encode()
    rows = [row for row in islice(_rows(sample, sep), SAMPLE_ROWS) if len(row[1]) > 1]
    return (_commonest_width(rows)[1], False) if rows else (0, sep == ",")


def _split(data: bytes, sep: str, first: int, width: int) -> list[pa.Array]:
    names = [str(i) for i in range(width)]
    stream = io.BytesIO(data)
    offset = sum(map(len, islice(stream, first - 1)))
    if not re.compile(rb"\S").search(data, offset):
        return [pa.array([], pa.string())] * width

    def blank(row: arrow_csv.InvalidRow) -> str:
        try:
            return "error" if filled(next(csv.reader([row.text], delimiter=sep))) else "skip"
        except csv.Error:
            return "error"

    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data)[offset:],
            arrow_csv.ReadOptions(column_names=names, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=sep, newlines_in_values=True, invalid_row_handler=blank
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        _refuse_bad_rows(data, sep, first, width)
        raise DataError(f"The file cannot be split at {sep!r} ({error}). Give sep=.") from error
    return table.columns


def _refuse_bad_rows(data: bytes, sep: str, first: int, width: int) -> None:
    for number, cells in _rows(data, sep, first):
        text = sep.join(cells)
        lines = text.strip("\n").split("\n")
        if len(lines) > 1 and all(line.count(sep) >= max(width - 1, 1) for line in lines if line):
            raise DataError(f"A quoted cell in line {number} takes in the next rows. {_QUOTE_FIX}")
        if len(cells) != width and filled(cells):
            raise DataError(
                f"Line {number} has {counted(len(cells), 'cell')} where the table has {width}: "
                f"{text[:100]!r}. Correct the file, or pass skip=[{number}] if the line is not "
                "data, or sep= or header= if the table was not found rightly."
            )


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
            name: _sheet_rows(file, book, name, options)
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


def _sheet_rows(file: Path, book: Any, sheet: str, options: Options) -> list[Row]:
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
    errors = []
    for cell in ElementTree.fromstring(xml).iterfind(".//{*}c[@t='e']"):
        if (place := re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))) and cell.findtext("{*}v"):
            position = sum((ord(c) - 64) * 26**i for i, c in enumerate(reversed(place[1])))
            errors.append((int(place[2]), position - 1, cell.findtext("{*}v", "")))
    return errors
