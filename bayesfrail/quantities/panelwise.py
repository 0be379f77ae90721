"""Integrate the survival of many curves over the same ages, on the panels of their table.

The hazard at Gauss's nodes gives H at those nodes too, so that no point needs an integral of its
own. That is several times as quick as panels that adapt to each curve.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from bayesfrail.hazards.curves import smooth_part
from bayesfrail.hazards.lexis import INSTANT, Lexis, year_of
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.stepped import Stepped
from bayesfrail.hazards.survival import ModelSurvival, Survival, take_rows
from bayesfrail.hazards.tabulated import Tabulated
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import NUMPY

_RULE = gauss(7)
# Gives the two highest Legendre coefficients from the values at the nodes.
_HIGHEST = np.linalg.inv(legendre.legvander(2 * _RULE.nodes - 1, len(_RULE.nodes) - 1))[-2:]
_TOLERANCE = 1e-4  # on those, relative to the integral; the rule's error is below their square


def shared_edges(survival: Survival, low: float, high: float) -> np.ndarray:
    """Return the edges of panels on which every row is smooth, or none if there are no such."""
    mortality = survival.mortality
    hazard, p = mortality.hazard, mortality.bound[0].p
    if not isinstance(survival, ModelSurvival) or not hazard.has_tables or hazard.parts:
        return np.empty(0)
    edges = hazard.tabulated.edges(p["origin"]) if hazard.tabulated else np.zeros(1)
    if hazard.steps:
        if any(np.ptp(x - year_of(x)) > INSTANT for x in Lexis.of(p)):
            return np.empty(0)
        edges = np.append(edges, take_rows(survival, slice(1)).breakpoints())
        edges = edges[edges < mortality.limit]
    edges = np.unique(np.clip(edges, low, high))
    return edges[np.diff(edges, prepend=-1) > INSTANT]


def shortened(mortality: Mortality, edges: np.ndarray) -> np.ndarray:
    """Halve the panels in which many of those left would die, and drop those that none reaches."""
    for _ in range(3):
        if len(edges) < 2:
            break
        log_alive = mortality.log_survival(edges, _cumulative_hazards(mortality, edges)[2])
        log_alive = log_alive - log_alive[:, :1]
        reached = log_alive[:, :-1] > -30
        fall = np.where(reached, -np.diff(log_alive), 0)
        steep = np.any(fall > 1.5 - log_alive[:, :-1], axis=0)
        halves = (edges[:-1] + edges[1:])[steep] / 2
        edges = np.union1d(edges[np.append(True, reached.any(axis=0))], halves)
    return edges


def on_panels(
    mortality: Mortality,
    edges: np.ndarray,
    log_weight: Callable[[np.ndarray], np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the years lived between the first and last edge, the share left, and which to trust.

    The parameters are columns, with a row for each curve.
    """
    x, H, at_edges = _cumulative_hazards(mortality, edges)
    widths = np.diff(edges)
    first, last = mortality.log_survival(edges[[0, -1]], at_edges[:, [0, -1]]).T
    alive = np.exp(mortality.log_survival(x, H) - first[:, None])

    # A curve that has fallen before the first node would look smooth.
    seen = alive[:, 0] > 0.5
    if log_weight is not None:
        alive = alive * np.exp(log_weight(x - edges[0]))
        last = last + log_weight(edges[-1:] - edges[0])
    years = alive @ np.outer(widths, _RULE.weights).ravel()
    highest = np.abs(alive.reshape(-1, len(_RULE.nodes)) @ _HIGHEST.T).reshape(len(H), -1)
    return years, np.exp(last - first), seen & (highest @ widths.repeat(2) < _TOLERANCE * years)


def _cumulative_hazards(
    mortality: Mortality, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the nodes, and each row's H at the nodes and at the edges."""
    widths = np.diff(edges)
    x = (edges[:-1, None] + widths[:, None] * _RULE.nodes).ravel()
    rates = np.exp(_log_baseline(mortality, x)).reshape(-1, len(widths), len(_RULE.nodes))
    # Without selection, the past has no effect on those who are alive.
    before = (
        mortality.cumulative_hazard(edges[:1]) if mortality.selects else np.zeros((len(rates), 1))
    )
    at_edges = np.cumsum(np.hstack([before, widths * (rates @ _RULE.weights)]), axis=1)
    within = (rates.reshape(-1, len(_RULE.nodes)) @ _RULE.integrals.T).reshape(rates.shape)
    H = (at_edges[:, :-1, None] + widths[:, None] * within).reshape(len(rates), -1)
    return x, H, at_edges


def _log_baseline(mortality: Mortality, x: np.ndarray) -> np.ndarray:
    """Return the one frail component's log hazard at the nodes, by row."""
    ((_, curve, p),) = mortality.frail
    smooth = smooth_part(curve)
    log_hazard = (
        smooth.log_hazard_at(x, p)
        if isinstance(smooth, Tabulated)
        else smooth.log_hazard(NUMPY, x, p)
    )
    if not isinstance(curve, Stepped):
        return log_hazard
    middles = x[len(_RULE.nodes) // 2 :: len(_RULE.nodes)]
    return log_hazard + curve.log_factor(NUMPY, middles, p).repeat(len(_RULE.nodes), axis=1)
