"""Integrate the survival of many curves over the same ages, on the panels of their table.

The hazard at Gauss's nodes gives H at those nodes too, so that no point needs an integral of its
own. That is several times as quick as panels that adapt to each curve.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.walks import AT_ORIGIN, INSTANT, year_at, year_of
from bayesfrail.hazards.wrapped import Wrapped
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import NUMPY, Parameters, rows_of

_RULE = gauss(7)
# Gives the two highest Legendre coefficients from the values at the nodes.
_HIGHEST = np.linalg.inv(legendre.legvander(2 * _RULE.nodes - 1, len(_RULE.nodes) - 1))[-2:]
_TOLERANCE = 1e-4  # on those, relative to the integral; the rule's error is below their square


def shared_edges(hazard: Hazard, p: Parameters, low: float, high: float) -> np.ndarray:
    """Give the edges of panels on which every row is smooth, or none if there are no such."""
    if isinstance(hazard, Wrapped) or not hazard.has_tables or hazard.parts:
        return np.empty(0)
    edges = hazard.tabulated.edges(p["origin"]) if hazard.tabulated else np.zeros(1)
    if hazard.walks:
        if np.ptp(p[AT_ORIGIN] - year_of(p[AT_ORIGIN])) > INSTANT:
            return np.empty(0)
        edges = np.append(edges, hazard.jumps(rows_of(p, slice(1))))
        edges = edges[edges < hazard.limit(p)]
    edges = np.unique(np.clip(edges, low, high))
    return edges[np.diff(edges, prepend=-1) > INSTANT]


def shortened(hazard: Hazard, p: Parameters, edges: np.ndarray) -> np.ndarray:
    """Halve the panels in which many of those left would die, and drop those that none reaches."""
    for _ in range(3):
        if len(edges) < 2:
            break
        log_alive = hazard.log_survival(NUMPY, edges, p, _loads(hazard, p, edges)[2])
        log_alive = log_alive - log_alive[:, :1]
        reached = log_alive[:, :-1] > -30
        fall = np.where(reached, -np.diff(log_alive), 0)
        steep = np.any(fall > 1.5 - log_alive[:, :-1], axis=0)
        halves = (edges[:-1] + edges[1:])[steep] / 2
        edges = np.union1d(edges[np.append(True, reached.any(axis=0))], halves)
    return edges


def on_panels(
    hazard: Hazard,
    p: Parameters,
    edges: np.ndarray,
    log_weight: Callable[[np.ndarray], np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the years lived between the first and last edge, the share left, and which to trust.

    ``p`` has a row for each curve, and holds their table.
    """
    x, H, at_edges = _loads(hazard, p, edges)
    widths = np.diff(edges)
    first, last = hazard.log_survival(NUMPY, edges[[0, -1]], p, at_edges[:, [0, -1]]).T
    alive = np.exp(hazard.log_survival(NUMPY, x, p, H) - first[:, None])

    # A curve that has fallen before the first node would look smooth.
    seen = alive[:, 0] > 0.5
    if log_weight is not None:
        alive = alive * np.exp(log_weight(x - edges[0]))
        last = last + log_weight(edges[-1:] - edges[0])
    years = alive @ np.outer(widths, _RULE.weights).ravel()
    highest = np.abs(alive.reshape(-1, len(_RULE.nodes)) @ _HIGHEST.T).reshape(len(H), -1)
    return years, np.exp(last - first), seen & (highest @ widths.repeat(2) < _TOLERANCE * years)


def _loads(
    hazard: Hazard, p: Parameters, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the nodes, and each row's H at the nodes and at the edges."""
    widths = np.diff(edges)
    x = (edges[:-1, None] + widths[:, None] * _RULE.nodes).ravel()
    rates = np.exp(_log_hazards(hazard, x, p)).reshape(-1, len(widths), len(_RULE.nodes))
    # Without selection, the past has no effect on those who are alive.
    before = hazard.load(edges[:1], p) if hazard.selects else np.zeros((len(rates), 1))
    at_edges = np.cumsum(np.hstack([before, widths * (rates @ _RULE.weights)]), axis=1)
    within = (rates.reshape(-1, len(_RULE.nodes)) @ _RULE.integrals.T).reshape(rates.shape)
    H = (at_edges[:, :-1, None] + widths[:, None] * within).reshape(len(rates), -1)
    return x, H, at_edges


def _log_hazards(hazard: Hazard, x: np.ndarray, p: Parameters) -> np.ndarray:
    """Give the curve at the nodes, by row."""
    smooth = hazard.tabulated.log_hazard_at(x, p) if hazard.tabulated else None
    if hazard.walks is None:
        assert smooth is not None
        return smooth
    smooth = hazard.smooth.log_hazard(NUMPY, x, p) if smooth is None else smooth
    years = year_at(p[AT_ORIGIN], x[len(_RULE.nodes) // 2 :: len(_RULE.nodes)])
    factors = hazard.walks.log_factor(NUMPY, hazard.baseline, years, p)
    return smooth + factors.repeat(len(_RULE.nodes), axis=1)
