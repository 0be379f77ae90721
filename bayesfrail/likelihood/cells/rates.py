"""The rules by which a cell's death rate follows from the hazard."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import ClassVar

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.baselines.base import singular_at_origin
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.likelihood.terms import ALL, ByRow
from bayesfrail.numerics.gauss import gauss, weighted_sum
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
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
    def log_rate(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> Array:
        """Give the log of each cell's deaths per year at risk."""

    def log_rates(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> list[Array]:
        """Give that for each cause of death. Without causes there is one."""
        if not hazard.causes:
            return [self.log_rate(xp, hazard, parameters)]
        return self._by_cause(xp, hazard, parameters)

    def _by_cause(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> list[Array]:
        raise NotImplementedError


class Middle(Rule):
    """The hazard at the cell's middle."""

    def log_rate(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> Array:
        """Give its log."""
        return hazard.log_hazard(xp, self.x + self.width / 2, parameters(ALL))

    def _by_cause(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> list[Array]:
        x, p = self.x + self.width / 2, parameters(ALL)
        selection = hazard.log_mean_frailty(xp, x, p)
        return [value + selection for value in hazard.all_causes.log_hazards(xp, x, p)]


class ExactIntegral(Rule):
    """The rate (S(x) − S(x + width)) / ∫ S. With growth r, it is that of S·e^(−rt), less r."""

    def log_rate(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> Array:
        """Give its log."""
        p = parameters(ALL)
        end = hazard.before_limit(xp, self.x + self.width, p)
        start = hazard.log_survival(xp, self.x, p)
        cell, fraction, weight = self._quadrature(hazard.breaks(p["origin"]))
        length = end - self.x
        x = self.x[cell] + fraction * xp.take(length, cell)
        at_nodes = parameters(cell)
        alive = xp.exp(_log_later(xp, hazard, self.x[cell], x, at_nodes) - xp.take(start, cell))
        drop = _log_later(xp, hazard, self.x, end, p) - start
        if not self.growth.any():
            years = length * xp.segment_sum(weight * alive, cell, len(self.x))
            return log1mexp(xp, drop) - xp.log(years)
        weight = weight * xp.exp(-self.growth[cell] * (x - self.x[cell]))
        years = length * xp.segment_sum(weight * alive, cell, len(self.x))
        # By parts, and in 1 − S, so that a rate far below r keeps its digits.
        dead = length * xp.segment_sum(weight * (1 - alive), cell, len(self.x))
        deaths = self.growth * dead - xp.expm1(drop) * xp.exp(-self.growth * length)
        return xp.log(deaths / years)

    def _by_cause(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> list[Array]:
        """Share out the rate by the integral of each cause's μ·S."""
        p = parameters(ALL)
        pole = singular_at_origin(hazard.baseline, p["origin"])
        cell, fraction, weight = self._quadrature(hazard.breaks(p["origin"]), pole)
        length = hazard.before_limit(xp, self.x + self.width, p) - self.x
        x = self.x[cell] + fraction * xp.take(length, cell)
        at_nodes = parameters(cell)
        H = hazard.curve.cumulative_hazard(xp, x, at_nodes)
        log_alive = hazard.log_survival(xp, x, at_nodes, H) - self.growth[cell] * (x - self.x[cell])
        log_alive = log_alive - xp.take(hazard.log_survival(xp, self.x, p), cell)
        log_frail = log_alive + hazard.log_mean_frailty(xp, x, at_nodes, H)
        deaths = [
            xp.segment_sum(weight * xp.exp(log_frail + log_hazard), cell, len(self.x)) + _NOBODY
            for log_hazard in hazard.all_causes.log_hazards(xp, x, at_nodes)
        ]
        per_death = self.log_rate(xp, hazard, parameters) - xp.log(reduce(add, deaths))
        return [per_death + xp.log(count) for count in deaths]

    def _quadrature(
        self, breaks: tuple[float, ...], pole: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each Gauss-Legendre node's cell, and its place and weight as shares of the width.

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

    def log_rate(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> Array:
        """Give its log."""
        p = parameters(ALL)
        rule = gauss(self.nodes)
        hazards = [xp.exp(hazard.curve.log_hazard(xp, x, p)) for x in self._ages]
        places, alive = self._at_nodes(xp, hazard, p, hazards)
        rates = [xp.exp(hazard.log_hazard(xp, x, p, H)) for x, H in places]
        deaths = weighted_sum(rule.weights, map(mul, alive, rates))
        return xp.log(deaths / weighted_sum(rule.weights, alive))

    def _by_cause(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> list[Array]:
        p = parameters(ALL)
        weights = gauss(self.nodes).weights
        each = [list(map(xp.exp, hazard.all_causes.log_hazards(xp, x, p))) for x in self._ages]
        places, alive = self._at_nodes(xp, hazard, p, [reduce(add, at_node) for at_node in each])
        years = weighted_sum(weights, alive)
        if hazard.selects:
            means = (xp.exp(hazard.log_mean_frailty(xp, x, p, H)) for x, H in places)
            alive = list(map(mul, alive, means))
        deaths = (weighted_sum(weights, map(mul, alive, its)) for its in zip(*each, strict=True))
        return [xp.log(count / years + _NOBODY) for count in deaths]

    @property
    def _ages(self) -> list[np.ndarray]:
        return [self.x + node * self.width for node in gauss(self.nodes).nodes]

    def _at_nodes(
        self, xp: Namespace, hazard: Hazard, p: Parameters, hazards: list[Array]
    ) -> tuple[list[tuple[np.ndarray, Array]], list[Array]]:
        """Give each node's x and H, and the people there, from the curve's values at the nodes."""
        rule = gauss(self.nodes)
        amounts = [self.width * value for value in hazards]
        loads = [weighted_sum(row, amounts) for row in rule.integrals]
        if hazard.selects:  # without frailty, the past has no effect on a rate
            before = hazard.curve.cumulative_hazard(xp, self.x, p)
            loads = [before + H for H in loads]
        places = list(zip(self._ages, loads, strict=True))
        first, *later = (hazard.log_survival(xp, x, p, H) for x, H in places)
        alive = [1.0, *(xp.exp(log_survival - first) for log_survival in later)]
        if self.growth.any():
            fewer = np.exp(-np.outer(rule.nodes, self.growth * self.width))
            alive = list(map(mul, alive, fewer))
        return places, alive


def _panel_edges(x: float, width: float, breaks: tuple[float, ...]) -> np.ndarray:
    """Give the edges of a cell's panels, as shares of its width."""
    edges = [0, width, *np.subtract(breaks, x)]
    if width > 1 or x < 1:
        edges.extend(_PANELS)
    return np.unique(np.clip(edges, 0, width)) / width


def _log_later(xp: Namespace, hazard: Hazard, start: np.ndarray, x: Array, p: Parameters) -> Array:
    """Give log S(x). Where H is about to overflow nobody is left, and the gradient stays finite."""
    if not hazard.curve.overflows:
        return hazard.log_survival(xp, x, p)
    log_H, at_start = (hazard.curve.log1p_cumulative_hazard(xp, age, p) for age in (x, start))
    gone = log_H - at_start > _GONE
    log_survival = hazard.log_survival(xp, xp.where(gone, start, x), p)
    return xp.where(gone, log_survival - _GONE, log_survival)
