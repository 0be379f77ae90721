"""Ages in completed years, as the exact ages and intervals that they stand for.

A birthday is as likely on one day as on another. So someone who enters or leaves at completed age a
is a + ½ on average, and a death lies between a and a + 1. Two kinds of people differ:

- Whoever enters and leaves at the same age had a third of a year on average, from a + ⅓.
- Whoever dies in the year in which follow-up was to end died in its first part, a third of the way
  in on average. Their birthday came early in their follow-up, so they entered at a + ⅔.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bayesfrail.data.table import OLDEST_AGE

_MIN_CENSORED_TOGETHER = 30  # survivors of one age, older than any death
_STEPS = 4  # of the chance of being in the last year, so that deaths have few different widths


class Ages(NamedTuple):
    """Ages at entry and exit, and the width of the interval after exit that holds each death."""

    entry: np.ndarray | None
    exit: np.ndarray
    width: np.ndarray | None


class Exits(NamedTuple):
    """Counts of how follow-up ended, from which ages are placed. Those of partitions add up.

    Attributes
    ----------
    by_birthdays, survivors
        Everyone, and those who left alive, by the number of birthdays at which they were seen.
    by_age, not_censored_on_birthday
        Everyone by age at exit; and those who died at that age, or entered at it.
    """

    by_birthdays: np.ndarray
    survivors: np.ndarray
    by_age: np.ndarray
    not_censored_on_birthday: np.ndarray

    @classmethod
    def of(cls, entry: np.ndarray | None, exit: np.ndarray, died: np.ndarray) -> "Exits":
        """Return the counts of these rows."""
        birthdays, same_age = _birthdays(entry, exit)
        ages = exit.astype(int)
        counted = (birthdays, birthdays[~died], ages, ages[died | same_age])
        return cls(*(np.bincount(years, minlength=int(OLDEST_AGE) + 1) for years in counted))

    @classmethod
    def merged(cls, parts: Iterable["Exits"]) -> "Exits":
        """Return the sum of several partitions' counts."""
        return cls(*np.sum(list(parts), axis=0))

    def chance_of_last_year(self) -> np.ndarray:
        """Return the chance that follow-up was to end in the year of a death, by birthdays seen."""
        going_on = self.by_birthdays.sum() - np.cumsum(self.by_birthdays)
        share = self.survivors / np.maximum(self.survivors + going_on, 1)
        # Those who leave are seen for half of that year, and so have half the deaths.
        return np.round(share / (2 - share) * _STEPS) / _STEPS

    def last_birthday(self) -> int | None:
        """Return the birthday on which everyone still alive was censored, if there is one."""
        oldest = int(np.flatnonzero(self.by_age)[-1])
        return (
            oldest
            if self.by_age[oldest] >= _MIN_CENSORED_TOGETHER
            and not self.not_censored_on_birthday[oldest]
            else None
        )


def is_whole(ages: np.ndarray) -> bool:
    """Say whether no age has a fraction."""
    return all(np.array_equal(values, np.floor(values)) for values in (ages[:100], ages))


def exact_ages(
    entry: np.ndarray | None,
    exit: np.ndarray,
    died: np.ndarray,
    exits: Exits,
    *,
    whole_entry: bool,
    spells: bool,
) -> Ages:
    """Return exact ages for completed ages at exit, and at entry unless those are exact already."""
    birthdays, same_age = _birthdays(entry, exit)
    last_year = exits.chance_of_last_year()[birthdays] * (died & ~same_age & (not spells))
    width = died * (1 - last_year / 3)
    placed = np.where(died, exit, exit + 0.5)

    if entry is not None and whole_entry:
        entry = entry + 0.5 + last_year / 6
        if not spells:  # which must go on meeting
            entry = np.where(same_age, exit + 1 / 3, entry)
            placed = np.where(same_age & ~died, exit + 2 / 3, placed)
    elif entry is not None:
        placed = np.where(same_age & ~died, (entry + exit + 1) / 2, placed)

    if (last := exits.last_birthday()) is not None:
        placed = np.where(exit == last, exit, placed)
    return Ages(entry, placed, width)


def _birthdays(entry: np.ndarray | None, exit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's birthdays under observation, and whether they left at entry age."""
    first = np.zeros(len(exit)) if entry is None else np.floor(entry)
    return np.maximum(exit - first, 0).astype(int), (exit == first) & (entry is not None)
