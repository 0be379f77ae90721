"""Known death rates, constant within bands of age, for one or several populations."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from bayesfrail.errors import DataError, DataWarning, Diagnostic, listed

# Known rates between these multiples of `lowest_human_rate` would be ordinary in a shorter unit.
_DAILY, _MONTHLY = 0.5 / 365, 0.5


def lowest_human_rate(age: np.ndarray) -> np.ndarray:
    """Return about the lowest yearly death rate of adults of an age that any nation has had."""
    return np.exp(-12.5 + 0.11 * age)


@dataclass(frozen=True, repr=False)
class Schedules:
    """What `Rates` reads from a table.

    Attributes
    ----------
    ages, end
        The age at which each band starts, and that at which the last ends, unless it is open.
    rates
        By schedule and band.
    keys, labels
        The columns that tell the schedules apart, and each schedule's values in them.
    year
        The key that is the calendar year, if one is.
    """

    ages: tuple[float, ...]
    end: float | None
    rates: tuple[tuple[float, ...], ...]
    keys: tuple[str, ...] = ()
    labels: tuple[tuple[Any, ...], ...] = ((),)
    year: str | None = None

    @cached_property
    def array(self) -> np.ndarray:
        """The rates."""
        return np.array(self.rates)

    @cached_property
    def _before(self) -> np.ndarray:
        areas = np.cumsum(self.array[:, :-1] * np.diff(self.ages), axis=1)
        return np.column_stack([np.zeros(len(areas)), areas])

    def plain(self) -> "Schedules":
        """Return the same rates as a plain `Schedules`, which can be compared and saved."""
        return Schedules(*(getattr(self, field.name) for field in fields(Schedules)))

    def _band(self, age: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ages[1:], age, "right")

    def rate(self, number: np.ndarray, age: np.ndarray) -> np.ndarray:
        """Return the rates of some schedules at some ages."""
        return self.array[number, self._band(age)]

    def integral(self, number: np.ndarray, age: np.ndarray) -> np.ndarray:
        """Return the cumulative rates of some schedules, from the first age to some ages."""
        band = self._band(age)
        years = age - np.array(self.ages)[band]
        return self._before[number, band] + self.array[number, band] * years

    def require_an_end(self) -> None:
        """Refuse rates under which some people would live for ever."""
        if len(zeros := np.flatnonzero(self.array[:, -1] == 0)):
            raise DataError(
                f"The last of the rates{self.name(zeros[0])} is zero, so nobody who reached age "
                f"{self.ages[-1]:g} would die. Merge the oldest ages into one open band."
            )

    def unit_diagnostics(self) -> Iterator[Diagnostic]:
        """Warn of rates that rise with age as people's do, but are per day, week or month."""
        ages = np.array(self.ages)
        adult = (ages >= 50) & (ages <= 100)
        rates = self.array[:, adult].max(axis=0) if adult.sum() > 2 else np.zeros(1)
        if not rates[-1] > 2 * rates[0] > 0:
            return
        times = np.median(self.array[:, adult] / lowest_human_rate(ages[adult]), axis=1).max()
        if _DAILY < times < _MONTHLY:
            brief = "The known rates are far below those of any population in a year."
            yield Diagnostic(
                "unit_of_rates",
                f"{brief} They reach {rates[-1]:.2g} at age {ages[adult][-1]:g}. Unless they are "
                "of one cause of death, multiply rates per day by 365.25, as for R's rate tables, "
                "and rates per month by 12.",
                DataWarning,
                brief=brief,
            )

    def name(self, number: int) -> str:
        """Write `` for sex 'male'``, or nothing if there are no keys."""
        return schedule_name(zip(self.keys, self.labels[number], strict=True))

    def __repr__(self) -> str:
        last = f"{self.ages[-1]:g}+" if self.end is None else f"{self.end:g}"
        by = f", {len(self.rates):,} schedules by {' and '.join(self.keys)}" if self.keys else ""
        return f"Rates(ages {self.ages[0]:g} to {last}{by})"


def schedule_name(pairs: Iterable[tuple[str, Any]]) -> str:
    """Write `` for sex 'male'`` from each key and its value, or nothing if there is none."""
    named = " and ".join(f"{key} {listed([value])}" for key, value in pairs)
    return f" for {named}" if named else ""
