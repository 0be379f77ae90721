"""A hazard that gives way to known rates from some age on."""

from dataclasses import dataclass

import numpy as np

from bayesfrail.hazards.schedules import Schedules
from bayesfrail.hazards.wrapped import Wrapped
from bayesfrail.numerics.namespace import Array, Parameters, whole

CLOSING = "closing schedule"  # the key of each profile's schedule in a mapping of parameters


@dataclass(frozen=True, kw_only=True)
class Closed(Wrapped):
    """From `age` on, everyone dies at the `rates`, whatever their frailty."""

    rates: Schedules
    age: float

    def _until(self, x: Array, p: Parameters) -> np.ndarray:
        return np.minimum(x, self.age - p["origin"])

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give its own up to the closing age, that age, and then the rates'."""
        earlier = (x for x in self.plain.breaks(origin) if x < self.age - origin)
        later = (age - origin for age in self.rates.ages if age > self.age)
        return (*earlier, self.age - origin, *later)

    def is_stepped(self, x: float, origin: float) -> bool:
        """Say so from the closing age on."""
        return x >= self.age - origin or self.plain.is_stepped(x, origin)

    def load(self, x: Array, p: Parameters) -> np.ndarray:
        """Give H up to the closing age, where selection stops."""
        return self.plain.load(self._until(x, p), p)

    def limit(self, p: Parameters) -> Array:
        """Give its own, if that comes before the closing age."""
        limit = self.plain.limit(p)
        return np.where(limit > self.age - p["origin"], np.inf, limit)

    def rate(self, x: Array, p: Parameters) -> np.ndarray:
        """Give μ(x)."""
        known = self.rates.rate(whole(p.get(CLOSING, 0)), p["origin"] + x)
        return np.where(x < self.age - p["origin"], self.plain.rate(self._until(x, p), p), known)

    def log_survival_anywhere(self, x: Array, p: Parameters, carried: Array = None) -> np.ndarray:
        """Give log S up to the closing age, less the integral of the rates from there."""
        number = whole(p.get(CLOSING, 0))
        later = self.rates.integral(number, np.maximum(p["origin"] + x, self.age))
        later = later - self.rates.integral(number, np.array(self.age))
        return self.plain.log_survival_anywhere(self._until(x, p), p, carried) - later
