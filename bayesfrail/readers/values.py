"""From a column of text to numbers, dates, booleans or labels."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesfrail.errors import DataWarning, warn
from bayesfrail.readers.column import TEXT, Column, Context, matching, normal
from bayesfrail.readers.dates import dates
from bayesfrail.readers.numbers import numbers, plain

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null")
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
_SHORT = {"t": True, "y": True, "1": True, "f": False, "n": False, "0": False}
_MANY_LABELS = 100


def tidy(cells: pd.Series) -> pd.Series:
    """Remove stray spaces, and join accents to their letters."""
    spaces = "[\t\n\r \u00a0\u2009\u202f\u3000\u200b\ufeff]+"
    cells = normal(cells.astype(TEXT), "NFC")
    if cells.str.contains(spaces).any():
        cells = cells.str.replace(spaces, " ", regex=True)
    return cells.str.strip()


def verbatim(cells: pa.Array) -> pd.Series:
    """Keep text as it is, but for the spaces around it."""
    text = pd.Series(pc.utf8_trim_whitespace(cells), dtype=TEXT)
    return _default_text(text.mask(text == ""))


def convert(name: str, cells: pa.Array, context: Context) -> pd.Series:
    """Give a column of text the type that its cells show."""
    missing = [*MISSING, *(context.options.missing or ())]
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.is_in(cells, pa.array(missing, cells.type)), None, cells)
    if (values := plain(cells, context)) is not None:
        return values
    rows, distinct = pd.factorize(pd.Series(cells, dtype=TEXT))
    clean = tidy(pd.Series(distinct))
    merged, distinct = pd.factorize(clean.mask(_is_missing(clean, context) | (clean == "")))
    column = Column(name, pd.Series(distinct), np.append(merged, -1)[rows], context)
    if column.cells.empty:
        return pd.Series(np.full(len(rows), np.nan))
    for parse in _booleans, numbers, dates:
        if (values := parse(column)) is not None:
            return _default_text(values)
    return _default_text(column.spread(_one_spelling(column)))


def categories(name: str, values: pd.Series, context: Context) -> pd.Series:
    """Merge the spellings of each label of a categorical column, and keep their order."""
    labels = tidy(pd.Series(values.cat.categories))
    column = Column(name, labels, values.cat.codes.to_numpy("int64"), context)
    merged, distinct = pd.factorize(_one_spelling(column).mask(_is_missing(labels, context)))
    kind = pd.CategoricalDtype(list(distinct), values.cat.ordered)
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[column.rows], dtype=kind))


def _is_missing(cells: pd.Series, context: Context) -> pd.Series:
    if not context.options.missing:
        return pd.Series(False, cells.index)
    return _fold(cells).isin(list(_fold(tidy(pd.Series(context.options.missing)))))


def _fold(cells: pd.Series) -> pd.Series:
    lower = normal(cells, "NFKC").str.lower()
    return lower.mask(matching(lower, r".*\pL\."), lower.str[:-1])


def _default_text(values: pd.Series) -> pd.Series:
    """Give text the type that pandas' own readers give it."""
    if values.dtype != TEXT:
        return values
    return values.astype(pd.Series([""]).dtype).where(values.notna(), np.nan)


def _booleans(column: Column) -> pd.Series | None:
    if len(column.cells) > _MANY_LABELS:
        return None
    words = _fold(column.cells)
    if not words.isin([*_TRUTH, *_SHORT]).all():
        return None
    # Letters count only as a pair: a column of F alone is more likely a sex.
    if not words.isin(list(_TRUTH)).any() and set(words) not in ({"t", "f"}, {"y", "n"}):
        return None
    values = column.spread(words.map(_TRUTH | _SHORT).astype("boolean"))
    return values if values.hasnans else values.astype(bool)


def _one_spelling(column: Column) -> pd.Series:
    """Spell each label in its commonest way, or in a tie like most of the column."""
    cells = column.cells
    keys = _fold(column.cells)
    if keys.nunique() == len(keys):
        return cells
    table = pd.DataFrame({"cell": cells, "key": keys, "rows": column.counts()})
    style = [cells.str.islower(), cells.str.isupper(), normal(cells, "NFKC") == cells]
    table["alike"] = table.groupby([*style, cells.str.endswith(".")])["rows"].transform("sum")
    ranked = table.sort_values(["rows", "alike"], ascending=False, kind="stable")
    spelt = ranked.groupby("key")["cell"].transform("first").sort_index()
    if len(cells) > _MANY_LABELS:
        first = (spelt != cells).idxmax()
        warn(
            f"In column {column.name!r}, labels such as {cells[first]!r} and {spelt[first]!r} were "
            f"taken as one. If they are different identifiers, pass text=[{column.name!r}].",
            DataWarning,
        )
    return spelt
