"""A hazard whose rates are put wrong outside some ages, to see how much a result rests on them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfrail.hazards.wrapped import Wrapped
from bayesfrail.numerics.namespace import NUMPY, Array, Parameters


class Doubt(NamedTuple):
    """Before the age `first`, and from `last` to `until`, rates are multiplied by `factor`."""

    first: float
    last: float
    until: float
    factor: float


@dataclass(frozen=True, kw_only=True)
class Doubted(Wrapped):
    """The inner hazard under a `Doubt`, which leaves a population's known rates as they are."""

    doubt: Doubt

    def _edges(self, p: Parameters) -> np.ndarray:
        first, last, until = np.maximum(np.array(self.doubt[:3]) - p["origin"], 0)
        return np.array([min(first, until), min(max(last, first), until), until])

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Add the ages at which the doubt starts and ends."""
        edges = self._edges({"origin": origin})
        return tuple(sorted({*self.plain.breaks(origin), *edges[(edges > 0) & (edges < np.inf)]}))

    def rate(self, x: Array, p: Parameters) -> np.ndarray:
        """Give μ(x)."""
        first, last, until = self._edges(p)
        outside = (x < first) | ((x > last) & (x < until))
        rate = self.plain.rate(x, p)
        known = self.known_rates.hazard(NUMPY, x, p) if self.known_rates else 0
        return np.where(outside, known + (rate - known) * self.doubt.factor, rate)

    def _fitted_log_survival(self, x: Array, p: Parameters) -> np.ndarray:
        known = self.known_rates.cumulative_hazard(NUMPY, x, p) if self.known_rates else 0
        return self.plain.log_survival_anywhere(x, p) + known

    def log_survival_anywhere(self, x: Array, p: Parameters, carried: Array = None) -> np.ndarray:
        """Give log S(x)."""
        whole = self.plain.log_survival_anywhere(x, p)
        with np.errstate(invalid="ignore"):
            early, to_last, to_until = (
                self._fitted_log_survival(np.minimum(x, edge), p) for edge in self._edges(p)
            )
            changed = whole + (self.doubt.factor - 1) * (early + to_until - to_last)
        return np.where(whole == -np.inf, whole, changed)
