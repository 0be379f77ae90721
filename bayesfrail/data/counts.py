"""Deaths and exposures by age."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from bayesfrail.data.age_bands import ONE_YEAR, DefaultWidth, read_bands
from bayesfrail.data.base import Data, FollowUp, Years
from bayesfrail.data.causes import CauseTotal, of_causes
from bayesfrail.data.cells_by_cause import cells_by_cause, repeated_exposures
from bayesfrail.data.dropped import lost_for_outcomes, totals_by_age
from bayesfrail.data.plausibility import cell_diagnostics, future_dates
from bayesfrail.data.suppressed import CountRange, published_counts, shown_in_the_range
from bayesfrail.data.table import OLDEST_AGE, Label, Table, describe
from bayesfrail.errors import DataError, DataWarning, Diagnostic, counted, listed
from bayesfrail.hazards.lexis import year_of
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.priors import Prior

_FASTEST_GROWTH = 0.2
_CELL = "cell of the counts"
_MOST_YEARS = 50  # in one cell
_SUPPRESSED = (
    "If small counts were suppressed, give their range, as in suppressed=(0, 9): leaving them out "
    'makes the rates too high. Otherwise fill them in, or pass missing="drop".'
)
_LOST_EXPOSURE = 0.005  # the share in cells without a count, from which their loss is a warning
OVERDISPERSION = Parameter(
    "overdispersion",
    "coefficient of variation of a cell's rate",
    Prior("HalfNormal", sigma=0.25),
    lowest=0,
    may_vanish=True,
    common=True,
    phrase="overdispersion",
)


class Counts(Data):
    """Deaths and years lived, in cells of age and any covariates.

    Deaths are Poisson with mean ``exposure·m``. With μ the population hazard and r the `growth`::

        m = ∫ μ(t)·S(t)·e^(−rt) dt / ∫ S(t)·e^(−rt) dt,   over the cell

    In a cell of a year or less, μ at its middle takes the place of that wherever it is accurate.
    Where ``period`` runs with age, a cell of several ages or years is made up of such cells, each
    of which follows its own cohort.

    Parameters
    ----------
    df : DataFrame
        Of pandas, polars or Arrow, with one row a cell. Its other columns are the covariates.
    age : str
        Age in years at the start of the cell; or labels such as "<1", "50-54" and "85+", or
        Intervals, which give the widths too. For a model with ``time="since_entry"`` it holds the
        years since entry instead, from 0.
    deaths : str or None
        Deaths, which may be fractional. None is for cells that go to `Fit.predict_deaths`.
    exposure : str
        Person-years lived in the cell. A cell with no exposure and no deaths adds nothing.
    width : str or number, default 1
        The cell's width in years; ``inf`` marks an open last group. It must agree with any labels.
    year : str, optional
        The calendar year of each cell, or the first of its years. Formulas may then use ``period``,
        the calendar time that runs with age along each cohort.
    year_width : str or number, default 1
        The number of calendar years that a cell covers, such as 5 for 2000 to 2004.
    growth : str or number, optional
        The yearly rate at which the population of a given age grows, such as 0.02. Within a wide
        cell, growth makes people younger. By default the population is stationary.
    cause : str, optional
        The cause of death, where a cell has a row for each. Those rows repeat the cell's exposure,
        which counts once. A cause without a row has no deaths there. The causes must hold every
        death once, so leave out totals, and keep a cause for the rest.
    entry : str or number, optional
        In a table by time since entry, the mean age at entry of each cell's people. Known rates
        need it, to find the attained age.
    suppressed : (int, int), optional
        The least and the most deaths that an empty count stands for, such as ``(0, 9)`` where an
        office withholds counts under 10. Its likelihood is the probability of that range. A table
        from `read_wonder` brings its own.
    missing : {"error", "drop"}
        What to do with rows that lack a value in a column in use. Dropped rows are counted.

    Raises
    ------
    DataError
        Naming the column, the number of rows, the first of them, and what to do.
    """

    covariate_weighting = "exposure"

    def __init__(
        self,
        df: pd.DataFrame,
        *,
        age: str,
        deaths: str | None,
        exposure: str,
        width: str | float = ONE_YEAR,
        year: str | None = None,
        year_width: str | float | None = None,
        growth: str | float | None = None,
        cause: str | None = None,
        entry: str | float | None = None,
        suppressed: tuple[int, int] | None = None,
        missing: Literal["error", "drop"] = "error",
    ) -> None:
        if suppressed is None and isinstance(df, pd.DataFrame):
            suppressed = df.attrs.get("suppressed")
        self.suppressed = None if suppressed is None else CountRange.checked(suppressed)
        self.sources = dict(age=age, deaths=deaths, exposure=exposure, width=width, year=year)  # noqa: C408
        self.sources |= {"growth": growth, "year_width": year_width, "entry": entry}
        self._cause = cause
        self._by_cause: dict[Label, str] = {}  # the column of each cause's deaths
        diagnostics: list[Diagnostic] = []
        if deaths is None and (cause is not None or self.suppressed):
            raise DataError(
                "With deaths=None there are no counts. Leave out cause= and suppressed=."
            )
        if cause is not None:
            df, self._by_cause, diagnostics = cells_by_cause(
                Table(df), self.sources | {"cause": cause}
            )
        needed = self.sources | ({"deaths": None} if self.suppressed else {})
        super().__init__(df, needed.values(), missing)
        if self.suppressed:
            self._keep(*shown_in_the_range(self._published[self.exposure > 0], self.suppressed))
        if deaths is None:
            self._keep(*self._label_diagnostics)
            return
        if cause is None:
            diagnostics += repeated_exposures(
                self.table, self.sources, self.age, self.deaths, self.exposure
            )
        self._keep(*self._label_diagnostics, *diagnostics)
        self._keep(*cell_diagnostics(self.age, self.width, self.deaths, self.exposure))
        if self.cohort is not None:
            self._keep(*future_dates(self.year.max()), *self._unused_year_width())

    def _read(self) -> None:
        table = self.table
        age, deaths, exposure, width, year, growth, year_width, entry = self.sources.values()
        bands = read_bands(table, age, width)
        self.age = bands.start
        self.width = bands.width
        self._label_diagnostics = bands.diagnostics + bands.overlaps
        if self.suppressed is None and deaths is not None:
            table.column(deaths, _SUPPRESSED)
        self.exposure = table.amounts(exposure)
        self._read_deaths(deaths)
        self.growth = table.numbers(0 if growth is None else growth)
        table.refuse(
            np.abs(self.growth) > _FASTEST_GROWTH,
            f"{describe(growth)} is not a population's yearly growth",
            "Give 0.02 for 2%.",
            [growth],
        )
        table.refuse(
            (self.exposure == 0) & (self.deaths > 0),
            f"Column {deaths!r} has deaths where {exposure!r} is zero",
            "Merge those cells with their neighbours, or leave out those ages.",
            [age, deaths, exposure],
        )
        if deaths is not None and not self.deaths.any():
            raise DataError(
                f"Column {deaths!r} has no deaths in {counted(len(self), 'row')}, "
                "so no death rate can be estimated. Check that it is the right column."
            )
        if not isinstance(width, str):
            _check_spacing(age, self.age[~bands.labelled], width)
        self._entered = table.amounts(0 if entry is None else entry)
        table.refuse(
            self._entered > OLDEST_AGE,
            f"{describe(entry)} is not an age at entry",
            "Give it in years.",
            [entry],
        )
        self.cohort = None
        if year is not None:
            self._read_years(year, 1 if year_width is None else year_width)
        elif year_width is not None:
            raise DataError("year_width= needs each cell's first year too. Pass that as year=.")

    def _read_deaths(self, deaths: str | None) -> None:
        """Read each cause's counts, or the one column. The range's middle stands for the empty."""
        counts = [
            published_counts(self.table, x)
            for x in self._by_cause.values() or [deaths]
            if x is not None
        ]
        self._published = np.column_stack(counts or [np.zeros(len(self.table))])
        self._published[(self.exposure == 0)[:, None] & np.isnan(self._published)] = 0
        self.deaths = self._filled(self._published).sum(axis=1)

    def _filled(self, counts: np.ndarray) -> np.ndarray:
        return np.nan_to_num(counts, nan=self.suppressed.middle) if self.suppressed else counts

    def _of_causes(self, labels: Sequence[Label], rows: np.ndarray | slice) -> np.ndarray:
        if lacking := [label for label in labels if label not in self._by_cause]:
            raise DataError(
                f"The cells have no deaths of the cause {listed(lacking)}. Pass cause= to "
                "bf.Counts, or ask about all causes together."
            )
        return self._published[rows][:, [list(self._by_cause).index(label) for label in labels]]

    @property
    def withheld(self) -> int:
        """The number of counts that are suppressed."""
        return int(np.isnan(self._published).sum())

    def is_withheld(self, labels: Sequence[Label], rows: np.ndarray) -> np.ndarray:
        """Mark the suppressed counts of some cells, by these causes or else in one column."""
        if not labels and self._by_cause:
            self.require_all_counts("A model of all causes together")
            return np.zeros((len(rows), 1), dtype=bool)
        return np.isnan(self._of_causes(labels, rows) if labels else self._published[rows])

    def require_deaths(self, what: str) -> None:
        """Refuse cells that were given without their deaths."""
        if self.sources["deaths"] is None:
            raise DataError(
                f"{what} needs the cells' deaths. Name their column as deaths= in bf.Counts; "
                "None is only for cells whose deaths are to be predicted."
            )

    def without_deaths(self, causes: Sequence[Label]) -> Self:
        """Return the same cells with no death of any of these causes, or with none at all."""
        cells = copy.copy(self)
        cells.suppressed, cells._by_cause = None, dict.fromkeys(causes, "")
        cells._published, cells.deaths = (
            np.zeros((len(self), max(len(causes), 1))),
            np.zeros(len(self)),
        )
        return cells

    def require_all_counts(self, what: str) -> None:
        if self.withheld:
            raise DataError(
                f"{what} needs every count, and {self.withheld:,} are suppressed. Use the results "
                "of bf.Model(...).fit(), or a table of wider groups, whose counts are known."
            )

    @property
    def noun(self) -> str:
        """What its rows are, in the plural."""
        return "cells"

    def totals_by_age(self) -> np.ndarray:
        """Return (2, bands) deaths and exposure, with each cell in the band of its first age."""
        return totals_by_age(self.age, self.age + 1e-3, self.deaths, 1e3 * self.exposure)

    def _lost_for_outcomes(self, lost: Table, columns: list[str]) -> Diagnostic:
        """Report the dropped cells, and warn if people lived in some whose deaths are not known."""
        deaths, exposure = (
            pd.to_numeric(lost.frame[lost.find(self.sources[role])], errors="coerce")
            for role in ("deaths", "exposure")
        )
        why = None
        if exposure[deaths.isna()].sum() > _LOST_EXPOSURE * self.exposure.sum():
            why = (
                "If those are the small counts, as where an office suppresses them, the death "
                "rates are too high. Give their range, as in suppressed=(0, 9)."
            )
        known = None if deaths.isna().any() else float(deaths.sum())
        return lost_for_outcomes(columns, len(lost), self.rows_given, self.noun, known, why)

    def _read_years(self, year: str, year_width: str | float) -> None:
        self.year = self.table.calendar(year)
        self.year_width = self.table.amounts(year_width)
        self.table.refuse(
            (self.year_width == 0) | (self.year_width > _MOST_YEARS),
            f"{describe(year_width)} is not a number of years between 0 and {_MOST_YEARS}",
            "The years 2000 to 2004 have year=2000 and year_width=5.",
            [year],
        )
        self.cohort = self.year + self.year_width / 2 - self._middle()

    def _unused_year_width(self) -> Iterator[Diagnostic]:
        """Yield a diagnostic if the table has a ``year_width`` column that was not passed."""
        column = self.table.frame.get("year_width")
        if self.sources["year_width"] is None and column is not None and (column != 1).any():
            yield Diagnostic(
                "unused_year_width",
                "The table has a column 'year_width', but each cell is taken to cover one year. "
                'Pass year_width="year_width".',
                DataWarning,
            )

    def since_entry(self) -> Self:
        """Return the same cells, with their ages taken for the years since entry."""
        if (first := self.age[self.exposure > 0].min()) > 0:
            raise DataError(
                'With time="since_entry", age= of bf.Counts holds the years since entry, and '
                f"these start at {first:g} and not at 0. Tabulate by time since entry, with any "
                'age at entry as entry=; or keep time="age".'
            )
        data = copy.copy(self)
        data.from_entry = True
        return data

    def entry_ages(self) -> np.ndarray:
        """Return each cell's age at entry, which is 0 where that was not given."""
        return self._entered

    def longest_follow_up(self, origin: float) -> float | None:
        """Return the end of the last cell of a table by time since entry."""
        return self.span(origin, np.inf).oldest if self.from_entry else None

    def deaths_by_cause(self, labels: Sequence[Label], rows: np.ndarray | slice) -> np.ndarray:
        """Return the deaths of some cells, with a column for each of these causes."""
        return self._filled(self._of_causes(labels, rows))

    def cause_totals(self) -> dict[Label, CauseTotal]:
        totals = {}
        for label in self._by_cause:
            deaths = self.deaths_by_cause([label], slice(None))[:, 0]
            if deaths.any():
                totals[label] = CauseTotal(float(deaths.sum()), float(deaths @ self._middle()))
        return totals

    def cause_shares(self, labels: Sequence[Label], rows: np.ndarray) -> np.ndarray:
        """Return each cause's share in the deaths of some cells."""
        deaths = self.deaths[rows, None]
        return self.deaths_by_cause(labels, rows) / np.where(deaths > 0, deaths, 1)

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that make the same data from the `stored` rows."""
        given = {k: v for k, v in super().arguments().items() if not isinstance(v, DefaultWidth)}
        options = {"cause": self._cause, "suppressed": self.suppressed}
        return given | {name: value for name, value in options.items() if value}

    def stored(self, columns: Sequence[Any]) -> pd.DataFrame:
        """Return the cells, with a row for each cause and the cell's number if they have causes."""
        cells = super().stored(columns)
        if self._cause is None:
            return cells
        labels = list(self._by_cause)
        number = np.arange(len(cells)).repeat(len(labels))
        rows = cells.iloc[number].copy()
        rows[self.table.find(self.sources["deaths"])] = self._published.ravel()
        rows[self._cause] = pd.Categorical(labels * len(cells), labels)
        rows[_CELL] = number
        return rows

    def times(self, origin: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and the end of each cell's years."""
        return self.year, self.year + self.year_width

    def years(self, origin: float) -> Years:
        """Return the years with exposure, where a group of years counts as one."""
        years = super().years(origin)
        return years._replace(seen=min(years.seen, len(np.unique(self.year[self.exposure > 0]))))

    def cohorts(self, origin: float) -> Years:
        """Return the years of birth that the cells span, where those of one cell count as one."""
        assert self.cohort is not None
        kept = self.exposure > 0
        reach = (2 * (self._middle() - self.age) + self.year_width)[kept] / 2 - 1
        middle = self.cohort[kept] + origin % 1
        first, last = year_of((middle - reach).min()), year_of((middle + reach).max())
        return Years(int(first), int(last), super().cohorts(origin).seen)

    def _middle(self) -> np.ndarray:
        """Return the cells' mid-ages. An open group is taken as one year wide."""
        return self.age + np.where(np.isinf(self.width), 1, self.width) / 2

    @property
    def shares(self) -> np.ndarray:
        """The exposures."""
        return self.exposure

    def check_ages(self, origin: float, omega: float) -> None:
        """Refuse cells before the origin, or that reach omega."""
        name = self.sources["age"]
        end = np.where(self.exposure > 0, 2 * self._middle() - self.age, origin)
        self._check_ages((self.age, name), (end, name), origin, omega)

    def span(self, origin: float, omega: float) -> Span:
        """Check the ages against origin and omega. The central age is the mean age at death."""
        self.require_deaths("An estimate")
        self.check_ages(origin, omega)
        age, middle = self.age[self.exposure > 0], self._middle()[self.exposure > 0]
        central = np.average(self._middle(), weights=self.deaths)
        return Span(origin, *map(float, (age.min(), central, (2 * middle - age).max())))

    def follow_up(self, origin: float) -> FollowUp:
        """Return the cells' edges. An open group has no last age."""
        return FollowUp(self.age, self.age + self.width, self.deaths)

    def people(self, span: Span) -> np.ndarray:
        """Return a lower bound on each cell's people: its exposure over the whole range of ages."""
        return self.exposure / (span.oldest - span.youngest)

    def age_edges(self) -> np.ndarray | None:
        """Return the cells' edges. An open group ends after five years."""
        ends = self.age + np.where(np.isinf(self.width), 5, self.width)
        return np.unique(np.array([self.age, ends])[:, self.exposure > 0].round(9))

    def death_count(self) -> float:
        """Return the number of deaths."""
        return float(self.deaths.sum())

    def crude_rate(self, origin: float) -> float:
        """Return deaths per year at risk."""
        return float(self.deaths.sum() / self.exposure.sum())

    def _facts(self) -> list[str]:
        empty = np.sum(self.exposure == 0)
        top = f"{self.age.max():g}+" if np.isinf(self.width).any() else None
        scale = "years since entry" if self.from_entry else "ages"
        withheld = f"{counted(self.withheld, 'suppressed count')} of {self.suppressed}"
        return [
            counted(len(self), "cell") + (f" ({empty:,} empty)" if empty else ""),
            counted(round(np.nansum(self._published)), "death") + of_causes(len(self._by_cause)),
            *([withheld] if self.withheld else []),
            counted(round(self.exposure.sum()), "person-year"),
            f"{scale} {self.age.min():g} to {top or format((self.age + self.width).max(), 'g')}",
        ]


def _check_spacing(name: str, starts: np.ndarray, width: float) -> None:
    """Refuse one width for all cells where the ages show that it cannot be right."""
    ages = np.unique(starts)
    steps = np.diff(ages)
    overlap = np.any(steps < 0.9 * width)  # with room for fractions that were rounded
    if overlap or (len(steps) > 1 and np.median(steps) > 1.1 * width):
        raise DataError(
            f"The ages in {name!r}, {listed(ages.round(3), 6)}, are not "
            f"{width:g} apart, which is the width. Pass width= as the right number of years, "
            "or as a column that has each cell's width, with inf for an open last group."
        )
