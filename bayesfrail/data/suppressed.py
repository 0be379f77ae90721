"""Counts that an office has withheld, and that are known only to lie in a range."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.data.table import Table, absent
from bayesfrail.errors import DataError, DataWarning, Diagnostic, counted

WIDEST_RANGE = 100
FILLED_IN = "Each suppressed count is taken at its expectation within its range, given the fit."


class CountRange(NamedTuple):
    """The least and the most deaths that an empty count may stand for."""

    least: int
    most: int

    @classmethod
    def checked(cls, given: Any) -> "CountRange":
        """Read the argument ``suppressed``."""
        ends = list(given) if isinstance(given, tuple | list | np.ndarray) else []
        whole = all(isinstance(end, Real) and float(end).is_integer() for end in ends)
        if len(ends) != 2 or not whole or not 0 <= ends[0] < ends[1] <= ends[0] + WIDEST_RANGE:
            raise DataError(
                "suppressed= takes the least and the most deaths of an empty count, such as (0, 9) "
                f"for under 10: whole numbers, at most {WIDEST_RANGE} apart. It is {given!r}."
            )
        return cls(*map(int, ends))

    @property
    def middle(self) -> float:
        """What stands for such a count where a rough number will do, as for starting values."""
        return (self.least + self.most) / 2

    def holds(self, counts: np.ndarray) -> np.ndarray:
        """Mark the counts that lie in it."""
        return (self.least <= counts) & (counts <= self.most)

    def __str__(self) -> str:
        return f"{self.least} to {self.most}"


def published_counts(table: Table, name: str) -> np.ndarray:
    """Return a column of counts, with NaN where it is empty."""
    known = ~absent(table.frame[table.find(name)])
    counts = np.full(len(table), np.nan)
    if known.any():
        counts[known] = Table(table.frame[known]).amounts(name)
    return counts


def shown_in_the_range(counts: np.ndarray, withheld: CountRange) -> Iterator[Diagnostic]:
    """Warn if the table shows counts that it is said to withhold, as many show their zeros."""
    shown = counts[withheld.holds(counts)]
    if len(shown) and np.isnan(counts).any():
        brief = (
            f"Counts of {withheld} are said to be suppressed, but the table shows "
            f"{counted(len(shown), 'such count')}."
        )
        advice = (
            "Give the range that the office withholds."
            if shown.any()
            else f"Zeros are published, so pass suppressed=(1, {withheld.most})."
        )
        yield Diagnostic("suppressed_range", f"{brief} {advice}", DataWarning, brief=brief)
