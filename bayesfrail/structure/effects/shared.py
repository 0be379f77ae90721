"""A parameter that is the same for everyone: one number, or shares that add up to 1."""

from dataclasses import dataclass

import numpy as np

from bayesfrail.hazards.parameter import Elements
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.effects.base import Coefficients, Effect, Reported, Scaling
from bayesfrail.structure.unknowns import Free, PriorBook, Unknown


@dataclass(frozen=True)
class Shared(Effect):
    """An unknown that is its own coefficient."""

    def unknowns(self, priors: PriorBook) -> list[Unknown]:
        """Give the parameter itself."""
        return [priors.central(self.parameter)]

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Give the unknown."""
        return free[self.name]

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Give the unknown."""
        return {self.name: Reported(coefficients, {})}


@dataclass(frozen=True)
class Simplex(Effect):
    """Shares under a uniform Dirichlet prior, by stick-breaking."""

    @property
    def _elements(self) -> Elements:
        assert self.parameter.elements is not None
        return self.parameter.elements

    @property
    def _sticks(self) -> list[str]:
        return [f"{self.name}_stick_{j}" for j in range(len(self._elements.labels) - 1)]

    def unknowns(self, priors: PriorBook) -> list[Unknown]:
        """Return each share but the last, as a fraction of what the earlier ones have left."""
        count = len(self._sticks)
        return [
            Unknown(name, Prior("Beta", alpha=1, beta=count - j))
            for j, name in enumerate(self._sticks)
        ]

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        *units, last = np.eye(len(self._elements.labels))
        shares, left = 0.0, 1.0
        for unit, name in zip(units, self._sticks, strict=True):
            shares, left = shares + unit * (left * free[name]), left * (1 - free[name])
        return shares + last * left

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        return {
            self.name: Reported(
                coefficients, {self._elements.dimension: list(self._elements.labels)}
            )
        }
