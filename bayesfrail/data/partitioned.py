"""Lifetimes that stay in their partitions, and are checked and summarised there."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data, FollowUp
from bayesfrail.data.causes import CauseTotal, added_totals, check_count, of_causes
from bayesfrail.data.completed import Exits
from bayesfrail.data.covariate_distribution import stack_frames
from bayesfrail.data.dropped import lost_for_covariates, lost_for_outcomes
from bayesfrail.data.life_columns import no_deaths
from bayesfrail.data.partitions import Partitions
from bayesfrail.data.plausibility import PlausibilitySummary, age_diagnostics
from bayesfrail.data.table import Label, Table, find_column
from bayesfrail.errors import DataError, counted
from bayesfrail.hazards.parameter import Span

type Lives = Any  # the `Lifetimes` of one partition; that class builds on this module

SURVIVORS_LACK = ("death_within", "cause")  # so a row without one is never dropped
_IN_PARTITIONS = (
    "This needs the rows in memory, and these data are in partitions. Use a DataFrame, such as a "
    "random sample of the people."
)
_LINKED = {
    "id": "a person's spells may lie in different partitions",
    "cluster": "relatives may lie in different partitions",
    "survey_weights": "the design-based correction needs all rows together",
}


class Totals(NamedTuple):
    """The sums that summarise a partition, or all of them."""

    rows_given: int
    rows: int
    people: float
    deaths: float
    death_ages: float  # the sum of the ages at death
    years: float  # at risk, counted from birth where there is no entry
    youngest: float
    oldest: float
    causes: dict[Label, CauseTotal]
    by_age: np.ndarray  # the `totals_by_age`, where rows may be dropped

    @classmethod
    def of(cls, lives: Lives) -> "Totals":
        """Summarise a partition."""
        deaths = lives.weight * lives.died
        latest = lives.latest()
        youngest, oldest = lives.age_range(0, latest)
        return cls(
            rows_given=lives.rows_given,
            rows=len(lives),
            people=float(lives.weight.sum()),
            deaths=float(deaths.sum()),
            death_ages=float(deaths @ (lives.exit + latest) / 2),
            years=float(np.sum(lives.weight * (latest - lives.entries(0)))),
            youngest=youngest,
            oldest=oldest,
            causes=lives.cause_totals(),
            by_age=lives.totals_by_age() if lives.drops_rows else np.zeros(1),
        )


class PartitionedLifetimes(Data):
    """What `Lifetimes` gives for a Parquet data set or a Dask DataFrame."""

    in_memory = False

    def __init__(
        self, partitions: Partitions, options: dict[str, Any], kind: Callable[..., Lives]
    ) -> None:
        for name, reason in _LINKED.items():
            if options.get(name) is not None:
                raise DataError(
                    f"{name}= cannot be used with partitioned data: {reason}. Load the columns "
                    "that you need into one DataFrame, with bf.read(path) or df.compute()."
                )
        if pd.api.types.is_list_like(options.get("event_label")):
            raise DataError(
                "With partitioned data, event_label= takes one label. For several, add a column "
                "such as df['status'].isin([...]), and name it as event=."
            )
        self.partitions = partitions
        self._options = options
        self._kind = kind
        self._covariates: list[str] = []
        if options.get("completed_years"):
            self._share_exits()
        self._read()

    def _share_exits(self) -> None:
        """Pass the `Exits` of all rows to each partition, which needs them for completed years."""
        if counts := [exits for exits in self.map(attrgetter("exits")) if exits]:
            self._kind = partial(self._kind, exits=Exits.merged(counts))

    def _read(self) -> None:
        parts = list(self.map(_first_summaries))
        self._add_up(totals for totals, _ in parts)
        self._keep(*age_diagnostics(PlausibilitySummary.merged(seen for _, seen in parts)))
        if self.dropped:
            why = "Only deaths are left, so death rates may be too high. Fill in their values."
            only_deaths = self.totals.deaths == self.totals.people
            only_deaths &= self._options.get("deaths_until") is None
            lost = self.dropped, self.rows_given
            self._keep(
                lost_for_outcomes(["values"], *lost, self.noun, None, why if only_deaths else None)
            )

    def count_again(self, parts: Iterable[Totals]) -> None:
        """Replace the totals by those of a later pass, which may have dropped incomplete rows."""
        before = self.totals
        self._add_up(parts)
        if (lost := before.rows - len(self)) > 0:
            totals = before.by_age, self.totals.by_age
            self._keep(lost_for_covariates(["covariates"], lost, before.rows, self.noun, *totals))

    def arguments(self) -> dict[str, Any]:
        """Return the arguments with which each partition is read."""
        return {role: source for role, source in self._options.items() if source is not None}

    def __getattr__(self, name: str) -> Any:
        if name in ("table", "cohort"):
            raise DataError(_IN_PARTITIONS)
        raise AttributeError(name)

    @property
    def shares(self) -> np.ndarray:
        """Refuse, since partitioned data are represented by a weighted subsample instead."""
        raise DataError(_IN_PARTITIONS)

    def follow_up(self, origin: float) -> FollowUp:
        """Refuse, since the rows are only in the partitions."""
        raise DataError(_IN_PARTITIONS)

    @property
    def dated(self) -> bool:
        """Whether the time of birth is known."""
        return any(self._options.get(name) is not None for name in ("birth", "cohort"))

    def years_at_risk(self, origin: float) -> np.ndarray:
        return np.unique(np.concatenate(list(self.map(partial(_years_at_risk, origin)))))

    def years_of_birth(self, origin: float) -> np.ndarray:
        return np.unique(np.concatenate(list(self.map(methodcaller("years_of_birth", origin)))))

    def using(self, columns: Iterable[str]) -> Self:
        """Return the data with these covariates too. Its totals are stale until `count_again`."""
        wider = copy.copy(self)
        wider._covariates = [*self._covariates, *columns]  # so that dropped rows stay dropped
        return wider

    def map[Result](
        self, function: Callable[[Lives], Result], also: Sequence[str] = ()
    ) -> Iterator[Result]:
        """Apply a function to each partition that has rows, where that partition is."""
        plain = {"unit", "follow_up_unit", "event_label", "missing"}
        named = [v for k, v in self._options.items() if isinstance(v, str) and k not in plain]
        columns = [find_column(self.partitions.columns, n) for n in (*named, *self._covariates)]
        carried = [find_column(self.partitions.columns, name) for name in also]
        task = partial(
            _on_partition, self._kind, self._options, self._covariates, columns, function
        )
        self._emptied = 0
        for given, result in self.partitions.map(task, list(dict.fromkeys(columns + carried))):
            self._emptied += 0 if result else given
            yield from result

    def from_frames(self, frames: Iterable[pd.DataFrame]) -> Lives:
        """Return rows collected from the partitions as lifetimes in memory."""
        return self._kind(stack_frames(list(frames)), **self._options)

    def _add_up(self, parts: Iterable[Totals]) -> None:
        """Keep the totals of all partitions, and refuse data without deaths."""
        parts = list(parts)
        causes = added_totals(part.causes for part in parts)
        check_count(self._options.get("cause", ""), len(causes))
        rows = sum(part.rows for part in parts)
        if not any(part.deaths for part in parts):
            raise no_deaths(self._options.get("event") or self._options.get("cause"), rows)
        sums = [(part.people, part.deaths, part.death_ages, part.years) for part in parts]
        people, deaths, death_ages, years = np.sum(sums, axis=0).tolist()
        youngest = min(part.youngest for part in parts)
        oldest = max(part.oldest for part in parts)
        by_age = np.sum([part.by_age for part in parts], axis=0)
        self.rows_given = sum(part.rows_given for part in parts) + self._emptied
        self.totals = Totals(
            self.rows_given,
            rows,
            people,
            deaths,
            death_ages,
            years,
            youngest,
            oldest,
            causes,
            by_age,
        )

    def __len__(self) -> int:
        return self.totals.rows

    def span(self, origin: float, omega: float) -> Span:
        """Return the range of ages, which each partition checks when its totals are taken."""
        totals = self.totals
        central = totals.death_ages / totals.deaths
        return Span(origin, max(totals.youngest, origin), central, totals.oldest)

    @property
    def column_names(self) -> Sequence[Any]:
        """The columns that a formula may name."""
        return list(self.partitions.columns)

    def since_entry(self) -> Self:
        """Return the data with time counted from entry. Totals are stale until `count_again`."""
        data = copy.copy(self)
        data.from_entry = True
        data._kind = partial(_since_entry, self._kind)
        return data

    def cause_totals(self) -> dict[Label, CauseTotal]:
        return self.totals.causes

    def death_count(self) -> float:
        """Return the number of deaths, with their weights."""
        return self.totals.deaths

    def crude_rate(self, origin: float) -> float:
        """Return deaths per year at risk."""
        before = origin * self.totals.people if self._options.get("entry") is None else 0
        return self.totals.deaths / (self.totals.years - before)

    def _facts(self) -> list[str]:
        return [
            f"{self.totals.people:,.0f} people in partitions",
            counted(round(self.totals.deaths), "death") + of_causes(len(self.totals.causes)),
            f"followed for up to {self.totals.oldest:.1f} years"
            if self.from_entry
            else f"ages {self.totals.youngest:.1f} to {self.totals.oldest:.1f}",
        ]

    def __repr__(self) -> str:
        return f"Lifetimes: {self.describe()}"


def _since_entry(kind: Callable[..., Lives], frame: pd.DataFrame, **options: Any) -> Lives:
    return kind(frame, **options).since_entry()


def _first_summaries(lives: Lives) -> tuple[Totals, PlausibilitySummary]:
    return Totals.of(lives), PlausibilitySummary.of(lives)


def _on_partition[Result](
    kind: Callable[..., Lives],
    options: dict[str, Any],
    covariates: list[str],
    used: list[str],
    function: Callable[[Lives], Result],
    frame: pd.DataFrame,
) -> tuple[int, list[Result]]:
    """Return the number of rows, and the function's result unless none of them is left."""
    if not len(frame):
        return 0, []
    if options.get("missing") == "drop":
        optional = [options[role] for role in SURVIVORS_LACK if isinstance(options.get(role), str)]
        needed = frame[used].drop(columns=list(map(Table(frame).find, optional)))
        if not needed.notna().all(axis=1).any():
            return len(frame), []
    return len(frame), [function(kind(frame, **options).using(covariates))]


def _years_at_risk(origin: float, lives: Lives) -> np.ndarray:
    return lives.years_at_risk(origin) if lives.shares.any() else np.empty(0, dtype=int)
