"""People observed from one age until they died or were last seen."""

import copy
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data, FollowUp
from bayesfrail.data.causes import (
    NEARLY_ALL,
    CauseTotal,
    deaths_without_cause,
    nobody_survives,
    of_causes,
)
from bayesfrail.data.completed import Exits
from bayesfrail.data.dropped import lost_for_events, lost_for_outcomes, shares_differ, totals_by_age
from bayesfrail.data.life_columns import (
    DIGITS,
    Coding,
    LifeColumns,
    Unit,
    check_arguments,
    latest_ages,
    no_deaths,
    per_year,
    read_events,
)
from bayesfrail.data.partitioned import SURVIVORS_LACK, PartitionedLifetimes
from bayesfrail.data.partitions import Partitions
from bayesfrail.data.plausibility import PlausibilitySummary, age_diagnostics
from bayesfrail.data.table import Label, Source, Table
from bayesfrail.data.units import (
    Spells,
    check_spells_in_clusters,
    link_spells,
    read_clusters,
    read_design,
    rounding_slack,
    spells_as_relatives,
    varies_within,
)
from bayesfrail.errors import DataError, DataWarning, Diagnostic, check_flag, counted
from bayesfrail.hazards.parameter import Span


class Lifetimes(Data):
    """People observed from an entry age until they died or were last seen.

    A row adds ``d·log μ(exit) + log S(exit) − log S(entry)`` to the log-likelihood, where d is 1
    for a death. The last term allows for delayed entry: those who entered had survived so far.

    Parameters
    ----------
    df : DataFrame, Dask DataFrame or path
        One row a person, or a spell of a person. Its other columns are the covariates. A polars
        frame or an Arrow table is converted. A Dask DataFrame, or a Parquet file or folder, is
        checked and compressed a partition at a time.
    entry : str or number, optional
        Age at the start of observation. By default everyone is observed from the model's origin.
    exit : str
        Age at death, or when last seen.
    event : str
        Whether the row ends in death: booleans, 0 and 1, or labels with `event_label`.
    cause : str, optional
        The cause of death, which is empty for a survivor. It may take the place of `event`. A
        model then gives each cause a hazard of its own.
    unit : {"years", "months", "days"}
        Of the ages and durations in `df`. Models and results are in years whatever it is.
    event_label : optional
        The value of `event`, or a list of them, that means death. All others are censored.
    follow_up : str, optional
        Time from entry to exit, in place of `exit`.
    follow_up_unit : {"years", "months", "days"}, optional
        Of `follow_up`, where it differs from `unit`.
    birth : str, optional
        Date of birth. `entry`, `exit` and `deaths_until` are then dates or decimal years too, and
        formulas may use ``period``, the calendar time that runs with age.
    cohort : str, optional
        Date or decimal year of birth, for ``period``, where `entry` and `exit` are ages.
    death_within : str or number, optional
        A death is known only to lie between `exit` and this much later. Zero means an exact age.
        Censored rows are taken at `exit`, and need no value. An interval is cut to its part after
        `entry`.
    completed_years : bool, default False
        Whether the columns of whole ages give the age at the last birthday. Each then stands for
        that whole year of age: at entry, at exit and at death. One number for `entry` is exact.
    deaths_until : str or number, optional
        For death records only: the age at which the window that starts at `entry` closes.
        Those who die later are not in the data. `event` may then be left out.
    id : str, optional
        Rows with the same value are spells of one person, who has one frailty.
    cluster : str, optional
        People with the same value share one frailty, and are in the data because all of them
        were alive at their entry ages. Someone whose value is missing stands alone.
    weights : str, optional
        Frequency weights: a row with weight 3 counts as three copies.
    survey_weights : str, optional
        Sampling weights. They are scaled to a mean of 1, and intervals are design-corrected.
        Zero leaves a row out of the fit, but keeps its sampling unit in the design.
    strata, psu : str, optional
        The survey's strata, and its primary sampling units within them.
    missing : {"error", "drop"}
        What to do with rows that lack a value in a column in use. Dropped rows are counted.

    Raises
    ------
    DataError
        Naming the column, the number of rows, the first of them, and what to do.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> bf.Lifetimes(bf.datasets.channing(), entry="entry", exit="exit", event="died")
    Lifetimes: 457 people, 175 deaths, ages 61.1 to 100.6
    """

    _exits_of_all: Exits | None = None  # which a part of the data is given

    @classmethod
    def _in_partitions(cls, partitions: Partitions, options: dict[str, Any]) -> Any:
        return PartitionedLifetimes(partitions, options, PartialLifetimes)

    def __init__(
        self,
        df: pd.DataFrame,
        *,
        entry: Source | None = None,
        exit: str | None = None,
        event: str | None = None,
        cause: str | None = None,
        unit: Unit = "years",
        event_label: object = None,
        follow_up: str | None = None,
        follow_up_unit: Unit | None = None,
        birth: str | None = None,
        cohort: str | None = None,
        death_within: str | float | None = None,
        completed_years: bool = False,
        deaths_until: Source | None = None,
        id: str | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        survey_weights: str | None = None,
        strata: str | None = None,
        psu: str | None = None,
        missing: Literal["error", "drop"] = "error",
    ) -> None:
        sources = {
            "entry": entry,
            "exit": exit,
            "event": event,
            "cause": cause,
            "follow_up": follow_up,
            "birth": birth,
            "cohort": cohort,
            "death_within": death_within,
            "deaths_until": deaths_until,
            "id": id,
            "cluster": cluster,
            "weights": weights,
            "survey_weights": survey_weights,
            "strata": strata,
            "psu": psu,
        }
        self.sources = {key: value for key, value in sources.items() if value is not None}
        check_flag("completed_years", completed_years)
        self.completed_years = completed_years
        options = {"event_label": event_label, "follow_up_unit": follow_up_unit}
        options["completed_years"] = completed_years or None
        check_arguments({*self.sources, *(k for k, v in options.items() if v is not None)}, unit)
        self._units = {"unit": unit, "follow_up_unit": follow_up and (follow_up_unit or unit)}
        self._coding = Coding(
            per_year(unit),
            per_year(follow_up_unit or unit),
            event_label,
            completed_years,
            self._exits_of_all,
        )
        optional = (*SURVIVORS_LACK, "cluster")
        needed = [source for role, source in self.sources.items() if role not in optional]
        super().__init__(df, needed, missing)
        if cause is not None and event is None and self.whole:
            self._keep(*deaths_without_cause(self.table, cause, self.died))
            if self.died.mean() > NEARLY_ALL and deaths_until is None:
                times = [self.exit, self.exit - self.entries(0)]
                times += [] if self.cohort is None else [self.cohort + self.exit]
                self._keep(nobody_survives(cause, self._causes, self._cause, times))
        if cluster is not None and id is None and self.cluster is not None:
            ages = self.entries(0), self.exit
            self._keep(*spells_as_relatives(cluster, self.cluster, *ages, self.died))
        if weights is not None and self.weight.mean() > 100 and np.any(self.weight % 1):
            text = (
                f"Column {weights!r} is fractional and averages {self.weight.mean():,.0f}, like "
                "sampling weights. As weights= it counts that many people a row, and intervals "
                "will be far too narrow. For a survey, pass it as survey_weights=."
            )
            self._keep(Diagnostic("sampling_weights", text, DataWarning))
        if self.whole:
            self._keep(*age_diagnostics(PlausibilitySummary.of(self)))

    @property
    def in_years_as_given(self) -> bool:
        """Whether the ages are the columns' own numbers, taken as exact."""
        in_years = self._coding.per_year == 1 and "birth" not in self.sources
        return in_years and not self.completed_years

    @property
    def noun(self) -> str:
        """What its rows are, in the plural."""
        return "people" if self.spells is None and "weights" not in self.sources else "rows"

    def totals_by_age(self) -> np.ndarray:
        """Return (2, bands) deaths and exposure. A survey's respondents count once each."""
        first, last, deaths = self.follow_up(0)
        weight = self.weight if self.survey is None else (self.weight > 0).astype(float)
        return totals_by_age(first, last, deaths, weight)

    def _lost_for_outcomes(self, lost: Table, columns: list[str]) -> Diagnostic:
        """Report the dropped rows, and warn if they are mostly the dead or mostly the living."""
        event = self.sources.get("event")
        deaths = why = None
        if event is not None and event not in columns:
            died = read_events(lost, event, self._coding.event_label, whole=False)
            deaths = float(died.sum())
            if shares_differ(deaths, len(lost), self.died.sum(), len(self)):
                why = (
                    f"That is {died.mean():.0%} of them, and {self.died.mean():.0%} of the rest "
                    "died, so the death rates are biased. Fill in their values."
                )
        if self.died.all() and self.until is None and deaths != len(lost):
            why = (
                "Only deaths are left. If those were survivors, death rates will be too high: give "
                "them an age at exit and an event of 0."
            )
        if deaths is None and why is None:
            return lost_for_events(columns, len(lost), self.rows_given, int(self.died.sum()))
        return lost_for_outcomes(columns, len(lost), self.rows_given, self.noun, deaths, why)

    def _read(self) -> None:
        columns = LifeColumns(self.table, self.sources, self._coding, self.whole)
        self.cohort = columns.cohort
        self.entry = columns.entry
        self.exit = columns.exit
        self.until = columns.until
        self.died = columns.died
        self.width = columns.width
        self.exits = columns.exits
        self._cause = columns.cause
        self._causes = columns.causes
        self._exit_name = columns.exit_name
        self._read_units()
        self._read_weights()
        if self.from_entry:
            self._count_from_entry()
        if self.whole and not np.any(self.died & (self.weight > 0)):
            raise no_deaths(columns.event_name, len(self))

    def since_entry(self) -> Self:
        """Return the same people with time counted from each one's first entry."""
        if self.entry is None:
            raise DataError(
                'time="since_entry" needs the age at which each person entered. Pass it as entry= '
                "in bf.Lifetimes."
            )
        data = copy.copy(self)
        data.from_entry = True
        if not self.from_entry:
            data._count_from_entry()
        return data

    def _count_from_entry(self) -> None:
        """Replace ages by years since entry. ``cohort`` then holds the date of entry."""
        self._entered = entered = self.first_entries(0)
        self.entry = (self.entries(0) - entered).round(DIGITS)
        self.exit = (self.exit - entered).round(DIGITS)
        self.until = None if self.until is None else self.until - entered
        self.cohort = None if self.cohort is None else self.cohort + entered

    def first_entries(self, origin: float) -> np.ndarray:
        """Return for each row the age at which its person was first observed."""
        entries = self.entries(origin)
        if self.spells is None:
            return entries
        return pd.Series(entries).groupby(self.spells.person).transform("min").to_numpy()

    def count_marked(self, marked: np.ndarray) -> float:
        """Count the people who have a marked row."""
        rows = np.flatnonzero(marked & (self.weight > 0))
        if self.spells is not None:
            rows = rows[np.unique(self.spells.person[rows], return_index=True)[1]]
        return float(len(rows) if self.survey else self.weight[rows].sum())

    def longest_follow_up(self, origin: float) -> float:
        """Return the most years from anyone's first entry to their exit."""
        return float(np.max((self.latest() - self.first_entries(origin))[self.weight > 0]))

    def entry_ages(self) -> np.ndarray:
        """Return the age at each person's first entry, where time is counted from entry."""
        return self._entered

    def _read_units(self) -> None:
        table, sources = self.table, self.sources
        self.spells: Spells | None = None
        if "id" in sources:
            times = self.exit + self.cohort if "birth" in sources else self.exit
            self._slack = rounding_slack(times.max())
            self.spells = self._linked_spells()
        self.cluster = None
        if "cluster" in sources:
            self.cluster = read_clusters(table, sources["cluster"], self.spells)
        if self.spells is not None and self.cluster is not None:
            check_spells_in_clusters(
                table, self.spells, self.cluster, sources["id"], sources["cluster"]
            )

    def _linked_spells(self) -> Spells:
        name = self.sources["id"]
        return link_spells(self.table, name, self.entries(0), self.exit, self.died, self._slack)

    def _read_weights(self) -> None:
        table, sources = self.table, self.sources
        name = sources.get("weights", sources.get("survey_weights"))
        self.weight = np.broadcast_to(1.0, len(self)) if name is None else table.amounts(name)
        self.survey = None
        if "survey_weights" in sources:
            self.survey = read_design(table, sources.get("strata"), sources.get("psu"), self.units)
            if self.weight.any():
                people = self.time_shares() * (self.weight > 0)  # zero marks those left out
                self.weight = self.weight / np.average(self.weight, weights=people)
        for role in ("weights", "survey_weights", "strata", "psu"):
            if role in sources:
                self.require_constant(table.codes(sources[role]), f"Column {sources[role]!r}")

    def require_constant(self, values: np.ndarray, what: str, *, by_person: bool = False) -> None:
        role = "cluster" if "cluster" in self.sources and not by_person else "id"
        if (name := self.sources.get(role)) is None:
            return
        fix = "Those rows share a frailty and count as one unit, so give them one value."
        if role == "cluster" and "survey_weights" in self.sources:
            fix += " A survey's sampling units go in psu=, not cluster=."
        units = self.units if role == "cluster" or self.spells is None else self.spells.person
        problem = f"{what} differs among rows with the same {name!r}"
        self.table.refuse(varies_within(units, values), problem, fix, [name])

    @property
    def units(self) -> np.ndarray:
        """Each row's independent unit, numbered from 0: its cluster, person or own number."""
        if self.cluster is not None:
            return self.cluster
        return np.arange(len(self)) if self.spells is None else self.spells.person

    def entries(self, origin: float) -> np.ndarray:
        """Return the entry ages, which are the origin where no column was named."""
        return np.broadcast_to(float(origin), len(self)) if self.entry is None else self.entry

    def time_shares(self) -> np.ndarray:
        """Return each row's share of its person's time, which splitting a spell preserves."""
        if self.spells is None:
            return np.broadcast_to(1.0, len(self))
        time = self.exit - self.entries(0) + 1e-300
        return time / np.bincount(self.spells.person, time)[self.spells.person]

    @property
    def shares(self) -> np.ndarray:
        """Each person's weight, spread over their spells by length."""
        return self.weight if self.spells is None else self.weight * self.time_shares()

    def people(self, span: Span) -> np.ndarray:
        """Return the shares, but count a survey's respondent as one person whatever the weight."""
        return self.shares if self.survey is None else self.time_shares() * (self.weight > 0)

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that make the same data from the `stored` rows."""
        options: dict[str, Any] = self._units | {"event_label": self._coding.event_label}
        options["completed_years"] = self.completed_years or None
        return super().arguments() | {k: v for k, v in options.items() if v is not None}

    def extract(self, rows: np.ndarray) -> Self:
        """Return whole units' rows as they are, with their spells linked anew."""
        subset = super().extract(rows)
        if self.spells is not None:
            subset.spells = subset._linked_spells()
        return subset

    def subsample_rows(self, share: float) -> np.ndarray:
        """Choose whole people at random. A survey or clusters are kept whole."""
        if self.survey is not None or self.cluster is not None:
            return super().subsample_rows(share)
        return self.subsample_units(share)

    def subsample_units(self, share: float) -> np.ndarray:
        """Choose whole people or clusters at random."""
        units = self.units
        count = units.max() + 1
        return np.flatnonzero(
            (np.random.default_rng(count).random(count, np.float32) < share)[units]
        )

    def latest(self) -> np.ndarray:
        """Return the ages at exit, with a death within an interval at its end."""
        return latest_ages(self.exit, self.width)

    def check_ages(self, origin: float, omega: float) -> None:
        """Refuse ages before the origin or from omega on."""
        first = (self.entry, self.sources["entry"]) if self.entry is not None else None
        last = (self.latest(), self._exit_name)
        self._check_ages(first or (self.exit, self._exit_name), last, origin, omega)
        self.table.refuse(
            self.died & (last[0] == origin),
            f"A death in {self._exit_name!r} comes at the origin, with no time at risk,",
            "Lower origin=, or pass completed_years=True if ages are rounded down.",
            [self._exit_name],
        )

    def span(self, origin: float, omega: float) -> Span:
        """Check the ages against origin and omega. The central age is the mean age at death."""
        self.check_ages(origin, omega)
        deaths = self.weight * self.died
        latest = self.latest()
        central = (deaths @ self.exit + deaths @ latest) / 2 / deaths.sum()
        youngest, oldest = self.age_range(origin, latest)
        return Span(origin, youngest, float(central), oldest)

    def follow_up(self, origin: float) -> FollowUp:
        """Return the entries and exits. In a survey each death counts once, whatever its weight."""
        counts = self.weight if self.survey is None else self.weight > 0
        return FollowUp(self.entries(origin), self.latest(), counts * self.died.astype(float))

    def age_range(self, origin: float, last: np.ndarray) -> tuple[float, float]:
        """Return the first entry and the highest of the ``last`` ages, among rows with weight."""
        counts = self.weight > 0
        youngest = self.entries(origin).min(where=counts, initial=np.inf)
        return float(youngest), float(last.max(where=counts, initial=0))

    def death_count(self) -> float:
        """Return the number of deaths, with their weights."""
        return float(np.sum(self.weight[self.died]))

    def cause_totals(self) -> dict[Label, CauseTotal]:
        if not self._causes:
            return {}
        dead = np.flatnonzero(self.died)
        weight = self.weight[dead]
        ages = (self.exit[dead] + self.latest()[dead]) / 2
        sums = (
            np.bincount(self._cause[dead], x, len(self._causes)) for x in (weight, weight * ages)
        )
        totals = map(CauseTotal, *(x.tolist() for x in sums))
        return {k: total for k, total in zip(self._causes, totals, strict=True) if total.deaths}

    def cause_shares(self, labels: Sequence[Label], rows: np.ndarray) -> np.ndarray:
        """Return (rows, causes) indicators of the cause that each row ends in."""
        own_labels = np.array([*self._causes, None], dtype=object)
        return (own_labels[:, None] == np.array(labels, dtype=object)).astype(float)[
            self._cause[rows]
        ]

    def crude_rate(self, origin: float) -> float:
        """Return deaths per year at risk."""
        time = self.latest() - self.entries(origin)
        return self.death_count() / float(np.sum(self.weight * time))

    def _facts(self) -> list[str]:
        count = self.weight if "weights" in self.sources else self.weight > 0
        facts = [f"{np.sum(count * self.time_shares()):,.0f} people"]
        if self.spells is not None:
            facts[0] += f" in {counted(len(self), 'spell')}"
        elif "weights" in self.sources:
            facts[0] += f" in {counted(len(self), 'weighted row')}"
        if self.cluster is not None:
            facts.append(f"{counted(self.cluster.max() + 1, 'cluster')} that share a frailty")
            alone = ~self.table.is_complete([self.sources["cluster"]])
            if unknown := len(np.unique(self.cluster[alone])):
                facts[-1] += f" ({unknown:,} of them people of no known cluster, each alone)"
        facts.append(
            counted(round(np.sum(count[self.died])), "death") + of_causes(len(self._causes))
        )
        first, last = self.age_range(0, self.exit)
        start = "the origin" if self.entry is None else f"{first:.1f}"
        followed = f"followed for up to {last:.1f} years"
        facts.append(followed if self.from_entry else f"ages {start} to {last:.1f}")
        if self.width is not None:
            facts.append("deaths known to an interval")
        if self.until is not None:
            facts.append("death records only")
        if self.survey is not None:
            facts.append(f"survey weights in {counted(len(self.survey.stratum), 'sampling unit')}")
        return facts


class PartialLifetimes(Lifetimes):
    """A part of the data, such as one partition, which need not hold a death."""

    whole = False

    def __init__(self, df: pd.DataFrame, *, exits: Exits | None = None, **options: Any) -> None:
        self._exits_of_all = exits
        super().__init__(df, **options)
