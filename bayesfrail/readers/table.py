"""`read`: one function for every format."""

from collections.abc import Iterable
from numbers import Integral

import pandas as pd

from bayesfrail.errors import DataWarning, warn
from bayesfrail.readers import hmd, nchs, wonder
from bayesfrail.readers.options import Options
from bayesfrail.readers.source import PathLike, file_format, local_file, utf8
from bayesfrail.readers.spreadsheets import read_delimited, read_excel
from bayesfrail.readers.typed import read_typed

type Names = str | Iterable[str] | None


def read(
    path: PathLike,
    *,
    columns: Names = None,
    text: Names = None,
    codes: Names = None,
    missing: str | float | Iterable[str | float] | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    skip: int | Iterable[int] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file.

    The encoding, separator, header and spelling of numbers and dates are found from the file.
    Where it is ambiguous, the error names the option that settles it. Only blank rows and rows
    above the header are left out. Missing values stay missing, value labels become categories,
    and labels that differ only in letter case or spaces become one.

    A Human Mortality Database, CDC WONDER or NCHS linked mortality file gives all its rows;
    `read_hmd`, `read_wonder` and `read_nchs` make them ready to fit.

    Parameters
    ----------
    path : str or path
        A local file.
    columns : list of str, optional
        Read only these, in any letter case. A stray word among their numbers or dates is an
        error. Without `columns`, such a column is returned as text.
    text : list of str, optional
        Columns to keep as they are written, such as identifiers.
    codes : list of str, optional
        Columns of a Stata, SPSS or SAS file to read without their value labels.
    missing : list, optional
        Words or codes that mean a missing value in any column, besides ``NA`` and its like.
    decimal : {".", ","}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether 03/04/1950 is the 3rd of April.
    encoding : str, optional
        The code page, such as ``"cp1250"``.
    sep : str, optional
        The character between the cells of a text file.
    sheet : str, optional
        The name of a workbook's sheet.
    header : int, optional
        The line that holds the column names, counted from 1 as an editor does.
    skip : list of int, optional
        Lines to leave out, such as units, totals or footnotes, counted likewise.

    Returns
    -------
    DataFrame

    Raises
    ------
    DataError
        If the file is missing, damaged or ambiguous.
    """
    file = local_file(path)
    options = Options(
        columns=_words(columns),
        text=_words(text),
        codes=_words(codes),
        missing=_words(missing),
        decimal=decimal,
        dayfirst=dayfirst,
        encoding=encoding,
        sep=sep,
        sheet=sheet,
        header=header,
        skip=None if skip is None else tuple(_each(skip)),
    )
    kind = file_format(file)
    if kind == "excel":
        return read_excel(file, options)
    if kind != "text":
        return read_typed(file, kind, options)

    options.refuse(file, "sheet", "codes")
    data, guess = utf8(file, encoding)
    for special in hmd, wonder, nchs:
        if special.recognises(data):
            options.refuse(file, "text", "missing", "decimal", "dayfirst", "sep", "header", "skip")
            frame = special.all_rows(file, data.decode())
            frame = frame.iloc[:, options.chosen(list(frame))]
            break
    else:
        frame = read_delimited(data, options)
    if guess and not _is_ascii(frame):
        warn("guessed_encoding", guess, DataWarning)
    return frame


def _each(items: object) -> list:
    if isinstance(items, str) or not isinstance(items, Iterable):
        items = [items]
    return [int(item) if isinstance(item, Integral) else item for item in items]


def _words(items: object) -> tuple[str, ...] | None:
    return None if items is None else tuple(map(str, _each(items)))


def _is_ascii(frame: pd.DataFrame) -> bool:
    """Tell whether the result is the same in every code page."""
    words = (values.dropna().unique() for _, values in frame.items() if values.dtype.kind == "O")
    return all(str(word).isascii() for group in (frame.columns, *words) for word in group)
