"""A hazard with values for its parameters: its survival and rates, with frailty integrated out.

With h and H the sum of the frail components and its integral, c and C those of the others, and
L(H) = E[e^(−ZH)] the frailty's Laplace transform::

    S(x) = L(H(x))·e^(−C(x))        μ(x) = h(x)·E[Z | alive at x] + c(x)

One frailty multiplies all transitions, so the rate of each has the same E[Z | alive at x]. The
formulas run in any array namespace.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, Baseline
from bayesfrail.hazards.curves import with_tables
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import Component, Hazard, Scoped, Transition
from bayesfrail.hazards.lexis import Series
from bayesfrail.hazards.stepped import SMOOTH_CURVE, Stepped
from bayesfrail.numerics.namespace import Array, Namespace, Parameters, minimum
from bayesfrail.numerics.special import logaddexp, logsumexp

# Keys in a mapping of parameters, for rows that have them.
KNOWN_FRAILTY = "known frailty"  # an individual's Z, which is then not integrated out
CARRIED = "carried hazard"  # what earlier spells or relatives add to the row's own H

_FAR = 230.0  # the log of an H beyond which frailties work from log H
_NO_RATE = float(np.log(1e-300))


class BoundComponent(NamedTuple):
    """A component, its curve with any tables, and the parameters that the curve reads."""

    component: Component
    curve: Baseline
    p: Parameters


@dataclass(frozen=True, eq=False)
class Mortality:
    """A `Hazard` at the parameters of some rows and draws.

    Methods take x, the years since the origin. Those that take ``H`` save computing the
    `cumulative_hazard` again.

    Attributes
    ----------
    p
        ``"origin"``, and an array over the rows for each parameter. In NumPy, draws come first.
    curves
        Of each component. They hold the tables that rows share, and point into through `p`.
    series
        The annual series that step terms read.
    """

    xp: Namespace
    hazard: Hazard
    p: Parameters
    curves: tuple[Baseline, ...]
    series: Series

    @classmethod
    def of(
        cls, xp: Namespace, hazard: Hazard, p: Parameters, series: Series | None = None
    ) -> "Mortality":
        """Bind a hazard to its parameters, with no tables."""
        series = series or {}
        curves = tuple(
            replace(component.curve, series=component.transition.view(series))
            if isinstance(component.curve, Stepped)
            else component.curve
            for component in hazard.components
        )
        return cls(xp, hazard, p, curves, series)

    # The same hazard at other parameters

    def at(self, p: Parameters) -> "Mortality":
        """Return it at other parameters, whose rows point into the same tables."""
        return Mortality(self.xp, self.hazard, p, self.curves, self.series)

    def assign(self, entries: Parameters) -> "Mortality":
        """Add or replace some entries of its parameters."""
        return self.at({**self.p, **entries})

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Mortality":
        """Apply a function to each parameter that is an array, in NumPy."""
        # Rows share a smooth curve only within one draw, and the function may mix the draws.
        p = {key: value for key, value in self.p.items() if plain_name(key) != SMOOTH_CURVE}
        return self.at({key: function(x) if np.ndim(x) else x for key, x in p.items()})

    def take(self, rows: np.ndarray, zeros: Array) -> "Mortality":
        """Keep some of the rows. ``zeros`` has one element for each, so that all broadcast."""
        by_row = (key for key in self.p if key != "origin")
        return self.assign({key: self.xp.take(self.p[key] + zeros, rows) for key in by_row})

    def broadcast_draws(self, draws: int) -> "Mortality":
        """Broadcast (rows,) arrays to (draws, rows), in NumPy."""
        return self.map(lambda x: np.broadcast_to(x, (draws, len(x))) if x.ndim == 1 else x)

    def carrying(self, carried: Array) -> "Mortality":
        """Add to each row's H the selection from earlier spells or relatives, if any."""
        return self if carried is None else self.assign({CARRIED: carried})

    def raised(self, change: Array) -> "Mortality":
        """Add to the level of every frail component."""
        keys = (component.transition.key(LEVEL.name) for component in self.hazard.frail)
        return self.assign({key: self.p[key] + change for key in keys})

    def keeping(self, keep: Callable[[Component], bool]) -> "Mortality":
        """Keep some of the components."""
        kept = [j for j, component in enumerate(self.hazard.components) if keep(component)]
        hazard = replace(self.hazard, components=tuple(self.hazard.components[j] for j in kept))
        return replace(self, hazard=hazard, curves=tuple(self.curves[j] for j in kept))

    def tabulated(self) -> "Mortality":
        """Add any tables that its curves lack, which make it quicker to use many times."""
        if not self.hazard.has_tables:
            return self
        p, curves = dict(self.p), []
        with np.errstate(all="ignore"):
            for component, curve, view in self.bound:
                curve, entries = with_tables(self.xp, curve, view)
                curves.append(curve)
                p |= component.transition.scope(entries)
        return replace(self, p=p, curves=tuple(curves))

    # Its components

    @cached_property
    def bound(self) -> list[BoundComponent]:
        """Each component, with its curve and its view of the parameters."""
        pairs = zip(self.hazard.components, self.curves, strict=True)
        return [
            BoundComponent(component, curve, component.view(self.p)) for component, curve in pairs
        ]

    @cached_property
    def frail(self) -> list[BoundComponent]:
        """The `bound` components that frailty multiplies."""
        return [bound for bound in self.bound if bound.component.frail]

    def _not_frail(self, transition: Transition | None) -> list[BoundComponent]:
        others = (bound for bound in self.bound if not bound.component.frail)
        return [bound for bound in others if transition in (None, bound.component.transition)]

    @property
    def origin(self) -> float:
        """The age at which x is 0."""
        return self.p["origin"]

    @property
    def selects(self) -> bool:
        """Whether it describes people who differ in frailty, so that the frail die first."""
        return self.hazard.frailty is not None and KNOWN_FRAILTY not in self.p

    @property
    def limit(self) -> Array:
        """The x that nobody outlives."""
        limits = (curve.limit(p) for _, curve, p in self.frail)
        finite = [x for x in limits if not (isinstance(x, float) and x == np.inf)]
        return reduce(partial(minimum, self.xp), finite) if finite else np.inf

    def before_limit(self, x: Array) -> Array:
        """Return x, or just short of the limit if that comes first."""
        limit = self.limit
        if isinstance(limit, float) and limit == np.inf:
            return x
        return minimum(self.xp, x, (1 - 1e-12) * limit)

    # The frail components, for Z = 1

    def log_baselines(self, x: Array) -> list[Array]:
        """Return log h(x) of each frail component, of which each transition has one."""
        return [curve.log_hazard(self.xp, x, p) for _, curve, p in self.frail]

    def log_baseline(self, x: Array) -> Array:
        """Return log h(x)."""
        return log_sum(self.xp, self.log_baselines(x))

    def cumulative_baselines(self, x: Array) -> list[Array]:
        """Return H(x) of each frail component."""
        return [curve.cumulative_hazard(self.xp, x, p) for _, curve, p in self.frail]

    def total_of(self, cumulative_baselines: Sequence[Array]) -> Array:
        """Add up the components' H, and any that is carried."""
        carried = [self.p[CARRIED]] if CARRIED in self.p else []
        return _sum([*cumulative_baselines, *carried])

    def cumulative_hazard(self, x: Array) -> Array:
        """Return the H(x) that has selected the frailty of those alive at x."""
        return self.total_of(self.cumulative_baselines(x))

    @property
    def works_from_logs(self) -> bool:
        """Whether H may overflow, so that log H is used in its place."""
        return self.hazard.overflows and CARRIED not in self.p

    def reusable_cumulative_hazard(self, x: Array) -> Array:
        """Return the ``H`` to pass to other methods, or None if it `works_from_logs`."""
        return None if self.works_from_logs else self.cumulative_hazard(x)

    def log1p_cumulative_hazard(self, x: Array) -> Array:
        """Return log(1 + H(x)) of a hazard that overflows, which has one frail component."""
        ((_, curve, p),) = self.frail
        return curve.log1p_cumulative_hazard(self.xp, x, p)

    # The other components, of one transition or of all

    def log_constant_part(self, x: Array, transition: Transition | None = None) -> Array:
        """Return log c(x), the hazard that is the same at any frailty."""
        others = self._not_frail(transition)
        return log_sum(self.xp, [curve.log_hazard(self.xp, x, p) for _, curve, p in others])

    def cumulative_constant_part(self, x: Array, transition: Transition | None = None) -> Array:
        """Return C(x), its integral from 0."""
        others = self._not_frail(transition)
        return _sum([curve.cumulative_hazard(self.xp, x, p) for _, curve, p in others])

    # With frailty integrated out

    def _selection(self, x: Array, H: Array, mean: bool) -> Array:
        """Return log E[e^(−ZH)], or with ``mean`` log E[Z | alive]."""
        xp, frailty, v = self.xp, self.hazard.frailty, self.p[VARIANCE.name]
        assert frailty is not None

        def near(H: Array) -> Array:
            return frailty.log_tilted_moment(xp, H, v, 1) if mean else frailty.log_laplace(xp, H, v)

        if H is not None or not self.works_from_logs:
            return near(self.cumulative_hazard(x) if H is None else H)
        log_H = self.log1p_cumulative_hazard(x)
        far = log_H > _FAR
        log_laplace, log_mean = frailty.far_tail(xp, xp.where(far, log_H, _FAR), v)
        tail = log_mean if mean else log_laplace
        return xp.where(far, tail, near(xp.expm1(xp.where(far, _FAR, log_H))))

    def log_laplace(self, x: Array, H: Array = None) -> Array:
        """Return log E[e^(−ZH(x))], the log survival from the frail components alone."""
        if self.selects:
            return self._selection(x, H, mean=False)
        H = self.cumulative_hazard(x) if H is None else H
        return -H * self.p.get(KNOWN_FRAILTY, 1.0)

    def log_survival(self, x: Array, H: Array = None) -> Array:
        """Return log S(x)."""
        log_laplace = self.log_laplace(x, H)
        return (
            log_laplace - self.cumulative_constant_part(x) if self.hazard.not_frail else log_laplace
        )

    def log_mean_frailty(self, x: Array, H: Array = None) -> Array:
        """Return log E[Z | alive at x], which is 0 without frailty."""
        if self.selects:
            return self._selection(x, H, mean=True)
        return self.xp.log(self.p[KNOWN_FRAILTY]) if KNOWN_FRAILTY in self.p else 0.0

    def log_hazards(
        self, x: Array, H: Array = None, log_baselines: Sequence[Array] | None = None
    ) -> list[Array]:
        """Return log μ(x) of each transition. Pass the ``log_baselines`` if they are at hand."""
        log_mean = self.log_mean_frailty(x, H)
        log_baselines = self.log_baselines(x) if log_baselines is None else log_baselines
        terms: dict[Transition, list[Array]] = {death: [] for death in self.hazard.transitions}
        for component, log_baseline in zip(self.hazard.frail, log_baselines, strict=True):
            terms[component.transition].append(log_baseline + log_mean)
        for component, curve, p in self._not_frail(None):
            terms[component.transition].append(curve.log_hazard(self.xp, x, p))
        return [log_sum(self.xp, of_transition) for of_transition in terms.values()]

    def log_hazard(self, x: Array, H: Array = None) -> Array:
        """Return log μ(x), of all transitions together."""
        log_frail = self.log_baseline(x) + self.log_mean_frailty(x, H)
        if not self.hazard.not_frail:
            return log_frail
        return logaddexp(self.xp, log_frail, self.log_constant_part(x))


def plain_name(key: Any) -> str:
    """Return a parameter's name without the transition that it belongs to."""
    return key.name if isinstance(key, Scoped) else key


def _sum(terms: Sequence[Array]) -> Array:
    return reduce(add, terms) if terms else 0.0


def log_sum(xp: Namespace, logs: Sequence[Array]) -> Array:
    """Return the log of a sum from its terms' logs. An empty sum is tiny, so as to stay finite."""
    if len(logs) < 2:
        return logs[0] if logs else _NO_RATE
    return logaddexp(xp, *logs) if len(logs) == 2 else logsumexp(xp, logs)
