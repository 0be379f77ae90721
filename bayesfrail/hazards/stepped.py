"""The cumulative hazard of a smooth curve times a factor m that moves in steps along a life.

With H₀ the integral of the smooth curve for a = 1, and xᵢ the end of the life's i-th step,
summation by parts gives, in step j::

    H(x) = a·(mⱼ·H₀(x) + offsetⱼ)        offsetⱼ = Σ (mᵢ − mᵢ₊₁)·H₀(xᵢ),  over i < j

A step is a calendar year, or its part before or after the birthday. The offsets make a
`CohortTable`, in which rows share a life if they differ only in their level. Within a year of birth
the offsets are smooth in the date, so many people can share the lives of a few dates, between
which a polynomial is right to about 1e-9.
"""

from dataclasses import dataclass, field, replace
from functools import reduce
from numbers import Real
from operator import add
from typing import NamedTuple

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, Baseline
from bayesfrail.hazards.lexis import (
    INSTANT,
    LAST_AGE,
    STARTING_AGE,
    STARTING_TIME,
    Lexis,
    Series,
    StepTerm,
    year_of,
    years_of_life,
)
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import Array, Namespace, Parameters, minimum, whole
from bayesfrail.numerics.repeats import repeated_rows
from bayesfrail.numerics.splines import polynomial

# Keys in a mapping of parameters: each row's life in the table, and its smooth curve's number.
LIFE = "life in the table"
SMOOTH_CURVE = "number of the smooth curve"


class _Offsets(NamedTuple):
    """The factors m and the offsets, as vectors with so many `steps` for one life after another."""

    steps: int
    factors: Array
    offsets: Array


@dataclass(frozen=True, eq=False)
class CohortTable:
    """The parameters of some lives, and their offsets as far as those have been computed.

    Attributes
    ----------
    lives
        The positions along the last axis of the parameters that differ between lives.
    dates
        How many lives in a row stand for one year of birth, at the nodes of Gauss's rule; or 1.
    """

    p: Parameters
    lives: Array
    dates: int
    filled: list[_Offsets] = field(default_factory=list)  # the longest so far


@dataclass(frozen=True, eq=False)
class Stepped(Baseline):
    """A `smooth` curve times step terms.

    Attributes
    ----------
    smooth_keys
        The entries that the smooth curve reads, but for the level.
    table
        Without one, the offsets are computed at every use.
    """

    smooth: Baseline
    smooth_keys: tuple[str, ...]
    terms: tuple[StepTerm, ...]
    series: Series
    table: CohortTable | None = None

    @property
    def term_keys(self) -> list[str]:
        """The keys of the parameters that its terms read, apart from the starting time."""
        return [STARTING_AGE, *(key for term in self.terms for key in term.keys)]

    @property
    def steps_a_year(self) -> int:
        """Two if it steps at birthdays as well as at New Years, or else one."""
        return 2 if self._runs and any(term.at_birthdays for term in self.terms) else 1

    @property
    def _runs(self) -> bool:
        return any(term.runs for term in self.terms)

    def _lexis(self, p: Parameters) -> Lexis:
        """Return the lives. Where no term runs, their years are those of age."""
        lexis = Lexis.of(p)
        return lexis if self._runs else Lexis(lexis.starting_age, lexis.starting_age)

    @property
    def _keys(self) -> list[str]:
        return [*self.smooth_keys, STARTING_TIME, *self.term_keys, SMOOTH_CURVE]

    def limit(self, p: Parameters) -> Array:
        return self.smooth.limit(p)

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Return those of the smooth curve. The terms' own differ from row to row."""
        return self.smooth.breaks(origin)

    def tabulate(self, xp: Namespace, p: Parameters, dates: int = 1) -> tuple["Stepped", Array]:
        """Return the curve with a table for these parameters, and each row's `LIFE` in it."""
        positions = xp.flatten([p[key] for key in self._keys if key in p])[0]
        lives = np.arange(positions.shape[-1]) if isinstance(positions, np.ndarray) else positions
        return replace(self, table=CohortTable(p, lives, dates)), positions

    def _of_rows(self, xp: Namespace, p: Parameters, zeros: Array, rows: Array) -> Parameters:
        """Return some rows' parameters with a = 1. ``zeros`` has an element for each row."""
        taken = {key: xp.take(p[key] + zeros, rows) for key in self._keys if key in p}
        return {**p, **taken, LEVEL.name: 0.0}

    def _log_factor(
        self, xp: Namespace, year: Array, after_birthday: Array, p: Parameters
    ) -> Array:
        age = Lexis.of(p).completed_age(year, after_birthday) if self.steps_a_year > 1 else year
        return reduce(add, (term.log_factor(xp, year, age, p, self.series) for term in self.terms))

    def _offsets(self, xp: Namespace, table: CohortTable, x: Array) -> _Offsets:
        """Return the table's contents, filled at least as far as x."""
        per_year = self.steps_a_year
        most = years_of_life(table.p["origin"])
        filled = table.filled[-1].steps // per_year if table.filled else 0
        if filled == most:
            return table.filled[-1]
        needed = int(np.nanmin([np.max(x) + 3, most])) if isinstance(x, np.ndarray) else most
        if needed <= filled:
            return table.filled[-1]
        count = per_year * min(max(needed, 2 * filled), most)
        column = table.lives.reshape((-1, 1))

        def for_each_life(by_step: np.ndarray) -> Array:
            return (0 * column + by_step).ravel()

        step = np.arange(count)
        life = (column + 0 * step).ravel()
        p = self._of_rows(xp, table.p, 0 * table.lives, life)
        lexis = self._lexis(p)
        year = year_of(lexis.starting_time) + for_each_life(step // per_year)
        end, after_birthday = lexis.year_end(year), None
        if per_year > 1:
            after_birthday = for_each_life(step % per_year)
            end = xp.where(after_birthday > 0, end, xp.maximum(lexis.birthday(year), 0.0))
        if (limit := self.limit(table.p)) < np.inf:
            end = minimum(xp, end, (1 - 1e-6) * limit)
        factor = xp.exp(self._log_factor(xp, year, after_birthday, p))
        following = xp.take(factor, life * count + for_each_life(np.minimum(step + 1, count - 1)))
        changes = (factor - following) * self._smooth_integral(xp, end, p)
        factors, flat = xp.flatten([factor, changes])[1]
        table.filled[:] = [_Offsets(count, factors, xp.running_sum(flat, count))]
        return table.filled[-1]

    def _step_at(self, xp: Namespace, x: Array, p: Parameters) -> tuple[Array, Array]:
        """Return the calendar year at x, and 1 if the year's birthday has passed, or else 0."""
        lexis = self._lexis(p)
        last = year_of(lexis.starting_time) + years_of_life(p["origin"]) - 1
        x = x if self._runs else x + 2 * INSTANT  # a birthday goes with the time that follows it
        year = whole(minimum(xp, lexis.year(xp, minimum(xp, x, 2 * LAST_AGE)), last))
        if self.steps_a_year == 1:
            return year, 0
        return year, whole(xp.where(x + INSTANT > lexis.birthday(year), 1.0, 0.0))

    def log_factor(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log m at x."""
        return self._log_factor(xp, *self._step_at(xp, x, p), p)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.smooth.log_hazard(xp, x, p) + self.log_factor(xp, x, p)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        x = np.atleast_1d(x) if isinstance(x, Real) else x
        curve, life = (self, p[LIFE]) if self.table else self.tabulate(xp, p)
        table = curve.table
        assert table is not None
        count, factors, offsets = self._offsets(xp, table, x)
        year, after_birthday = self._step_at(xp, x, p)
        time = self._lexis(p).starting_time
        step = year - year_of(time)
        index = whole(life) * count + (
            step if self.steps_a_year == 1 else 2 * step + after_birthday
        )
        if table.dates == 1:
            factor, offset = xp.take(factors, index), xp.take(offsets, index)
        else:
            date = 2 * (time - year_of(time)) - 1
            weights = (polynomial(list(powers), date) for powers in gauss(table.dates).to_powers.T)
            offset = sum(w * xp.take(offsets, index + k * count) for k, w in enumerate(weights))
            factor = xp.exp(self._log_factor(xp, year, after_birthday, p))
        return xp.exp(p[LEVEL.name]) * (factor * self._smooth_integral(xp, x, p) + offset)

    def _smooth_integral(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return H₀(x), computed once for all rows that have the same smooth curve and x."""
        if (alike := repeated_rows([x, p.get(SMOOTH_CURVE)])) is None:
            return self.smooth.cumulative_hazard(xp, x, {**p, LEVEL.name: 0.0})
        example, number = alike
        p = self._of_rows(xp, p, np.zeros(len(x), dtype=np.int64), example)
        return xp.take(self.smooth.cumulative_hazard(xp, x[example], p), number)
