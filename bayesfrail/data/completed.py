"""Ages in completed years, as the exact ages and intervals that they stand for.

A birthday is as likely on one day as on another. So someone who enters or leaves at completed age a
is a + ½ on average, and a death lies between a and a + 1. Two kinds of people differ:

- Whoever enters and leaves at the same age had a third of a year on average, from a + ⅓.
- Whoever dies in the year in which follow-up was to end died in its first part, a third of the way
  in on average. Their birthday came early in their follow-up, so they entered at a + ⅔.
"""

from typing import NamedTuple

import numpy as np

_CROWD = 30  # survivors of one age, older than anyone who died, were all let go on that birthday
_STEPS = 4  # of the chance of being in the last year, so that deaths have few different widths


class Ages(NamedTuple):
    """Ages at entry and exit, and the width of the interval after exit that holds each death."""

    entry: np.ndarray | None
    exit: np.ndarray
    width: np.ndarray | None


def is_whole(ages: np.ndarray) -> bool:
    """Say whether no age has a fraction."""
    return all(np.array_equal(some, np.floor(some)) for some in (ages[:100], ages))


def exact_ages(
    entry: np.ndarray | None, exit: np.ndarray, died: np.ndarray, whole_entry: bool, spells: bool
) -> Ages:
    """Place completed ages at exit, and at entry too unless those are exact."""
    first = np.zeros(len(exit)) if entry is None else np.floor(entry)
    birthdays = np.maximum(exit - first, 0).astype(int)  # that were seen
    same_age = (exit == first) & (entry is not None)
    last_year = _chance_of_last_year(birthdays, died) * (died & ~same_age & (not spells))
    width = died * (1 - last_year / 3)
    placed = np.where(died, exit, exit + 0.5)

    if entry is not None and whole_entry:
        entry = entry + 0.5 + last_year / 6
        if not spells:  # which must go on meeting
            entry = np.where(same_age, first + 1 / 3, entry)
            placed = np.where(same_age & ~died, exit + 2 / 3, placed)
    elif entry is not None:
        placed = np.where(same_age & ~died, (entry + exit + 1) / 2, placed)

    oldest = exit == exit.max()
    if oldest.sum() >= _CROWD and not np.any(oldest & (died | same_age)):
        placed = np.where(oldest, exit, placed)
    return Ages(entry, placed, width)


def _chance_of_last_year(birthdays: np.ndarray, died: np.ndarray) -> np.ndarray:
    """Give the chance that follow-up was to end in the year of a death, from the survivors'."""
    everyone = np.bincount(birthdays)
    leaving = np.bincount(birthdays, ~died)
    going_on = everyone.sum() - np.cumsum(everyone)
    share = leaving / np.maximum(leaving + going_on, 1)
    # Those who leave are seen for half of that year, and so have half the deaths.
    return np.round(share / (2 - share) * _STEPS)[birthdays] / _STEPS
