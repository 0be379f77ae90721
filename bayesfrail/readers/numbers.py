"""Numbers as people write them: either decimal mark, and separators between thousands."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesfrail.readers.column import Column, Context, matching, normal

_OTHER = {".": ",", ",": "."}
_EXACT = 2**53


def _pattern(mark: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]} '’][0-9]{{3}})+"
    digits = rf"(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return rf"[+-]?(?:(?:{digits})(?:[eE][+-]?[0-9]+)?|[iI]nf)"


def _fits(cells: pd.Series) -> dict[str, pd.Series]:
    return {mark: matching(cells, _pattern(mark)) for mark in _OTHER}


def _marks(fits: dict[str, pd.Series]) -> set[str]:
    """Find the decimal marks that some cell cannot be read without."""
    return {mark for mark, other in _OTHER.items() if (fits[mark] & ~fits[other]).any()}


def decimal_marks(cells: pd.Series) -> set[str]:
    """Find the decimal marks that these cells show."""
    return _marks(_fits(cells))


def _usual_mark(context: Context) -> str | None:
    """Return the file's decimal mark, where its first rows and its separator agree on one."""
    if context.options.decimal:
        return context.options.decimal
    marks = context.marks
    if "," in marks:
        return "," if marks == {","} and context.sep != "," else None
    return "." if marks or context.point_is_usual else None


def plain(cells: pa.Array, context: Context) -> pd.Series | None:
    """Convert a column of clean numbers at full speed, or return None."""
    mark = _usual_mark(context)
    if mark == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    for kind in [pa.int64(), pa.float64()] if mark else [pa.int64()]:
        try:
            cells[:1000].cast(kind)  # A cast that fails is slow, so fail on a few cells.
            values = cells.cast(kind).to_pandas()
        except pa.ArrowInvalid:
            continue
        if values.dtype.kind == "i" or not (values.abs() >= _EXACT).any():
            return settled(values, context)
    return None


def whole(values: pd.Series) -> pd.Series:
    """Make whole numbers integers, so that 12 and 12.0 give the same column."""
    if values.dtype.kind == "f":
        array = values.to_numpy()
        if (np.abs(array) < _EXACT).all() and (array == np.rint(array)).all():
            return values.astype("int64")
    return values


def settled(values: pd.Series, context: Context) -> pd.Series:
    """Blank the user's missing codes by value, so that 999 covers 999.0, and find integers."""
    if context.options.missing:
        values = values.mask(values.isin(context.options.missing_numbers()))
    return whole(values)


def numbers(column: Column) -> pd.Series | None:
    """Convert a mostly numeric column, or return None. With a stray word it stays text."""
    cells = normal(column.cells, "NFKC").str.replace("−", "-")
    fits = _fits(cells)
    amounts = matching(cells, r"-?[$€£¥] ?-?[0-9][0-9., ]*|-?[0-9][0-9., ]*[%$€£¥]")
    if not column.mostly(fits["."] | fits[","] | amounts):
        return None
    mark = column.context.options.decimal or _decimal_mark(column, cells, fits)
    good = fits[mark]
    digits = cells.str.replace(f"[{_OTHER[mark]} '’+]", "", regex=True).str.replace(",", ".")
    if not good.all():
        column.refuse_strays(~good, f'number with decimal="{mark}"')
        return column.spread(digits.where(good, column.cells))
    values = pa.array(digits).cast(pa.float64()).to_pandas()
    if (values.abs() >= _EXACT).any() and matching(digits, r"-?[0-9]+").all():
        return column.spread(digits)  # As floats, long identifiers would run together.
    return settled(column.spread(values), column.context)


def _decimal_mark(column: Column, cells: pd.Series, fits: dict[str, pd.Series]) -> str:
    """Find the column's decimal mark, and raise on any doubt: a slip is a factor of 1,000."""
    context = column.context
    # Cells such as 1,234 can be read in both ways.
    twofold = {m: fits["."] & fits[","] & cells.str.contains(m, regex=False) for m in _OTHER}
    if _marks(fits):
        mark = max(fits, key=lambda mark: column.counts()[fits[mark].to_numpy(bool)].sum())
        other = _OTHER[mark]
        # One 60,5 among many 61.125 may be a slip; only 1.234,5 or 1.234.567 proves grouping.
        proof = fits[mark] & ~fits[other] & cells.str.contains(other, regex=False)
        if not twofold[other].any() or proof.any() or context.sep == other == ",":
            return mark
    elif not twofold[","].any():
        if not twofold["."].any() or _usual_mark(context) == ".":
            return "."
    elif not twofold["."].any():
        expected = "." if context.sep == "," else ","
        if context.marks == {expected}:
            return expected
    raise column.error(
        twofold["."] | twofold[","],
        'where the mark may be a decimal mark or separate thousands. Pass decimal="." or '
        'decimal="," to say which is the decimal mark.',
    )
