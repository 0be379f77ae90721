"""What a model needs to know of any kind of mortality data."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesfrail.data.causes import CauseTotal
from bayesfrail.data.dropped import lost_for_covariates, lost_for_outcomes, totals_by_age
from bayesfrail.data.partitions import Partitions, open_partitions
from bayesfrail.data.table import Label, Source, Table
from bayesfrail.data.units import SurveyDesign
from bayesfrail.errors import DataError, Diagnostic, counted, warn_of
from bayesfrail.hazards.lexis import INSTANT, year_of
from bayesfrail.hazards.parameter import Span


class FollowUp(NamedTuple):
    """The ages between which each row was observed, and its deaths with their weights."""

    first: np.ndarray
    last: np.ndarray
    deaths: np.ndarray


class Years(NamedTuple):
    """The first and last year of exposure or of birth, and the number of years or year groups."""

    first: int
    last: int
    seen: int


class Data(ABC):
    """A checked table of deaths and time at risk.

    Attributes
    ----------
    dropped : int
        The number of rows that ``missing="drop"`` left out.
    diagnostics : tuple of Diagnostic
        What looked doubtful when the data were read. A fit keeps these.
    """

    diagnostics: tuple[Diagnostic, ...] = ()
    sources: dict[str, Any]  # the column or constant that was given for each argument
    cohort: np.ndarray | None  # each row's time of birth, in decimal years
    survey: SurveyDesign | None = None
    from_entry = False  # whether its ages are the years since entry
    in_memory: ClassVar[bool] = True
    whole: ClassVar[bool] = True  # False for a part of the data
    covariate_weighting: ClassVar[str] = ""  # what `shares` count, where that is not people

    def __new__(cls, df: object = None, *args: object, **options: Any) -> Self:
        """Return partitioned data where the table is a Parquet path or a Dask DataFrame."""
        partitions = None if args else open_partitions(df)
        if partitions is None:
            return super().__new__(cls)
        return cls._in_partitions(partitions, options)

    @classmethod
    def _in_partitions(cls, partitions: Partitions, options: dict[str, Any]) -> Any:
        raise DataError(
            f"bf.{cls.__name__} takes a table in memory. Make one with bf.read(path), or from "
            "Dask with df.compute()."
        )

    def __init__(
        self,
        frame: pd.DataFrame,
        sources: Iterable[Source | None],
        missing: Literal["error", "drop"],
    ) -> None:
        if missing not in ("error", "drop"):
            raise DataError(f'missing must be "error" or "drop", not {missing!r}.')
        self.table = Table(frame)
        self.drops_rows = missing == "drop"
        given = self.table
        self.rows_given = len(given)
        sources = list(sources)
        if self.drops_rows:
            self.table = given.complete(sources)
        self._read()
        if self.dropped and self.whole:
            lost = Table(given.frame[~given.is_complete(sources)])
            self._keep(self._lost_for_outcomes(lost, given.incomplete(sources)))

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {self.describe()}"

    @property
    def dropped(self) -> int:
        """The number of rows that ``missing="drop"`` left out."""
        return self.rows_given - len(self)

    def using(self, columns: Iterable[str]) -> Self:
        """Return the data without the rows that lack these covariates, under missing="drop"."""
        if not self.drops_rows:
            return self
        columns = list(columns)
        subset = copy.copy(self)
        subset.table = self.table.complete(columns)
        if len(subset) < len(self):
            subset._read()
            if self.whole:
                names = self.table.incomplete(columns)
                totals = self.totals_by_age(), subset.totals_by_age(), bool(self.withheld)
                subset._keep(
                    lost_for_covariates(
                        names, len(self) - len(subset), len(self), self.noun, *totals
                    )
                )
        return subset

    @property
    def noun(self) -> str:
        """What its rows are, in the plural."""
        return "rows"

    def totals_by_age(self) -> np.ndarray:
        """Return (2, bands) deaths and exposure, in the bands of `dropped.totals_by_age`."""
        first, last, deaths = self.follow_up(0)
        return totals_by_age(first, last, deaths, self.shares)

    def _lost_for_outcomes(self, lost: Table, columns: list[str]) -> Diagnostic:
        """Report the rows that were dropped as they lack some of the data's own columns."""
        return lost_for_outcomes(columns, len(lost), self.rows_given, self.noun, None, None)

    def map[Result](
        self, function: Callable[[Any], Result], also: Sequence[str] = ()
    ) -> Iterable[Result]:
        """Apply a function to each partition, read with the columns ``also``. Here there is one."""
        return [function(self)]

    @property
    def dated(self) -> bool:
        """Whether the time of birth is known."""
        return self.cohort is not None

    def years(self, origin: float) -> Years:
        """Return the calendar years of dated rows."""
        years = self.years_at_risk(origin)
        return Years(int(years[0]), int(years[-1]), len(years))

    def years_at_risk(self, origin: float) -> np.ndarray:
        """Return each calendar year in which someone was observed."""
        kept = self.shares > 0
        first, last = (time[kept] for time in self.times(origin))
        starts = year_of(first)
        ends = np.maximum(np.ceil(last - INSTANT).astype(int), starts + 1)
        size = ends.max() + 1
        changes = np.bincount(starts, minlength=size) - np.bincount(ends, minlength=size)
        return np.flatnonzero(np.cumsum(changes))

    def cohorts(self, origin: float) -> Years:
        """Return the years of birth of dated rows."""
        years = self.years_of_birth(origin)
        return Years(int(years[0]), int(years[-1]), len(years))

    def years_of_birth(self, origin: float) -> np.ndarray:
        """Return the years of birth, each as the year at the origin less that whole age."""
        assert self.cohort is not None
        return np.unique(year_of(self.cohort[self.shares > 0] + origin)) - int(origin)

    def times(self, origin: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the calendar times between which each row was observed."""
        first, last, _ = self.follow_up(origin)
        return self.cohort + first, self.cohort + last

    def subset(self, rows: np.ndarray) -> Self:
        """Return these rows as a data set of their own, which must pass every check."""
        subset = copy.copy(self)
        subset.table = Table(self.table.frame.iloc[rows])
        subset.rows_given = len(rows)
        subset._read()
        return subset

    def extract(self, rows: np.ndarray) -> Self:
        """Return the rows of whole units, without the checks that apply only to the full data."""
        subset = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(subset, name, value[rows])
        subset.table = Table(self.table.frame.iloc[rows])
        return subset

    def subsample_rows(self, share: float) -> np.ndarray:
        """Return a reproducible random share of the rows, or all where none can be left out."""
        return np.arange(len(self))

    def subsample_units(self, share: float) -> np.ndarray:
        """Return the rows of a reproducible random share of the likelihood's independent units."""
        return np.arange(len(self))

    @property
    def withheld(self) -> int:
        """The number of counts of deaths that are suppressed."""
        return 0

    def require_all_counts(self, what: str) -> None:  # noqa: B027
        """Refuse suppressed counts, for something that has no model to fill them in."""

    def require_constant(  # noqa: B027
        self, values: np.ndarray, what: str, *, by_person: bool = False
    ) -> None:
        """Refuse values that differ within a cluster or a person, or only ``by_person``."""

    def people(self, span: Span) -> np.ndarray:
        """Return weights whose sum over any rows is at most the number of people in them."""
        return self.shares

    @property
    def column_names(self) -> Sequence[Any]:
        """The columns that a formula may name."""
        return list(self.table.frame.columns)

    def since_entry(self) -> Self:
        """Return the same data with time counted from each person's entry."""
        raise NotImplementedError

    def entry_ages(self) -> np.ndarray:
        """Return each row's age at entry, in data whose time is counted from entry."""
        raise NotImplementedError

    def count_marked(self, marked: np.ndarray) -> float:
        """Count the people, or else the cells, that have a marked row."""
        return float(marked.sum())

    def longest_follow_up(self, origin: float) -> float | None:
        """Return the longest follow-up from a person's first entry, if the rows are people's."""
        return None

    def cause_totals(self) -> dict[Label, CauseTotal]:
        """Return the totals of each cause with any deaths, or nothing if causes are not known."""
        return {}

    def cause_shares(self, labels: Sequence[Label], rows: np.ndarray) -> np.ndarray:
        """Return (rows, causes) shares of each row's deaths, all 0 in a row without deaths."""
        raise NotImplementedError

    def stored(self, columns: Sequence[Any]) -> pd.DataFrame:
        """Return the rows from which `arguments` make the same data, with these covariates."""
        find = self.table.find
        roles = [find(source) for source in self.sources.values() if isinstance(source, str)]
        return self.table.frame[list(dict.fromkeys([*roles, *columns]))]

    def age_edges(self) -> np.ndarray | None:
        """Return the rising ages between which deaths are counted, or None if they are not."""
        return None

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that make the same data from the `stored` rows."""
        return {role: source for role, source in self.sources.items() if source is not None}

    def _keep(self, *diagnostics: Diagnostic) -> None:
        self.diagnostics = (*self.diagnostics, *diagnostics)
        warn_of(diagnostics)

    def describe(self) -> str:
        """Return a one-line description of the data."""
        facts = self._facts()
        if self.dropped:
            facts.append(f"{counted(self.dropped, 'row')} with missing values dropped")
        return ", ".join(facts)

    @abstractmethod
    def follow_up(self, origin: float) -> FollowUp:
        """Return the ages between which each row was observed."""

    @abstractmethod
    def _read(self) -> None:
        """Read and check the columns of `table`."""

    @abstractmethod
    def _facts(self) -> list[str]:
        """Return the phrases of `describe`."""

    @abstractmethod
    def span(self, origin: float, omega: float) -> Span:
        """Return the range of ages, after checking that it lies between the origin and omega."""

    @abstractmethod
    def death_count(self) -> float:
        """Return the number of deaths, with their weights."""

    @abstractmethod
    def crude_rate(self, origin: float) -> float:
        """Return deaths per year at risk."""

    @property
    @abstractmethod
    def shares(self) -> np.ndarray:
        """Each row's weight in the sample's covariate distribution."""

    def _check_ages(
        self,
        first: tuple[np.ndarray, Source | None],
        last: tuple[np.ndarray, Source | None],
        origin: float,
        omega: float,
    ) -> None:
        """Refuse ages outside the law's range. Each pair is the ages and their column."""
        self.table.refuse(
            first[0] < origin,
            f"The age in {first[1]!r} is before the origin, {origin:g},",
            f"Lower origin= to {np.floor(first[0].min()):g} or less, or leave out the time "
            "before the origin.",
            [first[1]],
        )
        self.table.refuse(
            last[0] >= omega,
            f"The age in {last[1]!r} is not before omega, {omega:g},",
            f"Nobody reaches omega: raise it above {last[0].max():g}, or correct those ages.",
            [last[1]],
        )


def check_data(data: object, taker: str) -> None:
    """Refuse anything but checked data."""
    if not isinstance(data, Data):
        raise DataError(
            f"{taker} takes bf.Lifetimes or bf.Counts, not {type(data).__name__}. Wrap the table "
            'first, as in bf.Lifetimes(df, entry="entry", exit="exit", event="died").'
        )
