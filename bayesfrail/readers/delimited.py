"""CSV and TSV files. Arrow splits the cells; the `csv` module finds the layout and the lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from bayesfrail.errors import DataError, counted
from bayesfrail.readers.layout import SAMPLE_ROWS, Row, filled, find_header, frame
from bayesfrail.readers.options import Options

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
