"""The terms that the likelihood of independent lives is a weighted sum of.

Rows, collapsed rows and compressed nodes are all `Terms`; they differ only in where the terms lie
and what they weigh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.known_rates import POPULATION, GivenRate
from bayesfrail.likelihood.shares import log_shares_between, weighted
from bayesfrail.numerics.namespace import Array, Lookup, Namespace, Parameters
from bayesfrail.numerics.special import log1mexp
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec

type ByRow = Callable[[slice | np.ndarray], Parameters]  # gives the parameters of some rows
ALL = slice(None)
type Kind = Literal["point", "interval", "excess", "constant"]
_KINDS = ("point", "interval", "excess", "constant")


class Part(Protocol):
    """Some of a log-likelihood, as a vector whose elements each belong to a row of the data."""

    @property
    def row(self) -> np.ndarray:
        """The row that each element belongs to, or −1 where it stands for many."""

    @property
    def values(self) -> np.ndarray:
        """The slots of the rows that it is computed from."""

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Give the elements."""


@dataclass(frozen=True)
class Terms:
    """Weighted values of smooth functions of age and covariates.

    By their `kind`, they are::

        point       w₀·log μ(x) + w₁·log S(x), without a population's rates
        interval    w·log(S(x) − S(x + width)), with log width as one more slot
        excess      w·log(rate + μ(x)), with the log of the population's rate as one more slot
        constant    w

    With causes of death, points and intervals have a further weight for each cause, on the log of
    its share in those deaths.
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
    def further_slots(self) -> list[int]:
        """The slot at the end of `values` that is no covariate, if there is one."""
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
        """Give each term. ``carried`` is added to H, for what earlier spells contributed."""
        if self.kind == "constant":
            return self.weights[:, 0] + 0 * xp.sum(coefficients[LEVEL.name])
        return self.given(xp, spec.hazard, spec.prepared(xp, coefficients, self.values), carried)

    def given(self, xp: Namespace, hazard: Hazard, p: Parameters, carried: Array = None) -> Array:
        """Give each term from its parameters."""
        weights = list(self.weights.T)
        if self.intervals:
            width = np.exp(self.values[:, -1])
            total = weights[0] * interval_term(xp, hazard, self.x, width, p, carried)
            if not self.weights[:, 1:].any():
                return total
            log_shares = log_shares_between(xp, hazard, self.x, width, p, carried)
            return total + weighted(weights[1:], log_shares)
        if self.kind == "excess":
            hazard = replace(hazard, backgrounds=(GivenRate(),))
            p = {**p, POPULATION: np.exp(self.values[:, -1])}
            H = _cumulative(xp, hazard, self.x, p, carried)
            return weights[0] * hazard.log_hazard(xp, self.x, p, H)
        if hazard.known_rates:
            hazard = replace(hazard, backgrounds=())
        if self.weights[:, 2:].any():
            return _of_causes(xp, hazard, self.x, weights, p, carried)
        on_hazard = weights[0] if weights[0].any() else None
        return point_term(xp, hazard, self.x, on_hazard, weights[1], p, carried)


def _of_causes(
    xp: Namespace, hazard: Hazard, x: Array, weights: list, p: Parameters, carried: Array
) -> Array:
    """Give points whose w₀ is the sum of the causes' weights, so that the total h cancels."""
    on_hazard, on_survival, *on_causes = weights
    H = _cumulative(xp, hazard, x, p, carried)
    total = on_survival * hazard.log_survival(xp, x, p, H)
    total = total + on_hazard * hazard.log_mean_frailty(xp, x, p, H)
    return total + weighted(on_causes, hazard.all_causes.log_hazards(xp, x, p))


def point_term(
    xp: Namespace,
    hazard: Hazard,
    x: Array,
    on_hazard: Array | None,
    on_survival: Array,
    p: Parameters,
    carried: Array = None,
) -> Array:
    """Give ``on_hazard·log μ(x) + on_survival·log S(x)``."""
    H = _cumulative(xp, hazard, x, p, carried)
    total = on_survival * hazard.log_survival(xp, x, p, H)
    return total if on_hazard is None else total + on_hazard * hazard.log_hazard(xp, x, p, H)


def interval_term(
    xp: Namespace, hazard: Hazard, x: Array, width: Array, p: Parameters, carried: Array = None
) -> Array:
    """Give ``log(S(x) − S(x + width))``."""
    log_survival = hazard.log_survival(xp, x, p, _cumulative(xp, hazard, x, p, carried))
    end = hazard.before_limit(xp, x + width, p)
    drop = hazard.log_survival(xp, end, p, _cumulative(xp, hazard, end, p, carried)) - log_survival
    return log_survival + log1mexp(xp, drop)


def _cumulative(xp: Namespace, hazard: Hazard, x: Array, p: Parameters, carried: Array) -> Array:
    if carried is None:  # a baseline that overflows does better without H
        return None if hazard.curve.overflows else hazard.curve.cumulative_hazard(xp, x, p)
    return hazard.curve.cumulative_hazard(xp, x, p) + carried


def from_slots(xp: Namespace, spec: Spec, coefficients: Coefficients, values: np.ndarray) -> ByRow:
    """Compute the parameters of any rows from their slots."""
    return lambda rows: spec.prepared(xp, coefficients, values[rows])


def from_all(xp: Namespace, p: Parameters, zeros: Array) -> ByRow:
    """Take the parameters of any rows from those of all, which are as many as ``zeros``."""

    def of(rows: slice | np.ndarray) -> Parameters:
        if isinstance(rows, slice):
            return p
        return {
            name: value
            if name == "origin" or isinstance(value, Lookup)
            else xp.take(value + zeros, rows)
            for name, value in p.items()
        }

    return of
