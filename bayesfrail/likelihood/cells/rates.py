"""The rules by which a cell's death rate follows from the hazard."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from itertools import batched
from operator import add, mul
from typing import ClassVar

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.baselines.base import singular_at_origin
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.terms import ALL, ByRow
from bayesfrail.numerics.gauss import gauss, weighted_sum
from bayesfrail.numerics.namespace import Array
from bayesfrail.numerics.special import exprel, log1mexp

# Panels of the integral of S, as years into a cell: short ones first, where most deaths may be.
_PANELS = np.concatenate([[0, 0.05, 0.25, 1, 2.5], np.arange(5, 171, 5)])
_GONE = 400.0  # a rise in log H that nobody survives
_NOBODY = 1e-300
_CROWDING = 5
_ON_PANEL = gauss(6)


@dataclass(frozen=True)
class Rule(ABC):
    """A rule, with the positions, starts, widths and growth rates of the cells that it is for."""

    cells: np.ndarray
    x: np.ndarray
    width: np.ndarray
    growth: np.ndarray

    exact: ClassVar[bool] = True  # or else it approximates for speed

    @abstractmethod
    def log_rates(self, by_row: ByRow) -> list[Array]:
        """Return the log of each cell's deaths per year at risk, for each transition."""


class Middle(Rule):
    """The midpoint rule: the hazard at the middle of the cell."""

    def log_rates(self, by_row: ByRow) -> list[Array]:
        return by_row(ALL).log_hazards(self.x + self.width / 2)


class ExactIntegral(Rule):
    """The rate (S(x) − S(x + width)) / ∫ S. With growth r, it is that of S·e^(−rt), less r."""

    def log_rate(self, by_row: ByRow) -> Array:
        """Return the log rate of all transitions together."""
        mortality = by_row(ALL)
        xp = mortality.xp
        end = mortality.before_limit(self.x + self.width)
        start = mortality.log_survival(self.x)
        cell, fraction, weight = self._quadrature(mortality.hazard.breaks(mortality.origin))
        length = end - self.x
        x = self.x[cell] + fraction * xp.take(length, cell)
        alive = xp.exp(_log_later(by_row(cell), self.x[cell], x) - xp.take(start, cell))
        drop = _log_later(mortality, self.x, end) - start
        if not self.growth.any():
            years = length * xp.segment_sum(weight * alive, cell, len(self.x))
            return log1mexp(xp, drop) - xp.log(years)
        weight = weight * xp.exp(-self.growth[cell] * (x - self.x[cell]))
        years = length * xp.segment_sum(weight * alive, cell, len(self.x))
        # By parts, and in 1 − S, so that a rate far below r keeps its digits.
        dead = length * xp.segment_sum(weight * (1 - alive), cell, len(self.x))
        deaths = self.growth * dead - xp.expm1(drop) * xp.exp(-self.growth * length)
        return xp.log(deaths / years)

    def log_rates(self, by_row: ByRow) -> list[Array]:
        """Share out the rate by the integral of each transition's μ·S."""
        mortality = by_row(ALL)
        xp, hazard = mortality.xp, mortality.hazard
        if len(hazard.transitions) == 1:
            return [self.log_rate(by_row)]
        pole = singular_at_origin(hazard.baseline, mortality.origin)
        cell, fraction, weight = self._quadrature(hazard.breaks(mortality.origin), pole)
        length = mortality.before_limit(self.x + self.width) - self.x
        x = self.x[cell] + fraction * xp.take(length, cell)
        at_nodes = by_row(cell)
        H = at_nodes.cumulative_hazard(x)
        log_alive = at_nodes.log_survival(x, H) - self.growth[cell] * (x - self.x[cell])
        log_alive = log_alive - xp.take(mortality.log_survival(self.x), cell)
        deaths = [
            xp.segment_sum(weight * xp.exp(log_alive + log_hazard), cell, len(self.x)) + _NOBODY
            for log_hazard in at_nodes.log_hazards(x, H)
        ]
        per_death = self.log_rate(by_row) - xp.log(reduce(add, deaths))
        return [per_death + xp.log(count) for count in deaths]

    def _quadrature(
        self, breaks: tuple[float, ...], pole: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each Gauss-Legendre node's cell, and its place and weight as shares of the width.

        With a ``pole``, the nodes of a panel at the origin crowd towards it.
        """
        example, kind = distinct_rows(np.column_stack([self.x, self.width]))
        edges = [
            _panel_edges(x, width, breaks)
            for x, width in zip(self.x[example], self.width[example], strict=True)
        ]
        cell = np.arange(len(kind)).repeat([len(edges[j]) - 1 for j in kind])
        low = np.concatenate([edges[j][:-1] for j in kind])[:, None]
        length = np.concatenate([edges[j][1:] for j in kind])[:, None] - low
        power = np.where(pole & (low == 0) & (self.x[cell, None] == 0), _CROWDING, 1)
        unit = _ON_PANEL.nodes
        fraction = low + length * unit**power
        weight = length * power * unit ** (power - 1) * _ON_PANEL.weights
        return cell.repeat(len(unit)), fraction.ravel(), weight.ravel()


@dataclass(frozen=True)
class QuickIntegral(Rule):
    """The rate ∫ μS / ∫ S by Gauss's rule with a few nodes on each panel, which is not exact.

    H at the nodes is the integral of the polynomial through the hazards there.

    Attributes
    ----------
    panels
        Their edges, as shares of the width.
    """

    nodes: int
    panels: tuple[float, ...]
    exact = False

    def log_rates(self, by_row: ByRow) -> list[Array]:
        mortality = by_row(ALL)
        xp, rule = mortality.xp, gauss(self.nodes)
        lengths = np.diff(self.panels)
        shares = (np.array(self.panels)[:-1, None] + np.outer(lengths, rule.nodes)).ravel()
        weights = np.outer(lengths, rule.weights).ravel()
        ages = [self.x + share * self.width for share in shares]
        log_baselines = _log_baselines(by_row, ages)
        areas = (self.width * reduce(add, map(xp.exp, at_node)) for at_node in log_baselines)
        # Without frailty the past has no effect on a rate, so H may start from 0 at the first node.
        before = mortality.cumulative_hazard(self.x) if mortality.selects else 0.0
        integrals = np.vstack([rule.integrals, rule.weights])
        rows = integrals if mortality.selects else integrals - integrals[0]
        cumulative = []
        for length, of_panel in zip(lengths, batched(areas, self.nodes), strict=True):
            *inside, before = (
                before + weighted_sum(length * row, of_panel) if row.any() else before
                for row in rows
            )
            cumulative += inside
            rows = integrals
        first, *later = map(mortality.log_survival, ages, cumulative)
        alive = [1.0, *(xp.exp(log_survival - first) for log_survival in later)]
        if self.growth.any():
            alive = list(map(mul, alive, np.exp(-np.outer(shares, self.growth * self.width))))
        years = weighted_sum(weights, alive)
        by_node = map(mortality.log_hazards, ages, cumulative, log_baselines)
        deaths = (
            weighted_sum(weights, map(mul, alive, map(xp.exp, log_hazards)))
            for log_hazards in zip(*by_node, strict=True)
        )
        return [xp.log(count / years + _NOBODY) for count in deaths]


@dataclass(frozen=True)
class PeriodSquares(Rule):
    """The rate of a `count` of Lexis squares in one year, from that year's period table.

    Without frailty the hazard in the middle of a square does not depend on its cohort's past, so
    the squares need no rows of their own. They are averaged as in `SquareWeights`.

    Attributes
    ----------
    last_years
        How long the rate of the last square holds.
    """

    count: int
    last_years: np.ndarray
    exact = False  # so that it is checked against the squares' own cohorts

    def log_rates(self, by_row: ByRow) -> list[Array]:
        mortality = by_row(ALL)
        xp, step = mortality.xp, self.width / self.count
        alive, years = 1.0, 0.0
        deaths: list[Array] = [0.0] * len(mortality.hazard.transitions)
        for square in range(self.count):
            rates = list(map(xp.exp, mortality.log_hazards(self.x + (square + 0.5) * step)))
            length = step if square < self.count - 1 else self.last_years
            fall = (reduce(add, rates) + self.growth) * -length
            mean_alive = alive * exprel(xp, fall)
            lived = length * mean_alive
            alive, years = alive + fall * mean_alive, years + lived
            deaths = [count + rate * lived for count, rate in zip(deaths, rates, strict=True)]
        return [xp.log(count / years) for count in deaths]


def _log_baselines(by_row: ByRow, ages: list[np.ndarray]) -> list[list[Array]]:
    """Return the log of each frail component's hazard, at each of several x for every row."""
    mortality = by_row(ALL)
    if not mortality.hazard.tabulated:
        return [mortality.log_baselines(x) for x in ages]
    # A spline's values at all the ages are one product of matrices, which is quicker than many.
    places = np.arange(np.size(ages)).reshape(len(ages), -1)
    together = by_row(np.tile(places[0], len(ages))).log_baselines(np.concatenate(ages))
    return [[mortality.xp.take(values, index) for values in together] for index in places]


def _panel_edges(x: float, width: float, breaks: tuple[float, ...]) -> np.ndarray:
    """Return the edges of a cell's panels, as shares of its width."""
    edges = [0, width, *np.subtract(breaks, x)]
    if width > 1 or x < 1:
        edges.extend(_PANELS)
    return np.unique(np.clip(edges, 0, width)) / width


def _log_later(mortality: Mortality, start: np.ndarray, x: Array) -> Array:
    """Return log S(x), capped where H nearly overflows so that the gradient stays finite."""
    if not mortality.works_from_logs:
        return mortality.log_survival(x)
    xp = mortality.xp
    gone = mortality.log1p_cumulative_hazard(x) - mortality.log1p_cumulative_hazard(start) > _GONE
    log_survival = mortality.log_survival(xp.where(gone, start, x))
    return xp.where(gone, log_survival - _GONE, log_survival)
