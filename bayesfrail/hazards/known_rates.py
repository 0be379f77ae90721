"""Known death rates as a term on the Lexis diagram: by attained age and calendar year.

The rates m are constant within each year of age and calendar year. Someone born at the time c + f,
for a whole year c, lives the share 1 − f of age a in the year c + a and the rest in the next. So
with D[c, a] = Σ m[c + j, j] over the ages j < a, their integral up to the whole age a is::

    (1 − f)·D[c, a] + f·D[c + 1, a]

An age or a year that the table lacks takes its nearest rate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.errors import DataError, listed
from bayesfrail.hazards.lexis import INSTANT, STARTING_TIME, Lexis, Series, StepTerm
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.hazards.schedules import Schedules, schedule_name
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, minimum, whole

POPULATION = "population"  # the key of the number of each row's population, for a background
_AGES = 151
_LAST_JUMP = 125  # the age after which a change of year no longer cuts an integral


class _Table(NamedTuple):
    """Rates and their sums by population, year and age. `by_cohort` starts `_AGES` earlier."""

    first: int
    years: int
    rates: np.ndarray
    by_period: np.ndarray
    by_cohort: np.ndarray


@dataclass(frozen=True)
class KnownRates(StepTerm):
    """The rates of each person's own population, by attained age and calendar year.

    Attributes
    ----------
    key
        The entry of a mapping of parameters that numbers each row's population.
    cause
        Whose rates these are, where the table has a key called ``cause``.
    running
        Whether calendar time runs with age. If not, one year's rates hold for life.
    """

    rates: Schedules
    key: str = POPULATION
    cause: Any = None
    running: bool = True

    @property
    def at_birthdays(self) -> bool:
        return True

    @classmethod
    def checked(cls, rates: Any, key: str = POPULATION) -> "KnownRates":
        """Refuse a table that cannot be followed along a life."""
        if not isinstance(rates, Schedules):
            raise DataError(
                f"background= takes bf.Rates, not {type(rates).__name__}. Wrap the table first, as "
                'in bf.Rates(df, age="age", rate="rate", year="year", by="sex").'
            )
        known = cls(rates.plain(), key)
        if broken := [age for age in rates.ages if age % 1]:
            raise DataError(
                f"The bands of {known.argument} must start at whole ages, and not at "
                f"{listed(broken, 3)}. Merge them into years of age."
            )
        rates.require_an_end()
        for cause in known.causes or (None,):
            replace(known, cause=cause)._numbers()
        return known

    @property
    def argument(self) -> str:
        """What messages call it."""
        return "background=" if self.key == POPULATION else "Standard"

    @property
    def causes(self) -> tuple[Any, ...]:
        """The causes of death that the table lists, if it is by cause."""
        keys = self.rates.keys
        return tuple(
            dict.fromkeys(x[keys.index(CAUSE)] for x in self.rates.labels if CAUSE in keys)
        )

    @cached_property
    def populations(self) -> Schedules:
        """The keys and labels that tell the schedules apart, but for year and cause."""
        rates = self.rates
        kept = [j for j, key in enumerate(rates.keys) if key not in (rates.year, CAUSE)]
        labels = dict.fromkeys(tuple(label[j] for j in kept) for label in rates.labels)
        return Schedules((), None, (), tuple(rates.keys[j] for j in kept), tuple(labels))

    @cached_property
    def years(self) -> tuple[int, ...]:
        """The years that the table lists. Each one's rates hold until the next."""
        rates = self.rates
        if rates.year is None:
            return ()
        years = {label[rates.keys.index(rates.year)] for label in rates.labels}
        if odd := [year for year in years if not isinstance(year, Real) or float(year) % 1]:
            raise DataError(
                f"The years of {self.argument} must be whole numbers, and not {listed(odd, 3)}. "
                "Give each row the first year that its rate is for."
            )
        return tuple(sorted(map(int, years)))

    @property
    def last_year(self) -> int:
        """The last year covered. The last one listed stands for as many as the one before."""
        return self.years[-1] + int(np.diff(self.years[-2:]).max(initial=1)) - 1

    def _numbers(self) -> np.ndarray:
        """Return the number of the schedule for each population and listed year."""
        rates = self.rates
        number_of = {label: number for number, label in enumerate(rates.labels)}
        numbers = []
        for population in self.populations.labels:
            for year in self.years or (None,):
                values = dict(zip(self.populations.keys, population, strict=True), cause=self.cause)
                label = tuple(values.get(key, year) for key in rates.keys)
                if label not in number_of:
                    named = schedule_name(zip(rates.keys, label, strict=True))
                    raise DataError(
                        f"{self.argument} has no rates{named}, though it has such for others. "
                        "Give every population the same years and causes."
                    )
                numbers.append(number_of[label])
        return np.reshape(numbers, (len(self.populations.labels), -1))

    @cached_property
    def _table(self) -> _Table:
        listed_years = np.array(self.years or (0,))
        count = int(np.ptp(listed_years)) + 1
        year = np.searchsorted(listed_years, listed_years[0] + np.arange(count), "right") - 1
        ages = np.arange(_AGES)
        rates = self.rates.rate(self._numbers()[:, year, None], ages)
        lived_in = np.clip(np.arange(-_AGES, count + 1)[:, None] + ages, 0, count - 1)
        sums = (np.cumsum(m, axis=-1) - m for m in (rates, rates[:, lived_in, ages]))
        return _Table(int(listed_years[0]), count, rates.ravel(), *map(np.ravel, sums))

    @property
    def keys(self) -> tuple[str, ...]:
        return (self.key,)

    @property
    def runs(self) -> bool:
        return self.running and bool(self.years)

    def frozen(self) -> "KnownRates":
        return replace(self, running=False)

    def notes(self, *, with_frailty: bool) -> list[str]:
        if self.key != POPULATION:
            return []
        return [
            f"The parameters describe the excess over {self.rates!r}, which are taken as certain. "
            "The log-likelihood includes the population's own survival, a constant that most other "
            "software leaves out."
        ]

    def _starting_year(self, p: Parameters) -> Array:
        """Return the time at x = 0, in years from the table's first."""
        return p[STARTING_TIME] - self._table.first if self.years else np.zeros(1)

    def _position(self, xp: Namespace, p: Parameters, year: Array, age: Array) -> Array:
        """Return the index into the flat arrays, for a year from the first and a whole age."""
        count = self._table.years
        nearest = whole(minimum(xp, xp.maximum(year + INSTANT, 0.0), count - 1))
        return (whole(p.get(self.key, 0)) * count + nearest) * _AGES + age

    def rate(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return the rate at x. On a birthday or a New Year it is the new one."""
        age = whole(minimum(xp, Lexis.of(p).starting_age + x + INSTANT, _AGES - 1))
        year = self._starting_year(p) + x if self.runs else self._starting_year(p)
        return xp.take(self._table.rates, self._position(xp, p, year, age))

    def integral(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return the integral of the rate from 0 to x, in closed form."""
        start = Lexis.of(p).starting_age + np.zeros(1)
        return self._from_birth(xp, start + x, p) - self._from_birth(xp, start, p)

    def _from_birth(self, xp: Namespace, age: Array, p: Parameters) -> Array:
        """Return the integral of the rate from birth to an age."""
        table = self._table
        completed = whole(minimum(xp, age, _AGES - 1))
        fraction = age - completed
        if not self.runs:
            position = self._position(xp, p, self._starting_year(p), completed)
            return xp.take(table.by_period, position) + xp.take(table.rates, position) * fraction
        born = self._starting_year(p) - Lexis.of(p).starting_age + _AGES
        born = minimum(xp, xp.maximum(born, 0.0), _AGES + table.years - 1)
        cohort = whole(born)
        later = born - cohort
        row = whole(p.get(self.key, 0)) * (_AGES + table.years + 1) + cohort
        this, following = (xp.take(table.by_cohort, (row + j) * _AGES + completed) for j in (0, 1))
        before, after = (
            xp.take(table.rates, self._position(xp, p, cohort + j - _AGES + completed, completed))
            for j in (0, 1)
        )
        early = minimum(xp, fraction, 1 - later)
        return (1 - later) * this + later * following + before * early + after * (fraction - early)

    def _log_rate(self, xp: Namespace, year: Array, age: Array, p: Parameters) -> Array:
        age = whole(minimum(xp, xp.maximum(age, 0), _AGES - 1))
        return xp.log(xp.take(self._table.rates, self._position(xp, p, year, age)))

    def log_factor(
        self, xp: Namespace, year: Array, age: Array, p: Parameters, series: Series
    ) -> Array:
        year = year - self._table.first if self.runs else self._starting_year(p)
        return self._log_rate(xp, year, age, p)

    def history(
        self, p: Parameters, series: Series, years: int
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        today, start = self._starting_year(p), Lexis.of(p).starting_age

        def change(ago: np.ndarray, x: np.ndarray) -> np.ndarray:
            then, now = (self._log_rate(NUMPY, today - lag, start + x + 0.5, p) for lag in (ago, 0))
            return then - now

        return change

    def breakpoints(self, p: Parameters) -> list[np.ndarray]:
        start = np.reshape(Lexis.of(p).starting_age, (-1, 1))
        birthdays = np.array([self.rates.ages[1:]]) - start
        if not self.runs:
            return [birthdays]
        time = np.reshape(p[STARTING_TIME], (-1, 1))
        first = np.maximum(np.floor(time), self.years[0])
        count = min(self.years[-1] - first.min(), _LAST_JUMP - start.min())
        return [birthdays, first + np.arange(1, count + 1) - time]
