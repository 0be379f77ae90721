"""The age at which each person's observation ends, as a random variable.

Someone who is alive at entry dies, or reaches the end of their follow-up. So the one age says both
when they left and how: before that end is a death, and at it a survivor. A death that is known only
to an interval stands at the interval's middle.

The data say when a survivor's observation ended, but not when a dead person's would have. Following
them for ever would give replicates too many deaths. So each gets an end that is drawn from those of
the survivors who were followed for longer (the reverse Kaplan-Meier estimate).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.mortality import KNOWN_FRAILTY, Mortality
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.hazards.simulation import remaining_lives
from bayesfrail.hazards.survival import ModelSurvival, map_rows
from bayesfrail.likelihood.bands import TOUCHING
from bayesfrail.likelihood.lives.shared_frailty import Members, carried_hazard, ranks
from bayesfrail.likelihood.lives.terms import members_of, sorted_rows
from bayesfrail.likelihood.observations import Outcome
from bayesfrail.likelihood.terms import (
    ALL,
    ByRow,
    from_all,
    interval_term,
    log_shares_between,
    point_term,
    weighted,
)
from bayesfrail.model.effects.base import Inputs
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

_CERTAIN = 100.0  # minus the log of a share that is as good as none


def follow_up_ends(
    entry: np.ndarray, exit: np.ndarray, died: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Return each person's censoring age, drawn with a fixed seed for the dead. It may be inf."""
    if died.all() or not died.any():
        return np.where(died, np.inf, exit)
    # A study stops after some years, or at some age: take the time scale on which exits vary less.
    by_age = np.std(exit[~died]) < np.std((exit - entry)[~died])
    zero = 0.0 if by_age else entry
    start = entry - zero
    stop = exit - zero
    times, which = np.unique(stop[~died].round(8), return_inverse=True)
    ended = np.bincount(which, weight[~died])

    def before(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        passed = np.searchsorted(values[order], times, "left")
        return np.append(0, np.cumsum(weight[order]))[passed]

    # Whoever dies at the moment when others leave counts as having gone first.
    followed = before(start - TOUCHING) - before(stop.round(8) - TOUCHING * died)
    with np.errstate(all="ignore"):
        drops = np.minimum(-np.log1p(-np.minimum(ended / followed, 1)), _CERTAIN)
    cumulative = np.append(0, np.cumsum(drops))
    reached = cumulative[np.searchsorted(times, stop - TOUCHING)]
    threshold = np.random.default_rng(0).exponential(size=len(exit))
    ends = np.append(times, np.inf)[np.searchsorted(cumulative[1:], reached + threshold)]
    return np.where(died, zero + ends, exit)


_LATER = 1e-9  # years by which follow-up outlasts a death
_DUMMY_WIDTH = 1e-3  # years, as a dummy width of an interval in a branch that is not taken


@dataclass(frozen=True, eq=False)
class LifeOutcome(Outcome):
    """Rows that are sorted by cluster, person and age.

    Attributes
    ----------
    data
        ``entry``, ``exit`` and ``died``; and where they apply ``follow_up_end``, the ``width`` of
        a death's interval, ``until`` and ``weight``. All are in years of age. With causes of death,
        ``cause`` marks each row's in a column of its own. New values are ages, without a cause.
    person
        Of each row, where people have spells.
    members
        Where people come in clusters. The value is then by cluster and member, padded with 0.
    """

    hazard: Hazard
    data: dict[str, np.ndarray]
    values: np.ndarray
    person: np.ndarray | None = None
    members: Members | None = None

    name: ClassVar[str] = "lives"
    like_value: ClassVar[tuple[str, ...]] = ("follow_up_end",)

    @cached_property
    def _first(self) -> np.ndarray:
        """The row of each person's first spell."""
        rows = np.arange(len(self.values))
        return rows if self.person is None else rows[ranks(self.person) == 0]

    @cached_property
    def _last(self) -> np.ndarray:
        return np.append(self._first[1:], len(self.values)) - 1

    @cached_property
    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Each person's cluster, and their position in it."""
        assert self.members is not None
        cluster = self.members.cluster[self._first]
        return cluster, ranks(cluster)

    def _arranged(self, xp: Namespace, by_person: Array) -> Array:
        """Lay out values by person as the outcome is: by cluster and member, if clustered."""
        if self.members is None:
            return by_person
        cluster, position = self._positions
        shape = (int(cluster[-1]) + 1, int(position.max()) + 1)
        flat = xp.segment_sum(by_person, cluster * shape[1] + position, shape[0] * shape[1])
        return flat.reshape(shape if flat.ndim == 1 else (-1, *shape))

    def for_checks(self, value: np.ndarray) -> tuple[str | None, np.ndarray]:
        """Return a cluster's members one after another, without the padding."""
        return (None, value) if self.members is None else ("person", value[..., *self._positions])

    def _by_row(self, xp: Namespace, value: Array) -> Array:
        by_person = value if self.members is None else value[self._positions]
        return by_person if self.person is None else xp.take(by_person, self.person)

    def _exit_age(self, data: Inputs) -> Array:
        """Return the age at which each row's observation ended."""
        return data["exit"] + data["died"] * data["width"] / 2 if "width" in data else data["exit"]

    def _ends(self, xp: Namespace, data: Inputs) -> Array:
        """Return the age to which each row is followed if the person does not die."""
        end = self._by_row(xp, data["follow_up_end"]) if "follow_up_end" in data else np.inf
        later = xp.maximum(end, self._exit_age(data) + _LATER)
        return xp.where(data["died"] > 0, later, data["exit"])

    def _died(self, xp: Namespace, age: Array, data: Inputs) -> Array:
        return xp.where(age > data["entry"], xp.where(age < self._ends(xp, data), 1.0, 0.0), 0.0)

    def _causes(self, data: Inputs) -> list[Array]:
        """Return an indicator for each cause of death, of the rows that end in it."""
        return [data[CAUSE][:, k] for k in range(len(self.hazard.causes))]

    def with_follow_up(self) -> "LifeOutcome":
        """Add the age at which each person's follow-up ends."""
        return replace(self, data=self._followed(self.data))

    def _followed(self, data: Inputs) -> dict[str, np.ndarray]:
        left = self._exit_age(data)
        weight = data.get("weight", np.ones(len(left)))
        first, last = (ALL, ALL) if self.person is None else (self._first, self._last)
        died = data["died"][last] > 0
        ends = follow_up_ends(data["entry"][first], left[last], died, weight[last])
        ends = np.maximum(ends, left[last] + _LATER * died)
        return {**data, "follow_up_end": self._arranged(NUMPY, ends)}

    def observed(self, xp: Namespace, data: Inputs) -> Array:
        """Return each person's last age."""
        left = self._exit_age(data)
        return self._arranged(xp, left if self.person is None else xp.take(left, self._last))

    def faults(self, xp: Namespace, value: Array, data: Inputs) -> dict[str, Array]:
        """Mark deaths other than those that a cluster's formula was laid out for."""
        if self.members is None or self.hazard.frailty is None:
            return {}
        problem = (
            "Where a frailty is shared, the graph is laid out for who died. For other deaths, "
            "make a new bf.Model."
        )
        return {problem: self._died(xp, self._by_row(xp, value), data) - self.data["died"]}

    def log_density(self, value: Array, mortality: Mortality, data: Inputs) -> Array:
        """Return each point's log-likelihood, conditional on survival to entry."""
        xp = mortality.xp
        age = self._by_row(xp, value)
        ends = self._ends(xp, data)
        entry = data["entry"] - mortality.origin
        exit = xp.where(age < ends, xp.maximum(age, data["entry"]), ends) - mortality.origin
        by_row = from_all(mortality, 0 * entry)
        weight = data.get("weight", 1.0)
        total = self._impossible(xp, age, data["entry"], ends)
        if self.members is not None and self.hazard.frailty is not None:
            by_cluster = self.members.log_likelihood(by_row, entry, exit, self._causes(data))
            weight = xp.take(weight, self.members.starts) if "weight" in data else weight
            return weight * by_cluster + self._by_point(xp, total)
        mortality = mortality.carrying(self._carried(by_row, entry))
        ended = self._log_ending(mortality, entry, exit, self._died(xp, age, data), data)
        total = total + weight * (ended - self._log_inclusion(mortality, entry, data))
        return self._by_point(xp, total)

    def _impossible(self, xp: Namespace, age: Array, entry: Array, ends: Array) -> Array:
        """Return −inf where an age lies outside its person's follow-up, and 0 elsewhere."""
        early = xp.where(age < entry, 1.0, 0.0)
        late = xp.where(age > ends, 1.0, 0.0)
        if self.person is not None:
            rows = np.arange(len(self.person))
            early = early * np.isin(rows, self._first)
            late = late * np.isin(rows, self._last)
        return xp.where(early + late > 0, -np.inf, 0.0)

    def _by_point(self, xp: Namespace, by_row: Array) -> Array:
        point = self.person if self.members is None else self.members.cluster
        return by_row if point is None else xp.segment_sum(by_row, point, int(point[-1]) + 1)

    def _carried(self, by_row: ByRow, entry: Array) -> Array:
        if self.person is None or self.hazard.frailty is None:
            return None
        return carried_hazard(by_row, entry, ranks(self.person))

    def _log_ending(
        self, mortality: Mortality, entry: Array, exit: Array, died: Array, data: Inputs
    ) -> Array:
        """Return the log-probability of how each row ended."""
        xp = mortality.xp
        marks = [died * indicator for indicator in self._causes(data)]
        # A survivor may leave at the origin itself, where a hazard may be 0 or infinite.
        exact = point_term(mortality, xp.maximum(exit, 1e-300), marks or [died], 1.0)
        if "width" not in data:
            return exact
        width = died * data["width"]
        start = xp.maximum(exit - width / 2, entry)
        safe = xp.where(width > 0, width, _DUMMY_WIDTH)
        within = interval_term(mortality, start, safe)
        if marks:
            within = within + weighted(marks, log_shares_between(mortality, start, safe))
        return xp.where(width > 0, within, exact)

    def _log_inclusion(self, mortality: Mortality, entry: Array, data: Inputs) -> Array:
        """Return the log-probability of being in the data: alive at entry, dead by any window."""
        xp = mortality.xp
        alive = mortality.log_survival(entry)
        if "until" not in data:
            return alive
        closes = data["until"] < np.inf
        window = xp.where(closes, data["until"] - data["entry"], _DUMMY_WIDTH)
        return xp.where(closes, interval_term(mortality, entry, window), alive)

    def draw(
        self, mortality: Mortality, data: Inputs, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a death in each row for someone alive at its entry, and keep a person's first."""
        data = data if "follow_up_end" in data else self._followed(data)
        ends = self._ends(NUMPY, data)
        with np.errstate(all="ignore"):
            years = self._remaining_lives(mortality, data, ends, count, rng)
        deaths = data["entry"] + np.maximum(years, 1e-12)
        if self.person is not None:
            deaths = np.minimum.reduceat(deaths, self._first, axis=1)
            ends = ends[self._last]
        return self._arranged(NUMPY, np.minimum(deaths, ends))

    def _remaining_lives(
        self,
        mortality: Mortality,
        data: Inputs,
        ends: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw the years lived after each row's entry, or inf past its end, by draw and row."""
        entry = data["entry"] - mortality.origin
        shape = (count, len(entry))
        by_row = from_all(mortality, np.zeros(shape))
        if self.members is not None and self.hazard.frailty is not None:
            entered = np.broadcast_to(np.minimum(mortality.cumulative_hazard(entry), 1e100), shape)
            B = self.members.at_entry(NUMPY, entered)
            frailty = self.members.draw_frailties(by_row, B, None, rng)[:, self.members.person]
            survival = ModelSurvival(mortality.assign({KNOWN_FRAILTY: frailty}))
        else:
            survival = ModelSurvival(mortality.carrying(self._carried(by_row, entry)))
        # Under wild draws from a prior, nobody reaches some entry ages. They die as they enter.
        alive = np.broadcast_to(np.isfinite(survival.log_survival(entry)), shape)

        def living(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, shape)[alive]

        years = np.zeros(shape)
        years[alive] = remaining_lives(
            map_rows(survival, living),
            living(entry),
            living(ends - data["entry"]),
            rng,
            window=living(data["until"] - data["entry"]) if "until" in data else None,
        )
        return years


def life_outcome(lives: Lifetimes, spec: Spec, values: np.ndarray) -> LifeOutcome:
    """Return the outcome of the rows that have weight."""
    rows = sorted_rows(lives)
    arrays = {
        "entry": lives.entries(spec.origin),
        "exit": lives.exit,
        "died": lives.died.astype(float),
        "width": lives.width,
        "until": lives.until,
        "weight": lives.weight if {"weights", "survey_weights"} & set(lives.sources) else None,
    }
    data = {name: array[rows] for name, array in arrays.items() if array is not None}
    if spec.hazard.causes:
        data[CAUSE] = lives.cause_shares(spec.hazard.causes, rows)
    person = None if lives.spells is None else pd.factorize(lives.spells.person[rows])[0]
    members = None if lives.cluster is None else members_of(lives, spec, rows)
    return LifeOutcome(spec.hazard, data, values[rows], person, members).with_follow_up()


def join_people(parts: Sequence[Outcome]) -> LifeOutcome:
    """Join the outcomes of partitions, whose rows are each one person."""
    data = {name: np.concatenate([part.data[name] for part in parts]) for name in parts[0].data}
    values = np.concatenate([part.values for part in parts])
    return LifeOutcome(parts[0].hazard, data, values).with_follow_up()
