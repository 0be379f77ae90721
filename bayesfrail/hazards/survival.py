"""The `Survival` protocol, which is all that predictions know of mortality.

A fitted hazard implements it as `ModelSurvival`. `Closed` ends a life table with known rates,
`Perturbed` multiplies the rates at some ages for a sensitivity analysis, and `period_table` has a
third. All of them run in NumPy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.curves import horizon
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import Component, Hazard
from bayesfrail.hazards.lexis import INSTANT
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, whole

CLOSING = "closing schedule"  # the key of each profile's schedule, in a mapping of parameters


class Survival(Protocol):
    """The survival of some profiles in some draws. Methods take x, the years since the origin."""

    @property
    def mortality(self) -> Mortality:
        """The fitted hazard that it rests on, whose parameters give its rows."""

    def over(self, mortality: Mortality) -> "Survival":
        """Return the same kind of survival for other rows or draws of that hazard."""

    def without(self, removed: Callable[[Component], bool], since: float) -> "Survival":
        """Return the survival in which nobody dies of some components from x = ``since`` on."""

    def log_survival(self, x: Array) -> np.ndarray:
        """Return log S(x), which is −inf past the limit and where H overflows."""

    def rate(self, x: Array) -> np.ndarray:
        """Return μ(x), also where it is 0 or infinite. At New Year it is the new year's."""

    def component_rates(self, x: Array) -> list[np.ndarray]:
        """Return the rate of each component of the fitted hazard, among those alive at x."""

    def cumulative_hazard(self, x: Array) -> np.ndarray:
        """Return the H that has selected the frailty of those alive at x."""

    def breakpoints(self) -> np.ndarray:
        """Return the x at which the rate jumps, by row or for all rows. inf is padding."""

    def limit(self) -> Array:
        """Return the x that nobody outlives."""

    def is_stepped(self, x: float) -> bool:
        """Say whether the rate rises in steps around x, so that its derivative means nothing."""


def map_rows(survival: Survival, function: Callable[[np.ndarray], np.ndarray]) -> Survival:
    """Apply a function to each array of parameters, as for choosing or reshaping rows."""
    return survival.over(survival.mortality.map(function))


def take_rows(survival: Survival, index: slice | np.ndarray) -> Survival:
    """Index the first axis of each array of parameters."""
    return map_rows(survival, lambda values: values[index])


def death_shares(survival: Survival, x: Array) -> list[np.ndarray]:
    """Return the share of each of the hazard's `parts` in the deaths at x."""
    hazard = survival.mortality.hazard
    rates: dict[Any, Array] = dict.fromkeys(hazard.parts, 0.0)
    for component, rate in zip(hazard.components, survival.component_rates(x), strict=True):
        rates[component.part] = rates[component.part] + rate
    total = reduce(add, rates.values())
    return [rate / total for rate in rates.values()]


def join_breakpoints(breakpoints: Sequence[np.ndarray]) -> np.ndarray:
    """Join (rows, jumps) arrays along the jumps. An array of one row holds for all rows."""
    rows = max(map(len, breakpoints))
    return np.hstack([np.broadcast_to(x, (rows, x.shape[1])) for x in breakpoints])


@dataclass(frozen=True, eq=False)
class Deleted(Baseline):
    """A curve that is 0 from x = `since` on, in NumPy. Its earlier selection of frailty stays."""

    curve: Baseline
    since: float

    def limit(self, p: Parameters) -> Array:
        limit = self.curve.limit(p)
        return np.inf if np.all(limit > self.since) else limit

    def breaks(self, origin: float) -> tuple[float, ...]:
        earlier = (x for x in self.curve.breaks(origin) if x < self.since)
        return (*earlier, self.since) if self.since > 0 else ()

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        earlier = self.curve.log_hazard(xp, np.minimum(x, self.since), p)
        return np.where(x < self.since, earlier, -np.inf)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        end = np.full((1,) * np.ndim(x), self.since)
        earlier = end if np.all(x >= end) else np.minimum(x, end)
        return self.curve.cumulative_hazard(xp, earlier, p) + np.zeros(np.shape(x))


def undeleted(curve: Baseline) -> tuple[Baseline, float]:
    """Return a curve as it was fitted, and the x from which it is deleted, which may be inf."""
    return (curve.curve, curve.since) if isinstance(curve, Deleted) else (curve, np.inf)


@dataclass(frozen=True, eq=False)
class ModelSurvival:
    """The `Survival` of a hazard as it was fitted, or with some components deleted."""

    mortality: Mortality

    def over(self, mortality: Mortality) -> "ModelSurvival":
        return ModelSurvival(mortality)

    def without(self, removed: Callable[[Component], bool], since: float) -> "ModelSurvival":
        def deleted(curve: Baseline) -> Baseline:
            whole, earlier = undeleted(curve)
            return Deleted(whole, min(earlier, since))

        pairs = zip(self.mortality.hazard.components, self.mortality.curves, strict=True)
        curves = tuple(
            deleted(curve) if removed(component) else curve for component, curve in pairs
        )
        return ModelSurvival(replace(self.mortality, curves=curves))

    @np.errstate(all="ignore")
    def log_survival(self, x: Array) -> np.ndarray:
        mortality = self.mortality
        if mortality.works_from_logs:
            log_survival = mortality.log_survival(x)
            return np.where(np.isnan(log_survival), -np.inf, log_survival)
        by_component = []
        for _, curve, p in mortality.frail:
            end = horizon(undeleted(curve)[0], p)
            by_component.append(
                curve.cumulative_hazard(NUMPY, np.minimum(x, end) if np.any(end < np.inf) else x, p)
            )
        H = mortality.total_of(by_component)
        gone = np.asarray((x >= mortality.limit) | (H > 1e300))
        beyond = self._past_overflow(x) if gone.any() else -np.inf
        return np.where(gone, beyond, mortality.log_survival(x, H))

    def _past_overflow(self, x: Array) -> Array:
        """Return log S where H overflows. With a large variance, many are still alive there."""
        mortality, frailty = self.mortality, self.mortality.hazard.frailty
        if frailty is None or not mortality.selects or len(mortality.frail) != 1:
            return -np.inf
        ((_, curve, p),) = mortality.frail
        if not curve.exponential:
            return -np.inf
        log_H = curve.log_hazard(NUMPY, x, p) - np.log(curve.log_rise(NUMPY, 1.0, p))  # h/b
        beyond = frailty.far_tail(NUMPY, log_H, p[VARIANCE.name])[0]
        return np.where(beyond < 0, beyond - mortality.cumulative_constant_part(x), -np.inf)

    def just_after(self, x: Array) -> Array:
        """Return x, moved past any New Year that falls on it."""
        return x + 2 * INSTANT if any(term.runs for term in self.mortality.hazard.steps) else x

    @np.errstate(divide="ignore")
    def component_rates(self, x: Array, log_mean_frailty: Array = None) -> list[np.ndarray]:
        x = self.just_after(x)
        log_mean = (
            self.mortality.log_mean_frailty(x) if log_mean_frailty is None else log_mean_frailty
        )
        return [
            np.exp(curve.log_hazard(NUMPY, x, p) + (log_mean if component.frail else 0.0))
            for component, curve, p in self.mortality.bound
        ]

    def rate(self, x: Array) -> np.ndarray:
        return reduce(add, self.component_rates(x))

    def cumulative_hazard(self, x: Array) -> np.ndarray:
        return self.mortality.cumulative_hazard(x)

    def breakpoints(self) -> np.ndarray:
        bound = self.mortality.bound
        for_all = sorted({x for _, curve, p in bound for x in curve.breaks(p["origin"])})
        by_term = {term: p for component, _, p in bound for term in component.terms}
        by_row = [x for term, p in by_term.items() for x in term.breakpoints(p)]
        return join_breakpoints([*by_row, np.array([for_all], dtype=float)])

    def limit(self) -> Array:
        return self.mortality.limit

    def is_stepped(self, x: float) -> bool:
        return has_steps(self.mortality.hazard, self.mortality.origin)


def has_steps(hazard: Hazard, origin: float) -> bool:
    """Say whether a hazard jumps at cuts, birthdays or New Years."""
    return bool(hazard.breaks(origin) or hazard.has_step_terms)


def without_excess(mortality: Mortality) -> Mortality:
    """Return the hazard of people who die at a population's known rates alone."""
    return ModelSurvival(mortality).without(lambda component: not component.known, 0.0).mortality


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A `Survival` that delegates to an `inner` one whatever a subclass does not override."""

    inner: Survival

    @property
    def mortality(self) -> Mortality:
        return self.inner.mortality

    def over(self, mortality: Mortality) -> Self:
        return replace(self, inner=self.inner.over(mortality))

    def without(self, removed: Callable[[Component], bool], since: float) -> Self:
        return replace(self, inner=self.inner.without(removed, since))

    def component_rates(self, x: Array) -> list[np.ndarray]:
        return self.inner.component_rates(x)

    def cumulative_hazard(self, x: Array) -> np.ndarray:
        return self.inner.cumulative_hazard(x)

    def limit(self) -> Array:
        return self.inner.limit()

    def is_stepped(self, x: float) -> bool:
        return self.inner.is_stepped(x)


@dataclass(frozen=True, eq=False)
class Closed(Adjusted):
    """From `age` on, everyone dies at known `rates`, whatever their frailty."""

    rates: Schedules
    age: float

    @property
    def _closing_x(self) -> float:
        return self.age - self.mortality.origin

    @property
    def _schedule(self) -> np.ndarray:
        return whole(self.mortality.p.get(CLOSING, 0))

    def log_survival(self, x: Array) -> np.ndarray:
        age = np.maximum(self.mortality.origin + x, self.age)
        later, before = (self.rates.integral(self._schedule, a) for a in (age, np.array(self.age)))
        return self.inner.log_survival(np.minimum(x, self._closing_x)) - (later - before)

    def rate(self, x: Array) -> np.ndarray:
        known = self.rates.rate(self._schedule, self.mortality.origin + x)
        return np.where(x < self._closing_x, self.inner.rate(np.minimum(x, self._closing_x)), known)

    def cumulative_hazard(self, x: Array) -> np.ndarray:
        return self.inner.cumulative_hazard(np.minimum(x, self._closing_x))

    def breakpoints(self) -> np.ndarray:
        earlier = self.inner.breakpoints()
        ages = np.array([[self.age, *(age for age in self.rates.ages if age > self.age)]])
        earlier = np.where(earlier < self._closing_x, earlier, np.inf)
        return join_breakpoints([earlier, ages - self.mortality.origin])

    def limit(self) -> Array:
        limit = self.inner.limit()
        return np.where(limit > self._closing_x, np.inf, limit)

    def is_stepped(self, x: float) -> bool:
        return x >= self._closing_x or self.inner.is_stepped(x)


class RatePerturbation(NamedTuple):
    """Before the age `first`, and from `last` to `until`, rates are multiplied by `factor`."""

    first: float
    last: float
    until: float
    factor: float


@dataclass(frozen=True, eq=False)
class Perturbed(Adjusted):
    """Fitted rates times a factor at some ages, to measure how much a result depends on them.

    A population's known rates stay as they are.
    """

    perturbation: RatePerturbation

    @property
    def _edges(self) -> np.ndarray:
        first, last, until = np.maximum(np.array(self.perturbation[:3]) - self.mortality.origin, 0)
        return np.array([min(first, until), min(max(last, first), until), until])

    @cached_property
    def _known(self) -> Mortality:
        return self.mortality.keeping(lambda component: component.known)

    def breakpoints(self) -> np.ndarray:
        return join_breakpoints(
            [self.inner.breakpoints(), np.unique(self._edges[self._edges > 0])[None]]
        )

    def rate(self, x: Array) -> np.ndarray:
        first, last, until = self._edges
        perturbed = (x < first) | ((x > last) & (x < until))
        rate = self.inner.rate(x)
        known = np.exp(self._known.log_constant_part(x))
        return np.where(perturbed, known + (rate - known) * self.perturbation.factor, rate)

    def _fitted_log_survival(self, x: Array) -> np.ndarray:
        return self.inner.log_survival(x) + self._known.cumulative_constant_part(x)

    def log_survival(self, x: Array) -> np.ndarray:
        unchanged = self.inner.log_survival(x)
        with np.errstate(invalid="ignore"):
            to_first, to_last, to_until = (
                self._fitted_log_survival(np.minimum(x, edge)) for edge in self._edges
            )
            changed = unchanged + (self.perturbation.factor - 1) * (to_first + to_until - to_last)
        return np.where(unchanged == -np.inf, unchanged, changed)
