"""Look up each row in a table of known rates: its schedule, calendar time and age at entry."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.table import Table, has_column
from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.formulas.columns import Encoder
from bayesfrail.formulas.expressions import quoted
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import ENTRY, PERIOD
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.standard import SCHEDULE, Standard, StandardRatio
from bayesfrail.hazards.known_rates import POPULATION, KnownRates
from bayesfrail.hazards.lexis import STARTING_AGE, STARTING_TIME
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.model.derived import Derived, Entries
from bayesfrail.model.effects.base import Coefficients, Inputs
from bayesfrail.numerics.namespace import Namespace


def schedule_factor(rates: Schedules, whose: str = "the rates'") -> Factor:
    """Return the category whose level is the number of each row's schedule."""
    levels = tuple(reduce(lambda left, right: f"{left}:{right}", label) for label in rates.labels)
    name = f"{whose} {' and '.join(rates.keys)}"
    return Factor(name, tuple(map(quoted, rates.keys)), 0, levels=levels)


def schedule_numbers(rates: Schedules, table: Table, what: str = "The rates") -> np.ndarray:
    """Return the number of each row's schedule, or say which rows have none."""
    if not rates.keys:
        return np.zeros(len(table), dtype=int)
    factor = schedule_factor(rates)
    codes, labels = factor.labels(table)
    levels = factor.levels or ()
    number_of = {label: number for number, label in enumerate(levels)}
    numbers = np.array([number_of.get(label, -1) for label in labels])
    if lacking := [label for label in labels if label not in number_of]:
        raise DataError(
            f"{what} have no row for {':'.join(rates.keys)} {listed(lacking, 5)}."
            f"{suggestion(lacking[0], levels)} They have {listed(levels, 8)}. Add the rows, or "
            "write the values alike in both tables."
        )
    return numbers[codes]


@dataclass(frozen=True)
class ScheduleNumber(Derived):
    """The number of each row's schedule of a standard, which is the level of a factor."""

    factor: Factor

    only_for_curve = True

    @property
    def supplies(self) -> tuple[str, ...]:
        return (SCHEDULE.name,)

    @property
    def encoded_columns(self) -> set[int]:
        return {self.factor.encoded_column}

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {SCHEDULE.name: values[:, self.factor.encoded_column]}

    def curve_keys(self, values: np.ndarray) -> np.ndarray:
        return values[:, [self.factor.encoded_column]]

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        entries.p[SCHEDULE.name] = inputs[SCHEDULE.name]


_TWO_YEARS = np.array([1000.0, 3000.0])


def mean_year(data: Data, origin: float) -> int:
    """Return the mean calendar year of the time at risk, of rows in memory."""
    start, end = data.times(origin)
    weights = data.shares * (1 if data.covariate_weighting else end - start)
    return int(np.average((start + end) / 2, weights=weights))


def population_factor(known: KnownRates) -> Factor:
    """Return the category whose level is the number of each row's population."""
    whose = "the background's" if known.key == POPULATION else "the standard's"
    return schedule_factor(known.populations, whose)


def rate_columns(known: KnownRates, since_entry: bool) -> list[str]:
    """Name the covariates that the rates read."""
    columns = list(known.populations.keys)
    if known.years:
        columns.append(PERIOD)
    if since_entry:
        columns.append(ENTRY)
    return columns


def check_rate_columns(known: KnownRates, data: Data, columns: Sequence[object]) -> None:
    """Refuse data, which have these columns, that lack the dates or keys of the rates."""
    if known.years and not data.dated:
        raise DataError(
            f"The rates of {known.argument} are by calendar year, so the data need dates: pass "
            "birth= or cohort= to bf.Lifetimes, or year= to bf.Counts. Or keep one year's rates."
        )
    for key in known.populations.keys:
        if not has_column(columns, key):
            raise DataError(
                f"The rates of {known.argument} differ by {key!r}, and the data have no such "
                "column. Give it the same name and values in both tables."
            )


def add_rate_factors(encoder: Encoder, table: Table, known: KnownRates, since_entry: bool) -> None:
    """Add the encoded columns that the rates read, where no formula has."""
    if known.populations.keys:
        numbers = schedule_numbers(known.populations, table, f"The rates of {known.argument}")
        encoder.add_last(population_factor(known), numbers)
    for name, needed in ((PERIOD, known.years), (ENTRY, since_entry)):
        if needed and not any(name in factor.columns for factor in encoder.factors):
            encoder.add_last(Factor(name, (quoted(name),), 0), table.numbers(name))


@dataclass(frozen=True)
class RateLookup(Derived):
    """The factors from which known rates read each row's population, date and age at entry."""

    key: str
    population: Factor | None
    time: Factor | None
    entry: Factor | None

    precomputed = True

    @property
    def common_keys(self) -> tuple[str, ...]:
        return (POPULATION,)

    @classmethod
    def among(cls, factors: Sequence[Factor], known: KnownRates) -> "RateLookup":
        """Find those that some rates need among a model's factors."""
        named = {factor.name: factor for factor in factors}
        times = (factor for factor in factors if PERIOD in factor.columns and known.years)
        population = population_factor(known).name if known.populations.keys else ""
        return cls(known.key, named.get(population), next(times, None), named.get(ENTRY))

    @property
    def encoded_columns(self) -> set[int]:
        return {
            factor.encoded_column for factor in (self.population, self.time, self.entry) if factor
        }

    @property
    def stepped_columns(self) -> set[int]:
        """The dates of a standard. A background's jumps are precomputed."""
        dates = (self.time, self.entry) if self.key != POPULATION else ()
        return {factor.encoded_column for factor in dates if factor}

    @cached_property
    def _to_years(self) -> np.ndarray:
        """The line that undoes a formula's own scale of time, as in ``I(period - 2000)``."""
        assert self.time is not None
        first, last = self.time.encode(Table(pd.DataFrame({PERIOD: _TWO_YEARS})))[:, 0]
        rise = np.ptp(_TWO_YEARS) / (last - first)
        return np.array([_TWO_YEARS[0] - rise * first, rise])

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        inputs: dict[str, np.ndarray] = {}
        if self.population:
            inputs[self.key] = values[:, self.population.encoded_column].astype(np.intp)
        if self.time:
            inputs[STARTING_TIME] = (
                self._to_years[0] + self._to_years[1] * values[:, self.time.encoded_column]
            )
        if self.entry:
            inputs[STARTING_AGE] = values[:, self.entry.encoded_column]
        return inputs

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        factors = {self.key: self.population, STARTING_TIME: self.time, STARTING_AGE: self.entry}
        entries.p.update({key: inputs[key] for key, factor in factors.items() if factor})


def following_lives(baseline: Baseline, data: Data, *, since_entry: bool) -> Baseline:
    """Replace a `Standard` by a `StandardRatio` where its rates depend on dates or entry."""
    if not isinstance(baseline, Standard):
        return baseline
    rates = baseline.rates
    by_date = (
        rates.year is not None and data.dated and not has_column(data.column_names, rates.year)
    )
    if not (by_date or since_entry):
        return baseline
    return StandardRatio(rates if by_date else replace(rates, year=None))
