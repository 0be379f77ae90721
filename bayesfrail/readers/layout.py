"""Where the table is among the rows of a text file or a sheet: titles, header, totals."""

import re
from collections.abc import Callable, Sequence, Set

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesfrail.errors import DataError
from bayesfrail.readers.column import TEXT, Context
from bayesfrail.readers.dates import date_orders
from bayesfrail.readers.numbers import decimal_marks
from bayesfrail.readers.options import Options, positions
from bayesfrail.readers.values import convert, tidy, verbatim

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
