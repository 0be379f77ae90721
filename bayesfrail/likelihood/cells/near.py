"""The rates of wide cells near an anchor, from a few values of the hazard and no integral."""

from dataclasses import dataclass
from itertools import product
from operator import sub

import numpy as np

from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.cells.rates import ExactIntegral, Rule
from bayesfrail.likelihood.terms import ALL, ByRow
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import Array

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
        """Give it for the cells of another rule. ``anchor`` gives their parameters in one draw."""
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
    """Give the log hazard at the first node, its rise to the last, and any bend between them."""
    ages = (rule.x + node * rule.width for node in _nodes(mortality.hazard))
    first, *middle, last = map(mortality.log_hazard, ages)
    rise = last - first
    return [first, rise, *(value - first - 0.5 * rise for value in middle)]


def _log_rate(rule: Rule, log_hazards: np.ndarray) -> np.ndarray:
    """Give log(∫ μS / ∫ S), from log μ at each node of the fine rule."""
    rates = np.exp(log_hazards)
    alive = np.exp(-_FINE.integrals @ (rates + rule.growth) * rule.width)
    return np.log(_FINE.weights @ (rates * alive) / (_FINE.weights @ alive))
