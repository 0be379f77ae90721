"""The death rates of one calendar time, in a population with frailty.

Those aged x today met other rates when they were younger. With k the trend, h today's baseline and
μ the rate of a period life table::

    H(x) = ∫ h(s)·e^(−k·(x − s)) ds        μ(x) = h(x)·E[Z | alive after H(x)]

Walks multiply H by the ratio that `past` gives. Where mortality has fallen, people were selected
harder than today's rates would select them. μ has no closed integral, so it is tabulated.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, singular_at_origin
from bayesfrail.hazards.causes import named_for
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.panels import panel_edges
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.past import Past
from bayesfrail.hazards.tabulated import CURVE, TABLE, CurveTable, Tabulated
from bayesfrail.hazards.trend import TREND, Trend
from bayesfrail.hazards.walks import Walks
from bayesfrail.hazards.wrapped import Wrapped
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import NUMPY, Array, Parameters

_KEYS = {TABLE: "table of period rates", CURVE: "period rates in the table"}
_PAST = "past of the period rates"
_OURS = set(_KEYS.values())
_EARLY = 5 * 0.7 ** np.arange(1, 9)  # more edges, for lives that are short
_LOWEST = -600.0  # log rate in a table


@dataclass(frozen=True, kw_only=True)
class PeriodTable(Wrapped):
    """The inner hazard is that of one calendar time, which a trend or walks have led up to."""

    trend: bool = True
    earlier: Walks | None = None

    def declare(self) -> tuple[Parameter, ...]:
        """Give the inner hazard's parameters, and any trend."""
        return (*self.plain.declare(), TREND) if self.trend else self.plain.declare()

    @cached_property
    def _today(self) -> Hazard:
        """One cause under today's rates."""
        return replace(self.plain, causes=(), removal=None)

    @cached_property
    def _cohort(self) -> Hazard:
        """What frailty multiplies of one cause, along the life of a cohort."""
        return Hazard(self._today.curve, self.frailty, (Trend(),) if self.trend else ())

    @cached_property
    def _reader(self) -> Tabulated:
        return self.tabulated or Tabulated(self._today.curve, self.baseline, (), None)

    def _load_of_cause(self, x: Array, lived: Array, p: Parameters) -> np.ndarray:
        """Give the H that one cause had put on those who are at x today, when they were younger."""
        born = {**p, LEVEL.name: p[LEVEL.name] - p[TREND.name] * x} if self.trend else p
        load = self._cohort.load(lived, born)
        return load * p[_PAST].ratio(x, p[_KEYS[CURVE]]) if self.earlier else load

    def load(self, x: Array, p: Parameters) -> np.ndarray:
        """Give the H that those at x today have survived."""
        removed, since = self.removal or ((), np.inf)
        loads = (
            self._load_of_cause(x, np.minimum(x, since) if k in removed else x, its)
            for k, its in enumerate(self.each_cause(p))
        )
        return reduce(np.add, loads)

    def _log_frail_rate(self, x: Array, p: Parameters) -> np.ndarray:
        if self.curve.overflows:  # which does better without H, and has only a trend behind it
            born = {**p, LEVEL.name: p[LEVEL.name] - p[TREND.name] * x}
            return self._cohort.log_hazard(NUMPY, x, born)
        mean = self.log_mean_frailty(NUMPY, x, p, self.load(x, p))
        return self.curve.log_hazard(NUMPY, x, p) + mean

    def under_current_conditions(self) -> Hazard:
        """Give the inner hazard."""
        return self.plain

    def shares(self, x: Array, p: Parameters) -> list[np.ndarray]:
        """Give the shares in its own rate."""
        return Hazard.shares(self, x, p)

    def rate(self, x: Array, p: Parameters) -> np.ndarray:
        """Give μ(x)."""
        if not self.selects:
            return self.plain.rate(x, p)
        return np.exp(self._log_frail_rate(x, p)) + self.background(NUMPY, x, p)

    def prepared(self, p: Parameters) -> Parameters:
        """Add the table of μ."""
        p = self.plain.prepared({name: value for name, value in p.items() if name not in _OURS})
        origin = p["origin"]
        singular = singular_at_origin(self.baseline, origin)
        limit = np.min(self.limit(p))
        edges = panel_edges(origin, self._reader.knots, self.breaks(origin), limit, singular)
        edges = np.union1d(edges, _EARLY[edges[-1] > _EARLY])
        rule = gauss(6 if singular or limit < np.inf else 4)
        shape = np.broadcast_shapes(*map(np.shape, p.values()))
        p = {**p, _KEYS[CURVE]: np.arange(np.prod(shape, dtype=int)).reshape(shape)}
        wide = {name: value[..., None] if np.ndim(value) else value for name, value in p.items()}
        widths = np.broadcast_to(np.diff(edges), (*shape, len(edges) - 1))
        at_nodes = []
        with np.errstate(all="ignore"):
            if self.earlier:
                wide[_KEYS[CURVE]] = p[_KEYS[CURVE]][..., None]
                for k, its in enumerate(self.each_cause(wide)):
                    past = {_PAST: Past.of(self._today, self.earlier, its)}
                    past = named_for(k, past) if self.causes else past
                    p |= past
                    wide |= past
            for node in rule.nodes:
                x = edges[:-1] + node * np.diff(edges)
                log_rate = self._log_frail_rate(x, wide)
                at_nodes.append(np.fmax(np.broadcast_to(log_rate, widths.shape), _LOWEST).ravel())
        table = CurveTable(NUMPY, edges, rule, lambda: at_nodes, widths.ravel())
        return {**p, _KEYS[TABLE]: table}

    def log_survival_anywhere(self, x: Array, p: Parameters, carried: Array = None) -> np.ndarray:
        """Give −∫ μ."""
        if not self.selects:
            return self.plain.log_survival_anywhere(x, p, carried)
        entries = {name: p[key] for name, key in _KEYS.items()} | {LEVEL.name: 0.0}
        with np.errstate(all="ignore"):
            total = self._reader.cumulative_hazard(NUMPY, x, entries)
            total = total + self.cumulative_background(NUMPY, x, p)
        return np.where((x >= self.limit(p)) | np.isnan(total), -np.inf, -total)
