"""Healthy life expectancy by Sullivan's method, from the prevalence of poor health."""

import hashlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.data.age_bands import first_ages
from bayesfrail.data.distinct import distinct_in
from bayesfrail.data.frames import as_pandas
from bayesfrail.data.table import FILL_IN, Table, absent, folded, plain
from bayesfrail.errors import UNMEASURED, DataError, Diagnostic, caution, listed
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.hazards.survival import map_rows
from bayesfrail.model.known_rates import schedule_numbers
from bayesfrail.numerics.namespace import whole
from bayesfrail.prediction.integration import years_in_short_band, years_lived
from bayesfrail.prediction.population import Population

# Their keys in a mapping of parameters: each profile's group, and the number of each draw.
HEALTH_GROUP = "group of the prevalence"
HEALTH_DRAW = "draw of the prevalence"
_OPEN_GROUP = 75  # an age from which surveys often report one prevalence
_ADULT = 30  # an age from which bands no longer widen abruptly, as they do after childhood
_ROLES = ("age", "prevalence", "surveyed")


@dataclass(frozen=True, eq=False)
class Prevalence:
    """A table of estimates, each of which holds from its age until its group's next.

    Attributes
    ----------
    groups
        The keys and labels that tell the groups apart, and the ages at which any band starts.
    estimate
        The number of the estimate that holds, by group and band; or −1 before the group's first.
    shares, surveyed
        Of each estimate. Without the second, they are certain.
    repeated
        Whether single years that repeat an estimate were taken for one.
    """

    groups: Schedules
    estimate: np.ndarray
    shares: np.ndarray
    surveyed: np.ndarray | None
    repeated: bool

    @classmethod
    def read(cls, frame: Any, covariates: Collection[str]) -> "Prevalence":
        """Read a frame. Those of its columns that are among the covariates give the groups."""
        if not isinstance(frame := as_pandas(frame), pd.DataFrame):
            raise DataError(
                "prevalence= takes a DataFrame with the columns age and prevalence, and surveyed "
                f"if it is from a survey; not {type(frame).__name__}."
            )
        table = Table(frame, if_missing=FILL_IN)
        names = set(map(folded, frame.columns))
        keys = [name for name in covariates if name.lower() in names - set(_ROLES)]
        ages, shares, surveyed = _columns(table, "surveyed" in names)
        codes = [pd.factorize(table.column(key))[0] for key in keys]
        example, group = distinct_in(codes or [np.zeros(len(table), dtype=int)], len(table))
        _refuse_repeats(frame, group, ages, keys)

        order = np.lexsort([ages, group])
        number = np.empty(len(order), dtype=int)
        number[order] = np.cumsum(~_repeats(order, group, ages, shares, surveyed)) - 1
        starts = np.unique(ages)
        estimate = np.full((len(example), len(starts)), -1)
        estimate[group, np.searchsorted(starts, ages)] = number
        first = np.unique(number, return_index=True)[1]
        labels = tuple(tuple(plain(table.column(k).iloc[row]) for k in keys) for row in example)
        return cls(
            Schedules(tuple(starts.tolist()), None, (), tuple(keys), labels),
            np.maximum.accumulate(estimate, axis=1),
            shares[first],
            None if surveyed is None else surveyed[first],
            len(first) < len(number),
        )

    def group_of(self, frame: pd.DataFrame, age: float) -> np.ndarray:
        """Return the number of each profile's group, which needs a prevalence from an age on."""
        if lacking := [key for key in self.groups.keys if key not in frame]:
            raise DataError(
                f"The prevalence differs by {listed(lacking)}, which one side of this result does "
                "not. Compute each side with its own table, and subtract them."
            )
        numbers = schedule_numbers(self.groups, Table(frame), "The prevalences")
        band = np.searchsorted(self.groups.ages, age + 1e-9) - 1
        if band < 0 or (late := self.estimate[numbers, band] < 0).any():
            group = numbers[0] if band < 0 else numbers[late][0]
            first = self.groups.ages[np.argmax(self.estimate[group] >= 0)]
            raise DataError(
                f"The prevalence{self.groups.name(group)} starts at age {first:g}, after the age "
                f"{age:g} that was asked for. Start there, or add rows for the younger ages."
            )
        return numbers

    @cached_property
    def _drawn(self) -> list[np.ndarray]:
        return [np.empty((0, len(self.shares)))]

    def draws(self, count: int) -> np.ndarray:
        """Return beta draws of each estimate, with the mean p and the variance p(1 − p)/n.

        They follow from the table, so every result that uses it has the same ones.
        """
        if self.surveyed is None:
            return np.broadcast_to(self.shares, (count, len(self.shares)))
        if len(drawn := self._drawn[0]) < count:
            seed = hashlib.sha256(self.shares.tobytes() + self.surveyed.tobytes()).digest()
            unsure = (self.shares > 0) & (self.shares < 1)
            p, size = self.shares[unsure], self.surveyed[unsure] - 1
            drawn = np.tile(self.shares, (count, 1))
            rng = np.random.default_rng(list(seed))
            drawn[:, unsure] = rng.beta(p * size, (1 - p) * size, (count, len(p)))
            self._drawn[0] = drawn
        return drawn

    def _carried_on(self, max_age: float) -> Iterator[Diagnostic]:
        """Note the earliest last age of any group, and the first hole in a group's ages."""
        ages = np.array(self.groups.ages)
        starts = [ages[np.diff(numbers, prepend=-1) > 0] for numbers in self.estimate]
        group = int(np.argmin([own[-1] for own in starts]))
        last = starts[group][-1]
        whose = self.groups.name(group) if any(own[-1] > last for own in starts) else ""
        yield Diagnostic(
            "past_the_table",
            f"The prevalence{whose} at age {last:g} holds for the rest of life.",
            importance=UNMEASURED * (last < min(_OPEN_GROUP, max_age - 10)),
        )
        for group, own in enumerate(starts):
            widths = np.diff(own)
            for j in np.flatnonzero(widths[1:] > np.maximum(3 * widths[:-1], 10)) + 1:
                if _ADULT <= own[j] < max_age - 10:
                    yield caution(
                        "past_the_table",
                        f"The prevalence{self.groups.name(group)} at age {own[j]:g} holds until "
                        f"{own[j + 1]:g}, as there are no rows between.",
                    )
                    return

    def notes(self, max_age: float) -> tuple[str, ...]:
        """Say what the method assumes, and what the interval holds."""
        keys = self.groups.keys
        by = f"by age and {' and '.join(keys)}" if keys else "by age, the same for everyone"
        notes = [
            f"Sullivan's method: each year lived counts by the share not in poor health, {by}.",
            *self._carried_on(max_age),
        ]
        if self.surveyed is None:
            text = (
                "The prevalence is taken as certain. If it is from a survey, add the column "
                "surveyed: its error is usually the larger part."
            )
            caption = "Prevalence taken as certain"
            notes.append(Diagnostic("assumption", text, caption=caption, defining=True))
        else:
            notes.append(
                "The interval includes the survey's error, as that of a simple random sample. For "
                "a complex one, give effective sizes in surveyed."
            )
        if self.repeated:
            notes.append("Single years of age that repeat a prevalence count as one estimate.")
        return tuple(notes)


def _columns(table: Table, sampled: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    for name in _ROLES if sampled else ("age", "prevalence"):
        table.refuse(
            absent(table.frame[table.find(name)]),
            f"Column {name!r} of prevalence= is missing",
            "Fill it in, or leave the row out: the band before it then holds for those ages too.",
        )
    ages, shares = first_ages(table, "age"), table.amounts("prevalence")
    table.refuse(
        shares > 1,
        "Column 'prevalence' is above 1",
        "Give the share of people in poor health, such as 0.25 for 25%.",
        ["age", "prevalence"],
    )
    if not sampled:
        return ages, shares, None
    surveyed = table.amounts("surveyed")
    table.refuse(
        (surveyed <= 1) & (shares > 0) & (shares < 1),
        "Column 'surveyed' is 1 or less",
        "Give the number of people who were asked in each band of age.",
        ["age", "prevalence", "surveyed"],
    )
    return ages, shares, surveyed


def _refuse_repeats(frame: pd.DataFrame, group: np.ndarray, ages: np.ndarray, keys: list) -> None:
    twice = pd.MultiIndex.from_arrays([group, ages]).duplicated(keep=False)
    if not twice.any():
        return
    age = ages[twice][0]
    alike = frame[twice & (ages == age) & (group == group[twice][0])].astype(str)
    others = (name for name in frame.columns.unique() if folded(name) not in _ROLES)
    differing = [name for name in others if np.any(alike[name].nunique() > 1)]
    why = f" They differ in {listed(differing, 3)}, which the result does not." if differing else ""
    where = f" in one {listed(keys)}" if keys else ""
    raise DataError(
        f"prevalence= has several rows for age {age:g}{where}."
        f"{why} Keep one row for each age, or give the model a covariate of the same name."
    )


def _repeats(
    order: np.ndarray,
    group: np.ndarray,
    ages: np.ndarray,
    shares: np.ndarray,
    surveyed: np.ndarray | None,
) -> np.ndarray:
    """Mark the sorted rows that only repeat a wider band's estimate for the next year of age."""
    if surveyed is None or np.ptp(shares) == 0:
        return np.zeros(len(order), dtype=bool)
    same = np.all([np.diff(column[order]) == 0 for column in (group, shares, surveyed)], axis=0)
    informative = shares[order][1:] > 0
    return np.append(False, same & informative & (np.diff(ages[order]) == 1))


def healthy_years(people: Population, prevalence: Prevalence) -> np.ndarray:
    """Return Σ (1 − prevalence)·years lived over the bands of age, for each profile, averaged."""
    p = dict(people.risk.mortality.p)
    group = whole(p.pop(HEALTH_GROUP, 0))
    draw = p.pop(HEALTH_DRAW, None)
    shares = prevalence.shares[None] if draw is None else prevalence.draws(int(draw.max()) + 1)
    draw = 0 if draw is None else whole(draw)

    starts = np.clip(prevalence.groups.ages, people.age, people.max_age)
    ends = np.append(starts[1:], people.max_age)
    survival = people.risk.over(people.risk.mortality.at(p))
    log_alive = survival.log_survival(people.x(people.age))

    @lru_cache(maxsize=5)
    def alive(age: float) -> np.ndarray:
        return np.exp(survival.log_survival(people.x(age)) - log_alive)

    def years_in_band(start: float, end: float, reaching: np.ndarray) -> np.ndarray:
        px = alive(min(end, 1e60)) / reaching
        years = years_in_short_band(lambda age: alive(age) / reaching, start, end, px, people.cuts)
        if (left := np.isnan(years) & (reaching > 0)).any():
            rest = map_rows(survival, lambda values: np.broadcast_to(values, left.shape)[left])
            years[left] = years_lived(rest, start - people.origin, end - people.origin)
        return years

    total = np.zeros(people.weights.shape)
    for band in np.flatnonzero(ends > starts):
        start, end = starts[band], ends[band]
        if not alive(start).any():
            break
        reaching = alive(start)
        lived = np.where(reaching > 0, reaching * years_in_band(start, end, reaching), 0)
        healthy = 1 - shares[draw, prevalence.estimate[group, band]]
        total = total + np.where(healthy > 0, healthy * lived, 0)
    return people.average(total)
