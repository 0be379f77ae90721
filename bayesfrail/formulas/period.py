"""The name ``period`` in a formula: the calendar time that runs with age."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.table import Table, has_column
from bayesfrail.errors import DataError
from bayesfrail.formulas.factors import Factor

PERIOD, COHORT = "period", "cohort"
ENTRY = "age at entry"  # the covariate from which a population's rates know the attained age


@dataclass(frozen=True)
class Calendar:
    """The encoded column of calendar time at the origin, and its growth in a year of age.

    Attributes
    ----------
    pivot
        The age at which a walk of the slope changes nothing.
    default_year
        The period of a result that names none, where only known rates change with time. It is the
        mean calendar year of the data's time at risk.
    """

    encoded_column: int
    rate: float
    pivot: float = 0.0
    default_year: int | None = None

    def later(self, values: np.ndarray, years: float | np.ndarray) -> np.ndarray:
        """Return the encoded columns as they are so many years after the origin."""
        values = values.copy()
        values[:, self.encoded_column] += self.rate * years
        return values


def period_runs(named: Collection[str], dated: bool, available: Iterable[object]) -> bool:
    """Return whether these columns include ``period`` as the calendar time that runs with age."""
    if PERIOD not in named:
        return False
    in_table = has_column(available, PERIOD)
    if not dated and not in_table:
        raise DataError(
            f"{PERIOD!r} is the calendar time that runs with age, which needs birth= or "
            f"cohort= in bf.Lifetimes, or year= in bf.Counts; so does walk({COHORT}). Pass that."
        )
    if dated and in_table:
        raise DataError(
            f"{PERIOD!r} in a formula is the calendar time that runs with age, but the data "
            "have a column of that name too. Rename the column."
        )
    if dated and COHORT in named:
        raise DataError(
            f"Beside {PERIOD!r}, the name 'cohort' is kept for predictions such as "
            f"at={{'cohort': 1950}}. For the years of birth, write walk({COHORT}); or else rename "
            "the column."
        )
    return dated


def table_columns(named: Iterable[str], runs: bool) -> list[str]:
    """Return those of the formulas' columns that come from the table."""
    return [name for name in named if not (runs and name == PERIOD) and name != ENTRY]


def covariate_table(data: Data, origin: float, named: Iterable[str], runs: bool) -> Table:
    """Return these columns under the formulas' names. A running period is that at the origin."""
    frame = data.table.frame
    columns = {}
    for name in named:
        if runs and name == PERIOD and data.cohort is not None:
            columns[name] = data.cohort + origin
        elif name == ENTRY:
            columns[name] = data.entry_ages()
        else:
            columns[name] = frame[data.table.find(name)]
    return Table(pd.DataFrame(columns, frame.index, copy=False))


def find_calendar(factors: tuple[Factor, ...], barred: Collection[int]) -> Calendar:
    """Find the one factor that is linear in period; only then does H have a closed form.

    ``barred`` holds the encoded columns that anything but walks and the level's columns reads.
    """
    factor, *others = (factor for factor in factors if PERIOD in factor.columns)
    alone = set(factor.columns) == {PERIOD} and factor.levels is None and factor.width == 1
    if alone and not others and factor.encoded_column not in barred:
        rates = np.diff(factor.encode(Table(pd.DataFrame({PERIOD: np.arange(1000, 3000)})))[:, 0])
        if np.allclose(rates, rates[0], rtol=1e-9, atol=0):
            return Calendar(factor.encoded_column, float(rates.mean()))
    raise DataError(
        f"{PERIOD!r} runs with age, so it can only be a linear trend in the level, written in one "
        'way: level="sex * period", "period + (1 + period | area)" or "I(period - 2000)". For '
        "other shapes, or for the slope, write walk(period) or walk(period, by=group); beside "
        "those, a trend is written as plain period."
    )
