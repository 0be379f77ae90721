"""Dates of Stata, SPSS and SAS, which store a number and say by its display format what it is."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, DataWarning, counted, warn
from bayesfrail.readers.options import Options

_SECOND = 1_000_000
_FIRST_DAY = np.datetime64("0001-01-01")
_LAST_DAY = np.datetime64("9999-12-31")


class Clock(NamedTuple):
    """What a stored number counts: steps of so many units, from an origin."""

    origin: str
    unit: str
    """NumPy's name of the unit, or ``"week"`` for Stata's 52 weeks of a year."""
    step: int = 1
    time_of_day: bool = False


_DAYS = Clock("1960-01-01", "D")
_SECONDS = Clock("1960-01-01", "us", _SECOND)
_TIME = _SECONDS._replace(time_of_day=True)

_STATA = {
    r"%-?t[cC][Hh][Hh][HhMmSsAaPp:._]*": Clock("1960-01-01", "us", 1000, time_of_day=True),
    # %tC counts leap seconds too, which come to less than a minute.
    r"%-?t[cC].*": Clock("1960-01-01", "us", 1000),
    r"%-?t?d.*": _DAYS,
    r"%-?tw.*": Clock("1960", "week"),
    r"%-?tm.*": Clock("1960-01", "M"),
    r"%-?tq.*": Clock("1960-01", "M", 3),
    r"%-?th.*": Clock("1960-01", "M", 6),
    # %ty stores the calendar year itself, which is of more use as the number that it is.
}
_SPSS = {
    "[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": Clock("1582-10-14", "us", _SECOND),
    "[DM]?TIME": _TIME,
}
_SAS = {
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR": _DAYS,
    "(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?": _DAYS,
    "(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|NENGO|MINGUO|HDATE|HEBDATE": _DAYS,
    "(B|E|IS|ND)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": _DAYS,
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)": _SECONDS,
    "(B|E|IS|ND)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT": _SECONDS,
    "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS|ND)8601(T[MXZ]|LZ)|NLTIM(E|AP)": _TIME,
}
_CLOCKS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}


def clock_of(kind: str, display: str | None) -> Clock | None:
    """Find what a display format counts in this kind of file, if it shows a date or a time."""
    name = display or ""
    if kind != "dta":
        name = name.upper().rstrip("0123456789.")
    return next((c for pattern, c in _CLOCKS[kind].items() if re.fullmatch(pattern, name)), None)


def stored_dates(
    name: str, values: pd.Series, clock: Clock, labels: dict[Any, str], options: Options
) -> pd.Series:
    """Convert stored numbers to dates. A labelled code or an impossible date becomes missing."""
    numbers = values.to_numpy(float, na_value=np.nan)
    dates = _dates(numbers, clock)
    odd = ~np.isnan(numbers) & (np.isnat(dates) | values.isin(list(labels)).to_numpy())
    dates[odd] = np.datetime64("NaT", "D")
    _report(name, values[odd], labels, options)
    result = pd.Series(dates)
    if not clock.time_of_day:
        return result
    if (result.dropna().dt.normalize() == pd.Timestamp(clock.origin)).all():
        return result.dt.time
    # Stata's number is always a moment. Elsewhere a time beyond one day is a duration in seconds.
    return values if clock == _TIME else result


def _dates(numbers: np.ndarray, clock: Clock) -> np.ndarray:
    """Count from the origin. What falls outside the years 1 to 9999 is missing."""
    exact = clock.unit == "us"
    # Larger counts would overflow NumPy's dates, and are far outside those years.
    usable = np.abs(numbers) < (1e18 / clock.step if exact else 1e7)
    steps = np.where(usable, numbers, 0)
    units = (np.rint(steps * clock.step) if exact else np.floor(steps) * clock.step).astype("int64")
    origin = np.datetime64(clock.origin)
    if clock.unit == "week":
        years, weeks = np.divmod(units, 52)
        dates = (origin + years.astype("m8[Y]")).astype("M8[D]") + (7 * weeks).astype("m8[D]")
    else:
        dates = origin + units.astype(f"m8[{clock.unit}]")
    days = dates.astype("M8[D]")
    usable &= (days >= _FIRST_DAY) & (days <= _LAST_DAY)
    dates[~usable] = np.datetime64("NaT", "D")
    return dates.astype("M8[us]")


def _report(name: str, odd: pd.Series, labels: dict[Any, str], options: Options) -> None:
    """Tell of values that are no dates, unless the user said that they are missing."""
    # Only these are matched with missing=, since a code such as 999 is also a day in 1962.
    words = {word.casefold() for word in options.missing or ()}
    spelt = odd.map(lambda code: labels.get(code, "").strip().casefold())
    odd = odd[~odd.isin(options.missing_numbers()) & ~spelt.isin(words - {""})]
    if odd.empty:
        return
    code = f"{odd.iloc[0]:.17g}"
    more = f" (and {counted(len(odd) - 1, 'more row')} like it)" if len(odd) > 1 else ""
    problem = f"Column {name!r} has {code} in row {odd.index[0] + 1}{more}, which is not a date"
    fix = f"Correct the file, or pass missing=[{code!r}] if it means a missing value."
    if options.columns is not None:
        raise DataError(f"{problem}. {fix}")
    warn(f"{problem} and was read as missing. {fix}", DataWarning)
