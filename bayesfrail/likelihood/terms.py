"""The terms that the likelihood of independent lives is a weighted sum of.

Rows, collapsed rows and compressed nodes are all `Terms`; they differ only in where the terms lie
and what they weigh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayesfrail.hazards.hazard import Hazard
from bayesfrail.numerics.namespace import Array, Lookup, Namespace, Parameters
from bayesfrail.numerics.special import log1mexp
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec

type ByRow = Callable[[slice | np.ndarray], Parameters]  # gives the parameters of some rows
ALL = slice(None)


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

    Points have two weights, and are ``w₀·log μ(x) + w₁·log S(x)``. Intervals have one, and are
    ``w·log(S(x) − S(x + width))``, with log width as one more slot at the end of `values`.
    """

    x: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    row: np.ndarray

    @property
    def intervals(self) -> bool:
        """Whether these are intervals."""
        return self.weights.shape[1] == 1

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: slice | np.ndarray) -> "Terms":
        if isinstance(index, np.ndarray) and index.dtype == bool and index.all():
            return self
        return Terms(self.x[index], self.values[index], self.weights[index], self.row[index])

    @classmethod
    def join(cls, parts: Sequence["Terms"]) -> "Terms":
        """Put terms of one kind together."""
        names = ("x", "values", "weights", "row")
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def evaluate(
        self, xp: Namespace, spec: Spec, coefficients: Coefficients, carried: Array = None
    ) -> Array:
        """Give each term. ``carried`` is added to H, for what earlier spells contributed."""
        return self.given(xp, spec.hazard, spec.prepared(xp, coefficients, self.values), carried)

    def given(self, xp: Namespace, hazard: Hazard, p: Parameters, carried: Array = None) -> Array:
        """Give each term from its parameters."""
        if self.intervals:
            width = np.exp(self.values[:, -1])
            return self.weights[:, 0] * interval_term(xp, hazard, self.x, width, p, carried)
        on_hazard = self.weights[:, 0] if self.weights[:, 0].any() else None
        return point_term(xp, hazard, self.x, on_hazard, self.weights[:, 1], p, carried)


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
