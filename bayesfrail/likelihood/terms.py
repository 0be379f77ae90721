"""The terms of which the likelihood of independent lifetimes is a weighted sum.

Rows, collapsed rows and interpolation nodes are all `Terms`. They differ only in where the terms
lie and what they weigh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add, mul
from typing import Literal, Protocol

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.curves import ScaledRates
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.numerics.special import log1mexp

_STEPS = 4
_SHORT = 2.0  # years
_TINY = 1e-300
_SMALL = 1e-100  # the same, where a gradient divides by its square


def weighted(weights: Sequence[Array], values: Sequence[Array]) -> Array:
    """Return the sum of the products."""
    return reduce(add, map(mul, weights, values))


def log_shares_between(
    mortality: Mortality, x: Array, width: Array, *, at_risk: bool = False
) -> list[Array]:
    """Return the log of each transition's share in the deaths from x to x + width.

    Over a short step, the frail hazard's integral is shared out as ΔHₖ/ΔH, and each transition adds
    the integral of its other components. Steps are weighted by their deaths, which leaves an error
    of second order in their length. Richardson extrapolation from 2 and 4 steps removes that.

    With ``at_risk`` it is the share in the integral of the hazard, for someone who stayed alive.
    That is for NumPy, and one step does where frailty has no time to change.
    """
    xp, hazard = mortality.xp, mortality.hazard
    one_step = at_risk and (not mortality.selects or np.max(width, initial=0) <= _SHORT)
    count = 1 if one_step else _STEPS
    edges = [mortality.before_limit(x + width * (j / count)) for j in range(count + 1)]
    frail = [mortality.cumulative_baselines(edge) for edge in edges]
    if one_step and not hazard.not_frail:  # frailty then drops out
        rises = np.abs(np.subtract(frail[1], frail[0])) + _TINY
        return list(np.log(rises / rises.sum(axis=0)))
    others = [
        [mortality.cumulative_constant_part(edge, transition) for transition in hazard.transitions]
        for edge in edges
    ]
    totals = [mortality.total_of(by_transition) for by_transition in frail]
    log_laplace = [mortality.log_laplace(edge, H) for edge, H in zip(edges, totals, strict=True)]
    log_alive = [
        value - reduce(add, by_transition)
        for value, by_transition in zip(log_laplace, others, strict=True)
    ]
    gone = [log_alive[0] - value for value in log_alive]
    gone = gone if at_risk else [-xp.expm1(-value) for value in gone]

    def deaths_in_step(i: int, j: int) -> list[Array]:
        """Return each cause's deaths between two of the edges."""
        frail_rises = [after - before for before, after in zip(frail[i], frail[j], strict=True)]
        if not hazard.not_frail:
            weight = (gone[j] - gone[i] + _TINY) / (totals[j] - totals[i] + _TINY)
            return [weight * rise for rise in frail_rises]
        mean_frailty = (log_laplace[i] - log_laplace[j]) / (totals[j] - totals[i] + _SMALL)
        weight = (gone[j] - gone[i] + _SMALL) / (log_alive[i] - log_alive[j] + _SMALL)
        by_transition = zip(frail_rises, others[i], others[j], strict=True)
        return [
            weight * (mean_frailty * rise + after - before) for rise, before, after in by_transition
        ]

    def log_shares(stride: int) -> list[Array]:
        by_step = (deaths_in_step(i, j) for i, j in pairwise(range(0, count + 1, stride)))
        deaths = (reduce(add, of_transition) for of_transition in zip(*by_step, strict=True))
        return [xp.log((xp.abs(number) + _TINY) / (gone[-1] + _TINY)) for number in deaths]

    if one_step:
        return log_shares(1)
    return [(4 * fine - coarse) / 3 for fine, coarse in zip(*map(log_shares, (1, 2)), strict=True)]


type Kind = Literal["point", "interval", "excess", "constant"]
_KINDS = ("point", "interval", "excess", "constant")


class Part(Protocol):
    """A part of a log-likelihood, as a vector whose elements each belong to a row of the data."""

    @property
    def row(self) -> np.ndarray:
        """The row that each element belongs to, or −1 where it stands for many."""

    @property
    def values(self) -> np.ndarray:
        """The encoded columns of the rows that it is computed from."""

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Return the elements."""


@dataclass(frozen=True)
class Terms:
    """Weighted values of smooth functions of age and covariates.

    By their `kind`, they are::

        point       w₀·log μ(x) + w₁·log S(x), without a population's rates
        interval    w·log(S(x) − S(x + width)), with log width as a last encoded column
        excess      w·log(rate + μ(x)), with the population's log rate as a last encoded column
        constant    w

    With several transitions, points and intervals have a further weight for each, on the log of its
    share in those deaths.
    """

    x: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    row: np.ndarray
    kind: Kind = "point"

    @property
    def intervals(self) -> bool:
        """Whether these are intervals."""
        return self.kind == "interval"

    @property
    def further_columns(self) -> list[int]:
        """The encoded column at the end of `values` that is no covariate, if there is one."""
        return [self.values.shape[1] - 1] if self.kind in ("interval", "excess") else []

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: slice | np.ndarray) -> "Terms":
        if isinstance(index, np.ndarray) and index.dtype == bool and index.all():
            return self
        arrays = (self.x, self.values, self.weights, self.row)
        x, values, weights, row = (array[index] for array in arrays)
        return Terms(x, values, weights, row, self.kind)

    @classmethod
    def join(cls, parts: Sequence["Terms"]) -> "Terms":
        """Put terms of one kind together."""
        names = ("x", "values", "weights", "row")
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**arrays, kind=parts[0].kind)

    @classmethod
    def by_kind(cls, parts: Sequence["Terms"]) -> list["Terms"]:
        """Join those of each kind."""
        kinds = ([part for part in parts if part.kind == kind] for kind in _KINDS)
        return [cls.join(alike) for alike in kinds if alike]

    def evaluate(
        self, xp: Namespace, spec: Spec, coefficients: Coefficients, carried: Array = None
    ) -> Array:
        """Return each term. ``carried`` is added to H, for what earlier spells contributed."""
        if self.kind == "constant":
            level = spec.hazard.transitions[0].key(LEVEL.name)
            return self.weights[:, 0] + 0 * xp.sum(coefficients[level])
        return self.given(spec.mortality(xp, coefficients, self.values).carrying(carried))

    def given(self, mortality: Mortality) -> Array:
        """Return each term, from the hazard of its row."""
        weights = list(self.weights.T)
        if self.intervals:
            width = np.exp(self.values[:, -1])
            total = weights[0] * interval_term(mortality, self.x, width)
            if not self.weights[:, 1:].any():
                return total
            return total + weighted(weights[1:], log_shares_between(mortality, self.x, width))
        if self.kind == "excess":
            mortality = _with_looked_up_rates(mortality, np.exp(self.values[:, -1]))
            H = mortality.reusable_cumulative_hazard(self.x)
            return weighted(weights, mortality.log_hazards(self.x, H))
        if mortality.hazard.known:
            mortality = mortality.keeping(lambda component: not component.known)
        on_hazard, on_survival, *on_transitions = weights
        deaths = (on_transitions or [on_hazard]) if on_hazard.any() else []
        return point_term(mortality, self.x, deaths, on_survival)


def _with_looked_up_rates(mortality: Mortality, rates: np.ndarray) -> Mortality:
    """Put a rate for each row in place of the known ones, and leave out their integral."""
    curves = (
        replace(x, looked_up=rates) if isinstance(x, ScaledRates) else x for x in mortality.curves
    )
    return replace(mortality, curves=tuple(curves))


def point_term(
    mortality: Mortality, x: Array, deaths: Sequence[Array], on_survival: Array
) -> Array:
    """Return ``on_survival·log S(x) + Σ deaths·log μ(x)``, with deaths by transition or none."""
    H = mortality.reusable_cumulative_hazard(x)
    total = on_survival * mortality.log_survival(x, H)
    return total + weighted(deaths, mortality.log_hazards(x, H)) if deaths else total


def interval_term(mortality: Mortality, x: Array, width: Array) -> Array:
    """Return ``log(S(x) − S(x + width))``."""
    log_survival = mortality.log_survival(x)
    drop = mortality.log_survival(mortality.before_limit(x + width)) - log_survival
    return log_survival + log1mexp(mortality.xp, drop)


type ByRow = Callable[[slice | np.ndarray], Mortality]  # gives the hazard of some rows
ALL = slice(None)


def from_encoded(
    xp: Namespace, spec: Spec, coefficients: Coefficients, values: np.ndarray
) -> ByRow:
    """Return the function that computes the hazard of any rows from their encoded columns."""
    return lambda rows: spec.mortality(xp, coefficients, values[rows])


def from_all(mortality: Mortality, zeros: Array) -> ByRow:
    """Return the function that selects rows of a hazard. ``zeros`` has one element for each row."""
    return lambda rows: mortality if isinstance(rows, slice) else mortality.take(rows, zeros)
