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
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.polynomial import chebyshev

from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.curves import smooth_part, with_smooth_part
from bayesfrail.hazards.lexis import INSTANT, Lexis, year_of
from bayesfrail.hazards.mortality import KNOWN_FRAILTY, Mortality
from bayesfrail.hazards.stepped import Stepped
from bayesfrail.hazards.survival import (
    ModelSurvival,
    Survival,
    join_breakpoints,
    map_rows,
    take_rows,
)
from bayesfrail.hazards.tabulated import CURVE, Tabulated
from bayesfrail.numerics.chebyshev import interpolated
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.inversion import HORIZON
from bayesfrail.numerics.namespace import NUMPY, Array, Parameters, rows_of
from bayesfrail.numerics.threads import in_batches, serial_blas

_TOLERANCE = 1e-6  # on the coarser rule, relative to the integral; the finer one is far closer
_NOBODY = 1e-12  # the share alive after which nothing counts
_STEEP = -1e6  # below this log survival, rounding hides the curve's shape
_MOST_PANELS = 5000  # of one curve
_CHILDHOOD = 10  # years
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


@runtime_checkable
class HasLifeTable(Protocol):
    """A baseline that knows the years lived between some ages, as an observed table does."""

    def years_lived(self, start: float, stop: float, p: Parameters) -> np.ndarray | None:
        """Return them for each row, or None if it does not know them between these x."""


def _from_its_table(survival: Survival, start: Array, stop: Array) -> np.ndarray | None:
    (_, curve, p), *others = survival.mortality.bound
    as_it_is = isinstance(survival, ModelSurvival) and not others and KNOWN_FRAILTY not in p
    if as_it_is and isinstance(curve, HasLifeTable) and np.size(start) == np.size(stop) == 1:
        return curve.years_lived(np.ravel(start)[0], np.ravel(stop)[0], p)
    return None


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
    if log_weight is None and (known := _from_its_table(survival, start, stop)) is not None:
        return np.broadcast_to(known, shape)

    def column(value: Array) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).reshape(-1, 1)

    # Whole numbers select a curve or a schedule, so nothing lies between them.
    smooth = all(np.asarray(value).dtype.kind != "i" for value in p.values() if np.ndim(value))
    survival, start, stop = map_rows(survival, column), column(start), column(stop)
    with np.errstate(all="ignore"):
        years = None
        # With a step every year, the adaptive integrator is slow even for a few rows.
        stepped = bool(survival.mortality.hazard.steps)
        if (len(start) >= _MANY or stepped) and np.all((start == start[:1]) & (stop == stop[:1])):
            fast_path = _by_interpolation if smooth and not stepped else _on_shared_panels
            years = fast_path(survival, start, stop, log_weight)
        if years is None:
            years = _adaptively(survival, start, stop, log_weight)
    return years.reshape(shape)


def _adaptively(
    survival: Survival, start: np.ndarray, stop: np.ndarray, log_weight: _LogWeight
) -> np.ndarray:
    """Return `years_lived` with panels for each row. The bounds and parameters are columns."""
    stop = np.minimum(stop, survival.limit())
    return np.concatenate(
        [
            _of_block(take_rows(survival, block), start[block], stop[block], log_weight)
            for block in in_batches(len(start), _BLOCK)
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
    # A curve turns so fast in childhood that both rules could miss it alike.
    tabulated = survival.mortality.hazard.tabulated
    early = [[age for age in tabulated.knots if age < _CHILDHOOD] if tabulated else []]
    knots = np.subtract(early, survival.mortality.bound[0].p["origin"])
    breaks = join_breakpoints([survival.breakpoints(), knots]) - start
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


def integral_over_life(
    integrand: Callable[[np.ndarray, np.ndarray], np.ndarray], span: np.ndarray, breaks: np.ndarray
) -> np.ndarray:
    """Return the integral of a function of survival over each row's ``span`` of years.

    ``integrand(rows, years)`` must vanish as survival does, and may have kinks at the ``breaks``.
    """
    fine, coarse = _LONG

    def rules(rows: np.ndarray, low: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
        f = integrand(rows, low[:, None] + length[:, None] * fine.nodes)
        # It may be 0 where nobody has died yet, too.
        beyond = np.where(f[:, -1] < f[:, 0], f[:, -1] * (low + length), np.inf)
        return length * (f @ fine.weights), length * (f[:, ::2] @ coarse.weights), beyond

    # Starting from 1e-3 keeps the tolerance from shrinking with an integrand that starts at 0.
    start = np.full(len(span), 1e-3)
    return _add_integrals(rules, start.copy(), span, breaks, np.full(len(span), 1 / 16)) - start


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
_SHARED_NODES = 2**17  # of all rows, at a time
_SAMPLE = 48  # rows, on which the panels and the rule are chosen
# For up to so many rows, far more accuracy than is needed costs little: so many nodes, and this.
_FEW, _FINE_ORDER, _FINE_TOLERANCE = 10_000, 7, 1e-11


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
    if len(edges) < 2:
        return None
    mortality = survival.mortality.map(np.transpose)  # so that each node's rows lie together

    def of_rows(rows: slice | np.ndarray) -> Mortality:
        return mortality.map(lambda values: values[:, rows])

    sample = of_rows(np.linspace(0, len(start) - 1, min(len(start), _SAMPLE)).astype(int))
    order, tolerance = _FINE_ORDER, _FINE_TOLERANCE
    if len(start) > _FEW and log_weight is None:
        order, tolerance = 2 if np.diff(edges).max() <= 1 + INSTANT else 3, _TOLERANCE
    if (panels := _choose_panels(sample, edges, order, tolerance, log_weight)) is None:
        return None
    blocks = in_batches(len(start), _SHARED_NODES // len(panels.nodes))
    by_block = (panels.integrate(of_rows(block), log_weight) for block in blocks)
    years, left, error = map(np.concatenate, zip(*by_block, strict=True))
    edges, trusted = panels.edges, error < _TOLERANCE
    beyond = trusted & (left > max(tolerance / 1000, _NOBODY)) & (edges[-1] < stop[0, 0])
    if log_weight is not None:  # which counts the years from the start
        trusted, beyond = trusted & ~beyond, np.zeros_like(beyond)
    if len(rows := np.flatnonzero(beyond | ~trusted)):
        begin = np.where(beyond[rows, None], edges[-1], start[rows])
        more = _adaptively(
            _with_own_tables(take_rows(survival, rows)), begin, stop[rows], log_weight
        )
        years[rows] = np.where(beyond[rows], years[rows] + left[rows] * more, more)
    return years


def _with_own_tables(survival: Survival) -> Survival:
    """Give a few rows tables of their own, so that those of all rows need not be filled."""
    mortality = survival.mortality
    curve, *others = mortality.curves
    if isinstance(smooth := smooth_part(curve), Tabulated):
        smooth, positions = smooth.of_curves(mortality.p[CURVE], mortality.bound[0].p["origin"])
        curve, mortality = with_smooth_part(curve, smooth), mortality.assign({CURVE: positions})
    if isinstance(curve, Stepped):
        curve = replace(curve, table=None)
    return survival.over(replace(mortality, curves=(curve, *others)).tabulated())


def _shared_edges(survival: Survival, low: float, high: float) -> np.ndarray:
    """Return the edges of panels on which every row is smooth, or none if there are no such."""
    mortality = survival.mortality
    hazard, p = mortality.hazard, mortality.bound[0].p
    if not isinstance(survival, ModelSurvival) or not hazard.has_tables or hazard.parts:
        return np.empty(0)
    edges = hazard.tabulated.smooth_edges(p["origin"]) if hazard.tabulated else np.zeros(1)
    if hazard.tabulated:  # past its panels, a tabulated curve follows a rule of its own
        high = min(high, edges[-1])
    if hazard.steps:
        if any(np.ptp(x - year_of(x)) > INSTANT for x in Lexis.of(p)):
            return np.empty(0)
        edges = np.append(edges, take_rows(survival, slice(1)).breakpoints())
        edges = edges[edges < mortality.limit]
    edges = np.unique(np.clip(edges, low, high))
    return edges[np.diff(edges, prepend=-1) > INSTANT]


class _SharedPanels:
    """Gauss's rule on the panels between some edges. Its hazards have (1, rows) parameters."""

    def __init__(self, edges: np.ndarray, order: int) -> None:
        rule, widths = gauss(order), np.diff(edges)
        self.edges = edges
        self.nodes = (edges[:-1, None] + widths[:, None] * rule.nodes).ravel()
        self._weights = np.outer(widths, rule.weights).ravel()
        # From the rates at a panel's nodes to their integrals up to each node, and over all of it.
        self._integrals = widths[:, None, None] * rule.integrals
        self._totals = widths[:, None, None] * rule.weights

    def _baseline(self, mortality: Mortality) -> np.ndarray:
        """Return the one frail component's hazard, as (nodes, rows)."""
        ((_, curve, p),) = mortality.frail
        smooth = smooth_part(curve)
        if isinstance(smooth, Tabulated):
            log_hazard = smooth.log_hazard_at(self.nodes, p)
        else:
            log_hazard = smooth.log_hazard(NUMPY, self.nodes[:, None], p)
        if isinstance(curve, Stepped):
            middles = (self.edges[:-1] + self.edges[1:])[:, None] / 2
            by_panel = log_hazard.reshape(len(middles), -1, log_hazard.shape[1])
            by_panel = by_panel + curve.log_factor(NUMPY, middles, p)[:, None]
            log_hazard = by_panel.reshape(len(self.nodes), -1)
        return np.exp(log_hazard, out=log_hazard)

    def _cumulative_hazards(self, mortality: Mortality) -> tuple[np.ndarray, ...]:
        """Return h and H at the nodes, and H at the edges."""
        rates = self._baseline(mortality)
        by_panel = rates.reshape(len(self._totals), -1, rates.shape[1])
        at_edges = np.zeros((len(self.edges), rates.shape[1]))
        if mortality.selects:  # or else the past has no effect on those who are alive
            at_edges[:1] = mortality.cumulative_hazard(self.edges[:1])
        np.matmul(self._totals, by_panel, out=at_edges[1:, None])
        for before, after in pairwise(at_edges):  # which is several times as quick as cumsum
            after += before
        H = self._integrals @ by_panel
        H += at_edges[:-1, None]
        return rates, H.reshape(rates.shape), at_edges

    def survival(self, mortality: Mortality) -> tuple[np.ndarray, ...]:
        """Return S and μS at the nodes, and log S at the edges, of those alive at the first."""
        rates, H, at_edges = self._cumulative_hazards(mortality)
        x = self.nodes[:, None]
        log_at_edges = mortality.log_survival(self.edges[:, None], at_edges)
        if not (mortality.selects or mortality.hazard.not_frail or KNOWN_FRAILTY in mortality.p):
            alive = np.exp(np.negative(H, out=H), out=H)
            return alive, np.multiply(rates, alive, out=rates), log_at_edges
        alive = np.exp(mortality.log_survival(x, H) - log_at_edges[0])
        rates = np.exp(mortality.log_hazards(x, H, [np.log(rates)])[0])
        return alive, rates * alive, log_at_edges - log_at_edges[0]

    def over_each_panel(self, values: np.ndarray) -> np.ndarray:
        """Integrate values at the nodes, to (panels, rows)."""
        return (self._totals @ values.reshape(len(self._totals), -1, values.shape[1]))[:, 0]

    def integrate(self, mortality: Mortality, log_weight: _LogWeight) -> tuple[np.ndarray, ...]:
        """Return by row the years lived over all panels, the share left, and the relative error.

        The error follows from that of the same rule for ∫ μS, which must be the share who die.
        """
        alive, dying, log_at_edges = self.survival(mortality)
        left, years = np.exp(log_at_edges[-1]), self._weights @ alive
        error = np.abs(self._weights @ dying + left - 1) * np.diff(self.edges).max() / years
        if log_weight is None:
            return years, left, error
        factors = np.exp(log_weight(np.append(self.nodes, self.edges[-1]) - self.edges[0]))
        return (self._weights * factors[:-1]) @ alive, left * factors[-1], error


def _choose_panels(
    sample: Mortality, edges: np.ndarray, order: int, tolerance: float, log_weight: _LogWeight
) -> _SharedPanels | None:
    """Return panels of so many nodes that are well within the tolerance on some rows, if any are.

    Each panel is split as finely as its error asks, and those that nobody reaches are dropped.
    """
    for attempt in range(5):
        order += attempt in (2, 3) and order < _FINE_ORDER  # as more panels were not enough
        panels, finer = _SharedPanels(edges, order), _SharedPanels(edges, order + 3)
        alive, dying, log_at_edges = panels.survival(sample)
        log_exact = finer.survival(sample)[2]
        ahead = np.cumsum(panels.over_each_panel(alive)[::-1], axis=0)[::-1]
        of_hazard = np.abs(np.diff(log_at_edges - log_exact, axis=0)) * ahead
        of_survival = np.abs(panels.over_each_panel(dying) + np.diff(np.exp(log_at_edges), axis=0))
        errors = (of_hazard + of_survival * np.diff(edges)[:, None]) / ahead[0]
        reached = ~(log_exact[:-1] < np.log(tolerance) - 10)
        by_row = np.where(reached, errors, 0)[reached.any(axis=1)]
        errors, edges = by_row.max(axis=1), edges[: len(by_row) + 1]
        if not np.isfinite(errors).all():
            return None
        if by_row.sum(axis=0).max() < tolerance / 2:
            break
        allowed = tolerance / (4 * np.sqrt(len(errors)) + 4)
        counts = np.ceil((errors / allowed) ** (0.5 / order)).clip(1, 16).astype(int)
        edges = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), edges)
    else:
        return None
    panels = _SharedPanels(edges, order)
    if log_weight is None:
        return panels
    rough, close = (x.integrate(sample, log_weight)[0] for x in (panels, finer))
    return panels if np.allclose(rough, close, rtol=_TOLERANCE, atol=0) else None
