"""Diagnostics of the data alone: ages, dates and cells that are unlikely to be right."""

from collections.abc import Iterable, Iterator
from datetime import date
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.completed import is_whole
from bayesfrail.errors import DataWarning, Diagnostic, counted, listed

LONGEST_LIFE = 122.5
_FEW_VALUES = 3  # so few whole ages are those of a study's design
_GAP = 10  # years in which nobody leaves, after which an age is a code or a slip
# Deaths from which half a year's error in every age is about a standard error of life expectancy.
# Rounded exits distort the time at risk too, and so matter sooner.
_MATTERS_AT_ENTRY = 500
_MATTERS_AT_EXIT = 100


class PlausibilitySummary(NamedTuple):
    """The statistics of lifetimes that the checks need. Those of partitions can be merged."""

    rows: int
    deaths: float
    past_record: int
    rounded_entry: bool
    rounded_exit: bool
    rounded_follow_up: bool
    oldest_possible: float
    youngest_impossible: float
    last_year: float
    last_window: float

    @classmethod
    def of(cls, lives: Any) -> "PlausibilitySummary":
        """Return the summary of `Lifetimes`, a class that imports this module."""
        as_given = lives.in_years_as_given
        entry = as_given and lives.entry is not None and _looks_rounded(lives.entry)
        exit = as_given and "exit" in lives.sources and _looks_rounded(lives.exit)
        if exit and lives.width is not None:  # which has placed the deaths
            exit = entry or _looks_rounded(lives.exit[~lives.died])
        timed = "follow_up" in lives.sources and lives.width is None
        follow_up = timed and _looks_rounded((lives.exit - lives.entry)[lives.died].round(8))
        past = lives.exit > LONGEST_LIFE
        until = np.zeros(1) if lives.until is None else lives.until
        return cls(
            len(lives),
            lives.death_count(),
            int(past.sum()),
            entry,
            exit,
            follow_up,
            lives.exit.max(where=~past, initial=0),
            lives.exit.min(where=past, initial=np.inf),
            -np.inf if lives.cohort is None else np.max(lives.cohort + lives.exit),
            until.max(where=np.isfinite(until), initial=0),
        )

    @classmethod
    def merged(cls, parts: Iterable["PlausibilitySummary"]) -> "PlausibilitySummary":
        """Return the summary of several partitions together."""
        rules: tuple[Any, ...] = (sum, sum, sum, any, any, any, max, min, max, max)
        columns = zip(*parts, strict=True)
        return cls(*(rule(column) for rule, column in zip(rules, columns, strict=True)))


def _looks_rounded(ages: np.ndarray) -> bool:
    return is_whole(ages) and int(np.count_nonzero(np.bincount(ages.astype(int)))) > _FEW_VALUES


def age_diagnostics(stats: PlausibilitySummary) -> list[Diagnostic]:
    """Return the diagnostics of lifetimes' ages and dates."""
    return [
        *_whole_years(stats),
        *_whole_follow_up(stats),
        *future_dates(stats.last_year),
        *_past_the_record(stats),
        *_year_as_window(stats),
    ]


def _whole_years(stats: PlausibilitySummary) -> Iterator[Diagnostic]:
    if stats.rounded_exit:
        yield Diagnostic(
            "whole_years",
            "Every age at exit is a whole number of years, and is taken as exact. If these are "
            "ages at the last birthday, life expectancy will be off by up to half a year: pass "
            "completed_years=True.",
            DataWarning if stats.deaths >= _MATTERS_AT_EXIT else None,
            0.5,
            brief="Whole ages are taken as exact, though they may be completed years.",
        )
    elif stats.rounded_entry:
        yield Diagnostic(
            "whole_years",
            "Every age at entry is a whole number of years, and is taken as exact. If these are "
            "ages at the last birthday, life expectancy will be about 0.4 years too low: give the "
            "time since entry as follow_up=, and pass completed_years=True.",
            DataWarning if stats.deaths >= _MATTERS_AT_ENTRY else None,
            0.4,
            brief="Whole ages at entry are taken as exact, though they may be completed years.",
        )


def _whole_follow_up(stats: PlausibilitySummary) -> Iterator[Diagnostic]:
    if stats.rounded_follow_up:
        yield Diagnostic(
            "whole_follow_up",
            "Every death comes a whole number of years after entry, and that is taken as exact. If "
            "the follow-up was rounded down, pass death_within=1, and add 0.5 to the survivors'.",
            DataWarning if stats.deaths >= _MATTERS_AT_EXIT else None,
        )


def future_dates(last_year: float) -> Iterator[Diagnostic]:
    """Warn of observations in a year that has not come yet."""
    if last_year > date.today().year + 2:  # a year of birth places a death only roughly
        yield Diagnostic(
            "future_dates",
            f"These data run to the year {np.floor(last_year):.0f}, which has not come yet. Check "
            "the dates and the units: a two-digit year such as 25 is often read as 2025 for 1925.",
            DataWarning,
        )


def _past_the_record(stats: PlausibilitySummary) -> Iterator[Diagnostic]:
    """Yield a diagnostic for ages above 122, unless they are the thin tail of a simulation."""
    apart = stats.youngest_impossible > stats.oldest_possible + _GAP
    if stats.past_record and (apart or stats.past_record > stats.rows / 100):
        yield Diagnostic(
            "past_the_record",
            f"In {counted(stats.past_record, 'row')} the age at exit is above 122, the longest "
            "life on record. Check unit= and follow_up_unit=, and make any code for an unknown "
            "age missing.",
            DataWarning,
        )


def _year_as_window(stats: PlausibilitySummary) -> Iterator[Diagnostic]:
    if 1500 < stats.last_window < 2200:
        yield Diagnostic(
            "year_as_window",
            f"deaths_until= reaches {stats.last_window:g}, like a calendar year, but is read as an "
            "age, so the window never closes. Give the age in that year, or dates with birth=.",
            DataWarning,
        )


_MOST_AGES = 200  # more are not the bands of a table
_ROUNDING = 0.1  # of a width
_CLOSER = 0.5  # of the way from a cell's exposure as stated to that of the wider cell, in logs
_LEAST_EXCESS = 0.22  # in log exposure; cohorts differ by less
_LEAST_DEATHS = 0.005  # the share of a cell that is worth a warning


def cell_diagnostics(
    age: np.ndarray, width: np.ndarray, deaths: np.ndarray, exposure: np.ndarray
) -> list[Diagnostic]:
    """Return at most one diagnostic of counts, from the mean cell of each age and width."""
    cells = pd.DataFrame({"age": age, "width": width, "deaths": deaths, "exposure": exposure})
    groups = cells[exposure > 0].groupby(["age", "width"], as_index=False)
    bands = groups.mean().assign(all_deaths=groups.sum()["deaths"])
    if not 3 <= len(bands) <= _MOST_AGES:
        return []
    # Each of these faults would set off the checks after it too.
    faults = (check(bands) for check in (_too_deadly, _unmet_ends, _wider_than_stated))
    return list(islice(chain.from_iterable(faults), 1))


def _unmet_ends(bands: pd.DataFrame) -> Iterator[Diagnostic]:
    """Yield a diagnostic if most cells end at an age at which no cell starts."""
    inner = bands[(bands["age"] < bands["age"].max()) & np.isfinite(bands["width"])]
    starts, widths = inner["age"].to_numpy(), inner["width"].to_numpy()
    ages = np.unique(bands["age"])
    steps = ages[np.searchsorted(ages, starts, "right")] - starts
    wrong = np.abs(steps - widths) > _ROUNDING * widths
    # Groups may have bands of their own, but then some band of each age reaches just to the next.
    wrong = pd.Series(wrong).groupby(starts).all().to_numpy()
    if len(wrong) > 1 and wrong.mean() > 0.5:
        yield Diagnostic(
            "unmet_ends",
            f"The cells start at ages {listed(ages.round(3), 5)}, but their widths are "
            f"{listed(np.unique(widths).round(3), 3)}, so they overlap or leave gaps. A cell of "
            "ages 60 to 64 has width 5.",
            DataWarning,
        )


def _wider_than_stated(bands: pd.DataFrame) -> Iterator[Diagnostic]:
    """Yield a diagnostic if a cell's exposure is that of a wider band or an open group.

    Exposure per year of age falls from cell to cell with survival, and with any growth.
    """
    if bands["age"].duplicated().any():
        return
    age, width, deaths, exposure, all_deaths = bands.to_numpy().T
    rate = deaths / exposure
    room = np.diff(age, append=np.inf)
    with np.errstate(all="ignore"):
        dying = rate * width
        change = np.diff(np.log(exposure / width)) + (dying[1:] + dying[:-1]) / 2
        if_wider = np.log(np.expm1(-rate * room) / np.expm1(-dying))
    for j in np.flatnonzero((room > 1.5 * width) & (deaths > _LEAST_DEATHS * deaths.sum())):
        if j < 2 or if_wider[j] < _LEAST_EXCESS:  # or nearly everyone dies within the cell anyway
            continue
        excess = change[j - 1] - np.median(change[max(j - 4, 0) : j - 1])
        chance = 4 / np.sqrt(all_deaths[j])
        if excess > max(_CLOSER * if_wider[j], _LEAST_EXCESS, chance):
            meant = "an open group" if room[j] == np.inf else f"{room[j]:g} years wide"
            yield Diagnostic(
                "wider_than_stated",
                f"The cell at age {age[j]:g} has {np.exp(excess):.1f} times the exposure that a "
                f"width of {width[j]:g} allows, so it seems to be {meant}. Pass width= as a column "
                "that has each cell's width, with inf for an open last group, or relabel it.",
                DataWarning,
            )
            return


def _too_deadly(bands: pd.DataFrame) -> Iterator[Diagnostic]:
    adults = bands[bands["age"].between(20, 85)]
    if adults["deaths"].sum() > adults["exposure"].sum():
        yield Diagnostic(
            "too_deadly",
            "At ages 20 to 85 there are more deaths than years of exposure. Check that exposure= "
            "is in person-years and not in thousands, and that the ages are in years.",
            DataWarning,
        )
