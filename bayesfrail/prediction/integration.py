"""Integrate survival curves over age, for many draws and profiles at once.

`adaptive_panels` is the one integrator. It marches along every curve in panels whose length it
adapts, and its integrands may be vectors. Three fast paths come before it, and leave to it every
curve for which they cannot confirm their own accuracy. Their gains were measured as processor time
with and without them:

=====================  ==============================================  ====
Fast path              Case                                            Gain
=====================  ==============================================  ====
`_by_interpolation`    Life expectancy in 300 pooled areas             3
`_on_shared_panels`    The same in 60 areas with pooled shapes         1.6
`years_in_short_band`  A life table by single years of age             2
=====================  ==============================================  ====
"""

from collections.abc import Callable, Iterator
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
from bayesfrail.numerics.chebyshev import interpolated
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.inversion import HORIZON
from bayesfrail.numerics.namespace import NUMPY, Array, rows_of
from bayesfrail.numerics.threads import serial_blas

_TOLERANCE = 1e-6  # on the coarser rule, relative to the integral; the finer one is far closer
_NOBODY = 1e-12  # the share alive after which nothing counts
_STEEP = -1e6  # below this log survival, rounding hides the curve's shape
_MOST_PANELS = 5000  # of one curve
_BLOCK = 2048  # rows at a time

type _LogWeight = Callable[[np.ndarray], np.ndarray] | None


# The adaptive integrator


class PanelEstimate[Value](NamedTuple):
    """What a quadrature rule finds on one panel of each of some curves.

    Attributes
    ----------
    value
        The integrals, in any form that the caller adds up.
    accurate, finished
        By curve: whether the panel is accepted, and whether nothing counts beyond it.
    growth
        By curve, the factor by which the panel after an accepted one may be longer.
    """

    value: Value
    accurate: np.ndarray
    finished: np.ndarray
    growth: np.ndarray


def adaptive_panels[Value](
    estimate: Callable[[np.ndarray, np.ndarray, np.ndarray], PanelEstimate[Value]],
    start: np.ndarray,
    stop: np.ndarray,
    breaks: np.ndarray,
    step: np.ndarray,
) -> Iterator[tuple[np.ndarray, PanelEstimate[Value]]]:
    """Cover each curve's range with panels, and yield the rows and the estimate of every round.

    ``estimate(rows, low, high)`` applies a rule to the next panel of the unfinished rows. A panel
    that is not accurate is halved, and no panel crosses one of its row's ``breaks``, which are
    (rows, breaks). ``step`` is the length of each row's first.
    """
    time, step = start.copy(), step.copy()
    rows = np.flatnonzero(stop > start)
    breaks = np.sort(np.column_stack([breaks, np.full(len(start), np.inf)]), axis=1)
    upcoming = np.sum(breaks <= start[:, None], axis=1)
    for _ in range(_MOST_PANELS):
        if not len(rows):
            return
        low = time[rows]
        while (passed := breaks[rows, upcoming[rows]] <= low).any():
            upcoming[rows[passed]] += 1
        whole_step = low + step[rows]
        high = np.minimum(np.minimum(whole_step, stop[rows]), breaks[rows, upcoming[rows]])
        panel = estimate(rows, low, high)
        yield rows, panel
        time[rows[panel.accurate]] = high[panel.accurate]
        # A panel that a break has cut short says nothing for a longer one.
        longer = np.where(high == whole_step, panel.growth, 1) * step[rows]
        step[rows] = np.where(panel.accurate, longer, (high - low) / 2)
        rows = rows[~(panel.accurate & (panel.finished | (high >= stop[rows])))]
    raise DataError(
        "A survival curve could not be integrated, as its parameters are far outside the human "
        "range. Check them, or restrict it with max_age=."
    )


class _ClenshawCurtis(NamedTuple):
    """A quadrature rule on [0, 1]. Every second node is a node of the next coarser one."""

    nodes: np.ndarray
    weights: np.ndarray
    changes: np.ndarray  # from values at the nodes to their derivatives times the weights

    @classmethod
    def of(cls, count: int) -> "_ClenshawCurtis":
        nodes = chebyshev.chebpts2(count)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        weights = np.array([0 if j % 2 else 1 / (1 - j * j) for j in range(count)]) @ to_series
        slopes = chebyshev.chebval(nodes, chebyshev.chebder(to_series, scl=2))
        return cls((nodes + 1) / 2, weights, slopes * weights)


_LONG = (_ClenshawCurtis.of(17), _ClenshawCurtis.of(9))
_SHORT = (_ClenshawCurtis.of(9), _ClenshawCurtis.of(5))
_STEPPED = (_ClenshawCurtis.of(5), _ClenshawCurtis.of(3))  # where jumps keep every panel short
_MANY_JUMPS = 30

# From some rows, and their panels' starts and lengths: the integrals by the finer and the coarser
# rule, and the size of what lies beyond.
type _NestedRules = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, ...]]


def _add_integrals(
    rules: _NestedRules, total: np.ndarray, span: np.ndarray, breaks: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Add to each row's ``total`` its integral from 0 to its ``span``."""

    def estimate(rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> PanelEstimate[np.ndarray]:
        fine, coarse, beyond = rules(rows, low, high - low)
        so_far = total[rows] + fine
        error = np.abs(fine - coarse) / (so_far + 1e-300)
        # No panel is short enough to resolve a jump, as at omega.
        accurate = (error <= _TOLERANCE) | (high - low < 1e-11 * (1 + high))
        growth = np.where(error < _TOLERANCE / 100, 2, 1)
        return PanelEstimate(fine, accurate, beyond <= _NOBODY * so_far, growth)

    stop = np.where(total < np.inf, np.minimum(span, HORIZON), 0)
    for rows, panel in adaptive_panels(estimate, np.zeros(len(total)), stop, breaks, step):
        total[rows[panel.accurate]] += panel.value[panel.accurate]
    return total


def years_lived(
    survival: Survival,
    start: Array,
    stop: Array = np.inf,
    log_weight: _LogWeight = None,
) -> np.ndarray:
    """Return the integral of S(x)/S(start) from ``start`` to ``stop``, which may be infinite.

    ``log_weight`` gives the log of a further factor, such as a discount, from the years since
    ``start``. The bounds and the parameters broadcast, and the result has their shape.
    """
    p = survival.mortality.p
    shape = np.broadcast_shapes(*map(np.shape, (start, stop, *p.values())))

    def column(value: Array) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).reshape(-1, 1)

    # Whole numbers select a curve or a schedule, so nothing lies between them.
    smooth = all(np.asarray(value).dtype.kind != "i" for value in p.values() if np.ndim(value))
    survival, start, stop = map_rows(survival, column), column(start), column(stop)
    with np.errstate(all="ignore"):
        years = None
        if len(start) >= _MANY and np.all(start == start[0]) and np.all(stop == stop[0]):
            fast_path = _by_interpolation if smooth else _on_shared_panels
            years = fast_path(survival, start, stop, log_weight)
        if years is None:
            years = _adaptively(survival, start, stop, log_weight)
    return years.reshape(shape)


def _blocks(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


def _adaptively(
    survival: Survival, start: np.ndarray, stop: np.ndarray, log_weight: _LogWeight
) -> np.ndarray:
    """Return `years_lived` with panels for each row. The bounds and parameters are columns."""
    stop = np.minimum(stop, survival.limit())
    return np.concatenate(
        [
            _of_block(take_rows(survival, block), start[block], stop[block], log_weight)
            for block in _blocks(len(start), _BLOCK)
        ]
    )


def _of_block(
    survival: Survival, start: np.ndarray, stop: np.ndarray, log_weight: _LogWeight
) -> np.ndarray:
    log_alive = survival.log_survival(start)
    rate = np.broadcast_to(survival.rate(start), start.shape)[:, 0]

    def log_integrand(rows: slice | np.ndarray, years: np.ndarray) -> np.ndarray:
        value = take_rows(survival, rows).log_survival(start[rows] + years) - log_alive[rows]
        return value if log_weight is None else value + log_weight(years)

    def rules(rows: np.ndarray, low: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
        f = np.exp(log_integrand(rows, low[:, None] + length[:, None] * fine.nodes))
        beyond = f[:, -1] * (low + length)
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
    if len(steep := np.flatnonzero((log_alive[:, 0] < _STEEP) & (total != np.inf))):
        # Life ends within minutes there, over which the hazard is as good as constant.
        brief = np.nan_to_num(-np.expm1(-rate * span) / rate)[steep]
        total[steep] = brief if log_weight is None else brief * np.exp(log_weight(brief))
        span[steep] = 0
    step = np.where(rate < np.inf, np.minimum(16, 8 / rate), 1)
    return _add_integrals(rules, total, span, breaks, step)


def chance_of_outliving(
    curves: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]], breaks: np.ndarray
) -> np.ndarray:
    """Return the Stieltjes integral −∫ S₁ dS₂ for each row of ``breaks``, the times of their kinks.

    ``curves(rows, years)`` gives both. This form needs no density, which may jump or be infinite.
    """
    fine, coarse = _LONG

    def rules(rows: np.ndarray, low: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
        first, second = curves(rows, low[:, None] + length[:, None] * fine.nodes)
        return (
            -np.sum(first * (second @ fine.changes), axis=1),
            -np.sum(first[:, ::2] * (second[:, ::2] @ coarse.changes), axis=1),
            first[:, -1] * second[:, -1],
        )

    ones = np.ones(len(breaks))  # starting from 1 makes the tolerance an absolute one
    return np.clip(_add_integrals(rules, ones.copy(), np.inf * ones, breaks, 16 * ones) - 1, 0, 1)


# Fast path for a short band of age

WIDEST_SHORT_BAND = 2.0  # years
_LOBATTO = 0.5 + np.sqrt(3 / 28) * np.array([-1, 0, 1])  # the inner nodes of five


def years_in_short_band(
    alive: Callable[[float], np.ndarray], start: float, end: float, px: np.ndarray, cuts: np.ndarray
) -> np.ndarray:
    """Return the years lived in a band by Lobatto's rule, or NaN where Simpson's rule disagrees.

    ``alive`` gives the survival from the band's start to an age, and ``px`` is that to its end.
    The hazard jumps at the ages ``cuts``.
    """
    width = end - start
    if width > WIDEST_SHORT_BAND or np.any((cuts > start + 1e-9) & (cuts < end - 1e-9)):
        return np.full(np.shape(px), np.nan)
    early, middle, late = (alive(start + share * width) for share in _LOBATTO)
    lobatto = (1 + px) / 20 + (early + late) * 49 / 180 + middle * 16 / 45
    simpson = (1 + px + 4 * middle) / 6
    qx = 1 - px  # where it is large, the two rules differ for an exponential curve too
    agree = (np.abs(lobatto - simpson) < qx * (1e-5 + 2e-3 * qx**2)) & (qx < 0.9)
    return np.where(agree, width * lobatto, np.nan)


# Fast paths for many curves over the same ages

_MANY = 256  # rows, from which they are tried
_SHARED_PANELS = 8192  # of all rows, at a time
_GAUSS = gauss(7)
# Gives the two highest Legendre coefficients from the values at the nodes.
_HIGHEST = np.linalg.inv(legendre.legvander(2 * _GAUSS.nodes - 1, len(_GAUSS.nodes) - 1))[-2:]
_ACCURACY = 1e-4  # on those, relative to the integral; the rule's error is below their square


def _by_interpolation(
    survival: Survival, start: np.ndarray, stop: np.ndarray, log_weight: _LogWeight
) -> np.ndarray | None:
    """Interpolate the log integral, if rows differ only in level and one or two more parameters."""
    p = survival.mortality.p
    varying = [name for name, value in p.items() if np.ndim(value) and np.any(value != value[0])]
    if LEVEL.name not in varying:
        return None
    names = [LEVEL.name, *(name for name in varying if name != LEVEL.name)]

    def log_years(columns: list[np.ndarray]) -> np.ndarray:
        first = np.zeros(len(columns[0]), dtype=int)
        at_nodes = {name: x[:, None] for name, x in zip(names, columns, strict=True)}
        grid = survival.over(survival.mortality.at({**rows_of(p, first), **at_nodes}))
        return np.log(_adaptively(grid, start[first], stop[first], log_weight))

    logs = interpolated(log_years, [p[name][:, 0] for name in names])
    return None if logs is None else np.exp(logs)


@serial_blas
def _on_shared_panels(
    survival: Survival, start: np.ndarray, stop: np.ndarray, log_weight: _LogWeight
) -> np.ndarray | None:
    """Integrate tabulated curves by Gauss's rule, on the panels of their table.

    The hazard at the nodes gives H at those nodes too, so no node needs an integral of its own.
    """
    edges = _shared_edges(survival, start[0, 0], stop[0, 0])
    sample = take_rows(survival, slice(None, None, max(len(start) // 64, 1)))
    edges = _refined_edges(sample.mortality, edges)
    if len(edges) < 2:
        return None
    by_block = (
        _by_gauss(take_rows(survival, block).mortality, edges, log_weight)
        for block in _blocks(len(start), _SHARED_PANELS // len(edges))
    )
    years, left, trusted = map(np.concatenate, zip(*by_block, strict=True))
    beyond = trusted & (left > _NOBODY) & (edges[-1] < stop[0, 0])
    if log_weight is not None:  # which counts the years from the start
        trusted, beyond = trusted & ~beyond, np.zeros_like(beyond)
    if len(rows := np.flatnonzero(beyond | ~trusted)):
        begin = np.where(beyond[rows, None], edges[-1], start[rows])
        more = _adaptively(take_rows(survival, rows), begin, stop[rows], log_weight)
        years[rows] = np.where(beyond[rows], years[rows] + left[rows] * more, more)
    return years


def _shared_edges(survival: Survival, low: float, high: float) -> np.ndarray:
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


def _refined_edges(mortality: Mortality, edges: np.ndarray) -> np.ndarray:
    """Halve the panels in which survival falls steeply, and drop those that nobody reaches."""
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


def _by_gauss(
    mortality: Mortality, edges: np.ndarray, log_weight: _LogWeight
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return by row the years lived over all panels, the share left, and whether to trust them."""
    x, H, at_edges = _cumulative_hazards(mortality, edges)
    widths = np.diff(edges)
    first, last = mortality.log_survival(edges[[0, -1]], at_edges[:, [0, -1]]).T
    alive = np.exp(mortality.log_survival(x, H) - first[:, None])
    # A curve that has fallen before the first node would look smooth.
    seen = alive[:, 0] > 0.5
    if log_weight is not None:
        alive = alive * np.exp(log_weight(x - edges[0]))
        last = last + log_weight(edges[-1:] - edges[0])
    years = alive @ np.outer(widths, _GAUSS.weights).ravel()
    highest = np.abs(alive.reshape(-1, len(_GAUSS.nodes)) @ _HIGHEST.T).reshape(len(H), -1)
    return years, np.exp(last - first), seen & (highest @ widths.repeat(2) < _ACCURACY * years)


def _cumulative_hazards(
    mortality: Mortality, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nodes, and each row's H at the nodes and at the edges."""
    widths = np.diff(edges)
    x = (edges[:-1, None] + widths[:, None] * _GAUSS.nodes).ravel()
    rates = np.exp(_log_baseline(mortality, x)).reshape(-1, len(widths), len(_GAUSS.nodes))
    # Without selection, the past has no effect on those who are alive.
    before = (
        mortality.cumulative_hazard(edges[:1]) if mortality.selects else np.zeros((len(rates), 1))
    )
    at_edges = np.cumsum(np.hstack([before, widths * (rates @ _GAUSS.weights)]), axis=1)
    within = (rates.reshape(-1, len(_GAUSS.nodes)) @ _GAUSS.integrals.T).reshape(rates.shape)
    H = (at_edges[:, :-1, None] + widths[:, None] * within).reshape(len(rates), -1)
    return x, H, at_edges


def _log_baseline(mortality: Mortality, x: np.ndarray) -> np.ndarray:
    """Return the one frail component's log hazard, as (rows, nodes)."""
    ((_, curve, p),) = mortality.frail
    smooth = smooth_part(curve)
    log_hazard = (
        smooth.log_hazard_at(x, p)
        if isinstance(smooth, Tabulated)
        else smooth.log_hazard(NUMPY, x, p)
    )
    if not isinstance(curve, Stepped):
        return log_hazard
    middles = x[len(_GAUSS.nodes) // 2 :: len(_GAUSS.nodes)]
    return log_hazard + curve.log_factor(NUMPY, middles, p).repeat(len(_GAUSS.nodes), axis=1)
