"""Covariates that follow from each other in the sample, so that they cannot be set apart.

An area lies in one region, and a year of birth goes with one cohort. Averaging one of such a pair
over the whole sample while the other is fixed would average over people who cannot exist.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from pandas.api import types
from scipy.stats import rankdata

from bayesfrail.data.table import plain
from bayesfrail.errors import DataError

_FIRST_ROWS = 2_000  # in which most pairs already show that they are not tied
_FEWEST_VALUES = 8  # fewer may rise together by chance
_EXACT = 0.9999  # a correlation, with room for rounding and for a saved file's summary
_SLACK = 0.03  # of a number's range
_ROUNDING = 0.35  # years; whole years of birth leave an SD of 0.29 in the dates
_FEWEST_YEARS = 2.0  # the SD of the dates, below which rounding would explain any covariate


def determines(frame: pd.DataFrame, first: str, second: str, *, by_range: bool = False) -> bool:
    """Say whether one covariate's value gives another's, where neither is constant.

    ``by_range`` is for a number, most of whose values occur once. It gives the other's levels if
    those cover separate ranges of it.
    """

    def holds_in(rows: pd.DataFrame) -> bool:
        given, implied = (pd.factorize(rows[name])[0] for name in (first, second))
        if by_range:
            return _cover_separate_ranges(implied, rows[first].to_numpy(dtype=float))
        return len(pd.unique(given * (implied.max() + 1) + implied)) == given.max() + 1

    if not (holds_in(frame.iloc[:: len(frame) // _FIRST_ROWS + 1]) and holds_in(frame)):
        return False
    return frame[first].nunique() > 1 and frame[second].nunique() > 1


def nested_in(
    frame: pd.DataFrame, group: str, others: Sequence[str], categories: Collection[str]
) -> list[str]:
    """Return those of the others that cannot be set apart from a grouping covariate.

    They follow from the group, or determine it, or follow from a category that determines it.
    """
    numbers = [x for x in others if x not in categories and types.is_numeric_dtype(frame[x])]
    finer = [x for x in others if determines(frame, x, group, by_range=x in numbers)]
    sources = [group, *(name for name in finer if name not in numbers)]
    return [x for x in others if x in finer or any(determines(frame, by, x) for by in sources)]


def _cover_separate_ranges(groups: np.ndarray, x: np.ndarray, overlap: float = 0) -> bool:
    ranges = pd.Series(x).groupby(groups).agg(["min", "max"]).sort_values("min").to_numpy()
    return bool(np.all(ranges[:-1, 1] - overlap < ranges[1:, 0]))


def follows_the_date(column: pd.Series, dates: pd.Series) -> bool:
    """Say whether a covariate is the rows' date, rounded or rescaled, or a grouping of it."""
    rows = slice(None, None, len(column) // _FIRST_ROWS + 1)
    column, times = column.iloc[rows], dates.iloc[rows].to_numpy(dtype=float)
    codes, levels = pd.factorize(column)
    if len(levels) < 2 or times.std() < _FEWEST_YEARS:
        return False
    if types.is_numeric_dtype(column):
        correlation = np.corrcoef(column.to_numpy(dtype=float), times)[0, 1]
        if times.std() * np.sqrt(max(1 - correlation**2, 0)) < _ROUNDING:
            return bool(correlation > 0)  # what falls with the date of birth is an age
    return 2 * len(levels) <= len(codes) and _cover_separate_ranges(codes, times, overlap=1)


def follows_the_number(column: pd.Series, number: pd.Series) -> bool:
    """Say whether a covariate is a grouping of a number, or monotone or quadratic in it."""
    rows = slice(None, None, len(column) // _FIRST_ROWS + 1)
    column, x = column.iloc[rows], number.iloc[rows].to_numpy(dtype=float)
    codes, levels = pd.factorize(column)
    distinct = len(np.unique(x))
    if 1 < len(levels) <= distinct / 2 and _cover_separate_ranges(codes, x):
        return True
    if not types.is_numeric_dtype(column) or min(distinct, len(levels)) < _FEWEST_VALUES:
        return False
    y = column.to_numpy(dtype=float)
    return _is_exact(y, Polynomial.fit(x, y, 2)(x)) or _is_exact(rankdata(y), rankdata(x))


def _is_exact(y: np.ndarray, fitted: np.ndarray) -> bool:
    return bool(fitted.std() > 0 and abs(np.corrcoef(y, fitted)[0, 1]) > _EXACT)


def implied_value(column: pd.Series, number: pd.Series, value: float) -> Any:
    """Return what a covariate that follows a number or a date is, at one value of that."""
    x = number.to_numpy(dtype=float)
    if types.is_numeric_dtype(column) and column.nunique() >= _FEWEST_VALUES:
        y = column.to_numpy(dtype=float)
        if _is_exact(y, (curve := Polynomial.fit(x, y, 2))(x)):
            return float(curve(value))
    slack = _SLACK * np.ptp(x)
    if not x.min() - slack <= value <= x.max() + slack:
        raise DataError(
            f"{column.name!r} follows from a covariate that is set outside the data's range, so it "
            "cannot be read from them. Give it in at= too."
        )
    return plain(column.iloc[np.abs(x - value).argmin()])
