"""Write a table with its title and notes, as CSV, Excel, LaTeX or HTML."""

import csv
import html
import io
import os
import re
import secrets
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, listed

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_LATEX = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", '"': "''", "*": "{*}"}
    | {"−": "$-$", "–": "--", "×": r"$\times$", "·": r"$\cdot$", "…": r"\dots{}", "±": r"$\pm$"}
    | {"≤": r"$\le$", "≥": r"$\ge$", "Σ": r"$\Sigma$", "²": "$^2$"}
    | {"β": r"$\beta$", "ε": r"$\varepsilon$", "χ": r"$\chi$", "Φ": r"$\Phi$"}
    | {"η": r"$\eta$", "μ": r"$\mu$", "σ": r"$\sigma$", "≈": r"$\approx$", "∞": r"$\infty$"}
)
_WIDEST_COLUMN = 50  # characters


class Exported(NamedTuple):
    """A table's values, the same as they are shown, and its words."""

    values: pd.DataFrame
    shown: pd.DataFrame
    title: str
    notes: Sequence[str]


def export(table: Exported, path: str | os.PathLike[str]) -> None:
    """Write the kind of file that the path's ending names."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f'Give the path of a file, such as "table.xlsx", not {path!r}.')
    file = Path(path).expanduser()
    if (writer := _WRITERS.get(file.suffix.lower())) is None:
        raise DataError(f"The name of the file says its kind. End it in one of {listed(_WRITERS)}.")
    content = writer(table)
    try:
        replace_file(file.resolve(), content)
    except OSError as error:
        raise DataError(
            f"{file} cannot be written: {error.strerror}. Check that its folder exists, and that "
            "no other program has it open."
        ) from error


def replace_file(file: Path, *parts: bytes | memoryview) -> None:
    """Write a file whole or not at all: beside the target, and then by moving it over that."""
    partial = file.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as stream:
            if file.exists():  # whoever could not read the old file must not read the new one
                shutil.copymode(file, partial)
            stream.writelines(parts)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(file)) from None
    finally:
        partial.unlink(missing_ok=True)


def _rows(table: pd.DataFrame) -> list[list]:
    """Return the header and the rows, with the index in the first columns."""
    names = ["term" if name is None else name for name in table.index.names]
    if list(table.index) == ["all"]:
        names = ["group"]
    labels = table.index.to_frame(index=False).astype(object).to_numpy()
    cells = np.hstack([labels, table.astype(object).to_numpy()])
    return [[_plain(cell) for cell in row] for row in ([*names, *table.columns], *cells)]


def _plain(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int | float):
        return value
    return np.nan if value is pd.NA else str(value)


def as_csv(table: pd.DataFrame, comments: Sequence[str] = ()) -> bytes:
    """Write a table so that a spreadsheet takes no label for a formula."""
    stream = io.StringIO()
    # Text is quoted, or a spreadsheet that splits at ; would start a cell there.
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(_harmless, row) for row in _rows(table))
    lines = [
        re.sub(r"([,;\t])\s*(?=[=+\-@])", r"\1 '", " ".join(line.split())) for line in comments
    ]
    text = "".join(f"# {line}\n" for line in lines) + stream.getvalue()
    # Without the mark, Excel reads other letters in a legacy code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _harmless(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    return "" if value != value else value


def _csv(table: Exported) -> bytes:
    return as_csv(table.values, [table.title, *table.notes])


def _excel(table: Exported) -> bytes:
    try:
        import openpyxl
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
        from openpyxl.styles import Font
    except ImportError:
        raise DataError("Excel files need openpyxl. Install it: pip install openpyxl") from None
    book = openpyxl.Workbook()
    sheet = book.active
    rows = _rows(table.values)
    lines = [[table.title], [], *rows, [], *([note] for note in table.notes)]
    for number, line in enumerate(lines, 1):
        for column, value in enumerate(line, 1):
            cell = sheet.cell(number, column)
            if isinstance(value, str) or np.isinf(value):
                cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
                cell.data_type = "s"  # even if it starts as a formula does
            elif not np.isnan(value):
                cell.value = value
            cell.font = Font(bold=number in (1, 3))
    for column, values in enumerate(zip(*rows, strict=True), 1):
        width = max(len(value) if isinstance(value, str) else 9 for value in values)
        letter = sheet.cell(1, column).column_letter
        sheet.column_dimensions[letter].width = min(width + 2, _WIDEST_COLUMN)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _latex(table: Exported) -> bytes:
    """Write a float that needs booktabs and graphicx. A wide one shrinks to fit the page."""
    depth = table.shown.index.nlevels
    header, *rows = ([_escaped(cell) for cell in row] for row in _rows(table.shown))
    lines = []
    for previous, row in zip([[], *rows], rows, strict=False):
        repeated = sum(row[: j + 1] == previous[: j + 1] for j in range(depth - 1))
        lines.append(" & ".join([""] * repeated + row[repeated:]) + r" \\")
    text = [
        r"% Needs \usepackage{booktabs,graphicx}",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_escaped(table.title)}}}",
        r"\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{'l' * depth}{'r' * len(table.shown.columns)}}}",
        r"\toprule",
        " & ".join(header) + r" \\",
        r"\midrule",
        *lines,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\par\smallskip\raggedright\footnotesize",
        *map(_escaped, table.notes),
        r"\end{table}",
    ]
    return ("\n".join(text) + "\n").encode()


def _escaped(value: object) -> str:
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return re.sub(r"^-(?=\d)", "−", text).translate(_LATEX)


def as_html(shown: pd.DataFrame, title: str, notes: Sequence[str], most: int | None = None) -> str:
    """Write a fragment of a page, with up to the ``most`` rows."""
    table = shown.to_html(max_rows=most, border=0)
    small_print = "<br>".join(map(html.escape, notes))
    return (
        f"<div><p><b>{html.escape(title)}</b></p>{table}<p><small>{small_print}</small></p></div>"
    )


def _html(table: Exported) -> bytes:
    style = "th, td { padding: .2em .7em; text-align: right } tbody th { text-align: left }"
    head = f'<meta charset="utf-8"><title>{html.escape(table.title)}</title><style>{style}</style>'
    body = as_html(table.shown, table.title, table.notes)
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'.encode()
    )


_WRITERS: dict[str, Callable[[Exported], bytes]] = {
    ".csv": _csv,
    ".xlsx": _excel,
    ".tex": _latex,
    ".html": _html,
}
