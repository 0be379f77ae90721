"""A table of known death rates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesfrail.data.age_bands import ONE_YEAR, read_bands
from bayesfrail.data.table import FILL_IN, Table, absent, column_names, plain
from bayesfrail.errors import DataError, DataWarning, counted, listed, warn, warn_of
from bayesfrail.hazards.schedules import Schedules, schedule_name

_HIGHEST = 20.0  # a year; the rates of the oldest in a life table reach 6
_TOUCHING = 1e-6  # years
_SPARSE_AGES, _EMPTY_AGES = 85, 100  # from which a rate may be missing, and 0 for want of people


class Rates(Schedules):
    """Known death rates by age, such as a nation's.

    They serve `Standard`, ``background=`` and ``close_with=``. A rate is constant within its band
    of age. The last rate goes on for ever. A rate that is missing from age 85 on, or 0 from 100 on,
    takes that of the band before it, with a warning. If all are missing from an age below 100, the
    table ends there.

    Parameters
    ----------
    df : DataFrame
        One row for each band of age of each schedule, such as a life table from `read_hmd`.
    age : str, default "age"
        Age in years at the start of the band; or labels such as "50-54", as in `Counts`.
    rate : str, optional
        Deaths per person-year. By default the column ``rate``, or else ``mx``.
    width : str or number, default 1
        The band's width in years; ``inf`` marks an open last band.
    year : str, optional
        The calendar year. Where there are several, it tells schedules apart as `by` does.
    by : str or list of str, optional
        The columns that tell schedules apart, such as ``"sex"``. Each person or group takes the
        schedule that has their own values in the columns of the same names.

    Raises
    ------
    DataError
        If the bands of a schedule leave a hole or overlap, naming the schedule and the ages.

    Examples
    --------
    >>> import bayesfrail as bf, pandas as pd
    >>> df = pd.DataFrame({"age": [80, 85, 90], "rate": [0.06, 0.11, 0.22]})
    >>> bf.Rates(df, width=5)
    Rates(ages 80 to 95)
    """

    def __init__(
        self,
        df: pd.DataFrame,
        *,
        age: str = "age",
        rate: str | None = None,
        width: str | float = ONE_YEAR,
        year: str | None = None,
        by: str | Sequence[str] | None = None,
    ) -> None:
        table = Table(df, if_missing=FILL_IN)
        bands = _bands(table, age, _rate_column(table.frame) if rate is None else rate, width)
        keys = column_names("by", by)
        if year is not None and np.ptp(table.calendar(year)) == 0:
            year = None
        if year is not None and year not in keys:
            keys.append(year)
        values = [table.column(key).to_numpy() for key in keys]
        grouped = bands.groupby(values, sort=True) if keys else [((), bands)]
        schedules = {tuple(map(plain, label)): rows.sort_values("start") for label, rows in grouped}
        first = bands["start"].min()
        end = bands["end"].max()
        for label, rows in schedules.items():
            _check_cover(rows, first, end, schedule_name(zip(keys, label, strict=True)))
        known = min(rows["end"][rows["rate"].notna()].max() for rows in schedules.values())
        end = known if known < _EMPTY_AGES else end
        schedules = _without_sparse_rates(schedules, keys)
        ages = np.unique(bands["start"])
        rates = tuple(
            tuple(rows["rate"].iloc[np.searchsorted(rows["start"], ages, "right") - 1].tolist())
            for rows in schedules.values()
        )
        closed = None if np.isinf(end) else float(end)
        super().__init__(tuple(ages.tolist()), closed, rates, tuple(keys), tuple(schedules), year)
        warn_of(self.unit_diagnostics())


def _rate_column(df: pd.DataFrame) -> str:
    if present := [name for name in ("rate", "mx") if name in df.columns]:
        return present[0]
    raise DataError(
        f"The table has no column 'rate' or 'mx', but {listed(df.columns)}. Name the deaths per "
        "person-year in rate=. From counts they are deaths / exposure, and from a year's "
        "probability of dying qx they are -np.log(1 - qx)."
    )


def _bands(table: Table, age: str, rate: str, width: str | float) -> pd.DataFrame:
    bands = read_bands(table, age, width)
    warn_of(bands.diagnostics)
    # Among the oldest, offices leave a rate out where nobody was at risk.
    unknown = absent(table.frame[table.find(rate)]) & (bands.start >= _SPARSE_AGES)
    rates = np.full(len(table), np.nan)
    if not unknown.all():
        rates[~unknown] = Table(table.frame[~unknown], if_missing=FILL_IN).amounts(rate)
    if rate == "qx":
        raise DataError(
            "Column 'qx' holds probabilities, and rate= takes deaths per person-year. Use 'mx', or "
            "make a column of -np.log(1 - qx) / width."
        )
    table.refuse(
        rates > _HIGHEST,
        f"Column {rate!r} is above {_HIGHEST:g}",
        "Give deaths per person-year: divide a rate per 1,000 or per 100,000 by that number.",
        [age, rate],
    )
    return pd.DataFrame({"start": bands.start, "end": bands.start + bands.width, "rate": rates})


def _without_sparse_rates(
    schedules: dict[tuple, pd.DataFrame], keys: list[str]
) -> dict[tuple, pd.DataFrame]:
    """Carry the last known rate over the oldest bands whose rate is missing, or 0 by chance."""
    filled = {}
    count = 0
    for label, rows in schedules.items():
        chance = (rows["rate"] == 0) & (rows["start"] >= _EMPTY_AGES) & (rows["rate"].cummax() > 0)
        rates = rows["rate"].mask(chance)
        count += rates.isna().sum()
        if np.isnan(rates.iloc[0]):
            whose = schedule_name(zip(keys, label, strict=True))
            raise DataError(f"The first of the rates{whose} is missing. Fill it in.")
        filled[label] = rows.assign(rate=rates.ffill())
    if count:
        warn(
            "sparse_rates",
            f"At the oldest ages, {counted(count, 'rate')} of the table are missing or 0. Each "
            "takes the rate of the band before it.",
            DataWarning,
        )
    return filled


def _check_cover(rows: pd.DataFrame, first: float, end: float, whose: str) -> None:
    """Refuse a schedule that does not cover each of the table's ages once."""
    starts = np.append(rows["start"], end)
    ends = np.append(first, rows["end"])
    if len(twice := np.flatnonzero(starts < ends - _TOUCHING)):
        raise DataError(
            f"The rates{whose} overlap: age {starts[twice[0]]:g} is in more than one row. Name the "
            "columns that tell those rows apart, in by= or year=; or correct width=."
        )
    if len(holes := np.flatnonzero(starts > ends + _TOUCHING)):
        raise DataError(
            f"The rates{whose} have a hole from age {ends[holes[0]]:g} to {starts[holes[0]]:g}. "
            "Add those rows; or if the bands are wider than that, give their widths in width=."
        )
