"""The arguments of `Lifetimes`, and the checked ages and deaths that are read from its columns."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.causes import read_causes, read_labels
from bayesfrail.data.completed import Exits, exact_ages, is_whole
from bayesfrail.data.table import DAYS_IN_YEAR, OLDEST_AGE, Label, Table, describe
from bayesfrail.errors import DataError, counted, listed, suggestion

_PER_YEAR = {"years": 1.0, "months": 12.0, "days": DAYS_IN_YEAR}

type Unit = Literal["years", "months", "days"]


def per_year(unit: str) -> float:
    """Return the number of these units in a year."""
    if not isinstance(unit, str) or unit not in _PER_YEAR:
        raise DataError(f"A unit must be one of {listed(_PER_YEAR)}, not {unit!r}.")
    return _PER_YEAR[unit]


_NEEDS = {
    "follow_up": "entry",
    "follow_up_unit": "follow_up",
    "event_label": "event",
    "id": "entry",
    "strata": "survey_weights",
    "psu": "survey_weights",
}
_CLASHES = {
    ("exit", "follow_up"): "either one gives the age at exit",
    ("birth", "cohort"): "birth= is for entry and exit as dates, and cohort= for ages",
    ("completed_years", "birth"): "dates give exact ages",
    ("weights", "survey_weights"): "a weight counts either copies or the people represented",
    ("deaths_until", "id"): "a death record is one row, with nothing known of earlier spells",
    ("deaths_until", "cluster"): "relatives who outlive the window are missing from the cluster",
    ("death_within", "cluster"): (
        "a shared frailty needs exact ages at death; the middle of a short interval is close"
    ),
}


def check_arguments(given: set[str], unit: str) -> None:
    """Refuse a set of arguments that is incomplete, or that contradicts itself."""
    if not given & {"exit", "follow_up"}:
        raise DataError("Name the column of ages at exit as exit=, or of time since as follow_up=.")
    if not given & {"event", "cause", "deaths_until"}:
        raise DataError(
            "Name the column that says who died as event=, or of what as cause=. For death records "
            "only, give the end of their window as deaths_until=."
        )
    for name, needed in _NEEDS.items():
        if name in given and needed not in given:
            raise DataError(f"{name}= needs {needed}= too. Pass that, or leave {name}= out.")
    for (first, other), reason in _CLASHES.items():
        if {first, other} <= given:
            raise DataError(f"{first}= and {other}= cannot go together: {reason}. Leave one out.")
    if {"completed_years", "death_within", "exit"} <= given:
        raise DataError(
            "completed_years=True puts each death within its year of age, so leave out "
            "death_within=. For deaths between a panel's waves, keep that and add 0.5 to every age."
        )
    if "completed_years" in given and unit != "years":
        raise DataError(f'completed_years=True is for ages in years, not for unit="{unit}".')
    if "birth" in given and unit != "years" and not given & {"follow_up", "death_within"}:
        raise DataError(
            "With birth=, entry and exit are dates, which have no unit. Leave out unit=."
        )


_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def read_events(table: Table, name: str, label: Any, whole: bool) -> np.ndarray:
    """Return True for each death, from a column of booleans, of 0 and 1, or of labels.

    In the ``whole`` data, unlike in a partition, each label must occur.
    """
    fix = (
        "Where that means alive, fill in 0 or a label, since dropping survivors raises mortality. "
        f"If it holds the date of death, make the event column with df[{name!r}].notna()."
    )
    codes, values = pd.factorize(table.column(name, fix))
    words = [str(value).strip().lower() for value in values]
    if label is None:
        numbers = pd.to_numeric(pd.Series([_WORDS.get(w, w) for w in words]), errors="coerce")
        table.refuse(
            ~numbers.isin([0, 1]).to_numpy()[codes],
            f"Column {name!r} is neither 0 nor 1",
            f"It holds {listed(values, 6)}. Code a death as 1 or True, "
            "or say which value means death with event_label=.",
            [name],
        )
        return (numbers == 1).to_numpy()[codes]

    died = np.zeros(len(values), dtype=bool)
    for wanted in label if pd.api.types.is_list_like(label) else [label]:
        text = str(wanted).strip().lower()
        # A missing value turns whole numbers into floats, and may do so in some partitions only.
        number = pd.to_numeric(text, errors="coerce")
        same = [
            value in (wanted, number) or word == text
            for value, word in zip(values, words, strict=True)
        ]
        if whole and not any(same):
            raise DataError(
                f"Column {name!r} never holds the event_label {wanted!r}."
                f"{suggestion(wanted, values)} Use one of {listed(values)}."
            )
        died |= same
    return died[codes]


def no_deaths(name: str | None, rows: int) -> DataError:
    """Return the error for data in which nobody died."""
    return DataError(
        f"Column {name!r} marks no deaths in {counted(rows, 'row')}, so no death rate can be "
        "estimated. Check that 1 or True means death, or pass event_label=."
    )


DIGITS = 10  # of a computed age, so that 1990.3 − 1925.3 is not short of an origin or cut at 65


class Coding(NamedTuple):
    """The units and labels in which the columns are written."""

    per_year: float  # units of an age
    follow_up_per_year: float
    event_label: object
    completed_years: bool
    exits: Exits | None = None  # of all rows, where these are one partition of completed years


class LifeColumns:
    """Checked arrays with a value for each row. Ages are exact and in years.

    Attributes
    ----------
    entry, exit, until, cohort
        The ages at entry, at exit and at the end of a window of deaths; and the time of birth.
    died, width
        Whether the row ends in death, and the years after `exit` within which that came.
    cause, causes
        Each row's number among the causes, and their labels.
    exits
        How follow-up ended in these rows, if their exits are completed years.
    """

    def __init__(self, table: Table, sources: dict[str, Any], coding: Coding, whole: bool) -> None:
        self.table = table
        self.sources = sources
        self._coding = coding
        self.exit_name = sources.get("exit", sources.get("follow_up"))
        self.event_name = sources.get("event", sources.get("cause"))
        self.exits: Exits | None = None
        self._read_ages()
        self._read_deaths(whole)
        self._read_window()

    def _age(self, role: str) -> np.ndarray:
        table = self.table
        source = self.sources[role]
        if "birth" in self.sources:
            age = (table.calendar(source) - self.cohort).round(DIGITS)
            shown = [self.sources["birth"], source]
            table.refuse(
                age < 0, f"{describe(source)} is before birth", "Correct the dates.", shown
            )
        else:
            age = table.amounts(source, infinite=role == "deaths_until")
            age = age if self._coding.per_year == 1 else (age / self._coding.per_year).round(DIGITS)
        return age

    def _read_ages(self) -> None:
        table, sources = self.table, self.sources
        born = sources.get("birth", sources.get("cohort"))
        self.cohort = None if born is None else table.calendar(born)
        self.entry = self._age("entry") if "entry" in sources else None
        if "exit" in sources:
            self.exit = self._age("exit")
        else:
            years = table.amounts(sources["follow_up"]) / self._coding.follow_up_per_year
            assert self.entry is not None
            self.exit = np.where(years > 1e-9, (self.entry + years).round(DIGITS), self.entry)
        table.refuse(
            self.exit > OLDEST_AGE,
            f"Column {self.exit_name!r} gives an age above {OLDEST_AGE} years",
            self._why_too_old(),
            [self.exit_name],
        )

    def _why_too_old(self) -> str:
        oldest = self.exit.max()
        if oldest <= OLDEST_AGE or np.mean(self.exit > OLDEST_AGE) < 0.2 or "birth" in self.sources:
            return "Correct those values; if they are codes for an unknown age, make them missing."
        if "follow_up" in self.sources:
            return 'Check unit=, and follow_up_unit="months" or "days" for the follow-up alone.'
        if self.exit.min() > 1500 and oldest < 2200:
            return "If these are calendar years, pass the date or year of birth as birth=."
        unit = "months" if oldest * self._coding.per_year <= 12 * OLDEST_AGE else "days"
        return f'If the ages are in {unit}, pass unit="{unit}".'

    def _read_deaths(self, whole: bool) -> None:
        table, sources = self.table, self.sources
        self.died = np.ones(len(table), dtype=bool)
        if "event" in sources:
            self.died = read_events(table, sources["event"], self._coding.event_label, whole)
        self.cause = np.broadcast_to(-1, len(table))
        self.causes: tuple[Label, ...] = ()
        if "cause" in sources:
            marked = self.died if "event" in sources or "deaths_until" in sources else None
            if "event" in sources and table.find(sources["event"]) == table.find(sources["cause"]):
                self.cause, self.causes = read_labels(table, sources["cause"], self.died)
            else:
                self.cause, self.causes = read_causes(table, sources["cause"], marked)
            self.died = self.cause >= 0
        self.width = None  # of the interval that holds each death; 0 where the age is exact
        if "death_within" in sources:
            self.width = np.zeros(len(table))
            if self.died.any():
                deaths = Table(table.frame[self.died])
                self.width[self.died] = (
                    deaths.amounts(sources["death_within"]) / self._coding.per_year
                )
        if self._coding.completed_years:
            self._place_completed_years()
        if self.entry is not None:
            self._check_order(self.entry)

    def _is_completed(self, role: str, ages: np.ndarray | None) -> bool:
        in_column = isinstance(self.sources.get(role), str)
        return self._coding.completed_years and in_column and ages is not None and _is_rounded(ages)

    def _place_completed_years(self) -> None:
        whole_entry = self._is_completed("entry", self.entry)
        if "follow_up" in self.sources and whole_entry:
            assert self.entry is not None
            self.entry = self.entry + 0.5
            self.exit = self.exit + 0.5
        elif self._is_completed("exit", self.exit):
            self.exits = Exits.of(self.entry, self.exit, self.died)
            ages = exact_ages(
                self.entry,
                self.exit,
                self.died,
                self._coding.exits or self.exits,
                whole_entry=whole_entry,
                spells="id" in self.sources,
            )
            self.entry, self.exit, self.width = ages
            if "cluster" in self.sources:  # a shared frailty needs exact ages at death
                start = np.maximum(ages.exit, 0 if self.entry is None else self.entry)
                self.exit = np.where(
                    self.died, (start + latest_ages(self.exit, self.width)) / 2, ages.exit
                )
                self.width = None
        else:
            name = self.sources.get("exit", self.sources.get("entry"))
            raise DataError(
                f"completed_years=True is for columns of whole ages, and {name!r} is not one. If "
                "exit is a whole age at entry plus the time since, pass that time as follow_up=."
            )

    def _check_order(self, entry: np.ndarray) -> None:
        if self.width is not None:  # whoever entered within the interval died after that
            end = self.exit + self.width
            inside = (self.exit < entry) & (entry < end)
            self.exit = np.where(inside, entry, self.exit)
            self.width = np.where(inside, end - entry, self.width)
        early = self.exit < entry
        shown = [self.sources["entry"], self.exit_name]
        self.table.refuse(
            early,
            f"Column {self.exit_name!r} is before {self.sources['entry']!r}",
            f"If {self.exit_name!r} is the time since entry and not an age, pass it as "
            "follow_up= in place of exit=; or the two columns may be swapped."
            if early.mean() > 0.5
            else "Exit cannot come before entry: correct or remove those rows.",
            shown,
        )
        self.table.refuse(
            self.died & (latest_ages(self.exit, self.width) == entry),
            f"A death in {self.exit_name!r} comes at the entry age, with no time at risk,",
            self._within_its_date()
            if "birth" in self.sources
            else "If these are ages at the last birthday, pass completed_years=True. Otherwise "
            "give those rows their true time at risk, or an interval with death_within=.",
            shown,
        )

    def _within_its_date(self) -> str:
        """Advise the interval that holds a death whose date is that of entry."""
        if is_whole(self.table.calendar(self.sources.get("exit", self.sources["birth"]))):
            return (
                "If the dates are whole years, each death lies within its year: pass "
                "death_within=1, and add 0.5 to the years of birth."
            )
        return 'If they died on the day of entry, pass death_within=1 and unit="days".'

    def _read_window(self) -> None:
        table, sources = self.table, self.sources
        self.until = None
        if "deaths_until" in sources:
            self.until = self._age("deaths_until")
            self.until = self.until + 0.5 * self._is_completed("deaths_until", self.until)
            table.refuse(
                ~self.died,
                f"Column {self.event_name!r} marks a survivor",
                "deaths_until= is for data that hold only deaths. Where survivors are known, "
                "leave it out.",
            )
            table.refuse(
                (self.exit >= self.until) & (latest_ages(self.exit, self.width) > self.until),
                f"The death in {self.exit_name!r} is after the window's end, "
                f"{sources['deaths_until']!r},",
                "Correct the window, or remove deaths outside it.",
                [self.exit_name, sources["deaths_until"]],
            )
            if self.width is not None:  # a recorded death happened before the window closed
                self.width = np.minimum(self.width, self.until - self.exit)


def latest_ages(exit: np.ndarray, width: np.ndarray | None) -> np.ndarray:
    """Return the ages at exit, with a death within an interval at its end."""
    return exit if width is None else exit + width


def _is_rounded(ages: np.ndarray) -> bool:
    return is_whole(ages) and bool(ages.any())  # a column of zeros means from birth
