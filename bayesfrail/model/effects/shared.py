"""Parameters that are the same for everyone: a number, shares, or smoothed values at some ages.

Smoothed values use the linear and the penalised columns that their parameter declares. With z
standard normal::

    values = linear·slope + penalised·(sd·z)

Values that are not shrunk have weights with a wide prior of their own in place of sd·z.
"""

from dataclasses import dataclass

import numpy as np

from bayesfrail.hazards.baselines.base import SLOPE
from bayesfrail.hazards.parameter import Elements, Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.effects.base import Coefficients, Effect, Reported, Scaling
from bayesfrail.model.free_parameters import (
    STANDARD,
    Free,
    FreeParameter,
    PriorBook,
    RandomEffectBlock,
)
from bayesfrail.numerics.namespace import Array, Namespace


@dataclass(frozen=True)
class Shared(Effect):
    """One number, which is its own free parameter and coefficient."""

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        return [priors.central(self.parameter)]

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        return free[self.name]

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        return {self.name: Reported(coefficients, {})}


@dataclass(frozen=True)
class _Vector(Effect):
    """A shared parameter that has several elements."""

    @property
    def _elements(self) -> Elements:
        assert self.parameter.elements is not None
        return self.parameter.elements

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        coords = {self._elements.dimension: list(self._elements.labels)}
        return {self.name: Reported(coefficients, coords)}


@dataclass(frozen=True)
class Simplex(_Vector):
    """Shares under a uniform Dirichlet prior, by stick-breaking."""

    @property
    def _sticks(self) -> list[str]:
        return [f"{self.name}_stick_{j}" for j in range(len(self._elements.labels) - 1)]

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return each share but the last, as a fraction of what the earlier ones have left."""
        count = len(self._sticks)
        return [
            FreeParameter(name, Prior("Beta", alpha=1, beta=count - j))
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


@dataclass(frozen=True)
class Smooth(_Vector):
    """Values at some ages, shrunk towards a straight line in age by an estimated amount."""

    @property
    def _slope(self) -> str:
        return f"{self.name}_slope"

    @property
    def _bends(self) -> str:
        return f"{self.name}_bends"

    def constants(self, span: Span) -> dict[str, np.ndarray]:
        assert self._elements.basis is not None
        return {f"{self.name}_basis": np.hstack(self._elements.basis(span))}

    def _basis(self, scaling: Scaling) -> list[np.ndarray]:
        """Return the linear and the penalised columns."""
        return np.hsplit(scaling.constants[f"{self.name}_basis"], [1])

    @property
    def random_block(self) -> RandomEffectBlock | None:
        """The weights of the penalised columns, if they are shrunk. One value has none."""
        if len(self._elements.labels) == 1 or not self._elements.shrunk:
            return None
        return RandomEffectBlock((f"{self.name}_z",), f"{self.name}_sd")

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return the line's slope, and the scale and weights of the penalised columns."""
        symbol = self.parameter.symbol
        shrunk = self._elements.shrunk
        line = f"that {symbol} is smoothed towards" if shrunk else "through the outer knots"
        slope = priors.free_parameter(
            self._slope,
            f"yearly rise of the line {line}",
            parameter=SLOPE,
            role="central",
            shown="summary" if shrunk else "nowhere",
        )
        count = len(self._elements.labels) - 1
        if not count:
            return [slope]
        if self.random_block is None:
            meaning = f"distance of {symbol} from that line, at each inner knot"
            return [slope, priors.free_parameter(self._bends, meaning, size=count)]
        meaning = f"typical distance of {symbol} from that line"
        scale = priors.free_parameter(self.random_block.scale, meaning, lowest=0, shown="summary")
        weights = FreeParameter(self.random_block.vectors[0], STANDARD, count)
        return [slope, scale, weights]

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Return the values."""
        line, penalised = self._basis(scaling)
        values = xp.matvec(line, free[self._slope])
        if self.random_block is None:
            return values + xp.matvec(penalised, free[self._bends]) if penalised.size else values
        return values + xp.matvec(
            penalised, free[self.random_block.scale] * free[self.random_block.vectors[0]]
        )

    def recast(self, free: Free, done: Coefficients, old: Scaling, new: Scaling) -> Free:
        """Solve for the slope and the weights, whose basis follows the data's ages."""
        solved = np.linalg.solve(np.hstack(self._basis(new)), done[self.name].T).T
        changed = {self._slope: solved[:, :1]}
        if self.random_block is not None:
            changed[self.random_block.vectors[0]] = solved[:, 1:] / free[self.random_block.scale]
        elif self._bends in free:
            changed[self._bends] = solved[:, 1:]
        return changed
