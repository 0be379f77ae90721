"""The Lexis diagram, and the kinds of term that are functions on it.

A life is a diagonal line in the plane of age and calendar time. A term multiplies a baseline
hazard by a factor that changes along that line. Its kind says how the product is integrated::

    LinearTerm    e^(k·x), as of a calendar trend       in closed form where the baseline allows
    SmoothTerm    a spline in age, as of a shape        by Gauss's rule on panels of age
    StepTerm      a step at New Years and birthdays     by a sum over the steps

`curves` makes that choice. Every term is written for x, the years since the origin.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesfrail.hazards.parameter import Parameter
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, minimum, whole

# Keys in a mapping of parameters: each row's calendar time and attained age at x = 0.
STARTING_TIME = "starting time"
STARTING_AGE = "starting age"
INSTANT = 1e-7  # years; a time this close to a New Year or a birthday is taken to be on it
_WHOLE_CURVES = 8  # values of a product of matrices that take as long as one that is looked up
LAST_AGE = 130.0  # to which lives are followed in detail; past it the last rates go on


def year_of(time: Array) -> Array:
    """Return the calendar year in which a time lies. New Year starts a year."""
    return whole(time + INSTANT)


def years_of_life(origin: float) -> int:
    """Return the number of calendar years that a life is followed through."""
    return int(max(LAST_AGE - origin, 0)) + 3


class Lexis(NamedTuple):
    """The lines of some lives on the Lexis diagram, given by their points at x = 0.

    After a duration of x years, the age is ``starting_age + x`` and the period is
    ``starting_time + x``. Lives without dates are placed as if they were born at time 0.
    """

    starting_age: Array
    starting_time: Array

    @classmethod
    def of(cls, p: Parameters) -> "Lexis":
        """Read the lines from a mapping of parameters."""
        age = p.get(STARTING_AGE, p["origin"])
        return cls(age, p.get(STARTING_TIME, age))

    @property
    def cohort(self) -> Array:
        """The time of birth."""
        return self.starting_time - self.starting_age

    def year(self, xp: Namespace, x: Array) -> Array:
        """Return the calendar year at x. New Year goes with the time at risk that led up to it."""
        start = self.starting_time
        return whole(xp.maximum(whole(start + x - INSTANT), year_of(start)))

    def year_end(self, year: Array) -> Array:
        """Return the x at which a calendar year ends."""
        return year + 1 - self.starting_time

    def birthday(self, year: Array) -> Array:
        """Return the x of the birthday in a calendar year."""
        return year + self.cohort - year_of(self.cohort) - self.starting_time

    def completed_age(self, year: Array, after_birthday: Array) -> Array:
        """Return the age in completed years, before (0) or after (1) that year's birthday."""
        return year - year_of(self.cohort) - 1 + after_birthday


@dataclass(frozen=True, eq=False)
class AnnualSeries:
    """Values by calendar year, as one vector with a block of `years` for each draw and group.

    Attributes
    ----------
    observed
        How many of those years are the data's. Any others are a forecast.
    early, trend_goes_back
        Years before the data take the mean of the first `early` years, plus the data's linear trend
        if it goes back.
    """

    values: Array
    years: int
    observed: int
    early: int
    trend_goes_back: bool
    _sums: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    def _weighted_sum(self, xp: Namespace, weights: np.ndarray, block: Array) -> Array:
        if (key := weights.tobytes()) not in self._sums:
            padded = np.pad(weights, (0, self.years - len(weights)))
            self._sums[key] = xp.by_blocks(padded[None], self.values)
        return xp.take(self._sums[key], block)

    def at(self, xp: Namespace, block: Array, year: Array) -> Array:
        """Return the values in years counted from the first. The last value holds from then on."""
        block = whole(block)
        inside = whole(minimum(xp, xp.maximum(year, 0), self.years - 1))
        value = xp.take(self.values, block * self.years + inside)
        if isinstance(year, np.ndarray) and year.min(initial=0) >= 0:
            return value
        early = self.early
        earlier = self._weighted_sum(xp, np.full(early, 1 / early), block)
        if self.trend_goes_back:
            centred = np.arange(self.observed) - (self.observed - 1) / 2
            trend = self._weighted_sum(xp, centred / (centred @ centred), block)  # least squares
            earlier = earlier + trend * (year - (early - 1) / 2)
        return xp.where(year < 0, earlier, value)


@dataclass(frozen=True, eq=False)
class AnnualCurves:
    """A curve over whole years of age for each calendar year, as weights on a `basis`.

    Attributes
    ----------
    values
        The weights, as one vector with a block of `years` for each draw, group and column.
    early
        Years before the data take the mean of so many of the first.
    groups
        The number of groups in a draw.
    basis
        By age and column. Its last row holds from that age on.
    """

    values: Array
    years: int
    early: int
    groups: int
    basis: np.ndarray
    _tables: list[Array] = field(default_factory=list, init=False, repr=False)

    def _table(self, xp: Namespace) -> Array:
        """Return the values by block, year and age, with the years before the data first.

        In NumPy, where there are many draws, it holds the weights in place of the ages.
        """
        if not self._tables:
            values, years, early = self.values, self.years, self.early
            width = self.basis.shape[1]
            if xp is NUMPY:
                by_year = values.reshape(-1, width, years).swapaxes(1, 2)
                earlier = by_year[:, :early].mean(axis=1, keepdims=True)
                self._tables.append(np.concatenate([earlier, by_year], axis=1).reshape(-1, width))
            else:
                values = xp.by_blocks(
                    np.vstack([(np.arange(years) < early) / early, np.eye(years)]), values
                )
                places = np.arange(self.groups * width * (years + 1)).reshape(-1, width, years + 1)
                by_year = xp.take(values, places.swapaxes(1, 2).ravel())
                self._tables.append(xp.by_blocks(self.basis, by_year))
        return self._tables[0]

    def at(self, xp: Namespace, block: Array, year: Array, age: Array = 0) -> Array:
        """Return the values in years and at ages that are both counted from the first."""
        years, ages = self.years, len(self.basis)
        row = whole(block) * (years + 1) + whole(minimum(xp, xp.maximum(year + 1, 0), years))
        age = whole(minimum(xp, xp.maximum(age, 0), ages - 1))
        table = self._table(xp)
        if xp is not NUMPY:
            return xp.take(table, row * ages + age)
        needed = np.bincount(row.ravel(), minlength=len(table)) > 0
        if needed.sum() * ages > _WHOLE_CURVES * np.broadcast(row, age).size:
            return np.einsum("...k,...k", table.take(row, axis=0), self.basis.take(age, axis=0))
        return (table[needed] @ self.basis.T).take((np.cumsum(needed) - 1)[row] * ages + age)


# By name, each an `AnnualSeries` or `AnnualCurves`. A row holds only the number of its block.
type Series = Mapping[Any, Any]


class Term(ABC):
    """A factor on a baseline hazard that is a function of age, period, cohort or duration.

    Attributes
    ----------
    phrase
        How a model's title mentions it, if it does.
    """

    phrase: ClassVar[str] = ""

    def declare(self) -> tuple[Parameter, ...]:
        """Return its parameters."""
        return ()

    @property
    @abstractmethod
    def runs(self) -> bool:
        """Whether it changes with calendar time."""

    @property
    def estimated_years(self) -> tuple[int, int] | None:
        """The first and last calendar year, if it has an estimated value for each year."""
        return None

    def frozen(self) -> "Term | None":
        """Return what is left of it in a period table, where calendar time stands still."""
        return None if self.runs else self

    def breakpoints(self, p: Parameters) -> list[np.ndarray]:
        """Return the x at which it jumps, as (rows, jumps) arrays, in NumPy."""
        return []

    def notes(self, *, with_frailty: bool) -> list[str]:
        """Return what a table of the model's parameters should say about it."""
        return []


class LinearTerm(Term):
    """A factor e^(k·x), whose log is a straight line along every life."""

    @abstractmethod
    def rise(self, p: Parameters) -> Array:
        """Return k."""


class SmoothTerm(Term):
    """A factor whose log is a cubic spline in age. Its one parameter is a vector of weights."""

    knots: tuple[float, ...]

    @abstractmethod
    def weights(self, ages: np.ndarray) -> np.ndarray:
        """Return the spline's basis at these ages, on a new last axis."""


class StepTerm(Term):
    """A factor that is constant within each calendar year of a life.

    Attributes
    ----------
    by_cohort
        Whether it sets people of different years of birth apart, even in the years before the data.
    """

    by_cohort: ClassVar[bool] = False

    @property
    def at_birthdays(self) -> bool:
        """Whether it steps at birthdays too, and so is constant only within a Lexis triangle."""
        return False

    @property
    @abstractmethod
    def keys(self) -> tuple[str, ...]:
        """The keys of the parameters that it reads, apart from the starting time and age."""

    @abstractmethod
    def log_factor(
        self, xp: Namespace, year: Array, age: Array, p: Parameters, series: Series
    ) -> Array:
        """Return its log in a calendar year, and if it steps `at_birthdays` at a completed age."""

    @abstractmethod
    def history(
        self, p: Parameters, series: Series, years: int
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return f(ago, x), its log ``ago`` years earlier less its log today, both at x + ½.

        Both arguments are whole numbers below ``years``. Parameters have a last axis of length 1.
        """
