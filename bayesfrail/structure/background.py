"""Find each row's place in a population's rates: its schedule, its calendar time and its age."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.table import Table, has_column
from bayesfrail.errors import DataError
from bayesfrail.formulas.columns import Learner
from bayesfrail.formulas.expressions import quoted
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import ENTRY, PERIOD
from bayesfrail.hazards.known_rates import POPULATION, STARTING_AGE, STARTING_TIME, KnownRates
from bayesfrail.structure.schedules import schedule_factor, schedule_numbers

_WHOSE = "the background's"
_SOME_YEARS = np.array([1000.0, 3000.0])


class Patients(NamedTuple):
    """What results need to know of the people whose excess was fitted.

    Attributes
    ----------
    year
        The mean calendar year of their time at risk, if the rates are by year.
    followed
        The longest time for which anyone was observed, where the data say.
    """

    year: int | None
    followed: float | None

    @classmethod
    def of(cls, data: Data, origin: float, known: KnownRates) -> "Patients":
        """Read it from rows in memory."""
        year = None
        if known.years:
            start, end = data.times(origin)
            weights = data.shares * (1 if data.mix_weighting else end - start)
            year = int(np.average((start + end) / 2, weights=weights))
        followed = data.longest_follow_up(origin)
        return cls(year, followed and float(f"{followed:.2g}"))  # so that it is nobody's own


def population_factor(known: KnownRates) -> Factor:
    """Give the category whose level is the number of each row's population."""
    return schedule_factor(known.populations, _WHOSE)


def background_columns(known: KnownRates, since_entry: bool) -> list[str]:
    """Name the covariates that the rates read."""
    columns = list(known.populations.keys)
    if known.years:
        columns.append(PERIOD)
    if since_entry:
        columns.append(ENTRY)
    return columns


def check_placed(known: KnownRates, data: Data, columns: Sequence[object]) -> None:
    """Refuse data, which have these columns, that do not say which rates are whose."""
    if known.years and not data.dated:
        raise DataError(
            "The rates of background= are by calendar year, so the data need dates: pass birth= or "
            "cohort= to bf.Lifetimes, or year= to bf.Counts. Or keep one year's rates."
        )
    for key in known.populations.keys:
        if not has_column(columns, key):
            raise DataError(
                f"The rates of background= differ by {key!r}, and the data have no such column. "
                "Give it the same name and values in both tables."
            )


def add_factors(learner: Learner, table: Table, known: KnownRates, since_entry: bool) -> None:
    """Add the slots that the rates read, where no formula has."""
    if known.populations.keys:
        numbers = schedule_numbers(known.populations, table, "The rates of background=")
        learner.add_last(population_factor(known), numbers)
    timed = any(PERIOD in factor.columns for factor in learner.factors)
    for name, needed in ((PERIOD, known.years and not timed), (ENTRY, since_entry)):
        if needed:
            learner.add_last(Factor(name, (quoted(name),), 0), table.numbers(name))


@dataclass(frozen=True)
class RateSlots:
    """The factors that the rates read, of those that they need."""

    population: Factor | None
    time: Factor | None
    entry: Factor | None

    @classmethod
    def among(cls, factors: Sequence[Factor], known: KnownRates) -> "RateSlots":
        """Find them."""
        named = {factor.name: factor for factor in factors}
        times = (factor for factor in factors if PERIOD in factor.columns and known.years)
        population = population_factor(known).name if known.populations.keys else ""
        return cls(named.get(population), next(times, None), named.get(ENTRY))

    @property
    def factors(self) -> list[Factor]:
        """Those that there are."""
        return [factor for factor in (self.population, self.time, self.entry) if factor]

    @cached_property
    def _to_years(self) -> np.ndarray:
        """The line that undoes a formula's own scale of time, as in ``I(period - 2000)``."""
        assert self.time is not None
        first, last = self.time.encode(Table(pd.DataFrame({PERIOD: _SOME_YEARS})))[:, 0]
        rise = np.ptp(_SOME_YEARS) / (last - first)
        return np.array([_SOME_YEARS[0] - rise * first, rise])

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Give the entries of a mapping of parameters that `KnownRates` reads."""
        found: dict[str, np.ndarray] = {}
        if self.population:
            found[POPULATION] = values[:, self.population.slot].astype(np.intp)
        if self.time:
            found[STARTING_TIME] = self._to_years[0] + self._to_years[1] * values[:, self.time.slot]
        if self.entry:
            found[STARTING_AGE] = values[:, self.entry.slot]
        return found
