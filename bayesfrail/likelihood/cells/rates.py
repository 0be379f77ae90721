"""The rules by which a cell's death rate follows from the hazard, exactly or near an anchor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import add, mul, sub
from typing import ClassVar

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.baselines.base import singular_at_origin
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.terms import ALL, ByRow
from bayesfrail.numerics.gauss import gauss, weighted_sum
from bayesfrail.numerics.namespace import Array
from bayesfrail.numerics.special import log1mexp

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
    """The rate ∫ μS / ∫ S by Gauss's rule with a few nodes, which is not exact.

    H at the nodes is the integral of the polynomial through the hazards there.
    """

    nodes: int

    exact = False

    def log_rates(self, by_row: ByRow) -> list[Array]:
        mortality = by_row(ALL)
        xp, rule = mortality.xp, gauss(self.nodes)
        ages = [self.x + node * self.width for node in rule.nodes]
        log_baselines = [mortality.log_baselines(x) for x in ages]
        areas = [self.width * reduce(add, map(xp.exp, at_node)) for at_node in log_baselines]
        cumulative = [weighted_sum(row, areas) for row in rule.integrals]
        if mortality.selects:  # without frailty, the past has no effect on a rate
            before = mortality.cumulative_hazard(self.x)
            cumulative = [before + H for H in cumulative]

        first, *later = map(mortality.log_survival, ages, cumulative)
        alive = [1.0, *(xp.exp(log_survival - first) for log_survival in later)]
        if self.growth.any():
            alive = list(map(mul, alive, np.exp(-np.outer(rule.nodes, self.growth * self.width))))
        years = weighted_sum(rule.weights, alive)
        by_node = map(mortality.log_hazards, ages, cumulative, log_baselines)
        deaths = (
            weighted_sum(rule.weights, map(mul, alive, map(xp.exp, log_hazards)))
            for log_hazards in zip(*by_node, strict=True)
        )
        return [xp.log(count / years + _NOBODY) for count in deaths]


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


# Near an anchor, wide cells need a few values of the hazard and no integral

_FINE = gauss(8)
# The changes in a and t, to which the cubic is fitted.
_STEPS = np.array(list(product((-0.06, -0.03, 0, 0.03, 0.06), (-0.01, -0.005, 0.005, 0.01))))
_BEND = 1e-3  # the step in q


@dataclass(frozen=True)
class NearAnchor(Rule):
    """A polynomial in the changes since the anchor, of log hazards at the nodes of Gauss's rule.

    With a the change at the first node and t that in the rise to the last, it is a cubic in the
    two. A tabulated curve may bend within a cell, so it gets a third node, and a term
    in q: how far that is from the line through the others.

    Attributes
    ----------
    at_anchor
        The values from which a, t and any q are measured.
    coefficients
        Of 1, a, a², a³, t, ta, ta², t², t²a, t³ and any q.
    """

    at_anchor: list[np.ndarray]
    coefficients: np.ndarray

    exact = False

    @classmethod
    def of(cls, rule: Rule, anchor: ByRow) -> "NearAnchor":
        """Make it for another rule's cells. ``anchor`` gives their parameters in one draw."""
        cells = rule.cells, rule.x, rule.width, rule.growth
        mortality = anchor(ALL)
        inside = np.vstack([mortality.log_hazard(rule.x + u * rule.width) for u in _FINE.nodes])
        first, *_, last = _nodes(mortality.hazard)
        along = (_FINE.nodes[:, None] - first) / (last - first)
        moved = [_log_rate(rule, inside + a + t * along) for a, t in _STEPS]
        a, t = _STEPS.T
        powers = np.column_stack([a**0, a, a**2, a**3, t, t * a, t * a**2, t**2, t**2 * a, t**3])
        coefficients = np.linalg.pinv(powers) @ moved
        coefficients[0] = ExactIntegral(*cells).log_rate(anchor)[0]
        bend = _BEND * 4 * along * (1 - along)
        on_q = (_log_rate(rule, inside + bend) - _log_rate(rule, inside - bend)) / (2 * _BEND)
        at_anchor = [value[0] for value in _measured(rule, mortality)]
        return cls(*cells, at_anchor, np.vstack([coefficients, on_q]))

    def log_rates(self, by_row: ByRow) -> list[Array]:
        a, t, *q = map(sub, _measured(self, by_row(ALL)), self.at_anchor)
        c = self.coefficients
        on_t = c[4] + a * (c[5] + a * c[6]) + t * (c[7] + a * c[8] + t * c[9])
        total = c[0] + a * (c[1] + a * (c[2] + a * c[3])) + t * on_t
        return [total + c[10] * q[0] if q else total]


def _nodes(hazard: Hazard) -> np.ndarray:
    return gauss(3 if hazard.tabulated else 2).nodes


def _measured(rule: Rule, mortality: Mortality) -> list[Array]:
    """Return the log hazard at the first node, its rise to the last, and any bend between them."""
    ages = (rule.x + node * rule.width for node in _nodes(mortality.hazard))
    first, *middle, last = map(mortality.log_hazard, ages)
    rise = last - first
    return [first, rise, *(value - first - 0.5 * rise for value in middle)]


def _log_rate(rule: Rule, log_hazards: np.ndarray) -> np.ndarray:
    """Return log(∫ μS / ∫ S), from log μ at each node of the fine rule."""
    rates = np.exp(log_hazards)
    alive = np.exp(-_FINE.integrals @ (rates + rule.growth) * rule.width)
    return np.log(_FINE.weights @ (rates * alive) / (_FINE.weights @ alive))
