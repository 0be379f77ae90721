"""From a column of text to numbers, dates, booleans or labels, as people write them.

Numbers may have either decimal mark, and separators between thousands. The order of day and month,
and the century, are never guessed.
"""

from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesfrail.errors import DataError, DataWarning, counted, warn
from bayesfrail.readers.options import Options

# Arrow strings match patterns in compiled code, whatever the version of pandas.
TEXT = pd.StringDtype("pyarrow")


def normal(cells: pd.Series, form: Literal["NFC", "NFKC"]) -> pd.Series:
    """Normalise Unicode. ASCII needs none, which saves a slow pass over millions of cells."""
    return (
        cells if pc.all(pc.string_is_ascii(pa.array(cells))).as_py() else cells.str.normalize(form)
    )


def matching(cells: pd.Series, pattern: str) -> pd.Series:
    """Tell which cells match as a whole. pandas' own method differs between its versions."""
    matches = pc.match_substring_regex(pa.array(cells.astype(TEXT)), f"^(?:{pattern})$")
    return pd.Series(np.asarray(matches.fill_null(False)), cells.index, dtype=bool)


@dataclass(frozen=True)
class Context:
    """What is known of the file around a column."""

    options: Options
    where: Callable[[int], str]
    sep: str | None = None
    marks: Set[str] = frozenset()
    """The decimal marks that the first rows of all columns show."""
    orders: Set[bool] = frozenset()
    """The values of ``dayfirst`` that they show."""
    point_is_usual: bool = True
    """Whether 1.234 is a fraction where nothing else in the file decides."""


@dataclass(frozen=True)
class Column:
    """A text column as its distinct cells, so that each spelling is parsed once."""

    name: str
    cells: pd.Series
    rows: np.ndarray
    """For each row the position of its cell, or −1 where it is missing."""
    context: Context

    def counts(self) -> np.ndarray:
        """Count the rows of each cell."""
        return np.bincount(self.rows + 1, minlength=len(self.cells) + 1)[1:]

    def mostly(self, mask: pd.Series) -> bool:
        """Tell whether these cells make up half of the rows, or most of many distinct values."""
        counts = self.counts()
        chosen = mask.to_numpy(bool)
        return 2 * counts[chosen].sum() >= counts.sum() or chosen.sum() > max(10, len(chosen) / 2)

    def spread(self, values: pd.Series) -> pd.Series:
        """Give each row the value of its cell."""
        return pd.Series(values.array.take(self.rows, allow_fill=True))

    def error(self, mask: pd.Series, problem: str) -> DataError:
        """Return an error that shows the first row with one of these cells."""
        rows = np.flatnonzero(np.append(mask.to_numpy(bool), False)[self.rows])
        more = f" (and {counted(len(rows) - 1, 'more row')} like it)" if len(rows) > 1 else ""
        return DataError(
            f"Column {self.name!r} has {self.cells.iloc[self.rows[rows[0]]]!r} in "
            f"{self.context.where(int(rows[0]))}{more}, {problem}"
        )

    def refuse_strays(self, mask: pd.Series, kind: str) -> None:
        """Raise for cells that are not of the column's kind, if the user asked for the column."""
        if self.context.options.columns is not None:
            word = self.cells[mask].iloc[0]
            raise self.error(
                mask,
                f"which is not a plain {kind}. Correct the file, or pass missing=[{word!r}] if "
                f"it means a missing value, text=[{self.name!r}] if the column holds labels, or "
                "skip= if the line is not data.",
            )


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


_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: str(i) for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_NAME = f"(?P<month>{'|'.join(_MONTH)})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:[ t:](?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)?(?:z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
# Read as day first, and swapped later where the month is first.
_EITHER = rf"(?P<day>\d\d?)[-/.] ?(?P<month>\d\d?)[-/.] ?{_YEAR}{_TIME}"
_SPELLINGS = [
    rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}",
    rf"{_DAY}[-/. ]*{_NAME}[-/., ]*{_YEAR}{_TIME}",
    rf"{_NAME}[-/. ]*{_DAY}[-/., ]+{_YEAR}{_TIME}",
    _EITHER,
]


def dates(column: Column) -> pd.Series | None:
    """Convert a column of mostly dates, or return None. With a stray word it stays text."""
    cells = column.cells.str.lower()
    matches = [matching(cells, spelling) for spelling in _SPELLINGS]
    if not column.mostly(pd.concat(matches, axis=1).any(axis=1)):
        return None
    parts = pd.concat(
        _parts(cells[match], spelling)
        for spelling, match in zip(_SPELLINGS, matches, strict=True)
        if match.any()
    ).reindex(cells.index)
    if parts["short"].eq(1).any():
        raise column.error(
            parts["short"].eq(1),
            "a date with no century. Save the file with four-digit years, or pass "
            f"text=[{column.name!r}] to keep the column as it is.",
        )
    either = matches[-1]
    if either.any() and not _dayfirst(column, parts, either):
        parts.loc[either, ["day", "month"]] = parts.loc[either, ["month", "day"]].to_numpy()
    days = _days(parts)
    if days.isna().any():
        column.refuse_strays(days.isna(), "date, in the spelling of the others")
        return column.spread(column.cells)
    microseconds = np.rint(1e6 * parts["seconds"].to_numpy()).astype("int64")
    return column.spread(days + microseconds.astype("m8[us]"))


def date_orders(cells: pd.Series) -> set[bool]:
    """Find the values of ``dayfirst`` that these cells show."""
    cells = cells.str.lower()
    return _orders(_parts(cells[matching(cells, _EITHER)], _EITHER))


def _parts(cells: pd.Series, spelling: str) -> pd.DataFrame:
    fields = cells.str.extract(f"^{spelling}$")
    fields["month"] = fields["month"].map(_MONTH).fillna(fields["month"])
    parts = fields.drop(columns="half").fillna("0").astype(float)
    half = fields["half"].fillna("")
    hour = parts["hour"].where(half == "", parts["hour"] % 12 + 12 * (half == "pm").astype(int))
    seconds = 3600 * hour + 60 * parts["minute"] + parts["second"]
    return parts.assign(seconds=seconds, short=(fields["year"].str.len() == 2).astype(float))


def _days(parts: pd.DataFrame) -> pd.Series:
    """Make the dates that exist. pandas 2 would make none before 1677 or after 2262."""
    year, month, day = parts[["year", "month", "day"]].fillna(0).to_numpy("int64").T
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    exists = (year >= 1000) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return pd.Series(days.astype("M8[us]"), parts.index).where(exists)


def _dayfirst(column: Column, parts: pd.DataFrame, either: pd.Series) -> bool:
    if column.context.options.dayfirst is not None:
        return column.context.options.dayfirst
    differ = either & (parts["day"] != parts["month"])
    orders = _orders(parts[either]) or column.context.orders
    if len(orders) == 1 or not differ.any():
        return True in orders
    reason = "the file has both orders" if orders else "no day after the 12th decides it"
    raise column.error(
        differ,
        f"where the day or the month may be first, and {reason}. Pass dayfirst=True or "
        "dayfirst=False.",
    )


def _orders(parts: pd.DataFrame) -> set[bool]:
    """Find the values of ``dayfirst`` that some date cannot be read without."""
    day, month = parts["day"], parts["month"]
    pairs = {True: (day, month), False: (month, day)}
    return {order for order, (a, b) in pairs.items() if (a.between(13, 31) & (b <= 12)).any()}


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


def are_codes(labels: Iterable[object]) -> bool:
    """Say whether all labels are digits as text, and some start with a zero, as "01" to "20" do."""
    padded = False
    for label in labels:
        if not (isinstance(label, str) and label.isascii() and label.isdigit()):
            return False
        padded |= len(label) > 1 and label[0] == "0"
    return padded


def convert(name: str, cells: pa.Array, context: Context) -> pd.Series:
    """Convert a column of text to the type that its cells show."""
    missing = [*MISSING, *(context.options.missing or ())]
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.is_in(cells, pa.array(missing, cells.type)), None, cells)
    padded = pc.any(pc.and_(pc.starts_with(cells, "0"), pc.ascii_is_decimal(cells))).as_py()
    if padded and are_codes(pc.unique(cells.drop_null()).to_pylist()):
        return verbatim(cells)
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
    """Convert text to the type that pandas' own readers use."""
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
            "merged_labels",
            f"In column {column.name!r}, labels such as {cells[first]!r} and {spelt[first]!r} were "
            f"taken as one. If they are different identifiers, pass text=[{column.name!r}].",
            DataWarning,
        )
    return spelt
