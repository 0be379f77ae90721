"""The cumulative hazard of a curve that has no closed form, such as a law times a shape.

The ages are cut into panels, and on each the log hazard is held as a polynomial through its values
at Gauss's nodes. That is exact for a Gompertz law times a cubic spline. With j the panel of x::

    H(x) = a·Σ (the integrals of the panels before j) + ∫ h from the start of j to x

Both are by Gauss's rule. The polynomials and the sums are for a = 1, and make a `CurveTable`, which
rows share if they differ only in their level. Past the last panel, at age 130, the log hazard goes
on in a straight line that does not fall, so that everybody dies. With a shape it rises at least as
an adult's does: one draw with a flat end could otherwise make a mean life infinite.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from numbers import Real
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, Baseline, singular_at_origin
from bayesfrail.hazards.lexis import LAST_AGE, SmoothTerm
from bayesfrail.hazards.parameter import entry_names
from bayesfrail.numerics.gauss import Gauss, gauss, weighted_sum
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, whole
from bayesfrail.numerics.special import exprel
from bayesfrail.numerics.splines import polynomial

_WIDEST = 5.0  # years
_GROWTH = 1.3  # of the panels, as they leave the knots behind


def panel_edges(
    origin: float, knots: Sequence[float], breaks: Sequence[float], limit: float, singular: bool
) -> np.ndarray:
    """Return the edges, as x = age − origin from 0.

    ``knots`` are ages; ``breaks`` and ``limit`` are values of x. Panels halve towards the limit,
    and towards the origin if the hazard is ``singular`` there.
    """
    places = np.array([*(np.array(knots) - origin), *breaks])
    end = max([LAST_AGE - origin, *(places + _WIDEST)])
    width = _WIDEST
    if len(knots):
        # Where the knots are close together, so is the time scale on which the hazard changes.
        width = min((knots[-1] - knots[0]) / 8, _WIDEST)
        reach = _outwards(width)
        places = np.r_[places, np.r_[knots[0] - reach, knots[-1] + reach] - origin]
    if singular:
        places = np.r_[places, _WIDEST * 0.5 ** np.arange(50)]
    if limit < np.inf:
        places = np.r_[places, limit * (1 - 0.7 ** np.arange(1, 30))]
        end = limit * (1 - 0.7**30)
    edges = np.unique([0, *places[(places > 0) & (places < end)], end])

    pieces = []
    for low, high in pairwise(edges):
        widest = _WIDEST
        if len(knots) and knots[0] < origin + (low + high) / 2 < knots[-1]:
            widest = min(width, (origin + high) / 5)  # a curve turns fast among the young
        count = np.ceil((high - low) / widest - 1e-9)
        pieces.append(np.linspace(low, high, max(int(count), 1), endpoint=False))
    return np.concatenate([*pieces, [end]])


def _outwards(width: float) -> np.ndarray:
    """Return the distances of edges whose panels grow geometrically from this width."""
    count = int(np.log(_WIDEST / width) / np.log(_GROWTH))
    return np.cumsum(width * _GROWTH ** np.arange(count))


CURVE = "curve in the table"  # the key of each row's, in a mapping of parameters
_AGEING = 0.1  # a year
_HIGHEST = 600.0  # log hazard in a table, so that ages that nobody reaches cannot overflow


class TabulatedBaseline(Baseline):
    """A baseline that gives only its log hazard, and only at ages that are not symbolic.

    Attributes
    ----------
    side
        ``"right"`` if an age at which it jumps belongs to the piece above.
    """

    side: ClassVar[Literal["left", "right"]] = "left"

    @property
    @abstractmethod
    def knot_ages(self) -> tuple[float, ...]:
        """The ages at which it passes smoothly from one polynomial to the next."""

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return H(x), by quadrature."""
        return Tabulated(self, self, entry_names(self.declare()), None).cumulative_hazard(xp, x, p)


class _Curves(NamedTuple):
    """The distinct curves: their indices, and a vector for each parameter but the level."""

    origin: float
    positions: Array
    values: dict[str, Array]

    def by(self, count: int) -> tuple[Array, Array]:
        """Return the curve and the age index of each element, with ``count`` ages on each curve."""
        column = self.positions.reshape((-1, 1))
        curve = column + np.zeros(count, dtype=np.int64)
        age = 0 * column + np.arange(count)
        return curve.ravel(), age.ravel()


@dataclass(frozen=True, eq=False)
class CurveTable:
    """Curves for a = 1. Each vector runs over the panels of one curve, and then of the next.

    Attributes
    ----------
    at_nodes
        Gives the log hazards at each of the rule's nodes. It is called when they are first needed.
    curves
        What those come from, where other ages can be computed from it too.
    """

    xp: Namespace
    edges: np.ndarray
    rule: Gauss
    at_nodes: Callable[[], list[Array]]
    curves: _Curves | None = None

    @cached_property
    def contents(self) -> tuple[list[Array], Array]:
        """The coefficients of the log hazard in each panel, and the integral up to that panel."""
        xp, rule = self.xp, self.rule
        with np.errstate(all="ignore"):
            at_nodes = [xp.where(value > _HIGHEST, _HIGHEST, value) for value in self.at_nodes()]
            powers = [weighted_sum(row, at_nodes) for row in rule.to_powers]
            means = weighted_sum(rule.weights, map(xp.exp, at_nodes))
            widths = np.diff(self.edges)
            if xp is NUMPY:
                areas = means.reshape(-1, len(widths)) * widths
            else:
                assert self.curves is not None
                areas = means * xp.take(widths, self.curves.by(len(widths))[1])
            return powers, xp.running_sum(areas, len(widths))

    @cached_property
    def parameters(self) -> np.ndarray:
        """The curves' parameters as (parameter, curve), in NumPy."""
        assert self.curves is not None
        return np.reshape(list(self.curves.values.values()), (-1, self.curves.positions.size))

    @cached_property
    def _by_panel(self) -> np.ndarray:
        """The contents as (panel, entry, curve), so that one panel's lie together."""
        powers, before = self.contents
        return (
            np.reshape([before, *powers], (len(powers) + 1, -1, len(self.edges) - 1))
            .transpose(2, 0, 1)
            .copy()
        )

    def integrals_to(self, x: Array, side: Literal["left", "right"]) -> np.ndarray:
        """Return each curve's integral up to one x, in NumPy, which is quicker than row by row."""
        x = np.asarray(x).item()
        panel = np.searchsorted(self.edges[1:-1], x, side)
        years = x - self.edges[panel]
        share = years / (self.edges[panel + 1] - self.edges[panel])
        contents = self._by_panel[panel]
        rates = np.exp(np.vander(2 * share * self.rule.nodes - 1) @ contents[1:])
        return contents[0] + years * (self.rule.weights @ rates)


class _Location(NamedTuple):
    """Some ages located in a table: their panel's polynomial, and how far into it they lie."""

    index: Array
    powers: list[Array]
    width: Array  # of the panel
    years: Array  # into the panel
    beyond: Array  # the years past the last panel, or None if there are none

    def log_hazard(self, share: float = 1.0) -> Array:
        """Return the polynomial, at this share of the way from the panel's start."""
        return polynomial(self.powers, self.years * (2 * share / self.width) - 1)

    def last_slope(self, xp: Namespace, least: float) -> Array:
        """Return the slope of the log hazard at the panel's end, but at least ``least``."""
        slope = sum(power * value for power, value in enumerate(reversed(self.powers)))
        return xp.maximum(slope * 2 / self.width, least)


@lru_cache(64)
def _shape_basis(shape: SmoothTerm, ages: bytes) -> np.ndarray:
    return shape.weights(np.frombuffer(ages))


class Tabulated(Baseline):
    """A ``law`` times any smooth term. The law is a ``baseline`` times any linear terms.

    ``keys`` are the entries of a mapping of parameters that the law reads.

    Attributes
    ----------
    table
        Without one, the polynomials are computed at every use.
    """

    table: CurveTable | None = None

    def __init__(
        self, law: Baseline, baseline: Baseline, keys: Sequence[str], shape: SmoothTerm | None
    ) -> None:
        self._law = law
        self._baseline = baseline
        self._shape = shape
        self._least_slope = _AGEING if shape else 0.0
        self._of_law = [key for key in keys if key != LEVEL.name]
        self._of_shape = shape.declare()[0].entry_names if shape else []
        self._panels: dict[float, tuple[np.ndarray, Gauss]] = {}
        tabulated = baseline if isinstance(baseline, TabulatedBaseline) else None
        self.side = tabulated.side if tabulated else "left"
        self.knots = sorted(
            {*(tabulated.knot_ages if tabulated else ()), *(shape.knots if shape else ())}
        )

    def limit(self, p: Parameters) -> Array:
        return self._law.limit(p)

    def breaks(self, origin: float) -> tuple[float, ...]:
        return self._law.breaks(origin)

    def _layout(self, origin: float) -> tuple[np.ndarray, Gauss]:
        """Return the panels' edges and their rule."""
        if origin not in self._panels:
            limit = self.limit({"origin": origin})
            singular = singular_at_origin(self._baseline, origin)
            edges = panel_edges(origin, self.knots, self.breaks(origin), limit, singular)
            rule = gauss(8 if singular or limit < np.inf else 4)
            self._panels[origin] = edges, rule
        return self._panels[origin]

    def with_table(self, table: CurveTable) -> "Tabulated":
        """Return the same curve, read from a table."""
        curve = copy.copy(self)
        curve.table = table
        return curve

    def tabulate(self, xp: Namespace, p: Parameters) -> tuple["Tabulated", Array]:
        """Return the curve with a table for these parameters, and each row's `CURVE` in it."""
        edges, rule = self._layout(p["origin"])
        widths = np.diff(edges)
        names = self._of_law + self._of_shape
        positions, vectors = xp.flatten([p[name] for name in names])
        curves = _Curves(p["origin"], positions, dict(zip(names, vectors, strict=True)))

        def at_nodes() -> list[Array]:
            return [self._on_curves(xp, curves, edges[:-1] + node * widths) for node in rule.nodes]

        return self.with_table(CurveTable(xp, edges, rule, at_nodes, curves)), positions

    def _on_curves(self, xp: Namespace, curves: _Curves, x: np.ndarray) -> Array:
        """Return the log hazard for a = 1 at these ages, on one curve after another."""
        p = {"origin": curves.origin, LEVEL.name: 0.0}
        if xp is NUMPY:
            p |= {name: curves.values[name][:, None] for name in self._of_law}
            value = self._law.log_hazard(xp, x, p)
            value = np.broadcast_to(value, (curves.positions.size, len(x))).ravel()
        else:
            curve, age = curves.by(len(x))
            p |= {name: xp.take(curves.values[name], curve) for name in self._of_law}
            value = self._law.log_hazard(xp, xp.take(x, age), p)
        return value if self._shape is None else value + self._shape_at(xp, curves, x)

    def _shape_at(self, xp: Namespace, curves: _Curves, x: np.ndarray) -> Array:
        """Return the smooth term at these ages, on one curve after another."""
        basis = _shape_basis(self._shape, (curves.origin + x).astype(float).tobytes())
        return xp.combine(basis, [curves.values[name] for name in self._of_shape])

    def smooth_edges(self, origin: float) -> np.ndarray:
        """Return the edges of the widest panels within which it is smooth."""
        breaks = [*self.breaks(origin), *(knot - origin for knot in self.knots)]
        singular = singular_at_origin(self._baseline, origin)
        return panel_edges(origin, (), breaks, self.limit({"origin": origin}), singular)

    def of_curves(self, curves: np.ndarray, origin: float) -> tuple["Tabulated", Array]:
        """Return it with a table of only some of its curves, and their positions, in NumPy."""
        assert self.table is not None and self.table.curves is not None
        p = {name: values[whole(curves)] for name, values in self.table.curves.values.items()}
        return self.tabulate(NUMPY, p | {"origin": origin})

    def log_hazard_at(self, x: np.ndarray, p: Parameters) -> np.ndarray:
        """Return log h by x and row, in NumPy, from its table. ``p`` has (1, rows) arrays."""
        assert self.table is not None
        values = self.table.parameters.take(whole(p[CURVE])[0], axis=1)
        of_law, of_shape = np.split(values, [len(self._of_law)])
        p = {**p, **dict(zip(self._of_law, of_law, strict=True))}
        if self._shape is None:
            return self._law.log_hazard(NUMPY, x[:, None], p)
        basis = _shape_basis(self._shape, (p["origin"] + x).tobytes())
        if not self._law.exponential:
            return self._law.log_hazard(NUMPY, x[:, None], p) + basis @ of_shape
        # A straight line is two more columns of the basis.
        ends = self._law.log_hazard(NUMPY, np.array([[0.0], [1.0]]), p)
        return np.column_stack([1 - x, x, basis]) @ np.vstack([ends, of_shape])

    def _at_few_ages(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log h without the table, where the rows share a few ages; or else None.

        The sampler then spares itself the table, unless it needs H too.
        """
        table = self.table
        if table is None or table.curves is None or not isinstance(x, np.ndarray) or x.ndim != 1:
            return None
        most = len(table.edges) * len(table.rule.nodes)
        if len(np.unique(x[: 2 * most])) >= most:  # which spares most data the full count
            return None
        ages, age = np.unique(x, return_inverse=True)
        if not 0 < len(ages) < min(most, len(x) / 4) or ages[0] <= 0 or ages[-1] >= table.edges[-1]:
            return None
        curves, curve = table.curves, whole(p[CURVE])
        of_law = {name: xp.take(curves.values[name], curve) for name in self._of_law}
        value = self._law.log_hazard(xp, x, {**p, **of_law})
        if self._shape is None:
            return value
        return value + xp.take(self._shape_at(xp, curves, ages), curve * len(ages) + age)

    def _locate(self, xp: Namespace, x: Array, p: Parameters) -> tuple[CurveTable, _Location]:
        """Locate x in the table, which is made first if there is none."""
        tabulated, curve = (self, p[CURVE]) if self.table else self.tabulate(xp, p)
        table = tabulated.table
        assert table is not None
        edges = table.edges
        x = np.atleast_1d(x) if isinstance(x, Real) else x
        beyond = None
        if not isinstance(x, np.ndarray) or np.any(x > edges[-1]):
            beyond = xp.maximum(x - edges[-1], 0.0)
            x = xp.where(x > edges[-1], edges[-1], x)
        panel = xp.locate(edges[1:-1], x, self.side)
        index = whole(curve) * (len(edges) - 1) + panel
        powers = [xp.take(coefficients, index) for coefficients in table.contents[0]]
        years = x - xp.take(edges, panel)
        return table, _Location(index, powers, xp.take(np.diff(edges), panel), years, beyond)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log h(x)."""
        if (direct := self._at_few_ages(xp, x, p)) is not None:
            return direct
        place = self._locate(xp, x, p)[1]
        total = p[LEVEL.name] + place.log_hazard()
        if place.beyond is None:
            return total
        return total + place.last_slope(xp, self._least_slope) * place.beyond

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return H(x)."""
        if xp is NUMPY and np.size(x) == 1 and self.table and x <= self.table.edges[-1]:
            if x == 0:  # which spares many a result the table
                return np.zeros(np.broadcast_shapes(*map(np.shape, (x, p[LEVEL.name], p[CURVE]))))
            return np.exp(p[LEVEL.name]) * self.table.integrals_to(x, self.side)[whole(p[CURVE])]
        table, place = self._locate(xp, x, p)
        at_nodes = (xp.exp(place.log_hazard(node)) for node in table.rule.nodes)
        total = xp.take(table.contents[1], place.index)
        total = total + place.years * weighted_sum(table.rule.weights, at_nodes)
        if place.beyond is not None:
            growth = exprel(xp, place.last_slope(xp, self._least_slope) * place.beyond)
            total = total + xp.exp(place.log_hazard()) * place.beyond * growth
        return xp.exp(p[LEVEL.name]) * total
