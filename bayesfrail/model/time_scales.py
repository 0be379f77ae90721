"""A model's time scale: age, or the time since entry with the covariates that restate its start.

A result for people who enter at 60 must have the covariates of people who enter at 60. Those may
be columns that a user computed, so they are found in the data.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev
from pandas.api import types

from bayesfrail.data.base import Data
from bayesfrail.data.table import OLDEST_AGE, has_column, plain
from bayesfrail.errors import DataError
from bayesfrail.formulas.period import ENTRY

_FEWEST_ROWS = 20
_MOST_STEPS = 150
_DEGREES = (1, 2, 3, 4, 8)
_EXACT = 1e-6  # of a column's SD, which a polynomial may leave unexplained
_ROUNDED = 0.1  # the same, for one that was rounded or is no polynomial
_IN_ORDER = 0.9  # the share of each age group's rows that must have ages of their own
_ROUND = (10, 5, 1, 0.5, 0.1, 0.01, 0.001, 1e-6)


class Restated(NamedTuple):
    """A covariate that is a function of the age at entry.

    Attributes
    ----------
    cuts, values
        The ages at which it steps, and its value before, between and after those. Without cuts,
        `values` is its Chebyshev series over the entry ages.
    """

    name: str
    cuts: tuple[float, ...]
    values: tuple[Any, ...]


@dataclass(frozen=True)
class TimeScale:
    """The scale on which a model measures x. This one is age, less the origin.

    Attributes
    ----------
    name
        What a table calls a point on the scale.
    restated
        The covariates that follow from the age at which x is 0.
    """

    since_entry: ClassVar[bool] = False
    name: ClassVar[str] = "age"

    restated: tuple[Restated, ...] = ()

    def start(self, origin: float) -> str:
        """Say where x is 0."""
        return f"age {origin:g}"

    def title(self, origin: float) -> str:
        """Describe it in a model's title."""
        return f"origin {origin:g}"

    def when(self, time: str) -> str:
        """Put a time or a range of times, such as ``"60 to 70"``, into a sentence."""
        return f"at age{'s' if ' ' in time else ''} {time}"

    def covariates(self, age: float) -> dict[str, Any]:
        """Return the values of the `restated` covariates, for someone who starts at an age."""
        return {}


AGE = TimeScale()


@dataclass(frozen=True, kw_only=True)
class SinceEntry(TimeScale):
    """The time since entry, of people who entered between two ages that are rounded outwards."""

    since_entry: ClassVar[bool] = True
    name: ClassVar[str] = "time since entry"

    youngest: float
    oldest: float

    @classmethod
    def of(cls, ages: np.ndarray, covariates: pd.DataFrame) -> "SinceEntry":
        """Learn it from each row's age at entry."""
        ends = float(np.floor(ages.min())), float(np.floor(ages.max()) + 1)
        if not ages.any():  # as in counts that do not say
            ends = 0.0, float(OLDEST_AGE)
        best = (
            next(_descriptions(str(name), column, ages, ends), None)
            for name, column in covariates.items()
        )
        return cls(tuple(filter(None, best)), youngest=ends[0], oldest=ends[1])

    @property
    def middle(self) -> int:
        """A whole age in the middle, to show when nobody has asked for one."""
        return round((self.youngest + self.oldest) / 2)

    def start(self, origin: float) -> str:
        return "entry"

    def title(self, origin: float) -> str:
        return self.name

    def when(self, time: str) -> str:
        return f"{time} years after entry"

    def covariates(self, age: float) -> dict[str, Any]:
        implied = {}
        for name, cuts, values in self.restated:
            if name == ENTRY:
                implied[name] = age
            elif cuts:
                implied[name] = values[np.searchsorted(cuts, age, "right")]
            else:
                series = Chebyshev(values, (self.youngest, self.oldest))
                implied[name] = float(f"{series(age):.10g}")
        return implied


def refuse_later_entries(data: Data, covariates: Iterable[str]) -> None:
    """Refuse the column of entries as a covariate, where it holds those of later spells too."""
    name = data.sources.get("entry")
    if has_column(covariates, name) and "id" in data.sources and data.follow_up(0)[0].any():
        raise DataError(
            f"{name!r} starts each spell, so in a formula it is not the age at which the clock "
            "started. Use each person's first, as from "
            f'df.groupby({data.sources.get("id")!r})[{name!r}].transform("min").'
        )


def _descriptions(
    name: str, column: pd.Series, ages: np.ndarray, ends: tuple[float, float]
) -> Iterator[Restated]:
    """Yield the functions of age that reproduce a column, the most faithful first."""
    if name == ENTRY:
        yield Restated(name, (), ())
    if len(ages) < _FEWEST_ROWS or np.ptp(ages) == 0:
        return
    count = column.nunique()
    curves = list(_curves(name, column, count, ages, ends))
    yield from (curve for error, curve in curves if error < _EXACT)
    if count <= min(_MOST_STEPS, len(ages) / 5):
        yield from _steps(name, column, ages)
    for allowed in (_ROUNDED / 10, _ROUNDED):
        yield from (curve for error, curve in curves if error < allowed)


def _curves(
    name: str, column: pd.Series, count: int, ages: np.ndarray, ends: tuple[float, float]
) -> Iterator[tuple[float, Restated]]:
    """Yield polynomials fitted to a column of ``count`` values, each after its relative error."""
    if not types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        return
    x = column.to_numpy(dtype=float)
    for degree in _DEGREES:
        if 2 * degree + 8 < count:
            curve = Chebyshev.fit(ages, x, degree, ends, full=True)[0]
            error = float(np.std(x - curve(ages)) / np.std(x))
            yield error, Restated(name, (), tuple(curve.coef.tolist()))


def _steps(name: str, column: pd.Series, ages: np.ndarray) -> Iterator[Restated]:
    """Yield a step function of age, if a column such as an age group is one."""
    codes, values = pd.factorize(column)
    kept = _in_order(codes, ages)
    if np.any(np.bincount(codes, kept) < _IN_ORDER * np.bincount(codes) - 1):
        return
    ranges = pd.Series(ages[kept]).groupby(codes[kept]).agg(["min", "max"]).sort_values("min")
    below, above = ranges["max"].to_numpy()[:-1], ranges["min"].to_numpy()[1:]
    if len(ranges) == len(values) > 1 and np.all(below < above):
        # Where groups end at round ages, as (60, 70] does, each keeps its last.
        closed = np.all(below % 5 == 0) and not np.all(above % 5 == 0)
        cuts = below + 1e-9 if closed else map(_roundest, below, above)
        yield Restated(name, tuple(map(float, cuts)), tuple(plain(values[j]) for j in ranges.index))


def _in_order(codes: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Mark the rows whose group suits their age, so that a few miscoded ones do not count."""
    ranks = pd.Series(ages).groupby(codes).mean().rank(method="first").to_numpy()[codes]
    order = np.lexsort([ranks, ages])
    kept = np.empty(len(ages), dtype=bool)
    kept[order] = ranks[order] == np.sort(ranks)
    return kept


def _roundest(below: float, above: float) -> float:
    """Return the roundest age that is past one, and not past another."""
    ages = (round(np.floor(above / step + 1e-9) * step, 6) for step in _ROUND)
    return next((age for age in ages if below < age <= above), above)
