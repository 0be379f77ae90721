"""A hazard whose clock is the time since entry, for those who enter at one age."""

from dataclasses import dataclass

import numpy as np

from bayesfrail.hazards.wrapped import Wrapped
from bayesfrail.numerics.namespace import Array, Parameters


def _from_entry(p: Parameters) -> Parameters:
    return {**p, "origin": 0.0}


@dataclass(frozen=True, kw_only=True)
class Entered(Wrapped):
    """The origin is the age at entry. The inner hazard's cuts and knots count from there."""

    def prepared(self, p: Parameters) -> Parameters:
        """Prepare for the inner hazard."""
        return {**self.plain.prepared(_from_entry(p)), "origin": p["origin"]}

    def rate(self, x: Array, p: Parameters) -> np.ndarray:
        """Give μ(x)."""
        return self.plain.rate(x, _from_entry(p))

    def shares(self, x: Array, p: Parameters) -> list[np.ndarray]:
        """Give the inner hazard's."""
        return self.plain.shares(x, _from_entry(p))

    def log_survival_anywhere(self, x: Array, p: Parameters, carried: Array = None) -> np.ndarray:
        """Give log S(x)."""
        return self.plain.log_survival_anywhere(x, _from_entry(p), carried)

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give the inner hazard's."""
        return self.plain.breaks(0.0)

    def is_stepped(self, x: float, origin: float) -> bool:
        """Ask the inner hazard."""
        return self.plain.is_stepped(x, 0.0)

    def load(self, x: Array, p: Parameters) -> np.ndarray:
        """Give the inner hazard's."""
        return self.plain.load(x, _from_entry(p))

    def limit(self, p: Parameters) -> Array:
        """Give the inner hazard's."""
        return self.plain.limit(_from_entry(p))
