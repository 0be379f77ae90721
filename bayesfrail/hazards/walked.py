"""A curve along a life that passes through calendar years, each with a factor m of its own.

With H₀ the integral of the curve for a = 1 without them, and xᵢ the end of the life's i-th year,
summing by parts gives, in year j::

    H(x) = a·(mⱼ·H₀(x) + offsetⱼ)        offsetⱼ = Σ (mᵢ − mᵢ₊₁)·H₀(xᵢ),  over i < j

The offsets make a `CohortTable`. Rows share one of its curves if they differ only in their level.
Within a year of birth the offsets are smooth in the date, so many people can share the curves of a
few dates, between which a polynomial is right to about 1e-9.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, Baseline
from bayesfrail.hazards.panels import LAST_AGE
from bayesfrail.hazards.walks import AT_ORIGIN, Walks, year_at, year_of
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import Array, Lookup, Namespace, Parameters, minimum, whole
from bayesfrail.numerics.repeats import repeated_rows
from bayesfrail.numerics.splines import polynomial

# The keys of a table, and of each row's curve in it, in a mapping of parameters.
COHORTS = "table of cohorts"
COHORT = "cohort in the table"
INNER = "inner curve"  # of each row, as a number, where that is known


@dataclass(frozen=True, eq=False)
class CohortTable(Lookup):
    """The parameters of some lives, and their offsets as far as those were needed.

    Attributes
    ----------
    curves
        The numbers along the last axis of those parameters that differ.
    dates
        How many curves in a row stand for one year of birth, at the nodes of Gauss's rule; or 1.
    """

    p: Parameters
    curves: Array
    dates: int
    filled: list["_Years"] = field(default_factory=list)  # the longest so far


class _Years(NamedTuple):
    """So many years of one curve after another."""

    each: int
    factors: Array
    offsets: Array


class Walked(Baseline):
    """An ``inner`` curve times the factors of walks. ``names`` are its entries but the level."""

    def __init__(
        self, inner: Baseline, baseline: Baseline, names: Sequence[str], walks: Walks
    ) -> None:
        self._inner = inner
        self._baseline = baseline
        self._names = [*names, *walks.keys, INNER]
        self._walks = walks

    def limit(self, p: Parameters) -> Array:
        """Give the inner curve's."""
        return self._inner.limit(p)

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give the inner curve's. Those at New Year differ from row to row."""
        return self._inner.breaks(origin)

    def tabulate(self, xp: Namespace, p: Parameters, dates: int = 1) -> dict[str, Array]:
        """Give the entries that save computing the offsets at every use of these parameters."""
        positions = xp.flatten([p[name] for name in self._names if name in p])[0]
        curves = positions
        if isinstance(positions, np.ndarray):
            curves = np.arange(positions.shape[-1])
        return {COHORTS: CohortTable(p, curves, dates), COHORT: positions}

    def _of_rows(self, xp: Namespace, p: Parameters, zeros: Array, rows: Array) -> Parameters:
        """Give the parameters for a = 1 of some rows, out of as many as ``zeros``."""
        taken = {name: xp.take(p[name] + zeros, rows) for name in self._names if name in p}
        return {**p, **taken, LEVEL.name: 0.0}

    def _years(self, xp: Namespace, table: CohortTable, x: Array) -> _Years:
        """Give the table's contents, at least as far as x."""
        most = years_of_life(table.p["origin"])
        longest = table.filled[-1].each if table.filled else 0
        if longest == most:
            return table.filled[-1]
        needed = int(np.nanmin([np.max(x) + 3, most])) if isinstance(x, np.ndarray) else most
        if needed <= longest:
            return table.filled[-1]
        count = min(max(needed, 2 * longest), most)

        column = table.curves.reshape((-1, 1))
        curve = (column + np.zeros(count, dtype=np.int64)).ravel()
        later = (0 * column + np.arange(count)).ravel()
        p = self._of_rows(xp, table.p, 0 * table.curves, curve)
        year = year_of(p[AT_ORIGIN]) + later
        end = year + 1 - p[AT_ORIGIN]
        if (limit := self.limit(table.p)) < np.inf:
            end = minimum(xp, end, (1 - 1e-6) * limit)
        factor = xp.exp(self._walks.log_factor(xp, self._baseline, year, p))
        following = xp.take(factor, curve * count + whole(minimum(xp, later + 1, count - 1)))
        changes = (factor - following) * self._at_level_0(xp, end, p)
        factors, flat = xp.flatten([factor, changes])[1]
        table.filled[:] = [_Years(count, factors, xp.running_sum(flat, count))]
        return table.filled[-1]

    def _year(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give the calendar year at x, or the last that a life is followed through."""
        year = year_at(p[AT_ORIGIN], minimum(xp, x, 2 * LAST_AGE), xp)
        return whole(minimum(xp, year, year_of(p[AT_ORIGIN]) + years_of_life(p["origin"]) - 1))

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log h(x)."""
        log_factor = self._walks.log_factor(xp, self._baseline, self._year(xp, x, p), p)
        return self._inner.log_hazard(xp, x, p) + log_factor

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give H(x)."""
        x = np.atleast_1d(x) if isinstance(x, Real) else x
        entries = p if COHORTS in p else self.tabulate(xp, p)
        table = entries[COHORTS]
        count, factors, offsets = self._years(xp, table, x)
        year = self._year(xp, x, p)
        index = whole(entries[COHORT]) * count + year - year_of(p[AT_ORIGIN])
        if table.dates == 1:
            factor, offset = xp.take(factors, index), xp.take(offsets, index)
        else:
            place = 2 * (p[AT_ORIGIN] - year_of(p[AT_ORIGIN])) - 1
            weights = (polynomial(list(powers), place) for powers in gauss(table.dates).to_powers.T)
            offset = sum(w * xp.take(offsets, index + k * count) for k, w in enumerate(weights))
            factor = xp.exp(self._walks.log_factor(xp, self._baseline, year, p))
        return xp.exp(p[LEVEL.name]) * (factor * self._at_level_0(xp, x, p) + offset)

    def _at_level_0(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give H₀ for a = 1, once for all rows that have the same curve and x."""
        if (alike := repeated_rows([x, p.get(INNER)])) is None:
            return self._inner.cumulative_hazard(xp, x, {**p, LEVEL.name: 0.0})
        example, number = alike
        p = self._of_rows(xp, p, np.zeros(len(x), dtype=np.int64), example)
        return xp.take(self._inner.cumulative_hazard(xp, x[example], p), number)


def years_of_life(origin: float) -> int:
    """Give the number of calendar years that a life is followed through. The last goes on."""
    return int(max(LAST_AGE - origin, 0)) + 3


def new_years(p: Parameters) -> np.ndarray:
    """Give the x of each New Year in each row's life, on a new last axis, in NumPy."""
    born = np.asarray(p[AT_ORIGIN])[..., None]
    return year_of(born) - born + np.arange(1, years_of_life(p["origin"]))


def by_draw(p: Parameters, draws: int) -> dict[str, Array]:
    """Give what is only by row, such as its time, an axis for the draws, as a population needs."""
    return {
        name: np.broadcast_to(value, (draws, len(value))) if np.ndim(value) == 1 else value
        for name, value in p.items()
        if not name.startswith(INNER)
    }
