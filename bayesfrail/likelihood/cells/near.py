"""The rates of wide cells near an anchor, from two values of the hazard in place of an integral."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from bayesfrail.hazards.hazard import Hazard
from bayesfrail.likelihood.cells.rates import ExactIntegral, Rule
from bayesfrail.likelihood.terms import ALL, ByRow
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

_ENDS = gauss(2).nodes
_FINE = gauss(8)
_STEPS = np.array(list(product((-0.06, -0.03, 0, 0.03, 0.06), (-0.005, 0, 0.005))))  # in a and t


@dataclass(frozen=True)
class NearAnchor(Rule):
    """A polynomial in a and t, the changes in the log hazard and in its rise since the anchor.

    They are taken at the two nodes of Gauss's rule, and the change is taken as a straight line
    within the cell.

    Attributes
    ----------
    at_anchor
        The log hazard at the first node, and its rise to the second.
    coefficients
        Of 1, a, a², a³, t, ta, ta² and t².
    """

    at_anchor: np.ndarray
    coefficients: np.ndarray

    exact = False

    @classmethod
    def of(cls, rule: Rule, hazard: Hazard, anchor: ByRow) -> "NearAnchor":
        """Give it for the cells of another rule. ``anchor`` gives their parameters in one draw."""
        cells = rule.cells, rule.x, rule.width, rule.growth
        p = anchor(ALL)
        ages = rule.x + np.outer([*_ENDS, *_FINE.nodes], rule.width)
        first, second, *inside = (hazard.log_hazard(NUMPY, x, p)[0] for x in ages)
        along = (_FINE.nodes[:, None] - _ENDS[0]) / (_ENDS[1] - _ENDS[0])
        moved = [_log_rate(rule, inside + a + t * along) for a, t in _STEPS]
        a, t = _STEPS.T
        powers = np.column_stack([a**0, a, a**2, a**3, t, t * a, t * a**2, t**2])
        coefficients = np.linalg.pinv(powers) @ moved
        coefficients[0] = ExactIntegral(*cells).log_rate(NUMPY, hazard, anchor)[0]
        return cls(*cells, np.array([first, second - first]), coefficients)

    def log_rate(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> Array:
        """Give its log."""
        p = parameters(ALL)
        first, second = (hazard.log_hazard(xp, self.x + node * self.width, p) for node in _ENDS)
        a = first - self.at_anchor[0]
        t = second - first - self.at_anchor[1]
        c = self.coefficients
        on_t = c[4] + a * (c[5] + a * c[6]) + t * c[7]
        return c[0] + a * (c[1] + a * (c[2] + a * c[3])) + t * on_t


def _log_rate(rule: Rule, log_hazards: np.ndarray) -> np.ndarray:
    """Give log(∫ μS / ∫ S), from log μ at each node of the fine rule."""
    rates = np.exp(log_hazards)
    alive = np.exp(-_FINE.integrals @ (rates + rule.growth) * rule.width)
    return np.log(_FINE.weights @ (rates * alive) / (_FINE.weights @ alive))
