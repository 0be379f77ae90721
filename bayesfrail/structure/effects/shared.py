"""A parameter that is one number for everyone, such as a Makeham term."""

from dataclasses import dataclass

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
