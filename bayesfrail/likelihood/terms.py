"""The terms that the likelihood of independent lives is a weighted sum of.

Rows, collapsed rows and compressed nodes are all `Terms`; they differ only in where the terms lie
and what they weigh.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.numerics.special import log1mexp
from bayesfrail.structure.spec import Coefficients, Spec


class Part(Protocol):
    """Some of a log-likelihood, as a vector whose elements each belong to a row of the data."""

    @property
    def row(self) -> np.ndarray:
        """The row that each element belongs to, or −1 where it stands for many."""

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
        law, p = spec.hazard, spec.parameters(xp, coefficients, self.values)

        def cumulative(x: Array) -> Array:
            if carried is None:  # a baseline that overflows does better without H
                return None if law.baseline.overflows else law.cumulative_baseline(xp, x, p)
            return law.cumulative_baseline(xp, x, p) + carried

        H = cumulative(self.x)
        log_survival = law.log_survival(xp, self.x, p, H)
        if self.intervals:
            end = law.before_limit(xp, self.x + np.exp(self.values[:, -1]), p)
            drop = law.log_survival(xp, end, p, cumulative(end)) - log_survival
            return self.weights[:, 0] * (log_survival + log1mexp(xp, drop))
        total = self.weights[:, 1] * log_survival
        if self.weights[:, 0].any():
            total = total + self.weights[:, 0] * law.log_hazard(xp, self.x, p, H)
        return total
