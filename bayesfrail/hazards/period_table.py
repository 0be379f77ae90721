"""The period life table of a population with frailty.

Those aged x today met other rates when they were younger. With k a linear trend, h today's
baseline and μ the rate of the period table::

    H(x) = R(x)·∫ h(s)·e^(−k·(x − s)) ds        μ(x) = h(x)·E[Z | alive after H(x)]

R allows for step terms, such as random walks. With ΔH₁ a year's part of that integral, and mᵢ the
terms' factor i years ago over this year's::

    R(x) = Σ mᵢ·ΔH₁(x − i) / Σ ΔH₁(x − i)

R is computed for every fifth cohort, and its log is a cubic spline between those. That moves a
life expectancy by less than 0.001 years. Terms that differ from one cohort to the next get R for
each. Where mortality has fallen, people were selected harder than today's rates would select them.
μ has no closed integral, so it is tabulated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy.interpolate import CubicSpline

from bayesfrail.hazards.baselines.base import LEVEL, Baseline, singular_at_origin
from bayesfrail.hazards.curves import times_linear_terms
from bayesfrail.hazards.hazard import Component
from bayesfrail.hazards.lexis import LinearTerm, Series, StepTerm
from bayesfrail.hazards.mortality import KNOWN_FRAILTY, BoundComponent, Mortality
from bayesfrail.hazards.survival import ModelSurvival, Survival, undeleted
from bayesfrail.hazards.tabulated import CURVE, CurveTable, Tabulated, panel_edges
from bayesfrail.numerics.gauss import Gauss, gauss
from bayesfrail.numerics.namespace import NUMPY, Array, Parameters, whole
from bayesfrail.numerics.splines import polynomial

_ROW = "row of the period table"  # the key of each profile's, in a mapping of parameters
_EARLY_EDGES = 5 * 0.7 ** np.arange(1, 9)  # more panels, for lives that are short
_LOWEST = -600.0  # log rate in the table
_OLDEST = 115.0  # the age from which R is constant
_FEWEST_YEARS = 10


@dataclass(frozen=True, eq=False)
class _PastRatio:
    """The cubic spline of log R, as coefficients by power, interval between knots, and row."""

    knots: np.ndarray
    powers: np.ndarray

    @classmethod
    def of(
        cls, bound: BoundComponent, series: Series, shape: tuple[int, ...]
    ) -> "_PastRatio | None":
        """Return it, or None if the past has no step terms. Parameters are (*shape, 1)."""
        component, p = bound.component, bound.p
        steps = [term for term in component.past if isinstance(term, StepTerm)]
        if not steps:
            return None
        curve = undeleted(bound.curve)[0]
        count = int(min(max(_OLDEST - p["origin"], _FEWEST_YEARS), np.min(curve.limit(p)) - 1))
        years = np.arange(count)
        yearly = np.diff(
            curve.cumulative_hazard(NUMPY, years + 1.0, {**p, LEVEL.name: 0.0}), prepend=0
        )
        histories = [term.history(p, component.transition.view(series), count) for term in steps]
        ages = np.union1d(
            [0, 1, 2, count - 1], years[:: 1 if any(x.by_cohort for x in steps) else 5]
        )
        log_ratios = []
        for age in ages:  # in the middle of the year, so half of it has been lived
            ago = np.arange(age + 1)
            weights = yearly[..., age - ago] * np.where(ago, 1, 0.5)
            weights = weights * np.exp(-_past_trend(bound) * ago)
            change = reduce(add, (history(ago, age - ago) for history in histories))
            then = np.sum(weights * np.exp(change), axis=-1)
            log_ratios.append(np.log(then / weights.sum(axis=-1)))
        by_row = np.array([np.broadcast_to(value, shape).ravel() for value in log_ratios])
        return cls(ages + 0.5, CubicSpline(ages + 0.5, np.nan_to_num(by_row)).c)

    def at(self, x: Array, row: Array) -> np.ndarray:
        """Return R(x)."""
        x = np.clip(x, self.knots[0], self.knots[-1])
        interval = np.searchsorted(self.knots[1:-1], x)
        powers = [power[interval, whole(row)] for power in self.powers]
        return np.exp(polynomial(powers, x - self.knots[interval]))


def _past_trend(bound: BoundComponent) -> Array:
    """Return k, the linear trend under which survivors were selected."""
    return sum(term.rise(bound.p) for term in bound.component.past if isinstance(term, LinearTerm))


def _along_cohort(bound: BoundComponent, x: Array) -> tuple[Baseline, Parameters]:
    """Return the curve under which today's survivors at x have lived, and its parameters."""
    curve = times_linear_terms(undeleted(bound.curve)[0], bound.component.past)
    if not any(isinstance(term, LinearTerm) for term in bound.component.past):
        return curve, bound.p
    return curve, {**bound.p, LEVEL.name: bound.p[LEVEL.name] - _past_trend(bound) * x}


@dataclass(frozen=True, eq=False)
class PeriodTable:
    """The `Survival` at one period's rates, of people whose frailty earlier rates have selected.

    Attributes
    ----------
    today
        The survival if today's hazards had always held, which is an individual's too.
    ratios
        R of each frail component.
    frail_rates
        The part of μ that frailty multiplies, as a table.
    """

    today: ModelSurvival
    ratios: tuple[_PastRatio | None, ...]
    frail_rates: Tabulated

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, today: ModelSurvival) -> "PeriodTable":
        """Tabulate μ for each draw and profile."""
        p = {key: value for key, value in today.mortality.p.items() if key != KNOWN_FRAILTY}
        shape = np.broadcast_shapes(*map(np.shape, p.values()))
        rows = {_ROW: np.arange(np.prod(shape, dtype=int)).reshape(shape)}
        population = today.mortality.at(p | rows).map(lambda values: values[..., None])
        hazard = population.hazard
        curve = hazard.tabulated or Tabulated(hazard.baseline, hazard.baseline, (), None)
        ratios = tuple(_PastRatio.of(bound, population.series, shape) for bound in population.frail)
        untabulated = cls(ModelSurvival(population), ratios, curve)

        edges, rule = _panels(population, curve.knots)
        by_panel = (*shape, len(edges) - 1)
        log_rates = (
            untabulated._log_frail_rate(edges[:-1] + u * np.diff(edges)) for u in rule.nodes
        )
        at_nodes = [np.fmax(np.broadcast_to(x, by_panel), _LOWEST).ravel() for x in log_rates]
        table = CurveTable(NUMPY, edges, rule, lambda: at_nodes)
        return cls(ModelSurvival(today.mortality.assign(rows)), ratios, curve.with_table(table))

    @property
    def mortality(self) -> Mortality:
        return self.today.mortality

    def over(self, mortality: Mortality) -> "PeriodTable":
        return PeriodTable(ModelSurvival(mortality), self.ratios, self.frail_rates)

    def without(self, removed: Callable[[Component], bool], since: float) -> "PeriodTable":
        return PeriodTable.of(self.today.without(removed, since))

    def cumulative_hazard(self, x: Array) -> np.ndarray:
        total = 0.0
        for bound, ratio in zip(self.mortality.frail, self.ratios, strict=True):
            curve, p = _along_cohort(bound, x)
            since = undeleted(bound.curve)[1]
            H = curve.cumulative_hazard(NUMPY, x if since == np.inf else np.minimum(x, since), p)
            total = total + (H * ratio.at(x, p[_ROW]) if ratio else H)
        return np.asarray(total)

    def _log_mean_frailty(self, x: Array) -> Array:
        mortality = self.mortality
        if not mortality.selects:
            return mortality.log_mean_frailty(x)
        if mortality.works_from_logs:  # such a law has one component, and only a trend behind it
            curve, p = _along_cohort(mortality.frail[0], x)
            frail = mortality.keeping(lambda component: component.frail)
            return replace(frail, curves=(curve,), p=p).log_mean_frailty(x)
        return mortality.log_mean_frailty(x, self.cumulative_hazard(x))

    def _log_frail_rate(self, x: Array) -> np.ndarray:
        return self.mortality.log_baseline(x) + self._log_mean_frailty(x)

    def component_rates(self, x: Array) -> list[np.ndarray]:
        return self.today.component_rates(x, self._log_mean_frailty(x))

    def rate(self, x: Array) -> np.ndarray:
        return reduce(add, self.component_rates(x))

    @np.errstate(all="ignore")
    def log_survival(self, x: Array) -> np.ndarray:
        mortality = self.mortality
        if not mortality.selects:
            return self.today.log_survival(x)
        rows = {CURVE: mortality.p[_ROW], LEVEL.name: 0.0}
        total = self.frail_rates.cumulative_hazard(NUMPY, x, rows)
        total = total + mortality.cumulative_constant_part(x)
        return np.where((x >= mortality.limit) | np.isnan(total), -np.inf, -total)

    def breakpoints(self) -> np.ndarray:
        return self.today.breakpoints()

    def limit(self) -> Array:
        return self.today.limit()

    def is_stepped(self, x: float) -> bool:
        return self.today.is_stepped(x)


def _panels(mortality: Mortality, knots: Sequence[float]) -> tuple[np.ndarray, Gauss]:
    """Return the edges of the panels on which the frail part of μ is smooth, and their rule."""
    frail = mortality.keeping(lambda component: component.frail)
    origin = frail.bound[0].p["origin"]
    singular = singular_at_origin(frail.hazard.baseline, origin)
    limit = np.min(frail.limit)
    breaks = np.unique(ModelSurvival(frail).breakpoints()).tolist()
    edges = panel_edges(origin, knots, breaks, limit, singular)
    edges = np.union1d(edges, _EARLY_EDGES[edges[-1] > _EARLY_EDGES])
    return edges, gauss(6 if singular or limit < np.inf else 4)


def selected_by_the_past(today: ModelSurvival) -> Survival:
    """Return the `PeriodTable` where past rates selected frailty, else ``today``."""
    return PeriodTable.of(today) if today.mortality.hazard.is_period_table else today
