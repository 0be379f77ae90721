"""Dates as people write them, with no guess at the order of day and month or at a century."""

import numpy as np
import pandas as pd

from bayesfrail.readers.column import Column, matching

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
    found = cells.str.extract(f"^{spelling}$")
    found["month"] = found["month"].map(_MONTH).fillna(found["month"])
    parts = found.drop(columns="half").fillna("0").astype(float)
    half = found["half"].fillna("")
    hour = parts["hour"].where(half == "", parts["hour"] % 12 + 12 * (half == "pm").astype(int))
    seconds = 3600 * hour + 60 * parts["minute"] + parts["second"]
    return parts.assign(seconds=seconds, short=(found["year"].str.len() == 2).astype(float))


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
