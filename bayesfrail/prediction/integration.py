"""Integrate survival curves, for many parameter values at once.

The hazard at Gauss's nodes gives H at those nodes too, so that no point needs an integral of its
own. That is several times as quick as panels that adapt to each curve.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.curves import smooth_part
from bayesfrail.hazards.lexis import INSTANT, Lexis, year_of
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.stepped import Stepped
from bayesfrail.hazards.survival import ModelSurvival, Survival, map_rows, take_rows
from bayesfrail.hazards.tabulated import Tabulated
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.inversion import HORIZON
from bayesfrail.numerics.namespace import NUMPY, Array, rows_of
from bayesfrail.numerics.surface import interpolated
from bayesfrail.numerics.threads import serial_blas

# Integrate the survival of many curves over the same ages, on the panels of their table.

_RULE = gauss(7)
# Gives the two highest Legendre coefficients from the values at the nodes.
_HIGHEST = np.linalg.inv(legendre.legvander(2 * _RULE.nodes - 1, len(_RULE.nodes) - 1))[-2:]
_ACCURACY = 1e-4  # on those, relative to the integral; the rule's error is below their square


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
    """Return the years lived between the first and last edge, the share left, and which to trust.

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
    return years, np.exp(last - first), seen & (highest @ widths.repeat(2) < _ACCURACY * years)


def _cumulative_hazards(
    mortality: Mortality, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nodes, and each row's H at the nodes and at the edges."""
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


# Integrate survival curves, for many parameter values at once.

_TOLERANCE = 1e-6  # on the coarser rule, relative to the integral; the finer one is far closer
_BLOCK = 2048
_PANELS = 8192  # of all rows, at a time
_MANY = 256  # rows, from which they may share work
_NOBODY = 1e-12  # the share alive after which nothing counts
_STEEP = -1e6  # below this log survival, rounding hides the curve's shape

# From some rows, and their panels' starts and lengths: the integral by the finer and the coarser
# rule, and the size of what lies beyond.
type _Panel = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, ...]]
type _LogWeight = Callable[[np.ndarray], np.ndarray] | None


class _Rule(NamedTuple):
    """A Clenshaw-Curtis rule on [0, 1]. Every second node is a node of the next coarser one."""

    nodes: np.ndarray
    weights: np.ndarray
    changes: np.ndarray  # from values at the nodes to their derivatives times the weights

    @classmethod
    def of(cls, count: int) -> "_Rule":
        nodes = chebyshev.chebpts2(count)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        weights = np.array([0 if j % 2 else 1 / (1 - j * j) for j in range(count)]) @ to_series
        slopes = chebyshev.chebval(nodes, chebyshev.chebder(to_series, scl=2))
        return cls((nodes + 1) / 2, weights, slopes * weights)


_LONG = (_Rule.of(17), _Rule.of(9))
_SHORT = (_Rule.of(9), _Rule.of(5))
_STEPPED = (_Rule.of(5), _Rule.of(3))  # for a table, whose many jumps keep every panel short
_MANY_JUMPS = 30


def years_lived(
    survival: Survival,
    start: Array,
    stop: Array = np.inf,
    log_weight: _LogWeight = None,
) -> np.ndarray:
    """Return the integral of S(x)/S(start) from ``start`` to ``stop``; it may be infinite.

    ``log_weight`` gives the log of a further factor, from the years since ``start``. All arrays
    broadcast, and each element gets panels of its own, which adapt to its curve.
    """
    p = survival.mortality.p
    shape = np.broadcast_shapes(*map(np.shape, (start, stop, *p.values())))

    def column(value: Array) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).reshape(-1, 1)

    # Whole numbers select a curve or a schedule, so nothing lies between them.
    smooth = all(np.asarray(value).dtype.kind != "i" for value in p.values() if np.ndim(value))
    survival = map_rows(survival, column)
    start = column(start)
    stop = column(stop)
    with np.errstate(all="ignore"):
        areas = None
        if len(start) >= _MANY and np.all(start == start[0]) and np.all(stop == stop[0]):
            if smooth:
                areas = _from_a_grid(survival, start, stop, log_weight)
            else:
                areas = _from_the_table(survival, start, stop, log_weight)
        if areas is None:
            areas = _areas(survival, start, stop, log_weight)
    return areas.reshape(shape)


def _from_a_grid(
    survival: Survival, start: np.ndarray, stop: np.ndarray, log_weight: _LogWeight
) -> np.ndarray | None:
    """Interpolate, if many rows differ only in their level and in one or two more parameters."""
    p = survival.mortality.p
    varying = [name for name, value in p.items() if np.ndim(value) and np.any(value != value[0])]
    if LEVEL.name not in varying:
        return None
    names = [LEVEL.name, *(name for name in varying if name != LEVEL.name)]

    def log_area(columns: list[np.ndarray]) -> np.ndarray:
        first = np.zeros(len(columns[0]), dtype=int)
        at_nodes = {name: x[:, None] for name, x in zip(names, columns, strict=True)}
        grid = survival.over(survival.mortality.at({**rows_of(p, first), **at_nodes}))
        return np.log(_areas(grid, start[first], stop[first], log_weight))

    found = interpolated(log_area, [p[name][:, 0] for name in names])
    return None if found is None else np.exp(found)


@serial_blas
def _from_the_table(
    survival: Survival, start: np.ndarray, stop: np.ndarray, log_weight: _LogWeight
) -> np.ndarray | None:
    """Use panels that all rows share, and adapt them only where that is needed."""
    edges = shared_edges(survival, start[0, 0], stop[0, 0])
    edges = shortened(
        take_rows(survival, slice(None, None, max(len(start) // 64, 1))).mortality, edges
    )
    if len(edges) < 2:
        return None
    blocks = _blocks(len(start), _PANELS // len(edges))
    each = (on_panels(take_rows(survival, block).mortality, edges, log_weight) for block in blocks)
    years, left, trusted = map(np.concatenate, zip(*each, strict=True))
    beyond = trusted & (left > _NOBODY) & (edges[-1] < stop[0, 0])
    if log_weight is not None:  # which counts the years from the start
        trusted, beyond = trusted & ~beyond, np.zeros_like(beyond)
    if len(rows := np.flatnonzero(beyond | ~trusted)):
        begin = np.where(beyond[rows, None], edges[-1], start[rows])
        more = _areas(take_rows(survival, rows), begin, stop[rows], log_weight)
        years[rows] = np.where(beyond[rows], years[rows] + left[rows] * more, more)
    return years


def _blocks(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


def _areas(
    survival: Survival, start: np.ndarray, stop: np.ndarray, log_weight: _LogWeight
) -> np.ndarray:
    stop = np.minimum(stop, survival.limit())
    blocks = _blocks(len(start), _BLOCK)
    parts = [_area(take_rows(survival, b), start[b], stop[b], log_weight) for b in blocks]
    return np.concatenate(parts)


def _area(
    survival: Survival, start: np.ndarray, stop: np.ndarray, log_weight: _LogWeight
) -> np.ndarray:
    alive = survival.log_survival(start)
    rate = np.broadcast_to(survival.rate(start), start.shape)[:, 0]

    def log_integrand(rows: slice | np.ndarray, years: np.ndarray) -> np.ndarray:
        value = take_rows(survival, rows).log_survival(start[rows] + years) - alive[rows]
        return value if log_weight is None else value + log_weight(years)

    def panel(rows: np.ndarray, now: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
        f = np.exp(log_integrand(rows, now[:, None] + length[:, None] * fine.nodes))
        beyond = f[:, -1] * (now + length)
        return length * (f @ fine.weights), length * (f[:, ::2] @ coarse.weights), beyond

    span = np.maximum(stop - start, 0)[:, 0]
    total = np.zeros(len(start))
    breaks = survival.breakpoints() - start
    fine, coarse = _SHORT if span.max() <= 2 else _LONG
    if np.sum((breaks[0] > 0) & (breaks[0] < span[0])) > _MANY_JUMPS:
        fine, coarse = _STEPPED
    if len(endless := np.flatnonzero(span == np.inf)):
        # Past the horizon lies f·t/(k − 1) where f falls as t^(−k), and infinity where k ≤ 1.
        near, far = log_integrand(endless, HORIZON * np.array([1, 2])).T
        power = (near - far) / np.log(2)
        tail = np.where(power > 1 + 1e-9, np.exp(near) * HORIZON / (power - 1), np.inf)
        total[endless] = np.where(far == -np.inf, 0, tail)
    if len(steep := np.flatnonzero((alive[:, 0] < _STEEP) & (total != np.inf))):
        # Life ends within minutes there, over which the hazard is as good as constant.
        brief = np.nan_to_num(-np.expm1(-rate * span) / rate)[steep]
        total[steep] = brief if log_weight is None else brief * np.exp(log_weight(brief))
        span[steep] = 0
    step = np.where(rate < np.inf, np.minimum(16, 8 / rate), 1)
    return _march(panel, total, span, breaks, step)


def _march(
    panel: _Panel, total: np.ndarray, span: np.ndarray, breaks: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Add to each row's total its integral from 0 to its span, in panels that end at its breaks."""
    span = np.minimum(span, HORIZON)
    time = np.zeros(len(total))
    rows = np.flatnonzero((total < np.inf) & (span > 0))
    ahead = np.sort(np.column_stack([breaks, np.full(len(total), np.inf)]), axis=1)
    upcoming = np.sum(ahead <= 0, axis=1)
    for _ in range(5000):
        if not len(rows):
            return total
        now = time[rows]
        while (passed := ahead[rows, upcoming[rows]] <= now).any():
            upcoming[rows[passed]] += 1
        following = ahead[rows, upcoming[rows]]
        end = np.minimum(np.minimum(now + step[rows], span[rows]), following)
        length = end - now
        fine, coarse, beyond = panel(rows, now, length)
        error = np.abs(fine - coarse) / (total[rows] + fine + 1e-300)
        # No panel is short enough to resolve a jump, as at omega.
        good = (error <= _TOLERANCE) | (length < 1e-11 * (1 + end))
        total[rows[good]] += fine[good]
        time[rows[good]] = end[good]
        # A panel that a break has cut short says nothing for a longer one.
        longer = np.where((error < _TOLERANCE / 100) & (end < following), 2, 1) * step[rows]
        step[rows] = np.where(good, longer, length / 2)
        rows = rows[~(good & ((beyond <= _NOBODY * total[rows]) | (end >= span[rows])))]
    raise DataError(
        "A survival curve could not be integrated, as its parameters are far outside the human "
        "range. Check them, or restrict it with max_age=."
    )


def chance_of_outliving(
    curves: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]], breaks: np.ndarray
) -> np.ndarray:
    """Return −∫ S₁ dS₂ for each row of ``breaks``, which holds the times at which they have kinks.

    ``curves(rows, years)`` gives both. This form needs no density, which may jump or be infinite.
    """
    fine, coarse = _LONG

    def panel(rows: np.ndarray, now: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
        first, second = curves(rows, now[:, None] + length[:, None] * fine.nodes)
        return (
            -np.sum(first * (second @ fine.changes), axis=1),
            -np.sum(first[:, ::2] * (second[:, ::2] @ coarse.changes), axis=1),
            first[:, -1] * second[:, -1],
        )

    ones = np.ones(len(breaks))  # starting from 1 makes the tolerance an absolute one
    return np.clip(_march(panel, ones.copy(), np.inf * ones, breaks, 16 * ones) - 1, 0, 1)
